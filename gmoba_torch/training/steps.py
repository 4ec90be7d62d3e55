"""x's update from noisy gradients, with a step that finds its own length."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.rows import Rows, dot, norm, ratio
from gmoba_torch.derivatives.terms import NonsmoothTerms

_MEMORY = 0.9  # of the mean squares; short, as the gradients change with the training
_FLOOR = 1.0  # of the typical gradient: entries below it are noise, and move less
_AGREEMENT = 0.4  # the step changes by up to e to this, as successive moves agree or clash
_MOST_MULTIPLIER = 4.0  # noisy moves agree a little for long, and must not outgrow x's unit


@dataclass(frozen=True, eq=False)
class StepState(Rows):
    """The first three fields are [1, nx], and the next two [1]."""

    total: Tensor  # the sum of the gradients since the last move
    size: Tensor  # the running root mean square
    last_move: Tensor
    multiplier: Tensor  # the step, in units of the reach
    reversals: Tensor  # a fading count of moves that undid the one before
    gradients: int = 0
    moves: int = 0

    @classmethod
    def at(cls, x: Tensor) -> "StepState":
        zeros = torch.zeros_like(x)
        return cls(zeros, zeros, zeros, x.new_ones(1), x.new_zeros(1))

    def stored(self) -> dict[str, Any]:
        """Under the names that checkpoints have."""
        return {{"multiplier": "pace"}.get(name, name): v for name, v in self.contents().items()}

    @classmethod
    def loaded(cls, stored: Mapping[str, Any], like: Tensor) -> "StepState":
        return cls.at(like).restored({**stored, "multiplier": stored["pace"]}, like)

    def adding(self, gradient: Tensor) -> "StepState":
        return self.replace(total=self.total + gradient, gradients=self.gradients + 1)

    def move(
        self,
        terms: NonsmoothTerms,
        x: Tensor,
        weights: Tensor,
        reach: Tensor,
        lags: bool = True,
    ) -> tuple[Tensor, "StepState"]:
        """A proximal RMSprop step on Σ weights_i·Φ_i, of about ``reach`` [1, nx] in each entry.

        Unless the gradient passes through y, and so ``lags`` behind x, steps may grow much longer.
        """
        gradient = self.total / self.gradients
        # In units of the reach, and apart from the objectives' size, squares stay within range.
        felt = gradient * ratio(reach, reach.amax())
        size = torch.hypot(self.size * _MEMORY**0.5, felt * (1 - _MEMORY) ** 0.5)
        corrected = size / (1 - _MEMORY ** (self.moves + 1)) ** 0.5
        typical = terms.fit_steps(corrected)
        typical = typical + _FLOOR * typical.mean()
        typical = torch.where(typical > 0, typical, weights.sum())
        step = terms.fit_steps(self.multiplier * reach * ratio(reach, reach.amax()) / typical)
        moved = terms.prox(x - step * gradient, weights, step)
        move = ratio(moved - x, reach)
        cosine = ratio(dot(move, self.last_move), norm(move) * norm(self.last_move))
        # Kesten's rule: reversals shorten the longest step, as y's lag can sustain a swing.
        reversals = _MEMORY * self.reversals + (-cosine).clamp_min(0)
        multiplier = torch.minimum(
            self.multiplier * (_AGREEMENT * cosine).exp(),
            _MOST_MULTIPLIER ** (1 if lags else 2) / (1 + reversals) ** 2,
        )
        return moved, StepState(
            torch.zeros_like(x), size, move, multiplier, reversals, 0, self.moves + 1
        )
