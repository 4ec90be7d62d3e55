"""A classifier from labels of which many are wrong."""

from typing import Any, Self

import numpy as np
from torch import Tensor

from gmoba_torch.core.errors import InputError
from gmoba_torch.estimators.base import FrontClassifier, checked_labels, quiet_front
from gmoba_torch.estimators.scales import require_same_scale
from gmoba_torch.problems.application import Split
from gmoba_torch.problems.tabular.clean import MarginWeights, stacked_rows
from gmoba_torch.problems.tabular.stacking import Learner, joined, with_learner

_TOL, _MOST_STEPS = 1e-2, 30  # the trusted loss is too noisy to reward more


class CleanClassifier(FrontClassifier):
    """A classifier that weighs each training row by how likely its label is to be right.

    Its front trades the loss on the trusted rows against the share of labels set aside, and it
    uses the point of least loss. ``label_quality_`` is the chance that each label of y is right.

    Args:
        points: on the front.
        random_state: a seed, or one of NumPy's generators.
        estimator: any classifier with ``predict_proba``; by default, a logistic regression.
    """

    def __init__(self, points: int = 3, random_state: Any = 0, estimator: Any = None) -> None:
        self.points, self.random_state, self.estimator = points, random_state, estimator

    def fit(self, X: Any, y: Any, trusted: Any = None, trusted_labels: Any = None) -> Self:
        """``trusted`` is (X, y) with sure labels. Without it, the surest rows stand in.

        With ``trusted_labels``, it is X alone, as a pipeline's ``transform_input`` needs.
        """
        trusted = trusted if trusted_labels is None else (trusted, trusted_labels)
        tables, seed = [self._inputs(X)], self._seed()
        given = [checked_labels(y, tables[0].shape[0])]
        if trusted is not None:
            if not isinstance(trusted, tuple | list) or len(trusted) != 2:
                raise InputError("trusted must be a pair (X, y) of rows with sure labels.")
            tables.append(self._inputs(trusted[0]))
            require_same_scale(*tables)
            given.append(checked_labels(trusted[1], tables[1].shape[0]))
            if len({isinstance(labels[0], str) for labels in given}) > 1:
                raise InputError("y and the trusted labels mix strings and numbers. Use one kind.")
        problem = self._problem(tables, self._begin(tables[0], np.concatenate(given)), seed)
        self.front_ = front = quiet_front(
            problem, points=self.points, tol=_TOL, max_steps=_MOST_STEPS, seed=seed
        )
        self._finish(
            [problem.final_model(front, i, self.encoder_, self.classes_) for i in range(len(front))]
        )
        self.summary_ += problem.majority_note(front)
        self.points_, self.label_quality_ = front.to_frame(), problem.label_quality().numpy()
        return self.select(problem.chosen(front))

    def _problem(self, tables: list[Any], labels: Tensor, seed: int) -> MarginWeights:
        doubtful, classes = tables[0].shape[0], len(self.classes_)
        if not self._stacks(tables[0]):
            train = Split(self.fit_encoder(tables[0]), labels[:doubtful])
            known = Split(self.encoder_(tables[1]), labels[doubtful:]) if tables[1:] else None
            return MarginWeights(train, known, None, classes)

        def stacked(learner: Learner) -> MarginWeights:
            self.encoder_ = learner.base
            return MarginWeights(*stacked_rows(learner, labels, doubtful, classes))

        table = joined(*tables) if tables[1:] else tables[0]
        return with_learner(self.estimator, table, seed, self._notes, stacked)
