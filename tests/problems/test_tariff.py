import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch

from gmoba_torch import Front, InputError, TableWarning, solve
from gmoba_torch.problems import TariffDays
from gmoba_torch.problems.tariff import made_up_year
from tests.support.processes import FIXTURES

HOURLY = FIXTURES / "hourly"


@pytest.fixture(scope="module")
def hours():
    table = pd.DataFrame(made_up_year()[1][: 24 * 8], columns=["zone_1", "zone_2", "zone_3", "sun"])
    table.insert(0, "hour", pd.date_range("2017-01-01", periods=len(table), freq="h"))
    return table


def demands(days):
    return torch.stack([day.demand for day in [*days, *days.held_out_members]])


def test_every_fourth_week_is_held_out():
    days = TariffDays()
    assert (len(days), len(days.held_out_members)) == (273, 91)
    assert [days.held_out_members[k].day for k in (0, 7)] == ["2017-01-22", "2017-02-19"]
    assert "made up" in days.summary()[0]
    assert "made up" in days[0].note


def test_the_made_up_days_have_seasons_and_weekends():
    rows = made_up_year()[1].reshape(52, 7, 24, 4)
    assert rows[26:32, ..., :3].mean() > 1.1 * rows[:6, ..., :3].mean()
    assert rows[:, 0, :, 1].mean() < 0.92 * rows[:, 2, :, 1].mean()
    assert rows[:, :, 2, 3].max() == 0 < rows[:, :, 13, 3].min()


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


def plain():
    return pd.read_csv(HOURLY / "plain.csv", parse_dates=["time"])


def assert_plain_days(path, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TableWarning)
        days = TariffDays(path, **options)
    expected = plain()[["north", "south"]].to_numpy().reshape(-1, 24, 2).transpose(0, 2, 1)
    if path.stem == "sentinel":
        expected = expected.copy()
        expected[1, 0, 16] = expected[1, 0, [15, 17]].mean()
    np.testing.assert_allclose(demands(days), expected)
    assert days[0].day == "2024-02-13"
    return " ".join(days.summary())


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("date-and-hour", "'date' and 'hour'"),
        ("hour-24", "end of each period"),
        ("hour-ending", "end of each period"),
        ("long", "each value of the column 'zone'"),
        ("meter-id", "['meter_id', 'year'] never change"),
        ("offset-millis", "The time is 'time'"),
        ("sentinel", "99999 in 'north' at 2024-02-14 16:00"),
        ("total", "'TOTAL' is the sum"),
        ("utc-and-local", "The time is 'local_time'"),
        ("zone-name", "The time is 'time'"),
    ],
)
def test_an_export_gives_the_clean_files_days(name, said):
    assert said in assert_plain_days(HOURLY / f"{name}.csv")


def column_for_each_hour(table, first):
    long = table.melt("time", var_name="zone")
    long = long.assign(
        date=long.time.dt.date, hour="HE" + (long.time.dt.hour + first).astype(str).str.zfill(2)
    )
    return long.pivot(index=["date", "zone"], columns="hour", values="value").reset_index()


def ten_minutes_with_weather(table):
    rows = table.loc[table.index.repeat(6)].reset_index(drop=True)
    times = rows.time + pd.to_timedelta(rows.index % 6 * 10, "min")
    weather = {"Temperature": np.cos(rows.index), "Wind Speed": np.sin(rows.index) + 1}
    return rows.assign(time=times.dt.strftime("%m/%d/%Y %H:%M"), **weather)


SECOND = pd.Timedelta(seconds=1)
EXPORTS = {
    "hours from 0": lambda t: column_for_each_hour(t, 0).rename(
        columns=lambda n: n.replace("HE", "")
    ),
    "hours from 1": lambda t: column_for_each_hour(t, 1),
    "hour 1 to 24": lambda t: t.assign(time=t.time.dt.date, Hour=t.time.dt.hour + 1),
    "clock": lambda t: t.assign(time=t.time.dt.date, start=t.time.dt.strftime("%I:%M %p")),
    "start and end": lambda t: (
        t.assign(interval_end=t.time + 3600 * SECOND).iloc[:, ::-1].iloc[:, [0, 3, 2, 1]]
    ),
    "calendar": lambda t: t.assign(hour=t.time.dt.hour, day=t.time.dt.day, row=t.index + 1),
    "numbered zones": lambda t: t.rename(columns={"north": 1, "south": 2}).melt("time"),
    "long with a total": lambda t: t.assign(all=t.north + t.south).melt("time"),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_other_layouts_give_them_too(name, tmp_path):
    EXPORTS[name](plain()).to_csv(path := tmp_path / "a.csv.gz", index=False)
    assert_plain_days(path)


def written(form):
    return lambda t: t.assign(time=t.time.dt.strftime(form))


def periods(table, start, end):
    return table.time.dt.strftime(start) + (table.time + 3600 * SECOND).dt.strftime(end)


@pytest.mark.parametrize(
    "change",
    [
        written("%Y%m%dT%H%M%S+0100"),
        written("%Y%m%d%H"),
        written("%Y-%m-%dT%H+01"),
        written("%y-%m-%d %H:%M"),
        written("%a %b %d %H:%M:%S +0100 %Y"),
        lambda t: t.assign(time=t.time.dt.date, end=(t.time + 3600 * SECOND).dt.time),
        written("%Y-%m-%d %I:%M %p GMT+1"),
        lambda t: t.rename(columns={"time": "Dutch time (UTC+1)"}),
        lambda t: t.assign(time=periods(t, "%Y-%m-%d %H:%M", " - %H:%M")),
        lambda t: t.assign(time=periods(t, "%Y-%m-%d %H:%M", "-%H:%M")),
        lambda t: t.assign(time=periods(t, "%d.%m.%Y %H:%M", " - %d.%m.%Y %H:%M")),
        lambda t: t.assign(time=t.time.dt.date, start_end=periods(t, "%H:%M", " – %H:%M")),
        lambda t: column_for_each_hour(t, 1).assign(day=lambda w: w.iloc[:, 2:].sum(axis=1)),
    ],
)
def test_other_spellings_of_the_time(change, tmp_path):
    change(plain()).to_csv(path := tmp_path / "a.csv", index=False)
    assert_plain_days(path)


def unix(table, factor):
    return table.assign(time=(table.time - pd.Timestamp(0)) // SECOND * factor)


@pytest.mark.parametrize(
    ("change", "key", "answer"),
    [
        (lambda t: unix(t, 1), "timezone", "UTC"),
        (lambda t: unix(t, 1000), "timezone", "UTC"),
        (lambda t: t.assign(clock="UTC"), "timezone", "UTC"),
        (written("%Y%m%dT%H%M%SZ"), "timezone", "UTC"),
        (lambda t: t.assign(time=t.time.dt.date, hour_utc=t.time.dt.hour), "timezone", "UTC"),
        (lambda t: t.assign(time=t.time + 3600 * SECOND), "hour_ending", True),
        (ten_minutes_with_weather, "zones", ["north", "south"]),
        (lambda t: t.rename(columns={"south": "Wind Gap"}), "zones", ["north", "Wind Gap"]),
    ],
)
def test_two_readings_are_asked_about(change, key, answer, tmp_path):
    change(plain()).to_csv(path := tmp_path / "a.csv", index=False)
    with pytest.raises(InputError, match=f"problem.{key}="):
        TariffDays(path)
    assert_plain_days(path, **{key: answer})


def three_weeks(path, days, factor):
    times = pd.date_range("2024-01-01", periods=21 * 24, freq="h")
    load = np.random.default_rng(0).uniform(18, 22, len(times)).round(2)
    load[(times.hour == 22) & times.day_of_week.isin(days)] *= factor
    fault = times.get_loc("2024-01-10 05:00")
    load[fault] = 99999
    pd.DataFrame({"time": times, "depot": load}).to_csv(path, index=False)
    load[fault] = (load[fault - 1] + load[fault + 1]) / 2
    return load


@pytest.mark.filterwarnings("ignore::gmoba_torch.TableWarning")
@pytest.mark.parametrize(
    ("days", "factor"), [(range(7), 6), (range(5), 6), ([5], 6), (range(7), 0.1)]
)
def test_a_recurring_load_is_kept_and_a_lone_fault_is_not(days, factor, tmp_path):
    load = three_weeks(path := tmp_path / "a.csv", days, factor)
    np.testing.assert_allclose(demands(TariffDays(path)).flatten(), load)


@pytest.mark.filterwarnings("ignore::gmoba_torch.TableWarning")
def test_huge_recurring_readings_are_asked_about(tmp_path):
    three_weeks(path := tmp_path / "a.csv", range(7), 100)
    with pytest.raises(InputError, match="keep_spikes"):
        TariffDays(path)
    assert demands(TariffDays(path, keep_spikes=True)).max() == 99999
    assert demands(TariffDays(path, keep_spikes=False)).max() <= 22


def test_a_spreadsheets_numbers_for_days_take_their_hours(tmp_path):
    table = pd.read_csv(HOURLY / "date-and-hour.csv", parse_dates=["date"])
    table["date"] = (table["date"] - pd.Timestamp("1899-12-30")).dt.days
    table.to_csv(path := tmp_path / "a.csv", index=False)
    assert_plain_days(path)


def test_a_misspelt_zone_is_named(tmp_path):
    table = pd.read_csv(HOURLY / "long.csv")
    table.loc[3, "zone"] = "North."
    table.to_csv(path := tmp_path / "a.csv", index=False)
    with pytest.raises(InputError, match=r"a few rows have \['North\.'\]"):
        TariffDays(path)


def test_utc_is_named_and_can_be_converted(tmp_path):
    table = pd.read_csv(HOURLY / "utc-and-local.csv").drop(columns="local_time")
    table.to_csv(path := tmp_path / "a.csv", index=False)
    assert_plain_days(path, timezone="America/Denver")
    with pytest.raises(InputError, match=r"in UTC.*problem.timezone"):
        TariffDays(path)
    with pytest.raises(InputError, match="no time zone"):
        TariffDays(path, timezone="Denver")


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
