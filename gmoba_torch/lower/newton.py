"""Newton's method for y, with conjugate gradients and a line search, on a batch of points."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

import torch
from torch import Tensor

from gmoba_torch.core.rows import choose_rows, dot, norm, ratio
from gmoba_torch.lower.base import full_accuracy
from gmoba_torch.lower.linear import HessianProducts, LinearSolver

_STEPS, _BACKTRACKS = 60, 40
_LOOSEST_FORCING = 0.1


class LocalModel(HessianProducts, Protocol):
    """f around some y [points, ny]."""

    @property
    def lower_value(self) -> Tensor: ...

    @property
    def lower_gradient(self) -> Tensor: ...


Local = TypeVar("Local", bound=LocalModel)


@dataclass(frozen=True)
class Tolerances:
    """When a point is solved, and how tightly each linear system is. Tensors are [points].

    Attributes:
        reduction: y is solved once its error is this share of the way that it has come.
        slope: or once its gradient is this short. With ``start_only``, only at the start.
        first_forcing: the share of the gradient that the first step's linear solve may leave.
        least_forcing: the same for later steps, at least.
    """

    reduction: Tensor
    slope: Tensor
    start_only: bool
    first_forcing: Tensor | float
    least_forcing: float


def newton(
    at: Callable[[Tensor], Local], local: Local, y: Tensor, linear: LinearSolver, wanted: Tolerances
) -> tuple[Tensor, Local, Tensor]:
    """From y and ``local`` = at(y): the last y, f around it, and which points are solved."""
    start, eps, accuracy = y, torch.finfo(y.dtype).eps, full_accuracy(y.dtype)
    slope, forcing = norm(linear.scaled(local.lower_gradient)), wanted.first_forcing
    solved, reach = slope <= wanted.slope, torch.ones_like(slope)
    active = ~solved & (slope + local.lower_value).isfinite()
    for _ in range(_STEPS):
        if not active.any():
            break
        gradient, value = local.lower_gradient, local.lower_value
        target = torch.where(active, forcing * slope, torch.inf)
        solution, convex, _ = linear.solve(local, -gradient[:, None], target[:, None])
        step = solution[:, 0]
        # Without positive curvature there is no Newton step, so go downhill at the scale of y.
        downhill = -gradient * ratio(1 + norm(y), norm(gradient))[:, None]
        step = choose_rows(convex | (norm(step) > 0), step, downhill)
        length, descent, rounding = (
            linear.length(step),
            dot(gradient, step),
            eps**0.5 * linear.length(y),
        )
        # Nearly flat regions give huge steps, so the last line search bounds the next attempt.
        fraction = torch.where(active, (4 * reach).clamp_max(1), 0.0)
        for _ in range(_BACKTRACKS):
            trial = choose_rows(fraction > 0, y + fraction[:, None] * step, y)
            local = at(trial)
            change, new_slope = local.lower_value - value, norm(linear.scaled(local.lower_gradient))
            decreased = change <= 1e-4 * fraction * descent
            # Near the solution, f's change drowns in rounding while its gradient still shrinks.
            # A convex f cannot have risen by more than its slope at the trial.
            no_overshoot = dot(local.lower_gradient, step) <= -1e-3 * descent
            allowed = eps**0.5 * value.abs() - no_overshoot * descent
            sharper = (new_slope < 0.9 * slope) & (change <= allowed)
            tiny = fraction * length <= rounding
            failed = (fraction > 0) & ~((decreased | sharper | tiny) & new_slope.isfinite())
            if not failed.any():
                break
            fraction = torch.where(failed, fraction / 4, fraction)
        if not wanted.start_only:
            solved |= active & (new_slope <= wanted.slope)
            if solved.all():
                return trial, local, solved
        # A start that is far off in one stiff coordinate must not loosen an accurate solve.
        way = trial - start
        moved = torch.where(wanted.reduction > accuracy, linear.length(way), norm(way))
        error = length * ratio(new_slope, slope)
        enough = wanted.reduction * moved + accuracy * linear.length(trial)
        at_rounding = (new_slope >= 0.9 * slope) & (length <= rounding + eps**0.5 * norm(start))
        solved |= active & convex & ((error <= enough) | at_rounding)
        escaped = norm(trial) > eps**-1 * (1 + norm(start))
        active &= ~solved & ~(failed | (tiny & (fraction < 1) & ~sharper) | escaped)
        y, slope, reach = trial, new_slope, fraction
        forcing = (0.5 * ratio(enough, error)).clamp(wanted.least_forcing, _LOOSEST_FORCING)
    return y, local, solved
