"""A search by values alone, for what gradients cannot see: other basins, plateaus and jumps.

A few ``probes`` show whether it is needed. It is NSGA-II (Deb et al., 2002) on pymoo's crossover,
mutation and crowding, one generation at a time, so that it keeps budgets and checkpoints. A trial
costs one lower solve, from its parent's y, and no adjoint. The corrector's points join the
population, and it polishes the population's best.
"""

from dataclasses import dataclass

import moocore
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from gmoba_torch.core.devices import derive_seed
from gmoba_torch.core.rows import Array, Rows, as_array, in_chunks, tensor_like
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower import Response, lower_level
from gmoba_torch.methods.adaptive.settings import PLANNER, SEARCH
from gmoba_torch.methods.evolution import offspring, ranking, resampled


@dataclass(frozen=True, eq=False)
class Population(Rows):
    x: Tensor
    y: Tensor
    values: Tensor  # Φ, [members, m]
    violation: Tensor  # 0 where it is feasible, and infinite where y is not solved

    @classmethod
    def of(cls, point: Response) -> "Population":
        violation = point.violation.where(~point.feasible, 0.0)
        return cls(point.x, point.y, point.values, violation.where(point.usable, torch.inf))

    def best(self, scale: Tensor, count: int) -> "Population":
        """At most ``count`` distinct members, best first."""
        order = ranking(
            as_array(self.values / scale), as_array(self.violation), PLANNER.tie_augmentation, count
        )
        return self.take(torch.as_tensor(order, device=self.x.device))

    def front(self, scale: Tensor) -> "Population":
        """The undominated feasible members or, if there is none, the first."""
        feasible = self.take(self.violation == 0)
        if not len(feasible):
            return self.take(slice(1))
        values = feasible.values / scale
        return feasible.take(_undominated(values + PLANNER.tie_augmentation * values.sum(1, True)))


def _undominated(values: Tensor) -> Tensor:
    """Row numbers; of equal rows, one."""
    if values.shape[1] == 1:
        return values.argmin(0)
    marks = moocore.is_nondominated(as_array(values))
    return torch.as_tensor(np.flatnonzero(marks), device=values.device)


@dataclass(frozen=True, eq=False)
class Search(Rows):
    """Where the search stands. It ends when a stretch of generations has gained too little."""

    population: Population
    before: Tensor  # the front's values when this stretch began, [members, m]
    scale: Tensor  # their ranges, [m]
    reach: float = SEARCH.reach  # of each entry's size, where it has no bounds
    generations: int = 0
    review: int = 0  # the generation at which the stretch ends; once it is past, so has the search
    gained: float = 0.0  # the most that a stretch has gained since the last polish
    polishes: int = 0

    @property
    def going(self) -> bool:
        return self.generations < self.review

    def stretched(self, patience: int) -> "Search":
        """At the start of a stretch, which is the longer the more the search has done."""
        review = self.generations + max(patience, int(SEARCH.stretch * self.generations))
        front = self.population.front(self.scale)
        return self.replace(before=front.values[front.violation == 0], review=review)

    def joined(self, new: Population, size: int) -> "Search":
        population = new.join([self.population])
        values = population.values[population.violation == population.violation.min()]
        if not values.isfinite().all():
            return self.replace(population=population.take(slice(size)))
        # An objective may be flat all along the front so far, and then takes the others' spread.
        spread = _ranges(values, self.scale)
        scale = _ranges(values[_undominated(values)], spread, SEARCH.flat_share)
        if self.generations:  # one far member, best by a trifle, must not set the units
            scale = scale.clamp(self.scale / SEARCH.rescaling, self.scale * SEARCH.rescaling)
        population = population.best(scale, size)
        scale = _ranges(population.front(scale).values, scale, SEARCH.flat_share)
        return self.replace(population=population, scale=scale)

    def gain(self) -> float:
        """How far the front now lies below that of the stretch's start, or past its ends.

        Points that only fill a gap do not count, as the corrector would find those.
        """
        now = self.population.front(self.scale)
        if not len(self.before):
            return float(now.violation[0] == 0)
        before, after = self.before / self.scale, now.values / self.scale
        depths = (_depths(before, after) - _depths(before, before)).relu()
        return float(depths.mean() + SEARCH.ends * (before.amin(0) - after.amin(0)).relu().mean())


def _depths(points: Tensor, others: Tensor) -> Tensor:
    """How far the best of the ``others`` lies below each point."""
    falls = points[:, None] - others
    return (falls.mean(2) - SEARCH.trade_off * (-falls).relu().amax(2)).amax(1)


def _ranges(values: Tensor, otherwise: Tensor, least: float = 0.0) -> Tensor:
    """Of each column, where that exceeds rounding and the ``least`` share of ``otherwise``."""
    ranges, rounding = values.amax(0) - values.amin(0), torch.finfo(values.dtype).eps ** 0.75
    return ranges.where(ranges > least * otherwise + rounding * values.abs().amax(0), otherwise)


def _box(oracle: Oracle, x: Tensor, reach: float) -> tuple[Array, Array]:
    """Where trials lie: within X's bounds or, where it has none, around these points."""
    wide = reach * oracle.extent.entry_sizes(x).median(0).values
    low, high = oracle.terms.hull(x)
    low = low.where(low.isfinite(), x.amin(0) - wide)
    high = high.where(high.isfinite(), x.amax(0) + wide)
    half = 0.499 * oracle.terms.whole(x)  # so that each whole number is as likely
    return as_array(low - half), as_array(high + half)


def tried(oracle: Oracle, parents: Population, places: Tensor, tolerances: Tensor) -> Population:
    """The objectives at each place, with y solved from its parent's."""

    def solved(rows: Population) -> Population:
        solution = lower_level(oracle).solve(
            rows.x, rows.y, torch.full_like(rows.violation, SEARCH.reduction)
        )
        y, values = solution.y, oracle.objectives(rows.x, solution.y)
        limits = oracle.constraints("upper_constraints", rows.x, y).detach()
        violation = pad(limits.where(~(limits <= tolerances), 0.0), (0, 1)).amax(1)
        sound = solution.solved & (values.sum(1) + violation).isfinite()
        return Population(rows.x, y, values, violation.where(sound, torch.inf))

    def unless_refused(rows: Population) -> Population:
        try:
            return solved(rows)
        except (ValueError, AssertionError):  # the problem refuses a place that no step would reach
            if len(rows) == 1:
                return rows.replace(violation=rows.violation + torch.inf)
        singles = [unless_refused(rows.take(slice(k, k + 1))) for k in range(len(rows))]
        return singles[0].join(singles[1:])

    # In a loop, a large batch gains nothing, and each trial would take the slowest one's steps.
    chunk = oracle.chunk if oracle.plan.batchable else min(oracle.chunk, SEARCH.looped_trials)
    return in_chunks(unless_refused, parents.replace(x=places), chunk)


def _allowed(oracle: Oracle, x: Array, like: Tensor) -> Tensor:
    return oracle.terms.rounded(oracle.terms.project(tensor_like(x, like)))


def _new_rows(places: Tensor, known: Tensor) -> Tensor:
    """The numbers of the places that repeat no earlier one, as whole numbers often do."""
    rows = enumerate(as_array(torch.cat([known, places])), -len(known))
    first = {row.tobytes(): number for number, row in reversed([*rows])}
    return torch.tensor(sorted(k for k in first.values() if k >= 0), device=places.device).long()


def probes(oracle: Oracle, parents: Population, reach: float, tolerances: Tensor) -> Population:
    """One trial around each of these."""
    random = np.random.default_rng(derive_seed(oracle.seed, "probes"))
    x = resampled(as_array(parents.x), *_box(oracle, parents.x, reach), random)
    return tried(oracle, parents, _allowed(oracle, x, parents.x), tolerances)


def generation(
    oracle: Oracle, search: Search, size: int, patience: int, least_gain: float, tolerances: Tensor
) -> Search:
    """``size`` trials, and as many survivors. A stretch must gain ``least_gain``."""
    population = search.population
    random = np.random.default_rng(derive_seed(oracle.seed, "generation", search.generations))
    box = _box(oracle, population.front(search.scale).x, search.reach)
    x, values = as_array(population.x), as_array(population.values / search.scale)
    rows, children = offspring(x, values, *box, size, random)
    parents = population.take(torch.as_tensor(rows, device=population.x.device))
    places = _allowed(oracle, children, parents.x)
    if len(new := _new_rows(places, population.x)):
        search = search.joined(tried(oracle, parents.take(new), places[new], tolerances), size)
    if (search := search.replace(generations=search.generations + 1)).going:
        return search
    search = search.replace(gained=max(search.gained, gain := search.gain()))
    # A long stretch must gain more, or the churn of a full population would keep it going.
    least_gain *= max(1.0, search.generations / SEARCH.long_search)
    return search.stretched(patience) if gain > least_gain else search
