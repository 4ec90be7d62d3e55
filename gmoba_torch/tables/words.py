"""Text cells: which of them are the same word, and which mean that a value is missing."""

import re
import unicodedata
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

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
