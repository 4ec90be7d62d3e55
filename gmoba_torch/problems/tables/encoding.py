"""A table's columns as numbers of order 1, in a form that is plain data."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gmoba_torch.core.errors import InputError
from gmoba_torch.core.memory import require_memory

_MOST_CATEGORIES = 100  # of a column; the rarer ones, and those seen once, get no feature
_ALIKE_COLUMNS, _ALIKE_RANGE = 16, 0.5  # so many columns of much the same range are like pixels
_DESIGN_COPIES = 4


def as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "toarray"):
        what, needed = (
            f"A sparse matrix of shape {data.shape}, made dense,",
            8 * math.prod(data.shape),
        )
        require_memory(what, needed, None, torch.device("cpu"), "Select or hash to fewer columns.")
        data = data.toarray()
    array = np.array(data, dtype=object) if isinstance(data, list | tuple) else np.asarray(data)
    if array.ndim != 2:
        raise InputError(
            f"X must be a table, but has shape {array.shape}. Reshape your data to 2-D."
        )
    return pd.DataFrame(array).infer_objects()


def as_words(column: pd.Series) -> pd.Series:
    """Categories as text, alike for 1 and 1.0. A missing one is the empty text."""

    def word(value: Any) -> str:
        whole = (
            isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer()
        )
        return str(int(value)) if whole else str(value)

    codes, values = pd.factorize(column)
    return pd.Series(np.array([*map(word, values), ""], dtype=object)[codes], index=column.index)


def _is_numeric(column: pd.Series) -> bool:
    kinds = (
        "integer",
        "floating",
        "mixed-integer-float",
        "boolean",
        "decimal",
        "empty",
        "datetime64",
    )
    return pd.api.types.infer_dtype(column, skipna=True) in kinds


def _numbers(frame: pd.DataFrame, places: list[int]) -> Any:
    part = frame.iloc[:, places]
    try:
        if len(set(part.dtypes)) != 1 or part.dtypes.iloc[0].kind not in "fiub":
            part = part.apply(lambda column: pd.to_numeric(column).where(column.notna()))
        numbers = part.to_numpy(dtype=np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"A column that held numbers in training now does not: {error}."
        ) from error
    if np.isinf(numbers).any():
        row, column = np.argwhere(np.isinf(numbers))[0]
        raise InputError(
            f"Row {part.index[row]} has infinity in the column {part.columns[column]!r}. Clip it."
        )
    return numbers


@dataclass(frozen=True)
class Encoder:
    """Numbers are centred and scaled, with a flag where some are missing. Text is one-hot."""

    names: list[str]
    numeric: list[int]
    centres: list[float]
    scales: list[float]
    gappy: list[int]  # positions among the numeric columns
    categories: list[tuple[int, list[str]]]

    @classmethod
    def fit(cls, frame: pd.DataFrame) -> "Encoder":
        numeric = [j for j in range(frame.shape[1]) if _is_numeric(frame.iloc[:, j])]
        numbers = np.ma.masked_invalid(_numbers(frame, numeric))
        scales, ranges = numbers.std(0).filled(0), numbers.ptp(0).filled(0)
        if len(numeric) >= _ALIKE_COLUMNS and np.median(ranges) >= _ALIKE_RANGE * ranges.max():
            scales = np.full_like(scales, scales.max())  # a rarely lit pixel must stay small
        categories = []
        for j in sorted(set(range(frame.shape[1])) - set(numeric)):
            counts = as_words(frame.iloc[:, j]).value_counts(sort=False)
            common = counts[counts > 1].sort_values(ascending=False, kind="stable")
            categories.append((j, list(common.index[:_MOST_CATEGORIES])))
        gappy = np.flatnonzero(np.ma.getmaskarray(numbers).any(0)).tolist()
        centres, scales = numbers.mean(0).filled(0), np.where(scales > 0, scales, 1)
        return cls(
            list(map(str, frame.columns)),
            numeric,
            centres.tolist(),
            scales.tolist(),
            gappy,
            categories,
        )

    def __call__(self, frame: pd.DataFrame) -> Tensor:
        """[rows, features + 1] in float32, with a last column of ones."""
        named = list(map(str, frame.columns))
        if named != self.names and set(self.names) <= set(named):
            frame = frame.iloc[:, [named.index(name) for name in self.names]]
        elif len(named) != len(self.names) or (
            named != self.names and not any(n[0] == "0" for n in (named, self.names))
        ):
            raise InputError(
                f"The table must have the training columns {self.names[:20]}, but has {named[:20]}."
            )
        width = len(self.numeric) + len(self.gappy) + sum(len(c) for _, c in self.categories) + 1
        remedy = "Use a sample of the rows, or drop columns."
        needed = 4 * _DESIGN_COPIES * len(frame) * width
        require_memory(
            f"A table of {len(frame)} rows and {width} features",
            needed,
            None,
            torch.device("cpu"),
            remedy,
        )
        numbers = _numbers(frame, self.numeric)
        parts = [
            np.nan_to_num((numbers - self.centres) / self.scales),
            np.isnan(numbers[:, self.gappy]),
        ]
        for j, words in self.categories:
            codes = pd.Index(words).get_indexer(as_words(frame.iloc[:, j]))
            parts.append(codes[:, None] == np.arange(len(words)))
        design = np.concatenate([*parts, np.ones((len(frame), 1))], 1, dtype=np.float32)
        return torch.from_numpy(np.ascontiguousarray(design))
