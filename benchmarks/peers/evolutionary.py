"""pymoo's evolutionary methods as peers, on single-level forms of our problems."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from pymoo.algorithms.moo.ctaea import CTAEA
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.nsga3 import NSGA3
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.util.ref_dirs import get_reference_directions

from gmoba_torch.core.errors import require_choice
from gmoba_torch.core.rows import tensor_like
from gmoba_torch.core.weights import even_weights
from gmoba_torch.experiments.runs import Found, Limits
from gmoba_torch.experiments.store import Run
from gmoba_torch.problems import Quadratic
from gmoba_torch.problems.published import Published

BOUND = 5.0  # on every variable; the paper gives none
PAPER_EPSILONS = {"NSGA-II": 1.0, "NSGA-III": 1.0, "C-TAEA": 10.0}
FORMS = ("equality", "relaxed", "x only")
_POPULATION = 50  # for a published front with two objectives


def on_quadratic(
    name: str, form: str, generations: int, problem: Quadratic, limits: Limits, seed: int = 0
) -> Found:
    """The feasible, undominated x and y [found, n], which may be none.

    "equality" searches (x, y) under (B + μI)y + x = 0, "relaxed" allows each entry of it the
    paper's ε, and "x only" searches x with the exact y*(x).
    """
    require_choice("name", name, PAPER_EPSILONS)
    require_choice("form", form, FORMS)
    task = _single_level(problem, form, PAPER_EPSILONS[name])
    algorithm = _algorithm(name, limits.points, len(problem.A))
    result = _minimize(task, algorithm, ("n_gen", generations), limits, seed)
    best = result.opt
    rows = np.array([entry.X for entry in ([] if best is None else best) if entry.feas])
    found = torch.as_tensor(rows).reshape(len(rows), task.n_var).to(problem.B)
    x, y = found.tensor_split([len(problem.B)], dim=1)
    y = problem.lower_solution(x) if form == "x only" else y
    columns: Run = {"feasible_points": len(x)}
    if len(x):
        columns["own_objectives"] = problem.objectives_at(torch.cat([x, y], dim=1)).tolist()
    return Found(x, y, result.algorithm.evaluator.n_eval, figures=columns)


def on_published(problem: Published, limits: Limits, seed: int) -> Found:
    """On x itself, with no lower level: by NSGA-II, or NSGA-III for m > 2."""
    size = len(problem.mixer)
    m = len(problem.objectives(torch.full((size,), 0.5)))

    def evaluate(self: Any, x: Any, out: dict[str, Any], *_: Any, **__: Any) -> None:
        out["F"] = problem.objectives(torch.from_numpy(x)).numpy()

    task = type("Plain", (Problem,), {"_evaluate": evaluate})(n_var=size, n_obj=m, xl=0, xu=1)
    algorithm = _algorithm("NSGA-II", _POPULATION, m) if m == 2 else NSGA3(_directions(m))
    result = _minimize(task, algorithm, ("n_eval", limits.max_evaluations), limits, seed)
    x = tensor_like(result.X, problem.mixer)
    # Its own values count, as y equals x only up to rounding, which a root would magnify.
    figures = {"objectives": result.F.tolist()}
    return Found(x, x, result.algorithm.evaluator.n_eval, figures=figures)


@lru_cache
def _directions(m: int) -> Any:
    return get_reference_directions("energy", m, 100, seed=1)


def _minimize(task: Any, algorithm: Any, end: tuple[str, Any], limits: Limits, seed: int) -> Any:
    """Until ``end``, or for the limits' seconds if they have some."""
    end = end if limits.max_seconds is None else ("time", limits.max_seconds)
    return minimize(task, algorithm, end, seed=seed)


def _algorithm(name: str, points: int, m: int) -> Any:
    directions = even_weights(max(points, m + 1), m).numpy()
    if name == "NSGA-II":
        return NSGA2(pop_size=len(directions))
    return NSGA3(ref_dirs=directions) if name == "NSGA-III" else CTAEA(ref_dirs=directions)


def _single_level(problem: Quadratic, form: str, epsilon: float) -> Any:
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
