"""What an initializer trains on: one problem, a sampler, or a sequence of problems.

``Draws`` makes all three a function from a key to a problem, and holds some out for validation.
Every member must have the same number of objectives, and finite values at its starts.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gmoba_torch.core.devices import derive_seed, make_generator, seeded
from gmoba_torch.core.errors import InputError
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.problem import BilevelProblem, non_finite_data, require_problem

Source = BilevelProblem | Callable[[torch.Generator], BilevelProblem] | Sequence[BilevelProblem]

MOST_HELD_OUT = 24  # for the kinds that learn whole fronts
_HELD_OUT_SHARE = 0.1  # of a sequence; a shorter one than this allows validates on itself


@dataclass
class Draws:
    """A source's problems as a function of a key, so that a run can resume.

    A key that begins with "validation" gives a problem that no other key gives, where the source
    has enough. ``most_held_out`` bounds how many of a sequence are kept for that.
    """

    source: Source
    seed: int
    device: torch.device | None
    most_held_out: int

    def __post_init__(self) -> None:
        usable = len(self.source) if isinstance(self.source, Sequence) else callable(self.source)
        if isinstance(self.source, type | str) or not usable:
            raise InputError(
                "Training needs an instance of BilevelProblem, a function from a torch.Generator "
                f"to one, or a non-empty sequence of them, but got {self.source!r}."
            )

    @cached_property
    def _splits(self) -> dict[str, list[int]] | None:
        if isinstance(self.source, BilevelProblem):
            return {"validation": [0], "training": [0]}
        if not isinstance(self.source, Sequence):
            return None
        order = torch.randperm(len(self.source), generator=make_generator(self.seed)).tolist()
        count = min(int(_HELD_OUT_SHARE * len(order)), self.most_held_out)
        return {"validation": order[:count] or order, "training": order[count:]}

    def count(self, split: str) -> int | None:
        """The number of different problems for "training" or "validation"; None for no end."""
        return None if self._splits is None else len(self._splits[split])

    @property
    def holds_out(self) -> bool:
        """Whether validation has unseen problems. A short list validates on those it trains on."""
        return self._splits is None or self._splits["validation"][0] != self._splits["training"][0]

    def position(self, split: str, number: int) -> int:
        """Where a sequence holds that problem."""
        assert self._splits is not None
        return self._splits[split][number % len(self._splits[split])]

    def name(self, split: str, number: int) -> str:
        """What a message calls that problem."""
        if self._splits is None:
            return f"The sampler's {split} member {number}"
        return f"Member {self.position(split, number)} of the list"

    def __call__(self, split: str, number: int, *rest: int) -> BilevelProblem:
        key, problem = (split, number, *rest), self.source
        if isinstance(problem, Sequence) and self._splits is not None:
            problem = problem[self.position(split, derive_seed(*key) if rest else number)]
        elif callable(problem) and not isinstance(problem, BilevelProblem):
            with seeded(derive_seed(self.seed, "sampler", *key), self.device):
                problem = problem(make_generator(self.seed, "problem", *key))
        require_problem(problem)
        assert isinstance(problem, BilevelProblem)
        return problem if self.device is None else problem.to(self.device)


def require_same_objectives(first: Oracle, other: Oracle) -> None:
    if other.m != first.m:
        raise InputError("The members differ in their number of objectives. Fix it to one.")


def require_finite(problem: BilevelProblem, finite: Tensor | bool) -> None:
    """Refuse a member whose values at its starts are not ``finite``."""
    if not torch.as_tensor(finite).all():
        raise InputError(
            "A problem gives NaN or infinity at its starts. Check the data and initial_point. "
            f"{non_finite_data(problem)}".strip()
        )
