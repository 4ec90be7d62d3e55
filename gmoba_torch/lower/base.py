"""What a method may ask of a lower level, whatever its kind."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from gmoba_torch.core.rows import Rows, norm
from gmoba_torch.derivatives.oracle import Oracle


@dataclass(frozen=True, eq=False)
class Guess(Rows):
    """x [points, nx], with guesses of y [points, ny] and of the adjoints v [points, m, ny]."""

    x: Tensor
    y: Tensor
    v: Tensor


@dataclass(frozen=True, eq=False)
class Response(Guess):
    """φ_i(x) = F_i(x, y*(x)) and its gradient, with the solved y and v."""

    values: Tensor  # [points, m], without the g_i
    gradients: Tensor  # [points, m, nx]
    convex: Tensor  # [points]: no direction of negative or zero curvature was met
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

    def __post_init__(self) -> None:
        for name, own in (
            ("limit_tolerances", self.limits),
            ("lower_tolerance", self.lower_violation),
        ):
            if own is not None and getattr(self, name) is None:
                object.__setattr__(
                    self, name, torch.full_like(own, feasibility_tolerance(own.dtype))
                )

    def split(self, m: int) -> "Response":
        """With the values and gradients after the first m as the upper constraints'."""
        if self.values.shape[1] == m:
            return self
        own = {"values": self.values[:, :m], "gradients": self.gradients[:, :m]}
        return self.replace(limits=self.values[:, m:], limit_gradients=self.gradients[:, m:], **own)

    def constrained(self, oracle: Oracle, for_x: Tensor, for_y: Tensor) -> "Response":
        """``split``, with tolerances from the partial derivatives, each [points, m + k, size]."""
        if (own := self.split(oracle.m)) is self:
            return self
        partials = torch.cat([for_x * oracle.extent.widths, for_y], 2)[:, oracle.m :]
        return own.replace(limit_tolerances=constraint_tolerances(norm(partials)))

    def joined(self) -> "Response":
        """The reverse of ``split``."""
        if self.limits is None or self.limit_gradients is None:
            return self
        gradients = torch.cat([self.gradients, self.limit_gradients], 1)
        return self.replace(values=torch.cat([self.values, self.limits], 1), gradients=gradients)

    @property
    def violation(self) -> Tensor:
        """The largest constraint above 0, at either level."""
        lower = (
            torch.zeros_like(self.x[:, 0]) if self.lower_violation is None else self.lower_violation
        )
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


@dataclass(frozen=True)
class LowerLevel(ABC):
    """y as a function of x. ``reduction`` [points] is how far the guesses' errors must shrink;
    without it, they are solved accurately."""

    oracle: Oracle

    # How many nearby x may have other gradients that stationarity must take in, as at a kink.
    neighbours: ClassVar[int] = 0
    precision: ClassVar[float] = (
        0.0  # the relative error of accurate values, where it is more than rounding
    )

    @abstractmethod
    def solve(self, x: Tensor, y: Tensor, reduction: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """y*(x) [points, ny] from the guess y, and whether each point got that far."""

    @abstractmethod
    def respond(
        self,
        guess: Guess,
        reduction: Tensor | None = None,
        *,
        probe: bool = False,
        corrected: bool = False,
    ) -> Response:
        """y*(x), the objectives' implicit gradients, and how far to trust both.

        ``corrected`` cancels the first-order effect on the values of the error left in y.
        ``probe`` also looks for a fault of the lower level that the gradients need not meet.
        """
