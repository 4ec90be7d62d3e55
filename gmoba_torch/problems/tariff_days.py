"""The days of an hourly file, as a family of ``Tariff`` problems."""

import warnings
from collections.abc import Sequence
from importlib import import_module
from importlib.resources import as_file, files
from typing import Any

import numpy as np

from gmoba_torch.core.errors import InputError, import_extra
from gmoba_torch.core.status import TableWarning
from gmoba_torch.problems.tariff import HOURS, Tariff

# As in the bundled data, whose constants are 70 and 0.06: the capacity is about the mean load,
# and the sun supplies this share of it on average.
_SOLAR_SHARE = 0.064


class TariffDays(Sequence[Tariff]):
    """A sequence of the days to train on. Every fourth week is in ``held_out_members`` instead.

    Args:
        path: an hourly CSV file or sheet. By default, three zones of Tetouan in 2017.
        time, zones, sun: its columns. By default the dates, all other numbers, and any "sun".
        day: the date that ``held_out`` gives; by default, the middle one of the held-out days.
        dayfirst: whether 01/02/2024 is in February, where the file leaves it open.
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
        **form: Any,
    ) -> None:
        self._summary: list[str] = []
        if path is None:
            with as_file(files("gmoba_torch.problems") / "data" / "tetouan.csv.gz") as bundled:
                cells = np.loadtxt(bundled, str, delimiter=",", skiprows=1)
            dates, numbers, units = cells[::HOURS, 0].astype("U10"), cells[:, 1:].astype(float), {}
        else:
            dates, numbers, self._summary = _read(path, time, zones, sun, dayfirst, form)
            load, shine = numbers[:, :-1].sum(1).mean(), numbers[:, -1].mean()
            units = {"capacity": load, "solar": _SOLAR_SHARE * load / shine if shine > 0 else 0.0}
        by_day = numbers.reshape(len(dates), HOURS, -1).transpose(0, 2, 1).copy()
        days = [
            Tariff(d[:-1], d[-1], day=str(n), **units) for n, d in zip(dates, by_day, strict=True)
        ]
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
        """What was understood of a user's file, as sentences."""
        return self._summary

    def __len__(self) -> int:
        return len(self.training)

    def __getitem__(self, index: Any) -> Any:
        return self.training[index]

    def held_out(self) -> Tariff:
        """One day to evaluate on."""
        return self._shown


def _read(
    path: Any, time: Any, zones: Any, sun: Any, dayfirst: bool | None, form: dict[str, Any]
) -> tuple[Any, Any, list[str]]:
    """The dates, the rows [hours, zones + 1] with the sunshine last, and a summary."""
    import_extra("pandas", "data")  # which the bundled data do not need
    reading, columns, hourly = (
        import_module(f"gmoba_torch.tables.{n}") for n in ("reading", "columns", "hourly")
    )
    notes: list[str] = []
    # The order of day and month is left to ``local_times``, which has the hours to go by.
    cells, conventions = reading.read_table(path, time, notes, **form)
    dated = [name for name in cells.columns if cells[name][:24].map(columns.looks_dated).any()]
    table = columns.typed(cells.drop(columns=dated), conventions, notes)
    table = table.join(cells[dated].where(cells[dated] != ""))[cells.columns]
    if time is None:
        texts = table.select_dtypes(exclude="number")
        time = texts.nunique().idxmax() if len(texts.columns) else table.columns[0]
    time = reading.column_named(table, time, "time")
    if sun is None:
        sun = next((name for name in table.columns if name.casefold() == "sun"), None)
    else:
        sun = reading.column_named(table, sun, "sun")
    numeric = [name for name in table.columns if table[name].dtype.kind == "f" and name != time]
    if zones is None:
        zones = [name for name in numeric if name != sun]
        if others := [name for name in table.columns if name not in (time, *numeric)]:
            notes.append(f"The columns {others} of {path} hold no numbers, and are left out.")
    zones = [reading.column_named(table, name, "zone") for name in np.atleast_1d(zones)]
    used = [*zones, *([] if sun is None else [sun])]
    if not zones or not set(used) <= set(numeric):
        lacking = [name for name in used if name not in numeric] or "the demand"
        raise InputError(
            f"{path} has no numbers for {lacking}. Fill them in, or choose problem.zones= and "
            f"problem.sun= among {numeric}."
        )
    table = table[table[time].notna()]
    if len(rows := table.index[np.isinf(table[used]).any(axis=1)]):
        raise InputError(f"Row {rows[0]} of {path} has infinity. Leave a missing reading empty.")
    if len(rows := table.index[(table[zones] <= 0).any(axis=1)]):
        raise InputError(
            f"Row {rows[0]} of {path} has a demand of 0 or less among {zones}. Leave a missing "
            "reading empty, or name the right columns with problem.zones= and problem.sun=."
        )
    hours = hourly.whole_days(table[used], hourly.local_times(table[time], dayfirst), path, notes)
    numbers = np.pad(hours.to_numpy(), ((0, 0), (0, int(sun is None))))
    dates = hours.index[::HOURS].strftime("%Y-%m-%d").to_numpy(str)
    for note in notes:
        warnings.warn(note, TableWarning, stacklevel=1)
    facts = [
        f"Read {len(table):,} rows as {len(dates):,} days, from {dates[0]} to {dates[-1]}.",
        f"The time is {time!r}, the demand {zones}, and the sunshine {sun!r}.",
    ]
    return dates, numbers, facts + notes
