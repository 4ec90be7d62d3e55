"""Rough solves of a few members, which give the network its units. It is not fitted to them."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.budget import Budget
from gmoba_torch.core.errors import InputError
from gmoba_torch.derivatives.layout import Layout
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import random_rows
from gmoba_torch.l2o.amortized.network import AmortizedInitializer
from gmoba_torch.l2o.initializer import checked_steps
from gmoba_torch.lower import Guess, Response, lower_level
from gmoba_torch.lower.spectral import curvatures
from gmoba_torch.methods import AdaptiveGMOBA, Goal, State

_STEPS = 40
_NO_TOLERANCE = 1e30  # a tolerance has units, so only the solver's relative test ends the pilot
_LEAST_SPREAD = 0.1  # of the median in an entry's tensor: a few points may agree by chance
_CAUTION = (0.1, 0.8, 0.8)  # the layers' first (α, β, η), as shares of the pilot's stable ones


def rough_front(oracle: Oracle, like: Tensor, seconds: float) -> Response:
    """The sound ones of 2m + 1 points, after a few steps of the default solver."""
    method, goal = AdaptiveGMOBA(), Goal(2 * oracle.m + 1, _NO_TOLERANCE, _STEPS)
    starts = random_rows(oracle, like, goal.points, oracle.seed)
    state: Any = method.first_state(State.at(oracle, *starts), goal)
    budget = Budget(_STEPS, seconds)
    while state.iteration < budget.steps and not method.finished(state) and budget.time_spent < 1:
        state = method.step(oracle.problem, state)
    end = method.outcome(state)
    found = lower_level(oracle).respond(Guess(end.x, end.y, end.v))
    sound = found.finite & found.convex & found.feasible
    if not sound.any():
        raise InputError(
            "A member has no point with finite objectives and a convex, feasible lower level. "
            "Call solve on it to see the cause."
        )
    return found.replace(values=found.values + oracle.terms.values(found.x)).take(sound)


def _spread(rows: Tensor, layout: Layout) -> Tensor:
    """A positive scale for each entry of rows [points, size]."""
    parts = []
    for part in rows.split(layout.sizes, 1):
        spread, size = part.std(0, correction=0), float(part.abs().max()) if part.numel() else 0
        varying = spread[spread > 1e-5 * size]
        usual = varying.median() if len(varying) else _LEAST_SPREAD * size or 1.0
        parts.append(spread.clamp_min(_LEAST_SPREAD * usual))
    return torch.cat(parts)


def set_units(
    network: AmortizedInitializer,
    oracle: Oracle,
    fronts: Sequence[Response],
    steps: Sequence[float] | None,
) -> None:
    """Centre and scale the network's outputs. ``oracle`` is that of the first front."""
    x, y, v = (torch.cat([getattr(front, n) for front in fronts]).cpu().double() for n in "xyv")
    values = [front.values.cpu().double() for front in fronts]
    ranges = torch.stack([rows.amax(0) - rows.amin(0) for rows in values]).median(0).values
    weights = 1 / (oracle.m * ranges.where(ranges > 0, 1.0))
    for_x = _spread(x, oracle.x_layout)
    spreads = [_spread(rows, oracle.y_layout) for rows in (y, *v.unbind(1))]
    network.centre = torch.cat([x.mean(0), y.mean(0), v.mean(0).flatten(), weights.log()])
    network.scale = torch.cat([for_x, *spreads, torch.ones_like(weights)])
    # A typical gradient then moves x by about its spread.
    network.x_steps = oracle.terms.fit_steps(math.sqrt(len(for_x)) * for_x.square()[None])
    if steps is not None:
        network.steps = checked_steps(steps)
    elif network.layers:
        point = fronts[0].guess
        found = curvatures(oracle, point, weights.to(point.x).expand(len(point), -1))
        alpha, beta = (float(step.min()) for step in found.steps(point.x))
        network.steps = torch.tensor([alpha, beta, beta]).double() * torch.tensor(_CAUTION)
