"""A classifier from labels of which many are wrong.

``CleanClassifier`` puts the problem of ``problems/tabular/clean.py`` behind scikit-learn's
interface. A pipeline scales X but not the trusted rows, which would spoil the fit in silence, so
``require_same_scale`` first checks that both are in the same units.
"""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from torch import Tensor

from gmoba_torch.core.errors import InputError
from gmoba_torch.estimators.base import FrontClassifier, checked_labels, quiet_front
from gmoba_torch.problems.application import Split
from gmoba_torch.problems.tabular.clean import MarginWeights, stacked_rows
from gmoba_torch.problems.tabular.stacking import Learner, joined, with_learner
from gmoba_torch.tables.encoding import with_columns
from gmoba_torch.tables.words import listed

_TOL, _MOST_STEPS = 1e-2, 6  # the trusted loss is too noisy to reward more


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


# Distances outside a training column's range, in lengths of that range.
_OUTSIDE, _FAR = 0.1, 3.0
_OUTSIDE_SHARE, _OUTSIDE_ROWS = 0.2, 3
_NARROW, _NARROW_ROWS = 0.15, 8  # so many rows span more than this share of the middle half


def require_same_scale(train: Any, trusted: Any) -> None:
    """Refuse trusted rows if one column is far off, or half of them are plainly off.

    A single column may well be a little off, as a date is if the trusted rows are the newest.
    """
    odd, far, columns = [], False, _numeric_columns(train, trusted)
    for name, own, other in columns:
        beyond = np.maximum(own.min() - other, other - own.max()) / np.ptp(own)
        outside = max(_OUTSIDE_SHARE * len(other), min(_OUTSIDE_ROWS, len(other)))
        middle = np.ptp(np.quantile(own, [0.25, 0.75]))
        narrow = len(other) >= _NARROW_ROWS and 0 < np.ptp(other) < _NARROW * middle
        if narrow or (beyond > _OUTSIDE).sum() >= outside:
            odd.append(repr(name))
            far |= len(other) >= _OUTSIDE_ROWS and np.median(beyond) > _FAR
    if odd and (far or len(odd) >= max(len(columns) / 2, min(2, len(columns)))):
        raise InputError(
            f"The trusted rows are on another scale than X, in the columns {listed(odd)}. A "
            "pipeline transforms only X, so pass trusted=(pipeline[:-1].fit(X, y).transform(rows), "
            'labels). Or give the Pipeline transform_input=["trusted"], and pass trusted=rows and '
            "trusted_labels=labels by metadata routing."
        )


def _numeric_columns(train: Any, trusted: Any) -> list[tuple[Any, Any, Any]]:
    """The name and both tables' finite values, for each column that varies in training."""
    pairs = []
    if sparse.issparse(train) and sparse.issparse(trusted):
        pairs = [("all", np.append(train.data, 0), trusted.data)]
    elif isinstance(train, pd.DataFrame) and isinstance(trusted, pd.DataFrame):
        matched = with_columns(trusted, list(map(str, train.columns)))
        pairs = [
            (name, *(cells.to_numpy(float, na_value=np.nan) for cells in (own, other)))
            for (name, own), (_, other) in zip(train.items(), matched.items(), strict=True)
            if own.dtype.kind in "fiu" and other.dtype.kind in "fiu"
        ]
    finite = [
        (name, own[np.isfinite(own)], other[np.isfinite(other)]) for name, own, other in pairs
    ]
    return [
        (name, own, other) for name, own, other in finite if len(own) and len(other) and np.ptp(own)
    ]
