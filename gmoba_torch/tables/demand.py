"""A utility's or a market's hourly export, as whole days of each zone's demand.

``read_demand`` finds the columns of the times, the zones and the sun, and ``clock.py`` places each
row in time. Wild readings then count as missing, short gaps are interpolated, and a day that lacks
more is skipped. Each such change leaves a note.
"""

import re
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from gmoba_torch.core.errors import InputError
from gmoba_torch.tables import clock
from gmoba_torch.tables.clock import HOURS
from gmoba_torch.tables.columns import typed
from gmoba_torch.tables.reading import column_named, read_table
from gmoba_torch.tables.words import listed, plain_name

_CALENDAR = ("year", "month", "day", "hour", "minute", "day_of_week", "day_of_year", "quarter")
_WEATHER = r"\b(temp(erature)?|humidity|wind|diffuse|irradiance|pressure|rain|cloud|price)s?\d*\b"
_SUM_ROUNDING = 2e-3  # of a total, beside its parts' last digits
_STRAY_ROWS = 0.05  # the share that may repeat a time and zone, or name a rare zone
_MOST_LEFT_OVER = 2  # columns that a total need not include


def read_demand(
    path: Any,
    time: Any,
    zones: Any,
    sun: Any,
    notes: list[str],
    *,
    dayfirst: bool | None,
    hour_ending: bool | None,
    timezone: str | None,
    keep_spikes: bool | None,
    **form: Any,
) -> tuple[Any, Any, list[str]]:
    """The dates [days], the rows [days·24, zones + 1] with the sunshine last, and what was read.

    Whatever was assumed, mended or left out is added to ``notes``.
    """
    # The order of day and month is left to ``local_times``, which has the hours to go by.
    cells, conventions = read_table(path, time, notes, **form)
    header = set(cells.columns)
    cells = clock.with_a_row_for_each_hour(cells, notes).apply(clock.with_separators)
    when = clock.time_columns(cells, None if time is None else column_named(cells, time, "time"))
    cells = cells[(cells[when] != "").all(axis=1)]
    marks = [name for name in cells if (cells[name] == "UTC").all()]
    times = clock.local_times(cells[when + marks], dayfirst, hour_ending, timezone, notes)
    rest = cells[[name for name in cells if name not in when and not clock.is_dated(cells[name])]]
    table = typed(rest, conventions, notes)
    suns = [name for name in table if name.casefold() == "sun"][:1]
    shine = suns if sun is None else [column_named(cells, sun, "sun")]
    label = _zone_label(table, times)
    numeric = [name for name in table if table[name].dtype.kind == "f" and name != label]
    if others := [name for name in cells if name not in (*when, *marks, *numeric, label)]:
        notes.append(f"The columns {others} of {path} hold no numbers, and are left out.")
    named = [] if zones is None else [str(name) for name in np.atleast_1d(zones)]
    labels = [name for name in named if label is not None and name in set(cells[label])]
    chosen = [column_named(cells, name, "zone") for name in named if name not in labels]
    # Beside a column for each hour, the file's other numbers are for the whole day.
    hourly = [name for name in numeric if name not in header] or numeric
    demands = chosen or _demands(table[[n for n in hourly if n not in shine]], times, notes)
    doubtful = [name for name in demands if not chosen and re.search(_WEATHER, plain_name(name))]
    if len(demands) > 1 and (doubtful or label is not None):
        raise InputError(
            f"In {path}, {doubtful or demands} may be demand, or other numbers such as the weather "
            f"or a price. Choose the demand among {demands}, with problem.zones=."
        )
    used = [*demands, *shine]
    if not demands or not set(used) <= set(numeric):
        lacking = [name for name in used if name not in numeric] or "the demand"
        raise InputError(
            f"{path} has no numbers for {lacking}. Fill them in, or choose problem.zones= and "
            f"problem.sun= among {numeric}."
        )
    _require_plausible(table[used], demands, path)
    values = table[used].set_axis(times)
    if label is not None:
        # pandas 2.2 scrambles the values of ``unstack(sort=False)``, so the order is restored.
        zone = cells[label].to_numpy()
        wide = values[demands[0]].groupby([values.index, zone]).mean().unstack()[pd.unique(zone)]
        notes.append(f"Took each value of the column {label!r} as a zone.")
        demands = labels or _without_totals(wide, notes)
        values = wide[demands].join(values[shine].groupby(level=0).mean())
    values = values.sort_index(kind="stable")
    values[demands] = without_spikes(values[demands], keep_spikes, path, notes)
    hours = whole_days(values, path, notes)
    dates = hours.index[:: clock.HOURS].strftime("%Y-%m-%d").to_numpy(str)
    facts = [
        f"Read {len(table):,} rows as {len(dates):,} days, from {dates[0]} to {dates[-1]}.",
        f"The time is {' and '.join(map(repr, when))}, the demand {demands}, and the sun {shine}.",
    ]
    return dates, np.pad(hours.to_numpy(), ((0, 0), (0, 1 - len(shine)))), facts


def _zone_label(table: pd.DataFrame, times: pd.Series) -> str | None:
    """The column that tells apart the rows of one time, if most times have several."""
    if times.value_counts().median() < 2:
        return None
    most = times.value_counts().max()
    for name in table:
        counts = table[name].value_counts()
        rows = pd.DataFrame({"time": times.to_numpy(), "zone": table[name].to_numpy()})
        if max(counts.iloc[most:].sum() / len(rows), rows.duplicated().mean()) >= _STRAY_ROWS:
            continue
        if len(counts) > most:
            raise InputError(
                f"The column {name!r} names the zones {list(counts.index[:most])}, but a few rows "
                f"have {list(counts.index[most:][:3])}. Spell each zone in one way."
            )
        return str(name)
    raise InputError(
        f"Most times, such as {times.value_counts().index[0]}, have several rows, and no column "
        "tells them apart. Give each zone a column, or its name in one column. "
        "If the hours are in a column of their own, name it hour."
    )


def _demands(numbers: pd.DataFrame, times: pd.Series, notes: list[str]) -> list[str]:
    """The columns that may be a zone's demand."""
    moments = [times, times + pd.Timedelta(seconds=1)]  # a period's end may fall on the next day
    parts = [getattr(own.dt, part).to_numpy() for own in moments for part in _CALENDAR]
    parts += [(times - times.min()).dt.total_seconds().to_numpy(), np.arange(len(times))]

    def is_idle(own: pd.Series) -> bool:
        counts = (own % 1 == 0).all() and any(np.ptp(own.to_numpy() - part) == 0 for part in parts)
        return bool(counts or own.nunique() == 1)

    if 0 < len(idle := [name for name in numbers if is_idle(numbers[name])]) < numbers.shape[1]:
        notes.append(
            f"The columns {idle} never change or only count the time or the rows, and are left "
            "out. problem.zones= takes any."
        )
        numbers = numbers.drop(columns=idle)
    return _without_totals(numbers, notes)


def _without_totals(numbers: pd.DataFrame, notes: list[str]) -> list[str]:
    if len(names := list(numbers.columns)) < 2:
        return names
    total = numbers.median().idxmax()
    others = [name for name in names if name != total]
    last_digit = np.diff(np.unique(numbers.dropna())).min(initial=1)
    rounding = _SUM_ROUNDING * numbers[total].abs() + len(names) / 2 * last_digit
    counts = range(len(others), max(len(others) - _MOST_LEFT_OVER, 2) - 1, -1)
    for parts in (own for count in counts for own in combinations(others, count)):
        gaps = (numbers[total] - numbers[list(parts)].sum(axis=1, skipna=False)).abs()
        if (gaps <= rounding).sum() >= 0.95 * gaps.notna().sum() > 0:
            notes.append(f"The column {total!r} is the sum of {list(parts)}, and is left out.")
            return others
    return names


def _require_plausible(table: pd.DataFrame, zones: list[str], path: Any) -> None:
    for name, own in table.items():
        if len(wrong := own[np.isinf(own) | (own <= 0) & (name in zones)]):
            raise InputError(
                f"Row {wrong.index[0]} of {path} has {wrong.iloc[0]:g} in {name!r}. A demand of 0 "
                "or less, or infinity, is no reading. Leave a missing one empty, or name the right "
                "columns with problem.zones= and problem.sun=."
            )


_MOST_MENDED = 2  # missing hours in a day; with more, too much of it would be made up
_FEWEST_DAYS = 2
_NEIGHBOURS, _SPIKE = 7, 5.0  # readings around one, and the factor from their median that is wild


def without_spikes(
    own: pd.DataFrame, keep: bool | None, source: Any, notes: list[str]
) -> pd.DataFrame:
    """NaN for a reading that both its neighbours in time and the other days contradict.

    ``keep`` settles it for all readings that are far from their neighbours, recurring or not.
    """
    around = own.rolling(_NEIGHBOURS, center=True, min_periods=1).median()
    low, high = own.quantile(0.05), own.quantile(0.95)
    # A run of wild readings is its own neighbourhood, so it must lie much further out.
    huge = own > _SPIKE**2 * high
    peaks = huge | (own > _SPIKE * around) & (own > 2 * high)
    dips = (own < around / _SPIKE) & (own < low / 2)
    if keep is None:
        peaks, dips = peaks & ~_recurs(own), dips & ~_recurs(1 / own)
        if (doubtful := huge & ~peaks).any(axis=None):
            raise InputError(
                f"{source} often has readings such as {own[doubtful].max(axis=None):.10g}, which "
                "may be loads or codes for a fault. Say which: problem.keep_spikes=true or false."
            )
    wild = (peaks | dips) & (not keep)
    if shown := [
        f"{value:.10g} in {zone!r} at {time.floor('h'):%Y-%m-%d %H:%M}"
        for zone in own
        for time, value in own[zone][wild[zone]].items()
    ]:
        notes.append(
            f"{len(shown)} reading(s) of {source} lie far outside their neighbours, and count as "
            f"missing: {listed(shown)}. problem.keep_spikes=true keeps them."
        )
    return own.mask(wild)


def _recurs(demand: pd.DataFrame) -> pd.DataFrame:
    """Whether the days around a reading, or its weekday in the weeks around, reach half of it."""
    peaks, days = demand.resample("D").max(), demand.index.normalize()
    daily, weekly = (
        pd.concat(peaks.shift(step * k) for k in (-3, -2, -1, 1, 2, 3)).groupby(level=0).median()
        for step in (1, 7)
    )
    return demand <= 2 * np.fmax(daily.loc[days], weekly.loc[days]).to_numpy()


def whole_days(values: pd.DataFrame, source: Any, notes: list[str]) -> pd.DataFrame:
    """One row for each hour of each day that is whole or can be mended, with a note on both.

    ``values`` has times as its index. Rows within one hour are averaged, and a missing hour is
    interpolated within its day.
    """
    hours = values.groupby(values.index.floor("h")).mean()
    counts = values.index.floor("h").value_counts()
    first, last = hours.index[0].normalize(), hours.index[-1].normalize()
    hours = hours.reindex(pd.date_range(first, last + pd.Timedelta(hours=HOURS - 1), freq="h"))
    days = hours.index.normalize()
    missing = hours.isna().any(axis=1).groupby(days).sum()
    doubled = counts.index[counts > counts.median()].normalize()
    skipped = missing.index[missing > _MOST_MENDED]
    mended = missing.index[missing > 0].union(doubled.unique()).difference(skipped)
    for dates, what in (
        (mended, "had missing or doubled hours, which were interpolated or averaged"),
        (skipped, f"lacked more than {_MOST_MENDED} hours, and were skipped"),
    ):
        if len(dates):
            notes.append(f"{len(dates)} day(s) of {source} {what}: {listed(map(str, dates.date))}.")
    if len(missing) - len(skipped) < _FEWEST_DAYS:
        raise InputError(
            f"{source} has fewer than {_FEWEST_DAYS} whole days. It needs a row or a column for "
            "each hour, beside the dates."
        )
    by_day = hours[~days.isin(skipped)].groupby(pd.Timestamp.date)
    return by_day.transform(lambda day: day.interpolate(limit_direction="both"))
