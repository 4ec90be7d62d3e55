"""The first stages: from the starts to the ends of the front, and the ranges between them."""

import dataclasses
import math

import torch
from torch import Tensor

from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.rows import in_chunks, norm
from gmoba_torch.core.weights import even_weights
from gmoba_torch.derivatives.batching import bytes_per_point
from gmoba_torch.derivatives.starts import random_rows
from gmoba_torch.lower import Guess, Response
from gmoba_torch.methods.adaptive.archive import Archive, noise_floor
from gmoba_torch.methods.adaptive.chebyshev import Aim
from gmoba_torch.methods.adaptive.descent import Walkers, evaluate
from gmoba_torch.methods.adaptive.newton import measured_hessians
from gmoba_torch.methods.adaptive.nodes import pick_ends
from gmoba_torch.methods.adaptive.stages import Corners, Ends, Final
from gmoba_torch.methods.adaptive.state import (
    CORNER_BLEND,
    AdaptiveState,
    even_aim,
    even_walkers,
    keep_going,
    on_host,
    pooled,
    spare_walkers,
    starts_of,
)
from gmoba_torch.methods.subproblem import stationarity
from gmoba_torch.problem import BilevelProblem

_NUDGE = 0.02  # of each entry's size: off a saddle, yet in the start's basin
# Tries at each end, by a point's working memory: below these sizes a larger batch is nearly free.
_TINY_TRIES, _TINY_BYTES = 16, 2**14
_SMALL_TRIES, _SMALL_BYTES = 4, 2**17
_ESCAPE_POWER = 0.7  # an x that has grown by eps to minus this has kept few of its start's digits
# Tries disagree beyond these shares of the ranges; an end is loose in the other objectives.
_OWN_APART, _OTHERS_APART = 0.02, 0.2
_TRIES_EXTENT = 0.3  # of all tries' values, where the best ones may coincide
_SCATTER = 3.0  # times an entry's size, which reaches across most boxes
_FALLBACK_STARTS = 4  # for each objective, to interpolate through where an end has run away


def _first_tries(state: AdaptiveState, starts: Guess, count: int) -> Guess:
    """``count`` starts. A fixed start, or one projected on a bound, is nudged away.

    Such a place is often a saddle or a maximum of one objective, which descent would never leave.
    """
    terms = state.oracle.terms
    tries = starts.take(torch.arange(count, device=starts.x.device) % len(starts))
    if not terms.has_constraint and (starts.x != starts.x[0]).any():
        return tries
    noise = torch.randn(tries.x.shape, generator=make_generator(state.oracle.seed, "nudge"))
    noise[1::2] = -noise[:-1:2]  # so that one of each pair leaves a bound
    width = _NUDGE * torch.where(tries.x != 0, tries.x.abs(), 1.0)
    x = terms.project(tries.x + width * noise.to(width))
    return tries.replace(x=x.lerp(x.mean(0), _NUDGE))


def _evaluated(state: AdaptiveState, guess: Guess, *, exact: bool = False) -> Response:
    def chunk(rows: Guess) -> Response:
        return evaluate(
            state.oracle, rows, rows.x.new_full((len(rows),), exact, dtype=torch.bool), probe=True
        )

    return in_chunks(chunk, guess, state.oracle.chunk)


def leave_starts(state: AdaptiveState) -> AdaptiveState:
    """Evaluate some starts, and send the best ones toward the ends and the middle."""
    oracle, m = state.oracle, state.oracle.m
    # Several tries at each end guard against local minima, where a batch makes them nearly free.
    cost = bytes_per_point(oracle)
    tries = _TINY_TRIES if cost * m < _TINY_BYTES else _SMALL_TRIES if cost < _SMALL_BYTES else 1
    starts = starts_of(state)
    if m == 1:
        starts = starts.take(slice(state.task.rank, None, state.task.ranks))
    every = state.task.warm or m == 1
    for chosen in [starts] if every else [_first_tries(state, starts, m * tries), starts]:
        point = _evaluated(state, chosen, exact=state.task.warm and not state.task.learnt)
        usable = point.finite & point.convex & ~point.stranded
        if usable.any():
            break
    if not usable.any():
        rows = torch.arange(
            state.task.rank, state.task.points, state.task.ranks, device=usable.device
        )
        point = point if m == 1 else point.take(rows % len(point))
        return state.entering(
            Final(), even_walkers(point, state.survey.scale, state.history_length)
        )

    good = point.take(usable)
    size = float(norm(good.x).max())
    scale = norm(good.gradients).amax(0) * (size or 1.0)
    scale = torch.where(scale > 0, scale, 1.0)
    bound = (1 + size) * torch.finfo(scale.dtype).eps ** -_ESCAPE_POWER
    highest = state.survey.first_values if state.survey.second_look else good.values.amax(0)
    state = state.learning(scale=scale, first_values=highest, bound=bound)
    leading = torch.cat([good.values.argmin(0), (good.values / scale).sum(1).argmin()[None]])
    state = state.learning(
        starts=point if m == 1 else good.take(leading),
        hessians=measured_hessians(oracle, good.take(leading[-1:])),
    )
    if m == 1:
        return state.entering(Final(), even_walkers(point, scale, state.history_length))
    if state.task.warm:
        known = Archive.of(state, even_walkers(good, scale, state.history_length), 0.0, 0.0).nodes
        residual = stationarity(oracle.terms, known.point.x, known.point.gradients)
        state, tries = state.learning(known=known.replace(residual=residual)), 1
    best = good.take(good.values.argsort(dim=0)[:tries].flatten())
    share = torch.eye(m).to(scale).repeat(len(best) // m, 1)
    aim = Aim.toward(best.values, share, share, scale, 0.0)
    # One more goes straight for the middle: a blend of the ends can lie in a worse basin.
    middle = good.take((good.values / scale).sum(1).argmin()[None])
    aim = aim.join([even_aim(middle.values, scale)])
    return state.entering(Ends(), Walkers.at(best.join([middle]), aim, state.history_length))


def end_ranges(state: AdaptiveState) -> tuple[Tensor, Tensor]:
    """The ranges over the walkers, or over the best try at each end, and their noise floor."""
    m, values = state.oracle.m, state.walkers.point.values
    table = values[state.walkers.usable] if state.walkers.usable.any() else values
    if isinstance(state.stage, Ends):
        values = values[: len(values) // m * m].reshape(-1, m, m)  # without the middle walker
        table = values[
            values.diagonal(dim1=1, dim2=2).argmin(0), torch.arange(m, device=values.device)
        ]
    return table.amax(0) - table.amin(0), noise_floor(state, table)


def _disagree(state: AdaptiveState, ranges: Tensor) -> bool:
    """Whether tries at one end settled in different places."""
    m, walkers = state.oracle.m, state.walkers
    tries = len(walkers) // m * m
    values = walkers.point.values.where(walkers.usable[:, None], torch.nan)[:tries].view(-1, m, m)
    spread = (values - values.nanmedian(0).values).abs() / ranges
    allowed = torch.full((m, m), _OTHERS_APART).fill_diagonal_(_OWN_APART).to(spread)
    return bool((spread > allowed).any())


def _more_starts(state: AdaptiveState, count: int) -> Guess:
    """The problem's own, or where it has only a few, those scattered over X."""
    oracle, starts = state.oracle, _first_tries(state, starts_of(state), count)
    if type(oracle.problem).initial_point is not BilevelProblem.initial_point:
        x, y = random_rows(oracle, starts.x, count, oracle.seed, "scouts")
        if (x != x[0]).any():
            return starts.replace(x=x, y=y)
    generator = make_generator(oracle.seed, "scatter")
    far, share = (
        draw(starts.x.shape, generator=generator).to(starts.x) for draw in (torch.randn, torch.rand)
    )
    far = oracle.terms.project(starts.x + _SCATTER * (1 + starts.x.abs()) * far)
    return starts.replace(x=oracle.terms.project(starts.x.lerp(far, share)))


def _scouts(state: AdaptiveState, archive: Archive) -> list[Walkers]:
    """Walkers from new starts: along each axis, to each end, and to places all over the front.

    Minimising all objectives but one finds how far the front reaches in that one.
    """
    m, scale, irregular = state.oracle.m, archive.scale, state.survey.irregular
    axes = (1 - torch.eye(m, dtype=torch.float64)) / (m - 1)
    spare = spare_walkers(state) if irregular else 0
    shares = torch.cat([axes[: m if m > 2 else 0], torch.eye(m).repeat(spare // (2 * m), 1)])
    places = even_weights(spare // 2, m) if spare > 1 else shares[:0]
    position = torch.cat([torch.zeros_like(shares), places]).to(scale)
    shares = torch.cat([shares, torch.full_like(places, 1 / m)]).to(scale)
    if (state.task.warm and not state.task.learnt) or not len(shares):
        return []
    guess = _more_starts(state, len(shares))
    if not irregular:  # the middle is as good a start, and much nearer
        guess = state.walkers.point.guess.take(torch.full((len(shares),), -1, device=scale.device))
    point = _evaluated(state, guess)
    aim = Aim.toward(archive.ideal + position * scale, shares, shares, scale, CORNER_BLEND)
    return [Walkers.at(point, aim, state.history_length)]


def leave_ends(state: AdaptiveState, *, hurry: bool = False) -> AdaptiveState:
    """Scale the objectives by the ends' ranges, and pull each end into its corner."""
    m, escaped = state.oracle.m, bool(state.escaped.any())
    if escaped:
        # An objective is unbounded below, so the front has no end there: stop at a finite slope.
        starts = starts_of(state).take(slice(_FALLBACK_STARTS * m))
        known = even_walkers(_evaluated(state, starts), state.survey.scale, state.history_length)
        state = state.learning(known=known.take(known.usable), end_blend=CORNER_BLEND)
    pool = pooled(state)
    archive = Archive.of(state, pool, 0.0, math.inf)
    if not escaped and _disagree(state, archive.scale):
        extent = pool.point.values.amax(0) - pool.point.values.amin(0)
        archive = dataclasses.replace(
            archive, scale=torch.maximum(archive.scale, _TRIES_EXTENT * extent)
        )
        state = state.found_irregular()
    scale, share = archive.scale, torch.eye(m).to(archive.scale)
    ends = pick_ends(on_host(pool.point.values, scale), CORNER_BLEND).to(scale.device)
    aim = Aim.toward(pool.point.values[ends], share, share, scale, CORNER_BLEND)
    walkers = keep_going(pool.take(ends), aim).join(
        [] if hurry or escaped else _scouts(state, archive)
    )
    return state.learning(known=pool, scale=scale).entering(Corners(), walkers)
