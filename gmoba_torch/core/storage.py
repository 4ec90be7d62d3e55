"""Reading and writing files, so that none is left half written and none runs code.

Every write goes to a hidden file that then replaces the target. Tensors are stored as safetensors
and the rest as JSON. Each file carries a format name and a version: a foreign or newer one is
refused, and an older one goes through ``migrations.py``.
"""

import csv
import io
import json
import os
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from json import detect_encoding
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from gmoba_torch.core.errors import InputError
from gmoba_torch.core.migrations import migrated

PathLike = str | os.PathLike[str]

FORMAT_VERSIONS = {
    "front": 6,
    "initializer": 6,
    "solve checkpoint": 6,
    "training checkpoint": 1,
    "experiment run": 2,
    "comparison": 1,
    "benchmark": 1,
    "metrics": 1,
    "training metrics": 1,
    "table model": 3,
    "source weights": 2,
    "folder record": 1,
}


def _cannot_write(path: Path, error: OSError) -> OSError:
    return OSError(
        error.errno,
        f"Cannot write {path}: {error.strerror or error}. Earlier files are unchanged. "
        "Free some space, or choose a folder that you can write to.",
    )


def require_writable(folder: PathLike) -> None:
    """Create the folder and prove that it takes a file."""
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"probe")
    except OSError as error:
        raise _cannot_write(Path(folder), error) from error


def write_atomically(path: PathLike, content: bytes | str) -> None:
    """Leave either the earlier file or the whole new one, whatever happens meanwhile."""
    target = Path(path)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as stream:
            stream.write(content.encode() if isinstance(content, str) else content)
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(target)
    except OSError as error:
        raise _cannot_write(target, error) from error
    finally:
        if os.path.exists(partial):
            partial.unlink()


def write_csv(path: PathLike, rows: Iterable[Mapping[str, object]]) -> None:
    """Write one line a row, under the union of the rows' keys."""

    def as_text(cell: object) -> object:
        # A spreadsheet would run such a cell as a formula.
        risky = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{cell}" if risky else cell

    rows = list(rows)
    columns = list(dict.fromkeys(key for row in rows for key in row))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(as_text, columns))
    writer.writerows([as_text(row.get(column)) for column in columns] for row in rows)
    write_atomically(path, text.getvalue())


def write_json(path: PathLike, content: object) -> None:
    """Write strict JSON, with null for NaN and the infinities."""
    strict = json.loads(json.dumps(content), parse_constant=lambda _: None)
    write_atomically(path, json.dumps(strict, indent=2, ensure_ascii=False) + "\n")


def format_header(kind: str) -> dict[str, str]:
    """The entries that mark a file as ours."""
    return {"format": f"gmoba-torch {kind}", "format_version": str(FORMAT_VERSIONS[kind])}


def check_header(path: PathLike, kind: str, header: Mapping[str, Any]) -> None:
    """Refuse a foreign or newer file."""
    found = header.get("format")
    if found != format_header(kind)["format"]:
        detail = f"it holds a {found}" if found else "another program wrote it"
        raise InputError(f"{path} is not a gmoba-torch {kind}: {detail}. Check the path.")
    version = str(header.get("format_version"))
    if not version.isdecimal() or not 1 <= int(version) <= FORMAT_VERSIONS[kind]:
        raise InputError(
            f"{path} has format version {version}, and this release reads versions up to "
            f"{FORMAT_VERSIONS[kind]}. Upgrade to a newer gmoba-torch to open it."
        )


def read_json(path: PathLike, kind: str, remedy: str) -> dict[str, Any]:
    """A JSON file of this kind. ``remedy`` says what to do if it is damaged."""
    try:
        stored = json.loads(Path(path).read_bytes())
    except ValueError as error:
        raise InputError(f"{path} is damaged. {remedy}") from error
    check_header(path, kind, stored if isinstance(stored, dict) else {})
    return dict(stored)


def require_same_run(path: PathLike, saved: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    """Refuse to resume from a file that a run with other settings wrote."""
    for name, value in now.items():
        if saved.get(name) != value:
            raise InputError(
                f"{path} is from a run with {name}={saved.get(name)}, not {value}. "
                "Resume with the same settings, or write somewhere else."
            )


def save_tensors(
    path: PathLike, kind: str, tensors: Mapping[str, Tensor], details: Mapping[str, Any]
) -> None:
    """Write a safetensors file, with ``details`` as JSON in its metadata."""
    owned = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    metadata = {**format_header(kind), "details": json.dumps(details)}
    write_atomically(path, safetensors.torch.save(owned, metadata))


@contextmanager
def open_tensors(path: PathLike, kind: str) -> Iterator[tuple[dict[str, Tensor], dict[str, Any]]]:
    """Read what ``save_tensors`` wrote. A missing or odd entry in the block counts as damage."""
    if not Path(path).is_file():
        raise InputError(f"There is no file at {path}. Give the path of a saved {kind}.")
    try:
        with safetensors.safe_open(os.fspath(path), framework="pt") as stored:
            header = stored.metadata() or {}
            names: Sequence[str] = stored.keys()
            tensors = {name: stored.get_tensor(name).clone() for name in names}
    except (safetensors.SafetensorError, OSError) as error:
        raise InputError(
            f"{path} is truncated or is not a safetensors file ({error}). "
            f"Give the path of a whole saved {kind}."
        ) from error
    check_header(path, kind, header)
    try:
        yield (
            tensors,
            json.loads(header["details"]) | {"format_version": int(header["format_version"])},
        )
    except (KeyError, IndexError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Restore it or write it anew.") from error


def save_state(path: PathLike, entries: Mapping[str, Any], details: Mapping[str, Any]) -> None:
    """Write tensors and plain values under dotted names as a solve checkpoint."""
    tensors = {name: value for name, value in entries.items() if isinstance(value, Tensor)}
    plain = {name: value for name, value in entries.items() if name not in tensors}
    save_tensors(path, "solve checkpoint", tensors, {**details, "plain": plain})


def load_state(path: PathLike) -> tuple[dict[str, Any], dict[str, Any]]:
    """The entries and the details that ``save_state`` wrote, in this release or an earlier one."""
    with open_tensors(path, "solve checkpoint") as (tensors, details):
        entries = {**tensors, **details.pop("plain")}
        return migrated("solve checkpoint", details["format_version"], entries), details


def read_text(path: Path, what: str = "config file") -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32."""
    if not path.is_file():
        raise InputError(f"There is no {what} at {path}. Check the path.")
    content = path.read_bytes()
    try:
        return content.decode(detect_encoding(content)).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise InputError(
            f"Line {line} of {path} is not UTF-8 or UTF-16. Save it as UTF-8."
        ) from error
