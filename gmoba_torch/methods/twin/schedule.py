"""A front of separate trainings: each point's x is tuned, and its model then trained afresh."""

import math
import time
from dataclasses import dataclass

import torch
from torch import Tensor

from gmoba_torch.core.status import RUNNING, Status
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import random_rows
from gmoba_torch.methods.base import Comparison, Outcome
from gmoba_torch.methods.twin.jobs import FEWEST_TUNING_STEPS, Jobs
from gmoba_torch.methods.twin.trainings import Training, Tuning
from gmoba_torch.methods.twin.units import units_of

# The kinds of job, in order. Payoff-table runs tune one objective each, and give the ranges. They
# are compared with the untuned training or, if x has the optimizer's settings, with a probe.
UNTUNED, PROBE, PAYOFF, TUNE, FINAL, REPEAT = (
    "untuned",
    "probe",
    "payoff",
    "tune",
    "final",
    "repeat",
)
_PAYOFF_SHARE = 0.4  # of a point's tuning: enough to tell the objectives' ranges
_LEAST_RANGE = 0.3  # of an objective's distance from the start, should those runs agree on it
_TUNING_COST = 3  # plain steps for one with a twin
_SHORTEST_TUNING = 0.2  # of its usual length; with less time, fewer points are tuned


@dataclass
class Findings:
    """What the finished jobs have given. Until its turn, a point holds the untuned start."""

    x: Tensor  # [points, nx]
    y: Tensor  # [points, ny]
    objectives: Tensor  # [points, m]
    finished: Tensor  # [points]
    returned_start: Tensor  # [points]
    untuned: Tensor  # the start's objectives after each of two trainings, [2, m]
    early: Tensor  # the payoff table, and last those of the start after as many steps, [m + 1, m]
    pilots: Tensor  # its x, [m, nx]; checkpoints store this name
    units: Tensor  # [nx]
    tuned: Tensor  # the x that awaits its final training, [nx]
    jobs_done: int = 0
    plain_seconds: float = 0.0


class Schedule(Jobs):
    """``starts`` [points, nx] are the points' own first x; else, the payoff table's are blended."""

    found: Findings

    def __init__(
        self,
        oracle: Oracle,
        x: Tensor,
        y: Tensor,
        shares: Tensor,
        starts: Tensor | None,
        length: int,
        tuning: float,
        seconds: float | None,
    ) -> None:
        super().__init__(oracle, x, y, shares, length, seconds)
        self.starts, fewest = starts, min(length, FEWEST_TUNING_STEPS)
        self.tuning_length = max(math.ceil(tuning * length), fewest)
        self.payoff_length = min(length, max(math.ceil(_PAYOFF_SHARE * self.tuning_length), fewest))
        points, m = shares.shape
        # The most balanced points come first, in case the time runs out.
        order = shares.amax(1).argsort(stable=True).tolist()
        jobs = [(UNTUNED, 0), *[(PROBE, 0)] * self.searching]
        jobs += [(PAYOFF, i) for i in range(m if m > 1 else 0)]
        jobs += [*((kind, k) for k in order for kind in (TUNE, FINAL)), (REPEAT, 0)]
        self.jobs = [job for job in jobs if self.tunes or job[0] not in (PROBE, PAYOFF, TUNE)]
        no = torch.zeros(points, dtype=torch.bool, device=x.device)
        values, untuned, early = (x.new_full((n, m), torch.nan) for n in (points, 2, m + 1))
        self.found = Findings(
            x.repeat(points, 1), y.repeat(points, 1), values, no, no.clone(),
            untuned, early, x.repeat(m, 1), torch.ones_like(x), x,
        )  # fmt: skip
        self.training = self.next_training()

    @property
    def total_steps(self) -> int:
        own = {PROBE: self.payoff_length, PAYOFF: self.payoff_length, TUNE: self.tuning_length}
        return sum(own.get(kind, self.length) for kind, _ in self.jobs)

    def weights(self, point: int) -> Tensor:
        """A point's preference [m], in units of the objectives' ranges."""
        early = self.found.early
        if not self.tunes:  # the search has each objective's best
            early = self.search.payoff_table().to(early)[[*range(self.oracle.m), 0]]
        between, overall = (_range(rows) for rows in (early[:-1], early))
        ranges = torch.maximum(between, _LEAST_RANGE * overall)
        return self.shares[point] / torch.where(ranges > 0, ranges, 1.0)

    def _watch(self, training: Training, seconds: float) -> None:
        found, kind = self.found, self.jobs[self.found.jobs_done][0]
        found.plain_seconds += seconds if kind == UNTUNED else 0
        if (
            kind == (PROBE if self.search.entries else UNTUNED)
            and training.steps == self.payoff_length
        ):
            found.early[-1] = training.model.objectives(training.x)
            units = units_of(training.model, training.x, self.y, training.steps)
            found.units = self.search.frozen(units)

    def _begin(self) -> Training | None:
        found, oracle, search = self.found, self.oracle, self.search
        if found.jobs_done == len(self.jobs):
            return None
        kind, k = self.jobs[found.jobs_done]
        settings = search.best(self.shares[k] if kind in (TUNE, FINAL) else torch.ones(oracle.m))
        if kind == PROBE:
            return Training(oracle, search.at(settings), self.y, self.payoff_length)
        if kind == PAYOFF:
            x, alone = search.at(settings), torch.eye(oracle.m).to(self.x)[k]
            return Tuning(oracle, x, self.y, self.payoff_length, alone, found.units)
        if kind == TUNE:
            x = self.shares[k] @ found.pilots if self.starts is None else self.starts[k]
            x = search.at(settings, x)
            return Tuning(oracle, x, self.y, self._affordable(), self.weights(k), found.units)
        if kind == REPEAT:
            # Other batches and random numbers, and another first y if the problem draws one.
            drawn = [
                random_rows(oracle, self.x, 1, oracle.seed, *key)[1][0] for key in ((), (kind,))
            ]
            y = drawn[1] if torch.equal(drawn[0], self.y) else self.y
            return Training(oracle.reseeded(kind), self.x, y, self.length)
        x = search.at(settings, found.tuned) if kind == FINAL else self.x
        return Training(oracle, x, self.y, self.length)

    def _affordable(self) -> int:
        """The tuning's length, shortened so that the remaining points fit in the time left."""
        left, plain = int((~self.found.finished).sum()), max(self.found.plain_seconds, 1e-9)
        spare = (self.began + self.seconds - time.monotonic() - plain) / left / plain - 1
        steps = max(spare * self.length / _TUNING_COST, _SHORTEST_TUNING * self.tuning_length)
        return math.ceil(min(steps, self.tuning_length))

    def _record(self, training: Training) -> None:
        found, (kind, k) = self.found, self.jobs[self.found.jobs_done]
        if kind in (PROBE, TUNE):
            found.tuned = training.x
            return
        if kind == UNTUNED:
            self.note_untuned(training)
            found.untuned[0] = found.objectives[0]
            return
        values = training.model.objectives(training.x)
        if kind == REPEAT:
            found.untuned[1] = values
        elif kind == PAYOFF and values.isfinite().all():
            found.early[k] = values
            if not values[k] > found.early[-1, k]:
                found.pilots[k] = training.x
        elif kind == FINAL:
            found.finished[k], weights, y = True, self.weights(k), training.model.flat()
            sound = values.isfinite().all() & y.isfinite().all()
            if sound and not weights @ values > weights @ found.untuned[0]:
                found.x[k], found.y[k], found.objectives[k] = training.x, y, values
            else:
                found.returned_start[k] = True

    def note_untuned(self, training: Training) -> None:
        """Give every point the untuned model, as far as it is trained."""
        self.found.x[:], self.found.y[:] = training.x, training.model.flat()
        self.found.objectives[:] = training.model.objectives(training.x)

    def outcome(self, iteration: int, preferences: Tensor) -> Outcome:
        found = self.found
        if not found.jobs_done and self.training is not None:
            self.note_untuned(self.training)
        sound = found.objectives.isfinite().all(1) & found.y.sum(1).isfinite()
        codes = torch.where(found.finished, Status.TRAINED.code, RUNNING)
        codes = torch.where(sound, codes, Status.NON_FINITE.code)
        first, second = found.untuned
        comparison = Comparison(
            found.objectives, found.returned_start, first, (first - second).abs(), preferences
        )
        steps = torch.full_like(
            codes, self.length if found.jobs_done else min(iteration, self.length)
        )
        return Outcome(found.x, found.y, found.y[:, None, :0], codes, steps, comparison)


def _range(rows: Tensor) -> Tensor:
    """Of each column, without the rows that are not finite."""
    rows = rows[rows.isfinite().all(1)]
    return rows.amax(0) - rows.amin(0) if len(rows) else rows.sum(0)
