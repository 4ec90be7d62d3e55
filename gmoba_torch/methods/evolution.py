"""NSGA-II's variation and selection (Deb et al., 2002), as functions of arrays.

Crossover, mutation and crowding are pymoo's, and the sorting is moocore's. pymoo's own algorithm
objects could be stored only by pickling, and their generation outlasts a small problem's.
"""

from importlib import import_module

import moocore
import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import RBFInterpolator

from gmoba_torch.core.rows import Array

Index = NDArray[np.int_]

_CROSSED, _RESAMPLED = 0.6, 0.25  # shares of the offspring; the rest are only mutated
_CROSSOVER_INDEX, _MUTATION_INDICES = 15.0, (5.0, 20.0, 20.0, 100.0)  # a larger one stays nearer
_NEIGHBOURS = 8
_PAST_BOUNDS = 0.08  # of the box, so that a draw sometimes lands on a bound
_CANDIDATES, _SMOOTHING, _NOVELTY = 200, 1e-3, 0.3  # of ``promising``
_SHORTEST = 0.01  # of the box: the least move of all entries at once


def ranking(values: Array, violation: Array, augmentation: float, count: int) -> Index:
    """``count`` row numbers, best first: the feasible by rank and crowding, the rest by violation.

    Of equal rows only the first is kept. Under ``augmentation``, one that buys a trifle with much
    counts as dominated.
    """
    crowding = import_module("pymoo.operators.survival.rank_and_crowding.metrics")
    order = np.lexsort((*values.T, violation))
    repeated = (values[order[1:]] == values[order[:-1]]).all(1) & (
        np.diff(violation[order].clip(None, 1e300)) == 0
    )
    rows = order[np.append(True, ~repeated)]
    ranks, room = np.zeros(len(values)), np.zeros(len(values))
    if len(feasible := rows[violation[rows] == 0]) and values.shape[1] > 1:
        own = values[feasible]
        ranks[feasible] = moocore.pareto_rank(own + augmentation * own.sum(1, keepdims=True))
        # Crowding decides among the best, and in the rank that only partly survives.
        for rank in {0, np.sort(ranks[feasible])[:count][-1]}:
            if len(alike := feasible[ranks[feasible] == rank]) > 2:
                room[alike] = crowding.calc_crowding_distance(values[alike])
    return rows[np.lexsort((-room[rows], ranks[rows], violation[rows]))][:count]


def resampled(x: Array, low: Array, high: Array, random: np.random.Generator) -> Array:
    """Each row with one entry drawn anew in the box or, for some, with all entries moved.

    The first finds a better basin of that entry. The second leaves a saddle or a plateau, and half
    of those move all entries the same way.
    """
    count, size = x.shape
    drawn = low + (high - low) * random.uniform(-_PAST_BOUNDS, 1 + _PAST_BOUNDS, x.shape)
    one = np.arange(size) == random.permutation(max(count, size))[:count, None] % size
    signs = np.where(
        np.arange(count)[:, None] % 8,
        random.normal(size=x.shape),
        random.choice([-1, 1], (count, 1)),
    )
    moved = x + (high - low) / 2 * _SHORTEST ** random.random((count, 1)) ** 2 * signs
    return np.where(np.arange(count)[:, None] % 4, np.where(one, drawn, x), moved).clip(low, high)


def offspring(
    x: Array, values: Array, low: Array, high: Array, count: int, random: np.random.Generator
) -> tuple[Index, Array]:
    """Each child's first parent, and its x, for a population in the order of ``ranking``."""
    sbx, pm = (
        import_module(f"pymoo.operators.{name}") for name in ("crossover.sbx", "mutation.pm")
    )
    x, (first, second) = x.clip(low, high), random.integers(len(x), size=(2, 2, count)).min(0)
    # Half mate with a neighbour on the front, whose good entries suit the same trade-off.
    values = np.nan_to_num(values, nan=0, posinf=0, neginf=0)
    near = np.abs(values[first[::2], None] - values).sum(2).argsort(1)[:, : _NEIGHBOURS + 1]
    second[::2] = near[np.arange(len(near)), random.integers(near.shape[1], size=len(near))]
    children, crossed, mutated = x[first], int(_CROSSED * count), int((1 - _RESAMPLED) * count)
    index, half = np.full((crossed, 1), _CROSSOVER_INDEX), np.full((crossed, 1), 0.5)
    pairs = np.stack([x[first[:crossed]], x[second[:crossed]]])
    children[:crossed] = sbx.cross_sbx(pairs, low, high, index, half, half, random_state=random)[0]
    indices = random.choice(_MUTATION_INDICES, mutated)
    chances = np.full(mutated, 1 / x.shape[1])
    for rows, surely in ((slice(crossed), False), (slice(crossed, mutated), True)):
        own = children[rows], low, high, indices[rows], chances[rows] / (2 - surely), surely
        children[rows] = pm.mut_pm(*own, random_state=random)
    children[mutated:] = resampled(children[mutated:], low, high, random)
    return first, children


def promising(
    x: Array, values: Array, low: Array, high: Array, random: np.random.Generator
) -> Array:
    """Offspring of the trials so far, best first, for trials so costly that each should be chosen.

    A smoothed radial basis function predicts their objectives. They are ranked by how far those lie
    below the front, plus their distance from all trials (Regis and Shoemaker, 2007).
    """
    ends = values[values.argmin(0)] if values.shape[1] > 1 else values
    values = (values - values.min(0)) / np.where(np.ptp(ends, axis=0) > 0, np.ptp(ends, axis=0), 1)
    order = ranking(values, np.zeros(len(x)), 0.0, max(len(x) // 3, 2))
    children = offspring(x[order], values[order], low, high, _CANDIDATES, random)[1]
    known, new = ((rows - low) / np.where(high > low, high - low, 1) for rows in (x, children))
    spline = RBFInterpolator(
        known, values.clip(None, 2), smoothing=_SMOOTHING, degree=0, kernel="linear"
    )
    depths = (values[:, None] - spline(new)).max(2).min(0)
    distances = np.linalg.norm(known[:, None] - new, axis=2).min(0)
    return children[np.argsort(-depths - _NOVELTY * random.random() * distances)]
