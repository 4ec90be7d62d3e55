"""What a column is: numbers, dates or categories. Files and data frames share this decision.

``recognise`` makes a ``Column`` of each, which remembers how its text was read, so that new rows
are read alike. Where two readings fit equally, as for 1.234 or 01/02/2024, it asks.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gmoba_torch.core.errors import InputError, require_choice
from gmoba_torch.tables import words as text
from gmoba_torch.tables.words import MISSING, as_words, common, counted, folded

NUMBERS, DATES, CATEGORIES = "numbers", "dates", "categories"
_NUMERIC = ("integer", "floating", "mixed-integer-float", "boolean", "decimal", "empty")
_TIMES = ("datetime64", "datetime", "date", "timedelta64", "timedelta")
_UNKNOWN = MISSING | {"unknown", "missing", "n/k", "k.a.", "nil", "tbd", "not available", ".."}
_MOSTLY = 0.9  # of a column's cells; the rest are then mistakes, not categories
_MOST_CODES = 3  # words that stand for a missing value in one column, such as "refused"
_MANY_VALUES = 10  # numbers with so many values are a measurement, however many are missing
_SAMPLE = 200
_DOUBTS = {  # the doubt, and how a command's user and an estimator's user settle it
    NUMBERS: (
        "whose mark may be a decimal mark or group thousands",
        "Name the decimal mark: problem.decimal=. or problem.decimal=\"','\".",
        "Convert it to numbers first, as with pandas.read_csv(..., decimal=',', thousands='.').",
    ),
    DATES: (
        "which may have the day or the month first",
        "Say which, with problem.dayfirst=true or false.",
        "Convert it to dates first, as with pandas.to_datetime(column, dayfirst=True).",
    ),
}


@dataclass(frozen=True)
class Conventions:
    """What a table's text leaves open.

    Attributes:
        in_file: the table is a command's file, so a refusal names the command's keys.
        points: decimal points are the rule here, as between commas or in a sheet.
    """

    decimal: str | None = None
    dayfirst: bool | None = None
    in_file: bool = False
    points: bool = False

    def __post_init__(self) -> None:
        require_choice("decimal", self.decimal or ".", (".", ","))
        if self.dayfirst not in (None, True, False):
            raise InputError(f"dayfirst must be true or false, but got {self.dayfirst!r}.")


@dataclass(frozen=True)
class Column:
    """A column's kind, and how its text is read.

    Attributes:
        decimal, dayfirst: None where training did not show it.
        unit: the word that follows the numbers.
        blanks: words that count as missing. The empty one stands for those too rare to name.
        units: those that cells may have, the empty one for a bare number. Any, before version 3.
    """

    kind: str = NUMBERS
    decimal: str | None = "."
    dayfirst: bool | None = False
    unit: str = ""
    blanks: Sequence[str] = ()
    units: Sequence[str] = ()

    @property
    def bare(self) -> bool:
        return self.kind == NUMBERS and not any(self.units)

    def read(self, cells: pd.Series) -> pd.Series:
        if self.kind == DATES:
            return text.as_days(text.read_dates(as_words(cells), bool(self.dayfirst)))
        # A cell that is a number already has no mark to misread.
        given = cells.map(lambda cell: cell if isinstance(cell, float) else np.nan).astype(float)
        return given.fillna(text.read_numbers(as_words(cells), self.decimal or ".", self.unit))

    def readings(self, cells: pd.Series) -> list["Column"]:
        """The ways to settle what is open that read most cells; itself, if they read alike."""
        ways = [replace(self, decimal=mark) for mark in self.decimal or ".,"]
        if self.kind == DATES:
            ways = [replace(self, dayfirst=d) for d in (False, True) if self.dayfirst in (None, d)]
        if len(ways) == 1 or (first := ways[0].read(cells)).equals(last := ways[1].read(cells)):
            return [self]
        return ways if first.count() == last.count() else [ways[int(last.count() > first.count())]]

    def values(self, cells: pd.Series, notes: list[str]) -> Any:
        """[rows] in float64, with dates in days and NaN where a cell is missing."""
        if (own := _own_kind(cells)) == DATES and self.kind == DATES:
            return text.as_days(cells.infer_objects()).to_numpy(float, na_value=np.nan)
        if cells.isna().all() or (own == NUMBERS and self.bare):
            return cells.astype(object).where(cells.notna(), np.nan).to_numpy(float)
        found = _distinct(cells)
        words, values = as_words(found), _only(self.readings(found), cells, False).read(found)
        values *= 1 if own in (None, self.kind) else np.nan
        odd = words[values.isna() & ~words.map(folded).isin(_UNKNOWN) & ~words.isin(self.blanks)]
        # Where training had words for a missing value, another word is one too, but no number is.
        coded = self.blanks and values.count()
        wrong = odd[odd.str.contains(r"\d") & bool(self.units)] if coded else odd
        if len(wrong := pd.concat([wrong, self.in_other_units(words, values)])):
            form = f" in {self.units[0]!r}" if any(self.units) else ""
            raise InputError(
                f"The column {cells.name!r} held {self.kind}{form} in training, and now has "
                f"{wrong.iloc[0]!r}. Give it in the same form, or leave such cells empty."
            )
        if len(odd):
            notes.append(f"In {cells.name!r}, took {len(odd)} other word(s) as missing.")
        return np.append(values.to_numpy(float), np.nan)[pd.factorize(cells)[0]]

    def in_other_units(self, words: pd.Series, values: pd.Series) -> pd.Series:
        """Beside percentages, a bare number up to 1 may be a fraction. Zero needs no unit."""
        units = text.units_of(words)
        other = ~units.isin(self.units) | (
            (units == "") & (values.abs() <= 1) & ("%" in self.units)
        )
        return words[other & (values.abs() > 0) & (self.kind == NUMBERS and bool(self.units))]


def _distinct(cells: pd.Series) -> pd.Series:
    return pd.Series(np.asarray(pd.factorize(cells)[1], dtype=object), dtype=object)


def _own_kind(cells: pd.Series) -> str | None:
    """What the dtype says, or None for text."""
    inferred = pd.api.types.infer_dtype(cells, skipna=True)
    return NUMBERS if inferred in _NUMERIC else DATES if inferred in _TIMES else None


def recognise(frame: pd.DataFrame, given: Conventions, notes: list[str]) -> list[Column]:
    """Each column's kind. What one column shows of the marks and of dates serves the others."""
    columns = [frame.iloc[:, j] for j in range(frame.shape[1])]
    found = [_readings(cells, given) for cells in columns]
    shown = {(own.decimal, own.dayfirst) for own, *rivals in found if not rivals}
    chosen = []
    for cells, readings in zip(columns, found, strict=True):
        agreeing = [own for own in readings if (own.decimal, own.dayfirst) in shown] or readings
        if given.points and agreeing[0].kind == NUMBERS and agreeing[0].decimal == ".":
            # The rule is that of the program, and a person may have typed 1.250 € all the same.
            by_hand = any(readings[0].units) and as_words(cells).str.contains(r"\d\.\d").any()
            agreeing = readings if by_hand else agreeing[:1]
        column = _only(agreeing, cells, given.in_file)
        parsed = column.kind != CATEGORIES and _own_kind(cells) is None
        chosen.append(_with_blanks(column, cells, given, notes) if parsed else column)
    return chosen


def _readings(cells: pd.Series, given: Conventions) -> list[Column]:
    """The best ways to read a column."""
    kind = CATEGORIES if isinstance(cells.dtype, pd.CategoricalDtype) else _own_kind(cells)
    column = Column(kind or CATEGORIES, given.decimal, given.dayfirst, units=("",))
    if kind:
        return [column]
    counts = cells.value_counts(sort=False)
    counts = counts[[folded(str(cell)) not in _UNKNOWN for cell in counts.index]]
    words = as_words(found := pd.Series(counts.index, dtype=object))
    sample = words[:_SAMPLE]
    if not any(folded(word) in ("true", "false") or any(map(str.isdigit, word)) for word in sample):
        return [column]
    if sum(map(text.looks_dated, sample)) > len(sample) / 2:
        ways = replace(column, kind=DATES).readings(found)
    else:
        after = [unit for unit in text.units_of(words, text.UNIT) if unit]
        unit = after[0] if len(after) > 1 and len(set(after)) == 1 else ""
        ways = replace(column, kind=NUMBERS, unit=unit).readings(found)
    read = ways[0].read(found).notna().to_numpy()
    coded = (~read).sum() <= _MOST_CODES and read.sum() >= _MANY_VALUES
    graded = words.isin(words + "+").sum() > 1  # in 1, 1+, 2, 2+, the plus marks no bound
    if graded or (counts[read].sum() < _MOSTLY * counts.sum() and not coded):
        return [column]
    units = text.units_of(words[read]) if ways[0].kind == NUMBERS else pd.Series([""])
    usual = (*units[units != ""][:1], *units[units == ""][:1])
    return [replace(way, units=usual) for way in ways]


def _only(readings: list[Column], cells: pd.Series, in_file: bool) -> Column:
    if len(readings) == 1:
        return readings[0]
    first, second = (own.read(_distinct(cells)) for own in readings)
    example = _distinct(cells)[first.notna() & (first != second)].iloc[0]
    doubt, key, conversion = _DOUBTS[readings[0].kind]
    remedy = key if in_file else conversion
    raise InputError(f"The column {cells.name!r} has {example!r}, {doubt}. {remedy}")


def _with_blanks(column: Column, cells: pd.Series, given: Conventions, notes: list[str]) -> Column:
    """A repeated word among numbers stands for a missing one. Anything else is a slip."""
    words, name = as_words(cells), cells.name
    distinct, values = as_words(found := _distinct(cells)), column.read(found)
    blanks = words[words.isin(distinct[values.isna() & ~distinct.map(folded).isin(MISSING)])]
    odd = blanks[~blanks.map(folded).isin(_UNKNOWN)]
    if len(slips := odd[~odd.duplicated(keep=False) | odd.str.contains(r"\d")]):
        other = (
            "ignore the column with problem.ignore" if given.in_file else "use astype('category')"
        )
        raise InputError(
            f"Row {slips.index[0]} has {slips.iloc[0]!r} in the column {name!r}, which otherwise "
            f"holds {column.kind}. Correct it or leave it empty, or {other}."
        )
    if len(foreign := column.in_other_units(distinct, values)):
        usual = distinct[text.units_of(distinct) == column.units[0]].iloc[0]
        raise InputError(
            f"The column {name!r} has {usual!r} beside {foreign.iloc[0]!r}, which are in different "
            "units. Write all its cells in one."
        )
    bounds = words[words.isin(distinct[values.notna() & distinct.str.contains(text.BOUND)])]
    for own, meaning in ((blanks, "missing"), (bounds, "the bound itself")):
        if len(own):
            notes.append(f"In {name!r}, took {counted(own, len(words))} as {meaning}.")
    named = odd.where(odd.isin(common(words).index), "")
    return replace(column, blanks=tuple(named.unique()))


def typed(frame: pd.DataFrame, given: Conventions, notes: list[str]) -> pd.DataFrame:
    """With numbers as floats. The other columns stay text, with NaN where a cell is missing."""
    result = frame.copy()
    for name, column in zip(frame.columns, recognise(frame, given, notes), strict=True):
        if column.kind == NUMBERS:
            result[name] = column.values(frame[name], notes)
        else:
            result[name] = frame[name].mask(frame[name].map(folded).isin(MISSING))
    return result
