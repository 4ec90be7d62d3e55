"""Moves predicted points until they keep the constraints of both levels.

An estimate of y is projected on the lower term's domain. If it still breaks a lower constraint, or
if there are upper constraints, y is solved, and x is moved where that is not enough. Each round is
a Gauss-Newton step, which projects x onto X and the upper constraints, linearised at the solved y:

    min_u  Σ_j (u_j − goal_j)²/step_j   such that   c + A·(u − x) ≤ 0,  u ∈ X

This is a least-distance program, which non-negative least squares solves exactly (Lawson and
Hanson, 1974, chapter 23). X enters as the half-spaces of it that a solution has crossed. A point
that the rounds do not bring in heads for the nearest feasible point of its member, by bisection.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor
from torch.nn.functional import pad

from gmoba_torch.core.rows import Array, as_array, choose_rows, norm, ratio, tensor_like
from gmoba_torch.derivatives.terms import NonsmoothTerms
from gmoba_torch.l2o.stacking import StackedOracle, StackedTerms, member_numbers
from gmoba_torch.lower import Guess, Response, lower_level
from gmoba_torch.prox import Box, Simplex, Term

_CUTTING_ROUNDS = 12
_CONSISTENT = 1e-8  # under this residual, the move is 10,000 times the worst violation or more
_ELASTIC = 0.3  # where no u is feasible, a move this long costs as much as a violation of 1
_FLAT = 1e-9  # of the steepest constraint's slope


def constraint_forces(
    terms: StackedTerms, point: Response, goal: Tensor, steps: Tensor, margin: float = 0.0
) -> Tensor:
    """step·Aᵀμ [points, nx] for the multipliers μ. The projection is that of goal − this onto X.

    ``point`` has numbered rows, and ``goal`` and ``steps`` are [points, nx]. With a ``margin``,
    u lies inside the constraints by that share of the worst violation, where there is room.
    """
    assert point.limits is not None
    assert point.limit_gradients is not None
    gradients, goals = as_array(point.limit_gradients[..., :-1]), as_array(goal)
    moves = goals - as_array(point.x[:, :-1])
    excess = as_array(point.limits) + np.einsum("pkn,pn->pk", gradients, moves)
    roots, forces = np.sqrt(as_array(steps)), np.zeros_like(goals)
    rows = gradients * roots[:, None]
    lengths, members = np.linalg.norm(rows, axis=2), member_numbers(point.x).tolist()
    for k in np.isfinite(excess.sum(1) + lengths.sum(1)).nonzero()[0]:
        used = lengths[k] > _FLAT * lengths[k].max()
        unit = rows[k, used] / lengths[k, used, None], excess[k, used] / lengths[k, used]
        forces[k] = roots[k] * _force(terms.of(members[k]), *unit, goals[k], roots[k], margin)
    return tensor_like(forces, goal)


def _force(
    terms: NonsmoothTerms, rows: Array, excess: Array, goal: Array, root: Array, margin: float
) -> Array:
    """For one point, in the units w = (u − goal)/root, where rows·w + excess ≤ 0."""
    count, move = len(rows), np.zeros_like(goal)
    multipliers = np.zeros(count)
    for number in range(_CUTTING_ROUNDS):
        normals, bounds = _crossed_halfspaces(terms, goal + root * move)
        if not len(normals) and (number or not (excess > 0).any()):
            break
        lengths = np.linalg.norm(normals * root, axis=1)
        rows = np.vstack([rows, normals * root / lengths[:, None]])
        excess = np.append(excess, (normals @ goal - bounds) / lengths)
        multipliers = _multipliers(rows, excess, count, margin)
        move = -multipliers @ rows
    return multipliers[:count] @ rows[:count]


def _crossed_halfspaces(terms: NonsmoothTerms, x: Array) -> tuple[Array, Array]:
    """Normals [count, size] and bounds of half-spaces n·u ≤ b that hold X, but not this x."""
    normals, bounds = [np.zeros((0, len(x)))], [np.zeros(0)]
    for block in terms.blocks:
        if block.constraint is not None:
            rows, ends = _crossed_faces(block.constraint, x[block.columns], block.shape)
            normals.append(
                np.pad(rows, ((0, 0), (block.columns.start, len(x) - block.columns.stop)))
            )
            bounds.append(ends)
    return np.vstack(normals), np.concatenate(bounds)


def _crossed_faces(region: Term, x: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The same for one set: a box's or a simplex's faces, or the tangent at the nearest point."""
    point, rounding = torch.from_numpy(x.reshape(shape)), 1e-12 * np.abs(x).max()
    nearest = (
        point.clamp_min(0) if type(region) is Simplex else region.prox(point, point.new_ones(()))
    )
    outward = x - (inside := as_array(nearest).reshape(-1))
    if type(region) not in (Box, Simplex):
        normals = outward[None][np.abs(outward).max(keepdims=True) > 1e3 * rounding]
        return normals, normals @ inside
    (crossed,) = (np.abs(outward) > rounding).nonzero()
    normals = np.sign(outward)[crossed, None] * (crossed[:, None] == np.arange(len(x)))
    bounds = normals @ inside
    if isinstance(region, Simplex):
        # Both sides of the sum, since a move along another normal could cross the other one.
        total, signs = float(region.total), np.array([1.0, -1.0])
        if len(crossed) or abs(x.sum() - total) > len(x) * rounding:
            normals = np.vstack([normals, np.outer(signs, np.ones(len(x)))])
            bounds = np.append(bounds, signs * total)
    return normals, bounds


def _multipliers(rows: Array, excess: Array, count: int, margin: float) -> Array:
    """The first ``count`` rows are the constraints, and the others are X's, which never yield."""
    yields, worst = np.arange(len(rows)) < count, excess.max()
    if worst <= 0:
        return np.zeros(len(rows))
    attempts = [(rows.T, share) for share in dict.fromkeys((margin, 0.0))]
    for matrix, share in (*attempts, (None, 0.0)):
        if matrix is None:
            matrix = np.vstack([rows.T, np.eye(count, len(rows)) / _ELASTIC])
        offsets = excess / worst + share * yields
        unit = np.append(np.zeros(len(matrix)), 1.0)
        try:
            solution = nnls(np.vstack([matrix, offsets]), unit, maxiter=20 * len(rows))[0]
        except (RuntimeError, np.linalg.LinAlgError):  # it has cycled on dependent rows
            continue
        if (residual := 1 - offsets @ solution) > _CONSISTENT:
            return worst * solution / residual
    return np.zeros(len(rows))


def projected(terms: StackedTerms, point: Response, steps: Tensor, margin: float) -> Tensor:
    """The numbered rows of x that are nearest to the point's own and keep the linearisation."""
    forces = constraint_forces(terms, point, point.x[:, :-1], steps, margin)
    return terms.project(point.x - torch.nn.functional.pad(forces, (0, 1)))


_ROUNDS, _BISECTIONS = 12, 8
_MARGIN = 0.03  # of the worst violation, so that a curved constraint seldom needs a second round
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
    for number in range(_ROUNDS):
        if not len(index := (~rows.feasible).nonzero()[:, 0]):
            break
        now = rows.take(index)
        point = level.respond(Guess(now.x, now.y, now.v))
        feasible = point.feasible & point.finite
        if point.limits is not None:  # these hold or not at the solved y alone
            feasible, tolerances[index] = feasible & point.solved, point.limit_tolerances
        y, v = choose_rows(point.finite, point.y, now.y), choose_rows(point.finite, point.v, now.v)
        violation = now.violation if number else point.violation
        rows = rows.put(index, now.replace(y=y, v=v, feasible=feasible, violation=violation))
        if not (going := ~feasible & point.finite).any():
            break
        index, x = index[going], _stepped(oracle, point.take(going), metric)
        rows = rows.put(index, _at(oracle, rows.take(index), x, tolerances[index]))
    rows = _toward_neighbours(oracle, rows, metric, tolerances)
    return rows.replace(y=_in_domain(oracle, rows.x, rows.y))  # as a solver leaves rounding


def _stepped(oracle: StackedOracle, point: Response, metric: Tensor) -> Tensor:
    """The next x: toward one that has a feasible y, or else onto the upper constraints."""
    x = point.x
    if point.limits is not None:
        move = projected(oracle.terms, point, metric.expand(len(point), -1), _MARGIN) - x
        length = norm(move[:, :-1] / metric.sqrt())[:, None]
        x = x + move * ratio(_LONGEST_STEP * torch.ones_like(length), length).clamp_max(1)
    if point.rescue is not None:
        x = choose_rows(point.lower_infeasible, point.x + pad(point.rescue[:, :-1], (0, 1)), x)
    return oracle.terms.project(x)


def _at(oracle: StackedOracle, rows: Repaired, x: Tensor, tolerances: Tensor) -> Repaired:
    """The rows at another x. It needs no gradient, and so costs less than a round."""
    solution = lower_level(oracle).solve(x, rows.y)
    y, solved = solution.y, solution.solved
    holds = (oracle.constraints("upper_constraints", x, y) <= _SAFETY * tolerances).all(1)
    return rows.replace(x=x, y=choose_rows(solved, y, rows.y), feasible=solved & holds)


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
    for _ in range(_BISECTIONS):
        middle = _at(oracle, inside, inside.x.lerp(outside, 0.5), tolerances[index].nan_to_num(0))
        inside = middle.where(middle.feasible, inside)
        outside = choose_rows(middle.feasible, outside, middle.x)
    return rows.put(index, inside)
