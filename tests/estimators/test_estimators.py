import pickle
from functools import partial

import numpy as np
import pytest
from fairlearn.metrics import demographic_parity_difference, equalized_odds_difference
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import estimator_checks_generator

from benchmarks.problems.labelled import changed_labels
from gmoba_torch import ConvergenceWarning, InputError, solve
from gmoba_torch.estimators import CleanClassifier, FairClassifier
from tests.support.tables import people


@pytest.mark.parametrize(
    ("criterion", "measure", "groups", "limit"),
    [
        ("demographic_parity", demographic_parity_difference, 3, 0.06),
        ("equalized_odds", equalized_odds_difference, 2, 0.03),
    ],
)
def test_the_gap_is_met_as_fairlearn_measures_it(criterion, measure, groups, limit):
    table, labels, group = people(groups=groups)
    model = make_pipeline(FunctionTransformer(), clone(FairClassifier(limit, criterion, points=8)))
    model.fit(table, labels, fairclassifier__sensitive_features=group)
    fair = pickle.loads(pickle.dumps(model[-1]))

    def gap():
        return measure(labels == "yes", fair.predict(table) == "yes", sensitive_features=group)

    assert gap() == pytest.approx(fair.points_["gap"][fair.index_], abs=1e-6)
    assert gap() <= limit
    within = fair.score(table[table.columns[::-1]], labels)
    best = fair.select(fair.points_["accuracy"].idxmax()).score(table, labels)
    assert 0.7 < within < best
    assert gap() > limit
    assert not fair.meets_gap_
    assert fair.select_gap(1.0).score(table, labels) >= best - 0.002
    with pytest.warns(ConvergenceWarning, match="No point meets"):
        assert not fair.select_gap(0.0).meets_gap_


@pytest.mark.parametrize("seed", range(3))
def test_every_gap_has_a_model_near_the_best_thresholds(seed):
    random = np.random.default_rng(seed)
    group = random.random(600) < 0.5
    score = random.normal(group)
    labels, table = score + random.normal(0, 0.3, 600) > 0.5, np.c_[score, group]
    fair = FairClassifier(0.05).fit(table, labels, sensitive_features=group)
    decided = [score[own] > np.linspace(-1, 2, 61)[:, None] for own in (group, ~group)]
    hits = (decided[0] == labels[group]).sum(1)[:, None] + (decided[1] == labels[~group]).sum(1)
    gaps = abs(decided[0].mean(1)[:, None] - decided[1].mean(1))
    for gap in (0.1, 0.2, 0.3):
        assert fair.select_gap(gap).score(table, labels) > hits[gaps <= gap].max() / 600 - 0.025


@pytest.mark.parametrize("paired", [False, True])
def test_wrong_labels_are_found(paired):
    pixels, labels = load_digits(return_X_y=True)
    random = np.random.default_rng(1)
    train, sure, test = np.split(random.permutation(len(labels)), [900, 1200])
    given = changed_labels(labels[train], 0.4, random, paired=paired)
    model = CleanClassifier().fit(pixels[train], given, trusted=(pixels[sure], labels[sure]))
    assert model.score(pixels[test], labels[test]) > 0.94
    assert roc_auc_score(given == labels[train], model.label_quality_) > 0.99


def test_overlapping_classes_are_not_taken_for_noise():
    random = np.random.default_rng(0)
    labels = random.random(12_000) < 0.25
    features = random.normal(size=(len(labels), 3)) + labels[:, None] * [1.2, 0, 0]
    best = features[3000:, 0] > 0.6 + np.log(3) / 1.2  # Bayes's rule
    model = CleanClassifier().fit(features[:3000], labels[:3000])
    assert model.score(features[3000:], labels[3000:]) > (best == labels[3000:]).mean() - 0.01


class WithGroups(FairClassifier):
    """The checks know nothing of groups."""

    def fit(self, X, y):
        rows = X.shape[0] if hasattr(X, "shape") else len(np.asarray(X))
        return super().fit(X, y, np.arange(rows) % 2)


# Any object in a column is a category to us, and one row is one group and one class.
NOT_APPLICABLE = ("check_dtype_object",)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator", [WithGroups(1.0, points=2), CleanClassifier(points=1)], ids=["fair", "clean"]
)
def test_scikit_learns_checks(estimator, monkeypatch):
    for module in ("fair", "clean"):
        monkeypatch.setattr(f"gmoba_torch.estimators.{module}._MOST_STEPS", 1)
    # The checks are of the interface, and fit some sixty times.
    quick = partial(solve, batching="loop", check_derivatives=False)
    monkeypatch.setattr("gmoba_torch.estimators.base.solve", quick)
    monkeypatch.setattr("gmoba_torch.problems.tabular.clean.ROUNDS", 1)
    monkeypatch.setattr("gmoba_torch.problems.tabular.fair._REACHES", (1.0,))
    names = set()
    for instance, check in estimator_checks_generator(estimator, mark="skip"):
        name = check.func.__name__
        if name not in (*NOT_APPLICABLE, *names) and "array_api" not in name:
            names.add(name)
            check(instance)
    assert len(names) > 30


def test_mistakes():
    table, labels, group = people(40)
    for attempt, cause in (
        (lambda: FairClassifier().fit(table, labels), "sensitive_features"),
        (lambda: FairClassifier().fit(table, labels, ["a"] * 40), "1 groups"),
        (lambda: FairClassifier(criterion="odds").fit(table, labels, group), "equalized_odds"),
        (lambda: CleanClassifier().fit(table.assign(age=np.inf), labels), "infinity.*'age'"),
        (
            lambda: CleanClassifier().fit(table, labels, (table[["age"]], labels)),
            "training columns",
        ),
    ):
        with pytest.raises(InputError, match=cause):
            attempt()


def test_wrong_labels_of_one_rare_class_are_found():
    pixels, labels = load_digits(return_X_y=True)
    kept = (labels != 8) | (np.cumsum(labels == 8) <= 38)
    pixels, labels = pixels[kept], labels[kept]
    wrong = np.flatnonzero(labels == 8)[::2]
    labels[wrong] = 0
    quality = CleanClassifier(1).fit(pixels, labels).label_quality_
    assert np.isin(quality.argsort()[:19], wrong).sum() >= 14
