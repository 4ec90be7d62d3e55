"""What ends a solve from outside: time, evaluations, memory and signals.

A ``Budget`` divides the user's limits into a ``Limit`` for the set-up, the loop and the evidence.
Every derivative is counted by a ``Tally``, which raises ``OutOfBudgetError`` at the present limit,
so no inner loop needs a check of its own. Work that cannot fit in memory is refused before it
starts, and Ctrl-C and SIGTERM are held back while a file is being put in place.
"""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch

from gmoba_torch.core.devices import free_bytes
from gmoba_torch.core.errors import InputError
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


GIGABYTE = 10**9


def require_memory(
    what: str, needed: int, memory_gb: float | None, device: torch.device, remedy: str
) -> int:
    """The bytes that may be used. A request for more is refused with the size that it needs."""
    free = free_bytes(device)
    budget = free if memory_gb is None else min(free, int(memory_gb * GIGABYTE))
    if needed > budget:
        source = "are free" if budget == free else "are allowed by memory_gb"
        raise InputError(
            f"{what} needs about {needed / GIGABYTE:.3g} GB of memory, and "
            f"{budget / GIGABYTE:.3g} GB {source}. {remedy}"
        )
    return budget


def is_exhaustion(error: BaseException) -> bool:
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or (
        isinstance(error, RuntimeError) and "can't allocate memory" in str(error)
    )


@contextmanager
def refusing_exhaustion(what: str, remedy: str) -> Iterator[None]:
    """For an allocation that no estimate foresaw, such as one inside the user's own functions."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not is_exhaustion(error):
            raise
        cause = str(error).partition("\n")[0].rpartition("DefaultCPUAllocator: ")[2][:160]
        raise InputError(f"{what} does not fit in memory ({cause}). {remedy}") from error


ENDINGS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def handling(handler: Any, *numbers: signal.Signals) -> Iterator[None]:
    """Give these signals a handler within the block. Only the main thread can, or gets any."""
    mine = threading.current_thread() is threading.main_thread()
    earlier = {
        n: signal.signal(n, handler) for n in numbers if mine and signal.getsignal(n) is not None
    }
    try:
        yield
    finally:
        for number, previous in earlier.items():
            signal.signal(number, previous)


class Held:
    """A handler that notes signals for later. A second Ctrl-C is not held."""

    def __init__(self) -> None:
        self.numbers: list[int] = []

    def __call__(self, number: int, _: Any) -> None:
        if number == signal.SIGINT and number in self.numbers:
            raise KeyboardInterrupt
        self.numbers.append(number)


@contextmanager
def uninterrupted(held: Held | None = None) -> Iterator[None]:
    """Hold both signals back until the block has ended."""
    held = held or Held()
    try:
        with handling(held, *ENDINGS):
            yield
    finally:
        if held.numbers:
            signal.raise_signal(held.numbers[0])
