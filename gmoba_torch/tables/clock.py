"""When each row of an hourly export begins, on the local clock."""

import re
from contextlib import suppress

import pandas as pd

from gmoba_torch.core.errors import InputError
from gmoba_torch.tables.words import folded, listed, looks_dated, read_dates

HOURS = 24
_SERIAL_DAYS = (25_569, 73_051)  # a spreadsheet's numbers for 1970 and 2100
_UNIX_SECONDS = (3e8, 4.2e9)  # about 1980 and 2100
_SAMPLE = 48
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?"
_ZONE = r"\s*(?:\(?(?![AP]M\b)[A-Z]{1,5}\b\)?|[+−-]\d[\d:]*|\[.*\])"
_ZONED = rf"({_CLOCK}|(?<=\d[ T])(?:\d\d)+)(?:{_ZONE}){{1,3}}(?=$| \d{{4}}$)"
_UTC = r"(?i)(?<![a-z])(?:z$|utc|gmt)(?![a-z]| ?[+-]0?[1-9])|[+-]00(?::?00)?$"
_PERIOD_END = rf"(?<=[\dMm])\s*(?:[-–—/]|to|bis)\s*((?:[\d./-]{{8,10}}[ T])?{_CLOCK})"
_COMPACT = (
    r"^([12][09]\d\d)([01]\d)([0-3]\d)(?:[T ]?([0-2]\d)([0-5]\d)?(?:\d\d(?:\.\d+)?)?)?(?![\d:])"
)
_ISO = "{}-{}-{} {}:{}"
_ENDING = re.compile(
    r"(?<![a-z])(he|(hour|interval|period|time)?_?end(ing|e|time)?|until|bis)(?![a-z])"
)
_HOUR = re.compile(r"(?<![a-z])(he|hr|h|hour\w*|stunde|heure|hora)(?![a-z])")
_HOUR_COLUMN = re.compile(r"(he|hr|h|hour( ending)?)?[ _]?(\d\d?)(:00(:00)?)?")


def _words(name: object) -> str:
    return folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)))


def _as_numbers(column: pd.Series) -> pd.Series:
    return pd.to_numeric(column, errors="coerce")


def _unix_unit(column: pd.Series) -> str | None:
    numbers = _as_numbers(column).dropna()
    for unit, factor in (("s", 1), ("ms", 1e3)):
        if numbers.nunique() > 1 and (numbers / factor).between(*_UNIX_SECONDS).all():
            return unit
    return None


def is_dated(column: pd.Series) -> bool:
    """Whether its first cells look like dates or times of day."""
    return bool(column[:_SAMPLE].map(looks_dated).any())


def _is_clock(column: pd.Series) -> bool:
    return bool(column[column != ""].str.match(_CLOCK).all() and (column != "").any())


def with_separators(column: pd.Series) -> pd.Series:
    """Times such as 20240214T1800 as 2024-02-14 18:00, if the whole column has that form."""
    iso = column.str.replace(_COMPACT, lambda own: _ISO.format(*own.groups("00")), regex=True)
    return iso if ((iso != column) | (column == "")).all() else column


def time_columns(cells: pd.DataFrame, chosen: str | None) -> list[str]:
    """The column of the times; or that of the dates, and then that of their hours."""
    if chosen is None:
        dated = [name for name in cells if is_dated(cells[name]) and not _is_clock(cells[name])]
        unix = [name for name in cells if _unix_unit(cells[name])]
        chosen = max(dated, key=lambda name: _merit(cells[name])) if dated else [*unix, *cells][0]
    numbers = _as_numbers(cells[chosen]).dropna()
    serial_days = len(numbers) and (numbers.between(*_SERIAL_DAYS) & (numbers % 1 == 0)).all()
    if _has_hours(cells[chosen]) or not (serial_days or is_dated(cells[chosen])):
        return [chosen]
    clocks = [name for name in cells if name != chosen and _is_clock(cells[name])]
    named = [name for name in cells if name != chosen and _HOUR.search(_words(name))]
    counts = [n for n in named if _as_numbers(cells[n]).dropna().isin(range(HOURS + 2)).all()]
    return [chosen, *clocks, *counts][:2]


def _merit(column: pd.Series) -> tuple[bool, ...]:
    return _has_hours(column), not _in_utc(column), not _ENDING.search(_words(column.name))


def _has_hours(column: pd.Series) -> bool:
    return column[: 50 * _SAMPLE].str.extract(r"[ T](\d\d?):\d\d", expand=False).nunique() > 1


def _in_utc(column: pd.Series) -> bool:
    named = re.search(_UTC, _words(column.name))
    return bool(named or column[column != ""].str.contains(_UTC).all())


def with_a_row_for_each_hour(cells: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """A table that has a column for each hour, as one with the columns "hour" and "demand"."""
    found = {name: _HOUR_COLUMN.fullmatch(folded(name)) for name in cells}
    hours = {name: match[3] for name, match in found.items() if match}
    if len(set(hours.values())) < HOURS:
        return cells
    notes.append(f"Took the columns {listed(hours)} as the hours of each row's day.")
    others = [name for name in cells if name not in hours]
    long = cells.melt(others, list(hours), "hour", "demand", ignore_index=False)
    long["hour"] = long["hour"].map(hours)
    return long[(long["demand"] != "") | (long["hour"] != "25")].sort_index(kind="stable")


def local_times(
    cells: pd.DataFrame,
    dayfirst: bool | None,
    ending: bool | None,
    zone: str | None,
    notes: list[str],
) -> pd.Series:
    """From the ``time_columns``, without empty cells. Prices follow the local clock.

    ``ending`` says whether a time is the end of its row's period. By default, it is if its column's
    name says so or if the hours run to 24. ``zone`` names the local clock, for times in UTC.
    """
    in_utc = any(_in_utc(cells[name]) for name in cells)
    cells = cells.loc[:, (cells != "UTC").any()]  # such a column only names the clock
    names, last = " and ".join(map(repr, cells.columns)), cells.iloc[:, -1]
    # In 18:00-07:00 the second part is an offset, unless it changes with the hour.
    periods = last.str.extract(_PERIOD_END, expand=False).nunique() >= HOURS
    cells = cells.replace(_PERIOD_END, "", regex=True) if periods else cells
    column = cells.iloc[:, 0]
    numbers, past_23 = _as_numbers(column), column.str.contains(r"[ T]24:00")
    if numbers.notna().all():
        unit = _unix_unit(column)
        if not (unit or numbers.between(*_SERIAL_DAYS).all()):
            raise InputError(
                f"The column {column.name!r} holds numbers, not dates with hours. Name the right "
                "one with problem.time=."
            )
        origin, in_utc = "unix" if unit else "1899-12-30", in_utc or bool(unit)
        times = pd.to_datetime(numbers, unit=unit or "D", origin=origin).dt.round("min")
    else:
        text = column.replace(_ZONED, r"\1", regex=True).replace(r"[ T]24:00", " 00:00", regex=True)
        times = _one_reading(text, column, dayfirst) + pd.to_timedelta(past_23.astype(int), "D")
    if cells.shape[1] > 1:
        hours = _since_midnight(cells.iloc[:, 1])
        if hours.iloc[0] == 1 and hours.iloc[-1] == 0 and hours[times == times.max()].any():
            hours = hours.replace(0, HOURS)  # each date's hours run from 1:00 to 0:00
        times = times.dt.normalize() + pd.to_timedelta(hours, "h").dt.round("min")
        past_23 = (hours >= HOURS) & (hours.min() > 0)
    if ending is None and not periods:
        ending = bool(past_23.any() or _ENDING.search(_words(last.name)))
        bounds = f"{times.min():%H:%M} to {times.max():%H:%M}"
        if not ending and re.fullmatch("(01:00|00:(?!00)..) to 00:00", bounds):
            raise InputError(
                f"The times in {names} run from {bounds}, so each may be the end of its period. "
                "Say whether it is, with problem.hour_ending=true or false."
            )
    if ending:
        times = times - pd.Timedelta(seconds=1)
        notes.append(f"Took {names} as the end of each period; problem.hour_ending= overrules it.")
    return _in_zone(times, zone, in_utc, names) if in_utc or zone is not None else times


def _since_midnight(column: pd.Series) -> pd.Series:
    parts = column.str.extract(r"^(?:HE ?)?(\d\d?)(?!\d)(?::(\d\d))?(?::\d\d)?\s*([AaPp])?")
    if (odd := parts[0].isna()).any():
        raise InputError(
            f"Row {column.index[odd][0]} has {column[odd].iloc[0]!r} in the column "
            f"{column.name!r}, which otherwise holds hours. Write it as 13 or 13:00."
        )
    hours = parts[0].astype(int)
    hours = hours.where(parts[2].isna(), hours % 12 + 12 * parts[2].isin(["p", "P"]))
    # The 25th hour of the day on which the clock goes back is averaged into that day's last.
    return hours.clip(upper=HOURS) + parts[1].fillna("0").astype(int) / 60


def _in_zone(times: pd.Series, zone: str | None, in_utc: bool, names: str) -> pd.Series:
    if not in_utc:
        raise InputError(
            f"problem.timezone converts times from UTC, and nothing marks {names} as such. Omit it "
            "if they are local, or else put UTC in the column's name."
        )
    if zone is not None:
        with suppress(KeyError, ValueError, TypeError):
            return times.dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)
    raise InputError(
        f"The times in {names} are in UTC, and problem.timezone names no time zone. Prices follow "
        "the local clock, so name it, as in problem.timezone=America/Denver. It may be UTC."
    )


def _one_reading(text: pd.Series, column: pd.Series, dayfirst: bool | None) -> pd.Series:
    orders, words = (False, True) if dayfirst is None else (dayfirst,), text.reset_index(drop=True)
    readings = [read_dates(words, first) for first in orders]
    if words.str.match(r"\d\d([-/.])\d\d\1\d\d\b").all():  # the year may come first too
        readings.append(read_dates("20" + words, False))
    readings.sort(key=lambda times: (times.isna().sum(), times.max() - times.min()))
    if readings[0].isna().any():
        row = readings[0].isna().idxmax()
        raise InputError(
            f"From row {column.index[row]}, such as {column.iloc[row]!r}, the column "
            f"{column.name!r} does not hold dates with hours in one form. Write them as "
            "2024-01-31 13:00."
        )
    # Where several orders read, the right one has its hours in a row.
    spans = [times.max() - times.min() for times in readings if not times.isna().any()]
    if len(spans) > 1 and not readings[0].equals(readings[1]) and spans[1] < 2 * spans[0]:
        raise InputError(
            f"Dates such as {column.iloc[0]!r} may have the day or the month first. Say which, "
            "with problem.dayfirst=true or false."
        )
    return readings[0].set_axis(text.index)
