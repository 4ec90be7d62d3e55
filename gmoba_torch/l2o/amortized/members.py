"""The members of a family that training works on, in batches that share one oracle."""

import sys
import warnings
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.errors import InputError
from gmoba_torch.derivatives.isolation import autograd_enabled
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.stacking import Data, StackedOracle, numbered
from gmoba_torch.derivatives.starts import random_rows
from gmoba_torch.l2o.amortized.context import Shapes, read_context
from gmoba_torch.l2o.amortized.network import require_followable
from gmoba_torch.l2o.members import Feed, require_finite
from gmoba_torch.l2o.sources import Draws
from gmoba_torch.lower.linear import shared_preconditioner

_KEPT_BYTES, _FEWEST_KEPT, _MOST_KEPT = 2**29, 8, 4096  # of the members that training returns to


@dataclass(eq=False)
class Member:
    data: Data
    context: Tensor
    oracle: Oracle | None = None


@dataclass(frozen=True)
class Batch:
    oracle: StackedOracle
    contexts: Tensor  # [members, size]


class Members:
    """Draws members by number, and keeps the recent ones.

    Attributes:
        stackable: whether members of one shape can share an oracle. See ``check``.
        memory: what every oracle's lower level starts a step with.
    """

    def __init__(self, draws: Draws) -> None:
        self.draws = draws
        self.memory: dict[str, Any] = {}
        self._draw_first()
        self.stackable = self.first.plan.mode == "vmap" and not self.first.streams

    def _draw_first(self) -> None:
        first = self.draws("training", 0)
        self.feed = Feed(self.draws, require_followable, same_sizes=True)
        self.first, self.like = self.feed.oracle(first), self.feed.like
        self.shapes: Shapes = read_context(first)[1]
        self.kept = max(min(_MOST_KEPT, _KEPT_BYTES // (Data(first).bytes + 1)), _FEWEST_KEPT)
        self._drawn: dict[tuple[str, int], Member] = {}
        self._templates: dict[Hashable, Member] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("draws", "stackable", "memory")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        with autograd_enabled():
            self._draw_first()

    def move_to(self, device: torch.device) -> None:
        """For a process that trains on another device than the set-up's."""
        if device != self.like.device:
            self.draws.device = device
            self.__setstate__({})
            self.memory = {k: v.restored(v.contents(), self.like) for k, v in self.memory.items()}

    def share_preconditioner(self, oracle: Oracle) -> None:
        """Let this oracle's serve all members. It is never rebuilt, so a run resumes exactly."""
        own = shared_preconditioner(oracle, self.like.new_zeros(1, oracle.y_layout.size))
        self.memory = {"preconditioner": own.replace(allowance=float(sys.maxsize))}

    def __call__(self, split: str, number: int) -> Member:
        if (split, number) not in self._drawn:
            problem = self.draws(split, number)
            member = Member(Data(problem), read_context(problem, self.shapes)[0])
            self._drawn[split, number] = member
            if len(self._drawn) > self.kept:
                del self._drawn[next(iter(self._drawn))]
        return self._drawn[split, number]

    def oracle(self, member: Member) -> Oracle:
        """The member's own."""
        if member.oracle is None:
            member.oracle = self.feed.oracle(member.data.problem)
        return member.oracle

    def batches(self, members: Sequence[Member], most: int) -> list[Batch]:
        """One for each shape of data, or for each member if they cannot be stacked."""
        groups = defaultdict(list)
        for member in members:
            groups[member.data.signature if self.stackable else member].append(member)
        return [self._batch(group) for group in list(groups.values())[:most]]

    def _batch(self, group: list[Member]) -> Batch:
        one = group[0]
        if self.stackable and len(group) > 1:
            one = self._templates.setdefault(one.data.signature, one)
        oracle = StackedOracle(self.oracle(one), one.data, [m.data for m in group], self.like)
        oracle.memory = dict(self.memory)
        return Batch(oracle, torch.stack([member.context for member in group]))

    def check(self, members: Sequence[Member], *at: Tensor) -> None:
        """Compare the members with each other, and with their stacked form: at rows x and y, or
        else at some starts."""
        x, y = at or random_rows(self.first, self.like, 2, self.draws.seed)
        values = {member: _values(self.oracle(member), x, y) for member in members}
        for member, own in values.items():
            require_finite(member.data.problem, own.isfinite().any(0))
        _report_blind_context(values, bool(self.shapes))
        for signature in {member.data.signature for member in members if self.stackable}:
            group = [member for member in members if member.data.signature == signature]
            rows = numbered(x.repeat(len(group), 1), len(group)), y.repeat(len(group), 1)
            try:  # data may hide in a closure or an array, or be read as a Python number
                together = _values(self._batch(group).oracle, *rows)
                self.stackable &= _agree(together, torch.cat([values[m] for m in group]))
            except (RuntimeError, TypeError, ValueError):
                self.stackable = False


def _values(oracle: Oracle, x: Tensor, y: Tensor) -> Tensor:
    """[points, …]: what tells two problems apart, beside their terms on x."""
    local = oracle.at(x, y)
    parts = [local.objectives, local.lower_gradient, oracle.constraints("lower_constraints", x, y)]
    if oracle.lower_term is not None:
        parts.append(oracle.lower_term.prox(x, 2 * y + 1, torch.ones_like(y[:, 0]))[0])
    return torch.cat(parts, 1).detach()


def _agree(first: Tensor, second: Tensor) -> bool:
    first, second = first.nan_to_num(0, 0, 0), second.nan_to_num(0, 0, 0)
    room = torch.finfo(first.dtype).eps ** 0.5 * first.abs().amax(0)
    return first.shape == second.shape and bool(((first - second).abs() <= room).all())


def _report_blind_context(values: dict[Member, Tensor], has_context: bool) -> None:
    pairs = list(combinations(values, 2))
    same = [(a, b) for a, b in pairs if torch.equal(a.context, b.context)]
    if all(_agree(values[a], values[b]) for a, b in same):
        return
    remedy = "Let context(self) return the data in which they differ, or a summary of it."
    if len(same) == len(pairs):
        cause = "their contexts do not" if has_context else "they have no method context(self)"
        raise InputError(
            f"The members differ while {cause}, so no network could tell them apart. {remedy}"
        )
    warnings.warn(
        f"Some members differ while their contexts do not, and will get one front. {remedy}",
        stacklevel=1,
    )
