"""Text for a mixture: the user's files, or what comes with Python."""

import inspect
import json
import random
import re
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

from gmoba_torch.core.errors import InputError
from gmoba_torch.core.storage import read_text

LARGEST_FILE = 10**9  # bytes
MOST_CHARACTERS = 4_000_000  # of each file; a tuning run reads far fewer
_PASSAGES = 1000  # evenly spaced, which stand for a longer file
_JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")
_SURROGATE = re.compile(r"[\ud800-\udfff]")


def read_corpora(name: str, given: Any, field: str) -> dict[str, str]:
    """Texts by name, from a path, a list of paths, or a dict from names to paths."""
    paths = list(given.values()) if isinstance(given, Mapping) else given
    paths = [paths] if isinstance(paths, str | Path) else paths
    if not isinstance(paths, list | tuple) or not paths:
        raise InputError(f"{name} must be a list of text or JSON Lines files, but got {given!r}.")
    files = [Path(str(path)).expanduser() for path in paths]
    names = list(map(str, given)) if isinstance(given, Mapping) else [file.stem for file in files]
    if len(set(names)) < len(names):
        names = list(map(str, files))
    if len(set(names)) < len(names):
        raise InputError(f"{name} lists a file twice. Give each once.")
    return {label: _read(file, field) for label, file in zip(names, files, strict=True)}


def _read(path: Path, field: str) -> str:
    if path.is_file() and path.stat().st_size > LARGEST_FILE:
        raise InputError(f"{path} is larger than {LARGEST_FILE / 1e9:g} GB. Give a sample of it.")
    text = read_text(path, "text file")
    if "\0" in text:
        raise InputError(f"{path} is not text, or is UTF-16 with no mark. Save it as UTF-8.")
    if path.suffix.lower() in _JSON_SUFFIXES:
        lines = enumerate(text.split("\n"), 1)
        text = "\n".join(_record(path, n, line, field) for n, line in lines if line.strip())
    if not text.strip():
        raise InputError(f"{path} holds no text. Remove it from the list, or fill it.")
    if len(text) <= MOST_CHARACTERS:
        return text
    starts = range(0, len(text), len(text) // _PASSAGES)
    return "\n".join(text[start : start + MOST_CHARACTERS // _PASSAGES] for start in starts)


def _record(path: Path, number: int, line: str, field: str) -> str:
    try:
        record = json.loads(line)
    except ValueError as error:
        raise InputError(
            f"Line {number} of {path} is not JSON ({error}). Give one record a line."
        ) from error
    text = record.get(field) if isinstance(record, dict) else record
    if not isinstance(text, str):
        keys = f" Its keys are {list(record)}." if isinstance(record, dict) else ""
        raise InputError(
            f"Line {number} of {path} has no text under {field!r}.{keys} Name the key with field=."
        )
    if lone := _SURROGATE.search(text):
        raise InputError(
            f"Line {number} of {path} has a lone surrogate, {lone[0]!a}, which is half of a "
            "character such as an emoji. Remove it, or restore the other half."
        )
    return text


def bundled_corpora() -> tuple[dict[str, str], dict[str, str]]:
    """Sources and goals from Python's own manual and library (Python Software Foundation).

    Two sources serve a goal each, one is beside the point, and two are junk.
    """

    def code(*modules: str) -> str:
        return "\n".join(inspect.getsource(import_module(module)) for module in modules)

    topics = import_module("pydoc_data.topics").topics
    pages = list(dict.fromkeys(topics[name] for name in sorted(topics)))
    manual = "\n".join(page for i, page in enumerate(pages) if i % 4)
    sources = {
        "manual": manual,
        "code": code("argparse", "tarfile", "pickle", "zipfile"),
        "tables": code(*(f"encodings.cp{page}" for page in (437, 850, 852, 855, 866))),
        "scrambled": "".join(random.Random(0).sample(manual, len(manual))),
        "repeated": "All work and no play. " * 5000,
    }
    return sources, {"prose": "\n".join(pages[::4]), "programs": code("imaplib", "configparser")}
