"""The training engine: it runs stages one after another, so that memory holds only one learner."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from gmoba_torch.core.budget import UNLIMITED, Tally, uninterrupted


class Trainable(ABC):
    """Trains a model for some steps. It can be measured, and copied through its ``state_dict``."""

    @property
    @abstractmethod
    def finished(self) -> bool:
        """Whether it has taken all its steps."""

    @abstractmethod
    def step(self) -> None:
        """One step, in place. If it raises, the model is as it was before."""

    @abstractmethod
    def measure(self) -> dict[str, Any]:
        """The model as it is now: at least its ``x``, its ``y`` and its ``objectives``."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain data, which may share memory with the model."""

    @abstractmethod
    def load_state_dict(self, stored: dict[str, Any]) -> None:
        """Go on from there. The learner must have been made with the same arguments."""


@dataclass(frozen=True)
class Stage:
    """One learner's turn.

    Attributes:
        begin: makes the learner, or gives None to skip the stage.
        steps: the most that it takes.
        end: gets the finished learner. By default, its measurement joins the schedule's results.
        after_step: gets the learner after each step.
        repeats: whether the stage begins anew after its end, until it is skipped.
    """

    begin: Callable[[], Any]
    steps: int
    end: Callable[[Any], None] | None = None
    after_step: Callable[[Any], None] | None = None
    repeats: bool = False


class Schedule:
    """Works through its stages in place.

    A subclass may override ``stages``, so that they depend on what earlier ones have found. It
    keeps that in the attributes of ``found``, which checkpoints hold.

    Attributes:
        learner: the one at work, or None before the start and after the end.
        stage_number: its stage's place in the list.
        results: the measurements of the stages that have no ``end`` of their own.
    """

    def __init__(self, stages: Sequence[Stage] = ()) -> None:
        self._stages, self.stage_number, self._last_cost = stages, 0, 0
        self.found: Any = SimpleNamespace()
        self.results: list[dict[str, Any]] = []
        self.learner: Any = None

    def stages(self) -> Sequence[Stage]:
        """All stages, as far as they are known. The list may grow, but never change."""
        return self._stages

    @property
    def total_steps(self) -> int:
        """At most. A stage of no steps takes one turn too."""
        return sum(max(stage.steps, 1) for stage in self.stages())

    @property
    def finished(self) -> bool:
        """Whether all stages have ended."""
        return self.learner is None

    def begin(self) -> None:
        """Make the learner of the present stage, or of the next that has one."""
        self.learner = None  # frees its memory for the next
        while self.stage_number < len(stages := self.stages()):
            self._stage = stages[self.stage_number]
            if (learner := self._stage.begin()) is not None:
                self.learner = learner
                return
            self.stage_number += 1

    def step(self, tally: Tally) -> None:
        """One step of the present learner, if the limit allows one like the last."""
        if self.learner is None:
            return
        tally.require(self._last_cost)
        if not self.learner.finished:
            before = tally.evaluations
            self.learner.step()
            self._last_cost = tally.evaluations - before
        with tally.within(UNLIMITED):  # a stage's record must not be left half done
            if self._stage.after_step is not None:
                self._stage.after_step(self.learner)
            self.end_if_finished()

    def end_if_finished(self) -> None:
        """Record a finished learner, and go on to the next stage."""
        if not self.learner.finished:
            return
        with uninterrupted():
            if self._stage.end is None:
                self.results.append(self.learner.measure())
            else:
                self._stage.end(self.learner)
            self.stage_number += not self._stage.repeats
            self.begin()

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain data, which may share memory with the schedule."""
        learner = None if self.learner is None else self.learner.state_dict()
        stored = {"stage": self.stage_number, "found": vars(self.found), "results": self.results}
        return stored | {"learner": learner}

    def load_state_dict(self, stored: dict[str, Any], device: torch.device) -> None:
        """Go on from there. The schedule must have been made with the same arguments."""
        kept = stored["found"], stored["results"]
        findings, self.results = tree_map_only(Tensor, lambda t: t.to(device), kept)
        self.found, self.stage_number = type(self.found)(**findings), stored["stage"]
        self.begin()
        if self.learner is not None:
            self.learner.load_state_dict(stored["learner"])

    def copy(self, device: torch.device) -> Self:
        """A schedule at the same step, whose steps leave this one as it is."""
        other = copy.copy(self)
        other.load_state_dict(copy.deepcopy(self.state_dict()), device)
        return other
