"""A constant sparse matrix times a dense tensor, in a form that ``vmap`` takes.

torch's own product cannot be batched, and its backward pass transposes the matrix at every call.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import torch
from scipy import sparse
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

_known = WeakIdKeyDictionary()  # for each matrix: its version, and its _Matrix


@dataclass(frozen=True, eq=False)
class _Matrix:
    """A matrix and its transpose: SciPy's on the CPU, which are faster, or else torch's."""

    rows: Any
    columns: Any


def sparse_product(matrix: Tensor, dense: Tensor) -> Tensor | None:
    """matrix @ dense, or None if these are not a constant sparse matrix and a tensor that fits."""
    if matrix.layout not in (torch.sparse_coo, torch.sparse_csr, torch.sparse_csc):
        return None
    if matrix.ndim != 2 or matrix.requires_grad or dense.layout != torch.strided:
        return None
    if dense.ndim not in (1, 2) or len(dense) != matrix.shape[1] or dense.dtype != matrix.dtype:
        return None
    if _known.get(matrix, (None,))[0] != matrix._version:
        _known[matrix] = matrix._version, _converted(matrix)
    return _Product.apply(_known[matrix][1], dense)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(matrix: _Matrix, dense: Tensor) -> Tensor:
        if isinstance(matrix.rows, Tensor):
            return matrix.rows @ dense.contiguous()
        return torch.from_numpy(matrix.rows @ dense.detach().numpy())

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.transposed = _Matrix(inputs[0].columns, inputs[0].rows)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor]:
        return None, _Product.apply(ctx.transposed, gradient)

    @staticmethod
    def vmap(info: Any, in_dims: Any, matrix: _Matrix, dense: Tensor) -> tuple[Tensor, int]:
        dense = dense.movedim(in_dims[1], -1)  # the points become further columns
        result = _Product.apply(matrix, dense.flatten(1)).unflatten(1, dense.shape[1:])
        return result, result.ndim - 1


def _converted(matrix: Tensor) -> _Matrix:
    entries = matrix.to_sparse_coo().coalesce()
    if matrix.device.type == "cpu" and matrix.dtype in (torch.float32, torch.float64):
        places = entries.indices().int().numpy()
        own = sparse.coo_array((entries.values().numpy(), tuple(places)), matrix.shape)
        # Few long rows are faster than many short ones, in both directions.
        own = own.tocsr() if own.shape[0] < own.shape[1] else own.tocsc()
        return _Matrix(own, own.T)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support")
        return _Matrix(*(own.to_sparse_csr() for own in (entries, entries.t().coalesce())))
