"""The loop over problems, seeds and methods. Every finished run goes through the store."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from gmoba_torch.core.errors import InputError
from gmoba_torch.core.rows import as_array
from gmoba_torch.experiments.comparison.attempt import attempt, described
from gmoba_torch.experiments.comparison.judge import Judge
from gmoba_torch.experiments.comparison.plan import SEARCH_SEED, Case, Contender, Limits
from gmoba_torch.experiments.comparison.results import Results
from gmoba_torch.experiments.comparison.search import estimated_steps, search
from gmoba_torch.experiments.signature import signature
from gmoba_torch.experiments.store import Run, RunStore
from gmoba_torch.experiments.timing import device_name
from gmoba_torch.fingerprint import probe
from gmoba_torch.problem import BilevelProblem, placement
from gmoba_torch.problems import Quadratic

DENSE = 990  # points of an exact front; a whole lattice for m = 3
SEARCHED = " (searched)"
_REFERENCE = Limits(50, max_seconds=20.0, max_steps=3000)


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
                plain = replace(self.case, figures=None)
                limits = replace(_REFERENCE, points=count)
                run = attempt(plain, judge, Contender(""), None, limits, None)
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
        self.case, self.store, self.say = case, store, say
        given = (thing for own in case.contenders for thing in (*own.settings, own.init))
        self.codes = {id(thing): signature(thing) for thing in given}
        self.chosen: dict[int, tuple[Any, Run]] = {}
        self.said = ""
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
            if (said := f"Running {self.case.name} {place}: {label}") != self.said:
                self.say(said)
            self.said = said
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
                own = whole.shortened() if short else whole
                return self._run(instance, contender, own, None, setting)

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
                if contender.once and seed != seeds[0]:
                    continue
                limits = contender.limits(case.limits, earlier) if contender.limits else case.limits
                setting, cost = self._setting(contender, limits)
                run = earlier[contender.name] = self._run(
                    instance, contender, limits, seed, setting
                )
                labels = {"problem": case.name, "method": contender.name}
                labels |= {"initializer": contender.initializer} if contender.initializer else {}
                budget = {k: getattr(limits, k) for k in ("max_evaluations", "max_seconds")}
                yield labels | {"seed": seed} | run | cost | budget | {"key": instance.signature}


def run_cases(
    cases: Sequence[Case], seeds: Sequence[int], store: RunStore | None = None
) -> Results:
    """Run every contender of every case for every seed. Without a store, nothing is kept."""
    with tempfile.TemporaryDirectory() as scratch:
        say: Any = tqdm.write if store else lambda _: None
        runners = [_CaseRunner(case, store or RunStore(scratch, {}), say) for case in cases]
        runs: list[Run] = []
        descriptions: dict[str, Run] = {}
        while runners:  # a finished case lets go of its problem
            runner = runners.pop(0)
            runs += list(runner.runs(seeds))
            descriptions |= runner.descriptions
    return Results(runs, descriptions)
