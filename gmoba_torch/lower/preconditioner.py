"""An approximate inverse of a loss's Hessian, which all points share.

It is the exact inverse at one point or, for a long y, comes from a sketch. It only preconditions,
so a stale one costs steps and never accuracy.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.rows import Rows
from gmoba_torch.lower.factors import FLAT

# Up to this size of y, the whole Hessian is inverted once sketches have not sufficed. They come
# first, as they serve points with unlike Hessians better.
_DENSE_SIZE, _SKETCHES_FIRST = 1024, 2
_RANK = 160  # applying a larger sketch would cost more than the products that it saves
_SKETCH_NUMBERS = 2**25  # lowers the rank for a very long y
_BUILT_AT_ONCE = 256  # so small a Hessian costs less than one slow solve
_BATCH_DISCOUNT = 0.5  # a product in a large batch, against one in a solve
_BACK_OFF = 5.0  # each rebuild waits so much longer, as it may not have helped
_SINGLE_CONDITION = 1e4


def _rank(size: int, builds: int) -> int:
    dense = size <= (_DENSE_SIZE if builds >= _SKETCHES_FIRST else _BUILT_AT_ONCE)
    return size if dense else max(1, min(_RANK, _SKETCH_NUMBERS // size))


@dataclass(frozen=True, eq=False)
class Preconditioner(Rows):
    """P = ``matrix`` if that is square, and else I − matrixᵀ·matrix, which is I with no rows.

    It is rebuilt once the solves have spent on slow convergence what a new one would cost.
    """

    matrix: Tensor  # [rank, ny]
    allowance: float  # the products that may still be spent so
    builds: int = 0
    single: bool = False  # float32 is accurate enough for it, and halves its cost
    # What ``LinearSolver`` has counted, which lies here so that a checkpoint holds it.
    spent: float = 0.0  # on slow steps, in all
    debt: float = 0.0  # on slow steps since the last factor
    pause: int = 0  # solves that are to be factored at once

    @classmethod
    def identity(cls, y: Tensor) -> "Preconditioner":
        size = y.shape[1]
        allowance = 0 if size <= _BUILT_AT_ONCE else _BATCH_DISCOUNT * _rank(size, 0)
        return cls(y.new_zeros(0, size), allowance)

    @property
    def is_small(self) -> bool:
        """Whether the whole Hessian costs less than one slow solve."""
        return self.matrix.shape[1] <= _BUILT_AT_ONCE

    @property
    def rebuild_is_costly(self) -> bool:
        """Whether a rebuild would invert a Hessian that costs much more than a sketch."""
        return _rank(self.matrix.shape[1], self.builds) > _BUILT_AT_ONCE

    def __call__(self, vectors: Tensor) -> Tensor:
        if not len(self.matrix):
            return vectors
        matrix = self.matrix.float() if self.single else self.matrix
        rows = vectors.to(matrix)
        if len(matrix) == matrix.shape[1]:
            return (rows @ matrix).to(vectors)
        return vectors - ((rows @ matrix.T) @ matrix).to(vectors)

    def rebuilt(self, products: Callable[[Tensor], Tensor], like: Tensor) -> "Preconditioner":
        """From a function that multiplies rows [count, ny] by the Hessian."""
        size = self.matrix.shape[1]
        rank = _rank(size, self.builds)
        if rank == size:
            matrix = _inverse(products(torch.eye(size, dtype=like.dtype, device=like.device)))
        else:
            probes = torch.randn(rank, size, generator=make_generator("sketch")).to(like)
            probes /= size**0.5
            matrix = _nystrom(probes, products(probes))
        allowance = _BATCH_DISCOUNT * max(rank, _RANK) * _BACK_OFF ** (self.builds + 1)
        if matrix is None:
            return self.replace(allowance=allowance, builds=self.builds + 1)
        single = size > _BUILT_AT_ONCE and bool(matrix.abs().max() < _SINGLE_CONDITION)
        matrix = matrix.float() if single else matrix
        matrix, builds = matrix.contiguous(), self.builds + 1
        return self.replace(matrix=matrix, allowance=allowance, builds=builds, single=single)


def _inverse(hessian: Tensor) -> Tensor | None:
    """Scaled to the largest eigenvalue. Flat and negative directions are left for CG to find."""
    wide = hessian.cpu().double()
    if not wide.isfinite().all() or not wide.any():
        return None
    wide = (wide + wide.T) / (2 * wide.abs().max())
    flat = torch.finfo(hessian.dtype).eps ** FLAT
    factor, failed = torch.linalg.cholesky_ex(wide)
    if not failed and factor.diagonal().min() ** 2 > len(wide) * flat:
        return torch.cholesky_inverse(factor).to(hessian)
    values, vectors = torch.linalg.eigh(wide)
    return ((vectors / values.where(values > flat, 1.0)) @ vectors.T).to(hessian)


def _nystrom(probes: Tensor, images: Tensor) -> Tensor | None:
    """Lowers the sketch's eigenvalues to its least (Frangella, Tropp and Udell, 2023)."""
    core, gram = ((a @ images.T).cpu().double() for a in (probes, images))
    factor, failed = torch.linalg.cholesky_ex((core + core.T) / 2)
    if failed or not gram.isfinite().all():
        return None
    inverse = torch.linalg.inv(factor)
    values, vectors = torch.linalg.eigh(inverse @ gram @ inverse.T)
    values = values.clamp_min(values[-1] / _SINGLE_CONDITION)  # keeps P definite
    weights = ((1 - values[0] / values) / values).sqrt()
    return ((vectors * weights).T @ inverse).to(images) @ images
