"""The Jacobian J = ∂G/∂y, assembled from products and factored by a library.

A dense J is factored by torch on the problem's device, and a sparse one on the CPU. The Hessian of
a loss gets a Cholesky or LDLᵀ factor, and any other J an LU factor. Where that fails, as for a
singular J or an indefinite Hessian, the diagonal stands in, so a Krylov method finds the fault.

``Structure`` knows what a product and a factor cost. Its figures are counted from the problem's
graph and J's pattern and never timed, so the same call always makes the same choices.
"""

import math
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import qdldl
import torch
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu
from torch import Tensor

from gmoba_torch.core.errors import InputError
from gmoba_torch.core.rows import Array, Rows, as_array, tensor_like
from gmoba_torch.derivatives.isolation import graph_nodes
from gmoba_torch.derivatives.linearization import Linearization
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.sparsity import Operator, Pattern, looks_sparse, nonzeros

FLAT = 0.85  # pivots and eigenvalues under eps to this, times the largest, are rounding
_SMALL = 64  # entries of y, up to which no pattern is sought
_FACTOR_BYTES = 2**29  # for the factors of one batch, and again for those that are kept
_BATCH_BYTES = 2**24  # vmap may copy a point's matrices for each seed
_PIVOT = 0.01  # SuperLU keeps a diagonal pivot that has this share of its column's largest entry

# Rough nanoseconds on one core. Only their ratios matter.
_STEP, _PASS, _NODE = 150e3, 30e3, 3e3  # a Krylov step, a backward pass, and each node of that
_BATCHED = 3.0  # times as much for a pass under vmap
_READ, _MULTIPLIED, _SCATTERED = 0.3, 0.06, 0.5  # an entry: read once, in a GEMM, in a sparse loop


@dataclass(frozen=True, eq=False)
class DenseFactors(Rows):
    """Of R·J·C, for diagonal R and C that bring J's entries near 1."""

    factor: Tensor  # [points, ny, ny]
    pivots: Tensor | None  # None for Cholesky's
    left: Tensor  # R, [points, 1, ny]
    right: Tensor
    regular: Tensor  # [points]

    @classmethod
    def of(cls, jacobians: Tensor, *, symmetric: bool) -> "DenseFactors":
        def inverted(sizes: Tensor) -> Tensor:
            return sizes.where((sizes > 0) & sizes.isfinite(), 1.0).reciprocal()

        flat, pivots = torch.finfo(jacobians.dtype).eps ** FLAT, None
        if symmetric:
            left = right = inverted(jacobians.diagonal(dim1=1, dim2=2)).sqrt()[:, None]
            factor, failed = torch.linalg.cholesky_ex(jacobians * left.mT * right)
            flat **= 0.5
        else:
            left = inverted(jacobians.abs().amax(2))[:, None]
            right = inverted((jacobians * left.mT).abs().amax(1))[:, None]
            factor, pivots, failed = torch.linalg.lu_factor_ex(jacobians * left.mT * right)
        regular = (failed == 0) & (factor.diagonal(dim1=1, dim2=2).abs() > flat).all(1)
        if not regular.all():
            eye = torch.eye(factor.shape[1], dtype=factor.dtype, device=factor.device)
            factor = factor.where(regular[:, None, None], eye)
            if pivots is not None:
                pivots = pivots.where(regular[:, None], 1 + eye.argmax(0).to(pivots))
        return cls(factor, pivots, left, right, regular)

    def solve(self, vectors: Tensor, *, transposed: bool = False) -> Tensor:
        """J⁻¹ or J⁻ᵀ times vectors [points, k, ny]. A single factor serves all points."""
        first, last = (self.right, self.left) if transposed else (self.left, self.right)
        columns = (vectors * first).reshape(len(self.factor), -1, vectors.shape[2]).mT
        if self.pivots is None:  # cholesky_solve would copy each factor at every call
            half = torch.linalg.solve_triangular(self.factor, columns, upper=False)
            solved = torch.linalg.solve_triangular(self.factor.mT, half, upper=True)
        else:
            solved = torch.linalg.lu_solve(self.factor, self.pivots, columns, adjoint=transposed)
        return solved.mT.reshape(vectors.shape) * last


Substitution = Callable[[Array, bool], Array]  # from rows [k, ny], and whether J is transposed


@dataclass(frozen=True)
class SparseFactors:
    """The same for a sparse J, with one function for each point."""

    substitutions: list[Substitution]
    regular: Tensor

    def __len__(self) -> int:
        return len(self.substitutions)

    def take(self, index: Tensor | slice) -> "SparseFactors":
        rows = torch.arange(len(self), device=self.regular.device)[index].tolist()
        return SparseFactors([self.substitutions[row] for row in rows], self.regular[index])

    def join(self, others: Sequence["SparseFactors"]) -> "SparseFactors":
        each = [own for part in (self, *others) for own in part.substitutions]
        return SparseFactors(each, torch.cat([part.regular for part in (self, *others)]))

    def solve(self, vectors: Tensor, *, transposed: bool = False) -> Tensor:
        rows = as_array(vectors).reshape(len(self), -1, vectors.shape[2])
        solved = [own(part, transposed) for own, part in zip(self.substitutions, rows, strict=True)]
        return tensor_like(solved, vectors).view(vectors.shape)


Factors = DenseFactors | SparseFactors


class _SparseFactorizer:
    """For matrices Jᵀ in a ``pattern`` that is symmetric and holds the diagonal."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, entries = pattern, pattern.entries
        rows = np.repeat(np.arange(entries.shape[0]), np.diff(entries.indptr))
        self.diagonal, self._triangle = rows == entries.indices, rows >= entries.indices
        self._upper = sparse.csc_matrix(sparse.triu(entries), dtype=float)
        self._upper.sort_indices()
        self._idle: list[Any] = []  # LDLᵀ solvers that are free, and know the ordering already
        # Until a factor is known, the envelope after reverse Cuthill-McKee bounds its fill.
        place = reverse_cuthill_mckee(entries, symmetric_mode=True).argsort()
        first = np.minimum.reduceat(place[entries.indices], entries.indptr[:-1])
        self.heights = (np.bincount(first, minlength=len(place)) - 1.0).cumsum() + 1

    def factored(self, values: Array, flat: float, symmetric: bool) -> tuple[Substitution, bool]:
        diagonal, found = values[self.diagonal], None
        if np.isfinite(values).all():
            with suppress(RuntimeError):  # both libraries raise it for a pivot of 0
                found = self._ldl(values, flat * diagonal) if symmetric else self._lu(values)
        sizes = np.where(np.abs(diagonal) > 0, np.abs(diagonal), 1.0)
        return found or (lambda rows, _: rows / sizes), found is not None

    def _ldl(self, values: Array, least: Array) -> Substitution | None:
        self._upper.data = values[self._triangle]
        if self._idle:
            (solver := self._idle.pop()).update(self._upper, upper=True)
        else:
            solver = qdldl.Solver(self._upper, upper=True)

        def substitution(rows: Array, _: bool) -> Array:
            return np.stack([solver.solve(row) if row.any() else row for row in rows])

        weakref.finalize(substitution, self._idle.append, solver)
        lower, pivots, order = solver.factors()
        self.heights = np.diff(lower.indptr) + 1.0
        return substitution if (pivots > np.abs(least[order])).all() else None

    def _lu(self, values: Array) -> Substitution:
        options = {"diag_pivot_thresh": _PIVOT, "options": {"SymmetricMode": True}}
        factor = splu(self.pattern.matrix(values).T, "MMD_AT_PLUS_A", **options)
        self.heights = self.heights * min(factor.nnz / 2 / self.heights.sum(), 1)
        return lambda rows, transposed: factor.solve(rows.T, "NT"[transposed]).T


class Structure:
    """What is known of one problem's J. Costs are for a batch of ``points``."""

    def __init__(self, oracle: Oracle) -> None:
        """Counts the work of a product, on the part of the graph that depends on y."""
        (x, y), saved = oracle.start, dict[int, int]()

        def note(tensor: Tensor) -> Tensor:
            strided = tensor.layout == torch.strided
            saved[len(saved)] = tensor.numel() if strided else tensor._nnz()
            return tensor.detach()

        local = oracle.at(x, y)
        local.x = x
        with suppress(RuntimeError), torch.autograd.graph.saved_tensors_hooks(note, lambda t: t):
            _ = local.residual  # torch.func.grad inside a level does not allow these hooks
        nodes = graph_nodes(local.residual)
        self._nodes, self._saved, self.size = len(nodes), sum(saved.values()), y.shape[1]
        self._entries = sum(math.prod(t.shape) for node in nodes for t in node._input_metadata)
        self._searched, self._factorizer = self.size <= _SMALL, None

    _factorizer: _SparseFactorizer | None

    def _passes(self, oracle: Oracle, points: int) -> float:
        return _PASS + _NODE * self._nodes * (1 if oracle.plan.batches(points) else points)

    def step_cost(self, oracle: Oracle, points: int, count: int) -> float:
        """Of a Krylov step on ``count`` right-hand sides for each point."""
        arithmetic = points * (self._entries + _READ * self._saved)
        return _STEP + count * (self._passes(oracle, points) + arithmetic)

    def _batch_cost(self, oracle: Oracle, points: int, count: float) -> float:
        arithmetic = points * count * (self._entries + _MULTIPLIED * self._saved)
        return _STEP + _BATCHED * self._passes(oracle, points) + arithmetic

    def search_cost(self, oracle: Oracle) -> float:
        """Of looking for a pattern."""
        return 0.0 if self.size <= _SMALL else self._batch_cost(oracle, 1, 4 * self.size**0.5)

    def factor_cost(self, oracle: Oracle, points: int, *, searched: bool) -> float:
        """Of assembling and factoring each point's J, with any pattern if that is ``searched``."""
        products, flops = self.size, _MULTIPLIED * self.size**3 / 3 + 5 * self.size**2
        if self._factorizer is not None and searched:
            products, heights = self._factorizer.pattern.products, self._factorizer.heights
            flops = _PASS + _SCATTERED * float(heights @ (heights + 50))
        cost = self._batch_cost(oracle, points, products) + points * flops * (1 + oracle.equation)
        return cost if points <= self.room(searched=searched) else math.inf

    def room(self, *, searched: bool = True) -> int:
        """How many factors fit in memory."""
        entries = self._factorizer.heights.sum() if self._factorizer and searched else self.size**2
        return int(_FACTOR_BYTES // (24 * entries))

    def search(self, oracle: Oracle, local: Linearization) -> None:
        """Look for a pattern, once, and keep it if it makes a factor cheaper."""
        if not self._searched:
            dense = self.factor_cost(oracle, 1, searched=False)
            self._widen(local.copies(0, 1))
            self._searched = True
            if self.factor_cost(oracle, 1, searched=True) >= dense:
                self._factorizer = None

    def _widen(self, local: Linearization) -> None:
        operator, known = _transposed(local), self._factorizer
        with suppress(InputError):  # it has too many entries
            if known or looks_sparse(operator):
                wide = Pattern(nonzeros(operator))  # its few false entries would cost colours
                entries = wide.matrix(wide.read(operator, 0.0)[0][0]) != 0
                entries = entries + sparse.eye_array(self.size, dtype=bool)
                entries = entries + known.pattern.entries if known else entries
                self._factorizer = _SparseFactorizer(Pattern(sparse.csr_array(entries + entries.T)))

    def factors(
        self, oracle: Oracle, local: Linearization, *, searched: bool
    ) -> tuple[Factors, Tensor]:
        """Each point's factor, or one for all if they share J, and J's diagonals [points, ny]."""
        points = len(local.y)
        if self._factorizer is not None and searched:
            return self._sparse_factors(local)
        most = max(_BATCH_BYTES // (1 + self.size * oracle.plan.graph_bytes), 1)
        parts = (local.part(slice(row, row + most)) for row in range(0, points, most))
        jacobians = torch.cat([own.jacobians() for own in ([local] if points <= most else parts)])
        diagonal = jacobians.diagonal(dim1=1, dim2=2)
        shared = points > 1 and bool((jacobians == jacobians[0]).all())
        jacobians = jacobians[:1] if shared else jacobians
        return DenseFactors.of(jacobians, symmetric=not oracle.equation), diagonal

    def _sparse_factors(self, local: Linearization) -> tuple[Factors, Tensor]:
        assert self._factorizer is not None
        eps = torch.finfo(local.y.dtype).eps
        values, fits = self._factorizer.pattern.read(_transposed(local), eps)
        if len(changed := (~fits & np.isfinite(values).all(1)).nonzero()[0]):  # as f has pieces
            self._widen(local.copies(int(changed[0]), 1))
            values = self._factorizer.pattern.read(_transposed(local), eps)[0]
        diagonal = tensor_like(values[:, self._factorizer.diagonal], local.y)
        values = values[:1] if (values == values[0]).all() else values
        factored = partial(self._factorizer.factored, flat=eps**FLAT, symmetric=local.has_loss)
        substitutions, regular = zip(*map(factored, values), strict=True)
        flags = torch.tensor(regular, device=diagonal.device)
        return SparseFactors(list(substitutions), flags), diagonal


def _transposed(local: Linearization) -> Operator:
    """Jᵀ, whose products are autograd's own."""

    def of(product: Callable[[Tensor], Tensor], seeds: Tensor) -> Tensor:
        rows = seeds.to(local.y.dtype).to(local.y.device).expand(len(local.y), -1, -1)
        return product(rows).transpose(0, 1)

    products = partial(of, local.transposed_product), partial(of, local.product)
    return Operator(*products, (local.y.shape[1],) * 2, len(local.y))
