"""The trainings of one solve, run one after another so that memory holds only one."""

import math
import time
from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_map_only

from gmoba_torch.core.signals import uninterrupted
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower.trained import Trainee
from gmoba_torch.methods.base import Outcome
from gmoba_torch.methods.twin.settings import SettingsSearch
from gmoba_torch.methods.twin.trainings import Training
from gmoba_torch.methods.twin.units import acts_through_loss

FEWEST_TUNING_STEPS = 120  # for a dozen moves of x, unless the training itself is shorter
_SEARCH_SHARE = 0.6  # of the time, for the optimizer's settings


class Jobs(ABC):
    """Works in place. ``shares`` are the points' preferences [points, m].

    The search for the optimizer's settings comes first, if x has any. A subclass says which
    training is next, and keeps what each has given in the dataclass ``found``.
    """

    found: Any
    training: Training | None

    def __init__(
        self,
        oracle: Oracle,
        x: Tensor,
        y: Tensor,
        shares: Tensor,
        length: int,
        seconds: float | None,
    ) -> None:
        self.oracle, self.x, self.y, self.shares, self.length = oracle, x, y, shares, length
        self.began, self.seconds = time.monotonic(), math.inf if seconds is None else seconds
        self.search = SettingsSearch(oracle, x, y, length, shares)
        self.tunes = acts_through_loss(Trainee(oracle, x, y), x, required=not self.search.entries)
        self.searching = bool(self.search.entries)

    @property
    @abstractmethod
    def total_steps(self) -> int:
        """At most, and without the search."""

    @abstractmethod
    def _begin(self) -> Training | None: ...

    @abstractmethod
    def _record(self, training: Training) -> None: ...

    @abstractmethod
    def outcome(self, iteration: int, preferences: Tensor) -> Outcome:
        """The points so far, given the preferences of all processes' points."""

    def _watch(self, training: Training, seconds: float) -> None:  # noqa: B027
        """After each step, which took so long."""

    def next_training(self) -> Training | None:
        late = time.monotonic() - self.began > _SEARCH_SHARE * self.seconds
        self._place = self.search.next_place() if self.searching and not late else None
        self.searching = self._place is not None
        if self._place is None:
            return self._begin()
        return Training(self.oracle, self.search.at(self._place), self.y, self.length)

    def step(self) -> None:
        training, began = self.training, time.monotonic()
        if training is None:
            return
        if training.steps < training.length:
            training.step()
        if not self.searching:
            self._watch(training, time.monotonic() - began)
        if training.steps == training.length:
            with uninterrupted():
                if self._place is None:
                    self._record(training)
                    self.found.jobs_done += 1
                else:
                    self.search.tried[self._place] = training.model.objectives(training.x).tolist()
                self.training = training = None  # frees its memory for the next
                self.training = self.next_training()

    def state_dict(self) -> dict[str, Any]:
        training = None if self.training is None else self.training.state_dict()
        search = {"tried": self.search.tried, "searching": self.searching}
        return {"found": vars(self.found), "training": training, **search}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        device = self.x.device
        self.found = type(self.found)(
            **tree_map_only(Tensor, lambda t: t.to(device), stored["found"])
        )
        self.search.tried, self.searching = stored.get("tried", {}), stored.get("searching", False)
        self.training = self.next_training()
        if self.training is not None:
            self.training.load_state_dict(stored["training"])
