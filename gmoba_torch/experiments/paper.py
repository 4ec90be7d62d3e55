"""The paper's tables and figures, each a configuration of the runner."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.devices import resolve_device
from gmoba_torch.core.errors import import_extra, require_choice
from gmoba_torch.core.output_folder import claimed
from gmoba_torch.core.status import Status
from gmoba_torch.core.storage import PathLike
from gmoba_torch.experiments import applications, evolutionary, report
from gmoba_torch.experiments.comparison.files import FILES
from gmoba_torch.experiments.comparison.plan import Case, Contender, Found, Limits
from gmoba_torch.experiments.comparison.runner import SEARCHED, run_cases
from gmoba_torch.experiments.contenders import Contenders, OwnMethods, paper_contenders, with_own
from gmoba_torch.experiments.exact import exact
from gmoba_torch.experiments.setup import Setup
from gmoba_torch.experiments.store import Run, RunStore
from gmoba_torch.l2o.initializer import PAPER_STEPS, L2OInitializer
from gmoba_torch.methods import GMOBA, AdaptiveGMOBA, FrontMethod, Method, State
from gmoba_torch.problems import Quadratic
from gmoba_torch.stopping import ObjectiveChange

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
_NEAR = 0.05  # the paper's other stop, on d_p


def run_experiment(
    name: str,
    output_dir: PathLike,
    setup: Setup | None = None,
    methods: OwnMethods | None = None,
    *,
    overwrite: bool = False,
) -> str:
    """Run an experiment, or continue it from the finished runs in ``output_dir``.

    Writes ``results.csv``, ``.md``, ``.tex``, ``.html`` and plots there, and returns the Markdown.

    Args:
        name: table1, table3, table4, losses, figures or applications.
        setup: by default, the experiment's full size.
        methods: further methods by name; each an instance, or a list of settings to search.
        overwrite: run all anew, and replace the earlier runs and files once that has ended.
    """
    require_choice("experiment", name, SETUPS)
    setup = setup or SETUPS[name]
    contenders = with_own(paper_contenders(), methods)
    if name == "figures":
        import_extra("pymoo", "evolutionary")
    extensible = ("instances", "search", "objectives")  # these only add runs
    shared = {key: value for key, value in asdict(setup).items() if key not in extensible}
    with claimed(output_dir, "comparison", FILES, overwrite=overwrite, resume=True) as output:
        store = RunStore.of(output, {"experiment": name, **shared})
        if name == "applications":
            return applications.run_applications(setup, store, output, methods)
        cases = [_case(name, setup, m, contenders, set(methods or ())) for m in setup.objectives]
        results = run_cases(cases, setup.seeds, store)
        return report.write(name, setup, results, Path(output))


def _case(name: str, setup: Setup, m: int, contenders: Contenders, own: set[str]) -> Case:
    """The search takes the purest setting, on a small instance that no table uses."""

    def instance(n: int, seed: int) -> Quadratic:
        return Quadratic.random(n, m, setup.mu, seed).to(resolve_device(setup.device))

    return Case(
        f"m={m}",
        partial(instance, setup.n),
        list(_contenders(name, setup, contenders, own)),
        Limits(setup.points, max_steps=setup.max_steps),
        figures=_scores,
        rank=lambda run: (run["purity"], run["hypervolume"]),
        search_instance=lambda seed: instance(min(setup.n, _SEARCH_SIZE), setup.seed + seed),
        search_limits=lambda limits: replace(limits, points=min(limits.points, _SEARCH_POINTS)),
        reference=True,
        curves=True,
    )


def _contenders(name: str, setup: Setup, listed: Contenders, own: set[str]) -> Iterator[Contender]:
    def entry(label: str, settings: Sequence[Method], **options: Any) -> Contender:
        if isinstance(settings[0], FrontMethod):  # it takes no stop rule, and ends by itself
            return Contender(label, settings, limits=lambda limits, _: Limits(limits.points))
        made = partial(_options, setup, **options)
        return Contender(label, settings, options=made, unchanged=label not in own)

    for label, settings in listed.items():
        if name == "losses" and label not in {"gMOBA", *own}:
            continue
        yield (plain := entry(label, settings))
        if setup.search and name.startswith("table") and len(settings) > 1:
            yield replace(plain, name=label + SEARCHED, trials=len(settings))
    if name == "losses":
        losses = ("L1", "L2", "L3", "L4")
        yield from (entry(f"L2O-gMOBA, {loss}", [GMOBA()], loss=loss) for loss in losses)
        return
    yield entry("L2O-gMOBA", [GMOBA()], loss="L1")
    if name == "table1":
        yield entry(f"gMOBA, stops at d_p {_NEAR}", [GMOBA()], near=True)
    yield entry("AdaptiveGMOBA", [AdaptiveGMOBA()])
    if name == "figures":
        forms = [(a, form) for form in evolutionary.FORMS[:2] for a in evolutionary.PAPER_EPSILONS]
        for algorithm, form in (*forms, ("NSGA-II", "x only")):
            peer = partial(evolutionary.on_quadratic, algorithm, form, setup.generations)
            yield Contender(f"{algorithm}, {form}", [peer], unchanged=True)


def _options(
    setup: Setup, problem: Quadratic, seed: int, loss: str | None = None, near: bool = False
) -> dict[str, Any]:
    """The paper's stop rule. ``loss`` adds L2O-gMOBA, and ``near`` the stop on d_p."""
    settled, known = ObjectiveChange(), exact(problem)
    targets = known.lifted(known.pareto_set) if near else None

    def settled_or_near(before: State, after: State) -> Tensor:
        assert targets is not None
        distance = torch.cdist(known.lifted(after.flat_x), targets).amin(1) / setup.n
        return settled(before, after) | (distance < _NEAR)

    network = _trained(setup, problem, seed, loss) if loss else None
    return {"stop": settled_or_near if near else settled, "init": network}


def _trained(setup: Setup, problem: Quadratic, seed: int, loss: str) -> L2OInitializer:
    from gmoba_torch.l2o import training  # Lightning is slow to import

    settings = training.TrainingSettings(
        kind="paper", layers=setup.layers, loss=loss, steps=PAPER_STEPS, batch_size=4, seed=seed
    )
    return training.train_initializer(
        problem, settings, max_steps=setup.training_steps, device=setup.device, progress=False
    )


def _scores(problem: Quadratic, found: Found) -> Run:
    if (front := found.front) is not None:
        failed = torch.tensor([status.failed for status in front.status], device=front.x.device)
        # Feasibility is of the method's own y, which the front has replaced by y*(x).
        y = {"flat_y": front.y, **front.method_state}["flat_y"]
        return {
            "steps": float(front.steps.cpu().double().mean()),
            "at_step_cap": front.status.count(Status.MAX_STEPS),
            **exact(problem).score(front.x, y, failed),
        }
    if not len(found.x):
        return {"feasible_points": 0}
    own = problem.objectives_at(torch.cat([found.x, found.y], dim=1)).tolist()
    scores = exact(problem).score(found.x, found.y)
    return {"feasible_points": len(found.x), **scores, "own_objectives": own}
