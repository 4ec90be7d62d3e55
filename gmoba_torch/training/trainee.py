"""One copy of y that the problem's own optimizer trains, on live tensors."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from gmoba_torch.core.devices import as_user, derive_seed, seeded
from gmoba_torch.derivatives.isolation import own_buffers
from gmoba_torch.derivatives.layout import as_scalar, as_scalars, called
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.problem import hook, reads_x
from gmoba_torch.training.optimized import OptimizedVariable, checked_optimizer, step_scheduler
from gmoba_torch.training.twins import length

_FEW_BATCHES = 4


def lower_optimizer(
    oracle: Oracle, parameters: Sequence[Tensor], x: Tensor
) -> tuple[torch.optim.Optimizer, Any]:
    """The problem's optimizer and scheduler at the row x."""
    make = hook(oracle.problem, "lower_optimizer")
    assert make is not None
    if not reads_x(make):
        return checked_optimizer(make, parameters, "lower_optimizer")
    own = partial(make, x=oracle.x_layout.unflatten(x.detach().clone()))
    optimizer, scheduler = checked_optimizer(own, parameters, "lower_optimizer")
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
        values = as_user(
            self.oracle.problem.upper, self.oracle.x_layout.unflatten(x), self.variable, *batch
        )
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
            value = as_scalar(
                as_user(self.oracle.problem.lower, variable, self.variable, *batch), x
            )
            return value.detach(), self._backward(value, x)

    def goals(self, x: Tensor, batch: tuple[Any, ...], draw: int) -> Sequence[Tensor]:
        """The F_i with their graph. It leaves the statistics alone."""
        self.oracle.tally.evaluations += 1
        with self._running([buffer.clone() for buffer in self.buffers], draw, "upper"):
            return self._upper(x, batch).unbind()

    def _backward(self, value: Tensor, x: Tensor) -> Tensor | None:
        inputs = [*self.parameters, *([x] if x.requires_grad else [])]
        for tensor in inputs:
            tensor.grad = None
        if value.requires_grad:
            # Unlike autograd.grad, this gives each its own tensor, which an optimizer may write to.
            value.backward(inputs=inputs)
        self.oracle.tally.evaluations += 1
        return x.grad if x.requires_grad else None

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
