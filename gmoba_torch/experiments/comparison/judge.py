"""The one measurement of every method's points. It takes their x, and solves y itself."""

from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gmoba_torch.core.rows import Array, Mask, as_array, as_rows
from gmoba_torch.core.status import RUNNING, Status
from gmoba_torch.derivatives.batching import FIRST_ORDER
from gmoba_torch.derivatives.isolation import autograd_enabled, kept_modes
from gmoba_torch.derivatives.starts import first_start, random_rows
from gmoba_torch.experiments.comparison.plan import Found, Limits
from gmoba_torch.experiments.store import Run
from gmoba_torch.lower import Guess
from gmoba_torch.methods import default_method
from gmoba_torch.methods.measurement import solved_at, tolerance_at, with_stationarity
from gmoba_torch.methods.tolerance import default_tolerance
from gmoba_torch.problem import BilevelProblem, episode_loader
from gmoba_torch.solving.points import train_points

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
        self.tol = default_tolerance(self.like.dtype) if limits.tol is None else limits.tol
        self.relative = limits.tol is None
        self.starts = lru_cache(self._starts)

    def _starts(self, points: int, seed: int) -> Judged:
        with autograd_enabled():
            return self.measured(*random_rows(self.oracle, self.like, points, seed))

    def measured(self, x: Tensor, y: Tensor) -> Judged:
        """For flat rows of x, and a guess of y."""
        x, y = x.to(self.like), y.to(self.like).nan_to_num(0, 0, 0)
        self.oracle.memory.clear()  # so that no method's points shape another's measurement
        with autograd_enabled(), kept_modes(self.problem):
            v = y.new_zeros(len(y), self.oracle.columns, y.shape[1])
            found = solved_at(self.oracle, Guess(x, y, v))
            tol = tolerance_at(self.oracle, found, self.tol, relative=self.relative)
            found = with_stationarity(self.oracle, found, tol)
        status = [None if code == RUNNING else list(Status)[code] for code in found.codes.tolist()]
        status = [
            None if own == Status.INFEASIBLE and 0 < violation < self.allowance else own
            for own, violation in zip(status, found.violation.tolist(), strict=True)
        ]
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
        open_ended = np.array([own is None for own in judged.status])
        if self.trains or not open_ended.any():
            return np.zeros_like(open_ended)
        starts = self.starts(len(open_ended), seed)
        if not starts.sound.any():
            return np.zeros_like(open_ended)
        values = starts.objectives[starts.sound]
        excess, margin = judged.objectives - values.max(0), np.abs(values).max(0)
        steep = judged.stationarity > _STEEPER * starts.stationarity[starts.sound].max()
        return open_ended & ((excess > margin).all(1) | ((excess > 0).all(1) & steep))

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
        objectives = np.where(diverged[:, None], np.nan, judged.objectives)
        judged = Judged(objectives, judged.stationarity, judged.status)
        lost = Counter(own for own, sound in zip(status, judged.sound, strict=True) if not sound)
        others = Counter(own for own in status if own != Status.CONVERGED)
        overall = next(iter(others.most_common(1)), [Status.CONVERGED])[0]
        return {
            "status": str(Status.DIVERGED if diverged.any() else overall),
            "points": len(status),
            "converged": None if self.trains else status.count(Status.CONVERGED),
            "diverged": int(diverged.sum()),
            "note": ", ".join(f"{n} of {len(status)} points {own}" for own, n in lost.items())
            or None,
            **judged.figures(),
        }


def _status(measured: Status | None, claimed: Status | None, run_away: bool) -> str:
    """The measurement decides, except on what only the solve has seen."""
    if run_away or claimed == Status.DIVERGED:
        return Status.DIVERGED
    if claimed == Status.DERIVATIVE_MISMATCH and measured == Status.CONVERGED:
        return claimed
    return measured or (Status.STALLED if claimed == Status.CONVERGED else claimed) or "finished"
