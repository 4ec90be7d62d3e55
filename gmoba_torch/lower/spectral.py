"""Step sizes for single-loop updates, from power iterations on the problem's curvature."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.rows import Rows, dot, mix, norm, ratio, unit_length
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower import Guess, lower_level


@dataclass(frozen=True, eq=False)
class Curvatures(Rows):
    """Estimates for each point. They are 0 where the problem is flat."""

    lower: Tensor  # the largest eigenvalue of ∇²_yy f
    upper: Tensor  # the largest eigenvalue, in size, of the Hessian of Σ w_i φ_i
    tracking: Tensor  # the curvature of f along y's response to that stiffest move of x
    response: Tensor  # how far y moves for each unit of that move
    slopes: Tensor  # ‖∇φ_i‖, [points, m]

    def steps(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """α and β = η, each [points].

        y and v close the share ``tracking/lower`` of their lag in a step, and x must not outrun
        them. Where there is no curvature, a step moves x by at most a tenth of its scale.
        """
        beta = ratio(torch.ones_like(self.lower), self.lower)
        stiffness = ratio(self.upper, (self.tracking * beta).clamp(1e-3, 1))
        limit = torch.maximum(2 * stiffness, 10 * self.slopes.amin(1) / (1 + norm(x)))
        return torch.where(limit > 0, 1 / limit, 1.0), torch.where(beta > 0, beta, 1.0)

    def leverage(self) -> Tensor:
        """The error in the hypergradient for each unit of residual in y and in v, [points, 2]."""
        for_y = ratio(self.upper, self.tracking * self.response)
        factors = torch.stack([for_y, self.response], dim=1)
        return torch.where(factors > 0, factors, 1.0)


def _random_like(rows: Tensor) -> Tensor:
    return unit_length(
        torch.randn(rows.shape[1], generator=make_generator("power")).to(rows).expand_as(rows)
    )


def largest_lower_curvature(oracle: Oracle, x: Tensor, y: Tensor) -> Tensor:
    """The largest eigenvalue of ∇²_yy f for each point, approached from below."""
    local, image = oracle.at(x, y), _random_like(y)
    for _ in range(12):
        image = local.product(unit_length(image)[:, None])[:, 0]
    return norm(image)


def curvatures(oracle: Oracle, guess: Guess, weights: Tensor) -> Curvatures:
    """Estimates at x for the weights [points, m], by differences of hypergradients."""
    loose = guess.x.new_full((len(guess),), 1e-2)
    base = lower_level(oracle).respond(guess, loose * 1e-3)
    width = 1e-2 * (1 + norm(guess.x))[:, None] / guess.x.shape[1] ** 0.25
    image, moved = _random_like(guess.x), base
    for _ in range(5):
        x = oracle.terms.project(guess.x + width * unit_length(image))
        moved = lower_level(oracle).respond(Guess(x, base.y, base.v), loose)
        image = ratio(mix(weights, moved.gradients - base.gradients), norm(x - guess.x)[:, None])
    response = unit_length(moved.y - base.y)
    along = dot(response, oracle.at(base.x, base.y).product(response[:, None])[:, 0])
    lower = torch.maximum(
        largest_lower_curvature(oracle, guess.x, guess.y),
        largest_lower_curvature(oracle, base.x, base.y),
    )
    tracking = torch.where(along > 0, along, lower)
    gain = ratio(norm(moved.y - base.y), norm(moved.x - base.x))
    return Curvatures(lower, norm(image), tracking, gain, weights * norm(base.gradients))


def worst_curvatures(oracle: Oracle, x: Tensor, y: Tensor, weights: Tensor) -> Curvatures:
    """With the steepest objective's slope for all, so that their steps suit any preference."""
    curvature = curvatures(oracle, Guess.cold(oracle, x, y), weights)
    return curvature.replace(slopes=curvature.slopes.amax(1, keepdim=True))
