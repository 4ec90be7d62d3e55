import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch

from gmoba_torch import Front, InputError, solve
from gmoba_torch.problems import TariffDays
from tests.support.processes import ROOT

BUNDLED = ROOT / "gmoba_torch/problems/data/tetouan.csv.gz"


@pytest.fixture(scope="module")
def hours():
    return pd.read_csv(BUNDLED, parse_dates=["hour"]).iloc[: 24 * 8]


def demands(days):
    return torch.stack([day.demand for day in [*days, *days.held_out_members]])


def test_every_fourth_week_is_held_out():
    days = TariffDays()
    assert (len(days), len(days.held_out_members)) == (273, 91)
    assert [days.held_out_members[k].day for k in (0, 7)] == ["2017-01-22", "2017-02-19"]


def test_the_front_against_cvxpy():
    day = TariffDays(day="2017-07-01").held_out()
    front = solve(day, 5)
    assert front.converged.all()
    assert front.x[-1].tolist() == pytest.approx([1] * 24, abs=5e-3)
    b, d = day.demand.numpy(), cp.Variable((3, 24))
    discomfort = cp.sum(cp.square(d) / (2 * np.array([[0.15], [0.3], [0.45]]) * b))
    discomfort += 0.1 * cp.sum(cp.square(cp.cumsum(d, axis=1)) / b.mean(1, keepdims=True))
    cp.Problem(cp.Minimize(cp.sum(d @ (front.x[2].numpy() - 1)) + discomfort)).solve(cp.CLARABEL)
    cost = ((((b + d.value).sum(0) - 0.06 * day.sun.numpy()) / 70) ** 4).sum()
    assert front.objectives[2].tolist() == pytest.approx([cost, discomfort.value], rel=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "form", ["%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%Y-%m-%dT%H:%M+01:00", None]
)
def test_a_users_file_in_other_units_gives_the_same_prices(form, hours, tmp_path):
    hours.to_csv(tmp_path / "plain.csv", index=False)
    own = hours.iloc[::-1].copy()
    own.iloc[:, 1:] *= 1000
    if form is None:
        own.to_excel(path := tmp_path / "own.xlsx", index=False)
    else:
        own.to_csv(path := tmp_path / "own.csv", index=False, sep="\t", date_format=form)
    plain, days = TariffDays(tmp_path / "plain.csv"), TariffDays(path, decimal=".")
    torch.testing.assert_close(demands(days), 1000 * demands(plain))
    assert [day.day for day in days] == [day.day for day in plain]
    first, second = (family[0].upper(None, family[0].demand)[0] for family in (plain, days))
    assert first == pytest.approx(second)


def test_clock_changes_are_mended_and_long_gaps_skipped(hours, tmp_path):
    doubled = hours.iloc[[50]].assign(zone_1=hours.zone_1[50] + 2)
    pd.concat([hours.drop([26, *range(75, 80)]), doubled]).to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(UserWarning, match="day") as caught:
        days = TariffDays(tmp_path / "a.csv")
    mended, skipped = (str(warning.message) for warning in caught)
    assert "2017-01-02, 2017-01-03" in mended
    assert "skipped: 2017-01-04" in skipped
    assert demands(days)[1, 0, 2] == pytest.approx(hours.zone_1[[25, 27]].mean())
    assert demands(days)[2, 0, 2] == pytest.approx(hours.zone_1[50] + 1)
    assert len(demands(days)) == 7


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda t: t.assign(zone_2=-t.zone_2), "Row 2 .* 0 or less"),
        (lambda t: t.iloc[::24], "fewer than 2 whole days"),
        (lambda t: t.assign(hour=t.hour.astype(str).where(t.index != 9, "noon")), "row 11"),
        (lambda t: t.drop(columns="hour"), "holds numbers"),
        (lambda t: t.assign(sun=t.sun.where(t.index != 9, float("inf"))), "Row 11 .* infinity"),
        (lambda t: t.assign(sun=None), "no numbers for .*sun"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*skipped")
def test_bad_files(change, cause, hours, tmp_path):
    change(hours).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(InputError, match=cause):
        TariffDays(tmp_path / "a.csv")


def test_the_commands_of_make_run(command, hours, tmp_path, capsys):
    hours.iloc[: 24 * 4].to_csv("days.csv", index=False)
    own = ("problem=tariff", "problem.path=days.csv", "output_dir=out")
    command("train", *own, "l2o=amortized", "trainer.max_steps=3")
    learnt = ("initializer=out/initializer.safetensors", "max_steps=0", "compare=true")
    command("evaluate", *own, *learnt, "points=5")
    said = capsys.readouterr().out
    order = ["gives a new front in", "instances to pay back", "few count as", "| converged"]
    assert sorted(order, key=said.index) == order
    assert pd.read_csv("out/learnt.csv").member.tolist() == ["2017-01-04"]
    assert "response to prices is a model" in (tmp_path / "out/learnt.html").read_text()
    assert Front.load("out/front.safetensors").x.sum(1).tolist() == pytest.approx([24] * 5)
