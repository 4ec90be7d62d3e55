"""A run's points, measured, as a ``Front``.

Each point is first exchanged for any better one that the run was given or has passed on its way.
The stationarity is then measured, and the derivatives are checked.
"""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.budget import UNLIMITED, Limit, OutOfBudgetError
from gmoba_torch.core.status import CUT_SHORT, RUNNING, Status
from gmoba_torch.core.weights import normalized, ray_volumes
from gmoba_torch.derivatives.checks import probe_gradients
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower import Guess
from gmoba_torch.methods import measurement
from gmoba_torch.methods.base import Comparison, FrontMethod, Goal, Method, Outcome
from gmoba_torch.problem import non_finite_data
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
            searched=outcome.searched,
            constrained=oracle.columns > oracle.m
            or oracle.lower_limits > 0
            or oracle.terms.has_integers
            or bool(term and term.has_set),
        ),
        **evidence,
    ).signed(oracle.maximized)


def _best_measured(
    oracle: Oracle, outcome: Outcome, goal: Goal, start: Starts, method: Method
) -> tuple[measurement.Measured, float]:
    """The points to return, and the stationarity that the converged ones meet."""
    given = None
    # The paper's methods and their rivals return their own iterates, as they were published.
    if start.given and isinstance(method, FrontMethod) and goal.max_steps and oracle.m > 1:
        given = Guess(start.x, start.y, outcome.v.new_zeros(len(start.x), *outcome.v.shape[1:]))
    found = best_points(oracle, outcome, goal, given)
    if outcome.undefined is not None and goal.preferences is None:
        # Each takes the nearest point's place, so that the front shows where it is cut off.
        slots = torch.cdist(outcome.undefined.x, found.x).argmin(1)
        found = found.put(slots, measurement.solved_at(oracle, outcome.undefined))
    tol = outcome.tolerance
    if tol is None:
        tol = measurement.tolerance_at(oracle, found, goal.tol, relative=goal.relative)
    found = measurement.with_stationarity(oracle, found, tol)
    met = found.stationarity[found.codes == Status.CONVERGED.code].tolist()
    return found, max([tol.bound, *met]) if goal.relative else goal.tol


def _checked(
    oracle: Oracle, outcome: Outcome, found: measurement.Measured, goal: Goal, start: Starts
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
        oracle.check.note_x(found.gradients.nan_to_num(0).abs().sum((0, 1)))
        with suppress(OutOfBudgetError):
            probe_gradients(oracle, outcome.x.nan_to_num(0, 0, 0), y.nan_to_num(0, 0, 0))
        # With a gradient of 0, every point would count as stationary.
        if outcome.searched and not notes[Status.DERIVATIVE_MISMATCH]:
            oracle.check.note_search()
        elif oracle.check.misleads:
            codes = codes.where(~finished(codes), Status.DERIVATIVE_MISMATCH.code)
    # Counts and whole numbers have no stationarity, so only the search can say that it has ended.
    if oracle.terms.has_integers or (outcome.searched and oracle.check.misleads):
        cut_short = torch.isin(outcome.codes, codes.new_tensor([own.code for own in CUT_SHORT]))
        ended = outcome.codes.where(cut_short, Status.SETTLED.code)
        codes = ended.where(finished(codes) | (codes == Status.STALLED.code), codes)
    if goal.max_steps == 0 and not start.predicted:
        y, objectives = outcome.y, objectives_at(oracle, outcome.x, outcome.y)
        # The evidence is for the solved y, so it does not hold for a start with another.
        solved = measurement.agree(y, found.y) & measurement.agree(objectives, found.objectives)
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
        "multipliers": found.multipliers + 0.0 if oracle.lower_limits else None,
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


_LEAST_GAIN = 1e-4  # of the hypervolume
_TIED, _BEYOND = 1e-5, 0.02  # of an objective's range
_UNUSABLE = Status.NON_FINITE, Status.INFEASIBLE, Status.TIME_LIMIT


def best_points(
    oracle: Oracle, outcome: Outcome, goal: Goal, given: Guess | None
) -> measurement.Measured:
    """The outcome's points at a solved y, and no worse than the feasible ``given`` starts."""
    unfinished = any((outcome.codes == status.code).any() for status in CUT_SHORT)
    # The starts are solved first, so that they are known even if the time then runs out.
    rivals = [measurement.solved_at(oracle, given)] if given is not None and unfinished else []
    final = measurement.solved_at(oracle, Guess(outcome.x, outcome.y, outcome.v))
    spreads = goal.preferences is None and goal.ranks == 1 and oracle.m > 1

    def exchanges(others: Tensor) -> dict[int, int]:
        found = _for_dominating(final, others, goal)
        # A finished front is even and reaches its ends, which costs it some hypervolume.
        if spreads and (unfinished or found or _reach_farther(others, final)):
            values, sound = final.objectives.clone(), final.sound
            values[list(found)], sound[list(found)] = others[list(found.values())], True
            found |= _for_hypervolume(values.cpu(), sound.cpu(), others.cpu())
        return found

    def promising(guess: Guess, estimates: Tensor) -> None:
        if rows := sorted(set(exchanges(estimates).values())):
            rivals.append(
                measurement.solved_at(oracle, guess.take(torch.tensor(rows, device=guess.x.device)))
            )

    seen = outcome.starts
    if seen and oracle.m == 1:  # each point is a search of its own, and has its own rival
        rough = seen.values.where((seen.usable & seen.feasible)[:, None], torch.nan)
        rivals = [measurement.solved_at(oracle, seen.guess)] if exchanges(rough) else []
    elif seen:
        promising(seen.guess, seen.values.where((seen.usable & seen.feasible)[:, None], torch.nan))
    if given is not None and not unfinished:
        with suppress(OutOfBudgetError):
            promising(given, objectives_at(oracle, given.x, given.y))
    if not rivals:
        return final
    others = rivals[0].join(rivals[1:])
    if given is not None and unfinished and others.codes[0] == Status.TIME_LIMIT.code:
        # Nothing could be measured, so nothing is known to beat the starts.
        return others.take(
            torch.arange(len(final), device=final.x.device) * len(given) // len(final)
        )
    chosen = exchanges(others.objectives.where(others.sound[:, None], torch.nan))
    if not chosen:
        return final
    slots, rows = torch.tensor([*chosen.items()], device=final.x.device).T
    return final.put(slots, others.take(rows))


def _reach_farther(others: Tensor, final: measurement.Measured) -> bool:
    """Whether some of ``others`` [count, m] lie clearly past the ends of the final points."""
    if not len(values := final.objectives[final.sound]):
        return False
    return bool((others < values.amin(0) - _BEYOND * (values.amax(0) - values.amin(0))).any())


def _for_dominating(final: measurement.Measured, others: Tensor, goal: Goal) -> dict[int, int]:
    """From a final point's row to a row of ``others`` [count, m] that beats it in every objective.

    A point without usable objectives loses to any. Of several, its preference chooses.
    """
    lost = torch.isin(final.codes, final.codes.new_tensor([own.code for own in _UNUSABLE]))
    bar, m = final.objectives.masked_fill(lost[:, None], torch.inf), others.shape[1]
    if not len(known := others[others.isfinite().all(1)]):
        return {}
    # A point that is nearly as good stays, as its stationarity may be far better.
    both = torch.cat([known, final.objectives[final.sound]])
    rounding = _TIED * (both.amax(0) - both.amin(0)) * (m > 1)
    wins = (others + rounding + 16 * torch.finfo(bar.dtype).eps * others.abs() < bar[:, None]).all(
        2
    )
    wins &= (lost | (final.codes == RUNNING))[:, None]
    if m == 1:
        return {row: row for row in wins.diagonal().nonzero()[:, 0].tolist()}
    wanted = goal.all_preferences(m)[goal.own][: len(final)].to(others)
    regrets = (wanted[:, None] * normalized(others, known).to(others)).amax(2)
    best = regrets.where(wins, torch.inf).argmin(1).tolist()
    return {slot: best[slot] for slot in wins.any(1).nonzero()[:, 0].tolist()}


def _for_hypervolume(values: Tensor, sound: Tensor, others: Tensor) -> dict[int, int]:
    """From a row of ``values`` to the row of ``others`` that replaces it, while each exchange adds
    hypervolume. If that ends below the others alone, they take over."""
    usable = others.isfinite().all(1)
    if not usable.any():
        return {}
    known = torch.cat([values[sound], others[usable]])
    # The extent of the ends alone, as one far point would flatten all the others.
    own, offered = (ray_volumes(normalized(t, known[known.argmin(0)])) for t in (values, others))
    own, offered = own.where(sound[:, None], 0.0), offered.where(usable[:, None], 0.0)
    chosen: dict[int, int] = {}
    for _ in range(2 * len(values)):
        covered, owner = own.max(0)
        gains = (offered - covered).clamp_min(0).sum(1)
        row = int(gains.argmax())
        second = own.scatter(0, owner[None], 0.0).amax(0).maximum(offered[row])
        losses = torch.zeros_like(own[:, 0]).index_add(0, owner, (covered - second).clamp_min(0))
        slot = int(losses.argmin())
        if gains[row] - losses[slot] <= _LEAST_GAIN * covered.sum():
            break
        own[slot], chosen[slot] = offered[row], row
    first = usable[: len(values)].nonzero()[:, 0].tolist()  # the given starts come first
    if first and offered[first].amax(0).sum() > (1 + _LEAST_GAIN) * own.amax(0).sum():
        return chosen | {row: row for row in first}
    return chosen
