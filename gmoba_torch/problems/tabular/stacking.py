"""Any scikit-learn classifier under our problems: its held-out probabilities are their features.

This is stacking (Wolpert, 1992). The classifier is never differentiated.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from sklearn.base import clone
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import has_fit_parameter
from torch import Tensor

from gmoba_torch.core.errors import InputError
from gmoba_torch.problems.application import Split
from gmoba_torch.tables.encoding import Encoder, SparseEncoder, as_table, with_columns

FOLDS = 4
_LEAST_CHANCE = 1e-6
_LEAST_WEIGHT = 0.03  # a class with less of a row's target is not worth a copy of the row
_SPREAD = 4.0  # gives a probability about the range of a standardised feature
_SPARSE_C = 10.0  # over a row's mean squared length: the usual choice for tf-idf rows of length 1

Result = TypeVar("Result")


def boosted_trees(seed: int) -> Any:
    return HistGradientBoostingClassifier(random_state=seed)


@dataclass(frozen=True)
class AsGiven:
    """In an encoder's place, for a classifier that takes the table itself."""

    names: list[str] | None  # None for an array, a sparse matrix or a list of texts

    def summary(self) -> list[str]:
        return ["The estimator gets X as it is."]

    def __call__(self, table: Any) -> Any:
        if self.names is not None:
            frame = with_columns(as_table(table), self.names)
            return frame.set_axis(self.names, axis=1)
        return table.to_numpy() if isinstance(table, pd.DataFrame) else table


def inputs_of(base: Any, table: Any) -> Any:
    """What the classifiers get."""
    return base(table)[:, :-1].numpy() if isinstance(base, Encoder) else base(table)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Fitted classifiers for codes below ``size``, whose probabilities are averaged."""

    models: Sequence[Any]
    size: int

    def __call__(self, inputs: Any) -> Any:
        chances = np.zeros((inputs.shape[0], self.size))
        for model in self.models:  # a fold may lack a class
            chances[:, np.asarray(model.classes_, int)] += model.predict_proba(inputs)
        return chances / len(self.models)


@dataclass(frozen=True, eq=False)
class Stacked:
    """An encoder whose features are probabilities: first the label's, then any of the group."""

    base: Any
    ensembles: Sequence[Ensemble]

    def summary(self) -> list[str]:
        return list(self.base.summary())

    def __call__(self, table: Any) -> Tensor:
        inputs = inputs_of(self.base, table)
        return stacked_design([ensemble(inputs) for ensemble in self.ensembles])


def stacked_design(chances: Sequence[Any]) -> Tensor:
    """[rows, features + 1], such that the best classifier for the purpose is linear in them.

    For accuracy alone, they are log P(y|x). Under demographic parity the best classifier is linear
    in P(y|x) and P(g|x), and under equalized odds in P(y|x)·P(g|x, y) (Menon and Williamson, 2018).
    """
    label, *groups = chances
    if not groups:
        features = np.log(label.clip(_LEAST_CHANCE))
        features -= features.mean(1, keepdims=True)
    elif len(groups) == 1:
        features = _SPREAD * (np.hstack([label[:, 1:], groups[0][:, 1:]]) - 0.5)
    else:
        cells = [label[:, [c]] * own[:, 1:] for c, own in enumerate(groups)]
        features = _SPREAD * (np.hstack([label[:, 1:], *cells]) - 0.5)
    return torch.nn.functional.pad(torch.as_tensor(features).float(), (0, 1), value=1.0)


def _round_thresholds(model: Any, inputs: Any) -> None:
    """Move each split to a round number between the same two rows.

    scikit-learn splits at quantiles, so a saved tree would list values of single rows.
    """
    ordered = np.sort(inputs.T, 1)
    for nodes in (tree.nodes for trees in model._predictors for tree in trees):
        for at in np.flatnonzero(nodes["is_leaf"] == 0):
            values = ordered[nodes["feature_idx"][at]]
            above = values.searchsorted(nodes["num_threshold"][at], "right")
            low, high = values.take([above - 1, above], mode="clip")
            if 0 < high - low < np.inf:
                step = 2 ** np.floor(np.log2((high - low) / 2))
                nodes["num_threshold"][at] = np.round((low + high) / 2 / step) * step


class Learner:
    """A classifier with the rows that it may be fitted to."""

    def __init__(self, estimator: Any, base: Any, table: Any, seed: int) -> None:
        if not hasattr(estimator, "predict_proba") or isinstance(estimator, type):
            raise InputError(
                f"estimator must be a classifier with predict_proba, but got {estimator!r}. Wrap "
                "one that lacks it in sklearn.calibration.CalibratedClassifierCV."
            )
        self.estimator, self.base, self.seed = estimator, base, seed
        self.inputs = inputs_of(base, table)
        last, prefix = estimator, ""
        while isinstance(last, Pipeline):
            last, prefix = last.steps[-1][1], f"{prefix}{last.steps[-1][0]}__"
        self._weights = f"{prefix}sample_weight" if has_fit_parameter(last, "sample_weight") else ""

    def rows(self, rows: Any) -> Any:
        return _safe_indexing(self.inputs, np.asarray(rows))

    def fit(self, rows: Any, codes: Any, **options: Any) -> Any:
        if len(np.unique(codes)) < 2:
            return DummyClassifier().fit(codes[:, None], codes)
        model = clone(self.estimator)
        unset = [
            k for k, v in model.get_params().items() if k.endswith("random_state") and v is None
        ]
        model.set_params(**dict.fromkeys(unset, self.seed))
        if (
            isinstance(model, HistGradientBoostingClassifier)
            and np.bincount(codes)[codes].min() < 2
        ):
            model.set_params(early_stopping=False)  # its split needs two rows of each class
        model = model.fit(self.rows(rows), codes, **options)
        if type(model) is HistGradientBoostingClassifier and model.is_categorical_ is None:
            _round_thresholds(model, np.asarray(self.inputs, float))
        return model

    def fit_soft(self, rows: Any, targets: Any) -> Any:
        """To a weight for each class [rows, classes]: as weighted copies of each row, or, for a
        classifier that takes no weights, to the rows that favour one class."""
        if not self._weights:
            kept = targets.max(1) >= min(0.5, np.median(targets.max(1)))
            return self.fit(rows[kept], targets[kept].argmax(1))
        places, codes = np.nonzero(targets >= min(_LEAST_WEIGHT, targets.max()))
        return self.fit(rows[places], codes, **{self._weights: targets[places, codes]})

    def cross_fitted(self, codes: Any, size: int, among: Any, folds: Any) -> tuple[Ensemble, Any]:
        """Models of the rows ``among``, and for all rows the probabilities from one of them that
        has not seen the row."""
        chances, models = np.zeros((len(codes), size)), []
        for fold in np.unique(folds):
            rest, held = np.flatnonzero(among & (folds != fold)), np.flatnonzero(folds == fold)
            rest = rest if len(rest) else np.flatnonzero(among if among.any() else ~among)
            models.append(self.fit(rest, codes[rest]))
            chances[held] = Ensemble(models[-1:], size)(self.rows(held))
        return Ensemble(models, size), chances

    def for_fairness(self, rows: Split, classes: int, criterion: str) -> tuple[Stacked, Tensor]:
        """The encoder for new rows, and the design of these, whose features it does not read."""
        labels, groups = rows.targets.numpy(), rows.groups.numpy()
        shuffled = np.random.default_rng(self.seed).permutation(len(labels))
        folds = np.lexsort((shuffled, groups, labels)).argsort() % FOLDS
        every, size = np.ones(len(labels), bool), int(groups.max()) + 1
        strata = [labels == c for c in range(classes)] if criterion == "equalized_odds" else [every]
        found = [self.cross_fitted(labels, classes, every, folds)]
        found += [self.cross_fitted(groups, size, among, folds) for among in strata]
        ensembles, chances = zip(*found, strict=True)
        return Stacked(self.base, ensembles), stacked_design(chances)


def with_learner(
    estimator: Any, table: Any, seed: int, notes: list[str], work: Callable[[Learner], Result]
) -> Result:
    """``work`` with the table as it is or, if the classifier cannot take that, encoded.

    Without an estimator, the table is a sparse matrix, and gets a logistic regression.
    """
    if estimator is None:
        base = SparseEncoder.fit(table)
        length = max(base(table).power(2).sum() / table.shape[0], 1e-3)
        return work(Learner(LogisticRegression(C=_SPARSE_C / length), base, table, seed))
    framed = isinstance(table, pd.DataFrame)
    named = framed and all(isinstance(name, str) for name in table.columns)
    try:
        return work(
            Learner(estimator, AsGiven(list(table.columns) if named else None), table, seed)
        )
    except (ValueError, TypeError) as error:
        if isinstance(error, InputError) or not framed:
            raise
        plain = all(isinstance(own, np.dtype) and own.kind in "fiu" for own in table.dtypes)
        if plain and table.notna().all(axis=None):
            raise
    return work(Learner(estimator, Encoder.fit(table, notes), table, seed))


def joined(first: Any, second: Any) -> Any:
    """The rows of two tables of one kind."""
    if sparse.issparse(first):
        if second.shape[1] != first.shape[1]:
            raise InputError(f"The trusted rows must have the {first.shape[1]} training columns.")
        return sparse.vstack([first, sparse.csr_matrix(second)], "csr")
    if not isinstance(first, pd.DataFrame):
        return np.concatenate([first, second])
    second = with_columns(second, list(map(str, first.columns))).set_axis(first.columns, axis=1)
    return pd.concat([first, second], ignore_index=True)
