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
from gmoba_torch.lower import Guess, Response, lower_level
from gmoba_torch.lower.base import full_accuracy
from gmoba_torch.methods.kinks import measured_stationarity
from gmoba_torch.methods.tolerance import Tolerance, front_tolerance


@dataclass(frozen=True, eq=False)
class Measured(Rows):
    x: Tensor
    y: Tensor  # y*(x) where the lower level has one, else the given y
    v: Tensor
    objectives: Tensor
    stationarity: Tensor  # in the objectives' own units
    violation: Tensor
    codes: Tensor  # what the measurement alone shows, or RUNNING
    # Of the objectives and the upper constraints, for the stationarity.
    gradients: Tensor  # [points, m + k, nx]
    limits: Tensor  # [points, k]
    limit_tolerances: Tensor

    @property
    def sound(self) -> Tensor:
        """Where y is solved, the constraints hold and the objectives are finite."""
        known = (self.codes == RUNNING) | (self.codes == Status.CONVERGED.code)
        return known & self.objectives.isfinite().all(1)

    @property
    def guess(self) -> Guess:
        return Guess(self.x, self.y, self.v)


def measure(oracle: Oracle, guess: Guess, tol: Tolerance | float) -> Measured:
    """``solved_at`` and ``with_stationarity``. A number is a tolerance in the problem's units."""
    own = tol if isinstance(tol, Tolerance) else Tolerance.absolute(tol, oracle.m, guess.x)
    return with_stationarity(oracle, solved_at(oracle, guess), own)


def solved_at(oracle: Oracle, guess: Guess) -> Measured:
    """Solve y and the adjoints accurately at each x. The stationarity is left infinite.

    Points that the budget leaves no room for keep their y, and get ``TIME_LIMIT``.
    """

    def chunk(rows: Guess) -> Measured:
        try:
            return _solved(oracle, rows)
        except OutOfBudgetError:
            unknown = rows.x.new_full((len(rows), oracle.columns), torch.nan)
            codes = torch.full_like(unknown[:, 0], Status.TIME_LIMIT.code, dtype=torch.long)
            values, limits = unknown[:, : oracle.m], unknown[:, oracle.m :]
            figures = values, unknown[:, 0].nan_to_num(torch.inf), unknown[:, 0], codes
            gradients = unknown[..., None] * rows.x[:, None]
            return Measured(rows.x, rows.y, rows.v, *figures, gradients, limits, limits)

    return in_chunks(chunk, guess, oracle.chunk)


def _solved(oracle: Oracle, rows: Guess) -> Measured:
    point = lower_level(oracle).respond(rows, probe=True)
    sound, y, values, undefined = point.usable, point.y, point.values, ~point.finite
    if not sound.all():
        given = oracle.at(rows.x, rows.y)
        y, values = (
            choose_rows(sound, y, rows.y),
            choose_rows(sound, values, given.objectives[:, : oracle.m]),
        )
        # Newton's method can run off to infinity down a lower level that is not convex.
        undefined &= point.convex | ~(given.objectives.sum(1) + given.lower_value).isfinite()
    codes = torch.where(point.solved, RUNNING, Status.LOWER_NOT_SOLVED.code)
    codes = torch.where(point.convex, codes, Status.LOWER_NOT_CONVEX.code)
    codes = torch.where(point.feasible | ~point.convex, codes, Status.INFEASIBLE.code)
    codes = torch.where(undefined, Status.NON_FINITE.code, codes)
    if oracle.terms.has_constraint:  # a user's own method may have left X
        codes = codes.where(
            agree(rows.x, oracle.terms.project(rows.x)) | undefined, Status.INFEASIBLE.code
        )
    objectives, whole = values + oracle.terms.values(rows.x), point.joined()
    figures = objectives, torch.full_like(point.violation, torch.inf), point.violation, codes
    limits = whole.values[:, oracle.m :]
    tolerances = limits if point.limits is None else point.limit_tolerances
    gradients = choose_rows(sound, whole.gradients, rows.x.new_full((), torch.nan))
    return Measured(rows.x, y, point.v, *figures, gradients, limits, tolerances)


def with_stationarity(oracle: Oracle, points: Measured, tol: Tolerance) -> Measured:
    """The solved points with their stationarity, and ``CONVERGED`` where it meets ``tol``."""

    def chunk(rows: Measured) -> Measured:
        usable, m = rows.gradients.isfinite().flatten(1).all(1), oracle.m
        slopes, solved = rows.gradients.nan_to_num(0, 0, 0), rows.codes == RUNNING
        values = torch.cat([rows.objectives, rows.limits], 1).nan_to_num(0, 0, 0)
        point = Response(rows.x, rows.y, rows.v, values, slopes, usable, solved).split(m)
        if point.limits is not None:
            point = point.replace(limit_tolerances=rows.limit_tolerances)
        try:
            relative, own = measured_stationarity(oracle, point, tol)
        except OutOfBudgetError:
            return rows
        codes = rows.codes.where(
            ~(solved & usable & (relative <= tol.value)), Status.CONVERGED.code
        )
        return rows.replace(stationarity=own.where(usable, torch.inf), codes=codes)

    return in_chunks(chunk, points, oracle.chunk)


def tolerance_at(oracle: Oracle, points: Measured, value: float, *, relative: bool) -> Tolerance:
    """For solved points: ``value`` on the scale of their front, or in the problem's own units."""
    if not relative or not points.sound.any():
        return Tolerance.absolute(value, oracle.m, points.x)
    sound = points.take(points.sound)
    try:
        return front_tolerance(oracle, value, sound.guess, sound.objectives)
    except OutOfBudgetError:  # with no scale, only a stationarity of 0 is known to be small
        return Tolerance.absolute(0.0, oracle.m, points.x)


def agree(first: Tensor, second: Tensor) -> Tensor:
    """Which rows [points, size] differ by no more than two accurate solves may."""
    size = norm(first) + norm(second) + full_accuracy(first.dtype) ** 0.5
    return norm(first - second) <= full_accuracy(first.dtype) ** 0.6 * size
