"""A batch of small linear complementarity problems, which is the dual of a quadratic program.

    λ ≥ 0,   excess − K·λ ≤ 0,   and one of the two is 0 in each row,   K = rows·imagesᵀ

With ``images`` = ``rows``, u = −λ·rows is the shortest move with rows·u + excess ≤ 0. From a guess
of the binding rows, block principal pivoting (Júdice and Pires, 1994) mostly ends in a step or two,
for all points at once and on their device. SciPy's NNLS takes the few points that are left (Lawson
and Hanson, 1974, chapter 23).
"""

from contextlib import suppress

import numpy as np
import torch
from scipy.optimize import lsq_linear, nnls
from torch import Tensor

from gmoba_torch.core.rows import Array, Mask, as_array, norm, tensor_like

_BLOCK_STEPS, _SINGLE_STEPS = 3, 200
_FEW = 8  # points, for which NNLS takes less time than a further step
_OPTIMAL = 1e-9
_CONSISTENT = 1e-12  # under this residual, the move is a million times the worst excess or more


class Block:
    """K on the ``binding`` rows [points, k] alone, factored. K's diagonal must be near 1.

    ``rows`` and ``images`` are [points, k, n], or [1, k, n] for all points. A small ridge lets
    dependent rows share their multiplier, and one refinement removes its effect.
    """

    def __init__(self, rows: Tensor, images: Tensor, binding: Tensor) -> None:
        self.size, count = binding.shape[1], max(int(binding.sum(1).max()), 1)
        self.used, self.order = binding.to(rows.dtype).topk(count, sorted=False)
        self.rows = self._taken(rows)
        self.images = self.rows if images is rows else self._taken(images)
        matrix = self.rows @ self.images.mT
        self._ridge = torch.finfo(rows.dtype).eps ** 0.7
        matrix.diagonal(dim1=1, dim2=2).add_(1 - self.used + self._ridge)
        self._factor = torch.linalg.lu_factor_ex(matrix)[:2]

    def _taken(self, rows: Tensor) -> Tensor:
        owners = 0 if len(rows) == 1 else torch.arange(len(rows), device=rows.device)[:, None]
        return rows[owners, self.order] * self.used[..., None]

    def solve(self, right: Tensor, *, transposed: bool = False) -> Tensor:
        """For right-hand sides [points, count, binding rows], in the block's own order."""
        first = torch.linalg.lu_solve(*self._factor, right.mT, adjoint=transposed)
        second = torch.linalg.lu_solve(*self._factor, first, adjoint=transposed)
        return first.add(second, alpha=self._ridge).mT

    def spread(self, values: Tensor) -> Tensor:
        """From the block's own order to all rows, [points, count, k]."""
        whole = values.new_zeros(*values.shape[:2], self.size)
        return whole.scatter_(2, self.order[:, None].expand_as(values), values)


def complementary(
    rows: Tensor, images: Tensor, excess: Tensor, binding: Tensor, equal: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """λ [points, k] and which points have one, from a guess of the ``binding`` rows.

    The ``equal`` rows always bind, and their λ may be negative. An excess of −∞ marks no row.
    """
    equal = torch.zeros_like(binding) if equal is None else equal
    present, symmetric = excess > -torch.inf, images is rows
    excess, binding = excess.where(present, 0.0), (binding | equal) & present
    found, index = torch.zeros_like(excess), torch.arange(len(excess), device=excess.device)
    solved, rounding = torch.ones_like(present[:, 0]), torch.finfo(excess.dtype).eps ** 0.8
    for step in range(_BLOCK_STEPS if symmetric else _SINGLE_STEPS):
        block = Block(rows, images, binding)
        own = block.solve((excess.gather(1, block.order) * block.used)[:, None])
        move, multipliers = own @ block.images, block.spread(own)[:, 0]
        left = excess - (move[:, 0] @ rows[0].T if len(rows) == 1 else (move @ rows.mT)[:, 0])
        allowed = rounding * excess.where(binding, excess.clamp_min(0)).abs().amax(1, True)
        wrong = torch.where(binding, (multipliers < -allowed) & ~equal, (left > allowed) & present)
        found[index] = multipliers.where(equal, multipliers.clamp_min(0))
        unmet = wrong.any(1) | ~((left * binding).abs() <= 1e3 * allowed).all(1)
        if not len(going := unmet.nonzero()[:, 0]):
            return found, solved
        if step >= 2 * _BLOCK_STEPS:  # Murty's rule of the least index cannot cycle
            wrong &= wrong.cumsum(1) == 1
        parts = index, excess, binding ^ wrong, equal, present, wrong
        index, excess, binding, equal, present, wrong = (part[going] for part in parts)
        rows = rows if len(rows) == 1 else rows[going]
        images = rows if symmetric else images if len(images) == 1 else images[going]
        if (symmetric and len(going) <= _FEW) or not wrong.any():
            break
    if symmetric:
        rest = rows.expand(len(index), -1, -1), excess.where(present, -torch.inf), equal
        found[index] = least_distance(*rest)
    solved[index] = found[index].isfinite().all(1) & symmetric
    return found.nan_to_num(0, 0, 0), solved


def least_distance(rows: Tensor, excess: Tensor, equal: Tensor) -> Tensor:
    """The same λ for ``images`` = ``rows``, by NNLS at each point. NaN where there is none."""
    lengths = norm(rows)
    present = (excess > -torch.inf) & (lengths > 0)
    lengths = lengths.where(present, 1.0)
    excess = (excess / lengths).where(present, 0.0)
    worst = excess.where(equal, excess.relu()).abs().amax(1, True).clamp_min(1e-100)
    columns = as_array(torch.cat([rows / lengths[..., None], (excess / worst)[..., None]], 2))
    masks = (mask.cpu().numpy() for mask in (present, equal & present))
    found = [_least_distance(*point) for point in zip(columns, *masks, strict=True)]
    return tensor_like(found, excess) * worst / lengths


def _least_distance(columns: Array, present: Mask, equal: Mask) -> Array:
    matrix, multipliers = np.vstack([columns[present], -columns[equal]]).T, np.zeros(len(columns))
    if not matrix.size:
        return multipliers
    if np.isfinite(matrix).all():
        weights = nonnegative_weights(matrix)
        if (residual := 1 - matrix[-1] @ weights) > _CONSISTENT:
            multipliers[present] = weights[: present.sum()]
            multipliers[equal] -= weights[present.sum() :]
            return multipliers / residual
    return multipliers + np.nan


def nonnegative_weights(matrix: Array) -> Array:
    """The w ≥ 0 that brings matrix·w nearest to the last unit vector.

    On degenerate systems, SciPy's ``nnls`` may cycle or give a wrong answer in silence. So its
    optimality conditions are checked, and the slower bounded solver takes what fails them.
    """
    unit = np.zeros(len(matrix))
    unit[-1] = 1
    with suppress(RuntimeError):
        weights = nnls(matrix, unit, maxiter=30 * matrix.shape[1])[0]
        slopes, lengths = (matrix @ weights - unit) @ matrix, np.linalg.norm(matrix, axis=0)
        errors = np.where(weights > 0, np.abs(slopes), -slopes)
        if (errors <= _OPTIMAL * lengths * (1 + lengths @ weights)).all():
            return weights
    return lsq_linear(matrix, unit, (0, np.inf), "bvls").x.clip(0)
