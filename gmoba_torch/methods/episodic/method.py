"""The default solver for a problem with episodes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gmoba_torch.core.errors import InputError, require_count, require_fraction, require_number
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import random_rows
from gmoba_torch.lower.unrolled import Unrolling
from gmoba_torch.methods.episodic.schedule import EpisodicSchedule
from gmoba_torch.methods.run import Goal, Outcome
from gmoba_torch.methods.staged import StagedMethod, StagedState
from gmoba_torch.methods.state import State
from gmoba_torch.problem import CONDITIONS, BilevelProblem, hook

_COPIES = 6  # of x for each point: itself, its gradient, Adam's moments, and temporaries


class EpisodicState(StagedState):
    """``x`` and ``y`` are the starts."""


@dataclass(frozen=True)
class EpisodicGMOBA(StagedMethod):
    """Meta-learning: trains x on batches of episodes, each with a y that is solved afresh.

    For a point with the weights λ, the problem's ``upper_optimizer`` follows the implicit
    hypergradient, averaged over the batch:

        ∇_x F − ∇²_xy f·(∇²_yy f)⁻¹·∇_y F,  where F = Σ λ_i F_i

    λ_i is the point's preference over the length of objective i's hypergradient at the start, so
    the objectives' units do not matter. ``max_steps`` counts batches, which all points share.

    Args:
        shared: the first part of the run, in which all points are one x that serves their mean
            preference. With 0, each point trains alone.
        unrolled: y takes a few gradient steps on f instead, and the hypergradient goes through
            them, as in MAML. f may then be a ReLU network's loss, with no proximal term.
        inner_steps, inner_rate: the number and the size of those steps.
        from_x: whether they start from x, or the key of the entry of x that they start from. By
            default they do if x has y's keys and shapes, and else start from ``initial_point``'s y.
    """

    shared: float = 0.5
    unrolled: bool = False
    inner_steps: int = 3
    inner_rate: float = 0.01
    from_x: bool | str | None = None

    _state_type = EpisodicState

    def __post_init__(self) -> None:
        require_fraction("shared", self.shared)
        require_count("inner_steps", self.inner_steps)
        require_number("inner_rate", self.inner_rate)
        if not isinstance(self.from_x, bool | str | None):
            raise InputError(f"from_x must be true, false or a key of x, but got {self.from_x!r}.")
        usual = ("inner_steps", "inner_rate", "from_x")
        changed = [name for name in usual if getattr(self, name) != getattr(EpisodicGMOBA, name)]
        if changed and not self.unrolled:
            raise InputError(f"{changed[0]} has no effect without unrolled=True.")

    def stored_settings(self) -> dict[str, Any]:
        return dict(vars(self)) if self.unrolled else {"shared": self.shared}  # as older ones have

    def kept(self, state: Any) -> dict[str, Any]:
        return {"adaptation": dict(vars(self))}  # Front.point hands it to adapt

    def numbers_per_point(self, oracle: Oracle) -> int:
        return _COPIES * oracle.x_layout.size // 4 + oracle.y_layout.size

    def check_supports(self, oracle: Oracle) -> None:
        if oracle.episodes is None:
            raise InputError("EpisodicGMOBA needs episodes. Pass episodes=loader to the problem.")
        require_plain_levels(oracle.problem)
        super().check_supports(oracle)

    def schedule(self, starts: State, goal: Goal) -> EpisodicSchedule:
        oracle, x, y = starts.oracle, starts.flat_x, starts.flat_y
        if goal.warm:  # an earlier front's y is that of one episode
            y = random_rows(oracle, x, 1, oracle.seed)[1]
        return EpisodicSchedule(oracle, x, y[0], self.shared, goal, unrolling_of(self))

    def restore(self, blank: Any, stored: Mapping[str, Any]) -> Any:
        state = super().restore(blank, stored)
        state.schedule.resume()
        return state

    def outcome(self, state: StagedState) -> Outcome:
        return state.schedule.outcome()


def require_plain_levels(problem: BilevelProblem) -> None:
    """Refuse an optional method that the episodes' y would ignore."""
    for name in (*CONDITIONS, "lower_optimizer", "lower_solver"):
        if hook(problem, name) is not None:
            raise InputError(
                f"With episodes, y is the minimiser of a smooth lower, so {name} cannot be "
                "used. Remove it, and put a smooth penalty in lower or upper if you need one."
            )


def unrolling_of(method: EpisodicGMOBA) -> Unrolling | None:
    own = Unrolling(method.inner_steps, method.inner_rate, method.from_x)
    return own if method.unrolled else None
