"""pymoo's evolutionary methods on single-level forms of the paper's problem."""

import time
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gmoba_torch.core.errors import import_extra, require_choice
from gmoba_torch.core.weights import even_weights
from gmoba_torch.problems import Quadratic

BOUND = 5.0  # on every variable; the paper gives none
PAPER_EPSILONS = {"NSGA-II": 1.0, "NSGA-III": 1.0, "C-TAEA": 10.0}
FORMS = ("equality", "relaxed", "x only")


def evolve(
    problem: Quadratic, name: str, form: str, points: int, generations: int, seed: int = 0
) -> tuple[Tensor, Tensor, float]:
    """The feasible, undominated x and y [found, n], which may be none, and the seconds taken.

    "equality" searches (x, y) under (B + μI)y + x = 0, "relaxed" allows each entry of it the
    paper's ε, and "x only" searches x with the exact y*(x).
    """
    require_choice("name", name, PAPER_EPSILONS)
    require_choice("form", form, FORMS)
    minimize = import_extra("pymoo.optimize", "evolutionary").minimize
    task, algorithm = (
        _single_level(problem, form, PAPER_EPSILONS[name]),
        _algorithm(name, points, len(problem.A)),
    )
    began = time.perf_counter()
    best = minimize(task, algorithm, ("n_gen", generations), seed=seed).opt
    rows = np.array([entry.X for entry in ([] if best is None else best) if entry.feas])
    found = torch.as_tensor(rows).reshape(len(rows), task.n_var).to(problem.B)
    x, y = found.tensor_split([len(problem.B)], dim=1)
    return x, problem.lower_solution(x) if form == "x only" else y, time.perf_counter() - began


def _algorithm(name: str, points: int, m: int) -> Any:
    from pymoo.algorithms.moo.ctaea import CTAEA
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.algorithms.moo.nsga3 import NSGA3

    directions = even_weights(max(points, m + 1), m).numpy()
    if name == "NSGA-II":
        return NSGA2(pop_size=len(directions))
    return NSGA3(ref_dirs=directions) if name == "NSGA-III" else CTAEA(ref_dirs=directions)


def _single_level(problem: Quadratic, form: str, epsilon: float) -> Any:
    from pymoo.core.problem import Problem

    n, hessian = len(problem.B), problem.lower_hessian()
    response = -hessian.inverse()

    class SingleLevel(Problem):
        def _evaluate(self, rows: Any, out: dict[str, Any], *_: Any, **__: Any) -> None:
            z = torch.as_tensor(rows).to(hessian)
            if form == "x only":
                z = torch.cat([z, z @ response], dim=1)
            out["F"] = problem.objectives_at(z).cpu().numpy()
            if form != "x only":
                residual = (z[:, n:] @ hessian + z[:, :n]).cpu().numpy()
                if form == "equality":
                    out["H"] = residual
                else:
                    out["G"] = np.hstack([residual, -residual]) - epsilon

    return SingleLevel(
        n_var=n if form == "x only" else 2 * n,
        n_obj=len(problem.A),
        n_eq_constr=n if form == "equality" else 0,
        n_ieq_constr=2 * n if form == "relaxed" else 0,
        xl=-BOUND,
        xu=BOUND,
    )
