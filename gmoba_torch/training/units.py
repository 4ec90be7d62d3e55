"""How far x must move to matter, so that its steps do not depend on how it is scaled.

A tensor's unit is the move of its entries that changes ∇_y f by about a quarter of its length. It
is searched for by finite differences, on one batch.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.errors import InputError
from gmoba_torch.derivatives.linearization import pull_back
from gmoba_torch.training.optimized import flattened
from gmoba_torch.training.optimized import length as joint_length
from gmoba_torch.training.trainings import Trainee

_TRIES, _REFINING = 30, 8  # the second limit holds once the wanted change lies between two tries
_FACTORS = (1 / 8, 3.0)  # between two tries, as an entry may act through an exponential
_CONVERGED = 0.1  # of the first gradient's length
_NOTICEABLE = 0.25  # of f's gradient in y: small enough for a bounded weight to reach
_SOLVED = 0.1  # of the gradient that the goals' distance would give
_NEAR_ENOUGH = 1.5  # the search ends within this factor of a noticeable change
_USUAL = 20  # only a length that is off 1 by a larger factor gets a last correction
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
        return flattened([p.grad for p in model.parameters if p.grad is not None])

    base, units = slope(trainee, x), torch.ones_like(x)
    # The gradient of a training that has converged is no yardstick, but its first one is.
    fresh = Trainee(oracle, x, first_y)
    at_first = slope(fresh, x)
    first = float(at_first.norm())
    # Nor is that of a first y that is solved already. It is then moved until the goals notice.
    fresh.assign(first_y + _noticed_by_goals(fresh, x))
    moved = float((slope(fresh, x) - at_first).norm()) / _NOTICEABLE
    first = moved if first < _SOLVED * moved < torch.inf else first
    usual = float(base.norm()) if base.norm() > _CONVERGED * first else first / _NOTICEABLE
    signs = _signs(x)

    def effect(columns: Tensor, length: float) -> tuple[float, float]:
        move = torch.zeros_like(x).index_copy(0, columns, length * signs[columns])
        tried = oracle.terms.project(torch.stack([x + move, x - move]))
        changes = torch.stack([(slope(trainee, row) - base).norm() for row in tried])
        return float((tried - x).abs().max()), float(changes.nan_to_num(torch.inf).max()) / usual

    sizes = oracle.x_layout.sizes if len(oracle.x_layout.sizes) <= _MOST_ENTRIES else [len(x)]
    for columns in torch.arange(len(x), device=x.device).split(sizes) if usual > 0 else ():
        units[columns] = noticeable(partial(effect, columns))[0]
    trainee.buffers = statistics
    return units


def _signs(like: Tensor) -> Tensor:
    return torch.randn(len(like), generator=make_generator("units")).sign().to(like)


def _noticed_by_goals(model: Trainee, x: Tensor) -> Tensor:
    """A move of the model's y [ny] that changes each goal's gradient noticeably, or else 0."""
    y, batch = model.flat(), model.batch("upper", 0)

    def slopes(row: Tensor) -> list[Tensor]:
        model.assign(row)
        goals = [goal for goal in model.goals(x, batch, 0) if goal.requires_grad]
        return [flattened(pull_back([g], [torch.ones_like(g)], model.parameters)) for g in goals]

    before, signs = slopes(y), _signs(y)

    def effect(length: float) -> tuple[float, float]:
        pairs = zip(before, slopes(y + length * signs), strict=True)
        changes = [joint_length([b - a]) / joint_length([a]) for a, b in pairs if a.any()]
        least = min(filter(None, changes), default=0.0)
        return length, least if math.isfinite(least) else math.inf

    length, reached = noticeable(effect)
    return length * signs * reached


def noticeable(effect: Callable[[float], tuple[float, float]]) -> tuple[float, bool]:
    """The length that has a noticeable effect or the largest, and whether that is noticeable.

    ``effect`` maps a length to what X leaves of it, and the relative change. The search starts
    at 1, and gives 1 where the change is a jump that no shorter length avoids.
    """
    length, unit, changes = 1.0, 1.0, list[float]()
    for _ in range(_TRIES):
        allowed, change = effect(length)
        if change == 0 or (length > unit and change < _NEAR_ENOUGH * changes[-1]):
            break
        unit, changes = min(length, allowed), [*changes, change]
        factor = min(max(_NOTICEABLE / change, _FACTORS[0]), _FACTORS[1])
        between = min(changes) < _NOTICEABLE < max(changes) and len(changes) >= _REFINING
        if 1 / _NEAR_ENOUGH < factor < _NEAR_ENOUGH:
            return unit * (1 if 1 / _USUAL < unit < _USUAL else factor), True
        if between:
            break
        length = unit * factor
    if min(changes, default=math.inf) > _NOTICEABLE:
        return 1.0, False
    return unit, max(changes) > _NOTICEABLE
