"""An hourly table as whole days."""

from typing import Any

import pandas as pd

from gmoba_torch.core.errors import InputError
from gmoba_torch.tables.numbers import read_dates

HOURS = 24
_MOST_MENDED = 2  # missing hours in a day; with more, too much of it would be made up
_FEWEST_DAYS = 2
_SERIAL_DAYS = (25_569, 73_051)  # a spreadsheet's numbers for 1970 and 2100


def local_times(column: pd.Series, dayfirst: bool | None = None) -> pd.Series:
    """The times on the local clock, which is the one that prices follow."""
    if pd.api.types.is_numeric_dtype(column):
        if column.between(*_SERIAL_DAYS).all():
            return pd.to_datetime(column, unit="D", origin="1899-12-30").dt.round("min")
        raise InputError(
            f"The column {column.name!r} holds numbers, not dates with hours. Name the right one "
            "with problem.time=."
        )
    cells = column.astype(str).str.replace(
        r"(?<=:\d\d)\s*(Z|UTC|[+-]\d\d(:?\d\d)?)$", "", regex=True
    )
    orders = (False, True) if dayfirst is None else (dayfirst,)
    readings = sorted((read_dates(cells, first) for first in orders), key=lambda t: t.isna().sum())
    if readings[0].isna().any():
        row = readings[0].isna().idxmax()
        raise InputError(
            f"From row {row}, such as {column[row]!r}, the column {column.name!r} does not hold "
            "dates with hours in one form. Write them as 2024-01-31 13:00."
        )
    # Where both orders read, the right one has its hours in a row.
    spans = [times.max() - times.min() for times in readings if not times.isna().any()]
    if len(spans) > 1 and not readings[0].equals(readings[1]) and max(spans) < 2 * min(spans):
        raise InputError(
            f"Dates such as {column.iloc[0]!r} may have the day or the month first. Say which, "
            "with problem.dayfirst=true or false."
        )
    return readings[spans.index(min(spans))]


def whole_days(
    values: pd.DataFrame, times: pd.Series, source: Any, notes: list[str]
) -> pd.DataFrame:
    """One row for each hour of each day that is whole or can be mended, with a note on both.

    Rows within one hour are averaged, and a missing hour is interpolated within its day.
    """
    hours = values.groupby(times.dt.floor("h")).mean()
    counts = times.dt.floor("h").value_counts()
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
            shown = ", ".join(dates[:5].strftime("%Y-%m-%d")) + ", …" * (len(dates) > 5)
            notes.append(f"{len(dates)} day(s) of {source} {what}: {shown}.")
    if len(missing) - len(skipped) < _FEWEST_DAYS:
        raise InputError(
            f"{source} has fewer than {_FEWEST_DAYS} whole days. It needs a row for each hour, "
            "with the date and the hour in one column."
        )
    hours = hours[~days.isin(skipped)]
    for day in mended:
        own = hours.index.normalize() == day
        hours.loc[own] = hours.loc[own].interpolate(limit_direction="both")
    return hours
