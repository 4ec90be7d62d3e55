"""Numbers and dates from the text that people type for them."""

import re
import unicodedata
import warnings

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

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
