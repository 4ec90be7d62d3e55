"""The members of a family that a training works on, in batches that share one oracle.

``Members`` draws each by its number, keeps the recent ones, and widens the network's ``Scope`` for
every new one. It refuses a family that no network could learn, such as one whose contexts do not
tell its members apart. A member whose context has a wild entry, such as 9999 for a missing reading,
would spoil the input's units, and is left out with a warning.
"""

import math
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, compress
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.errors import InputError
from gmoba_torch.core.status import ConvergenceWarning
from gmoba_torch.derivatives.attributes import same
from gmoba_torch.derivatives.isolation import autograd_enabled
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import draws_globally, random_rows
from gmoba_torch.fingerprint import fingerprint, probe
from gmoba_torch.l2o.amortized.base import Batch, LearntFront, Scope, attached_methods
from gmoba_torch.l2o.amortized.context import Shapes, context_shapes, entry_name, widened_ranges
from gmoba_torch.l2o.amortized.network import AmortizedInitializer, CustomInitializer
from gmoba_torch.l2o.sources import Draws, require_finite, require_same_objectives
from gmoba_torch.l2o.stacking import Member, Stacker, agree, same_terms, telling_values
from gmoba_torch.lower import lower_level
from gmoba_torch.lower.preconditioner import Preconditioner
from gmoba_torch.problem import BilevelProblem, maximized

_TRIMMED = 0.02  # the share of the members at each end of an entry that do not count for its range
_FAR = 20.0  # such ranges beyond it
_FEWEST = 8


def _fences(rows: Tensor) -> Tensor:
    """Tukey's fences [2, size] for contexts [members, size]. An entry that is mostly constant, as
    a rare flag is, has none."""
    ordered, trimmed = rows.sort(0).values, math.ceil(_TRIMMED * len(rows))
    low, high = ordered[min(trimmed, len(rows) - 1)], ordered[max(len(rows) - 1 - trimmed, 0)]
    room = (_FAR * (high - low)).where((high > low) & (len(rows) >= _FEWEST), torch.inf)
    return torch.stack([low - room, high + room])


_KEPT_BYTES, _FEWEST_KEPT, _MOST_KEPT = 2**29, 8, 4096  # of the members that training returns to
_MOST_NAMED = 5


class Members:
    """Draws members by number, and keeps the recent ones.

    Attributes:
        kind: the class of the network, which says what it reads and what may differ.
        memory: what every oracle's lower level starts a step with.
        shapes: those of the first context, or of a network that training goes on from.
        scope: what the members so far have been like.
        fences: for the entries of a context, once ``screen`` has set them.
    """

    def __init__(self, draws: Draws, kind: type[LearntFront], most_bytes: float, init: Any) -> None:
        self.draws, self.kind, self._most_bytes = draws, kind, min(most_bytes, _KEPT_BYTES)
        self.preconditioner: Preconditioner | None = None
        self.fences: Tensor | None = None
        self.shapes: Shapes = context_shapes(draws("training", 0)) if kind.reads_context else {}
        if isinstance(init, AmortizedInitializer):
            self.shapes = init.shapes
        self._draw_first()
        first = self.first
        impure = first.has_side_effects or bool(first.streams) or draws_globally(first.problem)
        self.scope = Scope.of(first.problem, first.m, impure)
        if self.kind.reads_context and not self.shapes:
            self.scope = replace(self.scope, probe=probe(first.problem))
        self._note_context(self("training", 0))

    def _note_context(self, member: Member) -> None:
        if self.kind is CustomInitializer:
            ranges = widened_ranges(self.scope.ranges, member.context)
            self.scope = replace(self.scope, ranges=ranges)

    def _draw_first(self) -> None:
        self._stacker, self._drawn = Stacker(), dict[tuple[str, int], Member]()
        self._named: set[str] = set()
        problem = self.draws("training", 0)
        self.kind.require_followable(problem)
        first = self._drawn["training", 0] = self._read(problem, "training", 0)
        self.first, self.like = self._stacker.oracle(first), first.start[1]
        self.kept = max(min(_MOST_KEPT, int(self._most_bytes / (first.bytes + 1))), _FEWEST_KEPT)

    def __getstate__(self) -> dict[str, Any]:
        kept = ("draws", "kind", "preconditioner", "scope", "fences", "shapes", "_most_bytes")
        return {name: vars(self)[name] for name in kept}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        with autograd_enabled():
            self._draw_first()

    def move_to(self, device: torch.device) -> None:
        """For a process that trains on another device than the set-up's."""
        if device != self.like.device:
            self.draws.device = device
            self.__setstate__({})
            if (shared := self.preconditioner) is not None:
                self.preconditioner = shared.restored(shared.contents(), self.like)

    def share_preconditioner(self, oracle: Oracle) -> None:
        """Let this oracle's serve all members. It is never rebuilt, so a run resumes exactly."""
        if (shared := lower_level(oracle).solver.preconditioner) is None:
            shared = Preconditioner.identity(oracle.start[1])
        self.preconditioner = shared.replace(allowance=float(sys.maxsize))

    def __call__(self, split: str, number: int) -> Member:
        if (split, number) not in self._drawn:
            problem, first = self.draws(split, number), self.first
            if other := type(problem) is not type(first.problem) or (
                attached_methods(problem) != attached_methods(first.problem)
            ):
                self.kind.require_followable(problem)
            if other or not same_terms(problem, first.problem):
                self.scope = self.scope.widened(problem)
            if maximized(problem, first.m) != first.maximized:
                raise InputError("The members differ in maximize. Train one network for each.")
            self._drawn[split, number] = self._read(problem, split, number)
            self._note_context(self._drawn[split, number])
            if len(self._drawn) > self.kept:
                del self._drawn[next(iter(self._drawn))]
        return self._drawn[split, number]

    def _read(self, problem: BilevelProblem, split: str, number: int) -> Member:
        (member,) = self.kind.members([problem], self.draws.seed, self.shapes)
        member.name = self.draws.name(split, number)
        return member

    def screen(self, members: Sequence[Member]) -> None:
        """Set the ``fences`` from these members, if the network reads a context as one row."""
        if self.kind is AmortizedInitializer:
            self.fences = _fences(torch.stack([member.context for member in members]))

    def usual(self, members: Sequence[Member]) -> list[Member]:
        """Those without a wild entry, if there are any. A warning names each other one, once."""
        if self.fences is None:
            return list(members)
        rows = torch.stack([member.context for member in members])
        low, high = self.fences.to(rows)
        crossed = (rows < low) | (rows > high)
        wild = crossed.any(1).tolist()
        for member, entries in compress(zip(members, crossed, strict=True), wild):
            entry = int(entries.nonzero()[0])
            if member.name not in self._named and len(self._named) < _MOST_NAMED:
                self._named.add(member.name)
                warnings.warn(
                    f"{member.name} is left out of training: its {entry_name(self.shapes, entry)} "
                    f"is {float(member.context[entry]):.6g}, far outside the other members'. Mend "
                    "it, or let context(self) give its logarithm if such values are real.",
                    ConvergenceWarning,
                    stacklevel=1,
                )
        return [member for k, member in enumerate(members) if not wild[k]] or list(members)

    def first_few(self, count: int) -> list[Member]:
        """The first ones to train on. A sampler must leave each as it is when it draws the next."""
        members, prints = list[Member](), list[str]()
        for number in range(count):
            members.append(self("training", number))
            prints.append(fingerprint(members[-1].problem))
        again = [self._read(member.problem, "training", 0) for member in members]
        if prints != [fingerprint(member.problem) for member in members] or not all(
            same(first.context, now.context) for first, now in zip(members, again, strict=True)
        ):
            raise InputError(
                "The sampler changes problems that it gave earlier, and training returns to those. "
                "Let it make a new problem, with new tensors, at each call."
            )
        return members

    def oracle(self, member: Member) -> Oracle:
        """The member's own."""
        return self._checked(self._stacker.oracle(member))

    def _checked(self, oracle: Any) -> Any:
        require_same_objectives(self.first, oracle)
        for name in self.kind.fixed_shapes:
            if getattr(oracle, f"{name}_layout") != getattr(self.first, f"{name}_layout"):
                raise InputError(
                    f"The members differ in the shape of {name}, and this network serves one size. "
                    'Use kind="recurrent", or network= if only y and the context differ.'
                )
        return oracle

    def batches(self, members: Sequence[Member], most: int) -> list[Batch]:
        """One for each group that can be stacked; the first ``most`` of them."""
        batches = []
        for group in self._stacker.groups(members)[:most]:
            oracle = self._checked(self._stacker.stacked(group))
            oracle.solver.preconditioner = self.preconditioner
            batches.append(Batch.of(oracle, group))
        return batches

    def can_stack(self, members: Sequence[Member]) -> bool:
        """Whether any two of these share an oracle, or might if they had one shape."""
        shapes = {(member.signature, member.key) for member in members}
        return len(shapes) == len(members) or len(self._stacker.groups(members)) < len(members)

    def check(self, members: Sequence[Member], *at: Tensor) -> None:
        """Compare the members with each other: at rows x and y, or else at some starts."""
        x, y = at or random_rows(self.first, self.like, 2, self.draws.seed)
        values = {}
        for member in members:
            oracle = self.oracle(member)
            alike = member.start[0] == (self.first.x_layout, self.first.y_layout)
            rows = (x, y) if alike else random_rows(oracle, self.like, 2, self.draws.seed)
            values[member] = telling_values(oracle, *rows)
            require_finite(member.problem, values[member].isfinite().any(0))
        if self.kind.reads_context:
            _report_blind_context(values, bool(self.shapes))


def _report_blind_context(values: dict[Member, Tensor], has_context: bool) -> None:
    pairs = list(combinations(values, 2))
    blind = [(a, b) for a, b in pairs if same(a.context, b.context)]
    if all(agree(values[a], values[b]) and same_terms(a.problem, b.problem) for a, b in blind):
        return
    remedy = (
        "Let context(self) return the data in which they differ, bounds included, or a summary of "
        'it. kind="recurrent" needs no context.'
    )
    if len(blind) == len(pairs):
        cause = "their contexts do not" if has_context else "they have no method context(self)"
        raise InputError(
            f"The members differ while {cause}, so no network could tell them apart. {remedy}"
        )
    warnings.warn(
        f"Some members differ while their contexts do not, and will get one front. {remedy}",
        stacklevel=1,
    )
