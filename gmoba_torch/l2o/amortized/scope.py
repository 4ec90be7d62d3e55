"""What a network was trained for, so that a problem of another family is refused."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from gmoba_torch.core.errors import InputError
from gmoba_torch.fingerprint import ROUNDING, Probe, term_checksum, term_kinds
from gmoba_torch.problem import CONDITIONS, BilevelProblem, hook, maximized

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
    ranges: dict[str, Any] = dataclasses.field(default_factory=dict)
    probe: Probe | None = None

    @classmethod
    def of(cls, problem: BilevelProblem, m: int, has_side_effects: bool) -> "Scope":
        words = [_conditions(problem)], [term_kinds(problem)]
        return cls(maximized(problem, m), *words, term_checksum(problem), has_side_effects)

    def widened(self, problem: BilevelProblem) -> "Scope":
        """For this member too."""
        own = Scope.of(problem, len(self.maximized), self.has_side_effects)
        return dataclasses.replace(
            self,
            conditions=sorted({*self.conditions, *own.conditions}),
            terms=sorted({*self.terms, *own.terms}),
            constants=self.constants if self._has_constants(own.constants) else None,
        )

    def _has_constants(self, checksum: Any) -> bool:
        return self.constants is None or abs(checksum - self.constants) <= ROUNDING

    def check_directions(self, problem: BilevelProblem) -> None:
        if (own := maximized(problem, len(self.maximized))) != self.maximized:
            now, then = ([i for i, more in enumerate(m) if more] for m in (own, self.maximized))
            raise InputError(f"The problem has maximize={now}, and training had {then}. {_REMEDY}")

    def check(self, problem: BilevelProblem, *, constants: bool = True) -> None:
        """Refuse a problem that differs. It has the right number of objectives."""
        self.check_directions(problem)
        for now, then in (
            (_conditions(problem), self.conditions),
            (term_kinds(problem), self.terms),
        ):
            if now not in then:
                raise InputError(
                    f"The problem has {now}, and training had {' or '.join(then)}. {_REMEDY}"
                )
        if (
            constants
            and self.constants is not None
            and not self._has_constants(term_checksum(problem))
        ):
            raise InputError(
                "The problem's constraint or regularizers have other bounds or weights than every "
                "member of training had. Train on members that vary in those, and show them in "
                "context(self)."
            )


def _conditions(problem: BilevelProblem) -> str:
    own = [name for name in CONDITIONS if hook(problem, name)]
    return " and ".join(own) or "no lower_term, lower_constraints or upper_constraints"
