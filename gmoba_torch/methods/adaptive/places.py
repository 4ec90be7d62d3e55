"""Places on a front, interpolated between nodes. Values here are normalized, on the CPU."""

from dataclasses import dataclass

import moocore
import numpy as np
import torch
from scipy.sparse.csgraph import minimum_spanning_tree
from torch import Tensor

from gmoba_torch.core.rows import Rows, choose_rows, norm
from gmoba_torch.core.weights import farthest_first
from gmoba_torch.methods.adaptive.settings import PLANNER


@dataclass(frozen=True, eq=False)
class Places(Rows):
    position: Tensor  # [places, m]
    share: Tensor  # [places, m]; 0 marks an objective that the place ignores
    blend: Tensor  # the weight of each node in the start, [places, nodes]
    linear: Tensor  # the same from the nearest nodes alone, with no weight below 0
    normal: Tensor | None = None  # to a curve, [places, 2]

    def safe_blend(self, nodes: Tensor) -> Tensor:
        """``blend``, or ``linear`` where the spline through the nodes' x swings far off."""
        blend, linear = self.blend.to(nodes), self.linear.to(nodes)
        span = (torch.cdist(linear @ nodes, nodes) * (linear > 0)).sum(1)
        return choose_rows(norm((blend - linear) @ nodes) <= PLANNER.swing * span, blend, linear)


def pick_anchors(values: Tensor, augmentation: float) -> Tensor:
    """For each objective, the row that is best in it; the others break ties."""
    return (values + augmentation * values.sum(1, keepdim=True)).argmin(0)


def undominated(values: Tensor, augmentation: float = 0.0) -> Tensor:
    """Which rows no other beats. Augmented, it drops those that buy a trifle with much."""
    mixed = values + augmentation * values.sum(1, keepdim=True)
    return torch.as_tensor(moocore.is_nondominated(mixed.numpy(), keep_weakly=True))


def thinned(values: Tensor, useful: Tensor, first: Tensor, gap: float) -> Tensor:
    """Row numbers to interpolate through: ``first``, then useful rows at least ``gap`` apart."""
    chosen = list(dict.fromkeys(first.tolist()))
    distance = torch.cdist(values, values[chosen]).amin(1) * useful
    while distance.max() > gap and len(chosen) < PLANNER.most_nodes:
        chosen.append(int(distance.argmax()))
        distance = torch.minimum(distance, (values - values[chosen[-1]]).norm(dim=1))
    return torch.tensor(chosen)


def farthest_from(known: Tensor, rows: Tensor, count: int) -> Tensor:
    """The numbers of ``count`` rows, each farthest from the known points and the earlier."""
    chosen = farthest_first(torch.cat([known, rows]), len(known) + count, [*range(len(known))])
    return (chosen[len(known) :] - len(known)).clamp_min(0)


def across(values: Tensor) -> Tensor:
    """The part of each row across (1, …, 1), the direction in which a point meets the front."""
    return values - values.mean(1, keepdim=True)


def gaps(values: Tensor) -> Tensor:
    """The distances between neighbours along a curve, or else to each row's nearest other."""
    if len(values) < 2:
        return values.new_full((1,), torch.inf)
    if values.shape[1] == 2:
        return values[values[:, 0].argsort()].diff(dim=0).norm(dim=1)
    blocks = (torch.cdist(rows, values).topk(2, largest=False) for rows in values.split(1000))
    return torch.cat([block.values[:, 1] for block in blocks])


def unevenness(values: Tensor) -> float:
    """The widest gap over the narrowest. A surface's own vary more, so it gets the fourth root."""
    found, power = gaps(values), 1 if values.shape[1] == 2 else 0.25
    return float((found.max() / found.min()).nan_to_num(torch.inf) ** power)


def widest_hole(values: Tensor, least: float) -> tuple[int, int, float] | None:
    """The rows on both sides of a gap far wider than the others and than ``least``, and its width.

    Widths are the largest difference in any objective.
    """
    if len(values) < values.shape[1] + 2:
        return None
    rows = torch.arange(len(values))
    if len(values) > PLANNER.most_nodes:
        rows = farthest_first(values, PLANNER.most_nodes, [0])
    # The longest link of the spanning tree parts the points most widely. SciPy takes 0 as no link.
    distances = torch.cdist(values[rows], values[rows], torch.inf).numpy()
    tree = minimum_spanning_tree(distances + 1).tocoo()
    widths, widest = tree.data - 1, int(tree.data.argmax())
    if widths[widest] < max(least, PLANNER.hole_gaps * np.delete(widths, widest).mean()):
        return None
    return int(rows[tree.row[widest]]), int(rows[tree.col[widest]]), float(widths[widest])
