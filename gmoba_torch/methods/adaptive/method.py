"""The default solver: the loop between the planner and the corrector, within a budget."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.errors import require_count
from gmoba_torch.core.rows import section
from gmoba_torch.core.status import RUNNING, Status
from gmoba_torch.derivatives.layout import Extent
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower import Guess, Response, lower_level
from gmoba_torch.lower.preconditioner import Preconditioner
from gmoba_torch.methods.adaptive import exploration, given
from gmoba_torch.methods.adaptive.archive import (
    ANCHORS,
    COARSE,
    EXTREMES,
    FINAL,
    GIVEN,
    SEARCHING,
    STARTS,
    Archive,
    Round,
    Task,
    improved,
)
from gmoba_torch.methods.adaptive.bundle import bundle_slots
from gmoba_torch.methods.adaptive.corrector import VERIFICATION, Corrector, Iterates
from gmoba_torch.methods.adaptive.curvature import Hessians
from gmoba_torch.methods.adaptive.evaluation import beyond_the_front
from gmoba_torch.methods.adaptive.planner import Planner, doubts, repaired
from gmoba_torch.methods.adaptive.search import Population, Search
from gmoba_torch.methods.adaptive.settings import CORRECTOR, PLANNER
from gmoba_torch.methods.adaptive.target import Target
from gmoba_torch.methods.base import FrontMethod, Goal, Outcome, State
from gmoba_torch.methods.measurement import Tolerance, measure_extent

_SHORTEST_HISTORY = 3
_LONG_HISTORY, _HISTORY_NUMBERS = 12, 2**13  # the pairs of a long x would cost more than they spare
# For all points' histories. A budget of memory holds eight, as a step copies them, but one that is
# too small to matter changes nothing.
_HISTORY_BYTES, _NEGLIGIBLE_BYTES = 2**28, 2**24


@dataclass(frozen=True, eq=False)
class AdaptiveState(State):
    """``x`` and ``y`` are the starts, overwritten by the points being worked on."""

    task: Task
    archive: Archive
    work: Round
    done: Tensor  # which of the round's points have finished
    steps: Tensor  # the step at which each was last worked on
    centre: Tensor  # with the widths, x's extent
    widths: Tensor
    tolerance: Tolerance
    incumbents: Response  # with upper constraints, the best feasible points so far
    hessians: Hessians
    preconditioner: Preconditioner  # the lower level's, so that a resumed run repeats exactly
    goal: Goal  # its budget is not stored, so that a run can be extended
    began: int = 0  # the round's first step
    rescalings: int = 0  # of one objective's tolerance, at the places that the points have reached


@dataclass(frozen=True)
class AdaptiveGMOBA(FrontMethod):
    """An evenly spread front with no step size to choose.

    It finds the anchor points, then ever finer fronts between them. Each point minimises a smoothed
    Chebyshev function of the normalized objectives, by gMOBA's x update in an L-BFGS metric with a
    line search, until more work would not show in the front. y and the adjoints follow from warm
    starts. Where probes show local fronts, plateaus or counts, a search by values joins in.

    Args:
        history: the most L-BFGS pairs kept for each point; fewer if they would fill 256 MB.
    """

    history: int = 50

    supports = FrontMethod.supports | {"conditions", "integers"}
    default_steps = 3000
    default_seconds = 240.0

    def __post_init__(self) -> None:
        require_count("history", self.history)

    def start(self, state: State, goal: Goal) -> AdaptiveState:
        oracle, x, m = state.oracle, state.flat_x, state.oracle.m
        room = min(_HISTORY_BYTES, max((goal.memory or 8 * _HISTORY_BYTES) // 8, _NEGLIGIBLE_BYTES))
        pair_bytes = goal.points * (m + 1) * x.shape[1] * x.element_size()
        length = min(self.history, max(_SHORTEST_HISTORY, room // pair_bytes))
        length = min(length, max(_LONG_HISTORY, _HISTORY_NUMBERS // x.shape[1]))
        wanted = x.new_zeros(0, m) if goal.preferences is None else goal.preferences.to(x)
        ranks = goal.rank, goal.ranks
        task = Task(
            oracle,
            goal.points,
            goal.tol,
            wanted,
            length,
            *ranks,
            goal.relative,
            goal.check_derivatives,
        )
        starts, no = task.guess(x, state.flat_y), x[:0, 0].bool()
        none, values, slopes = starts.take(slice(0)), wanted[:0], x.new_zeros(0, m, x.shape[1])
        point = Response(none.x, none.y, none.v, values, slopes, no, no, accurate=no)
        empty = task.iterates(point, Target.even(values, x.new_ones(m)))
        search = Search(Population.of(point), values, ones := x.new_ones(m))
        if (
            goal.adjoint is not None and goal.adjoint.numel() and starts.v.numel()
        ):  # one adjoint stands for each
            v = goal.adjoint.view(len(x), -1, starts.y.shape[1])
            starts = starts.replace(v=starts.v + v)
        return state.extended(
            AdaptiveState,
            task=task,
            archive=Archive(empty, point, starts if goal.given else none, ones, values, search),
            work=Round(STARTS, empty),
            done=no,
            steps=no.long(),
            centre=oracle.extent.centre,
            widths=oracle.extent.widths,
            tolerance=Tolerance.absolute(goal.tol, m, x),
            incumbents=point,
            hessians=Hessians(x.new_zeros(0, 1, 1)),
            preconditioner=Preconditioner.identity(state.flat_y),
            goal=goal,
        )

    def restore(self, blank: Any, stored: Mapping[str, Any]) -> Any:
        if restart := section(stored, "restart"):  # an older checkpoint has only its points
            points = Guess(**restart)
        else:
            state = super().restore(blank, stored)
            point = state.work.iterates.point
            if state.work.name == STARTS:
                return state.replace(task=blank.task)
            whole = state.task.relative == blank.task.relative
            if whole and given.still_holds(state.task, point.take(point.accurate & point.solved)):
                return state
            # The problem, its corrector or the kind of tolerance has changed, so only places count.
            points = point.guess
        x, y = points.x.to(blank.flat_x), points.y.to(blank.flat_x)
        state = State.at(blank.oracle, blank.oracle.terms.project(x), y)
        goal = replace(blank.goal, given=True, adjoint=points.v.to(x), earlier={})
        return self.start(state.replace(iteration=stored["iteration"]), goal)

    def advance(self, oracle: Oracle, state: AdaptiveState) -> AdaptiveState:
        lower_level(oracle).solver.preconditioner = state.preconditioner
        state = state.replace(task=state.task.replace(oracle=oracle))
        if state.work.name == STARTS:
            extent = measure_extent(oracle, Guess.cold(oracle, state.flat_x, state.flat_y))
            state = state.replace(centre=extent.centre, widths=extent.widths)
        elif not oracle.knows_extent:  # a resumed run, or a step with another problem
            oracle.extent = Extent(state.centre, state.widths)
        with oracle.differentiating():
            state = _opened(state) if state.work.name == STARTS else _corrected(state)
            while (following := _next_round(state)) is not None:
                state = following
        if state.work.name not in (ANCHORS, EXTREMES, SEARCHING):
            point = state.work.iterates.point
            rows = torch.arange(len(state), device=point.x.device) % len(point)
            state = state.replace(flat_x=point.x[rows], flat_y=point.y[rows])
        return state.replace(preconditioner=lower_level(oracle).solver.preconditioner)

    def finished(self, state: AdaptiveState) -> bool:
        endless = state.task.tol == 0 and state.work.iterates.usable.any()
        return state.work.name == FINAL and not endless and bool(state.done.all())

    def progress(self, state: AdaptiveState) -> str:
        left = state.work.iterates.gain[~state.done]
        last = state.work.name in (COARSE, GIVEN) and not state.archive.multimodal
        settled = (last or state.work.name == FINAL) and (left <= PLANNER.settled_gain).all()
        count = f"{state.work.name} points {int(state.done.sum())}/{len(state.done)}"
        return f"front {'settled' if settled else 'moving'}, {count}"

    def outcome(self, state: AdaptiveState) -> Outcome:
        task, archive, work = state.task, state.archive, state.work
        if work.name == STARTS:
            rows = torch.arange(task.points, device=state.flat_x.device)[task.own]
            codes, rows = torch.full_like(rows, RUNNING), rows * len(state) // task.points
            v = archive.given.v if len(archive.given) else state.zero_adjoints()
            return Outcome(
                task.oracle.terms.rounded(state.flat_x[rows]),
                state.flat_y[rows],
                v[rows],
                codes,
                0 * codes,
            )
        finished, reasons = state.done & (task.tol > 0), tuple[str, ...]()
        seen = archive.seen(work.iterates)
        tolerance = state.tolerance if work.name == FINAL and finished.all() else None
        if work.name == FINAL and finished.all():
            reasons, seen = doubts(task, archive, work.iterates), seen.take(slice(0))
        elif work.name != FINAL:
            reasons = ("the run was interrupted or out of budget early on, so continue it",)
            archive, work = Planner(task).next(archive, work, state.done & False, hurry=True)
            finished = torch.zeros_like(work.iterates.usable)
        own, best = work.iterates, archive.starts
        point = own.trial.where(own.untried, own.point.guess)
        point = point.replace(x=task.oracle.terms.rounded(point.x))
        codes = torch.where(finished & (own.stuck | finished.all()), Status.STALLED.code, RUNNING)
        codes = torch.where(finished & _settled(task, own), Status.SETTLED.code, codes)
        if archive.search.going:  # the search gave way, so more work would still gain
            unproved = finished & ((codes == Status.SETTLED.code) | task.discrete)
            codes = torch.where(unproved, _spent(state)[1].code, codes)
            reasons = reasons or ("its share of the budget ended the search, so allow more",)
        codes = torch.where(archive.escaped(own), Status.DIVERGED.code, codes)
        steps = torch.where(finished, state.steps if finished.any() else 0, state.iteration)
        if task.oracle.m > 1:
            best = _ends_and_middle(best.take(best.usable), archive.scale)
            best = best.join([seen, state.incumbents])
        elif len(state.incumbents):
            best = state.incumbents
        found = Outcome(point.x, point.y, point.v, codes, steps, doubts=reasons, starts=best)
        undefined = beyond_the_front(task.oracle, own.point.take(own.usable), archive.scale)
        searched = archive.search.generations > 0
        fillable = searched and exploration.has_no_hole(task, archive, own)
        return found.replace(
            tolerance=tolerance, undefined=undefined, searched=searched, fillable=fillable
        )

    def kept(self, state: AdaptiveState) -> dict[str, Any]:
        own = state.work.iterates
        if state.iteration == 1 and self.finished(state) and state.goal.earlier:
            return dict(state.goal.earlier)
        if not self.finished(state) or not own.usable.all() or state.task.ranks > 1:
            return {}
        matrices = state.hessians.matrices
        measured: dict[str, Any] = {"hessians": matrices.float()} if len(matrices) else {}
        measured |= state.tolerance.contents("tolerance.") if state.task.relative else {}
        measured["settled"] = bool(_settled(state.task, own).all())
        return given.to_store(state.task, own) | measured | {"multimodal": state.archive.multimodal}

    def starts_needed(self, points: int, m: int, *, costly: bool = False) -> int:
        # A hundred layers cost more than correcting a point, so only the middle gets them.
        return 1 if costly and m > 1 else points

    def footprint(self, oracle: Oracle, like: Tensor) -> tuple[int, int]:
        numbers, working = super().footprint(oracle, like)
        pairs = _SHORTEST_HISTORY * (oracle.columns + 1) * oracle.x_layout.size
        multipliers = (oracle.m * (oracle.columns - oracle.m + 1)) ** 2
        planes = bundle_slots(oracle) * (oracle.columns + 1) * oracle.x_layout.size
        return 2 * numbers + pairs + multipliers + planes, working


def _settled(task: Task, own: Iterates) -> Tensor:
    """Which of these finished points more work would not move."""
    quiet = own.quiet >= Planner(task).quiet_steps(own)
    # Where all is smooth, a point that rejects every step has a wrong slope or value.
    quiet = quiet.where(~own.stuck, task.oracle.has_kinks)
    return ((own.gain <= PLANNER.hope) | quiet) & task.relative


def _ends_and_middle(points: Response, scale: Tensor) -> Response:
    """The best of these in each objective, and in their sum."""
    if not len(points):
        return points
    scaled = points.values / scale
    return points.take(torch.cat([scaled.argmin(0), scaled.sum(1).argmin()[None]]))


def _opened(state: AdaptiveState) -> AdaptiveState:
    """The first archive and round. Starts that are the answer already are only measured."""
    task, archive, earlier = state.task, state.archive, state.goal.earlier
    starts = archive.given or task.guess(state.flat_x, state.flat_y)
    if len(archive.given):
        values = task.oracle.objectives(starts.x, starts.y)
        if solved := given.already_solved(task, starts, values, earlier):
            point, tolerance = solved
            own = task.iterates(point, Target.even(point.values, archive.scale))
            work = Round(FINAL, own.replace(gain=torch.zeros_like(own.gain)))
            state = state.replace(archive=archive.replace(starts=point), work=work)
            state = state.replace(tolerance=tolerance, rescalings=PLANNER.rescalings)
            return state.replace(done=point.usable, steps=0 * work.iterates.idle)
        archive = archive.found_multimodal() if earlier.get("multimodal") else archive
        if not given.looks_like_a_front(values):
            archive = archive.without_given()
        if not given.has_changed_little(values, earlier, PLANNER.trusted_fall):
            earlier = {}  # another problem's curvature would mislead
        archive = archive.replace(probed=bool(earlier))  # as it was for that front
        if earlier.get("placed", True):
            uneven = PLANNER.grown * earlier.get("uneven", 0)
            archive = archive.replace(uneven=max(archive.uneven, uneven))
        if "hessians" in earlier:
            allowance = CORRECTOR.measure_again * starts.x.shape[1]
            state = state.replace(hessians=Hessians(earlier["hessians"].to(values), allowance, 1))
    learnt = state.goal.warm and state.goal.adjoint is not None
    return _entered(state, *Planner(task).open(archive, starts, earlier, learnt=learnt))


def _corrector(state: AdaptiveState) -> Corrector:
    task, slack = state.task, Planner(state.task).slack(state.work)
    tol = state.tolerance.replace(value=PLANNER.final_margin * task.tol)
    return Corrector(task.oracle, slack, tol, state.hessians.matrices, state.archive.scale)


def _tolerance(state: AdaptiveState, archive: Archive, work: Round) -> Tolerance:
    """For a new round. Until the anchors are known, the starts' slopes stand for the ranges."""
    task, known = state.task, archive.points.point
    if not task.relative or (work.name == FINAL and work.level and state.tolerance.near):
        return state.tolerance
    if work.name in (ANCHORS, EXTREMES) or not len(known):
        size = float(work.iterates.size.nan_to_num(0, 0).max()) or 1.0
        return Tolerance.relative(task.tol, archive.scale, size, size)
    return given.tolerance(task, known.guess, known.values, {})


def _entered(state: AdaptiveState, archive: Archive, work: Round) -> AdaptiveState:
    own, began, tolerance = work.iterates, state.iteration + 1, _tolerance(state, archive, work)
    state = state.replace(archive=archive, work=work, began=began, tolerance=tolerance)
    if work.name == SEARCHING:
        return state.replace(done=torch.zeros_like(own.usable), steps=0 * own.idle)
    work = work.replace(iterates=_corrector(state).begin(own))
    return _reviewed(state.replace(work=work, steps=torch.full_like(own.idle, began)))


def _corrected(state: AdaptiveState) -> AdaptiveState:
    """One step of the corrector for the points that have not finished."""
    own, active = state.work.iterates, (~state.done).nonzero()[:, 0]
    if state.work.name == SEARCHING:
        return state.replace(archive=exploration.advanced(state.task, state.archive, state.work))
    if not len(active):
        return state
    rows = own if len(active) == len(own) else own.take(active)
    verifying = (rows.kind == VERIFICATION).all()
    # Most final points arrive at once, with no need of better curvature.
    if not verifying and (state.work.name != FINAL or state.iteration > state.began + 2):
        state = state.replace(hessians=state.hessians.renewed(state.oracle, rows.point))
    visible = Planner(state.task).visible(state.archive, state.work, state.done)
    visible = visible[active] if isinstance(visible, Tensor) else visible
    moved = replace(_corrector(state), visible=visible).step(rows)
    work = state.work.replace(iterates=moved if rows is own else own.put(active, moved))
    steps = state.steps.index_fill(0, active, state.iteration + 1)
    archive = state.archive.replace(trials=state.archive.trials + len(active))
    return _reviewed(state.replace(work=work, steps=steps, archive=archive))


def _rescaled(state: AdaptiveState) -> AdaptiveState | None:
    """One objective has no front to give a scale, so it is probed where the searches have ended.
    They go on if that scale is finer, as after a steep start."""
    task, own = state.task, state.work.iterates
    if task.oracle.m > 1 or not task.relative or state.rescalings >= PLANNER.rescalings:
        return None
    sound = own.point.take(state.archive.admissible(own))
    found = given.tolerance(task, sound.guess, sound.values, {})
    if state.rescalings and not found.slopes < state.tolerance.slopes / 2:
        return None
    state = state.replace(tolerance=found, rescalings=state.rescalings + 1)
    work = state.work.replace(iterates=_corrector(state).reassessed(own))
    return _reviewed(state.replace(work=work))


def _reviewed(state: AdaptiveState) -> AdaptiveState:
    own, steps = state.work.iterates, max(state.iteration - state.began, 0)
    if own.point.limits is not None:  # a step may leave the feasible set for a long while
        state = state.replace(incumbents=improved(state.incumbents, own.point, state.task.points))
    arrived = Planner(state.task).arrived(state.archive, state.work, steps) & own.point.feasible
    done = arrived | own.stuck | state.archive.escaped(own) | ~own.usable
    if state.work.name == FINAL and done.all():
        # Nothing counts until it holds with y and v solved accurately. One batch checks them all.
        unverified = arrived & own.usable & ~own.point.accurate
        unverified &= not (state.task.costly and state.task.relative)
        state = state.replace(work=state.work.replace(iterates=own.verifying(unverified)))
        done &= ~unverified
    return state.replace(done=done)


def _spent(state: AdaptiveState) -> tuple[float, Status]:
    """The largest share of a limit that is used, and that limit."""
    budget = state.goal.budget
    return max(
        ((state.iteration + 2) / max(state.goal.max_steps, 1), Status.MAX_STEPS),
        (budget.spent(state.oracle.tally), Status.MAX_EVALUATIONS),
        (budget.time_spent, Status.TIME_LIMIT),  # which wins a tie, by its name
    )


def _next_round(state: AdaptiveState) -> AdaptiveState | None:
    """The state in its next round, if this one has ended or has used its share of the budget."""
    goal, work, settled = state.goal, state.work, bool(state.done.all())
    spent = _spent(state)[0]
    if work.name == FINAL:
        if settled and (rescaled := _rescaled(state)) is not None:
            return rescaled
        moved = state.iteration > 0 or not work.iterates.point.accurate.all()
        moved |= state.oracle.m == 1 and not goal.earlier  # a start may be a maximum
        open_to_repair = settled and moved and spent < PLANNER.repairs_share
        again = repaired(state.task, state.archive, work) if open_to_repair else None
        return again and _entered(state, *again)
    shares = {ANCHORS: PLANNER.anchors_share, EXTREMES: PLANNER.extremes_share}
    late = spent >= shares.get(work.name, PLANNER.coarse_share)
    settled = not state.archive.search.going if work.name == SEARCHING else settled
    if not (settled or (late and state.iteration >= state.began)):
        return None
    hurry = spent >= PLANNER.coarse_share
    return _entered(state, *Planner(state.task).next(state.archive, work, state.done, hurry=hurry))
