"""The default solver for a problem with episodes.

It has two stages. In the first, one x serves all points, as early training is alike for any
preference. In the second, each point trains its own copy.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.errors import InputError, require_count, require_fraction, require_number
from gmoba_torch.core.status import Status
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import random_rows
from gmoba_torch.lower.episodes import Unrolling, advice, episodes_with, note_batch_statistics
from gmoba_torch.methods.base import Comparison, Goal, Outcome, State
from gmoba_torch.methods.staged import StagedMethod, StagedState, start_rows, trained_outcome
from gmoba_torch.problem import CONDITIONS, BilevelProblem, hook
from gmoba_torch.training import Schedule, Stage
from gmoba_torch.training.episodic import (
    MetaParameters,
    MetaTraining,
    hypergradient_lengths,
    root_mean_square,
    unit_of,
)

_TRAINING_SHARE = 0.97  # of the budget, so that the last step ends within it
_UNSOLVED = 0.1  # of the episodes; if more are not solved, the user is told


class EpisodicSchedule(Schedule):
    """From the starts x [count, nx]. Every episode's y starts at ``first_y`` [ny].

    The last stage never ends, so that a finished run can go on under a larger ``max_steps``.
    """

    def __init__(
        self, oracle: Oracle, x: Tensor, first_y: Tensor, method: "EpisodicGMOBA", goal: Goal
    ) -> None:
        super().__init__()
        self.oracle, self.x, self.shared, self.goal = oracle, x, method.shared, goal
        self.budget, self.preferences = goal.budget, goal.all_preferences(oracle.m)
        self.unrolling, problem = unrolling_of(method), oracle.problem
        vars(problem).setdefault("_unrollings", set()).add(self.unrolling)  # for adapt
        layout = oracle.y_layout
        self.episodes = episodes_with(self.unrolling, problem, layout, first_y, oracle.tally)
        self.unit = 1.0  # the factor on the default rate, until it is measured below
        self.scales = hypergradient_lengths(self._copy(x[0]), self.budget)
        self.unit = unit_of(self._copy(x[0]), self.scales, self.budget)
        note_batch_statistics(problem, self.episodes)
        self._trunk: dict[str, Any] | None = None  # the first stage's end, until the second begins
        self._progress_before = 0.0  # of the run that this one resumes

    def _copy(self, x: Tensor) -> MetaParameters:
        return MetaParameters(self.oracle, self.episodes, x, self.unit)

    def stages(self) -> list[Stage]:
        steps = self.goal.max_steps
        together = Stage(self._together, steps, self._keep_trunk, self._note_progress)
        return [together, Stage(self._apart, steps, after_step=self._note_progress)]

    @property
    def total_steps(self) -> int:
        return self.goal.max_steps

    @property
    def finished(self) -> bool:
        return bool(self.learner.progress >= 1)

    def _together(self) -> MetaTraining | None:
        if len(self.x) > 1 or not self.shared:
            return None
        mean = self.preferences.mean(0, keepdim=True)
        return MetaTraining([self._copy(self.x[0])], mean, self.scales, self.shared)

    def _keep_trunk(self, training: MetaTraining) -> None:
        self._trunk = training.state_dict()

    def _apart(self) -> MetaTraining:
        goal = self.goal
        copies = [self._copy(x) for x in self.x[start_rows(goal, len(self.x))]]
        training = MetaTraining(copies, self.preferences[goal.own], self.scales, math.inf)
        if self._trunk is not None:
            training.load_state_dict(self._trunk)
            self._trunk = None
        return training

    def _note_progress(self, training: MetaTraining) -> None:
        """By the steps or by the rest of the budget, whichever is further."""
        spent = self.budget.spent(self.oracle.tally) / _TRAINING_SHARE
        before = self._progress_before
        by_steps = training.steps / max(self.goal.max_steps, 1)
        training.progress = min(max(by_steps, before + (1 - before) * spent), 1.0)

    def resume(self) -> None:
        """Fit a loaded state to this run's budget, which may be larger than the stored one's."""
        training, budget = self.learner, self.budget
        if (budget.seconds, budget.evaluations) == (None, None) or training.progress >= 1:
            training.progress = training.steps / max(self.goal.max_steps, 1)
        self._progress_before = training.progress
        self.end_if_finished()

    def outcome(self) -> Outcome:
        training, shares = self.learner, self.preferences[self.goal.own]
        starts = start_rows(self.goal, len(self.x))
        used = sorted({0, *starts.tolist()})
        measured = training.measure([self._copy(self.x[k]) for k in used], self.budget.seconds)
        first = len(training.copies)  # the starts come after the trained copies
        rows = torch.arange(len(shares)) * first // len(shares)
        starts = first + torch.searchsorted(torch.tensor(used), starts)

        # A point that has lost to its start, on the same episodes, is that start.
        means, weights = measured["objectives"], shares.to(self.scales) / self.scales
        sound = measured["solved"].float().mean(1) >= 1 - _UNSOLVED
        behind = (weights * (means[rows] - means[starts])).sum(1)
        behind = behind.where(sound[rows], torch.nan)
        lost = ~(behind <= 0) & sound[starts] & means[starts].isfinite().all(1)
        chosen = torch.where(lost.cpu(), starts, rows)
        points = {name: column[chosen] for name, column in measured.items()}
        objectives, values = points["objectives"], points["values"]
        spread = root_mean_square(values.transpose(0, 1) - objectives).amax(0)
        noise = spread / max(values.shape[1] - 1, 1) ** 0.5
        told = lost & ~(behind <= weights @ noise)  # a start that is near its best is no failure
        comparison = Comparison(objectives, told, means[first], noise, self.preferences)
        finished = torch.full_like(lost, self.finished)
        outcome = trained_outcome(points["x"], points["y"], finished, training.steps, comparison)
        unsolved = ~sound[chosen]
        unsolved &= outcome.codes != Status.NON_FINITE.code
        caution = (
            f"y was not solved in {training.unsolved} of {training.seen} episodes, so their "
            f"hypergradients are rough. {advice(self.unrolling)}"
        )
        return outcome.replace(
            codes=outcome.codes.masked_fill(unsolved, Status.LOWER_NOT_SOLVED.code),
            cautions=(caution,) * (training.unsolved > _UNSOLVED * training.seen),
        )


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

    def kept(self, state: Any) -> dict[str, Any]:
        return {"adaptation": dict(vars(self))}  # Front.point hands it to adapt

    def footprint(self, oracle: Oracle, like: Tensor) -> tuple[int, int]:
        numbers = _COPIES * oracle.x_layout.size // 4 + oracle.y_layout.size
        return numbers, super().footprint(oracle, like)[1]

    def check_supports(self, oracle: Oracle) -> None:
        if oracle.episodes is None:
            raise InputError("EpisodicGMOBA needs episodes. Pass episodes=loader to the problem.")
        require_plain_levels(oracle.problem)
        super().check_supports(oracle)

    def schedule(self, starts: State, goal: Goal) -> EpisodicSchedule:
        oracle, x, y = starts.oracle, starts.flat_x, starts.flat_y
        if goal.warm:  # an earlier front's y is that of one episode
            y = random_rows(oracle, x, 1, oracle.seed)[1]
        return EpisodicSchedule(oracle, x, y[0], self, goal)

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
    unrolling = Unrolling(method.inner_steps, method.inner_rate, method.from_x)
    return unrolling if method.unrolled else None
