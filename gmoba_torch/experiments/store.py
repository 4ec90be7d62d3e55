"""Finished runs as small files, so that an interrupted experiment continues from them."""

import hashlib
import json
import re
import shutil
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from gmoba_torch.core.errors import InputError
from gmoba_torch.core.migrations import migrated
from gmoba_torch.core.output_folder import OutputFolder
from gmoba_torch.core.storage import (
    PathLike,
    format_header,
    read_json,
    require_same_run,
    require_writable,
    write_json,
)

_KIND = "experiment run"

# The statuses of a run that gave no points.
CRASHED, REFUSED, SKIPPED = "crashed", "refused", "skipped"

Run = dict[str, Any]


class RunStore:
    """The runs in ``output_dir/runs``, all of which must have been made with ``settings``."""

    def __init__(self, output_dir: PathLike, settings: Mapping[str, Any]) -> None:
        self.folder, self.settings = Path(output_dir) / "runs", json.loads(json.dumps(settings))
        require_writable(self.folder)
        for path in self.folder.glob("*.json"):
            require_same_run(path, read_run(path)["settings"], self.settings)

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
            if (run := compute()).get("status") in (CRASHED, SKIPPED):
                return run
            details = {"name": name, "signature": signature, "settings": self.settings}
            write_json(path, {**format_header(_KIND), **details, "run": run})
        return dict(read_run(path)["run"])


def read_run(path: Path) -> dict[str, Any]:
    stored = read_json(path, _KIND, "Delete it, and that run is made anew.")
    return migrated(_KIND, int(stored["format_version"]), stored)
