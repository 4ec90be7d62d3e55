"""A front of separate trainings: each point's x is tuned, and its model then trained afresh.

Before either of ``TwinGMOBA``'s schedules tunes anything, ``TwinSchedule`` searches the entries of
x that only set the optimizer, as no gradient reaches those.
"""

import copy
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import random_rows
from gmoba_torch.methods.base import Comparison, Goal, Outcome
from gmoba_torch.methods.staged import trained_outcome
from gmoba_torch.methods.twin.trials import Trial, Trials, chosen_trials
from gmoba_torch.training import Schedule, Stage, Training, Tuning
from gmoba_torch.training.search import SettingsSearch
from gmoba_torch.training.trainings import Trainee
from gmoba_torch.training.units import acts_through_loss, units_of

FEWEST_TUNING_STEPS = 120  # for a dozen moves of x, unless the training itself is shorter
_SEARCH_SHARE = 0.6  # of the budget, for the optimizer's settings


class TwinSchedule(Schedule, ABC):
    """From the untuned x [nx] and the first y [ny], for the preferences ``shares`` [points, m].

    Attributes:
        length: the steps of one plain training.
        tunes: whether x acts through the loss, and not only through the optimizer's settings.
    """

    def __init__(
        self,
        oracle: Oracle,
        x: Tensor,
        y: Tensor,
        shares: Tensor,
        goal: Goal,
        *,
        tuned: bool = True,
    ) -> None:
        super().__init__()
        self.oracle, self.x, self.y, self.shares = oracle, x, y, shares
        self.length, self.budget = max(goal.max_steps, 1), goal.budget
        self.preferences = goal.all_preferences(oracle.m)
        self.search = SettingsSearch(oracle, x, y, self.length, shares)
        self.tunes = tuned and acts_through_loss(
            Trainee(oracle, x, y), x, required=not self.search.entries
        )
        self._searching = tuned and bool(self.search.entries)

    @abstractmethod
    def outcome(self, iteration: int) -> Outcome:
        """The points so far."""

    def rows(self) -> tuple[Tensor, Tensor]:
        """The x and y that a callback sees."""
        return self.x[None], self.y[None]

    def search_stage(self) -> Stage:
        """A plain training at each place that the search asks for."""
        steps = self.search.most_trials * self.length
        return Stage(self._next_trial, steps, self._note_trial, repeats=True)

    def _next_trial(self) -> Training | None:
        place = self.search.next_place() if self._searching else None
        if place is None:
            self._searching = False
            return None
        self._place = place
        return Training(self.oracle, self.search.at(place), self.y, self.length)

    def _note_trial(self, training: Training) -> None:
        self.search.tried[self._place] = training.objectives().tolist()
        self._searching = self.budget.spent(self.oracle.tally) <= _SEARCH_SHARE

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"tried": self.search.tried, "searching": self._searching}

    def load_state_dict(self, stored: dict[str, Any], device: torch.device) -> None:
        self.search = copy.copy(self.search)  # a copy of the schedule must not share its trials
        self.search.tried, self._searching = stored["tried"], stored["searching"]
        super().load_state_dict(stored, device)


_PAYOFF_SHARE = 0.4  # of a point's tuning, which is enough to tell the objectives' ranges
_LEAST_RANGE = 0.3  # of an objective's distance from the start, in case all ends agree on it
# A given model belongs to another problem if, beside our own, it lacks this share of f's fall, or
# has so many times the gradient. Below a share of the first gradient, all count as solved.
_UNTRAINED, _STEEPER, _SOLVED = 0.02, 3, 1e-3
_KEPT = 3  # models for each point, as later trials change which are best together
_TUNING_COST = 3  # a step with a twin costs so many plain ones
_SHORTEST_TUNING = 0.2  # of its usual length; with a smaller budget, fewer points are tuned


@dataclass
class Findings:
    """What the finished stages have given. Until its turn, a point holds the untuned start.

    A callback's state shows ``x`` and ``y``, so those two are replaced and never written to.
    """

    x: Tensor  # [points, nx]
    y: Tensor  # [points, ny]
    objectives: Tensor  # [points, m]
    finished: Tensor  # [points]
    returned_start: Tensor  # [points]
    untuned: Tensor  # the start's objectives after each of two trainings, [2, m]
    # The payoff table, and last the start's objectives after as many steps.
    early: Tensor  # [m + 1, m]
    ends: Tensor  # the x of each row of the payoff table, [m, nx]
    units: Tensor  # [nx]
    tuned: Tensor  # the x that awaits its final training, [nx]
    plain_seconds: float = 0.0  # of one plain training
    trials: list[Trial] = field(default_factory=list)  # the points so far, and then the search's
    searched: int = 0


class SeparateSchedule(TwinSchedule):
    """``starts`` [points, nx] are the points' own first x. Without them, the ends are blended.

    ``models`` has an earlier front's y for each start. ``results`` holds the search's best trials.
    """

    found: Findings

    def __init__(
        self,
        oracle: Oracle,
        x: Tensor,
        y: Tensor,
        starts: Tensor | None,
        tuning: float,
        goal: Goal,
        models: Sequence[Tensor] = (),
    ) -> None:
        x, shares = oracle.terms.rounded(x[None])[0], goal.all_preferences(oracle.m)[goal.own].to(x)
        self.trials, self.goal = Trials.suiting(oracle, x, y, goal.max_steps, goal.points), goal
        super().__init__(oracle, x, y, shares, goal, tuned=not self.trials.alone)
        if self.trials.alone:
            oracle.check.note_search()
        self.starts, fewest = starts, min(self.length, FEWEST_TUNING_STEPS)
        self.models = models
        self.tuning_length = max(math.ceil(tuning * self.length), fewest)
        short = max(math.ceil(_PAYOFF_SHARE * self.tuning_length), fewest)
        self.payoff_length = min(self.length, short)
        points, m = self.shares.shape
        # The most balanced points come first, in case the budget runs out.
        self._order = self.shares.amax(1).argsort(stable=True).tolist()
        no = torch.zeros(points, dtype=torch.bool, device=x.device)
        values, untuned, early = (x.new_full((n, m), torch.nan) for n in (points, 2, m + 1))
        rows, ends = (x.repeat(points, 1), y.repeat(points, 1), values), x.repeat(m, 1)
        self.found = Findings(*rows, no, no.clone(), untuned, early, ends, torch.ones_like(x), x)

    def stages(self) -> list[Stage]:
        length, short, m = self.length, self.payoff_length, self.oracle.m
        stages = [
            self.search_stage(),
            Stage(self._untuned, length, self._end_untuned, self._watch_untuned),
        ]
        if self.tunes and self.search.entries:
            stages.append(Stage(self._probe, short, self._keep_x, self._note_early))
        for i in range(m if self.tunes and m > 1 else 0):
            stages.append(Stage(partial(self._payoff, i), short, partial(self._end_payoff, i)))
        for k in () if self.trials.alone else self._order:
            if self.tunes:
                stages.append(Stage(partial(self._tuning, k), self.tuning_length, self._keep_x))
            stages.append(Stage(partial(self._final, k), length, partial(self._end_final, k)))
        stages.append(Stage(self._repeat, length, self._end_repeat))
        if count := self.trials.count:
            stages.append(Stage(self._trial, count * length, self._end_trial, repeats=True))
        return stages

    def rows(self) -> tuple[Tensor, Tensor]:
        return self.found.x, self.found.y

    def _note_trial(self, training: Training) -> None:
        super()._note_trial(training)
        best = {self.search.best(share) for share in self.shares}
        trial = {"x": training.x, "y": training.model.flat(), "place": self._place}
        self.results = [result for result in (*self.results, trial) if result["place"] in best]

    def _untuned(self) -> Training:
        self._last_step = time.monotonic()
        return Training(self.oracle, self.x, self.y, self.length)

    def _watch_untuned(self, training: Training) -> None:
        self.found.plain_seconds += time.monotonic() - self._last_step
        if not self.search.entries:
            self._note_early(training)
        self._last_step = time.monotonic()

    def _end_untuned(self, training: Training) -> None:
        found, points = self.found, len(self.shares)
        found.x, found.y = training.x.repeat(points, 1), training.model.flat().repeat(points, 1)
        found.objectives[:] = found.untuned[0] = training.objectives()

    def _probe(self) -> Training:
        """The start with the searched settings, for the payoff table to be compared with."""
        return Training(self.oracle, self._with_best_settings(), self.y, self.payoff_length)

    def _note_early(self, training: Training) -> None:
        if training.steps == self.payoff_length:
            self.found.early[-1] = training.objectives()
            units = units_of(training.model, training.x, self.y, training.steps)
            self.found.units = self.search.frozen(units)

    def _payoff(self, objective: int) -> Tuning:
        x, alone = self._with_best_settings(), torch.eye(self.oracle.m).to(self.x)[objective]
        return Tuning(self.oracle, x, self.y, self.payoff_length, alone, self.found.units)

    def _end_payoff(self, objective: int, tuning: Tuning) -> None:
        found, values = self.found, tuning.objectives()
        if values.isfinite().all():
            found.early[objective] = values
            if not values[objective] > found.early[-1, objective]:
                found.ends[objective] = tuning.x

    def _tuning(self, point: int) -> Tuning:
        x = self.shares[point] @ self.found.ends if self.starts is None else self.starts[point]
        x, weights = self._with_best_settings(point, x), self._weights(point)
        return Tuning(self.oracle, x, self.y, self._affordable(), weights, self.found.units)

    def _keep_x(self, training: Training) -> None:
        self.found.tuned = training.x

    def _final(self, point: int) -> Training:
        x = self._with_best_settings(point, self.found.tuned)
        return Training(self.oracle, x, self.y, self.length)

    def _end_final(self, point: int, training: Training) -> None:
        found, weights = self.found, self._weights(point)
        values, y = training.objectives(), training.model.flat()
        sound = values.isfinite().all() & y.isfinite().all()
        found.finished[point] = True
        if sound and not weights @ values > weights @ found.untuned[0]:
            row = torch.tensor([point], device=y.device)
            found.x = found.x.index_copy(0, row, training.x[None])
            found.y, found.objectives[point] = found.y.index_copy(0, row, y[None]), values
        else:
            found.returned_start[point] = True

    def _repeat(self) -> Training:
        """The untuned training with other batches and random numbers, which shows the noise."""
        oracle = self.oracle
        same, other = (
            random_rows(oracle, self.x, 1, oracle.seed, *key)[1][0] for key in ((), ("repeat",))
        )
        y = other if torch.equal(same, self.y) else self.y  # a y that the user gave stays
        return Training(oracle.reseeded("repeat"), self.x, y, self.length)

    def _end_repeat(self, training: Training) -> None:
        self.found.untuned[1] = training.objectives()

    def _trial(self) -> Training | None:
        found = self.found
        if not found.trials:
            rows = zip(found.x, found.y, found.objectives.clone(), strict=True)
            found.trials = [{"x": x, "y": y, "objectives": values} for x, y, values in rows]
        x = None
        if found.searched < self.trials.count:
            given = (
                [] if self.starts is None or not self.trials.alone else self.starts.unique(dim=0)
            )
            x = (
                given[found.searched]
                if found.searched < len(given)
                else self.trials.next_x(found.trials, found.searched)
            )
        if x is None:
            found.finished[:] = True
            return None
        return Training(self.oracle, self.oracle.terms.rounded(x[None])[0], self.y, self.length)

    def _end_trial(self, training: Training) -> None:
        new = {"x": training.x, "y": training.model.flat(), "objectives": training.objectives()}
        done = [*self.found.trials, new]
        kept = chosen_trials(done, _KEPT * self.goal.points, self.goal.preferences)
        self.found.trials = [t if k in kept else t | {"y": None} for k, t in enumerate(done)]
        self.found.searched += 1

    def _with_best_settings(self, point: int | None = None, x: Tensor | None = None) -> Tensor:
        """x with the optimizer's settings that suit a point, or all objectives alike."""
        share = torch.ones(self.oracle.m) if point is None else self.shares[point]
        return self.search.at(self.search.best(share), x)

    def _weights(self, point: int) -> Tensor:
        """A point's preference [m], in units of the objectives' ranges."""
        early = self.found.early
        if not self.tunes:  # the search has found each objective's best
            early = self.search.payoff_table().to(early)[[*range(self.oracle.m), 0]]
        between, overall = (_range(rows) for rows in (early[:-1], early))
        ranges = torch.maximum(between, _LEAST_RANGE * overall)
        return self.shares[point] / torch.where(ranges > 0, ranges, 1.0)

    def _affordable(self) -> int:
        """A tuning's length, shortened so that the remaining points fit in the budget."""
        budget, left = self.budget, int((~self.found.finished).sum())
        by_time = self.found.plain_seconds / (budget.seconds or math.inf)
        plain = max(by_time, self.length / (budget.evaluations or math.inf), 1e-12)
        spare = (1 - budget.spent(self.oracle.tally) - plain) / left / plain - 1
        steps = max(spare * self.length / _TUNING_COST, _SHORTEST_TUNING * self.tuning_length)
        return math.ceil(min(steps, self.tuning_length))

    def outcome(self, iteration: int) -> Outcome:
        found, points, steps = self.found, len(self.shares), self.length
        x, y, values = found.x, found.y, found.objectives.clone()
        if self.stage_number <= 1:  # no untuned model yet, so every point is the one in training
            model, steps = self.learner.measure(), min(iteration, steps)
            x, y, values = (model[name].repeat(points, 1) for name in ("x", "y", "objectives"))
        first, second = found.untuned.clone()
        noise, returned = (first - second).abs(), found.returned_start.clone()
        if chosen := chosen_trials(found.trials, self.goal.points, self.goal.preferences):
            trials = [found.trials[k] for k in chosen[self.goal.own]]
            x, y, values = (torch.stack([t[n] for t in trials]) for n in ("x", "y", "objectives"))
            returned = torch.zeros_like(returned)
        for point in range(0 if chosen else points):
            for other_x, other_y, other in self._rivals(point, x[point], y[point]):
                # Until a point is finished, its ranges may be unknown, and only dominance counts.
                behind = values[point] - other
                behind = self._weights(point) @ behind if found.finished[point] else behind
                if other.isfinite().all() and not (behind <= 0).all():
                    row = torch.tensor([point], device=y.device)
                    x, y = x.index_copy(0, row, other_x[None]), y.index_copy(0, row, other_y[None])
                    values[point], returned[point] = other, False
        comparison = Comparison(values, returned, first, noise, self.preferences)
        # A search has no end but its budget, so its best trials count as finished.
        finished = found.finished | bool(found.searched)
        outcome = trained_outcome(x, y, finished, steps, comparison)
        return outcome.replace(searched=bool(found.searched))

    def _rivals(self, point: int, x: Tensor, y: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """x, y and the objectives of the other trained models that (x, y) must not lose to."""
        for trial in self.results:
            if trial["place"] == self.search.best(self.shares[point]):
                yield trial["x"], trial["y"], self.x.new_tensor(self.search.tried[trial["place"]])
        if self.starts is None or not self.models:
            return
        start, given = self.starts[point], self.models[point]
        model = Trainee(self.oracle, start, given)
        first, first_slope = model.fit_at(start, self.y)
        ours, own_slope = model.fit_at(start, y)[0], model.fit_at(x, y)[1]
        loss, slope = model.fit_at(start, given)
        higher = loss - ours > _UNTRAINED * abs(first - ours)
        if not (higher or slope > _STEEPER * own_slope + _SOLVED * first_slope):
            yield start, given, model.objectives(start)


def _range(rows: Tensor) -> Tensor:
    """Of each column, without the rows that are not finite."""
    rows = rows[rows.isfinite().all(1)]
    return rows.amax(0) - rows.amin(0) if len(rows) else rows.sum(0)
