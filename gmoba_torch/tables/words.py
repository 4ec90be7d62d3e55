"""What the text in a cell means: a word, a missing value, a number or a date.

``folded`` says which spellings are one word. ``read_numbers`` and ``read_dates`` take what people
type, such as 1.234,50 € or 03/04/2024, once a caller has settled the decimal mark and the order.
"""

import re
import unicodedata
import warnings
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

# What programs write for a missing value. pandas.read_csv turns most of them into NaN.
ABSENT = {"", "na", "n/a", "n.a.", "nan", "-nan", "nat", "<na>", "null", "?", "#n/a", "#na"}
ABSENT |= {"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}
MISSING = ABSENT | {"none", "-", "--", "–", "—", "."}  # these further ones can name a class
YES, NO = {"1", "true", "yes", "y", "x", "trusted"}, {"0", "false", "no", "n", ""}
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\u00ad"))
_SHOWN = 8
FEWEST = 5  # rows; a value that fewer have may point to a person


def tidy(word: str) -> str:
    """Without stray spaces and invisible characters."""
    return " ".join(word.translate(_INVISIBLE).split())


def folded(word: str) -> str:
    """The same for every case, spacing and Unicode form of a word, and for 1 and 1.0."""
    word = tidy(unicodedata.normalize("NFKC", word)).casefold()
    return re.sub(r"^(-?\d+)\.0+$", r"\1", word)


def plain_name(name: Any) -> str:
    """A column's name, whatever its case, spacing and Unicode form."""
    return re.sub(r"[\s_-]+", " ", folded(str(name))).strip()


def as_words(column: pd.Series) -> pd.Series:
    """Any values as text, alike for 1 and 1.0. A missing one is the empty text."""

    def word(value: Any) -> str:
        whole = (
            isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer()
        )
        return str(int(value)) if whole else str(value)

    codes, values = pd.factorize(column)
    return pd.Series(np.array([*map(word, values), ""], dtype=object)[codes], index=column.index)


def listed(words: Any) -> str:
    words = list(words)
    return ", ".join(words[:_SHOWN]) + f" and {len(words) - _SHOWN} more" * (len(words) > _SHOWN)


def common(words: pd.Series, rows: int = 0) -> pd.Series:
    """The counts of the values that may be named, of a table of so many rows."""
    counts = words.value_counts(sort=False).sort_values(ascending=False, kind="stable")
    # In a small table, even an ordinary category has only three or four rows.
    return counts[(counts >= FEWEST) | (counts > max(2, (rows or len(words)) / 10))]


def counted(words: pd.Series, rows: int = 0) -> str:
    """Each common value with its count. The rare ones are not named."""
    named = [f"{repr(w) if w else 'none'} ({n:,})" for w, n in common(words, rows).items()]
    rare = words.nunique() - len(named)
    return listed(named + [f"{rare:,} rare value(s)"] * (rare > 0))


_SIGNS = "$£¤¥֏؋৳฿៛₠-₿¢"
_CURRENCY = rf"[A-Z]{{0,3}}[{_SIGNS}]|^(?:[A-Z]{{3}}|Rs\.?|kr\.?|Rp)\s(?=[-\d])"
UNIT = r"(?<=\d)(?![eE]\d)\s*(?:°?[^\W\d_]{1,8}[23]?(?:/[^\W\d_]{1,3}[23]?)?\.?|°)$"
BOUND = r"^[<>≤≥~≈]=?|\+$"  # as in 4+ or <5, which count as the bound itself
# K and M alone are kelvins and molars too, but then stand apart from the number.
_MULTIPLES = {"k": 1e3, "K": 1e3, "M": 1e6, "mn": 1e6, "bn": 1e9}
_MULTIPLE = rf"(?<=\d)(?:[KM]|\s?(?:k|mn|bn))(?=[\s+)%{_SIGNS}]*$)"
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_DATE = re.compile(
    rf"^(\d{{4}}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d){{1,2}}|\d{{4}}-[01]\d$)([T ,]|$)"
    rf"|^(?=.*\b({_MONTH})[a-z]*\b)(?=.*\d\d).{{6,40}}$",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"^\d\d?:[0-5]\d(:[0-5]\d(\.\d+)?)?( ?[ap]m)?$", re.IGNORECASE)


def _normalised(words: pd.Series) -> pd.Series:
    def normal(word: str) -> str:
        word = unicodedata.normalize("NFKC", word).strip()
        return re.sub(r"(?<=\d)\s*年\s*(\d+)\s*月\s*(\d+)\s*日", r"-\1-\2", word)

    return words.map(normal).astype(object)


def units_of(words: pd.Series, form: str = f"{_CURRENCY}|%|{UNIT}") -> pd.Series:
    """Each number's currency, percent sign or unit, or the empty text."""
    found = _normalised(words).str.replace(_MULTIPLE, "", regex=True).str.findall(form)
    return found.map(lambda parts: "".join(parts).strip())


def read_numbers(words: pd.Series, decimal: str, unit: str = "") -> pd.Series:
    """NaN for a word that is no number with this decimal mark. True and false are 1 and 0."""
    point, group = re.escape(decimal), re.escape("," if decimal == "." else ".")
    bare = _normalised(words).str.removesuffix(unit).str.replace(_CURRENCY, "", regex=True)
    multiples = bare.str.extract(f"({_MULTIPLE})", expand=False).str.strip()
    bare = bare.str.replace(rf"{_MULTIPLE}|{BOUND}|[\s'’%]", "", regex=True)
    bare = bare.str.replace("[−–]", "-", regex=True)
    bare = bare.str.replace(r"^\((.*)\)$|^(.*\d)-$", r"-\1\2", regex=True).str.casefold()
    bare = bare.map(lambda word: {"true": "1", "false": "0"}.get(word, word)).astype(object)
    grouped = rf"[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}}"  # lakhs have groups of two
    form = rf"[+-]?((({grouped}|\d+)({point}\d*)?|{point}\d+)(e[+-]?\d+)?|inf)"
    bare = bare.where(bare.str.fullmatch(form).astype(bool), "nan")
    numbers = bare.str.replace(group, "", regex=True).str.replace(decimal, ".").astype(float)
    return numbers * multiples.map(_MULTIPLES).astype(float).fillna(1.0)


def looks_dated(word: str) -> bool:
    """Whether a word has the form of a date or of a time of day."""
    word = _normalised(pd.Series([word])).iloc[0]
    return bool(_DATE.search(word) or _CLOCK.search(word))


def read_dates(words: pd.Series, dayfirst: bool) -> pd.Series:
    """Times in UTC, where they name a zone. NaT where a word is no date in this order."""
    words = _normalised(words)
    words = words.mask(words.str.match(_CLOCK).astype(bool), "1970-01-01 " + words)
    iso = words.str.match(r"\d{4}\D").astype(bool)
    times = pd.Series(pd.NaT, words.index, "datetime64[us]")
    for own, first in ((words[iso], False), (words[~iso], dayfirst)):
        if len(own):
            times[own.index] = _parsed(own, first)
    # The parser swaps day and month wherever it must, which is no one reading.
    leading = pd.to_numeric(words.str.extract(r"^(\d\d?)[-/.]\d", expand=False))
    return times.where(leading.isna() | (leading == (times.dt.day if dayfirst else times.dt.month)))


def _parsed(words: pd.Series, dayfirst: bool) -> pd.Series:
    def parse(own: pd.Series, form: str | None) -> pd.Series:
        times = pd.to_datetime(own, format=form, dayfirst=dayfirst, errors="coerce", utc=True)
        return times.dt.tz_localize(None).dt.as_unit("us")

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas's remarks on the order, which the caller checks
        times = parse(words, guess_datetime_format(words.iloc[0], dayfirst) or "mixed")
        rest = words[times.isna()]  # one format is far faster, and usually enough
        return times.fillna(parse(rest, "mixed")) if len(rest) else times


def as_days(times: pd.Series) -> pd.Series:
    """Days since 1970, or a duration's length, whatever the resolution."""
    if times.dtype.kind == "m":
        return times / pd.Timedelta(days=1)
    # Not in pandas, where a date such as 9999-12-31 overflows the nanoseconds of a difference.
    own = pd.to_datetime(times, utc=True).dt.tz_localize(None).to_numpy("datetime64[us]")
    return pd.Series((own - np.datetime64(0, "s")) / np.timedelta64(1, "D"), times.index)
