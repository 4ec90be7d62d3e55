"""Weights on the simplex, which say where on a front each point should lie.

``even_weights`` spreads them by the lattice of Das and Dennis, thinned by farthest-first traversal
where the lattice has too many. ``as_preferences`` checks and normalises a user's own.
"""

import math
from itertools import combinations
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.devices import host_doubles
from gmoba_torch.core.errors import InputError


def lattice(divisions: int, m: int) -> Tensor:
    """All weights [count, m] whose entries are multiples of 1/divisions."""
    bars = torch.tensor(
        [(-1, *c, divisions + m - 1) for c in combinations(range(divisions + m - 1), m - 1)]
    )
    return (bars.diff(dim=1) - 1).flip(1).double() / divisions


def farthest_first(points: Tensor, count: int, first: list[int], nearly: float = 1.0) -> Tensor:
    """``count`` row numbers: ``first``, then each time the row farthest from those chosen.

    With ``nearly`` under 1, it takes the row of least sum among those at least that share as far.
    """
    chosen, sums = first[:count], points.sum(1)
    distance = torch.cdist(points, points[chosen]).amin(1)
    while len(chosen) < count:
        far = distance >= nearly * distance.max()
        best = distance.argmax() if nearly == 1 else sums.where(far, torch.inf).argmin()
        chosen.append(int(best))
        distance = torch.minimum(distance, (points - points[chosen[-1]]).norm(dim=1))
    return torch.tensor(chosen)


def even_weights(points: int, m: int) -> Tensor:
    """Evenly spaced weights [points, m] in float64, corners included; one point is the centre."""
    if points == 1 or m == 1:
        return torch.full((points, m), 1 / m, dtype=torch.float64)
    if m == 2:
        second = torch.linspace(0, 1, points, dtype=torch.float64)
        return torch.stack([1 - second, second], dim=1)
    divisions = next(d for d in range(1, points + 1) if math.comb(d + m - 1, m - 1) >= points)
    grid = lattice(divisions, m)
    if len(grid) == points:
        return grid
    return grid[farthest_first(grid, points, grid.argmax(0).tolist()).sort().values]


def as_preferences(given: Any, m: int, name: str = "preferences") -> Tensor:
    """A user's trade-offs as rows [points, m] that sum to 1, in float64."""
    try:
        rows = torch.atleast_2d(host_doubles(given))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers, {m} for each point: {error}.") from error
    if rows.ndim != 2 or rows.shape[1] != m or not len(rows):
        raise InputError(f"{name} must have shape [points, {m}], but got {list(rows.shape)}.")
    if not (rows.isfinite().all() and (rows >= 0).all() and (rows.sum(1) > 0).all()):
        raise InputError(
            f"{name} must be finite and non-negative, with a positive entry in each row."
        )
    return rows / rows.sum(1, keepdim=True)
