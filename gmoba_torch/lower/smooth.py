"""The smooth kind: Newton's method for y, and the implicit function theorem for the gradients."""

import torch
from torch import Tensor

from gmoba_torch.core.rows import choose_rows, dot, norm, ratio
from gmoba_torch.derivatives.linearization import Linearization
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower.base import Guess, LowerLevel, Response, full_accuracy
from gmoba_torch.lower.linear import LinearSolver, linear_solver

_NEWTON_STEPS = 60
_TIGHTEST_NEWTON_SOLVE = 1e-3  # beyond this, a new linearization gains more than further CG


class Smooth(LowerLevel):
    """∇_y f = 0, so ∇φ_i = ∇_x F_i − ∇²_xy f·v_i, where ∇²_yy f·v_i = ∇_y F_i."""

    def solve(self, x: Tensor, y: Tensor, reduction: Tensor | None = None) -> tuple[Tensor, Tensor]:
        y, _, solved, _ = _newton(self.oracle, x, y, reduction)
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
        y, local, lower_solved, linear = _newton(self.oracle, guess.x, guess.y, reduction)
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
        return found.split(self.oracle.m, direct, right_side)


def _newton(
    oracle: Oracle, x: Tensor, y: Tensor, reduction: Tensor | None
) -> tuple[Tensor, Linearization, Tensor, LinearSolver]:
    start, eps, accuracy = y, torch.finfo(y.dtype).eps, full_accuracy(y.dtype)
    local = oracle.at(x, y)
    linear = linear_solver(oracle, local, y)
    slope = norm(linear.scaled(local.lower_gradient))
    enough = torch.zeros_like(slope)  # a slope at which y counts as solved
    if reduction is None:
        reduction = torch.full_like(slope, accuracy)
        enough = 0.1 * accuracy * norm(linear.scaled(local.hessian_product(y[:, None])[:, 0]))
    solved = slope <= enough
    active = ~solved & (slope + local.lower_value).isfinite()
    forcing = 0.5 * torch.fmax(reduction, ratio(enough, slope).clamp_max(0.2))
    forcing = forcing.clamp_min(_TIGHTEST_NEWTON_SOLVE)
    reach = torch.ones_like(slope)
    for _ in range(_NEWTON_STEPS):
        if not active.any():
            break
        gradient, value = local.lower_gradient, local.lower_value
        target = torch.where(active, forcing * slope, torch.inf)
        found, convex, _ = linear.solve(local, -gradient[:, None], target[:, None])
        step = found[:, 0]
        # Without positive curvature there is no Newton step, so go downhill at the scale of y.
        downhill = -gradient * ratio(1 + norm(y), norm(gradient))[:, None]
        step = choose_rows(convex | (norm(step) > 0), step, downhill)
        length = linear.length(step)
        # Nearly flat regions give huge steps; earlier backtracking bounds the next attempt.
        fraction = torch.where(active, (4 * reach).clamp_max(1), 0.0)
        descent = dot(gradient, step)
        for _ in range(40):
            trial = choose_rows(fraction > 0, y + fraction[:, None] * step, y)
            local = oracle.at(x, trial)
            change, new_slope = local.lower_value - value, norm(linear.scaled(local.lower_gradient))
            decreased = change <= 1e-4 * fraction * descent
            # Near the solution, f's change drowns in rounding while its gradient still shrinks.
            # A convex f cannot have risen by more than its slope at the trial.
            no_overshoot = dot(local.lower_gradient, step) <= -1e-3 * descent
            allowed = eps**0.5 * value.abs() - no_overshoot * descent
            sharper = (new_slope < 0.9 * slope) & (change <= allowed)
            tiny = fraction * length <= eps**0.5 * linear.length(y)
            failed = (fraction > 0) & ~((decreased | sharper | tiny) & new_slope.isfinite())
            if not failed.any():
                break
            fraction = torch.where(failed, fraction / 4, fraction)
        error = length * ratio(new_slope, slope)
        # A start that is far off in one stiff coordinate must not loosen an accurate solve.
        moved = torch.where(reduction > accuracy, linear.length(trial - start), norm(trial - start))
        wanted = reduction * moved + accuracy * linear.length(trial)
        rounding = eps**0.5 * (linear.length(y) + norm(start))
        at_rounding = (new_slope >= 0.9 * slope) & (length <= rounding)
        solved |= active & convex & ((error <= wanted) | at_rounding)
        stuck = (
            failed
            | (tiny & (fraction < 1) & ~sharper)
            | (norm(trial) > eps**-1 * (1 + norm(start)))
        )
        active &= ~solved & ~stuck
        y, slope, reach = trial, new_slope, fraction
        forcing = (0.5 * ratio(wanted, error)).clamp(_TIGHTEST_NEWTON_SOLVE, 0.1)
    return y, local, solved, linear
