"""The kinds with a prox term on y, with constraints, or both. y*(x) is then piecewise smooth.

y is found by sequential quadratic models. With L = f + νᵀc, it and its multipliers satisfy

    y = prox_γg(y − γ·∇_y L),   c_j = 0 where ν_j > 0,

and the pull on x comes from the implicit function theorem on these, with the support and the
binding constraints held fixed (Bertrand et al., JMLR 2022). Every solve is accurate.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from gmoba_torch.core.devices import make_generator, widest_float
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.rows import Rows, choose_rows, dot, norm, ratio
from gmoba_torch.derivatives.linearization import pull_back, rows_of_jacobian
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower.base import Guess, LowerLevel, Response, feasibility_tolerance, full_accuracy
from gmoba_torch.lower.subproblem import Model, fixed_point_matrix, size_of, through, times

LARGEST = 4000  # entries of y and constraints together, as each point factors a dense matrix
_MODELS, _HALVINGS = 60, 25
_STRANDED_MODELS = 4  # an infeasible model proves the constraints so; a few more find by how much
_MERIT = 2.0  # times the multipliers: an exact penalty must exceed them
_REPEATED = 1e-11  # lets repeated and dependent constraints share their multiplier
_OVERSHOOT = 3.0  # times the tolerance: how far a rescue aims past the edge of feasibility
_CHORDS = (0.03, 0.1, 0.3, 1.0) * 3  # of y's scale: along these, each constraint must be convex
_ROUNDING = 100  # times eps


@dataclass(frozen=True, eq=False)
class _Solution(Rows):
    y: Tensor
    multipliers: Tensor
    hessian: Tensor  # of L, at the latest model
    solved: Tensor
    stranded: Tensor


class _Lagrangian:
    """f, c and ∇_y L at some points, with their graph."""

    def __init__(self, oracle: Oracle, x: Tensor, y: Tensor, multipliers: Tensor) -> None:
        self.tally, self.x, self.y = (
            oracle.tally,
            *(t.detach().requires_grad_() for t in (x, y.to(x))),
        )
        self.tally.count(len(x))
        self.value = oracle.lower(self.x, self.y)
        self.limits = oracle.constraints("lower_constraints", self.x, self.y)
        seeds = [torch.ones_like(self.value), multipliers.to(x)]
        (self.slope,) = pull_back([self.value, self.limits], seeds, [self.y], create_graph=True)

    def rows(self) -> Tensor:
        self.tally.count(self.limits.numel())
        return rows_of_jacobian(self.limits, self.y)

    def hessian(self, earlier: Tensor) -> Tensor:
        """``earlier``, if one product shows that it still holds, as it does for a quadratic."""
        probe = torch.arange(1, self.y.shape[1] + 1).cos().to(self.y).expand_as(self.y)
        self.tally.count(len(probe))
        image = pull_back([self.slope], [probe], [self.y])[0]
        error = norm(image - times(earlier, probe.to(earlier)))
        if (error <= _ROUNDING * torch.finfo(image.dtype).eps * norm(image)).all():
            return earlier
        self.tally.count(self.y.numel())
        found = rows_of_jacobian(self.slope, self.y).to(earlier)
        return (found + found.mT) / 2


class Kinked(LowerLevel):
    def solve(self, x: Tensor, y: Tensor, reduction: Tensor | None = None) -> tuple[Tensor, Tensor]:
        found = self._solution(x, y)
        return found.y.to(x), found.solved

    def _solution(self, x: Tensor, y: Tensor) -> _Solution:
        size, count = y.shape[1], self.oracle.lower_limits
        if size + count > LARGEST:
            raise InputError(
                f"y and its constraints have {size + count} entries, and lower_term and "
                f"lower_constraints take at most {LARGEST}. Use fewer features or rows."
            )
        y = y.to(widest_float(y.device))
        if (term := self.oracle.lower_term) is not None:
            y = term.prox(x, y, torch.zeros_like(y[:, 0]))[0]
        no = torch.zeros_like(y[:, 0], dtype=torch.bool)
        state = _Solution(y, y.new_zeros(len(y), count), y.new_zeros(len(y), size, size), no, no)
        index = torch.arange(len(y), device=y.device)
        for number in range(_MODELS):
            stepped, going = self._step(x[index], state.take(index))
            state = stepped if len(index) == len(x) else state.put(index, stepped)
            index = index[going & ~(stepped.stranded & (number >= _STRANDED_MODELS))]
            if not len(index):
                break
        return state

    def _step(self, x: Tensor, now: _Solution) -> tuple[_Solution, Tensor]:
        """One model and a line search. Also says which points need another."""
        local, y, eps = (
            _Lagrangian(self.oracle, x, now.y, now.multipliers),
            now.y,
            torch.finfo(x.dtype).eps,
        )
        rows, limits, hessian = (
            local.rows().to(y),
            local.limits.detach().to(y),
            local.hessian(now.hessian),
        )
        slope = local.slope.detach().to(y) - times(rows.mT, now.multipliers)
        finite = (slope.sum(1) + limits.sum(1) + hessian.sum((1, 2))).isfinite()
        slope, rows, limits, safe = (t.nan_to_num(0, 0, 0) for t in (slope, rows, limits, hessian))
        size, lengths = size_of(safe), norm(rows).where(norm(rows) > 0, 1.0)
        convex = _definite(safe, -(eps**0.6) * size)
        safe = choose_rows(convex, safe, torch.diag_embed(size[:, None].expand_as(y)))
        model = Model(
            self.oracle.lower_term,
            x,
            y,
            slope,
            safe,
            size,
            limits / lengths,
            rows / lengths[..., None],
        )
        goal, multipliers = model.solve(now.multipliers * lengths)
        multipliers, scale = multipliers / lengths, 1 + norm(y)
        left = (model.values + times(model.rows, goal - y)).clamp_min(0)
        stranded = norm(left) > eps**0.55 * scale

        weights = _MERIT * multipliers + size[:, None] * eps**0.5
        before = self._merit(x, y, weights)
        noise = _ROUNDING * eps * (before.abs() + (size * scale + dot(weights, lengths)) * scale)
        moved, pending = y, finite
        for halving in range(_HALVINGS):
            trial = goal if halving == 0 else y.lerp(goal, 0.5**halving)
            better = pending & (self._merit(x, trial, weights) <= before + noise)
            moved, pending = choose_rows(better, trial, moved), pending & ~better
            if not pending.any():
                break
        # In float32, the gradient's rounding bounds the accuracy.
        accuracy = full_accuracy(x.dtype) if x.dtype == torch.float64 else _ROUNDING * eps
        solved = finite & convex & ~stranded & (norm(goal - y) <= accuracy * scale)
        # Huge multipliers of an infeasible model would swamp the next one.
        multipliers = choose_rows(~stranded, multipliers, torch.zeros_like(multipliers))
        going = (
            finite
            & convex
            & ~solved
            & ~pending
            & (norm(moved - y) > eps * scale)
            & (norm(moved) < 1 / eps)
        )
        return _Solution(moved, multipliers, hessian, solved, stranded & finite), going

    def _merit(self, x: Tensor, y: Tensor, weights: Tensor) -> Tensor:
        oracle = self.oracle
        value = oracle.lower(x, y.to(x)).detach().to(y)
        if oracle.lower_term is not None:
            value = value + oracle.lower_term.prox(x, y, torch.zeros_like(value))[1]
        limits = oracle.constraints("lower_constraints", x, y.to(x)).detach().to(y)
        return value + dot(weights, limits.clamp_min(0))

    def respond(
        self,
        guess: Guess,
        reduction: Tensor | None = None,
        *,
        probe: bool = False,
        corrected: bool = False,
    ) -> Response:
        oracle, x = self.oracle, guess.x
        found = self._solution(x, guess.y)
        y, upper = found.y.to(x), oracle.at(x, found.y.to(x))
        local = _Lagrangian(oracle, x, y, found.multipliers)
        direct, right_side = upper.upper_gradients()
        pull, unique = self._pull(local, found, right_side.to(found.y))
        if probe and oracle.lower_limits:
            unique &= self._convex_constraints(x, y, local.limits.detach())
        values = upper.objectives + 0 * local.value.detach()[:, None]
        response = Response(x, y, guess.v, values, direct + pull, unique, found.solved).split(
            oracle.m
        )
        if not oracle.lower_limits:
            return response
        # The least violation is a distance from the x that have a feasible y: step along its slope.
        excess = local.limits.detach().clamp_min(0) * found.stranded[:, None]
        slope = pull_back([local.limits], [excess], [local.x])[0]
        fall = dot(excess, excess + _OVERSHOOT * feasibility_tolerance(x.dtype) ** 1.2)
        rescue = -slope * ratio(fall, dot(slope, slope))[:, None]
        violation = local.limits.detach().amax(1).clamp_min(0)
        return response.replace(lower_violation=violation, rescue=rescue)

    def _pull(
        self, local: _Lagrangian, found: _Solution, right_side: Tensor
    ) -> tuple[Tensor, Tensor]:
        """(∂y/∂x)ᵀ·right_side [points, columns, nx], and whether y is a strict minimum."""
        term, y, eps = self.oracle.lower_term, found.y, torch.finfo(local.x.dtype).eps
        hessian, rows = local.hessian(found.hessian).nan_to_num(0), local.rows().to(y)
        size, binding = size_of(hessian), (found.multipliers > 0).to(y)
        units = binding * ratio(torch.ones_like(binding), norm(rows))
        rows, stepped = rows * units[..., None], hessian / size[:, None, None]
        mapped = y - local.slope.to(y) / size[:, None]
        jacobian = None if term is None else term.jacobian(local.x.detach(), mapped, 1 / size)
        mapped = mapped if term is None else term.prox(local.x, mapped, 1 / size)[0]
        top = torch.cat([fixed_point_matrix(jacobian, stepped), through(jacobian, rows.mT)], 2)
        bottom = torch.cat([rows, -torch.diag_embed(1 - binding + _REPEATED)], 2)
        padded = torch.nn.functional.pad(right_side, (0, rows.shape[1]))
        adjoints = torch.linalg.solve_ex(torch.cat([top, bottom], 1).mT, padded.mT)[0].mT
        self.oracle.tally.count(adjoints.shape[0] * adjoints.shape[1])
        outputs = [torch.cat([mapped, -units * local.limits], 1)]
        pull = torch.stack([pull_back(outputs, [a], [local.x])[0] for a in adjoints.unbind(1)], 1)

        # On the directions that no kink and no constraint holds, the curvature must be positive.
        held = stepped + rows.mT @ rows
        free = (
            held if jacobian is None else fixed_point_matrix(jacobian, through(jacobian, held).mT)
        )
        unique = _definite(free, torch.full_like(size, eps**0.8)) & _definite(
            hessian, -(eps**0.6) * size
        )
        return choose_rows(
            unique & ~found.stranded, pull, torch.zeros_like(pull)
        ), unique | found.stranded

    def _convex_constraints(self, x: Tensor, y: Tensor, centre: Tensor) -> Tensor:
        generator, convex = make_generator("chords"), torch.ones_like(y[:, 0], dtype=torch.bool)
        for length in _CHORDS:
            half = length * (1 + y.abs()) * torch.randn(y.shape[1], generator=generator).to(y)
            ends = torch.stack(
                [
                    self.oracle.constraints("lower_constraints", x, y + s * half).detach()
                    for s in (1, -1)
                ]
            )
            noise = torch.finfo(y.dtype).eps ** 0.6 * (ends.abs().sum(0) + centre.abs() + 1)
            convex &= ~(ends.mean(0) < centre - noise).any(1)
        return convex


def _definite(matrix: Tensor, least: Tensor) -> Tensor:
    """Whether each symmetric matrix has its eigenvalues above ``least`` [points]."""
    shifted = matrix.clone()
    shifted.diagonal(dim1=1, dim2=2).sub_(least[:, None])
    return torch.linalg.cholesky_ex(shifted).info == 0
