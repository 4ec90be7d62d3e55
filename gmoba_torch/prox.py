"""Nonsmooth convex terms g and closed convex sets X, each known by its proximal map.

    prox(x, t) = argmin_u t·g(u) + ‖u − x‖²/2

A set is the term that is 0 inside and infinite outside, so its prox is its projection. Each is
written for one point. In ``lower_term`` its arguments may depend on x, and keep their graph.
"""

from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from typing import Any, Union

import torch
from torch import Tensor

from gmoba_torch.core.devices import host_doubles
from gmoba_torch.core.errors import InputError, require_number

__all__ = ["L1", "Ball", "Box", "Constraint", "Custom", "GroupL2", "Integers", "Simplex", "Term"]

in_lower_term = ContextVar("in_lower_term", default=False)  # set while a solve calls that hook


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
        self.weight = _requiring(self.weight, self.weight >= 0, "L1 weight must be non-negative")

    def value(self, x: Tensor) -> Tensor:
        return (self.weight.to(x) * (x - self.center.to(x)).abs()).sum()

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        reach = step * self.weight.to(x)
        return clamped(self.center.to(x), x - reach, x + reach)


class GroupL2(Term):
    """weight·Σ_G ‖x_G‖₂ over disjoint groups G.

    ``groups`` lists each group's indices into the flattened x. Without it, each row of x (a
    vector along its last axis) is a group. In ``lower_term``, ``weight`` may be one for each group.
    """

    def __init__(self, weight: Any, groups: Sequence[Sequence[int]] | None = None) -> None:
        self.weight = _size("GroupL2 weight", weight, zero=True)
        try:
            self.groups = None if groups is None else [[int(j) for j in g] for g in groups]
        except TypeError as error:
            raise InputError("GroupL2 groups must be lists of indices: [[0, 1], [2]].") from error
        members = [j for group in self.groups or [] for j in group]
        if len(set(members)) < len(members) or min(members, default=0) < 0:
            raise InputError("GroupL2 groups must not overlap or hold negative indices.")

    def _norms(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Each group's norm, and each entry's group; an entry in none gets the number after."""
        if self.groups is None:
            return x.norm(dim=-1), None
        if any(j >= x.numel() for group in self.groups for j in group):
            raise InputError(f"GroupL2 groups must index the {x.numel()} entries of x.")
        owners = [len(self.groups)] * x.numel()
        for number, group in enumerate(self.groups):
            for j in group:
                owners[j] = number
        index = torch.tensor(owners, device=x.device)
        squares = x.new_zeros(len(self.groups) + 1).index_add(0, index, x.reshape(-1).square())[:-1]
        return torch.where(squares > 0, squares.where(squares > 0, 1.0).sqrt(), 0.0), index

    def _weight(self, x: Tensor) -> Any:
        return self.weight.to(x) if isinstance(self.weight, Tensor) else self.weight

    def value(self, x: Tensor) -> Tensor:
        return (self._weight(x) * self._norms(x)[0]).sum()

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        norms, index = self._norms(x)
        kept = (norms - step * self._weight(x)).clamp_min(0) / torch.where(norms > 0, norms, 1.0)
        if index is None:
            return x * kept.reshape((*x.shape[:-1], 1)[: x.ndim])
        return x * torch.cat([kept, x.new_ones(1)])[index].reshape(x.shape)


class Box(Constraint):
    """low ≤ x ≤ high. Both bounds broadcast against x and may be infinite."""

    separable = True

    def __init__(self, low: Any, high: Any) -> None:
        self.low = _constant("Box low", low, infinite=True)
        self.high = _constant("Box high", high, infinite=True)
        filled = (self.low <= self.high) & ~self.low.isposinf() & ~self.high.isneginf()
        self.high = _requiring(
            self.high, filled, "The Box is empty. Its high must be at least its low"
        )

    def project(self, x: Tensor) -> Tensor:
        return clamped(x, self.low.to(x), self.high.to(x))


class Integers(Box):
    """The whole numbers from ``low`` to ``high``, both included, for x or for a part of it.

    The problem's functions still get floats. Both bounds broadcast against x, and must be finite.
    """

    def __init__(self, low: Any, high: Any) -> None:
        low, high = _constant("Integers low", low).ceil(), _constant("Integers high", high).floor()
        super().__init__(
            low, _requiring(high, low <= high, "Integers needs a whole number from low to high")
        )

    def project(self, x: Tensor) -> Tensor:
        return super().project(x).round()


class Simplex(Constraint):
    """x ≥ 0, with all entries summing to ``total``."""

    def __init__(self, total: Any = 1.0) -> None:
        self.total = _size("Simplex total", total)

    def project(self, x: Tensor) -> Tensor:
        return project_on_simplex(x.reshape(-1), self.total).reshape(x.shape)


class Ball(Constraint):
    """‖x − center‖₂ ≤ radius."""

    def __init__(self, radius: Any = 1.0, center: Any = 0.0) -> None:
        self.radius = _size("Ball radius", radius)
        self.center = _constant("Ball center", center)

    def project(self, x: Tensor) -> Tensor:
        center = self.center.to(x).expand_as(x).reshape(-1)
        return project_on_ball(x.reshape(-1), self.radius, center).reshape(x.shape)


def clamped(value: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """``clamp``, whose own gradient is wrong where the two bounds are equal."""
    return value.clamp(low, high).where(low != high, low)


def project_on_ball(rows: Tensor, radius: Any, center: Tensor) -> Tensor:
    """Project each vector along the last axis on {‖u − center‖ ≤ radius}."""
    offset = rows - center
    return center + offset * (radius / offset.norm(dim=-1, keepdim=True).clamp_min(radius))


def project_on_simplex(rows: Tensor, total: Any = 1.0) -> Tensor:
    """Project each vector along the last axis on {u ≥ 0, Σu = total}."""
    rows = rows - rows.amax(-1, keepdim=True)  # keeps the total exact for large entries
    ordered = rows.sort(dim=-1, descending=True).values
    counts = torch.arange(1, rows.shape[-1] + 1, device=rows.device)
    threshold = ((ordered.cumsum(-1) - total) / counts).amax(-1, keepdim=True)
    return (rows - threshold).clamp_min(0)


def _follows_x(value: Any) -> bool:
    """Whether ``lower_term`` computed it from x, so that its graph must be kept."""
    return isinstance(value, Tensor) and (
        _is_batched(value) or (value.requires_grad and in_lower_term.get())
    )


def _is_batched(tensor: Tensor) -> bool:
    return torch.func.debug_unwrap(tensor).ndim > tensor.ndim


def _requiring(tensor: Tensor, valid: Tensor, rule: str) -> Tensor:
    """Refuse invalid entries. Where x led to them during a solve, NaN makes it back off instead."""
    if _follows_x(tensor) or _follows_x(valid) or in_lower_term.get():
        return tensor + torch.where(valid, 0.0, torch.nan).to(tensor)
    if not valid.all():
        raise InputError(f"{rule}, but got {tensor.tolist()!r:.200}.")
    return tensor


def _size(name: str, value: Any, *, zero: bool = False) -> Any:
    """A positive number, or tensor."""
    if isinstance(value, Tensor):
        value, kind = _constant(name, value), "non-negative" if zero else "positive"
        return _requiring(value, value >= 0 if zero else value > 0, f"{name} must be {kind}")
    require_number(name, value, zero=zero)
    return float(value)


def _constant(name: str, value: Any, *, infinite: bool = False) -> Tensor:
    if _follows_x(value):
        return value
    try:
        tensor = host_doubles(value).clone()
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or an array, but got {value!r}.") from error
    if tensor.isnan().any() or not (infinite or tensor.isfinite().all()):
        raise InputError(f"{name} must be finite, but got {value!r}.")
    return tensor
