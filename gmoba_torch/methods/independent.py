"""A method whose points are independent, as one that knows when they have all finished.

gMOBA and its rivals say only how to take a step. ``IndependentPoints`` takes those steps for the
points that are still running, and retires each once it has diverged, stopped or converged.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.budget import OutOfBudgetError
from gmoba_torch.core.rows import Rows, norm, section
from gmoba_torch.core.status import RUNNING, Status
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower import Guess
from gmoba_torch.methods.base import FrontMethod, Goal, Method, Outcome, State, StopRule
from gmoba_torch.methods.measurement import Tolerance, front_tolerance, measure

_BLOW_UP = 1e8  # times the start's length


@dataclass(frozen=True, eq=False)
class Points(Rows):
    """The method's own state, with each point's progress. The tensors are [points]."""

    state: State
    codes: Tensor
    steps: Tensor
    due: Tensor  # the step from which a point may be measured again
    bound: Tensor  # an iterate longer than this has diverged
    goal: Goal  # its max_steps is the iteration at which the steps are used up

    @property
    def iteration(self) -> int:
        return self.state.iteration

    @property
    def oracle(self) -> Oracle:
        return self.state.oracle


@dataclass(frozen=True)
class IndependentPoints(FrontMethod):
    """``method`` on this process's points. One ``step`` is all of its steps up to the next look."""

    method: Method = field(default_factory=Method)
    stop: StopRule | None = None

    def start(self, state: State, goal: Goal) -> Any:
        adjoint = None if goal.adjoint is None else goal.adjoint[goal.own]
        own = self.method.start(state.take(goal.own), replace(goal, adjoint=adjoint))
        own = self.method.continued(own, goal, len(state))
        zeros, bound = torch.zeros_like(own.residual, dtype=torch.long), _BLOW_UP * (1 + _size(own))
        goal = replace(goal, max_steps=self.method.step_limit(own, goal))
        return Points(own, zeros + RUNNING, zeros, zeros, bound, goal)

    def step(self, problem: Any, state: Any) -> Any:
        active = (state.codes == RUNNING).nonzero()[:, 0]
        before = state.take(active)
        points = state.put(active, _reviewed(self._stepped(before), before.state))
        with suppress(OutOfBudgetError):  # the steps are kept, and measured after the run
            points = _retired(points) if points.goal.tol else points
        return points

    def finished(self, state: Points) -> bool:
        return not (state.codes == RUNNING).any()

    def outcome(self, state: Points) -> Outcome:
        guess, done = _guess(state.state), self.finished(state)
        # Until all have finished, the front's scale may change, and with it who has converged.
        codes = state.codes.where(done | (state.codes != Status.CONVERGED.code), RUNNING)
        tolerance = _tolerance(state) if done else None
        return Outcome(guess.x, guess.y, guess.v, codes, state.steps, tolerance=tolerance)

    def restore(self, blank: Any, stored: Mapping[str, Any]) -> Any:
        points = blank.restored({k: v for k, v in stored.items() if "." not in k}, blank.bound)
        points = points.replace(state=self.method.restore(blank.state, section(stored, "state")))
        # The problem may have changed, so no point stays retired on the checkpoint's word.
        return _measured(points, points.codes == Status.CONVERGED.code, _tolerance(points))

    def step_limit(self, state: Points, goal: Goal) -> int:
        return state.goal.max_steps

    def shown(self, state: Points) -> State:
        return state.state

    def kept(self, state: Points) -> dict[str, Any]:
        return self.method.kept(state.state)

    def _stepped(self, points: Points) -> Points:
        """The steps up to the next look, with no value read on the host unless a rule needs it."""
        state, steps, every = points.state, points.steps, self.method.steps_between_looks
        count = min(every - state.iteration % every, points.goal.max_steps - state.iteration)
        stopped = torch.zeros_like(steps, dtype=torch.bool)
        for done in range(count):
            try:
                previous, state = state, self.method.step(state.oracle.problem, state)
            except OutOfBudgetError:
                if not done:
                    raise
                break  # the steps so far are kept
            steps = steps + ~stopped
            if self.stop is not None:
                if "objectives" not in self.method.supports:
                    at_start = state.oracle.at(previous.flat_x, previous.flat_y)
                    state = state.replace(objectives=at_start.objectives)
                state = state.where(~stopped, previous)
                stopped = stopped | self.stop(previous, state)
        codes = points.codes.where(~stopped, Status.STALLED.code)
        return points.replace(state=state, steps=steps, codes=codes)


def _reviewed(points: Points, old: State) -> Points:
    """Retire the points that diverged or stopped moving."""
    new, before = _guess(points.state), _guess(old)
    sound = (_size(points.state) <= points.bound) & new.v.isfinite().flatten(1).all(1)
    moved = norm(new.x - before.x) + norm(new.y - before.y) + norm((new.v - before.v).flatten(1))
    codes = points.codes.where(~((moved == 0) & (points.goal.tol > 0)), Status.STALLED.code)
    codes = codes.where(sound, Status.DIVERGED.code)
    return points.replace(state=points.state.where(sound, old), codes=codes)


def _retired(points: Points) -> Points:
    """Retire the points that are measured to have converged."""
    state, tolerance = points.state, _tolerance(points)
    earlier, near = points.codes == Status.CONVERGED.code, state.residual <= 1.1 * tolerance.bound
    likely = (points.codes == RUNNING) & near & (points.due <= state.iteration)
    # Waiting longer after each miss keeps measuring a small part of the cost.
    due = points.due.masked_fill(likely, state.iteration + state.iteration // 16)
    points = _measured(points.replace(due=due), likely, tolerance)
    # Those that retired earlier must meet the tolerance on the front's final scale too.
    last = points.goal.relative and not (points.codes == RUNNING).any()
    return _measured(points, earlier, tolerance) if last else points


def _tolerance(points: Points) -> Tolerance:
    oracle, guess, goal = points.oracle, _guess(points.state), points.goal
    if not goal.relative:
        return Tolerance.absolute(goal.tol, oracle.m, guess.x)
    sound = guess.take(points.codes != Status.DIVERGED.code) or guess
    return front_tolerance(oracle.aside(), goal.tol, sound, oracle.objectives(sound.x, sound.y))


def _measured(points: Points, chosen: Tensor, tolerance: Tolerance) -> Points:
    """With the chosen points retired if they have converged, and running otherwise."""
    if not len(rows := chosen.nonzero()[:, 0]):
        return points
    found = measure(points.oracle, _guess(points.state).take(rows), tolerance).codes
    found = found.where(found == Status.CONVERGED.code, RUNNING)
    return points.replace(codes=points.codes.index_copy(0, rows, found))


def _size(state: State) -> Tensor:
    return norm(state.flat_x) + norm(state.flat_y)


def _guess(state: State) -> Guess:
    """The state's x and y, with its adjoints if it has any."""
    v, zeros = getattr(state, "v", None), state.zero_adjoints()
    fits = isinstance(v, Tensor) and v.shape == zeros.shape
    return Guess(state.flat_x, state.flat_y, v if isinstance(v, Tensor) and fits else zeros)
