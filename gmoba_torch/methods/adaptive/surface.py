"""Targets on a front of three or more objectives, whatever its shape or dimension."""

import heapq
from functools import lru_cache

import numpy as np
import torch
from scipy.sparse.csgraph import minimum_spanning_tree
from torch import Tensor

from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.rows import mix
from gmoba_torch.core.weights import even_weights, farthest_first
from gmoba_torch.methods.adaptive.nodes import Targets, across

# Enough candidates that the chosen ones are well placed, and few enough to choose fast.
_FEWEST_CANDIDATES, _CANDIDATES_EACH, _MOST_CANDIDATES = 2000, 25, 20_000
_BRIDGES, _WIDE_BRIDGES = 0.1, 0.5  # the share of them between nodes that are not neighbours
_POWERS = (0.5, 0.7, 1.0, 1.4, 2.0, 3.0, 4.0)
_CLEAR_FIT = 0.2  # of a flat front's misfit; a power that fits less well says nothing
_HYPERVOLUME_POINTS = 300  # beyond, choosing by it is slow, and the choice matters less
_NEARLY = 0.75  # see farthest_first
_CORNER = 1.1  # the usual reference point, at which the ends count too
_RAYS = 3000  # along which hypervolume is summed: some thirty for each point


def _power(values: Tensor) -> float:
    """The p for which the nodes lie on a sphere of the p-norm, or 1 (as in AGE-MOEA)."""

    def misfit(p: float) -> float:
        lengths = values.clamp_min(0).norm(p, dim=1)
        return float((lengths / lengths.median() - 1).abs().mean())

    best = min(_POWERS, key=misfit)
    return best if misfit(best) < _CLEAR_FIT * misfit(1.0) else 1.0


def candidates(
    values: Tensor, vain: Tensor, count: int, *, wide: bool = False
) -> tuple[Tensor, ...]:
    """Positions, and the nodes and coefficients that they blend. The nodes themselves come first.

    Most lie in small simplices of neighbours. Some bridge the links of a spanning tree or, if
    ``wide``, any two nodes. None lies nearer to a ``vain`` target than to a node.
    """
    (nodes, m), random = values.shape, np.random.default_rng(len(values))
    total = max(_FEWEST_CANDIDATES, min(_CANDIDATES_EACH * count, _MOST_CANDIDATES), 2 * count)
    distances, base = torch.cdist(values, values), torch.arange(total) % nodes
    near = distances.argsort(1)[:, : 2 * m + 1]
    corners = near[base].gather(1, torch.as_tensor(random.integers(near.shape[1], size=(total, m))))
    corners[:, 0] = base
    # Fewer corners put candidates on edges and faces, so that the boundary is reached.
    used = np.arange(m) < random.integers(2, m + 1, size=(total, 1))
    bridges = int(total * (_WIDE_BRIDGES if wide else _BRIDGES))
    links = np.stack(minimum_spanning_tree(distances.numpy() + 1).nonzero(), 1)
    pairs = random.integers(nodes, size=(bridges, 2)) if wide else np.resize(links, (bridges, 2))
    corners[-bridges:, :2], used[-bridges:, 2:] = torch.as_tensor(pairs), False
    coefficients = torch.as_tensor(random.exponential(size=(total, m)) * used)
    coefficients[:nodes, 1:] = 0
    coefficients /= coefficients.sum(1, keepdim=True)
    position, p = mix(coefficients, values[corners]), _power(values)
    if p != 1:  # a chord lies off a curved front
        lengths = (coefficients * values.clamp_min(0).norm(p, dim=1)[corners]).sum(1)
        position = (
            position * (lengths / position.clamp_min(0).norm(p, dim=1)).nan_to_num(1, 1)[:, None]
        )
    if len(vain):
        to_vain, to_node = (
            torch.cdist(across(position), across(t)).amin(1) for t in (vain, values)
        )
        kept = to_node <= to_vain
        kept[:nodes] = True
        return position[kept], corners[kept], coefficients[kept]
    return position, corners, coefficients


def _targets(values: Tensor, found: tuple[Tensor, ...], chosen: Tensor) -> Targets:
    position, corners, coefficients = (part[chosen] for part in found)
    blend = values.new_zeros(len(chosen), len(values)).scatter_add_(1, corners, coefficients)
    return Targets.plain(position, torch.full_like(position, 1 / values.shape[1]), blend)


def over_surface(values: Tensor, vain: Tensor, ends: Tensor, count: int) -> Targets:
    """``count`` targets: the ends, and then those that add most hypervolume."""
    found, first = candidates(values, vain, count), list(dict.fromkeys(ends.tolist()))
    position, m = found[0], values.shape[1]
    if count == 1:
        return _targets(values, found, (position - position.mean(0)).norm(dim=1).argmin()[None])
    chosen = best_subset(position, count, first)
    targets = _targets(values, found, chosen)
    at_end = chosen[:, None] == ends
    alone = torch.eye(m, dtype=values.dtype)[at_end.int().argmax(1)]
    return targets.replace(
        share=torch.where(at_end.sum(1, keepdim=True) == 1, alone, targets.share)
    )


def beside(values: Tensor, vain: Tensor, taken: Tensor, count: int, part: slice) -> Targets:
    """Targets that add most to the ``taken`` places, from one ``part`` of the candidates."""
    found = tuple(rows[part] for rows in candidates(values, vain, len(taken) + count))
    chosen = best_subset(torch.cat([taken, found[0]]), len(taken) + count, list(range(len(taken))))
    return _targets(values, found, (chosen[len(taken) :] - len(taken)).clamp_min(0))


def in_holes(values: Tensor, vain: Tensor, count: int) -> Targets:
    """Probes as far as can be from every node, and from every target that was in vain."""
    found, known = candidates(values, vain, count, wide=True), torch.cat([values, vain])
    chosen = farthest_first(
        across(torch.cat([known, found[0]])), len(known) + count, list(range(len(known)))
    )
    return _targets(values, found, (chosen[len(known) :] - len(known)).clamp_min(0))


def toward_places(values: Tensor, position: Tensor, share: Tensor) -> Targets:
    """Targets at given places, each starting from the nearest blend of nodes."""
    found = candidates(values, position[:0], len(position), wide=True)
    nearest = torch.cdist(across(position), across(found[0])).argmin(1)
    return _targets(values, found, nearest).replace(position=position, share=share)


def all_around(values: Tensor, count: int) -> Targets:
    """Probes in evenly spread directions from the ideal, out to the front's likely boundary."""
    weights, p = even_weights(count, values.shape[1]), _power(values)
    radius = values.clamp_min(0).norm(p, dim=1).median()
    position = radius * weights / weights.norm(p, dim=1, keepdim=True)
    return toward_places(values, position, torch.full_like(weights, 1 / values.shape[1]))


@lru_cache
def _rays(m: int) -> Tensor:
    rays = torch.randn(_RAYS, m, generator=make_generator("rays"), dtype=torch.float32).abs()
    return rays / rays.norm(dim=1, keepdim=True)


def _volumes(position: Tensor) -> Tensor:
    """[points, rays]. A set's hypervolume is proportional to the mean of its rows' maximum.

    This is the polar form of Deng and Zhang (2019), which costs little for any m.
    """
    room, rays = (_CORNER - position).clamp_min(0).float(), _rays(position.shape[1])
    reach = room[:, :1] / rays[:, 0]
    for j in range(1, position.shape[1]):
        torch.minimum(reach, room[:, j, None] / rays[:, j], out=reach)
    return reach.pow_(position.shape[1])


def volume(values: Tensor) -> float:
    """An estimate of the hypervolume, up to a factor that depends only on m."""
    return float(_volumes(values).amax(0).mean()) if len(values) else 0.0


def best_subset(position: Tensor, count: int, first: list[int]) -> Tensor:
    """``count`` row numbers: ``first``, then greedily by hypervolume, and each chosen once more."""
    if count > _HYPERVOLUME_POINTS or count <= len(first):
        return farthest_first(position, count, first, _NEARLY)
    volumes, chosen = _volumes(position).numpy(), list(first)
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
    near = torch.cdist(position[chosen], position).argsort(1)[:, :_CANDIDATES_EACH].numpy()
    for slot in range(len(first), len(chosen)):
        others = volumes[chosen[:slot] + chosen[slot + 1 :]].max(0)
        chosen[slot] = int(near[slot][np.maximum(volumes[near[slot]], others).sum(1).argmax()])
    return farthest_first(position, count, chosen)
