"""The default solver for a problem with a ``lower_optimizer``."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.errors import InputError, require_fraction, require_number
from gmoba_torch.core.storage import from_bytes, to_bytes
from gmoba_torch.core.weights import even_weights
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import random_rows
from gmoba_torch.methods.base import FrontMethod, Goal, Outcome, State
from gmoba_torch.methods.twin.jobs import Jobs
from gmoba_torch.methods.twin.schedule import Schedule
from gmoba_torch.methods.twin.shared import SharedSchedule, most_branches
from gmoba_torch.problem import hook

_MODEL_COPIES = 12  # two models with gradients and Adam's moments, the first y, and temporaries
_SHARED_POINTS = 21


@dataclass(frozen=True, eq=False)
class TwinState(State):
    """``x`` and ``y`` are the points so far. A step works in place, to spare a model's memory."""

    schedule: Jobs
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

    first_order = True
    keeps_state = False
    default_steps = 1000

    def __post_init__(self) -> None:
        require_number("tuning", self.tuning)
        require_fraction("shared", self.shared)

    def stored_settings(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value}  # as older checkpoints

    def default_points(self, m: int) -> int:
        return 1 if m == 1 else _SHARED_POINTS if self.shared else 2 * m + 1

    def starts_needed(self, points: int, m: int) -> int:
        return points if m == 1 and not self.shared else 1

    def numbers_per_point(self, oracle: Oracle) -> int:
        return (oracle.x_layout.size + (0 if self.shared else oracle.y_layout.size)) // 2

    def working_bytes(self, oracle: Oracle, like: Tensor) -> int:
        # The trunk with its optimizer, and each branch twice while they are joined.
        copies = _MODEL_COPIES + (6 + 2 * most_branches(oracle.m) if self.shared else 0)
        return copies * (oracle.x_layout.size + oracle.y_layout.size) * like.element_size()

    def step_limit(self, state: Any, goal: Goal) -> int:
        jobs = state.schedule
        return jobs.total_steps + jobs.search.most_trials * jobs.length if goal.max_steps else 0

    def check_supports(self, oracle: Oracle) -> None:
        if hook(oracle.problem, "lower_optimizer") is None:
            raise InputError(
                "TwinGMOBA needs a method lower_optimizer(self, parameters) in the problem's "
                "class. For example: return torch.optim.Adam(parameters)."
            )
        if oracle.episodes is not None:
            raise InputError("TwinGMOBA trains one y, so it takes no episodes. Use EpisodicGMOBA.")
        super().check_supports(oracle)

    def start(self, state: State, goal: Goal) -> TwinState:
        oracle, x, y = state.oracle, state.flat_x, state.flat_y
        own = torch.arange(goal.rank, goal.points, goal.ranks)
        starts = x[own * len(x) // goal.points] if goal.warm or len(x) > 1 else None
        if goal.warm:  # an earlier front's y is trained already, and its x is not the untuned one
            x, y = random_rows(oracle, x, 1, oracle.seed)
        wanted = (
            even_weights(goal.points, oracle.m) if goal.preferences is None else goal.preferences
        )
        length, seconds = max(goal.max_steps, 1), goal.max_seconds
        schedule: Jobs
        if self.shared:  # every process grows the same tree, from the start that is most balanced
            first = x[0] if starts is None else starts[wanted[own].amax(1).argmin()]
            centre = even_weights(1, oracle.m).to(x)
            schedule = SharedSchedule(
                oracle, first, y[0], centre, length, self.tuning, self.shared, seconds
            )
        else:
            shares = wanted[own].to(x)
            schedule = Schedule(oracle, x[0], y[0], shares, starts, length, self.tuning, seconds)
        return State.at(oracle, *_rows(schedule)).extended(
            TwinState, schedule=schedule, preferences=wanted, length=goal.max_steps
        )

    def restore(self, blank: Any, stored: Mapping[str, Any]) -> Any:
        if stored["length"] != blank.length:
            raise InputError(
                f"The checkpoint is from a run with max_steps={stored['length']}, not "
                f"{blank.length}. That is each training's length, so resume with the same."
            )
        blank.schedule.load_state_dict(from_bytes(stored["agenda"]))
        x, y = _rows(blank.schedule)
        return blank.replace(flat_x=x, flat_y=y, iteration=stored["iteration"])

    def advance(self, oracle: Oracle, state: TwinState) -> TwinState:
        state.schedule.step()
        return state

    def finished(self, state: TwinState) -> bool:
        return state.schedule.training is None

    def outcome(self, state: TwinState) -> Outcome:
        return state.schedule.outcome(state.iteration, state.preferences)


def _rows(schedule: Jobs) -> tuple[Tensor, Tensor]:
    """A state's x and y: each separate point's so far, or the start of a trunk."""
    if isinstance(schedule, Schedule):
        return schedule.found.x, schedule.found.y
    return schedule.x[None], schedule.y[None]
