"""A search over whole trainings, where the twin's gradient says nothing or too little.

A count, such as an error rate, and a whole number in x have no gradient. And where x is short and
bounded and a training is cheap, a few dozen trials find more than gradients do.
"""

import math
from dataclasses import dataclass
from typing import Any

import moocore
import numpy as np
import torch
from torch import Tensor

from gmoba_torch.core.devices import derive_seed, make_generator
from gmoba_torch.core.rows import as_array, tensor_like
from gmoba_torch.core.weights import best_subset, normalized
from gmoba_torch.derivatives.linearization import pull_back
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.methods.evolution import promising
from gmoba_torch.training.trainings import Trainee

_SHORT, _LONGEST = 4, 32  # entries of x: for smooth goals, and for counts
_CHEAP = 2_000_000  # entries of y, times a training's steps
_TRIALS_AN_ENTRY, _COSTLY_TRIALS_AN_ENTRY, _MOST_TRIALS = 14, 5, 200
_SPREAD_SHARE = 0.35  # of the trials, which cover the box evenly before any is chosen
_TRIFLE = 1e-3
_REACH = 3.0  # from the start, or the start's own size, where an entry has no bounds

Trial = dict[str, Any]  # its x and its objectives; and its y, while it may yet be returned


def has_counts(oracle: Oracle, x: Tensor, y: Tensor) -> bool:
    """Whether an objective changes with y, though its gradient in y is 0."""
    seen, generator = [], make_generator("counts")
    for reach in (0.0, 0.5, 2.0):
        noise = torch.randn(y.shape, generator=generator).to(y)
        model = Trainee(oracle.aside(), x, y + reach * (y.abs() + y.abs().mean() + 0.01) * noise)
        goals = model.goals(x, model.batch("upper", 0), 0)
        slopes = (pull_back([own], [torch.ones_like(own)], model.parameters) for own in goals)
        if all(moving := [any(part.any() for part in slope) for slope in slopes]):
            return False
        seen.append((torch.stack(list(goals)).detach().cpu(), torch.tensor(moving)))
    values, sloped = (torch.stack(part) for part in zip(*seen, strict=True))
    return bool(((values != values[0]).any(0) & values.isfinite().all(0) & ~sloped.any(0)).any())


@dataclass(frozen=True)
class Trials:
    """``count`` plain trainings between the bounds ``low`` and ``high`` [nx].

    With ``alone``, they take the place of all tuning.
    """

    oracle: Oracle
    low: Tensor
    high: Tensor
    count: int
    alone: bool

    @classmethod
    def suiting(cls, oracle: Oracle, x: Tensor, y: Tensor, length: int, points: int) -> "Trials":
        """For a problem that needs none, their count is 0."""
        (low, high), cheap = oracle.terms.hull(x[None]), len(y) * length <= _CHEAP
        alone = oracle.terms.has_integers or (len(x) <= _LONGEST and has_counts(oracle, x, y))
        wanted = alone or (cheap and len(x) <= _SHORT and bool((high - low).isfinite().all()))
        each = _TRIALS_AN_ENTRY if cheap else _COSTLY_TRIALS_AN_ENTRY
        count = min(each * (len(x) + 1), _MOST_TRIALS) + points * (oracle.m > 1)
        reach, half = x.abs().clamp_min(_REACH), 0.499 * oracle.terms.whole(x[None])
        low, high = low.where(low.isfinite(), x - reach), high.where(high.isfinite(), x + reach)
        return cls(oracle, low - half, high + half, count * wanted, alone)

    def next_x(self, done: list[Trial], number: int) -> Tensor | None:
        """For the trial with this number; None if there is no new place to try."""
        low, high, terms = as_array(self.low), as_array(self.high), self.oracle.terms
        seed, spread = (
            derive_seed(self.oracle.seed, "trials"),
            math.ceil(_SPREAD_SHARE * self.count),
        )
        sound = [trial for trial in done if trial["objectives"].isfinite().all()]
        if number < spread or len(sound) < 3:
            sobol = torch.quasirandom.SobolEngine(len(low), scramble=True, seed=seed)
            shares = sobol.fast_forward(number).draw(self.count, dtype=torch.float64).numpy()
            places = (low + (high - low) * (1.1 * shares - 0.05)).clip(low, high)
        else:
            x, values = (
                as_array(torch.stack([t[name] for t in sound])) for name in ("x", "objectives")
            )
            places = promising(x, values, low, high, np.random.default_rng([seed, number]))
        # A mutation leaves a bound by a trifle, which no training could tell from the bound.
        near = _TRIFLE * (high - low)
        places = np.select([places < low + near, places > high - near], [low, high], places)
        rows = terms.rounded(terms.project(tensor_like(places, self.low)))
        tried = torch.stack([trial["x"] for trial in done])
        return next((row for row in rows if not (row == tried).all(1).any()), None)


def chosen_trials(done: list[Trial], points: int, preferences: Tensor | None) -> list[int]:
    """For each point, the number of its trial: by its preference, or else by hypervolume."""
    numbers = [
        k for k, t in enumerate(done) if t["y"] is not None and t["objectives"].isfinite().all()
    ]
    if not numbers:
        return []
    values = torch.stack([done[k]["objectives"] for k in numbers]).cpu().double()
    if values.shape[1] == 1:
        return [numbers[int(values.argmin())]] * points
    front = np.flatnonzero(moocore.is_nondominated(values.numpy()))
    values = normalized(values[front])
    if preferences is not None or points < values.shape[1]:
        wanted = torch.ones(points, values.shape[1]) if preferences is None else preferences.cpu()
        rows = ((wanted[:, None] * values).amax(2) + 1e-3 * values.sum(1)).argmin(1)
    else:
        rows = best_subset(
            values, min(points, len(values)), [*dict.fromkeys(values.argmin(0).tolist())]
        )
        rows = rows[values[rows, 0].argsort()][torch.arange(points) * len(rows) // points]
    return [numbers[front[row]] for row in rows.tolist()]
