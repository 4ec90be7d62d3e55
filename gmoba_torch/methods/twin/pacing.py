"""x's update from noisy gradients, with a step that finds its own length."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gmoba_torch.core.rows import Rows, dot, norm, ratio
from gmoba_torch.derivatives.terms import NonsmoothTerms

_MEMORY = 0.9  # of the mean squares; short, as the gradients change with the training
_FLOOR = 1.0  # of the typical gradient: entries below it are noise, and move less
_AGREEMENT = 0.4  # the step changes by up to e to this, as successive moves agree or clash
_MOST_PACE = 4.0  # noisy moves agree a little for long, and must not outgrow x's unit


@dataclass(frozen=True, eq=False)
class Pacing(Rows):
    """The first three fields are [1, nx], and the next two [1]."""

    total: Tensor  # the sum of the gradients since the last move
    size: Tensor  # the running root mean square
    last_move: Tensor
    pace: Tensor  # the step, in units of the reach
    reversals: Tensor  # a fading count of moves that undid the one before
    gradients: int = 0
    moves: int = 0

    @classmethod
    def at(cls, x: Tensor) -> "Pacing":
        zeros = torch.zeros_like(x)
        return cls(zeros, zeros, zeros, x.new_ones(1), x.new_zeros(1))

    def adding(self, gradient: Tensor) -> "Pacing":
        return self.replace(total=self.total + gradient, gradients=self.gradients + 1)

    def move(
        self, terms: NonsmoothTerms, x: Tensor, weights: Tensor, reach: Tensor
    ) -> tuple[Tensor, "Pacing"]:
        """A proximal RMSprop step on Σ weights_i·Φ_i, of about ``reach`` [1, nx] in each entry."""
        gradient = self.total / self.gradients
        # In units of the reach, and apart from the objectives' size, squares stay within range.
        felt = gradient * ratio(reach, reach.amax())
        size = torch.hypot(self.size * _MEMORY**0.5, felt * (1 - _MEMORY) ** 0.5)
        corrected = size / (1 - _MEMORY ** (self.moves + 1)) ** 0.5
        typical = terms.fit_steps(corrected)
        typical = typical + _FLOOR * typical.mean()
        typical = torch.where(typical > 0, typical, weights.sum())
        step = terms.fit_steps(self.pace * reach * ratio(reach, reach.amax()) / typical)
        moved = terms.prox(x - step * gradient, weights, step)
        move = ratio(moved - x, reach)
        cosine = ratio(dot(move, self.last_move), norm(move) * norm(self.last_move))
        # Kesten's rule: reversals shorten the longest step, as y's lag can sustain a swing.
        reversals = _MEMORY * self.reversals + (-cosine).clamp_min(0)
        pace = torch.minimum(
            self.pace * (_AGREEMENT * cosine).exp(), _MOST_PACE / (1 + reversals) ** 2
        )
        return moved, Pacing(torch.zeros_like(x), size, move, pace, reversals, 0, self.moves + 1)
