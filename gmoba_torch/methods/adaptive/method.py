"""The default solver: when a point has finished, and when a stage gives way to the next."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.errors import require_count
from gmoba_torch.core.rows import choose_rows, in_chunks, ratio
from gmoba_torch.core.status import RUNNING, Status
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower.preconditioner import Preconditioner
from gmoba_torch.methods.adaptive import ends, fronts
from gmoba_torch.methods.adaptive.descent import Walkers, descend
from gmoba_torch.methods.adaptive.migration import current_names
from gmoba_torch.methods.adaptive.repair import doubts, repaired
from gmoba_torch.methods.adaptive.stages import STAGES, Coarse, Corners, Ends, Final, Starts
from gmoba_torch.methods.adaptive.state import (
    AdaptiveState,
    Budget,
    Survey,
    Task,
    blank_walkers,
    is_costly,
    starts_of,
)
from gmoba_torch.methods.base import FrontMethod, Goal, Outcome, State

_REPAIR_DEADLINE = 0.8  # of the budget; a later repair might not finish
_SHORTEST_HISTORY = 3
_WAITS = ((12, 0.9), (25, 0.75), (60, 0.0))  # after so many steps, such a share of walkers will do
_STATE_BYTES = 2**28
_HISTORY_SHARE = 8  # a memory budget holds this many histories, as a step copies them
# How far from its aim a point may end: as a share of the ranges for a preference, and else of
# the points' spacing, which counts up to half the range.
_PREFERENCE_SLACK, _SPACING_SLACK = 1e-4, 0.02
# Gains are shares of the ranges. An end need only fix those; its corner is a final point.
_END_GAIN, _CORNER_GAIN = 1e-3, 1e-4
_LEAST_GAIN, _MOST_GAIN = 1e-8, 1e-3  # tol² is kept within what matters and what rounding allows
_COSTLY_GAIN = 3e-5  # where steps are dear: no plot or hypervolume would show less
_CRAWLING_GAIN, _MOST_DOUBLINGS = 3e-4, 40  # too little to see in a plot; and no overflow
# Times tol. Final points need room for the error of their residual. A spline through accurate
# nodes leaves them almost nothing to do, and other nodes need only show the way.
_FINAL_MARGIN, _SPLINE_MARGIN, _NODE_MARGIN = 0.9, 0.4, 10


@dataclass(frozen=True)
class AdaptiveGMOBA(FrontMethod):
    """An evenly spread front with no step size to choose.

    It finds the ends, then ever finer fronts between them. Each point minimises a smoothed
    Chebyshev function of the range-scaled objectives, by gMOBA's x update in an L-BFGS metric
    with a line search. y and the adjoints follow by warm-started Newton and conjugate gradients.

    Args:
        history: the most L-BFGS pairs kept for each point; fewer where memory is short.
    """

    history: int = 50

    handles_conditions = True
    keeps_state = False  # it is large, and a run continues well from the points alone
    default_steps = 3000
    default_seconds = 240.0

    def __post_init__(self) -> None:
        require_count("history", self.history)

    def start(self, state: State, goal: Goal) -> AdaptiveState:
        oracle, x = state.oracle, state.flat_x
        pair_bytes = goal.points * (oracle.m + 1) * x.shape[1] * x.element_size()
        room = _STATE_BYTES if goal.memory is None else goal.memory // _HISTORY_SHARE
        length = min(self.history, max(_SHORTEST_HISTORY, room // pair_bytes))
        blank = blank_walkers(starts_of(state.take(slice(1))), oracle.m, length)
        preferences = (
            x.new_zeros(0, oracle.m) if goal.preferences is None else goal.preferences.to(x)
        )
        return state.extended(
            AdaptiveState,
            task=Task(
                goal.points,
                goal.tol,
                preferences,
                goal.warm,
                goal.rank,
                goal.ranks,
                goal.adjoint is not None,
            ),
            budget=Budget(goal.max_steps, goal.max_seconds),
            survey=Survey(
                blank.take(slice(0)),
                x.new_ones(oracle.m),
                x.new_zeros(oracle.m),
                blank.point.take(slice(0)),
                x.new_zeros(0, 1, 1),
                x.new_zeros(0, oracle.m),
            ),
            stage=Starts(),
            preconditioner=Preconditioner.identity(state.flat_y),
            walkers=blank,
            done=~blank.usable,
        )

    def restore(self, blank: Any, stored: Mapping[str, Any]) -> Any:
        stored = current_names(stored)
        state = super().restore(blank.replace(stage=STAGES[stored["stage.name"]]), stored)
        return state.replace(budget=blank.budget)  # so that a run can be extended

    def advance(self, oracle: Oracle, state: AdaptiveState) -> AdaptiveState:
        began, oracle.memory["preconditioner"] = time.perf_counter(), state.preconditioner
        state = (
            ends.leave_starts(state) if isinstance(state.stage, Starts) else _walk(oracle, state)
        )
        seconds = state.budget.seconds + time.perf_counter() - began
        state = state.replace(budget=state.budget.replace(seconds=seconds))
        if isinstance(state.stage, Ends | Corners | Coarse):
            state = _hand_over(state)
        elif (
            isinstance(state.stage, Final) and state.done.all() and _spent(state) < _REPAIR_DEADLINE
        ):
            state = repaired(state, state.stage)
        if isinstance(state.stage, Coarse | Final):
            point = state.walkers.point
            rows = torch.arange(len(state), device=point.x.device) % len(point)
            state = state.replace(flat_x=point.x[rows], flat_y=point.y[rows])
        return state.replace(preconditioner=oracle.memory["preconditioner"])

    def finished(self, state: AdaptiveState) -> bool:
        lost = not state.walkers.usable.any()
        return (
            isinstance(state.stage, Final)
            and (state.task.tol > 0 or lost)
            and bool(state.done.all())
        )

    def outcome(self, state: AdaptiveState) -> Outcome:
        if isinstance(state.stage, Starts):
            rows = torch.arange(
                state.task.rank, state.task.points, state.task.ranks, device=state.flat_x.device
            )
            codes, rows = torch.full_like(rows, RUNNING), rows % len(state)
            x, y, v = state.flat_x[rows], state.flat_y[rows], state.zero_adjoints()[rows]
            return Outcome(x, y, v, codes, torch.zeros_like(codes))
        if not isinstance(state.stage, Final):
            state = _final_front(state, settled=False)
        walkers = state.walkers
        untried = walkers.untried
        x, y, v = (
            choose_rows(untried, getattr(walkers.trial, name), getattr(walkers.point, name))
            for name in ("x", "y", "v")
        )
        finished = state.done & (state.task.tol > 0)
        codes = torch.where(finished, Status.STALLED.code, RUNNING)
        codes = torch.where(state.escaped, Status.DIVERGED.code, codes)
        steps, reasons = torch.where(finished, walkers.steps, state.iteration), doubts(state)
        return Outcome(
            x,
            y,
            v,
            codes,
            steps,
            starts=state.survey.starts,
            doubts=reasons if finished.all() else (),
        )

    def initialized_starts(self, points: int, m: int) -> int:
        # The ends and the middle; the other points start better from their neighbours.
        return points if m == 1 else m + 1

    def numbers_per_point(self, oracle: Oracle) -> int:
        return (
            2 * super().numbers_per_point(oracle)
            + _SHORTEST_HISTORY * (oracle.m + 1) * oracle.x_layout.size
        )


def _walk(oracle: Oracle, state: AdaptiveState) -> AdaptiveState:
    """One descent step for the walkers that have not finished."""
    active = (~state.done).nonzero()[:, 0]
    if not len(active):
        return state
    everyone = len(active) == len(state.walkers)
    spacing = len(state.walkers) ** (-1 / max(oracle.m - 1, 1))
    slack = (
        _PREFERENCE_SLACK
        if len(state.task.preferences) and isinstance(state.stage, Final)
        else _SPACING_SLACK * min(spacing, 0.5)
    )
    moved = in_chunks(
        lambda rows: descend(
            oracle, rows, slack, state.survey.hessians, _FINAL_MARGIN * state.task.tol
        ),
        state.walkers if everyone else state.walkers.take(active),
        oracle.chunk,
    )
    moved = moved.replace(steps=torch.full_like(moved.steps, state.iteration + 1))
    state = state.replace(walkers=moved if everyone else state.walkers.put(active, moved))
    walkers = state.walkers
    arrived = _arrived(state, walkers) & walkers.point.feasible
    done = arrived | walkers.stuck | state.escaped | ~walkers.usable
    if isinstance(state.stage, Final) and done.all():
        # Nothing counts until it holds with y and v solved accurately. One batch checks them all.
        unverified = arrived & ~walkers.exact
        return state.replace(walkers=walkers.refreshing(unverified), done=done & ~unverified)
    return state.replace(done=done)


def _arrived(state: AdaptiveState, walkers: Walkers) -> Tensor:
    """Whether little is left to gain, in units of the front's range, and ``tol`` is met."""
    if isinstance(state.stage, Ends | Corners):
        ranges, floor = ends.end_ranges(state)
        relative = torch.maximum(ranges, floor) / state.survey.scale
        if isinstance(state.stage, Ends):
            return walkers.gain <= _END_GAIN * (walkers.aim.share @ relative)
        return walkers.gain <= (_END_GAIN if is_costly(state) else _CORNER_GAIN) * relative.max()
    # A point that crawls along a valley with no minimum is let off gradually.
    patience = 2.0 ** min(state.iteration - state.stage.began, _MOST_DOUBLINGS)
    least = (
        _LEAST_GAIN
        if not is_costly(state)
        else _COSTLY_GAIN
        if isinstance(state.stage, Final)
        else _MOST_GAIN
    )
    wanted = min(max(state.task.tol**2, least), _MOST_GAIN)
    gain = walkers.gain
    if state.oracle.m == 1:  # there is no range, so compare with the fall so far
        fall = (walkers.aim.target - walkers.point.values)[:, 0] / state.survey.scale
        gain = torch.where(fall > 0, ratio(gain, fall), gain)
    near = gain <= max(wanted, min(wanted * patience, _CRAWLING_GAIN))
    margin = (
        _FINAL_MARGIN
        if isinstance(state.stage, Final)
        else _SPLINE_MARGIN
        if fronts.is_spline(state.oracle.m, len(walkers))
        else _NODE_MARGIN
    )
    return near & (walkers.residual <= margin * state.task.tol)


def _spent(state: AdaptiveState) -> float:
    """The share of the budget that is gone."""
    steps = (state.iteration + 2) / max(state.budget.max_steps, 1)
    return (
        steps
        if state.budget.max_seconds is None
        else max(steps, state.budget.seconds / state.budget.max_seconds)
    )


def _hand_over(state: AdaptiveState) -> AdaptiveState:
    spent, settled = _spent(state), bool(state.done.all())
    # A wide search does not wait for its last few walkers.
    waited = (state.iteration - state.stage.began) * state.survey.irregular
    enough = any(waited >= steps and state.done.float().mean() >= done for steps, done in _WAITS)
    if not (settled or enough or spent >= state.stage.deadline):
        return state
    hurry = spent >= Coarse.deadline
    if isinstance(state.stage, Ends) and not hurry:
        return ends.leave_ends(state)
    return (
        _final_front(state, settled)
        if hurry
        else fronts.spread_out(state, hurry=False, settled=settled)
    )


def _final_front(state: AdaptiveState, settled: bool) -> AdaptiveState:
    if isinstance(state.stage, Ends):
        state, settled = ends.leave_ends(state, hurry=True), False
    return fronts.spread_out(state, hurry=True, settled=settled)
