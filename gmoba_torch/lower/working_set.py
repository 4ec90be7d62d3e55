"""The kind for a long y with an L1 norm or bounds, such as a wide Lasso. It forms no matrix.

Each step frees the entries that most want to leave their kinks, takes a Newton step on all free
entries from Hessian-vector products, and stops every entry at the next kink on its way. This is an
orthant-wise projected Newton method with a growing working set (Keskar et al., 2016).
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.rows import choose_rows, dot, norm, ratio
from gmoba_torch.derivatives.linearization import Linearization, for_each_seed, pull_back
from gmoba_torch.lower.base import Guess, LowerLevel, Response, full_accuracy

_STEPS, _BACKTRACKS = 200, 30
_FEWEST_FREED, _FREED_SHARE = 30, 0.3  # entries freed in a step, and as a share of the free ones
_ROUGH_FORCING, _FORCING = 0.2, 0.01  # while the free entries still change, and after that
_ROUGH_KRYLOV_STEPS, _KRYLOV_STEPS = 30, 2000
_PROBES = 4
_NOT_UNIQUE = (
    "y is not unique, as with repeated columns in a Lasso, and the objectives differ between its "
    "solutions. The front is for the one that shares equally. Add a small ridge term to lower."
)


@dataclass(frozen=True)
class _Term:
    """weight·|y − centre| between ``low`` and ``high``. Each is [points, ny]."""

    weight: Tensor
    centre: Tensor
    low: Tensor
    high: Tensor

    def value(self, y: Tensor) -> Tensor:
        return dot(self.weight, (y - self.centre).abs())

    def held(self, y: Tensor) -> Tensor:
        return ((y == self.centre) & (self.weight > 0)) | (y == self.low) | (y == self.high)

    def least_slope(self, y: Tensor, gradient: Tensor) -> Tensor:
        """The shortest subgradient of f + g, which is 0 at the solution."""
        offset = y - self.centre
        rising = (gradient + self.weight.where(offset >= 0, -self.weight)).clamp_max(0)
        falling = (gradient + self.weight.where(offset > 0, -self.weight)).clamp_min(0)
        return rising * (y < self.high) + falling * (y > self.low)

    def orthant(self, y: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        """The bounds within which g is linear, around y and toward the way down."""
        side = (y - self.centre).where(y != self.centre, -slope) * (self.weight > 0)
        low = self.low.where(side <= 0, self.low.maximum(self.centre))
        return low, self.high.where(side >= 0, self.high.minimum(self.centre))


class WorkingSet(LowerLevel):
    neighbours = 8

    def solve(self, x: Tensor, y: Tensor, reduction: Tensor | None = None) -> tuple[Tensor, Tensor]:
        y, _, _, solved = self._solved(x, y, reduction)
        return y, solved

    def _solved(
        self, x: Tensor, y: Tensor, reduction: Tensor | None
    ) -> tuple[Tensor, Linearization, _Term, Tensor]:
        assert self.oracle.lower_term is not None
        term = _Term(*self.oracle.lower_term.constants(x.detach(), y).unbind(1))
        y, eps = y.clamp(term.low, term.high), torch.finfo(y.dtype).eps
        local = self.oracle.at(x, y)
        slope = term.least_slope(y, local.lower_gradient)
        size = norm(local.lower_gradient * ~term.held(y)) + norm(slope)
        wanted = max(full_accuracy(y.dtype), 10 * eps) * size
        if reduction is not None:  # the support must be nearly right for the gradient to be
            wanted = wanted.maximum(reduction**2 * norm(slope).minimum(0.03 * size))
        active, changing = norm(slope) > wanted, torch.ones_like(size, dtype=torch.bool)
        for _ in range(_STEPS):
            if not active.any():
                break
            held = term.held(y)
            free = (~held | _most_eager(slope.abs() * held, (~held).sum(1))) & active[:, None]
            forcing = torch.where(changing, _ROUGH_FORCING, _FORCING)
            target = (forcing * norm(slope * free)).maximum(wanted / 2)
            steps = _ROUGH_KRYLOV_STEPS if changing[active].all() else 10 * _ROUGH_KRYLOV_STEPS
            step = _free_solve(local, free, -slope[:, None], target[:, None], steps)[0][:, 0]
            moved, local, fell = self._searched(x, y, local, term, slope, step, active)
            changing, y = (term.held(moved) != held).any(1), moved
            slope = term.least_slope(y, local.lower_gradient)
            active &= fell & (norm(slope) > wanted)
        return y, local, term, norm(slope) <= torch.maximum(wanted, eps**0.5 * size)

    def _searched(
        self,
        x: Tensor,
        y: Tensor,
        old: Linearization,
        term: _Term,
        slope: Tensor,
        step: Tensor,
        active: Tensor,
    ) -> tuple[Tensor, Linearization, Tensor]:
        """y after a projected line search, f around it, and which points have gone downhill."""
        (low, high), before = term.orthant(y, slope), old.lower_value + term.value(y)
        step = choose_rows(
            dot(step, slope) < 0, step, -slope * ratio(1 + norm(y), norm(slope))[:, None]
        )
        rounding, share = 8 * torch.finfo(y.dtype).eps * before.abs(), active.to(y)
        for _ in range(_BACKTRACKS):
            trial = choose_rows(share > 0, (y + share[:, None] * step).clamp(low, high), y)
            local = self.oracle.at(x, trial)
            change = local.lower_value + term.value(trial) - before
            failed = active & ~(change <= 1e-4 * dot(slope, trial - y).clamp_max(0) + rounding)
            if not failed.any():
                break
            share = share.where(~failed, share / 3)
        return trial, local, ~failed & (trial != y).any(1)

    def respond(
        self,
        guess: Guess,
        reduction: Tensor | None = None,
        *,
        probe: bool = False,
        corrected: bool = False,
    ) -> Response:
        oracle, x, accuracy = self.oracle, guess.x, full_accuracy(guess.x.dtype)
        y, local, term, solved = self._solved(x, guess.y, reduction)
        shrink = (
            x.new_full((len(x),), accuracy) if reduction is None else reduction.clamp_min(accuracy)
        )
        free, (direct, right_side) = ~term.held(y), local.upper_gradients()
        v, whole = guess.v * free[:, None], norm(right_side * free[:, None])
        residual = (right_side - local.hessian_product(v)) * free[:, None]
        useful = (norm(residual) < whole)[..., None]
        v, residual = v * useful, residual.where(useful, right_side * free[:, None])
        target = torch.maximum(shrink[:, None] ** 2 * norm(residual), accuracy**0.8 * whole)
        correction, left, convex, ended = _free_solve(local, free, residual, target, _KRYLOV_STEPS)
        v, accurate = v + correction, shrink <= accuracy
        if probe and (accurate[:, None] & (norm(left) > accuracy**0.3 * whole)).any():
            oracle.check.remark("not unique", _NOT_UNIQUE)
        values = local.objectives + 0 * local.lower_value[:, None]
        effect = dot(v, term.least_slope(y, local.lower_gradient)[:, None])
        values = choose_rows(solved, values - effect, values) if corrected else values
        for_x, for_y = local.second_products(v)
        gradients = direct - for_x + self._through_term(x, y, term, v, right_side - for_y)
        found = Response(x, y, v, values, gradients, convex, solved & ended, accurate=accurate)
        return found.replace(error=effect.abs() if corrected else None).constrained(
            oracle, direct, right_side
        )

    def _through_term(self, x: Tensor, y: Tensor, term: _Term, v: Tensor, force: Tensor) -> Tensor:
        """The gradients' part from x's effect on the weights and the kinks that hold entries."""
        assert self.oracle.lower_term is not None
        leaf = x.detach().requires_grad_()
        weight, centre, low, high = self.oracle.lower_term.constants(leaf, y).unbind(1)
        kink = torch.where(y == term.low, low, torch.where(y == term.high, high, centre))
        outputs, held = [weight * (y - term.centre).sign(), kink], term.held(y)

        def pulled(seed: Tensor) -> Tensor:
            return pull_back(outputs, seed.unbind(), [leaf])[0]

        return for_each_seed(
            pulled, torch.stack([-v, force * held[:, None]]).movedim(2, 0)
        ).transpose(0, 1)


def _most_eager(slopes: Tensor, free: Tensor) -> Tensor:
    """The held entries with the longest slopes. Equal ones go together, so that they share."""
    counts = (_FREED_SHARE * free).long().clamp(_FEWEST_FREED).clamp_max(slopes.shape[1])
    least = slopes.topk(int(counts.max())).values.gather(1, counts[:, None] - 1)
    return (slopes > 0) & (slopes >= least * (1 - torch.finfo(slopes.dtype).eps ** 0.5))


def _free_solve(
    local: Linearization, free: Tensor, right_side: Tensor, target: Tensor, steps: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """``_conjugate_residuals`` on the Hessian's block of the ``free`` entries [points, ny]."""
    columns = free.any(0).nonzero()[:, 0]
    mask = free[:, None, columns]

    def whole(vectors: Tensor) -> Tensor:
        return vectors.new_zeros(*vectors.shape[:2], free.shape[1]).index_copy_(2, columns, vectors)

    def product(vectors: Tensor) -> Tensor:
        return local.hessian_product(whole(vectors))[..., columns] * mask

    # Rare and frequent words differ by orders of magnitude, so each row is scaled by its length.
    probes = torch.randn(_PROBES, len(columns), generator=make_generator("rows")).to(right_side)
    lengths = product(probes * mask).square().mean(1, True).sqrt()
    scale = mask * lengths.where(lengths > 0, 1.0).rsqrt()
    right = right_side[..., columns] * mask
    target = target * ratio(norm(right * scale), norm(right))
    found, left, convex, ended = _conjugate_residuals(
        lambda vectors: product(vectors * scale) * scale, right * scale, target, steps
    )
    return whole(found * scale), whole(ratio(left, scale)), convex, ended


def _conjugate_residuals(
    product: Callable[[Tensor], Tensor], residual: Tensor, target: Tensor, steps: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A least-squares solution for residuals [points, k, size], and what is left of them.

    Unlike conjugate gradients, it also converges where the matrix is singular, as with repeated
    columns. It also says which points met no negative curvature, and which ended in time.
    """
    solution, direction, image = (torch.zeros_like(residual) for _ in range(3))
    active, eps = norm(residual) > target, torch.finfo(residual.dtype).eps
    energy, largest, convex = torch.ones_like(target), torch.zeros_like(target), active | True
    for _ in range(steps):
        if not active.any():
            break
        bent, length = product(residual), norm(residual)
        earlier, energy = energy, dot(residual, bent)
        largest = largest.maximum(ratio(norm(bent), length))
        convex &= ~(active & (energy < -(eps**0.5) * largest * length**2))
        # What is left lies in the null space once the matrix does almost nothing to it.
        active &= (energy > 0) & (norm(bent) > eps**0.45 * largest * length)
        keep = torch.where(active, energy / earlier, 0.0)[..., None]
        direction, image = residual + keep * direction, bent + keep * image
        size = torch.where(active, energy / dot(image, image), 0.0)[..., None]
        solution, residual = solution + size * direction, residual - size * image
        active &= norm(residual) > target
    return solution, residual, convex.all(1), ~active.any(1)
