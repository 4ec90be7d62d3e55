"""A logistic regression with one weight for each cell of group and label, tuned against a gap."""

import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from gmoba_torch.core.errors import InputError, require_choice
from gmoba_torch.core.status import ConvergenceWarning
from gmoba_torch.problems.application import Application, Split, cross_entropies
from gmoba_torch.problems.tables.encoding import as_words
from gmoba_torch.problems.tables.model import scores_of
from gmoba_torch.solving.front import Front

CRITERIA = ("demographic_parity", "equalized_odds")
_MOST_GROUPS = 100
# Decisions are softened over scores of this size for so many rows, and less for more: enough rows
# must lie near the boundary to give a smooth slope.
_SOFTNESS, _SOFT_ROWS = 0.35, 1e3
_ROUNDED_GAP = 0.003  # the gap's kink at 0 is rounded over so much
_SAME_ACCURACY = 0.002  # so little is worth giving up for a gap that holds better on new rows
_PRIOR = 2e-4  # keeps the weights finite


def group_codes(groups: Any) -> Tensor:
    """A number for each row's group; several columns give their combinations."""
    frame = pd.DataFrame(groups)
    words = pd.MultiIndex.from_arrays([as_words(frame.iloc[:, j]) for j in range(frame.shape[1])])
    codes, found = words.factorize()
    if not 2 <= len(found) <= _MOST_GROUPS:
        raise InputError(
            f"There are {len(found)} groups, and there must be 2 to {_MOST_GROUPS}. Choose "
            "another column, or bin a continuous one."
        )
    return torch.as_tensor(codes, dtype=torch.long)


class CellWeights(Application):
    """x [groups, classes] holds the logarithms of the cells' weights, and y a classifier:

        f   = the weighted mean loss + ‖y‖²/(2·rows)
        F_1 = a smooth error rate,   F_2 = a smooth gap between the groups' rates

    x is so short that the training rows serve to measure both.
    """

    start_noise = 0.05

    def __init__(self, train: Split, test: Split | None, classes: int, criterion: str) -> None:
        super().__init__()
        require_choice("criterion", criterion, CRITERIA)
        self.validation, self.test, self.classes, self.criterion = train, test, classes, criterion
        self.rows, self.groups = train, 1 + max(int(s.groups.max()) for s in (train, test or train))
        self.softness = _SOFTNESS * (len(train.targets) / _SOFT_ROWS) ** -0.25

    def untuned_point(self) -> tuple[Tensor, Tensor]:
        like = self.rows.features
        return like.new_zeros(self.groups, self.classes), like.new_zeros(
            self.classes - 1, like.shape[1]
        )

    def lower(self, x: Tensor, y: Tensor) -> Tensor:
        rows = self.rows
        weights = x.exp().flatten()[rows.groups * self.classes + rows.targets]
        losses = cross_entropies(scores_of(y, rows.features, self.classes), rows.targets)
        return (weights * losses).sum() / weights.sum() + y.square().sum() / (2 * len(losses))

    def _rates(self, data: Split, decisions: Tensor) -> tuple[Tensor, Tensor]:
        """Each class's rate [classes, strata, groups], and which [strata, groups] have rows."""
        strata = self.classes if self.criterion == "equalized_odds" else 1
        cells = (data.targets % strata) * self.groups + data.groups
        counts = cells.bincount(minlength=strata * self.groups).view(strata, -1)
        sums = decisions.new_zeros(self.classes, counts.numel()).index_add(1, cells, decisions)
        return sums.view(self.classes, strata, -1) / counts.clamp_min(1), counts > 0

    def objectives_on(self, data: Split, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        decisions = (scores_of(y, data.features, self.classes) / self.softness).softmax(0)
        rates, filled = self._rates(data, decisions)
        means = rates.sum(2, keepdim=True) / filled.sum(1, keepdim=True).clamp_min(1)
        # For two groups and two classes, this is the difference of their rates.
        gap = (((rates - means) * filled).square().sum() + _ROUNDED_GAP**2).sqrt()
        return 1 - decisions.gather(0, data.targets[None]).mean(), gap

    def upper(self, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        return [value + _PRIOR * x.square().mean() for value in super().upper(x, y)]

    def objective_names(self) -> Sequence[str]:
        return ["smooth error", "smooth gap"]

    def decided(self, data: Any, y: Tensor) -> dict[str, float]:
        """The accuracy, and the largest difference in a rate, of the classifier's own decisions."""
        predicted = scores_of(y.to(data.features), data.features, self.classes).argmax(0)
        rates, filled = self._rates(
            data, torch.nn.functional.one_hot(predicted, self.classes).T.to(data.features)
        )
        gap = rates.where(filled, -torch.inf).amax(2) - rates.where(filled, torch.inf).amin(2)
        return {
            "accuracy": float((predicted == data.targets).float().mean()),
            "gap": float(gap.max()),
        }

    def test_figures(self, one: Front) -> dict[str, float]:
        return self.decided(self.require_test(), one.y[0])


def most_accurate(figures: pd.DataFrame, max_gap: float) -> int:
    """The best point within the gap or, with a warning, the one with the least gap."""
    allowed = figures[figures["gap"] <= max_gap]
    if len(allowed):
        near = allowed["accuracy"] >= allowed["accuracy"].max() - _SAME_ACCURACY
        return int(allowed["gap"][near].idxmin())
    warnings.warn(
        f"No point meets max_gap={max_gap}; the least gap, {figures['gap'].min():.3g}, is used. "
        "Raise max_gap, or merge very small groups.",
        ConvergenceWarning,
        stacklevel=3,
    )
    return int(figures["gap"].idxmin())
