"""Given x as a ``Front``, with no search: each measured at a solved y, or trained."""

import torch

from gmoba_torch.core.status import Status
from gmoba_torch.derivatives.batching import FIRST_ORDER
from gmoba_torch.derivatives.isolation import autograd_enabled, kept_modes
from gmoba_torch.derivatives.starts import first_start, given_starts
from gmoba_torch.methods.base import Goal, Method, Outcome, State
from gmoba_torch.methods.measurement import default_tolerance
from gmoba_torch.problem import BilevelProblem, Variable
from gmoba_torch.solving.front import Front, RunInfo
from gmoba_torch.solving.result import measured_front
from gmoba_torch.solving.starts import Starts
from gmoba_torch.training.trainings import Training


def train_points(problem: BilevelProblem, x: Variable, steps: int, seed: int = 0) -> Front:
    """The given x as a front, each with a plain training from the y of ``initial_point``."""
    with autograd_enabled(precise=False), kept_modes(problem):
        oracle, like, first_y = first_start(problem, seed=seed, batching=FIRST_ORDER)
        flat_x, rows = oracle.x_layout.flatten(x).to(like), []
        for row in flat_x:
            training = Training(oracle, row, first_y[0], steps)
            for _ in range(steps):
                training.step()
            rows.append(training.measure())
    y, values = (torch.stack([row[name] for row in rows]) for name in ("y", "objectives"))
    counts = torch.full_like(values[:, 0], steps, dtype=torch.long)
    variables = oracle.x_layout.unflatten(flat_x), oracle.y_layout.unflatten(y)
    status, names = [Status.TRAINED] * len(y), list(oracle.check.names)
    return Front(
        *variables,
        values,
        values[:, 0] * torch.nan,
        status,
        counts,
        counts < 0,
        None,
        names,
        RunInfo(),
    ).signed(oracle.maximized)


def measure_points(
    problem: BilevelProblem, x: Variable, y: Variable, tol: float | None = None
) -> Front:
    """The given x as a front, with y solved from the given guess. No step is taken."""
    with autograd_enabled():
        oracle, flat_x, flat_y = given_starts(problem, x, y)
        goal = Goal(len(flat_x), tol or default_tolerance(flat_x.dtype), 1, relative=not tol)
        state = State.at(oracle, flat_x, flat_y)
        steps = torch.zeros_like(state.residual, dtype=torch.long)
        outcome = Outcome(
            flat_x, flat_y, state.zero_adjoints(), steps + Status.MAX_STEPS.code, steps
        )
        return measured_front(oracle, outcome, goal, Starts(flat_x, flat_y), Method(), 0)
