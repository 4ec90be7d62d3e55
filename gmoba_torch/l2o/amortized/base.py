"""What the networks for whole fronts share: from problems to points that keep the constraints.

A ``LearntFront`` reads each problem as a ``Member``, stacks alike members into a ``Batch``, and
gives all their points in one pass. Its ``Scope`` records the family that it was trained on. A
problem of another family is refused. One that is only unusual, or whose points stay infeasible,
gets a ``Doubt``, and ``predict`` solves it.
"""

import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import compress, count
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.nn.functional import pad
from torch.utils._pytree import tree_flatten, tree_map

from gmoba_torch.core.devices import unseeded
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.rows import mix
from gmoba_torch.core.status import ConvergenceWarning
from gmoba_torch.derivatives.isolation import ONE_AT_A_TIME, autograd_enabled
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.fingerprint import ROUNDING, Probe, has_changed, probe, term_checksum, term_kinds
from gmoba_torch.l2o.amortized.context import Shapes
from gmoba_torch.l2o.amortized.repair import Repaired
from gmoba_torch.l2o.fallback import Doubt, Prediction
from gmoba_torch.l2o.initializer import L2OInitializer
from gmoba_torch.l2o.stacking import Member, StackedOracle, Stacker, numbered, same_terms
from gmoba_torch.l2o.unroll import Iterate
from gmoba_torch.lower import Guess
from gmoba_torch.problem import CONDITIONS, BilevelProblem, hook, maximized
from gmoba_torch.solving.starts import Starts

_REMEDY = "Train a network on problems like this one."


@dataclass(frozen=True)
class Scope:
    """Each list holds what was met among the members.

    Attributes:
        maximized: for each objective, whether more is better.
        conditions: the optional methods for a lower term and for constraints, in words.
        terms: the kinds of the g_i and of X, in words.
        constants: a checksum of their weights and bounds; None if members differ in those.
        has_side_effects: whether the problem draws from a global generator, writes to a buffer or
            reads a loader. If not, it can be called without touching any global state.
        ranges: of the contexts, if the network is the user's own and so has no encoder.
        probe: the values of the one problem, if the network reads a context and there is none.
    """

    maximized: list[bool]
    conditions: list[str]
    terms: list[str]
    constants: float | None
    has_side_effects: bool
    ranges: dict[str, Any] = field(default_factory=dict)
    probe: Probe | None = None

    @classmethod
    def of(cls, problem: BilevelProblem, m: int, has_side_effects: bool) -> "Scope":
        words = [_conditions(problem)], [term_kinds(problem)]
        return cls(maximized(problem, m), *words, term_checksum(problem), has_side_effects)

    def widened(self, problem: BilevelProblem) -> "Scope":
        """For this member too."""
        conditions = sorted({*self.conditions, _conditions(problem)})
        terms = sorted({*self.terms, term_kinds(problem)})
        constants = self.constants if self._has_constants(problem) else None
        return replace(self, conditions=conditions, terms=terms, constants=constants)

    def _has_constants(self, problem: BilevelProblem) -> bool:
        return self.constants is None or abs(term_checksum(problem) - self.constants) <= ROUNDING

    def check_directions(self, problem: BilevelProblem) -> None:
        if (directions := maximized(problem, len(self.maximized))) != self.maximized:
            now, then = (list(compress(count(), more)) for more in (directions, self.maximized))
            raise InputError(f"The problem has maximize={now}, and training had {then}. {_REMEDY}")

    def check(self, problem: BilevelProblem, *, constants: bool = True) -> None:
        """Refuse a problem that differs. It has the right number of objectives."""
        self.check_directions(problem)
        words = _conditions(problem), term_kinds(problem)
        for now, then in zip(words, (self.conditions, self.terms), strict=True):
            if now not in then:
                raise InputError(
                    f"The problem has {now}, and training had {' or '.join(then)}. {_REMEDY}"
                )
        if constants and not self._has_constants(problem):
            raise InputError(
                "The problem's constraint or regularizers have other bounds or weights than every "
                "member of training had. Train on members that vary in those, and show them in "
                "context(self)."
            )


def _conditions(problem: BilevelProblem) -> str:
    names = [name for name in CONDITIONS if hook(problem, name)]
    return " and ".join(names) or "no lower_term, lower_constraints or upper_constraints"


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
    return tuple((name, id(where[name])) for where in held for name in CONDITIONS if name in where)


def with_constraint_adjoints(oracle: Oracle, v: Tensor) -> Tensor:
    """The objectives' adjoints, and zeros for those of the upper constraints."""
    return pad(v, (0, 0, 0, oracle.columns - v.shape[1]))


class LearntFront(L2OInitializer):
    """A network whose preferences are relative to each member's own front.

    Attributes:
        fixed_shapes: the variables, of "x" and "y", that have one shape in all members.
        cannot_follow: the optional methods of a problem that it refuses.
        scope: what it was trained for.
        shapes: those of a context's tensors, if it takes only these.
    """

    unrolled: ClassVar[bool] = False
    fixed_shapes: ClassVar[str] = ""
    reads_context: ClassVar[bool] = True
    cannot_follow: ClassVar[tuple[str, ...]] = ("lower_optimizer",)
    scope: Scope | None = None  # a file of version 3 has none
    shapes: Shapes = {}  # noqa: RUF012

    @classmethod
    def require_followable(cls, problem: BilevelProblem) -> None:
        for name in cls.cannot_follow:
            if hook(problem, name):
                remedy = "Solve this problem without one."
                remedy = 'Use kind="amortized".' if name == "upper_constraints" else remedy
                raise InputError(f"The {cls.kinds[0]} kind cannot follow {name}. {remedy}")

    @classmethod
    def contexts(cls, problems: Sequence[BilevelProblem], shapes: Shapes) -> Sequence[Any]:
        """What the network reads of each problem. Training's contexts had ``shapes``."""
        return [torch.zeros(0)] * len(problems)

    @classmethod
    def members(cls, problems: Sequence[BilevelProblem], seed: int, shapes: Shapes) -> list[Member]:
        """A stack calls one member's attached methods for all, and needs one shape for each of x,
        y and the context. So the members' keys hold those, unless the network fixes them."""
        members = []
        for problem, context in zip(problems, cls.contexts(problems, shapes), strict=True):
            members.append(member := Member(problem, seed, context))
            member.key = attached_methods(problem)
            if cls.fixed_shapes != "xy":
                tensors, structure = tree_flatten(context)
                sizes = tuple(tensor.shape for tensor in tensors)
                member.key = member.key, member.start[0], str(structure), sizes
        return members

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
        members = self.members([oracle.problem], oracle.seed, self.shapes)
        if doubt := self.context_doubts(members).get(0) if self.is_for(oracle.problem) else _OTHER:
            message = f"{doubt.sentence()} The network's starts may be poor."
            warnings.warn(message, ConvergenceWarning, stacklevel=6)
        rows = self.feasible_points(Batch.of(StackedOracle(oracle), members), preferences)
        return Guess(rows.x[:, :-1], rows.y, rows.v)

    def starts(self, oracle: Oracle, x: Tensor, y: Tensor, preferences: Tensor) -> Starts:
        guess = self.guess(oracle, preferences)
        lost = ~torch.cat([guess.x, guess.y, guess.v.flatten(1)], 1).isfinite().all(1)
        guess = Guess(x, y, torch.zeros_like(guess.v)).where(lost, guess)
        return Starts(guess.x, guess.y, guess.v, True, lost, predicted=True)

    def run(self, oracle: Oracle, start: Iterate, *, differentiable: bool = False) -> Iterate:
        guess = self.guess(oracle, start.preference)
        return start.replace(x=guess.x, y=guess.y, v=mix(start.preference, guess.v[:, : oracle.m]))

    def _predictions(self, problems: Sequence[BilevelProblem], preferences: Tensor) -> Prediction:
        stacker, points = _stackers.setdefault(self, Stacker()), len(preferences)
        parts: dict[Member, Prediction] = {}
        faults: dict[Member, Doubt] = {}
        with ONE_AT_A_TIME, autograd_enabled(), unseeded(self.is_pure):
            members = self.members(problems, 0, self.shapes)
            for group in stacker.groups(members):
                self.check_fits(first := stacker.oracle(group[0]))
                self.check_members(alike := [member.problem for member in group])
                self.require_own(alike)
                layouts, size = (first.x_layout, first.y_layout), max(first.chunk // points, 1)
                for part in (group[k : k + size] for k in range(0, len(group), size)):
                    batch = Batch.of(stacker.stacked(part), part)
                    wanted = preferences.to(group[0].start[1]).repeat(len(part), 1)
                    rows = self.feasible_points(batch, wanted)
                    x, y = (t.unflatten(0, (-1, 1, points)) for t in (rows.x[:, :-1], rows.y))
                    parts |= {one: Prediction(layouts, x[k], y[k]) for k, one in enumerate(part)}
                    faults |= _faults(part, rows)
        doubts = {k: faults[one] for k, one in enumerate(members) if one in faults}
        doubts |= self.context_doubts(members)
        return Prediction.joined([parts[member] for member in members], doubts)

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


def _faults(members: Sequence[Member], rows: Repaired) -> Iterator[tuple[Member, Doubt]]:
    for marks, doubt in (rows.far, _UNFINISHED), (~rows.feasible, _INFEASIBLE):
        if marks is not None and not marks.is_meta:
            marked = marks.view(len(members), -1).any(1).tolist()
            yield from ((member, doubt) for member in compress(members, marked))
