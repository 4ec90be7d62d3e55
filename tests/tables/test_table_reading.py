"""A file as people save it gives the features of a clean one, and says what was assumed."""

import re
import unicodedata
import zipfile
from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gmoba_torch import InputError
from gmoba_torch.problems.tables import CleaningTable, FairnessTable
from gmoba_torch.tables.columns import Conventions, recognise
from gmoba_torch.tables.encoding import Encoder
from gmoba_torch.tables.words import read_numbers
from tests.support.processes import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::gmoba_torch.TableWarning")
TABLES = FIXTURES / "tables"
PEOPLE = pd.read_csv(TABLES / "people.csv")


def read(path, **options):
    ignore = [] if "noid" in str(path) else ["id"]
    return FairnessTable(TABLES / path, "hired", "sex", ignore=ignore, **options)


def assert_same(first, second, atol=1e-4):
    torch.testing.assert_close(first.rows.features, second.rows.features, atol=atol, rtol=0)
    assert first.rows.targets.equal(second.rows.targets)
    assert first.rows.groups.equal(second.rows.groups)


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("group-case.csv", "'male' as 'Male'"),
        ("target-case.csv", "'Yes' as 'yes'"),
        ("yen.csv", "Numbers: 'age', 'income'"),
        ("codebook.xlsx", "sheets, read"),
        ("thousands-int.csv", "Numbers: 'age', 'income'"),
        ("id-alnum.csv", "Ignored: 'id'"),
    ],
)
def test_a_file_gives_what_the_clean_one_does(name, note):
    assert_same(problem := read(name), read("people.csv"))
    assert note in " ".join(problem.summary())


def test_words_among_numbers():
    assert (
        read("unknown-12pc.csv").rows.features.shape[1]
        == read("people.csv").rows.features.shape[1] + 1
    )
    assert "took 'unknown' (25) as missing" in " ".join(read("unknown-12pc.csv").summary())
    assert re.search(
        "Numbers: .*'city'.*'4\\+' .* as the bound", " ".join(read("rooms4plus.csv").summary())
    )


def test_sheets_and_quotes():
    assert_same(read("date-rule.xlsx"), read("date-rule-serial.xlsx"))
    assert not (read("merged.xlsx").file.table == "").any(axis=None)
    with pytest.raises(InputError, match=r"Row 52 .* quote"):
        read("open-quote.csv")


@pytest.mark.parametrize(
    ("encoding", "towns"),
    [
        ("cp1252", ["Zürich", "Besançon", "Málaga"]),
        ("cp1251", ["Москва", "Новосибирск", "Екатеринбург"]),
        ("cp932", ["東京都のほう", "大阪府のほう", "さいたま市"]),
    ],
)
def test_older_encodings(encoding, towns, tmp_path):
    PEOPLE.assign(city=np.resize(towns, 200)).to_csv(
        tmp_path / "a.csv", index=False, encoding=encoding
    )
    assert set(read(tmp_path / "a.csv").file.table["city"]) == set(towns)


CHANGES = {
    "day first": lambda t: t.assign(applied=pd.to_datetime(t.applied).dt.strftime("%d.%m.%Y")),
    "month names": lambda t: t.assign(applied=pd.to_datetime(t.applied).dt.strftime("%b %d, %Y")),
    "units": lambda t: t.assign(
        age=t.age.astype(str) + " years", income="CHF " + t.income.astype(str)
    ),
    "shouting": lambda t: t.assign(
        city=t.city.where(t.index % 7 > 0, t.city.str.upper() + "\u200b")
    ),
    "a nameless total": lambda t: pd.concat([t, t[["age", "income"]].sum().to_frame().T]),
    "subtotals": lambda t: pd.concat(
        [t[:50], pd.DataFrame([{"city": "Subtotal", "age": 9}]), t[50:]]
    ),
}


@pytest.mark.parametrize("change", CHANGES)
def test_others_of_each_kind(change, tmp_path):
    CHANGES[change](PEOPLE).to_csv(tmp_path / "a.csv", index=False)
    assert_same(read(tmp_path / "a.csv"), read("people.csv"))


def test_a_stale_size_and_formulas_without_values(tmp_path):
    PEOPLE.to_excel(tmp_path / "a.xlsx", index=False)
    with (
        zipfile.ZipFile(tmp_path / "a.xlsx") as old,
        zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'ref="A1:H201"', b'ref="A1:B30"'))
    assert_same(read(tmp_path / "b.xlsx"), read("people.csv"))
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    book.active["C5"] = "=1+1"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="formula in cell C5"):
        read(tmp_path / "a.xlsx")


@pytest.mark.parametrize(
    "classes", [["-", "-1", "007", "1.1", "1.10", "7"], ["EU", "NA"], ["AA", "Aa", "aa"]]
)
def test_labels_stay_as_they_were_typed(classes, tmp_path):
    PEOPLE.assign(hired=np.resize(classes, 200)).to_csv(tmp_path / "a.csv", index=False)
    assert list(CleaningTable(tmp_path / "a.csv", "hired").file.classes) == classes


def test_accents_in_two_forms_and_a_tiny_group(tmp_path):
    sex = PEOPLE.sex.replace("Male", "Mâle")
    sex[:40] = [unicodedata.normalize("NFD", word) for word in sex[:40]]
    sex[198:] = "Other"
    PEOPLE.assign(sex=sex).to_csv(tmp_path / "a.csv", index=False)
    assert (problem := read(tmp_path / "a.csv")).groups == 3
    assert "smallest group has 2 row" in " ".join(problem.summary())


@given(st.floats(-1e9, 1e9), st.sampled_from(["{}", "€ {}", "{} ₹", "US${}", "{}%"]), st.booleans())
def test_any_number_as_people_write_it(value, form, comma):
    text = f"{value:,.2f}".translate(str.maketrans(",.", ".,") if comma else {})
    assert read_numbers(pd.Series([form.format(text)]), ".,"[comma])[0] == round(value, 2)


def test_a_table_means_the_same_in_any_dtype():
    days = pd.date_range("2024-01-01", periods=30)
    table = pd.DataFrame(
        {"on": np.arange(30) % 3 == 0, "day": days, "tenth": 0.1, "town": ["a", "b"] * 15}
    )
    forms = [
        table,
        table.assign(on=table.on.astype(str).str.upper(), day=days.strftime("%Y-%m-%d")),
        table.assign(
            day=days.as_unit("ns"), tenth=np.float32(0.1), town=table.town.astype("category")
        ),
        table.assign(day=days.date, on=table.on.astype("boolean")),
    ]
    expected = Encoder.fit(table, [])(table)
    assert not expected[:, 2].abs().max() > 1e-6
    other = pl.DataFrame({name: table[name].tolist() for name in table.columns[::-1]})
    for fitted in forms:
        for used in (*forms, other):
            torch.testing.assert_close(Encoder.fit(fitted, [])(used), expected)
    with pytest.raises(InputError, match="'day' held dates"):
        Encoder.fit(table, [])(table.assign(day=3))


def test_a_released_encoder_takes_times_in_any_unit():
    days = pd.date_range("2024-01-01", periods=3)
    released = Encoder(["day"], [0], [float(days.as_unit("us").asi8[1])], [86_400e6], [], [])
    assert released(pd.DataFrame({"day": days.as_unit("ns")}))[:, 0].tolist() == [-1, 0, 1]


@pytest.mark.parametrize(
    "problem", [["problem=fairness_table", "problem.group=sex"], ["problem=cleaning_table"]]
)
def test_the_commands_say_what_they_understood(problem, command, capsys, tmp_path):
    keys = (
        f"problem.path={TABLES / 'target-case.csv'}",
        "problem.target=hired",
        "problem.model=boosted",
    )
    command("evaluate", *problem, *keys, "points=3", "output_dir=out")
    printed, report = capsys.readouterr().out, (tmp_path / "out/report.html").read_text()
    for text in (printed, report):
        assert all(part in text for part in ("Kept 200 rows", "Dates: 'applied'"))
    assert "'Yes' as 'yes'" in printed
    assert "'Yes'" not in report


def values_of(*cells):
    frame = pd.DataFrame({"a": cells})
    return recognise(frame, Conventions(), [])[0].values(frame.a, []).tolist()


def test_thousands_and_millions_are_multiplied_out():
    assert values_of("50k", "1.5K", "$2M", "70,000", "3 bn") == [5e4, 1500, 2e6, 7e4, 3e9]
    assert values_of("50k", "60k") == [5e4, 6e4]
    assert values_of("280 K", "300 K") == [280, 300]
    assert values_of("5km", "6km") == [5, 6]


@pytest.mark.parametrize("cells", [("$5", "$6", "¥700"), ("30%", "40%", "0.3"), ("USD 5", "EUR 6")])
def test_two_scales_in_one_column_are_refused(cells):
    with pytest.raises(InputError, match=f"beside '{cells[-1]}', which are in different units"):
        values_of(*cells)


def test_the_last_day_of_the_calendar_is_read():
    days = (date(9999, 12, 31) - date(1970, 1, 1)).days
    assert values_of("1970-01-02", "9999-12-31") == [1, days]
    assert values_of(date(1970, 1, 2), date(9999, 12, 31)) == [1, days]
