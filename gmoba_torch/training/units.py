"""How far x must move to matter, so that its steps do not depend on how it is scaled."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.errors import InputError
from gmoba_torch.training.trainee import Trainee

_TRIES = 8
_FACTORS = (1 / 8, 3.0)  # between two tries, as an entry may act through an exponential
_CONVERGED = 0.1  # of the first gradient's length
_NOTICEABLE = 0.25  # of f's gradient in y: small enough for a bounded weight to reach
_NEAR_ENOUGH = 1.5
_MOST_ENTRIES = 8  # with more tensors than this, x is a network, and they share one unit


def acts_through_loss(trainee: Trainee, x: Tensor, *, required: bool) -> bool:
    """Whether x has a gradient through the lower level."""
    x, batch = x.detach().requires_grad_(), trainee.batch("lower", 0)
    _, for_x = trainee.differentiate(x, batch, 0)
    if all(parameter.grad is None for parameter in trainee.parameters):
        raise InputError("lower does not depend on y. Call the model as self.model(y, inputs).")
    if for_x is None and required:
        raise InputError(
            "lower does not depend on x, so there is nothing to tune. Use x in the loss, without "
            "detach() or item(), or in the settings of lower_optimizer(self, parameters, x)."
        )
    return for_x is not None


def units_of(trainee: Trainee, x: Tensor, first_y: Tensor, draw: int) -> Tensor:
    """[nx]: for each tensor of x, the move of its entries that changes ∇_y f noticeably."""
    oracle, batch = trainee.oracle, trainee.batch("lower", draw)
    statistics = [buffer.clone() for buffer in trainee.buffers]

    def slope(model: Trainee, at: Tensor) -> Tensor:
        model.differentiate(at, batch, draw)
        gradients = [p.grad for p in model.parameters if p.grad is not None]
        return torch.cat([gradient.to_dense().reshape(-1) for gradient in gradients])

    base, units = slope(trainee, x), torch.ones_like(x)
    # The gradient of a training that has converged is no yardstick, but its first one is.
    first = float(slope(Trainee(oracle, x, first_y), x).norm())
    usual = float(base.norm()) if base.norm() > _CONVERGED * first else first / _NOTICEABLE
    signs = torch.randn(len(x), generator=make_generator("units")).sign().to(x)

    def effect(columns: Tensor, length: float) -> tuple[float, float]:
        move = torch.zeros_like(x).index_copy(0, columns, length * signs[columns])
        tried = oracle.terms.project(torch.stack([x + move, x - move]))
        changes = torch.stack([(slope(trainee, row) - base).norm() for row in tried])
        return float((tried - x).abs().max()), float(changes.nan_to_num(torch.inf).max()) / usual

    sizes = oracle.x_layout.sizes if len(oracle.x_layout.sizes) <= _MOST_ENTRIES else [len(x)]
    for columns in torch.arange(len(x), device=x.device).split(sizes) if usual > 0 else ():
        units[columns] = _noticeable(partial(effect, columns))
    trainee.buffers = statistics
    return units


def _noticeable(effect: Callable[[float], tuple[float, float]]) -> float:
    """Searches from 1. ``effect`` maps a length to what X leaves of it, and the relative change."""
    length, unit, before = 1.0, 1.0, 0.0
    for _ in range(_TRIES):
        allowed, change = effect(length)
        saturated = length > unit and change < _NEAR_ENOUGH * before
        if change == 0 or saturated:
            break
        unit, before = min(length, allowed), change
        factor = min(max(_NOTICEABLE / change, _FACTORS[0]), _FACTORS[1])
        if 1 / _NEAR_ENOUGH < factor < _NEAR_ENOUGH:
            break
        length = unit * factor
    return unit
