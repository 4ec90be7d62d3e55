"""How ``max_seconds`` is shared between the set-up, the loop and the final measurement."""

import math
import time
from dataclasses import dataclass, field

_SET_UP_SHARE, _LOOP_SHARE = 0.2, 0.85
_LEAST_SECONDS = 1.0  # for set-up and measurement, so that a tiny limit still gives evidence
_AFTER_INTERRUPT = 10.0  # seconds for the measurement, as someone is waiting


@dataclass(frozen=True)
class Clock:
    """Deadlines, in the time of ``time.monotonic``."""

    seconds: float | None
    began: float = field(default_factory=time.monotonic)

    def _after(self, share: float) -> float:
        return math.inf if self.seconds is None else self.began + share * self.seconds

    @property
    def set_up_ends(self) -> float:
        return max(self._after(_SET_UP_SHARE), self.began + _LEAST_SECONDS)

    @property
    def loop_ends(self) -> float:
        return self._after(_LOOP_SHARE)

    @property
    def loop_seconds(self) -> float | None:
        """What is left for the loop; always above 0."""
        return None if self.seconds is None else max(self.loop_ends - time.monotonic(), 1e-9)

    def measurement_ends(self, *, interrupted: bool) -> float:
        now = time.monotonic()
        end = max(self._after(1.0), now + _LEAST_SECONDS)
        return min(end, now + _AFTER_INTERRUPT) if interrupted else end
