"""The later stages: ever finer fronts between the ends."""

import math

import torch
from torch import Tensor

from gmoba_torch.core.weights import even_weights
from gmoba_torch.methods.adaptive import surface
from gmoba_torch.methods.adaptive.archive import TIE_BLEND, Archive
from gmoba_torch.methods.adaptive.curve import along_curve
from gmoba_torch.methods.adaptive.nodes import Targets, across, nearest_other, widest_gap
from gmoba_torch.methods.adaptive.stages import Coarse, Final, Stage, Starts
from gmoba_torch.methods.adaptive.state import (
    AdaptiveState,
    even_aim,
    is_costly,
    keep_going,
    pooled,
    spare_walkers,
)

_SPLINE_NODES = 17  # with these, a quintic spline starts the final points almost converged
# Coarse curves for more than so many points. They cost a fraction of the final front.
_CURVE_SIZES = ((300, [9, 2 * _SPLINE_NODES - 1]), (30, [_SPLINE_NODES]), (12, [9]), (0, [5]))
_MOST_DIVISIONS = 6  # of the first surface's lattice; a finer one belongs to the second
_FEWEST_SURFACE_NODES, _AMPLE_SURFACE_NODES, _OVERSAMPLING = 15, 70, 3  # to place a few points
_SECOND_SURFACE, _MOST_SURFACE_NODES = 4, 200  # it pays from this many points for each node
# Distances are shares of the ranges.
_SAME_PLACE, _COLLAPSED_SHARE = 0.01, 0.2  # so many repeats are no accident
_NODE_GAP, _FINE_NODE_GAP = 0.02, 0.003  # closer nodes would make a spline swing with their errors
_CURVE_GAP, _SURFACE_GAP = 0.25, 0.6  # with no wider gap, given nodes replace a coarse front
_ACCURATE_NODE = 100  # times tol: near enough to the front to interpolate through
_GROWN = 1.25  # a range that grows so much was not shown by the ends
_PROGRESS, _MOST_LEVELS = 0.002, 4  # more coarse fronts, while each adds this share of hypervolume
_TIED = 1e-4  # an objective this near its least is at it
_DENSITY = 8  # places for each node, from which a preference takes its start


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


def _jumps(state: AdaptiveState, level: int) -> bool:
    """Coarse fronts take turns: one jumps to find basins, and the next descends from the nodes."""
    return state.survey.irregular and level % 2 == 1


def _reviewed(state: AdaptiveState) -> tuple[AdaptiveState, Archive, bool]:
    """What the stage has shown, and whether the front needs another look."""
    survey, walkers, m = state.survey, state.walkers, state.oracle.m
    coarse = isinstance(state.stage, Coarse)

    def archived(state: AdaptiveState) -> Archive:
        gap = (
            _FINE_NODE_GAP if state.task.warm or (state.survey.irregular and m == 2) else _NODE_GAP
        )
        return Archive.of(state, pooled(state), survey.end_blend if coarse else TIE_BLEND, gap)

    archive = archived(state)
    surprised = bool((archive.scale > _GROWN * survey.scale).any())
    if coarse and state.done.all() and not is_costly(state):  # dear nodes are too rough to tell
        repeats = nearest_other(archive.scaled(walkers.point.values)) < _SAME_PLACE
        # A surface's boundary is met from outside, so a few misses there are no surprise.
        failures = (
            archive.missed(walkers).any() if m == 2 else repeats.float().mean() > _COLLAPSED_SHARE
        )
        surprised |= bool(failures | archive.beats(walkers).any())
    if surprised and not survey.irregular and (coarse or m > 2):
        state = state.found_irregular()
        archive = archived(state)
    if not (isinstance(state.stage, Coarse) and state.survey.irregular):
        return state, archive, False
    missed = (archive.missed(walkers) & state.done.cpu()).to(state.done.device)
    if survey.irregular and _jumps(
        state, state.stage.level
    ):  # a miss after a jump may only show a bad start
        return state, archive, bool(missed.any())
    vain = walkers.aim.target[missed]
    before, after = (
        surface.volume(v) for v in (archive.scaled(survey.known.point.values), archive.values)
    )
    state = state.learning(vain=torch.cat([survey.vain, vain]))
    return state, archive, not survey.irregular or after > (1 + _PROGRESS) * before


def spread_out(state: AdaptiveState, *, hurry: bool, settled: bool) -> AdaptiveState:
    """Start the next coarse front or, after the last or in a ``hurry``, the final one."""
    task, m = state.task, state.oracle.m
    state, archive, unsure = _reviewed(state)
    if not archive.real.any() and settled and task.tol > 0 and not len(task.preferences):
        return _one_point(state, archive, hurry)

    accurate = (archive.nodes.residual.cpu() <= _ACCURATE_NODE * task.tol).index_fill(
        0, archive.ends, True
    )
    sizes, irregular = coarse_sizes(state), state.survey.irregular
    level = state.stage.level if isinstance(state.stage, Coarse) else 0
    covered = (
        not irregular
        and accurate.sum() >= sizes[-1]
        and widest_gap(archive.values[accurate]) < (_CURVE_GAP if m == 2 else _SURFACE_GAP)
    )
    archive = archive.only(accurate) if covered else archive
    # Where points are dear, a coarse front must be much smaller than the final one to pay.
    spared = is_costly(state) and not irregular and task.points <= sizes[0]
    enough = (level >= len(sizes) or spared) and not (unsure and level < _MOST_LEVELS)
    if hurry or covered or enough:
        targets = _final_targets(state, archive)
        own = torch.arange(task.points) % task.ranks == task.rank
        elsewhere = archive.ideal + targets.position[~own].to(archive.scale) * archive.scale
        walkers = archive.sent_to(
            state, targets.take(own), jump=False, held=not len(task.preferences)
        )
        stage: Stage = Final(elsewhere=elsewhere)
    else:
        walkers = archive.sent_to(
            state,
            _probes(state, archive, level, sizes[min(level, len(sizes) - 1)]),
            jump=_jumps(state, level + 1),
        )
        stage = Coarse(level=level + 1)
    # The next smooth front interpolates best alone, without the rough points that led to it.
    fresh = isinstance(stage, Coarse) and not irregular and (m == 2 or not level)
    known = archive.nodes.take(slice(0)) if fresh else archive.nodes
    return state.learning(known=known, scale=archive.scale).entering(stage, walkers)


def _one_point(state: AdaptiveState, archive: Archive, hurry: bool) -> AdaptiveState:
    """Where no objectives conflict."""
    only = archive.nodes.take(slice(1))
    if not (state.survey.second_look or state.task.warm or hurry):
        # The ends may have stopped on a saddle, so look once more from around this point.
        x, y = only.point.x.expand_as(state.flat_x), only.point.y.expand_as(state.flat_y)
        return state.learning(second_look=True).replace(
            stage=Starts(), flat_x=x.clone(), flat_y=y.clone()
        )
    walker = keep_going(only, even_aim(only.point.values, archive.scale))
    return state.learning(scale=archive.scale).entering(Final(), walker)


def _probes(state: AdaptiveState, archive: Archive, level: int, count: int) -> Targets:
    """The next coarse front. Where it is irregular, they also go where none was found before."""
    values, m, irregular = archive.values, state.oracle.m, state.survey.irregular
    vain, spare = archive.scaled(state.survey.vain), spare_walkers(state)
    if m == 2:
        # Another count in each round puts the probes at new places.
        count = max(count, spare * (level + 1) // _MOST_LEVELS) + level if irregular else count
        return along_curve(
            values, vain[:0], count, crowd_ends=not irregular and is_spline(m, count)
        )
    if not irregular:
        return (
            surface.over_surface(values, vain, archive.ends, count)
            if level
            else _between_ends(archive, even_weights(count, m))
        )
    count = max(count, spare)
    around = count if level <= 1 else 0
    parts = [surface.all_around(values, around - level * m)] if around > (level + 1) * m else []
    return surface.in_holes(values, vain, count // 2 if parts else count).join(parts)


def _final_targets(state: AdaptiveState, archive: Archive) -> Targets:
    task, vain = state.task, archive.scaled(state.survey.vain)
    if len(task.preferences):
        return _between_ends(archive, task.preferences.cpu().double())
    if state.oracle.m == 2:
        return along_curve(archive.values, vain, task.points)
    return surface.over_surface(archive.values, vain, archive.ends, task.points)


def _between_ends(archive: Archive, wanted: Tensor) -> Targets:
    """The targets opposite the ``wanted`` mixes [targets, m] of the ends.

    An end that many nodes share stands for the worst of them, so that no objective is favoured.
    """
    values, ends = archive.values, archive.ends
    ties = values <= values[ends].diagonal() + _TIED
    position = wanted @ torch.stack([values[rows].amax(0) for rows in ties.T])
    if values.shape[1] > 2:
        blend = surface.toward_places(values, position, wanted).blend
    else:
        dense = along_curve(values, position[:0], _DENSITY * len(values))
        blend = dense.blend[torch.cdist(across(position), across(dense.position)).argmin(1)]
    at_end = torch.eye(len(values), dtype=blend.dtype)[ends[wanted.argmax(1)]]
    return Targets.plain(
        position, wanted, torch.where(wanted.amax(1, keepdim=True) == 1, at_end, blend)
    )
