"""Between a user's nested variables and the flat rows that every solver works on.

A ``Layout`` says where each tensor lies in a row, by key paths that a file can hold. An ``Extent``
says where x's rows lie and how far they vary. The ``as_…`` functions check what a user's function
returns, and turn it into tensors.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import getitem
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from gmoba_torch.core.devices import as_user
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.rows import norm
from gmoba_torch.problem import Variable

KeyPath = tuple[Any, ...]  # names and positions
_FOR_GAMES = (
    " If these are the losses of rivals, their sum would model a cartel: define lower_equation in "
    "place of lower, with the derivative of each one's loss in its own entries of y."
)


def _branches(tree: Variable) -> dict[Any, Any]:
    if isinstance(tree, tuple | list | nn.ParameterList):
        return dict(enumerate(tree))
    return dict(tree.items()) if isinstance(tree, Mapping | nn.ParameterDict) else {}


def leaves(tree: Variable, name: str, path: KeyPath = ()) -> Iterator[tuple[KeyPath, Tensor]]:
    """Each tensor of a variable, with the keys that lead to it."""
    if isinstance(tree, Tensor):
        yield path, tree
    elif (branches := _branches(tree)) and all(isinstance(key, str | int) for key in branches):
        for key, branch in branches.items():
            yield from leaves(branch, name, (*path, key))
    else:
        raise InputError(
            f"{describe(name, path)} must be a tensor, or a non-empty dict, tuple or list of "
            f"tensors, but got {type(tree).__name__}."
        )


def _sequences(tree: Variable, path: KeyPath = ()) -> Iterator[tuple[KeyPath, type]]:
    """Where the variable has tuples and lists, innermost first."""
    for key, branch in _branches(tree).items():
        yield from _sequences(branch, (*path, key))
    if isinstance(tree, tuple | list | nn.ParameterList):
        plain = tuple if isinstance(tree, tuple) else list
        yield path, type(tree) if hasattr(tree, "_make") else plain


def describe(name: str, path: KeyPath) -> str:
    """An entry as a user would type it, such as ``x['weight']``."""
    return name + "".join(f"[{key!r}]" for key in path)


@dataclass(frozen=True)
class Layout:
    """Where each tensor of one point's variable lies in its row."""

    name: str
    paths: tuple[KeyPath, ...]
    shapes: tuple[tuple[int, ...], ...]
    sequences: tuple[tuple[KeyPath, Any], ...] = ()  # the other containers are dicts

    @classmethod
    def of(cls, tree: Variable, name: str, *, leading: int = 0) -> "Layout":
        """The layout of a variable whose tensors have ``leading`` axes before one point's."""
        entries = list(leaves(tree, name))
        shapes = tuple(tuple(tensor.shape[leading:]) for _, tensor in entries)
        layout = cls(name, tuple(path for path, _ in entries), shapes, tuple(_sequences(tree)))
        if not layout.size:
            raise InputError(f"{name} has no entries. Give it at least one.")
        return layout

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def flatten(self, tree: Variable) -> Tensor:
        """[points, size] from a variable with a leading points axis."""
        found = dict(leaves(tree, self.name))
        expected = dict(zip(self.paths, self.shapes, strict=True))
        shapes = {path: tuple(tensor.shape[1:]) for path, tensor in found.items()}
        counts = {tuple(tensor.shape[:1]) for tensor in found.values()}
        if shapes != expected or len(counts) != 1 or counts & {(), (0,)}:
            wanted = {describe(self.name, p): ("points", *s) for p, s in expected.items()}
            given = {describe(self.name, p): tuple(t.shape) for p, t in found.items()}
            raise InputError(
                f"{self.name} must have the shapes {wanted}, with a leading points axis, "
                f"but got {given}."
            )
        return torch.cat([found[path].reshape(len(found[path]), -1) for path in self.paths], 1)

    def row_of(self, tree: Any, like: Tensor) -> Tensor:
        """[size] from one point's variable, whose entries may be arrays too."""
        alone = self.paths == ((),) and not isinstance(tree, Tensor | Mapping)
        tensors = tree_map(
            lambda t: torch.as_tensor(t).detach().to(like)[None],
            np.asarray(tree) if alone else tree,
        )
        return self.flatten(tensors)[0]

    def residual(self, tree: Any, like: Tensor) -> Tensor:
        """[size] from one point's ``lower_equation``, which has this variable's structure."""
        found = dict(leaves(tree, "lower_equation()"))
        shapes = {path: tuple(tensor.shape) for path, tensor in found.items()}
        if shapes != dict(zip(self.paths, self.shapes, strict=True)) or not all(
            tensor.is_floating_point() for tensor in found.values()
        ):
            wanted = {describe("y", p): s for p, s in zip(self.paths, self.shapes, strict=True)}
            raise InputError(
                f"lower_equation must give a real residual for each entry of y, with the shapes "
                f"{wanted}, but gave {list(shapes.values())}. A scalar loss belongs in lower."
            )
        parts = [
            found[path] if found[path].ndim == 1 else found[path].flatten() for path in self.paths
        ]
        return (torch.cat(parts) if len(parts) > 1 else parts[0]).to(like.dtype)

    def unflatten(self, rows: Tensor) -> Variable:
        """The variable for rows of shape [..., size]."""
        if self.paths == ((),):
            shape = self.shapes[0]
            return rows if len(shape) == 1 else rows.reshape((*rows.shape[:-1], *shape))
        return self.assemble(self.pieces(rows))

    def pieces(self, rows: Tensor) -> list[Tensor]:
        """The variable's tensors, in order, for rows of shape [..., size]."""
        parts = zip(rows.split(self.sizes, dim=-1), self.shapes, strict=True)
        return [part.reshape((*rows.shape[:-1], *shape)) for part, shape in parts]

    def assemble(self, pieces: Sequence[Tensor]) -> Variable:
        """The variable with these tensors."""
        if self.paths == ((),):
            return pieces[0]
        tree: dict[str, Any] = {}
        for path, piece in zip(self.paths, pieces, strict=True):
            branch = tree
            for key in path[:-1]:
                branch = branch.setdefault(key, {})
            branch[path[-1]] = piece
        root = {"": tree}
        for path, kind in self.sequences:
            *above, last = ("", *path)
            parent: Any = reduce(getitem, above, root)
            parent[last] = getattr(kind, "_make", kind)(parent[last].values())
        return root[""]

    def span(self, prefix: KeyPath) -> tuple[slice, tuple[int, ...]]:
        """The columns under some keys, and their shape: an entry's own, or else flat."""
        inside = [i for i, path in enumerate(self.paths) if path[: len(prefix)] == prefix]
        if not inside:
            known = ", ".join(describe(self.name, path) for path in self.paths)
            raise InputError(f"There is no {describe(self.name, prefix)}. Choose from: {known}.")
        start, stop = sum(self.sizes[: inside[0]]), sum(self.sizes[: inside[-1] + 1])
        shape = self.shapes[inside[0]] if prefix in self.paths else (stop - start,)
        return slice(start, stop), shape

    def to_json(self) -> list[Any]:
        return [self.paths, self.shapes, [[path, kind is list] for path, kind in self.sequences]]

    @classmethod
    def from_json(cls, name: str, stored: Sequence[Any]) -> "Layout":
        paths, shapes = stored[:2]
        sequences = stored[2] if len(stored) > 2 else []  # version 1 has dicts alone
        kinds = tuple((tuple(path), list if is_list else tuple) for path, is_list in sequences)
        return cls(name, tuple(map(tuple, paths)), tuple(map(tuple, shapes)), kinds)


def as_inequalities(values: Any, like: Tensor, name: str) -> Tensor:
    parts = values if isinstance(values, tuple | list) else [values]
    if not parts or not all(
        isinstance(part, Tensor) and part.is_floating_point() for part in parts
    ):
        found = getattr(values, "dtype", type(values).__name__)
        raise InputError(
            f"{name} must give a real tensor, or a list of them, that is ≤ 0 where the "
            f"constraints hold, but gave {found}. Write a ≤ b as a − b."
        )
    rows = torch.cat([part.reshape(-1).to(like.dtype) for part in parts])
    # An infinite bound is no constraint. A constant that always holds keeps the arithmetic finite.
    return rows.masked_fill(rows.isneginf(), -1.0)


def as_scalar(value: Any, like: Tensor, name: str = "lower") -> Tensor:
    """A loss as a 0-dimensional tensor in the dtype of ``like``."""
    if isinstance(value, float | int) and name != "lower":
        return like.new_full((), value)
    if not isinstance(value, Tensor) or value.numel() != 1:
        found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        raise InputError(
            f"{name} must give a scalar tensor, but gave {found}. Reduce it with .sum() or .mean()."
            + _FOR_GAMES * (name == "lower")
        )
    if value.is_complex():
        raise InputError(f"{name} must be real, but is complex. Take .real, or .abs().")
    return (value.reshape(()) if value.ndim else value).to(like.dtype)


def called(values: Any, only: int | None = None) -> Any:
    """``upper``'s result with its functions called; given ``only``, the other functions give 0."""
    if not isinstance(values, Sequence) or not any(map(callable, values)):
        return values
    return [
        (as_user(v) if only in (None, i) else 0.0) if callable(v) else v
        for i, v in enumerate(values)
    ]


def as_scalars(values: Any, like: Tensor, name: str = "upper") -> tuple[Tensor, ...]:
    """Several losses as a tuple of 0-dimensional tensors."""
    if isinstance(values, Tensor) and values.ndim <= 1:
        values = values.reshape(-1).unbind()
    if not isinstance(values, Sequence) or not values:
        found = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else repr(values)
        raise InputError(
            f"{name} must give a sequence of scalars or a tensor [m], but gave {found}."
        )
    return tuple(as_scalar(v, like, f"objective {i + 1} of {name}") for i, v in enumerate(values))


@dataclass(frozen=True, eq=False)
class Extent:
    """A typical x [nx], and a typical move of each entry from there [nx].

    Radii, widths of differences and tolerances are shares of these, so that a solve takes the same
    steps when x is scaled or shifted.
    """

    centre: Tensor
    widths: Tensor

    @classmethod
    def assumed(cls, x: Tensor) -> "Extent":
        """For rows x about which nothing is known: entries near 0, with moves near 1."""
        return cls(x.new_zeros(x.shape[1]), x.new_ones(x.shape[1]))

    @classmethod
    def of(cls, x: Tensor) -> "Extent | None":
        """From the spread of rows x [points, nx]; None if they are all equal."""
        x = x[x.isfinite().all(1)]
        if not (varies := (x != x[:1]).any(0)).any():
            return None
        widths = x.std(0, correction=0)
        return cls(x.mean(0), widths.where(varies, widths[varies].square().mean().sqrt()))

    def sizes(self, x: Tensor) -> Tensor:
        """What counts as a long move from each row of x, [points]."""
        return norm(self.widths) + norm(x - self.centre)

    def entry_sizes(self, x: Tensor) -> Tensor:
        """The same for each entry, [points, nx]."""
        return self.widths + (x - self.centre).abs()
