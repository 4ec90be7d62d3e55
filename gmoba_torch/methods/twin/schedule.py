"""What both of ``TwinGMOBA``'s schedules begin with: the search for the optimizer's settings."""

import copy
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.methods.run import Goal, Outcome
from gmoba_torch.training import Schedule, Stage, Training
from gmoba_torch.training.search import SettingsSearch
from gmoba_torch.training.trainee import Trainee
from gmoba_torch.training.units import acts_through_loss

FEWEST_TUNING_STEPS = 120  # for a dozen moves of x, unless the training itself is shorter
_SEARCH_SHARE = 0.6  # of the budget, for the optimizer's settings


class TwinSchedule(Schedule, ABC):
    """From the untuned x [nx] and the first y [ny], for the preferences ``shares`` [points, m].

    Attributes:
        length: the steps of one plain training.
        tunes: whether x acts through the loss, and not only through the optimizer's settings.
    """

    def __init__(self, oracle: Oracle, x: Tensor, y: Tensor, shares: Tensor, goal: Goal) -> None:
        super().__init__()
        self.oracle, self.x, self.y, self.shares = oracle, x, y, shares
        self.length, self.budget = max(goal.max_steps, 1), goal.budget
        self.preferences = goal.all_preferences(oracle.m)
        self.search = SettingsSearch(oracle, x, y, self.length, shares)
        self.tunes = acts_through_loss(Trainee(oracle, x, y), x, required=not self.search.entries)
        self._searching = bool(self.search.entries)

    @abstractmethod
    def outcome(self, iteration: int) -> Outcome:
        """The points so far."""

    def rows(self) -> tuple[Tensor, Tensor]:
        """The x and y that a callback sees."""
        return self.x[None], self.y[None]

    def search_stage(self) -> Stage:
        """A plain training at each place that the search asks for."""
        steps = self.search.most_trials * self.length
        return Stage(self._next_trial, steps, self._note_trial, repeats=True)

    def _next_trial(self) -> Training | None:
        place = self.search.next_place() if self._searching else None
        if place is None:
            self._searching = False
            return None
        self._place = place
        return Training(self.oracle, self.search.at(place), self.y, self.length)

    def _note_trial(self, training: Training) -> None:
        self.search.tried[self._place] = training.objectives().tolist()
        self._searching = self.budget.spent(self.oracle.tally) <= _SEARCH_SHARE

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"tried": self.search.tried, "searching": self._searching}

    def load_state_dict(self, stored: dict[str, Any], device: torch.device) -> None:
        self.search = copy.copy(self.search)  # a copy of the schedule must not share its trials
        self.search.tried, self._searching = stored["tried"], stored["searching"]
        super().load_state_dict(stored, device)
