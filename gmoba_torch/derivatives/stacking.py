"""Several members of a family as one oracle, by ``vmap`` over the data in which they differ.

Each row of x ends with its member's number, so that a solver may drop or repeat rows at will.
"""

import copy
import zlib
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_unflatten

from gmoba_torch.derivatives.isolation import twice_differentiable
from gmoba_torch.derivatives.oracle import DENSE, Oracle
from gmoba_torch.derivatives.structure import SMALL
from gmoba_torch.derivatives.terms import NonsmoothTerms
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.prox import Term

_TORCHS_OWN = vars(nn.Module()).keys() | {"regularizers", "constraint"}


def _digest(value: Any) -> Any:
    """Equal for equal tensors, numbers and terms."""
    if isinstance(value, Tensor):
        return value.shape, zlib.crc32(value.detach().cpu().contiguous().numpy().tobytes())
    if isinstance(value, Term):
        return type(value), _digest(vars(value))
    if isinstance(value, Mapping):
        return tuple((key, _digest(part)) for key, part in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(_digest, value))
    return value if isinstance(value, float | int | None) else id(value)


def _is_data(leaf: Any) -> bool:
    return isinstance(leaf, float) or (isinstance(leaf, Tensor) and leaf.layout == torch.strided)


class Data:
    """A problem's tensors and floats: its own and its submodules', also in lists and dicts."""

    def __init__(self, problem: BilevelProblem) -> None:
        self.problem, self.leaves = problem, []
        self._places: list[tuple[dict[str, Any], str, list[Any], Any]] = []
        for part in problem.modules():
            for holder in (vars(part), part._buffers, part._parameters):
                for name, value in holder.items():
                    found, spec = ([], None) if name in _TORCHS_OWN else tree_flatten(value)
                    if data := list(filter(_is_data, found)):
                        self._places.append((holder, name, found, spec))
                        self.leaves += data
        kinds = [(t.shape, t.dtype) if isinstance(t, Tensor) else float for t in self.leaves]
        # Members with one signature can be stacked.
        self.signature: Any = type(problem), *(name for _, name, _, _ in self._places), *kinds

    @cached_property
    def digests(self) -> list[Hashable]:
        return list(map(_digest, self.leaves))

    @cached_property
    def terms_digest(self) -> Hashable:
        return _digest([self.problem.regularizers, self.problem.constraint])

    @property
    def bytes(self) -> int:
        return sum(t.nbytes for t in self.leaves if isinstance(t, Tensor))

    @contextmanager
    def replaced_by(self, leaves: Sequence[Any]) -> Iterator[None]:
        """Run the block with these in place of ``self.leaves``."""
        own, new = [holder[name] for holder, name, _, _ in self._places], iter(leaves)
        try:
            for holder, name, found, spec in self._places:
                holder[name] = tree_unflatten(
                    [next(new) if _is_data(t) else t for t in found], spec
                )
            yield
        finally:
            for (holder, name, _, _), value in zip(self._places, own, strict=True):
                holder[name] = value


def numbered(x: Tensor, members: int) -> Tensor:
    """Rows [members·points, nx], in the members' order, with each one's number appended."""
    numbers = torch.arange(members, device=x.device).repeat_interleave(len(x) // members)
    return torch.cat([x, numbers[:, None].to(x)], 1)


class StackedTerms(NonsmoothTerms):
    """Each member's own g_i and X, for rows that ``numbered`` gave."""

    def __init__(self, members: Sequence[NonsmoothTerms]) -> None:
        vars(self).update(vars(members[0]))
        self.members, self.blocks = members, [block for own in members for block in own.blocks]

    def _each(self, name: str, *rows: Tensor) -> Tensor:
        parts = zip(self.members, *(t.chunk(len(self.members)) for t in rows), strict=True)
        return torch.cat([getattr(own, name)(*part) for own, *part in parts])

    def values(self, x: Tensor) -> Tensor:
        return self._each("values", x[:, :-1])

    def prox(self, z: Tensor, weights: Tensor, step: Tensor) -> Tensor:
        return torch.cat([self._each("prox", z[:, :-1], weights, step), z[:, -1:]], 1)


class StackedOracle(Oracle):
    """``members``, which share a signature, through the ``oracle`` of any problem that has it."""

    def __init__(self, oracle: Oracle, own: Data, members: Sequence[Data], like: Tensor) -> None:
        vars(self).update(vars(oracle))
        self.lower_solver = None  # it takes one member's x at a time, and training has hundreds
        if oracle.has_kinks and oracle.y_layout.size + oracle.lower_limits <= SMALL:
            self.lower_kind = DENSE
        self._single, self._own, self._shared = oracle, own, members[0].leaves
        columns = zip(*(member.digests for member in members), strict=True)
        self._varying = [k for k, column in enumerate(columns) if len(set(column)) > 1]
        self._stacks = [_stacked([one.leaves[k] for one in members], like) for k in self._varying]
        alike = len({member.terms_digest for member in members}) == 1
        self.terms = StackedTerms(
            [
                NonsmoothTerms(p.regularizers, p.constraint, self.x_layout, self.m)
                for p in (member.problem for member in members[: 1 if alike else None])
            ]
        )
        if oracle.lower_term is not None:
            self.lower_term = copy.copy(oracle.lower_term)
            self.lower_term.over_points = self._over_members

    def on_rows(self, level: str, x: Tensor, y: Tensor) -> list[Tensor]:
        if not self._varying:
            with self._own.replaced_by(self._shared):
                return self._single.on_rows(level, x[:, :-1], y)
        with twice_differentiable(recurrent=False):
            return list(self._over_members(self._single.one_point(level, None), x, y))

    def _over_members(self, function: Callable[..., Any], x: Tensor, *rows: Tensor) -> Any:
        """A function of one point, on rows. They are laid out [members, points] so that no
        member's data is copied for each of its points."""

        def for_member(data: list[Tensor], *points: Tensor) -> Any:
            leaves = list(self._shared)
            for k, tensor in zip(self._varying, data, strict=True):
                leaves[k] = tensor
            with self._own.replaced_by(leaves):
                return torch.vmap(function)(*points)

        if not self._varying:
            with self._own.replaced_by(self._shared):
                assert self._single.lower_term is not None
                return self._single.lower_term.over_points(function, x[:, :-1], *rows)
        present, member = x[:, -1].detach().round().long().unique(return_inverse=True)
        stacks = self._stacks
        if len(present) < len(stacks[0]):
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
    return (
        torch.stack(leaves).detach() if isinstance(leaves[0], Tensor) else like.new_tensor(leaves)
    )
