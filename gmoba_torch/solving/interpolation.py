"""The point of a front for any preference, between the points that it has."""

import warnings

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor

from gmoba_torch.core.status import ConvergenceWarning
from gmoba_torch.core.weights import normalized
from gmoba_torch.methods.adaptive.places import for_preferences, gaps, pick_anchors, thinned
from gmoba_torch.methods.adaptive.settings import PLANNER

_HOLE = 1.8  # times the usual gap
_OUTSIDE = 1e4  # the price of missing the preference, which no choice of neighbours outweighs


def blend_for(values: Tensor, preference: Tensor) -> Tensor:
    """Convex weights [points] on undominated points [points, m], for a preference [m].

    Being convex, they keep x in X. A preference means what it does to ``solve``.
    """
    values = normalized(values)
    anchors = pick_anchors(values, PLANNER.final_augmentation)
    rows = thinned(values, torch.ones(len(values), dtype=torch.bool), anchors, PLANNER.tied)
    among = (rows[None] == anchors[:, None]).int().argmax(1)
    blend = (
        values.new_ones(1)
        if len(rows) == 1
        else for_preferences(values[rows], among, preference[None]).linear[0]
    )
    return values.new_zeros(len(values)).index_copy(0, rows, blend)


def spans_hole(values: Tensor, blend: Tensor) -> bool:
    """Whether a blend [points] mixes neighbours on a curve [points, 2] that lie far apart, as at
    the ends of two pieces. What lies between those is dominated."""
    if values.shape[1] != 2 or len(values) < 4:
        return False
    scaled = normalized(values)
    return bool(gaps(scaled[blend > 0]).nan_to_num(0, 0).max() > _HOLE * gaps(scaled).median())


def blend_among(preferences: Tensor, preference: Tensor) -> Tensor:
    """Convex weights [points] on points that were solved for ``preferences`` [points, m].

    Of all blends that give the preference, it takes that of the nearest points. This linear program
    is Delaunay interpolation, for any m and any number of points.
    """
    points, m = preferences.shape
    costs = np.append((preferences - preference).square().sum(1).numpy(), [_OUTSIDE] * 2 * m)
    rows = np.block(
        [[preferences.T.numpy(), np.eye(m), -np.eye(m)], [np.ones(points), np.zeros(2 * m)]]
    )
    weights = torch.as_tensor(linprog(costs, A_eq=rows, b_eq=[*preference.tolist(), 1]).x[:points])
    if ((served := weights @ preferences) - preference).abs().max() > 1e-3:
        warnings.warn(
            f"The front has no points around this preference, so this is its point for "
            f"{served.round(decimals=3).tolist()}. Pass the problem too, to solve for it.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return weights / weights.sum()
