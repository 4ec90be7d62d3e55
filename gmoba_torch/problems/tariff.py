"""Tomorrow's hourly electricity prices, and a family of days to learn them on.

``Tariff`` is one day: a seller sets 24 prices, and the customers of each zone shift their demand.
That response is a model of our own. ``TariffDays`` makes a ``Tariff`` of each day in a user's
hourly file, or in a made-up year of three zones with seasons, weekends and weather.
"""

import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gmoba_torch.core.errors import InputError, import_extra, require_number
from gmoba_torch.core.rows import Array
from gmoba_torch.core.status import TableWarning
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.prox import Simplex

HOURS = 24
_ELASTICITIES = (0.15, 0.45)  # of the first and the last zone; the others lie evenly between
_SHIFTING = 0.1  # makes moving demand by a few hours cheaper than moving it by many


class Tariff(BilevelProblem):
    """One day's prices x [24], at least 0 with a mean of 1, and the demand y [zones, 24].

    With the usual demand b and d = y − b, the customers' discomfort is

        D = Σ d²/(2·e·b) + 0.1·Σ_{zone, t} (Σ_{u ≤ t} d_u)² / mean(b_zone)

    for elasticities e. They minimise Σ (x − 1)·y + D. The goals are D and the cost of supply,
    Σ_t ((Σ_zones y − solar·sun)/capacity)⁴. The defaults suit the made-up days of ``TariffDays``.
    """

    note = "The demand is data. The customers' response to prices is a model."

    demand: Tensor
    sun: Tensor
    elasticities: Tensor

    def __init__(
        self, demand: Any, sun: Any, *, solar: float = 0.06, capacity: float = 70.0, day: str = ""
    ) -> None:
        super().__init__(constraint=Simplex(float(HOURS)))
        require_number("solar", solar, zero=True)
        require_number("capacity", capacity)
        demand, sun = (torch.as_tensor(part, dtype=torch.float64) for part in (demand, sun))
        if demand.ndim != 2 or demand.shape[1] != HOURS or sun.shape != (HOURS,):
            raise InputError(
                f"demand must be [zones, 24] and sun [24], but got {list(demand.shape)} and "
                f"{list(sun.shape)}."
            )
        if (demand <= 0).any():
            raise InputError("demand must be positive in every zone and hour.")
        zones = torch.linspace(*_ELASTICITIES, len(demand), dtype=demand.dtype)
        self.register_buffer("demand", demand)
        self.register_buffer("sun", sun)
        self.register_buffer("elasticities", zones if len(demand) > 1 else zones * 2)
        self.solar, self.capacity, self.day = float(solar), float(capacity), day

    def context(self) -> dict[str, Tensor]:
        """The day's usual demand and its sunshine."""
        return {"demand": self.demand, "sun": self.sun}

    def objective_names(self) -> Sequence[str]:
        return ["cost of supply", "discomfort"]

    def initial_point(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        noise = torch.randn(HOURS, generator=generator, dtype=torch.float64)
        return 1 + 0.1 * noise.to(self.sun), self.demand

    def discomfort(self, y: Tensor) -> Tensor:
        """D, for the demand y [zones, 24]."""
        change = y - self.demand
        shifted = change.cumsum(1).square() / self.demand.mean(1, keepdim=True)
        own = change.square() / (2 * self.elasticities[:, None] * self.demand)
        return (own + _SHIFTING * shifted).sum()

    def upper(self, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        load = (y.sum(0) - self.solar * self.sun) / self.capacity
        return load.square().square().sum(), self.discomfort(y)

    def lower(self, x: Tensor, y: Tensor) -> Tensor:
        return ((x - 1) * y).sum() + self.discomfort(y)


_FIRST_DAY, _DAYS = "2017-01-01", 364
# For homes, shops and a resort: the mean, the weekend's factor, and the gain for each hot degree.
_LEVELS, _WEEKEND, _COOLING = (31.0, 20.5, 16.0), (0.97, 0.86, 1.04), (0.016, 0.018, 0.06)
_DAYTIME, _EVENING = (0.36, 0.42, 0.22), (0.5, 0.48, 0.72)  # their peaks, over the night's demand
_MEMORY = 0.75  # of the weather and of each zone's level, from one day to the next
_BRIGHTEST = 420.0


def made_up_year() -> tuple[Any, Array]:
    """The dates [days], and rows [days·24, 4] of the three zones' demand and the sunshine."""
    random, day, hour = np.random.RandomState(2017), np.arange(_DAYS)[:, None], np.arange(HOURS)
    weather = random.normal(size=(_DAYS, 6))
    for k in range(1, _DAYS):
        weather[k] = _MEMORY * weather[k - 1] + (1 - _MEMORY**2) ** 0.5 * weather[k]
    warmth, clouds, habit, *levels = weather.T[..., None]

    def bump(centre: Any, width: float) -> Array:
        return np.exp(-((((hour - centre + 12) % HOURS - 12) / width) ** 2) / 2)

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


# As in the made-up days, whose constants are 70 and 0.06: the capacity is about the mean load,
# and the sun supplies this share of it on average.
_SOLAR_SHARE = 0.064
_MADE_UP = (
    "The demand is made up, by a seeded generator. problem.path= takes a file of real demand."
)


class TariffDays(Sequence[Tariff]):
    """A sequence of the days to train on. Every fourth week is in ``held_out_members`` instead.

    Args:
        path: an hourly CSV file or sheet. Without one, the days of 2017 in three zones are made up.
        time, zones, sun: its columns. By default the dates, all numbers that may be a demand, and
            any "sun".
        day: the date that ``held_out`` gives; by default, the middle one of the held-out days.
        dayfirst: whether 01/02/2024 is in February, where the file leaves it open.
        hour_ending: whether a time is the end of its period; by default, if the file shows it.
        timezone: the local clock, such as "America/Denver", for a file in UTC or Unix time.
        keep_spikes: whether readings far from their neighbours are real; by default, if they recur.
        form: ``encoding`` and ``decimal``, as for any table.
    """

    def __init__(
        self,
        path: Any = None,
        *,
        time: Any = None,
        zones: Any = None,
        sun: Any = None,
        day: Any = None,
        dayfirst: bool | None = None,
        hour_ending: bool | None = None,
        timezone: str | None = None,
        keep_spikes: bool | None = None,
        **form: Any,
    ) -> None:
        switches = {"hour_ending": hour_ending, "keep_spikes": keep_spikes}
        for name, value in switches.items():
            if value not in (None, True, False):
                raise InputError(f"{name} must be true or false, but got {value!r}.")
        if path is None:
            (dates, numbers), units, self._summary = made_up_year(), {}, [_MADE_UP]
        else:
            import_extra("pandas", "data")  # which the made-up days do not need
            read, notes = import_module("gmoba_torch.tables.demand").read_demand, list[str]()
            options = {"dayfirst": dayfirst, "timezone": timezone, **switches, **form}
            dates, numbers, facts = read(path, time, zones, sun, notes, **options)
            self._summary = facts + notes
            for note in notes:
                warnings.warn(note, TableWarning, stacklevel=2)
            load, shine = numbers[:, :-1].sum(1).mean(), numbers[:, -1].mean()
            units = {"capacity": load, "solar": _SOLAR_SHARE * load / shine if shine > 0 else 0.0}
        by_day = numbers.reshape(len(dates), HOURS, -1).transpose(0, 2, 1).copy()
        days = [
            Tariff(d[:-1], d[-1], day=str(n), **units) for n, d in zip(dates, by_day, strict=True)
        ]
        for one in days if path is None else ():
            one.note = "The demand is made up, and the customers' response to prices is a model."
        elapsed = (dates.astype("datetime64[D]") - np.datetime64(dates[0])).astype(int)
        held = elapsed // 7 % 4 == 3
        if not held.any():  # a short file holds out its last quarter
            held = np.arange(len(days)) >= len(days) * 3 // 4
        self.training = [one for one, out in zip(days, held, strict=True) if not out]
        self.held_out_members = [one for one, out in zip(days, held, strict=True) if out]
        chosen = [one for one in days if one.day == str(day)]
        if day is not None and not chosen:
            raise InputError(f"There is no whole day {day}. Choose from {dates[0]} to {dates[-1]}.")
        self._shown = (chosen or [self.held_out_members[len(self.held_out_members) // 2]])[0]

    def summary(self) -> list[str]:
        """Where the demand is from, and what was understood of a user's file, as sentences."""
        return self._summary

    def __len__(self) -> int:
        return len(self.training)

    def __getitem__(self, index: Any) -> Any:
        return self.training[index]

    def held_out(self) -> Tariff:
        """One day to evaluate on."""
        return self._shown
