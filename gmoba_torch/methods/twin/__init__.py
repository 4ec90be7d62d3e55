"""The default solver for a problem with a ``lower_optimizer``.

``TwinGMOBA`` chooses a schedule of trainings: ``separate`` ones for each point, or a ``shared``
trunk that branches. Both tune x by the twin update of ``training/twins.py``.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from gmoba_torch.core.errors import InputError, require_fraction, require_number
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import random_rows
from gmoba_torch.methods.base import Goal, Outcome, State
from gmoba_torch.methods.staged import StagedMethod, StagedState, start_rows
from gmoba_torch.methods.twin.separate import SeparateSchedule, TwinSchedule
from gmoba_torch.methods.twin.shared import SharedSchedule, most_branches
from gmoba_torch.problem import hook

_MODEL_COPIES = 12  # two models with gradients and Adam's moments, the first y, and temporaries
_SHARED_POINTS = 21


class TwinState(StagedState):
    """``x`` and ``y`` are the points so far or, with shared training, the trunk's start."""


@dataclass(frozen=True)
class TwinGMOBA(StagedMethod):
    """Tunes x around a model that the problem's ``lower_optimizer`` trains. No second derivative.

    It trains two copies of the model on the same batches: y on f, and its twin w on
    f + σ·Σ λ_i F_i, for a small σ and a point's weights λ. x descends along

        Σ λ_i ∇_x F_i(x, w) + (∇_x f(x, w) − ∇_x f(x, y))/σ

    Then y is trained afresh on f alone, for ``max_steps`` steps.

    Args:
        tuning: the length of a point's tuning, as a share of ``max_steps``. Raise it to 1 where
            x matters only late in a training, as a weight decay may.
        shared: the share of one training that all preferences have in common. Above 0, it then
            branches, and the points are interpolated between the branches' weights. The whole
            front costs a few trainings, and ``front.at`` gives a model for any preference.
    """

    tuning: float = 0.4
    shared: float = 0.0

    supports = StagedMethod.supports | {"integers"}
    _state_type = TwinState

    def __post_init__(self) -> None:
        require_number("tuning", self.tuning)
        require_fraction("shared", self.shared)

    def default_points(self, m: int) -> int:
        return _SHARED_POINTS if self.shared and m > 1 else super().default_points(m)

    def starts_needed(self, points: int, m: int, *, costly: bool = False) -> int:
        return points if m == 1 and not self.shared else 1

    def footprint(self, oracle: Oracle, like: Tensor) -> tuple[int, int]:
        sizes = oracle.x_layout.size, oracle.y_layout.size
        # The trunk with its optimizer, and each branch twice while they are joined.
        copies = _MODEL_COPIES + (6 + 2 * most_branches(oracle.m) if self.shared else 0)
        numbers = (sizes[0] if self.shared else sum(sizes)) // 2
        return numbers, copies * sum(sizes) * like.element_size()

    def check_supports(self, oracle: Oracle) -> None:
        if hook(oracle.problem, "lower_optimizer") is None and not oracle.equation:
            raise InputError(
                "TwinGMOBA needs a method lower_optimizer(self, parameters) in the problem's "
                "class. For example: return torch.optim.Adam(parameters)."
            )
        if self.shared and oracle.terms.has_integers:
            raise InputError("Averaged models cannot keep prox.Integers. Omit shared.")
        if oracle.episodes is not None:
            raise InputError("TwinGMOBA trains one y, so it takes no episodes. Use EpisodicGMOBA.")
        if hook(oracle.problem, "upper_optimizer") is not None:
            raise InputError(
                "TwinGMOBA moves x by its own rule, so upper_optimizer cannot be used. It is for "
                "problems with episodes. Remove it."
            )
        super().check_supports(oracle)

    def schedule(self, starts: State, goal: Goal) -> TwinSchedule:
        oracle, x, y = starts.oracle, starts.flat_x, starts.flat_y
        rows = start_rows(goal, len(x))
        given = x[rows] if goal.warm or len(x) > 1 else None
        models = [y[row] for row in rows] if goal.warm else []
        if goal.warm:  # an earlier front's y is trained already, and its x is not the untuned one
            x, y = random_rows(oracle, x, 1, oracle.seed)
        if not self.shared:
            return SeparateSchedule(oracle, x[0], y[0], given, self.tuning, goal, models)
        balanced = goal.all_preferences(oracle.m)[goal.own].amax(1).argmin()
        first = x[0] if given is None else given[balanced]
        return SharedSchedule(oracle, first, y[0], self.tuning, self.shared, goal)

    def _showing(self, state: StagedState) -> StagedState:
        x, y = state.schedule.rows()
        return state.replace(flat_x=x, flat_y=y)

    def restore(self, blank: Any, stored: Mapping[str, Any]) -> Any:
        if stored["length"] != blank.length:
            raise InputError(
                f"The checkpoint is from a run with max_steps={stored['length']}, not "
                f"{blank.length}. That is each training's length, so resume with the same."
            )
        return super().restore(blank, stored)

    def outcome(self, state: StagedState) -> Outcome:
        return state.schedule.outcome(state.iteration)
