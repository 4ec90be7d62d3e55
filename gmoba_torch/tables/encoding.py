"""A table's columns as numbers of order 1, in a form that is plain data."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from gmoba_torch.core.errors import InputError
from gmoba_torch.core.memory import require_memory
from gmoba_torch.core.status import TableWarning
from gmoba_torch.tables.arrays import dense
from gmoba_torch.tables.columns import CATEGORIES, DATES, Column, Conventions, recognise
from gmoba_torch.tables.frames import as_table, with_columns
from gmoba_torch.tables.words import as_words, category_key, listed

_MOST_CATEGORIES = 100  # of a column; the rarer ones, and those seen once, get no feature
# So many columns of much the same range are one measurement, such as pixels, counts or a spectrum.
_ALIKE_COLUMNS, _ALIKE_RANGE = 16, 0.5
_DESIGN_COPIES = 4
_ROUNDING = 1e-12  # a column that varies by no more, beside its size, is constant
_TICKS_A_DAY = 86_400 * 1e3 ** np.arange(4)  # for seconds down to nanoseconds


@dataclass(frozen=True)
class Encoder:
    """Numbers and dates are standardised, with a flag where some are missing. Text is one-hot."""

    names: list[str]
    numeric: list[int]
    centres: list[float]
    scales: list[float]
    gappy: list[int]  # positions among the numeric columns
    categories: list[tuple[int, list[str]]]
    columns: list[Column] = field(default_factory=list)  # of the numeric ones; none in version 1

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"columns": [], **state})

    @classmethod
    def fit(
        cls, frame: pd.DataFrame, notes: list[str], kinds: list[Column] | None = None
    ) -> "Encoder":
        """``kinds`` may come from more rows than these. What is assumed is added to ``notes``."""
        kinds = kinds or recognise(frame, Conventions(), notes)
        names = list(map(str, frame.columns))
        numeric = [j for j, column in enumerate(kinds) if column.kind != CATEGORIES]
        columns = [kinds[j] for j in numeric]
        numbers = np.ma.masked_invalid(_numbers(frame, numeric, columns, notes))
        scales, ranges = numbers.std(0).filled(0), numbers.ptp(0).filled(0)
        constant = ranges <= _ROUNDING * np.abs(numbers).max(0).filled(0)
        if len(numeric) >= _ALIKE_COLUMNS and np.median(ranges) >= _ALIKE_RANGE * ranges.max():
            scales = np.full_like(scales, scales.max())  # a column that is rarely lit stays small
        categories = [
            (j, _common(frame.iloc[:, j], notes))
            for j in range(len(kinds))
            if kinds[j].kind == CATEGORIES
        ]
        gappy = np.flatnonzero(np.ma.getmaskarray(numbers).any(0)).tolist()
        centres, scales = numbers.mean(0).filled(0), np.where(constant, 1, scales)
        return cls(names, numeric, centres.tolist(), scales.tolist(), gappy, categories, columns)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Encoder":
        columns = [Column(**c | {"blanks": tuple(c["blanks"])}) for c in stored.get("columns", [])]
        return replace(cls(**stored), columns=columns)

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
        what, remedy = (
            f"A table of {len(frame)} rows and {width} features",
            "Use a sample of the rows, or drop columns.",
        )
        needed = 4 * _DESIGN_COPIES * len(frame) * width
        require_memory(what, needed, None, torch.device("cpu"), remedy)
        notes: list[str] = []
        numbers = self._read(frame, notes)
        for note in notes:
            warnings.warn(note, TableWarning, stacklevel=2)
        parts = [
            np.nan_to_num((numbers - self.centres) / self.scales),
            np.isnan(numbers[:, self.gappy]),
            *(_one_hot(frame.iloc[:, j], words) for j, words in self.categories),
        ]
        design = np.concatenate([*parts, np.ones((len(frame), 1))], 1, dtype=np.float32)
        return torch.from_numpy(np.ascontiguousarray(design))

    def _read(self, frame: pd.DataFrame, notes: list[str]) -> Any:
        if self.columns:
            return _numbers(frame, self.numeric, self.columns, notes)
        # Version 1 stored no kinds, and counted time in the ticks that the training table had.
        kinds = recognise(frame.iloc[:, self.numeric], Conventions(), notes)
        kinds = [Column() if own.kind == CATEGORIES else own for own in kinds]
        numbers = _numbers(frame, self.numeric, kinds, notes)
        for place in (place for place, own in enumerate(kinds) if own.kind == DATES):
            ticks = abs(self.centres[place] / np.nanmedian(numbers[:, place]))
            numbers[:, place] *= _TICKS_A_DAY[np.abs(np.log(_TICKS_A_DAY / ticks)).argmin()]
        return numbers


def _numbers(frame: pd.DataFrame, places: list[int], kinds: list[Column], notes: list[str]) -> Any:
    part = frame.iloc[:, places]
    plain = all(isinstance(own, np.dtype) and own.kind in "fiub" for own in part.dtypes)
    if plain and all(own.kind != DATES for own in kinds):
        numbers = part.to_numpy(np.float64, copy=True)
    else:
        numbers = np.stack([own.values(part.iloc[:, j], notes) for j, own in enumerate(kinds)], 1)
    if np.isinf(numbers).any():
        row, column = np.argwhere(np.isinf(numbers))[0]
        raise InputError(
            f"Row {part.index[row]} has infinity in the column {part.columns[column]!r}. Clip it."
        )
    return numbers


def _common(cells: pd.Series, notes: list[str]) -> list[str]:
    """The categories that get a feature."""
    counts = as_words(cells).value_counts(sort=False)
    common = counts[counts > 1].sort_values(ascending=False, kind="stable")[:_MOST_CATEGORIES]
    if len(rare := counts.drop(common.index)):
        notes.append(
            f"In {cells.name!r}, {rare.sum():,} of {len(cells):,} rows have a value too rare for a "
            f"feature: {listed(map(repr, rare.index))}."
        )
    return list(common.index)


def _one_hot(cells: pd.Series, words: list[str]) -> Any:
    """A word matches itself, or else another spelling of it."""
    exact = {word: place for place, word in enumerate(words)}
    loose = {category_key(word): place for word, place in reversed(exact.items())}
    codes, found = pd.factorize(as_words(cells))
    places = np.array([exact.get(word, loose.get(category_key(word), -1)) for word in found], int)
    return places[codes, None] == np.arange(len(words))


@dataclass(frozen=True, eq=False)
class SparseEncoder:
    """Keeps a sparse matrix sparse: the columns that training used, none of them above 1."""

    width: int
    kept: Any
    scales: Any

    @classmethod
    def fit(cls, matrix: Any) -> "SparseEncoder":
        sizes = abs(_finite(matrix)).max(0).toarray()[0]
        kept = np.flatnonzero(sizes) if sizes.any() else np.arange(1)
        return cls(matrix.shape[1], kept, np.maximum(sizes[kept], 1).astype(float))

    def summary(self) -> list[str]:
        return [f"A sparse matrix, with entries in {len(self.kept):,} of {self.width:,} columns."]

    def __call__(self, table: Any) -> Any:
        """[rows, features], with no column of ones."""
        matrix = _finite(sparse.csr_matrix(as_table(table)))
        if matrix.shape[1] != self.width:
            raise InputError(
                f"X must have the {self.width} training columns, not {matrix.shape[1]}."
            )
        return (matrix[:, self.kept] @ sparse.diags(1 / self.scales)).tocsr()


def _finite(matrix: Any) -> Any:
    if not np.isfinite(matrix.data).all():
        raise InputError("The sparse matrix has NaN or infinity. Fill those entries in.")
    return matrix.astype(float)
