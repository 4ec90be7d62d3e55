"""The applications' test hypervolume, beside other tuners at equal wall time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.peers.tuners import peers_of
from gmoba_torch import metrics, plotting
from gmoba_torch.core.devices import resolve_device
from gmoba_torch.core.errors import import_extra
from gmoba_torch.derivatives.starts import first_start, random_rows
from gmoba_torch.experiments.comparison import run_cases
from gmoba_torch.experiments.paper import Contenders, Setup
from gmoba_torch.experiments.reports import Part, failures, summarize, write_files
from gmoba_torch.experiments.runs import Case, Contender, Found, Limits
from gmoba_torch.experiments.search import searched
from gmoba_torch.experiments.store import Run, RunStore
from gmoba_torch.lower import lower_level
from gmoba_torch.methods import FORUM, MOML
from gmoba_torch.plotting import draw_fronts
from gmoba_torch.problems import bundled
from gmoba_torch.problems.application import Application

APPLICATIONS: dict[str, Callable[[int], Application]] = {
    "cleaning": bundled.digits_cleaning,
    "fairness, regression": bundled.diabetes_fairness,
    "fairness, classification": partial(bundled.diabetes_fairness, task="classification"),
    "representation": bundled.digits_representation,
}
OURS, UNTUNED = "AdaptiveGMOBA", "untuned"
_TRIALS = 11  # as each baseline has a second setting to choose
_BASELINES = (
    Contender("MOML", [MOML(30, 1, steps) for steps in (5, 20)], _TRIALS, (["nu"], ["mu"])),
    Contender(
        "FORUM", [FORUM(2.5, 1, rho, 10) for rho in (0.01, 0.3)], _TRIALS, (["alpha"], ["beta"])
    ),
)


def run(setup: Setup, store: RunStore, folder: Path, added: Contenders) -> str:
    """Run every method on every application, write the files, and return the Markdown."""
    import_extra("optuna", "peers")
    results = run_cases([_case(name, setup, added) for name in APPLICATIONS], setup.seeds, store)
    rows = [{"application": row["problem"]} | row for row in results.rows()]
    text = (
        f"Mean ± standard deviation over {setup.instances} seeds. Hypervolume is of the test "
        "objectives, as a share of the box from 0 to twice the untuned model's."
    )
    columns = ["test_hypervolume", "seconds", "trials", "search_seconds"]
    parts = [Part("Results", text, [summarize(rows, ["application", "method"], columns)])]
    parts += failures(rows, ["application", "method"])
    first = [run for run in results.runs if run["seed"] == setup.seed and "test" in run]
    return write_files(folder, "applications", rows, parts, {"fronts.png": _figure(first)})


def _case(name: str, setup: Setup, added: Contenders) -> Case:
    """The others get the time that ours took, and a search on the first seed besides."""

    @cache
    def instance(seed: int) -> Application:
        return APPLICATIONS[name](seed).to(resolve_device(setup.device))

    def equal_time(limits: Limits, earlier: Mapping[str, Run]) -> Limits:
        return replace(limits, max_seconds=earlier[OURS].get("seconds", setup.seconds))

    gradient = [*_BASELINES, *(searched(label, given) for label, given in added.items())]
    starts = partial(_solved_starts, setup.points)
    others = [replace(contender, options=starts) for contender in gradient]
    others += [Contender(label, [peer]) for label, peer in peers_of(instance(setup.seed)).items()]
    return Case(
        name,
        instance,
        [
            Contender(UNTUNED, [lambda problem, *_: Found.of(problem.untuned())]),
            Contender(OURS),
            *(replace(contender, limits=equal_time) for contender in others),
        ],
        Limits(setup.points, max_seconds=setup.seconds),
        figures=partial(_figures, setup.points),
        rank=lambda run: run["validation_hypervolume"],
        search_instance=lambda _: instance(setup.seed),
    )


def _solved_starts(points: int, problem: Application, seed: int) -> dict[str, Any]:
    """The same starts as ours, with y solved beforehand."""
    oracle, like, _ = first_start(problem)
    x, y = random_rows(oracle, like, points, seed)
    y = lower_level(oracle).solve(x, y, x.new_full((len(x),), 1e-3)).y
    return {"init": (oracle.x_layout.unflatten(x), oracle.y_layout.unflatten(y))}


def _points(rows: Any) -> Any:
    return np.array(rows, dtype=float).reshape(-1, 2)


@lru_cache(maxsize=2)
def _corners(problem: Application) -> tuple[Any, Any]:
    """Twice the untuned model's objectives, on the validation and the test data."""
    untuned = problem.untuned()
    validation, test = untuned.objectives.tolist(), problem.test_objectives(untuned).tolist()
    return 2 * _points(validation)[0], 2 * _points(test)[0]


def _figures(points: int, problem: Application, found: Found) -> Run:
    """At most ``points`` points, chosen without the test data: more would be more lucky draws.

    They are the front's own models, as a peer may fit its model in another way than ``lower``.
    """
    assert found.front is not None
    front = found.front[found.front.sound_rows()]
    if len(front) > points:
        order = front.objectives[:, 0].argsort().cpu()
        front = front[order[torch.linspace(0, len(front) - 1, points).round().long()]]
    test = problem.test_objectives(front).tolist() if len(front) else []
    validation, corners = front.objectives.tolist(), _corners(problem)
    return {
        "objectives": validation,
        "validation_hypervolume": metrics.hypervolume(_points(validation) / corners[0], 1.0),
        "test": test,
        "test_hypervolume": metrics.hypervolume(_points(test) / corners[1], 1.0),
        "names": front.names,
    }


def _figure(runs: Sequence[Run]) -> Any:
    figure = plotting.new_figure(10, 8)
    for panel, name in enumerate(APPLICATIONS, 1):
        own = {run["method"]: run for run in runs if run["problem"] == name}
        axes = figure.add_subplot(2, 2, panel, title=f"{name}: test objectives")
        shown = {label: _points(run["test"]) for label, run in own.items()}
        draw_fronts(axes, shown, None, own[UNTUNED]["names"])
        corner = 2 * shown[UNTUNED][0]
        axes.set(xlim=(0, corner[0]), ylim=(-0.02 * corner[1], corner[1]))
    return figure
