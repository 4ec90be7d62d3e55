"""One convex quadratic or linear program, for any number of right-hand sides.

    min_u  uᵀHu/2 + qᵀu   such that   J·u + d ≤ 0

A start near the solution usually has almost its binding set, so a few primal-dual active-set steps
(Hintermüller, Ito and Kunisch, 2002) come first. If they fail, PIQP's interior-point method solves
it, and the same steps then make its zeros exact.

An H that is not symmetric stands for the variational inequality with H·u + q in the gradient's
place. The steps are the same, and ``interior.py`` has an interior-point method for it.
"""

from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np
import piqp
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from gmoba_torch.core.rows import Array, Mask
from gmoba_torch.lower.interior import interior_solver, unsymmetric_interior_point
from gmoba_torch.lower.kkt import KKT, Ranges, equilibrated

_ACTIVE_SET_STEPS, _BOLD_STEPS = 25, 2  # the first ones change all that they find wrong at once
_FLAT_STEPS = 3  # without curvature, a wrong set sends u far off, so few steps are worth a try
_FELT = 1e-9  # of the largest force; an interior point leaves less on a free range
_DISAGREEMENT = 1e-12  # of u's size; a solve leaves less of consistent rows
_ELASTIC_PULL = 1e-8  # toward the start, so that the point of least violation is unique


class Ending(Enum):
    SOLVED = 1
    INFEASIBLE = 2  # u is then a point of least violation
    UNBOUNDED = 3
    FAILED = 4


@dataclass(frozen=True)
class Optimum:
    """``u`` and ``multipliers`` are in the caller's units, and the rest in the program's own.

    ``side`` is 1 for each range that binds above, −1 below, and 0 if it is free.
    """

    ending: Ending
    u: Array
    multipliers: Array  # of the inequalities
    side: Any = None
    forces: Any = None  # the multipliers of the ranges
    sides: Any = None
    gradient: Any = None
    exact: bool = True  # whether what binds does so to the last digits


class QuadraticProgram:
    """H and J, with entries that are right to the relative error ``rounding``."""

    def __init__(
        self,
        hessian: sparse.csr_array,
        jacobian: sparse.csr_array,
        rounding: float,
        symmetric: bool = True,
    ) -> None:
        self.hessian, self.jacobian, self.rounding = hessian, jacobian, rounding
        self.tolerance, self.size = max(1e-12, 8 * rounding), hessian.shape[0]
        self.ranges = Ranges(jacobian, rounding)
        self.transposed, self.row_lengths = jacobian.T, np.sqrt(jacobian.power(2).sum(1))
        self.cost = 1 / (np.abs(hessian.data).max(initial=0) or 1.0)
        curvature = sparse.csr_array(
            ((hessian + hessian.T) / 2 if symmetric else hessian) * self.cost
        )
        # u = units·ũ, and a range's value is range_units times the scaled one's.
        self.units, row_factors = equilibrated(curvature, self.ranges.rows)
        self.range_units = np.append(self.units, 1 / row_factors)
        columns = sparse.diags_array(self.units)
        self._hessian = sparse.csr_array(columns @ curvature @ columns)
        self._rows = sparse.csr_array(sparse.diags_array(row_factors) @ self.ranges.rows @ columns)
        self.kkt = KKT(self._hessian, self._rows, symmetric)
        self._flat = bool((self._hessian.diagonal() <= 0).mean() > 0.25)
        self._interior: tuple[bytes, Any] | None = None

    @cached_property
    def convex(self) -> bool:
        """Whether H is positive semidefinite, by the pivots of its factorization."""
        if not self.kkt.symmetric:  # a game need not be monotone to have a regular equilibrium
            return True
        shifted = self._hessian + self.rounding**0.6 * self.size**0.5 * sparse.eye_array(self.size)
        if (2 * shifted.diagonal() >= abs(shifted).sum(1)).all():
            return True
        if self.kkt.dense:
            return bool(np.linalg.eigvalsh(shifted.toarray())[0] > 0)
        options = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
        factor = splu(sparse.csc_matrix(shifted), "MMD_AT_PLUS_A", **options)
        return bool((factor.U.diagonal() > 0).all())

    @cached_property
    def _blocks(self) -> NDArray[np.int_]:
        """For each range, the number of the independent part of the program that it is in."""
        return connected_components(sparse.csr_array(self.kkt.matrix), directed=False)[1]

    def values(self, u: Array) -> Array:
        """Each range's value at a scaled u."""
        rows = self.kkt.matrix[self.size :, : self.size] if self.kkt.dense else self._rows
        return np.append(u, rows @ u)

    def solve(self, slope: Array, offsets: Array, start: Array) -> Optimum:
        """For q = ``slope`` and d = ``offsets``, from the guess ``start``."""
        ends = self.ranges.sides(offsets)
        low, high, u = ends.low / self.range_units, ends.high / self.range_units, start / self.units
        q, values = self.cost * self.units * slope, self.values(u)
        slack = self.tolerance * (
            np.abs(u).max() + np.minimum(np.abs(low), np.abs(high)).clip(0, 1e300)
        )
        slack[~(np.isfinite(low) | np.isfinite(high))] = 0
        if (low > high + slack).any():
            return self._least_violation(offsets, start)
        equal = high - low <= slack
        low = np.where(equal, high, low)
        side = np.select([values >= high - slack, (values <= low + slack) | equal], [1, -1], 0)
        steps = _FLAT_STEPS if self._flat else _ACTIVE_SET_STEPS
        point = np.append(u, 0 * values[self.size :])
        solution, exact = (
            self._active_set(q, low, high, side, point, 1 if self._flat else steps),
            True,
        )
        if solution is None:
            ending, side, point, forces = self._interior_point(q, low, high)
            if ending != Ending.SOLVED:
                nearest = self._least_violation(offsets, start)
                left = (self.jacobian @ nearest.u + offsets)[self.ranges.used]
                left /= np.abs(self.ranges.factor)
                broken = left.max(initial=0) > self.tolerance**0.7 * (1 + np.abs(nearest.u).max())
                return nearest if broken else Optimum(ending, start, 0 * offsets)
            solution = self._active_set(q, low, high, side, point, steps)
        if solution is None:  # at a kink it is unclear what binds, so the interior point is kept
            felt = np.abs(forces) > _FELT * np.abs(forces).max()
            side, exact = np.sign(forces).astype(int) * felt, False
            solution = point[: self.size], side, forces
        u, side, forces = solution
        side = np.where(equal, np.where(forces < 0, -1, 1), side)
        ties = slack * self.range_units
        multipliers = self.ranges.shared_out(
            forces / (self.cost * self.range_units), side, ends, ties
        )
        gradient = q + (self.kkt.matrix @ np.append(u, 0 * side[self.size :]))[: self.size]
        # A range that touches its end with no force does not hold u.
        strength = self.tolerance * (np.abs(q).max() + np.abs(gradient).max())
        side = side * (equal | (np.abs(forces) > strength))
        u = self.units * u
        if exact:  # whatever the units
            n = self.size
            u = np.select([side[:n] < 0, side[:n] > 0], [ends.low[:n], ends.high[:n]], u)
        multipliers = multipliers.clip(0)
        return Optimum(Ending.SOLVED, u, multipliers, side, forces, (ends, ties), gradient, exact)

    def unknowns(self, side: Array) -> Mask:
        """The unknowns of the KKT system: the free entries of u, and the binding rows' forces."""
        return (side == 0) ^ (self.kkt.signs < 0)

    def _active_set(
        self, q: Array, low: Array, high: Array, side: Array, point: Array, steps: int
    ) -> tuple[Array, Array, Array] | None:
        """u, the sides and the forces, from a guess of the sides and of ``point`` = (u, forces)."""
        size, equal, variables = self.size, low == high, self.kkt.signs > 0
        for step in range(steps):
            part, ends = self.unknowns(side), np.select([side > 0, side < 0], [high, low], 0.0)
            right = np.append(-q, ends[size:])
            start = np.where(part, point, np.where(variables, ends, 0.0))
            solution, residual = self._consistent_solve(part, right, start)
            values = np.where(variables, solution, right - residual)
            forces = np.where(variables, residual, solution) * (side != 0)
            slack = self.tolerance * (
                np.median(np.abs(solution[:size])) + np.abs(point[:size]).max() + np.abs(ends).max()
            )
            strength = self.tolerance * (
                np.abs(q).max() + (0 if self._flat else np.abs(point[:size]).max())
            )
            outside = np.select([values > high + slack, values < low - slack], [1, -1], 0)
            pushed = outside * (side == 0)
            pulled = (forces * side < -strength) & ~equal
            if not (pushed.any() or pulled.any()):
                left = np.abs(residual) * part > np.where(variables, 1e3 * strength, slack)
                failed = left.any() or not np.isfinite(solution).all()
                return None if failed else (solution[:size], side, forces)
            if step >= _BOLD_STEPS:
                excess = np.maximum(values - high, low - values)
                pushed, pulled = self._cautious(pushed, pulled, np.abs(forces), excess)
            side = np.where(pulled, 0, side + pushed)
        return None

    def _consistent_solve(self, part: Mask, right: Array, start: Array) -> tuple[Array, Array]:
        """The KKT system's solution and residual. Dependent rows whose ends disagree by rounding
        would get huge, opposed forces, so such ends are made to agree."""
        solution, residual = self.kkt.solve(part, right[:, None], start[:, None])
        left = residual * (part & (self.kkt.signs < 0))[:, None]
        size = np.abs(solution[: self.size])
        if _DISAGREEMENT * size.max() < np.abs(left).max() <= self.tolerance * size.sum():
            solution, residual = self.kkt.solve(part, right[:, None] - left, start[:, None])
        return solution[:, 0], residual[:, 0]

    def _cautious(
        self, pushed: Array, pulled: Mask, force: Array, excess: Array
    ) -> tuple[Array, Mask]:
        """In each independent part, only the worst faults are mended, so that it does not cycle."""
        blocks = self._blocks

        def worst(faults: Mask, sizes: Array) -> tuple[Mask, Mask]:
            most = np.zeros(blocks.max() + 1)
            np.maximum.at(most, blocks[faults], sizes[faults])
            return faults & (sizes >= 0.9 * most[blocks]), most[blocks] > 0

        entering, infeasible = worst(pushed != 0, excess)
        return pushed * entering, worst(pulled, force)[0] & ~infeasible

    def _interior_point(
        self, q: Array, low: Array, high: Array
    ) -> tuple[Ending, Array, Array, Array]:
        """How it ended, the sides that bind, its (u, forces of the rows), and all forces."""
        if self.kkt.symmetric:
            ending, u, forces = self._by_piqp(q, low, high)
        else:
            solved, u, forces = unsymmetric_interior_point(self._hessian, self._rows, q, low, high)
            ending = Ending.SOLVED if solved else Ending.FAILED
        # At the end, each range has either its force or its distance from an end near 0.
        values, force = self.values(u), np.abs(q).max() + np.abs(self._hessian @ u).max()
        weight = (np.abs(u).max() or 1.0) / (force or 1.0)
        above, below = weight * forces > high - values, -weight * forces > values - low
        side = np.select([above | (low == high), below], [1, -1], 0)
        return ending, side, np.append(u, forces[self.size :]), forces

    def _by_piqp(self, q: Array, low: Array, high: Array) -> tuple[Ending, Array, Array]:
        size, equal = self.size, (low == high)[self.size :]
        factor = 1.0 if self._hessian.nnz else 1 / max(np.abs(q).max(), 1e-300)
        vectors = {"c": factor * q, "b": high[size:][equal], "x_l": low[:size], "x_u": high[:size]}
        vectors |= {"h_l": low[size:][~equal], "h_u": high[size:][~equal]}
        if self._interior is None or self._interior[0] != equal.tobytes():
            solver = interior_solver(
                self._hessian, self._rows[equal], self._rows[~equal], self.kkt.dense, vectors
            )
            self._interior = equal.tobytes(), solver
        else:
            self._interior[1].update(**vectors)
        status, result = self._interior[1].solve(), self._interior[1].result
        forces = np.append(result.z_bu - result.z_bl, np.zeros(len(equal)))
        forces[size:][equal], forces[size:][~equal] = result.y, result.z_u - result.z_l
        endings = {piqp.PIQP_SOLVED: Ending.SOLVED, piqp.PIQP_DUAL_INFEASIBLE: Ending.UNBOUNDED}
        ending = endings.get(status, Ending.FAILED)
        residual = max(result.info.primal_res_rel, result.info.dual_res_rel)
        if status == piqp.PIQP_MAX_ITER_REACHED and residual < 1e-7:
            ending = Ending.SOLVED  # rounding kept it from the last digits
        return ending, result.x, forces / factor

    def _least_violation(self, offsets: Array, start: Array) -> Optimum:
        """The u at which the inequalities, scaled to unit rows, have the least squared excess."""
        used, lengths = self.ranges.used, np.abs(self.ranges.factor)
        rows = sparse.hstack(
            [sparse.diags_array(1 / lengths) @ self.jacobian[used], -sparse.eye_array(len(used))]
        )
        curvature = np.append(np.full(self.size, _ELASTIC_PULL), np.ones(len(used)))
        vectors = {"c": -curvature * np.append(start, 0 * lengths), "h_u": -offsets[used] / lengths}
        rows = sparse.csr_array(rows)
        solver = interior_solver(
            sparse.diags_array(curvature), rows[:0], rows, False, vectors | {"b": lengths[:0]}
        )
        if solver.solve() not in (piqp.PIQP_SOLVED, piqp.PIQP_MAX_ITER_REACHED):
            return Optimum(Ending.FAILED, start, 0 * offsets)
        return Optimum(Ending.INFEASIBLE, solver.result.x[: self.size].copy(), 0 * offsets)
