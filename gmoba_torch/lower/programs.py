"""The kind for sparse programs: sequential quadratic programming, in one step for a quadratic.

The matrices are read by autograd and kept for as long as one product shows that they still hold.
``quadratic.py`` solves each program. The adjoints come from its KKT system, with the binding
constraints held fixed. Every solve is accurate. All but the user's own functions runs on the CPU,
in float64. The residual must be the gradient of a loss, as PIQP and LDLᵀ need a symmetric matrix.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import pad

from gmoba_torch.core.budget import Tally
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.rows import Array, as_array, choose_rows, dot, norm, tensor_like
from gmoba_torch.derivatives.linearization import (
    Linearization,
    for_each_seed,
    pull_back,
    transposed_products,
)
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.sparsity import Operator, Pattern, nonzeros
from gmoba_torch.lower.base import Adjoints, Solution, Solver, System
from gmoba_torch.lower.conditions import SMALL, is_quadratic, same_objectives
from gmoba_torch.lower.kkt import Sides
from gmoba_torch.lower.newton import HALVES, line_search
from gmoba_torch.lower.quadratic import Ending, Optimum, QuadraticProgram

_PROGRAMS = 60
_INFEASIBLE_PROGRAMS = 4  # one proves the constraints infeasible, and a few more find by how much
_LARGEST = 1_000_000  # entries of y and constraints together
_MERIT = 2.0  # times the multipliers, as an exact penalty must exceed them
_INWARD = 1e-3  # how far a start moves off a bound at which f has no gradient
_INTERIOR_SLACK = 100.0  # the factor on the error that an interior point may have
_FLAT_REACH = 0.1  # of y's size: how far another solution is sought
_ROUNDING = 200  # times eps: what a product through autograd may lose


@dataclass
class Epigraph:
    """The lower level as a smooth program in z, for a ``Linearization``.

    z is y, followed by a bound t ≥ |y − centre| for each entry if the lower term has an L1 norm.
    The inequalities are the user's, then the term's sets, and then those of t.
    """

    oracle: Oracle
    _read: tuple[Tensor, tuple[Tensor, ...]] | None = None  # the last x, and its norm

    def at(self, x: Tensor, z: Tensor, multipliers: Tensor) -> Linearization:
        return Linearization(self, x, z, multipliers.detach().requires_grad_())

    def start(self, x: Tensor, y: Tensor) -> Linearization:
        """At the z for this y, with multipliers of 0."""
        if (l1 := self.l1(x.detach(), y)) is not None:
            y = torch.cat([y, (y - l1[1]).abs() * (l1[0] > 0)], 1)
        local = Linearization(self, x, y)
        local.multipliers = torch.zeros_like(local.lower_limits).requires_grad_()
        return local

    def l1(self, x: Tensor, y: Tensor) -> tuple[Tensor, ...] | None:
        """The norm's weights and centres, each [points, ny]."""
        term = self.oracle.lower_term
        if term is None or not term.has_l1:
            return None
        if self._read is None or self._read[0] is not x:
            self._read = x, term.constants(x, y).unbind(1)[:2]
        return self._read[1]

    @property
    def tally(self) -> Tally:
        return self.oracle.tally

    def lower(self, x: Tensor, z: Tensor) -> Tensor:
        y, t = z.tensor_split([self.oracle.y_layout.size], 1)
        value = self.oracle.lower(x, y)
        if (l1 := self.l1(x, y)) is None:
            return value
        # An entry with no weight is free, and its t is held at 0.
        return value + torch.where(l1[0] == 0, t.square(), l1[0] * t).sum(1)

    def constraints(self, name: str, x: Tensor, z: Tensor) -> Tensor:
        y, t = z.tensor_split([self.oracle.y_layout.size], 1)
        parts = [self.oracle.constraints(name, x, y)]
        if self.oracle.lower_term is not None:
            parts.append(self.oracle.lower_term.inequalities(x, y))
        if (l1 := self.l1(x, y)) is not None:
            parts += [(sign * (y - l1[1]) - t).where(l1[0] != 0, -1.0) for sign in (1, -1)]
        return torch.cat(parts, 1) if len(parts) > 1 else parts[0]


def _operator(local: Linearization) -> Operator:
    """The Hessian of the Lagrangian in z, stacked on the Jacobian of the inequalities."""
    (points, size), count = local.y.shape, local.lower_limits.shape[1]
    residual, inputs = local.residual, [local.y, _multipliers(local)]

    def times(seed: Tensor) -> Tensor:
        return torch.cat([*pull_back([residual], [seed.expand(points, -1)], inputs)], 1)

    def transposed(seed: Tensor) -> Tensor:
        seeds = seed.expand(points, -1).split([size, count], 1)
        return pull_back([residual, local.lower_limits], seeds, [local.y])[0]

    def products(function: Callable[[Tensor], Tensor], seeds: Tensor) -> Tensor:
        local.levels.tally.count(len(seeds) * points)
        return for_each_seed(function, seeds.to(local.y.dtype).to(local.y.device))

    shape = size + count, size
    return Operator(partial(products, times), partial(products, transposed), shape, points)


def _multipliers(local: Linearization) -> Tensor:
    assert local.multipliers is not None
    return local.multipliers


@dataclass
class _Reader:
    """Gives each point's program. It reads only where the one that it kept fails a check."""

    pattern: Pattern | None = None
    kept: QuadraticProgram | None = None
    _images: tuple[Array, Array] = field(init=False)  # of the probe, and what rounding allows

    def programs(self, local: Linearization) -> list[QuadraticProgram | None]:
        """None stands for a point whose matrices are not finite."""
        operator, eps = _operator(local), torch.finfo(local.y.dtype).eps
        size = operator.shape[1]
        seed = torch.from_numpy(1.5 + np.cos(np.arange(size) ** 1.5) / 2).to(local.y.dtype)
        true, probe = as_array(operator.times(seed[None])[0]), as_array(seed)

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
            values = self.pattern.read(operator)
            for row in rows:
                if self.kept and fits(row, *self._images):
                    programs[row] = self.kept
                    continue
                matrix = self.pattern.matrix(values[row])
                # After a fresh search, a small mismatch can only be rounding.
                if np.isfinite(values[row]).all() and (fits(row, *images(matrix)) or searched):
                    programs[row] = QuadraticProgram(matrix[:size], matrix[size:], eps)
                    self.kept, self._images = programs[row], images(matrix)
            if searched and len(rows) == 1:
                break
        return programs

    def _search(self, local: Linearization, rows: list[int]) -> None:
        """Widen the pattern by the entries at these points; at first, by those at one alone."""
        index = torch.tensor(rows[:1] if self.pattern is None else rows, device=local.y.device)
        multipliers = _multipliers(local)[index].detach().requires_grad_()
        at_rows = Linearization(local.levels, local.x[index], local.y[index], multipliers)
        entries = nonzeros(_operator(at_rows))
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

    neighbours, precision = 8, 2e-9

    def __init__(self, quadratic: bool) -> None:
        self.quadratic, self.reader = quadratic, _Reader()

    @classmethod
    def suiting(cls, oracle: Oracle) -> Solver | None:
        term, size = oracle.lower_term, oracle.y_layout.size + oracle.lower_limits
        if term is not None:
            lasso = term.entrywise and term.has_l1 and not oracle.lower_limits
            if lasso or not term.polyhedral:
                return None
        if size > _LARGEST:
            raise InputError(
                f"y and its constraints have {size:,} entries, and at most {_LARGEST:,} can be "
                "solved. Merge followers that are alike, or use fewer periods."
            )
        quadratic = is_quadratic(oracle)
        return cls(quadratic) if quadratic or size > SMALL else None

    def solve(self, oracle: Oracle, x: Tensor, y: Tensor, reduction: Tensor | None) -> Solution:
        epigraph, term = Epigraph(oracle), oracle.lower_term
        local = epigraph.start(x, y)
        if not (finite := local.residual.isfinite().all(1)).all():
            inside = y + _INWARD if term is None else term.inside(x, y, _INWARD)
            local = epigraph.start(x, choose_rows(finite, y, inside))
        points = [_Point() for _ in x]
        for number in range(_PROGRAMS + 1):
            parts = local.y, local.residual, local.lower_limits, _multipliers(local)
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
            local = self._searched(
                epigraph, local, tensor_like(goals, x), tensor_like(forces, x), points
            )
        y = local.y.detach()[:, : oracle.y_layout.size]
        if (l1 := epigraph.l1(x.detach(), y)) is not None:
            # The solve leaves rounding where the norm holds an entry at its centre.
            tiny = 100 * torch.finfo(y.dtype).eps * (y.abs().amax(1, True) + 1)
            y = y.where((l1[0] == 0) | ((y - l1[1]).abs() > tiny), l1[1])
        solved = _flags([point.solved for point in points], x)
        infeasible = _flags([point.infeasible for point in points], x)
        users = _multipliers(local).detach()[:, : oracle.lower_limits]
        return Solution(y, solved, _Binding(local, oracle, y, points), users, infeasible)

    def _searched(
        self,
        epigraph: Epigraph,
        old: Linearization,
        goal: Tensor,
        multipliers: Tensor,
        points: list[_Point],
    ) -> Linearization:
        """A step toward the programs' solutions that lowers an exact penalty function."""
        weights, start = _MERIT * multipliers, old.y.detach()

        def merit(local: Linearization) -> Tensor:
            return local.lower_value + dot(weights, local.lower_limits.detach().clamp_min(0))

        before, limits = merit(old), old.lower_limits.detach()
        size = before.abs() + norm(old.lower_gradient) * norm(goal) + dot(weights, limits.abs())
        allowed = before + torch.finfo(start.dtype).eps ** 0.75 * size
        exempt = _flags([self.quadratic or point.infeasible for point in points], start)

        def attempt(share: Tensor) -> tuple[Linearization, Tensor]:
            z = choose_rows(share == 1, goal, start.lerp(goal, share[:, None]))
            local = epigraph.at(old.x, z, multipliers)
            better = ((merit(local) <= allowed) | exempt) & local.residual.isfinite().all(1)
            return local, better | (goal == start).all(1)

        local, shares, _ = line_search(attempt, torch.ones_like(before), HALVES)
        for point, share in zip(points, shares.tolist(), strict=True):
            point.going &= share > 0
        return local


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
    solution, residual = program.kkt.solve(part, right, start)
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
