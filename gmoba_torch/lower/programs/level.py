"""The kind for sparse programs: sequential quadratic programming, in one step for a quadratic.

The indirect gradient comes from the implicit function theorem on the KKT conditions, with the
binding constraints held fixed. Every solve is accurate.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gmoba_torch.core.rows import Array, as_array, choose_rows, norm, tensor_like
from gmoba_torch.derivatives.linearization import for_each_seed, pull_back
from gmoba_torch.lower.base import Guess, LowerLevel, Response
from gmoba_torch.lower.conditions import convex_along_chords, same_objectives, with_violation
from gmoba_torch.lower.programs.lagrangian import Lagrangian, Reader, lifted
from gmoba_torch.lower.programs.solver import Ending, QuadraticProgram, Solution

_PROGRAMS = 60
_INFEASIBLE_PROGRAMS = 4  # one proves the constraints infeasible, and a few more find by how much
# Of a step. The second stops short of a bound where f is undefined, as interior-point methods do.
_SHARES = (1.0, 0.99, *(0.5**k for k in range(1, 20)))
_MERIT = 2.0  # times the multipliers, as an exact penalty must exceed them
_INWARD = 1e-3  # how far a start moves off a bound at which f has no gradient
_INTERIOR_SLACK = 100.0  # the factor on the error that an interior point may have
_FLAT_REACH = 0.1  # of y's size: how far another solution is sought


@dataclass
class _Point:
    """One point's progress."""

    program: QuadraticProgram | None = None
    solution: Solution | None = None
    going: bool = True
    solved: bool = False
    convex: bool = True

    @property
    def infeasible(self) -> bool:
        return self.solution is not None and self.solution.ending == Ending.INFEASIBLE


class Programs(LowerLevel):
    neighbours, precision = 8, 2e-9

    def solve(self, x: Tensor, y: Tensor, reduction: Tensor | None = None) -> tuple[Tensor, Tensor]:
        local, points = self._solved(x, y)
        return self._y(local), _flags([point.solved for point in points], x)

    def _y(self, local: Lagrangian) -> Tensor:
        y, term = local.z.detach()[:, : self.oracle.y_layout.size], self.oracle.lower_term
        if term is None or not term.has_l1:
            return y
        # The solve leaves rounding where the norm holds an entry at its centre.
        weights, centres = term.constants(local.x.detach(), y).unbind(1)[:2]
        tiny = 100 * torch.finfo(y.dtype).eps * (y.abs().amax(1, True) + 1)
        return y.where((weights == 0) | ((y - centres).abs() > tiny), centres)

    def _solved(self, x: Tensor, y: Tensor) -> tuple[Lagrangian, list[_Point]]:
        oracle = self.oracle
        reader: Reader = oracle.matrices.setdefault("reader", Reader())
        local = Lagrangian(oracle, x, lifted(oracle, x, y), None)
        if not (finite := local.slope.isfinite().all(1)).all():
            inside = y if oracle.lower_term is None else oracle.lower_term.inside(x, y, _INWARD)
            local = Lagrangian(
                oracle,
                x,
                lifted(
                    oracle,
                    x,
                    choose_rows(finite, y, inside + _INWARD * (oracle.lower_term is None)),
                ),
                None,
            )
        points = [_Point() for _ in x]
        for number in range(_PROGRAMS + 1):
            z, slope, limits, multipliers = map(
                as_array, (local.z, local.slope, local.limits, local.multipliers)
            )
            goals, forces = z.copy(), multipliers.copy()
            for row, (point, program) in enumerate(
                zip(points, reader.programs(local), strict=True)
            ):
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
            local = self._searched(local, tensor_like(goals, x), tensor_like(forces, x), points)
        return local, points

    def _searched(
        self, old: Lagrangian, goal: Tensor, multipliers: Tensor, points: list[_Point]
    ) -> Lagrangian:
        """A step toward the programs' solutions that lowers an exact penalty function."""
        weights, start = _MERIT * multipliers, old.z.detach()

        def merit(local: Lagrangian) -> Tensor:
            return (local.value + (weights * local.limits.clamp_min(0)).sum(1)).detach()

        before, share = merit(old), torch.ones_like(start[:, 0])
        rounding = torch.finfo(start.dtype).eps ** 0.75 * (
            before.abs()
            + norm(old.slope.detach()) * norm(goal)
            + (weights * old.limits.detach().abs()).sum(1)
        )
        restoring = _flags([point.infeasible for point in points], start)
        for smaller in (*_SHARES[1:], 0.0, 0.0):
            z = choose_rows(share == 1, goal, start.lerp(goal, share[:, None]))
            local = Lagrangian(self.oracle, old.x, z, multipliers)
            better = (
                (merit(local) <= before + rounding) | restoring | self.oracle.lower_is_quadratic
            )
            good = (better & local.slope.isfinite().all(1)) | (share == 0) | (goal == start).all(1)
            if good.all():
                break
            share = share.where(good, smaller)
        for point, own in zip(points, share.tolist(), strict=True):
            point.going &= own > 0
        return local

    def respond(
        self,
        guess: Guess,
        reduction: Tensor | None = None,
        *,
        probe: bool = False,
        corrected: bool = False,
    ) -> Response:
        oracle, x, size = self.oracle, guess.x, self.oracle.y_layout.size
        local, points = self._solved(x, guess.y)
        upper = oracle.at(x, y := self._y(local))
        direct, right_side = upper.upper_gradients()
        indirect, unique = self._indirect_gradients(local, points, right_side)
        values = upper.objectives + 0 * local.value.detach()[:, None]
        limits, lengths = (
            local.limits[:, : oracle.lower_limits],
            np.zeros((len(x), oracle.lower_limits)),
        )
        for row, point in enumerate(points):
            if point.program is not None:
                lengths[row] = point.program.row_lengths[: oracle.lower_limits]
        if probe:
            reach, moves = (_FLAT_REACH * (1 + y.abs().amax(1))).tolist(), np.zeros(local.z.shape)
            for row, point in enumerate(points):
                if point.solved and point.program and point.solution:
                    moves[row] = point.program.flat_move(point.solution, reach[row])
            if moves.any():
                unique &= same_objectives(
                    oracle, x, y, y + tensor_like(moves[:, :size], y), right_side
                )
            if oracle.lower_limits and not oracle.lower_is_quadratic:
                unique &= convex_along_chords(
                    oracle, x, y, limits.detach(), tensor_like(lengths, x)
                )
        solved, infeasible = (
            _flags([getattr(p, name) for p in points], x) for name in ("solved", "infeasible")
        )
        response = Response(x, y, guess.v, values, direct + indirect, unique, solved)
        response = response.replace(accurate=torch.ones_like(solved)).constrained(
            oracle, direct, right_side
        )
        return with_violation(
            oracle, response, local.x, limits, tensor_like(lengths, x), infeasible
        )

    def _indirect_gradients(
        self, local: Lagrangian, points: list[_Point], right_side: Tensor
    ) -> tuple[Tensor, Tensor]:
        """(∂y/∂x)ᵀ·right_side [points, columns, nx], and whether the objectives at y are unique."""
        (count, size), columns = local.z.shape, right_side.shape[1]
        slopes = np.pad(as_array(right_side), ((0, 0), (0, 0), (0, size - right_side.shape[2])))
        seeds = torch.zeros(
            columns, count, size + local.limits.shape[1], dtype=local.z.dtype, device="cpu"
        )
        unique, own = [point.convex for point in points], seeds.numpy()
        for row, point in enumerate(points):
            if point.solved and point.program and point.solution and np.isfinite(slopes[row]).all():
                v, w, free = point.program.adjoints(point.solution, slopes[row])
                unique[row] = bool((free < point.program.rounding**0.25).all())
                if unique[row]:
                    own[:, row, :size], own[:, row, size:] = v, w
        self.oracle.tally.count(count * columns)

        def pulled(seed: Tensor) -> Tensor:
            return pull_back(
                [local.slope, local.limits], [seed[:, :size], seed[:, size:]], [local.x]
            )[0]

        return -for_each_seed(pulled, seeds.to(local.z.device)).transpose(0, 1), _flags(
            unique, local.z
        )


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
    point.solution = found = program.solve(slope - held - curved, limits - linear, z)
    arrived = np.abs(found.u - z).max() <= accuracy * (1 + np.abs(z).max())
    settled = np.abs(found.multipliers - multipliers).max(
        initial=0
    ) <= accuracy**0.7 * found.multipliers.max(initial=0)
    point.solved = found.ending == Ending.SOLVED and arrived and settled
    point.convex = found.ending != Ending.UNBOUNDED
    point.going = not (
        last
        or point.solved
        or found.ending in (Ending.UNBOUNDED, Ending.FAILED)
        or (point.infeasible and arrived)
    )
