"""The one loop: the budget, progress, checkpoints and interruption.

A run on disk, and the settings that a resumed run must share.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor
from tqdm.auto import tqdm

from gmoba_torch.core.budget import Limit, OutOfBudgetError, Tally
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.privacy import disguised
from gmoba_torch.core.status import Status
from gmoba_torch.core.storage import PathLike, load_state, require_writable, save_state
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.fingerprint import Probe, fingerprint, has_changed, probe, require_resumable
from gmoba_torch.methods.base import Goal, Run, State
from gmoba_torch.problem import draws_starts


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    every_seconds: float
    settings: dict[str, Any]
    probe_now: Callable[[], Probe]
    probed: Probe  # before the run

    def save(self, run: Run) -> None:
        save_state(self.path, run.state_dict(), {"settings": self.settings, "probe": self.probed})

    def restore(self, run: Run) -> None:
        stored, details = load_state(self.path)
        require_resumable(self.path, details.get("settings", {}), self.settings)
        if has_changed(details.get("probe"), self.probe_now):
            raise InputError(
                f"{self.path} is from a problem whose functions gave other values, so its data or "
                "its code have changed. Solve anew with another checkpoint; init=front reuses old "
                "points."
            )
        run.load_state_dict(stored)


def checkpoint_for(
    path: PathLike | None,
    every: float,
    resume: bool,
    oracle: Oracle,
    method: tuple[str, dict[str, Any]],
    goal: Goal,
    like: Tensor,
) -> Checkpoint | None:
    """The file of a run, if it has one. ``method`` holds the method's name and its settings."""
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
    name, own = method
    fields = {k: "schedule" if callable(v) else repr(v) for k, v in own.items()}
    settings = {
        "problem": fingerprint(oracle.problem),
        "sizes": [oracle.m, oracle.x_layout.size, oracle.y_layout.size],
        "dtype": str(like.dtype),
        "method": disguised(f"{name}({fields})"),
        "points": goal.points,
        "preferences": None if goal.preferences is None else goal.preferences.tolist(),
        "tol": goal.tol,
        "seed": oracle.seed,
        "processes": goal.ranks,
    }
    start = None
    if not draws_starts(oracle.problem):
        layouts = oracle.x_layout, oracle.y_layout
        start = layouts, like.new_zeros(1, layouts[0].size), like.new_zeros(1, layouts[1].size)
    probe_now = partial(probe, oracle.problem, start)
    return Checkpoint(file, every, settings, probe_now, probe_now())


def drive(
    run: Run,
    tally: Tally,
    limit: Limit,
    callback: Callable[[State], None] | None,
    checkpoint: Checkpoint | None,
    progress: bool | None,
) -> Status:
    """Step until the run is done or its budget ends. Returns the status of any unfinished point.

    A step that would pass the limit is given up. A callback's own work is never cut short.
    """
    saved, ending = time.monotonic(), Status.MAX_STEPS
    bar = tqdm(
        desc=run.name,
        total=run.last_iteration,
        initial=run.iteration,
        unit="step",
        leave=False,
        disable=None if progress is None else not progress,
    )
    try:
        while run.iteration < run.last_iteration and not run.done():
            with tally.within(limit):
                tally.require()
                run.step()
            if not bar.disable:
                bar.set_postfix_str(run.progress(), refresh=False)
            bar.update(run.iteration - bar.n)
            if callback is not None:
                callback(run.state)
            if checkpoint and time.monotonic() - saved >= checkpoint.every_seconds:
                checkpoint.save(run)
                saved = time.monotonic()
    except OutOfBudgetError as error:
        ending = error.status
    except KeyboardInterrupt:
        ending = Status.INTERRUPTED
    finally:  # an error in the user's functions reaches them, and the work so far is kept too
        bar.close()
        if checkpoint:
            checkpoint.save(run)
    return ending
