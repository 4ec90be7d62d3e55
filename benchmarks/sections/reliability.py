"""Many random problems, each judged by dense algebra and against a plain SciPy loop."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from benchmarks.problems.random_problems import ByHand, Recipe, Sites
from benchmarks.problems.random_programs import BySLSQP, Hemmed
from gmoba_torch import Status, metrics
from gmoba_torch.experiments.timing import Bench, Row, timed_solve

POINTS = 10
ENOUGH = 0.99  # of SciPy's hypervolume
_FINISHED = Status.CONVERGED, Status.SETTLED
_NO_GAIN = 1e-4  # of the ranges, within a hundredth of x's set
# By dtype: the share by which rounding may move the stationarity, and an objective.
_ROUNDING = {torch.float64: (0.01, 1e-7), torch.float32: (0.1, 1e-4)}


def judged(recipe: Recipe, device: str = "cpu") -> Row:
    """One problem's front beside the truth."""
    problem = Sites(recipe)
    truth = ByHand(problem)
    front, seconds = timed_solve(problem.to(device), POINTS)
    slack, rounding = _ROUNDING[front.objectives.dtype]
    x, reported = front.x.cpu().double().numpy(), front.objectives.cpu().double().numpy()
    true = np.stack([truth.at(row)[0] for row in x])
    errors = np.where(np.isnan(reported), 0, np.abs(reported - true) / np.abs(true))
    claimed = x[front.converged.cpu().numpy()]
    return {
        "false_converged": sum(
            truth.stationarity(row) > (1 + slack) * front.info.tol for row in claimed
        ),
        "wrong_objectives": int((~(errors <= rounding)).any(1).sum()),
        "converged": len(claimed),
        "finished": sum(map(front.status.count, _FINISHED)),
        "hypervolume": metrics.hypervolume_ratio(true, truth.front(POINTS)),
        "seconds": seconds,
    }


def judged_by_slsqp(seed: int, device: str = "cpu") -> Row:
    """The same for a constrained problem. A point is falsely converged if a short move gains."""
    problem = Hemmed(seed)
    truth = BySLSQP(problem)
    front, seconds = timed_solve(problem.to(device), POINTS)
    x, reported = front.x.cpu().numpy(), front.objectives.cpu().numpy()
    true = np.stack([truth.at(row)[0][: problem.goals] for row in x])
    theirs, feasible = truth.front(POINTS), np.array([truth.is_feasible(row) for row in x])
    claimed, ranges = front.converged.cpu().numpy(), np.ptp(theirs, axis=0)
    gains = np.array([truth.nearby_gain(row, ranges) for row in x])
    return {
        "false_converged": int((claimed & ~(feasible & (gains < _NO_GAIN))).sum()),
        "wrong_objectives": int((~np.isclose(reported, true, 1e-6, 1e-8)).any(1).sum()),
        "converged": int(claimed.sum()),
        "finished": sum(map(front.status.count, _FINISHED)),
        "hypervolume": metrics.hypervolume_ratio(true[feasible], theirs),
        "seconds": seconds,
    }


def _summary(name: str, rows: Sequence[Row]) -> Row:
    """Each row's number is its problem's seed."""
    shares = np.array([row["hypervolume"] for row in rows])
    return {
        "problems": name,
        "count": len(rows),
        "false_converged": sum(row["false_converged"] for row in rows),
        "wrong_objectives": sum(row["wrong_objectives"] for row in rows),
        "all_converged": sum(row["converged"] == POINTS for row in rows),
        "all_finished": sum(row["finished"] == POINTS for row in rows),
        f"hypervolume_of_{ENOUGH}": int((shares >= ENOUGH).sum()),
        "least_hypervolume": float(shares.min()),
        "median_hypervolume": float(np.median(shares)),
        "median_seconds": float(np.median([row["seconds"] for row in rows])),
        "seeds_short": np.flatnonzero(~(shares >= ENOUGH)).tolist(),
    }


def reliability(bench: Bench) -> Iterator[Row]:
    count, device = bench.problems, bench.device
    for size in (10, 20, 40):
        recipes = [Recipe(seed, size) for seed in range(max(count // 25, 1))]
        yield _summary(f"penalties, {size}", [judged(recipe, device) for recipe in recipes])
    yield _summary("random", [judged(Recipe.drawn(seed), device) for seed in range(count)])
    seeds = range(max(round(0.3 * count), 1))
    yield _summary("constrained", [judged_by_slsqp(seed, device) for seed in seeds])
