"""How good a learnt front is: the loss that picks the best weights, the score, and the diagnosis.

During training, ``Validation`` predicts the fronts of held-out members at a solved y. Their loss
needs no solve, as it compares them with the best fronts so far. After training, a few members are
solved. The score is the share of those ``Reference`` fronts' hypervolume that the network reaches,
and is given only where the solves and the members can back it. A poor network gets a warning
with the likeliest remedy. Infeasible points have no hypervolume.
"""

import math
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from statistics import fmean, stdev
from typing import Any

import torch
from scipy.special import stdtrit
from torch import Tensor

from gmoba_torch.core.errors import InputError
from gmoba_torch.core.rows import as_rows
from gmoba_torch.core.status import ConvergenceWarning, Status
from gmoba_torch.core.weights import even_weights, front_ranges, volume
from gmoba_torch.derivatives.isolation import autograd_enabled
from gmoba_torch.derivatives.starts import one_start
from gmoba_torch.l2o.amortized.base import LearntFront
from gmoba_torch.l2o.amortized.feedforward import Pilot
from gmoba_torch.l2o.amortized.members import Members
from gmoba_torch.l2o.stacking import Member
from gmoba_torch.lower import Guess, lower_level
from gmoba_torch.methods import State
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.solving.front import Front
from gmoba_torch.solving.points import measure_points
from gmoba_torch.solving.solve import solve

ACCURACY = 0.05  # of any share of hypervolume that is given
_RAYS = 256  # as all earlier fronts are judged anew each time
_BEATEN = 0.02  # of a range; a solve's smoothed scalarization may leave less than this
FEWEST_MEMBERS = 8  # whose spread says anything about others
_SCORE_ERROR = 0.04  # from the choice of members, which leaves 0.01 for the points' spacing
_POOR = 0.9  # of the solved fronts' hypervolume
_STILL_RISING, _MEMORISED = 0.05, 0.1  # differences of the loss, and of that share
_FEW_STEPS = 200
_NEVER = 10**6  # steps, which also lift the default limit on time

Curves = list[dict[str, Any]]


def validation_points(m: int) -> int:
    """On a surface, the spacing of fewer than 20 points moves their share by over 0.05."""
    return {1: 1, 2: 8}.get(m, max(20, 4 * m))


def _preferences(m: int) -> Tensor:
    return even_weights(validation_points(m), m)


@autograd_enabled()
def predicted_values(
    network: LearntFront, members: Members, chosen: Sequence[Member]
) -> tuple[Tensor, dict[str, float]]:
    """Φ [members, points, m] at even preferences and a solved y: infinite for a point that is not
    feasible, and NaN where y was not solved. With them come figures for the curves."""
    wanted, violations = _preferences(network.objectives).to(members.like), []
    by_member, doubted = dict[Member, Tensor](), 0
    for batch in members.batches(chosen, len(chosen)):
        rows = network.eval().feasible_points(batch, wanted.repeat(len(batch), 1))
        point = lower_level(batch.oracle).respond(Guess(rows.x, rows.y, rows.v))
        values = point.values + batch.oracle.terms.values(rows.x)
        values = values.where(point.solved[:, None], torch.nan)
        values = values.where((point.usable & rows.feasible)[:, None], torch.inf)
        by_member.update(zip(batch.members, values.split(len(wanted)), strict=True))
        violations.append(rows.violation)
        marks = ~rows.feasible if rows.far is None else ~rows.feasible | rows.far
        doubted += int(marks.view(len(batch), -1).any(1).sum())
    values = torch.stack([by_member[member] for member in chosen]).cpu().double()
    figures = {"validation_doubted": doubted / len(chosen)}
    if members.first.columns > members.first.m:
        figures["validation_violation"] = float(torch.cat(violations).nanmean())
        figures["validation_infeasible"] = float(values.isinf().any(2).double().mean())
    return values, figures


def minimised(front: Front) -> Tensor:
    """A front's Φ [points, m] in the form of ``predicted_values``."""
    values = torch.from_numpy(as_rows(front)) * front.signs.cpu().double()
    unsolved = torch.tensor([status == Status.LOWER_NOT_SOLVED for status in front.status])
    return values.where(values.isfinite(), torch.inf).masked_fill(unsolved[:, None], torch.nan)


def reference_solve(problem: BilevelProblem, points: int, **options: Any) -> tuple[Front, bool]:
    """A quiet solve, and whether all its points finished, with no hole and no doubt."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        front = solve(problem, points, progress=False, **options)
    if Status.INTERRUPTED in front.status:
        raise KeyboardInterrupt
    doubted = any(issubclass(warning.category, ConvergenceWarning) for warning in caught)
    return front, {Status.CONVERGED, Status.SETTLED}.issuperset(front.status) and not doubted


@dataclass(frozen=True)
class Reference:
    """A member's feasible Φ [points, m] from a solve, and its Φ [m] at the plain start.

    ``whole`` says that the solve found the whole front, as far as it can tell.
    """

    front: Tensor
    start: Tensor
    whole: bool = False
    problem: BilevelProblem | None = None

    @classmethod
    def of(cls, problem: BilevelProblem, front: Front, whole: bool) -> "Reference":
        (x_layout, y_layout), x, y = one_start(problem, 0)
        start = measure_points(problem, x_layout.unflatten(x), y_layout.unflatten(y), math.inf)
        values = minimised(front)
        values = values[values.isfinite().all(1)]
        return cls(values, (start.objectives * start.signs)[0].cpu().double(), whole, problem)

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
    return float(stdtrit(count - 1, 0.975)) * stdev(shares) / math.sqrt(count)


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
    short = 1 - (volumes / volumes.amax(0)).nan_to_num(0).mean(1)
    return short + (misses + infeasible).mean((1, 2))


class _UnaffordableError(Exception):
    pass


def solved_within(
    problems: Sequence[BilevelProblem], m: int, steps: float, seconds: float
) -> Iterator[Reference]:
    """One after another, until the solver's steps or the seconds are spent.

    A solve that knows its limit hurries, and may call part of a front converged. So it gets none,
    and is given up from outside.
    """
    deadline = time.monotonic() + seconds

    def watch(state: State) -> None:
        if state.iteration > steps or time.monotonic() > deadline:
            raise _UnaffordableError

    with suppress(_UnaffordableError, InputError):  # a refused solve must not cost the network
        for problem in problems:
            options = {"max_steps": _NEVER, "callback": watch}
            front, whole = reference_solve(problem, validation_points(m), **options)
            steps -= int(front.steps.max())
            yield Reference.of(problem, front, whole)


class Validation:
    """The first ``count`` held-out members, and what a network has made of them.

    Attributes:
        history: their Φ [members, points, m] at each validation.
        references: the solves of the first few, once training has ended.
        pilots: rough solves of the first members of the training itself.
    """

    def __init__(self, members: Members, count: int) -> None:
        self.members, self.count = members, count
        self.history: list[Tensor] = []
        self.references: list[Reference] = []
        self.pilots: list[Reference] = []

    def held_out(self) -> list[Member]:
        return self.members.usual([self.members("validation", k) for k in range(self.count)])

    def lag(self, values: Tensor) -> float | None:
        """Add a network's Φ to the history, and give how far its loss lies above the best earlier
        one. Better ends move the ranges, so the earlier fronts are judged anew."""
        self.history.append(values)
        *earlier, now = scores(torch.stack(self.history)).tolist()
        return now - min(earlier) if earlier else None

    def resume(self, history: Sequence[Tensor]) -> None:
        """Only fronts of these members and points can be compared with the next ones."""
        shape = len(self.held_out()), validation_points(self.members.first.m)
        self.history = [values for values in history if values.shape[:2] == shape]

    def note_pilot(self, pilot: Pilot) -> None:
        values = pilot.points.values[pilot.points.feasible]
        self.pilots.append(Reference(values.cpu().double(), pilot.start_values.cpu().double()))

    def solve(self, values: Tensor, steps: float, seconds: float) -> None:
        """Solve members within this budget. After the first few, it ends where one backs no score
        of its Φ in ``values`` [members, points, m]."""
        problems = [member.problem for member in self.held_out()]
        for reference in solved_within(problems, self.members.first.m, steps, seconds):
            self.references.append(reference)
            backed = all(map(Reference.backs, self.references, values))
            if len(self.references) >= FEWEST_MEMBERS and not backed:
                break

    def add_scores(self, curves: Curves) -> None:
        """Give each validation's row its ``validation_hypervolume``, or None."""
        validated = [row for row in curves if "validation_loss" in row]
        for row in validated:
            row["validation_hypervolume"] = None
        for row, values in zip(validated[::-1], self.history[::-1], strict=False):
            # For a doubted member, predict hands out a solve in place of these points.
            if row.get("validation_doubted") == 0:
                row["validation_hypervolume"] = self._score(values)

    def _score(self, values: Tensor) -> float | None:
        """The share of their whole fronts that new members get, if these members can tell it."""
        if not all(map(Reference.backs, self.references, values, torch.cat(self.history, 1))):
            return None
        shares, draws = list(map(Reference.share, self.references, values)), self.members.draws
        if draws.count("training") == 1:  # the one problem is the whole family
            return round(shares[0], 3) if shares else None
        told = draws.holds_out and mean_error(shares) <= _SCORE_ERROR
        return round(fmean(shares), 3) if told else None

    def warn_if_poor(
        self, network: LearntFront, best: dict[str, Any], curves: Curves, stopped: bool
    ) -> None:
        """Even a rough solve can show that, as the whole front is no worse than its points.

        ``best`` has the network's held-out ``values`` and its ``step``. ``stopped`` says that a
        callback ended the training.
        """
        share = _mean_share(self.references, best["values"])
        if math.isnan(share):
            share = self._share_in_training(network)
        if not share < _POOR:
            return
        finding = "solves of a few members found clearly better fronts"
        row = curves[best["step"]] if "step" in best else {}
        if (score := row.get("validation_hypervolume")) is not None:
            finding = f"on held-out members it has {score:.2f} of the solved fronts' hypervolume"
        steps, remedy = curves[-1]["step"], self._remedy(network, share, curves[-1])
        losses = [row["validation_loss"] for row in curves if "validation_loss" in row]
        halfway = min(losses[: (len(losses) + 1) // 2])
        if steps < _FEW_STEPS or min(losses) < (1 - _STILL_RISING) * halfway:
            limit = "Raise max_seconds or max_steps."
            limit = "A callback stopped it, so give that more patience." if stopped else limit
            # A loss may go on falling toward a limit that is itself poor.
            other = "" if steps < _FEW_STEPS else f" If that fails: {remedy}"
            remedy = f"It took {steps} steps, and was still learning. {limit}{other}"
        warnings.warn(f"The network is poor: {finding}. {remedy}", ConvergenceWarning, stacklevel=6)

    def _share_in_training(self, network: LearntFront) -> float:
        first = self.members.usual([self.members("training", k) for k in range(FEWEST_MEMBERS)])
        values, _ = predicted_values(network, self.members, first[: len(self.pilots)])
        return _mean_share(self.pilots, values)

    def _remedy(self, network: LearntFront, share: float, last_row: dict[str, Any]) -> str:
        """The likeliest one, beside more steps, for a network with this ``share``."""
        if last_row.get("validation_infeasible", 0) > 1 - _POOR:
            return "Many points stay infeasible. Check with solve that every member has feasible x."
        if not network.reads_context:
            return "Raise layers, or use the network only as the init of solve."
        remedy = (
            "The context may not describe the members. Let context(self) return the data that "
            'decide the front, or use kind="recurrent", which needs no context.'
        )
        listed = self.members.draws.count("training")
        if listed and self._share_in_training(network) > share + _MEMORISED:
            return f"It does better on those that it trained on, so give it more members. {remedy}"
        return remedy


def _mean_share(references: Sequence[Reference], values: Tensor) -> float:
    """Over the first members, against solves that may be rough; NaN without a feasible one."""
    shares = map(Reference.share, references, values)
    return fmean([share for share in shares if not math.isnan(share)] or [math.nan])
