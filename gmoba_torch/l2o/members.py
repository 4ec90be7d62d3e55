"""The members of a family that an initializer trains on, each drawn and checked in one way."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from gmoba_torch.core.errors import InputError
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import first_start
from gmoba_torch.l2o.sources import Draws
from gmoba_torch.problem import BilevelProblem, non_finite_data


@dataclass
class Feed:
    """Gives the oracle of any of a source's problems.

    Attributes:
        require_followable: refuses a problem that this kind of initializer cannot take.
        same_sizes: whether x and y must have the same shapes in all members, as m must.
        first, like: the first oracle that it gave, and a row of that problem's x.
    """

    draws: Draws
    require_followable: Callable[[BilevelProblem], None]
    same_sizes: bool
    first: Oracle | None = None
    like: Tensor = None  # type: ignore[assignment]

    def oracle(self, problem: BilevelProblem) -> Oracle:
        if self.first is not None and problem is self.first.problem is self.draws.source:
            return self.first
        self.require_followable(problem)
        oracle, like = self._built(problem)
        if self.first is None:
            self.first, self.like = oracle, like
        first = self.first
        if oracle.m != first.m:
            raise InputError("The members differ in their number of objectives. Fix it to one.")
        if self.same_sizes and (oracle.x_layout, oracle.y_layout) != (
            first.x_layout,
            first.y_layout,
        ):
            raise InputError(
                "The members differ in the shapes of x or y. An amortized initializer serves one "
                "size, so train one for each."
            )
        return oracle

    def _built(self, problem: BilevelProblem) -> tuple[Oracle, Tensor]:
        if not self.same_sizes:
            return first_start(problem, seed=self.draws.seed)[:2]
        # Members of one size are stacked if vmap takes them. "auto" would choose by a race, and a
        # resumed run must choose the same.
        try:
            return first_start(problem, seed=self.draws.seed, batching="vmap")[:2]
        except InputError:
            return first_start(problem, seed=self.draws.seed, batching="loop")[:2]


def require_finite(problem: BilevelProblem, finite: Tensor | bool) -> None:
    """Refuse a member whose values at its starts are not ``finite``."""
    if not torch.as_tensor(finite).all():
        raise InputError(
            "A problem gives NaN or infinity at its starts. Check the data and initial_point. "
            f"{non_finite_data(problem)}".strip()
        )
