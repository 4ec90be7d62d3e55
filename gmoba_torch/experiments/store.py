"""Finished runs as small files, so that an interrupted experiment continues from them."""

import hashlib
import json
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from gmoba_torch.core.errors import InputError
from gmoba_torch.core.storage import (
    PathLike,
    check_header,
    format_header,
    require_same_run,
    require_writable,
    write_json,
)

_KIND = "experiment run"

Run = dict[str, Any]


class RunStore:
    """The runs in ``output_dir/runs``, all of which must have been made with ``settings``."""

    def __init__(self, output_dir: PathLike, settings: Mapping[str, Any]) -> None:
        self.folder, self.settings = Path(output_dir) / "runs", json.loads(json.dumps(settings))
        require_writable(self.folder)
        for path in self.folder.glob("*.json"):
            require_same_run(path, read_run(path)["settings"], self.settings)

    def get(self, name: str, compute: Callable[[], Run]) -> Run:
        """The stored run of this name; it is computed and stored first if there is none."""
        readable = re.sub(r"[^A-Za-z0-9]+", "-", name)[:60]
        path = self.folder / f"{readable}-{hashlib.sha256(name.encode()).hexdigest()[:8]}.json"
        if not path.exists():
            tqdm.write(f"Running {name}")
            write_json(
                path,
                {**format_header(_KIND), "name": name, "settings": self.settings, "run": compute()},
            )
        return dict(read_run(path)["run"])


def read_run(path: Path) -> dict[str, Any]:
    try:
        stored = json.loads(path.read_bytes())
    except ValueError as error:
        raise InputError(f"{path} is damaged. Delete it, and that run is made anew.") from error
    check_header(path, _KIND, stored if isinstance(stored, dict) else {})
    return dict(stored)
