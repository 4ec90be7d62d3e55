"""Nonsmooth convex terms g_i and closed convex sets X."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Union

import torch
from torch import Tensor

from gmoba_torch.core.errors import InputError, require_number

__all__ = ["L1", "Ball", "Box", "Constraint", "Custom", "GroupL2", "Simplex", "Term"]


class Term:
    """A convex function of x, or of one entry of a dict x.

    Subclass it with ``value`` and ``prox``, written for one point. Set ``separable`` if the term
    is a sum of one function over the coordinates; it then combines with a ``Box``.
    """

    separable = False

    def value(self, x: Tensor) -> Tensor:
        """g(x), a scalar."""
        raise InputError(f"{self} needs a method value(x).")

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        """argmin_u step·g(u) + ‖u − x‖²/2, for a scalar step ≥ 0."""
        raise InputError(f"{self} needs a method prox(x, step).")

    def __repr__(self) -> str:
        return type(self).__name__


class Constraint(Term):
    """A closed convex set. Subclass it with ``project``, written for one point."""

    def project(self, x: Tensor) -> Tensor:
        """The point of the set that is nearest to x."""
        raise InputError(f"{self} needs a method project(x).")

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        return self.project(x)


Terms = Union[Term, Mapping[str, "Terms"], None]  # noqa: UP007  (the alias refers to itself)


class Custom(Term):
    """A term from two functions: ``value(x)`` and ``prox(x, step)``."""

    def __init__(
        self,
        value: Callable[[Tensor], Tensor],
        prox: Callable[[Tensor, Tensor], Tensor],
        *,
        separable: bool = False,
    ) -> None:
        self._value, self._prox, self.separable = value, prox, separable

    def value(self, x: Tensor) -> Tensor:
        return self._value(x)

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        return self._prox(x, step)


class L1(Term):
    """Σ_j weight_j·|x_j − center_j|. Both arguments broadcast against x."""

    separable = True

    def __init__(self, weight: Any, center: Any = 0.0) -> None:
        self.weight = _constant("L1 weight", weight)
        self.center = _constant("L1 center", center)
        if (self.weight < 0).any():
            raise InputError(f"L1 weight must be non-negative, but got {weight!r}.")

    def value(self, x: Tensor) -> Tensor:
        return (self.weight.to(x) * (x - self.center.to(x)).abs()).sum()

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        reach = step * self.weight.to(x)
        return self.center.to(x).clamp(x - reach, x + reach)


class GroupL2(Term):
    """weight·Σ_G ‖x_G‖₂ over disjoint groups G.

    ``groups`` lists each group's indices into the flattened x. Without it, each row of x (a
    vector along its last axis) is a group.
    """

    def __init__(self, weight: float, groups: Sequence[Sequence[int]] | None = None) -> None:
        require_number("GroupL2 weight", weight, zero=True)
        self.weight = float(weight)
        try:
            self.groups = None if groups is None else [[int(j) for j in g] for g in groups]
        except TypeError as error:
            raise InputError("GroupL2 groups must be lists of indices: [[0, 1], [2]].") from error
        members = [j for group in self.groups or [] for j in group]
        if len(set(members)) < len(members) or min(members, default=0) < 0:
            raise InputError("GroupL2 groups must not overlap or hold negative indices.")

    def _norms(self, x: Tensor) -> list[tuple[list[int], Tensor]]:
        flat = x.reshape(-1)
        if any(j >= len(flat) for group in self.groups or [] for j in group):
            raise InputError(f"GroupL2 groups must index the {len(flat)} entries of x.")
        return [(group, flat[group].norm()) for group in self.groups or []]

    def value(self, x: Tensor) -> Tensor:
        if self.groups is None:
            return self.weight * x.norm(dim=-1).sum()
        return self.weight * sum((norm for _, norm in self._norms(x)), x.new_zeros(()))

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        def kept(norm: Tensor) -> Tensor:
            return (norm - step * self.weight).clamp_min(0) / torch.where(norm > 0, norm, 1.0)

        if self.groups is None:
            return x * kept(x.norm(dim=-1, keepdim=True))
        factors = torch.ones_like(x).reshape(-1)
        for group, norm in self._norms(x):
            factors[group] = kept(norm)
        return x * factors.reshape(x.shape)


class Box(Constraint):
    """low ≤ x ≤ high. Both bounds broadcast against x and may be infinite."""

    separable = True

    def __init__(self, low: Any, high: Any) -> None:
        self.low = _constant("Box low", low, infinite=True)
        self.high = _constant("Box high", high, infinite=True)
        if ((self.low > self.high) | self.low.isposinf() | self.high.isneginf()).any():
            raise InputError(f"The Box is empty: low={low!r}, high={high!r}. Make low ≤ high.")

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(self.low.to(x), self.high.to(x))


class Simplex(Constraint):
    """x ≥ 0, with all entries summing to ``total``."""

    def __init__(self, total: float = 1.0) -> None:
        require_number("Simplex total", total)
        self.total = float(total)

    def project(self, x: Tensor) -> Tensor:
        return project_on_simplex(x.reshape(-1), self.total).reshape(x.shape)


class Ball(Constraint):
    """‖x − center‖₂ ≤ radius."""

    def __init__(self, radius: float = 1.0, center: Any = 0.0) -> None:
        require_number("Ball radius", radius)
        self.radius = float(radius)
        self.center = _constant("Ball center", center)

    def project(self, x: Tensor) -> Tensor:
        center = self.center.to(x)
        return center + (x - center) * (self.radius / (x - center).norm().clamp_min(self.radius))


def project_on_simplex(rows: Tensor, total: float = 1.0) -> Tensor:
    """Project each vector along the last axis on {u ≥ 0, Σu = total}."""
    rows = rows - rows.amax(-1, keepdim=True)  # keeps the total exact for large entries
    ordered = rows.sort(dim=-1, descending=True).values
    counts = torch.arange(1, rows.shape[-1] + 1, device=rows.device)
    threshold = ((ordered.cumsum(-1) - total) / counts).amax(-1, keepdim=True)
    return (rows - threshold).clamp_min(0)


def _constant(name: str, value: Any, *, infinite: bool = False) -> Tensor:
    try:
        tensor = torch.as_tensor(value, dtype=torch.float64, device="cpu").detach().clone()
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or an array, but got {value!r}.") from error
    if tensor.isnan().any() or not (infinite or tensor.isfinite().all()):
        raise InputError(f"{name} must be finite, but got {value!r}.")
    return tensor
