"""The most accurate classifier within a gap, by its own decisions on all training rows."""

import dataclasses
import warnings

import pandas as pd
import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.status import ConvergenceWarning
from gmoba_torch.derivatives.isolation import autograd_enabled
from gmoba_torch.derivatives.starts import given_starts
from gmoba_torch.lower import lower_level
from gmoba_torch.problems.tabular.fair import CellWeights
from gmoba_torch.solving.front import Front
from gmoba_torch.solving.points import measure_points

_SAME_ACCURACY = 0.002  # so little is worth giving up for a gap that holds better on new rows
_REACHES = (
    1.0,
    1.0,
    0.5,
    0.5,
    0.25,
)  # of each round's moves, as a share of the way to another point
_TRIED_ROWS, _TRIES = 100_000, (8, 96)  # a round's tries, times the rows; fewest and most
_EXCESS_COST = 0.5  # accuracy for each unit of gap past the limit; about what closing it costs
_REDUCTION = 1e-3  # of the error in a blended y


def figures_of(problem: CellWeights, y: Tensor, data: object = None) -> pd.DataFrame:
    """The accuracy and the gap of each classifier in y, by default on the training rows."""
    return pd.DataFrame([problem.decided(data or problem.rows, one) for one in y])


def most_accurate(figures: pd.DataFrame, max_gap: float) -> int:
    """The best point within the gap or, with a warning, the one with the least gap."""
    allowed = figures[figures["gap"] <= max_gap]
    if len(allowed):
        near = allowed["accuracy"] >= allowed["accuracy"].max() - _SAME_ACCURACY
        return int(allowed["gap"][near].idxmin())
    warnings.warn(
        f"No point meets max_gap={max_gap}; the least gap, {figures['gap'].min():.3g}, is used. "
        "Raise max_gap, or merge very small groups.",
        ConvergenceWarning,
        stacklevel=3,
    )
    return int(figures["gap"].idxmin())


def refined(problem: CellWeights, front: Front, max_gap: float) -> Front:
    """The front with one point moved to the best place within the gap that a direct search finds.

    The smooth gap is only near that of the decisions, the less so the fewer the rows. So its zero
    may lie outside the limit, where only a constant model would be left to choose.
    """
    rows = front.sound_rows()
    if len(rows) < 2:
        return front
    x, y, figures = _searched(problem, front[rows], max_gap)
    merit = figures["accuracy"].where(figures["gap"] <= max_gap, -1.0)
    if (best := int(merit.idxmax())) < len(rows):
        return front
    new = measure_points(problem, x[best, None], y[best, None])
    kept = int(figures["accuracy"][: len(rows)].idxmax())  # the accurate end stays
    distances = (x[: len(rows)] - x[best]).flatten(1).norm(dim=1)
    distances[kept] = torch.inf
    place = int(rows[int(distances.argmin())])
    names = ("x", "y", "objectives", "stationarity")
    moved = tree_map(
        lambda old, one: torch.cat([old[:place], one.to(old), old[place + 1 :]]),
        *({name: getattr(own, name) for name in names} for own in (front, new)),
    )
    status = [*front.status[:place], *new.status, *front.status[place + 1 :]]
    return dataclasses.replace(front[:], status=status, **moved)


def _searched(
    problem: CellWeights, front: Front, max_gap: float
) -> tuple[Tensor, Tensor, pd.DataFrame]:
    """The front's points, then tries on the lines from the best so far to its neighbours."""
    tries = min(max(_TRIED_ROWS // len(problem.validation.targets), _TRIES[0]), _TRIES[1])
    figures, generator = figures_of(problem, front.y), make_generator("direct search")
    with autograd_enabled():
        oracle, x, y = given_starts(problem, front.x, front.y)
        for reach in _REACHES:
            excess = (figures["gap"] - max_gap).clip(lower=0)
            best = int((figures["accuracy"] - _EXCESS_COST * excess / reach**2).idxmax())
            nearest = (x[: len(front)] - x[best]).norm(dim=1).argsort()[int(best < len(front)) :]
            others = nearest[torch.arange(tries) % min(len(nearest), tries // 4)]
            shares = (torch.rand(tries, 1, generator=generator) * 2 - 1).to(x) * reach
            tried, guess = (torch.lerp(own[best], own[others], shares) for own in (x, y))
            found, _ = lower_level(oracle).solve(tried, guess, x.new_full((tries,), _REDUCTION))
            x, y = torch.cat([x, tried]), torch.cat([y, found])
            new = figures_of(problem, oracle.y_layout.unflatten(found))
            figures = pd.concat([figures, new], ignore_index=True)
    return oracle.x_layout.unflatten(x), oracle.y_layout.unflatten(y), figures
