"""Stationarity where the objectives have kinks, or x has constraints that are not a prox's.

The x update may mix the gradients at x and at points within δ of it (Goldstein, 1977), and add the
normals of constraints that bind within δ. Each next point is sought where the update then leads.
"""

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from gmoba_torch.core.devices import widest_float
from gmoba_torch.core.rows import as_array, choose_rows, norm, ratio, tensor_like
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower import Response, lower_level
from gmoba_torch.methods.subproblem import scaled_update, stationarity
from gmoba_torch.methods.tolerance import Tolerance

_NORMAL_WEIGHT = 100.0  # times the longest gradient: the largest multiplier that is allowed for
_RESCUES = 30
_SHORT = 200  # entries of x
_PATIENCE = 4  # further neighbours that are tried while the move hardly shrinks
_MOST_NEIGHBOURS = 100


def _unit(rows: Tensor) -> Tensor:
    return ratio(rows, norm(rows)[..., None])


def _normals(point: Response, reach: Tensor) -> Tensor:
    """Of the upper constraints that bind within ``reach`` [points, 1], and 0 for the others."""
    if point.limits is None or point.limit_gradients is None:
        return point.x[:, None][:, :0]
    near = (reach * norm(point.limit_gradients)).maximum(point.limit_tolerances)
    return _unit(point.limit_gradients).nan_to_num(0) * (point.limits >= -near)[..., None]


def _is_short(oracle: Oracle, x: Tensor) -> bool:
    """Whether x lies in boxes and simplices, and few of its entries are off their bounds."""
    if not oracle.terms.polyhedral:
        return False
    low, high = oracle.terms.bounds(x)
    return bool((((x > low) & (x < high)).sum(1) <= _SHORT).all())


def _update(
    oracle: Oracle, x: Tensor, gradients: Tensor, normals: Tensor, tol: Tolerance
) -> Tensor:
    """The move of the x update in the units of ``tol``, for gradients [points, samples·m, nx]."""
    gradients = gradients / tol.slopes.to(x).repeat(gradients.shape[1] // oracle.m)[:, None]
    if _is_short(oracle, x):
        return _nearest_in_hull(oracle, x, gradients, normals, tol)
    normals = normals[:, normals.any(2).any(0)]
    penalties = (
        _NORMAL_WEIGHT
        * norm(gradients).amax(1)[:, None, None]
        * torch.nn.functional.pad(normals, (0, 0, 1, 0))
    )
    directions = (gradients[:, None] + penalties[:, :, None]).flatten(1, 2)
    return scaled_update(oracle.terms, x, directions, tol.slopes, tol.length)[0].to(x)


def _nearest_in_hull(
    oracle: Oracle, x: Tensor, gradients: Tensor, normals: Tensor, tol: Tolerance
) -> Tensor:
    """The same for a polyhedral X, by nonnegative least squares, which suits many gradients."""
    near = tol.neighbourhood(x.to(tol.slopes.dtype))[:, None]
    rooms = [(end - x).abs() <= near for end in oracle.terms.bounds(x)]
    combined, sums = [], oracle.terms.sums()
    for own, sides, low, high in zip(*map(as_array, (gradients, normals, *rooms)), strict=True):
        size, sides = np.linalg.norm(own, axis=1).max() or 1.0, sides[sides.any(1)]
        rows = np.vstack([own / size, _NORMAL_WEIGHT * sides])
        # An entry that all of them press against its bound adds nothing to the length.
        free = ~((low > 0) & (rows >= 0).all(0) | (high > 0) & (rows <= 0).all(0))
        free |= sums.any(0)
        eye, along = np.eye(free.sum()), sums[:, free]
        columns = np.vstack(
            [rows[:, free], -eye[low[free] > 0], eye[high[free] > 0], along, -along]
        )
        # With a last row of ones, the least-squares weights are the nearest point's, scaled.
        system = np.vstack([columns.T, np.arange(len(columns)) < len(own)])
        weights = nnls(system, np.eye(len(system))[-1], maxiter=30 * len(columns))[0][: len(rows)]
        weights /= weights[: len(own)].sum()
        weights[len(own) :] /= max(weights[len(own) :].sum(), 1)
        combined.append(size * weights @ rows)
    direction = tensor_like(combined, x)
    if not oracle.terms:
        return -direction
    return (oracle.terms.project(x - tol.length * direction) - x) / tol.length


def known_stationarity(oracle: Oracle, point: Response, others: Tensor, tol: Tolerance) -> Tensor:
    """The stationarity with the neighbours' gradients ``others`` [points, samples, m, nx]."""
    gradients = torch.cat([point.gradients, others.flatten(1, 2)], 1)
    normals = _normals(point, tol.neighbourhood(point.x)[:, None])
    return norm(_update(oracle, point.x, gradients.nan_to_num(0, 0, 0), normals, tol))


def steepest_move(
    oracle: Oracle, point: Response, tol: Tolerance, reach: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The update's move [points, nx], whose length is the stationarity in the units of ``tol``,
    and the gradients and normals that it mixes.

    It looks at neighbours, ``reach`` or else δ away, until the move is within ``tol`` or holds.
    """
    x = point.x.to(widest_float(point.x.device))
    reach = (tol.neighbourhood(point.x) if reach is None else reach)[:, None]
    gradients, normals = point.gradients.to(x).nan_to_num(0, 0, 0), _normals(point, reach).to(x)
    move = _update(oracle, x, gradients, normals, tol)
    going, idle = (norm(move) > tol.value) & point.solved, torch.zeros_like(x[:, 0])
    short = _is_short(oracle, x)
    count = lower_level(oracle).solver.neighbours
    for _ in range(min(count + 6 * x.shape[1], _MOST_NEIGHBOURS) if short and count else count):
        if not len(rows := going.nonzero()[:, 0]):
            break
        beside = oracle.terms.project(point.x[rows] + (reach[rows] * _unit(move[rows])).to(point.x))
        there = lower_level(oracle).respond(point.guess.take(rows).replace(x=beside))
        sound, own = there.solved & there.finite & there.convex, gradients[:, : oracle.m]
        found = choose_rows(sound, there.gradients.to(x), own[rows])
        gradients = torch.cat([gradients, own.index_copy(0, rows, found)], 1)
        edges = _normals(there, 0 * reach[rows]).to(x) * sound[:, None, None]
        if there.rescue is not None:
            edges = torch.cat([edges, -_unit(there.rescue.to(x))[:, None]], 1)
        normals = torch.cat(
            [normals, x.new_zeros(len(x), *edges.shape[1:]).index_copy(0, rows, edges)], 1
        )
        normals = normals[:, normals.any(2).any(0)]
        shorter = _update(oracle, x[rows], gradients[rows], normals[rows], tol)
        idle[rows] = (idle[rows] + 1) * (norm(shorter) >= 0.99 * norm(move[rows]))
        going[rows] = (norm(shorter) > tol.value) & (idle[rows] < (_PATIENCE if short else 1))
        move = move.index_copy(0, rows, shorter)
    return move.to(point.x), gradients, normals


def measured_stationarity(oracle: Oracle, point: Response, tol: Tolerance) -> tuple[Tensor, Tensor]:
    """‖d_ℓ(x)‖ [points] at accurately solved points, across any kinks and constraints: in the units
    of ``tol``, and in the problem's own."""
    if point.limits is not None or lower_level(oracle).solver.neighbours:
        move, gradients, normals = steepest_move(oracle, point, tol)
        if not tol.near:
            return norm(move), norm(move)
        plain = tol.replace(slopes=torch.ones_like(tol.slopes), length=1.0)
        own = _update(oracle, point.x.to(gradients), gradients, normals, plain)
        return norm(move), norm(own).to(move)
    gradients = choose_rows(point.usable, point.gradients, point.x.new_zeros(()))
    scaled = stationarity(oracle.terms, point.x, gradients, tol.slopes, tol.length)
    return scaled, stationarity(oracle.terms, point.x, gradients) if tol.near else scaled


def rescued(oracle: Oracle, point: Response, *, probe: bool) -> Response:
    """The points, with each x at which no y is feasible moved to where one is, if that is found."""
    for _ in range(_RESCUES):
        if point.rescue is None:
            break
        x = oracle.terms.project(point.x + point.rescue)
        if not len(
            rows := ((x != point.x).any(1) & point.rescue.any(1) & x.isfinite().all(1)).nonzero()[
                :, 0
            ]
        ):
            break
        moved = point.guess.replace(x=x).take(rows)
        point = point.put(rows, lower_level(oracle).respond(moved, probe=probe))
    return point
