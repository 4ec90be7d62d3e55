"""The problem's ``lower_term`` on flat rows: its value, its prox and that prox's Jacobian."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.devices import as_user
from gmoba_torch.core.errors import InputError
from gmoba_torch.derivatives.layout import KeyPath, Layout, as_inequalities, describe
from gmoba_torch.derivatives.linearization import rows_of_jacobian
from gmoba_torch.derivatives.terms import NonsmoothTerms, over_points
from gmoba_torch.prox import L1, Box, Constraint, Simplex, Term, clamped, in_lower_term

_CONSTANTS: dict[type, dict[str, int]] = {
    L1: {"weight": 0, "center": 1},
    Box: {"low": 2, "high": 3},
}


class LowerTerm:
    """g(x, y), from a term, a list of terms to add, or a dict of those for y's entries."""

    def __init__(
        self, make: Callable[[Any], Any], x_layout: Layout, y_layout: Layout, x: Tensor, y: Tensor
    ) -> None:
        self._make, self._x_layout, self._y_layout = make, x_layout, y_layout
        self.over_points: Callable[..., Tensor] = over_points  # how rows are batched
        placed = list(self._placed(as_user(make, x_layout.unflatten(x)), ()))
        if not placed:
            raise InputError(
                "lower_term must return a term such as prox.L1(x.exp()), but gave none."
            )
        for path, terms in placed:
            self._require_exact(path, terms, y)
        self.separable = all(term.separable for _, terms in placed for term in terms)
        kinds = {type(term) for _, terms in placed for term in terms}
        self.entrywise, self.polyhedral = kinds <= {L1, Box}, kinds <= {L1, Box, Simplex}
        self.has_l1, self.has_set = L1 in kinds, any(issubclass(k, Constraint) for k in kinds)

    def _placed(self, spec: Any, path: KeyPath) -> Iterator[tuple[KeyPath, list[Term]]]:
        by_position = isinstance(spec, tuple | list) and path in dict(self._y_layout.sequences)
        if isinstance(spec, Mapping) or by_position:
            for key, branch in enumerate(spec) if by_position else spec.items():
                yield from self._placed(branch, (*path, key))
        elif spec is not None:
            terms = list(spec) if isinstance(spec, tuple | list) else [spec]
            if not all(isinstance(term, Term) for term in terms):
                raise InputError(
                    "lower_term must return a prox term such as prox.L1(x.exp()), or a list or a "
                    f"dict of them, but gave {type(spec).__name__}."
                )
            # In this order, the proxes of the sums that are allowed compose.
            yield path, sorted(terms, key=lambda t: (isinstance(t, Constraint), type(t) is not L1))

    def _require_exact(self, path: KeyPath, terms: list[Term], y: Tensor) -> None:
        (columns, shape), name = self._y_layout.span(path), describe("y", path)
        sets = [term for term in terms if isinstance(term, Constraint)]
        if len(terms) > 1:
            others = [term for term in terms if term not in sets]
            if (
                len(sets) > 1
                or len({type(term) for term in others}) < len(others)
                or (sets and isinstance(sets[0], Simplex))
            ):
                raise InputError(
                    f"There is no exact prox for {' + '.join(map(str, terms))} on {name}. Give "
                    "their sum as one prox.Custom, or move a set to lower_constraints."
                )
            NonsmoothTerms(
                others, next(iter(sets), None), Layout(name, ((),), (shape,)), len(others)
            )
        for term in terms:
            try:
                fits = term.prox(y[columns].reshape(shape), y.new_ones(())).shape == shape
            except RuntimeError:
                fits = False
            if not fits:
                raise InputError(
                    f"The arrays of lower_term's {term} do not fit the shape {shape} of {name}."
                )

    def _blocks(self, x: Tensor) -> list[tuple[slice, tuple[int, ...], list[Term]]]:
        token = in_lower_term.set(True)
        try:
            spec = as_user(self._make, self._x_layout.unflatten(x))
        finally:
            in_lower_term.reset(token)
        return [(*self._y_layout.span(path), terms) for path, terms in self._placed(spec, ())]

    def _at_one(self, x: Tensor, z: Tensor, step: Tensor) -> Tensor:
        """The prox, and after it the value there."""
        value = z.new_zeros(1)
        for columns, shape, terms in self._blocks(x):
            part = z[columns].reshape(shape)
            for term in terms:
                part = term.prox(part, step)
            value = value + sum(t.value(part) for t in terms if not isinstance(t, Constraint))
            z = torch.cat([z[: columns.start], part.reshape(-1), z[columns.stop :]])
        return torch.cat([z, value])

    def _constants_at_one(self, x: Tensor, y: Tensor) -> Tensor:
        rows = [torch.full_like(y, value) for value in (0, 0, -torch.inf, torch.inf)]
        for columns, shape, terms in self._blocks(x):
            for term in terms:
                for name, k in _CONSTANTS.get(type(term), {}).items():
                    own = vars(term)[name].to(y).expand(shape).reshape(-1)
                    rows[k] = torch.cat([rows[k][: columns.start], own, rows[k][columns.stop :]])
        return torch.stack(rows)

    def constants(self, x: Tensor, y: Tensor) -> Tensor:
        """The weights and centres of ``L1``, and the bounds of ``Box``, as [points, 4, ny]."""
        return self.over_points(self._constants_at_one, x, y.detach())

    def fixed(self, x: Tensor, y: Tensor) -> Tensor:
        """What ``prox`` takes in place of x, for many calls at one x.

        Where the ``constants`` say all, they spare each call the user's function and ``vmap``.
        """
        return self.constants(x, y) if self.entrywise else x

    def _inequalities_at_one(self, x: Tensor, y: Tensor) -> Tensor:
        rows = [y[:0]]
        for columns, shape, terms in self._blocks(x):
            part = y[columns].reshape(shape)
            for term in terms:
                if isinstance(term, Box):
                    rows += [term.low.to(y) - part, part - term.high.to(y)]
                elif isinstance(term, Simplex):
                    rows += [-part, part.sum() - term.total, term.total - part.sum()]
        return as_inequalities(rows, y, "lower_term")

    def inequalities(self, x: Tensor, y: Tensor) -> Tensor:
        """Its boxes and simplices as values [points, k] that must be ≤ 0."""
        return self.over_points(self._inequalities_at_one, x, y)

    def inside(self, x: Tensor, y: Tensor, share: float) -> Tensor:
        """A mean of feasible points within this share of y's size, which lies off y's bounds."""
        reach, none = share * (1 + y.abs()), torch.zeros_like(y[:, 0])
        around = y + reach, y - reach, y.mean(1, keepdim=True).expand_as(y)
        return torch.stack([self.prox(x, own, none)[0] for own in around]).mean(0)

    def prox(self, x: Tensor, z: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """The prox of step·g(x, ·) at z [points, ny] for ``step`` [points], and g's value there."""
        if x.ndim == 3:
            weight, centre, low, high = x.unbind(1)
            reach = step[:, None] * weight
            point = clamped(clamped(centre, z - reach, z + reach), low, high)
            return point, (weight * (point - centre).abs()).sum(1)
        both = self.over_points(self._at_one, x, z, step)
        return both[:, :-1], both[:, -1]

    def jacobian(self, x: Tensor, z: Tensor, step: Tensor) -> Tensor:
        """∂prox/∂z, [points, ny, ny]; for a separable term only its diagonal, [points, ny]."""
        z = z.detach().requires_grad_()
        point = self.prox(x, z, step)[0]
        if not point.requires_grad:
            raise InputError(
                "lower_term's prox must be written with torch, so that it has a derivative."
            )
        if self.separable:
            return torch.autograd.grad(point.sum(), z)[0]
        return rows_of_jacobian(point, z)
