"""Evenly spread targets on the surface through known points, with weights to interpolate starts.

All values here are scaled to the front's range, in float64 on the CPU.
"""

from dataclasses import dataclass

import moocore
import numpy as np
import torch
from scipy.interpolate import PchipInterpolator, make_interp_spline
from torch import Tensor

from gmoba_torch.core.rows import Rows, choose_rows, mix, norm
from gmoba_torch.core.weights import even_weights, farthest_first

TOKEN_SHARE = 1e-6  # keeps an objective in a target's aim without moving the target
_MOST_NODES = 300  # blends are dense in the nodes
_SWING = 0.25  # of the nodes' span: a spline farther from the chord is ringing
_WEIGHT_JUMP = 0.1  # weights farther from the slope's are those of an end
_LEAST_WEIGHT, _LEAST_LENGTH = 1e-9, 1e-12  # against division by 0
_DENSITY = 8  # places for each node, from which a preference takes its start
_EVEN_PART, _COSINE_PART = 0.2, 0.4  # mostly Chebyshev's nodes, which suit a spline
_DEGREES = ((8, 5), (4, 3), (0, 1))  # for more than so many nodes; fewer would let it ring
_KNEE_SAMPLES, _KNEE_PLACES = 501, (0.25, 0.75)  # so that neither side is left bare
# Candidates on a surface: enough that the chosen ones are even, and few enough to choose fast.
_FEWEST_CANDIDATES, _CANDIDATES_EACH, _MOST_CANDIDATES = 2000, 40, 20_000
_HYPERVOLUME_POINTS, _HYPERVOLUME_M = 150, 6  # beyond, it is slow and the choice matters less
_NEARLY, _NEARLY_TRIED = 0.75, np.linspace(0.85, 0.6, 6)  # see farthest_first
_CORNER = 1.1  # the usual reference point, at which the ends count too
_SHARP_KNEE = 0.3  # the sum of the scaled objectives; it is 1 all along a straight front

Array = np.typing.NDArray[np.float64]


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


def pick_nodes(values: Tensor, ends: Tensor, gap: float) -> Tensor:
    """Row numbers to interpolate through: the ends, then undominated rows ``gap`` apart."""
    useful = torch.as_tensor(moocore.is_nondominated(values.numpy()))
    if values.shape[1] == 2:  # nothing may lie beyond an end
        useful &= ((values > values[ends].amin(0)) & (values < values[ends].amax(0))).all(1)
    chosen = list(dict.fromkeys(ends.tolist()))
    distance = torch.cdist(values, values[chosen]).amin(1) * useful
    while distance.max() > gap and len(chosen) < _MOST_NODES:
        chosen.append(int(distance.argmax()))
        distance = torch.minimum(distance, (values - values[chosen[-1]]).norm(dim=1))
    return torch.tensor(chosen)


def widest_gap(values: Tensor) -> float:
    """How far apart neighbouring nodes lie, at most."""
    if len(values) < 2:
        return float("inf")
    if values.shape[1] == 2:
        return float(values[values[:, 0].argsort()].diff(dim=0).norm(dim=1).max())
    return float(torch.cdist(values, values).fill_diagonal_(torch.inf).amin(1).max())


def between_ends(values: Tensor, shares: Tensor, ends: Tensor, wanted: Tensor) -> Targets:
    """The targets opposite the ``wanted`` mixes [targets, m] of the ends."""
    position = wanted @ values[ends]
    dense = evenly(values, shares, ends, _DENSITY * len(values))
    centred = [rows - rows.mean(1, keepdim=True) for rows in (position, dense.position)]
    blend = dense.blend[torch.cdist(centred[0], centred[1]).argmin(1)]
    at_end = torch.eye(len(values), dtype=blend.dtype)[ends[wanted.argmax(1)]]
    return Targets.plain(
        position, wanted, torch.where(wanted.amax(1, keepdim=True) == 1, at_end, blend)
    )


def evenly(
    values: Tensor, shares: Tensor, ends: Tensor, count: int, *, crowd_ends: bool = False
) -> Targets:
    """``count`` targets at equal distances on the surface through the nodes, ends included.

    ``crowd_ends`` moves those on a curve toward its ends, where a spline is least accurate.
    """
    m = values.shape[1]
    if len(values) == 1:
        return Targets.plain(
            values.expand(count, m), even_weights(count, m), values.new_ones(count, 1)
        )
    return (
        _along_curve(values, count, crowd_ends)
        if m == 2
        else _over_surface(values, shares, ends, count)
    )


def _along_curve(values: Tensor, count: int, crowd_ends: bool) -> Targets:
    order = (values[:, 0] - values[:, 1]).argsort()
    lengths = values[order].diff(dim=0).norm(dim=1).clamp_min(_LEAST_LENGTH).cumsum(0)
    knots = np.concatenate([[0.0], (lengths / lengths[-1]).numpy()])
    share = even_weights(count, 2)
    # The targets must stay monotone; the starts gain from a smoother spline.
    curve = PchipInterpolator(knots, values[order].numpy())
    places = share[:, 1].numpy()
    if crowd_ends:
        places = _EVEN_PART * places + _COSINE_PART * (1 - np.cos(np.pi * places))
    places = _through_knee(places, curve)
    position = curve(places)
    degree = next(degree for least, degree in _DEGREES if len(values) > least)
    blend = make_interp_spline(knots, np.eye(len(values))[order.numpy()], k=degree)(places)
    linear = make_interp_spline(knots, np.eye(len(values))[order.numpy()], k=1)(places)
    normal = torch.as_tensor(curve(places, 1)).abs().flip(1)
    normal = normal / normal.sum(1, keepdim=True)
    return Targets(
        torch.as_tensor(position), share, torch.as_tensor(blend), torch.as_tensor(linear), normal
    )


def _through_knee(places: Array, curve: PchipInterpolator) -> Array:
    """Slide the places so that one lands on a sharp knee, which equal steps could straddle."""
    fine = np.linspace(0, 1, _KNEE_SAMPLES)
    sums = curve(fine).sum(1)
    inner = places[(places > 0) & (places < 1)]
    if not len(inner) or sums.min() > _SHARP_KNEE:
        return places
    knee = float(np.clip(fine[sums.argmin()], *_KNEE_PLACES))
    return np.interp(places, [0, inner[np.abs(inner - knee).argmin()], 1], [0, knee, 1])


def _over_surface(values: Tensor, shares: Tensor, ends: Tensor, count: int) -> Targets:
    """Scatter candidates over small simplices of neighbouring nodes, and keep an even subset."""
    nodes, m = values.shape
    random = np.random.default_rng(0)
    total = max(_FEWEST_CANDIDATES, min(_CANDIDATES_EACH * count, _MOST_CANDIDATES), 2 * count)
    near = torch.cdist(values, values).argsort(1)[:, : 2 * m + 1]
    base = torch.arange(total) % nodes
    corners = near[base].gather(1, torch.as_tensor(random.integers(near.shape[1], size=(total, m))))
    corners[:, 0] = base
    # Fewer corners put candidates on edges and faces, so that the boundary is reached.
    used = np.arange(m) < random.integers(2, m + 1, size=(total, 1))
    coefficients = torch.as_tensor(random.exponential(size=(total, m)) * used)
    coefficients[:nodes, 1:] = 0
    coefficients /= coefficients.sum(1, keepdim=True)
    position = mix(coefficients, values[corners])
    shares = shares.index_copy(0, ends, torch.eye(m, dtype=shares.dtype))
    first = list(dict.fromkeys(ends.tolist()))
    if count == 1:
        first = [int((position - position.mean(0)).norm(dim=1).argmin())]
    chosen = _even_subset(position, count, first)
    blend = values.new_zeros(count, nodes).scatter_add_(1, corners[chosen], coefficients[chosen])
    return Targets.plain(position[chosen], blend @ shares, blend)


def _even_subset(position: Tensor, count: int, first: list[int]) -> Tensor:
    """The farthest rows alone would crowd the boundary, and leave the best compromises bare."""
    if count > _HYPERVOLUME_POINTS or position.shape[1] > _HYPERVOLUME_M:
        return farthest_first(position, count, first, _NEARLY)
    corner = _CORNER * np.ones(position.shape[1])
    return max(
        (farthest_first(position, count, first, nearly) for nearly in _NEARLY_TRIED),
        key=lambda rows: moocore.hypervolume(position[rows].numpy(), ref=corner),
    )
