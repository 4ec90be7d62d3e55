"""The seam between the methods and the lower level, with one file for each kind."""

from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower.base import Guess, LowerLevel, Response
from gmoba_torch.lower.kinked import Kinked
from gmoba_torch.lower.smooth import Smooth

__all__ = ["Guess", "Response", "lower_level"]


def lower_level(oracle: Oracle) -> LowerLevel:
    """The kind of lower level that the problem has."""
    return Kinked(oracle) if oracle.has_kinks else Smooth(oracle)
