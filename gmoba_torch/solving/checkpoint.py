"""A run on disk, and the settings that a resumed run must share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from gmoba_torch.core.errors import InputError
from gmoba_torch.core.rows import section
from gmoba_torch.core.storage import PathLike, require_same_run, require_writable
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.methods.base import Goal, Method, load_record, save_record
from gmoba_torch.problem import fingerprint
from gmoba_torch.solving.runs import Run


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    every_seconds: float
    settings: dict[str, Any]

    def save(self, run: Run) -> None:
        save_record(self.path, run, {"settings": self.settings})

    def restore(self, run: Run) -> Run:
        stored, details = load_record(self.path)
        require_same_run(self.path, details.get("settings", {}), self.settings)
        own = {name: stored[name] for name in stored if "." not in name and name != "stop"}
        state = run.method.restore(run.state, section(stored, "state"))
        return run.restored(own, state.flat_x).replace(state=state)


def checkpoint_for(
    path: PathLike | None,
    every: float,
    resume: bool,
    oracle: Oracle,
    method: Method,
    goal: Goal,
    like: Tensor,
) -> Checkpoint | None:
    if path is None:
        if resume:
            raise InputError("resume=True needs the path of a checkpoint. Pass checkpoint= too.")
        return None
    file = Path(path)
    if goal.ranks > 1:
        file = file.with_name(f"{file.stem}.rank{goal.rank}{file.suffix}")
    if file.exists() and not resume:
        raise InputError(f"{file} exists. Pass resume=True to continue it, or choose another path.")
    require_writable(file.parent)
    fields = {
        k: "schedule" if callable(v) else repr(v) for k, v in method.stored_settings().items()
    }
    settings = {
        "problem": fingerprint(oracle.problem),
        "sizes": [oracle.m, oracle.x_layout.size, oracle.y_layout.size],
        "dtype": str(like.dtype),
        "method": f"{type(method).__name__}({fields})",
        "points": goal.points,
        "preferences": None if goal.preferences is None else goal.preferences.tolist(),
        "tol": goal.tol,
        "seed": oracle.seed,
        "processes": goal.ranks,
    }
    return Checkpoint(file, every, settings)
