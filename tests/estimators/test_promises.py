import numpy as np
import pandas as pd
import pytest
import sklearn
from fairlearn.metrics import demographic_parity_difference, equalized_odds_difference
from safetensors.numpy import load_file
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_digits, load_iris, load_wine
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MinMaxScaler, RobustScaler, StandardScaler

from gmoba_torch import InputError
from gmoba_torch.estimators import CleanClassifier, FairClassifier
from gmoba_torch.estimators.clean import require_same_scale
from gmoba_torch.problems.tabular import fair

pytestmark = pytest.mark.filterwarnings("ignore::gmoba_torch.TableWarning")

AWKWARD = ["AA", "Aa", "aa", "unknown", "Total", "-", "--", "+", "", " ", "NA", "None", "nan"]
AWKWARD += ["1", "1.0", "01", "a & b", "a", "b", "é", "e\u0301", "yes ", "yes", "?"]


@pytest.fixture(autouse=True)
def few_steps(monkeypatch):
    """The promises hold however far the solve gets."""
    for module in ("fair", "clean"):
        monkeypatch.setattr(f"gmoba_torch.estimators.{module}._MOST_STEPS", 5)


def unequal_groups(sizes, seed=0):
    random = np.random.default_rng(seed)
    group = np.repeat(np.arange(len(sizes)), sizes)
    skill = random.normal(size=len(group)) + np.array([0, 0.4, 1.5])[group]
    signs = np.eye(3)[group, 1:] + 0.1 * random.normal(size=(len(group), 2))
    return np.c_[skill, signs], skill + 0.4 * random.normal(size=len(group)) > 0.3, group


def test_a_small_group_counts_and_costs_no_more_than_thresholds_by_group():
    table, labels, group = unequal_groups([300, 300, 29])
    model = FairClassifier(points=6).fit(table, labels, group)
    assert model.meets_gap_
    ranks = pd.Series(table[:, 0]).groupby(group).rank(pct=True)
    by_group = max(((ranks > share) == labels).mean() for share in np.arange(29) / 29)
    assert model.score(table, labels) > by_group - 0.02
    for index in (model.index_, *range(len(model.points_))):
        predicted = model.select(index).predict(table)
        gap = demographic_parity_difference(labels, predicted, sensitive_features=group)
        assert gap == pytest.approx(model.points_["gap"][index])
        assert model.meets_gap_ == (gap <= 0.02)


@pytest.mark.filterwarnings("ignore:The chosen model")
@pytest.mark.parametrize(
    ("options", "measure"),
    [
        (
            {"estimator": RandomForestClassifier(10, min_samples_leaf=5)},
            demographic_parity_difference,
        ),
        ({"criterion": "equalized_odds"}, equalized_odds_difference),
        ({"max_gap": 0.0, "points": 1}, demographic_parity_difference),
    ],
    ids=["overfitted", "odds", "no gap"],
)
def test_fit_keeps_predict_within_the_gap_on_a_sampled_table(options, measure, monkeypatch):
    for name, value in {"_SAMPLE": 200, "_SAMPLE_PER_FEATURE": 1}.items():
        monkeypatch.setattr(fair, name, value)
    table, labels, group = unequal_groups([401, 200, 29], 1)
    model = FairClassifier(**{"max_gap": 0.05, "points": 3} | options).fit(table, labels, group)
    gap = measure(labels, model.predict(table), sensitive_features=group)
    assert gap == pytest.approx(model.points_["gap"][model.index_])
    assert model.meets_gap_
    assert gap <= model.max_gap
    assert model.score(table, labels) > (0.7 if model.max_gap else 0.5)


def test_saved_trees_hold_no_rows_value(tmp_path):
    table, labels, group = unequal_groups([400, 400])
    trees = HistGradientBoostingClassifier(max_iter=3)
    FairClassifier(1.0, points=1, estimator=trees).fit(table, labels, group).model_.save(
        tmp_path / "a"
    )
    stored = [own for name, own in load_file(tmp_path / "a").items() if "threshold" in name]
    assert stored
    assert not np.isin(np.concatenate(stored), table).any()


def test_groups_never_collide():
    pairs = [("a & b", "c"), ("a", "b & c"), (1, ""), ("1", ""), (1, None), ("A", "b & c")]
    assert fair.group_codes(np.array(pairs * 2, object), []).tolist() == [*range(6)] * 2


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(6))
def test_the_classes_and_rows_that_go_in_come_out(seed):
    random = np.random.default_rng(seed)
    rows, count = random.integers(80, 120), random.integers(2, 6)
    codes = random.permutation(rows) % count
    # Each label has a category of its own, so that a merged one costs accuracy.
    labels, kinds, groups = (random.choice(AWKWARD, count, replace=False) for _ in range(3))
    labels, groups = labels[codes], groups[np.arange(rows) % count]
    table = pd.DataFrame({"kind": kinds[codes], "size": random.normal(size=rows)})
    table["kind"] = table["kind"].astype(["category", object, "string"][seed % 3])
    if seed % 2:
        model = FairClassifier(1.0, points=2).fit(table, labels, groups)
        assert (
            f"Rows in each group: {np.bincount(np.arange(rows) % count).tolist()}."
            in model.summary_
        )
    else:
        model = CleanClassifier(1).fit(table, labels)
        assert len(model.label_quality_) == rows
    assert model.classes_.tolist() == sorted(set(labels))
    assert model.predict(table).tolist() == labels.tolist()


@pytest.mark.parametrize("load", [load_iris, load_wine, load_breast_cancer, load_digits])
def test_unscaled_trusted_rows_are_refused_and_honest_ones_are_not(load):
    table, random = load().data, np.random.default_rng(0)
    for count in (1, 3, 10, 50):
        sure, rest = np.split(random.permutation(table), [count])
        for honest in (sure, sure + 0.5 * rest.std(0), 1.1 * sure):
            require_same_scale(pd.DataFrame(rest), pd.DataFrame(honest))
        for scaler in (StandardScaler(), MinMaxScaler(), RobustScaler())[: 3 * (count >= 10)]:
            with pytest.raises(InputError, match="transform_input"):
                require_same_scale(pd.DataFrame(scaler.fit_transform(rest)), pd.DataFrame(sure))


def test_small_units_counts_and_newer_rows():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(200, 2))).assign(day=np.arange(200))
    require_same_scale(table[:150], table[150:])
    counts = sparse.csr_matrix(random.poisson(1.0, (50, 300)))
    for train, sure in ((table, table / 100), (counts / 30, counts)):
        with pytest.raises(InputError, match="another scale"):
            require_same_scale(train, sure)


def test_a_pipeline_can_scale_the_trusted_rows():
    table, labels = load_wine(return_X_y=True)
    with sklearn.config_context(enable_metadata_routing=True):
        clean = CleanClassifier(1).set_fit_request(trusted=True, trusted_labels=True)
        steps, sure = [("scale", StandardScaler()), ("clean", clean)], slice(0, None, 5)
        trusted = {"trusted": table[sure], "trusted_labels": labels[sure]}
        with pytest.raises(InputError, match="another scale"):
            Pipeline(steps).fit(table, labels, **trusted)
        model = Pipeline(steps, transform_input=["trusted"]).fit(table, labels, **trusted)
    assert model.score(table, labels) > 0.97
