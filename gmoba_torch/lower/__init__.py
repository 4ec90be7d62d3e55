"""y as a function of x, and the hypergradients through it.

A method asks ``lower_level(oracle)`` to ``respond`` to a ``Guess``. A kind of lower level is a
``Solver``, which gives a ``Solution`` with its ``System``.
"""

from gmoba_torch.lower.base import Adjoints, Guess, Response, Solution, Solver, System
from gmoba_torch.lower.level import SOLVERS, lower_level

__all__ = [
    "SOLVERS",
    "Adjoints",
    "Guess",
    "Response",
    "Solution",
    "Solver",
    "System",
    "lower_level",
]
