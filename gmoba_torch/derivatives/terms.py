"""A problem's nonsmooth terms on flat rows, with the exact prox of their sum.

``NonsmoothTerms`` are the g_i and X, on x. ``LowerTerm`` is g(x, ·), on y, and may change with x.
The prox of a sum is in general not the composition of the proxes. These cases are exact, on each
entry of a variable, and any other is refused:

* any number of L1 terms, or one separable term, then a Box;
* L1 terms centred at 0, then GroupL2 terms on the same groups, then a Ball centred at 0;
* L1 terms centred at 0 with scalar weights, on a Simplex, where they are constant;
* one term alone, on any number of objectives, or one set alone.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.devices import as_user
from gmoba_torch.core.errors import InputError
from gmoba_torch.derivatives.layout import KeyPath, Layout, as_inequalities, describe
from gmoba_torch.derivatives.linearization import rows_of_jacobian
from gmoba_torch.prox import (
    L1,
    Ball,
    Box,
    Constraint,
    Custom,
    GroupL2,
    Integers,
    Simplex,
    Term,
    Terms,
    clamped,
    in_lower_term,
    project_on_ball,
    project_on_simplex,
)

# The objective that a term belongs to; None marks the constraint.
Placed = tuple[int | None, Term]


class NonsmoothTerms:
    """All g_i and X. It is false when there are none."""

    def __init__(
        self, regularizers: Sequence[Terms] | None, constraint: Terms, layout: Layout, m: int
    ) -> None:
        if regularizers is not None and len(regularizers) != m:
            raise InputError(
                f"There are {len(regularizers)} regularizers for {m} objectives. "
                "Give one per objective, with None where there is no term."
            )
        self.m, self.layout, self._polyhedra = m, layout, dict[Any, Tensor]()
        owners: list[tuple[int | None, Terms]] = [
            *enumerate(regularizers or []),
            (None, constraint),
        ]
        found = [(path, (i, term)) for i, spec in owners for path, term in _walk(spec, i)]
        self.has_regularizers = any(i is not None for _, (i, _) in found)
        self.has_constraint = any(i is None for _, (i, _) in found)
        self.blocks = [
            _Block(layout, path, placed) for path, placed in _by_entry(found, layout).items()
        ]

    def __bool__(self) -> bool:
        return bool(self.blocks)

    def values(self, x: Tensor) -> Tensor:
        """g_i(x) as [points, m]."""
        total = x.new_zeros(len(x), self.m)
        for block in self.blocks:
            for i, value in block.values(x[:, block.columns]):
                total[:, i] += value
        return total

    def prox(self, z: Tensor, weights: Tensor, step: Tensor) -> Tensor:
        """argmin_{u ∈ X} Σ_i weights_i·g_i(u) + Σ_j (u_j − z_j)²/(2·step_j).

        z is [points, size], weights [points, m], and step [points, 1] or from ``fit_steps``.
        """
        result = z.clone() if self.blocks else z
        for block in self.blocks:
            own_step = step if step.shape[1] == 1 else step[:, block.columns]
            result[:, block.columns] = block.prox(z[:, block.columns], weights, own_step)
        return result

    def project(self, x: Tensor) -> Tensor:
        """The nearest point of X for each row."""
        return self.prox(x, x.new_zeros(x.shape[0], self.m), x.new_ones(x.shape[0], 1))

    @property
    def has_integers(self) -> bool:
        return any(block.whole for block in self.blocks)

    def refuse_integers(self, who: str) -> None:
        if self.has_integers:
            raise InputError(
                f"{who} moves x by gradients, and cannot keep prox.Integers. Call solve instead."
            )

    def whole(self, like: Tensor) -> Tensor:
        """Which entries [size] are whole numbers. ``project`` keeps only their bounds."""
        mask = torch.zeros_like(like[0], dtype=torch.bool)
        for block in self.blocks:
            mask[block.columns] = block.whole
        return mask

    def rounded(self, x: Tensor) -> Tensor:
        """With those entries at the nearest whole number."""
        return (x.round() + 0.0).where(self.whole(x), x) if self.has_integers else x

    def hull(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Bounds [size] around X, which are infinite where none is known."""
        low, high = torch.full_like(like[0], -torch.inf), torch.full_like(like[0], torch.inf)
        for block in self.blocks:
            region, constants = block.constraint, block._constants_like(like)
            if type(region) is Box:
                low[block.columns], high[block.columns] = constants[-2:]
            elif type(region) is Simplex:
                low[block.columns], high[block.columns] = 0, float(region.total)
            elif type(region) is Ball:
                low[block.columns], high[block.columns] = (
                    constants[-1] + s * float(region.radius) for s in (-1, 1)
                )
        return low, high

    @property
    def only_boxes(self) -> bool:
        return not self.has_regularizers and all(type(b.constraint) is Box for b in self.blocks)

    @property
    def polyhedral(self) -> bool:
        """Whether ``bounds`` and ``sums`` say all: there are only boxes and simplices."""
        sets = {type(block.constraint) for block in self.blocks}
        return not self.has_regularizers and sets <= {Box, Simplex}

    def sums(self, like: Tensor) -> Tensor:
        """A row of ones [simplices, size] over the entries of each simplex."""
        return self._polyhedron(like)[2:]

    @property
    def unexportable(self) -> list[Term]:
        """The terms whose prox is the user's own code, or needs ``vmap``."""
        own = [term for block in self.blocks for _, term in block.others]
        sets = [block.constraint for block in self.blocks if block.constraint is not None]
        return own + [region for region in sets if type(region) not in (Box, Ball, Simplex)]

    def bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the largest x [points, size], for ``polyhedral`` terms."""
        low, high = self._polyhedron(like)[:2, None].expand(-1, len(like), -1)
        return low, high

    def _polyhedron(self, like: Tensor) -> Tensor:
        if (key := (like.dtype, like.device)) not in self._polyhedra:
            rows = [
                *self.project(
                    like.new_tensor([[-torch.inf], [torch.inf]]).expand(-1, like.shape[1])
                )
            ]
            for block in (own for own in self.blocks if type(own.constraint) is Simplex):
                rows.append(torch.zeros_like(rows[0]))
                for row, value in zip((*rows[:2], rows[-1]), (0, torch.inf, 1), strict=True):
                    row[block.columns] = value
            self._polyhedra[key] = torch.stack(rows)
        return self._polyhedra[key]

    def fit_steps(self, steps: Tensor) -> Tensor:
        """Steps [points, size], averaged over each entry whose prox needs a single step."""
        steps = steps.clone()
        for block in self.blocks:
            if block.others or not isinstance(block.constraint, Box | None):
                steps[:, block.columns] = steps[:, block.columns].mean(1, keepdim=True)
        return steps


class _Block:
    """The terms on one run of columns."""

    def __init__(self, layout: Layout, path: KeyPath, placed: list[Placed]) -> None:
        self.name = describe(layout.name, path)
        self.columns, self.shape = layout.span(path)
        self.constraint = next((term for i, term in placed if i is None), None)
        # Whole numbers are a box and a mask. As a projection they would flatten every derivative.
        self.whole = isinstance(self.constraint, Integers)
        if isinstance(self.constraint, Integers):
            self.constraint = Box(self.constraint.low, self.constraint.high)
        self.l1 = [(i, term) for i, term in placed if i is not None and type(term) is L1]
        self.others = [(i, term) for i, term in placed if i is not None and type(term) is not L1]
        if any(
            isinstance(vars(t).get("weight"), Tensor) and t.weight.ndim
            for _, t in self.others
            if type(t) is GroupL2
        ):
            raise InputError("On x, GroupL2 takes one weight for all groups.")
        if not self._is_exact():
            names = " + ".join(str(term) for _, term in placed)
            raise InputError(
                f"There is no exact prox for {names} on {self.name}. Put these terms on different "
                "entries of a dict x, or give their sum as one prox.Custom."
            )
        constants = [t for _, term in self.l1 for t in (term.weight, term.center)]
        if type(self.constraint) is Box:
            constants += [self.constraint.low, self.constraint.high]
        if type(self.constraint) is Ball:
            constants.append(self.constraint.center)
        flat = [self._as_row(constant) for constant in constants]
        self._constants = {(torch.float64, torch.device("cpu")): flat}

    def _as_row(self, constant: Tensor) -> Tensor:
        try:
            return constant.expand(self.shape).reshape(-1) if constant.ndim else constant
        except RuntimeError as error:
            raise InputError(
                f"A term has an array of shape {tuple(constant.shape)}, which does not broadcast "
                f"to the shape {self.shape} of {self.name}."
            ) from error

    def _is_exact(self) -> bool:
        others, region = [term for _, term in self.others], self.constraint
        centred = all(not term.center.any() for _, term in self.l1)
        if not others and (not self.l1 or isinstance(region, Box | None)):
            return True
        if isinstance(region, Simplex):
            return not others and centred and all(not term.weight.ndim for _, term in self.l1)
        groups = [term.groups for term in others if type(term) is GroupL2]
        if len(groups) == len(others) and all(entry == groups[0] for entry in groups):
            return centred and (
                region is None or (type(region) is Ball and not region.center.any())
            )
        alone = not self.l1 and all(term is others[0] for term in others)
        return alone and (region is None or (isinstance(region, Box) and others[0].separable))

    def _constants_like(self, x: Tensor) -> list[Tensor]:
        # Cached, since a copy from the host on every step would stall a GPU.
        key = (x.dtype, x.device)
        if key in self._constants:
            return self._constants[key]
        moved = [t.to(x.device, x.dtype) for t in next(iter(self._constants.values()))]
        if not torch.compiler.is_compiling():  # whose tensors are not real ones
            self._constants[key] = moved
        return moved

    def values(self, x: Tensor) -> Iterator[tuple[int, Tensor]]:
        constants = self._constants_like(x)
        for k, (i, _) in enumerate(self.l1):
            yield i, (constants[2 * k] * (x - constants[2 * k + 1]).abs()).sum(1)
        for i, term in self.others:
            yield i, over_points(term.value, x.reshape(len(x), *self.shape)).reshape(len(x))

    def prox(self, z: Tensor, weights: Tensor, step: Tensor) -> Tensor:
        constants = self._constants_like(z)
        if self.l1 and not isinstance(self.constraint, Simplex):
            reaches = [
                step * weights[:, i, None] * constants[2 * k] for k, (i, _) in enumerate(self.l1)
            ]
            z = _prox_of_l1_sum(z, reaches, constants[1 : 2 * len(reaches) : 2])
        shaped = (z.shape[0], *self.shape)
        if self.others:
            term = self.others[0][1]
            if type(term) is GroupL2:
                total = sum(weights[:, i] * vars(other)["weight"] for i, other in self.others)
                term = GroupL2(1.0, term.groups)
            else:
                total = sum(weights[:, i] for i, _ in self.others)
            z = over_points(term.prox, z.reshape(shaped), step[:, 0] * total).reshape(z.shape)
        if type(self.constraint) is Box:
            return z.clamp(constants[-2], constants[-1])
        if type(self.constraint) is Simplex:
            return project_on_simplex(z, self.constraint.total)
        if type(self.constraint) is Ball:
            return project_on_ball(z, self.constraint.radius, constants[-1])
        if self.constraint is not None:
            return over_points(self.constraint.prox, z.reshape(shaped), step[:, 0]).reshape(z.shape)
        return z


def over_points(function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    try:
        return torch.vmap(function)(*arguments)
    except (RuntimeError, ValueError):
        results = [function(*point) for point in zip(*arguments, strict=True)]
        return torch.stack([torch.as_tensor(result).to(arguments[0]) for result in results])


def _prox_of_l1_sum(z: Tensor, reaches: list[Tensor], centers: list[Tensor]) -> Tensor:
    """argmin_u Σ_k reach_k·|u − center_k| + (u − z)²/2, for each coordinate.

    Just right of a centre, the objective's slope vanishes at z + Σ reach − 2·Σ_{passed} reach.
    The minimiser is the least of those roots after each is raised to its centre.
    """
    left_root = z + sum(reaches)
    result = left_root
    for center in centers:
        passed = sum(
            reach * (other <= center) for reach, other in zip(reaches, centers, strict=True)
        )
        result = torch.minimum(result, torch.maximum(center, left_root - 2 * passed))
    return result


def _walk(spec: Any, owner: int | None, path: KeyPath = ()) -> Iterator[tuple[KeyPath, Term]]:
    if isinstance(spec, Mapping | tuple | list):
        for key, branch in spec.items() if isinstance(spec, Mapping) else enumerate(spec):
            yield from _walk(branch, owner, (*path, key))
    elif spec is not None:
        if isinstance(spec, type) or not (hasattr(spec, "value") and hasattr(spec, "prox")):
            raise InputError(
                f"{spec!r} is not a term. Give an instance such as prox.L1(0.1) or "
                "prox.Simplex(), or an object with value(x) and prox(x, step)."
            )
        if owner is not None and isinstance(spec, Constraint):
            raise InputError(f"{spec} is a set. Pass it as constraint=, not in regularizers=.")
        if owner is None and isinstance(spec, L1 | GroupL2):
            raise InputError(f"{spec} is not a set. Pass it in regularizers=, not as constraint=.")
        yield path, spec


def asks_for_integers(constraint: Terms) -> bool:
    return any(isinstance(term, Integers) for _, term in _walk(constraint, None))


def _by_entry(found: list[tuple[KeyPath, Placed]], layout: Layout) -> dict[KeyPath, list[Placed]]:
    """Group terms by the entry that they cover, splitting one that spans another's entry."""
    grouped: dict[KeyPath, list[Placed]] = {}
    wrapped = {id(t): t if isinstance(t, Term) else Custom(t.value, t.prox) for _, (_, t) in found}
    nested = any(a != b and b[: len(a)] == a for a, _ in found for b, _ in found)
    for path, (owner, given) in found:
        layout.span(path)
        term, entries = wrapped[id(given)], [path]
        if nested and term.separable:
            entries = [entry for entry in layout.paths if entry[: len(path)] == path]
        for entry in entries:
            grouped.setdefault(entry, []).append((owner, term))
    for outer in grouped:
        for inner in grouped:
            if outer != inner and inner[: len(outer)] == outer:
                raise InputError(
                    f"There is no exact prox for {grouped[outer][0][1]} on "
                    f"{describe(layout.name, outer)} with {grouped[inner][0][1]} on "
                    f"{describe(layout.name, inner)}. Give both for each entry, in dicts."
                )
    return grouped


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
        if any(isinstance(term, Integers) for term in sets):
            raise InputError(
                f"prox.Integers is for x, as whole numbers in {name} would have no derivative. "
                "Use prox.Box in lower_term."
            )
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
