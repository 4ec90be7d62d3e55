"""Checks that every kind with constraints or kinks makes of its solution."""

import torch
from torch import Tensor

from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.rows import dot, norm, ratio
from gmoba_torch.derivatives.linearization import pull_back, rows_of_jacobian
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower.base import Response, constraint_tolerances

_OVERSHOOT = 3.0  # times the tolerance: how far a rescue aims past the edge of feasibility
_CHORDS = (0.03, 0.1, 0.3, 1.0) * 3  # of y's scale: along these, each constraint must be convex


def with_violation(
    oracle: Oracle,
    response: Response,
    x: Tensor,
    limits: Tensor,
    slopes: Tensor,
    infeasible: Tensor,
) -> Response:
    """With the lower constraints' violation and, where no y is feasible, a move of x toward one.

    ``limits`` [points, k] have their graph from the leaf x, and ``slopes`` are the lengths of their
    gradients in y.
    """
    if not limits.shape[1]:
        return response
    values = limits.detach()
    if len(alone := ((slopes == 0) & (values > 0)).any(0).nonzero()[:, 0]):  # x alone sets these
        own = norm(rows_of_jacobian(limits[:, alone], x) * oracle.extent.widths)
        slopes = slopes.index_copy(1, alone, slopes[:, alone].hypot(own))
        infeasible = infeasible | (values > constraint_tolerances(slopes))[:, alone].any(1)
    tolerances, slopes = constraint_tolerances(slopes), slopes.where(slopes > 0, 1.0)
    rescue = torch.zeros_like(response.x)
    if infeasible.any():
        # The least violation is a distance from the x that have a feasible y: step along its slope.
        excess = (values / slopes).clamp_min(0) * infeasible[:, None]
        slope = pull_back([limits], [excess / slopes], [x])[0]
        fall = dot(excess, excess + _OVERSHOOT * (tolerances / slopes) ** 1.2)
        rescue = -slope * ratio(fall, dot(slope, slope))[:, None]
    # The tolerance is scaled so that the largest value stands for the worst in its own units.
    violation, worst = values.amax(1).clamp_min(0), (values / tolerances).amax(1)
    tolerance = torch.where(worst > 0, violation / worst, 1.0)
    return response.replace(lower_violation=violation, lower_tolerance=tolerance, rescue=rescue)


def convex_along_chords(
    oracle: Oracle, x: Tensor, y: Tensor, centre: Tensor, slopes: Tensor
) -> Tensor:
    """Whether the lower constraints, with the values ``centre`` at y, pass a test of convexity."""
    generator, convex = make_generator("chords"), torch.ones_like(y[:, 0], dtype=torch.bool)
    for length in _CHORDS:
        half = length * (1 + y.abs()) * torch.randn(y.shape[1], generator=generator).to(y)
        ends = torch.stack(
            [oracle.constraints("lower_constraints", x, y + s * half).detach() for s in (1, -1)]
        )
        noise = torch.finfo(y.dtype).eps ** 0.6 * (ends.abs().sum(0) + centre.abs() + slopes)
        convex &= ~(ends.mean(0) < centre - noise).any(1)
    return convex


def same_objectives(oracle: Oracle, x: Tensor, y: Tensor, other: Tensor, slopes: Tensor) -> Tensor:
    """Whether another solution of the lower level has y's objectives, which have ``slopes``."""
    eps = torch.finfo(x.dtype).eps
    # An objective at its least has no slope, so its change across the solutions' set is the unit.
    across = torch.randn(y.shape[1], generator=make_generator("across")).to(y)
    across = y + norm(other - y)[:, None] * across / norm(across)
    here, there, off = (oracle.at(x, own.to(x)).objectives for own in (y, other, across))
    reach = (off - here).abs().nan_to_num(0, 0, 0) + norm(slopes) * (1 + norm(y))[:, None]
    return ~((there - here).abs() > eps**0.25 * reach + eps**0.75 * here.abs()).any(1)
