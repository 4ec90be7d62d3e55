"""A fair classifier: the bilevel problem, and the choice of a point on its front.

``CellWeights`` tunes one weight for each cell of group and label under a logistic regression,
against smooth forms of the error and of the gap between the groups. The promise to the user is
about hard decisions, so ``figures_of`` counts those on all training rows, ``refined`` searches near
the front for the best classifier within the gap, and ``most_accurate`` picks the point.
"""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import softplus
from torch.utils._pytree import tree_map

from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.errors import InputError, require_choice
from gmoba_torch.core.status import ConvergenceWarning, Status
from gmoba_torch.derivatives.isolation import autograd_enabled
from gmoba_torch.derivatives.starts import given_starts
from gmoba_torch.lower import lower_level
from gmoba_torch.problems.application import Reweighting, Rows, Split
from gmoba_torch.problems.tabular.model import scores_of
from gmoba_torch.solving.front import Front
from gmoba_torch.solving.points import measure_points

CRITERIA = ("demographic_parity", "equalized_odds")
_MOST_GROUPS = 100
# Decisions are softened over scores of this size for so many rows, and less for more: enough rows
# must lie near the boundary to give a smooth slope.
_SOFTNESS, _SOFT_ROWS = 0.35, 1e3
_ROUNDED_GAP = 0.003  # the gap's kink at 0 is rounded over so much
_SHARPNESS = 8.0  # of the softplus that splits a signed weight
_PRIOR = 2e-4  # keeps the weights finite
_SAMPLE, _SAMPLE_PER_FEATURE = 10_000, 300  # rows to tune on; more would hardly move the fit
_SMALL_GROUP = 30  # rows; with fewer, one decision moves a rate by more than the usual max_gap
_SCORES = 4_000_000  # held at once


def group_codes(groups: Any, notes: list[str]) -> Tensor:
    """A number from 0 for each distinct value, or row of values. A missing one is a group too."""
    columns = [pd.factorize(column)[0] for _, column in pd.DataFrame(groups).items()]
    codes = torch.as_tensor(pd.MultiIndex.from_arrays(columns).factorize()[0], dtype=torch.long)
    sizes = codes.bincount()
    if not 2 <= len(sizes) <= _MOST_GROUPS:
        raise InputError(
            f"There are {len(sizes)} groups, and there must be 2 to {_MOST_GROUPS}. Choose "
            "another column, or bin a continuous one."
        )
    if sizes.min() < min(_SMALL_GROUP, int(sizes.max()) / 2):
        notes.append(
            f"The smallest group has {int(sizes.min())} row(s). It counts in the gap as any other "
            "does, which can cost much accuracy. Merge it with another if that suits your purpose."
        )
    return codes


class CellWeights(Reweighting):
    """1 + x [groups, classes] holds the cells' weights, and y a classifier:

        f   = the weighted mean loss + ‖y‖²/(2·rows)
        F_1 = a smooth error rate,   F_2 = a smooth gap between the groups' rates

    A negative weight trains its cell toward the other classes, as in the reduction of Agarwal et
    al. (2018). Positive weights cannot close a gap where the features hardly show the group.

    x is so short that the training rows serve to measure both. A long table is tuned on a sample
    that takes from each cell alike, with weights that undo this; ``decided`` reads any rows.

    If the features of ``train`` are held-out probabilities, ``served`` has the same rows as the
    finished model sees them.
    """

    start_noise = 0.05
    scale: Tensor

    def __init__(
        self,
        train: Split,
        test: Split | None,
        classes: int,
        criterion: str,
        served: Split | None = None,
    ) -> None:
        super().__init__()
        require_choice("criterion", criterion, CRITERIA)
        self.rows, self.test, self.classes, self.criterion = train, test, classes, criterion
        self.served = served
        self.groups = 1 + max(int(own.groups.max()) for own in (train, test or train))
        most = max(_SAMPLE, _SAMPLE_PER_FEATURE * train.features.shape[1])
        rows, scale = _sample(self._cells(train), most)
        whole = len(rows) == len(train.targets)
        self.validation: Split = (
            train if whole else Split(train.features[rows], train.targets[rows], train.groups[rows])
        )
        self.register_buffer("scale", scale.to(train.features))
        self.softness = _SOFTNESS * (len(rows) / _SOFT_ROWS) ** -0.25

    def _cells(self, data: Split) -> Tensor:
        return data.groups * self.classes + data.targets

    def _weights(self, data: Split) -> Tensor:
        """How many of the table's rows each row stands for."""
        return self.scale if data is self.validation else torch.ones_like(data.features[:, 0])

    def untuned_point(self) -> tuple[Tensor, Tensor]:
        zeros, features = self.rows.features.new_zeros, self.rows.features.shape[1]
        return zeros(self.groups, self.classes), zeros(self.classes - 1, features)

    def _fitted_rows(self) -> Split:
        return self.validation

    def _row_weights(self, x: Tensor, rows: Rows) -> Tensor:
        own, other = (softplus(sign * (1 + x), _SHARPNESS) for sign in (1, -1))
        same = torch.eye(self.classes, dtype=torch.bool, device=x.device)[:, None]
        by_cell = own.where(same, other / (self.classes - 1)).flatten(1)
        weights = by_cell.index_select(1, self._cells(self.validation)) * self.scale
        return weights / weights.sum()

    def _scores(self, y: Tensor, features: Tensor) -> Tensor:
        return scores_of(y, features, self.classes)

    def _ridge_term(self, x: Tensor, y: Tensor) -> Tensor:
        return y.square().sum() / (2 * len(self.scale))

    def _rates(self, data: Split, decisions: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The rates [..., strata, groups] of decisions [..., rows], and which cells have rows."""
        strata = self.classes if self.criterion == "equalized_odds" else 1
        cells = ((data.targets % strata) * self.groups + data.groups).to(weights.device)
        counts = weights.new_zeros(strata * self.groups).index_add(0, cells, weights)
        sums = weights.new_zeros(*decisions.shape[:-1], len(counts))
        rates = sums.index_add(-1, cells, decisions * weights) / counts.clamp_min(1)
        return rates.unflatten(-1, (strata, -1)), counts.view(strata, -1) > 0

    def objectives_on(self, data: Split, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        decisions = (scores_of(y, data.features, self.classes) / self.softness).softmax(0)
        weights = self._weights(data)
        rates, filled = self._rates(data, decisions, weights)
        means = rates.sum(2, keepdim=True) / filled.sum(1, keepdim=True).clamp_min(1)
        # For two groups and two classes, this is the difference of their rates.
        gap = (((rates - means) * filled).square().sum() + _ROUNDED_GAP**2).sqrt()
        return 1 - (decisions.gather(0, data.targets[None])[0] * weights).sum() / weights.sum(), gap

    def _prior_term(self, x: Tensor) -> Tensor:
        return _PRIOR * x.square().mean()

    def objective_names(self) -> Sequence[str]:
        return ["smooth error", "smooth gap"]

    def decided(self, data: Split, y: Tensor) -> dict[str, Tensor]:
        """Each classifier's accuracy [points], and its largest difference in a rate.

        In float64, as ``predict`` decides, so that both agree on a row near the boundary.
        """
        design, classes = data.features.cpu().double(), torch.arange(self.classes)[:, None]
        accuracies, gaps = [], []
        for part in y.cpu().double().split(1 + _SCORES // (len(design) * self.classes)):
            predicted = scores_of(part, design, self.classes).max(1, keepdim=True).indices
            rates, filled = self._rates(data, predicted == classes, design.new_ones(len(design)))
            spreads = rates.where(filled, 0).amax(3) - rates.where(filled, 1).amin(3)
            gaps.append(spreads.amax((1, 2)))
            accuracies.append((predicted[:, 0] == data.targets.cpu()).double().mean(1))
        return {"accuracy": torch.cat(accuracies), "gap": torch.cat(gaps)}

    def test_figures(self, one: Front) -> dict[str, float]:
        return {name: float(own) for name, own in self.decided(self.require_test(), one.y).items()}


def _sample(cells: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """About ``most`` rows, among them all of each small cell, and the weight of each."""
    counts = cells.bincount()
    share = (0.8 * most / len(cells) * counts).clamp_min(0.2 * most / (counts > 0).sum()) / counts
    share = share.clamp_max(1) if len(cells) > 1.2 * most else torch.ones_like(share)
    drawn = torch.rand(len(cells), generator=make_generator("sample"))
    rows = (drawn < share[cells]).nonzero()[:, 0]
    return rows, (counts / cells[rows].bincount(minlength=len(counts)))[cells[rows]]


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
    measured = measure_points(problem, x[best, None], y[best, None])
    new = dataclasses.replace(measured, y=y[best, None])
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
            found = lower_level(oracle).solve(tried, guess, x.new_full((tries,), _REDUCTION)).y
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
    # Each raises one group's scores by 1.
    shifts = torch.linalg.pinv(moves @ means.T, rtol=_REDUCTION) @ moves
    for _ in range(_LEVELLINGS):
        ranked = [(y @ design[own > 0].T).sort().values for own in members.T]
        quantiles = [own.take_along_dim((levels * own.shape[2]).long(), 2) for own in ranked]
        y = y - torch.cat(quantiles, 2) @ shifts
    return y
