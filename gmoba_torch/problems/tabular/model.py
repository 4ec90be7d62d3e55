"""A classifier of a table's rows, and its file."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gmoba_torch.core.errors import InputError
from gmoba_torch.core.status import ConvergenceWarning
from gmoba_torch.core.storage import PathLike, open_tensors, save_tensors
from gmoba_torch.problems.tabular.stored import encoder_contents, encoder_from
from gmoba_torch.tables.encoding import as_inputs

_MOST_CLASSES = 1000
_BETTER = 0.005  # a smaller lead in accuracy is none


def class_codes(labels: Any) -> tuple[Any, Tensor]:
    """The sorted classes, and each row's position among them."""
    codes, classes = pd.factorize(np.asarray(labels), sort=True)
    if (codes < 0).any():
        raise InputError(f"The label of row {codes.argmin()} is missing. Drop such rows.")
    if not 2 <= len(classes) <= _MOST_CLASSES:
        raise InputError(
            f"The labels have {len(classes)} class(es), and need 2 to {_MOST_CLASSES}. Choose "
            "another target, or bin a continuous one."
        )
    return classes, torch.as_tensor(codes, dtype=torch.long)


def scores_of(weights: Tensor, design: Tensor, classes: int) -> Tensor:
    """[..., classes, rows]. With one row of weights too few, the first class scores 0."""
    return torch.nn.functional.pad(weights @ design.T, (0, 0, classes - weights.shape[-2], 0))


def majority_share(labels: Tensor) -> float:
    return float(labels.bincount().max() / len(labels))


def majority_note(accuracy: float, majority: float) -> list[str]:
    """A sentence, and a warning, if a model is no more accurate than the commonest class."""
    if accuracy > majority + _BETTER:
        return []
    note = (
        f"The chosen model is no better than always predicting the commonest class: its accuracy "
        f"is {accuracy:.3f}, against {majority:.3f}. Look at the other points, and check that the "
        "columns can predict the label."
    )
    warnings.warn(note, ConvergenceWarning, stacklevel=3)
    return [note]


@dataclass(frozen=True, eq=False)
class TableModel:
    """A fitted classifier that takes a table with the columns that it was trained on.

    Attributes:
        encoder: turns a table into features: its own columns, or an estimator's probabilities.
        weights: a linear classifier on those features.
        classes: the labels, in the order of ``predict_proba``'s columns.
    """

    encoder: Any
    weights: Tensor
    classes: Any

    def predict_proba(self, table: Any) -> Any:
        """Each class's probability, [rows, classes]. A data frame's columns are matched by name."""
        design = self.encoder(as_inputs(table)).double()
        return scores_of(self.weights.double(), design, len(self.classes)).softmax(0).T.numpy()

    def predict(self, table: Any) -> Any:
        """The likeliest class of each row."""
        return np.asarray(self.classes)[self.predict_proba(table).argmax(1)]

    def save(self, path: PathLike) -> None:
        """Write the model as one safetensors file."""
        tensors, details = encoder_contents(self.encoder)
        details["classes"] = np.asarray(self.classes).tolist()
        save_tensors(path, "table model", tensors | {"weights": self.weights}, details)

    @classmethod
    def load(cls, path: PathLike) -> "TableModel":
        """Read a saved model. No code from the file is run."""
        with open_tensors(path, "table model") as (tensors, details):
            return cls(encoder_from(tensors, details), tensors["weights"], details["classes"])
