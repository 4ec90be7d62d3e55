"""Whatever a user passes as X, as a pandas data frame or a sparse matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gmoba_torch.core.errors import InputError, import_extra
from gmoba_torch.tables.arrays import dense
from gmoba_torch.tables.words import plain_name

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
