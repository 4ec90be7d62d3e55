"""The experiment ``figures``: the paper's gradient methods beside the evolutionary ones."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.peers.evolutionary import FORMS, PAPER_EPSILONS, on_quadratic
from gmoba_torch.experiments.comparison import run_cases
from gmoba_torch.experiments.paper import Contenders, Setup, quadratic_case, write_tables
from gmoba_torch.experiments.results import Results, curves_figure, panels_figure
from gmoba_torch.experiments.runs import Contender
from gmoba_torch.experiments.store import Run, RunStore


def run(setup: Setup, store: RunStore, folder: Path, added: Contenders) -> str:
    """Run every method, write the files, and return the Markdown."""
    cases = [quadratic_case("figures", setup, m, added) for m in setup.objectives]
    peers = _evolutionary(setup.generations)
    cases = [replace(case, contenders=[*case.contenders, *peers]) for case in cases]
    return write_tables("figures", setup, run_cases(cases, setup.seeds, store), folder, _plots)


def _evolutionary(generations: int) -> list[Contender]:
    """Each algorithm on both constrained forms, and one on x."""
    pairs = [(name, form) for form in FORMS[:2] for name in PAPER_EPSILONS]
    return [
        Contender(
            f"{name}, {form}", [partial(on_quadratic, name, form, generations)], unchanged=True
        )
        for name, form in (*pairs, ("NSGA-II", "x only"))
    ]


def _plots(results: Results, problem: str) -> dict[str, Any]:
    """The first instance's fronts beside the exact one, and the gradient methods' curves."""
    runs = [run for run in results.runs if run["problem"] == problem]
    seed, exact = runs[0]["seed"], results.best_known(problem)

    def points(run: Run, key: str = "objectives") -> Any:
        return np.array(run.get(key, []), dtype=float).reshape(-1, exact.shape[1])

    gradient = [run for run in runs if "feasible_points" not in run]
    shown = {
        "fronts": {
            run["method"]: {"found": points(run)} for run in gradient if run["seed"] == seed
        },
        "evolutionary": {
            run["method"]: {"at y*(x)": points(run), "at its own y": points(run, "own_objectives")}
            for run in runs
            if "feasible_points" in run and run["seed"] == seed
        },
    }
    panels = {k: panels_figure(own, exact, None, "exact front") for k, own in shown.items() if own}
    return {"convergence": curves_figure(gradient), **panels}
