"""The default call where gradients cannot see, beside exact fronts and Optuna."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from typing import Any

import moocore
import numpy as np

from benchmarks.harness import missing
from benchmarks.problems import rugged, screening
from gmoba_torch.core.rows import Array, as_array
from gmoba_torch.experiments.timing import Bench, Row, timed_solve

_SEEDS = 5


def share_of_best(values: Array, front: Array, points: int) -> float:
    """The hypervolume of ``values`` over that of the front's best ``points``, on its scale."""
    low, ranges = front.min(0), np.ptp(front, axis=0)
    own, best = (
        moocore.hypervolume((rows - low) / ranges, ref=1.1)
        for rows in (values, rugged.best_points(front, points))
    )
    return float(own / best)


def _exact(bench: Bench, make: Callable[[int], Any], points: int, seed: int) -> tuple[float, float]:
    exact = (problem := make(seed)).exact_front()
    front, seconds = timed_solve(bench.placed(problem), points, seed=seed)
    return share_of_best(as_array(front.objectives), exact, points), seconds


def _screening(bench: Bench, counts: bool, seed: int) -> tuple[float, float]:
    """Optuna's TPE gets our time, and a plain training for each trial."""
    optuna, problem = import_module("optuna"), bench.placed(screening.Screening(counts, seed))
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    steps = bench.scaled(screening.STEPS, 2)
    front, seconds = timed_solve(problem, 8, seed=seed, max_steps=steps)

    def trained(trial: Any) -> list[float]:
        x = [trial.suggest_float(str(i), *bounds) for i, bounds in enumerate(screening.BOUNDS)]
        return problem.trained(x, steps)

    sampler = optuna.samplers.TPESampler(seed=seed)
    study = optuna.create_study(directions=["minimize"] * 2, sampler=sampler)
    study.optimize(trained, n_trials=3)
    study.optimize(trained, timeout=seconds)
    theirs = np.unique([trial.values for trial in study.best_trials], axis=0)
    return share_of_best(as_array(front.objectives), theirs, 8), seconds


def search(bench: Bench) -> Iterator[Row]:
    cases = {
        "prices, 12 products": partial(_exact, bench, partial(rugged.Prices, 12), 10),
        "prices, 40 products": partial(_exact, bench, partial(rugged.Prices, 40), 10),
        "14 sensors": partial(_exact, bench, partial(rugged.Sensors, 14), 20),
    }
    if not missing("optuna", "sklearn"):
        cases["screening, counts"] = partial(_screening, bench, True)
        cases["screening, smooth goals"] = partial(_screening, bench, False)
    for name, case in bench.some(cases.items()):
        shares, seconds = zip(*map(case, range(bench.scaled(_SEEDS))), strict=True)
        yield {
            "problem": name,
            "hypervolume": min(shares),
            "median_hypervolume": float(np.median(shares)),
            "seconds": max(seconds),
        }
