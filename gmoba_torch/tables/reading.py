"""The table in a CSV, TSV or xlsx file as people save it.

``read_table`` finds the encoding and the separator, or the sheet. It then finds the header under
any title, and leaves out totals and notes. Every cell stays text: ``columns.py`` decides what each
column is.
"""

import csv
import gzip
import io
import re
import zipfile
import zlib
from collections import Counter
from contextlib import suppress
from difflib import get_close_matches
from itertools import chain, islice
from json import detect_encoding
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from gmoba_torch.core.errors import InputError, import_extra
from gmoba_torch.tables.columns import Conventions
from gmoba_torch.tables.words import ABSENT, NO, YES, folded, listed, plain_name, read_numbers, tidy

LARGEST_FILE = 500_000_000  # bytes; for xlsx and gzip, once unpacked
_HEAD = 200  # rows, among which the separator and the header are sought
# What spreadsheets write beside Unicode. cp1252 is the commonest, so it wins a near tie.
_LEGACY = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "mac_roman"]
_LEGACY += ["cp932", "gb18030", "cp949", "cp950"]
_ALIKE = 0.02  # in charset_normalizer's measure of garbled text
_SOUND_BYTES = 8  # an older encoding does not pass for UTF-8 for longer
Rows = list[list[str]]


def _read_cells(
    path: Path, wanted: Any, encoding: str | None, notes: list[str]
) -> tuple[Rows, str]:
    """The rows, and their separator if the file is text. ``wanted`` names a column to find."""
    if not path.is_file():
        raise InputError(f"There is no table at {path}. Check the path.")
    _require_size(path, path.stat().st_size)
    if zipfile.is_zipfile(path) or path.suffix.lower() == ".xlsx":
        return _sheet_rows(path, plain_name(wanted), notes), ""
    return _text_rows(path, _text(path, _unpacked(path), encoding, notes))


def _require_size(path: Path, size: int) -> None:
    if size > LARGEST_FILE:
        raise InputError(f"{path} is over {LARGEST_FILE // 10**6} MB. Give a sample of its rows.")


def _unpacked(path: Path) -> bytes:
    if not (content := path.read_bytes()).startswith(b"\x1f\x8b"):
        return content
    try:
        content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(LARGEST_FILE + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is not a whole gzip file ({error}). Pack it anew.") from error
    _require_size(path, len(content))
    return content


def _text(path: Path, content: bytes, encoding: str | None, notes: list[str]) -> str:
    try:
        return content.decode(encoding or detect_encoding(content))
    except LookupError as error:
        raise InputError(f"There is no encoding {encoding!r}. Name one such as cp1252.") from error
    except UnicodeDecodeError as error:
        before = content[: error.start]
        # Sound UTF-8 before the fault shows a damaged file, and not another encoding.
        damaged = len(before) - len(before.decode(errors="ignore")) > _SOUND_BYTES
        telling = b"\n".join(line for line in content.splitlines() if not line.isascii())
        found = import_extra("charset_normalizer", "data").from_bytes(telling, cp_isolation=_LEGACY)
        if encoding or damaged or not found:
            line = before.count(b"\n") + 1
            raise InputError(
                f"Line {line} of {path} is not {error.encoding}. Save the file as UTF-8, or name "
                "its encoding, as in problem.encoding=cp1252."
            ) from error
    alike = (own.could_be_from_charset for own in found if own.chaos < found.best().chaos + _ALIKE)
    guess = "cp1252" if "cp1252" in chain(*alike) else found.best().encoding
    notes.append(f"The file was read as {guess}. If letters look wrong, set problem.encoding=.")
    return content.decode(guess)


def _text_rows(path: Path, text: str) -> tuple[Rows, str]:
    if "\0" in text:
        raise InputError(f"{path} is not a CSV, TSV or xlsx file. Save it as one.")

    def reader(separator: str) -> Any:
        stream = io.StringIO(text.rstrip("\x1a").removeprefix("\ufeff"), newline=None)
        return csv.reader(stream, delimiter=separator, skipinitialspace=True)

    def fit(separator: str) -> tuple[int, int]:
        widths: Counter[int] = Counter()
        with suppress(csv.Error):  # it is reported below, if this separator is the one
            widths.update(len(row) for row in islice(reader(separator), _HEAD) if len(row) > 1)
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    separator = max(",;\t|", key=fit)
    width, rows = fit(separator)[1], []
    with suppress(csv.Error):  # an open quote can make a cell past the size limit
        for row in reader(separator):
            # An open quote swallows the rows after it.
            inner = (line for cell in row if "\n" in cell for line in cell.split("\n")[1:])
            lines = sum(line.count(separator) >= max(width - 1, 1) for line in inner)
            if lines >= (2 if len(row) == width else 1):
                break
            rows.append(row)
        else:
            return rows, separator
    raise InputError(
        f"Row {len(rows) + 1} of {path} opens a quote that it does not close, which would "
        "hide the rows after it. Close the quote or remove it."
    )


def _sheet_rows(path: Path, wanted: str, notes: list[str]) -> Rows:
    """The longest sheet that has the wanted column, as a codebook may name that column too."""
    openpyxl = import_extra("openpyxl", "data")

    def opened(values: bool) -> Any:
        # Not read-only, which trusts a stale size and knows no merged cells.
        return openpyxl.load_workbook(io.BytesIO(path.read_bytes()), data_only=values)

    try:
        with zipfile.ZipFile(path) as archive:
            _require_size(path, sum(entry.file_size for entry in archive.infolist()))
        book = opened(False)
    except (zipfile.BadZipFile, KeyError, OSError) as error:
        raise InputError(f"{path} is not a whole xlsx file ({error}). Save it anew.") from error

    def merit(sheet: Any) -> tuple[bool, int]:
        named = any(wanted in map(plain_name, row) for row in islice(sheet.values, _HEAD))
        return named, sum(any(cell is not None for cell in row) for row in sheet.values)

    sheet = max(book.worksheets, key=merit)
    if len(book.worksheets) > 1:
        notes.append(f"Of {len(book.worksheets)} sheets, read {sheet.title!r}.")
    if formulas := [c.coordinate for row in sheet.rows for c in row if c.data_type == "f"]:
        sheet = opened(True)[sheet.title]
        empty = [at for at in formulas if sheet[at].value is None and sheet[at].data_type == "n"]
        if empty:
            raise InputError(
                f"The formula in cell {empty[0]} of {path} has no stored value, like "
                f"{len(empty) - 1} others. Open the file in a spreadsheet program and save it."
            )
    rows = [["" if cell is None else str(cell) for cell in row] for row in sheet.values]
    tall = [block for block in sheet.merged_cells.ranges if block.max_row > block.min_row]
    for block in tall:
        for row in rows[block.min_row : block.max_row]:
            row[block.min_col - 1] = rows[block.min_row - 1][block.min_col - 1]
    if tall:
        notes.append(f"Filled {len(tall)} merged cell(s) down.")
    return rows


_TELLING_DIGITS = 4  # a row of data does not agree with a sum in so many by chance
_DATE_DIGITS = 6  # among labels with so many, a word is no class
_SLIP, _CODE_SLIP = 1 / 3, 1 / 10  # the most that a slip occurs, beside the usual spelling


def column_named(table: pd.DataFrame, name: Any, role: str) -> str:
    alike = [c for c in table.columns if plain_name(c) == plain_name(name)]
    found = [str(name)] if str(name) in alike else alike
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
    """The text around ``target``, by a spreadsheet's row numbers. Assumptions go to ``notes``."""
    path = Path(str(given)).expanduser()
    rows, separator = _read_cells(path, target, encoding, notes)
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows[:_HEAD]]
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
    key = next((name for name in cells if plain_name(name) == plain_name(target)), cells.columns[0])
    for mark in decimal or ".,":
        cells = _without(cells, _totals(cells, cells[key], mark), "totals", notes)
    if short := [row for row in cells.index if len(rows[row - 1]) < cells.shape[1]]:
        notes.append(f"Row(s) {listed(map(str, short))} end early; their last cells are missing.")
    return cells, Conventions(decimal, dayfirst, in_file=True, points=separator in (",", ""))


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
    names = pd.Index([header[j] for j in kept])
    if len(repeated := names[names.duplicated()]):
        raise InputError(f"{path} has the column {repeated[0]!r} twice. Rename one.")
    return cells[kept].set_axis(names, axis=1)


def _without(cells: pd.DataFrame, marked: Any, what: str, notes: list[str]) -> pd.DataFrame:
    if marked.any():
        notes.append(f"Skipped row(s) {listed(map(str, cells.index[marked]))} as {what}.")
    return cells[~marked]


def _totals(cells: pd.DataFrame, labels: pd.Series, decimal: str) -> Any:
    """Marks the rows that sum the rows since the top or since an earlier total."""
    codes, words = pd.factorize(text := cells.to_numpy().ravel())
    numbers = read_numbers(pd.Series(words, dtype=object), decimal).to_numpy()[codes]
    numbers, text = numbers.reshape(cells.shape), text.reshape(cells.shape)
    known = np.isfinite(numbers)
    values = np.stack([np.where(known, numbers, 0), known], 1)
    above, sizes = values.cumsum(0) - values, np.abs(values[:, 0]).sum(1)
    forms = labels.str.replace(r"\d", "0", regex=True)
    timeless = ~forms.str.contains("0") & (forms.str.count("0").median() >= _DATE_DIGITS)
    lone = (~forms.duplicated(keep=False) | timeless).to_numpy()
    large = sizes > np.roll(sizes, 1) + np.roll(sizes, 2) / 2
    starts = [0]
    for row in np.flatnonzero(lone | large | (labels == "")).tolist():
        sums, counts = (above[row] - above[starts]).swapaxes(0, 1)  # each [starts, columns]
        # Data can lie at its own mean, so a mean counts only under a label unlike every other.
        found = np.stack([sums, sums / counts.clip(1)] if lone[row] else [sums])
        rounded = [found.round(places) == numbers[row] for places in range(3)]
        agree = np.any([*rounded, np.isclose(found, numbers[row], 1e-4, 0)], (0, 1))
        telling = known[row] & ((sums != 0) | (numbers[row] != 0))
        agree &= telling & (counts > (not lone[row]))
        shown = agree[agree.sum(1) > telling.sum(1) / 2].any(0)
        if len(re.findall("[1-9]", "".join(text[row, shown]))) >= (lone[row] or _TELLING_DIGITS):
            above[row + 1 :] -= values[row]
            starts.append(row)
    return np.isin(range(len(cells)), starts[1:])


def as_labels(cells: pd.Series, notes: list[str]) -> pd.Series:
    """A file's classes, groups or categories with their slips mended. A missing one is empty."""
    counts = cells.value_counts()
    present = [word for word in counts.index if folded(word) not in ABSENT]
    if all(re.fullmatch("[A-Z]{2,5}", w) and folded(w) not in YES | NO for w in present):
        present += ["NA"] * ("NA" in counts)  # among codes such as EU, it is one too
    keys = [folded(word).removesuffix(".") for word in present]
    spellings = pd.Index(present).groupby(np.array(keys, dtype=object))
    several = {key: found for key, found in spellings.items() if len(found) > 1}
    # Where several words come in two cases, as with yes, Yes, no and No, the case means nothing.
    careless = len(several) > 1 and any(len(key) > 2 for key in several)
    usual = {word: word for word in present}
    for key, (first, *others) in several.items():
        most = counts[first] * (_SLIP if len(key) > 2 or key in YES | NO else _CODE_SLIP)
        rivals = {normalize("NFKC", w) for w in (first, *others) if counts[w] > most}
        if len(spellings) > 1 and (careless or len(rivals) == 1 or not key.islower()):
            usual |= dict.fromkeys(others, first)
        else:
            notes.append(f"In {cells.name!r}, kept {listed(map(repr, several[key]))} apart.")
    if changes := [f"{old!r} as {new!r}" for old, new in usual.items() if old != new]:
        notes.append(f"In {cells.name!r}, took {listed(changes)}.")
    return cells.map(usual).fillna("").astype(object)
