"""Label cleaning: a weight for each training row, tuned against several validation sets."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from gmoba_torch.core.errors import InputError, require_count, require_number
from gmoba_torch.problems.application import Application, Split, cross_entropies, require_known
from gmoba_torch.problems.arrays import Categories, Columns, unpack
from gmoba_torch.solving.front import Front

_PARTS = ("features", "labels")


class LabelCleaning(Application):
    """x [rows] holds a logit for each training row, and y [classes, features + 1] a classifier:

        f   = mean_j sigmoid(x_j)·loss_j(y) + ridge·‖y‖²/2
        F_i = the mean loss on validation set i + prior·mean(x²)/2

    Args:
        train: (features, labels), with some labels wrong.
        validation: a list of clean (features, labels), one for each objective.
        test: a list like ``validation``, for ``test_objectives`` and ``report``.
        prior: keeps the logits finite, so that the front has stationary points.
        names: a label for each validation set.

    Features should be of order 1, as the ridge treats them alike.
    """

    def __init__(
        self,
        train: tuple[Any, Any],
        validation: Sequence[tuple[Any, Any]],
        test: Sequence[tuple[Any, Any]] | None = None,
        *,
        ridge: float = 1e-3,
        prior: float = 0.01,
        names: Sequence[str] | None = None,
    ) -> None:
        super().__init__()
        require_number("ridge", ridge)
        require_number("prior", prior, zero=True)
        if not validation or (test is not None and len(test) != len(validation)):
            raise InputError("Give a list of validation sets, and as many test sets or none.")
        train = tuple(unpack("train", train, _PARTS))
        sets = [
            unpack(f"Each validation set (number {i + 1})", s, _PARTS)
            for i, s in enumerate(validation)
        ]
        self._columns = Columns(train[0])
        categories = Categories("The labels", [labels for _, labels in (train, *sets)])

        def read(name: str, split: Any) -> Split:
            features, labels = unpack(name, split, _PARTS)
            codes = require_known(name, categories.encode(name, labels))
            return Split(self._columns.design(name, features), codes)

        self.classes, self.ridge, self.prior, self._names = categories.labels, ridge, prior, names
        self.training_rows = read("train", train)
        self.validation = nn.ModuleList(
            read(f"validation set {i + 1}", s) for i, s in enumerate(sets)
        )
        self.test = (
            None
            if test is None
            else nn.ModuleList(read(f"test set {i + 1}", s) for i, s in enumerate(test))
        )

    def untuned_point(self) -> tuple[Tensor, Tensor]:
        rows, width = self.training_rows.features.shape
        like = self.training_rows.features
        return like.new_zeros(rows), like.new_zeros(len(self.classes), width)

    def lower(self, x: Tensor, y: Tensor) -> Tensor:
        losses = cross_entropies(y @ self.training_rows.features.T, self.training_rows.targets)
        return (x.sigmoid() * losses).mean() + self.ridge / 2 * y.square().sum()

    def objectives_on(self, data: Any, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        return [cross_entropies(y @ split.features.T, split.targets).mean() for split in data]

    def upper(self, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        penalty = self.prior / 2 * x.square().mean()
        return [loss + penalty for loss in super().upper(x, y)]

    def objective_names(self) -> Sequence[str]:
        return self._names or [
            f"loss on set {i + 1}" for i, _ in enumerate(self.validation.children())
        ]

    def predict(self, front: Front, features: Any, index: int | None = None) -> list[Any]:
        """The labels that one point's classifier gives; by default, the knee's."""
        _, y = self.placed_point(front, front.knee() if index is None else index)
        scores = y @ self._columns.design("features", features).to(y).T
        return [self.classes[code] for code in scores.argmax(0).tolist()]

    def suspects(
        self, front: Front, count: int | None = None, index: int | None = None
    ) -> list[dict[str, Any]]:
        """Training rows from the lowest weight up, at one point; by default, the knee.

        Each has its ``row`` position, ``label``, ``weight`` and the classifier's ``suggestion``.
        """
        if count is not None:
            require_count("count", count)
        x, y = self.placed_point(front, front.knee() if index is None else index)
        labels = self.training_rows.targets.tolist()
        suggested = (y @ self.training_rows.features.T).argmax(0).tolist()
        weights = x.sigmoid().tolist()
        return [
            {
                "row": j,
                "label": self.classes[labels[j]],
                "weight": weights[j],
                "suggestion": self.classes[suggested[j]],
            }
            for j in x.argsort(stable=True)[:count].tolist()
        ]

    def test_figures(self, one: Front) -> dict[str, float]:
        _, y = self.placed_point(one, 0)
        hits = [(y @ split.features.T).argmax(0) == split.targets for split in self.require_test()]
        return {"accuracy": float(torch.cat(hits).float().mean()), **super().test_figures(one)}
