"""Several members of a family as one oracle, by ``vmap`` over the data in which they differ.

Each row of x ends with its member's number, so that a solver may drop or repeat rows at will.
"""

import copy
from collections.abc import Callable, Collection, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from gmoba_torch.derivatives.attributes import Attributes, Withheld, is_number, same
from gmoba_torch.derivatives.extent import Extent
from gmoba_torch.derivatives.isolation import twice_differentiable
from gmoba_torch.derivatives.oracle import DENSE, Oracle
from gmoba_torch.derivatives.structure import SMALL
from gmoba_torch.derivatives.terms import NonsmoothTerms
from gmoba_torch.problem import BilevelProblem


def numbered(x: Tensor, members: int) -> Tensor:
    """Rows [members·points, nx], in the members' order, with each one's number appended."""
    numbers = torch.arange(members, device=x.device).repeat_interleave(len(x) // members)
    return torch.cat([x, numbers[:, None].to(x)], 1)


def member_numbers(x: Tensor) -> Tensor:
    return x[:, -1].detach().round().long()


def same_terms(first: BilevelProblem, second: BilevelProblem) -> bool:
    return same(first.constraint, second.constraint) and same(
        first.regularizers, second.regularizers
    )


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
        found = [getattr(own, name)(*share) for own, *share in shares if len(share[0])]
        return torch.cat(found)[order.argsort()]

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
        vars(self).update(vars(oracle))
        self.lower_solver = None  # it takes one member's x at a time, and training has hundreds
        self._single, self._template = oracle, template
        known = oracle.extent  # a row's last entry is its member's number, which never moves
        self._extents = [Extent(*(pad(own, (0, 1)) for own in (known.centre, known.widths)))]
        self.terms = StackedTerms(
            oracle.terms, [one.problem for one in members] or [oracle.problem]
        )
        if oracle.lower_term is not None:
            self.lower_term = copy.copy(oracle.lower_term)
            self.lower_term.over_points = self._over_members
        if template is None:
            return
        if oracle.has_kinks and oracle.y_layout.size + oracle.lower_limits <= SMALL:
            self.lower_kind = DENSE
        self._shared = [Withheld() if k in varying else v for k, v in enumerate(members[0].leaves)]
        self._columns = {
            k: [one.leaves[k] for one in members] for k in varying if is_number(template.leaves[k])
        }
        self._count, self._stacks = len(members), list[Tensor]()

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
        found = torch.vmap(for_member)(stacks, *grids)
        return (
            found[member, slot] if isinstance(found, Tensor) else [t[member, slot] for t in found]
        )


def _stacked(leaves: list[Any], like: Tensor) -> Tensor:
    """Whole numbers become floats, whose division and powers are Python's."""
    return (
        torch.stack(leaves).detach() if isinstance(leaves[0], Tensor) else like.new_tensor(leaves)
    )
