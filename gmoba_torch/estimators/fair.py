"""The most accurate linear classifier within a gap between groups."""

from typing import Any, Self

import pandas as pd

from gmoba_torch.core.errors import InputError, require_number
from gmoba_torch.estimators.base import FrontClassifier, checked_frame, checked_labels, quiet_front
from gmoba_torch.problems.application import Split
from gmoba_torch.problems.tables.fair import CellWeights, group_codes, most_accurate
from gmoba_torch.problems.tables.model import class_codes

_MOST_STEPS = 150  # by then the points are placed, whatever their stationarity


class FairClassifier(FrontClassifier):
    """A logistic regression, with a weight for each cell of group and label tuned against the gap.

    Args:
        max_gap: the largest difference allowed between two groups' rates, on the training rows.
        criterion: "demographic_parity" compares the rates of each decision, and "equalized_odds"
            those rates within each true class.
        points: on the front. ``points_`` gives each one's accuracy and gap.

    ``meets_gap_`` says whether any point is within ``max_gap``; if none is, ``fit`` warns.
    """

    def __init__(
        self,
        max_gap: float = 0.02,
        criterion: str = "demographic_parity",
        points: int = 16,
        random_state: int | None = 0,
    ) -> None:
        self.max_gap, self.criterion = max_gap, criterion
        self.points, self.random_state = points, random_state

    def fit(self, X: Any, y: Any, sensitive_features: Any = None) -> Self:
        """``sensitive_features`` has a group, or several columns of them, for each row."""
        require_number("max_gap", self.max_gap, zero=True)
        frame = checked_frame(X)
        self.classes_, labels = class_codes(checked_labels(y, len(frame)))
        if sensitive_features is None or len(sensitive_features) != len(frame):
            raise InputError("fit needs sensitive_features=, with a group for each row of X.")
        rows = Split(self.fit_encoder(frame), labels, group_codes(sensitive_features))
        problem = CellWeights(rows, None, len(self.classes_), self.criterion)
        self.front_ = quiet_front(
            problem, points=self.points, max_steps=_MOST_STEPS, seed=self.random_state or 0
        )
        self.weights_ = self.front_.y
        self.points_ = pd.DataFrame([problem.decided(rows, weights) for weights in self.weights_])
        return self.select_gap(self.max_gap)

    def select_gap(self, max_gap: float) -> Self:
        """Use the most accurate point within another gap, without a refit."""
        self.meets_gap_ = bool((self.points_["gap"] <= max_gap).any())
        return self.select(most_accurate(self.points_, max_gap))
