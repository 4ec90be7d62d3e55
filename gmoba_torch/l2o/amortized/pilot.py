"""Rough solves of a few members, which give the network its units. It is not fitted to them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.budget import Budget
from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.errors import InputError
from gmoba_torch.derivatives.layout import Layout
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import random_rows
from gmoba_torch.l2o.amortized.feedforward import Feedforward
from gmoba_torch.l2o.fallback import flat_entries
from gmoba_torch.l2o.unroll import checked_steps
from gmoba_torch.lower import Guess, Response, lower_level
from gmoba_torch.lower.spectral import curvatures
from gmoba_torch.methods import AdaptiveGMOBA, Goal, State

_STEPS = 40
_NO_TOLERANCE = 1e30  # a tolerance has units, so only the solver's relative test ends the pilot
_LEAST_SPREAD = 0.1  # of the median in an entry's tensor: a few points may agree by chance
_PLACES, _REACH = 24, 3.0  # how many are tried for plateaus, and how many spreads from the front
_CAUTION = (0.1, 0.8, 0.8)  # the layers' first (α, β, η), as shares of the pilot's stable ones


@dataclass(frozen=True)
class Pilot:
    points: Response  # the feasible ones, if there are any; their values have the g_i
    start_values: Tensor  # Φ [m] at the first start


def rough_front(oracle: Oracle, like: Tensor, seconds: float) -> Pilot:
    """The sound ones of 2m + 1 points, after a few steps of the default solver."""
    method, goal = AdaptiveGMOBA(), Goal(2 * oracle.m + 1, _NO_TOLERANCE, _STEPS)
    starts = State.at(oracle, *random_rows(oracle, like, goal.points, oracle.seed))
    state: Any = method.start(starts, goal)
    budget = Budget(_STEPS, seconds)
    while state.iteration < budget.steps and not method.finished(state) and budget.time_spent < 1:
        state = method.step(oracle.problem, state)
    end, first = method.outcome(state), Guess(starts.flat_x, starts.flat_y, starts.zero_adjoints())
    points = lower_level(oracle).respond(first.take(slice(1)).join([Guess(end.x, end.y, end.v)]))
    points = points.replace(values=points.values + oracle.terms.values(points.x))
    start_values, points = points.values[0], points.take(slice(1, None))
    if not (sound := points.usable).any():
        raise InputError(
            "A member has no point with finite objectives and a convex, feasible lower level. "
            "Call solve on it to see the cause."
        )
    feasible = sound & points.feasible
    return Pilot(points.take(feasible if feasible.any() else sound), start_values)


def on_plateau(points: Response) -> Tensor:
    """The entries [points, nx] on which no objective and no upper constraint depends."""
    return flat_entries(points).all(1)


def off_plateau(network: Feedforward, oracle: Oracle, front: Response) -> Tensor:
    """Each entry's mean [nx] where something depends on it, over starts and places around a front.

    It is NaN if there is no such place, or if the lower level has no kinks to make plateaus.
    """
    if not oracle.has_kinks:
        return torch.full_like(front.x[0], torch.nan)
    count, spread = min(_PLACES, oracle.chunk), network.scale[: network.sizes[0]]
    near = front.guess.take(torch.arange(count, device=front.x.device) % len(front))
    noise = torch.randn(near.x.shape, generator=make_generator("plateaus")).to(near.x)
    near = near.replace(x=oracle.terms.project(near.x + _REACH * spread.to(noise) * noise))
    starts = near.replace(x=random_rows(oracle, near.x, count, "plateaus")[0])
    points = lower_level(oracle).respond(near.join([starts]))
    return points.x.where(~on_plateau(points) & points.usable[:, None], torch.nan).nanmean(0)


def _spread(rows: Tensor, layout: Layout) -> Tensor:
    """A positive scale for each entry of rows [points, size]."""
    parts = []
    for part in rows.split(layout.sizes, 1):
        spread, size = part.std(0, correction=0), float(part.abs().max()) if part.numel() else 0
        varying = spread[spread > 1e-5 * size]
        usual = varying.median() if len(varying) else _LEAST_SPREAD * size or 1.0
        parts.append(spread.clamp_min(_LEAST_SPREAD * usual))
    return torch.cat(parts)


def set_units(network: Feedforward, oracle: Oracle, fronts: Sequence[Response], steps: Any) -> None:
    """Centre and scale the network's outputs. ``oracle`` is that of the first front.

    ``steps`` are the layers' (α, β, η), or None to have them estimated.
    """

    def joined(name: str) -> Tensor:
        return torch.cat([getattr(front, name) for front in fronts]).cpu().double()

    outputs = [joined("x")]
    if "y" in network.fixed_shapes:
        outputs += [joined("y"), *joined("v").unbind(1)[: oracle.m]]
    layouts = [oracle.x_layout, *[oracle.y_layout] * (len(outputs) - 1)]
    for_x, *spreads = map(_spread, outputs, layouts)
    values = [front.values.cpu().double() for front in fronts]
    ranges = torch.stack([rows.amax(0) - rows.amin(0) for rows in values]).median(0).values
    if oracle.m == 1:  # the loss takes the slope for its range too
        ranges = (joined("gradients") * for_x).norm(dim=2).median(0).values
    weights = 1 / (oracle.m * ranges.where(ranges > 0, 1.0))
    network.centre = torch.cat([*(rows.mean(0) for rows in outputs), weights.log()])
    network.scale = torch.cat([for_x, *spreads, torch.ones_like(weights)])
    # A typical gradient then moves x by about its spread.
    network.x_steps = oracle.terms.fit_steps(math.sqrt(len(for_x)) * for_x.square()[None])
    if steps is not None:
        network.steps = checked_steps(steps)
    elif network.layers:
        point = fronts[0].guess
        curvature = curvatures(oracle, point, weights.to(point.x).expand(len(point), -1))
        alpha, beta = (float(step.min()) for step in curvature.steps(point.x))
        network.steps = torch.tensor([alpha, beta, beta]).double() * torch.tensor(_CAUTION)
