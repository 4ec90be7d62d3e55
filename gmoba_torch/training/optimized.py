"""Live tensors that a user's optimizer trains, with its scheduler.

The solvers hold a variable as a flat row, and an optimizer needs separate parameters whose
gradients may be missing, sparse or sharded. This module goes between the two.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import OneCycleLR, ReduceLROnPlateau

from gmoba_torch.core.errors import InputError
from gmoba_torch.derivatives.layout import Layout

_SQUARABLE = 1e15  # float32 can sum the squares of entries within this factor of 1


class OptimizedVariable:
    """One copy of x or y as live parameters, from a flat row.

    ``make`` gives the optimizer for the parameters, and a scheduler or None.
    """

    def __init__(
        self, layout: Layout, row: Tensor, make: Callable[[list[nn.Parameter]], tuple[Any, Any]]
    ) -> None:
        self.layout = layout
        self.parameters = [nn.Parameter(piece.clone()) for piece in layout.pieces(row)]
        self.variable = layout.assemble(self.parameters)
        self.optimizer, self.scheduler = make(self.parameters)

    def flat(self) -> Tensor:
        """The values as one row."""
        return flattened([parameter.detach() for parameter in self.parameters])

    @torch.no_grad()
    def assign(self, row: Tensor) -> None:
        for parameter, piece in zip(self.parameters, self.layout.pieces(row), strict=True):
            parameter.copy_(piece)

    def state_dict(self) -> dict[str, Any]:
        scheduler = {} if self.scheduler is None else self.scheduler.state_dict()
        stored = {self.layout.name: self.flat(), "optimizer": self.optimizer.state_dict()}
        return stored | {"scheduler": scheduler}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        self.assign(stored[self.layout.name])
        self.optimizer.load_state_dict(stored["optimizer"])
        if self.scheduler is not None:
            self.scheduler.load_state_dict(stored["scheduler"])


def flattened(pieces: Sequence[Tensor]) -> Tensor:
    return torch.cat([piece.to_dense().reshape(-1) for piece in pieces])


def checked_optimizer(
    make: Callable[..., Any], parameters: Sequence[Tensor], name: str
) -> tuple[torch.optim.Optimizer, Any]:
    """The optimizer that ``make`` gives for these parameters, and its scheduler or None."""
    made = make(list(parameters))
    is_pair = isinstance(made, tuple | list) and len(made) == 2
    optimizer, scheduler = made if is_pair else (made, None)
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


def step_scheduler(scheduler: Any, loss: Tensor | None) -> None:
    """After a batch with this loss."""
    if isinstance(scheduler, ReduceLROnPlateau):
        scheduler.step(float("nan") if loss is None else loss)
    # OneCycleLR raises past its end, which a long tuning reaches; its last rate then stays.
    elif scheduler is not None and not (
        isinstance(scheduler, OneCycleLR) and scheduler.last_epoch >= scheduler.total_steps - 1
    ):
        scheduler.step()


def length(tensors: Iterable[Tensor | None]) -> float:
    """Of dense, sparse or sharded tensors laid end to end, even where their squares overflow."""
    given = [t.coalesce().values() if t.is_sparse else t for t in tensors if t is not None]
    plain = _norm(given, 2)
    if 1 / _SQUARABLE < plain < _SQUARABLE:
        return plain
    largest = _norm([t for t in given if t.numel()], math.inf)
    return largest * _norm([t / largest for t in given], 2) if 0 < largest < math.inf else largest


def _norm(tensors: list[Tensor], order: float) -> float:
    parts = [t.detach().norm(order) for t in tensors]
    whole = [t.full_tensor() if hasattr(t, "full_tensor") else t for t in parts]
    return float(torch.stack([t.to(whole[0].device) for t in whole]).norm(order)) if whole else 0.0
