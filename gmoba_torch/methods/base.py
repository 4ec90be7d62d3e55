"""What every method shares: immutable settings with ``init`` and ``step``, and a separate state."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from gmoba_torch.core.errors import InputError, require_choice
from gmoba_torch.core.rows import in_chunks
from gmoba_torch.core.status import RUNNING
from gmoba_torch.core.storage import PathLike, load_state
from gmoba_torch.derivatives.batching import FIRST_ORDER, MODES, batched_oracle, bytes_per_point
from gmoba_torch.derivatives.isolation import autograd_enabled
from gmoba_torch.derivatives.layout import Layout
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import given_starts
from gmoba_torch.methods.adapters import FrontRun, PointwiseRun, StateRun
from gmoba_torch.methods.run import DEFAULT_POINTS, Goal, Outcome, Request, Run
from gmoba_torch.methods.state import Extended, State, StopRule
from gmoba_torch.methods.tolerance import default_tolerance
from gmoba_torch.problem import BilevelProblem, Variable


@dataclass(frozen=True)
class Method:
    """A solver's settings. Subclass it with ``advance``, and with ``start`` to add state."""

    handles_regularizers: ClassVar[bool] = False
    handles_constraint: ClassVar[bool] = False
    handles_conditions: ClassVar[bool] = False  # it takes y from lower_level, whatever its kind
    keeps_objectives: ClassVar[bool] = False
    traceable: ClassVar[bool] = False  # its step goes through Oracle.single_loop
    first_order: ClassVar[bool] = False  # it takes no second derivative, and one point at a time
    steers_front: ClassVar[bool] = False  # see FrontMethod
    keeps_state: ClassVar[bool] = True  # a front holds the state, and init=front continues from it
    default_steps: ClassVar[int] = 10_000
    default_seconds: ClassVar[float | None] = None
    steps_between_looks: ClassVar[int] = 25  # at independent points; each look stalls a GPU
    # The fields that a comparison searches, where the method has them.
    x_step_sizes: ClassVar[tuple[str, ...]] = ("alpha", "lr", "rate", "step_size", "learning_rate")
    y_step_sizes: ClassVar[tuple[str, ...]] = ("beta",)

    def start(self, state: State, goal: Goal) -> State:
        """Add the method's own fields to the first state."""
        return state

    def advance(self, oracle: Oracle, state: Any) -> State:
        """One update of the flat rows. ``state.iteration`` counts the updates before it."""
        raise InputError(f"{type(self).__name__} needs a method advance(oracle, state).")

    def init(
        self,
        problem: BilevelProblem,
        x: Variable,
        y: Variable,
        *,
        seed: int = 0,
        batching: str = "auto",
    ) -> Any:
        """The first state, for x and y with a leading points axis. x is projected on X."""
        with autograd_enabled():
            oracle, flat_x, flat_y = given_starts(
                problem, x, y, seed=seed, batching=self.batching_mode(batching)
            )
            goal = self._default_goal(len(flat_x), flat_x)
            return self.first_state(State.at(oracle, flat_x, flat_y), goal)

    def _default_goal(self, points: int, like: Tensor) -> Goal:
        return Goal(points, default_tolerance(like.dtype), self.default_steps, relative=True)

    def step(self, problem: BilevelProblem, state: Extended) -> Extended:
        """The next state. The given one is left as it is."""
        with self.autograd_mode():
            oracle = state.oracle
            if oracle.problem is not problem:
                layouts = oracle.x_layout, oracle.y_layout
                x, y = state.flat_x, state.flat_y
                oracle = batched_oracle(problem, layouts, x, y, oracle.seed, oracle.requested_mode)
                state = state.replace(oracle=oracle)
            return self._next(state).replace(iteration=state.iteration + 1)

    def load_state(self, problem: BilevelProblem, path: PathLike) -> Any:
        """A state that ``State.save`` wrote, ready for ``step``."""
        stored, details = load_state(path)
        if "flat_x" not in stored:
            raise InputError(
                f"{path} is a checkpoint of solve. Use solve(checkpoint=, resume=True)."
            )
        with autograd_enabled():
            variables = [
                Layout.from_json(name, details[name]).unflatten(stored[f"flat_{name}"])
                for name in ("x", "y")
            ]
            oracle, x, y = given_starts(
                problem, *variables, seed=details["seed"], batching=self.batching_mode("auto")
            )
            goal = self._default_goal(len(stored["residual"]), x)
            blank = self.first_state(State.at(oracle, x, y), goal)
            if details["state"] != type(blank).__name__:
                raise InputError(f"{path} holds a {details['state']}. Load it with that method.")
            return self.restore(blank, stored)

    def restore(self, blank: Extended, stored: Mapping[str, Any]) -> Extended:
        """The state whose ``contents`` were stored, given a first state of the same run."""
        return blank.restored(stored, blank.flat_x)

    def check_supports(self, oracle: Oracle) -> None:
        """Refuse a problem with a part that the method would ignore."""
        if oracle.conditions and not self.handles_conditions:
            raise InputError(
                f"{type(self).__name__} cannot take {' or '.join(oracle.conditions)}. "
                "Use AdaptiveGMOBA."
            )
        if oracle.plan.replay is not None and not self.traceable:
            raise InputError(f"{type(self).__name__} cannot be traced. Use GMOBA or batching=auto.")
        for present, handled, what in (
            (oracle.terms.has_regularizers, self.handles_regularizers, "regularizers"),
            (oracle.terms.has_constraint, self.handles_constraint, "a constraint"),
        ):
            if present and not handled:
                raise InputError(
                    f"{type(self).__name__} cannot handle {what}. Use GMOBA or AdaptiveGMOBA."
                )

    def first_state(self, state: State, goal: Goal) -> State:
        """``start``, for a problem that the method supports."""
        self.check_supports(state.oracle)
        return self.start(state, goal)

    def autograd_mode(self) -> AbstractContextManager[None]:
        """The setting in which this method calls a problem."""
        return autograd_enabled(precise=not self.first_order)

    def points_and_preferences(self, oracle: Oracle, request: Request) -> tuple[int, Tensor | None]:
        """What a solve is to find. A problem or an argument that does not fit is refused."""
        if self.first_order and request.learnt:
            raise InputError(
                f"An initializer cannot follow lower_optimizer or episodes, so "
                f"{type(self).__name__} takes none. Omit init."
            )
        self.check_supports(oracle)
        points, wanted = self._run_type().points_and_preferences(self, oracle, request)
        return int(points or self.default_points(oracle.m)), wanted

    def begin_run(self, starts: State, goal: Goal, stop: StopRule | None = None) -> Run:
        """The run that ``solve`` drives, from all processes' starts."""
        return self._run_type()(self, starts, goal, stop)

    def _run_type(self) -> type[StateRun]:
        return FrontRun if self.steers_front else PointwiseRun

    def _next(self, state: Any) -> Any:
        oracle = state.oracle.drawing(state.iteration)
        return in_chunks(lambda rows: self.advance(oracle, rows), state, oracle.chunk)

    def kept(self, state: Any) -> dict[str, Any]:
        """The tensors and plain values that a front keeps for a solve that starts from it."""
        return dict(state.contents()) if self.keeps_state else {}

    def progress(self, state: Any) -> str:
        """A few words for the progress bar."""
        return ""

    def stored_settings(self) -> dict[str, Any]:
        """What a resumed run must share."""
        return dict(vars(self))

    def batching_mode(self, requested: str) -> str:
        """How this method batches its points, given the user's ``batching``."""
        require_choice("batching", requested, ("auto", "loop") if self.first_order else MODES)
        return FIRST_ORDER if self.first_order else requested

    def default_points(self, m: int) -> int:
        """How many points a solve gives if the user does not say."""
        return DEFAULT_POINTS

    def starts_needed(self, points: int, m: int) -> int:
        """How many starts the method wants for so many points."""
        return points

    def initialized_starts(self, points: int, m: int) -> int:
        """How many starts are worth an initializer's layers."""
        return points

    def step_limit(self, state: Any, goal: Goal) -> int:
        """The iteration at which a run that begins with this state has used its steps."""
        return int(state.iteration + goal.max_steps)

    def working_bytes(self, oracle: Oracle, like: Tensor) -> int:
        """The least memory that a step needs beside the state."""
        return bytes_per_point(oracle)

    def numbers_per_point(self, oracle: Oracle) -> int:
        """The least that a run must keep for each point."""
        return (oracle.m + 1) * (oracle.x_layout.size + oracle.y_layout.size)


@dataclass(frozen=True)
class FrontMethod(Method):
    """A method whose points work together. It gets all starts and any preferences, its
    ``advance`` sees the whole state, and it decides itself when it has finished."""

    handles_regularizers = True
    handles_constraint = True
    steers_front = True

    def finished(self, state: Any) -> bool:
        """Whether further steps would change nothing."""
        return False

    def outcome(self, state: Any) -> Outcome:
        """This process's points, at any step. By default, the state's own x and y."""
        steps = torch.full_like(state.residual, state.iteration, dtype=torch.long)
        x, running = state.oracle.terms.project(state.flat_x), torch.full_like(steps, RUNNING)
        return Outcome(x, state.flat_y, state.zero_adjoints(), running, steps)

    def _next(self, state: Any) -> Any:
        return self.advance(state.oracle, state)
