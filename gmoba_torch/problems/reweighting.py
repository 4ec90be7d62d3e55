"""The one problem behind label cleaning and fairness: a model trained on weighted rows."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from gmoba_torch.problems.application import Application, Split, cross_entropies

Rows = Tensor | slice


def row_losses(scores: Tensor, targets: Tensor) -> Tensor:
    """[rows], for scores [outputs, rows]: squared errors or, for classes, cross-entropies."""
    if targets.is_floating_point():
        return (scores[0] - targets).square()
    return cross_entropies(scores, targets)


class Reweighting(Application):
    """x decides the weight of each training row, and y is the model:

        f   = Σ_j Σ_k w_kj(x)·loss(y; row j, class k) + ridge(x, y)
        F_i = objective i on the validation data + prior(x)

    A subclass says how x gives the weights, and what the objectives are. The model is linear
    unless it overrides ``_scores``.
    """

    def _fitted_rows(self) -> Split:
        return self.training_rows  # type: ignore[return-value]

    def _row_weights(self, x: Any, rows: Rows) -> Tensor:
        """[rows] for each row's own target, or [classes, rows] to let it train toward others."""
        raise NotImplementedError

    def _scores(self, y: Any, features: Tensor) -> Tensor:
        """[outputs, rows]."""
        return y @ features.T

    def _ridge_term(self, x: Any, y: Any) -> Tensor | float:
        return 0.0

    def _prior_term(self, x: Any) -> Tensor | float:
        return 0.0

    def lower(self, x: Any, y: Any, *batch: Any) -> Tensor:
        """The weighted training loss with its ridge, on all rows or on a batch of row numbers."""
        data, rows = self._fitted_rows(), batch[0][0] if batch else slice(None)
        weights, scores = self._row_weights(x, rows), self._scores(y, data.features[rows])
        soft = weights.ndim == 2
        losses = -scores.log_softmax(0) if soft else row_losses(scores, data.targets[rows])
        return (weights * losses).sum() + self._ridge_term(x, y)

    def upper(self, x: Any, y: Any, *batch: Any) -> Sequence[Tensor]:
        """The objectives on the validation data, each with the prior on x."""
        prior = self._prior_term(x)
        return [value + prior for value in super().upper(x, y)]
