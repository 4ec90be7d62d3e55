"""The smooth kind: Newton's method for y, and the implicit function theorem for the gradients."""

from functools import partial

import torch
from torch import Tensor

from gmoba_torch.core.rows import choose_rows, dot, norm, ratio
from gmoba_torch.derivatives.linearization import Linearization
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower.base import Guess, LowerLevel, Response, full_accuracy
from gmoba_torch.lower.linear import LinearSolver, linear_solver
from gmoba_torch.lower.newton import Tolerances, newton

_LEAST_FORCING = 1e-3  # below this, a new linearization gains more than further CG steps


class Smooth(LowerLevel):
    """∇_y f = 0, so ∇φ_i = ∇_x F_i − ∇²_xy f·v_i, where ∇²_yy f·v_i = ∇_y F_i."""

    def solve(self, x: Tensor, y: Tensor, reduction: Tensor | None = None) -> tuple[Tensor, Tensor]:
        y, _, solved, _ = _solved(self.oracle, x, y, reduction)
        return y, solved

    def respond(
        self,
        guess: Guess,
        reduction: Tensor | None = None,
        *,
        probe: bool = False,
        corrected: bool = False,
    ) -> Response:
        accuracy = full_accuracy(guess.x.dtype)
        shrink = guess.x.new_full((len(guess),), accuracy) if reduction is None else reduction
        y, local, lower_solved, linear = _solved(self.oracle, guess.x, guess.y, reduction)
        direct, right_side = local.upper_gradients()
        residual = right_side - local.hessian_product(guess.v)
        # A guess that is worse than zero would only cost accuracy.
        left, whole = norm(linear.scaled(residual)), norm(linear.scaled(right_side))
        useful = (left < whole)[..., None]
        residual = torch.where(useful, residual, right_side)
        target = torch.maximum(shrink[:, None] * torch.fmin(left, whole), accuracy * whole)
        correction, convex, reached = linear.solve(local, residual, target)
        v = torch.where(useful, guess.v, 0.0) + correction
        if probe:
            convex &= linear.no_negative_curvature(local, y)
        values, accurate = local.objectives, shrink <= accuracy
        effect = dot(v, local.lower_gradient[:, None])  # F(y) − F(y*), to first order
        # Newton's own test can miss an error in y that the objectives would show.
        extent = linear.length(y) + norm(y - guess.y) + torch.finfo(y.dtype).tiny ** 0.4
        size = values.abs() + whole * extent[:, None]
        lower_solved = lower_solved & ~(accurate & (effect.abs() > accuracy**0.5 * size).any(1))
        if corrected:
            values = choose_rows(lower_solved, values - effect, values)
        # NaN in the lower level must show, even where the objectives never touch it.
        values = values + 0 * (local.lower_value + local.lower_gradient.sum(1))[:, None]
        gradients = direct - local.second_products(v)[0]
        solved, error = lower_solved & reached, effect.abs() if corrected else None
        found = Response(
            guess.x, y, v, values, gradients, convex, solved, accurate=accurate, error=error
        )
        return found.constrained(self.oracle, direct, right_side)


def _solved(
    oracle: Oracle, x: Tensor, y: Tensor, reduction: Tensor | None
) -> tuple[Tensor, Linearization, Tensor, LinearSolver]:
    """y*(x), the derivatives there, which points got that far, and their linear solver."""
    local, accuracy = oracle.at(x, y), full_accuracy(y.dtype)
    linear = linear_solver(oracle, local, y)
    slope = norm(linear.scaled(local.lower_gradient))
    enough = torch.zeros_like(slope)  # a slope at which the start counts as solved
    if reduction is None:
        reduction = torch.full_like(slope, accuracy)
        enough = 0.1 * accuracy * norm(linear.scaled(local.hessian_product(y[:, None])[:, 0]))
    forcing = 0.5 * torch.fmax(reduction, ratio(enough, slope).clamp_max(0.2))
    wanted = Tolerances(reduction, enough, True, forcing.clamp_min(_LEAST_FORCING), _LEAST_FORCING)
    return *newton(partial(oracle.at, x), local, y, linear, wanted), linear
