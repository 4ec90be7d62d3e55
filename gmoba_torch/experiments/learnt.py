"""A learnt front on held-out members: beside a cold solve, and beside the nearest solved member."""

import math
import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gmoba_torch import metrics
from gmoba_torch.core.devices import synchronize
from gmoba_torch.core.status import ConvergenceWarning
from gmoba_torch.core.weights import even_weights
from gmoba_torch.experiments.instance import timed_solve
from gmoba_torch.l2o import L2OInitializer
from gmoba_torch.l2o.amortized.context import read_context
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.solving.front import Front
from gmoba_torch.solving.points import measure_points

_CALLS = 20  # of predict, whose median is its time
_STOPPED_MEMBERS = 3  # on which a cold solve is stopped early, as finding when takes several solves
_STEP_GROWTH = 1.5
_EQUAL = 0.999  # counts as equal to any higher share, which only another spacing gives


@dataclass(frozen=True)
class Solved:
    problem: BilevelProblem
    front: Front
    seconds: float

    @classmethod
    def cold(cls, problem: BilevelProblem, points: int) -> "Solved":
        return cls(problem, *timed_solve(problem, points))

    def share(self, x: Any, y: Any) -> float:
        """The hypervolume of these x, each at an exactly solved y, as a share of this front's."""
        found = measure_points(self.problem, x, y)
        return metrics.hypervolume_ratio(found, self.front)


def solved_within(
    member: Callable[[int], BilevelProblem], points: int, seconds: float
) -> list[Solved]:
    """Members 0, 1, … until the time is used up. The last one may finish past it."""
    found = [Solved.cold(member(0), points)]
    while sum(one.seconds for one in found) < seconds:
        try:
            found.append(Solved.cold(member(len(found)), points))
        except IndexError:
            break
    return found


def _nearest(library: Sequence[Solved], problem: BilevelProblem) -> Front:
    """By the distance between contexts, with each entry standardised."""
    rows: Tensor = torch.stack([read_context(one.problem)[0] for one in library])
    spread = rows.std(0, correction=0)
    distances = ((rows - read_context(problem)[0]) / spread.where(spread > 0, 1.0)).norm(dim=1)
    return library[int(distances.argmin())].front


def _seconds_to_reach(solved: Solved, share: float) -> float:
    """The time of a cold solve with the fewest steps that give this share of the hypervolume."""
    steps = 2.0
    while steps < solved.front.steps.max():
        options = {"max_steps": int(steps), "check_derivatives": False}
        front, seconds = timed_solve(solved.problem, len(solved.front), **options)
        if metrics.hypervolume_ratio(front, solved.front) >= min(share, _EQUAL):
            return min(seconds, solved.seconds)
        steps = max(_STEP_GROWTH * steps, steps + 1)
    return solved.seconds


def _timed(work: Callable[[], Any], device: torch.device) -> float:
    began = time.perf_counter()
    work()
    synchronize(device)
    return time.perf_counter() - began


def member_rows(
    network: L2OInitializer, held_out: Sequence[Solved], library: Sequence[Solved]
) -> list[dict[str, Any]]:
    """Quality and time for each held-out member."""
    rows, stopped = [], math.ceil(len(held_out) / _STOPPED_MEMBERS)
    for number, solved in enumerate(held_out):
        problem, front = solved.problem, solved.front
        predict = partial(network.predict, problem, even_weights(len(front), len(front.names)))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            share = solved.share(*predict())
            times = [_timed(predict, front.objectives.device) for _ in range(_CALLS)]
        nearest = _nearest(library, problem)
        rows.append(
            {
                "member": getattr(problem, "day", number),
                "hypervolume": share,
                "nearest_hypervolume": solved.share(nearest.x, nearest.y),
                "predict_seconds": statistics.median(times),
                "cold_seconds": solved.seconds,
                "stopped_seconds": None if number % stopped else _seconds_to_reach(solved, share),
                "unlike_training": bool(caught),
            }
        )
    return rows


def summary(
    rows: Sequence[dict[str, Any]], training_seconds: float, library: int
) -> dict[str, Any]:
    def column(name: str) -> list[float]:
        return [row[name] for row in rows if row[name] is not None]

    fast, cold, stopped = (
        statistics.fmean(column(f"{name}_seconds")) for name in ("predict", "cold", "stopped")
    )
    return {
        "hypervolume_mean": statistics.fmean(column("hypervolume")),
        "hypervolume_worst": min(column("hypervolume")),
        "nearest_solved_mean": statistics.fmean(column("nearest_hypervolume")),
        "nearest_solved_worst": min(column("nearest_hypervolume")),
        "members_solved_for_nearest": library,
        "predict_milliseconds": 1e3 * fast,
        "cold_seconds": cold,
        "times_as_fast_as_cold": cold / fast,
        "times_as_fast_at_equal_hypervolume": stopped / fast,
        "training_seconds": training_seconds,
        "instances_to_pay_back": math.ceil(training_seconds / (cold - fast))
        if cold > fast
        else "never",
        "warned_as_unlike_training": sum(column("unlike_training")),
    }
