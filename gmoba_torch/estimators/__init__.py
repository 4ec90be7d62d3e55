"""scikit-learn estimators on the library's own ``solve``. They need the ``data`` extra."""

from gmoba_torch.core.errors import import_extra

import_extra("sklearn", "data")

from gmoba_torch.estimators.clean import CleanClassifier  # noqa: E402
from gmoba_torch.estimators.fair import FairClassifier  # noqa: E402
from gmoba_torch.problems.tabular.model import TableModel  # noqa: E402

__all__ = ["CleanClassifier", "FairClassifier", "TableModel"]
