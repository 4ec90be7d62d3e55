"""What both estimators share: reading X and y, and predicting with one point of a front."""

import warnings
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d
from torch import Tensor

from gmoba_torch.core.errors import InputError
from gmoba_torch.core.status import ConvergenceWarning
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.problems.tables.encoding import Encoder, as_frame
from gmoba_torch.problems.tables.model import TableModel
from gmoba_torch.solving.front import Front
from gmoba_torch.solving.solve import solve


def checked_frame(features: Any) -> pd.DataFrame:
    if not isinstance(features, pd.DataFrame | list):
        features = check_array(as_dense(features), dtype=None, ensure_all_finite=False)
    frame = as_frame(features)
    if 0 in frame.shape:
        raise InputError(f"X has the shape {frame.shape}. Give it rows and columns.")
    return frame


def as_dense(features: Any) -> Any:
    return features.toarray() if hasattr(features, "toarray") else features


def checked_labels(labels: Any, rows: int) -> Any:
    if labels is None:
        raise InputError("fit requires y to be passed, but the target y is None.")
    labels = column_or_1d(np.asarray(labels), warn=True)
    if len(labels) != rows or pd.isna(labels).any():
        raise InputError(
            f"y must have a label for each of the {rows} rows, and no NaN. Drop rows that lack one."
        )
    check_classification_targets(labels)
    return labels


def quiet_front(problem: BilevelProblem, **options: Any) -> Front:
    """Each point's status stays in the front. The choice rests on measured figures, not on it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        front = solve(problem, progress=False, **options)
    if "interrupted" in front.status:
        raise KeyboardInterrupt
    if not len(front.sound_rows()):
        raise InputError(f"No model could be fitted.\n{front.summary()}")
    return front[front.sound_rows()]


class FrontClassifier(ClassifierMixin, BaseEstimator):
    """After ``fit``: ``front_``, its table ``points_``, and the ``index_`` and ``model_`` used."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.sparse = True
        return tags

    def fit_encoder(self, frame: pd.DataFrame) -> Tensor:
        self.n_features_in_ = frame.shape[1]
        self.__dict__.pop("feature_names_in_", None)
        if all(isinstance(name, str) for name in frame.columns):
            self.feature_names_in_ = np.asarray(frame.columns, dtype=object)
        self.encoder_ = Encoder.fit(frame)
        return self.encoder_(frame)

    def select(self, index: int) -> Self:
        """Use another row of ``points_``, without a refit."""
        check_is_fitted(self, "weights_")
        if index not in range(len(self.weights_)):
            raise InputError(
                f"index must be from 0 to {len(self.weights_) - 1}, but got {index!r}."
            )
        self.index_, self.model_ = (
            index,
            TableModel(self.encoder_, self.weights_[index], self.classes_),
        )
        return self

    def predict_proba(self, X: Any) -> Any:
        check_is_fitted(self, "model_")
        frame = checked_frame(X)
        if frame.shape[1] != self.n_features_in_:
            raise InputError(
                f"X has {frame.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input."
            )
        return self.model_.predict_proba(frame)

    def predict(self, X: Any) -> Any:
        chances = self.predict_proba(X)
        return self.classes_[chances.argmax(1)]
