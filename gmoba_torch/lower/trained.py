"""The trained kind: y is what the problem's own optimizer reaches, on live tensors."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from gmoba_torch.core.devices import derive_seed, seeded
from gmoba_torch.core.errors import InputError
from gmoba_torch.derivatives.isolation import own_buffers
from gmoba_torch.derivatives.oracle import Oracle, as_scalar, as_scalars
from gmoba_torch.problem import hook


def checked_optimizer(
    make: Callable[..., Any], parameters: Sequence[Tensor], name: str
) -> tuple[torch.optim.Optimizer, Any]:
    """The optimizer that ``make`` gives for these parameters, and its scheduler or None."""
    made = make(list(parameters))
    optimizer, scheduler = (
        made if isinstance(made, tuple | list) and len(made) == 2 else (made, None)
    )
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise InputError(
            f"{name} must return a torch.optim.Optimizer, or that and a scheduler, but gave "
            f"{type(made).__name__}. For example: return torch.optim.Adam(parameters)."
        )
    if scheduler is not None and getattr(scheduler, "optimizer", None) is not optimizer:
        raise InputError(f"The second result of {name} must be a scheduler of the first.")
    if not set(optimized(optimizer)) <= set(parameters):
        raise InputError(
            f"{name} returned an optimizer over other tensors than those it was given. Build it "
            "from its argument, not from the module's own parameters."
        )
    return optimizer, scheduler


def optimized(optimizer: torch.optim.Optimizer) -> list[Tensor]:
    return [parameter for group in optimizer.param_groups for parameter in group["params"]]


class Trainee:
    """One copy of y, with its own optimizer and running statistics. x is one flat row [nx]."""

    def __init__(self, oracle: Oracle, y: Tensor) -> None:
        make = hook(oracle.problem, "lower_optimizer")
        assert make is not None
        self.oracle = oracle
        self.parameters = [nn.Parameter(piece.clone()) for piece in oracle.y_layout.pieces(y)]
        self.optimizer, self.scheduler = checked_optimizer(make, self.parameters, "lower_optimizer")
        self.buffers = [getattr(part, name).clone() for part, name in oracle.written_buffers]
        self._y = oracle.y_layout.assemble(self.parameters)
        closure = inspect.signature(type(self.optimizer).step).parameters.get("closure")
        self._needs_closure = closure is not None and closure.default is closure.empty

    def flat(self) -> Tensor:
        """y as a row [ny]."""
        return torch.cat([parameter.detach().reshape(-1) for parameter in self.parameters])

    def batch(self, level: str, draw: int) -> tuple[Any, ...]:
        """A level's third argument, if it has one."""
        stream = self.oracle.streams.get(level)
        return () if stream is None else (stream.batch(draw),)

    def _upper(self, x: Tensor, batch: tuple[Any, ...]) -> Tensor:
        values = self.oracle.problem.upper(self.oracle.x_layout.unflatten(x), self._y, *batch)
        return torch.stack(self.oracle.minimised(as_scalars(values, x)))

    @contextmanager
    def _running(self, buffers: list[Tensor], *draw: object) -> Iterator[None]:
        """With these statistics, and with random numbers that are the same for every copy."""
        seed, device = derive_seed(self.oracle.seed, "training", *draw), self.parameters[0].device
        with (
            torch.enable_grad(),
            seeded(seed, device),
            own_buffers(self.oracle.written_buffers, buffers),
        ):
            yield

    def differentiate(
        self, x: Tensor, batch: tuple[Any, ...], draw: int
    ) -> tuple[Tensor, Tensor | None]:
        """Leave ∇_y f on the parameters. Return f, and ∇_x f if x asks for it and has one."""
        with self._running(self.buffers, draw):
            variable = self.oracle.x_layout.unflatten(x)
            value = as_scalar(self.oracle.problem.lower(variable, self._y, *batch), x)
            return value.detach(), self._backward(value, x)

    def differentiate_upper(
        self, weights: Tensor, x: Tensor, batch: tuple[Any, ...], draw: int
    ) -> Tensor:
        """The same for Σ weights_i·F_i, returning ∇_x. It leaves the statistics alone."""
        with self._running([buffer.clone() for buffer in self.buffers], draw, "upper"):
            for_x = self._backward(weights @ self._upper(x, batch), x)
        return torch.zeros_like(x) if for_x is None else for_x

    def _backward(self, value: Tensor, x: Tensor) -> Tensor | None:
        inputs = [*self.parameters, *([x] if x.requires_grad else [])]
        gradients: Sequence[Any] = [None] * len(inputs)
        if value.requires_grad:
            gradients = torch.autograd.grad(value, inputs, allow_unused=True)
        self.oracle.tally.evaluations += 1
        for parameter, gradient in zip(self.parameters, gradients, strict=False):
            # Optimizers may write to a gradient, and autograd may return a broadcast view.
            dense = gradient is not None and gradient.layout == torch.strided
            parameter.grad = gradient.contiguous() if dense else gradient
        return gradients[-1] if x.requires_grad else None

    def step(self, closure: Callable[[], Tensor], value: Tensor, draw: int) -> None:
        """One step along the gradients in place. Only the likes of L-BFGS call ``closure``."""
        with self._running(self.buffers[:], draw, "optimizer"):
            self.optimizer.step(*([closure] if self._needs_closure else []))  # type: ignore[arg-type]
        if self.scheduler is not None:
            self.scheduler.step(*([value] if isinstance(self.scheduler, ReduceLROnPlateau) else []))

    def objectives(self, x: Tensor) -> Tensor:
        """F_i + g_i [m] on the fixed sample. It leaves no trace in the running statistics."""
        stream = self.oracle.streams.get("upper")
        sample = [(1.0, ())] if stream is None else [(s, (b,)) for s, b in stream.sample()]
        scratch = [buffer.clone() for buffer in self.buffers]
        with self._running(scratch, "measure"):
            values = sum(share * self._upper(x, batch).detach() for share, batch in sample)
        return values + self.oracle.terms.values(x[None])[0]

    def state_dict(self) -> dict[str, Any]:
        schedule = {} if self.scheduler is None else self.scheduler.state_dict()
        return {
            "y": self.flat(),
            "buffers": self.buffers,
            "optimizer": self.optimizer.state_dict(),
            "scheduler": {name: value for name, value in schedule.items() if not callable(value)},
        }

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        pieces = self.oracle.y_layout.pieces(stored["y"])
        with torch.no_grad():
            for own, new in zip(self.parameters, pieces, strict=True):
                own.copy_(new)
        self.buffers = [t.to(self.parameters[0].device) for t in stored["buffers"]]
        self.optimizer.load_state_dict(stored["optimizer"])
        if self.scheduler is not None:
            self.scheduler.load_state_dict(stored["scheduler"])
