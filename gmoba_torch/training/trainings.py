"""One training at work: a plain one at a fixed x, or one with a twin that tunes x on the way."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.budget import uninterrupted
from gmoba_torch.derivatives.gradient_check import GradientCheck
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.training.optimized import optimized
from gmoba_torch.training.schedule import Trainable
from gmoba_torch.training.trainee import Trainee
from gmoba_torch.training.twin_update import Goals, StepState, TwinUpdate
from gmoba_torch.training.twins import UPPER_EVERY

_MOVES = 40  # how often x moves in one tuning; each move averages the gradients since the last
_WINDOW = 9  # the fewest steps between moves, so that y can follow, unless the tuning is tiny
_RETREAT = 8  # how much shorter the moves get after one that broke the training
_RATE = 0.6  # of a move, in x's units
_WARM_UP = 0.2  # of the tuning

Ending = dict[str, Any]  # plain data, from which another training goes on


class Training(Trainable):
    """``length`` steps on f(x, ·) with the problem's optimizer, for rows x [nx] and y [ny].

    With ``earlier``, the ``ending()`` of another training, it branches from that one.
    """

    def __init__(
        self, oracle: Oracle, x: Tensor, y: Tensor, length: int, earlier: Ending | None = None
    ) -> None:
        self.oracle, self.x, self.first_y, self.earlier = oracle, x, y, earlier
        self.length, self.steps = length, 0
        self.model = self._first_model()

    def _first_model(self) -> Trainee:
        model = Trainee(self.oracle, self.x, self.first_y)
        if self.earlier is not None:
            model.load_state_dict(copy.deepcopy(self.earlier["model"]))
        return model

    @property
    def draw(self) -> int:
        """The number of the next batch."""
        return self.steps + (0 if self.earlier is None else int(self.earlier["draw"]))

    @property
    def finished(self) -> bool:
        return self.steps >= self.length

    def objectives(self) -> Tensor:
        """The present model's F_i + g_i on the fixed sample, [m]."""
        return self.model.objectives(self.x)

    def measure(self) -> dict[str, Any]:
        own = {"x": self.x, "y": self.model.flat(), "buffers": self.model.buffers}
        return own | {"objectives": self.objectives()}

    def ending(self) -> Ending:
        """Where this training stands, for others to branch from."""
        return {"x": self.x, "draw": self.draw, "model": self.model.state_dict()}

    def step(self) -> None:
        model, draw = self.model, self.draw
        batch = model.batch("lower", draw)
        value, _ = model.differentiate(self.x, batch, draw)
        with uninterrupted():
            model.step(lambda: model.differentiate(self.x, batch, draw)[0], value, draw)
            self.steps += 1

    def state_dict(self) -> dict[str, Any]:
        return {
            "x": self.x,
            "steps": self.steps,
            "length": self.length,
            "model": self.model.state_dict(),
        }

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        self.x, self.steps, self.length = stored["x"].to(self.x), stored["steps"], stored["length"]
        self.model.load_state_dict(stored["model"])


class _BatchGoals(Goals):
    def __init__(self, tuning: "Tuning", draw: int) -> None:
        self.tuning, self.draw, self.x = tuning, draw, [tuning.x.detach().requires_grad_()]
        self.batch = tuning.twin.batch("upper", draw // UPPER_EVERY)

    def values(self) -> Sequence[Tensor]:
        return self.tuning.twin.goals(self.x[0], self.batch, self.draw)

    def weights(self, m: int) -> Tensor:
        return self.tuning.weights

    def check(self, m: int) -> GradientCheck:
        return self.tuning.twin.oracle.check


class Tuning(Training):
    """A training during which x descends Σ weights_i·Φ_i, for ``weights`` [m].

    ``units`` [nx] says how far each entry of x must move to matter.
    """

    def __init__(
        self,
        oracle: Oracle,
        x: Tensor,
        y: Tensor,
        length: int,
        weights: Tensor,
        units: Tensor,
        earlier: Ending | None = None,
    ) -> None:
        super().__init__(oracle, x, y, length, earlier)
        self.weights, self.units, self.previous_x = weights, units, x
        self._pair()

    def _pair(self) -> None:
        self.twin = self._first_model()
        self.twin.scheduler = None  # it follows y's settings
        self.update = TwinUpdate(self.model.optimizer, self.twin.optimizer)

    def step(self) -> None:
        model, twin, update, draw = self.model, self.twin, self.update, self.draw
        x, batch = self.x.detach().requires_grad_(), model.batch("lower", draw)
        twins, check = update.twins, model.oracle.check
        if update.needs_goals:
            with torch.enable_grad():
                update.differentiate(_BatchGoals(self, draw))
        value, at_plain = model.differentiate(x, batch, draw)
        second, at_twin = twin.differentiate(x, batch, draw)
        if not twins.steps:
            check.note_copies(value, second)

        def twin_closure() -> Tensor:
            value, _ = twin.differentiate(self.x, batch, draw)
            twins.add_penalty_gradient()
            pairs = zip(optimized(twin.optimizer), twins.upper_gradient, strict=True)
            return value + twins.penalty * sum(
                (w.detach() * p).sum() for w, p in pairs if p is not None
            )

        def step_both() -> None:
            model.step(lambda: model.differentiate(self.x, batch, draw)[0], value, draw)
            twin.step(twin_closure, value, draw)

        with uninterrupted():
            uses_x = at_twin is not None and at_plain is not None
            difference = at_twin - at_plain if uses_x else torch.zeros_like(x)  # type: ignore[operator]
            self.steps += 1
            if update.step(difference[None], step_both, check):
                twin.buffers = [buffer.clone() for buffer in model.buffers]
            if update.due(max(self.length / _MOVES, min(_WINDOW, self.length / _WINDOW))):
                self._move() if (value + second).isfinite() else self._retreat()

    def _move(self) -> None:
        # The rate rises, as an untrained model misleads, and falls to average the noise away.
        progress = self.steps / (self.length + 1)
        reach = _RATE * min(progress / _WARM_UP, 1) ** 2 * (1 - progress) * self.units[None]
        moved = self.update.moved(self.model.oracle.terms, self.x[None], self.weights, reach)
        self.x, self.previous_x = moved[0].where(self.units > 0, self.x), self.x

    def _retreat(self) -> None:
        """The training has turned to NaN: take the last move back, and train anew."""
        assert self.update.steps is not None
        shorter = self.update.steps.multiplier / _RETREAT
        self.x = self.previous_x
        self.model = self._first_model()
        self._pair()
        self.update.steps = StepState.at(self.x[None]).replace(multiplier=shorter)

    def state_dict(self) -> dict[str, Any]:
        own = {"twin": self.twin.state_dict(), "previous_x": self.previous_x}
        return super().state_dict() | own | self.update.state_dict()

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        super().load_state_dict(stored)
        self.twin.load_state_dict(stored["twin"])
        self.update.load_state_dict(stored, self.x)
        self.previous_x = stored["previous_x"].to(self.x)
