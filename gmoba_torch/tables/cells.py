"""The cells of a CSV, TSV or xlsx file as rows of text."""

import csv
import gzip
import io
import zipfile
import zlib
from collections import Counter
from contextlib import suppress
from itertools import chain, islice
from json import detect_encoding
from pathlib import Path
from typing import Any

from gmoba_torch.core.errors import InputError, import_extra
from gmoba_torch.tables.words import plain_name

LARGEST_FILE = 500_000_000  # bytes; for xlsx and gzip, once unpacked
HEAD = 200  # rows, among which the separator and the header are sought
# What spreadsheets write beside Unicode. cp1252 is the commonest, so it wins a near tie.
_LEGACY = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "mac_roman"]
_LEGACY += ["cp932", "gb18030", "cp949", "cp950"]
_ALIKE = 0.02  # in charset_normalizer's measure of garbled text
_SOUND_BYTES = 8  # an older encoding does not pass for UTF-8 for longer
Rows = list[list[str]]


def read_cells(path: Path, wanted: Any, encoding: str | None, notes: list[str]) -> tuple[Rows, str]:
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
            widths.update(len(row) for row in islice(reader(separator), HEAD) if len(row) > 1)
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
        named = any(wanted in map(plain_name, row) for row in islice(sheet.values, HEAD))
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
