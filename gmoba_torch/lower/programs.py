"""The kind for sparse programs: sequential quadratic programming, in one step for a quadratic.

The matrices are read by autograd and kept for as long as one product shows that they still hold.
``quadratic.py`` solves each program. The adjoints come from its KKT system, with the binding
constraints held fixed. Every solve is accurate. All but the user's own functions runs on the CPU,
in float64. For an equation, each step solves the linearized inequality (Josephy, 1979).
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import pad

from gmoba_torch.core.errors import InputError
from gmoba_torch.core.rows import Array, as_array, choose_rows, tensor_like
from gmoba_torch.derivatives.linearization import (
    Linearization,
    transposed_products,
)
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.sparsity import Pattern, nonzeros, probe_vector
from gmoba_torch.lower.base import Adjoints, Solution, Solver, System
from gmoba_torch.lower.conditions import SMALL, is_quadratic, same_objectives
from gmoba_torch.lower.epigraph import Epigraph, multipliers_of, stacked_operator
from gmoba_torch.lower.kkt import Sides
from gmoba_torch.lower.quadratic import Ending, Optimum, QuadraticProgram

_PROGRAMS = 60
_INFEASIBLE_PROGRAMS = 4  # one proves the constraints infeasible, and a few more find by how much
_LARGEST = 1_000_000  # entries of y and constraints together
_INWARD = 1e-3  # how far a start moves off a bound at which f has no gradient
_INTERIOR_SLACK = 100.0  # the factor on the error that an interior point may have
_ADJOINT_ACCURACY = 2e-8
_FLAT_REACH = 0.1  # of y's size: how far another solution is sought
_ROUNDING = 200  # times eps: what a product through autograd may lose


@dataclass
class _Reader:
    """Gives each point's program. It reads only where the one that it kept fails a check."""

    pattern: Pattern | None = None
    kept: QuadraticProgram | None = None
    _images: tuple[Array, Array] = field(init=False)  # of the probe, and what rounding allows

    def programs(self, local: Linearization) -> list[QuadraticProgram | None]:
        """None stands for a point whose matrices are not finite."""
        operator, eps = stacked_operator(local), torch.finfo(local.y.dtype).eps
        size = operator.shape[1]
        probe = probe_vector(size)
        true = operator.of(probe[None])[0]

        def images(matrix: sparse.csr_array) -> tuple[Array, Array]:
            sizes = abs(matrix) @ probe
            floor = 1e-3 * sizes[:size].max() * (np.arange(len(sizes)) < size)
            return matrix @ probe, _ROUNDING * eps * (sizes + floor)

        def fits(row: int, image: Array, allowed: Array) -> bool:
            return bool((np.abs(true[row] - image) <= allowed).all())

        finite = np.isfinite(true.sum(1)).nonzero()[0].tolist()
        programs = [
            self.kept if self.kept and fits(row, *self._images) else None
            for row in range(len(true))
        ]
        for searched in (self.pattern is None, True):
            if not (rows := [row for row in finite if programs[row] is None]):
                break
            if searched:
                self._search(local, rows)
            assert self.pattern is not None
            values = self.pattern.read(operator, eps)[0]
            for row in rows:
                if self.kept and fits(row, *self._images):
                    programs[row] = self.kept
                    continue
                matrix = self.pattern.matrix(values[row])
                # After a fresh search, a small mismatch can only be rounding.
                if np.isfinite(values[row]).all() and (fits(row, *images(matrix)) or searched):
                    matrices = sparse.csr_array(matrix[:size].T), matrix[size:]
                    programs[row] = QuadraticProgram(*matrices, eps, local.has_loss)
                    self.kept, self._images = programs[row], images(matrix)
            if searched and len(rows) == 1:
                break
        return programs

    def _search(self, local: Linearization, rows: list[int]) -> None:
        """Widen the pattern by the entries at these points; at first, by those at one alone."""
        index = torch.tensor(rows[:1] if self.pattern is None else rows, device=local.y.device)
        multipliers = multipliers_of(local)[index].detach().requires_grad_()
        at_rows = Linearization(local.levels, local.x[index], local.y[index], multipliers)
        entries = nonzeros(stacked_operator(at_rows))
        self.pattern = Pattern(entries if self.pattern is None else entries + self.pattern.entries)


@dataclass
class _Point:
    """One point's progress."""

    program: QuadraticProgram | None = None
    solution: Optimum | None = None
    going: bool = True
    solved: bool = False
    convex: bool = True

    @property
    def infeasible(self) -> bool:
        return self.solution is not None and self.solution.ending == Ending.INFEASIBLE


class Programs(Solver):
    """The kind for polyhedral terms and constraints, if f is quadratic or y is long."""

    neighbours, precision, iterative, batched = 8, 2e-9, False, False

    def __init__(self, quadratic: bool) -> None:
        self.quadratic, self.reader = quadratic, _Reader()

    @classmethod
    def suiting(cls, oracle: Oracle) -> Solver | None:
        term, size = oracle.lower_term, oracle.y_layout.size + oracle.lower_limits
        if term is not None:
            lasso = term.entrywise and term.has_l1 and not oracle.lower_limits
            if (lasso and not oracle.equation) or not term.polyhedral:
                return None
        if size > _LARGEST:
            raise InputError(
                f"y and its constraints have {size:,} entries, and at most {_LARGEST:,} can be "
                "solved. Merge followers that are alike, or use fewer periods."
            )
        quadratic = is_quadratic(oracle)
        return cls(quadratic) if quadratic or size > SMALL or oracle.equation else None

    def solve(self, oracle: Oracle, x: Tensor, y: Tensor, reduction: Tensor | None) -> Solution:
        epigraph, term = Epigraph(oracle), oracle.lower_term
        local = epigraph.start(x, y)
        if not (finite := local.residual.isfinite().all(1)).all():
            inside = y + _INWARD if term is None else term.inside(x, y, _INWARD)
            local = epigraph.start(x, choose_rows(finite, y, inside))
        points = [_Point() for _ in x]
        for number in range(_PROGRAMS + 1):
            parts = local.y, local.residual, local.lower_limits, multipliers_of(local)
            z, slope, limits, multipliers = map(as_array, parts)
            goals, forces, programs = z.copy(), multipliers.copy(), self.reader.programs(local)
            for row, (point, program) in enumerate(zip(points, programs, strict=True)):
                if not point.going:
                    continue
                if program is None or not np.isfinite(slope[row].sum() + limits[row].sum()):
                    point.going, point.solution = False, None
                    continue
                oracle.tally.require()
                last = number == _PROGRAMS or (point.infeasible and number >= _INFEASIBLE_PROGRAMS)
                _advance(point, program, z[row], slope[row], limits[row], multipliers[row], last)
                if point.going and point.solution is not None:
                    goals[row], forces[row] = point.solution.u, point.solution.multipliers
            if not any(point.going for point in points):
                break
            # Only its first step shows whether what seemed a quadratic is one.
            exempt = _flags([(self.quadratic and not number) or p.infeasible for p in points], x)
            goal, force = tensor_like(goals, x), tensor_like(forces, x)
            local, shares = epigraph.searched(local, goal, force, exempt)
            for point, share in zip(points, shares.tolist(), strict=True):
                point.going &= share > 0
        y = local.y.detach()[:, : oracle.y_layout.size]
        if (l1 := epigraph.l1(x.detach(), y)) is not None:
            # The solve leaves rounding where the norm holds an entry at its centre.
            tiny = 100 * torch.finfo(y.dtype).eps * (y.abs().amax(1, True) + 1)
            y = y.where((l1[0] == 0) | ((y - l1[1]).abs() > tiny), l1[1])
        solved = _flags([point.solved for point in points], x)
        infeasible = _flags([point.infeasible for point in points], x)
        users = multipliers_of(local).detach()[:, : oracle.lower_limits]
        return Solution(y, solved, _Binding(local, oracle, y, points), users, infeasible)


def _flags(values: list[bool], like: Tensor) -> Tensor:
    return torch.tensor(values, dtype=torch.bool, device=like.device)


def _advance(
    point: _Point,
    program: QuadraticProgram,
    z: Array,
    slope: Array,
    limits: Array,
    multipliers: Array,
    last: bool,
) -> None:
    """Solve the point's next program, unless the user's own functions show that z is optimal."""
    earlier, unchanged, point.program = point.solution, program is point.program, program
    if not program.convex:
        point.going = point.convex = False
        return
    held, linear = program.transposed @ multipliers, program.jacobian @ z
    curved, accuracy = program.hessian @ z, max(1e-9, 100 * program.rounding)
    if earlier is not None and unchanged and earlier.ending == Ending.SOLVED:
        # The matrices still hold, so the last solution serves if z has kept what it promised.
        force = np.abs(held).max() + np.abs(curved).max() + np.abs(slope - held - curved).max()
        binding = (multipliers > 0) & earlier.exact
        excess = np.where(binding, np.abs(limits), limits)[program.ranges.used]
        accuracy *= 1 if earlier.exact else _INTERIOR_SLACK
        allowed = accuracy * (1 + np.abs(z).max()) * np.abs(program.ranges.factor)
        if np.abs(slope).max() <= accuracy * force and (excess <= allowed).all():
            point.going, point.solved = False, True
            return
    point.solution = optimum = program.solve(slope - held - curved, limits - linear, z)
    arrived = np.abs(optimum.u - z).max() <= accuracy * (1 + np.abs(z).max())
    change = np.abs(optimum.multipliers - multipliers).max(initial=0)
    settled = change <= accuracy**0.7 * optimum.multipliers.max(initial=0)
    point.solved = optimum.ending == Ending.SOLVED and arrived and settled
    point.convex = optimum.ending != Ending.UNBOUNDED
    failed = optimum.ending in (Ending.UNBOUNDED, Ending.FAILED)
    point.going = not (last or point.solved or failed or (point.infeasible and arrived))


@dataclass
class _Binding(System):
    """The KKT conditions with the binding inequalities held fixed, by each point's own factor."""

    local: Linearization
    oracle: Oracle
    y: Tensor
    points: list[_Point]

    def _optima(self) -> Iterator[tuple[int, QuadraticProgram, Optimum]]:
        for row, point in enumerate(self.points):
            if point.solved and point.program and point.solution:
                yield row, point.program, point.solution

    def x_products(self, v: Tensor) -> Tensor:
        conditions = torch.cat([self.local.residual, self.local.lower_limits], 1)
        return transposed_products(conditions, v, self.local.x)

    def solve_transposed(self, rhs: Tensor, guess: Tensor | None = None) -> Adjoints:
        size = self.local.y.shape[1]
        slopes = as_array(pad(rhs, (0, size - rhs.shape[2])))
        v = np.zeros((*rhs.shape[:2], size + self.local.lower_limits.shape[1]))
        unique = [point.convex for point in self.points]
        for row, program, optimum in self._optima():
            if np.isfinite(slopes[row]).all():
                adjoints, free = _adjoints(program, optimum, slopes[row])
                unique[row] = bool((free < program.rounding**0.25).all())
                v[row] = adjoints if unique[row] else 0
        regular = _flags(unique, rhs)
        return Adjoints(tensor_like(v, rhs), regular, torch.ones_like(regular))

    def limit_slopes(self) -> Tensor:
        count = self.oracle.lower_limits
        programs = (point.program for point in self.points)
        rows = [np.zeros(count) if p is None else p.row_lengths[:count] for p in programs]
        return tensor_like(rows, self.y)

    def probe(self, rhs: Tensor) -> Tensor | bool:
        y, moves = self.y, np.zeros(self.local.y.shape)
        reach = (_FLAT_REACH * (1 + y.abs().amax(1))).tolist()
        for row, program, optimum in self._optima():
            moves[row] = _flat_move(program, optimum, reach[row])
        other = y + tensor_like(moves[:, : y.shape[1]], y)
        return not moves.any() or same_objectives(self.oracle, self.local.x, y, other, rhs)


def _adjoints(program: QuadraticProgram, at: Optimum, slopes: Array) -> tuple[Array, Array]:
    """For objectives with ``slopes`` [count, size] in u, from one factorization.

    Their total derivative is −v·∂(∇L) − w·∂d. It gives (v, w) [count, size + rows of J],
    and the part of each slope along which u is free to move, as a share of its length.
    """
    size, part, variables = (
        program.size,
        program.unknowns(at.side),
        (program.kkt.signs > 0)[:, None],
    )
    right = np.zeros((len(part), len(slopes)), order="F")
    right[:size] = (slopes * program.units).T
    # Where more rows bind than u has room for, w is not unique. For an objective that is the
    # program's own cost, only the multipliers are right, so the solve starts from those.
    along = at.gradient @ right[:size] / (at.gradient @ at.gradient or 1.0)
    start = -np.outer(along, at.forces * (part & ~variables[:, 0])).T
    solution, residual = program.kkt.solve(part, right, start, _ADJOINT_ACCURACY, transposed=True)
    forces = np.where(variables, residual, solution) * (at.side != 0)[:, None]
    w = program.ranges.shared_out(forces.T / program.range_units, at.side, *at.sides)
    free = np.linalg.norm((residual * part[:, None])[:size], axis=0)
    lengths = np.linalg.norm(right, axis=0)
    v = solution[:size].T * (program.cost * program.units)
    return np.hstack([v, w]), free / (lengths + program.rounding**0.5 * lengths.max() + 1e-300)


def _flat_move(program: QuadraticProgram, at: Optimum, reach: float) -> Array:
    """A random move of at most ``reach`` in any entry to another solution, or else 0."""
    size, part = program.size, program.unknowns(at.side)
    right = np.append(np.random.default_rng(0).normal(size=size), np.zeros(len(part) - size))
    move = (program.kkt.solve(part, right[:, None], 0 * right[:, None])[1][:, 0] * part)[:size]
    if np.abs(move).max() < 1e-3:
        return 0 * move
    sides: Sides = at.sides[0]
    move *= reach / np.abs(move * program.units).max()
    values, change = (program.values(u) * program.range_units for u in (at.u / program.units, move))
    rooms = [sign * _room(values, sign * change * (at.side == 0), sides) for sign in (1, -1)]
    return max(rooms, key=abs) * move * program.units


def _room(values: Array, change: Array, sides: Sides) -> float:
    """The share of a change, up to 1, that keeps the values in their ranges."""
    moving = np.abs(change) > 1e-9 * np.abs(change).max()
    ends = np.where(change > 0, sides.high, sides.low)[moving]
    return float(((ends - values[moving]) / change[moving]).min(initial=1).clip(0))
