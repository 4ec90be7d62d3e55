"""Spreading points over a front: by weights on the simplex, or by their hypervolume.

``even_weights`` spreads them by the lattice of Das and Dennis, thinned by farthest-first traversal
where the lattice has too many. ``as_preferences`` checks and normalises a user's own.

``volume`` estimates the hypervolume of normalized points, and ``best_subset`` picks those that have
much of it.
"""

import heapq
import math
from functools import lru_cache
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gmoba_torch.core.devices import host_doubles, make_generator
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


_CORNER = 1.1  # the usual reference point, at which the anchors count too
_RAYS = 3000  # along which hypervolume is summed: some thirty for each point
_HYPERVOLUME_POINTS = 300  # beyond, choosing by it is slow, and the choice matters less
_COLLAPSED = 1e-6  # of the gain over the start: a range below this is only rounding
_NEARLY = 0.75  # see farthest_first
_NEIGHBOURS = 25  # that a chosen point may be exchanged for


@lru_cache
def _rays(m: int) -> Tensor:
    rays = torch.randn(_RAYS, m, generator=make_generator("rays"), dtype=torch.float32).abs()
    return rays / rays.norm(dim=1, keepdim=True)


def normalized(values: Tensor, among: Tensor | None = None) -> Tensor:
    """Objectives [points, m] on the host, where 0 is the least and 1 the largest of ``among``, or
    else of themselves. An objective with no range is only shifted."""
    values = values.cpu().double()
    ideal, nadir = (values if among is None else among.cpu().double()).aminmax(dim=0)
    return (values - ideal) / (nadir - ideal).where(nadir > ideal, 1.0)


def ray_volumes(position: Tensor, count: int = _RAYS) -> Tensor:
    """[points, rays]. A set's hypervolume is proportional to the mean of its rows' maximum.

    This is the polar form of Deng and Zhang (2019), which costs little for any m.
    """
    room, rays = (_CORNER - position).clamp_min(0).float(), _rays(position.shape[1])[:count]
    reach = room[:, :1] / rays[:, 0]
    for j in range(1, position.shape[1]):
        torch.minimum(reach, room[:, j, None] / rays[:, j], out=reach)
    return reach.pow_(position.shape[1])


def volume(values: Tensor, rays: int = _RAYS) -> float:
    """An estimate of the hypervolume, up to a factor that depends only on m."""
    return float(ray_volumes(values, rays).amax(0).mean()) if len(values) else 0.0


def front_ranges(front: Tensor, start: Tensor) -> Tensor:
    """The units [m] in which to judge points against a solved ``front`` [points, m].

    They are its ranges. With one objective, or none in conflict, it is a single point, and its
    distance from the objectives at the plain ``start`` [m] serves instead.
    """
    ideal = front.amin(0)
    ranges, gains = front.amax(0) - ideal, (start - ideal).abs().nan_to_num(0, 0, 0)
    gains = gains.where(gains > 0, ideal.abs().where(ideal != 0, 1.0))
    return gains if len(ideal) == 1 else ranges.where(ranges > _COLLAPSED * gains, gains)


def best_subset(position: Tensor, count: int, first: list[int]) -> Tensor:
    """``count`` row numbers: ``first``, then greedily by hypervolume, and each chosen once more."""
    if count > _HYPERVOLUME_POINTS or count <= len(first):
        return farthest_first(position, count, first, _NEARLY)
    volumes, chosen = ray_volumes(position).numpy(), list(first)
    covered = volumes[chosen].max(0)
    # A row's gain only falls, so the stale ones in the heap are upper bounds.
    heap = list(zip(-np.maximum(volumes - covered, 0).sum(1), range(len(volumes)), strict=True))
    heapq.heapify(heap)
    while len(chosen) < count and heap and heap[0][0] < 0:
        row = heapq.heappop(heap)[1]
        gain = np.maximum(volumes[row] - covered, 0).sum()
        if gain > 0 and (not heap or gain >= -heap[0][0]):
            chosen.append(row)
            covered = np.maximum(covered, volumes[row])
        else:
            heapq.heappush(heap, (-gain, row))
    near = torch.cdist(position[chosen], position).argsort(1)[:, :_NEIGHBOURS].numpy()
    for slot in range(len(first), len(chosen)):
        others = volumes[chosen[:slot] + chosen[slot + 1 :]].max(0)
        chosen[slot] = int(near[slot][np.maximum(volumes[near[slot]], others).sum(1).argmax()])
    return farthest_first(position, count, chosen)
