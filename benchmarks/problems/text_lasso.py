"""A Lasso on hashed text, with a penalty for each of six bands of word frequency.

The text is the docstrings of SciPy and scikit-learn, as installed.
"""

import ast
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gmoba_torch.problem import BilevelProblem
from gmoba_torch.prox import L1, Box, Term

BANDS = 6
LOG_RANGE = (-2.5, 1.0)  # of a penalty, beside FIRST_PENALTY
FIRST_PENALTY = 3e-4
_TOPICS = (("scipy", "stats", "signal"), ("sklearn", "linear_model", "metrics"))
_LEAST_WORDS = 15


@cache
def _paragraphs(package: str, part: str) -> list[str]:
    found: list[str] = []
    for path in sorted(Path(str(files(package)), part).glob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                found += (ast.get_docstring(node) or "").split("\n\n")
    return sorted({text for text in found if len(text.split()) >= _LEAST_WORDS})


def _splits(columns: int, rows: int, seed: int) -> list[tuple[Any, Any]]:
    """The hashed words and word pairs, and the labels: for training, and for each package."""
    text, random = import_module("sklearn.feature_extraction.text"), np.random.default_rng(seed)
    hashing = text.HashingVectorizer(n_features=columns, ngram_range=(1, 2))
    splits: list[list[tuple[str, float]]] = [[]]
    for package, *parts in _TOPICS:
        labelled = zip(parts, (-1.0, 1.0), strict=True)
        pairs = [(own, label) for part, label in labelled for own in _paragraphs(package, part)]
        pairs = [pairs[k] for k in random.permutation(len(pairs))[: 3 * rows // 4]]
        splits[0] += pairs[: 2 * len(pairs) // 3]
        splits.append(pairs[2 * len(pairs) // 3 :])
    return [
        (hashing.transform([own for own, _ in pairs]), np.array([label for _, label in pairs]))
        for pairs in splits
    ]


class TextLasso(BilevelProblem):
    """Predicts which of two subpackages a paragraph is from. The goals are each package's error.

    x holds the logarithms of the penalties, relative to ``FIRST_PENALTY``.
    """

    bands: Tensor

    def __init__(self, columns: int = 32_768, rows: int = 3000, seed: int = 0) -> None:
        super().__init__(constraint=Box(*LOG_RANGE))
        self.arrays = _splits(columns, rows, seed)
        for k, (matrix, labels) in enumerate(self.arrays):
            entries = matrix.tocoo()
            places = torch.tensor(np.stack([entries.row, entries.col]))
            own = torch.sparse_coo_tensor(places, entries.data, matrix.shape, check_invariants=True)
            self.register_buffer(f"matrix{k}", own)
            self.register_buffer(f"labels{k}", torch.tensor(labels))
        counts = self.arrays[0][0].getnnz(0).clip(1)
        self.register_buffer(
            "bands", torch.tensor(np.log(counts) // np.log(2.5)).long().clamp_max(BANDS - 1)
        )

    def initial_point(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        return torch.zeros(BANDS, dtype=torch.float64), torch.zeros(
            len(self.bands), dtype=torch.float64
        )

    def _error(self, y: Tensor, split: int) -> Tensor:
        matrix, labels = (getattr(self, f"{name}{split}") for name in ("matrix", "labels"))
        return (matrix @ y - labels).square().mean() / 2

    def upper(self, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        return self._error(y, 1), self._error(y, 2)

    def lower(self, x: Tensor, y: Tensor) -> Tensor:
        return self._error(y, 0)

    def lower_term(self, x: Tensor) -> Term:
        return L1(FIRST_PENALTY * x.exp()[self.bands])

    def fitted(self, x: Any, y: Any) -> Any:
        """scikit-learn's y from the guess y. Scaled columns stand for the unequal penalties."""
        (matrix, labels), scales = self.arrays[0], np.exp(-x)[self.bands.cpu().numpy()]
        model = import_module("sklearn.linear_model").Lasso(
            FIRST_PENALTY, fit_intercept=False, warm_start=True, tol=1e-6, max_iter=10_000
        )
        model.coef_ = y / scales
        return model.fit(matrix.multiply(scales).tocsc(), labels).coef_ * scales
