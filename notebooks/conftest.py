"""The tests run the long notebooks at a small size."""

import os

os.environ.setdefault("GMOBA_SMALL", "1")
