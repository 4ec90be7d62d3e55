"""The default solver for a problem with a ``lower_optimizer``."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.errors import InputError, require_number
from gmoba_torch.core.status import RUNNING, Status
from gmoba_torch.core.storage import from_bytes, to_bytes
from gmoba_torch.core.weights import even_weights
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import random_rows
from gmoba_torch.lower.trained import Trainee
from gmoba_torch.methods.base import Comparison, FrontMethod, Goal, Outcome, State
from gmoba_torch.methods.twin.schedule import Schedule
from gmoba_torch.methods.twin.units import require_coupling
from gmoba_torch.problem import hook

_MODEL_COPIES = 12  # two models with gradients and Adam's moments, the first y, and temporaries


@dataclass(frozen=True, eq=False)
class TwinState(State):
    """``x`` and ``y`` are the points so far. A step works in place, to spare a model's memory."""

    schedule: Schedule
    preferences: Tensor  # of all ranks' points
    length: int

    def contents(self, prefix: str = "") -> dict[str, Any]:
        own = self.replace(flat_x=self.schedule.x[None], flat_y=self.schedule.y[None])
        return State.contents(own, prefix) | {
            f"{prefix}agenda": to_bytes(self.schedule.state_dict())
        }


@dataclass(frozen=True)
class TwinGMOBA(FrontMethod):
    """Tunes x around a model that the problem's ``lower_optimizer`` trains. No second derivative.

    For each point, y trains on f and a twin w on f + σ·Σ λ_i F_i. x descends along

        Σ λ_i ∇_x F_i(x, w) + (∇_x f(x, w) − ∇_x f(x, y))/σ

    Then y is trained afresh on f alone, for ``max_steps`` steps.

    Args:
        tuning: the length of a point's tuning, as a share of ``max_steps``. Raise it to 1 where
            x matters only late in a training, as a weight decay may.
    """

    tuning: float = 0.4

    first_order = True
    keeps_state = False
    default_steps = 1000

    def __post_init__(self) -> None:
        require_number("tuning", self.tuning)

    def default_points(self, m: int) -> int:
        return 1 if m == 1 else 2 * m + 1

    def starts_needed(self, points: int, m: int) -> int:
        return points if m == 1 else 1

    def numbers_per_point(self, oracle: Oracle) -> int:
        return (oracle.x_layout.size + oracle.y_layout.size) // 2

    def working_bytes(self, oracle: Oracle, like: Tensor) -> int:
        return _MODEL_COPIES * (oracle.x_layout.size + oracle.y_layout.size) * like.element_size()

    def step_limit(self, state: Any, goal: Goal) -> int:
        return state.schedule.total_steps if goal.max_steps else 0

    def check_supports(self, oracle: Oracle) -> None:
        if hook(oracle.problem, "lower_optimizer") is None:
            raise InputError(
                "TwinGMOBA needs a method lower_optimizer(self, parameters) in the problem's "
                "class. For example: return torch.optim.Adam(parameters)."
            )
        super().check_supports(oracle)

    def start(self, state: State, goal: Goal) -> TwinState:
        oracle, x, y = state.oracle, state.flat_x, state.flat_y
        own = torch.arange(goal.rank, goal.points, goal.ranks)
        starts = x[own * len(x) // goal.points] if goal.warm or len(x) > 1 else None
        if goal.warm:  # an earlier front's y is trained already, and its x is not the untuned one
            x, y = random_rows(oracle, x, 1, oracle.seed)
        require_coupling(Trainee(oracle, y[0]), x[0])
        wanted = (
            even_weights(goal.points, oracle.m) if goal.preferences is None else goal.preferences
        )
        length = max(goal.max_steps, 1)
        schedule = Schedule(
            oracle, x[0], y[0], wanted[own].to(x), starts, length, self.tuning, goal.max_seconds
        )
        return State.at(oracle, schedule.found.x, schedule.found.y).extended(
            TwinState, schedule=schedule, preferences=wanted, length=goal.max_steps
        )

    def restore(self, blank: Any, stored: Mapping[str, Any]) -> Any:
        if stored["length"] != blank.length:
            raise InputError(
                f"The checkpoint is from a run with max_steps={stored['length']}, not "
                f"{blank.length}. That is each training's length, so resume with the same."
            )
        blank.schedule.load_state_dict(from_bytes(stored["agenda"]))
        found = blank.schedule.found
        return blank.replace(flat_x=found.x, flat_y=found.y, iteration=stored["iteration"])

    def advance(self, oracle: Oracle, state: TwinState) -> TwinState:
        state.schedule.step()
        return state

    def finished(self, state: TwinState) -> bool:
        return state.schedule.training is None

    def outcome(self, state: TwinState) -> Outcome:
        schedule, found = state.schedule, state.schedule.found
        if not found.jobs_done and schedule.training is not None:
            schedule.note_untuned(schedule.training)
        sound = found.objectives.isfinite().all(1) & found.y.sum(1).isfinite()
        codes = torch.where(found.finished, Status.TRAINED.code, RUNNING)
        codes = torch.where(sound, codes, Status.NON_FINITE.code)
        trained = schedule.length if found.jobs_done else state.iteration
        first, second = found.untuned
        comparison = Comparison(
            found.objectives, found.returned_start, first, (first - second).abs(), state.preferences
        )
        steps = torch.full_like(codes, trained)
        return Outcome(found.x, found.y, found.y[:, None, :0], codes, steps, comparison)
