"""Inequalities J·u + d ≤ 0 as ranges of distinct rows, so that ``[h, -h]`` is one equality."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gmoba_torch.core.rows import Array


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
        own = self.range
        end = np.where(self._above, sides.high[own], sides.low[own])
        binds = (side[own] == np.sign(self.factor)) & (np.abs(sides.ends - end) <= slack[own])
        shares = binds / np.bincount(own, binds, self.size).clip(1)[own] / self.factor
        result = np.zeros((*values.shape[:-1], self.count))
        result[..., self.used] = values[..., own] * shares
        return result
