"""From a table to a classifier that is fair or cleaned. It needs the ``data`` extra."""

from gmoba_torch.core.errors import import_extra

import_extra("pandas", "data")
import_extra("sklearn", "data")
