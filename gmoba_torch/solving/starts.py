"""Where a solve starts: random points, given ones, an earlier front, or an initializer's output."""

import time
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Protocol, runtime_checkable

import torch
from torch import Tensor

from gmoba_torch.core.budget import OutOfBudgetError
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.weights import even_weights
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import given_rows, random_rows
from gmoba_torch.methods.base import Goal, Method
from gmoba_torch.solving.front import Front


@dataclass(frozen=True, eq=False)
class Starts:
    x: Tensor
    y: Tensor
    adjoint: Tensor | None = None
    warm: bool = False
    used_plain_start: Tensor | None = None
    given: bool = True
    predicted: bool = False  # y is only a network's estimate, so evidence never rests on it
    state: dict[str, Any] = field(default_factory=dict)

    def completing(self, goal: Goal, method: Method, seconds: float | None) -> Goal:
        """The goal with what these starts bring, for a loop that begins now and has so long."""
        earlier = self.state if self.state.get("method") == type(method).__name__ else {}
        if "preferences" in method.supports and earlier.get("aims") != _aims(goal):
            earlier = {**earlier, "placed": False}  # its points were for other preferences
        goal = replace(goal, adjoint=self.adjoint, warm=self.warm, given=self.given)
        return replace(goal, earlier=earlier, max_seconds=seconds, began=time.monotonic())


def labelled(kept: dict[str, Any], method: Method, goal: Goal) -> dict[str, Any]:
    """What a front keeps of a method's state, marked so that a later solve knows if it fits."""
    return {**kept, "method": type(method).__name__, "aims": _aims(goal)} if kept else {}


def _aims(goal: Goal) -> Any:
    """The preferences in a form that survives saving."""
    return None if goal.preferences is None else goal.preferences.round(decimals=12).tolist()


@runtime_checkable
class Initializer(Protocol):
    """A learnt solver, as a solve sees it: a source of starts."""

    unrolled: ClassVar[bool]  # whether each start costs many derivatives

    @property
    def conditioned(self) -> bool:
        """Whether its starts follow their preferences."""

    def check_fits(self, oracle: Oracle) -> None:
        """Refuse a problem that it cannot serve."""

    def starts(self, oracle: Oracle, x: Tensor, y: Tensor, preferences: Tensor) -> Starts:
        """Better starts than the plain rows x and y, for preferences [points, m]."""


def make_starts(
    oracle: Oracle, like: Tensor, init: Any, points: int, preferences: Tensor | None
) -> Starts:
    """The starts for ``init``. A front or a pair (x, y) brings its own number of them."""
    if isinstance(init, Front):
        return Starts(*given_rows(oracle, like, init.x, init.y), warm=True, state=init.method_state)
    if isinstance(init, tuple | list):
        return Starts(*given_rows(oracle, like, *init))
    x, y = random_rows(oracle, like, points, oracle.seed)
    if init is None:
        return Starts(x, y, given=False)
    wanted = even_weights(points, oracle.m) if preferences is None else preferences
    try:
        return init.starts(oracle, x, y, wanted.to(like))
    except OutOfBudgetError:
        return Starts(
            x, y, used_plain_start=torch.ones_like(x[:, 0], dtype=torch.bool), given=False
        )


def check_init(init: Any) -> None:
    """Refuse what is not a start."""
    pair = isinstance(init, tuple | list) and len(init) == 2
    if not (init is None or pair or isinstance(init, Front | Initializer)):
        raise InputError(
            f"init must be an L2OInitializer, a Front or a pair (x, y), but got "
            f"{type(init).__name__}. Open a file with L2OInitializer.load or Front.load."
        )
