"""The paper's tables and figures, each from one call."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch

from gmoba_torch.core.errors import import_extra, require_choice
from gmoba_torch.core.storage import PathLike
from gmoba_torch.experiments import applications, evolutionary, report
from gmoba_torch.experiments.contenders import Contenders, OwnMethods, paper_contenders, with_own
from gmoba_torch.experiments.instance import Instance
from gmoba_torch.experiments.setup import Setup
from gmoba_torch.experiments.store import Run, RunStore
from gmoba_torch.methods import GMOBA, AdaptiveGMOBA, Method

SETUPS = {
    "table1": Setup(),
    "table3": Setup(objectives=(3,)),
    "table4": Setup(
        n=1000, objectives=(2, 3), instances=1, max_steps=1500, search=False, training_steps=40
    ),
    "losses": Setup(n=5, instances=1),
    "figures": Setup(instances=1),
    "applications": Setup(points=9, instances=3),
}
_SEARCH_POINTS = 10
_SEARCH_SIZE = 100  # the spectra do not depend on n, so steps found at this size carry over

Entry = tuple[str, Callable[[Instance], Run], str]  # a label, its run, and what identifies it


def run_experiment(
    name: str, output_dir: PathLike, setup: Setup | None = None, methods: OwnMethods | None = None
) -> str:
    """Run an experiment, or continue it from the finished runs in ``output_dir``.

    Writes ``results.csv``, ``results.md`` and plots there, and returns the Markdown.

    Args:
        name: table1, table3, table4, losses, figures or applications.
        setup: by default, the experiment's full size.
        methods: further methods by name; each an instance, or a list of settings to search.
    """
    require_choice("experiment", name, SETUPS)
    setup, folder = setup or SETUPS[name], Path(output_dir)
    contenders = with_own(paper_contenders(), methods)
    if name == "figures":
        import_extra("pymoo", "evolutionary")
    extensible = ("instances", "search", "objectives")  # these only add runs
    shared = {
        key: value for key, value in dataclasses.asdict(setup).items() if key not in extensible
    }
    store = RunStore(folder, {"experiment": name, **shared})
    if name == "applications":
        return applications.compare(setup, store, folder, methods)
    rows: list[Run] = []
    exact = {}
    for m in setup.objectives:
        entries = list(_entries(name, setup, m, contenders, set(methods or ()), store))
        for seed in range(setup.seed, setup.seed + setup.instances):
            instance = cache(partial(Instance, setup, m, seed))
            for label, run, key in entries:
                found = store.get(f"m={m} instance {seed}: {key}", partial(_on, instance, run))
                rows.append({"m": m, "instance": seed, "method": label, **found})
            if seed == setup.seed:
                exact[m] = store.get(f"m={m} exact front", partial(_on, instance, _exact_front))[
                    "objectives"
                ]
    return report.write(name, setup, rows, exact, folder)


def _on(instance: Callable[[], Instance], run: Callable[[Instance], Run]) -> Run:
    return run(instance())


def _exact_front(instance: Instance) -> Run:
    return {"objectives": instance.front.tolist()}


def _entry(label: str, method: Method, **options: Any) -> Entry:
    key = f"{label.removesuffix(report.SEARCHED)} {method!r}"
    return label, partial(Instance.run, method=method, **options), key


def _entries(
    name: str, setup: Setup, m: int, contenders: Contenders, own: set[str], store: RunStore
) -> Iterator[Entry]:
    for label, settings in contenders.items():
        if name == "losses" and label not in {"gMOBA", *own}:
            continue
        yield _entry(label, settings[0])
        if setup.search and name.startswith("table") and len(settings) > 1:
            yield _entry(label + report.SEARCHED, _best_setting(label, settings, setup, m, store))
    if name == "losses":
        yield from (
            _entry(f"L2O-gMOBA, {loss}", GMOBA(), loss=loss) for loss in ("L1", "L2", "L3", "L4")
        )
        return
    yield _entry("L2O-gMOBA", GMOBA(), loss="L1")
    if name == "table1":
        yield _entry("gMOBA, stops at d_p 0.05", GMOBA(), near=0.05)
    yield _entry("AdaptiveGMOBA", AdaptiveGMOBA())
    if name == "figures":
        forms = [(a, form) for form in evolutionary.FORMS[:2] for a in evolutionary.PAPER_EPSILONS]
        for algorithm, form in (*forms, ("NSGA-II", "x only")):
            label = f"{algorithm}, {form}"
            yield label, partial(_evolved, algorithm=algorithm, form=form), label


def _best_setting(
    label: str, settings: Sequence[Method], setup: Setup, m: int, store: RunStore
) -> Method:
    """The purest setting, with hypervolume breaking ties, on an instance that no table uses."""
    small = dataclasses.replace(setup, n=min(setup.n, _SEARCH_SIZE))
    instance = cache(partial(Instance, small, m, setup.seed + 10_000))

    def quality(method: Method) -> tuple[float, float]:
        run = partial(Instance.run, method=method, points=min(setup.points, _SEARCH_POINTS))
        found = store.get(f"m={m} search: {label} {method!r}", partial(_on, instance, run))
        return found["purity"], found["hypervolume"]

    return max(settings, key=quality)


def _evolved(instance: Instance, algorithm: str, form: str) -> Run:
    setup, problem = instance.setup, instance.problem
    x, y, seconds = evolutionary.evolve(
        problem, algorithm, form, setup.points, setup.generations, instance.seed
    )
    found = {"seconds": seconds, "feasible_points": len(x)}
    if not len(x):
        return {**found, "note": "no feasible point", "objectives": []}
    own = problem.objectives_at(torch.cat([x, y], dim=1))
    return {**found, **instance.score(x, y), "own_objectives": own.tolist()}
