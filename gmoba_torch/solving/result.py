"""A run's points, measured, as a ``Front``."""

from typing import Any

import torch

from gmoba_torch.core.rows import in_chunks
from gmoba_torch.core.status import RUNNING, Status
from gmoba_torch.derivatives.isolation import autograd_enabled
from gmoba_torch.derivatives.starts import given_starts
from gmoba_torch.lower import Guess
from gmoba_torch.methods.base import Goal, Method, Outcome, State, default_tolerance
from gmoba_torch.problem import BilevelProblem, Variable, non_finite_data
from gmoba_torch.solving.arguments import objective_names
from gmoba_torch.solving.evidence import measure
from gmoba_torch.solving.front import Front, RunInfo
from gmoba_torch.solving.starts import Starts


def aims(goal: Goal) -> Any:
    """The preferences in a form that survives saving, to tell whether a stored state fits."""
    return None if goal.preferences is None else goal.preferences.round(decimals=12).tolist()


def measured_front(
    state: State, outcome: Outcome, method: Method, goal: Goal, start: Starts, names: list[str]
) -> Front:
    oracle = state.oracle
    evaluations = oracle.tally.evaluations
    guess = Guess(outcome.x, outcome.y, outcome.v)
    found = measure(oracle, guess, goal.tol)
    # A blow-up explains what else is wrong at a point, unless the problem itself is at fault.
    blew_up = (outcome.codes == Status.DIVERGED.code) & (
        found.codes == Status.LOWER_NOT_SOLVED.code
    )
    codes = torch.where((found.codes == RUNNING) | blew_up, outcome.codes, found.codes)
    status = [list(Status)[code] for code in codes.tolist()]
    y, objectives = found.y, found.objectives
    if goal.max_steps == 0:
        y = outcome.y
        at_start = in_chunks(
            lambda r: r.replace(v=oracle.at(r.x, r.y).objectives), guess, oracle.chunk
        )
        objectives = at_start.v + oracle.terms.values(outcome.x)
    plain = torch.zeros(goal.points, dtype=torch.bool, device=codes.device)
    plain = plain if start.used_plain_start is None else start.used_plain_start
    note = non_finite_data(oracle.problem) if Status.NON_FINITE in status else ""
    name = type(method).__name__
    kept = {**state.contents(), "method": name, "aims": aims(goal)} if method.keeps_state else {}
    return Front(
        oracle.x_layout.unflatten(outcome.x),
        oracle.y_layout.unflatten(y),
        objectives.detach(),
        found.stationarity,
        status,
        outcome.steps,
        plain[goal.rank :: goal.ranks][: len(status)],
        None if goal.preferences is None else goal.preferences.to(objectives),
        names,
        RunInfo(name, goal.tol, oracle.plan.name, evaluations, oracle.describe_sample(), note),
        kept,
    )


def measure_points(problem: BilevelProblem, x: Variable, y: Variable) -> Front:
    """The given x as a front, with y solved from the given guess. No step is taken."""
    with autograd_enabled():
        oracle, flat_x, flat_y = given_starts(problem, x, y)
        state = State.at(oracle, flat_x, flat_y)
        goal = Goal(len(flat_x), default_tolerance(flat_x.dtype), 1)
        steps = torch.zeros_like(state.residual, dtype=torch.long)
        outcome = Outcome(
            flat_x, flat_y, state.zero_adjoints(), steps + Status.MAX_STEPS.code, steps
        )
        start = Starts(flat_x, flat_y)
        return measured_front(state, outcome, Method(), goal, start, objective_names(oracle))
