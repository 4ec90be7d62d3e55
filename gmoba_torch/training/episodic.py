"""Meta-training: copies of x, each trained on the same batches of episodes.

A step solves every episode's y, and hands the hypergradient of a weighted sum of the objectives to
that copy's optimizer. The weights divide by each objective's first hypergradient length, and the
default rate is fitted to x's units, so neither depends on how the problem is scaled.
"""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.budget import Budget, uninterrupted
from gmoba_torch.core.devices import derive_seed
from gmoba_torch.core.rows import ratio
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower.episodes import Adapted, Episodes
from gmoba_torch.problem import hook
from gmoba_torch.training.optimized import (
    OptimizedVariable,
    checked_optimizer,
    flattened,
    length,
    step_scheduler,
)
from gmoba_torch.training.schedule import Trainable
from gmoba_torch.training.units import noticeable

_STEP, _FASTEST = 0.6, 0.05  # Adam's default step has this length, and at most this in an entry
_FALLING = 0.5  # the last part of the run, over which the default rate falls to 0
_ENTRIES = (1e-5, 1e5)  # of a gradient: above Adam's usual ε, and with squares that float32 holds
# x has unusual units if one default step changes the hypergradient by less than the first share of
# its length, or turns it uphill by more than the second. A network's sharp bends do neither.
_CREEPING, _OVERSHOOTING = 0.02, 50
_FITTED_STEPS = 5  # in a noticeable move of such an x
_PROBES = 4  # batches on which the objectives' gradients are compared
_PROBING_SHARE, _MEASURING_SHARE = 0.2, 0.15  # of the seconds, at most
_COUNTS = ("progress", "steps", "seen", "unsolved")  # that a checkpoint holds
_GOLDEN = (5**0.5 - 1) / 2  # its multiples fill [0, 1) evenly, after any number of steps


class MetaParameters(OptimizedVariable):
    """One copy of x, with the problem's ``upper_optimizer`` or else Adam at a rate in ``unit``s."""

    def __init__(self, oracle: Oracle, episodes: Episodes, x: Tensor, unit: float = 1.0) -> None:
        self.oracle, self.episodes = oracle, episodes
        make = hook(oracle.problem, "upper_optimizer")
        self.rate = None if make else unit * min(_STEP / len(x) ** 0.5, _FASTEST)
        make = make or partial(torch.optim.Adam, lr=self.rate or 0.0, fused=x.is_cpu or None)
        checked = partial(checked_optimizer, make, name="upper_optimizer")
        super().__init__(oracle.x_layout, x, checked)

    def gain(self, size: float) -> float:
        """The factor on gradients of this length that keeps Adam and its like from feeling it.

        Other optimizers, such as SGD, get the true gradient: their rate is in the goals' units.
        """
        settings, entry = self.optimizer.defaults, size / self.layout.size**0.5
        if not isinstance(settings.get("eps"), float) or "rho" in settings:  # Adadelta's is a rate
            return 1.0
        return min(max(entry, _ENTRIES[0]), _ENTRIES[1]) / entry

    def evaluate(self, batch: Any, draw: object, only: int | None = None) -> tuple[Tensor, Adapted]:
        """F_i + g_i as minimised, [episodes, m], and the solved episodes."""
        oracle, seed = self.oracle, derive_seed(self.oracle.seed, "episode", draw)
        solved = self.episodes.solve(self.variable, batch, seed)
        values = self.episodes.upper(self.variable, solved.y, batch, seed, only)
        if any(oracle.maximized):
            values = torch.stack(oracle.minimised(values.unbind(1)), 1)
        if oracle.terms.has_regularizers:
            values = values + oracle.terms.values(flattened(self.parameters)[None])
        return values, solved

    def hypergradient(self, total: Tensor, solved: Adapted) -> list[Tensor]:
        return self.episodes.hypergradient(total, solved, [*self.parameters])

    @torch.no_grad()
    def step(self, gradients: list[Tensor], value: Tensor, progress: float) -> None:
        if self.rate is not None:
            self.optimizer.param_groups[0]["lr"] = self.rate * min((1 - progress) / _FALLING, 1)
        for parameter, gradient in zip(self.parameters, gradients, strict=True):
            parameter.grad = gradient.to_dense().clone(memory_format=torch.contiguous_format)
        self.optimizer.step()
        self.optimizer.zero_grad()
        step_scheduler(self.scheduler, value)
        if self.oracle.terms.has_constraint:
            self.assign(self.oracle.terms.project(self.flat()[None])[0])


class MetaTraining(Trainable):
    """Each copy of x descends Σ_i (preference_i / scale_i)·Φ_i, for its row of ``preferences``.

    Attributes:
        scales: the length of each objective's hypergradient at the start, [m].
        progress: from 0 to 1, over the whole run. The schedule sets it.
        until: the progress at which this training ends.
        seen, unsolved: counts of episodes.
    """

    def __init__(
        self, copies: Sequence[MetaParameters], preferences: Tensor, scales: Tensor, until: float
    ) -> None:
        self.copies, self.preferences, self.scales, self.until = copies, preferences, scales, until
        self.oracle, self.progress = copies[0].oracle, 0.0
        self.steps = self.seen = self.unsolved = 0

    @property
    def finished(self) -> bool:
        return self.progress >= self.until

    def step(self) -> None:
        assert self.oracle.episodes is not None
        batch, rows = self.oracle.episodes.batch(self.steps), self.preferences.to(self.scales)
        descents = [self._descent(*pair, batch) for pair in zip(self.copies, rows, strict=True)]
        with uninterrupted():
            for x, descent in zip(self.copies, descents, strict=True):
                if descent is not None:
                    x.step(*descent, self.progress)
            self.steps += 1

    def _descent(
        self, x: MetaParameters, preference: Tensor, batch: Any
    ) -> tuple[list[Tensor], Tensor] | None:
        """The hypergradient and the weighted objective, unless this batch gives nothing finite."""
        check, only = self.oracle.check, None
        weights = preference / self.scales
        size = float(preference.sum() / weights.sum())  # bounds the weighted gradient's length
        weights = weights * (size * x.gain(size) / preference.sum())
        if x.episodes.lazy:
            # Objective i gets the share p_i of the steps, so the mean step is unchanged.
            shares, turn = preference / preference.sum(), self.steps * _GOLDEN % 1 * (1 - 1e-6)
            only = int(shares.cumsum(0).gt(turn).int().argmax())
            weights = torch.eye(len(shares)).to(shares)[only] * weights[only] / shares[only]
        values, episodes = x.evaluate(batch, self.steps, only)
        self.seen += len(values)
        self.unsolved += int((~episodes.solved).sum())
        wanted = weights > 0
        lost = ~values.isfinite().all(0) & wanted
        check.note_skipped(lost)
        if lost.any():
            return None
        total = values.mean(0)[wanted] @ weights[wanted]
        gradients = x.hypergradient(total, episodes)
        flat = reached = flattened(gradients)
        if not (finite := bool(flat.sum().isfinite())):
            check.note_not_finite(~flat.isfinite())
        if not check.settled:
            # In a network, a dead unit has no gradient either, so only whole tensors can be missed.
            if any(gradient.ndim > 1 for gradient in gradients):
                reached = flattened([g.to_dense().any().expand(g.shape) for g in gradients])
            check.note_x(reached)
        return (gradients, total.detach()) if finite else None

    def measure(
        self, also: Sequence[MetaParameters] = (), seconds: float | None = None
    ) -> dict[str, Any]:
        """The copies, and those in ``also``, on the same episodes.

        These are the fixed sample, or as much of it as a small share of the ``seconds`` allows.
        ``values`` is [copies, episodes, m], ``solved`` [copies, episodes], and ``y`` that of the
        first episode.
        """
        assert self.oracle.episodes is not None
        copies, budget = [*self.copies, *also], Budget(0, seconds)
        values, solved, y = (list[Tensor]() for _ in range(3))
        for draw, (_, batch) in enumerate(self.oracle.episodes.sample()):
            rows = []
            for x in copies:
                objectives, episodes = x.evaluate(batch, ("measure", draw))
                rows.append((objectives.detach(), episodes.solved, episodes.y.detach()[0]))
            for parts, column in zip((values, solved, y), zip(*rows, strict=True), strict=True):
                parts.append(torch.stack(column))
            if budget.time_spent > _MEASURING_SHARE:
                break
        joined, flat = torch.cat(values, 1), torch.stack([x.flat() for x in copies])
        points = {"x": flat, "y": y[0], "objectives": joined.nanmean(1)}
        return points | {"values": joined, "solved": torch.cat(solved, 1)}

    def state_dict(self) -> dict[str, Any]:
        stored = {name: getattr(self, name) for name in ("scales", *_COUNTS)}
        return stored | {"copies": [x.state_dict() for x in self.copies]}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        """The state of a single copy serves all of this training's, which so branch from it."""
        states = stored["copies"] * (len(self.copies) // len(stored["copies"]))
        for x, state in zip(self.copies, states, strict=True):
            x.load_state_dict(copy.deepcopy(state))
        self.scales = stored["scales"].to(self.scales)
        vars(self).update({name: stored[name] for name in _COUNTS})


def hypergradient_lengths(x: MetaParameters, budget: Budget) -> Tensor:
    """The root mean square length of each objective's hypergradient, [m]; 1 if it has none."""
    oracle, lengths = x.oracle, []
    assert oracle.episodes is not None
    for draw, (_, batch) in enumerate(oracle.episodes.sample()[:_PROBES]):
        values, episodes = x.evaluate(batch, ("probe", draw))
        for i, value in enumerate(values.mean(0)):
            lengths.append(length(x.hypergradient(value, episodes)))
            if value.isfinite():
                moves = lengths[-1] != 0
                oracle.check.note_objective(i, value.item(), moves, moves, moves)
        if budget.spent(oracle.tally) > _PROBING_SHARE:
            break
    scales = root_mean_square(values.new_tensor(lengths).view(-1, oracle.m))
    return scales.where((scales > 0) & scales.isfinite(), 1.0)


def root_mean_square(values: Tensor) -> Tensor:
    """Along the first axis, without NaN, and even where the squares would overflow."""
    largest = values.abs().nan_to_num(0).amax(0)
    return largest * ratio(values, largest).square().nanmean(0).sqrt()


def unit_of(x: MetaParameters, scales: Tensor, budget: Budget) -> float:
    """The factor on the default rate. It is 1 unless that rate is far from suiting x's units.

    They show in how a step downhill changes the hypergradients, beside their ``scales`` [m].
    The step is Adam's first: equally long in every entry.
    """
    oracle, start = x.oracle, x.flat()
    assert oracle.episodes is not None
    if x.rate is None or budget.spent(oracle.tally) > 2 * _PROBING_SHARE:
        return 1.0
    batch = oracle.episodes.sample()[0][1]

    def slope(row: Tensor) -> Tensor:
        x.assign(oracle.terms.project(row[None])[0])
        values, episodes = x.evaluate(batch, ("probe", 0))
        return flattened(x.hypergradient(values.mean(0) @ (1 / scales), episodes)) / oracle.m

    def effect(reach: float) -> tuple[float, float]:
        change = (slope(start - reach * signs) - first).norm().nan_to_num(torch.inf)
        return float((x.flat() - start).abs().max()), float(change)

    first = slope(start)
    signs = first.nan_to_num(0).sign()
    after = slope(start - x.rate * signs)
    if (after - first).norm() > _CREEPING and after @ signs > -_OVERSHOOTING * signs.norm():
        return 1.0
    distance, reached = noticeable(effect)
    return distance / _FITTED_STEPS / x.rate if reached else 1.0
