"""The true objectives and stationarity of points, whatever a method believes.

``measure`` is the only source of the status ``converged``. It takes nothing but x and guesses of y
and the adjoints, and solves them on the problem as it is now.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from gmoba_torch.core.budget import OutOfBudgetError
from gmoba_torch.core.rows import Rows, choose_rows, in_chunks, norm
from gmoba_torch.core.status import RUNNING, Status
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower import Guess, lower_level
from gmoba_torch.lower.base import full_accuracy
from gmoba_torch.methods.kinks import measured_stationarity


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
    """Solve y and the adjoints accurately at each x.

    Points that the budget leaves no room for keep their y, and get ``TIME_LIMIT``.
    """

    def chunk(rows: Guess) -> Measured:
        try:
            return _measured(oracle, rows, tol)
        except OutOfBudgetError:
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
