"""The table in a file as people save it: under a title, and among totals and notes."""

import re
from collections import Counter, defaultdict
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gmoba_torch.core.errors import InputError
from gmoba_torch.tables.cells import HEAD, read_cells
from gmoba_torch.tables.columns import Conventions
from gmoba_torch.tables.numbers import read_numbers
from gmoba_torch.tables.words import ABSENT, NO, YES, as_words, folded, listed, plain_name, tidy

_TOTAL = re.compile(
    r"(\S+ ){0,2}(sub-?|zwischen|gesamt)?(totals?|totale|totaal|sum|summe|suma|somme|gesamt|average"
    r"|avg|mean|median|итого|合計|合计|总计)\b(\W.{0,30})?"
)
_MOST_LETTER_PAIRS = 4  # with more pairs such as a and A, the classes are an alphabet
_LAST = 3  # rows, among which a total may have every cell filled


def column_named(table: pd.DataFrame, name: Any, role: str) -> str:
    found = [c for c in table.columns if c == str(name)] or [
        c for c in table.columns if plain_name(c) == plain_name(name)
    ]
    if len(found) != 1:
        known = {plain_name(column): column for column in table.columns}
        close = get_close_matches(plain_name(name), known, n=3, cutoff=0.3)
        raise InputError(
            f"The {role} {name!r} is not one column of the file. The nearest names are "
            f"{found or [known[n] for n in close] or list(table.columns)[:10]}."
        )
    return str(found[0])


def read_table(
    given: Any,
    target: Any,
    notes: list[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> tuple[pd.DataFrame, Conventions]:
    """The text around the column ``target``, indexed by a spreadsheet's row numbers.

    Whatever was assumed or left out is added to ``notes``.
    """
    path = Path(str(given)).expanduser()
    rows, separator = read_cells(path, target, encoding, notes)
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows[:HEAD]]
    if max(filled, default=0) < 2:
        raise InputError(f"{path} has no table of two or more columns. Check its separator.")
    wide = [i for i, count in enumerate(filled) if count >= max(2, max(filled) / 2)]
    top = next((i for i in wide if plain_name(target) in map(plain_name, rows[i])), wide[0])
    if any(filled[:top]):
        notes.append(f"The header is row {top + 1}, and the rows above it are skipped.")
    cells = _under_header(rows, top, path, notes)
    cells = _without(cells, (cells == list(cells.columns)).all(axis=1), "a repeated header", notes)
    several = ((cells != "").sum(axis=1) > 1)[::-1].cummax()[::-1]
    cells = _without(cells, ~several & several.any(), "closing notes", notes)
    if cells.empty:
        raise InputError(f"{path} has no rows under its header. Check the file.")
    cells = _without(cells, _totals(cells), "totals", notes)
    if short := [row for row in cells.index if len(rows[row - 1]) < cells.shape[1]]:
        notes.append(f"Row(s) {listed(map(str, short))} end early; their last cells are missing.")
    return cells, Conventions(decimal, dayfirst, strict=True, points=separator in (",", ""))


def _under_header(rows: list[list[str]], top: int, path: Path, notes: list[str]) -> pd.DataFrame:
    header, width = [tidy(cell) for cell in rows[top]], max(map(len, rows))
    cells = pd.DataFrame(
        [row + [""] * (width - len(row)) for row in rows[top + 1 :]],
        index=range(top + 2, len(rows) + 1),
        columns=range(width),
        dtype=object,
    ).apply(lambda column: column.map({v: tidy(v) for v in column.unique()}).astype(object))
    cells = cells[(cells != "").any(axis=1)]
    if len(spilt := cells.index[(cells.iloc[:, len(header) :] != "").any(axis=1)]):
        raise InputError(
            f"Row {spilt[0]} of {path} has more cells than the header. Quote any cell that "
            "holds the separator."
        )
    # A column with no name is an index that some program added.
    kept = [j for j, name in enumerate(header) if name and not re.match(r"Unnamed: \d+$", name)]
    if unnamed := [str(j + 1) for j in range(width) if j not in kept and cells[j].any()]:
        notes.append(f"Column(s) {listed(unnamed)} have no name, and are left out.")
    names = [header[j] for j in kept]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{path} has the column {repeated[0]!r} twice. Rename one.")
    return cells[kept].set_axis(names, axis=1)


def _without(cells: pd.DataFrame, marked: pd.Series, what: str, notes: list[str]) -> pd.DataFrame:
    if marked.any():
        notes.append(f"Skipped row(s) {listed(map(str, cells.index[marked]))} as {what}.")
    return cells[~marked]


def _totals(cells: pd.DataFrame) -> pd.Series:
    """Rows of numbers under a word such as Total, and a last row that is the sum of the others."""
    blanks, marked = (cells == "").sum(axis=1), pd.Series(False, cells.index)
    suspects = cells[(blanks > blanks.median()) | (np.arange(len(cells))[::-1] < _LAST)]
    for name in cells.columns:
        words = [word for word in suspects[name].unique() if _TOTAL.fullmatch(folded(word))]
        # A word that whole rows have too is a category.
        words = [
            word for word in words if cells.index[cells[name] == word].isin(suspects.index).all()
        ]
        for row, own in suspects[suspects[name].isin(words)].drop(columns=name).iterrows():
            marked[row] = all(
                not cell or any(map(str.isdigit, cell)) for cell in own.replace("-", "")
            )
    if len(cells) > _LAST and not marked.iloc[-1] and blanks.iloc[-1] > blanks.median():
        for mark in ".,":
            last = read_numbers(cells.iloc[-1], mark).dropna()
            sums = pd.Series(
                {name: _sum(cells[name][:-1], mark) for name in last.index}, dtype=float
            )
            marked.iloc[-1] |= (np.isclose(last, sums, 1e-4) & (last != 0)).sum() > len(last) / 2
    return marked


def _sum(words: pd.Series, mark: str) -> float:
    counts = words.value_counts()
    return float((read_numbers(counts.index.to_series(), mark) * counts).sum())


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
    present = {word for word in found if folded(word) not in ABSENT}
    if present and all(
        re.fullmatch("[A-Z]{2,5}", w) and folded(w) not in YES | NO for w in present
    ):
        present.add("NA")  # among codes such as EU, it is one too
    return merged(words.where(words.isin(present), ""), notes, name)
