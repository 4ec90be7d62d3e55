"""Dense Hessians [points, n, n] whose entries differ by many orders, or are infinite at a bound."""

import torch
from torch import Tensor

from gmoba_torch.core.rows import ratio

_LEAST = 1e-3  # of the curvature that would turn the gradient within y's size: less is no yardstick


def _diagonal(hessian: Tensor) -> Tensor:
    diagonal = hessian.diagonal(dim1=1, dim2=2)
    return diagonal.where(diagonal.isfinite(), torch.inf)


def ordinary_curvature(hessian: Tensor, slope: Tensor, y: Tensor) -> Tensor:
    """The least that an entry has, [points]. The median would be steep where most are at bounds."""
    diagonal = _diagonal(hessian).abs()
    least = diagonal.where(diagonal > 0, torch.inf).amin(1).nan_to_num(0, 0)
    least = least.maximum(_LEAST * slope.abs().nan_to_num(0, 0).amax(1) / (1 + y.abs().amax(1)))
    return least.where(least > 0, 1.0)


def capped(hessian: Tensor, most: Tensor) -> Tensor:
    """With rows and columns scaled so that no diagonal entry exceeds ``most`` [points, n]."""
    diagonal = _diagonal(hessian)
    if not (diagonal > most).any():
        return hessian.nan_to_num(0, 0, 0)
    factors = (most / diagonal.clamp_min(most)).sqrt()
    scaled = hessian.nan_to_num(0, 0, 0) * factors[:, None] * factors[..., None]
    return scaled.diagonal_scatter(diagonal.minimum(most), dim1=1, dim2=2)


def _exceeds(matrix: Tensor, least: float, rounding: float) -> Tensor:
    """Whether the eigenvalues lie above ``least``, each entry in units of its own curvature."""
    diagonal = matrix.diagonal(dim1=1, dim2=2).abs()
    diagonal = diagonal.maximum(rounding * diagonal.amax(1, keepdim=True))
    units = ratio(torch.ones_like(diagonal), diagonal.sqrt()).where(diagonal > 0, 1.0)
    scaled = matrix * units[:, None] * units[..., None]
    scaled.diagonal(dim1=1, dim2=2).sub_(least)
    return torch.linalg.cholesky_ex(scaled).info == 0


def is_convex(matrix: Tensor, computed_in: torch.dtype) -> Tensor:
    eps = torch.finfo(computed_in).eps
    return _exceeds(matrix, -(eps**0.6) * matrix.shape[1] ** 0.5, eps**0.3)


def is_definite(matrix: Tensor, computed_in: torch.dtype) -> Tensor:
    eps = torch.finfo(computed_in).eps
    return _exceeds(matrix, eps**0.75, eps**0.2)
