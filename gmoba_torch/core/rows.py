"""Many points at once: tensors whose first axis has a row for each point.

``Rows`` is a frozen record of such tensors, whose rows can be taken, replaced and joined together,
and which a checkpoint stores under dotted names. ``dot``, ``norm``, ``mix`` and ``ratio`` are the
row-wise arithmetic, and ``as_rows`` gives a front's objectives as a NumPy array.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, Self, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gmoba_torch.core.errors import InputError


@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """Row-wise operations over every tensor field, in nested records too."""

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        # dataclasses.replace takes five times as long, which is much of a small problem's step.
        other = object.__new__(type(self))
        vars(other).update(own := fields_of(self), **changes)
        if len(vars(other)) > len(own):
            raise TypeError(f"{type(self).__name__} lacks one of the fields {list(changes)}.")
        other.__post_init__()
        return other

    def __post_init__(self) -> None:
        pass

    def _map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        changes: dict[str, Any] = {}
        for name, value in fields_of(self).items():
            if isinstance(value, Tensor):
                changes[name] = function(value, *(getattr(other, name) for other in others))
            elif isinstance(value, Rows):
                changes[name] = value._map(function, *(getattr(other, name) for other in others))
        return self.replace(**changes)

    def __len__(self) -> int:
        return len(next(v for v in fields_of(self).values() if isinstance(v, Tensor | Rows)))

    def take(self, index: Tensor | slice) -> Self:
        """The chosen rows."""
        return self._map(lambda tensor: tensor[index])

    def put(self, index: Tensor, rows: Self) -> Self:
        """A copy with ``rows`` at the row numbers in ``index``, and with their plain fields."""
        return rows._map(lambda new, old: old.index_copy(0, index, new), self)

    def where(self, mask: Tensor, other: Self) -> Self:
        """Own rows where ``mask`` holds, and those of ``other`` elsewhere."""
        return self._map(lambda mine, theirs: choose_rows(mask, mine, theirs), other)

    def join(self, others: Sequence[Self]) -> Self:
        """Own rows, then those of ``others``."""
        first, *rest = [record for record in (self, *others) if len(record)] or [self]
        return first._map(lambda *parts: torch.cat(parts), *rest) if rest else first

    def contents(self, prefix: str = "") -> dict[str, Any]:
        """Every tensor and plain value, under dotted names."""
        found: dict[str, Any] = {}
        for name, value in fields_of(self).items():
            if isinstance(value, Rows):
                found.update(value.contents(f"{prefix}{name}."))
            elif isinstance(value, Tensor | int | float | str | None):
                found[prefix + name] = value
        return found

    def restored(self, stored: Mapping[str, Any], like: Tensor, prefix: str = "") -> Self:
        """A record of this kind from ``contents``, with the device and precision of ``like``."""
        changes: dict[str, Any] = {}
        for name, value in fields_of(self).items():
            if isinstance(value, Rows):
                changes[name] = value.restored(stored, like, f"{prefix}{name}.")
            elif prefix + name in stored:
                entry = stored[prefix + name]
                if isinstance(entry, Tensor):
                    entry = entry.to(like) if entry.is_floating_point() else entry.to(like.device)
                changes[name] = entry
        return self.replace(**changes)


Record = TypeVar("Record", bound=Rows)
Result = TypeVar("Result", bound=Rows)


def fields_of(record: Rows) -> dict[str, Any]:
    kind: Any = type(record)
    if len(own := vars(record)) == len(_field_names(kind)):
        return own
    return {name: getattr(record, name) for name in _field_names(kind)}


@cache
def _field_names(kind: Any) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(kind))


def section(contents: Mapping[str, Any], name: str) -> dict[str, Any]:
    """The entries under one dotted name, without it."""
    prefix = f"{name}."
    return {key.removeprefix(prefix): v for key, v in contents.items() if key.startswith(prefix)}


def choose_rows(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """``torch.where`` with a mask of shape [points]."""
    return torch.where(mask.reshape(-1, *[1] * (chosen.ndim - 1)), chosen, other)


def in_chunks(function: Callable[[Record], Result], rows: Record, size: int) -> Result:
    """Apply a row-wise function to at most ``size`` rows at a time."""
    if len(rows) <= size:
        return function(rows)
    first, *rest = (function(rows.take(slice(i, i + size))) for i in range(0, len(rows), size))
    return first.join(rest)


def dot(left: Tensor, right: Tensor) -> Tensor:
    """Inner products along the last axis."""
    return torch.linalg.vecdot(left, right)


def norm(rows: Tensor) -> Tensor:
    """Lengths along the last axis."""
    return torch.linalg.vector_norm(rows, dim=-1)


def unit_length(rows: Tensor) -> Tensor:
    """Each vector along the last axis over its length; 0 stays 0."""
    return ratio(rows, norm(rows)[..., None])


def mix(weights: Tensor, vectors: Tensor) -> Tensor:
    """Σ_i weights_i·vectors_i for weights [points, m] and vectors [points, m, size]."""
    return (weights[:, :, None] * vectors).sum(1)


def ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """top / bottom where bottom is positive, and 0 elsewhere."""
    return torch.where(bottom > 0, top / bottom, 0.0)


Array = NDArray[np.float64]
Mask = NDArray[np.bool_]


def as_rows(values: Any, name: str = "front") -> Array:
    """A front, a tensor or an array as float64 [points, m]. A failed point is NaN."""
    if hasattr(values, "sound_rows"):
        failed = torch.from_numpy(np.array([status.failed for status in values.status], bool))
        failed |= ~values.feasible.cpu()
        values = values.objectives.detach().cpu().masked_fill(failed[:, None], torch.nan)
    values = getattr(values, "objectives", values)
    rows = np.asarray(
        values.detach().cpu() if isinstance(values, Tensor) else values, dtype=np.float64
    )
    if rows.ndim != 2 or not rows.shape[1]:
        raise InputError(f"{name} must have shape [points, m], but got {list(rows.shape)}.")
    return rows


def finite_rows(values: Any, name: str = "front") -> Array:
    """``as_rows`` without the diverged points."""
    rows = as_rows(values, name)
    return rows[np.isfinite(rows).all(axis=1)]


def as_array(tensor: Tensor) -> Array:
    return tensor.detach().cpu().double().numpy()


def tensor_like(array: Array | Sequence[Array], like: Tensor) -> Tensor:
    """Narrowed before it moves, as a device may have no float64."""
    return torch.from_numpy(np.asarray(array)).to(like.dtype).to(like.device)
