"""Text cells: which of them are the same word, and which mean that a value is missing."""

import re
import unicodedata
from collections import defaultdict
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

# What programs write for a missing value. pandas.read_csv turns most of them into NaN.
_ABSENT = {"", "na", "n/a", "n.a.", "nan", "-nan", "nat", "<na>", "null", "?", "#n/a", "#na"}
_ABSENT |= {"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}
MISSING = _ABSENT | {"none", "-", "--", "–", "—", "."}  # these further ones can name a class
YES, NO = {"1", "true", "yes", "y", "x", "trusted"}, {"0", "false", "no", "n", ""}
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\u00ad"))
_MOST_LETTER_PAIRS = 4  # with more pairs such as a and A, the classes are an alphabet
_SHOWN = 8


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


def category_key(word: str) -> str:
    return "" if (key := folded(word)) in MISSING else key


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


def counted(words: pd.Series) -> str:
    """Each value with its count, the most common first."""
    counts = words.value_counts().items()
    return listed(
        f"{word!r} ({count:,})" if word else f"none ({count:,})" for word, count in counts
    )


def merged(words: pd.Series, notes: list[str], name: str, key: Any = folded) -> pd.Series:
    """With the spellings of one word, such as male and Male, all as the most common of them."""
    spellings = defaultdict(list)
    for word in words.value_counts(sort=False).sort_values(ascending=False, kind="stable").index:
        spellings[key(word)].append(word)
    several = {own: found for own, found in spellings.items() if len(found) > 1}
    letters = sum(len(own) == 1 for own in several) > _MOST_LETTER_PAIRS
    if not several or letters or len(spellings.keys() - {""}) < 2:  # as with AA, Aa and aa
        return words
    usual = {word: found[0] if own else "" for own, found in several.items() for word in found}
    changes = [f"{old!r} as {new!r}" for old, new in usual.items() if old != new and new]
    if changes:
        notes.append(f"In {name}, took {listed(changes)}.")
    return words.map(lambda word: usual.get(word, word))


def as_labels(column: pd.Series, notes: list[str], name: str) -> pd.Series:
    """A file's classes or groups as they were typed, and the empty text where one is missing."""
    words = as_words(column)
    found = set(words.unique())
    present = {word for word in found if folded(word) not in _ABSENT}
    if present and all(
        re.fullmatch("[A-Z]{2,5}", w) and folded(w) not in YES | NO for w in present
    ):
        present.add("NA")  # among codes such as EU, it is one too
    return merged(words.where(words.isin(present), ""), notes, name)
