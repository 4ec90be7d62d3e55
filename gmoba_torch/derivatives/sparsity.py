"""Reads a sparse matrix from its products with vectors, in bounded memory.

The pattern comes from probing groups of columns (Griewank and Mitev, 2002). Columns that share no
row then get one colour and are read together (Curtis, Powell and Reid, 1974).
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gmoba_torch.core.errors import InputError

MOST_NONZEROS = 20_000_000
_PROBED_FROM = 200  # columns; fewer are read one by one
_FILTERS = 2  # further groupings, which rule out most false entries of the pattern
_NUMBERS_AT_ONCE = 2**19
_ROUNDING = 200  # times eps: what a product through autograd may lose
_SAMPLED, _SPARSE_COLUMN = 8, 100  # columns, and the entries that a sparse one may have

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

    def of(self, seeds: np.ndarray, *, rows: bool = False) -> np.ndarray:
        """[count, points, size]: each seed's weighted sum of the columns, or of the ``rows``."""
        if not len(seeds):
            return np.zeros((0, self.points, self.shape[rows]))
        return (self.transposed if rows else self.times)(torch.from_numpy(seeds)).cpu().numpy()

    def by_groups(
        self, groups: np.ndarray, weights: np.ndarray, *, rows: bool = False
    ) -> Iterator[np.ndarray]:
        """The same with a seed for each group, a few at a time. A negative group is none."""
        numbers = np.arange(groups.max(initial=-1) + 1)
        step = max(_NUMBERS_AT_ONCE // (max(self.shape) * self.points), 1)
        for first in range(0, max(len(numbers), 1), step):
            yield self.of((groups == numbers[first : first + step, None]) * weights, rows=rows)

    def hits(self, groups: np.ndarray, *, rows: bool = False) -> sparse.csr_array:
        """Booleans [groups, size]: where a group has an entry, at any of the points."""
        # Unequal weights keep the entries from cancelling.
        weights = np.random.default_rng(len(groups)).uniform(1, 2, len(groups))
        parts = self.by_groups(groups, weights, rows=rows)
        return sparse.vstack([sparse.csr_array((part != 0).any(1)) for part in parts], "csr")


def probe_vector(size: int) -> np.ndarray:
    """Unequal entries from 1 to 2, which float32 holds exactly."""
    return (1.5 + np.cos(np.arange(size) ** 1.5) / 2).astype(np.float32).astype(float)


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
        colours = _coloured(sparse.csc_array(entries[~long]))
        self._alone, probe = long[self._rows], probe_vector(entries.shape[1])
        self._weights, numbers = probe[entries.indices], np.arange(entries.nnz)
        self._sums = sparse.csr_array(
            (1.0 + 0 * numbers, numbers, entries.indptr), (len(counts), entries.nnz)
        )
        self.products = colours.max() + 1 + int(long.sum())
        self._seeds = np.vstack([colours == np.arange(colours.max() + 1)[:, None], probe])
        self._places = colours[entries.indices].clip(0) * len(counts) + self._rows

    def read(self, operator: Operator, eps: float) -> tuple[np.ndarray, np.ndarray]:
        """The entries' values [points, nonzeros], in the order of ``entries``, and the points at
        which one more product shows that the matrix has no others."""
        images = operator.of(self._seeds).swapaxes(0, 1)
        values = images.reshape(operator.points, -1).take(self._places, 1).astype(float)
        if (alone := self._alone).any():
            by_row = operator.by_groups(self._own_row, np.ones(operator.shape[0]), rows=True)
            rows, columns = self._own_row[self._rows[alone]], self.entries.indices[alone]
            values[:, alone] = np.concatenate([*by_row])[rows, :, columns].T
        terms = values * self._weights
        error = np.abs((self._sums @ terms.T).T - images[:, -1])
        sizes = (self._sums @ np.abs(terms).T).T
        allowed = _ROUNDING * eps * (sizes + 1e-3 * sizes.max(1, keepdims=True))
        return values, (error <= allowed).all(1)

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


def looks_sparse(operator: Operator) -> bool:
    """Whether most of a few random columns have few entries."""
    height, width = operator.shape
    groups = np.full(width, -1)
    groups[np.random.default_rng(0).choice(width, _SAMPLED, replace=False)] = range(_SAMPLED)
    return bool(np.median(operator.hits(groups).sum(1)) <= min(_SPARSE_COLUMN, height / 8))


def nonzeros(operator: Operator) -> sparse.csr_array:
    """Booleans that hold every entry that is nonzero at any of the points, and a few others."""
    (height, width), random = operator.shape, np.random.default_rng(0)
    columns = np.arange(width)

    def hit(groups: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array(operator.hits(groups).T)

    if width <= _PROBED_FROM:
        return hit(columns)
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
    rows, block = blocks.nonzero()
    rows, block = rows[~long[rows]], block[~long[rows]]
    paired = offsets[rows].tocoo()
    rows, found = rows[paired.row], block[paired.row] * side + paired.col
    rows, found = rows[found < width], found[found < width]
    for _ in range(_FILTERS):
        if len(rows) <= 2 * height:
            break
        groups = random.integers(side, size=width)
        kept = hit(groups)[rows, groups[found]]
        rows, found = rows[kept], found[kept]
    own_row = np.where(long, np.cumsum(long) - 1, -1)
    which, place = operator.hits(own_row, rows=True).nonzero()
    rows, found = np.append(rows, long.nonzero()[0][which]), np.append(found, place)
    return sparse.csr_array((np.ones(len(rows), bool), (rows, found)), (height, width))
