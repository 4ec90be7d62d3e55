"""Many random problems, each judged by dense algebra and against a plain SciPy loop."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from benchmarks.problems.random_problems import ByHand, Recipe, Sites
from gmoba_torch import metrics
from gmoba_torch.experiments.timing import Bench, Row, timed_solve

POINTS = 10
ENOUGH = 0.99  # of SciPy's hypervolume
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
        "hypervolume": metrics.hypervolume_ratio(true, truth.front(POINTS)),
        "seconds": seconds,
    }


def _summary(name: str, recipes: Sequence[Recipe], device: str) -> Row:
    rows = [judged(recipe, device) for recipe in recipes]
    shares = np.array([row["hypervolume"] for row in rows])
    return {
        "problems": name,
        "count": len(rows),
        "false_converged": sum(row["false_converged"] for row in rows),
        "wrong_objectives": sum(row["wrong_objectives"] for row in rows),
        "all_converged": sum(row["converged"] == POINTS for row in rows),
        f"hypervolume_of_{ENOUGH}": int((shares >= ENOUGH).sum()),
        "least_hypervolume": float(shares.min()),
        "median_hypervolume": float(np.median(shares)),
        "median_seconds": float(np.median([row["seconds"] for row in rows])),
        "seeds_short": [r.seed for r, share in zip(recipes, shares, strict=True) if share < ENOUGH],
    }


def reliability(bench: Bench) -> Iterator[Row]:
    for size in (10, 20, 40):
        seeds = range(max(bench.problems // 25, 1))
        yield _summary(f"penalties, {size}", [Recipe(seed, size) for seed in seeds], bench.device)
    yield _summary("random", [Recipe.drawn(seed) for seed in range(bench.problems)], bench.device)
