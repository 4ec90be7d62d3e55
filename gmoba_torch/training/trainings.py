"""One training at work: a plain one at a fixed x, or one with a twin that tunes x on the way.

A ``Trainee`` is one copy of y as live tensors, with the problem's own optimizer. Its batches and
random numbers depend only on a draw's number, so two copies see the same ones, and a run resumes
exactly. A ``Training`` steps one trainee, and a ``Tuning`` steps two and moves x.
"""

import copy
import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from gmoba_torch.core.budget import uninterrupted
from gmoba_torch.core.devices import as_user, derive_seed, seeded
from gmoba_torch.derivatives.isolation import own_buffers
from gmoba_torch.derivatives.layout import as_scalar, as_scalars, called
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.problem import hook, reads_x
from gmoba_torch.training.optimized import (
    OptimizedVariable,
    checked_optimizer,
    length,
    optimized,
    step_scheduler,
)
from gmoba_torch.training.schedule import Trainable
from gmoba_torch.training.twins import UPPER_EVERY, Goals, StepState, Twins

_FEW_BATCHES = 4


def lower_optimizer(
    oracle: Oracle, parameters: Sequence[Tensor], x: Tensor
) -> tuple[torch.optim.Optimizer, Any]:
    """The problem's optimizer and scheduler at the row x."""
    make = hook(oracle.problem, "lower_optimizer")
    assert make is not None
    if not reads_x(make):
        return checked_optimizer(make, parameters, "lower_optimizer")
    make = partial(make, x=oracle.x_layout.unflatten(x.detach().clone()))
    optimizer, scheduler = checked_optimizer(make, parameters, "lower_optimizer")
    for group in optimizer.param_groups:  # not every optimizer's step takes tensors as settings
        settings = {name: value for name, value in group.items() if name != "params"}
        group.update(tree_map_only(Tensor, float, settings))
    return optimizer, scheduler


class Trainee(OptimizedVariable):
    """One copy of y, with its own optimizer and running statistics. x is one flat row [nx]."""

    def __init__(self, oracle: Oracle, x: Tensor, y: Tensor) -> None:
        self.oracle = oracle
        super().__init__(oracle.y_layout, y, partial(lower_optimizer, oracle, x=x))
        self.buffers = [getattr(part, name).clone() for part, name in oracle.written_buffers]
        closure = inspect.signature(type(self.optimizer).step).parameters.get("closure")
        self._needs_closure = closure is not None and closure.default is closure.empty

    def batch(self, level: str, draw: int) -> tuple[Any, ...]:
        """A level's third argument, if it has one."""
        stream = self.oracle.streams.get(level)
        return () if stream is None else (stream.batch(draw),)

    def _upper(self, x: Tensor, batch: tuple[Any, ...]) -> Tensor:
        variable = self.oracle.x_layout.unflatten(x)
        values = as_user(self.oracle.problem.upper, variable, self.variable, *batch)
        return torch.stack(self.oracle.minimised(as_scalars(called(values), x)))

    @contextmanager
    def _running(self, buffers: list[Tensor], *draw: object) -> Iterator[None]:
        """With these statistics, and with random numbers that are the same for every copy."""
        seed, device = derive_seed(self.oracle.seed, "training", *draw), self.parameters[0].device
        with (
            torch.enable_grad(),
            seeded(seed, device, self.oracle.generators),
            own_buffers(self.oracle.written_buffers, buffers),
        ):
            yield

    def differentiate(
        self, x: Tensor, batch: tuple[Any, ...], draw: int
    ) -> tuple[Tensor, Tensor | None]:
        """Leave ∇_y f on the parameters. Return f, and ∇_x f if x asks for it and has one."""
        with self._running(self.buffers, draw):
            variable = self.oracle.x_layout.unflatten(x)
            value = as_user(self.oracle.problem.lower, variable, self.variable, *batch)
            value = as_scalar(value, x)
            inputs = [*self.parameters, *([x] if x.requires_grad else [])]
            for tensor in inputs:
                tensor.grad = None
            if value.requires_grad:
                # Unlike autograd.grad, this gives each its own tensor, for an optimizer to change.
                value.backward(inputs=inputs)
        self.oracle.tally.evaluations += 1
        return value.detach(), x.grad if x.requires_grad else None

    def goals(self, x: Tensor, batch: tuple[Any, ...], draw: int) -> Sequence[Tensor]:
        """The F_i with their graph. It leaves the statistics alone."""
        self.oracle.tally.evaluations += 1
        with self._running([buffer.clone() for buffer in self.buffers], draw, "upper"):
            return self._upper(x, batch).unbind()

    def step(self, closure: Callable[[], Tensor], value: Tensor, draw: int) -> None:
        """One step along the gradients in place. Only the likes of L-BFGS call ``closure``."""
        with self._running(self.buffers[:], draw, "optimizer"):
            self.optimizer.step(*([closure] if self._needs_closure else []))
        step_scheduler(self.scheduler, value)

    def objectives(self, x: Tensor) -> Tensor:
        """F_i + g_i [m] on the fixed sample. It leaves no trace in the running statistics."""
        stream = self.oracle.streams.get("upper")
        sample = [(1.0, ())] if stream is None else [(s, (b,)) for s, b in stream.sample()]
        scratch = [buffer.clone() for buffer in self.buffers]
        with self._running(scratch, "measure"):
            values = torch.stack([self._upper(x, batch).detach() for _, batch in sample])
        finite = values.isfinite()
        self.oracle.check.note_skipped(finite.any(0) & ~finite.all(0))
        shares = values.new_tensor([share for share, _ in sample])[:, None] * finite
        values = (shares * values.nan_to_num(0, 0, 0)).sum(0) / shares.sum(0)
        return values + self.oracle.terms.values(x[None])[0]

    def fit_at(self, x: Tensor, y: Tensor) -> tuple[float, float]:
        """Take the row y, and give the sums of f and of ‖∇_y f‖ over the first few batches."""
        self.become(y, statistics := self.buffers)
        loss = slope = 0.0
        for draw in range(_FEW_BATCHES):
            loss += float(self.differentiate(x, self.batch("lower", draw), draw)[0])
            slope += length(parameter.grad for parameter in self.parameters)
        self.buffers = statistics
        return loss, slope

    def become(self, y: Tensor, buffers: Sequence[Tensor]) -> None:
        """Take the row y, and these running statistics."""
        self.assign(y)
        self.buffers = [t.to(self.parameters[0].device, copy=True) for t in buffers]

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"buffers": self.buffers}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        super().load_state_dict(stored)
        self.become(stored["y"], stored["buffers"])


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
        point = {"x": self.x, "y": self.model.flat(), "buffers": self.model.buffers}
        return point | {"objectives": self.objectives()}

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
        model = self.model.state_dict()
        return {"x": self.x, "steps": self.steps, "length": self.length, "model": model}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        self.x, self.steps, self.length = stored["x"].to(self.x), stored["steps"], stored["length"]
        self.model.load_state_dict(stored["model"])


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
        self.twins = Twins(self.model.optimizer, self.twin.optimizer)

    def step(self) -> None:
        model, twin, twins, draw = self.model, self.twin, self.twins, self.draw
        x, batch = self.x.detach().requires_grad_(), model.batch("lower", draw)
        check = self.oracle.check
        if twins.needs_goals:
            leaf = self.x.detach().requires_grad_()
            values = partial(twin.goals, leaf, twin.batch("upper", draw // UPPER_EVERY), draw)
            with torch.enable_grad():
                twins.differentiate(Goals([leaf], values, lambda _: self.weights, lambda _: check))
        value, at_plain = model.differentiate(x, batch, draw)
        second, at_twin = twin.differentiate(x, batch, draw)
        if not twins.steps:
            check.note_copies(value, second)

        def twin_closure() -> Tensor:
            value, _ = twin.differentiate(self.x, batch, draw)
            twins.add_penalty_gradient()
            pairs = zip(optimized(twin.optimizer), twins.upper_gradient, strict=True)
            linear = sum((w.detach() * slope).sum() for w, slope in pairs if slope is not None)
            return value + twins.penalty * linear

        def step_both() -> None:
            model.step(lambda: model.differentiate(self.x, batch, draw)[0], value, draw)
            twin.step(twin_closure, value, draw)

        with uninterrupted():
            uses_x = at_twin is not None and at_plain is not None
            difference = at_twin - at_plain if uses_x else torch.zeros_like(x)  # type: ignore[operator]
            self.steps += 1
            if twins.step(difference[None], step_both, check):
                twin.buffers = [buffer.clone() for buffer in model.buffers]
            if twins.due(max(self.length / _MOVES, min(_WINDOW, self.length / _WINDOW))):
                self._move() if (value + second).isfinite() else self._retreat()

    def _move(self) -> None:
        # The rate rises, as an untrained model misleads, and falls to average the noise away.
        progress = self.steps / (self.length + 1)
        reach = _RATE * min(progress / _WARM_UP, 1) ** 2 * (1 - progress) * self.units[None]
        moved = self.twins.moved(self.model.oracle.terms, self.x[None], self.weights, reach)
        self.x, self.previous_x = moved[0].where(self.units > 0, self.x), self.x

    def _retreat(self) -> None:
        """The training has turned to NaN: take the last move back, and train anew."""
        assert self.twins.x_step is not None
        shorter = self.twins.x_step.multiplier / _RETREAT
        self.x = self.previous_x
        self.model = self._first_model()
        self._pair()
        self.twins.x_step = StepState.at(self.x[None]).replace(multiplier=shorter)

    def state_dict(self) -> dict[str, Any]:
        stored = {"twin": self.twin.state_dict(), "previous_x": self.previous_x}
        return super().state_dict() | stored | self.twins.state_dict()

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        super().load_state_dict(stored)
        self.twin.load_state_dict(stored["twin"])
        self.twins.load_state_dict(stored, self.x)
        self.previous_x = stored["previous_x"].to(self.x)
