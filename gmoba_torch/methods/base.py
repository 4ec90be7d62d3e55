"""What every method shares: immutable settings with ``init`` and ``step``, and a separate state.

The iterate that a method's steps pass along.

One run of a method: what it is asked for, how it is driven, and what it ends with.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from gmoba_torch.core.budget import Budget
from gmoba_torch.core.errors import InputError, require_choice
from gmoba_torch.core.rows import Rows, fields_of, in_chunks
from gmoba_torch.core.status import RUNNING
from gmoba_torch.core.storage import PathLike, load_state, save_state
from gmoba_torch.core.weights import even_weights
from gmoba_torch.derivatives.batching import FIRST_ORDER, MODES, batched_oracle, bytes_per_point
from gmoba_torch.derivatives.isolation import autograd_enabled
from gmoba_torch.derivatives.layout import Layout
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import given_starts
from gmoba_torch.lower import Guess, Response
from gmoba_torch.methods.adapters import FrontRun, PointwiseRun, StateRun
from gmoba_torch.methods.tolerance import Tolerance, default_tolerance
from gmoba_torch.problem import BilevelProblem, Variable

Extended = TypeVar("Extended", bound="State")


@dataclass(frozen=True, eq=False)
class State(Rows):
    """The iterate. A method subclasses it to add tensors with a leading points axis."""

    oracle: Oracle
    flat_x: Tensor  # [points, nx]
    flat_y: Tensor  # [points, ny]
    iteration: int
    # A cheap guess of the stationarity, [points]. ``solve`` measures a point once it is small.
    residual: Tensor
    # F_i where the latest step began, [points, m], if the method keeps them; NaN otherwise.
    objectives: Tensor

    @classmethod
    def at(cls, oracle: Oracle, x: Tensor, y: Tensor) -> "State":
        """The state before any step."""
        return State(
            oracle, x, y, 0, x.new_zeros(len(x)), x.new_full((len(x), oracle.m), torch.nan)
        )

    @property
    def x(self) -> Variable:
        """x in the structure of ``initial_point``, with a leading points axis."""
        return self.oracle.x_layout.unflatten(self.flat_x)

    @property
    def y(self) -> Variable:
        """y in the structure of ``initial_point``, with a leading points axis."""
        return self.oracle.y_layout.unflatten(self.flat_y)

    def extended(self, kind: type[Extended], **fields: Any) -> Extended:
        """This state as the subclass ``kind``, with that class's own fields."""
        return kind(**fields_of(self), **fields)

    def zero_adjoints(self) -> Tensor:
        """Zeros of shape [points, m, ny], with a further row for each upper constraint."""
        return self.flat_y.new_zeros(len(self), self.oracle.columns, self.flat_y.shape[1])

    def save(self, path: PathLike) -> None:
        """Write the state, for ``Method.load_state``."""
        layouts = {"x": self.oracle.x_layout.to_json(), "y": self.oracle.y_layout.to_json()}
        details = {"state": type(self).__name__, "seed": self.oracle.seed, **layouts}
        save_state(path, self.contents(), details)


# From the states before and after a step, to the points that should stop.
StopRule = Callable[[State, State], Tensor]


DEFAULT_POINTS = 100


@dataclass(frozen=True)
class Request:
    """The arguments of ``solve`` whose meaning depends on the method."""

    points: int | None
    preferences: Any
    stop: StopRule | None
    starts: int | None = None  # how many ``init`` holds, if it is a front or a pair (x, y)
    earlier_preferences: Tensor | None = None  # those of that front
    learnt: bool = False  # init is an initializer
    conditioned: bool = False  # that initializer follows preferences

    def count(self, wanted: Tensor | None, *, one_for_each_start: bool) -> int | None:
        """The number of points, if the arguments give one. A contradiction is refused."""
        points = self.points
        # A wrapper may pass the stated default along, so that is no contradiction.
        if wanted is not None:
            if points not in (None, len(wanted), DEFAULT_POINTS):
                raise InputError(
                    f"points={points}, but preferences has {len(wanted)} rows. Omit points."
                )
            points = len(wanted)
        if self.starts is None or not one_for_each_start:
            return points or self.starts
        if points not in (None, self.starts, DEFAULT_POINTS):
            raise InputError(
                f"points={points}, but init holds {self.starts}, and the method keeps one point "
                "for each start here. Omit points."
            )
        return self.starts


@dataclass(frozen=True)
class Goal:
    """What ``solve`` asks of a method. ``max_seconds`` is what is left for its steps."""

    points: int
    tol: float
    max_steps: int
    max_seconds: float | None = None
    preferences: Tensor | None = None
    adjoint: Tensor | None = None  # a first v: [points, m, ny], or [points, ny] for their mix
    warm: bool = False  # the starts are already near the front
    rank: int = 0
    ranks: int = 1  # this process finishes points rank, rank + ranks, …
    memory: int | None = None  # bytes for the state
    check_derivatives: bool = True
    given: bool = False  # the starts are the caller's or a network's, not random ones
    earlier: Mapping[str, Any] = field(default_factory=dict)  # what ``kept`` left in init's front
    max_evaluations: int | None = None
    began: float = field(default_factory=time.monotonic, compare=False)
    relative: bool = False  # tol is on the front's scale, and not in the problem's units

    @property
    def budget(self) -> Budget:
        """The limits on the steps, by which a method can pace itself."""
        limits = self.max_steps, self.max_seconds, self.max_evaluations, self.memory
        return Budget(*limits, self.began)

    @property
    def own(self) -> slice:
        """The points that this process finishes."""
        return slice(self.rank, None, self.ranks)

    def all_preferences(self, m: int) -> Tensor:
        """The preferences [points, m] of all processes' points: those given, or even ones."""
        return even_weights(self.points, m) if self.preferences is None else self.preferences


@dataclass(frozen=True)
class Comparison:
    """The evidence for trained models, which have no stationarity to measure."""

    objectives: Tensor  # [points, m]
    returned_start: Tensor  # [points]
    untuned: Tensor | None  # [m]
    noise: Tensor | None  # [m]
    preferences: Tensor  # of all ranks' points
    branches: Any = None  # those of a continuous front, which then give y


@dataclass(frozen=True, eq=False)
class Outcome(Rows):
    """The points that a run ends with, before they are measured."""

    x: Tensor
    y: Tensor
    v: Tensor
    codes: Tensor  # a Status code, or RUNNING
    steps: Tensor
    comparison: Comparison | None = None  # it takes the measurement's place
    # Points met on the way, which replace worse final ones. With one objective, each has its own.
    starts: Response | None = None
    doubts: tuple[str, ...] = ()  # reasons to think that the front is incomplete
    tolerance: Tolerance | None = None  # with the front's scale, if the run has found that
    undefined: Guess | None = None  # places past the front's ends where a gradient is NaN
    cautions: tuple[str, ...] = ()  # further warnings for the user
    # The run fills in the rest.
    method: str = "Method"
    kept: Mapping[str, Any] = field(default_factory=dict)  # for a solve that starts from the front
    placed: bool = False  # the points were placed together, so a dominated one or a hole is a fault


class Run(ABC):
    """A method at work. The driver, checkpoints and evidence know nothing else of a method.

    Attributes:
        name: the method's.
        state: what a callback sees.
        iteration, last_iteration: the steps so far, and the count at which they are used up.
    """

    name: str
    state: State
    last_iteration: int

    @property
    def iteration(self) -> int:
        return self.state.iteration

    @abstractmethod
    def step(self) -> None:
        """Go on by one step or a few. If it raises, the run is as it was before."""

    @abstractmethod
    def done(self) -> bool:
        """Whether further steps would change nothing."""

    @abstractmethod
    def outcome(self) -> Outcome:
        """This process's points, at any step."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """All that a resumed run needs, as tensors and plain values under dotted names."""

    @abstractmethod
    def load_state_dict(self, stored: Mapping[str, Any]) -> None:
        """Go on from there. The run must have been begun with the same settings."""

    def progress(self) -> str:
        """A few words for the progress bar."""
        return ""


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
