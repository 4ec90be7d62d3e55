"""The most accurate classifier within a gap, by its own decisions on all training rows."""

import dataclasses
import warnings
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.status import ConvergenceWarning, Status
from gmoba_torch.derivatives.isolation import autograd_enabled
from gmoba_torch.derivatives.starts import given_starts
from gmoba_torch.lower import lower_level
from gmoba_torch.problems.tabular.fair import CellWeights
from gmoba_torch.solving.front import Front
from gmoba_torch.solving.points import measure_points

_SAME_ACCURACY = 0.002  # so little is worth giving up for a gap that holds better on new rows
_REACHES = (1.0, 1.0, 0.5, 0.5, 0.25)  # of each round's moves, as shares of the way to a point
_TRIED_ROWS, _TRIES = 100_000, (8, 96)  # a round's tries, times the rows; fewest and most
_EXCESS_COST = 0.5  # accuracy for each unit of gap past the limit; about what closing it costs
_REDUCTION = 1e-3  # of the error in a blended y
_HELD_OUT_COST = 1.0  # the same for the held-out gap, which is what new rows will show
_WORTH_LEAVING = 0.005  # a smaller gain from moving the coefficients themselves is mostly chance
_POPULATION, _EVOLVED_ROWS, _GENERATIONS = 48, 150_000, (10, 150)  # the last two as for the tries
_LEVELLINGS = 4  # as a move also changes the scores' spread
_COSTS = (-1.0, 1.0)  # log₁₀ of the cost of an excess, in the first and the last generation


def figures_of(problem: CellWeights, y: Tensor, data: Any = None) -> pd.DataFrame:
    """The accuracy and the gap of each classifier in y; by default, of what ``predict`` says on
    the training rows, beside the held-out figures of a stacked model."""
    return pd.DataFrame({name: own.numpy() for name, own in _figures(problem, y, data).items()})


def _figures(problem: CellWeights, y: Tensor, data: Any = None) -> dict[str, Tensor]:
    figures = problem.decided(data or problem.served or problem.rows, y)
    if data is None and problem.served is not None:
        figures |= {f"held-out {k}": own for k, own in problem.decided(problem.rows, y).items()}
    return figures


def _merit(figures: Any, max_gap: float, cost: float = 0.0) -> Any:
    """The accuracy to expect on new rows, less ``cost`` for each unit of gap past the limit."""
    merit = figures["accuracy"]
    if "held-out gap" in figures:
        excess = (figures["held-out gap"] - max_gap).clip(0)
        merit = figures["held-out accuracy"] - _HELD_OUT_COST * excess
    return merit - cost * (figures["gap"] - max_gap).clip(0)


def _allowed_merit(figures: Any, max_gap: float) -> Any:
    return _merit(figures, max_gap).where(figures["gap"] <= max_gap, -torch.inf)


def most_accurate(figures: pd.DataFrame, max_gap: float) -> int:
    """The best point within the gap or, with a warning, the one with the least gap."""
    if (figures["gap"] <= max_gap).any():
        merit = _allowed_merit(figures, max_gap)
        return int(figures["gap"][merit >= merit.max() - _SAME_ACCURACY].idxmin())
    warnings.warn(
        f"No point meets max_gap={max_gap}; the least gap, {figures['gap'].min():.3g}, is used. "
        "Fit again with this max_gap.",
        ConvergenceWarning,
        stacklevel=3,
    )
    return int(figures["gap"].idxmin())


def refined(problem: CellWeights, front: Front, max_gap: float) -> Front:
    """The front with one point moved to the best place within the gap that a direct search finds.

    The smooth gap is only near that of the decisions, the less so the fewer the rows. So its zero
    may lie outside the limit. The search is first over the cells' weights, and then over the
    coefficients themselves, among which the constant model is within any gap.
    """
    if not len(rows := front.sound_rows()):
        return front
    x, y, figures = _searched(problem, front[rows], max_gap)
    merit = _allowed_merit(figures, max_gap)
    best, wanted = int(merit.idxmax()), merit.max() + _WORTH_LEAVING
    free = _evolved(problem, y, max_gap) if wanted < _merit(figures, 1.0).max() else y[best, None]
    leaves = _allowed_merit(_figures(problem, free), max_gap).item() > wanted
    if not leaves and best < len(rows):
        return front
    # The point keeps the very y whose decisions were counted, which a further solve would move.
    new = dataclasses.replace(
        measure_points(problem, x[best, None], y[best, None]), y=y[best, None]
    )
    if leaves:  # no weights give this y, so it has no stationarity
        values = torch.stack(list(problem.objectives_on(problem.validation, x[best], free[0])))
        new = dataclasses.replace(
            new,
            y=free,
            objectives=values[None],
            stationarity=new.stationarity + torch.inf,
            status=[Status.MAX_STEPS],
        )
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
    if len(front) < 2:
        return front.x, front.y, figures
    with autograd_enabled():
        oracle, x, y = given_starts(problem, front.x, front.y)
        for reach in _REACHES:
            best = int(_merit(figures, max_gap, _EXCESS_COST / reach**2).idxmax())
            nearest = (x[: len(front)] - x[best]).norm(dim=1).argsort()[int(best < len(front)) :]
            others = nearest[torch.arange(tries) % min(len(nearest), tries // 4)]
            shares = (torch.rand(tries, 1, generator=generator) * 2 - 1).to(x) * reach
            tried, guess = (torch.lerp(own[best], own[others], shares) for own in (x, y))
            found, _ = lower_level(oracle).solve(tried, guess, x.new_full((tries,), _REDUCTION))
            x, y = torch.cat([x, tried]), torch.cat([y, found])
            new = figures_of(problem, oracle.y_layout.unflatten(found))
            figures = pd.concat([figures, new], ignore_index=True)
    return oracle.x_layout.unflatten(x), oracle.y_layout.unflatten(y), figures


def _constant(problem: CellWeights, like: Tensor) -> Tensor:
    """The classifier [1, classes − 1, features + 1] that gives every row the classes' shares."""
    logs = (problem.rows.targets.bincount(minlength=problem.classes) + 0.5).log()
    y = torch.zeros_like(like[:1])
    y[0, :, -1] = logs[1:] - logs[0]
    return y


def _evolved(problem: CellWeights, starts: Tensor, max_gap: float) -> Tensor:
    """The best classifier [1, …] within the gap that differential evolution (Storn and Price, 1997)
    finds from these, while the cost of an excess rises.

    Random moves are along the intercept and the least-squares predictor of each group: they give
    the groups thresholds of their own, and are too few to fit the labels' noise.
    """
    data, generator = problem.validation, make_generator("evolution")
    design, like, starts = data.features.cpu().double(), starts, starts.cpu()
    members = torch.eye(problem.groups).double()[data.groups.cpu()]
    gram = design.T @ design + torch.eye(design.shape[1])
    moves = torch.linalg.solve(gram, design.T @ members).T
    moves = moves / (moves @ design.T).abs().amax(1, keepdim=True).clamp_min(1e-9)
    moves = torch.cat([moves, torch.eye(design.shape[1])[-1:]]).to(starts)

    def uniform() -> Tensor:
        return torch.rand(_POPULATION, 1, 1, generator=generator)

    def drawn(y: Tensor) -> Tensor:
        return y[torch.randint(len(y), (_POPULATION,), generator=generator)]

    best, y = _constant(problem, starts), drawn(starts)
    # A small group may allow only thresholds by group, or a model near the constant one.
    y[1::3] = torch.lerp(y, best, uniform().to(y))[1::3]
    y[::3] = _levelled(y[::3], design.to(y), members.to(y), moves[:-1], uniform()[::3].to(y))
    figures, record = _figures(problem, y), _allowed_merit(_figures(problem, best), max_gap)[0]
    count = min(max(_EVOLVED_ROWS // len(problem.rows.targets), _GENERATIONS[0]), _GENERATIONS[1])
    for cost in torch.logspace(*_COSTS, count).tolist():
        merit = _merit(figures, max_gap, cost)
        leaders = torch.cat([y[merit.topk(_POPULATION // 8).indices], best])
        noise = torch.randn(*y.shape[:2], len(moves), generator=generator).to(y) @ moves
        tried = y + uniform() * (drawn(leaders) - y) + uniform() * (drawn(y) - drawn(y))
        tried += uniform() ** 4 * noise * y.norm(dim=(1, 2), keepdim=True)
        new = _figures(problem, tried)
        if (allowed := _allowed_merit(new, max_gap)).max() > record:
            best, record = tried[allowed.argmax(), None], allowed.max()
        better = _merit(new, max_gap, cost) >= merit
        y = tried.where(better[:, None, None], y)
        figures = {name: own.where(better, figures[name]) for name, own in new.items()}
    return best.to(like)


def _levelled(y: Tensor, design: Tensor, members: Tensor, moves: Tensor, levels: Tensor) -> Tensor:
    """Each classifier, moved until its scores' quantile at its level is near 0 in every group."""
    members = members[:, members.any(0)]
    means = members.T @ design / members.sum(0)[:, None]
    shifts = (
        torch.linalg.pinv(moves @ means.T, rtol=_REDUCTION) @ moves
    )  # each raises one group by 1
    for _ in range(_LEVELLINGS):
        ranked = [(y @ design[own > 0].T).sort().values for own in members.T]
        quantiles = [own.take_along_dim((levels * own.shape[2]).long(), 2) for own in ranked]
        y = y - torch.cat(quantiles, 2) @ shifts
    return y
