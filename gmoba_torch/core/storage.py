"""Atomic writes, and tensor files that carry a format name and a version."""

import csv
import io
import json
import os
import pickle
import tempfile
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor

from gmoba_torch.core.errors import InputError

PathLike = str | os.PathLike[str]

FORMAT_VERSIONS = {
    "front": 4,
    "initializer": 3,
    "solve checkpoint": 3,
    "training checkpoint": 1,
    "experiment run": 1,
    "benchmark": 1,
    "metrics": 1,
    "table model": 2,
    "source weights": 1,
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
        yield tensors, json.loads(header["details"])
    except (KeyError, IndexError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Restore it or write it anew.") from error


def plain_data(content: Any) -> Any:
    """An optimizer's or a scheduler's state with NumPy's types as Python's or torch's, and without
    its functions, which the code that resumes supplies again."""
    if isinstance(content, np.generic | np.ndarray):
        return content.item() if content.ndim == 0 else torch.as_tensor(content)
    if type(content) in (list, tuple):
        return type(content)(map(plain_data, content))
    if isinstance(content, dict):
        kept = {plain_data(k): plain_data(v) for k, v in content.items() if not callable(v)}
        return Counter(kept) if isinstance(content, Counter) else kept
    return content


def to_bytes(content: Any) -> Tensor:
    """Nested plain data and tensors, such as an optimizer's state, as one tensor of bytes."""
    stream = io.BytesIO()
    try:
        torch.save(plain_data(content), stream)
        unsafe = torch.serialization.get_unsafe_globals_in_checkpoint(io.BytesIO(stream.getvalue()))
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        unsafe = [str(error)]
    if unsafe:
        raise InputError(
            f"The optimizer or its scheduler keeps a state that is not plain data ({unsafe[0]}), "
            "so a checkpoint could not be loaded without running code. Keep numbers and tensors "
            "in that state, or run without checkpoint."
        )
    return torch.frombuffer(stream.getbuffer(), dtype=torch.uint8)


def from_bytes(stored: Tensor) -> Any:
    """What ``to_bytes`` was given, on the CPU. No code from it is run."""
    try:
        return torch.load(io.BytesIO(stored.numpy().tobytes()), "cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError) as error:
        raise InputError(
            "The checkpoint holds an optimizer or a scheduler whose state is not plain data, and "
            "loading that could run code. Run anew without resume."
        ) from error
