"""Learned initializers. Only ``l2o.training`` imports Lightning."""

import gmoba_torch.l2o.amortized.network  # noqa: F401  (so that L2OInitializer.load knows this kind)
from gmoba_torch.l2o.initializer import L2OInitializer

__all__ = ["L2OInitializer"]
