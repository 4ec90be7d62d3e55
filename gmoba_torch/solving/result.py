"""A run's points, measured, as a ``Front``."""

from contextlib import suppress
from typing import Any

import torch

from gmoba_torch.core.budget import UNLIMITED, Limit, OutOfBudgetError
from gmoba_torch.core.status import CUT_SHORT, Status
from gmoba_torch.derivatives.checks import probe_gradients
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower import Guess
from gmoba_torch.methods.base import Comparison, FrontMethod, Goal, Method, Outcome
from gmoba_torch.methods.measurement import (
    Measured,
    agree,
    solved_at,
    tolerance_at,
    with_stationarity,
)
from gmoba_torch.problem import non_finite_data
from gmoba_torch.solving.best_seen import best_points
from gmoba_torch.solving.evidence import (
    checked,
    exchanged_codes,
    final_codes,
    finished,
    objectives_at,
)
from gmoba_torch.solving.front import Front, RunInfo
from gmoba_torch.solving.starts import Starts

_UNMEASURED = (
    "There was no time to solve y, so the objectives are at the y returned, or NaN. If y is a "
    "network, define lower_optimizer: it is then trained, with no second derivative."
)
_NOT_FEASIBLE_YET = "Some points do not meet the constraints yet; front.feasible marks the others."
_NAN_GRADIENT = (
    "Here the objectives are finite and a derivative is NaN, so no step can go on. torch.where "
    "does this if its other branch is undefined: write torch.where(y > 0, y**2.5, 0) as "
    "y.clamp_min(0)**2.5, or guard the branch's input in the same way."
)
_GIVEN_Y = (
    "With max_steps=0, the objectives are those of the given y, which does not solve the lower "
    "level at every point."
)


def measured_front(
    oracle: Oracle,
    outcome: Outcome,
    goal: Goal,
    start: Starts,
    method: Method,
    evaluations: int,
    limits: tuple[Limit, Limit] = (UNLIMITED, UNLIMITED),
) -> Front:
    """``limits`` are those of the measurement and of the checks after it."""
    names = list(oracle.check.names)
    tol = goal.tol
    if outcome.comparison is None:
        with oracle.tally.within(limits[0]):
            found, tol = _best_measured(oracle, outcome, goal, start, method)
        with oracle.tally.within(limits[1]):
            codes = exchanged_codes(outcome.codes, (found.x != outcome.x).any(1))
            evidence = _checked(oracle, outcome.replace(x=found.x, codes=codes), found, goal, start)
    else:
        evidence = _compared(outcome, outcome.comparison)
    status = [list(Status)[code] for code in evidence.pop("codes").tolist()]
    note = non_finite_data(oracle.problem) if Status.NON_FINITE in status else ""
    lost = torch.tensor([own == Status.NON_FINITE for own in status])
    if not note and evidence["objectives"].cpu()[lost].isfinite().all(1).any():
        note = _NAN_GRADIENT
    term = oracle.lower_term
    notes = evidence.pop("notes", {})
    if faults := " ".join(oracle.check.messages().values()):
        notes |= {own.value: f"{notes.get(own, '')} {faults}".strip() for own in set(status)}
    y, branches = evidence.pop("y"), evidence.get("branches")
    return Front(
        x=oracle.x_layout.unflatten(evidence.pop("x")),
        y=branches.models(evidence["preferences"]) if branches else oracle.y_layout.unflatten(y),
        status=status,
        steps=outcome.steps,
        names=names,
        info=RunInfo(
            type(method).__name__,
            tol,
            oracle.plan.name,
            evaluations,
            oracle.describe_sample(),
            note,
            notes,
            tol_given=not goal.relative,
            constrained=oracle.columns > oracle.m
            or oracle.lower_limits > 0
            or bool(term and term.has_set),
        ),
        **evidence,
    ).signed(oracle.maximized)


def _best_measured(
    oracle: Oracle, outcome: Outcome, goal: Goal, start: Starts, method: Method
) -> tuple[Measured, float]:
    """The points to return, and the stationarity that the converged ones meet."""
    given = None
    # The paper's methods and their rivals return their own iterates, as they were published.
    if start.given and isinstance(method, FrontMethod) and goal.max_steps and oracle.m > 1:
        zeros = start.y.new_zeros(len(start.y), oracle.columns, start.y.shape[1])
        given = Guess(start.x, start.y, zeros)
    found = best_points(oracle, outcome, goal, given)
    if outcome.undefined is not None and goal.preferences is None:
        # Each takes the nearest point's place, so that the front shows where it is cut off.
        slots = torch.cdist(outcome.undefined.x, found.x).argmin(1)
        found = found.put(slots, solved_at(oracle, outcome.undefined))
    tol = outcome.tolerance
    if tol is None:
        tol = tolerance_at(oracle, found, goal.tol, relative=goal.relative)
    found = with_stationarity(oracle, found, tol)
    met = found.stationarity[found.codes == Status.CONVERGED.code].tolist()
    return found, max([tol.bound, *met]) if goal.relative else goal.tol


def _checked(
    oracle: Oracle, outcome: Outcome, found: Measured, goal: Goal, start: Starts
) -> dict[str, Any]:
    """The front's fields, after the derivative check."""
    codes = final_codes(found.codes, outcome.codes)
    y, objectives = found.y, found.objectives
    late, infeasible = (found.codes == own.code for own in (Status.TIME_LIMIT, Status.INFEASIBLE))
    notes = dict.fromkeys(CUT_SHORT, _NOT_FEASIBLE_YET * bool(infeasible.any()))
    if goal.check_derivatives:
        codes, notes[Status.DERIVATIVE_MISMATCH] = checked(
            oracle, outcome.x, y, codes, stepped=goal.max_steps > 0
        )
        with suppress(OutOfBudgetError):
            probe_gradients(oracle, outcome.x.nan_to_num(0, 0, 0), y.nan_to_num(0, 0, 0))
        if oracle.check.misleads:  # with a gradient of 0, every point would count as stationary
            codes = codes.where(~finished(codes), Status.DERIVATIVE_MISMATCH.code)
    if goal.max_steps == 0 and not start.predicted:
        y, objectives = outcome.y, objectives_at(oracle, outcome.x, outcome.y)
        # The evidence is for the solved y, so it does not hold for a start with another.
        solved = agree(y, found.y) & agree(objectives, found.objectives)
        if (unsolved := (codes == Status.CONVERGED.code) & ~solved).any():
            codes, notes[Status.MAX_STEPS] = codes.where(~unsolved, Status.MAX_STEPS.code), _GIVEN_Y
    elif late.any():
        objectives[late] = objectives_at(oracle, outcome.x[late], y[late])
    if late.any():
        notes[Status.TIME_LIMIT] = notes[Status.INTERRUPTED] = _UNMEASURED
    mismatched = codes == Status.DERIVATIVE_MISMATCH.code
    plain = torch.zeros(goal.points, dtype=torch.bool, device=codes.device)
    if (marks := start.used_plain_start) is not None:  # a few starts may stand for all points
        plain = marks[torch.arange(goal.points) * len(marks) // goal.points]
    return {
        "codes": codes,
        "x": outcome.x,
        "y": y,
        "objectives": objectives.detach(),
        "stationarity": found.stationarity.masked_fill(mismatched, torch.inf),
        "violation": found.violation,
        "feasible": ~infeasible,
        "notes": {status.value: note for status, note in notes.items() if note},
        "used_plain_start": plain[goal.own][: len(codes)],
        "preferences": None if goal.preferences is None else goal.preferences.to(objectives),
    }


def _compared(outcome: Outcome, comparison: Comparison) -> dict[str, Any]:
    return {
        "codes": outcome.codes.where(outcome.codes != Status.CONVERGED.code, Status.TRAINED.code),
        "x": outcome.x,
        "y": outcome.y,
        "objectives": comparison.objectives,
        "stationarity": torch.full_like(comparison.objectives[:, 0], torch.nan),
        "used_plain_start": comparison.returned_start,
        "preferences": comparison.preferences.to(comparison.objectives),
        "untuned": comparison.untuned,
        "noise": comparison.noise,
        "branches": comparison.branches,
    }
