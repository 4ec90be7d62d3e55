"""The metric of a step in x: L-BFGS pairs, and for a short x, Hessians that are measured."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from gmoba_torch.core.rows import Rows, choose_rows, dot, in_chunks, norm, ratio
from gmoba_torch.derivatives.batching import bytes_per_point
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower import Response, lower_level
from gmoba_torch.methods.adaptive.settings import CORRECTOR


@dataclass(frozen=True, eq=False)
class History(Rows):
    """Recent moves, oldest first, with each objective's change of gradient.

    Keeping the objectives apart lets any weights use the history, so a new point inherits it
    from a neighbour. Empty slots hold zeros.
    """

    moves: Tensor  # [points, length, nx]
    changes: Tensor  # [points, m, length, nx]

    @classmethod
    def empty(cls, gradients: Tensor, length: int) -> "History":
        points, m, size = gradients.shape
        zeros = gradients.new_zeros
        return cls(zeros(points, length, size), zeros(points, m, length, size))

    def appended(self, keep: Tensor, move: Tensor, change: Tensor) -> "History":
        """With a new pair in the rows where ``keep`` holds."""
        moves = torch.cat([self.moves[:, 1:], move[:, None]], dim=1)
        changes = torch.cat([self.changes[:, :, 1:], change[:, :, None]], dim=2)
        others = (~keep).nonzero()[:, 0]
        moves[others], changes[others] = self.moves[others], self.changes[others]
        return History(moves, changes)

    def resized(self, length: int) -> "History":
        """The newest pairs, or all of them after empty slots."""
        extra = (0, 0, length - self.moves.shape[1], 0)
        return History(*(torch.nn.functional.pad(t, extra) for t in (self.moves, self.changes)))

    def weighted_changes(self, weights: Tensor) -> Tensor:
        """The changes of Σ weights_i·∇φ_i, as [points, length, nx]."""
        return (weights[:, None].to(self.moves) @ self.changes.flatten(2)).view_as(self.moves)


class InverseHessian:
    """The BFGS inverse from those pairs [points, length, nx] that show positive curvature.

    It starts from the inverse of ``measured`` [points, nx, nx] where that explains the newest pair
    better than a multiple of the identity does. ``trusted`` marks those points.
    """

    def __init__(
        self, moves: Tensor, changes: Tensor, fallback: Tensor, measured: Tensor | None = None
    ) -> None:
        self._moves, self._changes = moves, changes
        self._curvature, lengths = dot(moves, changes), norm(changes)
        self._usable = self._curvature > CORRECTOR.least_cosine * norm(moves) * lengths
        newest = (self._usable.cumsum(1) == self._usable.sum(1, keepdim=True)) & self._usable
        spectral = (ratio(ratio(self._curvature, lengths), lengths) * newest).sum(1)
        # A last move without curvature means a flat or concave stretch, which wants long steps.
        flat = ~self._usable[:, -1]
        self.scale = torch.where(flat, torch.maximum(spectral, fallback), spectral)
        self.trusted = torch.zeros_like(flat)
        self._first: Callable[[Tensor], Tensor] = lambda rows: self.scale[:, None, None] * rows
        if measured is not None:
            self._start_from(measured, moves[:, -1], changes[:, -1], flat)

    def _start_from(self, measured: Tensor, move: Tensor, change: Tensor, flat: Tensor) -> None:
        factor, failed = torch.linalg.cholesky_ex(measured.mT)  # LAPACK's order spares a copy

        def solved(rows: Tensor) -> Tensor:
            # cholesky_solve would copy each point's factor at every call.
            half = torch.linalg.solve_triangular(factor, rows.mT, upper=False)
            return torch.linalg.solve_triangular(factor.mT, half, upper=True).mT

        guess, scale = solved(change[:, None])[:, 0], self.scale
        size = torch.where(flat, 1.0, ratio(dot(move, change), dot(guess, change)))
        errors = (norm(move - s[:, None] * rows) for s, rows in ((size, guess), (scale, change)))
        better = next(errors) <= next(errors) + CORRECTOR.least_cosine * norm(move)
        self.trusted = (failed == 0) & torch.where(flat, norm(move) == 0, better)
        self._first = lambda rows: choose_rows(
            self.trusted,
            size[:, None, None] * solved(rows),
            scale[:, None, None] * rows,
        )

    def apply(self, vectors: Tensor) -> Tensor:
        """H·vectors for [points, k, nx]: the two-loop recursion as two triangular solves."""
        usable = self._usable
        both = usable[:, :, None] & usable[:, None, :]
        solve, unused = torch.linalg.solve_triangular, torch.diag_embed(~usable).to(vectors)
        products = torch.where(both, self._moves @ self._changes.mT, unused)
        first = solve(products, (vectors @ self._moves.mT).mT * usable[..., None], upper=True)
        middle = self._first(vectors - first.mT @ self._changes)
        remainder = self._curvature[..., None] * first - (middle @ self._changes.mT).mT
        second = solve(products.mT, remainder * usable[..., None], upper=False)
        return middle + second.mT @ self._moves


@dataclass(frozen=True, eq=False)
class Hessians(Rows):
    """Each objective's Hessian in x at one point, shared by all. It has no rows until measured."""

    matrices: Tensor  # [m, nx, nx]
    allowance: float = 0.0  # the trials that may pass before the next measurement
    measurements: int = 0

    def renewed(self, oracle: Oracle, points: Response) -> "Hessians":
        """Before a trial at these points: measured by differences at one of them, if that pays."""
        size, longest = points.x.shape[1], CORRECTOR.measured_size
        smooth = not (
            oracle.terms or points.limits is not None or lower_level(oracle).solver.neighbours
        )
        small = size <= min(longest, CORRECTOR.measured_bytes // bytes_per_point(oracle))
        if self.allowance > 0 or not (smooth and small):
            return self.replace(allowance=self.allowance - len(points))
        point = points.guess.take(torch.full((size + 1,), len(points) // 2, device=points.x.device))
        width = torch.finfo(point.x.dtype).eps ** 0.3 * 2 * oracle.extent.sizes(point.x)[0]
        moved = point.replace(x=point.x + width * torch.eye(size + 1, size).to(point.x))
        lower, reduction, chunk = lower_level(oracle), CORRECTOR.first_reduction / 10, oracle.chunk
        found = in_chunks(
            lambda rows: lower.respond(rows, rows.x.new_full((len(rows),), reduction)), moved, chunk
        ).gradients  # the last row stayed in place
        matrices = ((found[:-1] - found[-1]) / width).transpose(0, 1).nan_to_num(0, 0, 0)
        allowance = CORRECTOR.measure_again * max(size, longest // 4) * 2**self.measurements
        return Hessians((matrices + matrices.mT) / 2, allowance, self.measurements + 1)
