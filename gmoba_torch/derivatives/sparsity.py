"""Reads a sparse matrix from its products with vectors, in bounded memory.

The pattern comes from probing groups of columns (Griewank and Mitev, 2002). Columns that share no
row then get one colour and are read together (Curtis, Powell and Reid, 1974).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gmoba_torch.core.errors import InputError

MOST_NONZEROS = 20_000_000
_PROBED_FROM = 200  # columns; fewer are read one by one
_FILTERS = 2  # further groupings, which rule out most false entries of the pattern
_NUMBERS_AT_ONCE = 2**22

# From seeds [count, size] to [count, points, other size]. The same seeds serve all points.
Products = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Operator:
    """A matrix [rows, columns] for each of some points, known by its products.

    ``times`` multiplies by vectors of ``columns`` entries, and ``transposed`` by those of ``rows``.
    """

    times: Products
    transposed: Products
    shape: tuple[int, int]
    points: int

    def by_groups(
        self, groups: np.ndarray, weights: np.ndarray, *, rows: bool = False
    ) -> np.ndarray:
        """[groups, points, size]: for each group, the weighted sum of its columns or ``rows``.

        An entry of ``groups`` that is negative belongs to none.
        """
        numbers, parts = np.arange(groups.max(initial=-1) + 1), []
        step = max(_NUMBERS_AT_ONCE // (max(self.shape) * self.points), 1)
        for first in range(0, len(numbers), step):
            seeds = torch.from_numpy((groups == numbers[first : first + step, None]) * weights)
            parts.append((self.transposed if rows else self.times)(seeds).cpu().numpy())
        return np.concatenate(parts) if parts else np.zeros((0, self.points, self.shape[rows]))


class Pattern:
    """Where the entries may be nonzero, as a CSR matrix of booleans, and how to read them."""

    def __init__(self, entries: sparse.csr_array) -> None:
        entries.sort_indices()
        self.entries, counts = entries, np.diff(entries.indptr)
        self._rows = np.repeat(np.arange(len(counts)), counts)
        # A long row would need a colour for each entry, so it is read by itself from the left.
        ordered = np.sort(counts)[::-1]
        longest = ordered[np.argmin(ordered + np.arange(len(ordered)))]
        long = counts > longest
        self._own_row = np.where(long, np.cumsum(long) - 1, -1)
        self._colours = _coloured(sparse.csc_array(entries[~long]))

    def read(self, operator: Operator) -> np.ndarray:
        """The entries' values [points, nonzeros], in the order of ``entries``."""
        rows, columns, (height, width) = self._rows, self.entries.indices, operator.shape
        values, alone = np.empty((len(rows), operator.points)), self._own_row[rows] >= 0
        by_colour = operator.by_groups(self._colours, np.ones(width))
        values[~alone] = by_colour[self._colours[columns[~alone]], :, rows[~alone]]
        by_row = operator.by_groups(self._own_row, np.ones(height), rows=True)
        values[alone] = by_row[self._own_row[rows[alone]], :, columns[alone]]
        return values.T

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        """From one point's values."""
        own = self.entries
        return sparse.csr_array((values, own.indices, own.indptr), own.shape)


def _coloured(entries: sparse.csc_array) -> np.ndarray:
    """Greedily, so that no row has two columns of one colour. An empty column gets −1."""
    taken, colours = [0] * entries.shape[0], np.full(entries.shape[1], -1)
    if entries.nnz > entries.shape[1] ** 2 / 4 > _PROBED_FROM:  # too dense to gain anything
        return np.arange(entries.shape[1])
    rows, starts = entries.indices.tolist(), entries.indptr.tolist()
    for column in np.diff(entries.indptr).nonzero()[0].tolist():
        own, used = rows[starts[column] : starts[column + 1]], 0
        for row in own:
            used |= taken[row]  # a bit for each colour
        free = ~used & (used + 1)
        for row in own:
            taken[row] |= free
        colours[column] = free.bit_length() - 1
    return colours


def nonzeros(operator: Operator) -> sparse.csr_array:
    """Booleans that hold every entry that is nonzero at any of the points, and a few others."""
    (height, width), random = operator.shape, np.random.default_rng(0)
    columns = np.arange(width)

    def hit(groups: np.ndarray) -> np.ndarray:
        # Unequal weights keep a row's entries from cancelling.
        return (operator.by_groups(groups, random.uniform(1, 2, width)) != 0).any(1).T

    if width <= _PROBED_FROM:
        return sparse.csr_array(hit(columns))
    side = math.isqrt(width - 1) + 1
    blocks, offsets = hit(columns // side), hit(columns % side)
    long = blocks.sum(1) * offsets.sum(1) > width / 4
    if long.sum() * width > 4 * MOST_NONZEROS or long.sum() * width > MOST_NONZEROS < width**2:
        raise InputError(
            f"The lower level's matrices have {long.sum():,} dense rows of {width:,} "
            f"entries, and at most {MOST_NONZEROS:,} entries can be kept. Give a shared sum, such "
            "as a total load, an entry of y of its own, tied to its parts by [h, -h]."
        )
    # Each short row's candidates: every offset that it has, in every block that it has.
    rows, block = (blocks & ~long[:, None]).nonzero()
    paired = sparse.csr_array(offsets)[rows].tocoo()
    rows, found = rows[paired.row], block[paired.row] * side + paired.col
    rows, found = rows[found < width], found[found < width]
    for _ in range(_FILTERS):
        if len(rows) <= 2 * height:
            break
        groups = random.integers(side, size=width)
        kept = hit(groups)[rows, groups[found]]
        rows, found = rows[kept], found[kept]
    own_row = np.where(long, np.cumsum(long) - 1, -1)
    which, place = (operator.by_groups(own_row, np.ones(height), rows=True) != 0).any(1).nonzero()
    rows, found = np.append(rows, long.nonzero()[0][which]), np.append(found, place)
    return sparse.csr_array((np.ones(len(rows), bool), (rows, found)), (height, width))
