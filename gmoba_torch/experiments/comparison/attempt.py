"""One run of one method: warmed up, timed and judged. An error becomes the run's status."""

import re
import traceback
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from torch import Tensor

from gmoba_torch.core.errors import InputError, TrainingError
from gmoba_torch.core.privacy import shareable
from gmoba_torch.core.status import Status
from gmoba_torch.experiments.comparison.judge import Judge
from gmoba_torch.experiments.comparison.plan import (
    SEARCH_SEED,
    Case,
    Contender,
    Found,
    Limits,
    Peer,
)
from gmoba_torch.experiments.store import CRASHED, REFUSED, SKIPPED, Run
from gmoba_torch.experiments.timing import Stopwatch, device_name, peak_memory, timed_solve
from gmoba_torch.methods import FrontMethod, Method, State, default_method

# A curve has each of the first looks. Later ones are so far apart in cost, to keep them few.
_FIRST_LOOKS, _SPACING = 10, 1.5
_UNCOUNTED = "No derivative was taken through the oracle, so its work is not counted."
_ENDLESS = 10**9  # steps
_PEERS_WARM_UP = Limits(2, max_seconds=0.05, tol=0.1)


def described(setting: Method | Peer | None) -> str:
    """A method's settings, the same in every process."""
    return shareable(re.sub(r" at 0x\w+", "", repr(setting))) if isinstance(setting, Method) else ""


def not_installed(modules: Sequence[str]) -> str:
    """A note on those that are absent, if any is."""
    absent = [module for module in modules if find_spec(module) is None]
    return f"skipped: {', '.join(absent)} is not installed" if absent else ""


class _Recorder:
    """A callback that keeps the points on the way. Judging them waits until the run has ended."""

    def __init__(self, method: Method, clock: Stopwatch) -> None:
        self.method, self.clock = method, clock
        self.kept: list[tuple[Run, Tensor, Tensor]] = []

    def __call__(self, state: State) -> None:
        tally = state.oracle.tally
        spent = tally.evaluations
        spacing = 1 if len(self.kept) < _FIRST_LOOKS else _SPACING
        if self.kept and spent <= spacing * self.kept[-1][0]["evaluations"]:
            return
        with self.clock.paused() as seconds:
            x, y = state.flat_x, state.flat_y
            if isinstance(self.method, FrontMethod):
                outcome = self.method.outcome(state)
                x, y, tally.evaluations = outcome.x, outcome.y, spent
            cost = {"step": state.iteration, "evaluations": spent, "seconds": seconds}
            self.kept.append((cost, x.detach().cpu().clone(), y.detach().cpu().clone()))


def _steps(method: Method, limits: Limits) -> int | None:
    """Enough that the budget ends a run, and not the method's own count of steps."""
    if limits.max_steps is not None or method.first_order:
        return limits.max_steps
    if limits.max_evaluations is not None:  # still finite, for a method that evaluates nothing
        return max(method.default_steps, limits.max_evaluations // limits.points)
    return None if limits.max_seconds is None else _ENDLESS


def _solved(judge: Judge, setting: Any, limits: Limits, seed: int, options: Run) -> Found:
    if not isinstance(setting, Method):
        return setting(judge.problem, limits, seed)
    arguments = asdict(limits) | {"max_steps": _steps(setting, limits), "seed": seed} | options
    return Found.of(timed_solve(judge.problem, method=setting, **arguments)[0])


def _warm_up(judge: Judge, setting: Any, limits: Limits, options: Run) -> None:
    """The first call on a device loads kernels, and the first in a process imports much."""
    brief = Limits(limits.points, max_steps=2) if isinstance(setting, Method) else _PEERS_WARM_UP
    with suppress(Exception):  # the run itself will show it
        own = {"init": options.get("init"), "check_derivatives": False}
        _solved(judge, setting, brief, 0, own)


def attempt(
    case: Case,
    judge: Judge,
    contender: Contender,
    setting: Method | Peer | None,
    limits: Limits,
    seed: int | None,
) -> Run:
    """A run's columns. With no seed it is a trial, which has no warm-up and no curve."""
    trial, seed = seed is None, SEARCH_SEED if seed is None else seed
    if note := not_installed(contender.needs):
        return _without_points(SKIPPED, note)
    setting, device = setting or default_method(judge.problem), judge.like.device
    run: Run = {"settings": described(setting) or None, "device": device_name(device)}
    try:
        if isinstance(setting, Method):
            setting.check_supports(judge.oracle)
    except InputError as error:
        return run | _without_points(REFUSED, str(error))
    try:
        options = {"init": contender.init, "check_derivatives": not trial}
        options |= contender.options(judge.problem, seed) if contender.options else {}
        if not trial:
            _warm_up(judge, setting, limits, options)
        recorder = None
        with peak_memory(device) as memory:
            clock = Stopwatch(device)
            if case.curves and isinstance(setting, Method) and not (trial or judge.trains):
                options["callback"] = recorder = _Recorder(setting, clock)
            found = _solved(judge, setting, limits, seed, options)
            run |= {"evaluations": found.evaluations, "seconds": clock.read()}
        run |= memory | judge.verdict(found, seed)
        if isinstance(setting, Method) and not found.evaluations:
            run["note"] = run.get("note") or _UNCOUNTED
        run["training_seconds"] = getattr(options["init"], "training_seconds", None)
        if recorder is not None:
            run["curve"] = _curve(judge, recorder, run)
        return run | found.figures | (case.figures(judge.problem, found) if case.figures else {})
    except TrainingError as error:
        return run | _without_points(Status.DIVERGED.value, str(error))
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        where = f"{Path(place.filename).name}, line {place.lineno}"
        return run | _without_points(CRASHED, f"{type(error).__name__}: {error} ({where})")


def _without_points(status: str, note: str) -> Run:
    return {"status": status, "note": shareable(note), "objectives": []}


def _curve(judge: Judge, recorder: _Recorder, run: Run) -> list[Run]:
    """Each kept step's cost and quality, and last the run's own."""
    earlier = [own for own in recorder.kept if own[0]["evaluations"] < run["evaluations"]]
    curve = [cost | judge.measured(x, y).figures() for cost, x, y in earlier]
    return [
        *curve,
        {k: run.get(k) for k in ("evaluations", "seconds", "stationarity", "objectives")},
    ]
