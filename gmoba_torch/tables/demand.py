"""A utility's or a market's hourly export, as whole days of each zone's demand."""

import re
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from gmoba_torch.core.errors import InputError
from gmoba_torch.tables import clock
from gmoba_torch.tables.columns import typed
from gmoba_torch.tables.hourly import whole_days, without_spikes
from gmoba_torch.tables.reading import column_named, read_table
from gmoba_torch.tables.words import plain_name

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
