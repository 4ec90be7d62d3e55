"""The one loop, which steps a method within the budget, and the checkpoint that it writes.

A checkpoint holds the method's state, and the settings and a probe of the problem that a resumed
run must share. The loop writes it at intervals and whenever it ends, also by Ctrl-C or an error.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor
from tqdm.auto import tqdm

from gmoba_torch.core.budget import Limit, OutOfBudgetError
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.privacy import disguised
from gmoba_torch.core.rows import section
from gmoba_torch.core.status import Status
from gmoba_torch.core.storage import PathLike, load_state, require_writable, save_state
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.fingerprint import Probe, fingerprint, has_changed, probe, require_resumable
from gmoba_torch.methods.base import FrontMethod, Goal, Method, State
from gmoba_torch.problem import draws_starts


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    every_seconds: float
    resume: bool
    method: Method
    settings: dict[str, Any]
    probe_now: Callable[[], Probe]
    probed: Probe  # before the run

    def save(self, state: Any) -> None:
        save_state(self.path, _contents(state), self._details(None))

    def _details(self, stored_method: str | None) -> dict[str, Any]:
        settings = {**self.settings, "method": _described(self.method, stored_method)}
        return {"settings": settings, "probe": self.probed}

    def resumed(self, method: FrontMethod, blank: Any) -> Any:
        """The stored state if there is one to go on from, and else ``blank``."""
        if not (self.resume and self.path.exists()):
            _contents(blank)  # a state that cannot be stored is refused before any work
            return blank
        stored, details = load_state(self.path)
        saved = details.get("settings", {})
        require_resumable(self.path, saved, self._details(saved.get("method"))["settings"])
        if has_changed(details.get("probe"), self.probe_now):
            raise InputError(
                f"{self.path} is from a problem whose functions gave other values, so its data or "
                "its code have changed. Solve anew with another checkpoint; init=front reuses old "
                "points."
            )
        own = section(stored, "state") if isinstance(blank, State) else stored
        return method.restore(blank, own)


def _contents(state: Any) -> dict[str, Any]:
    """The method's own state lies under one prefix, also where ``Points`` holds it."""
    return dict(state.contents("state." if isinstance(state, State) else ""))


def _described(method: Method, stored: str | None) -> str:
    """Its name and settings. One that a ``stored`` description lacks had its default there."""
    defaults = {own.name: own.default for own in fields(method)}
    shown = {
        name: "schedule" if callable(value) else repr(value)
        for name, value in vars(method).items()
        if stored is None or f"'{name}'" in stored or repr(value) != repr(defaults.get(name))
    }
    return disguised(f"{type(method).__name__}({shown})")


def checkpoint_for(
    path: PathLike | None,
    every: float,
    resume: bool,
    oracle: Oracle,
    method: Method,
    goal: Goal,
    like: Tensor,
) -> Checkpoint | None:
    """The file of a run, if it has one."""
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
    settings = {
        "problem": fingerprint(oracle.problem),
        "sizes": [oracle.m, oracle.x_layout.size, oracle.y_layout.size],
        "dtype": str(like.dtype),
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
    return Checkpoint(file, every, resume, method, settings, probe_now, probe_now())


def drive(
    method: FrontMethod,
    state: Any,
    goal: Goal,
    limit: Limit,
    callback: Callable[[State], None] | None,
    checkpoint: Checkpoint | None,
    progress: bool | None,
) -> tuple[Any, Status]:
    """Step until the method has finished or the budget ends: the last state, and the status of any
    unfinished point.

    A step that would pass the limit is given up. A callback's own work is never cut short.
    """
    last, tally = method.step_limit(state, goal), state.oracle.tally
    if checkpoint:
        with tally.within(limit):
            state = checkpoint.resumed(method, state)
    saved, ending = time.monotonic(), Status.MAX_STEPS
    bar = tqdm(
        desc=type(getattr(method, "method", method)).__name__,
        total=last,
        initial=state.iteration,
        unit="step",
        leave=False,
        disable=None if progress is None else not progress,
    )
    try:
        while state.iteration < last and not method.finished(state):
            with tally.within(limit):
                tally.require()
                state = method.step(state.oracle.problem, state)
            if not bar.disable:
                bar.set_postfix_str(method.progress(state), refresh=False)
            bar.update(state.iteration - bar.n)
            if callback is not None:
                callback(method.shown(state))
            if checkpoint and time.monotonic() - saved >= checkpoint.every_seconds:
                checkpoint.save(state)
                saved = time.monotonic()
    except OutOfBudgetError as error:
        ending = error.status
    except KeyboardInterrupt:
        ending = Status.INTERRUPTED
    finally:  # an error in the user's functions reaches them, and the work so far is kept too
        bar.close()
        if checkpoint:
            checkpoint.save(state)
    return state, ending
