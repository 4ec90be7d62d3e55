"""CSV, TSV and xlsx files as people save them."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Sequence
from difflib import get_close_matches
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from gmoba_torch.core.errors import InputError, import_extra, require_choice
from gmoba_torch.core.text import read_text

LARGEST_FILE = 500_000_000  # bytes; for xlsx, once unpacked
_SEPARATORS = ",;\t|"
_HEAD = 200  # rows, among which the separator and the header are sought
_MISSING = {"", "na", "n/a", "nan", "null", "#n/a", "?", "-"}
_MOSTLY_NUMBERS = 0.9  # of a column's cells; the rest are then mistakes, not categories
_DECORATION = r"[\s'’$€£%]"


def _plain(name: Any) -> str:
    """A column's name, whatever its case, spacing and Unicode form."""
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", str(name))).strip().casefold()


def column_named(table: pd.DataFrame, name: Any, role: str) -> str:
    found = [c for c in table.columns if c == str(name)] or [
        c for c in table.columns if _plain(c) == _plain(name)
    ]
    if len(found) != 1:
        known = {_plain(column): column for column in table.columns}
        near = found or [known[n] for n in get_close_matches(_plain(name), known, n=3, cutoff=0.3)]
        raise InputError(
            f"The {role} {name!r} is not one column of the file. The nearest names are "
            f"{near or list(table.columns)[:10]}."
        )
    return str(found[0])


def _text_rows(path: Path, encoding: str | None) -> tuple[list[list[str]], str]:
    try:
        text = read_text(path, "table", encoding or "utf-8-sig")
    except LookupError as error:
        raise InputError(f"There is no encoding {encoding!r}. Name one such as cp1252.") from error
    except InputError as error:
        raise InputError(f"{error} Or name its encoding, as in problem.encoding=cp1252.") from error
    if "\0" in text:
        raise InputError(f"{path} is not a CSV, TSV or xlsx file. Save it as one.")

    def rows(separator: str) -> Any:
        return csv.reader(
            io.StringIO(text.rstrip("\x1a")), delimiter=separator, skipinitialspace=True
        )

    def fit(separator: str) -> tuple[int, int]:
        widths = Counter(len(row) for row in islice(rows(separator), _HEAD) if len(row) > 1)
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    try:
        separator = max(_SEPARATORS, key=fit)
        return list(rows(separator)), separator
    except csv.Error as error:
        raise InputError(
            f"{path} is not valid CSV ({error}). Look for an unclosed quote."
        ) from error


def _sheet_rows(path: Path, wanted: str) -> list[list[str]]:
    """The first sheet that has the wanted column."""
    openpyxl = import_extra("openpyxl", "data")
    try:
        with zipfile.ZipFile(path) as archive:
            _require_size(path, sum(entry.file_size for entry in archive.infolist()))
        book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError) as error:
        raise InputError(f"{path} is not a whole xlsx file ({error}). Save it anew.") from error
    holding = [
        sheet
        for sheet in book.worksheets
        if any(wanted in map(_plain, row) for row in islice(sheet.values, _HEAD))
    ]
    sheet = (holding or book.worksheets)[0]
    return [["" if cell is None else str(cell) for cell in row] for row in sheet.values]


def _require_size(path: Path, size: int) -> None:
    if size > LARGEST_FILE:
        raise InputError(
            f"{path} holds over {LARGEST_FILE // 10**6} MB. Give a sample of its rows."
        )


def read_table(
    given: Any, target: Any, *, encoding: str | None = None, decimal: str | None = None
) -> pd.DataFrame:
    """The table around the column ``target``, indexed by a spreadsheet's row numbers."""
    path = Path(str(given)).expanduser()
    if not path.is_file():
        raise InputError(f"There is no table at {path}. Check the path.")
    require_choice("decimal", decimal or ".", (".", ","))
    _require_size(path, path.stat().st_size)
    if zipfile.is_zipfile(path) or path.suffix.lower() == ".xlsx":
        rows, separator = _sheet_rows(path, _plain(target)), ""
    else:
        rows, separator = _text_rows(path, encoding)
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows[:_HEAD]]
    if max(filled, default=0) < 2:
        raise InputError(f"{path} has no table of two or more columns. Check its separator.")
    wide = [i for i, count in enumerate(filled) if count >= max(2, max(filled) / 2)]
    top = next((i for i in wide if _plain(target) in map(_plain, rows[i])), wide[0])
    header = [cell.strip() for cell in rows[top]]
    width = max(map(len, rows))
    cells = pd.DataFrame(
        [row + [""] * (width - len(row)) for row in rows[top + 1 :]],
        index=range(top + 2, len(rows) + 1),
        dtype=object,
    ).apply(lambda column: column.map({v: " ".join(v.split()) for v in column.unique()}))
    cells = cells[(cells != "").any(axis=1)]
    if len(spilt := cells.index[(cells.iloc[:, len(header) :] != "").any(axis=1)]):
        raise InputError(
            f"Row {spilt[0]} of {path} has more cells than the header. Quote any cell that "
            "holds the separator."
        )
    # A column with no name is an index that some program added.
    kept = [j for j, name in enumerate(header[: cells.shape[1]]) if name]
    names = [header[j] for j in kept]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{path} has the column {repeated[0]!r} twice. Rename one.")
    cells = cells.iloc[:, kept].set_axis(names, axis=1)
    if cells.empty:
        raise InputError(f"{path} has no rows under its header. Check the file.")
    cells = _without_notes(cells[(cells != names).any(axis=1)], path)
    return pd.DataFrame({name: _typed(cells[name], path, decimal, separator) for name in names})


def _without_notes(cells: pd.DataFrame, path: Path) -> pd.DataFrame:
    """Without the lines of one cell that end a table of several columns, such as a source."""
    full = cells.index[(cells != "").sum(axis=1) > 1]
    if len(full) and full[-1] != cells.index[-1]:
        warnings.warn(f"The lines after row {full[-1]} of {path} are taken as notes.", stacklevel=1)
        return cells.loc[: full[-1]]
    return cells


def _numbers(words: Sequence[str], decimal: str) -> pd.Series:
    point, group = re.escape(decimal), re.escape("," if decimal == "." else ".")
    bare = pd.Series(words, index=words, dtype=object).str.replace(_DECORATION, "", regex=True)
    bare = bare.str.replace("−", "-").str.replace(r"^\((.*)\)$", r"-\1", regex=True)
    form = rf"[+-]?(([1-9]\d{{0,2}}({group}\d{{3}})+|\d+)({point}\d*)?|{point}\d+)([eE][+-]?\d+)?"
    bare = bare.where(bare.str.fullmatch(form)).str.replace(group, "", regex=True)
    return bare.str.replace(decimal, ".").astype(float)


def _typed(cells: pd.Series, path: Path, decimal: str | None, separator: str) -> pd.Series:
    """Numbers if the column holds them, and else text; NaN where a cell is missing."""
    words = [word for word in cells.unique() if word.casefold() not in _MISSING]
    cells = cells.where(cells.isin(words))
    if not any(character.isdigit() for word in words for character in word):
        return cells
    readings = {mark: _numbers(words, mark) for mark in decimal or ".,"}
    best = max(readings.values(), key=lambda numbers: numbers.count())
    numbers = cells.map(best)
    if numbers.count() < _MOSTLY_NUMBERS * cells.count():
        return cells
    if len(odd := cells[numbers.isna() & cells.notna()]):
        raise InputError(
            f"Row {odd.index[0]} of {path} has {odd.iloc[0]!r} in the column {cells.name!r}, "
            "which otherwise holds numbers. Correct it, or leave it empty."
        )
    rivals = [
        other
        for other in readings.values()
        if other.count() == best.count() and not other.equals(best)
    ]
    # A file with commas between its cells, or a sheet, writes its decimals with points.
    usual = separator in (",", "") and not any("," in word for word in words)
    if rivals and not usual:
        raise InputError(
            f"The column {cells.name!r} of {path} has numbers such as "
            f"{best.index[best != rivals[0]][0]!r}, whose mark may be a decimal one or group "
            "thousands. Name the decimal mark: problem.decimal=. or problem.decimal=\"','\"."
        )
    return numbers.astype(float)
