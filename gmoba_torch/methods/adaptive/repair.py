"""A second chance for final points that were wasted, and doubts about the front that remain."""

import torch
from torch import Tensor

from gmoba_torch.core.rows import norm
from gmoba_torch.core.weights import farthest_first
from gmoba_torch.methods.adaptive import surface
from gmoba_torch.methods.adaptive.archive import Archive, noise_floor
from gmoba_torch.methods.adaptive.chebyshev import Aim
from gmoba_torch.methods.adaptive.curve import along_curve
from gmoba_torch.methods.adaptive.descent import LEAP, Walkers
from gmoba_torch.methods.adaptive.nodes import Targets, undominated
from gmoba_torch.methods.adaptive.stages import Final
from gmoba_torch.methods.adaptive.state import (
    AdaptiveState,
    admissible,
    keep_going,
    on_host,
    pooled,
)

_ROUNDS = 4  # later ones gain next to nothing
_CANDIDATES_PER_POINT = 6  # enough to find each hole's middle
_REPEAT = 0.02  # of an even spacing along a curve: nearer points add nothing
_NODE_GAP = 1e-3  # of the ranges; finer than the final points, so that most of them are nodes
_BETTER_AIM = 1e-3  # of the ranges: a node that serves a preference so much better is another basin
_FARTHER = 0.1  # of the way so far
_BLOCK = 1000  # rows of a distance matrix at once
_MANY_REPEATS, _BEATEN_END = 0.2, 0.02  # a share of the points, and of a range


def repaired(state: AdaptiveState, stage: Final) -> AdaptiveState:
    """The finished state, with its wasted walkers sent off again.

    A rank needs no word from the others: it knows their targets, and has candidates of its own.
    """
    walkers = state.walkers
    if state.oracle.m == 1:
        return state if stage.repairs else _pushed_on(state, stage)
    if stage.repairs >= _ROUNDS or not (pool := pooled(state)):
        return state
    archive = (
        Archive.of(state, pool, state.survey.end_blend, _NODE_GAP)
        if _in_doubt(state, pool)
        else None
    )
    if archive is None or len(archive.values) < 2:
        return state
    if len(state.task.preferences):
        wasted, again = _better_starts(state, archive)
    else:
        wasted = _wasted(state, pool)
        vain = walkers.aim.target[wasted & archive.missed(walkers).to(wasted.device)]
        state = state.learning(vain=torch.cat([state.survey.vain, vain]))
        again = archive.sent_to(state, _emptiest(state, stage, archive, wasted), jump=False)
    if not wasted.any():
        return state
    return state.replace(
        walkers=walkers.put(wasted.nonzero()[:, 0], again),
        done=~wasted,
        stage=stage.replace(repairs=stage.repairs + 1, began=state.iteration),
    )


def _pushed_on(state: AdaptiveState, stage: Final) -> AdaptiveState:
    """Each search tries a little farther along its way, as it may rest on an inflection."""
    walkers, starts = state.walkers, state.survey.starts
    if len(starts) != len(walkers) or state.task.tol == 0:
        return state
    point = walkers.point
    x = state.oracle.terms.project(point.x.lerp(starts.x, -_FARTHER))
    pushed = walkers.replace(
        trial=point.guess.replace(x=x), kind=torch.full_like(walkers.kind, LEAP)
    )
    pushed = pushed.replace(
        idle=torch.zeros_like(walkers.idle), radius=norm(x - point.x).maximum(walkers.radius)
    )
    done = ~walkers.usable | walkers.stuck | state.escaped
    return state.replace(
        walkers=walkers.where(done, pushed), done=done, stage=stage.replace(repairs=1)
    )


def _in_doubt(state: AdaptiveState, pool: Walkers) -> bool:
    return bool(len(state.task.preferences) or _wasted(state, pool).any())


def _repeats(values: Tensor, points: int) -> Tensor:
    """Which rows lie on an earlier one."""
    reach, blocks = _REPEAT / points, torch.arange(len(values)).split(_BLOCK)
    return torch.cat(
        [
            (
                (torch.cdist(values[rows], values) < reach)
                & (torch.arange(len(values)) < rows[:, None])
            ).any(1)
            for rows in blocks
        ]
    )


def _wasted(state: AdaptiveState, pool: Walkers) -> Tensor:
    """Which walkers are unsound, dominated, on another, or stuck short of the tolerance."""
    walkers = state.walkers
    sound = admissible(state)
    values, count = on_host(pool.point.values, state.survey.scale), int(sound.sum())
    # Earlier nodes are rougher, so they must win by a margin.
    values[count:] += _NODE_GAP
    good = undominated(values)[:count]
    good[good.clone()] = (
        ~_repeats(values[:count][good], state.task.points) if good.any() else good[:0]
    )
    good = sound.masked_scatter(sound, good.to(sound.device))
    unsettled = walkers.stuck & (walkers.residual > state.task.tol) & (walkers.aim.share > 0).all(1)
    return ~good | (unsettled & state.survey.irregular)


def _emptiest(state: AdaptiveState, stage: Final, archive: Archive, wasted: Tensor) -> Targets:
    task, values, count = state.task, archive.values, int(wasted.sum())
    taken = torch.cat(
        [
            state.walkers.point.values[~wasted],
            stage.elsewhere.to(archive.scale).view(-1, state.oracle.m),
        ]
    )
    taken = archive.scaled(taken) if len(taken) else values[:1]
    vain, own = archive.scaled(state.survey.vain), slice(task.rank, None, task.ranks)
    if state.oracle.m > 2:
        return surface.beside(values, vain, taken, count, own)
    found = along_curve(values, vain, _CANDIDATES_PER_POINT * task.points).take(own)
    chosen = farthest_first(
        torch.cat([taken, found.position]), len(taken) + count, list(range(len(taken)))
    )
    return found.take((chosen[len(taken) :] - len(taken)).clamp_min(0))


def _better_starts(state: AdaptiveState, archive: Archive) -> tuple[Tensor, Walkers]:
    """The walkers whose preference some node serves better, and those nodes with their aims."""
    walkers, known = state.walkers, archive.nodes.point.values
    m, whole = state.oracle.m, walkers.aim
    aim = Aim(
        whole.mixing[:, :m, :m], whole.target, whole.prior.unflatten(1, (-1, m)).sum(1), whole.share
    )
    scores = ((known - aim.target[:, None]) @ aim.mixing.mT).amax(2)
    best, node = scores.min(1)
    own = aim.excess(walkers.point.values).amax(1)
    wasted = ~(own <= best + _BETTER_AIM) | archive.beats(walkers).to(own.device)
    return wasted, keep_going(archive.nodes.take(node[wasted]), aim.take(wasted))


def doubts(state: AdaptiveState) -> tuple[str, ...]:
    """Why the finished front looks incomplete, if it does."""
    task, survey, m = state.task, state.survey, state.oracle.m
    values = state.walkers.point.values[state.walkers.usable]
    if m == 1 or len(task.preferences) or task.points < max(m, 2) * task.ranks or not len(values):
        return ()
    found = []
    flat = values.amax(0) - values.amin(0) <= noise_floor(state, values)
    if flat.any():
        numbers = ", ".join(str(i + 1) for i in flat.nonzero()[:, 0].tolist())
        found.append(f"objectives {numbers} have no range on it")
    elif _repeats(on_host(values, survey.scale), task.points).float().mean() > _MANY_REPEATS:
        found.append("many of its points are equal")
    beaten = (
        survey.starts.values[survey.starts.feasible] < values.amin(0) - _BEATEN_END * survey.scale
    )
    if task.ranks == 1 and beaten.any():
        found.append("a start beats one of its ends")
    return tuple(found)
