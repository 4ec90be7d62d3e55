"""What the networks for whole fronts share: from problems to points that keep the constraints."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.nn.functional import pad
from torch.utils._pytree import tree_map

from gmoba_torch.core.devices import unseeded
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.rows import mix
from gmoba_torch.core.status import ConvergenceWarning
from gmoba_torch.derivatives.isolation import ONE_AT_A_TIME, autograd_enabled
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.fingerprint import has_changed, probe
from gmoba_torch.l2o.amortized.context import Shapes
from gmoba_torch.l2o.amortized.repair import Repaired
from gmoba_torch.l2o.amortized.scope import Scope
from gmoba_torch.l2o.fallback import Doubt, Prediction
from gmoba_torch.l2o.initializer import L2OInitializer
from gmoba_torch.l2o.stacking import Member, StackedOracle, Stacker, numbered, same_terms
from gmoba_torch.l2o.unroll import Iterate
from gmoba_torch.lower import Guess
from gmoba_torch.problem import CONDITIONS, BilevelProblem, hook
from gmoba_torch.solving.starts import Starts

_INFEASIBLE = Doubt("prediction", "breaks a constraint, and no feasible point was found near it")
_OTHER = Doubt("data", "differ from those of the one problem that the network learnt")
_UNFINISHED = Doubt("prediction", "ends far from the front, as the layers did not reach it")

# Beside the networks, so that those can still be copied and pickled.
_stackers: WeakKeyDictionary[nn.Module, Stacker] = WeakKeyDictionary()


@dataclass(frozen=True)
class Batch:
    """Members with one oracle. Their rows are numbered, and each has equally many."""

    oracle: StackedOracle
    members: Sequence[Member]
    contexts: Any  # with a leading members axis

    @classmethod
    def of(cls, oracle: StackedOracle, members: Sequence[Member]) -> "Batch":
        contexts = [member.context for member in members]
        return cls(oracle, members, tree_map(lambda *parts: torch.stack(parts), *contexts))

    def __len__(self) -> int:
        return len(self.members)

    def starts(self, rows: int) -> Guess:
        """Each member's first start, repeated to fill the rows."""
        _, xs, ys = zip(*(member.start for member in self.members), strict=True)
        x, y = (torch.cat(own).repeat_interleave(rows // len(self), 0) for own in (xs, ys))
        v = y.new_zeros(rows, self.oracle.m, y.shape[1])
        return Guess(self.oracle.terms.project(numbered(x, len(self))), y, v)


def attached_methods(problem: BilevelProblem) -> Hashable:
    """The names and identities of the constraints and terms given to this one instance."""
    held = vars(problem), problem._modules
    return tuple((name, id(own[name])) for own in held for name in CONDITIONS if name in own)


def keyed_member(problem: BilevelProblem, seed: int, context: Any, *key: Hashable) -> Member:
    """A stack calls one member's attached methods for all, so it takes only those that share
    them, and the ``key``."""
    member = Member(problem, seed, context)
    member.key = attached_methods(problem), *key
    return member


def with_constraint_adjoints(oracle: Oracle, v: Tensor) -> Tensor:
    """The objectives' adjoints, and zeros for those of the upper constraints."""
    return pad(v, (0, 0, 0, oracle.columns - v.shape[1]))


class LearntFront(L2OInitializer):
    """A network whose preferences are relative to each member's own front.

    Attributes:
        fixed_shapes: the variables, of "x" and "y", that have one shape in all members.
        cannot_follow: the optional methods of a problem that it refuses.
        scope: what it was trained for.
    """

    unrolled: ClassVar[bool] = False
    fixed_shapes: ClassVar[str] = ""
    reads_context: ClassVar[bool] = True
    cannot_follow: ClassVar[tuple[str, ...]] = ("lower_optimizer",)
    scope: Scope | None = None  # a released file has none

    @classmethod
    def require_followable(cls, problem: BilevelProblem) -> None:
        for name in cls.cannot_follow:
            if hook(problem, name):
                remedy = "Solve this problem without one."
                remedy = 'Use kind="amortized".' if name == "upper_constraints" else remedy
                raise InputError(f"The {cls.kinds[0]} kind cannot follow {name}. {remedy}")

    @classmethod
    def context_shapes(cls, problem: BilevelProblem) -> Shapes:
        """Those of the tensors that it reads."""
        return {}

    @classmethod
    def member(cls, problem: BilevelProblem, seed: int, shapes: Shapes) -> Member:
        """The problem with what the network reads of it. Training's contexts had ``shapes``."""
        raise NotImplementedError

    def served_members(self, problems: Sequence[BilevelProblem], seed: int) -> list[Member]:
        """The same after training."""
        return [self.member(problem, seed, {}) for problem in problems]

    def context_doubts(self, members: Sequence[Member]) -> dict[int, Doubt]:
        """For those whose context lies far outside the training's, by their position."""
        return {}

    def is_for(self, problem: BilevelProblem) -> bool:
        """False if it learnt one problem with no context, and this one has other values."""
        if self.scope is None or self.scope.probe is None:
            return True
        with ONE_AT_A_TIME, unseeded(self.is_pure):
            return not has_changed(self.scope.probe, lambda: probe(problem))

    def require_own(self, problems: Sequence[BilevelProblem]) -> None:
        if not all(map(self.is_for, problems)):
            raise InputError(
                f"{self._source} learnt one problem, with no context, and this one has other data. "
                "Define context(self) and train on the family, or call solve(problem)."
            )

    @property
    def is_pure(self) -> bool:
        """Whether its problems are known to have no side effects."""
        return self.scope is not None and not self.scope.has_side_effects

    def feasible_points(self, batch: Batch, preferences: Tensor) -> Repaired:
        """The network's numbered rows for preferences [members·points, m], moved to keep the
        constraints of both levels."""
        raise NotImplementedError

    def guess(self, oracle: Oracle, preferences: Tensor) -> Guess:
        """x, y and the adjoints on one problem, for preferences [points, m]."""
        members = self.served_members([oracle.problem], oracle.seed)
        if doubt := self.context_doubts(members).get(0) if self.is_for(oracle.problem) else _OTHER:
            message = f"{doubt.sentence()} The network's starts may be poor."
            warnings.warn(message, ConvergenceWarning, stacklevel=6)
        found = self.feasible_points(Batch.of(StackedOracle(oracle), members), preferences)
        return Guess(found.x[:, :-1], found.y, found.v)

    def starts(self, oracle: Oracle, x: Tensor, y: Tensor, preferences: Tensor) -> Starts:
        found = self.guess(oracle, preferences)
        lost = ~torch.cat([found.x, found.y, found.v.flatten(1)], 1).isfinite().all(1)
        found = Guess(x, y, torch.zeros_like(found.v)).where(lost, found)
        return Starts(found.x, found.y, found.v, True, lost, predicted=True)

    def run(self, oracle: Oracle, start: Iterate, *, differentiable: bool = False) -> Iterate:
        found = self.guess(oracle, start.preference)
        return start.replace(x=found.x, y=found.y, v=mix(start.preference, found.v[:, : oracle.m]))

    def _predictions(self, problems: Sequence[BilevelProblem], preferences: Tensor) -> Prediction:
        stacker, points = _stackers.setdefault(self, Stacker()), len(preferences)
        found: dict[Member, Prediction] = {}
        faults: dict[Member, Doubt] = {}
        with ONE_AT_A_TIME, autograd_enabled(), unseeded(self.is_pure):
            members = self.served_members(problems, 0)
            for group in stacker.groups(members):
                self.check_fits(first := stacker.oracle(group[0]))
                self.check_members(alike := [member.problem for member in group])
                self.require_own(alike)
                layouts, size = (first.x_layout, first.y_layout), max(first.chunk // points, 1)
                for part in (group[k : k + size] for k in range(0, len(group), size)):
                    batch = Batch.of(stacker.stacked(part), part)
                    batch.oracle.memory = {}
                    wanted = preferences.to(group[0].start[1]).repeat(len(part), 1)
                    rows = self.feasible_points(batch, wanted)
                    x, y = (t.unflatten(0, (-1, 1, points)) for t in (rows.x[:, :-1], rows.y))
                    found |= {own: Prediction(layouts, x[k], y[k]) for k, own in enumerate(part)}
                    faults |= _faults(part, rows)
        doubts = {k: faults[own] for k, own in enumerate(members) if own in faults}
        doubts |= self.context_doubts(members)
        return Prediction.joined([found[member] for member in members], doubts)

    def check_fits(self, oracle: Oracle) -> None:
        self.check_objectives(oracle.m)
        self.check_members([oracle.problem])

    def check_members(self, problems: Sequence[BilevelProblem]) -> None:
        """Refuse any problem of another family. They have the same methods, and m objectives."""
        self.require_followable(first := problems[0])
        if self.scope is None:
            if hook(first, "upper_constraints"):
                raise InputError(f"{self._source} was trained without upper_constraints.")
            return
        for problem in problems:
            if problem is first or not same_terms(problem, first):
                # The recurrent kind reads the bounds as it goes, and their size may differ.
                self.scope.check(problem, constants=self.reads_context)
            else:
                self.scope.check_directions(problem)

    def details(self) -> dict[str, Any]:
        return super().details() | {"scope": self.scope and asdict(self.scope)}

    def _restore(self, details: Mapping[str, Any]) -> None:
        super()._restore(details)
        self.scope = Scope(**details["scope"]) if details.get("scope") else None


def _faults(members: Sequence[Member], rows: Repaired) -> dict[Member, Doubt]:
    found: dict[Member, Doubt] = {}
    for marks, doubt in (rows.far, _UNFINISHED), (~rows.feasible, _INFEASIBLE):
        if marks is not None and not marks.is_meta:
            pairs = zip(members, marks.view(len(members), -1).any(1).tolist(), strict=True)
            found |= {member: doubt for member, marked in pairs if marked}
    return found
