"""The evidence for a point: its true objectives, stationarity and status."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gmoba_torch.core.rows import Rows, choose_rows, in_chunks
from gmoba_torch.core.status import RUNNING, Status
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower import Guess, lower_level
from gmoba_torch.methods.subproblem import stationarity


@dataclass(frozen=True, eq=False)
class Measured(Rows):
    y: Tensor  # y*(x) where the lower level has one, else the given y
    v: Tensor
    objectives: Tensor
    stationarity: Tensor
    codes: Tensor  # what the measurement alone shows, or RUNNING


def measure(oracle: Oracle, guess: Guess, tol: float) -> Measured:
    """Solve y and the adjoints accurately at each x, whatever the method believes."""

    def chunk(rows: Guess) -> Measured:
        point = lower_level(oracle).respond(rows, probe=True)
        sound = point.finite & point.convex
        residual = stationarity(
            oracle.terms, point.x, choose_rows(sound, point.gradients, point.x.new_zeros(()))
        )
        y, values, undefined = point.y, point.values, ~point.finite
        if not sound.all():
            given = oracle.at(rows.x, rows.y)
            y, values = choose_rows(sound, y, rows.y), choose_rows(sound, values, given.objectives)
            # Newton's method can run off to infinity down a lower level that is not convex.
            undefined &= point.convex | ~(given.objectives.sum(1) + given.lower_value).isfinite()
        codes = torch.where(residual <= tol, Status.CONVERGED.code, RUNNING)
        codes = torch.where(point.solved, codes, Status.LOWER_NOT_SOLVED.code)
        codes = torch.where(point.convex, codes, Status.LOWER_NOT_CONVEX.code)
        codes = torch.where(undefined, Status.NON_FINITE.code, codes)
        objectives = values + oracle.terms.values(rows.x)
        return Measured(y, point.v, objectives, torch.where(sound, residual, torch.inf), codes)

    return in_chunks(chunk, guess, oracle.chunk)
