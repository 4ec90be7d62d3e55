"""A point's bundle of recent trials, and its step of quadratic programming on their planes.

    min_d  max_r M_r·(Φ + z − reference) + dᵀBd/2 + ρ·s

Here z_i is the largest of objective i's tangent planes at d, and s the largest scaled plane of a
constraint, or 0. d keeps x in its boxes and simplices, and within a trust region.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gmoba_torch.core.rows import Array, Rows, norm
from gmoba_torch.lower import Response
from gmoba_torch.lower.interior import interior_solver
from gmoba_torch.methods.adaptive.settings import SQP


@dataclass(frozen=True, eq=False)
class Bundle(Rows):
    """Places near a point, with the objectives and upper constraints there. Empty slots hold NaN.

    With no slots at all, the point is corrected without a bundle.
    """

    x: Tensor  # [points, slots, nx]
    values: Tensor  # [points, slots, columns]
    gradients: Tensor  # [points, slots, columns, nx]
    used: Tensor  # whether the last step rested on this slot, [points, slots]
    multipliers: Tensor  # of the last step, for each objective and constraint, [points, columns]
    penalty: Tensor  # on the largest scaled violation, [points]

    @classmethod
    def empty(cls, point: Response, slots: int) -> "Bundle":
        whole = point.joined()
        points, columns, size = whole.gradients.shape
        shapes = (size,), (columns,), (columns, size)
        x, values, gradients = (whole.x.new_full((points, slots, *s), torch.nan) for s in shapes)
        no = torch.zeros_like(x[..., 0], dtype=torch.bool)
        return cls(
            x, values, gradients, no, torch.zeros_like(whole.values), whole.x.new_ones(points)
        )

    @property
    def slots(self) -> int:
        return self.x.shape[1]

    def _map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        # Smooth problems carry an empty bundle, and should not pay for copying its rows.
        return super()._map(function, *others) if self.slots else self

    def adding(self, place: Response, centre: Tensor, mask: Tensor) -> "Bundle":
        """With a joined ``place`` in the rows of ``mask``, for the farthest unused one."""
        distance = norm(self.x - centre[:, None])
        order = (distance / (1 + 1e6 * self.used)).nan_to_num(torch.inf)
        chosen = (torch.arange(self.slots, device=mask.device) == order.argmax(1)[:, None]) & mask[
            :, None
        ]
        return self.replace(
            x=self.x.where(~chosen[..., None], place.x[:, None]),
            values=self.values.where(~chosen[..., None], place.values[:, None]),
            gradients=self.gradients.where(~chosen[..., None, None], place.gradients[:, None]),
        )


_FIRM_PENALTY = 1e3  # far above any multiplier, so that the constraints hold wherever they can
_FAR = 1e4  # an end of a scaled row that is never reached
_TINY = 1e-300


@dataclass(frozen=True)
class Step:
    move: Array  # [nx]
    weights: Array  # of the Chebyshev function's rows, [m]
    multipliers: Array  # of the planes, [planes, columns]
    sum_multipliers: Array


@dataclass(frozen=True)
class CuttingPlanes:
    """Each function at x + d is modelled as its value at x and max_b (slope_b·d − error_b).

    The first plane of each is its own tangent at x. An infinite error marks no plane.
    """

    values: Array  # [columns]: the objectives, then the scaled constraints
    slopes: Array  # [planes, columns, nx]
    errors: Array  # [planes, columns]
    mixing: Array  # M, [m, m]
    excess: Array  # M·(Φ − reference), [m]
    inverse: Array  # of B, [nx, nx], or of its diagonal, [nx]
    low: Array  # the box of d, [nx]
    high: Array
    sums: Array  # the rows that d must keep at 0, [simplices, nx]

    def outcome(self, move: Array) -> tuple[float, float, float]:
        """The rise of the Chebyshev function, and the violation before and after the move."""
        m, change = len(self.excess), (self.slopes @ move - self.errors).max(0)
        rise = (self.excess + self.mixing @ change[:m]).max() - self.excess.max()
        return rise, self.values[m:].max(initial=0), (self.values + change)[m:].max(initial=0)

    def slope(self, step: Step) -> Array:
        """The Lagrangian's gradient, without the entries that the box holds."""
        slope = np.tensordot(step.multipliers, self.slopes, 2) + step.sum_multipliers @ self.sums
        return slope * np.where(slope > 0, step.move != self.low, step.move != self.high)

    def newton_gain(self, slope: Array) -> float:
        move = self.inverse @ slope if self.inverse.ndim == 2 else self.inverse * slope
        return float(slope @ move) / 2

    def step(self, radius: float) -> Step:
        """The best d with no entry longer than ``radius``."""
        slopes = self.slopes[np.isfinite(self.errors)]
        # An entry that every plane presses against its bound stays there.
        pinned = (self.low == 0) & (slopes >= 0).all(0) | (self.high == 0) & (slopes <= 0).all(0)
        free = ~pinned | self.sums.any(0) | (np.arange(len(pinned)) == 0)
        errors = self.errors.copy()
        errors[1:][(self.slopes[1:] == self.slopes[0]).all(2)] = np.inf
        own = replace(
            self,
            slopes=self.slopes[..., free],
            errors=errors,
            sums=self.sums[:, free],
            low=self.low[free].clip(-radius),
            high=self.high[free].clip(None, radius),
        )
        if self.inverse.ndim == 1:
            curvature = sparse.diags_array(1 / self.inverse[free])
        else:
            scales, axes = np.linalg.eigh(self.inverse + self.inverse.T)
            curvature = (axes * (2 / scales.clip(1e-12 * scales[-1] + _TINY)))[free] @ axes[free].T
        step, move = own._solved(curvature), np.zeros_like(self.low)
        move[free] = step.move
        return replace(step, move=move)

    def _solved(self, curvature: Array | sparse.dia_array) -> Step:
        m, low, high, size = len(self.excess), self.low, self.high, len(self.low)
        # Unknowns and rows near 1 give the same relative accuracy for a step of any length.
        radius = max(-low.min(), high.max(), _TINY)
        reach = np.abs(self.slopes) @ np.maximum(-low, high)
        spans = np.where(np.isfinite(self.errors), reach, 0).max(0)
        unit = (self.mixing @ spans[:m]).max() or radius**2 * curvature.diagonal().max() or 1.0
        spans = np.append(np.where(spans[:m] > 0, spans[:m], 1.0), np.full(len(spans) - m, unit))
        offsets = np.append(np.zeros(m), self.values[m:]) - self.errors
        violation = self.values[m:].max(initial=0)
        # A plane that cannot come into play within the trust region is left out.
        floor = np.append(-reach[0, :m], np.zeros(len(spans) - m))
        plane, column = (offsets + reach >= floor).nonzero()
        # The unknowns are d, the z_i, the largest row, and s less its value at x.
        rows = np.zeros((m + len(plane), size + m + 2))
        rows[:m, size : size + m], rows[:m, -2] = self.mixing * spans[:m] / unit, -1
        rows[m:, :size] = self.slopes[plane, column] * (radius / spans[column, None])
        rows[m + np.arange(len(plane)), np.where(column < m, size + column, -1)] = -1
        ends = (violation * (column >= m) - offsets[plane, column]) / spans[column]
        vectors = {
            "c": np.append(np.zeros(size + m), [1.0, _FIRM_PENALTY]),
            "b": np.zeros(len(self.sums)),
            "h_u": np.append((self.excess.max() - self.excess) / unit, ends).clip(None, _FAR),
            "x_l": np.r_[low / radius, np.full(m + 1, -np.inf), -min(violation / unit, _FAR)],
            "x_u": np.r_[high / radius, np.full(m, 4.0), np.inf, np.inf],
        }
        curvature = curvature * (radius**2 / unit)
        if dense := isinstance(curvature, np.ndarray):
            hessian = np.pad(curvature, (0, m + 2))
        else:
            hessian = sparse.diags_array(np.pad(curvature.diagonal(), (0, m + 2)))
        equalities = np.pad(self.sums, ((0, 0), (0, m + 2)))
        solver = interior_solver(hessian, equalities, rows, dense, vectors, SQP.accuracy)
        solver.solve()
        result, multipliers = solver.result, np.zeros_like(self.errors)
        multipliers[plane, column] = result.z_u[m:] * unit / spans[column]
        move = (result.x[:size] * radius).clip(low, high)
        # An interior-point method stops just short of the bounds that bind.
        move = np.where(result.z_bl[:size] > (move - low) / radius, low, move)
        move = np.where(result.z_bu[:size] > (high - move) / radius, high, move)
        weights = result.z_u[:m] / max(result.z_u[:m].sum(), _TINY)
        return Step(*map(np.nan_to_num, (move, weights, multipliers, result.y * unit / radius)))
