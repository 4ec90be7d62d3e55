"""A problem's ``context()`` as the network's input, and how unlike the training's it is."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from gmoba_torch.core.devices import widest_float
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.rows import norm
from gmoba_torch.core.status import ConvergenceWarning
from gmoba_torch.derivatives.layout import describe, leaves
from gmoba_torch.problem import BilevelProblem, hook

Shapes = dict[str, tuple[int, ...]]

_MOST_FEATURES = 256  # a longer context is reduced to its principal components
_SHRINKAGE = 0.05  # added to each component's variance, as a sample misses the small ones
_UNLIKE = 2.0  # times the farthest context that training saw
_BEYOND = 1.0  # of an entry's range: for one entry, which a long context's distance would hide
_ROUNDING = 1e-6  # of an entry's size: variation below this is none


def read_context(problem: BilevelProblem, expected: Shapes | None = None) -> tuple[Tensor, Shapes]:
    """The context as one row, and the shape of each of its tensors. Without one, both are empty."""
    method, found = hook(problem, "context"), {}
    if method is not None:
        given = method()
        given = given if isinstance(given, Tensor) else tree_map(_as_tensor, given)
        found = {describe("context()", path): t.detach() for path, t in leaves(given, "context()")}
    shapes = {name: tuple(tensor.shape) for name, tensor in found.items()}
    if expected is not None and shapes != expected:
        raise InputError(
            f"The problem has {_in_words(shapes)}, and training had {_in_words(expected)}. "
            "A network serves one shape, so give every member's context that shape."
        )
    if not found:
        return torch.zeros(0, dtype=torch.float64), shapes
    parts = [found[name].reshape(-1) for name in expected or found]
    row = torch.cat([part.to(widest_float(part.device)).to(parts[0].device) for part in parts])
    if not row.is_meta and not row.isfinite().all():
        entry = int(row.isfinite().logical_not().nonzero()[0])
        raise InputError(
            f"{_entry_name(expected or shapes, entry)} is {float(row[entry])}. A context must be "
            "finite, so fill in or drop the missing data."
        )
    return row, shapes


def _as_tensor(leaf: Any) -> Any:
    return torch.as_tensor(np.array(leaf)) if isinstance(leaf, float | int | np.ndarray) else leaf


def _in_words(shapes: Mapping[str, tuple[int, ...]]) -> str:
    parts = [f"{name} of shape {shape}" for name, shape in shapes.items()]
    return " and ".join(parts) or "no method context(self)"


def _entry_name(shapes: Shapes, entry: int) -> str:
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
    def fitted(cls, shapes: Shapes, rows: Tensor, unseen: Tensor) -> "ContextEncoder":
        """To the training contexts [members, size]. ``unseen`` ones show how far is still usual."""
        rows, unseen = rows.cpu().double(), unseen.cpu().double()
        encoder, both = cls(shapes, min(*rows.shape, _MOST_FEATURES)), torch.cat([rows, unseen])
        if not rows.shape[1]:
            return encoder
        encoder.centre, spread = both.mean(0), both.std(0, correction=0)
        encoder.scale = spread * (spread > _ROUNDING * encoder.centre.abs())
        encoder.low, encoder.high = both.amin(0), both.amax(0)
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

    def warn_if_unlike(self, row: Tensor) -> None:
        if row.is_meta or not len(row):
            return
        row = row.to(self.centre)
        room = _BEYOND * (self.high - self.low) + _ROUNDING * self.centre.abs()
        outside = (row < self.low - room) | (row > self.high + room)
        distance = self._distance(self._standardised(row))
        if outside.any():
            entry = int(outside.nonzero()[0])
            cause = (
                f"{_entry_name(self.shapes, entry)} is {row[entry]:.4g}, and training saw "
                f"{self.low[entry]:.4g} to {self.high[entry]:.4g}"
            )
        elif distance > _UNLIKE * self.farthest + _ROUNDING:
            cause = f"it lies {distance / self.farthest:.2g} times as far out as any of them"
        else:
            return
        warnings.warn(
            f"This context is unlike those of training: {cause}. The prediction may be poor. "
            "Check it with solve(problem, init=network), or train on such members too.",
            ConvergenceWarning,
            stacklevel=4,
        )
