"""The point of a front for any preference, between the points that it has."""

import torch
from torch import Tensor

from gmoba_torch.methods.adaptive.places import pick_anchors, thinned
from gmoba_torch.methods.adaptive.settings import PLANNER
from gmoba_torch.methods.adaptive.surface import for_preferences


def blend_for(values: Tensor, preference: Tensor) -> Tensor:
    """Convex weights [points] on undominated points [points, m], for a preference [m].

    Being convex, they keep x in X. A preference means what it does to ``solve``.
    """
    ranges = values.amax(0) - values.amin(0)
    values = (values - values.amin(0)) / ranges.where(ranges > 0, 1.0)
    anchors = pick_anchors(values, PLANNER.final_augmentation)
    rows = thinned(values, torch.ones(len(values), dtype=torch.bool), anchors, PLANNER.tied)
    among = (rows[None] == anchors[:, None]).int().argmax(1)
    blend = (
        values.new_ones(1)
        if len(rows) == 1
        else for_preferences(values[rows], among, preference[None]).linear[0]
    )
    return values.new_zeros(len(values)).index_copy(0, rows, blend)
