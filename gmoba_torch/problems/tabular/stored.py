"""Encoders and fitted classifiers as plain data, so that loading one runs no code."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.special import softmax
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from torch import Tensor

from gmoba_torch.core.errors import InputError
from gmoba_torch.core.rows import section
from gmoba_torch.problems.tabular.stacking import AsGiven, Ensemble, Stacked
from gmoba_torch.tables.columns import Column
from gmoba_torch.tables.encoding import Encoder, SparseEncoder

_PAIRS = 2_000_000  # of a row and a tree, walked at once


def _chances(scores: Any, classes: int) -> Any:
    return softmax(np.pad(scores, ((0, 0), (classes - scores.shape[1], 0))), axis=1)


@dataclass(frozen=True, eq=False)
class Linear:
    classes_: Any
    weights: Any  # [scores, features], or with no features for a constant
    intercept: Any

    def predict_proba(self, inputs: Any) -> Any:
        scores = np.zeros((inputs.shape[0], 1)) + self.intercept
        if self.weights.size:
            scores += np.asarray(inputs @ self.weights.T, float)
        return _chances(scores, len(self.classes_))


@dataclass(frozen=True, eq=False)
class Trees:
    """All nodes end to end. A leaf has no children, and the trees serve the scores in turn."""

    classes_: Any
    intercept: Any
    roots: Any
    feature: Any
    threshold: Any
    missing_left: Any
    children: Any  # [nodes, 2], each past its parent; 0 for a leaf
    value: Any

    def __post_init__(self) -> None:
        inner = np.flatnonzero(self.children[:, 0])
        if (self.children[inner] <= inner[:, None]).any():
            raise ValueError("a tree has a cycle")

    def predict_proba(self, inputs: Any) -> Any:
        inputs = np.asarray(inputs, float)
        parts = np.array_split(inputs, 1 + len(inputs) * len(self.roots) // _PAIRS)
        scores = np.vstack([self._scores(part) for part in parts])
        return _chances(scores + self.intercept, len(self.classes_))

    def _scores(self, inputs: Any) -> Any:
        nodes = np.tile(self.roots, len(inputs))
        walking = np.flatnonzero(self.children[nodes, 0])
        while len(walking):
            at = nodes[walking]
            values = inputs[walking // len(self.roots), self.feature[at]]
            left = np.where(np.isnan(values), self.missing_left[at], values <= self.threshold[at])
            nodes[walking] = at = self.children[at, 1 - left]
            walking = walking[self.children[at, 0] > 0]
        rounds = len(self.roots) // len(self.intercept)
        return self.value[nodes].reshape(len(inputs), rounds, len(self.intercept)).sum(1)


def _plain(model: Any) -> Linear | Trees:
    if isinstance(model, Linear | Trees):
        return model
    if type(model) is DummyClassifier:
        return Linear(model.classes_, np.zeros((1, 0)), np.log(model.class_prior_))
    if type(model) is LogisticRegression:
        return Linear(model.classes_, model.coef_, model.intercept_)
    if type(model) is HistGradientBoostingClassifier and model.is_categorical_ is None:
        # scikit-learn has no public view of these trees; a test compares the predictions.
        trees = [tree.nodes for trees in model._predictors for tree in trees]
        sizes = [len(tree) for tree in trees]
        roots, nodes = np.cumsum([0, *sizes[:-1]]), np.concatenate(trees)
        children = np.stack([nodes["left"], nodes["right"]], 1) + np.repeat(roots, sizes)[:, None]
        return Trees(
            model.classes_,
            model._baseline_prediction.reshape(-1),
            roots,
            nodes["feature_idx"],
            nodes["num_threshold"],
            nodes["missing_go_to_left"] > 0,
            children * (nodes["is_leaf"] == 0)[:, None],
            nodes["value"],
        )
    raise InputError(
        f"This {type(model).__name__} cannot be stored as plain data, as LogisticRegression and "
        "HistGradientBoostingClassifier without categorical features can. Save the fitted "
        "classifier with joblib or skops instead."
    )


def _tensors(record: Any, prefix: str) -> dict[str, Tensor]:
    arrays = {name: value for name, value in vars(record).items() if isinstance(value, np.ndarray)}
    return {f"{prefix}.{name}": torch.as_tensor(value.copy()) for name, value in arrays.items()}


def _arrays(tensors: Mapping[str, Tensor], prefix: str) -> dict[str, Any]:
    return {name: tensor.numpy() for name, tensor in section(tensors, prefix).items()}


def encoder_contents(encoder: Any) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors and the JSON details that ``encoder_from`` takes."""
    if isinstance(encoder, Encoder):
        return {}, {"encoder": dataclasses.asdict(encoder)}
    if isinstance(encoder, SparseEncoder):
        return _tensors(encoder, "sparse"), {"sparse": encoder.width}
    if isinstance(encoder, AsGiven):
        return {}, {"given": encoder.names}
    tensors, details = encoder_contents(encoder.base)
    for i, ensemble in enumerate(encoder.ensembles):
        for k, model in enumerate(ensemble.models):
            tensors |= _tensors(_plain(model), f"model.{i}.{k}")
    return tensors, details | {"ensembles": [[len(e.models), e.size] for e in encoder.ensembles]}


def encoder_from(tensors: Mapping[str, Tensor], details: Mapping[str, Any]) -> Any:
    def model(prefix: str) -> Linear | Trees:
        arrays = _arrays(tensors, prefix)
        return Trees(**arrays) if "roots" in arrays else Linear(**arrays)

    base: Any
    if "sparse" in details:
        base = SparseEncoder(details["sparse"], **_arrays(tensors, "sparse"))
    elif "given" in details:
        base = AsGiven(details["given"])
    else:
        columns = [Column(**own) for own in details["encoder"].get("columns", [])]
        base = Encoder(**details["encoder"] | {"columns": columns})
    ensembles = [
        Ensemble([model(f"model.{i}.{k}") for k in range(count)], size)
        for i, (count, size) in enumerate(details.get("ensembles", []))
    ]
    return Stacked(base, ensembles) if ensembles else base
