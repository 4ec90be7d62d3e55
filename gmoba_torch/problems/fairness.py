"""Fairness: sample weights and per-feature ridges of a linear model, tuned across groups."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.errors import InputError, require_choice, require_number
from gmoba_torch.problems.application import Reweighting, Rows, Split, require_known, row_losses
from gmoba_torch.solving.front import Front
from gmoba_torch.tables.arrays import Categories, Columns, as_column, as_numbers, unpack

_PARTS = ("features", "targets", "groups")
_BOUND = 8.0  # on the logarithm of a ridge's factor, so that the lower level stays well posed
_INTERCEPT_RIDGE = 1e-3

Tuned = dict[str, Tensor]


class Fairness(Reweighting):
    """x holds ``weights`` [rows] and ``ridges`` [features]; y is [outputs, features + 1]:

        f = Σ_j softmax(weights)_j·loss_j(y) + Σ_k ridge·exp(ridges_k)·‖y_k‖²/2

    Features and regression targets are standardised with the training split's statistics.

    Args:
        train, validation, test: (features, targets, groups). ``test`` is optional.
        task: "classification" (cross-entropy) or "regression" (squared error).
        goal: "parity" trades the loss against the gap in the groups' mean predictions, and
            "loss_gap" against the gap in their losses. A gap is four times the variance over the
            groups: for two, their squared difference. "groups" trades the groups' losses.
        prior: adds prior·(mean(weights²) + mean(ridges²)/100)/2 to each objective, as free
            weights would overfit the validation rows.
    """

    def __init__(
        self,
        train: tuple[Any, Any, Any],
        validation: tuple[Any, Any, Any],
        test: tuple[Any, Any, Any] | None = None,
        *,
        task: str = "classification",
        goal: str = "parity",
        ridge: float = 0.01,
        prior: float = 0.3,
    ) -> None:
        super().__init__()
        require_choice("task", task, ("classification", "regression"))
        require_choice("goal", goal, ("parity", "loss_gap", "groups"))
        require_number("ridge", ridge)
        require_number("prior", prior, zero=True)
        self.goal, self.ridge, self.prior = goal, ridge, prior
        seen = [unpack("train", train, _PARTS), unpack("validation", validation, _PARTS)]
        self._columns = Columns(train[0])
        self._groups = Categories("The groups", [split[2] for split in seen])
        self._classes = (
            Categories("The labels", [s[1] for s in seen]) if task == "classification" else None
        )
        self._feature_units = _units(self._columns.design("train", train[0])[:, :-1])
        if self._classes is None:
            self._target_units = _units(as_numbers("train", as_column("train", train[1])))
        self.training_rows = self._read("train", train)
        self.validation = self._read("validation", validation)
        self.test = None if test is None else self._read("test", test)

    def _design(self, name: str, features: Any) -> Tensor:
        design, (mean, deviation) = self._columns.design(name, features), self._feature_units
        return torch.cat([(design[:, :-1] - mean) / deviation, design[:, -1:]], dim=1)

    def _read(self, name: str, split: Any) -> Split:
        features, targets, groups = unpack(name, split, _PARTS)
        if self._classes is None:
            mean, deviation = self._target_units
            targets = (as_numbers(name, as_column(name, targets)) - mean) / deviation
        else:
            targets = require_known(name, self._classes.encode(name, targets))
        codes = require_known(name, self._groups.encode(name, groups))
        members = torch.nn.functional.one_hot(codes, len(self._groups.labels)).double()
        if name != "train" and not members.sum(0).all():
            absent = self._groups.labels[int(members.sum(0).argmin())]
            raise InputError(
                f"{name} has no row of the group {absent!r}. Stratify the split by group."
            )
        return Split(self._design(name, features), targets, members / members.sum(0).clamp_min(1))

    def untuned_point(self) -> tuple[Tuned, Tensor]:
        like = self.training_rows.features
        rows, width = like.shape
        outputs = 1 if self._classes is None else len(self._classes.labels)
        x = {"weights": like.new_zeros(rows), "ridges": like.new_zeros(width - 1)}
        return x, like.new_zeros(outputs, width)

    def _row_weights(self, x: Tuned, rows: Rows) -> Tensor:
        return x["weights"].softmax(0)

    def _ridge_term(self, x: Tuned, y: Tensor) -> Tensor:
        ridges = self.ridge * (_BOUND * (x["ridges"] / _BOUND).tanh()).exp()
        intercepts = _INTERCEPT_RIDGE * y[:, -1].square().sum()
        return ((ridges * y[:, :-1].square()).sum() + intercepts) / 2

    def objectives_on(self, data: Split, x: Tuned, y: Tensor) -> Sequence[Tensor]:
        scores = y @ data.features.T
        losses = row_losses(scores, data.targets)
        if self.goal == "groups":
            return (losses @ data.groups).unbind()
        predictions = scores if self._classes is None else scores.softmax(0)
        means = (losses[None] if self.goal == "loss_gap" else predictions) @ data.groups
        return losses.mean(), 4 * (means - means.mean(1, keepdim=True)).square().mean()

    def _prior_term(self, x: Tuned) -> Tensor:
        return self.prior / 2 * (x["weights"].square().mean() + x["ridges"].square().mean() / 100)

    def objective_names(self) -> Sequence[str]:
        if self.goal == "groups":
            return [f"loss of group {label}" for label in self._groups.labels]
        return ["loss", "gap"]

    def predict(self, front: Front, features: Any, index: int | None = None) -> list[Any]:
        """One point's labels, or its values in the targets' units; by default, the knee's."""
        _, y = self.placed_point(front, index)
        scores = (y @ self._design("features", features).to(y).T).cpu()
        if self._classes is None:
            return (scores[0] * self._target_units[1] + self._target_units[0]).tolist()
        return [self._classes.labels[code] for code in scores.argmax(0).tolist()]


def _units(values: Tensor) -> tuple[Tensor, Tensor]:
    deviation, mean = torch.std_mean(values, dim=0, correction=0)
    return mean, torch.where(deviation > 0, deviation, 1.0)
