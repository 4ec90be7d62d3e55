"""One run of one method on one problem, and the measurement that every method's points get.

A ``Case`` names a problem, its ``Contender``s and their ``Limits``. ``attempt`` warms a contender
up, times it and returns a row, in which an error becomes the status. A method's own claims are not
trusted: the ``Judge`` takes only its x, solves y itself, and measures objectives and stationarity.
"""

import math
import traceback
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gmoba_torch.core.devices import Stopwatch
from gmoba_torch.core.errors import InputError, TrainingError
from gmoba_torch.core.privacy import shareable
from gmoba_torch.core.rows import Array, Mask, as_array, as_rows
from gmoba_torch.core.status import RUNNING, Status
from gmoba_torch.derivatives.batching import FIRST_ORDER
from gmoba_torch.derivatives.isolation import autograd_enabled, kept_modes
from gmoba_torch.derivatives.starts import first_start, random_rows
from gmoba_torch.experiments.store import CRASHED, REFUSED, Run, described
from gmoba_torch.experiments.timing import device_name, peak_memory, timed_solve
from gmoba_torch.lower import Guess, lower_level
from gmoba_torch.methods import FrontMethod, Method, State, default_method, measurement
from gmoba_torch.problem import BilevelProblem, Variable, episode_loader
from gmoba_torch.solving.front import Front
from gmoba_torch.solving.points import train_points

SEARCH_SEED = 10_000  # no table uses it
_SHORT, _FEW_POINTS = 0.25, 5


@dataclass(frozen=True)
class Limits:
    """The arguments of ``solve`` that all methods share. None is no limit."""

    points: int
    max_evaluations: int | None = None
    max_seconds: float | None = None
    max_steps: int | None = None
    tol: float | None = None

    def shortened(self) -> "Limits":
        """For a short trial: a share of each point's budget, and few points unless time counts."""
        points = self.points if self.max_seconds else min(self.points, _FEW_POINTS)
        evaluations = self.max_evaluations and self.max_evaluations * points / self.points
        counts = [math.ceil(_SHORT * own) if own else None for own in (evaluations, self.max_steps)]
        seconds = self.max_seconds and _SHORT * self.max_seconds
        return Limits(points, counts[0], seconds, counts[1], self.tol)


@dataclass(frozen=True)
class Found:
    """A solver's points, with a leading points axis, before they are judged."""

    x: Variable
    y: Variable = None  # only a guess for the judge
    evaluations: int | None = None
    front: Front | None = None
    figures: Run = field(default_factory=dict)  # further columns

    @classmethod
    def of(cls, front: Front, **figures: Any) -> "Found":
        return cls(front.x, front.y, front.info.evaluations, front, figures)


# Another library's solver, given the problem, the limits and the seed.
Peer = Callable[[Any, Limits, int], Found]


@dataclass(frozen=True)
class Contender:
    """One row of a table.

    Attributes:
        settings: a search tries them all, and else the first is run. None is the default method.
        trials: the short runs of its search, or 0 for none.
        steps: the step sizes for x and for y that the search may change.
        initializer, init: a label, and what the solve starts from.
        options: further arguments of ``solve`` for an instance and a seed, made off the clock.
        limits: its own, from the case's and from this instance's earlier runs by name.
        unchanged: its iterates are those of every release, so that their stored runs still hold.
    """

    name: str
    settings: Sequence[Method | Peer | None] = (None,)
    trials: int = 0
    steps: tuple[Sequence[str], Sequence[str]] = ((), ())
    initializer: str | None = None
    init: Any = None
    options: Callable[[Any, int], dict[str, Any]] | None = None
    limits: Callable[[Limits, Mapping[str, Run]], Limits] | None = None
    unchanged: bool = False


@dataclass(frozen=True)
class Case:
    """A problem or a family, with all that runs on it.

    Attributes:
        instance: the problem for a seed, on its device.
        figures: further columns for a run's points, which replace any of the same name.
        rank: orders a search's runs, in place of their hypervolume.
        search_instance, search_limits: what a search runs on and for how long, if not the same.
        reference: whether an exact front, or else a long solve's, joins the best known one.
        curves: whether the points on the way are judged too.
        allowance: a violation that counts as none, for a peer with a looser tolerance.
    """

    name: str
    instance: Callable[[int], BilevelProblem]
    contenders: Sequence[Contender]
    limits: Limits
    figures: Callable[[Any, Found], Run] | None = None
    rank: Callable[[Run], Any] | None = None
    search_instance: Callable[[int], BilevelProblem] | None = None
    search_limits: Callable[[Limits], Limits] | None = None
    reference: bool = False
    curves: bool = False
    allowance: float = 0.0


_STEEPER = 10  # times the starts' stationarity, at which a point that is worse has run away
_BLOWN_UP = (Status.DIVERGED, Status.NON_FINITE)


@dataclass(frozen=True)
class Judged:
    objectives: Array  # [points, m], all minimised; NaN for a point that does not count
    stationarity: Array
    status: list[Status | None]  # None for a sound point that has not converged

    @property
    def sound(self) -> Mask:
        return np.asarray(np.isfinite(self.objectives).all(1))

    def figures(self) -> Run:
        known = self.stationarity[self.sound & np.isfinite(self.stationarity)]
        return {
            "stationarity": float(np.median(known)) if len(known) else None,
            "worst_stationarity": float(known.max()) if len(known) else None,
            "objectives": self.objectives[self.sound].tolist(),
        }


class Judge:
    """For one problem. A problem that no method could solve is refused here, before any run."""

    def __init__(self, problem: BilevelProblem, limits: Limits, allowance: float = 0.0) -> None:
        self.problem, self.allowance, default = problem, allowance, default_method(problem)
        self.trains = default.first_order
        self.training_steps = limits.max_steps or default.default_steps
        with autograd_enabled(precise=not self.trains), kept_modes(problem):
            batching = FIRST_ORDER if self.trains else "auto"
            self.oracle, self.like, self.first_y = first_start(problem, batching=batching)
        self.tol = (
            measurement.default_tolerance(self.like.dtype) if limits.tol is None else limits.tol
        )
        self.relative = limits.tol is None
        self.starts = lru_cache(self._starts)

    def _starts(self, points: int, seed: int) -> Judged:
        with autograd_enabled():
            return self.measured(*random_rows(self.oracle, self.like, points, seed))

    def measured(self, x: Tensor, y: Tensor) -> Judged:
        """For flat rows of x, and a guess of y."""
        x, y = x.to(self.like), y.to(self.like).nan_to_num(0, 0, 0)
        # No method's points may shape another's measurement.
        lower_level(self.oracle).solver.preconditioner = None
        with autograd_enabled(), kept_modes(self.problem):
            found = measurement.solved_at(self.oracle, Guess.cold(self.oracle, x, y))
            tol = measurement.tolerance_at(self.oracle, found, self.tol, relative=self.relative)
            found = measurement.with_stationarity(self.oracle, found, tol)
        status = [None if code == RUNNING else list(Status)[code] for code in found.codes.tolist()]
        for row, violation in enumerate(found.violation.tolist()):
            if status[row] == Status.INFEASIBLE and 0 < violation < self.allowance:
                status[row] = None
        sound = np.array([own in (None, Status.CONVERGED) for own in status])
        objectives = np.where(sound[:, None], as_array(found.objectives), np.nan)
        return Judged(objectives, as_array(found.stationarity), status)

    def _points(self, found: Found) -> Judged:
        if self.trains:
            # Only one method takes episodes, and it solves y for each of the same ones.
            front = found.front
            if front is None or episode_loader(self.problem) is None:
                front = train_points(self.problem, found.x, self.training_steps)
            values = as_rows(front) * as_array(front.signs)
            return Judged(values, as_array(front.stationarity), [None] * len(values))
        x, layout = self.oracle.x_layout.flatten(found.x), self.oracle.y_layout
        y = self.first_y.expand(len(x), -1) if found.y is None else layout.flatten(found.y)
        return self.measured(x.detach(), y.detach())

    def _run_away(self, judged: Judged, seed: int) -> Mask:
        """The points that are far worse than every start, though not yet large enough to stop."""
        unfinished = np.array([own is None for own in judged.status])
        if self.trains or not unfinished.any():
            return np.zeros_like(unfinished)
        if not (starts := self.starts(len(unfinished), seed)).sound.any():
            return np.zeros_like(unfinished)
        values = starts.objectives[starts.sound]
        excess, margin = judged.objectives - values.max(0), np.abs(values).max(0)
        steep = judged.stationarity > _STEEPER * starts.stationarity[starts.sound].max()
        return unfinished & ((excess > margin).all(1) | ((excess > 0).all(1) & steep))

    def verdict(self, found: Found, seed: int) -> Run:
        """A run's columns. A point that diverged, or has no solved y, adds no hypervolume."""
        if torch.is_tensor(found.x) and not len(found.x):
            none = {"points": 0, "note": "no feasible point", "objectives": []}
            return {"status": Status.INFEASIBLE.value, **none}
        judged = self._points(found)
        claims: Any = found.front.status if found.front else [None] * len(judged.status)
        away = self._run_away(judged, seed)
        status = [_status(*own) for own in zip(judged.status, claims, away, strict=True)]
        diverged = np.array([own in _BLOWN_UP for own in status])
        judged = replace(judged, objectives=np.where(diverged[:, None], np.nan, judged.objectives))
        lost = Counter(own for own, sound in zip(status, judged.sound, strict=True) if not sound)
        note = ", ".join(f"{count} of {len(status)} points {why}" for why, count in lost.items())
        others = Counter(own for own in status if own != Status.CONVERGED)
        overall = next(iter(others.most_common(1)), [Status.CONVERGED])[0]
        return {
            "status": str(Status.DIVERGED if diverged.any() else overall),
            "points": len(status),
            "converged": None if self.trains else status.count(Status.CONVERGED),
            "diverged": int(diverged.sum()),
            "note": note or None,
            **judged.figures(),
        }


def _status(measured: Status | None, claimed: Status | None, run_away: bool) -> str:
    """The measurement decides, except on what only the solve has seen."""
    if run_away or claimed == Status.DIVERGED:
        return Status.DIVERGED
    if claimed == Status.DERIVATIVE_MISMATCH and measured == Status.CONVERGED:
        return claimed
    return measured or (Status.STALLED if claimed == Status.CONVERGED else claimed) or "finished"


# A curve has each of the first looks. Later ones are so far apart in cost, to keep them few.
_FIRST_LOOKS, _SPACING = 10, 1.5
_UNCOUNTED = "No derivative was taken through the oracle, so its work is not counted."
_ENDLESS = 10**9  # steps
_PEERS_WARM_UP = Limits(2, max_seconds=0.05, tol=0.1)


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
    last = {k: run.get(k) for k in ("evaluations", "seconds", "stationarity", "objectives")}
    return [*curve, last]
