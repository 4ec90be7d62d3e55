"""The two sides of the lower level: what a method gets, and what each kind supplies.

A solved y satisfies optimality conditions C(x, z) = 0, where z is y followed by any multipliers.
By the implicit function theorem, an objective F has the hypergradient

    ∇φ = ∇_x F − (∂C/∂x)ᵀv,   where   (∂C/∂z)ᵀv = ∇_z F.

A kind's ``Solver`` finds y, and its ``System`` solves for the adjoints v. ``level.py`` turns the
two into a ``Response``. Nothing here takes ∂C/∂z to be symmetric.
"""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from gmoba_torch.core.rows import Rows, norm
from gmoba_torch.derivatives.linearization import Linearization, adjoint_products
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower.preconditioner import Preconditioner


@dataclass(frozen=True, eq=False)
class Guess(Rows):
    """x [points, nx], with guesses of y [points, ny] and of the adjoints v [points, m, ny]."""

    x: Tensor
    y: Tensor
    v: Tensor

    @staticmethod
    def cold(oracle: Oracle, x: Tensor, y: Tensor) -> "Guess":
        """With adjoints of 0, for the objectives and for any upper constraints."""
        return Guess(x, y, y.new_zeros(len(y), oracle.columns, y.shape[1]))


@dataclass(frozen=True, eq=False)
class Response(Guess):
    """φ_i(x) = F_i(x, y*(x)) and its gradient, with the solved y and v."""

    values: Tensor  # [points, m], without the g_i
    gradients: Tensor  # [points, m, nx]
    convex: Tensor  # [points]: no singular Jacobian was met, nor a loss's negative curvature
    solved: Tensor  # [points]: y and v reached the accuracy asked for
    # The upper constraints [points, k] and their gradients [points, k, nx], if there are any.
    limits: Tensor | None = None
    limit_gradients: Tensor | None = None
    # With lower constraints: the largest at y, and where no y is feasible, a move of x toward one.
    lower_violation: Tensor | None = None
    rescue: Tensor | None = None
    accurate: Tensor = None  # type: ignore[assignment]  # [points]: solving again would add nothing
    # The largest values that count as no violation: [points, k], and [points] for lower_violation.
    limit_tolerances: Tensor = None  # type: ignore[assignment]
    lower_tolerance: Tensor = None  # type: ignore[assignment]
    error: Tensor | None = None  # the size of a correction of the values, [points, m + k]
    multipliers: Tensor | None = None  # of the lower constraints, [points, count]

    def __post_init__(self) -> None:
        defaults = {"limit_tolerances": self.limits, "lower_tolerance": self.lower_violation}
        for name, values in defaults.items():
            if values is not None and getattr(self, name) is None:
                object.__setattr__(self, name, constraint_tolerances(torch.ones_like(values)))

    def split(self, m: int) -> "Response":
        """With the values and gradients after the first m as the upper constraints'."""
        if self.values.shape[1] == m:
            return self
        first = {"values": self.values[:, :m], "gradients": self.gradients[:, :m]}
        return self.replace(
            limits=self.values[:, m:], limit_gradients=self.gradients[:, m:], **first
        )

    def joined(self) -> "Response":
        """The reverse of ``split``."""
        if self.limits is None or self.limit_gradients is None:
            return self
        gradients = torch.cat([self.gradients, self.limit_gradients], 1)
        return self.replace(values=torch.cat([self.values, self.limits], 1), gradients=gradients)

    @property
    def violation(self) -> Tensor:
        """The largest constraint above 0, at either level."""
        lower = self.lower_violation
        lower = torch.zeros_like(self.x[:, 0]) if lower is None else lower
        return lower if self.limits is None else torch.maximum(lower, self.limits.amax(1))

    @property
    def feasible(self) -> Tensor:
        """Where the constraints of both levels hold, [points]."""
        if self.limits is None:
            return ~self.lower_infeasible
        return ~(self.lower_infeasible | (self.limits > self.limit_tolerances).any(1))

    @property
    def lower_infeasible(self) -> Tensor:
        """Where no y is feasible."""
        if self.lower_violation is None:
            return torch.zeros_like(self.convex)
        return self.lower_violation > self.lower_tolerance

    @property
    def usable(self) -> Tensor:
        """Where the values and gradients mean something."""
        return self.finite & self.convex & ~self.lower_infeasible

    @property
    def guess(self) -> Guess:
        """x, y and v alone."""
        return Guess(self.x, self.y, self.v)

    @property
    def finite(self) -> Tensor:
        """Where the values and the gradients are finite, [points]."""
        whole = self.joined()
        return (whole.values.sum(1) + whole.gradients.sum((1, 2))).isfinite()


def feasibility_tolerance(dtype: torch.dtype) -> float:
    """The largest violation that counts as none, for a constraint whose gradient has length 1."""
    return 1e-7 if dtype == torch.float64 else 2e-5


def constraint_tolerances(slopes: Tensor) -> Tensor:
    """The same for gradients of these lengths, so that a constraint's units do not matter."""
    return feasibility_tolerance(slopes.dtype) * slopes.where((slopes > 0) & slopes.isfinite(), 1.0)


def full_accuracy(dtype: torch.dtype) -> float:
    """The relative error that counts as solved accurately."""
    return 1e-9 if dtype == torch.float64 else 5e-7


class Adjoints(NamedTuple):
    """The solution of a transposed system."""

    v: Tensor  # [points, k, size of C]
    regular: Tensor  # [points]: no fault was met, such as a singular or indefinite matrix
    solved: Tensor  # [points]: v reached the accuracy asked for


class System:
    """The optimality conditions, linearized at a solution.

    As it stands, it is for C = G, the residual of ``local``, and solves by a dense LU factor.
    A kind overrides what differs. Nothing is computed before it is asked for.
    """

    exact = False  # y and the adjoints have proved accurate, though less was asked for

    def __init__(self, local: Linearization) -> None:
        self.local = local

    def solve_transposed(self, rhs: Tensor, guess: Tensor | None = None) -> Adjoints:
        """v with (∂C/∂z)ᵀv = rhs [points, k, ny], padded with zeros to the size of z.

        An iterative solve starts at ``guess``, and shrinks its error as far as y's was to shrink.
        """
        v, singular = torch.linalg.solve_ex(self.local.jacobians().mT, rhs.mT)
        return Adjoints(v.mT, singular == 0, v.isfinite().flatten(1).all(1))

    def x_products(self, v: Tensor) -> Tensor:
        """(∂C/∂x)ᵀv [points, k, nx], for the adjoints of the last ``solve_transposed``."""
        return adjoint_products(self.local.residual, v, self.local.x)

    def error(self) -> Tensor | None:
        """What an iterative solve left of y's conditions, [points, ny]. None if y is exact."""
        return None

    def spread(self, rhs: Tensor) -> Tensor | float:
        """How far objectives with these slopes in y could vary, [points, k]. The effect of
        ``error`` on them must be a small share of that."""
        return torch.inf

    def limit_slopes(self) -> Tensor:
        """The lengths of the lower constraints' gradients in y, [points, count]."""
        return norm(self.local.limit_jacobians)

    def probe(self, rhs: Tensor) -> Tensor | bool:
        """Where a search finds no fault of y that the adjoints for ``rhs`` need not have met."""
        return True


@dataclass(frozen=True, eq=False)
class Solution:
    """The lower level's answer for some rows of x."""

    y: Tensor  # [points, ny]
    solved: Tensor  # [points]: y reached the accuracy asked for
    system: System
    # With lower constraints: their multipliers [points, count], and where no y is feasible.
    multipliers: Tensor | None = None
    infeasible: Tensor | None = None

    @property
    def violation(self) -> Tensor:
        """The largest lower constraint above 0, [points]. A term's own sets do not count."""
        count = 0 if self.multipliers is None else self.multipliers.shape[1]
        return pad(self.system.local.lower_limits.detach()[:, :count], (0, 1)).amax(1)


class Solver(ABC):
    """A kind of lower level. One instance serves a whole solve, and owns what it learns on the way.

    It is handed the oracle at each call, as the views of an oracle on other minibatches share it.
    """

    # How many nearby x may have other gradients that stationarity must take in, as at a kink.
    neighbours: ClassVar[int] = 0
    iterative: ClassVar[bool] = True  # it starts from the guesses of the adjoints
    precision: ClassVar[float] = 0.0  # the relative error of accurate values, beyond rounding

    quadratic = False  # f is known to be quadratic, and the lower constraints affine
    batched: ClassVar[bool] = True  # many points take little longer than one
    x_only_limits = False  # x reaches y only through the lower constraints
    preconditioner: Preconditioner | None = None  # that all iterative solves share

    @classmethod
    @abstractmethod
    def suiting(cls, oracle: Oracle) -> "Solver | None":
        """A solver for this problem, or None if it is of another kind."""

    @abstractmethod
    def solve(self, oracle: Oracle, x: Tensor, y: Tensor, reduction: Tensor | None) -> Solution:
        """y*(x) from the guess y. ``reduction`` [points] is how far the guess's error must shrink;
        without it, y is solved accurately."""

    def fresh(self) -> Self:
        """A solver for other work on a problem of this shape, without the preconditioner. It shares
        the rest, so whatever a kind keeps of a problem must be checked before each use."""
        return copy.copy(self)
