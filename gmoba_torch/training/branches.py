"""A continuous front of models, as the few that it is interpolated between.

Models that share their early training lie in one basin, so a convex blend of their weights is a
model too. The branches' preferences cut the simplex into smaller ones, and a new preference gets
its barycentric weights in the one that holds it. ``Blended`` shows any number of such blends as one
tensor, in the memory of the branches.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map, tree_map_only

from gmoba_torch.derivatives.layout import Layout
from gmoba_torch.modules import with_buffers
from gmoba_torch.problem import Variable

_SHAPE_ONLY = ("__get__", "__len__", "size", "dim", "numel", "is_floating_point", "is_complex")


class Blended(Tensor):
    """``blend`` [points, sources] times ``sources`` [sources, ...], as a tensor [points, ...].

    Choosing points computes only those. Any other operation computes them all first.
    """

    blend: Tensor
    sources: Tensor

    def __new__(cls, blend: Tensor, sources: Tensor) -> "Blended":
        shape = (len(blend), *sources.shape[1:])
        made = Tensor._make_wrapper_subclass(cls, shape, dtype=sources.dtype, device=sources.device)
        made.blend, made.sources = blend, sources
        return made

    def __reduce_ex__(self, protocol: Any) -> Any:
        return Blended, (self.blend, self.sources)

    def __deepcopy__(self, memo: Any) -> "Blended":
        return Blended(self.blend.clone(), self.sources.clone())

    def _row(self, weights: Tensor) -> Tensor:
        if not self.sources.is_floating_point():  # such as a count of batches
            return self.sources[weights.argmax()].clone()
        # Term by term, so that a point has the same digits however it is reached.
        pairs = zip(weights.tolist(), self.sources, strict=True)
        first, *others = [weight * source for weight, source in pairs if weight]
        return sum(others, first)

    def _whole(self) -> Tensor:
        rows = [self._row(weights) for weights in self.blend]
        return torch.stack(rows) if rows else self.sources[:0]

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in _SHAPE_ONLY:
            with torch._C.DisableTorchFunctionSubclass():
                return func(*args, **(kwargs or {}))
        indexes = name == "__getitem__" and not isinstance(args[1], tuple)
        if indexes and isinstance(tensor := args[0], Blended):
            chosen = tensor.blend[args[1]]
            if chosen.ndim <= 2:
                return tensor._row(chosen) if chosen.ndim == 1 else Blended(chosen, tensor.sources)
        return cls.__torch_dispatch__(func, types, args, kwargs)

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        args, kwargs = tree_map_only(Blended, Blended._whole, (args, kwargs or {}))
        return func(*args, **kwargs)


_INSIDE = 1e-9


def simplices(preferences: Tensor) -> list[list[int]]:
    """The m corners come first. Each later preference splits the simplices that hold it."""
    m = preferences.shape[1]
    cells = [list(range(m))]
    for new in range(m, len(preferences)):
        split = []
        for cell in cells:
            weights = torch.linalg.solve(preferences[cell].T, preferences[new]).tolist()
            parts = [[*cell[:i], new, *cell[i + 1 :]] for i in range(m) if weights[i] > _INSIDE]
            split += parts if min(weights) > -_INSIDE else [cell]
        cells = split
    return cells


def edges(preferences: Tensor) -> list[list[int]]:
    pairs = {pair for cell in simplices(preferences) for pair in combinations(sorted(cell), 2)}
    return [list(pair) for pair in sorted(pairs)]


@dataclass(frozen=True, eq=False)
class Branches:
    """Models that share their early training, each with the preference that it was tuned for."""

    layouts: tuple[Layout, Layout]
    preferences: Tensor  # [branches, m], in float64 on the CPU
    x: Tensor  # [branches, nx]
    y: Tensor  # [branches, ny]
    buffers: Sequence[Tensor]  # such as batch norm's statistics, each [branches, ...]
    owners: Sequence[Any] = ()  # for each buffer, as ``modules.buffer_owners`` gives them
    barriers: Sequence[list[int]] = field(default_factory=list)  # edges that do not interpolate

    def blend(self, preferences: Tensor) -> Tensor:
        """Convex weights [points, branches]. Beside a barrier, all goes to the nearest branch."""
        wanted = preferences.cpu().double()
        wanted = wanted / wanted.sum(1, keepdim=True)
        blend = wanted.new_zeros(len(wanted), len(self.preferences))
        depth = wanted.new_full((len(wanted),), -torch.inf)
        for cell in simplices(self.preferences):
            weights = torch.linalg.solve(self.preferences[cell].T, wanted.T).T
            inside, depth = weights.amin(1) > depth, depth.maximum(weights.amin(1))
            weights = weights.where(weights > 1e-6, 0.0)
            if any(set(edge) <= set(cell) for edge in self.barriers):
                weights = torch.eye(len(cell)).double()[weights.argmax(1)]
            spread = torch.zeros_like(blend).index_copy(1, torch.tensor(cell), weights)
            blend[inside] = (spread / spread.sum(1, keepdim=True))[inside]
        return blend.to(self.y)

    def rows(self, blend: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        """x, y and the buffers for one row of ``blend``."""
        y, *buffers = (Blended(blend[None], sources)[0] for sources in (self.y, *self.buffers))
        return self.blended_x(blend[None])[0], y, buffers

    def blended_x(self, blend: Tensor) -> Tensor:
        """[points, nx]. Rounding must not take it past a bound that all branches keep."""
        return Blended(blend, self.x).clamp(self.x.amin(0), self.x.amax(0))

    def at(self, preference: Tensor) -> tuple[Variable, Variable]:
        x, y, buffers = self.rows(self.blend(preference[None])[0])
        model = with_buffers(self.layouts[1].unflatten(y), self.owners, buffers)
        return self.layouts[0].unflatten(x), model

    def models(self, preferences: Tensor) -> Variable:
        """y with a leading points axis, in the memory of the branches."""
        blend = self.blend(preferences)
        return tree_map(lambda sources: Blended(blend, sources), self.layouts[1].unflatten(self.y))

    def contents(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """Its tensors, and the rest as JSON."""
        tensors = {name: getattr(self, name) for name in ("preferences", "x", "y")}
        tensors |= {f"buffer.{i}": buffer for i, buffer in enumerate(self.buffers)}
        layouts = [layout.to_json() for layout in self.layouts]
        return tensors, {"layouts": layouts, "owners": self.owners, "barriers": self.barriers}

    @classmethod
    def loaded(cls, tensors: dict[str, Tensor], details: dict[str, Any]) -> "Branches":
        x, y = (Layout.from_json(*pair) for pair in zip("xy", details["layouts"], strict=True))
        buffers = [tensors[f"buffer.{i}"] for i in range(len(details["owners"]))]
        rows = tensors["preferences"], tensors["x"], tensors["y"]
        return cls((x, y), *rows, buffers, details["owners"], details["barriers"])
