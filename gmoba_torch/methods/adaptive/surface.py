"""Places on a front of three or more objectives, whatever its shape or dimension."""

import numpy as np
import torch
from scipy.sparse.csgraph import minimum_spanning_tree
from torch import Tensor

from gmoba_torch.core.hypervolume import best_subset
from gmoba_torch.core.rows import mix
from gmoba_torch.core.weights import even_weights
from gmoba_torch.methods.adaptive.curve import blends
from gmoba_torch.methods.adaptive.places import Places, across, farthest_from
from gmoba_torch.methods.adaptive.settings import PLANNER


def _power(values: Tensor) -> float:
    """The p for which the nodes lie on a sphere of the p-norm, or 1 (as in AGE-MOEA)."""

    def misfit(p: float) -> float:
        lengths = values.clamp_min(0).norm(p, dim=1)
        return float((lengths / lengths.median() - 1).abs().mean())

    best = min(PLANNER.powers, key=misfit)
    return best if misfit(best) < misfit(1.0) / 5 else 1.0  # a poorer fit says nothing


def candidates(values: Tensor, failed: Tensor, count: int, wide: bool = False) -> list[Tensor]:
    """Positions, and the nodes and coefficients that they blend. The nodes themselves come first.

    Most lie in small simplices of neighbours. Some bridge the links of a spanning tree or, if
    ``wide``, any two nodes. None lies nearer to a ``failed`` target than to a node.
    """
    (nodes, m), random = values.shape, np.random.default_rng(len(values))
    wanted = min(PLANNER.candidates_each * count, PLANNER.most_candidates)
    total = max(PLANNER.fewest_candidates, wanted, 2 * count)
    distances, base = torch.cdist(values, values), torch.arange(total) % nodes
    near = distances.argsort(1)[:, : 2 * m + 1]
    corners = near[base].gather(1, torch.as_tensor(random.integers(near.shape[1], size=(total, m))))
    corners[:, 0] = base
    # Fewer corners put candidates on edges and faces, so that the boundary is reached.
    used = np.arange(m) < random.integers(2, m + 1, size=(total, 1))
    bridges = int(total * (PLANNER.exploring_bridges if wide else PLANNER.bridges))
    links = np.stack(minimum_spanning_tree(distances.numpy() + 1).nonzero(), 1)
    pairs = random.integers(nodes, size=(bridges, 2)) if wide else np.resize(links, (bridges, 2))
    corners[-bridges:, :2], used[-bridges:, 2:] = torch.as_tensor(pairs), False
    coefficients = torch.as_tensor(random.exponential(size=(total, m)) * used)
    coefficients[:nodes, 1:] = 0
    coefficients /= coefficients.sum(1, keepdim=True)
    position, p = mix(coefficients, values[corners]), _power(values)
    if p != 1:  # a chord lies off a curved front
        lengths = (coefficients * values.clamp_min(0).norm(p, dim=1)[corners]).sum(1)
        position *= (lengths / position.clamp_min(0).norm(p, dim=1)).nan_to_num(1, 1)[:, None]
    kept = torch.ones(total, dtype=torch.bool)
    if len(failed):
        apart = [torch.cdist(across(position), across(t)).amin(1) for t in (values, failed)]
        kept[nodes:] = (apart[0] <= apart[1])[nodes:]
    return [position[kept], corners[kept], coefficients[kept]]


def _places(values: Tensor, found: list[Tensor], chosen: Tensor) -> Places:
    position, corners, coefficients = (part[chosen] for part in found)
    blend = values.new_zeros(len(chosen), len(values)).scatter_add_(1, corners, coefficients)
    return Places(position, torch.full_like(position, 1 / values.shape[1]), blend, blend)


def over_surface(values: Tensor, failed: Tensor, anchors: Tensor, count: int) -> Places:
    """``count`` targets: the anchors, and then those that add most hypervolume."""
    found, first = candidates(values, failed, count), list(dict.fromkeys(anchors.tolist()))
    position, m = found[0], values.shape[1]
    if count == 1:
        return _places(values, found, (position - position.mean(0)).norm(dim=1).argmin()[None])
    chosen = best_subset(position, count, first)
    targets = _places(values, found, chosen)
    at_end = chosen[:, None] == anchors
    alone = torch.eye(m, dtype=values.dtype)[at_end.int().argmax(1)]
    return targets.replace(share=alone.where(at_end.sum(1, keepdim=True) == 1, targets.share))


def beside(values: Tensor, failed: Tensor, taken: Tensor, count: int, part: slice) -> Places:
    """Places that add most to the ``taken`` places, from one ``part`` of the candidates."""
    found = [rows[part] for rows in candidates(values, failed, len(taken) + count)]
    chosen = best_subset(torch.cat([taken, found[0]]), len(taken) + count, list(range(len(taken))))
    return _places(values, found, (chosen[len(taken) :] - len(taken)).clamp_min(0))


def in_holes(values: Tensor, failed: Tensor, count: int) -> Places:
    """Probes as far as can be from every node, and from every target that failed."""
    found, known = candidates(values, failed, count, wide=True), torch.cat([values, failed])
    return _places(values, found, farthest_from(across(known), across(found[0]), count))


def toward_places(values: Tensor, position: Tensor, share: Tensor) -> Places:
    """Places at given positions, each starting from the nearest blend of nodes."""
    found = candidates(values, position[:0], len(position), wide=True)
    nearest = torch.cdist(across(position), across(found[0])).argmin(1)
    return _places(values, found, nearest).replace(position=position, share=share)


def all_around(values: Tensor, count: int) -> Places:
    """Probes in evenly spread directions from the ideal, out to the front's likely boundary."""
    weights, p = even_weights(count, values.shape[1]), _power(values)
    radius = values.clamp_min(0).norm(p, dim=1).median()
    position = radius * weights / weights.norm(p, dim=1, keepdim=True)
    return toward_places(values, position, torch.full_like(weights, 1 / values.shape[1]))


def for_preferences(values: Tensor, anchors: Tensor, wanted: Tensor) -> Places:
    """The places opposite the ``wanted`` mixes [places, m] of the anchors, for any m.

    An anchor that many nodes share stands for the worst of them, so that no objective is favoured.
    """
    ties = values <= values[anchors].diagonal() + PLANNER.tied
    position = wanted @ torch.stack([values[rows].amax(0) for rows in ties.T])
    if values.shape[1] > 2:
        blend = linear = toward_places(values, position, wanted).blend
    else:
        knots, rows = np.unique(across(values)[:, 0].numpy(), return_index=True)
        blend, linear = blends(knots, rows, len(values), across(position)[:, 0].numpy())
    at_anchor = torch.eye(len(values), dtype=blend.dtype)[anchors[wanted.argmax(1)]]
    blend, linear = (torch.where(wanted.amax(1, True) == 1, at_anchor, t) for t in (blend, linear))
    return Places(position, wanted, blend, linear)
