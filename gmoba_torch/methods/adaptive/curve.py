"""Places at equal distances along a front of two objectives, which may come in pieces."""

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator, make_interp_spline
from torch import Tensor

from gmoba_torch.core.arrays import Array
from gmoba_torch.core.weights import even_weights
from gmoba_torch.methods.adaptive.places import Places, across
from gmoba_torch.methods.adaptive.settings import PLANNER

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
