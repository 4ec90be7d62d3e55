"""The one search of step sizes, the same for every method that has some.

A comparison is fair only if no method loses by a poor step size. The search is a pattern search on
the powers of 2 of the steps for x and for y. It starts from the given steps, and from those that
suit the problem's curvature, and ranks its trials by hypervolume. While its best step is the
longest or the shortest that it has tried, it goes on in that direction.
"""

import dataclasses
import time
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch

from gmoba_torch.core.budget import Limit
from gmoba_torch.core.errors import InputError
from gmoba_torch.derivatives.isolation import autograd_enabled, kept_modes
from gmoba_torch.derivatives.starts import random_rows
from gmoba_torch.experiments.results import BestKnown
from gmoba_torch.experiments.runs import SEARCH_SEED, Contender, Judge
from gmoba_torch.experiments.store import REFUSED, Run
from gmoba_torch.lower.spectral import worst_curvatures
from gmoba_torch.methods import Method

TRIALS, _WHOLE = 7, 3  # short ones, and whole ones
_MOST_BEYOND = 12  # further ones of each, for a best step that keeps lying at the edge
_STARTS, _ESTIMATE_SECONDS = 10, 60  # for measuring the curvature
# Powers of 2 for the steps of x and of y, in the order in which they are tried.
_MOVES = ((2, 0), (-2, 0), (1, 0), (-1, 0), (0, -1), (0, 1), (-4, 0), (4, 0))
_RETREATS = ((-3, -1), (-6, -2), (-9, -4))  # from a setting that diverges
_LAST_MOVES, _LAST_RETREATS = ((-1, 0), (1, 0), (0, -1)), ((-2, 0), (-1, -1))


class _Place(NamedTuple):
    """The first settings by their number, with steps that are doubled so many times."""

    origin: int
    x: int = 0
    y: int = 0


def settings_of(name: str, given: Any) -> list[Any]:
    """A user's method, or a list of its settings, as a list."""
    settings = list(given) if isinstance(given, list | tuple) else [given]
    if not settings or not all(isinstance(setting, Method) for setting in settings):
        raise InputError(
            f"The method {name!r} must be an instance of gmoba_torch.methods.Method, such as "
            f"SOBA(), or a list of them, but got {given!r}."
        )
    return settings


def searched(name: str, given: Any, *, search: bool = True) -> Contender:
    """A user's method, whose step sizes are searched if all are at their defaults.

    Of a list of settings, each is tried as it is. None is the default method.
    """
    settings: list[Any] = [None] if given is None else settings_of(name, given)
    if given is None or not search:
        return Contender(name, settings)
    if len(settings) > 1:
        return Contender(name, settings, len(settings))
    (method,) = settings
    defaults = {field.name: field.default for field in dataclasses.fields(method)}
    for_x = [name for name in method.x_step_sizes if name in defaults]
    for_y = [name for name in method.y_step_sizes if name in defaults]
    left = [type(defaults[n]) is float and getattr(method, n) == defaults[n] for n in for_x + for_y]
    if not (left and all(left)):
        return Contender(name, settings)
    return Contender(name, settings, TRIALS, (for_x, for_y))


def estimated_steps(judge: Judge) -> Run:
    """α and β that suit the curvature at a few starts, and the evaluations that they took."""
    oracle, steps = judge.oracle, None
    before = oracle.tally.evaluations
    limit = oracle.tally.within(Limit(time.monotonic() + _ESTIMATE_SECONDS))
    # A search can do without them.
    with suppress(Exception), limit, autograd_enabled(), kept_modes(judge.problem):
        x, y = random_rows(oracle, judge.like, _STARTS, SEARCH_SEED)
        even = x.new_full((len(x), oracle.m), 1 / oracle.m)
        alpha, beta = worst_curvatures(oracle, x, y, even).steps(x)
        both = torch.stack([alpha.median(), beta.min()])  # one step for y must suit every start
        steps = both.tolist() if both.isfinite().all() else None
    return {"steps": steps, "evaluations": oracle.tally.evaluations - before}


def search(
    contender: Contender,
    trial: Callable[[Any, bool], Run],
    estimate: Callable[[], Run],
    rank: Callable[[Run], Any] | None,
) -> tuple[Any, Run]:
    """The best setting, and the search's cost. ``trial`` takes a setting, and whether it is short.

    Short trials try the given settings, then steps that suit the curvature, and then each time the
    first untried neighbour of the best so far. As they favour long steps, three whole trials go
    on from that best. With no more trials than settings, all are whole.
    """
    origins = list(contender.settings)
    spent: list[Run] = []

    def method(place: _Place) -> Any:
        origin = origins[place.origin]
        powers = zip(contender.steps, (place.x, place.y), strict=True)
        steps = {n: getattr(origin, n) * 2.0**k for names, k in powers if k for n in names}
        return _with(origin, steps)

    def tried(places: Iterable[_Place], *, short: bool) -> dict[_Place, Run]:
        runs: dict[_Place, Run] = {}
        for place in places:
            try:
                setting = method(place)
            except ValueError:  # the method refuses such a step
                runs[place] = {"objectives": []}
            else:
                runs[place] = trial(setting, short)
        spent.extend(runs.values())
        return runs

    def outward(best: _Place, runs: dict[_Place, Run], stride: int) -> list[tuple[int, int]]:
        """The moves past each edge of the tried steps at which the best one lies."""
        kin = [own for own in runs if own.origin == best.origin]
        kin, moves = kin if len(kin) > 1 else list(runs), []
        for axis, names in enumerate(() if _has_failed(runs[best]) else contender.steps):
            for name in names[:1]:
                own, *tried = (
                    getattr(origins[p.origin], name) * 2.0 ** p[1 + axis] for p in (best, *kin)
                )
                signs = [1] * (min(tried) < own == max(tried)) + [-1] * (
                    min(tried) == own < max(tried)
                )
                moves += [(0, sign) if axis else (stride * sign, 0) for sign in signs]
        return moves

    def go_on(runs: dict[_Place, Run], stride: int, *, short: bool) -> None:
        for _ in range(_MOST_BEYOND):
            best = _best(runs, rank)
            if not (places := _untried(best, outward(best, runs, stride), contender, runs)):
                return
            runs |= tried(places, short=short)

    given = [_Place(number) for number in range(len(origins))]
    estimation: Run = {}
    moves: Sequence[tuple[int, int]]
    if any(contender.steps) and contender.trials > len(origins):
        runs = tried(given, short=True)
        if all(run.get("status") == REFUSED for run in runs.values()):
            return origins[0], {}
        if (estimation := estimate())["steps"]:
            pairs = zip(contender.steps, estimation["steps"], strict=True)
            steps = {name: step for names, step in pairs for name in names}
            with suppress(ValueError):
                origins += [_with(own, steps) for own in contender.settings]
            runs |= tried(map(_Place, range(len(given), len(origins))), short=True)
        for _ in range(contender.trials - len(runs)):
            best = _best(runs, rank)
            moves = _RETREATS + _MOVES if _has_failed(runs[best]) else _MOVES
            runs |= tried(_untried(best, moves, contender, runs), short=True)
        go_on(runs, 2, short=True)
        first = _best(runs, rank)
        whole = tried([first], short=False)
        for _ in range(_WHOLE - 1):
            best = _best(whole, rank)
            centre, moves = best, _LAST_MOVES
            if _has_failed(whole[best]):
                centre, moves = first, _LAST_RETREATS
            whole |= tried(_untried(centre, moves, contender, whole), short=False)
    else:
        whole = tried(given, short=False)
    go_on(whole, 1, short=False)
    chosen = method(_best(whole, rank))
    totals = {
        f"search_{unit}": sum(run.get(unit) or 0 for run in [*spent, estimation])
        for unit in ("evaluations", "seconds")
    }
    return chosen, {"search_trials": len(spent), **totals}


def _with(method: Any, steps: Mapping[str, float]) -> Any:
    rounded = {name: float(f"{step:.3g}") for name, step in steps.items()}
    return dataclasses.replace(method, **rounded) if steps else method


def _untried(
    place: _Place, moves: Sequence[tuple[int, int]], contender: Contender, runs: Container[_Place]
) -> list[_Place]:
    """The first such neighbour, if there is one."""
    for_x, for_y = map(bool, contender.steps)
    near = (_Place(place.origin, place.x + x * for_x, place.y + y * for_y) for x, y in moves)
    return [own for own in near if own not in runs][:1]


def _has_failed(run: Run) -> bool:
    return bool(run.get("diverged")) or not run["objectives"]


def _best(runs: Mapping[_Place, Run], rank: Callable[[Run], Any] | None) -> _Place:
    known = BestKnown(run["objectives"] for run in runs.values())

    def usual(run: Run) -> tuple[float, ...]:
        share = round(known.share(run["objectives"]), 3)
        distance = 0.0 if share else known.distance(run["objectives"])
        finished = run["converged"] == run["points"]
        effort = run["evaluations"] if finished else run["stationarity"] or 0
        return not run["diverged"], share, -distance, finished, -effort

    def order(place: _Place) -> tuple[Any, ...]:
        if not runs[place]["objectives"]:  # among these, the latest origin with the shortest steps
            return False, place.origin, -place.x - place.y
        return True, (rank or usual)(runs[place])

    return max(runs, key=order)
