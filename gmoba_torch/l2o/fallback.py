"""Where a prediction cannot be trusted or repaired, ``predict`` solves from it.

A network gives a ``Prediction`` for all members, with a ``Doubt`` for each that it is unsure of.
``solve_doubted`` says why, and replaces those members' points by a solve, so that a caller never
gets points that are known to be wrong.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from gmoba_torch.core.errors import InputError
from gmoba_torch.core.status import ConvergenceWarning
from gmoba_torch.derivatives.isolation import ONE_AT_A_TIME, autograd_enabled
from gmoba_torch.derivatives.layout import Layout
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import first_start, random_rows
from gmoba_torch.lower import Guess, Response, lower_level
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.solving.solve import solve

_NAMED = 10  # members in a warning
_REDUCTION = 1e-3


@dataclass(frozen=True)
class Doubt:
    """Why a member's prediction is not trusted: "the ``subject`` of member 3 ``finding``"."""

    subject: str
    finding: str

    def sentence(self, member: str = "this problem") -> str:
        return f"The {self.subject} of {member} {self.finding}."


NOT_FINITE = Doubt("prediction", "is not finite")


@dataclass(frozen=True)
class Prediction:
    """Flat x and y, each [members, points, size], and the doubts by member's number."""

    layouts: tuple[Layout, Layout]
    x: Tensor
    y: Tensor
    doubts: Mapping[int, Doubt] = field(default_factory=dict)

    @classmethod
    def joined(cls, parts: Sequence["Prediction"], doubts: Mapping[int, Doubt]) -> "Prediction":
        if any(part.layouts != parts[0].layouts for part in parts):
            raise InputError(
                "The problems differ in the shapes of x or y, so their points cannot share a "
                "tensor. Call predict once for each size."
            )
        x, y = (torch.cat([getattr(part, name) for part in parts]) for name in "xy")
        return cls(parts[0].layouts, x, y, doubts)


def flat_entries(response: Response) -> Tensor:
    """The entries on which each objective and upper constraint is flat, [points, columns, nx]."""
    sizes = response.joined().gradients.abs()
    return sizes <= torch.finfo(sizes.dtype).eps ** 0.7 * sizes.amax(2, True)


def solve_doubted(
    prediction: Prediction, problems: Sequence[BilevelProblem], preferences: Tensor
) -> None:
    """Overwrite each doubted member's rows with those of a solve. A warning says why, first."""
    doubts = dict(prediction.doubts)
    if not prediction.x.is_meta:
        lost = ~(prediction.x.sum((1, 2)) + prediction.y.sum((1, 2))).isfinite()
        doubts = dict.fromkeys(lost.nonzero()[:, 0].tolist(), NOT_FINITE) | doubts
    if not doubts:
        return
    first, *others = numbers = sorted(doubts)
    names = {k: f"member {k}" if len(problems) > 1 else "this problem" for k in numbers}
    also = f" So are members {others[:_NAMED]}." * bool(others)
    also += f" In all, {len(numbers)} are." * (len(others) > _NAMED)
    warnings.warn(
        f"{doubts[first].sentence(names[first])} It is solved from its prediction, which is "
        f"slower.{also} To spare that, train on such members too, or for longer.",
        ConvergenceWarning,
        stacklevel=3,
    )
    for k in numbers:
        with ONE_AT_A_TIME, autograd_enabled():
            x, y = _solved(problems[k], preferences, prediction.x[k], names[k])
        prediction.x[k], prediction.y[k] = x, y


def _solved(
    problem: BilevelProblem, preferences: Tensor, x: Tensor, name: str
) -> tuple[Tensor, Tensor]:
    """Feasible rows for the preferences, from the predicted rows or else from the plain start."""
    oracle, like, _ = first_start(problem)
    start = _start(oracle, x.to(like))
    for init in (oracle.x_layout.unflatten(start.x), oracle.y_layout.unflatten(start.y)), None:
        front = solve(problem, preferences=preferences, init=init, progress=False)
        if len(sound := front.sound_rows()):
            break
    else:
        raise InputError(f"No feasible point of {name} was found.\n{front.summary()}")
    # A point that failed gets the feasible one with the nearest preference.
    rows = sound[torch.cdist(preferences, preferences[sound]).argmin(1)]
    return oracle.x_layout.flatten(front.x)[rows], oracle.y_layout.flatten(front.y)[rows]


def _start(oracle: Oracle, x: Tensor) -> Guess:
    """The predicted x with a solved y, except where the plain start is a better place to begin."""
    plain_x, y = random_rows(oracle, x, len(x), oracle.seed)
    v, x = y.new_zeros(len(x), oracle.columns, y.shape[1]), x.where(x.isfinite(), plain_x)
    level, reduction = lower_level(oracle), torch.full_like(x[:, 0], _REDUCTION)
    learnt, plain = (level.respond(Guess(own, y, v), reduction) for own in (x, plain_x))
    before, after = (own.values + oracle.terms.values(own.x) for own in (plain, learnt))
    dominated = plain.usable & plain.feasible & (before <= after).all(1)
    # A solve cannot leave a plateau, as where a price is so high that nobody buys.
    stuck = (flat_entries(learnt) & ~flat_entries(plain)).any(1)
    start = Guess(oracle.terms.project(plain_x.where(stuck, x)), learnt.y, v)
    return start.where(learnt.usable & ~dominated, Guess(plain_x, y, v))
