"""The estimators beside fairlearn and cleanlab, on rows that neither has seen."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
from scipy import ndimage

from benchmarks.harness import averaged, missing
from benchmarks.peers.tuners import logistic
from benchmarks.problems.labelled import area_under_curve, changed_labels, mnist
from gmoba_torch.experiments.timing import Bench, Row

_MAX_GAP = 0.02
_PARITY, _ODDS = "demographic_parity", "equalized_odds"
PEERS = ("cleanlab", "fairlearn", "lightgbm", "mlxtend", "statsmodels")


def _trees(bench: Bench, seed: int) -> Any:
    options = {"n_estimators": bench.scaled(100, 5), "random_state": seed, "verbose": -1}
    return import_module("lightgbm").LGBMClassifier(**options)


class _Grouped:
    """A table with its labels and groups, and a split of its rows."""

    def __init__(self, data: Any, criterion: str, seed: int, rows: int | None = None) -> None:
        self.table, self.target, self.group = data
        order = np.random.default_rng(seed).permutation(len(self.table))
        self.train, self.test = np.split(order, [rows or round(0.7 * len(order))])
        design = import_module("pandas").get_dummies(self.table).to_numpy(float)
        self.design = (design - design[self.train].mean(0)) / (design[self.train].std(0) + 1e-9)
        self.reductions = import_module("fairlearn.reductions")
        self.moment = getattr(self.reductions, criterion.title().replace("_", ""))
        self.gap = getattr(import_module("fairlearn.metrics"), f"{criterion}_difference")

    def fit(self, bench: Bench, model: Any, data: Any) -> Row:
        rows = self.train
        work = partial(
            model.fit, _take(data, rows), self.target[rows], sensitive_features=self.group[rows]
        )
        return {"seconds": bench.once(work)[0]}

    def judged(self, predict: Callable[[Any], Any], data: Any, rows: Any) -> Row:
        predicted = predict(_take(data, rows))
        found = self.gap(self.target[rows], predicted, sensitive_features=self.group[rows])
        return {"accuracy": float((predicted == self.target[rows]).mean()), "gap": float(found)}

    def grid(self, bench: Bench, estimator: Any) -> tuple[Any, Row, Row]:
        """``GridSearch``'s model by our own rule, its training figures, and the time."""
        grid = self.reductions.GridSearch(estimator, self.moment(), grid_size=bench.scaled(41, 3))
        seconds = self.fit(bench, grid, self.design)
        seen = [(m, self.judged(m.predict, self.design, self.train)) for m in grid.predictors_]
        return *min(seen, key=lambda s: (max(s[1]["gap"], _MAX_GAP), -s[1]["accuracy"])), seconds


def _take(data: Any, rows: Any) -> Any:
    return getattr(data, "iloc", data)[rows]


def _fair(*arguments: Any, **options: Any) -> Any:
    return import_module("gmoba_torch.estimators").FairClassifier(*arguments, **options)


def _linear(bench: Bench, data: Any, criterion: str, seed: int) -> dict[str, Row]:
    own, ours = _Grouped(data, criterion, seed), _fair(_MAX_GAP, criterion)
    seconds, (peer, _, spent) = own.fit(bench, ours, own.table), own.grid(bench, logistic())
    return {
        "FairClassifier": own.judged(ours.predict, own.table, own.test) | seconds,
        "GridSearch": own.judged(peer.predict, own.design, own.test) | spent,
    }


def _small(bench: Bench, data: Any, rows: int, seed: int) -> dict[str, Row]:
    own, ours = _Grouped(data, _PARITY, seed, rows), _fair(_MAX_GAP)
    seconds, (_, seen, spent) = own.fit(bench, ours, own.table), own.grid(bench, logistic())
    return {
        "FairClassifier": own.judged(ours.predict, own.table, own.train) | seconds,
        "GridSearch": seen | spent,
    }


def _long(bench: Bench, data: Any, seed: int) -> dict[str, Row]:
    found = {}
    for times in (1, 10):
        rows = np.tile(np.arange(len(data[1])), times)
        own, ours = _Grouped([_take(part, rows) for part in data], _PARITY, seed), _fair(_MAX_GAP)
        seconds = own.fit(bench, ours, own.table)
        found[f"rows × {times}"] = own.judged(ours.predict, own.table, own.train) | seconds
    return found


def _boosted(bench: Bench, data: Any, seed: int) -> dict[str, Row]:
    """Ours is asked for the gap that the more accurate reduction has on the test rows."""
    own = _Grouped(data, _PARITY, seed)
    mixed = own.reductions.ExponentiatedGradient(_trees(bench, seed), own.moment())
    seconds, (peer, _, spent) = (
        own.fit(bench, mixed, own.design),
        own.grid(bench, _trees(bench, seed)),
    )
    predict = partial(mixed.predict, random_state=seed)
    found = {
        "ExponentiatedGradient": own.judged(predict, own.design, own.test) | seconds,
        "GridSearch": own.judged(peer.predict, own.design, own.test) | spent,
    }
    best = max(found.values(), key=lambda row: row["accuracy"])
    ours = _fair(best["gap"], estimator=_trees(bench, seed))
    seconds = own.fit(bench, ours, own.design)
    figures = own.judged(ours.predict, own.design, own.test) | seconds
    return found | {"the better of both": best, "FairClassifier": figures}


def _cleaning(
    bench: Bench, data: Any, sizes: list[int], c: float | None, noise: tuple[float, bool], seed: int
) -> dict[str, Row]:
    """``c`` is the peer's for a logistic regression. Without it, both use boosted trees."""
    from gmoba_torch.estimators import CleanClassifier  # needs an extra

    (features, labels), random = data, np.random.default_rng(seed)
    train, sure, test = np.split(random.permutation(len(labels)), np.cumsum(sizes))
    given = changed_labels(labels[train], noise[0], random, paired=noise[1])
    ours = CleanClassifier(estimator=None if c else _trees(bench, seed))
    peer = import_module("cleanlab.classification").CleanLearning(
        logistic(C=c) if c else _trees(bench, seed),
        seed=seed,
        find_label_issues_kwargs={"n_jobs": 1},
    )
    both = np.concatenate([features[train], features[sure]]), np.concatenate([given, labels[sure]])
    trusted = features[sure], labels[sure]
    seconds = (
        bench.once(partial(ours.fit, features[train], given, trusted=trusted))[0],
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


def _real_tables(bench: Bench) -> dict[str, tuple[Any, Any, Any]]:
    """Features, labels and groups. The group is no feature."""
    # R. C. Fair's survey of 1978 and the RAND Health Insurance Experiment, from statsmodels.
    survey, health = (
        import_module(f"statsmodels.datasets.{name}").load_pandas().data
        for name in ("fair", "randhie")
    )
    found = {
        "survey": (survey, survey.pop("affairs") > 0, survey.pop("religious") >= 3),
        "health": (health, health.pop("mdvis") > 1, health.pop("physlm") > 0.5),
    }
    if bench.adult is not None:
        adult = import_module("pandas").read_csv(bench.adult)
        found["Adult"] = adult, adult.pop("salary").str.contains(">"), adult.pop("sex")
    rows = slice(None, None, max(round(0.1 / bench.scale), 1))
    return {
        name: (table[rows], y.to_numpy(int)[rows], g.to_numpy()[rows])
        for name, (table, y, g) in found.items()
    }


def shifted(pixels: Any) -> Any:
    """MNIST made harder: each image is moved by up to two pixels each way."""
    moves = np.random.default_rng(0).integers(-2, 3, (len(pixels), 2))
    pairs = zip(pixels.reshape(-1, 28, 28), moves, strict=True)
    return np.stack([ndimage.shift(image, move, order=0).ravel() for image, move in pairs])


def linear_cases(bench: Bench) -> Iterator[tuple[str, Any]]:
    for name, data in _real_tables(bench).items():
        for criterion in (_PARITY, _ODDS):
            yield f"{name}, {criterion}", partial(_linear, bench, data, criterion)
        for rows in (200, 1000):
            yield f"{name}, {rows} rows, on those", partial(_small, bench, data, rows)
        if name == "Adult":
            yield "Adult, repeated", partial(_long, bench, data)
    small, digits = import_module("sklearn.datasets").load_digits(return_X_y=True)
    pixels, labels = mnist()
    for name, images, sizes, c in (
        ("digits", (small / 16, digits), [900, 300], 1.0),
        ("MNIST", (pixels, labels), [2000, 1000], 0.03),
        ("shifted MNIST", (shifted(pixels), labels), [2000, 300], 0.03),
    ):
        for kind, noise in (("random", (0.5, False)), ("class to class", (0.4, True))):
            yield f"{name}, {kind}", partial(_cleaning, bench, images, sizes, c, noise)


def boosted_cases(bench: Bench) -> Iterator[tuple[str, Any]]:
    for name, data in _real_tables(bench).items():
        yield f"{name}, {_PARITY}", partial(_boosted, bench, data)
        design = import_module("pandas").get_dummies(data[0]).to_numpy(float)
        sizes = [min(len(design) // 2, 10_000), 300]
        yield (
            f"{name}, wrong labels",
            partial(_cleaning, bench, (design, data[1]), sizes, None, (0.2, False)),
        )


def compared(cases: Callable[[Bench], Iterator[tuple[str, Any]]], bench: Bench) -> Iterator[Row]:
    if skipped := missing(*PEERS):
        yield skipped
        return
    for name, case in bench.some(cases(bench)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            runs = [case(seed) for seed in range(bench.repeats)]
        yield from ({"case": name, **row} for row in averaged(runs))


tables, boosted = partial(compared, linear_cases), partial(compared, boosted_cases)
