"""A linear classifier on a table's own columns, and its file."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gmoba_torch.core.errors import InputError
from gmoba_torch.core.storage import PathLike, open_tensors, save_tensors
from gmoba_torch.problems.tables.encoding import Encoder, as_frame

_MOST_CLASSES = 1000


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
    """[classes, rows]. With one row of weights too few, the first class scores 0."""
    return torch.nn.functional.pad(weights @ design.T, (0, 0, classes - len(weights), 0))


@dataclass(frozen=True, eq=False)
class TableModel:
    encoder: Encoder
    weights: Tensor
    classes: Any

    def predict_proba(self, table: Any) -> Any:
        """[rows, classes]. A data frame's columns are matched by name."""
        design = self.encoder(as_frame(table)).double()
        return scores_of(self.weights.double(), design, len(self.classes)).softmax(0).T.numpy()

    def predict(self, table: Any) -> Any:
        return np.asarray(self.classes)[self.predict_proba(table).argmax(1)]

    def save(self, path: PathLike) -> None:
        details = {
            "encoder": dataclasses.asdict(self.encoder),
            "classes": np.asarray(self.classes).tolist(),
        }
        save_tensors(path, "table model", {"weights": self.weights}, details)

    @classmethod
    def load(cls, path: PathLike) -> "TableModel":
        """Read a saved model. No code from the file is run."""
        with open_tensors(path, "table model") as (tensors, details):
            return cls(Encoder(**details["encoder"]), tensors["weights"], details["classes"])
