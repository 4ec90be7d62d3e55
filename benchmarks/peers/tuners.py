"""Optuna, fairlearn and cleanlab on the applications, each set up as its users would."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from gmoba_torch.core.errors import import_extra
from gmoba_torch.derivatives.starts import given_starts
from gmoba_torch.experiments.runs import Found, Limits, Peer
from gmoba_torch.lower import lower_level
from gmoba_torch.problem import Variable
from gmoba_torch.problems import Fairness, LabelCleaning
from gmoba_torch.problems.application import Application, cross_entropies
from gmoba_torch.solving.points import measure_points

Space = tuple[list[tuple[float, float]], Callable[[Tensor], Variable]]


def _few_parameters(problem: Any) -> Space:
    """A short search space, and the x for a point of it."""
    x, rows = problem.untuned_point()[0], problem.training_rows
    if isinstance(problem, LabelCleaning):  # a row's weight falls with its untuned loss
        losses = cross_entropies(problem.untuned().y[0] @ rows.features.T, rows.targets)
        scores, half = (
            (losses.mean() - losses) / losses.std(),
            (2 * rows.targets >= len(problem.classes)).long(),
        )
        return [(0, 12), (-8, 8), (-8, 8)], lambda p: p[0] * scores + p[1:][half]
    if isinstance(problem, Fairness):  # a weight for each cell of group and outcome, and one ridge
        cells = 2 * rows.groups.argmax(1) + (rows.targets > 0)
        bounds = [(-3.0, 3.0)] * (2 * rows.groups.shape[1]) + [(-6.0, 6.0)]
        return bounds, lambda p: {"weights": p[cells], "ridges": p[-1] + x["ridges"]}
    return [(-2, 2)] * len(x), lambda p: {
        k: v * s.exp() for (k, v), s in zip(x.items(), p, strict=True)
    }


def _with_models(problem: Application, xs: list[Variable], ys: Any, trials: int) -> Found:
    """The best of so many models, which are judged as they are, on the validation rows."""
    x = tree_map(lambda *parts: torch.stack(parts), *xs)
    front = measure_points(problem, x, ys)
    models = dataclasses.replace(front, y=ys)
    values = [problem.objectives_on(problem.validation, *models.point(i)) for i in range(len(xs))]
    objectives = torch.stack([torch.stack(list(row)).detach() for row in values])
    best = dataclasses.replace(models, objectives=objectives).nondominated()
    return Found(best.x, best.y, front=best, figures={"trials": trials})


def _optuna(problem: Application, limits: Limits, seed: int) -> Found:
    optuna = import_extra("optuna", "peers")
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    oracle, start, zeros = given_starts(
        problem, *tree_map(lambda t: t[None], problem.untuned_point())
    )
    bounds, as_x = _few_parameters(problem)
    tried: list[tuple[Variable, Tensor]] = []

    def objectives(trial: Any) -> list[float]:
        x = as_x(start.new_tensor([trial.suggest_float(str(i), *b) for i, b in enumerate(bounds)]))
        flat = oracle.x_layout.flatten(tree_map(lambda t: t[None], x))
        y = lower_level(oracle).solve(flat, zeros, flat.new_full((1,), 1e-3)).y[0]
        tried.append((x, y))
        return [
            float(v)
            for v in problem.objectives_on(problem.validation, x, oracle.y_layout.unflatten(y))
        ]

    study = optuna.create_study(
        directions=["minimize"] * oracle.m, sampler=optuna.samplers.TPESampler(seed=seed)
    )
    study.optimize(objectives, timeout=limits.max_seconds)
    xs, ys = zip(*(tried[trial.number] for trial in study.best_trials), strict=True)
    return _with_models(problem, list(xs), oracle.y_layout.unflatten(torch.stack(ys)), len(tried))


def logistic(**options: Any) -> Any:
    return import_extra("sklearn.linear_model", "data").LogisticRegression(max_iter=500, **options)


def _weights(model: Any, like: Tensor) -> Tensor:
    """A fitted logistic regression as the applications' y."""
    y = torch.column_stack([like.new_tensor(model.coef_), like.new_tensor(model.intercept_)])
    return torch.cat([-y, y]) / 2 if len(y) == 1 else y


def _fairlearn(problem: Fairness, limits: Limits, seed: int) -> Found:
    reductions, rows = import_extra("fairlearn.reductions", "peers"), problem.training_rows
    grid = reductions.GridSearch(logistic(), reductions.DemographicParity(), grid_size=41)
    features, labels, groups = (
        t.cpu().numpy() for t in (rows.features[:, :-1], rows.targets, rows.groups.argmax(1))
    )
    grid.fit(features, labels, sensitive_features=groups)
    ys = [_weights(model, rows.features) for model in grid.predictors_ if hasattr(model, "coef_")]
    return _with_models(problem, [problem.untuned_point()[0]] * len(ys), torch.stack(ys), len(ys))


def _cleanlab(problem: Any, limits: Limits, seed: int) -> Found:
    """It is given the validation rows to train on, as it has no other use for them."""
    splits, ys = [problem.training_rows, *problem.validation], []
    features, labels = (
        torch.cat([getattr(s, name) for s in splits]).cpu().numpy()
        for name in ("features", "targets")
    )
    for c in (0.3, 3.0, 30.0):
        cleaner = import_extra("cleanlab.classification", "peers").CleanLearning(
            logistic(C=c), seed=seed, find_label_issues_kwargs={"n_jobs": 1}
        )
        cleaner.fit(features[:, :-1], labels)
        ys.append(_weights(cleaner.clf, splits[0].features))
    return _with_models(problem, [problem.untuned_point()[0]] * len(ys), torch.stack(ys), len(ys))


def peers_of(problem: Application) -> dict[str, Peer]:
    peers: dict[str, Peer] = {"Optuna's TPE": _optuna}
    if isinstance(problem, LabelCleaning):
        peers["cleanlab"] = _cleanlab
    if isinstance(problem, Fairness) and not problem.training_rows.targets.is_floating_point():
        peers["fairlearn"] = _fairlearn
    return peers
