"""Targets at equal distances along a front of two objectives, which may come in pieces."""

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator, make_interp_spline
from torch import Tensor

from gmoba_torch.core.arrays import Array
from gmoba_torch.core.weights import even_weights
from gmoba_torch.methods.adaptive.nodes import Targets, across

_LEAST_LENGTH = 1e-12  # against division by 0
_EVEN_PART, _COSINE_PART = 0.2, 0.4  # mostly Chebyshev's nodes, which suit a spline
_DEGREES = ((8, 5), (4, 3), (0, 1))  # for more than so many nodes; fewer would let it ring
_SHARP_KNEE = 0.3  # the sum of the scaled objectives; it is 1 all along a straight front
_KNEE_SAMPLES, _KNEE_PLACES = 501, (0.25, 0.75)  # so that neither side is left bare
_WIDE_GAP = 1.5  # times the usual one; a miss in a narrower gap was a bad start, not a break


def along_curve(values: Tensor, vain: Tensor, count: int, *, crowd_ends: bool = False) -> Targets:
    """``count`` targets through the nodes, with the ends of each piece.

    A wide gap is a break if one of the ``vain`` targets, which found no front, lies in it.
    ``crowd_ends`` moves the targets toward the ends, where a spline is least accurate.
    """
    place, order = across(values)[:, 0].sort()
    gaps = values[order].diff(dim=0).norm(dim=1)
    missed = across(vain)[:, :1]
    breaks = ((missed > place[:-1]) & (missed < place[1:])).any(0)
    if len(gaps) > 2:
        breaks &= gaps > _WIDE_GAP * gaps.median()
    pieces = order.tensor_split(breaks.nonzero()[:, 0] + 1)
    lengths = torch.stack([values[rows].diff(dim=0).norm(dim=1).sum() for rows in pieces])
    # Each next target goes to the piece with the widest spacing; every piece wants one first.
    claims = (lengths[:, None] + _LEAST_LENGTH) / torch.arange(count).clamp_min(_LEAST_LENGTH)
    counts = (claims.flatten().topk(count).indices // count).bincount(minlength=len(pieces))
    first, *rest = (
        _along_piece(values, rows, int(own), crowd_ends)
        for rows, own in zip(pieces, counts, strict=True)
        if own
    )
    return first.join(rest).replace(share=even_weights(count, 2))


def _along_piece(values: Tensor, order: Tensor, count: int, crowd_ends: bool) -> Targets:
    share, picks = even_weights(count, 2), np.eye(len(values))[order.numpy()]
    if len(order) == 1:
        return Targets.plain(
            values[order].repeat(count, 1), share, torch.tensor(picks).repeat(count, 1)
        )
    lengths = values[order].diff(dim=0).norm(dim=1).clamp_min(_LEAST_LENGTH).cumsum(0)
    knots = np.concatenate([[0.0], (lengths / lengths[-1]).numpy()])
    # The targets must stay monotone; the starts gain from a smoother spline.
    curve = PchipInterpolator(knots, values[order].numpy())
    places = share[:, 1].numpy()
    if crowd_ends:
        places = _EVEN_PART * places + _COSINE_PART * (1 - np.cos(np.pi * places))
    if len(order) == len(values):
        places = _through_knee(places, curve)
    position = curve(places)
    degree = next(degree for least, degree in _DEGREES if len(order) > least)
    blend = make_interp_spline(knots, picks, k=degree)(places)
    linear = make_interp_spline(knots, picks, k=1)(places)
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
