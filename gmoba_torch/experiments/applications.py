"""The applications' test hypervolume, beside other tuners at equal wall time."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gmoba_torch import metrics, plotting
from gmoba_torch.core.devices import resolve_device
from gmoba_torch.core.errors import import_extra
from gmoba_torch.core.figures import draw_fronts
from gmoba_torch.core.storage import write_atomically, write_csv
from gmoba_torch.derivatives.starts import first_start, random_rows
from gmoba_torch.experiments.contenders import OwnMethods, with_own
from gmoba_torch.experiments.instance import timed_solve
from gmoba_torch.experiments.setup import Setup
from gmoba_torch.experiments.store import Run, RunStore
from gmoba_torch.experiments.tables import markdown, summarize
from gmoba_torch.experiments.tuners import Peer, peers_of
from gmoba_torch.lower import lower_level
from gmoba_torch.lower.spectral import largest_lower_curvature
from gmoba_torch.methods import FORUM, MOML, Method
from gmoba_torch.problems import bundled
from gmoba_torch.problems.application import Application
from gmoba_torch.solving.front import Front

APPLICATIONS: dict[str, Callable[[int], Application]] = {
    "cleaning": bundled.digits_cleaning,
    "fairness, regression": bundled.diabetes_fairness,
    "fairness, classification": partial(bundled.diabetes_fairness, task="classification"),
    "representation": bundled.digits_representation,
}
_FACTOR, _WIDEST = 5.0, 6  # between a search's steps for x, and how many it may add at an edge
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
    chosen: dict[str, Method] = {}
    for seed in range(setup.seed, setup.seed + setup.instances):
        problem = APPLICATIONS[name](seed).to(resolve_device(setup.device))
        prefix = f"{name}, seed {seed}"
        runs = {UNTUNED: store.get(f"{prefix}: {UNTUNED}", partial(_untuned, problem))}
        runs[OURS] = store.get(f"{prefix}: {OURS}", partial(_ours, problem, setup))
        seconds, corner = runs[OURS]["seconds"], _corner(runs[UNTUNED]["validation"])
        if not chosen:
            score = partial(
                _score, store, name, partial(_gradient_method, problem, setup, seconds / 4), corner
            )
            families = _baselines(problem)
            chosen = {
                label: max((_inside(kind, score) for kind in kinds), key=score)
                for label, kinds in families.items()
            }
            added = with_own(dict.fromkeys(families, ()), own)
            chosen |= {
                label: max(settings, key=score) for label, settings in added.items() if settings
            }
        for label, method in chosen.items():
            runs[label] = store.get(
                f"{prefix}: {label} {method!r}",
                partial(_gradient_method, problem, setup, seconds, method),
            )
        for label, peer in peers_of(problem).items():
            runs[label] = store.get(
                f"{prefix}: {label}", partial(_peer, peer, problem, setup, seconds, seed)
            )
        yield seed, problem, runs


def _score(
    store: RunStore, name: str, run: Callable[[Method], Run], corner: Any, method: Method
) -> float:
    return _volume(
        store.get(f"{name}, search: {method!r}", partial(run, method))["validation"], corner
    )


def _inside(kind: Callable[[float], Method], score: Callable[[Method], float]) -> Method:
    """The best step for x, on a grid that widens until the best is not at its edge."""
    powers = [-1, 0, 1]
    for _ in range(_WIDEST + 1):
        best = max(powers, key=lambda power: (score(kind(_FACTOR**power)), -abs(power)))
        if min(powers) < best < max(powers):
            break
        powers.append(best + (1 if best == max(powers) else -1))
    return kind(_FACTOR**best)


def _peer(peer: Peer, problem: Application, setup: Setup, seconds: float, seed: int) -> Run:
    began = time.perf_counter()
    front, trials = peer(problem, seconds, seed)
    return {**_result(problem, front, time.perf_counter() - began, setup.points), "trials": trials}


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


def _baselines(problem: Application) -> dict[str, list[Callable[[float], Method]]]:
    """Two settings each, as functions of the step for x. y's step suits the problem's curvature."""
    oracle, x, y = first_start(problem)
    beta = float(f"{1 / float(largest_lower_curvature(oracle, x, y)[0]):.4g}")

    def moml(steps: int, factor: float) -> Method:
        return MOML(30 * factor, beta, steps)

    def forum(rho: float, factor: float) -> Method:
        return FORUM(2.5 * beta * factor, beta, rho, 10)

    return {
        "MOML": [partial(moml, steps) for steps in (5, 20)],
        "FORUM": [partial(forum, rho) for rho in (0.01, 0.3)],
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
