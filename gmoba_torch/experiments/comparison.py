"""``compare``, and the loop behind it, the paper's tables and the benchmarks of solvers.

``compare`` turns a user's problems and methods into ``Case``s. ``run_cases`` goes through their
seeds and contenders: it searches a contender's step sizes once, and then runs it on each instance.
Every run and every trial goes through the store, so that a second call repeats none of them.
"""

import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from tqdm.auto import tqdm

from gmoba_torch.core.devices import resolve_device, seeded_draw
from gmoba_torch.core.errors import InputError, require_count
from gmoba_torch.core.output_folder import claimed
from gmoba_torch.core.rows import as_array
from gmoba_torch.core.storage import PathLike
from gmoba_torch.experiments.reports import FILES
from gmoba_torch.experiments.results import Results
from gmoba_torch.experiments.runs import SEARCH_SEED, Case, Contender, Judge, Limits, attempt
from gmoba_torch.experiments.search import estimated_steps, search, searched
from gmoba_torch.experiments.store import Run, RunStore, described, signature
from gmoba_torch.experiments.timing import device_name
from gmoba_torch.fingerprint import probe
from gmoba_torch.methods import default_method
from gmoba_torch.problem import BilevelProblem, placement, require_problem
from gmoba_torch.problems import Quadratic, get_problem
from gmoba_torch.solving.solve import check_limits
from gmoba_torch.solving.starts import check_init

DENSE = 990  # points of an exact front; a whole lattice for m = 3
SEARCHED = " (searched)"
_REFERENCE = Limits(50, max_seconds=20.0, max_steps=3000)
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
    check_limits(max_evaluations=max_evaluations, max_seconds=max_seconds, tol=tol)
    if max_steps is not None:
        require_count("max_steps", max_steps)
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
        labelled = {str(name): thing for name, thing in given.items()}
    else:
        listed = given if isinstance(given, list | tuple) else [given]
        labelled = {_label(thing): thing for thing in listed}
        if len(labelled) < len(listed):
            raise InputError(f"Two of the {what} have one name. Give them as a dict, by label.")
    if not labelled:
        raise InputError(f"{what} is empty. Give at least one.")
    return labelled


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


class Instance:
    """One problem. Its signature is taken first, as running it may change what it holds."""

    def __init__(self, case: Case, problem: BilevelProblem) -> None:
        self.case, self.problem = case, problem
        # The probe sees a file that the problem reads as it runs.
        self.signature = signature(signature(problem), probe(problem))

    @cached_property
    def judge(self) -> Judge:
        return Judge(self.problem, self.case.limits, self.case.allowance)

    def description(self) -> Run:
        """The objectives' names and signs, their values at the start, and any reference front."""
        judge, points, start = self.judge, self.case.limits.points, None
        exact, reference = self._exact_front(), []
        if self.case.reference and not judge.trains:
            starts = judge.starts(points, 0)
            if starts.sound.any():
                start = np.median(starts.objectives[starts.sound], 0).tolist()
            if exact is None:
                count = points if judge.oracle.m == 1 else max(points, _REFERENCE.points)
                limits = replace(_REFERENCE, points=count)
                run = attempt(self.case, judge, Contender(""), None, limits, None)
                reference = run["objectives"]
        return {
            "names": list(judge.oracle.check.names),
            "signs": [-1 if more else 1 for more in judge.oracle.maximized],
            "start": start,
            "exact": exact is not None,
            "objectives": exact or reference,
        }

    def _exact_front(self) -> Any:
        # A subclass may have other objectives.
        if self.case.reference and type(self.problem) is Quadratic:
            with suppress(InputError):  # with g or X there is no exact front
                return as_array(self.problem.exact_front(DENSE)).tolist()
        return None


class _CaseRunner:
    def __init__(self, case: Case, store: RunStore, say: Callable[[str], None]) -> None:
        self.case, self.store = case, store
        self.say = lru_cache(maxsize=1)(say)  # a search's trials are announced once
        given = (thing for each in case.contenders for thing in (*each.settings, each.init))
        self.codes = {id(thing): signature(thing) for thing in given}
        self.chosen: dict[int, tuple[Any, Run]] = {}
        self.latest: Instance | None = None
        self.descriptions: dict[str, Run] = {}

    def _instance(self, problem: BilevelProblem) -> Instance:
        if self.latest is not None and self.latest.problem is problem:
            return self.latest
        return Instance(self.case, problem)

    @cached_property
    def _search_instance(self) -> Instance:
        return self._instance((self.case.search_instance or self.case.instance)(SEARCH_SEED))

    def _stored(self, name: str, instance: Instance, work: Callable[[], Run], *key: Any) -> Run:
        device = device_name(placement(instance.problem, []).device)
        return self.store.get(name, work, signature(repr((instance.signature, device, *key))))

    def _run(
        self,
        instance: Instance,
        contender: Contender,
        limits: Limits,
        seed: int | None,
        setting: Any,
    ) -> Run:
        """With no seed, it is a trial of the search."""
        label = contender.name.removesuffix(SEARCHED)
        label += f" from {contender.initializer}" if contender.initializer else ""
        place = "search" if seed is None else f"instance {seed}"
        name = f"{self.case.name} {place}: {label} {described(setting)}".strip()

        def work() -> Run:
            self.say(f"Running {self.case.name} {place}: {label}")
            return attempt(self.case, instance.judge, contender, setting, limits, seed)

        if contender.unchanged and self.store.has(name):
            return self.store.get(name, work)
        # A setting that the search has made has the code of the given ones.
        origins = [setting] if id(setting) in self.codes else contender.settings
        codes = [self.codes[id(thing)] for thing in (*origins, contender.init)]
        return self._stored(name, instance, work, codes, limits)

    def _setting(self, contender: Contender, limits: Limits) -> tuple[Any, Run]:
        """The one to run, and the cost of finding it. One search serves all seeds."""
        if not contender.trials:
            return contender.settings[0], {}
        if id(contender) not in self.chosen:
            instance, name = self._search_instance, f"{self.case.name} search: curvature"
            whole = self.case.search_limits(limits) if self.case.search_limits else limits

            def trial(setting: Any, short: bool) -> Run:
                budget = whole.shortened() if short else whole
                return self._run(instance, contender, budget, None, setting)

            def estimate() -> Run:
                return self._stored(name, instance, lambda: estimated_steps(instance.judge))

            self.chosen[id(contender)] = search(contender, trial, estimate, self.case.rank)
        return self.chosen[id(contender)]

    def runs(self, seeds: Sequence[int]) -> Iterator[Run]:
        case = self.case
        for seed in seeds:
            self.latest = instance = self._instance(case.instance(seed))
            self.descriptions[instance.signature] = self._stored(
                f"{case.name} reference", instance, instance.description, case.limits.points
            )
            earlier: dict[str, Run] = {}
            for contender in case.contenders:
                limits = contender.limits(case.limits, earlier) if contender.limits else case.limits
                setting, cost = self._setting(contender, limits)
                run = self._run(instance, contender, limits, seed, setting)
                earlier[contender.name] = run
                labels = {"problem": case.name, "method": contender.name}
                labels |= {"initializer": contender.initializer} if contender.initializer else {}
                budget = {k: getattr(limits, k) for k in ("max_evaluations", "max_seconds")}
                yield labels | {"seed": seed} | run | cost | budget | {"key": instance.signature}


def run_cases(
    cases: Sequence[Case], seeds: Sequence[int], store: RunStore | None = None
) -> Results:
    """Run every contender of every case for every seed. Without a store, nothing is kept."""
    runs: list[Run] = []
    descriptions: dict[str, Run] = {}
    say: Any = tqdm.write if store else lambda _: None
    with tempfile.TemporaryDirectory() as scratch:
        runners = [_CaseRunner(case, store or RunStore(scratch, {}), say) for case in cases]
        while runners:  # a finished case lets go of its problem
            runner = runners.pop(0)
            runs += list(runner.runs(seeds))
            descriptions |= runner.descriptions
    return Results(runs, descriptions)
