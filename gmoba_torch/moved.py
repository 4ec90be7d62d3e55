"""Modules that have moved since a release. Imports and pickles may still use their old names."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_READING = ("cells", "columns", "encoding", "frames", "hourly", "numbers", "reading", "words")
_TABULAR = ("choice", "clean", "fair", "files", "model", "stacking", "stored")
MOVED = {
    **{
        name: f"core.{name}"
        for name in ("devices", "errors", "rows", "status", "storage", "weights")
    },
    "front": "solving.front",
    "problems.tables": "problems.tabular",
    **{f"problems.tables.{name}": f"tables.{name}" for name in _READING},
    **{f"problems.tables.{name}": f"problems.tabular.{name}" for name in _TABULAR},
    "problems.arrays": "tables.arrays",
    "methods.twin.branches": "training.branches",
    "methods.twin.steps": "training.twin_update",
    "methods.twin.update": "training.twin_update",
    "lower.twins": "training.twins",
    "experiments.bolib": "problems.published",
    "experiments.published": "problems.published",
    "experiments.results": "cli.results",
}
_PREFIX = "gmoba_torch."


class MovedModules:
    """An import finder that gives the new module for an old name, and imports it only then."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        known = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED
        return ModuleSpec(name, self) if known else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        new = MOVED[module.__name__.removeprefix(_PREFIX)]
        sys.modules[module.__name__] = import_module(_PREFIX + new)
