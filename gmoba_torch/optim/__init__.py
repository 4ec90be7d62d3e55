"""The methods as ``torch.optim.Optimizer``s, for a training loop of one's own."""

from gmoba_torch.optim.gmoba import GMOBAOptimizer
from gmoba_torch.optim.twin import TwinOptimizer

__all__ = ["GMOBAOptimizer", "TwinOptimizer"]
