"""One training at work: a plain one at a fixed x, or one with a twin that tunes x on the way."""

from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.signals import uninterrupted
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower.trained import Trainee, optimized
from gmoba_torch.lower.twins import UPPER_EVERY, Twins
from gmoba_torch.methods.twin.pacing import Pacing

_MOVES = 40  # of x in one tuning; each averages the gradients since the last
_WINDOW = 9  # the fewest steps between moves, so that y can follow, unless the tuning is tiny
_RETREAT = 8  # how much shorter the moves get after one that broke the training
_RATE = 0.6  # of a move, in x's units
_WARM_UP = 0.2  # of the tuning


class Training:
    """``length`` steps on f(x, ·) from the row y."""

    def __init__(self, oracle: Oracle, x: Tensor, y: Tensor, length: int) -> None:
        self.x, self.length, self.steps = x, length, 0
        self.model = Trainee(oracle, y)

    def step(self) -> None:
        model, draw = self.model, self.steps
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


class Tuning(Training):
    """A training during which x descends Σ weights_i·Φ_i. ``units`` is [nx]."""

    def __init__(
        self, oracle: Oracle, x: Tensor, y: Tensor, length: int, weights: Tensor, units: Tensor
    ) -> None:
        super().__init__(oracle, x, y, length)
        self.weights, self.units, self.pacing = weights, units, Pacing.at(x[None])
        self.first_y, self.previous_x = y, x
        self._pair()

    def _pair(self) -> None:
        self.twin = Trainee(self.model.oracle, self.first_y)
        self.twin.scheduler = None  # it follows y's settings
        self.twins = Twins(self.model.optimizer, self.twin.optimizer)

    def step(self) -> None:
        model, twin, twins, draw = self.model, self.twin, self.twins, self.steps
        x, batch = self.x.detach().requires_grad_(), model.batch("lower", draw)
        direct = torch.zeros_like(x)
        if twins.needs_push:
            trusted = model.batch("upper", draw // UPPER_EVERY)
            direct = UPPER_EVERY * twin.differentiate_upper(self.weights, x, trusted, draw)
            twins.take_push()
        value, at_plain = model.differentiate(x, batch, draw)
        _, at_twin = twin.differentiate(x, batch, draw)

        def twin_closure() -> Tensor:
            value, _ = twin.differentiate(self.x, batch, draw)
            twins.add_push()
            pairs = zip(optimized(twin.optimizer), twins.push, strict=True)
            return value + twins.penalty * sum(
                (w.detach() * p).sum() for w, p in pairs if p is not None
            )

        with uninterrupted():
            twins.prepare()
            model.step(lambda: model.differentiate(self.x, batch, draw)[0], value, draw)
            twin.step(twin_closure, value, draw)
            if at_twin is not None and at_plain is not None:
                direct = direct + (at_twin - at_plain) / twins.penalty
            self.pacing = self.pacing.adding(direct)
            self.steps += 1
            if twins.finish():
                twin.buffers = [buffer.clone() for buffer in model.buffers]
            if (
                self.pacing.gradients
                >= max(self.length / _MOVES, min(_WINDOW, self.length / _WINDOW))
                and twins.needs_push
            ):
                self._move()

    def _move(self) -> None:
        # The rate rises, as an untrained model misleads, and falls to average the noise away.
        progress = self.steps / (self.length + 1)
        reach = _RATE * min(progress / _WARM_UP, 1) ** 2 * (1 - progress) * self.units[None]
        terms, pace = self.model.oracle.terms, self.pacing.pace
        moved, self.pacing = self.pacing.move(terms, self.x[None], self.weights[None], reach)
        if moved.isfinite().all():
            self.x, self.previous_x = moved[0], self.x
        else:  # the training has turned to NaN: take the last move back, and train anew
            self.x, self.model = self.previous_x, Trainee(self.model.oracle, self.first_y)
            self.pacing = Pacing.at(moved).replace(pace=pace / _RETREAT)
            self._pair()

    def state_dict(self) -> dict[str, Any]:
        own = {"twin": self.twin.state_dict(), "twins": self.twins.state_dict()}
        return (
            super().state_dict()
            | own
            | {"pacing": self.pacing.contents(), "previous_x": self.previous_x}
        )

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        super().load_state_dict(stored)
        self.twin.load_state_dict(stored["twin"])
        self.twins.load_state_dict(stored["twins"])
        self.previous_x = stored["previous_x"].to(self.x)
        self.pacing = self.pacing.restored(stored["pacing"], self.x)
