"""Tensors from arrays as people hold them: NumPy, pandas or lists, of numbers or strings."""

import math
from collections.abc import Sequence, Sized
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gmoba_torch.core.budget import require_memory
from gmoba_torch.core.errors import InputError

_COPIES = 3  # of a dense matrix, while it is read


def unpack(name: str, split: Any, parts: Sequence[str]) -> Sequence[Any]:
    """The arrays of one split, which must be equally long and not empty."""
    if not isinstance(split, tuple | list) or len(split) != len(parts):
        raise InputError(f"{name} must be a tuple ({', '.join(parts)}).")
    lengths = list(map(_rows, split))
    if len(set(lengths)) > 1 or not lengths[0]:
        counts = ", ".join(f"{length} {part}" for length, part in zip(lengths, parts, strict=True))
        raise InputError(f"{name} has {counts}. Give the same number of each, and at least one.")
    return split


def dense(data: Any) -> Any:
    """A sparse matrix as an array, if that fits in memory. Anything else as it is."""
    if not hasattr(data, "toarray"):
        return data
    what, remedy = f"A sparse matrix of shape {data.shape}, made dense,", "Use fewer columns."
    require_memory(what, _COPIES * 8 * math.prod(data.shape), None, torch.device("cpu"), remedy)
    return data.toarray()


def _rows(data: Any) -> int:
    shape = [len(data)] if isinstance(data, Sized) and not hasattr(data, "shape") else []
    return int(next(iter(getattr(data, "shape", shape)), 0))


def _as_array(data: Any) -> NDArray[Any]:
    if isinstance(data, Tensor):
        return data.detach().cpu().numpy()
    if isinstance(data, list | tuple) and any(isinstance(entry, str) for entry in data):
        return np.array(data, dtype=object)  # so that a NaN among strings stays a NaN
    return np.asarray(dense(data))


def as_numbers(name: str, data: Any) -> Tensor:
    """Finite numbers in float64."""
    try:
        array = np.array(_as_array(data), dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must hold only numbers ({error}). Fill in missing values, and encode text "
            "columns, for example with pandas.get_dummies."
        ) from error
    if not np.isfinite(array).all():
        row = np.argwhere(~np.isfinite(array))[0, 0]
        raise InputError(f"{name} has NaN or infinity, first in row {row}. Fill it in or drop it.")
    return torch.from_numpy(array)


class Columns:
    """The features of the training split, which every other split must share."""

    def __init__(self, features: Any) -> None:
        self._names = list(getattr(features, "columns", []))
        self.shape = as_numbers("The training features", features).shape[1:]

    def read(self, name: str, features: Any) -> Tensor:
        """Features [rows, ...]. A data frame's columns are matched by name."""
        names = list(getattr(features, "columns", []))
        if names and self._names and names != self._names:
            if set(names) != set(self._names):
                odd = sorted(map(str, set(names) ^ set(self._names)))
                raise InputError(f"{name} and the training features differ in the columns {odd}.")
            features = features[self._names]
        rows = as_numbers(name, features)
        if rows.shape[1:] != self.shape:
            raise InputError(
                f"Each row of {name} has shape {list(rows.shape[1:])}, and each training row "
                f"{list(self.shape)}. Give every split the same features."
            )
        return rows

    def design(self, name: str, features: Any) -> Tensor:
        """Flat features with a last column of ones, [rows, features + 1]."""
        rows = self.read(name, features)
        return torch.nn.functional.pad(rows.reshape(len(rows), -1), (0, 1), value=1.0)


def as_column(name: str, data: Any) -> NDArray[Any]:
    """One value for each row."""
    array = _as_array(data)
    if array.ndim != 1 and array.shape[1:] != (1,):
        raise InputError(
            f"{name} must have one value for each row, but has shape {list(array.shape)}. "
            "For one-hot labels, take argmax(1)."
        )
    return array.reshape(-1)


def _labels(name: str, data: Any) -> list[Any]:
    labels = [v.item() if isinstance(v, np.generic) else v for v in as_column(name, data).tolist()]
    for row, label in enumerate(labels):
        if isinstance(label, float) and label.is_integer():
            labels[row] = int(label)
        elif not isinstance(label, str | int):
            raise InputError(
                f"{name} has {label!r} in row {row}. Each must be a whole number or a string: "
                "fill in missing ones, and bin continuous ones."
            )
    return labels


class Categories:
    """The sorted labels of all the given splits, so that a split may lack some."""

    def __init__(self, name: str, splits: Sequence[Any]) -> None:
        found = {label for split in splits for label in _labels(name, split)}
        if len({isinstance(label, str) for label in found}) > 1:
            raise InputError(f"{name} mix strings and numbers. Use one kind in every split.")
        if len(found) < 2:
            raise InputError(f"{name} must take at least two values, but all are {found.pop()!r}.")
        self.labels = sorted(found)

    def encode(self, name: str, data: Any) -> Tensor:
        """Positions in ``labels``, as [rows]. A label that is not among them gets −1."""
        positions = {label: position for position, label in enumerate(self.labels)}
        return torch.tensor([positions.get(label, -1) for label in _labels(name, data)])
