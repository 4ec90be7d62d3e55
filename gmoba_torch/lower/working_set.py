"""The kind for a long y with an L1 norm or bounds, such as a wide Lasso. It forms no matrix.

Each step frees the entries that most want to leave their kinks, takes a Newton step on all free
entries from Hessian-vector products, and stops every entry at the next kink on its way. This is an
orthant-wise projected Newton method with a growing working set (Keskar et al., 2016).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.rows import choose_rows, dot, norm, ratio
from gmoba_torch.derivatives.linearization import Linearization, transposed_products
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower.base import Adjoints, Solution, Solver, System, full_accuracy
from gmoba_torch.lower.conditions import SMALL
from gmoba_torch.lower.krylov import conjugate_residuals
from gmoba_torch.lower.linear import warm_start
from gmoba_torch.lower.newton import line_search

_STEPS = 200
_THIRDS = tuple(3.0**-k for k in range(30))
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


class WorkingSet(Solver):
    """The kind for a long y with an L1 norm, and perhaps bounds."""

    neighbours = 8

    @classmethod
    def suiting(cls, oracle: Oracle) -> Solver | None:
        term = oracle.lower_term
        lasso = term is not None and term.entrywise and term.has_l1 and not oracle.lower_limits
        return cls() if lasso and oracle.y_layout.size > SMALL and not oracle.equation else None

    def solve(self, oracle: Oracle, x: Tensor, y: Tensor, reduction: Tensor | None) -> Solution:
        assert oracle.lower_term is not None
        term = _Term(*oracle.lower_term.constants(x.detach(), y).unbind(1))
        y, eps = y.clamp(term.low, term.high), torch.finfo(y.dtype).eps
        local = oracle.at(x, y)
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
            local, failed = _searched(oracle, local, term, slope, step, active)
            moved = local.y.detach()
            active &= ~failed & (moved != y).any(1)
            changing, y = (term.held(moved) != held).any(1), moved
            slope = term.least_slope(y, local.lower_gradient)
            active &= norm(slope) > wanted
        solved = norm(slope) <= torch.maximum(wanted, eps**0.5 * size)
        return Solution(y, solved, _Support(local, oracle, term, ~term.held(y), slope, reduction))


def _searched(
    oracle: Oracle, old: Linearization, term: _Term, slope: Tensor, step: Tensor, active: Tensor
) -> tuple[Linearization, Tensor]:
    """The derivatives after a projected line search, and which points found no way down."""
    y = old.y.detach()
    (low, high), before = term.orthant(y, slope), old.lower_value + term.value(y)
    downhill = -slope * ratio(1 + norm(y), norm(slope))[:, None]
    step = choose_rows(dot(step, slope) < 0, step, downhill)
    rounding = 8 * torch.finfo(y.dtype).eps * before.abs()

    def attempt(share: Tensor) -> tuple[Linearization, Tensor]:
        trial = choose_rows(share > 0, (y + share[:, None] * step).clamp(low, high), y)
        local = oracle.at(old.x, trial)
        change = local.lower_value + term.value(trial) - before
        return local, change <= 1e-4 * dot(slope, trial - y).clamp_max(0) + rounding

    local, _, failed = line_search(attempt, active.to(y), _THIRDS)
    return local, failed


@dataclass
class _Support(System):
    """G + weight·sign = 0 on the ``free`` entries, and y − kink = 0 on the others."""

    local: Linearization
    oracle: Oracle
    term: _Term
    free: Tensor
    least_slope: Tensor
    reduction: Tensor | None
    inconsistent: bool = False  # an accurate solve left a part of its right-hand side

    def x_products(self, v: Tensor) -> Tensor:
        assert self.oracle.lower_term is not None
        local, y, term = self.local, self.local.y.detach(), self.term
        both = transposed_products(local.residual, v, local.x, local.y)
        for_x, for_y = both.tensor_split([local.x.shape[1]], 2)
        on_kinks = (self._rhs - for_y) * ~self.free[:, None]  # the adjoints of y − kink = 0
        weight, centre, low, high = self.oracle.lower_term.constants(local.x, y).unbind(1)
        kink = torch.where(y == term.low, low, torch.where(y == term.high, high, centre))
        through_term = torch.cat([weight * (y - term.centre).sign(), -kink], 1)
        return for_x + transposed_products(through_term, torch.cat([v, on_kinks], 2), local.x)

    def solve_transposed(self, rhs: Tensor, guess: Tensor | None = None) -> Adjoints:
        local, free, accuracy = self.local, self.free[:, None], full_accuracy(rhs.dtype)
        guess = None if guess is None else guess * free
        v, residual, left, whole = warm_start(local, rhs, guess, free.mul)
        shrink = accuracy if self.reduction is None else self.reduction.clamp_min(accuracy)[:, None]
        target = torch.maximum(shrink**2 * left, accuracy**0.8 * whole)
        correction, rest, convex, ended = _free_solve(
            local, self.free, residual, target, _KRYLOV_STEPS
        )
        self.inconsistent = bool(
            ((norm(rest) > accuracy**0.3 * whole) & (shrink <= accuracy)).any()
        )
        self._rhs = rhs
        return Adjoints(v + correction, convex, ended)

    def error(self) -> Tensor:
        return self.least_slope

    def probe(self, rhs: Tensor) -> bool:
        if self.inconsistent:
            self.oracle.check.remark("not unique", _NOT_UNIQUE)
        return True


def _most_eager(slopes: Tensor, free: Tensor) -> Tensor:
    """The held entries with the longest slopes. Equal ones go together, so that they share."""
    counts = (_FREED_SHARE * free).long().clamp(_FEWEST_FREED).clamp_max(slopes.shape[1])
    least = slopes.topk(int(counts.max())).values.gather(1, counts[:, None] - 1)
    return (slopes > 0) & (slopes >= least * (1 - torch.finfo(slopes.dtype).eps ** 0.5))


def _free_solve(
    local: Linearization, free: Tensor, right_side: Tensor, target: Tensor, steps: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """``conjugate_residuals`` on the Hessian's block of the ``free`` entries [points, ny]."""
    columns = free.any(0).nonzero()[:, 0]
    mask = free[:, None, columns]

    def whole(vectors: Tensor) -> Tensor:
        return vectors.new_zeros(*vectors.shape[:2], free.shape[1]).index_copy_(2, columns, vectors)

    def product(vectors: Tensor) -> Tensor:
        return local.product(whole(vectors))[..., columns] * mask

    # Rare and frequent words differ by orders of magnitude, so each row is scaled by its length.
    probes = torch.randn(_PROBES, len(columns), generator=make_generator("rows")).to(right_side)
    lengths = product(probes * mask).square().mean(1, True).sqrt()
    scale = mask * lengths.where(lengths > 0, 1.0).rsqrt()
    right = right_side[..., columns] * mask
    target = target * ratio(norm(right * scale), norm(right))
    solution, left, convex, ended = conjugate_residuals(
        lambda vectors: product(vectors * scale) * scale, right * scale, target, steps
    )
    return whole(solution * scale), whole(ratio(left, scale)), convex, ended
