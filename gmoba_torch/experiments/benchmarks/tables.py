"""The estimators beside fairlearn and cleanlab, on rows that neither has seen."""

import warnings
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from gmoba_torch.experiments.benchmarks.harness import Bench, Row, averaged, missing
from gmoba_torch.experiments.labelled import area_under_curve, changed_labels, mnist
from gmoba_torch.experiments.tuners import logistic

_MAX_GAP = 0.02


def _fairness(
    bench: Bench, table: Any, target: Any, group: Any, criterion: str, seed: int
) -> dict[str, Row]:
    from gmoba_torch.estimators import FairClassifier  # needs an extra

    reductions, scores = (import_module(f"fairlearn.{part}") for part in ("reductions", "metrics"))
    gap = getattr(scores, f"{criterion}_difference")
    train = np.random.default_rng(seed).random(len(table)) < 0.7
    design = import_module("pandas").get_dummies(table).to_numpy(float)
    design = (design - design[train].mean(0)) / (design[train].std(0) + 1e-9)

    def judged(predicted: Any, rows: Any) -> Row:
        found = gap(target[rows], predicted, sensitive_features=group[rows])
        return {"accuracy": float((predicted == target[rows]).mean()), "gap": float(found)}

    moment = (
        reductions.DemographicParity()
        if criterion == "demographic_parity"
        else reductions.EqualizedOdds()
    )
    grid, ours = (
        reductions.GridSearch(logistic(), moment, grid_size=41),
        FairClassifier(_MAX_GAP, criterion),
    )
    seconds = [
        bench.once(partial(model.fit, data[train], target[train], sensitive_features=group[train]))[
            0
        ]
        for model, data in ((ours, table), (grid, design))
    ]
    # The same rule for both: the most accurate within the gap on the training rows.
    seen = [judged(model.predict(design[train]), train) for model in grid.predictors_]
    best = min(
        range(len(seen)), key=lambda i: (max(seen[i]["gap"], _MAX_GAP), -seen[i]["accuracy"])
    )
    return {
        "FairClassifier": judged(ours.predict(table[~train]), ~train) | {"seconds": seconds[0]},
        "GridSearch": judged(grid.predictors_[best].predict(design[~train]), ~train)
        | {"seconds": seconds[1]},
        "FairClassifier, at GridSearch's training gap": judged(
            ours.select_gap(seen[best]["gap"]).predict(table[~train]), ~train
        ),
    }


def _cleaning(
    bench: Bench, data: Any, sizes: list[int], c: float, paired: bool, seed: int
) -> dict[str, Row]:
    from gmoba_torch.estimators import CleanClassifier  # needs an extra

    (features, labels), random = data, np.random.default_rng(seed)
    train, sure, test = np.split(random.permutation(len(labels)), np.cumsum(sizes))
    given = changed_labels(labels[train], 0.4 if paired else 0.5, random, paired=paired)
    ours = CleanClassifier()
    peer = import_module("cleanlab.classification").CleanLearning(
        logistic(C=c), seed=seed, find_label_issues_kwargs={"n_jobs": 1}
    )
    both = np.concatenate([features[train], features[sure]]), np.concatenate([given, labels[sure]])
    seconds = (
        bench.once(
            partial(ours.fit, features[train], given, trusted=(features[sure], labels[sure]))
        )[0],
        bench.once(partial(peer.fit, *both))[0],
    )
    qualities = (
        ours.label_quality_,
        peer.get_label_issues()["label_quality"].to_numpy()[: len(train)],
    )
    return {
        name: {
            "accuracy": float((model.predict(features[test]) == labels[test]).mean()),
            "AUC": area_under_curve(given == labels[train], quality),
            "seconds": spent,
        }
        for name, model, quality, spent in zip(
            ("CleanClassifier", "cleanlab"), (ours, peer), qualities, seconds, strict=True
        )
    }


def tables(bench: Bench) -> Iterator[Row]:
    if skipped := missing("cleanlab", "fairlearn", "mlxtend", "statsmodels"):
        yield skipped
        return
    # R. C. Fair's survey of 1978, as statsmodels ships it.
    survey = import_module("statsmodels.datasets.fair").load_pandas().data
    groups = {
        "survey": (survey.drop(columns="affairs"), survey["affairs"] > 0, survey["religious"] >= 3)
    }
    if bench.adult is not None:
        adult = import_module("pandas").read_csv(bench.adult)
        groups["Adult"] = (
            adult.drop(columns="salary"),
            adult["salary"].str.contains(">"),
            adult["sex"],
        )
    pixels, digits = import_module("sklearn.datasets").load_digits(return_X_y=True)
    images = {
        "digits": ((pixels / 16, digits), [900, 300], 1.0),
        "MNIST": (mnist(), [2000, 1000], 0.03),
    }
    cases: dict[str, Any] = {
        f"{name}, {criterion}": partial(
            _fairness, bench, table, target.to_numpy(int), group.to_numpy(), criterion
        )
        for name, (table, target, group) in groups.items()
        for criterion in ("demographic_parity", "equalized_odds")
    }
    for name, (data, sizes, c) in images.items():
        for noise in ("random", "class to class"):
            cases[f"{name}, {noise}"] = partial(_cleaning, bench, data, sizes, c, noise != "random")
    for name, case in cases.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            runs = [case(seed) for seed in range(bench.repeats)]
        yield from ({"case": name, **row} for row in averaged(runs))
