"""Several members of a family as one oracle, by ``vmap`` over the data in which they differ.

Each row of x ends with its member's number, so that a solver may drop or repeat rows at will. The
``Stacker`` finds which members can share such a ``StackedOracle``, by checking that a few of them
get the same values stacked as alone.
"""

import copy
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._pytree import tree_map

from gmoba_torch.core.errors import InputError
from gmoba_torch.derivatives.attributes import Attributes, Withheld, is_number, same
from gmoba_torch.derivatives.batching import batched_oracle, similar_oracle
from gmoba_torch.derivatives.isolation import twice_differentiable
from gmoba_torch.derivatives.layout import Extent, Layout
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import one_start
from gmoba_torch.derivatives.terms import NonsmoothTerms
from gmoba_torch.lower import lower_level
from gmoba_torch.problem import BilevelProblem


def numbered(x: Tensor, members: int) -> Tensor:
    """Rows [members·points, nx], in the members' order, with each one's number appended."""
    numbers = torch.arange(members, device=x.device).repeat_interleave(len(x) // members)
    return torch.cat([x, numbers[:, None].to(x)], 1)


def member_numbers(x: Tensor) -> Tensor:
    return x[:, -1].detach().round().long()


def same_terms(first: BilevelProblem, second: BilevelProblem) -> bool:
    in_same_set = same(first.constraint, second.constraint)
    return in_same_set and same(first.regularizers, second.regularizers)


class StackedTerms(NonsmoothTerms):
    """Each member's own g_i and X, for rows that ``numbered`` gave."""

    def __init__(self, first: NonsmoothTerms, problems: Sequence[BilevelProblem]) -> None:
        vars(self).update(vars(first))
        alike = all(same_terms(problems[0], other) for other in problems)
        self.members = [
            NonsmoothTerms(own.regularizers, own.constraint, first.layout, first.m)
            for own in problems[: 1 if alike else None]
        ]
        self.blocks = [block for own in self.members for block in own.blocks]

    def of(self, member: int) -> NonsmoothTerms:
        return self.members[member if len(self.members) > 1 else 0]

    def _each(self, name: str, x: Tensor, *rows: Tensor) -> Tensor:
        rows = x[:, :-1], *rows
        if len(self.members) == 1:
            return getattr(self.members[0], name)(*rows)
        numbers, order = member_numbers(x).sort(stable=True)
        counts = numbers.bincount(minlength=len(self.members)).tolist()
        shares = zip(self.members, *(t[order].split(counts) for t in rows), strict=True)
        results = [getattr(terms, name)(*share) for terms, *share in shares if len(share[0])]
        return torch.cat(results)[order.argsort()]

    def values(self, x: Tensor) -> Tensor:
        return self._each("values", x)

    def prox(self, z: Tensor, weights: Tensor, step: Tensor) -> Tensor:
        return torch.cat([self._each("prox", z, weights, step), z[:, -1:]], 1)


class StackedOracle(Oracle):
    """One problem's ``oracle`` on numbered rows.

    Given ``members``, that problem is a ``template`` with their signature. It holds their leaves
    during each call, of which those at the positions ``varying`` are stacked or withheld.
    """

    terms: StackedTerms

    def __init__(
        self,
        oracle: Oracle,
        template: Attributes | None = None,
        members: Sequence[Attributes] = (),
        varying: Collection[int] = (),
    ) -> None:
        vars(self).update(vars(oracle), solver=lower_level(oracle).solver.fresh())
        self.lower_solver = None  # it takes one member's x at a time, and training has hundreds
        self._single, self._template = oracle, template
        known = oracle.extent  # a row's last entry is its member's number, which never moves
        self._extents = [Extent(*(pad(own, (0, 1)) for own in (known.centre, known.widths)))]
        problems = [member.problem for member in members] or [oracle.problem]
        self.terms = StackedTerms(oracle.terms, problems)
        if oracle.lower_term is not None:
            self.lower_term = copy.copy(oracle.lower_term)
            self.lower_term.over_points = self._over_members
        if template is None:
            return
        self._shared = [Withheld() if k in varying else v for k, v in enumerate(members[0].leaves)]
        self._columns = {
            k: [one.leaves[k] for one in members] for k in varying if is_number(template.leaves[k])
        }
        self._count, self._stacks = len(members), list[Tensor]()

    def members_of(self, x: Tensor) -> Tensor:
        return member_numbers(x)

    def on_rows(self, level: str, x: Tensor, y: Tensor) -> list[Tensor]:
        if self._template is None:
            return self._single.on_rows(level, x[:, :-1], y)
        with twice_differentiable(recurrent=False):
            return list(self._over_members(self._single.one_point(level, None), x, y))

    def _over_members(self, function: Callable[..., Any], x: Tensor, *rows: Tensor) -> Any:
        """A function of one point, on rows. They are laid out [members, points] so that no
        member's data is copied for each of its points."""
        if (template := self._template) is None:
            assert self._single.lower_term is not None
            return self._single.lower_term.over_points(function, x[:, :-1], *rows)

        def for_member(data: list[Tensor], *points: Tensor) -> Any:
            leaves = list(self._shared)
            for k, tensor in zip(self._columns, data, strict=True):
                leaves[k] = tensor
            with template.replaced_by(leaves):
                return torch.vmap(function)(*points)

        stacks = self._stacks = self._stacks or [_stacked(c, x) for c in self._columns.values()]
        present, member = member_numbers(x).unique(return_inverse=True)
        if len(present) < self._count:
            stacks = [stack[present] for stack in stacks]
        counts = torch.nn.functional.one_hot(member).cumsum(0)
        slot = counts.gather(1, member[:, None])[:, 0] - 1
        shape = len(present), int(counts[-1].max())
        grids = [
            t[0].detach().expand(*shape, *t.shape[1:]).index_put((member, slot), t)
            for t in (x[:, :-1], *rows)
        ]
        return tree_map(lambda grid: grid[member, slot], torch.vmap(for_member)(stacks, *grids))


def _stacked(leaves: list[Any], like: Tensor) -> Tensor:
    """Whole numbers become floats, whose division and powers are Python's."""
    is_tensor = isinstance(leaves[0], Tensor)
    return torch.stack(leaves).detach() if is_tensor else like.new_tensor(leaves)


_TRIED_MEMBERS = 3
_OFF_START = 0.1  # at a start of zeros, many different functions agree
_MOST_SHAPES = 256


class Member(Attributes):
    """A problem of a family. Members are stacked only if their ``key`` is equal too."""

    def __init__(self, problem: BilevelProblem, seed: int = 0, context: Any = None) -> None:
        super().__init__(problem)
        self.seed, self.context = seed, context
        self.key: Hashable = None
        self.name = ""  # for messages
        self.oracle: Oracle | None = None

    @cached_property
    def start(self) -> tuple[tuple[Layout, Layout], Tensor, Tensor]:
        """The layouts of x and y, and one row of each."""
        return one_start(self.problem, self.seed)


@dataclass
class _Signature:
    """What is known of the members with one signature. Leaves are given by their position."""

    template: Member | None = None
    stackable: set[int] = field(default_factory=set)  # leaves that may differ within a stack
    splitting: set[int] = field(default_factory=set)  # and those that may not


class Stacker:
    """Members are stacked only where each then gets its own values.

    The stacked functions see no attribute that differs, except as a stacked tensor. If they need
    one as it is, as a count or a closure, they raise, and the members are grouped by its value.
    """

    def __init__(self) -> None:
        self._first_oracles: dict[Hashable, Oracle] = {}
        self._signatures: dict[Hashable, _Signature] = {}

    def oracle(self, member: Member) -> Oracle:
        """The member's own. The trials of how to batch and solve it are run once for each shape."""
        if member.oracle is not None:
            return member.oracle
        problem, (layouts, x, y) = member.problem, member.start
        known = self._first_oracles.get(key := (member.signature, layouts, x.dtype, x.device))
        oracle = known and similar_oracle(known, problem, x, y)
        if oracle is None:
            # "auto" would choose by a race, and a resumed training must choose the same.
            try:
                oracle = batched_oracle(problem, layouts, x, y, member.seed, "vmap")
            except InputError:
                oracle = batched_oracle(problem, layouts, x, y, member.seed, "loop")
            lower_level(oracle)  # chosen here, so that the members of this shape need no trial
            _remember(self._first_oracles, key, oracle)
        member.oracle = oracle
        return oracle

    def groups(self, members: Sequence[Member]) -> list[list[Member]]:
        """The members, in groups that ``stacked`` takes."""
        by_signature: dict[Hashable, list[Member]] = {}
        for member in members:
            by_signature.setdefault((member.signature, member.key), []).append(member)
        return [part for group in by_signature.values() for part in self._split(group)]

    def stacked(self, group: Sequence[Member]) -> StackedOracle:
        """Their oracle for numbered rows."""
        if varying := _varying(group):
            return self._on_template(group, varying)
        return StackedOracle(self.oracle(group[0]))

    def _known(self, member: Member) -> _Signature:
        if (key := (member.signature, member.key)) not in self._signatures:
            _remember(self._signatures, key, _Signature())
        return self._signatures[key]

    def _on_template(self, group: Sequence[Member], varying: set[int]) -> StackedOracle:
        known = self._known(group[0])
        if known.template is None:  # a clone, so that the user's problems are never changed
            known.template = Member(group[0].clone(), group[0].seed)
        return StackedOracle(self.oracle(known.template), known.template, group, sorted(varying))

    def _split(self, group: list[Member]) -> list[list[Member]]:
        if len(group) == 1:
            return [group]
        known, parts = self._known(group[0]), list[list[Member]]()
        for member in group:
            fits = (p for p in parts if not _varying([p[0], member], known.splitting))
            if (part := next(fits, None)) is None:
                parts.append(part := [])
            part.append(member)
        for part in parts:
            varying = _varying(part)
            if new := varying - known.stackable:
                if not self._works(part, varying):
                    at_fault = {k for k in new if not self._works([part[0]] * 2, {k})}
                    known.splitting |= at_fault or new
                    return self._split(group)
                known.stackable |= new
        return parts

    def _works(self, group: Sequence[Member], varying: set[int]) -> bool:
        """Whether a few of the members, stacked, give the values that each gives alone."""
        group = group[-_TRIED_MEMBERS:]
        oracles = [self.oracle(member) for member in group]
        if any(one.plan.mode != "vmap" or one.streams for one in oracles):
            return False
        if len({member.start[0] for member in group}) > 1:
            return False
        x, y = (t + _OFF_START for t in group[0].start[1:])
        x = oracles[0].terms.project(x)
        alone = torch.cat([telling_values(one, x, y) for one in oracles])
        rows = numbered(x.repeat(len(group), 1), len(group)), y.repeat(len(group), 1)
        try:
            return agree(telling_values(self._on_template(group, varying), *rows), alone)
        except Exception:  # the user's code may fail in any way on a tensor or a stand-in
            return False


def _remember(known: dict[Hashable, Any], key: Hashable, value: Any) -> None:
    known[key] = value
    if len(known) > _MOST_SHAPES:
        del known[next(iter(known))]


def _varying(group: Sequence[Member], among: set[int] | None = None) -> set[int]:
    first, *others = (member.leaves for member in group)
    positions = range(len(first)) if among is None else among
    return {k for k in positions if not all(same(first[k], other[k]) for other in others)}


def telling_values(oracle: Oracle, x: Tensor, y: Tensor) -> Tensor:
    """[points, …]: what tells two problems apart, beside their terms on x."""
    local = oracle.at(x, y)
    parts = [local.objectives, local.lower_gradient, oracle.constraints("lower_constraints", x, y)]
    if oracle.lower_term is not None:
        parts.append(oracle.lower_term.prox(x, 2 * y + 1, torch.ones_like(y[:, 0]))[0])
    return torch.cat(parts, 1).detach()


def agree(first: Tensor, second: Tensor) -> bool:
    first, second = first.nan_to_num(0, 0, 0), second.nan_to_num(0, 0, 0)
    room = torch.finfo(first.dtype).eps ** 0.5 * first.abs().amax(0)
    return first.shape == second.shape and bool(((first - second).abs() <= room).all())
