import json
from pathlib import Path

import pandas as pd
import pytest

from gmoba_torch import InputError
from gmoba_torch.estimators import TableModel
from gmoba_torch.problems.tables import FairnessTable
from gmoba_torch.tables import columns, reading
from tests.support.processes import FIXTURES
from tests.support.tables import people

TABLE, LABELS, GROUPS = people(200)
TABLE = TABLE.assign(group=GROUPS, hired=LABELS)
SAVED = {
    "utf-16 with tabs": lambda: TABLE.to_csv(index=False, sep="\t").encode("utf-16"),
    "decimal commas": lambda: TABLE.to_csv(index=False, sep=";", decimal=",").encode("utf-8-sig"),
    "a title and empty rows": lambda: (
        "Applicants,,,,\r\n\r\n" + TABLE.to_csv(index=False).replace("\n", "\r\n,,,,\r\n")
    ).encode(),
    "an index and padding": lambda: TABLE.to_csv(na_rep="NA").replace(",", " , ").encode(),
}


@pytest.mark.parametrize("form", [*SAVED, "xlsx"])
def test_files_as_people_save_them(form, tmp_path):
    TABLE.to_csv(tmp_path / "clean.csv", index=False)
    if form == "xlsx":
        TABLE.to_excel(path := tmp_path / "a.xlsx", index=False, startrow=2, startcol=1)
    else:
        (path := tmp_path / "a.csv").write_bytes(SAVED[form]())
    clean, other = (
        columns.typed(*reading.read_table(p, "HIRED", []), [])
        for p in (tmp_path / "clean.csv", path)
    )
    pd.testing.assert_frame_equal(other.reset_index(drop=True), clean.reset_index(drop=True))
    assert clean["score"].tolist() == pytest.approx(TABLE["score"].tolist(), nan_ok=True)
    assert other.index[0] == {"xlsx": 4, "a title and empty rows": 5}.get(form, 2)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (TABLE.to_csv().encode() + b"\xff", "Line 202 .*encoding=cp1252"),
        (TABLE.to_csv().replace("hired", "hierd").encode(), "nearest names are .'hierd'"),
        (b"a;group;hired\n" + b"1.234;a;no\n950;b;yes\n" * 10, "decimal mark"),
        (b"a,group,hired\n" + b"1,a,no\n" * 20 + b"l2,b,yes", "Row 22 .* 'l2'"),
        (b"a,hired\n1,no\n2,no\n1,5,no", "Row 4 .* more cells"),
        (b"a,a,hired\n1,2,no", "twice"),
        (b"a,group,hired\n" + b"01/02/2024,a,no\n03/04/2024,b,yes\n" * 10, "dayfirst"),
        (b'a,b,hired\n1,2,no\n1,"2,no\n1,2,no\n1,2,no\n1,2",no\n', "Row 3 .* quote"),
        (b"", "no table"),
    ],
)
def test_what_cannot_be_read_is_named(content, cause, tmp_path):
    (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        FairnessTable(tmp_path / "a.csv", "hired", "group")


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "a.csv").open("wb") as stream:
        stream.truncate(reading.LARGEST_FILE + 1)
    with pytest.raises(InputError, match="500 MB"):
        FairnessTable(tmp_path / "a.csv", "hired", "group")


def test_the_fairness_command(command):
    TABLE.rename(columns={"hired": "Was hired?"}).to_csv("mes données.csv", index=False)
    keys = "problem.path=mes données.csv", "problem.target=was hired?", "problem.group=Group"
    command(
        "evaluate",
        "problem=fairness_table",
        *keys,
        "problem.max_gap=0.1",
        "points=4",
        "output_dir=out",
    )
    predictions, points = (pd.read_csv(f"out/{name}.csv") for name in ("predictions", "points"))
    assert predictions["row"].tolist() == list(range(2, 202))
    assert (
        predictions["prediction"].tolist()
        == TableModel.load("out/model.safetensors").predict(TABLE).tolist()
    )
    assert points[points["chosen"]]["train gap"].item() <= 0.1
    held = predictions[predictions["split"] == "test"]
    accuracy = json.loads(Path("out/metrics.json").read_text())["test_accuracy_after"]
    assert accuracy == pytest.approx((held["label"] == held["prediction"]).mean())


def test_the_cleaning_command(command):
    table = TABLE.dropna().assign(hired=lambda t: (t["score"] > 0).map({True: "yes", False: "no"}))
    table = table.reset_index(drop=True).assign(sure=lambda t: t.index < 30)
    wrong = table["score"][30:].nlargest(3).index
    table.loc[wrong, "hired"] = "no"
    table.to_csv("a.csv", index=False)
    command(
        "evaluate",
        "problem=cleaning_table",
        "problem.path=a.csv",
        "problem.target=hired",
        "problem.trusted=sure",
        "output_dir=out",
    )
    assert set(pd.read_csv("out/suspects.csv")["row"][:3]) == set(wrong + 2)


def test_table_model_version_1():
    model = TableModel.load(FIXTURES / "table_model_v1.safetensors")
    rows = pd.DataFrame({"score": [3.0, -3.0], "town": ["Köln", None], "age": [30, 40]})
    assert model.predict(rows).tolist() == ["yes", "no"]
