"""Methods that train networks. Each is a list of stages for the training engine."""

import copy
import weakref
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from gmoba_torch.core.containers import from_bytes, to_bytes
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.status import RUNNING, Status
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.methods.base import Comparison, FrontMethod, Goal, Outcome, State
from gmoba_torch.training import Schedule


@dataclass(eq=False)
class _Hold:
    """A state's reference to a schedule. While a callback keeps one, a step must copy that."""

    schedule: Schedule
    lent: weakref.ref[Any] | None = None  # to the hold of the state that a callback got


@dataclass(frozen=True, eq=False)
class StagedState(State):
    """``x`` and ``y`` are the starts, unless the method shows its points so far."""

    hold: _Hold
    goal: Goal
    length: int  # the goal's max_steps, for checkpoints
    first: tuple[Tensor, Tensor]  # the first start's x and y, as one row each

    @property
    def schedule(self) -> Any:
        return self.hold.schedule

    def contents(self, prefix: str = "") -> dict[str, Any]:
        own = self.replace(flat_x=self.first[0], flat_y=self.first[1])  # the schedule has the rest
        stored = to_bytes(self.schedule.state_dict())
        return State.contents(own, prefix) | {f"{prefix}schedule": stored}


@dataclass(frozen=True)
class StagedMethod(FrontMethod):
    """A method that trains networks. Subclass it with ``schedule``.

    Checkpoints, the budget and Ctrl-C then work without more code. By default there is one start,
    and the schedule's results are the points.
    """

    supports = FrontMethod.supports | {"networks"}
    default_steps = 1000
    _state_type: ClassVar[type[StagedState]] = StagedState  # a saved state records its name

    def schedule(self, starts: State, goal: Goal) -> Schedule:
        """The stages for this process's points, ``goal.own``."""
        raise InputError(f"{type(self).__name__} needs a method schedule(starts, goal).")

    def default_points(self, m: int) -> int:
        return 1 if m == 1 else 2 * m + 1

    def starts_needed(self, points: int, m: int, *, costly: bool = False) -> int:
        return points if m == 1 else 1

    def check_supports(self, oracle: Oracle) -> None:
        if oracle.lower_solver is not None:
            raise InputError(
                f"{type(self).__name__} finds y itself, and cannot use lower_solver. Remove that, "
                "or remove lower_optimizer and episodes."
            )
        super().check_supports(oracle)

    def step_limit(self, state: Any, goal: Goal) -> int:
        return state.schedule.total_steps if goal.max_steps else 0

    def start(self, state: State, goal: Goal) -> StagedState:
        schedule = self.schedule(state, goal)
        schedule.begin()
        own = {"hold": _Hold(schedule), "goal": goal, "length": goal.max_steps}
        first = state.flat_x[:1].clone(), state.flat_y[:1].clone()
        return self._showing(state.extended(self._state_type, first=first, **own))

    def _showing(self, state: StagedState) -> StagedState:
        """The state with the x and y that a callback should see."""
        return state

    def restore(self, blank: Any, stored: Mapping[str, Any]) -> Any:
        schedule = copy.copy(blank.schedule)
        schedule.load_state_dict(from_bytes(stored["schedule"]), blank.flat_x.device)
        return self._showing(blank.replace(hold=_Hold(schedule), iteration=stored["iteration"]))

    def advance(self, oracle: Oracle, state: StagedState) -> StagedState:
        own, lent = type(self), state.hold.lent
        plain = own.advance is StagedMethod.advance and own.step is StagedMethod.step
        spared = plain and state.goal.disposable and not (lent and lent())
        schedule = state.schedule if spared else state.schedule.copy(state.flat_x.device)
        schedule.step(oracle.tally)
        return self._showing(state.replace(hold=_Hold(schedule)))

    def shown(self, state: StagedState) -> State:
        lent = _Hold(state.schedule)
        state.hold.lent = weakref.ref(lent)
        return state.replace(hold=lent)

    def kept(self, state: Any) -> dict[str, Any]:
        return {}

    def finished(self, state: StagedState) -> bool:
        return bool(state.schedule.finished)

    def outcome(self, state: StagedState) -> Outcome:
        schedule, goal = state.schedule, state.goal
        preferences = goal.all_preferences(state.oracle.m)
        count, points = len(preferences[goal.own]), list(schedule.results)
        if len(points) < count and schedule.learner is not None:
            points += [schedule.learner.measure()] * (count - len(points))
        if len(points) != count:
            raise InputError(
                f"The schedule gave {len(points)} results for {count} points. Give each point one "
                "stage without an end, or override outcome."
            )
        x, y, values = (torch.stack([p[name] for p in points]) for name in ("x", "y", "objectives"))
        finished = torch.arange(count, device=x.device) < len(schedule.results)
        comparison = Comparison(values, torch.zeros_like(finished), None, None, preferences)
        return trained_outcome(x, y, finished, min(state.iteration, goal.max_steps), comparison)


def start_rows(goal: Goal, starts: int) -> Tensor:
    """For each of this process's points, which of so many starts is its own."""
    return torch.arange(goal.points)[goal.own] * starts // goal.points


def trained_outcome(
    x: Tensor,
    y: Tensor,
    finished: Tensor,
    steps: int,
    comparison: Comparison,
    status: Status = Status.TRAINED,
) -> Outcome:
    """For trained points, of which the ``finished`` ones get this status if they are finite."""
    sound = comparison.objectives.isfinite().all(1) & y.sum(1).isfinite()
    codes = torch.where(finished, status.code, RUNNING).where(sound, Status.NON_FINITE.code)
    return Outcome(x, y, y[:, None, :0], codes, torch.full_like(codes, steps), comparison)
