"""Whether trusted rows are in the units of the training rows."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gmoba_torch.core.errors import InputError
from gmoba_torch.tables.frames import with_columns
from gmoba_torch.tables.words import listed

# Distances outside a training column's range, in lengths of that range.
_OUTSIDE, _FAR = 0.1, 3.0
_OUTSIDE_SHARE, _OUTSIDE_ROWS = 0.2, 3
_NARROW, _NARROW_ROWS = 0.15, 8  # so many rows span more than this share of the middle half


def require_same_scale(train: Any, trusted: Any) -> None:
    """Refuse trusted rows if one column is far off, or half of them are plainly off.

    A single column may well be a little off, as a date is if the trusted rows are the newest.
    """
    odd, far, columns = [], False, _numeric_columns(train, trusted)
    for name, own, other in columns:
        beyond = np.maximum(own.min() - other, other - own.max()) / np.ptp(own)
        outside = max(_OUTSIDE_SHARE * len(other), min(_OUTSIDE_ROWS, len(other)))
        middle = np.ptp(np.quantile(own, [0.25, 0.75]))
        narrow = len(other) >= _NARROW_ROWS and 0 < np.ptp(other) < _NARROW * middle
        if narrow or (beyond > _OUTSIDE).sum() >= outside:
            odd.append(repr(name))
            far |= len(other) >= _OUTSIDE_ROWS and np.median(beyond) > _FAR
    if odd and (far or len(odd) >= max(len(columns) / 2, min(2, len(columns)))):
        raise InputError(
            f"The trusted rows are on another scale than X, in the columns {listed(odd)}. A "
            "pipeline transforms only X, so pass trusted=(pipeline[:-1].fit(X, y).transform(rows), "
            'labels). Or give the Pipeline transform_input=["trusted"], and pass trusted=rows and '
            "trusted_labels=labels by metadata routing."
        )


def _numeric_columns(train: Any, trusted: Any) -> list[tuple[Any, Any, Any]]:
    """The name and both tables' finite values, for each column that varies in training."""
    pairs = []
    if sparse.issparse(train) and sparse.issparse(trusted):
        pairs = [("all", np.append(train.data, 0), trusted.data)]
    elif isinstance(train, pd.DataFrame) and isinstance(trusted, pd.DataFrame):
        matched = with_columns(trusted, list(map(str, train.columns)))
        pairs = [
            (name, *(cells.to_numpy(float, na_value=np.nan) for cells in (own, other)))
            for (name, own), (_, other) in zip(train.items(), matched.items(), strict=True)
            if own.dtype.kind in "fiu" and other.dtype.kind in "fiu"
        ]
    finite = [
        (name, own[np.isfinite(own)], other[np.isfinite(other)]) for name, own, other in pairs
    ]
    return [
        (name, own, other) for name, own, other in finite if len(own) and len(other) and np.ptp(own)
    ]
