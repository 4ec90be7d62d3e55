"""What a method is: frozen settings that ``start`` a state and ``advance`` it.

    state = method.start(starts, goal)
    while not method.finished(state):
        state = method.advance(oracle, state)
    points = method.outcome(state)

A ``Method`` moves each point on its own, so ``solve`` supplies the last two for it. The points of a
``FrontMethod`` work together, and it says itself when they have finished. Whatever a method
believes, ``solve`` then measures its points.
"""

import time
from collections.abc import Callable, Mapping, Set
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
from gmoba_torch.methods.measurement import Tolerance, default_tolerance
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
_GENERAL = "GMOBA or AdaptiveGMOBA"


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
    disposable: bool = False  # the caller keeps no earlier state, so a step may change it in place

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
    searched: bool = False  # a search by values has run
    fillable: bool = False  # it has found points in any gap that the final ones leave
    cautions: tuple[str, ...] = ()  # further warnings for the user


@dataclass(frozen=True)
class Method:
    """A solver's settings. Subclass it with ``advance``, and with ``start`` to add state.

    ``supports`` says what it can take. A problem or an argument that needs more is refused.

    * "regularizers", "constraint": the g_i, and the set X.
    * "conditions": ``lower_equation``, ``lower_term`` and the constraints of both levels, as
      ``lower_level`` gives y.
    * "integers": every x that it returns has whole numbers where X asks for them.
    * "preferences": each point follows its own.
    * "objectives": a step leaves them in the state, which spares a stop rule their evaluation.
    * "tracing": a step goes through ``Oracle.single_loop``, and so can be recorded.
    * "networks": it takes no second derivative, and one point at a time.
    """

    supports: ClassVar[Set[str]] = frozenset()
    default_steps: ClassVar[int] = 10_000
    default_seconds: ClassVar[float | None] = None
    steps_between_looks: ClassVar[int] = 25  # at independent points; each look stalls a GPU
    # The fields that a comparison searches, where the method has them.
    x_step_sizes: ClassVar[tuple[str, ...]] = ("alpha", "lr", "rate", "step_size", "learning_rate")
    y_step_sizes: ClassVar[tuple[str, ...]] = ("beta",)

    @property
    def first_order(self) -> bool:
        """Whether it trains networks."""
        return "networks" in self.supports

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
            return self._first(State.at(oracle, flat_x, flat_y), len(flat_x))

    def _first(self, starts: State, points: int) -> Any:
        self.check_supports(starts.oracle)
        tol = default_tolerance(starts.flat_x.dtype)
        return self.start(starts, Goal(points, tol, self.default_steps, relative=True))

    def step(self, problem: BilevelProblem, state: Extended) -> Extended:
        """The next state. The given one is left as it is."""
        with autograd_enabled(precise=not self.first_order):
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
            blank = self._first(State.at(oracle, x, y), len(stored["residual"]))
            if details["state"] != type(blank).__name__:
                raise InputError(f"{path} holds a {details['state']}. Load it with that method.")
            return self.restore(blank, stored)

    def restore(self, blank: Extended, stored: Mapping[str, Any]) -> Extended:
        """The state whose ``contents`` were stored, given a first state of the same run."""
        return blank.restored(stored, blank.flat_x)

    def continued(self, first: Extended, goal: Goal, starts: int) -> Extended:
        """The first state or, from a front that ``kept`` these points' whole state, that one."""
        same = starts == goal.points and goal.ranks == 1 and goal.earlier.get("placed", True)
        return self.restore(first, goal.earlier) if same and "flat_x" in goal.earlier else first

    def check_supports(self, oracle: Oracle) -> None:
        """Refuse a problem with a part that the method would ignore."""
        if oracle.equation and "conditions" not in self.supports:
            raise InputError(
                f"{type(self).__name__} finds y by descending a loss, and lower_equation has none: "
                "its residual need not be a gradient. Use AdaptiveGMOBA, with no lower_optimizer."
            )
        for needed, present, what, remedy in (
            ("conditions", oracle.conditions, " or ".join(oracle.conditions), "AdaptiveGMOBA"),
            ("integers", oracle.terms.has_integers, "prox.Integers", "AdaptiveGMOBA"),
            ("tracing", oracle.plan.replay, "a traced step", "GMOBA or batching=auto"),
            ("regularizers", oracle.terms.has_regularizers, "regularizers", _GENERAL),
            ("constraint", oracle.terms.has_constraint, "a constraint", _GENERAL),
        ):
            if present and needed not in self.supports:
                raise InputError(f"{type(self).__name__} cannot take {what}. Use {remedy}.")

    def _next(self, state: Any) -> Any:
        oracle = state.oracle.drawing(state.iteration)
        return in_chunks(lambda rows: self.advance(oracle, rows), state, oracle.chunk)

    def kept(self, state: Any) -> dict[str, Any]:
        """The tensors and plain values that a front keeps for a solve that starts from it."""
        return dict(state.contents())

    def batching_mode(self, requested: str) -> str:
        """How this method batches its points, given the user's ``batching``."""
        require_choice("batching", requested, ("auto", "loop") if self.first_order else MODES)
        return FIRST_ORDER if self.first_order else requested

    def default_points(self, m: int) -> int:
        """How many points a solve gives if the user does not say."""
        return DEFAULT_POINTS

    def starts_needed(self, points: int, m: int, *, costly: bool = False) -> int:
        """How many starts it wants for so many points, also if an initializer makes each costly."""
        return points

    def step_limit(self, state: Any, goal: Goal) -> int:
        """The iteration at which a run that begins with this state has used its steps."""
        return int(state.iteration + goal.max_steps)

    def footprint(self, oracle: Oracle, like: Tensor) -> tuple[int, int]:
        """The least that a run needs: numbers to keep for each point, and bytes for a step."""
        numbers = (oracle.m + 1) * (oracle.x_layout.size + oracle.y_layout.size)
        return numbers, bytes_per_point(oracle)


@dataclass(frozen=True)
class FrontMethod(Method):
    """A method whose points work together. It gets all starts and any preferences, its
    ``advance`` sees the whole state, and it decides itself when it has finished."""

    supports = frozenset({"regularizers", "constraint", "preferences"})

    def finished(self, state: Any) -> bool:
        """Whether further steps would change nothing."""
        return False

    def outcome(self, state: Any) -> Outcome:
        """This process's points, at any step. By default, the state's own x and y."""
        steps = torch.full_like(state.residual, state.iteration, dtype=torch.long)
        x, running = state.oracle.terms.project(state.flat_x), torch.full_like(steps, RUNNING)
        return Outcome(x, state.flat_y, state.zero_adjoints(), running, steps)

    def shown(self, state: Any) -> State:
        """The state as a callback sees it."""
        return state

    def progress(self, state: Any) -> str:
        """A few words for the progress bar."""
        return ""

    def _next(self, state: Any) -> Any:
        return self.advance(state.oracle, state)
