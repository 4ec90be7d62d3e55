"""Hypervolume estimates for normalized points [points, m], and subsets that have much of it."""

import heapq
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.weights import farthest_first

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
