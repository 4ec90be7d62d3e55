"""A file is tidied only where it shows the need, and what is shared names no rare value."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from plotly.offline import get_plotlyjs

from gmoba_torch import InputError
from gmoba_torch.problems.tables import FairnessTable
from gmoba_torch.tables.reading import as_labels, read_table
from tests.support.processes import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::gmoba_torch.TableWarning")
PEOPLE = pd.read_csv(FIXTURES / "tables/people.csv").drop(columns="id")


def kept(table, folder, **form):
    table.to_csv(folder / "a.csv", index=False, **form)
    return read_table(folder / "a.csv", "hired", [])[0]


def footer(rows, how="sum", **words):
    return pd.DataFrame([{**rows[["age", "income"]].agg(how).round(1), **words}])


@pytest.mark.parametrize("label", ["Total loss", "Total", "Average"])
def test_a_word_makes_no_total(label, tmp_path):
    table = PEOPLE[["age", "income", "hired"]].copy()
    table.loc[145:, ["income", "hired"]] = np.nan, label
    assert (kept(table, tmp_path).hired == label).sum() == 55


@pytest.mark.parametrize("seed", range(5))
def test_small_numbers_make_no_total_by_chance(seed, tmp_path):
    random = np.random.default_rng(seed)
    table = pd.DataFrame(random.integers(0, 4, (100, 1 + seed))).add_prefix("x")
    table = table.mask(random.random(table.shape) < 0.2).assign(hired=np.resize([0, 1], 100), a="a")
    assert len(kept(table, tmp_path)) == 100


@pytest.mark.parametrize("form", [{}, {"sep": ";", "decimal": ","}])
@pytest.mark.parametrize("words", [{"hired": "Yhteensä"}, {"hired": "yes"}, {"city": "All"}])
def test_sums_and_means_are_totals_under_any_word(words, form, tmp_path):
    blocks = [PEOPLE[:70], PEOPLE[70:]]
    parts = [part for block in blocks for part in (block, footer(block, **words))]
    parts += [footer(PEOPLE, **words), footer(PEOPLE, "mean", hired="Keskiarvo")]
    assert kept(pd.concat(parts), tmp_path, **form).applied.tolist() == PEOPLE.applied.tolist()


def test_a_total_that_does_not_add_up_is_asked_about():
    with pytest.raises(InputError, match=r"Row 202 looks like a total.*Delete the row"):
        FairnessTable(FIXTURES / "tables/total-noid.csv", "hired", "sex")


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"Male": 50, "male": 2, "Male.": 1, "F": 9, "n/a": 2}, {"Male": 53, "F": 9, "": 2}),
        ({"yes": 20, "Yes": 19, "no": 9, "No": 8}, {"yes": 39, "no": 17}),
        ({"Köln": 20, "Ko\u0308ln": 19, "Bonn": 5}, {"Köln": 39, "Bonn": 5}),
        ({"++": 9, "+": 9, "-": 30, "--": 2}, None),
        ({"AA": 81, "Aa": 18, "aa": 1, "unknown": 9}, None),
        ({"Polish": 20, "polish": 15, "wax": 9}, None),
        ({"a": 9, "A": 8, "b": 9, "B": 7}, None),
    ],
)
def test_only_slips_are_merged(given, expected):
    cells = pd.Series(np.repeat(list(given), list(given.values())), dtype=object)
    assert as_labels(cells, []).value_counts().to_dict() == (expected or given)


def test_shared_files_name_no_rare_value(command):
    table = PEOPLE.assign(mail=[f"secret{'x' * row}@example.org" for row in range(200)])
    table.loc[:1, ["sex", "city"]] = "secret sect", "secret town"
    table.loc[2, "city"] = "SECRET TOWN"
    table.to_csv("a.csv", index=False)
    keys = "problem.path=a.csv", "problem.target=hired", "problem.group=sex"
    command("evaluate", "problem=fairness_table", *keys, "points=2", "output_dir=out")
    assert "2 rows with a rarer one" in Path("out/report.html").read_text()
    for path in Path("out").glob("*.*"):
        ours = path.read_bytes().replace(get_plotlyjs().encode(), b"")  # which has that word
        assert b"secret " not in ours.lower(), path
        assert b"@example.org" not in path.read_bytes(), path


def test_a_mean_under_each_block_of_dates(tmp_path):
    blocks = [PEOPLE[:70], PEOPLE[70:]]
    parts = [part for block in blocks for part in (block, footer(block, "mean", applied="Ø"))]
    pd.concat(parts).to_csv(tmp_path / "a.csv", index=False)
    assert len(read_table(tmp_path / "a.csv", None, [])[0]) == 200
