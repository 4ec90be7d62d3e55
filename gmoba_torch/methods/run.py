"""One run of a method: what it is asked for, how it is driven, and what it ends with."""

import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from gmoba_torch.core.budget import Budget
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.rows import Rows
from gmoba_torch.core.weights import even_weights
from gmoba_torch.lower import Guess, Response
from gmoba_torch.methods.state import State, StopRule
from gmoba_torch.methods.tolerance import Tolerance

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
