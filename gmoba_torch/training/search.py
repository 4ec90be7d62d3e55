"""The entries of x that the optimizer reads, such as a learning rate, and the search for them.

A gradient through a few steps favours too small a rate (Wu et al., 2018), so these entries get a
compass search instead, in which each trial is a whole plain training.
"""

import math
import warnings
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from gmoba_torch.core.errors import InputError
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.problem import hook, reads_x
from gmoba_torch.training.optimized import step_scheduler
from gmoba_torch.training.trainings import Trainee, lower_optimizer

# The search's coordinates are logarithms of the settings, so these are factors of 7, 2.7 and 1.6.
_STEPS = (2.0, 1.0, 0.5)
_FARTHEST = 4  # moves of the longest step in one direction
# A change of so little of an objective's fall in training is a plateau, as under too weak a decay.
_LEVEL = 0.003
_MOST_SETTINGS = 16
_PHASES = 4  # of a schedule, each described by its mean rate
_NEAR_ONE = ("betas", "momentum", "alpha", "rho")  # what matters of these is their distance from 1
_NUDGE, _TRIES = 0.3, 8

Place = tuple[float, ...]


class _UntriedError(Exception):
    """The search needs the objectives at this place."""


class SettingsSearch:
    """Finds the best settings for each objective, and tries their blends for these ``shares``.

    Its only state is ``tried``: it replays the search until that needs a place that is not there.
    """

    def __init__(self, oracle: Oracle, x: Tensor, y: Tensor, length: int, shares: Tensor) -> None:
        self.oracle, self.x, self.length, self.shares = oracle, x, length, shares.cpu().double()
        self._tensors = [nn.Parameter(piece) for piece in oracle.y_layout.pieces(y)]
        self.tried: dict[Place, list[float]] = {}
        self.entries: list[int] = []
        if (make := hook(oracle.problem, "lower_optimizer")) and reads_x(make):
            self._first = self._described(x)
            self.entries = self._read_among(torch.arange(len(x), device=x.device))
            oracle.check.note_x(torch.zeros_like(x).index_fill(0, self._index, 1))
        self._untrained = Trainee(oracle, x, y).objectives(x).tolist() if self.entries else []
        self._units = [self._unit(entry) for entry in self.entries]
        self.start: Place = (0.0,) * len(self.entries)

    @property
    def _index(self) -> Tensor:
        return torch.tensor(self.entries, dtype=torch.long, device=self.x.device)

    @property
    def most_trials(self) -> int:
        """A bound on the search, which usually takes far fewer."""
        each = len(self.entries) * 2 * (_FARTHEST + len(_STEPS)) * self.oracle.m
        return each + len(self.shares) + 1 if self.entries else 0

    def _described(self, x: Tensor) -> Any:
        """Every number that the optimizer works with, as one array."""
        optimizer, scheduler = lower_optimizer(self.oracle, self._tensors, x)
        numbers = [
            1 - value if name in _NEAR_ONE else value
            for group in optimizer.param_groups
            for name, setting in group.items()
            for value in tree_leaves(setting)
            if name != "params" and isinstance(value, Real)
        ]
        rates = []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that the optimizer has not stepped
            for _ in range(0 if scheduler is None else max(self.length, _PHASES)):
                step_scheduler(scheduler, x.new_ones(()))
                rates.append(sum(float(group["lr"]) for group in optimizer.param_groups))
        phases = np.array_split(rates, _PHASES) if rates else []
        return np.array([*numbers, *map(np.mean, phases)], float)

    def _change(self, x: Tensor) -> float:
        """The largest logarithm of a factor between the start's settings and those at x."""
        try:
            now = self._described(x)
        except ValueError:  # as for a negative rate
            return math.inf
        if now.shape != self._first.shape:
            return math.inf
        with np.errstate(all="ignore"):
            factors = np.where(now == self._first, 0, np.abs(np.log(now / self._first)))
        return float(np.nan_to_num(factors, nan=math.inf, posinf=math.inf).max())

    def _read_among(self, entries: Tensor) -> list[int]:
        """By bisection, as x may also have a weight for each of a million rows."""
        sizes = _NUDGE * (1 + self.x[entries].abs())
        nudges = sizes * torch.linspace(1, 2, len(entries)).to(self.x)
        if not any(self._change(self.x.index_add(0, entries, s * nudges)) for s in (1, -1)):
            return []
        if len(entries) == 1:
            return [int(entries)]
        read = [entry for half in entries.chunk(2) for entry in self._read_among(half)]
        if len(read) > _MOST_SETTINGS:
            raise InputError(
                f"lower_optimizer reads more than {_MOST_SETTINGS} entries of x, and each costs "
                "several trainings. Let fewer entries decide its settings."
            )
        return read

    def _unit(self, entry: int) -> float | None:
        """The move that changes a setting by the factor e, or None if the entry is the setting."""

        def change(value: float) -> float:
            return self._change(self.x.index_fill(0, self._index.new_tensor([entry]), value))

        start, move = float(self.x[entry]), _NUDGE
        if start and all(abs(change(start / math.e**k) / k - 1) < 0.1 for k in (1, 2)):
            return None
        for _ in range(_TRIES):
            effect = min(filter(None, (change(start + move), change(start - move))), default=0.0)
            if _NUDGE / 2 < effect < 2 * _NUDGE:
                return move / effect
            move *= min(max(_NUDGE / effect, 0.1), 3) if effect else 3
        return 0.01 if effect == math.inf else 1.0  # a setting that is 0 at the start, or bounded

    def at(self, place: Place, x: Tensor | None = None) -> Tensor:
        """x, by default the start, with these settings."""
        starts = self.x[self._index].tolist()
        values = [
            first * math.exp(u) if unit is None else first + unit * u
            for first, unit, u in zip(starts, self._units, place, strict=True)
        ]
        moved = (self.x if x is None else x).index_copy(0, self._index, self.x.new_tensor(values))
        return self.oracle.terms.project(moved[None])[0]

    def frozen(self, units: Tensor) -> Tensor:
        """x's units, with 0 for the entries that a gradient must not move."""
        return units.index_fill(0, self._index, 0)

    def _values(self, place: Place) -> Tensor:
        x = self.at(place)
        same = (tried for tried in self.tried if tried == place or self.at(tried).equal(x))
        if (known := next(same, None)) is None:
            try:
                lower_optimizer(self.oracle, self._tensors, x)
            except ValueError:
                return torch.full((self.oracle.m,), torch.inf).double()
            raise _UntriedError(place)
        return torch.tensor(self.tried[known]).double().nan_to_num(torch.inf, torch.inf, torch.inf)

    def _change_in(self, objective: int, place: Place) -> float:
        """From the untrained model's value, so that a constant in the objective does not count."""
        untrained = self._untrained[objective]
        origin = untrained if math.isfinite(untrained) else 0
        return float(self._values(place)[objective]) - origin

    def next_place(self) -> Place | None:
        """What to try next, or None at the end."""
        if not self.entries or len(self.tried) >= self.most_trials:
            return None
        try:
            ends = [self.start]
            for i in range(self.oracle.m):
                ends.append(_compass(partial(self._change_in, i), ends[-1]))
            for blend in self.shares @ torch.tensor(ends[1:]).double():
                self._values(tuple(((4 * blend).round() / 4).tolist()))
        except _UntriedError as untried:
            return untried.args[0]
        return None

    def _finite(self) -> dict[Place, list[float]]:
        return {place: values for place, values in self.tried.items() if np.isfinite(values).all()}

    def payoff_table(self) -> Tensor:
        """[m, m]: the objectives at the place that is best for each."""
        values = torch.tensor([*self._finite().values()] or [[0.0] * self.oracle.m]).double()
        return values[values.argmin(0)]

    def best(self, share: Tensor) -> Place:
        """Of the places tried, for a preference [m] in units of the payoff table's ranges."""
        trials, ends = self._finite(), self.payoff_table()
        ranges = ends.amax(0) - ends.amin(0)
        weights = share.cpu().double() / ranges.where(ranges > 0, 1.0)
        scores = {place: np.dot(weights.tolist(), values) for place, values in trials.items()}
        return min(scores, key=scores.__getitem__, default=self.start)


def _compass(value: Callable[[Place], float], best: Place) -> Place:
    """Along each coordinate in turn, with ever shorter steps."""
    for step in _STEPS:
        for j in range(len(best)):
            # Where the training fails, a smaller setting is the likelier cure.
            for sign in (1, -1) if math.isfinite(value(best)) else (-1, 1):
                place = origin = best
                for _ in range(_FARTHEST if step == _STEPS[0] else 1):
                    place = (*place[:j], place[j] + sign * step, *place[j + 1 :])
                    here, least = value(place), value(best)
                    best = place if here < least else best
                    if here > least + _LEVEL * abs(least):
                        break
                if value(best) < value(origin) - _LEVEL * abs(value(best)):
                    break
    return best
