"""A made-up year of hourly demand in three zones, with seasons, weekends and weather."""

from typing import Any

import numpy as np

from gmoba_torch.core.rows import Array

_FIRST_DAY, _DAYS, _HOURS = "2017-01-01", 364, 24
# For homes, shops and a resort: the mean, the weekend's factor, and the gain for each hot degree.
_LEVELS, _WEEKEND, _COOLING = (31.0, 20.5, 16.0), (0.97, 0.86, 1.04), (0.016, 0.018, 0.06)
_DAYTIME, _EVENING = (0.36, 0.42, 0.22), (0.5, 0.48, 0.72)  # their peaks, over the night's demand
_MEMORY = 0.75  # of the weather and of each zone's level, from one day to the next
_BRIGHTEST = 420.0


def made_up_year() -> tuple[Any, Array]:
    """The dates [days], and rows [days·24, 4] of the three zones' demand and the sunshine."""
    random, day, hour = np.random.RandomState(2017), np.arange(_DAYS)[:, None], np.arange(_HOURS)
    weather = random.normal(size=(_DAYS, 6))
    for k in range(1, _DAYS):
        weather[k] = _MEMORY * weather[k - 1] + (1 - _MEMORY**2) ** 0.5 * weather[k]
    warmth, clouds, habit, *levels = weather.T[..., None]

    def bump(centre: Any, width: float) -> Array:
        return np.exp(-((((hour - centre + 12) % _HOURS - 12) / width) ** 2) / 2)

    light, summer = (np.cos(2 * np.pi * (day - peak) / 365) for peak in (171, 205))
    half_day, clear = 6 + 1.2 * light, 1 / (1 + np.exp(clouds - 1))
    height = np.cos(np.pi / 2 * ((hour - 13) / half_day).clip(-1, 1))
    sun = _BRIGHTEST * (0.8 + 0.2 * light) * (0.2 + 0.8 * clear) * height**2
    sun = sun * random.lognormal(0, 0.1, sun.shape)
    heat = (7 * summer + 2 * warmth + 3 * bump(15, 4) - 3).clip(0)
    weekend, zones = np.isin(day % 7, (0, 6)), []  # the first day is a Sunday
    for k, level in enumerate(_LEVELS):
        shape = 0.7 + _DAYTIME[k] * bump(13 + 0.8 * weekend, 3.2) * (1.1 - 0.15 * clear)
        shape += _EVENING[k] * bump(14.5 + half_day + 0.25 * habit, 2.2)
        shape *= (
            np.where(weekend, _WEEKEND[k], 1) * (1 + _COOLING[k] * heat) * (1 + 0.03 * levels[k])
        )
        zones.append(level * shape * random.lognormal(0, 0.012, shape.shape))
    dates = (np.datetime64(_FIRST_DAY) + np.arange(_DAYS)).astype(str)
    return dates, np.stack([*zones, sun], 2).reshape(-1, len(zones) + 1).round(2)
