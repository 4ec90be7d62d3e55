"""The seam between the methods and the lower level, with one file for each kind."""

from collections.abc import Callable

from gmoba_torch.derivatives.oracle import DENSE, PROGRAMS, SMOOTH, WORKING_SET, Oracle
from gmoba_torch.lower.base import Guess, LowerLevel, Response
from gmoba_torch.lower.delegated import Delegated
from gmoba_torch.lower.dense import Dense
from gmoba_torch.lower.programs import Programs
from gmoba_torch.lower.smooth import Smooth
from gmoba_torch.lower.working_set import WorkingSet

__all__ = ["Guess", "Response", "lower_level"]

_KINDS: dict[str, Callable[[Oracle], LowerLevel]] = {
    SMOOTH: Smooth,
    DENSE: Dense,
    PROGRAMS: Programs,
    WORKING_SET: WorkingSet,
}


def lower_level(oracle: Oracle) -> LowerLevel:
    """The kind of lower level that the problem has."""
    own = _KINDS[oracle.lower_kind](oracle)
    return own if oracle.lower_solver is None else Delegated(oracle, own)
