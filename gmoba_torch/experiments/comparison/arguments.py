"""From a user's problems and methods to the runner's plan."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from gmoba_torch.core.devices import resolve_device, seeded_draw
from gmoba_torch.core.errors import InputError, require_count, require_number
from gmoba_torch.core.output_folder import claimed
from gmoba_torch.core.storage import PathLike
from gmoba_torch.experiments.comparison.files import FILES
from gmoba_torch.experiments.comparison.plan import SEARCH_SEED, Case, Contender, Limits
from gmoba_torch.experiments.comparison.results import Results
from gmoba_torch.experiments.comparison.runner import run_cases
from gmoba_torch.experiments.comparison.search import searched
from gmoba_torch.experiments.store import RunStore
from gmoba_torch.methods import default_method
from gmoba_torch.problem import BilevelProblem, require_problem
from gmoba_torch.problems import get_problem
from gmoba_torch.solving.starts import check_init

_EVALUATIONS_A_POINT = 1000


def compare(
    problems: Any,
    methods: Any,
    *,
    initializers: Mapping[str, Any] | None = None,
    seeds: int | Sequence[int] = 3,
    points: int = 20,
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    max_steps: int | None = None,
    tol: float | None = None,
    search: bool = True,
    device: str | None = None,
    dtype: torch.dtype | None = None,
    output_dir: PathLike | None = None,
    overwrite: bool = False,
) -> Results:
    """Run every method on every problem, from every initializer and for every seed.

    Args:
        problems: a problem, a name for ``problems.get_problem``, a list of these, or a dict by
            label. A sampler, or a list inside the dict, is a family: each seed takes one member.
        methods: a ``Method``, a list, or a dict by label. None is the default method. A list inside
            the dict holds settings for the search to try.
        initializers: by label, what ``solve`` takes as ``init``. None is the plain start.
        seeds: a count from 0, or the seeds themselves.
        max_evaluations, max_seconds, max_steps: the budget of each run. Without any, it is 1,000
            evaluations for each point, or a network's usual steps.
        tol: the stationarity at which a point has converged, as for ``solve``.
        search: whether a method whose step sizes are at their defaults gets ten trial runs.
        device, dtype: where each problem is moved to, in place.
        output_dir: for the tables, the plots and each finished run. The same call then goes on
            after an interruption, and runs anew whatever has other code or data.
        overwrite: run all anew, and replace the earlier runs and files once that has ended.
    """
    require_count("points", points)
    for name, count in (("max_evaluations", max_evaluations), ("max_steps", max_steps)):
        if count is not None:
            require_count(name, count)
    for name, amount in (("max_seconds", max_seconds), ("tol", tol)):
        if amount is not None:
            require_number(name, amount, zero=name == "tol")
    if not isinstance(search, bool):
        raise InputError(f"search must be true or false, but got {search!r}.")
    chosen, place = _seeds(seeds), device and resolve_device(device)
    contenders = _contenders(methods, initializers, search)

    def placed(problem: BilevelProblem) -> BilevelProblem:
        require_problem(problem)
        problem = problem.to(dtype) if dtype else problem
        return problem.to(place) if place else problem

    cases = []
    for name, source in _labelled("problems", problems).items():
        instance = _instances(source, placed)
        limits = Limits(points, max_evaluations, max_seconds, max_steps, tol)
        trains = default_method(instance(chosen[0])).first_order
        if not (max_evaluations or max_seconds or max_steps or trains):
            limits = Limits(points, _EVALUATIONS_A_POINT * points, tol=tol)
        cases.append(Case(name, instance, contenders, limits, reference=True, curves=True))
    if output_dir is None:
        return run_cases(cases, chosen)
    with claimed(output_dir, "comparison", FILES, overwrite=overwrite, resume=True) as output:
        results = run_cases(cases, chosen, RunStore.of(output, {"experiment": "comparison"}))
        results.write(output)
    return results


def _seeds(seeds: Any) -> list[int]:
    if not isinstance(seeds, Iterable):
        require_count("seeds", seeds)
        seeds = range(seeds)
    seeds = list(seeds)
    for seed in seeds:
        require_count("Each of seeds", seed, 0)
    if not seeds or len(set(seeds)) < len(seeds) or SEARCH_SEED in seeds:
        raise InputError(
            f"seeds must be different numbers, without {SEARCH_SEED}, which the search uses."
        )
    return [int(seed) for seed in seeds]


def _labelled(what: str, given: Any) -> dict[str, Any]:
    if isinstance(given, Mapping):
        found = {str(name): own for name, own in given.items()}
    else:
        listed = given if isinstance(given, list | tuple) else [given]
        found = {_label(own): own for own in listed}
        if len(found) < len(listed):
            raise InputError(f"Two of the {what} have one name. Give them as a dict, by label.")
    if not found:
        raise InputError(f"{what} is empty. Give at least one.")
    return found


def _label(thing: Any) -> str:
    if thing is None or isinstance(thing, str):
        return thing or "auto"
    return str(getattr(thing, "__name__", type(thing).__name__))


def _instances(
    source: Any, placed: Callable[[Any], BilevelProblem]
) -> Callable[[int], BilevelProblem]:
    """From a seed to its problem. A family that holds members out is judged on those."""
    source = get_problem(source) if isinstance(source, str) else source
    source = getattr(source, "held_out_members", source)
    if isinstance(source, Sequence) and len(source):
        return lambda seed: placed(source[-1 if seed == SEARCH_SEED else seed % len(source)])
    if isinstance(source, torch.nn.Module | type) or not callable(source):
        problem = placed(source)
        return lambda seed: problem
    return lambda seed: placed(seeded_draw(source, "comparison", seed))


def _contenders(methods: Any, initializers: Any, search: bool) -> list[Contender]:
    inits: Any = {None: None} if initializers is None else _labelled("initializers", initializers)
    for init in inits.values():
        check_init(init)
    return [
        replace(searched(name, given, search=search), initializer=label, init=init)
        for name, given in _labelled("methods", methods).items()
        for label, init in inits.items()
    ]
