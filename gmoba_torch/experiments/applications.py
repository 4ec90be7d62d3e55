"""The applications' test hypervolume, beside MOML, FORUM and Optuna at equal wall time."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from gmoba_torch import metrics, plotting
from gmoba_torch.core.devices import resolve_device
from gmoba_torch.core.errors import import_extra
from gmoba_torch.core.figures import draw_fronts
from gmoba_torch.core.storage import write_atomically, write_csv
from gmoba_torch.derivatives.starts import first_start, given_starts, random_rows
from gmoba_torch.experiments.contenders import Contenders, OwnMethods, with_own
from gmoba_torch.experiments.instance import timed_solve
from gmoba_torch.experiments.setup import Setup
from gmoba_torch.experiments.store import Run, RunStore
from gmoba_torch.experiments.tables import markdown, summarize
from gmoba_torch.lower import lower_level
from gmoba_torch.lower.spectral import largest_lower_curvature
from gmoba_torch.methods import FORUM, MOML, Method
from gmoba_torch.problems import bundled
from gmoba_torch.problems.application import Application
from gmoba_torch.solving.front import Front
from gmoba_torch.solving.result import measure_points

# Each application, with how far from the untuned x Optuna searches.
APPLICATIONS: dict[str, tuple[Callable[[int], Application], float]] = {
    "cleaning": (bundled.digits_cleaning, 4.0),
    "fairness, regression": (bundled.diabetes_fairness, 2.0),
    "fairness, classification": (partial(bundled.diabetes_fairness, task="classification"), 2.0),
    "representation": (bundled.digits_representation, 0.5),
}
OURS, UNTUNED = "AdaptiveGMOBA", "untuned"


def compare(setup: Setup, store: RunStore, folder: Path, own: OwnMethods | None) -> str:
    """Run every method on every application, write the files, and return the Markdown."""
    import_extra("optuna", "peers")
    rows, figure = [], plotting.new_figure(10, 8)
    for panel, name in enumerate(APPLICATIONS, 1):
        for seed, problem, runs in _runs(name, setup, store, own):
            corner = _corner(runs[UNTUNED]["test"])
            rows += [
                {
                    "application": name,
                    "seed": seed,
                    "method": label,
                    "test_hypervolume": _volume(run["test"], corner),
                }
                | {key: run.get(key) for key in ("seconds", "trials", "settings")}
                for label, run in runs.items()
            ]
            if seed == setup.seed:
                axes = figure.add_subplot(2, 2, panel, title=f"{name}: test objectives")
                shown = {label: _points(run["test"]) for label, run in runs.items()}
                draw_fronts(axes, shown, None, problem.objective_names())
                axes.set(xlim=(0, corner[0]), ylim=(-0.02 * corner[1], corner[1]))
    text = (
        f"# applications\n\nMean ± standard deviation over {setup.instances} seeds. Hypervolume is "
        "of the test objectives, as a share of the box from 0 to twice the untuned model's.\n\n"
    ) + markdown(
        summarize(rows, ["application", "method"], ["test_hypervolume", "seconds", "trials"])
    )
    write_csv(folder / "results.csv", rows)
    write_atomically(folder / "results.md", text)
    plotting.save_figure(figure, folder / "fronts.png")
    return text


def _runs(
    name: str, setup: Setup, store: RunStore, own: OwnMethods | None
) -> Iterator[tuple[int, Application, dict[str, Run]]]:
    """Each seed's runs. The others get the time that ours took, and a step search besides."""
    make, reach = APPLICATIONS[name]
    chosen: dict[str, Method] = {}
    for seed in range(setup.seed, setup.seed + setup.instances):
        problem, prefix = make(seed).to(resolve_device(setup.device)), f"{name}, seed {seed}"
        runs = {UNTUNED: store.get(f"{prefix}: {UNTUNED}", partial(_untuned, problem))}
        runs[OURS] = store.get(f"{prefix}: {OURS}", partial(_ours, problem, setup))
        seconds, corner = runs[OURS]["seconds"], _corner(runs[UNTUNED]["validation"])
        for label, settings in with_own(_baselines(problem), own).items():
            if label not in chosen:
                trial = partial(_gradient_method, problem, setup, seconds / 4)
                tried = [
                    store.get(f"{name}, search: {label} {i}", partial(trial, s))
                    for i, s in enumerate(settings)
                ]
                chosen[label] = settings[
                    int(np.argmax([_volume(run["validation"], corner) for run in tried]))
                ]
            runs[label] = store.get(
                f"{prefix}: {label}",
                partial(_gradient_method, problem, setup, seconds, chosen[label]),
            )
        runs["Optuna"] = store.get(
            f"{prefix}: Optuna", partial(_optuna, problem, setup, seconds, reach, seed)
        )
        yield seed, problem, runs


def _points(rows: Any) -> Any:
    return np.array(rows, dtype=float).reshape(-1, 2)


def _corner(untuned: Any) -> Any:
    return 2 * _points(untuned)[0]


def _volume(rows: Any, corner: Any) -> float:
    return metrics.hypervolume(_points(rows) / corner, 1.0)


def _result(problem: Application, front: Front, seconds: float | None, points: int) -> Run:
    """At most ``points`` points, chosen without the test data: more would be more lucky draws."""
    front = front[front.sound_rows()]
    if len(front) > points:
        order = front.objectives[:, 0].argsort().cpu()
        front = front[order[torch.linspace(0, len(front) - 1, points).round().long()]]
    test = problem.test_objectives(front).tolist() if len(front) else []
    return {"seconds": seconds, "validation": front.objectives.tolist(), "test": test}


def _untuned(problem: Application) -> Run:
    return _result(problem, problem.untuned(), None, 1)


def _ours(problem: Application, setup: Setup) -> Run:
    return _result(
        problem, *timed_solve(problem, setup.points, max_seconds=setup.seconds), setup.points
    )


def _baselines(problem: Application) -> Contenders:
    """Eight settings each, with a lower-level step that suits the problem's curvature."""
    oracle, x, y = first_start(problem)
    beta = 1 / float(largest_lower_curvature(oracle, x, y)[0])
    return {
        "MOML": [MOML(nu, beta, steps) for nu, steps in product((0.3, 10.0, 300.0, 1e4), (5, 20))],
        "FORUM": [
            FORUM(k * beta, beta, rho, 10) for k, rho in product((0.1, 0.5, 2.5, 12.5), (0.1, 1.0))
        ],
    }


def _gradient_method(problem: Application, setup: Setup, seconds: float, method: Method) -> Run:
    """From the same starts as ours, with y solved beforehand and off the clock."""
    oracle, like, _ = first_start(problem)
    x, y = random_rows(oracle, like, setup.points, 0)
    y = lower_level(oracle).solve(x, y, x.new_full((len(x),), 1e-3))[0]
    starts = oracle.x_layout.unflatten(x), oracle.y_layout.unflatten(y)
    front, spent = timed_solve(
        problem, method=method, init=starts, max_seconds=seconds, max_steps=10**9
    )
    return {**_result(problem, front, spent, setup.points), "settings": repr(method)}


def _optuna(problem: Application, setup: Setup, seconds: float, reach: float, seed: int) -> Run:
    """NSGA-II over all of x, from the untuned model. Each trial fits y anew."""
    optuna = import_extra("optuna", "peers")
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    oracle, start, zeros = given_starts(
        problem, *tree_map(lambda t: t[None], problem.untuned_point())
    )
    space = {
        str(j): optuna.distributions.FloatDistribution(-reach, reach) for j in range(start.shape[1])
    }
    sampler = optuna.samplers.NSGAIISampler(population_size=20, seed=seed)
    study = optuna.create_study(directions=["minimize"] * oracle.m, sampler=sampler)
    study.enqueue_trial(dict.fromkeys(space, 0.0))
    tried: list[tuple[Tensor, Tensor]] = []
    began = time.perf_counter()
    while not tried or time.perf_counter() - began < seconds:
        trial = study.ask(space)
        x = start + start.new_tensor(list(map(trial.params.get, space)))
        y = lower_level(oracle).solve(x, zeros, x.new_full((1,), 1e-3))[0]
        point = oracle.x_layout.unflatten(x[0]), oracle.y_layout.unflatten(y[0])
        # Without the prior on x, under which the untuned model would beat every random trial.
        study.tell(trial, [float(v) for v in problem.objectives_on(problem.validation, *point)])
        tried.append((x, y))
    spent = time.perf_counter() - began
    x, y = (
        torch.cat(part) for part in zip(*(tried[t.number] for t in study.best_trials), strict=True)
    )
    front = measure_points(problem, oracle.x_layout.unflatten(x), oracle.y_layout.unflatten(y))
    return {**_result(problem, front, spent, setup.points), "trials": len(tried)}
