"""Moves predicted points until they keep the constraints of both levels.

An estimate of y is projected on the lower term's domain. If it still breaks a lower constraint, or
if there are upper constraints, y is solved, and x is moved where that is not enough. Each round is
a Gauss-Newton step, the ``projection`` of x onto X and the linearised upper constraints. A point
that the rounds do not bring in heads for the nearest feasible point of its member.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from gmoba_torch.core.rows import choose_rows, norm, ratio
from gmoba_torch.l2o.amortized.projection import projected
from gmoba_torch.l2o.stacking import StackedOracle, member_numbers
from gmoba_torch.lower import Guess, Response, lower_level

_ROUNDS = 12
_MARGIN = 0.05  # of the worst violation, so that a curved constraint seldom needs a second round
# A lower solve takes hardly longer for a few more rows, so several moves are tried in one.
_STRETCHES = (1.0, 2.0)
_PASSES, _DIVISIONS = 2, 16  # of the way to a neighbour
_PROGRESS = 0.5  # a round that leaves more of the violation has met a kink or a plateau
_LONGEST_STEP = 10.0  # in the metric's units; a nearly flat constraint would ask for far more
_SAFETY = 0.5  # of the tolerance, as it was computed at the point before the step


@dataclass(frozen=True, eq=False)
class Repaired(Guess):
    feasible: Tensor  # [points]
    violation: Tensor  # the largest constraint above 0 before the repair, [points]
    far: Tensor | None = None  # where a network has measured that it missed the front, [points]


def unrepaired(oracle: StackedOracle, guess: Guess) -> Repaired:
    """Numbered rows with y in the lower term's domain, marked where they need nothing more."""
    x, y, zeros = guess.x, _in_domain(oracle, guess.x, guess.y), torch.zeros_like(guess.x[:, 0])
    if oracle.columns > oracle.m:
        return Repaired(x, y, guess.v, zeros > 0, zeros)
    holds = (oracle.constraints("lower_constraints", x, y) <= 0).all(1)
    return Repaired(x, y, guess.v, holds, zeros)


def _in_domain(oracle: StackedOracle, x: Tensor, y: Tensor) -> Tensor:
    if oracle.lower_term is None:
        return y
    return oracle.lower_term.prox(x, y, torch.zeros_like(y[:, 0]))[0].detach()


def repaired(oracle: StackedOracle, rows: Repaired, metric: Tensor) -> Repaired:
    """Moves those not yet ``feasible``. Distances are Σ_j move_j²/metric_j, with metric [1, nx]."""
    if not (oracle.lower_limits or oracle.columns > oracle.m) or rows.feasible.all():
        return rows
    level, tolerances = lower_level(oracle), rows.x.new_zeros(len(rows), oracle.columns - oracle.m)
    worst = torch.full_like(rows.violation, torch.inf)
    going, numbers = ~rows.feasible, member_numbers(rows.x)
    for number in range(_ROUNDS):
        if not len(index := (going & ~rows.feasible).nonzero()[:, 0]):
            break
        now = rows.take(index)
        point = level.respond(Guess(now.x, now.y, now.v))
        feasible = point.feasible & point.finite
        if point.limits is not None:  # these hold or not at the solved y alone
            feasible, tolerances[index] = feasible & point.solved, point.limit_tolerances
        y, v = choose_rows(point.finite, point.y, now.y), choose_rows(point.finite, point.v, now.v)
        violation = now.violation if number else point.violation
        rows = rows.put(index, now.replace(y=y, v=v, feasible=feasible, violation=violation))
        slow = point.violation > _PROGRESS * worst[index]
        slow &= torch.isin(numbers[index], numbers[rows.feasible])
        worst[index], going[index] = point.violation, ~feasible & point.finite & ~slow
        if not (own := going[index]).any():
            break
        index, point = index[own], point.take(own)
        move = _move(oracle, point, metric)
        trials = torch.cat([point.x + stretch * move for stretch in _STRETCHES])
        moved = _first_feasible(oracle, rows.take(index), trials, tolerances[index])[0]
        rows = rows.put(index, moved)
    rows = _toward_neighbours(oracle, rows, metric, tolerances)
    return rows.replace(y=_in_domain(oracle, rows.x, rows.y))  # as a solver leaves rounding


def _move(oracle: StackedOracle, point: Response, metric: Tensor) -> Tensor:
    """Of x: toward one that has a feasible y, or else onto the upper constraints."""
    move = torch.zeros_like(point.x)
    if point.limits is not None:
        move = projected(oracle.terms, point, metric.expand(len(point), -1), _MARGIN) - point.x
        length = norm(move[:, :-1] / metric.sqrt())[:, None]
        move = move * ratio(_LONGEST_STEP * torch.ones_like(length), length).clamp_max(1)
    if point.rescue is not None:
        move = choose_rows(point.lower_infeasible, pad(point.rescue[:, :-1], (0, 1)), move)
    return move


def _first_feasible(
    oracle: StackedOracle, rows: Repaired, trials: Tensor, tolerances: Tensor
) -> tuple[Repaired, Tensor]:
    """Each row at the first of its trials [count·points, nx] that is feasible, or else at its very
    first; and that trial's number. It needs no gradient, and so costs less than a round."""
    count, x = len(trials) // len(rows), oracle.terms.project(trials)
    solution = lower_level(oracle).solve(x, rows.y.repeat(count, 1))
    limits = oracle.constraints("upper_constraints", x, solution.y)
    holds = solution.solved & (limits <= _SAFETY * tolerances.repeat(count, 1)).all(1)
    first = holds.view(count, -1).int().argmax(0)
    chosen = first * len(rows) + torch.arange(len(rows), device=x.device)
    y = choose_rows(solution.solved[chosen], solution.y[chosen], rows.y)
    return rows.replace(x=x[chosen], y=y, feasible=holds[chosen]), first


def _toward_neighbours(
    oracle: StackedOracle, rows: Repaired, metric: Tensor, tolerances: Tensor
) -> Repaired:
    numbers, places = member_numbers(rows.x), rows.x[:, :-1] / metric.sqrt()
    index = (~rows.feasible).nonzero()[:, 0]
    allowed = (numbers[index, None] == numbers) & rows.feasible
    index, allowed = index[allowed.any(1)], allowed[allowed.any(1)]
    if not len(index):
        return rows
    distances = torch.cdist(places[index], places).nan_to_num(0, 0, 0).where(allowed, torch.inf)
    inside = rows.take(distances.argmin(1)).replace(violation=rows.violation[index])
    outside = choose_rows(rows.x[index].isfinite().all(1), rows.x[index], inside.x)
    shares = torch.arange(1, _DIVISIONS + 1).to(outside)[:, None, None] / _DIVISIONS
    for _ in range(_PASSES):
        trials, allowed = outside.lerp(inside.x, shares), tolerances[index].nan_to_num(0)
        found, first = _first_feasible(oracle, inside, trials.flatten(0, 1), allowed)
        outside = outside.lerp(inside.x, first[:, None].to(outside) / _DIVISIONS)
        inside = found.where(found.feasible, inside)
    return rows.put(index, inside)
