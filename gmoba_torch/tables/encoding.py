"""A table's columns as numbers of order 1, in a form that is plain data.

``as_table`` turns whatever a user passes as X into a pandas data frame or a wide sparse matrix.
An ``Encoder`` or a ``SparseEncoder`` is then fitted to the training rows.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from gmoba_torch.core.budget import require_memory
from gmoba_torch.core.errors import InputError, import_extra
from gmoba_torch.core.migrations import dates_in_ticks
from gmoba_torch.core.status import TableWarning
from gmoba_torch.tables.arrays import dense
from gmoba_torch.tables.columns import CATEGORIES, DATES, Column, Conventions, recognise
from gmoba_torch.tables.words import ABSENT, FEWEST, MISSING, as_words, common, folded, plain_name

_NARROW = 256  # columns; a sparse matrix with no more is treated as any table is


def is_frame(data: Any) -> bool:
    """Of pandas, Polars, Arrow or another library that narwhals knows."""
    narwhals = import_extra("narwhals", "data")
    wrapped = narwhals.from_native(data, pass_through=True)
    return isinstance(wrapped, narwhals.DataFrame | narwhals.LazyFrame)


def as_table(data: Any) -> Any:
    """A data frame, or a wide sparse matrix by rows."""
    if isinstance(data, pd.DataFrame):
        held = len(data.columns) > _NARROW and hasattr(data, "sparse")
        return sparse.csr_matrix(data.sparse.to_coo()) if held else data
    if sparse.issparse(data) and data.shape[-1] > _NARROW:
        return sparse.csr_matrix(data)
    if is_frame(data):
        return _from_other_library(data)
    array = np.asarray(dense(data), dtype=object if isinstance(data, list | tuple) else None)
    if array.ndim != 2:
        raise InputError(
            f"X must be a table, but has shape {array.shape}. Reshape your data to 2-D."
        )
    return pd.DataFrame(array).infer_objects()


def as_inputs(data: Any) -> Any:
    """A table, or an array of texts for an estimator that has its own vectorizer."""
    flat = isinstance(data, list | tuple) or len(getattr(data, "shape", ())) == 1
    if flat and len(data) and all(isinstance(entry, str) for entry in data):
        return np.array(list(data), dtype=object)
    return as_table(data)


def _from_other_library(data: Any) -> pd.DataFrame:
    """Column by column, as a library's own ``to_pandas`` may need pyarrow."""
    narwhals = import_extra("narwhals", "data")
    frame = narwhals.from_native(data)
    frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame

    def converted(column: Any) -> Any:
        if column.dtype in (narwhals.Categorical, narwhals.Enum):
            return pd.Categorical(column.to_list())
        return column.to_numpy() if column.dtype.is_numeric() else pd.Series(column.to_list())

    return pd.DataFrame({name: converted(frame[name]) for name in frame.columns})


def with_columns(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """These columns in order: by name, or by position where one side has no names."""
    own = list(map(str, frame.columns))
    if own == list(names):
        return frame
    for spell in (str, plain_name):
        places = {spell(name): j for j, name in enumerate(own)}
        if len(places) == len(own) and all(spell(name) in places for name in names):
            return frame.iloc[:, [places[spell(name)] for name in names]]
    if len(own) != len(names) or "0" not in (own[0], names[0]):
        raise InputError(
            f"The table must have the training columns {list(names[:20])}, but has {own[:20]}."
        )
    return frame


_MOST_CATEGORIES = 100  # of a column; the rarer ones get no feature
# So many columns of much the same range are one measurement, such as pixels, counts or a spectrum.
_ALIKE_COLUMNS, _ALIKE_RANGE = 16, 0.5
_BACKGROUND, _RARELY = 0.2, 0.02  # shares of the rows: where a usual pixel rests, a dim one is lit
_DESIGN_COPIES = 4
_ROUNDING = 1e-12  # a column that varies by no more, beside its size, is constant


@dataclass(frozen=True)
class Encoder:
    """Numbers and dates are standardised, with a flag where some are missing. Text is one-hot."""

    names: list[str]
    numeric: list[int]
    centres: list[float]
    scales: list[float]
    gappy: list[int]  # positions among the numeric columns
    categories: list[tuple[int, list[str]]]
    columns: Sequence[Column] = ()  # of the numeric ones; none in version 1
    spelling: str = "loose"  # which words match a category: exact, folded, or as before version 3

    @classmethod
    def fit(
        cls, frame: pd.DataFrame, notes: list[str], kinds: list[Column] | None = None
    ) -> "Encoder":
        """``kinds`` are a file's, where spellings vary. What is assumed is added to ``notes``."""
        spelling = "folded" if kinds else "exact"
        kinds = kinds or recognise(frame, Conventions(), notes)
        names = list(map(str, frame.columns))
        numeric = [j for j, column in enumerate(kinds) if column.kind != CATEGORIES]
        columns = [kinds[j] for j in numeric]
        numbers = np.ma.masked_invalid(_numbers(frame.iloc[:, numeric], columns, notes))
        others = [j for j, column in enumerate(kinds) if column.kind == CATEGORIES]
        categories = [(j, _categories(frame.iloc[:, j], notes)) for j in others]
        gappy = np.flatnonzero(np.ma.getmaskarray(numbers).any(0)).tolist()
        centres, scales = _centres_and_scales(numbers)
        return cls(names, numeric, centres, scales, gappy, categories, columns, spelling)

    def summary(self) -> list[str]:
        """Each column's kind, as sentences."""
        kinds: dict[str, list[str]] = {}
        for place, (j, column) in enumerate(zip(self.numeric, self.columns, strict=True)):
            remark = " (some missing)" * (place in self.gappy)
            kinds.setdefault(column.kind, []).append(f"{self.names[j]!r}{remark}")
        for j, words in self.categories:
            kinds.setdefault(CATEGORIES, []).append(f"{self.names[j]!r} ({len(words)})")
        return [f"{kind.capitalize()}: {', '.join(names)}." for kind, names in kinds.items()]

    def __call__(self, table: Any) -> Tensor:
        """[rows, features + 1] in float32, with a last column of ones."""
        frame = with_columns(as_table(dense(table)), self.names)
        width = len(self.numeric) + len(self.gappy) + sum(len(c) for _, c in self.categories) + 1
        what = f"A table of {len(frame)} rows and {width} features"
        needed, remedy = 4 * _DESIGN_COPIES * len(frame) * width, "Use fewer rows or columns."
        require_memory(what, needed, None, torch.device("cpu"), remedy)
        notes: list[str] = []
        part = frame.iloc[:, self.numeric]
        kinds = self.columns or recognise(part, Conventions(points=True), notes)  # for version 1
        kinds = [Column() if own.kind == CATEGORIES else own for own in kinds]
        numbers = _numbers(part, kinds, notes)
        if not self.columns:
            dates_in_ticks(numbers, [own.kind == DATES for own in kinds], self.centres)
        for note in notes:
            warnings.warn(note, TableWarning, stacklevel=2)
        parts = [
            np.nan_to_num((numbers - self.centres) / self.scales),
            np.isnan(numbers[:, self.gappy]),
            *(_one_hot(frame.iloc[:, j], words, self.spelling) for j, words in self.categories),
        ]
        design = np.concatenate([*parts, np.ones((len(frame), 1))], 1, dtype=np.float32)
        return torch.from_numpy(np.ascontiguousarray(design))


def _numbers(part: pd.DataFrame, kinds: list[Column], notes: list[str]) -> Any:
    plain = all(isinstance(own, np.dtype) and own.kind in "fiub" for own in part.dtypes)
    if plain and all(own.bare for own in kinds):
        numbers = part.to_numpy(np.float64, copy=True)
    else:
        numbers = np.stack([own.values(part.iloc[:, j], notes) for j, own in enumerate(kinds)], 1)
    if np.isinf(numbers).any():
        row, column = np.argwhere(np.isinf(numbers))[0]
        raise InputError(
            f"Row {part.index[row]} has infinity in the column {part.columns[column]!r}. Clip it."
        )
    return numbers


def _centres_and_scales(numbers: Any) -> tuple[list[float], list[float]]:
    """Each column's mean and deviation, unless it shares a scale or these would reveal a cell."""
    low, high, known = numbers.min(0).filled(0), numbers.max(0).filled(0), numbers.count(0)
    at_low, at_high = ((numbers == end).filled(False).sum(0) for end in (low, high))
    resting, ranges = np.maximum(at_low, at_high), high - low
    # Where few cells are known or stand out, only their power of ten is kept.
    thin = (known - resting < FEWEST) & ((resting >= FEWEST) | (known < FEWEST))
    rest = np.where(at_low >= at_high, low, high) * (resting >= FEWEST)
    sizes = np.maximum(abs(low - rest), abs(high - rest))
    centres = np.where(thin, rest, numbers.mean(0).filled(0))
    rough = 10 ** np.log10(np.where(sizes > 0, sizes, 1)).round()
    scales = np.where(thin, rough, numbers.std(0).filled(0))
    alike = ranges >= _ALIKE_RANGE * ranges.max(initial=0)
    if len(alike) >= _ALIKE_COLUMNS and alike.mean() >= 0.5 and (alike & ~thin).any():
        # Among pixels or counts, a column lit as rarely as its range is small is one of them.
        dim = known - resting <= known * (_RARELY + ranges / ranges.max())
        dim &= np.median(resting) >= _BACKGROUND * len(numbers)
        scales[alike | dim] = scales[alike & ~thin].max()
    constant = (ranges <= _ROUNDING * np.maximum(abs(low), abs(high))) & (known >= FEWEST)
    return centres.tolist(), np.where(constant, 1, scales).tolist()


def _categories(cells: pd.Series, notes: list[str]) -> list[str]:
    """Those that get a feature."""
    counts = common(as_words(cells)).iloc[:_MOST_CATEGORIES]
    if rare := len(cells) - counts.sum():
        notes.append(f"In {cells.name!r}, {rare:,} rows have a value too rare for a feature.")
    return list(counts.index)


def _one_hot(cells: pd.Series, words: list[str], spelling: str) -> Any:
    """A word matches itself, or else another spelling of it."""

    def key(word: str) -> str:
        return "" if folded(word) in (ABSENT if spelling == "folded" else MISSING) else folded(word)

    exact = {word: place for place, word in enumerate(words)}
    loose = {key(word): place for word, place in reversed(exact.items()) if spelling != "exact"}
    codes, found = pd.factorize(as_words(cells))
    places = np.array([exact.get(word, loose.get(key(word), -1)) for word in found], int)
    return places[codes, None] == np.arange(len(words))


@dataclass(frozen=True, eq=False)
class SparseEncoder:
    """Keeps a sparse matrix sparse: the columns that training used, each up to about 1."""

    width: int
    kept: Any
    scales: Any

    @classmethod
    def fit(cls, matrix: Any) -> "SparseEncoder":
        sizes = abs(_finite(matrix)).max(0).toarray()[0]
        kept = np.flatnonzero(sizes) if sizes.any() else np.arange(1)
        # A column's largest entry is one row's cell, so only its power of two is kept.
        return cls(matrix.shape[1], kept, 2 ** np.log2(np.maximum(sizes[kept], 1)).round())

    def summary(self) -> list[str]:
        return [f"A sparse matrix, with entries in {len(self.kept):,} of {self.width:,} columns."]

    def __call__(self, table: Any) -> Any:
        """[rows, features], with no column of ones."""
        matrix = _finite(sparse.csr_matrix(as_table(table)))
        if matrix.shape[1] != self.width:
            raise InputError(f"X must have {self.width} training columns, not {matrix.shape[1]}.")
        return (matrix[:, self.kept] @ sparse.diags(1 / self.scales)).tocsr()


def _finite(matrix: Any) -> Any:
    if not np.isfinite(matrix.data).all():
        raise InputError("The sparse matrix has NaN or infinity. Fill those entries in.")
    return matrix.astype(float)
