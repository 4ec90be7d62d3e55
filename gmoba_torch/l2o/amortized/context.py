"""A problem's ``context()`` as the network's input, and how unlike the training's it is.

The tensors of a context are laid end to end as one row. ``ContextEncoder`` standardises the rows,
reduces long ones to their principal components, and doubts one that lies far outside the training's
by Mahalanobis's distance or in a single entry. A user's own network takes contexts of any shape, so
only the ``Ranges`` of their entries are kept.
"""

import math
from collections.abc import Mapping, Sequence, Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from gmoba_torch.core.devices import as_user, widest_float
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.rows import norm
from gmoba_torch.derivatives.layout import describe, leaves
from gmoba_torch.l2o.fallback import Doubt
from gmoba_torch.problem import BilevelProblem, hook

Shapes = dict[str, tuple[int, ...]]
Ranges = dict[str, Any]  # for each tensor, its least values and its negated largest, as lists

_MOST_FEATURES = 256  # a longer context is reduced to its principal components
_SHRINKAGE = 0.05  # added to each component's variance, as a sample misses the small ones
_UNLIKE = 2.0  # times the farthest context that training saw
_DRIFTED = 3.0  # the root mean square of a standardised entry, beyond which it is scaled anew
_BEYOND = 1.0  # of an entry's range: for one entry, which a long context's distance would hide
_ROUNDING, _DOUBLE_ROUNDING = 2e-7, 1e-13  # of an entry's size: variation below this is none


def context_tree(problem: BilevelProblem) -> Any:
    """``context()``, with tensors for its numbers and arrays. Without one, an empty tensor."""
    method = hook(problem, "context")
    return torch.zeros(0) if method is None else tree_map(_as_tensor, as_user(method))


def _named(given: Any) -> dict[str, Tensor]:
    """A context's tensors by name. The usual forms come first, as a batch may hold thousands."""
    if isinstance(given, Tensor):
        return {"context()": given}
    if type(given) is dict and given and all(isinstance(t, Tensor) for t in given.values()):
        return {f"context()[{key!r}]": tensor for key, tensor in given.items()}
    tensors = leaves(tree_map(_as_tensor, given), "context()")
    return {describe("context()", path): tensor for path, tensor in tensors}


def context_shapes(problem: BilevelProblem) -> Shapes:
    """The shape of each tensor of ``context()``. Without one, there are none."""
    method = hook(problem, "context")
    return {name: tuple(t.shape) for name, t in _named(as_user(method)).items()} if method else {}


def read_contexts(problems: Sequence[BilevelProblem], expected: Shapes) -> Tensor:
    """The contexts as rows [members, size], if each has the ``expected`` shapes."""
    columns: dict[str, list[Tensor]] = {name: [] for name in expected}
    for number, problem in enumerate(problems):
        tensors = _named(as_user(method)) if (method := hook(problem, "context")) else {}
        if (shapes := {name: tensor.shape for name, tensor in tensors.items()}) != expected:
            raise InputError(
                f"{_which(number, problems)} has {_in_words(shapes)}, and training had "
                f"{_in_words(expected)}. A network serves one shape, so give every member's "
                "context that shape, or pass a network of your own to TrainingSettings."
            )
        for name, tensor in tensors.items():
            columns[name].append(tensor)
    if not expected:
        return torch.zeros(len(problems), 0, dtype=torch.float64, device="cpu")
    parts = [torch.stack(column).detach().reshape(len(problems), -1) for column in columns.values()]
    device = next((part.device for part in parts if not part.is_cpu), parts[0].device)
    rows = torch.cat([part.to(widest_float(device)).to(device) for part in parts], 1)
    if not rows.is_meta and not rows.isfinite().all():
        number, entry = rows.isfinite().logical_not().nonzero()[0].tolist()
        raise InputError(
            f"{_which(number, problems)}'s {entry_name(expected, entry)} is "
            f"{float(rows[number, entry])}. A context must be finite, so fill in or drop the "
            "missing data."
        )
    return rows


def _which(number: int, problems: Sized) -> str:
    return "The problem" if len(problems) == 1 else f"Member {number}"


def _as_tensor(leaf: Any) -> Any:
    if isinstance(leaf, Tensor):
        return leaf.detach()
    return torch.as_tensor(np.array(leaf)) if isinstance(leaf, float | int | np.ndarray) else leaf


def _in_words(shapes: Mapping[str, tuple[int, ...]]) -> str:
    parts = [f"{name} of shape {tuple(shape)}" for name, shape in shapes.items()]
    return " and ".join(parts) or "no method context(self)"


def entry_name(shapes: Shapes, entry: int) -> str:
    for name, shape in shapes.items():
        if entry < math.prod(shape):
            return name + (str(list(map(int, np.unravel_index(entry, shape)))) if shape else "")
        entry -= math.prod(shape)
    raise IndexError(entry)


class ContextEncoder(nn.Module):
    """Standardises each entry, and knows the region that training covered."""

    centre: Tensor
    scale: Tensor  # 0 for an entry that never varied
    low: Tensor
    high: Tensor
    components: Tensor  # [rank, size]
    variances: Tensor
    farthest: Tensor

    def __init__(self, shapes: Shapes, rank: int) -> None:
        super().__init__()
        self.shapes, size = shapes, sum(map(math.prod, shapes.values()))
        self.features = size if size <= _MOST_FEATURES else rank
        sizes = {"components": (rank, size), "variances": (rank,), "farthest": ()}
        for name in ("centre", "scale", "low", "high", *sizes):
            self.register_buffer(name, torch.zeros(sizes.get(name, (size,)), dtype=torch.float64))

    @classmethod
    def fitted(
        cls, shapes: Shapes, rows: Tensor, unseen: Tensor, earlier: "ContextEncoder | None" = None
    ) -> "ContextEncoder":
        """To the training contexts [members, size]. ``unseen`` ones show how far is still usual.

        An ``earlier`` encoder's features are kept, so that its network still fits, except for the
        entries that have drifted far out of its units.
        """
        rows, unseen = rows.cpu().double(), unseen.cpu().double()
        encoder, both = cls(shapes, min(*rows.shape, _MOST_FEATURES)), torch.cat([rows, unseen])
        if not rows.shape[1]:
            return encoder
        centre, spread = both.mean(0), both.std(0, correction=0)
        # Whole numbers are exact, and float32's rounding is no signal in what came as float32.
        single = (both == both.float()).all(0) & (both != both.round()).any(0)
        scale = spread * (spread > torch.where(single, _ROUNDING, _DOUBLE_ROUNDING) * centre.abs())
        if earlier is not None:
            fits = spread.hypot(centre - earlier.centre) <= _DRIFTED * earlier.scale
            centre, scale = earlier.centre.where(fits, centre), earlier.scale.where(fits, scale)
        encoder.centre, encoder.scale = centre, scale
        encoder.low, encoder.high = both.amin(0), both.amax(0)
        if earlier is not None and earlier.features < rows.shape[1]:
            encoder.components, encoder.variances = earlier.components, earlier.variances
            encoder.features = earlier.features
        else:
            _, values, vectors = torch.linalg.svd(encoder._standardised(rows), full_matrices=False)
            encoder.components = vectors[:_MOST_FEATURES].contiguous()
            encoder.variances = values[:_MOST_FEATURES].square() / len(rows)
        encoder.farthest = encoder._distance(encoder._standardised(both)).max()
        return encoder

    def _standardised(self, rows: Tensor) -> Tensor:
        return (rows.to(self.centre) - self.centre) / self.scale.where(self.scale > 0, torch.inf)

    def _distance(self, standard: Tensor) -> Tensor:
        """Mahalanobis's, with a shrunk covariance."""
        along = standard @ self.components.T
        rest = (norm(standard).square() - norm(along).square()).clamp_min(0)
        return ((along.square() / (self.variances + _SHRINKAGE)).sum(-1) + rest / _SHRINKAGE).sqrt()

    def forward(self, rows: Tensor) -> Tensor:
        """[..., features] for contexts [..., size], with entries of order 1."""
        standard = self._standardised(rows)
        if self.features == rows.shape[-1]:
            return standard
        return standard @ self.components.T / self.variances.mean().clamp_min(1).sqrt()

    def jittered(self, rows: Tensor, noise: float, generator: torch.Generator) -> Tensor:
        """Contexts [members, size] with Gaussian noise, in standard deviations of each entry.

        It acts as a ridge (Bishop, 1995) in the directions that few members vary in, where a
        network would otherwise fit those few and extrapolate wildly.
        """
        if not noise:
            return rows
        draws = torch.randn(rows.shape, generator=generator, dtype=torch.float32)
        return rows + noise * self.scale.to(rows) * draws.to(rows)

    def doubts(self, rows: Tensor) -> dict[int, Doubt]:
        """For the contexts [members, size] that lie far outside, by their position."""
        if not rows.shape[1] or rows.is_meta or self.centre.is_meta:
            return {}
        rows = rows.to(self.centre)
        outside = _beyond(rows, self.low, self.high)
        distances = self._distance(self._standardised(rows))
        unlike = outside.any(1) | (distances > _UNLIKE * self.farthest + _ROUNDING)

        def cause(k: int) -> str:
            if not outside[k].any():
                far = float(distances[k] / self.farthest)
                return f"it lies {far:.2g} times as far out as any of them"
            return _first_beyond(self.shapes, rows[k], self.low, self.high)

        return {k: _unlike(cause(k)) for k in unlike.nonzero()[:, 0].tolist()}


def _beyond(rows: Tensor, low: Tensor, high: Tensor) -> Tensor:
    room = _BEYOND * (high - low) + 5 * _ROUNDING * (low + high).abs() / 2
    return (rows < low - room) | (rows > high + room)


def _first_beyond(shapes: Shapes, row: Tensor, low: Tensor, high: Tensor) -> str:
    k = int(_beyond(row, low, high).nonzero()[0])
    value, least, most = (float(t[k]) for t in (row, low, high))
    return f"{entry_name(shapes, k)} is {value:.4g}, and training saw {least:.4g} to {most:.4g}"


def _unlike(cause: str) -> Doubt:
    return Doubt("context", f"is unlike those of training: {cause}")


def widened_ranges(ranges: Ranges, context: Any) -> Ranges:
    """With this context too, whose shapes may differ. An axis that varies in length, or is long,
    has one range for all its entries. Whole numbers may be indices, and have none."""
    widened = dict(ranges)
    for name, tensor in _measurements(context).items():
        ends = torch.stack([tensor, -tensor])
        known = ends.new_tensor(ranges[name]) if name in ranges else ends
        if known.ndim == ends.ndim:
            known, ends = _aligned(known, ends)
            ends = known.minimum(ends)
            while ends.numel() > 2 * _MOST_FEATURES:
                ends = ends.amin(1 + int(np.argmax(ends.shape[1:])), keepdim=True)
            widened[name] = ends.tolist()
    return widened


def range_doubt(ranges: Ranges, context: Any) -> Doubt | None:
    """The same judgement as ``ContextEncoder.doubts`` makes of single entries."""
    for name, tensor in _measurements(context).items():
        if name in ranges and (known := tensor.new_tensor(ranges[name])).ndim == tensor.ndim + 1:
            low, negated_high = _aligned(known, tensor.expand(2, *tensor.shape))[0]
            flat = [t.expand_as(tensor).flatten() for t in (tensor, low, -negated_high)]
            if _beyond(*flat).any():
                return _unlike(_first_beyond({name: tuple(tensor.shape)}, *flat))
    return None


def _measurements(context: Any) -> dict[str, Tensor]:
    tensors = _named(context).items()
    return {k: t.cpu().double() for k, t in tensors if t.is_floating_point() and t.numel()}


def _aligned(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Each as its least along the axes in which their lengths differ."""
    axes = [k for k in range(first.ndim) if first.shape[k] != second.shape[k]]
    return (first.amin(axes, True), second.amin(axes, True)) if axes else (first, second)
