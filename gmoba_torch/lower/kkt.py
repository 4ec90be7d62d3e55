"""The linear algebra of a quadratic program: its rows as ranges, and its KKT system.

The inequalities J·u + d ≤ 0 become ranges of distinct rows A, so that ``[h, -h]`` is one equality.
For any set of binding ranges, the system is

    [H  Aᵀ] [u]   [r]
    [A  0 ] [w] = [s]

Only the free entries of u and the binding rows of A take part. A small regularization makes the
matrix regular even for a linear program or dependent rows, and refinement removes its effect.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from gmoba_torch.core.rows import Array, Mask

_DENSE_SIZE, _DENSE_SHARE = 120, 0.15  # a matrix so small or so full is factorized densely
_DENSE_REGULARIZATION, _SPARSE_REGULARIZATION = 1e-10, 1e-8  # qdldl does not pivot
_REFINEMENTS = 30
_EXACT = 1e-13
_EQUILIBRATIONS = 4


@dataclass(frozen=True)
class Sides:
    """The ranges for one d. The first of them bound u's own entries.

    ``ends`` holds the value of its range at which each inequality binds.
    """

    low: Array
    high: Array
    ends: Array


class Ranges:
    """Each inequality j is factor_j·(a·u) + d_j ≤ 0, for an entry a·u of u or of ``rows``·u.

    ``rounding`` is the relative error of J's entries.
    """

    def __init__(self, jacobian: sparse.csr_array, rounding: float) -> None:
        (count, size), matrix = jacobian.shape, sparse.csr_array(jacobian, copy=True)
        matrix.eliminate_zeros()
        lengths = np.diff(matrix.indptr)
        self.used = lengths.nonzero()[0]  # the others do not depend on u
        matrix, single = matrix[self.used], lengths[self.used] == 1
        self.count, first = count, matrix.indptr[:-1]
        norms = np.sqrt(matrix.power(2).sum(1))
        self.factor = norms * np.sign(matrix.data[first])
        unit = sparse.csr_array(sparse.diags_array(1 / self.factor) @ matrix)[~single]
        # Equal rows have equal products with random vectors, and so lie side by side when sorted.
        keys = unit @ np.random.default_rng(0).uniform(1, 2, (size, 3))
        order = keys[:, 0].argsort(kind="stable")
        new = (np.abs(np.diff(keys[order], axis=0, prepend=np.inf)) > 8 * rounding).any(1)
        self.range = matrix.indices[first].astype(int)
        self.range[(~single).nonzero()[0][order]] = size + np.cumsum(new) - 1
        self.rows, self.size = unit[order[new]], size + int(new.sum())
        self._above = self.factor > 0

    def sides(self, offsets: Array) -> Sides:
        ends, above = -offsets[self.used] / self.factor, self._above
        low, high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        np.maximum.at(low, self.range[~above], ends[~above])
        np.minimum.at(high, self.range[above], ends[above])
        return Sides(low, high, ends)

    def shared_out(self, values: Array, side: Array, sides: Sides, slack: Array) -> Array:
        """From multipliers of the ranges [..., ranges] to those of the inequalities [..., count].

        Inequalities that tie within ``slack`` on a range's binding ``side`` share equally.
        """
        ranges = self.range
        end = np.where(self._above, sides.high[ranges], sides.low[ranges])
        binds = (side[ranges] == np.sign(self.factor)) & (np.abs(sides.ends - end) <= slack[ranges])
        ranges = ranges[binds]
        shares = 1 / np.bincount(ranges, minlength=self.size)[ranges] / self.factor[binds]
        result = np.zeros((*values.shape[:-1], self.count))
        result[..., self.used[binds]] = values[..., ranges] * shares
        return result


def equilibrated(hessian: sparse.csr_array, rows: sparse.csr_array) -> tuple[Array, Array]:
    """Factors for u's entries and the rows that bring the KKT matrix's entries near 1 (Ruiz)."""
    whole = sparse.coo_array(sparse.block_array([[hessian, rows.T], [rows, None]]))
    factors = np.ones(whole.shape[0])
    for _ in range(_EQUILIBRATIONS):
        largest = np.zeros_like(factors)
        np.maximum.at(
            largest, whole.row, np.abs(whole.data) * factors[whole.row] * factors[whole.col]
        )
        factors /= np.sqrt(np.where(largest > 0, largest, 1))
    return factors[: hessian.shape[0]], factors[hessian.shape[0] :]


class KKT:
    """For H and A of entries near 1. ``matrix`` is the whole one, dense or sparse."""

    def __init__(self, hessian: sparse.csr_array, rows: sparse.csr_array, symmetric: bool) -> None:
        self.symmetric = symmetric
        whole = sparse.csr_array(sparse.block_array([[hessian, rows.T], [rows, None]]))
        size = whole.shape[0]
        self.signs = np.where(np.arange(size) < hessian.shape[0], 1.0, -1.0)
        self.dense = size <= _DENSE_SIZE or whole.nnz > _DENSE_SHARE * size**2
        self.matrix = whole.toarray() if self.dense else whole
        self._factored: tuple[bytes, Callable[[Array, bool], Array]] | None = None
        if symmetric and not self.dense:
            # Entries that take no part become zeros in place, so the ordering is computed once.
            self._upper = sparse.csc_matrix(sparse.triu(whole, 1) + sparse.eye_array(size))
            self._upper.sort_indices()
            self._columns = np.repeat(np.arange(size), np.diff(self._upper.indptr))
            self._entries, self._diagonal = self._upper.data.copy(), whole.diagonal()
            self._ldl: qdldl.Solver | None = None

    def _factor(self, part: Mask) -> Callable[[Array, bool], Array]:
        if self.dense:
            rows = part.nonzero()[0]
            block = self.matrix[rows][:, rows]
            block.flat[:: len(rows) + 1] += _DENSE_REGULARIZATION * self.signs[rows]
            factor, pivots = lapack.dgetrf(block)[:2] if len(rows) else (block, rows)

            def solve(right: Array, transposed: bool) -> Array:
                solution = np.zeros_like(right)
                if len(rows):
                    columns = right[:, rows].T
                    solution[:, rows] = lapack.dgetrs(factor, pivots, columns, transposed)[0].T
                return solution

            return solve
        if self.symmetric and (ldl := self._quasi_definite(part)) is not None:
            return lambda right, _: np.stack([ldl.solve(row) for row in right])
        kept = sparse.diags_array(part.astype(float))
        diagonal = sparse.diags_array(np.where(part, _DENSE_REGULARIZATION, 1) * self.signs)
        lu = splu(sparse.csc_array(kept @ self.matrix @ kept + diagonal))
        return lambda right, transposed: lu.solve(right.T, "NT"[transposed]).T

    def _quasi_definite(self, part: Mask) -> qdldl.Solver | None:
        """The LDLᵀ factor, or None at a pivot of 0, which ``update`` passes over in silence."""
        upper = self._upper
        upper.data = self._entries * (part[upper.indices] & part[self._columns])
        diagonal = self._diagonal + _SPARSE_REGULARIZATION * self.signs
        upper.data[upper.indptr[1:] - 1] = np.where(part, diagonal, self.signs)
        try:
            if self._ldl is None:
                self._ldl = qdldl.Solver(upper, upper=True)
            else:
                self._ldl.update(upper, upper=True)
        except RuntimeError:
            return None
        return self._ldl if self._ldl.factors()[1].all() else None

    def solve(
        self,
        part: Mask,
        right: Array,
        start: Array,
        accuracy: float = _EXACT,
        *,
        transposed: bool = False,
    ) -> tuple[Array, Array]:
        """The solution nearest to ``start`` [size, count], and right − matrix·solution.

        ``part`` marks the unknowns; the other entries stay as in ``start``. What is left of the
        residual in ``part`` shows that the system has no solution.
        """
        if self._factored is None or self._factored[0] != part.tobytes():
            self._factored = part.tobytes(), self._factor(part)
        # With one column in each row, the reductions run along memory.
        solution, right, solve = start.T.copy(), np.ascontiguousarray(right.T), self._factored[1]
        residual, size = right - self._times(solution, transposed), np.abs(right).max(1)
        before = np.full_like(size, np.inf)
        for _ in range(_REFINEMENTS):
            left = residual * part
            sizes = np.abs(left).max(1)
            going = (sizes > accuracy * (size + np.abs(solution).max(1))) & (sizes < 0.7 * before)
            if not going.any():
                break
            solution[going] += solve(left[going], transposed)
            residual, before = right - self._times(solution, transposed), np.where(going, sizes, 0)
        return solution.T, residual.T

    @cached_property
    def _transposed(self) -> Array | sparse.csr_array:
        return self.matrix if self.symmetric else self.matrix.T

    def _times(self, rows: Array, transposed: bool) -> Array:
        matrix = self._transposed if transposed else self.matrix
        return rows @ matrix.T if self.dense else (matrix @ rows.T).T
