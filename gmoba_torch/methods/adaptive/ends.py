"""The first stages: from the starts to the ends of the front, and the ranges between them."""

import torch
from torch import Tensor

from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.rows import in_chunks, norm
from gmoba_torch.derivatives.batching import bytes_per_point
from gmoba_torch.lower import Guess
from gmoba_torch.methods.adaptive import spread
from gmoba_torch.methods.adaptive.chebyshev import Aim
from gmoba_torch.methods.adaptive.descent import Walkers, evaluate
from gmoba_torch.methods.adaptive.stages import Corners, Ends, Final
from gmoba_torch.methods.adaptive.state import (
    CORNER_BLEND,
    AdaptiveState,
    even_aim,
    even_walkers,
    keep_going,
    on_host,
    pooled,
    starts_of,
)
from gmoba_torch.methods.subproblem import stationarity

_NUDGE = 0.02  # of each entry's size: off a saddle, yet in the start's basin
# Tries at each end, by a point's working memory: below these sizes a larger batch is nearly free.
_TINY_TRIES, _TINY_BYTES = 16, 2**14
_SMALL_TRIES, _SMALL_BYTES = 4, 2**17
_ESCAPE_POWER = 0.7  # an x that has grown by eps to minus this has kept few of its start's digits
# A range is noise below these multiples of eps, times the objective's fall and its size.
_FALL_ROUNDING, _VALUE_ROUNDING = 4, 30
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
        point = in_chunks(
            lambda rows: evaluate(
                oracle,
                rows,
                rows.x.new_full((len(rows),), state.task.warm, dtype=torch.bool),
                probe=True,
            ),
            chosen,
            oracle.chunk,
        )
        usable = point.finite & point.convex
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
    if m == 1:
        return state.entering(Final(), even_walkers(point, scale, state.history_length))
    if state.task.warm:
        scaled = on_host(good.values, scale)
        nodes = good.take(
            spread.pick_nodes(scaled, spread.pick_ends(scaled, 0.0), 0.0).to(scale.device)
        )
        known = even_walkers(nodes, scale, state.history_length)
        residual = stationarity(oracle.terms, nodes.x, nodes.gradients)
        state, tries = state.learning(known=known.replace(residual=residual)), 1
    best = good.take(good.values.argsort(dim=0)[:tries].flatten())
    share = torch.eye(m).to(scale).repeat(len(best) // m, 1)
    aim = Aim.toward(best.values, share, share, scale, 0.0)
    # One more goes straight for the middle: a blend of the ends can lie in a worse basin.
    middle = good.take((good.values / scale).sum(1).argmin()[None])
    aim = aim.join([even_aim(middle.values, scale)])
    return state.entering(Ends(), Walkers.at(best.join([middle]), aim, state.history_length))


def end_ranges(state: AdaptiveState) -> tuple[Tensor, Tensor]:
    """Each objective's range over the best walker for each end, and the least that is not noise."""
    m, values = state.oracle.m, state.walkers.point.values
    values = values[: len(values) // m * m].reshape(-1, m, m)  # without the middle walker
    table = values[values.diagonal(dim1=1, dim2=2).argmin(0), torch.arange(m, device=values.device)]
    return table.amax(0) - table.amin(0), _noise_floor(state, table)


def _noise_floor(state: AdaptiveState, table: Tensor) -> Tensor:
    eps = torch.finfo(table.dtype).eps
    return eps * (
        _FALL_ROUNDING * (state.survey.first_values - table.amin(0)).abs()
        + _VALUE_ROUNDING * table.abs().amax(0)
    )


def rescaled(state: AdaptiveState, pool: Walkers, blend: float) -> tuple[Tensor, Tensor, bool]:
    """The ends among the pool, the ranges over them, and whether any range is more than noise."""
    ends = spread.pick_ends(on_host(pool.point.values, state.survey.scale), blend)
    table = pool.point.values[ends.to(state.survey.scale.device)]
    ranges = table.amax(0) - table.amin(0)
    real = ranges > _noise_floor(state, table)
    return ends, torch.where(real, ranges, state.survey.scale), bool(real.any())


def leave_ends(state: AdaptiveState) -> AdaptiveState:
    """Scale the objectives by the ends' ranges, and pull each end into its corner."""
    if state.escaped.any():
        # An objective is unbounded below, so the front has no end there: stop at a finite slope.
        count = min(len(state.flat_x), _FALLBACK_STARTS * state.oracle.m)
        starts = starts_of(state).take(slice(count))
        point = evaluate(state.oracle, starts, state.done.new_zeros(count))
        known = even_walkers(point, state.survey.scale, state.history_length)
        state = state.learning(known=known.take(known.usable), end_blend=CORNER_BLEND)
    pool = pooled(state)
    _, scale, _ = rescaled(state, pool, 0.0)
    ends = spread.pick_ends(on_host(pool.point.values, scale), CORNER_BLEND).to(scale.device)
    share = torch.eye(len(scale)).to(scale)
    aim = Aim.toward(pool.point.values[ends], share, share, scale, CORNER_BLEND)
    return state.learning(known=pool, scale=scale).entering(
        Corners(), keep_going(pool.take(ends), aim)
    )
