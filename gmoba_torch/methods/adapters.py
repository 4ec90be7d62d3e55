"""The runs of a method that is written as ``start`` and ``advance`` on a state."""

import dataclasses
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.budget import OutOfBudgetError
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.rows import Rows, norm, section
from gmoba_torch.core.status import RUNNING, ConvergenceWarning, Status
from gmoba_torch.core.weights import as_preferences
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower import Guess
from gmoba_torch.methods.base import Goal, Outcome, Request, Run, State, StopRule
from gmoba_torch.methods.measurement import measure
from gmoba_torch.methods.tolerance import Tolerance, front_tolerance

_BLOW_UP = 1e8


class StateRun(Run):
    """What both kinds share. ``starts`` holds all processes' starts."""

    def __init__(self, method: Any, starts: State, goal: Goal, stop: StopRule | None) -> None:
        self.method, self.name, self.stop = method, type(method).__name__, stop
        earlier = goal.earlier if goal.earlier.get("method") == self.name else {}
        count, (starts, self.goal) = (
            len(starts),
            self._own(starts, dataclasses.replace(goal, earlier=earlier)),
        )
        state = method.first_state(starts, self.goal)
        same_points = (
            count == goal.points and goal.ranks == 1 and self.goal.earlier.get("placed", True)
        )
        if method.keeps_state and earlier and same_points:
            state = method.restore(state, earlier)
        self.last_iteration = method.step_limit(state, self.goal)
        self.state = state

    @classmethod
    def points_and_preferences(
        cls, method: Any, oracle: Oracle, request: Request
    ) -> tuple[int | None, Tensor | None]:
        """See ``Method.points_and_preferences``."""
        raise NotImplementedError

    def _own(self, starts: State, goal: Goal) -> tuple[State, Goal]:
        """The starts and the goal as the method gets them."""
        raise NotImplementedError

    def _aims(self) -> Any:
        """The preferences in a form that survives saving, to tell whether a stored state fits."""
        wanted = self.goal.preferences
        return None if wanted is None else wanted.round(decimals=12).tolist()

    def aimed(self, goal: Goal) -> Goal:
        """The goal, marked if the earlier front's points were placed for other preferences."""
        self.goal = goal
        if goal.earlier.get("aims") == self._aims():
            return goal
        return dataclasses.replace(goal, earlier={**goal.earlier, "placed": False})

    def _labelled(self, outcome: Outcome) -> Outcome:
        kept = self.method.kept(self.state)
        kept = {**kept, "method": self.name, "aims": self._aims()} if kept else {}
        return outcome.replace(method=self.name, kept=kept)

    def state_dict(self) -> dict[str, Any]:
        return self.state.contents("state.")

    def load_state_dict(self, stored: Mapping[str, Any]) -> None:
        self.state = self.method.restore(self.state, section(stored, "state"))

    def progress(self) -> str:
        return str(self.method.progress(self.state))


class FrontRun(StateRun):
    """For a method whose points work together, and which decides itself when it has finished."""

    @classmethod
    def points_and_preferences(
        cls, method: Any, oracle: Oracle, request: Request
    ) -> tuple[int | None, Tensor | None]:
        if request.stop is not None:
            raise InputError(
                f"{type(method).__name__} takes no stop rule. Set tol, or choose a method such as "
                "GMOBA."
            )
        given = request.preferences
        if given is None and request.points in (None, request.starts):
            given = request.earlier_preferences
        wanted = None if given is None else as_preferences(given, oracle.m)
        return request.count(wanted, one_for_each_start=oracle.m == 1), wanted

    def _own(self, starts: State, goal: Goal) -> tuple[State, Goal]:
        return starts, self.aimed(goal)

    def step(self) -> None:
        self.state = self.method.step(self.state.oracle.problem, self.state)

    def done(self) -> bool:
        return bool(self.method.finished(self.state))

    def outcome(self) -> Outcome:
        return self._labelled(self.method.outcome(self.state)).replace(placed=True)


@dataclass(frozen=True, eq=False)
class _Points(Rows):
    """Independent points with their progress. The tensors are [points]."""

    state: State
    codes: Tensor
    steps: Tensor
    due: Tensor  # the step from which a point may be measured again
    bound: Tensor  # an iterate longer than this has diverged


class PointwiseRun(StateRun):
    """For a method whose points are independent. Each is retired once it has finished."""

    def __init__(self, method: Any, starts: State, goal: Goal, stop: StopRule | None) -> None:
        super().__init__(method, starts, goal, stop)
        zeros = torch.zeros_like(self.state.residual, dtype=torch.long)
        bound = _BLOW_UP * (1 + _size(self.state))
        self._points = _Points(self.state, zeros + RUNNING, zeros, zeros, bound)
        self._tolerance: Tolerance | None = None

    @classmethod
    def points_and_preferences(
        cls, method: Any, oracle: Oracle, request: Request
    ) -> tuple[int | None, Tensor | None]:
        name, given = type(method).__name__, request.preferences
        if oracle.streams and oracle.m > 1:
            warnings.warn(
                f"{name} takes its weights from single noisy batches, which can bias them. "
                "The default method for minibatches, StochasticGMOBA, does not.",
                ConvergenceWarning,
                stacklevel=5,
            )
        if given is not None and not request.conditioned:
            raise InputError(
                f"{name} cannot follow preferences. Use the default method, or start from a "
                "conditioned initializer."
            )
        wanted = None if given is None else as_preferences(given, oracle.m)
        return request.count(wanted, one_for_each_start=True), wanted

    def _own(self, starts: State, goal: Goal) -> tuple[State, Goal]:
        adjoint = None if goal.adjoint is None else goal.adjoint[goal.own]
        return starts.take(goal.own), dataclasses.replace(goal, adjoint=adjoint)

    def _keep(self, points: _Points) -> None:
        self._points, self.state = points, points.state

    def step(self) -> None:
        active = (self._points.codes == RUNNING).nonzero()[:, 0]
        before = self._points.take(active)
        stepped = self._points.put(active, self._reviewed(self._stepped(before), before.state))
        with suppress(OutOfBudgetError):  # the steps are kept, and measured after the run
            stepped = self._retired(stepped) if self.goal.tol else stepped
        self._keep(stepped)

    def done(self) -> bool:
        return not (self._points.codes == RUNNING).any()

    def outcome(self) -> Outcome:
        guess, points = _guess(self.state), self._points
        # Until all have finished, the front's scale may change, and with it who has converged.
        codes = points.codes.where(self.done() | (points.codes != Status.CONVERGED.code), RUNNING)
        found = Outcome(guess.x, guess.y, guess.v, codes, points.steps)
        return self._labelled(found.replace(tolerance=self._tolerance if self.done() else None))

    def state_dict(self) -> dict[str, Any]:
        return self._points.contents()

    def load_state_dict(self, stored: Mapping[str, Any]) -> None:
        super().load_state_dict(stored)
        own = {name: value for name, value in stored.items() if "." not in name}
        points = self._points.restored(own, self.state.flat_x).replace(state=self.state)
        # The problem may have changed, so no point stays retired on the checkpoint's word.
        self._renew_tolerance(points)
        self._keep(self._measured(points, points.codes == Status.CONVERGED.code))

    def _stepped(self, points: _Points) -> _Points:
        """The steps up to the next look, with no value read on the host."""
        state, steps = points.state, points.steps
        every = self.method.steps_between_looks
        count = min(every - state.iteration % every, self.last_iteration - state.iteration)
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
                if not self.method.keeps_objectives:
                    at_start = state.oracle.at(previous.flat_x, previous.flat_y)
                    state = state.replace(objectives=at_start.objectives)
                state = state.where(~stopped, previous)
                stopped = stopped | self.stop(previous, state)
        codes = points.codes.where(~stopped, Status.STALLED.code)
        return points.replace(state=state, steps=steps, codes=codes)

    def _reviewed(self, points: _Points, old: State) -> _Points:
        """Retire the points that diverged or stopped moving."""
        state, tol = points.state, self.goal.tol
        new, before = _guess(state), _guess(old)
        sound = (_size(state) <= points.bound) & new.v.isfinite().flatten(1).all(1)
        codes = points.codes.where(sound, Status.DIVERGED.code)
        points = points.replace(state=state.where(sound, old), codes=codes)
        if tol == 0:
            return points
        moved = (
            norm(new.x - before.x) + norm(new.y - before.y) + norm((new.v - before.v).flatten(1))
        )
        codes = codes.where(~(sound & (moved == 0)), Status.STALLED.code)
        return points.replace(codes=codes)

    def _retired(self, points: _Points) -> _Points:
        """Retire the points that are measured to have converged."""
        state, earlier = points.state, points.codes == Status.CONVERGED.code
        near = state.residual <= 1.1 * self._renew_tolerance(points).bound
        likely = (points.codes == RUNNING) & near & (points.due <= state.iteration)
        # Waiting longer after each miss keeps measuring a small part of the cost.
        due = points.due.masked_fill(likely, state.iteration + state.iteration // 16)
        points = self._measured(points.replace(due=due), likely)
        last = self.goal.relative and not (points.codes == RUNNING).any()
        return self._measured(points, earlier) if last else points  # on the final scale

    def _renew_tolerance(self, points: _Points) -> Tolerance:
        oracle, guess = points.state.oracle, _guess(points.state)
        self._tolerance = Tolerance.absolute(self.goal.tol, oracle.m, guess.x)
        if self.goal.relative:
            sound = guess.take(points.codes != Status.DIVERGED.code) or guess
            values = oracle.objectives(sound.x, sound.y)
            self._tolerance = front_tolerance(oracle.aside(), self.goal.tol, sound, values)
        return self._tolerance

    def _measured(self, points: _Points, chosen: Tensor) -> _Points:
        """With the chosen points retired if they have converged, and running otherwise."""
        if not len(rows := chosen.nonzero()[:, 0]):
            return points
        assert self._tolerance is not None
        found = measure(points.state.oracle, _guess(points.state).take(rows), self._tolerance).codes
        found = found.where(found == Status.CONVERGED.code, RUNNING)
        return points.replace(codes=points.codes.index_copy(0, rows, found))


def _size(state: State) -> Tensor:
    return norm(state.flat_x) + norm(state.flat_y)


def _guess(state: State) -> Guess:
    """The state's x and y, with its adjoints if it has any."""
    v, zeros = getattr(state, "v", None), state.zero_adjoints()
    fits = isinstance(v, Tensor) and v.shape == zeros.shape
    return Guess(state.flat_x, state.flat_y, v if isinstance(v, Tensor) and fits else zeros)
