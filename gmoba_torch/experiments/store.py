"""Finished runs as small files, so that an interrupted experiment continues from them.

A run is filed under its name and a signature: a hash of the code and the data behind it, so that a
stale result is never reused. The signature reads the code that is loaded, and not files, which may
have changed since. It follows all that the user's classes and functions name. Other installed
packages count by their version, and this one by its source. A file that the code opens while it
runs is not seen, so the runner adds a probe.
"""

import dis
import hashlib
import inspect
import json
import re
import shutil
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from enum import Enum
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gmoba_torch.core import storage
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.migrations import migrated
from gmoba_torch.core.output_folder import OutputFolder
from gmoba_torch.core.privacy import shareable
from gmoba_torch.methods import Method

_KIND = "experiment run"

# The statuses of a run that gave no points.
CRASHED, REFUSED = "crashed", "refused"

Run = dict[str, Any]


def described(setting: object) -> str:
    """A method's settings for a run's name, the same in every process."""
    return shareable(re.sub(r" at 0x\w+", "", repr(setting))) if isinstance(setting, Method) else ""


class RunStore:
    """The runs in ``output_dir/runs``, all of which must have been made with ``settings``."""

    def __init__(self, output_dir: storage.PathLike, settings: Mapping[str, Any]) -> None:
        self.folder, self.settings = Path(output_dir) / "runs", json.loads(json.dumps(settings))
        storage.require_writable(self.folder)
        for path in self.folder.glob("*.json"):
            storage.require_same_run(path, read_run(path)["settings"], self.settings)

    @classmethod
    def of(cls, output: OutputFolder, settings: Mapping[str, Any]) -> "RunStore":
        """A claimed folder's. An unfinished overwrite's runs count only if their settings fit."""
        if output.progress != output.folder:
            with suppress(InputError):
                return cls(output.progress, settings)
            shutil.rmtree(output.progress)
        return cls(output.progress, settings)

    def _path(self, name: str, signature: str) -> Path:
        readable = re.sub(r"[^A-Za-z0-9]+", "-", name)[:60]
        digest = hashlib.sha256((name + signature).encode()).hexdigest()
        return self.folder / f"{readable}-{digest[: 16 if signature else 8]}.json"

    def has(self, name: str, signature: str = "") -> bool:
        return self._path(name, signature).exists()

    def get(self, name: str, compute: Callable[[], Run], signature: str = "") -> Run:
        """The stored run of this name and signature; it is computed first if there is none.

        Runs of version 1 have no signature. A run that crashed is not stored, as its cause may
        have passed by the next time.
        """
        path = self._path(name, signature)
        if not path.exists():
            if (run := compute()).get("status") == CRASHED:
                return run
            details = {"name": name, "signature": signature, "settings": self.settings}
            storage.write_json(path, {**storage.format_header(_KIND), **details, "run": run})
        return dict(read_run(path)["run"])


def read_run(path: Path) -> dict[str, Any]:
    stored = storage.read_json(path, _KIND, "Delete it, and that run is made anew.")
    return migrated(_KIND, int(stored["format_version"]), stored)


_PLAIN = (type(None), bool, int, float, complex, str, bytes, Enum, torch.dtype, torch.device)
_PACKAGE_FOLDERS = {"site-packages", "dist-packages"}
# Python adds these as it goes, or they say only where the code stands.
_INCIDENTAL = {
    *("__annotations__", "__builtins__", "__cached__", "__dataclass_fields__", "__dict__"),
    *("__doc__", "__file__", "__firstlineno__", "__loader__", "__path__", "__slotnames__"),
    *("__spec__", "__warningregistry__", "__weakref__", "_abc_impl"),
}


def signature(*things: Any) -> str:
    """It changes with the code or the data of any of these."""
    digest = hashlib.sha256(_library_signature())
    # A user's problem or method is read even if its package is installed.
    users = {_package(type(thing).__module__) for thing in things} - sys.stdlib_module_names
    seen: dict[int, tuple[int, Any]] = {}  # it keeps each object, so that no id is used twice
    stack = list(things)
    while stack:
        thing = stack.pop()
        if id(thing) in seen:
            digest.update(f"again {seen[id(thing)][0]}".encode())
            continue
        if not isinstance(thing, (*_PLAIN, tuple, frozenset, CodeType)):
            seen[id(thing)] = len(seen), thing
        content, parts = _contents(thing, users)
        digest.update(f"{type(thing).__name__} {len(parts)}".encode())
        digest.update(content.encode(errors="replace") if isinstance(content, str) else content)
        stack += parts
    return digest.hexdigest()[:16]


@cache
def _library_signature() -> bytes:
    """Of this package's source, with a checkout's ``benchmarks/``, and of torch's version."""
    folders = Path(__file__).parents[1], Path(__file__).parents[2] / "benchmarks"
    sources = (path.read_bytes() for folder in folders for path in sorted(folder.rglob("*.py")))
    return hashlib.sha256(b"".join(sources) + torch.__version__.encode()).digest()


def _package(module: str | None) -> str:
    return (module or "").partition(".")[0]


def _is_installed(file: object) -> bool:
    path, standard = Path(str(file)), sysconfig.get_path("stdlib")
    return bool(_PACKAGE_FOLDERS & {*path.parts}) or path.is_relative_to(standard)


def _installed_version(module: str | None, users: set[str]) -> str | None:
    """None for the user's own code."""
    name = _package(module)
    loaded = vars(sys.modules[name]) if name in sys.modules else {}
    built_in = name in sys.stdlib_module_names and not loaded.get("__file__")
    if built_in or name in (_package(__name__), "torch"):  # wherever these two were built
        return name
    installed = name not in users and _is_installed(loaded.get("__file__"))
    return f"{name} {loaded.get('__version__')}" if installed else None


def _contents(thing: Any, users: set[str]) -> tuple[Any, list[Any]]:
    """An object's own text or bytes, and the objects that it holds."""
    if isinstance(thing, _PLAIN):
        return repr(thing), []
    if isinstance(thing, Tensor):
        if thing.layout != torch.strided:
            sparse = thing.detach().to_sparse_coo().coalesce()
            return str(thing.shape), [sparse.indices(), sparse.values()]
        flat = thing.detach().cpu().resolve_conj().reshape(-1).clone()
        return flat.view(torch.uint8).numpy(), [thing.dtype, *thing.shape]
    if isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
        return thing.tobytes(), [str(thing.dtype), thing.shape]
    if isinstance(thing, Mapping):
        return "", list(thing.items())
    if isinstance(thing, set | frozenset):
        return "", sorted(thing, key=repr)
    if isinstance(thing, list | tuple):
        return "", list(thing)
    if isinstance(thing, CodeType):
        return thing.co_code, [thing.co_names, thing.co_consts]
    if isinstance(thing, MethodType):
        return "", [thing.__func__, thing.__self__]
    if isinstance(thing, property):
        return "", [thing.fget]
    if isinstance(thing, staticmethod | classmethod):
        return "", [thing.__func__]
    if isinstance(thing, FunctionType):
        return _function_contents(thing, users)
    if isinstance(thing, type | ModuleType):
        is_class = isinstance(thing, type)
        if version := _installed_version(thing.__module__ if is_class else thing.__name__, users):
            return f"{version} {thing.__name__}", []
        members = sorted(item for item in vars(thing).items() if item[0] not in _INCIDENTAL)
        return "", [*members, *getattr(thing, "__bases__", ())]
    return "", [type(thing), *_state(thing)]


def _state(thing: Any) -> list[Any]:
    """What pickle would store, which covers state that is kept in C too."""
    with suppress(Exception):
        recipe = thing.__reduce_ex__(4)
        if not isinstance(recipe, str):
            return [list(part) if isinstance(part, Iterator) else part for part in recipe]
    return [getattr(thing, "__dict__", None)]


def _function_contents(function: FunctionType, users: set[str]) -> tuple[str, list[Any]]:
    parts: list[Any] = []
    # An installed decorator keeps the user's function in its closure.
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # a variable that is not yet assigned
            parts.append(cell.cell_contents)
    if version := _installed_version(function.__globals__.get("__name__"), users):
        return f"{version} {function.__qualname__}", parts
    for step in _instructions(function.__code__):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            parts.append(function.__globals__.get(step.argval))
        elif step.opname == "IMPORT_NAME":
            parts += _imported(step.argval, function.__globals__.get("__package__"))
    return "", [function.__code__, function.__defaults__, function.__kwdefaults__, *parts]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _instructions(inner)


def _imported(name: str, package: str | None) -> list[ModuleType]:
    """The user's module that a function imports when it is called."""
    for whole in (name, f"{package}.{name}".rstrip(".")):
        with suppress(Exception):  # the run itself will report an import that fails
            spec = find_spec(_package(whole))
            if spec is not None and not _is_installed(spec.origin):
                return [import_module(whole)]
    return []
