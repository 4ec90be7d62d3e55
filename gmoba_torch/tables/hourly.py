"""An hourly table as whole days."""

from typing import Any

import numpy as np
import pandas as pd

from gmoba_torch.core.errors import InputError
from gmoba_torch.tables.clock import HOURS
from gmoba_torch.tables.words import listed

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
