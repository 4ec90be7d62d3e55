"""The known points that stand for the front, and targets that are interpolated between them.

All values here are scaled to the front's range, in float64 on the CPU.
"""

from dataclasses import dataclass

import moocore
import torch
from torch import Tensor

from gmoba_torch.core.rows import Rows, choose_rows, norm

MOST_NODES = 300  # blends are dense in the nodes
_SWING = 0.25  # of the nodes' span: a spline farther from the chord is ringing
_WEIGHT_JUMP = 0.1  # weights farther from the slope's are those of an end
_LEAST_WEIGHT = 1e-9  # against division by 0


@dataclass(frozen=True, eq=False)
class Targets(Rows):
    position: Tensor  # [targets, m]
    share: Tensor  # [targets, m]; 0 marks an objective that the target ignores
    blend: Tensor  # the weight of each node in the start, [targets, nodes]
    linear: Tensor  # the same from the nearest nodes alone, with no weight below 0
    normal: Tensor  # the weights that the surface's slope implies, [targets, m]; NaN if unknown

    @classmethod
    def plain(cls, position: Tensor, share: Tensor, blend: Tensor) -> "Targets":
        return cls(position, share, blend, blend, torch.full_like(position, torch.nan))

    def safe_blend(self, nodes: Tensor) -> Tensor:
        """``blend``, or ``linear`` where the spline through the nodes' x swings far off."""
        blend, linear = self.blend.to(nodes), self.linear.to(nodes)
        span = (torch.cdist(linear @ nodes, nodes) * (linear > 0)).sum(1)
        return choose_rows(norm((blend - linear) @ nodes) <= _SWING * span, blend, linear)

    def first_weights(self, nodes: Tensor) -> Tensor:
        """From the nodes' weights, unless the slope disagrees: at an end, they can jump."""
        weights, normal = (self.blend.to(nodes) @ nodes).clamp_min(0), self.normal.to(nodes)
        inner = (self.share > 0).all(1).to(nodes.device)
        weights = (
            choose_rows(inner & (norm(weights - normal) > _WEIGHT_JUMP), normal, weights)
            + _LEAST_WEIGHT
        )
        return weights / weights.sum(1, keepdim=True)


def pick_ends(values: Tensor, blend: float) -> Tensor:
    """For each objective, the row that is best in it; the others break ties."""
    return (values + blend * values.sum(1, keepdim=True)).argmin(0)


def undominated(values: Tensor, blend: float = 0.0) -> Tensor:
    """Which rows no other beats, when each objective includes ``blend`` times their sum.

    A blend drops the rows that buy a trifle in one objective with much of another.
    """
    mixed = values + blend * values.sum(1, keepdim=True)
    return torch.as_tensor(moocore.is_nondominated(mixed.numpy(), keep_weakly=True))


def pick_nodes(values: Tensor, useful: Tensor, first: Tensor, gap: float) -> Tensor:
    """Row numbers to interpolate through: ``first``, then useful rows at least ``gap`` apart."""
    chosen = list(dict.fromkeys(first.tolist()))
    distance = torch.cdist(values, values[chosen]).amin(1) * useful
    while distance.max() > gap and len(chosen) < MOST_NODES:
        chosen.append(int(distance.argmax()))
        distance = torch.minimum(distance, (values - values[chosen[-1]]).norm(dim=1))
    return torch.tensor(chosen)


def across(values: Tensor) -> Tensor:
    """The part of each row across (1, …, 1), the direction in which a point meets the front."""
    return values - values.mean(1, keepdim=True)


def nearest_other(values: Tensor) -> Tensor:
    return torch.cdist(values, values).fill_diagonal_(torch.inf).amin(1)


def widest_gap(values: Tensor) -> float:
    """How far apart neighbouring nodes lie, at most."""
    if len(values) < 2:
        return float("inf")
    if values.shape[1] == 2:
        return float(values[values[:, 0].argsort()].diff(dim=0).norm(dim=1).max())
    return float(nearest_other(values).max())
