"""The later stages: ever finer fronts between the ends."""

import math

import torch
from torch import Tensor

from gmoba_torch.core.rows import mix, ratio
from gmoba_torch.core.weights import even_weights
from gmoba_torch.lower import Guess
from gmoba_torch.methods.adaptive import spread
from gmoba_torch.methods.adaptive.chebyshev import Aim
from gmoba_torch.methods.adaptive.descent import Walkers
from gmoba_torch.methods.adaptive.ends import rescaled
from gmoba_torch.methods.adaptive.stages import Coarse, Final, Starts
from gmoba_torch.methods.adaptive.state import (
    CORNER_BLEND,
    AdaptiveState,
    even_aim,
    keep_going,
    on_host,
    pooled,
)

_SPLINE_NODES = 17  # with these, a quintic spline starts the final points almost converged
# Coarse curves for more than so many points. They cost a fraction of the final front.
_CURVE_SIZES = ((300, [9, 2 * _SPLINE_NODES - 1]), (30, [_SPLINE_NODES]), (9, [9]), (0, [5]))
_MOST_DIVISIONS = 6  # of the first surface's lattice; a finer one belongs to the second
_FEWEST_SURFACE_NODES, _AMPLE_SURFACE_NODES, _OVERSAMPLING = 15, 70, 3  # to place a few points
_SECOND_SURFACE, _MOST_SURFACE_NODES = 4, 200  # it pays from this many points for each node
# Distances are shares of the ranges.
_SAME_PLACE, _COLLAPSED_SHARE = 0.01, 0.2  # so many repeats are no accident
_NODE_GAP, _WARM_NODE_GAP = 0.02, 0.003  # closer nodes would make a spline swing with their errors
_CURVE_GAP, _SURFACE_GAP = 0.25, 0.6  # with no wider gap, given nodes replace a coarse front
_ACCURATE_NODE = 100  # times tol: near enough to the front to interpolate through
_TIE_BLEND = 0.1 * CORNER_BLEND  # prefers a true end to its corner, unless it is only weakly best


def is_spline(m: int, nodes: int) -> bool:
    """Whether a coarse front of this size interpolates to a high order."""
    return m == 2 and nodes >= _SPLINE_NODES


def coarse_sizes(state: AdaptiveState) -> list[int]:
    """The number of points in each coarse front."""
    m = state.oracle.m
    if m == 2:
        return next(sizes for least, sizes in _CURVE_SIZES if state.task.points > least)
    counts = [math.comb(d + m - 1, m - 1) for d in range(1, _MOST_DIVISIONS + 1)]
    # A few points are placed well only on a surface that is known from more.
    most = max(
        state.task.points,
        _FEWEST_SURFACE_NODES,
        min(_OVERSAMPLING * state.task.points, _AMPLE_SURFACE_NODES),
    )
    first = max([count for count in counts if count <= most] or counts[:1])
    return (
        [first]
        if state.task.points < _SECOND_SURFACE * first
        else [first, min(state.task.points // 2, _MOST_SURFACE_NODES)]
    )


def _collapsed(state: AdaptiveState, scale: Tensor) -> bool:
    """Whether ignoring an objective sent walkers to the same place, as on a sphere's octant."""
    values = on_host(state.walkers.point.values[state.walkers.usable], scale)
    repeated = torch.cdist(values, values).fill_diagonal_(torch.inf).amin(1) < _SAME_PLACE
    return float(repeated.float().mean()) > _COLLAPSED_SHARE


def spread_out(state: AdaptiveState, *, hurry: bool, settled: bool) -> AdaptiveState:
    """Start the next coarse front or, after the last or in a ``hurry``, the final one."""
    m, pool = state.oracle.m, pooled(state)
    after_corners = not isinstance(state.stage, Coarse)
    ends, scale, conflict = rescaled(
        state, pool, _TIE_BLEND if after_corners else state.survey.end_blend
    )
    if not conflict and settled and state.task.tol > 0 and not len(state.task.preferences):
        only = pool.take(ends[:1].to(scale.device))
        if not (state.survey.second_look or state.task.warm or hurry):
            # The ends may have stopped on a saddle, so look once more from around this point.
            x, y = only.point.x.expand_as(state.flat_x), only.point.y.expand_as(state.flat_y)
            state = state.learning(second_look=True)
            return state.replace(stage=Starts(), flat_x=x.clone(), flat_y=y.clone())
        walker = keep_going(only, even_aim(only.point.values, scale))
        return state.learning(scale=scale).entering(Final(), walker)

    values = on_host(pool.point.values, scale)
    nodes = spread.pick_nodes(values, ends, _WARM_NODE_GAP if state.task.warm else _NODE_GAP)
    accurate = nodes[
        (pool.residual.cpu()[nodes] <= _ACCURATE_NODE * state.task.tol) | torch.isin(nodes, ends)
    ]
    sizes = coarse_sizes(state)
    level = state.stage.level if isinstance(state.stage, Coarse) else 0
    covered = len(accurate) >= sizes[-1] and spread.widest_gap(values[accurate]) < (
        _CURVE_GAP if m == 2 else _SURFACE_GAP
    )
    final = hurry or level >= len(sizes) or covered
    nodes = accurate if covered else nodes
    ends = (nodes[None] == ends[:, None]).int().argmax(1)
    pool = pool.take(nodes.to(scale.device))
    values = on_host(pool.point.values, scale)

    shares = pool.aim.share.cpu().double()
    count = state.task.points if final else sizes[level]
    if final and len(state.task.preferences):
        targets = spread.between_ends(values, shares, ends, state.task.preferences.cpu().double())
    elif after_corners and not covered and m > 2:
        targets = spread.between_ends(values, shares, ends, even_weights(count, m))
    else:
        targets = spread.evenly(
            values, shares, ends, count, crowd_ends=not final and is_spline(m, count)
        )
    if m > 2 and not after_corners and _collapsed(state, scale):
        on_a_face = targets.share.amax(1, keepdim=True) < 1
        targets = targets.replace(share=targets.share + spread.TOKEN_SHARE * on_a_face)
    if final:
        targets = targets.take(slice(state.task.rank, None, state.task.ranks))

    walkers = sent_to(state, targets, pool, scale)
    # On a curve, the new front alone interpolates best; a surface needs every node it can get.
    known = pool if m > 2 and not (after_corners or final) else pool.take(slice(0))
    stage = Final(repairs=int(state.survey.second_look)) if final else Coarse(level=level + 1)
    return state.learning(known=known, scale=scale).entering(stage, walkers)


def sent_to(
    state: AdaptiveState, targets: spread.Targets, nodes: Walkers, scale: Tensor
) -> Walkers:
    """A walker for each target: the nearest node, about to leap to a blend of the nodes."""
    point = nodes.point
    weights = mix(nodes.weights, nodes.aim.mixing) * scale
    prior = targets.first_weights(ratio(weights, weights.sum(1, keepdim=True)))
    reference = point.values.amin(0) + targets.position.to(scale) * scale
    aim = Aim.toward(reference, targets.share.to(scale), prior, scale, state.survey.end_blend)
    blend = targets.safe_blend(point.x)
    x, y, v = (torch.tensordot(blend, t, dims=1) for t in (point.x, point.y, point.v))
    return nodes.take(targets.linear.argmax(1).to(scale.device)).redirected(
        aim, Guess(state.oracle.terms.project(x), y, v)
    )
