"""The evidence for a point: its true objectives, stationarity and status.

``measure`` is the only source of the status ``converged``. It takes nothing but x and guesses of y
and the adjoints, and solves them on the problem as it is now.
"""

from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from gmoba_torch.core.rows import Rows, choose_rows, in_chunks, norm
from gmoba_torch.core.status import CUT_SHORT, RUNNING, Status
from gmoba_torch.derivatives.differences import hook_names, mismatches
from gmoba_torch.derivatives.linearization import OutOfTimeError
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower import Guess, lower_level
from gmoba_torch.lower.base import full_accuracy
from gmoba_torch.methods.kinks import measured_stationarity

# The statuses that a wrong derivative can cause.
_RESTING_ON_DERIVATIVES = (
    Status.CONVERGED,
    Status.STALLED,
    Status.LOWER_NOT_CONVEX,
    Status.LOWER_NOT_SOLVED,
)


@dataclass(frozen=True, eq=False)
class Measured(Rows):
    x: Tensor
    y: Tensor  # y*(x) where the lower level has one, else the given y
    v: Tensor
    objectives: Tensor
    stationarity: Tensor
    violation: Tensor
    codes: Tensor  # what the measurement alone shows, or RUNNING


def measure(oracle: Oracle, guess: Guess, tol: float) -> Measured:
    """Solve y and the adjoints accurately at each x, whatever the method believes.

    Points that the oracle's deadline leaves no time for keep their y, and get ``TIME_LIMIT``.
    """

    def chunk(rows: Guess) -> Measured:
        try:
            return _measured(oracle, rows, tol)
        except OutOfTimeError:
            unknown = rows.x.new_full((len(rows), oracle.m), torch.nan)
            codes = torch.full_like(unknown[:, 0], Status.TIME_LIMIT.code, dtype=torch.long)
            never = unknown[:, 0].nan_to_num(torch.inf)
            return Measured(rows.x, rows.y, rows.v, unknown, never, unknown[:, 0], codes)

    return in_chunks(chunk, guess, oracle.chunk)


def _measured(oracle: Oracle, rows: Guess, tol: float) -> Measured:
    point = lower_level(oracle).respond(rows, probe=True)
    sound, residual = point.usable, measured_stationarity(oracle, point, tol)
    y, values, undefined = point.y, point.values, ~point.finite
    if not sound.all():
        given = oracle.at(rows.x, rows.y)
        y, values = (
            choose_rows(sound, y, rows.y),
            choose_rows(sound, values, given.objectives[:, : oracle.m]),
        )
        # Newton's method can run off to infinity down a lower level that is not convex.
        undefined &= point.convex | ~(given.objectives.sum(1) + given.lower_value).isfinite()
    codes = torch.where(residual <= tol, Status.CONVERGED.code, RUNNING)
    codes = torch.where(point.solved, codes, Status.LOWER_NOT_SOLVED.code)
    codes = torch.where(point.convex, codes, Status.LOWER_NOT_CONVEX.code)
    codes = torch.where(point.feasible | ~point.convex, codes, Status.INFEASIBLE.code)
    codes = torch.where(undefined, Status.NON_FINITE.code, codes)
    if oracle.terms.has_constraint:  # a user's own method may have left X
        codes = codes.where(
            agree(rows.x, oracle.terms.project(rows.x)) | undefined, Status.INFEASIBLE.code
        )
    objectives = values + oracle.terms.values(rows.x)
    residual = torch.where(sound, residual, torch.inf)
    return Measured(rows.x, y, point.v, objectives, residual, point.violation, codes)


def agree(first: Tensor, second: Tensor) -> Tensor:
    """Which rows [points, size] differ by no more than two accurate solves may."""
    size = norm(first) + norm(second) + full_accuracy(first.dtype) ** 0.5
    return norm(first - second) <= full_accuracy(first.dtype) ** 0.6 * size


def final_codes(measured: Tensor, ended: Tensor) -> Tensor:
    """Each point's status, from its measurement and from why the method ``ended`` it."""
    # A method may believe that a point has converged, but only the measurement can say so.
    ended = ended.where(ended != Status.CONVERGED.code, Status.STALLED.code)
    cut_short = torch.isin(ended, ended.new_tensor([status.code for status in CUT_SHORT]))
    explained = (
        (measured == RUNNING)
        | ((measured == Status.INFEASIBLE.code) & cut_short)  # the search has not failed yet
        | ((measured == Status.LOWER_NOT_SOLVED.code) & (ended == Status.DIVERGED.code))
        | ((measured == Status.TIME_LIMIT.code) & (ended == Status.INTERRUPTED.code))
    )
    return torch.where(explained, ended, measured)


def objectives_at(oracle: Oracle, x: Tensor, y: Tensor) -> Tensor:
    """F_i + g_i [points, m] at the given y; NaN for the points that the deadline leaves out."""
    values = x.new_full((len(x), oracle.m), torch.nan)
    with suppress(OutOfTimeError):
        for rows in torch.arange(len(x), device=x.device).split(oracle.chunk):
            values[rows] = oracle.at(x[rows], y[rows]).objectives[
                :, : oracle.m
            ] + oracle.terms.values(x[rows])
    return values


def checked(
    oracle: Oracle, x: Tensor, y: Tensor, codes: Tensor, names: list[str]
) -> tuple[Tensor, str]:
    """The codes after the derivative check, and a sentence on the functions at fault."""
    hooks = hook_names(oracle)
    codes, faults = (
        codes.clone(),
        torch.zeros(oracle.columns + 2 + len(hooks), dtype=torch.bool, device=x.device),
    )
    chosen = torch.isin(
        codes, codes.new_tensor([status.code for status in _RESTING_ON_DERIVATIVES])
    )
    for rows in chosen.nonzero()[:, 0].split(oracle.chunk) if chosen.any() else ():
        try:
            wrong = mismatches(oracle, x[rows], y[rows])
        except OutOfTimeError:
            codes[rows] = codes[rows].where(
                codes[rows] != Status.CONVERGED.code, Status.TIME_LIMIT.code
            )
        else:
            codes[rows] = codes[rows].where(~wrong.any(1), Status.DERIVATIVE_MISMATCH.code)
            faults |= wrong.any(0)
    upper, limits = faults[: oracle.m].tolist(), bool(faults[oracle.m : oracle.columns].any())
    first, second, *others = faults[oracle.columns :].tolist()
    culprits = [
        f"the gradient of upper's {name}" for name, bad in zip(names, upper, strict=True) if bad
    ]
    culprits += (
        ["the gradient of lower"] if first else ["lower's second derivatives"] if second else []
    )
    others = [name for name, bad in zip(hooks, others, strict=True) if bad]
    culprits += [f"the gradient of {name}" for name in ["upper_constraints"] * limits + others]
    note = (
        f"At fault: {', '.join(culprits)}. The usual causes are detach(), .data, item() or NumPy "
        "on x or y, no_grad, a custom backward, a gradient hook, and weight_norm."
    )
    return codes, note if culprits else ""
