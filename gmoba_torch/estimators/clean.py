"""A linear classifier from labels of which many are wrong."""

from typing import Any, Self

import numpy as np
import torch

from gmoba_torch.core.errors import InputError
from gmoba_torch.estimators.base import FrontClassifier, checked_frame, checked_labels, quiet_front
from gmoba_torch.problems.application import Split
from gmoba_torch.problems.tables.clean import MarginWeights
from gmoba_torch.problems.tables.model import class_codes

_TOL, _MOST_STEPS = 1e-2, 30  # the trusted loss is too noisy to reward more


class CleanClassifier(FrontClassifier):
    """A logistic regression that weighs each row by how likely its label is.

    Its front trades the loss on the trusted rows against the share of labels set aside, and it
    uses the point of least loss. ``label_quality_`` is the chance that each label of y is right.
    """

    def __init__(self, points: int = 3, random_state: int | None = 0) -> None:
        self.points, self.random_state = points, random_state

    def fit(self, X: Any, y: Any, trusted: tuple[Any, Any] | None = None) -> Self:
        """``trusted`` is (X, y) with sure labels. Without it, the surest rows stand in."""
        frame = checked_frame(X)
        given = [checked_labels(y, len(frame))]
        design, sure = self.fit_encoder(frame), None
        if trusted is not None:
            if not isinstance(trusted, tuple | list) or len(trusted) != 2:
                raise InputError("trusted must be a pair (X, y) of rows with sure labels.")
            sure = self.encoder_(checked_frame(trusted[0]))
            given.append(checked_labels(trusted[1], len(sure)))
            if len({isinstance(labels[0], str) for labels in given}) > 1:
                raise InputError("y and the trusted labels mix strings and numbers. Use one kind.")
        self.classes_, labels = class_codes(np.concatenate(given))
        known = None if sure is None else Split(sure, labels[len(design) :])
        problem = MarginWeights(
            Split(design, labels[: len(design)]), known, None, len(self.classes_)
        )
        self.front_ = quiet_front(
            problem,
            points=self.points,
            tol=_TOL,
            max_steps=_MOST_STEPS,
            seed=self.random_state or 0,
        )
        self.weights_ = torch.stack(
            [problem.final_weights(self.front_, i) for i in range(len(self.front_))]
        )
        self.points_, self.label_quality_ = self.front_.to_frame(), problem.label_quality().numpy()
        return self.select(problem.chosen(self.front_))
