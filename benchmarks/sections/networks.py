"""Tuning a network's training data, beside what a user would try first.

Every x is judged by a fresh plain training with other batches, on data that tuning never read.
"""

from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from benchmarks.harness import averaged, missing
from benchmarks.problems.labelled import area_under_curve, changed_labels, mnist
from gmoba_torch import metrics
from gmoba_torch.core.devices import seeded
from gmoba_torch.experiments.timing import Bench, Row, timed_solve
from gmoba_torch.problems import LabelCleaning, Mixture
from gmoba_torch.problems.cleaning import NetworkCleaning
from gmoba_torch.solving.front import Front
from gmoba_torch.solving.points import train_points

_FRESH = 100  # a seed that no tuning uses
_CLEANING_STEPS, _MIXTURE_STEPS, _POINTS = 1500, 400, 5


class _FreeWeights(NetworkCleaning):
    """A logit for each row, as a user's own class would have."""

    def initial_point(self, generator: torch.Generator) -> tuple[Tensor, Any]:
        return torch.zeros_like(self.noise.margins), self.model.initial()

    def lower(self, x: Tensor, y: Any, *batch: Any) -> Tensor:
        (rows,), data = batch[0], self.training_rows
        logits = self.model(y, data.features[rows])
        losses = nn.functional.cross_entropy(logits, data.targets[rows], reduction="none")
        return (x[rows].sigmoid() * losses).mean()


def tpe(
    train: Callable[[Tensor], Front], bounds: list[tuple[float, float]], seconds: float, seed: int
) -> list[Tensor]:
    """The undominated trials of Optuna's TPE, each a plain training, within the time."""
    optuna = import_module("optuna")
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(
        directions=["minimize"] * 2, sampler=optuna.samplers.TPESampler(seed=seed)
    )

    def objectives(trial: Any) -> list[float]:
        values = [trial.suggest_float(str(i), *pair) for i, pair in enumerate(bounds)]
        return train(torch.tensor(values)).objectives[0].tolist()

    study.optimize(objectives, timeout=seconds)
    best = sorted(study.best_trials, key=lambda trial: sum(trial.values))
    return [torch.tensor(list(trial.params.values())) for trial in best]


def noisy_mnist(seed: int, share: float, *, paired: bool = False) -> tuple[Any, Any, Any, Any]:
    """The data; the training, trusted and test rows; the given labels; and a split by digit."""
    (pixels, labels), random = mnist(), np.random.default_rng(seed)
    splits = np.split(random.permutation(len(labels)), [3000, 3500])

    def halves(rows: Any) -> list[Any]:
        return [(pixels[r], labels[r]) for r in (rows[labels[rows] < 5], rows[labels[rows] >= 5])]

    given = changed_labels(labels[splits[0]], share, random, paired=paired)
    return (pixels, labels), splits, given, halves


def mixture(bench: Bench, **options: Any) -> Mixture:
    """The bundled mixture on the device."""
    problem = Mixture(**options).to(bench.place)
    problem.measure_batches = bench.scaled(problem.measure_batches)
    return problem


def right_mixtures(problem: Mixture, count: int) -> Tensor:
    """Logits [count, sources] that mix the two useful sources alone."""
    first = torch.linspace(0, 1, count)[:, None]
    return torch.cat([first, 1 - first, torch.zeros(count, len(problem.sources) - 2)], 1).log()


def _cleaning(bench: Bench, seed: int) -> dict[str, Row]:
    (pixels, labels), (train, trusted, test), given, halves = noisy_mnist(seed, 0.5)
    steps = bench.scaled(_CLEANING_STEPS, 4)
    wrong = torch.as_tensor(given != labels[train])

    def build(kind: Any, rows: Any, targets: Any, **options: Any) -> Any:
        with seeded(seed):
            network = nn.Sequential(nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, 10)).to(
                bench.place
            )
        return kind(
            (pixels[rows], targets), halves(trusted), halves(test), model=network, **options
        )

    def fresh(problem: Any, x: Any) -> Front:
        return train_points(problem, tree_map(lambda t: t[None], x), steps, _FRESH)

    def accuracy(problem: Any, x: Any) -> Row:
        return {"accuracy": problem.test_figures(fresh(problem, x))["accuracy"]}

    free = build(_FreeWeights, train, given, reference_steps=1)
    alone = build(_FreeWeights, trusted, labels[trusted], reference_steps=1)
    free.constraint = alone.constraint = None
    plain, untuned = bench.once(partial(accuracy, free, torch.zeros(len(train))))
    rows = {"untuned": untuned, "trusted images alone": accuracy(alone, torch.zeros(len(trusted)))}
    rows["unchanged rows alone"] = accuracy(free, torch.where(wrong, -torch.inf, torch.inf))
    set_up, margins = bench.once(partial(build, LabelCleaning, train, given))
    for name, problem, before in (("free weights", free, 0), ("LabelCleaning", margins, set_up)):
        front, seconds = timed_solve(problem, _POINTS, max_steps=steps, seed=seed)
        x = front.point(front.knee())[0]
        logits = x if problem is free else problem.noise.logits(x)
        rows[name] = accuracy(problem, x) | {
            "AUC": area_under_curve(wrong, -logits.cpu()),
            "trainings_a_point": (before + seconds) / _POINTS / plain,
        }

    def as_x(values: Tensor) -> Any:
        return {"slope": values[0], "offsets": values[1].expand(10), "relabel": values[2]}

    best = tpe(lambda v: fresh(margins, as_x(v)), [(0, 4), (-3, 3), (0, 1)], seconds, seed)[0]
    rows["Optuna's TPE on our margins"] = accuracy(margins, as_x(best))
    return rows


def _mixture(bench: Bench, seed: int) -> dict[str, Row]:
    problem, steps = mixture(bench, seed=seed), bench.scaled(_MIXTURE_STEPS, 4)

    def train(x: Tensor, draw: int = _FRESH) -> Front:
        return train_points(problem, x.reshape(-1, len(problem.sources)), steps, draw)

    plain, uniform = bench.once(partial(train, torch.zeros(len(problem.sources))))
    front, seconds = timed_solve(problem, _POINTS, max_steps=steps, seed=seed)
    tried = tpe(partial(train, draw=seed), [(-4, 4)] * len(problem.sources), seconds, seed)
    reference = problem.test_objectives(train(right_mixtures(problem, _POINTS)))
    fronts = {
        "uniform mixture": uniform,
        "Mixture": train(front.x),
        "Optuna's TPE on the mixture": train(torch.stack(tried[:_POINTS])),
    }
    rows = {
        name: {"hypervolume": metrics.hypervolume_ratio(problem.test_objectives(found), reference)}
        for name, found in fronts.items()
    }
    rows["Mixture"]["trainings_a_point"] = seconds / _POINTS / plain
    return rows


def networks(bench: Bench) -> Iterator[Row]:
    if skipped := missing("mlxtend", "optuna"):
        yield skipped
        return
    for case in (_cleaning, _mixture):
        yield from averaged([case(bench, seed) for seed in range(bench.repeats)])
