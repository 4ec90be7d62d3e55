"""The paper's metrics, with hypervolume, IGD+ and true stationarity.

Fronts are tensors or arrays of shape [points, m], with all objectives minimised. Beside a ``Front``
that maximises some, references have the same signs as it. A row with NaN or infinity is a failed
point, as is one with such a status: ``purity`` counts it as impure, and the others leave it out.
With no row left, distances are infinite, hypervolume is 0, and spreads are NaN.
"""

import math
from typing import Any

import moocore
import numpy as np
from scipy.spatial import KDTree
from torch import Tensor

from gmoba_torch.core.devices import host_doubles
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.rows import Array, as_rows, finite_rows
from gmoba_torch.derivatives.isolation import autograd_enabled
from gmoba_torch.derivatives.starts import given_starts
from gmoba_torch.lower import Guess
from gmoba_torch.methods.measurement import Tolerance, measure
from gmoba_torch.problem import BilevelProblem, Variable, hook

__all__ = [
    "feasibility",
    "generational_distance",
    "hypervolume",
    "hypervolume_ratio",
    "igd_plus",
    "pareto_distance",
    "purity",
    "spacing",
    "spread_delta",
    "spread_gamma",
    "stationarity",
]


def _signs(front: Any) -> Any:
    return front.signs.cpu().numpy() if hasattr(front, "signs") else 1.0


def _pair(front: Any, reference: Any) -> tuple[Array, Array]:
    rows, others = finite_rows(front), finite_rows(reference, "reference")
    if rows.shape[1] != others.shape[1] or not len(others):
        raise InputError(
            f"reference must have finite points with {rows.shape[1]} objectives, as the front "
            f"does, but has {len(others)} with {others.shape[1]}."
        )
    signs = _signs(front if hasattr(front, "signs") else reference)
    return rows * signs, others * signs


def purity(front: Any, reference: Any) -> float:
    """The share of points that no reference point dominates. It falls as the reference grows."""
    rows, others = _pair(front, reference)
    pure = sum(not (others[(others <= row).all(axis=1)] < row).any() for row in rows)
    return pure / max(len(as_rows(front)), 1)


def generational_distance(front: Any, reference: Any) -> float:
    """√(Σ_y min_r ‖y − r‖²) / N: the paper's formula, which is not the mean distance."""
    rows, others = _pair(front, reference)
    distances = KDTree(others).query(rows)[0]
    return float(np.linalg.norm(distances) / len(rows)) if len(rows) else math.inf


def spacing(front: Any) -> float:
    """SP: the sample standard deviation of each point's ℓ1 distance to its nearest neighbour."""
    rows = finite_rows(front)
    if len(rows) < 2:
        return 0.0 if len(rows) else math.nan
    return float(KDTree(rows).query(rows, k=2, p=1)[0][:, 1].std(ddof=1))


def _gaps(front: Any, reference: Any) -> tuple[Array, Array] | None:
    """δ_1..δ_{N−1} [N − 1, m], and δ_0 and δ_N [2, m] to the reference's extremes."""
    rows, others = (finite_rows(front),) * 2 if reference is None else _pair(front, reference)
    if not len(rows):
        return None
    ordered = np.sort(rows, axis=0)
    extremes = [others.min(axis=0), others.max(axis=0)]
    return np.diff(ordered, axis=0), np.abs(ordered[[0, -1]] - extremes)


def spread_gamma(front: Any, reference: Any = None) -> float:
    """Γ = max_j max_i δ_ij, the widest gap in any objective. Without a reference, δ_0 = δ_N = 0."""
    gaps = _gaps(front, reference)
    return math.nan if gaps is None else float(np.concatenate(gaps).max())


def spread_delta(front: Any, reference: Any = None) -> float:
    """Δ = max_j (δ_0 + δ_N + Σ|δ_i − δ̄|) / (δ_0 + δ_N + (N − 1)·δ̄), with 0/0 taken as 0."""
    gaps = _gaps(front, reference)
    if gaps is None:
        return math.nan
    inner, outer = gaps[0], gaps[1].sum(axis=0)
    uneven = outer + np.abs(inner - inner.sum(axis=0) / max(len(inner), 1)).sum(axis=0)
    total = outer + inner.sum(axis=0)
    return float((uneven / np.where(total > 0, total, 1)).max())


def hypervolume(front: Any, reference: Any) -> float:
    """The volume that the front dominates below the reference point, of shape [m]."""
    rows = finite_rows(front)
    corner = host_doubles(reference).numpy()
    is_point = corner.size in (1, rows.shape[1]) and corner.squeeze().ndim <= 1
    if not (is_point and np.isfinite(corner).all()):
        raise InputError(
            f"reference must be one finite point with {rows.shape[1]} entries, but has shape "
            f"{list(corner.shape)}. To compare with a reference front, use hypervolume_ratio."
        )
    corner = np.broadcast_to(corner.reshape(-1), rows.shape[1:]) * _signs(front)
    rows = rows * _signs(front)
    rows = rows[(rows < corner).all(axis=1)]
    if not len(rows):
        return 0.0
    return float(
        corner[0] - rows.min() if rows.shape[1] == 1 else moocore.hypervolume(rows, ref=corner)
    )


def hypervolume_ratio(front: Any, reference: Any) -> float:
    """The front's share of a reference front's hypervolume.

    Objectives are scaled to the reference's range, and the reference point is 1.1.
    """
    rows, others = _pair(front, reference)
    low, ranges = others.min(axis=0), np.ptp(others, axis=0)
    ranges = np.where(ranges > 0, ranges, 1.0)
    return hypervolume((rows - low) / ranges, 1.1) / hypervolume((others - low) / ranges, 1.1)


def igd_plus(front: Any, reference: Any) -> float:
    """The mean distance from each reference point to the region that the front dominates."""
    rows, others = _pair(front, reference)
    if not len(rows):
        return math.inf
    if rows.shape[1] == 1:
        return float(np.maximum(rows.min() - others, 0).mean())
    return float(moocore.igd_plus(rows, ref=others))


def pareto_distance(points: Any, pareto_points: Any, n: int) -> float:
    """d_p: the mean distance from rows (x, y*(x)) to the nearest Pareto row, divided by n."""
    rows, others = _pair(points, pareto_points)
    return float(KDTree(others).query(rows)[0].mean()) / n if len(rows) else math.inf


def _at_points(problem: BilevelProblem, x: Variable, y: Variable) -> tuple[Tensor, Tensor]:
    with autograd_enabled():
        oracle, flat_x, flat_y = given_starts(problem, x, y)
        exact = Tolerance.absolute(0.0, oracle.m, flat_x)
        found = measure(oracle, Guess.cold(oracle, flat_x, flat_y), exact)
        gap = oracle.at(flat_x, flat_y).lower_value - oracle.at(flat_x, found.y).lower_value
    return found.stationarity, gap.clamp_min(0)


def stationarity(problem: BilevelProblem, x: Variable, y: Variable) -> Tensor:
    """‖d_ℓ(x)‖ for ℓ = 1, as [points]. y is only the first guess of y*(x)."""
    return _at_points(problem, x, y)[0]


def feasibility(problem: BilevelProblem, x: Variable, y: Variable) -> float:
    """The mean of f(x, y) − f(x, y*(x)) over the points; infinite if any is not finite."""
    if hook(problem, "lower_equation"):
        raise InputError("feasibility is a gap in the loss f, and lower_equation has no loss.")
    gaps = _at_points(problem, x, y)[1]
    return float(gaps.nan_to_num(math.inf, math.inf).mean())
