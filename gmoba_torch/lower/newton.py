"""Newton's method on a batch of points, and the smooth kind, which needs nothing else.

Each step solves J·u = −G, only as tightly as the progress warrants (Nocedal and Wright, 2006,
sections 7.1 and 11.2). The line search lowers the loss or, for an equation, ‖G‖. The kinds with
kinks take their steps from other models, and share the ``line_search``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self, TypeVar

import torch
from torch import Tensor

from gmoba_torch.core.rows import choose_rows, dot, norm, ratio
from gmoba_torch.derivatives.linearization import Linearization, adjoint_products
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower.base import Adjoints, Solution, Solver, System, full_accuracy
from gmoba_torch.lower.conditions import is_quadratic
from gmoba_torch.lower.factors import Structure
from gmoba_torch.lower.linear import LinearSolver, Memory, linear_solver, warm_start
from gmoba_torch.lower.preconditioner import Preconditioner

_STEPS = 60
_QUARTERS = tuple(0.25**k for k in range(40))
# Shares of a step. The second stops short of a bound where f is undefined, as interior points do.
HALVES = (1.0, 0.99, *(0.5**k for k in range(1, 25)), 0.0)
_LOOSEST_FORCING = 0.1
_WITH_FACTORS = 1e-2
_LEAST_FORCING = 1e-3  # below this, a new linearization gains more than further CG steps

Trial = TypeVar("Trial")


def line_search(
    attempt: Callable[[Tensor], tuple[Trial, Tensor]], first: Tensor, factors: Sequence[float]
) -> tuple[Trial, Tensor, Tensor]:
    """Backtrack along each point's step, through ``factors`` of its share ``first`` [points].

    ``attempt`` takes the shares, and gives a trial and which points accept theirs. A share of 0 is
    always accepted. Returns the last trial, its shares, and the points that accepted none.
    """
    share, failed = first, first > 0
    for factor in factors:
        share = torch.where(failed, factor * first, share)
        trial, accepted = attempt(share)
        if not (failed := (share > 0) & ~accepted).any():
            break
    return trial, share, failed


@dataclass(frozen=True)
class Tolerances:
    """When a point is solved, and how tightly each linear system is. Tensors are [points].

    Attributes:
        reduction: y is solved once its error is this share of the way that it has come.
        slope: or once its gradient is this short. With ``start_only``, only at the start.
        first_forcing: the share of the gradient that the first step's linear solve may leave.
        least_forcing: the same for later steps, at least.
    """

    reduction: Tensor
    slope: Tensor
    start_only: bool
    first_forcing: Tensor | float
    least_forcing: float


def newton(
    at: Callable[[Tensor], Linearization],
    local: Linearization,
    linear: LinearSolver,
    wanted: Tolerances,
) -> tuple[Linearization, Tensor]:
    """From ``local`` = at(y): the derivatives at the last y, and which points are solved."""
    start = y = local.y.detach()
    eps, accuracy = torch.finfo(y.dtype).eps, full_accuracy(y.dtype)
    slope, forcing = norm(linear.scaled(local.lower_gradient)), wanted.first_forcing
    solved, reach = slope <= wanted.slope, torch.ones_like(slope)
    active = ~solved & (slope + local.lower_value).isfinite()
    for _ in range(_STEPS):
        if not active.any():
            break
        gradient = local.lower_gradient
        target = torch.where(active, forcing * slope, torch.inf)
        solution, convex, _ = linear.solve(local, -gradient[:, None], target[:, None])
        step = solution[:, 0]
        if not convex.all():  # there is no Newton step, so go downhill at the scale of y
            downhill = -gradient * ratio(1 + norm(y), norm(gradient))[:, None]
            step = choose_rows(convex | (norm(step) > 0), step, downhill)
        length, rounding = linear.length(step), eps**0.5 * linear.length(y)
        negligible = torch.where(length == 0, 1.0, rounding / length)
        attempt = partial(_attempt, at, local, linear, step, slope, negligible)
        # Nearly flat regions give huge steps, so the last line search bounds the next attempt.
        first = torch.where(active, (4 * reach).clamp_max(1), 0.0)
        (local, new_slope, sharper), fraction, failed = line_search(attempt, first, _QUARTERS)
        trial, tiny = local.y.detach(), fraction <= negligible
        if not wanted.start_only:
            solved |= active & (new_slope <= wanted.slope)
            if solved.all():
                break
        # A start that is far off in one stiff coordinate must not loosen an accurate solve.
        way = trial - start
        moved = torch.where(wanted.reduction > accuracy, linear.length(way), norm(way))
        error = length * ratio(new_slope, slope)
        enough = wanted.reduction * moved + accuracy * linear.length(trial)
        at_rounding = (new_slope >= 0.9 * slope) & (length <= rounding + eps**0.5 * norm(start))
        solved |= active & convex & ((error <= enough) | at_rounding)
        escaped = norm(trial) > eps**-1 * (1 + norm(start))
        active &= ~solved & ~(failed | (tiny & (fraction < 1) & ~sharper) | escaped)
        y, slope, reach = trial, new_slope, fraction
        forcing = (0.5 * ratio(enough, error)).clamp(wanted.least_forcing, _LOOSEST_FORCING)
    return local, solved


def _attempt(
    at: Callable[[Tensor], Linearization],
    old: Linearization,
    linear: LinearSolver,
    step: Tensor,
    slope: Tensor,
    negligible: Tensor,
    share: Tensor,
) -> tuple[tuple[Linearization, Tensor, Tensor], Tensor]:
    """The derivatives after a share of the step, ‖G‖ there, and whether that fell; and which points
    accept it. A share up to ``negligible`` moves y by rounding alone."""
    y = old.y.detach()
    local = at(choose_rows(share > 0, y + share[:, None] * step, y))
    new_slope = norm(linear.scaled(local.lower_gradient))
    if not local.has_loss:
        accepted = (new_slope < (1 - 1e-4 * share) * slope) | (share <= negligible)
        return (local, new_slope, new_slope < 0.9 * slope), accepted & new_slope.isfinite()
    change, descent = local.lower_value - old.lower_value, dot(old.lower_gradient, step)
    # Near the solution, f's change drowns in rounding while its gradient still shrinks.
    # A convex f cannot have risen by more than its slope at the trial.
    no_overshoot = dot(local.lower_gradient, step) <= -1e-3 * descent
    allowed = torch.finfo(y.dtype).eps ** 0.5 * old.lower_value.abs() - no_overshoot * descent
    sharper = (new_slope < 0.9 * slope) & (change <= allowed)
    accepted = (change <= 1e-4 * share * descent) | sharper | (share <= negligible)
    return (local, new_slope, sharper), accepted & new_slope.isfinite()


class Smooth(Solver):
    """The kind without a term or constraints: G = 0."""

    def __init__(self, structure: Structure, y: Tensor, quadratic: bool, constant: bool) -> None:
        self.quadratic, self.memory = (
            quadratic,
            Memory(structure, Preconditioner.identity(y), constant),
        )

    @classmethod
    def suiting(cls, oracle: Oracle) -> Solver | None:
        if oracle.has_kinks:
            return None
        quadratic = is_quadratic(oracle)
        constant = quadratic and is_quadratic(oracle, for_all_x=True)
        return cls(Structure(oracle), oracle.start[1], quadratic, constant)

    def fresh(self) -> Self:
        return type(self)(
            self.memory.structure, self.preconditioner.matrix, self.quadratic, self.memory.constant
        )

    @property
    def preconditioner(self) -> Preconditioner:
        return self.memory.preconditioner

    @preconditioner.setter
    def preconditioner(self, given: Preconditioner | None) -> None:
        like = self.preconditioner.matrix
        self.memory.preconditioner = Preconditioner.identity(like) if given is None else given

    def solve(self, oracle: Oracle, x: Tensor, y: Tensor, reduction: Tensor | None) -> Solution:
        local, accuracy = oracle.at(x, y), full_accuracy(y.dtype)
        linear = linear_solver(oracle, self.memory, local)
        slope = norm(linear.scaled(local.lower_gradient))
        enough = torch.zeros_like(slope)  # a slope at which the start counts as solved
        if reduction is None:
            reduction = torch.full_like(slope, accuracy)
            if linear.factors is not None and linear.has_regular_factors():
                error = linear.length(linear.factors.solve(local.lower_gradient[:, None])[:, 0])
                enough = slope * (error <= 0.1 * accuracy * linear.length(y))
            else:
                enough = 0.1 * accuracy * norm(linear.scaled(local.product(y[:, None])[:, 0]))
        elif linear.factors is not None:  # further digits then cost less than a misled step
            reduction = reduction.clamp_max(_WITH_FACTORS)
        # A quadratic's one linearization holds everywhere.
        least = accuracy / 2 if self.quadratic else _LEAST_FORCING
        forcing = 0.5 * torch.fmax(reduction, ratio(enough, slope).clamp_max(0.2))
        wanted = Tolerances(reduction, enough, True, forcing.clamp_min(least), least)
        local, solved = newton(partial(oracle.at, x), local, linear, wanted)
        return Solution(
            local.y.detach(), solved, _Jacobian(local, linear, y, reduction, self.quadratic)
        )


@dataclass
class _Jacobian(System):
    """Jᵀv = rhs, by the linear solver that has served y. The solve for y began at ``start``."""

    local: Linearization
    linear: LinearSolver
    start: Tensor
    reduction: Tensor
    quadratic: bool
    _for_x: Tensor | None = None

    def solve_transposed(self, rhs: Tensor, guess: Tensor | None = None) -> Adjoints:
        local, linear, self._for_x = self.local, self.linear, None
        accuracy = full_accuracy(rhs.dtype)
        if linear.factors is not None and linear.has_regular_factors():
            # The pass that checks the factor's answer gives the products in x too.
            v = linear.factors.solve(rhs, transposed=True)
            local.levels.tally.count(v.shape[0] * v.shape[1])
            both = adjoint_products(local.residual, v, local.x, local.y)
            for_x, for_y = both.tensor_split([local.x.shape[1]], 2)
            residual = rhs - for_y
            left, whole = norm(linear.scaled(residual)), norm(linear.scaled(rhs))
            if (exact := (left <= accuracy * whole).all(1)).all():
                self._for_x, self.exact = for_x, self.quadratic
                return Adjoints(v, exact, exact)
            left = torch.fmin(left, whole)
        else:
            v, residual, left, whole = warm_start(local, rhs, guess, linear.scaled)
        target = torch.maximum(self.reduction[:, None] * left, accuracy * whole)
        correction, convex, reached = linear.solve(local, residual, target, transposed=True)
        linear.settle()
        return Adjoints(v + correction, convex, reached)

    def x_products(self, v: Tensor) -> Tensor:
        return super().x_products(v) if self._for_x is None else self._for_x

    def error(self) -> Tensor:
        return self.local.lower_gradient

    def spread(self, rhs: Tensor) -> Tensor:
        y = self.local.y.detach()
        extent = self.linear.length(y) + norm(y - self.start) + torch.finfo(y.dtype).tiny ** 0.4
        return norm(self.linear.scaled(rhs)) * extent[:, None]

    def probe(self, rhs: Tensor) -> Tensor | bool:
        return self.linear.is_regular(self.local)
