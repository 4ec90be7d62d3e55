"""Where on a front the next points should go, interpolated between the nodes that are known.

For two objectives, the places lie at equal distances along a curve, which may come in pieces. For
more, they are chosen among random blends of nearby nodes, by the hypervolume that they add. Each
place comes with its blend of the nodes, which is the point's start. Values here are normalized, and
on the CPU.
"""

from dataclasses import dataclass

import moocore
import numpy as np
import torch
from scipy.interpolate import PchipInterpolator, make_interp_spline
from scipy.sparse.csgraph import minimum_spanning_tree
from torch import Tensor

from gmoba_torch.core.rows import Array, Rows, choose_rows, mix, norm
from gmoba_torch.core.weights import best_subset, even_weights, farthest_first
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


_TINY = 1e-12  # against division by 0


def along_curve(values: Tensor, failed: Tensor, count: int) -> Places:
    """``count`` places through the nodes, with the ends of each piece.

    A wide gap is a break if one of the ``failed`` targets, which found no front, lies in it.
    """
    place, order = across(values)[:, 0].sort()
    gaps, missed = values[order].diff(dim=0).norm(dim=1), across(failed)[:, :1]
    breaks = ((missed > place[:-1]) & (missed < place[1:])).any(0)
    breaks &= gaps > PLANNER.least_break * gaps.sum() / count
    if len(gaps) > 2:
        breaks &= gaps > PLANNER.wide_gap * gaps.median()
    pieces = order.tensor_split(breaks.nonzero()[:, 0] + 1)
    lengths = torch.stack([values[rows].diff(dim=0).norm(dim=1).sum() for rows in pieces])
    # Each next place goes to the piece with the widest spacing; every piece wants one first.
    claims = (lengths[:, None] + _TINY) / torch.arange(count).clamp_min(_TINY)
    counts = (claims.flatten().topk(count).indices // count).bincount(minlength=len(pieces))
    first, *rest = (_piece(values, r, int(n)) for r, n in zip(pieces, counts, strict=True) if n)
    return first.join(rest).replace(share=even_weights(count, 2))


def _piece(values: Tensor, order: Tensor, count: int) -> Places:
    share, nodes = even_weights(count, 2), values[order]
    lengths = np.append(0, nodes.diff(dim=0).norm(dim=1).clamp_min(_TINY).cumsum(0))
    places, position = share[:, 1].numpy() * lengths[-1], nodes.repeat(count, 1)
    slope = torch.ones_like(position)
    if len(order) > 1:  # the places must stay monotone; the starts gain from a smoother spline
        curve = PchipInterpolator(lengths, nodes.numpy())
        position, slope = torch.as_tensor(curve(places)), torch.as_tensor(curve(places, 1))
    weights = blends(lengths, order.numpy(), len(values), places)
    return Places(position, share, *weights, normal=slope.abs().flip(1).clamp_min(_TINY))


def blends(knots: Array, rows: np.ndarray, nodes: int, places: Array) -> tuple[Tensor, Tensor]:
    """The weights [places, nodes] in a spline through these rows, and in straight lines."""
    degree = 5 if len(rows) > 8 else 3 if len(rows) > 4 else len(rows[:2]) - 1  # or it would ring
    spline = make_interp_spline(knots, np.eye(nodes)[rows], k=degree)
    lines = make_interp_spline(knots, np.eye(nodes)[rows], k=min(degree, 1))
    places = places.clip(knots[0], knots[-1])
    return torch.as_tensor(spline(places)), torch.as_tensor(lines(places))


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
    bridges = int(total * (PLANNER.far_bridges if wide else PLANNER.bridges))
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


def toward_places(values: Tensor, position: Tensor, share: Tensor) -> Places:
    """Places at given positions, each starting from the nearest blend of nodes."""
    found = candidates(values, position[:0], len(position), wide=True)
    nearest = torch.cdist(across(position), across(found[0])).argmin(1)
    return _places(values, found, nearest).replace(position=position, share=share)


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
