"""A learning rate and a weight decay as x, beside Optuna's TPE with pruning at equal time."""

import math
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.harness import averaged, missing
from benchmarks.problems.labelled import mnist
from gmoba_torch import BilevelProblem, ModuleVariable
from gmoba_torch.core.devices import make_generator, seeded
from gmoba_torch.derivatives.batching import FIRST_ORDER
from gmoba_torch.derivatives.starts import first_start
from gmoba_torch.experiments.timing import Bench, Row, timed_solve
from gmoba_torch.training.trainings import Training

_STEPS, _REPORTS = 200, 5
_GOOD_RATE, _DECAY = 0.01, 0.01  # about the best rate here, and AdamW's default decay
_RANGES = [(1e-5, 1.0), (1e-4, 10.0)]  # what a user who knows neither would give Optuna


class _Digits(BilevelProblem):
    """x holds the logarithms of AdamW's rate and decay."""

    pixels: Tensor
    labels: Tensor

    def __init__(self, data: Any, rate: float, steps: int, seed: int) -> None:
        super().__init__()
        order = torch.randperm(len(data[1]), generator=make_generator(seed))
        self.register_buffer("pixels", torch.as_tensor(data[0]).float()[order])
        self.register_buffer("labels", torch.as_tensor(data[1])[order])
        with seeded(seed):
            self.model = ModuleVariable(
                nn.Sequential(nn.Linear(784, 32), nn.ReLU(), nn.Linear(32, 10))
            )
        self.rate, self.steps = rate, steps

    def loss(self, y: Any, rows: Any) -> Tensor:
        return nn.functional.cross_entropy(self.model(y, self.pixels[rows]), self.labels[rows])

    def initial_point(self, generator: torch.Generator) -> tuple[Tensor, Any]:
        return torch.tensor([self.rate, _DECAY]).log(), self.model.initial()

    def upper(self, x: Tensor, y: Any) -> list[Tensor]:
        return [self.loss(y, slice(2000, 3500))]

    def lower(self, x: Tensor, y: Any) -> Tensor:
        return self.loss(y, torch.randint(2000, (64,)))

    def lower_optimizer(self, parameters: list[Tensor], x: Tensor) -> Any:
        rate, decay = x.exp().tolist()
        optimizer = torch.optim.AdamW(parameters, rate, weight_decay=decay)
        return optimizer, torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.steps)


def _optuna(problem: _Digits, seconds: float, seed: int) -> Any:
    """The best trial's model. The first trial is the same start."""
    optuna = import_module("optuna")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    oracle, like, y = first_start(problem, seed=seed, batching=FIRST_ORDER)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))  # median pruning
    study.enqueue_trial({"0": problem.rate, "1": _DECAY})
    models = {}

    def objective(trial: Any) -> float:
        x = like.new_tensor(
            [trial.suggest_float(str(i), *r, log=True) for i, r in enumerate(_RANGES)]
        ).log()
        training, value = Training(oracle, x, y[0], problem.steps), math.nan
        for report in range(_REPORTS):
            for _ in range(problem.steps // _REPORTS):
                training.step()
            trial.report(value := float(training.objectives()), report)
            if trial.should_prune():
                raise optuna.TrialPruned
        models[trial.number] = oracle.y_layout.unflatten(training.model.flat())
        return value

    study.optimize(objective, timeout=seconds)
    return models[study.best_trial.number]


def _case(bench: Bench, data: Any, factor: float, seed: int) -> dict[str, Row]:
    problem = _Digits(data, _GOOD_RATE * factor, bench.scaled(_STEPS, _REPORTS), seed).to(
        bench.place
    )
    front, seconds = timed_solve(problem, 1, max_steps=problem.steps, seed=seed)
    spent, peer = bench.once(partial(_optuna, problem, seconds, seed))
    found = {"TwinGMOBA": (front.point(0)[1], seconds), "Optuna's TPE with pruning": (peer, spent)}
    return {
        name: {"held_out_loss": float(problem.loss(y, slice(3500, None))), "seconds": own}
        for name, (y, own) in found.items()
    }


def rates(bench: Bench) -> Iterator[Row]:
    if skipped := missing("mlxtend", "optuna"):
        yield skipped
        return
    data = mnist()
    for name, factor in (("30 times too small", 1 / 30), ("30 times too large", 30)):
        runs = [_case(bench, data, factor, seed) for seed in range(bench.repeats)]
        yield from ({"first_rate": name, **row} for row in averaged(runs))
