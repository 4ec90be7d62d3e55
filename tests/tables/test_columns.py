"""Values are taken as given, read at predict as at fit, never silenced, and kept private."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression

from gmoba_torch import InputError
from gmoba_torch.estimators import TableModel
from gmoba_torch.tables.columns import Conventions, recognise
from gmoba_torch.tables.encoding import Encoder
from tests.support.processes import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::gmoba_torch.TableWarning")


def column(cells, times=1):
    return pd.DataFrame({"a": list(cells) * times})


def fitted(cells):
    return Encoder.fit(column(cells, 5), [])


@pytest.mark.parametrize(
    "words",
    [["++", "+", "-", "--"], ["AA", "Aa", "aa"], ["NA", "?", " x"], ["1", "1+", "2", "2+", "2-"]],
)
def test_categories_stay_apart(words):
    assert fitted(words)(column(words))[:, :-1].tolist() == np.eye(len(words)).tolist()
    assert not fitted(words[:-1])(column(words))[-1, :-1].any()


@pytest.mark.parametrize(
    ("cells", "conversion", "key"),
    [
        (["01/02/2024", "01/03/2024"], "to_datetime", "problem.dayfirst"),
        (["950 €", "1.250 €"], "read_csv", "problem.decimal"),
        ([*map(str, range(20)), "l2"], "astype", "problem.ignore"),
    ],
)
def test_two_readings_are_refused_with_the_remedy(cells, conversion, key):
    with pytest.raises(InputError, match=conversion):
        Encoder.fit(column(cells), [])
    with pytest.raises(InputError, match=key):
        recognise(column(cells), Conventions(in_file=True, points=True), [])


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.250 €", "9,50 €"], [1250, 9.5]),
        (["01/02/1970", "13/01/1970"], [31, 12]),
        (["1e3", "2e3"], [1000, 2000]),
        ([1.234, "2"], [1.234, 2]),
    ],
)
def test_one_reading_is_taken(cells, expected):
    assert fitted(cells).columns[0].values(column(cells).a, []).tolist() == expected


@pytest.mark.parametrize(
    ("trained", "asked"),
    [
        (["90%", "10%"], 0.9),
        (["90%", "10"], "0.9"),
        ([0.9, 0.1], "90%"),
        (["$5", "$6"], "€5"),
        (["5 kg", "6 kg"], 5000),
        ([*(f"{n} kg" for n in range(20)), "refused"], "5 lb"),
        ([950, 1250], "1,250"),
        (pd.to_datetime(["2024-01-02", "2024-03-04"]), "01/02/2024"),
    ],
)
def test_predict_refuses_what_training_did_not_settle(trained, asked):
    with pytest.raises(InputError, match="column 'a'"):
        fitted(trained)(column([trained[0], asked]) if asked == "5 lb" else column([asked]))


@pytest.mark.parametrize("flag", [False, True])
def test_a_small_column_decides_among_many_large_ones(flag):
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.integers(0, 101, (600, 20)))
    table["ratio"] = random.random(600) > 0.93 if flag else random.random(600)
    design, labels = Encoder.fit(table, [])(table).numpy(), table.ratio > 0.5
    model = LogisticRegression().fit(design[:400], labels[:400])
    assert model.score(design[400:], labels[400:]) > 0.95
    assert design[:, 20].std() == pytest.approx(1, abs=1e-3)


def test_pixels_share_one_scale():
    pixels = pd.DataFrame(load_digits().data)
    scales = np.array(Encoder.fit(pixels, []).scales)[pixels.std() > 0]
    assert scales == pytest.approx(pixels.std(ddof=0).max())


def test_nothing_that_few_rows_have_is_stored_or_noted():
    table = pd.DataFrame(
        {
            "mail": [f"ann{row // 4}@example.org" for row in range(60)],
            "dose": [*map(str, range(56)), "ask Ann", "ask Ann", ">7319", "3"],
            "debt": [7319.0] + [np.nan] * 59,
            "prize": [7319.0 * 60] + [0.0] * 59,
        }
    )
    notes = []
    encoder = Encoder.fit(table, notes)
    written = json.dumps([dataclasses.asdict(encoder), encoder.summary(), notes]).lower()
    assert "ann" not in written
    assert "7319" not in written
    assert encoder(table)[56, 3] == 1  # the dose is missing


def test_a_small_table_keeps_its_ordinary_categories():
    assert Encoder.fit(column("abcd", 3), []).categories == [(0, list("abcd"))]


def test_table_model_version_3():
    model = TableModel.load(FIXTURES / "table_model_v3.safetensors")
    rows = pd.DataFrame({"share": "50%", "gene": ["AA", "Aa", "aa"]})
    assert model.predict(rows[:2]).tolist() == ["yes", "no"]
    assert not model.encoder(rows)[2, 1:3].any()
    with pytest.raises(InputError, match="held numbers in '%'"):
        model.predict(rows.assign(share=0.5))
