"""The most accurate classifier within a gap between groups."""

from typing import Any, Self

import numpy as np
import torch
from sklearn.utils.validation import check_is_fitted

from gmoba_torch.core.errors import InputError, require_choice, require_number
from gmoba_torch.estimators.base import FrontClassifier, checked_labels, quiet_front
from gmoba_torch.problems.application import Split
from gmoba_torch.problems.tabular import fair
from gmoba_torch.problems.tabular.model import TableModel, majority_note, majority_share
from gmoba_torch.problems.tabular.stacking import with_learner
from gmoba_torch.tables.encoding import as_table, is_frame

_TOL = 1e-2  # in the objectives' own units, as both are rates
_MOST_STEPS = 60  # a quarter go to the ends; with fewer, the fair end is often not reached


class FairClassifier(FrontClassifier):
    """A classifier whose decisions have nearly the same rates in every group.

    It tunes a weight for each cell of group and label, under a logistic regression.

    Args:
        max_gap: the largest difference allowed between two groups' rates, in what ``predict``
            says on the training rows. Every group counts, however small.
        criterion: "demographic_parity" compares the rates of each decision, and "equalized_odds"
            those rates within each true class.
        points: on the front. ``points_`` gives each one's accuracy and gap.
        random_state: a seed, or one of NumPy's generators.
        estimator: any classifier with ``predict_proba``. Copies of it estimate the label and the
            group from X, and their held-out probabilities are the logistic regression's features.

    ``meets_gap_`` says whether the model in use is within ``max_gap``, or within the gap last given
    to ``select_gap``. It is always true after ``fit``.
    """

    def __init__(
        self,
        max_gap: float = 0.02,
        criterion: str = "demographic_parity",
        points: int = 16,
        random_state: Any = 0,
        estimator: Any = None,
    ) -> None:
        self.max_gap, self.criterion = max_gap, criterion
        self.points, self.random_state, self.estimator = points, random_state, estimator

    def fit(self, X: Any, y: Any, sensitive_features: Any = None) -> Self:
        """``sensitive_features`` has a group, or several columns of them, for each row."""
        require_number("max_gap", self.max_gap, zero=True)
        require_choice("criterion", self.criterion, fair.CRITERIA)
        table, seed = self._inputs(X), self._seed()
        labels = self._begin(table, checked_labels(y, table.shape[0]))
        if sensitive_features is None or len(sensitive_features) != len(labels):
            raise InputError("fit needs sensitive_features=, with a group for each row of X.")
        given = sensitive_features
        groups = fair.group_codes(
            as_table(given) if is_frame(given) else np.array(given, object), self._notes
        )
        self.summary_.append(f"Rows in each group: {groups.bincount().tolist()}.")
        rows, served = Split(torch.empty(0), labels, groups), None
        classes = len(self.classes_)
        if self._stacks(table):
            self.encoder_, rows.features = with_learner(
                self.estimator,
                table,
                seed,
                self._notes,
                lambda learner: learner.for_fairness(rows, classes, self.criterion),
            )
            served = Split(self.encoder_(table), labels, groups)
        else:
            rows.features = self.fit_encoder(table)
        problem = fair.CellWeights(rows, None, classes, self.criterion, served)
        self._majority = majority_share(labels)
        front = quiet_front(problem, points=self.points, tol=_TOL, max_steps=_MOST_STEPS, seed=seed)
        self.front_ = fair.refined(problem, front, self.max_gap)
        self.points_ = fair.figures_of(problem, self.front_.y)
        self._finish([TableModel(self.encoder_, own, self.classes_) for own in self.front_.y])
        return self.select_gap(self.max_gap)

    def select(self, index: int) -> Self:
        """Use another row of ``points_``, without a refit."""
        super().select(index)
        self.meets_gap_ = bool(self.points_["gap"][index] <= getattr(self, "_gap", self.max_gap))
        return self

    def select_gap(self, max_gap: float) -> Self:
        """Use the most accurate point within another gap, without a refit."""
        check_is_fitted(self, "models_")
        require_number("max_gap", max_gap, zero=True)
        self._gap = max_gap
        self.select(fair.most_accurate(self.points_, max_gap))
        accuracies = self.points_.get("held-out accuracy", self.points_["accuracy"])
        majority_note(accuracies[self.index_], getattr(self, "_majority", 0.0))
        return self
