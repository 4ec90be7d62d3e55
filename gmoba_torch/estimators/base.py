"""What both estimators share: reading X and y, and predicting with one point of a front."""

import warnings
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, check_random_state, column_or_1d
from torch import Tensor

from gmoba_torch.core.errors import InputError
from gmoba_torch.core.migrations import pickled_estimator
from gmoba_torch.core.status import ConvergenceWarning, TableWarning
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.problems.tabular.model import TableModel, class_codes
from gmoba_torch.solving.front import Front
from gmoba_torch.solving.solve import solve
from gmoba_torch.tables.encoding import Encoder, as_inputs, as_table, is_frame
from gmoba_torch.tables.words import as_words, counted


def checked_inputs(features: Any, texts: bool) -> Any:
    """A data frame, a wide sparse matrix or, if ``texts`` are allowed, an array of them."""
    if texts and (inputs := as_inputs(features)).ndim == 1:
        return inputs
    if not (is_frame(features) or isinstance(features, list)):
        features = check_array(features, accept_sparse=True, dtype=None, ensure_all_finite=False)
    table = as_table(features)
    if 0 in table.shape:
        raise InputError(f"X has the shape {table.shape}. Give it rows and columns.")
    return table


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
        front = solve(problem, progress=False, check_derivatives=False, **options)
    if "interrupted" in front.status:
        raise KeyboardInterrupt
    if not len(front.sound_rows()):
        raise InputError(f"No model could be fitted.\n{front.summary()}")
    return front[front.sound_rows()]


class FrontClassifier(ClassifierMixin, BaseEstimator):
    """After ``fit``: ``front_``, its table ``points_``, the ``index_`` and ``model_`` in use, and
    ``summary_``, which says what was understood of the data."""

    estimator: Any = None
    random_state: Any
    models_: list[TableModel]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.sparse = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(pickled_estimator(state, TableModel))

    def _seed(self) -> int:
        if self.random_state is None or isinstance(self.random_state, Integral):
            return int(self.random_state or 0)
        if isinstance(self.random_state, np.random.Generator):
            return int(self.random_state.integers(2**31))
        return int(check_random_state(self.random_state).randint(2**31))

    def _inputs(self, features: Any) -> Any:
        return checked_inputs(features, texts=self.estimator is not None)

    def _begin(self, table: Any, labels: Any) -> Tensor:
        """Note the columns and the classes, and give each label's code."""
        self._notes: list[str] = []
        self._note_columns(table)
        self.classes_, codes = class_codes(labels)
        self.summary_ = [f"Classes: {counted(as_words(pd.Series(labels)))}."]
        return codes

    def _note_columns(self, table: Any) -> None:
        for name in ("n_features_in_", "feature_names_in_"):
            self.__dict__.pop(name, None)
        if table.ndim == 2:
            self.n_features_in_ = table.shape[1]
        if isinstance(table, pd.DataFrame) and all(isinstance(name, str) for name in table.columns):
            self.feature_names_in_ = np.asarray(table.columns, dtype=object)

    def _stacks(self, table: Any) -> bool:
        return self.estimator is not None or not isinstance(table, pd.DataFrame)

    def fit_encoder(self, frame: pd.DataFrame) -> Tensor:
        """Learn the columns' kinds and scales, and give the rows as [rows, features + 1]."""
        self._note_columns(frame)
        self.encoder_: Any = Encoder.fit(frame, self.__dict__.setdefault("_notes", []))
        return self.encoder_(frame)

    def _finish(self, models: list[TableModel]) -> None:
        self.models_, self.encoder_ = models, models[0].encoder
        self.weights_ = torch.stack([model.weights for model in models])
        self.summary_ += [*self.encoder_.summary(), *self._notes]
        for note in self._notes:
            warnings.warn(note, TableWarning, stacklevel=3)

    def select(self, index: int) -> Self:
        """Use another row of ``points_``, without a refit."""
        check_is_fitted(self, "models_")
        if index not in range(len(self.models_)):
            raise InputError(f"index must be from 0 to {len(self.models_) - 1}, but got {index!r}.")
        self.index_, self.model_ = index, self.models_[index]
        return self

    def predict_proba(self, X: Any) -> Any:
        """Each class's probability, [rows, classes]. A data frame's columns are matched by name."""
        check_is_fitted(self, "model_")
        table = self._inputs(X)
        found, wanted = table.shape[1:] or (1,), getattr(self, "n_features_in_", 1)
        if found != (wanted,):
            raise InputError(
                f"X has {found[0]} features, but {type(self).__name__} is expecting {wanted} "
                "features as input."
            )
        return self.model_.predict_proba(table)

    def predict(self, X: Any) -> Any:
        """The likeliest class of each row."""
        chances = self.predict_proba(X)
        return self.classes_[chances.argmax(1)]
