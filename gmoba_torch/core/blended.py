"""Many weighted sums of a few tensors, in the memory of those few."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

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
        if (
            name == "__getitem__"
            and isinstance(args[0], Blended)
            and not isinstance(args[1], tuple)
        ):
            chosen = args[0].blend[args[1]]
            if chosen.ndim <= 2:
                return (
                    args[0]._row(chosen) if chosen.ndim == 1 else Blended(chosen, args[0].sources)
                )
        return cls.__torch_dispatch__(func, types, args, kwargs)

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        args, kwargs = tree_map_only(Blended, Blended._whole, (args, kwargs or {}))
        return func(*args, **kwargs)
