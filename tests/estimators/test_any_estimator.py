import numpy as np
import pandas as pd
import pytest
from fairlearn.metrics import demographic_parity_difference
from fairlearn.reductions import DemographicParity, GridSearch
from scipy import sparse
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.naive_bayes import MultinomialNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.svm import LinearSVC

from gmoba_torch import ConvergenceWarning, InputError
from gmoba_torch.estimators import CleanClassifier, FairClassifier, TableModel
from tests.support.processes import FIXTURES

TREES = HistGradientBoostingClassifier(max_iter=25, learning_rate=0.25, max_leaf_nodes=12)


def rings(rows, seed=0):
    """No line separates the classes."""
    random = np.random.default_rng(seed)
    group = random.integers(2, size=rows)
    table = pd.DataFrame(random.normal(size=(rows, 2)), columns=["a", "b"])
    table["town"] = np.array(["x", "y"])[group ^ (random.random(rows) < 0.1)]
    return table, table.a**2 + table.b**2 > 1.1 + 0.6 * group, group


@pytest.mark.parametrize("criterion", ["demographic_parity", "equalized_odds"])
def test_fair_trees_hold_on_new_rows_and_load_as_plain_data(criterion, tmp_path):
    model = FairClassifier(0.02, criterion, 6, np.random.RandomState(0), TREES).fit(*rings(2000))
    table, labels, group = rings(8000, 1)
    assert model.score(table[["town", "b", "a"]], labels) > 0.88
    gap = demographic_parity_difference(labels, model.predict(table), sensitive_features=group)
    assert (gap < 0.06) == (criterion == "demographic_parity")
    model.model_.save(tmp_path / "a.safetensors")
    loaded = TableModel.load(tmp_path / "a.safetensors")
    np.testing.assert_allclose(loaded.predict_proba(table), model.predict_proba(table), atol=1e-6)


@pytest.mark.parametrize(
    "estimator", [TREES, KNeighborsClassifier(15)], ids=["trees", "no weights"]
)
def test_any_classifier_finds_wrong_labels(estimator):
    (table, labels, _), (new, truth, _) = rings(1200), rings(2000, 1)
    wrong = np.random.default_rng(2).random(1200) < 0.25
    model = CleanClassifier(1, estimator=estimator).fit(table, labels ^ wrong)
    assert roc_auc_score(~wrong, model.label_quality_) > 0.93
    assert model.score(new, truth) > 0.87


def texts(rows):
    random = np.random.default_rng(0)
    labels = random.integers(2, size=rows)
    return random.integers(60, size=(rows, 12)) + 30 * labels[:, None], labels


def test_a_wide_sparse_matrix_stays_sparse(tmp_path):
    words, labels = texts(1000)
    places = np.arange(words.size) // 12, 100_003 * words.ravel()
    matrix = sparse.coo_matrix((np.ones(words.size), places), (1000, 10**7))  # 80 GB if dense
    for model in (
        CleanClassifier(1).fit(matrix, labels),
        FairClassifier(0.1, points=3).fit(matrix, labels, np.arange(1000) % 2),
    ):
        model.model_.save(tmp_path / "a.safetensors")
        assert (TableModel.load(tmp_path / "a.safetensors").predict(matrix) == labels).mean() > 0.97


def test_a_pipeline_gets_its_texts(tmp_path):
    words, labels = texts(200)
    lines = [" ".join(f"w{word}" for word in row) for row in words]
    model = CleanClassifier(1, estimator=make_pipeline(CountVectorizer(), MultinomialNB()))
    assert model.fit(lines, labels).score(lines, labels) > 0.97
    with pytest.raises(InputError, match="joblib"):
        model.model_.save(tmp_path / "a.safetensors")
    with pytest.raises(InputError, match="predict_proba"):
        CleanClassifier(estimator=LinearSVC()).fit(words, labels)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "read",
    [lambda f: pd.read_csv(f / "people.csv"), lambda f: pd.read_excel(f / "date-rule-serial.xlsx")],
)
def test_a_small_table_is_as_accurate_as_a_grid(read):
    table = read(FIXTURES / "tables").drop(columns="id")
    labels, group = table.pop("hired") == "yes", table.pop("sex")
    model = FairClassifier(0.02).fit(table, labels, group)
    design = model.encoder_(table).numpy()[:, :-1]
    grid = GridSearch(LogisticRegression(), DemographicParity(), grid_size=41)
    grid.fit(design, labels, sensitive_features=group)

    def merit(predicted):
        gap = demographic_parity_difference(labels, predicted, sensitive_features=group)
        return (predicted == labels).mean() * (gap <= 0.02)

    best = max(merit(own.predict(design)) for own in grid.predictors_)
    assert merit(model.predict(table)) >= max(best - 0.02, 0.7)


def test_a_useless_model_is_called_so():
    labels = np.arange(200) % 4 == 0
    for fit in (
        CleanClassifier(1).fit,
        lambda *data: FairClassifier(points=2).fit(*data, np.arange(200) % 3),
    ):
        with pytest.warns(ConvergenceWarning, match="commonest class"):
            fit(np.ones((200, 2)), labels)


def test_table_model_version_2():
    table, labels, _ = rings(500, 1)
    model = TableModel.load(FIXTURES / "table_model_v2.safetensors")
    assert (model.predict(table) == labels).mean() > 0.8
