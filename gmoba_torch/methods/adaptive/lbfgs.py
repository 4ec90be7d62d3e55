"""Limited-memory BFGS for many points at once."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gmoba_torch.core.rows import Rows, choose_rows, dot, norm, ratio

_LEAST_COSINE = 1e-5  # between a move and its change; less would make the inverse nearly singular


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
        return cls(
            gradients.new_zeros(points, length, size), gradients.new_zeros(points, m, length, size)
        )

    def appended(self, keep: Tensor, move: Tensor, change: Tensor) -> "History":
        """With a new pair in the rows where ``keep`` holds."""
        moves = torch.cat([self.moves[:, 1:], move[:, None]], dim=1)
        changes = torch.cat([self.changes[:, :, 1:], change[:, :, None]], dim=2)
        others = (~keep).nonzero()[:, 0]
        moves[others], changes[others] = self.moves[others], self.changes[others]
        return History(moves, changes)

    def cleared(self, mask: Tensor) -> "History":
        return self.replace(moves=choose_rows(~mask, self.moves, self.moves.new_zeros(())))

    def weighted_changes(self, weights: Tensor) -> Tensor:
        """The changes of Σ weights_i·∇φ_i, as [points, length, nx]."""
        return (weights[:, None].to(self.moves) @ self.changes.flatten(2)).view_as(self.moves)


class InverseHessian:
    """The BFGS inverse from those pairs [points, length, nx] that show positive curvature."""

    def __init__(self, moves: Tensor, changes: Tensor, fallback: Tensor) -> None:
        self._moves, self._changes = moves, changes
        self._curvature, lengths = dot(moves, changes), norm(changes)
        self._usable = self._curvature > _LEAST_COSINE * norm(moves) * lengths
        newest = (self._usable.cumsum(1) == self._usable.sum(1, keepdim=True)) & self._usable
        spectral = (ratio(ratio(self._curvature, lengths), lengths) * newest).sum(1)
        # A last move without curvature means a flat or concave stretch, which wants long steps.
        flat = ~self._usable[:, -1]
        self.scale = torch.where(flat, torch.maximum(spectral, fallback), spectral)

    def apply(self, vectors: Tensor) -> Tensor:
        """H·vectors for [points, k, nx]: the two-loop recursion as two triangular solves."""
        usable = self._usable
        both = usable[:, :, None] & usable[:, None, :]
        products = torch.where(
            both, self._moves @ self._changes.mT, torch.diag_embed(~usable).to(vectors)
        )
        first = torch.linalg.solve_triangular(
            products, (vectors @ self._moves.mT).mT * usable[..., None], upper=True
        )
        middle = self.scale[:, None, None] * (vectors - first.mT @ self._changes)
        remainder = self._curvature[..., None] * first - (middle @ self._changes.mT).mT
        second = torch.linalg.solve_triangular(
            products.mT, remainder * usable[..., None], upper=False
        )
        return middle + second.mT @ self._moves
