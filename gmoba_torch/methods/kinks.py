"""Stationarity where the objectives have kinks, or x has constraints that are not a prox's.

The x update may mix the gradients at x and at points within δ of it (Goldstein, 1977), and add the
normals of constraints that bind within δ. Each next point is sought where the update then leads.
"""

import torch
from torch import Tensor

from gmoba_torch.core.devices import widest_float
from gmoba_torch.core.rows import choose_rows, norm, ratio
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower import Response, lower_level
from gmoba_torch.methods.subproblem import stationarity, update_x

_NORMAL_WEIGHT = 100.0  # times the longest gradient: the largest multiplier that is allowed for
_RESCUES = 30


def neighbourhood(x: Tensor) -> Tensor:
    """δ [points]: 1e-5 of x's scale in float64, and 3e-4 in float32."""
    return (1e-5 if x.dtype == torch.float64 else 3e-4) * (0.1 + norm(x))


def _unit(rows: Tensor) -> Tensor:
    return ratio(rows, norm(rows)[..., None])


def _update(oracle: Oracle, x: Tensor, gradients: Tensor, normals: Tensor) -> Tensor:
    """The move of the x update with α = 1, for gradients [points, samples·m, nx]."""
    normals = normals[:, normals.any(2).any(0)]
    penalties = (
        _NORMAL_WEIGHT
        * norm(gradients).amax(1)[:, None, None]
        * torch.nn.functional.pad(normals, (0, 0, 1, 0))
    )
    directions = (gradients[:, None] + penalties[:, :, None]).flatten(1, 2)
    owners = torch.eye(oracle.m).to(x).repeat(len(x), directions.shape[1] // oracle.m, 1)
    origin = oracle.terms.project(x) if oracle.terms else torch.zeros_like(x)
    return update_x(oracle.terms, origin, directions, 1.0, owners=owners)[0] - origin


def steepest_move(
    oracle: Oracle, point: Response, tol: float, reach: Tensor | None = None
) -> Tensor:
    """The update's move [points, nx], whose length is the stationarity.

    It looks at neighbours, ``reach`` or else δ away, until the move is within ``tol`` or holds.
    """
    x = point.x.to(widest_float(point.x.device))
    reach = (neighbourhood(point.x) if reach is None else reach)[:, None]
    gradients, normals = point.gradients.to(x).nan_to_num(0, 0, 0), x[:, None][:, :0]
    if point.limits is not None and point.limit_gradients is not None:
        near = (reach * norm(point.limit_gradients)).maximum(point.limit_tolerances)
        normals = (
            _unit(point.limit_gradients.to(x)).nan_to_num(0) * (point.limits >= -near)[..., None]
        )
    move = _update(oracle, x, gradients, normals)
    going = (norm(move) > tol) & point.solved
    for _ in range(lower_level(oracle).neighbours):
        if not len(rows := going.nonzero()[:, 0]):
            break
        beside = oracle.terms.project(point.x[rows] + (reach[rows] * _unit(move[rows])).to(point.x))
        there = lower_level(oracle).respond(point.guess.take(rows).replace(x=beside))
        own = gradients[:, : oracle.m]
        found = choose_rows(
            there.solved & there.finite & there.convex, there.gradients.to(x), own[rows]
        )
        gradients = torch.cat([gradients, own.index_copy(0, rows, found)], 1)
        if there.rescue is not None:
            edge = torch.zeros_like(x).index_copy(0, rows, -_unit(there.rescue.to(x)))
            normals = torch.cat([normals, edge[:, None]], 1)
        shorter = _update(oracle, x[rows], gradients[rows], normals[rows])
        going[rows] = (norm(shorter) > tol) & (norm(shorter) < 0.99 * norm(move[rows]))
        move = move.index_copy(0, rows, shorter)
    return move.to(point.x)


def measured_stationarity(oracle: Oracle, point: Response, tol: float) -> Tensor:
    """‖d_ℓ(x)‖ [points] at accurately solved points, across any kinks and constraints."""
    if point.limits is not None or lower_level(oracle).neighbours:
        return norm(steepest_move(oracle, point, tol))
    gradients = choose_rows(point.usable, point.gradients, point.x.new_zeros(()))
    return stationarity(oracle.terms, point.x, gradients)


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
