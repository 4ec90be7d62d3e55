"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of Shampoo's preconditioner.

A front's objectives are far steeper along some mixes of x's entries than along others. Adam alone
evens out only the entries, and so needs many times the steps.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_LONGEST_AXIS = 512  # a longer one keeps its own basis, as its eigenvectors would cost too much
_RENEW_EVERY = 20
# The decay of the running means. The targets move with the ends, and more momentum overshoots them.
_MEAN, _SQUARE = 0.7, 0.99


class SOAP(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[Any], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                for parameter in group["params"]:
                    if parameter.grad is not None:
                        move = _direction(self.state[parameter], parameter.grad)
                        parameter.sub_(move, alpha=group["lr"])
        return loss


def _rotated(matrix: Tensor, state: dict[str, Any], *, back: bool = False) -> Tensor:
    if (left := state.get("basis0")) is not None:
        matrix = (left if back else left.T) @ matrix
    if (right := state.get("basis1")) is not None:
        matrix = matrix @ (right.T if back else right)
    return matrix


def _direction(state: dict[str, Any], gradient: Tensor) -> Tensor:
    if not state:
        state.update(count=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
    count = state["count"] = state["count"] + 1
    state["mean"].lerp_(gradient, 1 - _MEAN)
    for axis, size in enumerate(gradient.shape if gradient.ndim == 2 else ()):
        if size <= _LONGEST_AXIS:
            _follow(state, axis, gradient.movedim(axis, 0))
    state["square"].lerp_(_rotated(gradient, state).square(), 1 - _SQUARE)
    size = (state["square"] / (1 - _SQUARE**count)).sqrt_()
    if size.numel():  # directions that only rounding reaches must not be magnified
        size += 1e-6 * size.max() + torch.finfo(size.dtype).tiny
    return _rotated(_rotated(state["mean"], state) / size, state, back=True) / (1 - _MEAN**count)


def _follow(state: dict[str, Any], axis: int, rows: Tensor) -> None:
    """Update one axis's covariance and, now and then, its eigenvectors by a power step."""
    name, basis = f"covariance{axis}", state.get(f"basis{axis}")
    if basis is None:
        state[name] = rows.new_zeros(len(rows), len(rows))
        basis = state[f"basis{axis}"] = torch.eye(len(rows)).to(rows)
    covariance = state[name].addmm_(rows, rows.T, beta=_SQUARE)
    if state["count"] % _RENEW_EVERY == 0 or state["count"] < 4:
        image = covariance @ basis
        image = image / image.abs().max().clamp_min(torch.finfo(rows.dtype).tiny) + 1e-7 * basis
        order = (basis * image).sum(0).argsort(descending=True, stable=True)
        state["square"] = state["square"].index_select(axis, order)
        state[f"basis{axis}"] = torch.linalg.qr(image[:, order]).Q.contiguous()
