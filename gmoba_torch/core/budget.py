"""What a solve may spend, and the tally that holds every inner loop to it."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from gmoba_torch.core.status import Status

_SET_UP_SHARE, _LOOP_SHARE = 0.2, 0.85  # of the seconds: when each of these parts ends
# Under a tiny limit, these parts get so many seconds anyway, so that there is still evidence.
_LEAST_SET_UP_SECONDS, _LEAST_MEASURING_SECONDS = 0.3, 0.7
_CHECK_SHARE, _CHECK_SECONDS = 0.1, 0.15  # the derivative check may take so much past that
_AFTER_INTERRUPT = 10.0  # seconds for the evidence, as someone is waiting


class OutOfBudgetError(Exception):
    """A limit is reached. Whoever set the limit catches this."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status


@dataclass(frozen=True)
class Limit:
    """Where one part of a solve must end."""

    deadline: float = math.inf  # on the clock of time.monotonic
    evaluations: float = math.inf


UNLIMITED = Limit()


@dataclass
class Tally:
    """Derivative evaluations: one for each gradient or Hessian-vector product at one point."""

    evaluations: int = 0
    _limit: Limit = UNLIMITED

    @property
    def allowed(self) -> float:
        """The evaluations at which the present limit is reached; infinite without one."""
        return self._limit.evaluations

    def uncounted(self) -> "Tally":
        """Another tally, with only the same deadline."""
        return Tally(0, Limit(self._limit.deadline))

    def require(self, evaluations: int = 0) -> None:
        """Raise ``OutOfBudgetError`` if the time is up, or so much more work would be too much."""
        if time.monotonic() > self._limit.deadline:
            raise OutOfBudgetError(Status.TIME_LIMIT)
        if self.evaluations + evaluations > self._limit.evaluations:
            raise OutOfBudgetError(Status.MAX_EVALUATIONS)

    def count(self, evaluations: int = 0) -> None:
        """Note work that is about to begin, if the limit allows it."""
        self.require(evaluations)
        self.evaluations += evaluations

    @contextmanager
    def within(self, limit: Limit) -> Iterator[None]:
        """Hold the block's work to this limit."""
        outer, self._limit = self._limit, limit
        try:
            yield
        finally:
            self._limit = outer


@dataclass(frozen=True)
class Budget:
    """The limits of a call that ``began`` at a time. None is no limit. ``memory`` is in bytes."""

    steps: int
    seconds: float | None = None
    evaluations: int | None = None
    memory: int | None = None
    began: float = field(default_factory=time.monotonic)

    def _after(self, share: float) -> float:
        return math.inf if self.seconds is None else self.began + share * self.seconds

    @property
    def set_up(self) -> Limit:
        """For the trials that choose how to batch the points."""
        return Limit(max(self._after(_SET_UP_SHARE), self.began + _LEAST_SET_UP_SECONDS))

    @property
    def loop(self) -> Limit:
        """For the starts and the steps."""
        return Limit(self._after(_LOOP_SHARE), self.evaluations or math.inf)

    @property
    def loop_seconds(self) -> float | None:
        """What is left for the loop; always above 0."""
        return None if self.seconds is None else max(self.loop.deadline - time.monotonic(), 1e-9)

    def evidence(self, *, interrupted: bool = False) -> tuple[Limit, Limit]:
        """For the final measurement, and for the derivative check after it."""
        end = max(self._after(1.0), self._after(_LOOP_SHARE) + _LEAST_MEASURING_SECONDS)
        end = min(end, time.monotonic() + _AFTER_INTERRUPT) if interrupted else end
        return Limit(end), Limit(end + _CHECK_SHARE * (self.seconds or 0) + _CHECK_SECONDS)

    @property
    def time_spent(self) -> float:
        """The share of the seconds that has passed."""
        return (time.monotonic() - self.began) / (self.seconds or math.inf)

    def spent(self, tally: Tally) -> float:
        """The share of the seconds or of the evaluations that is used, whichever is more."""
        return max(self.time_spent, tally.evaluations / (self.evaluations or math.inf))
