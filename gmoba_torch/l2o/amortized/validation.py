"""The network's fronts on held-out members, judged by hypervolume. Infeasible points have none."""

import math
import statistics
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from scipy.special import stdtrit
from torch import Tensor

from gmoba_torch.core.devices import synchronize
from gmoba_torch.core.hypervolume import front_ranges, volume
from gmoba_torch.core.rows import as_rows
from gmoba_torch.core.status import ConvergenceWarning, Status
from gmoba_torch.core.weights import even_weights
from gmoba_torch.derivatives.starts import one_start
from gmoba_torch.l2o.amortized.base import LearntFront
from gmoba_torch.l2o.amortized.members import Members
from gmoba_torch.l2o.stacking import Member
from gmoba_torch.lower import Guess, lower_level
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.solving.front import Front
from gmoba_torch.solving.points import measure_points
from gmoba_torch.solving.solve import solve

ACCURACY = 0.05  # of any share of hypervolume that is given
_RAYS = 256  # as all earlier fronts are judged anew each time
_BEATEN = 0.02  # of a range; a solve's smoothed scalarization may leave less than this
FEWEST_MEMBERS = 8  # whose spread says anything about others


def validation_points(m: int) -> int:
    """On a surface, the spacing of fewer than 20 points moves their share by over 0.05."""
    return {1: 1, 2: 8}.get(m, max(20, 4 * m))


def _preferences(m: int) -> Tensor:
    return even_weights(validation_points(m), m)


def predicted_values(
    network: LearntFront, members: Members, chosen: Sequence[Member]
) -> tuple[Tensor, dict[str, float]]:
    """Φ [members, points, m] at even preferences and a solved y: infinite for a point that is not
    feasible, and NaN where y was not solved. With them come figures for the curves."""
    wanted, violations = _preferences(network.objectives).to(members.like), []
    found, doubted = dict[Member, Tensor](), 0
    for batch in members.batches(chosen, len(chosen)):
        rows = network.feasible_points(batch, wanted.repeat(len(batch), 1))
        point = lower_level(batch.oracle).respond(Guess(rows.x, rows.y, rows.v))
        values = point.values + batch.oracle.terms.values(rows.x)
        values = values.where(point.solved[:, None], torch.nan)
        values = values.where((point.usable & rows.feasible)[:, None], torch.inf)
        found.update(zip(batch.members, values.split(len(wanted)), strict=True))
        violations.append(rows.violation)
        marks = ~rows.feasible if rows.far is None else ~rows.feasible | rows.far
        doubted += int(marks.view(len(batch), -1).any(1).sum())
    values = torch.stack([found[member] for member in chosen]).cpu().double()
    figures = {"validation_doubted": doubted / len(chosen)}
    if members.first.columns > members.first.m:
        figures["validation_violation"] = float(torch.cat(violations).nanmean())
        figures["validation_infeasible"] = float(values.isinf().any(2).double().mean())
    return values, figures


def minimised(front: Front) -> Tensor:
    """A front's Φ [points, m] in the form of ``predicted_values``."""
    values = torch.from_numpy(as_rows(front)) * front.signs.cpu().double()
    unsolved = torch.tensor([own == Status.LOWER_NOT_SOLVED for own in front.status])
    return values.where(values.isfinite(), torch.inf).masked_fill(unsolved[:, None], torch.nan)


def reference_solve(problem: BilevelProblem, points: int, **options: Any) -> tuple[Front, bool]:
    """A quiet solve, and whether all its points finished, with no hole and no doubt."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        front = solve(problem, points, progress=False, **options)
    synchronize(front.objectives.device)
    if Status.INTERRUPTED in front.status:
        raise KeyboardInterrupt
    doubted = any(issubclass(own.category, ConvergenceWarning) for own in caught)
    return front, {Status.CONVERGED, Status.SETTLED}.issuperset(front.status) and not doubted


@dataclass(frozen=True)
class Reference:
    """A member's feasible Φ [points, m] from a solve, and its Φ [m] at the plain start.

    ``whole`` says that the solve found the whole front, as far as it can tell.
    """

    front: Tensor
    start: Tensor
    whole: bool = False

    @classmethod
    def of(cls, problem: BilevelProblem, front: Front, whole: bool) -> "Reference":
        (x_layout, y_layout), x, y = one_start(problem, 0)
        start = measure_points(problem, x_layout.unflatten(x), y_layout.unflatten(y), math.inf)
        values = minimised(front)
        values = values[values.isfinite().all(1)]
        return cls(values, (start.objectives * start.signs)[0].cpu().double(), whole)

    def scaled(self, values: Tensor) -> Tensor:
        """The finite ones of Φ [points, m], in units where the solved front spans [0, 1]."""
        values = values[values.isfinite().all(1)]
        return (values - self.front.amin(0)) / front_ranges(self.front, self.start)

    def share(self, values: Tensor) -> float:
        """The hypervolume of Φ [points, m], over the solve's; NaN if that has none."""
        if not len(self.front):
            return math.nan
        return volume(self.scaled(values)) / volume(self.scaled(self.front))

    def backs(self, values: Tensor, *others: Tensor) -> bool:
        """Whether that is a share of the true front. It is not if any of these or ``others``'
        points pass its ends or dominate one of its points, or if the share is far above 1."""
        if not self.whole or values.isnan().any():
            return False
        known = self.scaled(torch.cat([values, *others]))
        gains = (self.scaled(self.front)[:, None] - known).amin(2)
        beaten = (known < -_BEATEN).any() or (gains > _BEATEN).any()
        return not beaten and self.share(values) < 1 + ACCURACY


def mean_error(shares: Sequence[float]) -> float:
    """How far their mean may lie from that of new members: Student's interval, at 95%."""
    if (count := len(shares)) < FEWEST_MEMBERS or any(map(math.isnan, shares)):
        return math.inf
    return float(stdtrit(count - 1, 0.975)) * statistics.stdev(shares) / math.sqrt(count)


def scores(history: Tensor) -> Tensor:
    """For fronts [times, members, points, m], a loss [times] in units of the best ends ever seen.

    It adds the hypervolume short of each member's best, the mean Chebyshev distance from the
    points' targets, and the share of infeasible points. Hypervolume alone would prefer a lucky
    spacing to points that lie where they were asked for.
    """
    history = history.where(history.isfinite(), torch.inf)
    pool = history.transpose(0, 1).flatten(1, 2)
    ends = pool.take_along_dim(pool.argmin(1)[..., None], 1)
    ideal = ends.amin(1, keepdim=True)
    ranges = ends.amax(1, keepdim=True) - ideal
    # With one objective, or none in conflict, the ends coincide.
    ranges = ranges.where(ranges > 0, pool.nan_to_num(posinf=-torch.inf).amax(1, True) - ideal)
    ranges = ranges.where(ranges > 0, 1.0)
    scaled, wanted = ((history - ideal) / ranges).nan_to_num(torch.inf), _preferences(pool.shape[2])
    volumes = torch.tensor([[volume(front, _RAYS) for front in fronts] for fronts in scaled])
    excess = scaled - wanted @ ((ends - ideal) / ranges).nan_to_num(0, 0, 0)
    misses = excess.where(wanted > 0, -1.0).amax(3).clamp_max(1)
    infeasible = history.isinf().any(3).double()
    return (
        1 - (volumes / volumes.amax(0)).nan_to_num(0).mean(1) + (misses + infeasible).mean((1, 2))
    )
