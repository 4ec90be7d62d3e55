"""A logistic regression on doubtful labels, with weights that are a function of the margins."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from gmoba_torch.problems.application import Reweighting, Rows, Split, cross_entropies
from gmoba_torch.problems.label_noise import LabelNoise
from gmoba_torch.problems.tabular.model import TableModel, majority_note, majority_share, scores_of
from gmoba_torch.problems.tabular.stacking import FOLDS, Ensemble, Learner, Stacked, stacked_design
from gmoba_torch.prox import Box
from gmoba_torch.solving.front import Front

ROUNDS = 3
_RIDGE = 0.5  # times a row's mean squared length, over the rows: about the best on clean data
_FIT_STEPS, _FINAL_STEPS = 25, 60  # of L-BFGS; margins need fewer than the model that is returned
_SURE = 0.8  # a belief in a row's class that lets it stand in, where no row is trusted
_PRIOR = 2.0  # over the trusted rows, toward the first guess, so that a few cannot mislead it
_RIDGE_RANGE = 5.0
# The new labels come from models that saw the trusted rows, whose loss therefore overrates them.
_MOST_RELABEL = 0.3

Tuned = dict[str, Tensor]


def _fitted(design: Tensor, targets: Tensor, ridge: float, start: Tensor, steps: int) -> Tensor:
    """Weights [classes, features] for targets [rows, classes], which need not sum to 1."""
    totals = targets.sum(1, keepdim=True)

    def loss(flat: Any) -> tuple[float, Any]:
        weights = torch.from_numpy(flat).to(design).view_as(start)
        logs = (design @ weights.T).log_softmax(1)
        value = -(targets * logs).sum() / len(design) + ridge / 2 * weights.square().sum()
        slope = (totals * logs.exp() - targets).T @ design / len(design) + ridge * weights
        return float(value), slope.flatten().double().numpy()

    first = start.flatten().double().numpy()
    found = minimize(loss, first, jac=True, method="L-BFGS-B", options={"maxiter": steps}).x
    return torch.from_numpy(np.array(found)).to(design).view_as(start)


class MarginWeights(Reweighting):
    """x holds the parameters of ``LabelNoise`` and the ridge's logarithm, and y a classifier.

    It trades the loss on the trusted rows against the share of the labels that is set aside.
    """

    start_noise = 0.0

    def __init__(
        self,
        train: Split,
        trusted: Split | None,
        test: Split | None,
        classes: int,
        noise: LabelNoise | None = None,
        learner: Learner | None = None,
    ) -> None:
        super().__init__(
            constraint=LabelNoise.constraint()
            | {"relabel": Box(0, _MOST_RELABEL), "ridge": Box(-_RIDGE_RANGE, _RIDGE_RANGE)}
        )
        self.rows, self.test, self.learner = train, test, learner
        sure = trusted or Split(train.features[:0], train.targets[:0])
        self.sure_features = sure.features
        self.sure_targets = torch.eye(classes)[sure.targets].to(sure.features)
        lengths = train.features[:, :-1].var(0, correction=0).sum().clamp_min(1e-3)
        self.ridge = _RIDGE * float(lengths) / (len(train.targets) + len(sure.targets))
        self.first_y = train.features.new_zeros(classes, train.features.shape[1])
        noise = noise or LabelNoise(train.targets, classes, self._reference, FOLDS, ROUNDS)
        self.noise = noise.float()
        self.validation: Split = trusted or self._surest()

    def _with_trusted(self, features: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        targets = torch.cat([targets.to(features), self.sure_targets])
        return torch.cat([features, self.sure_features]), targets

    def _reference(self, rows: Tensor, targets: Tensor) -> Tensor:
        # Each fit starts from zero, as an earlier one has seen the rows that this one holds out.
        data = self._with_trusted(self.rows.features[rows], targets)
        self.first_y = _fitted(*data, self.ridge, torch.zeros_like(self.first_y), _FIT_STEPS)
        return self.rows.features @ self.first_y.T

    def _surest(self) -> Split:
        """With their believed classes. At least half the rows, or none would pin the boundary."""
        right = self.label_quality()[:, None]
        belief, labels = torch.lerp(self.noise.alternatives, self.noise.given, right).max(1)
        rows = belief >= belief.median().clamp_max(_SURE)
        return Split(self.rows.features[rows], labels[rows])

    def untuned_point(self) -> tuple[Tuned, Tensor]:
        return self.noise.untuned() | {"ridge": self.first_y.new_zeros(())}, self.first_y

    def initial_point(self, generator: torch.Generator) -> tuple[Tuned, Tensor]:
        return self.untuned_point()[0] | self.noise.first_guess(offset=0.0), self.first_y

    def _fitted_rows(self) -> Split:
        return self.rows

    def _row_weights(self, x: Tuned, rows: Rows) -> Tensor:
        return self.noise.row_weights(x, rows)

    def _ridge_term(self, x: Tuned, y: Tensor) -> Tensor:
        return self.ridge / 2 * x["ridge"].exp() * y.square().sum()

    def objectives_on(self, data: Split, x: Tuned, y: Tensor) -> Sequence[Tensor]:
        loss = cross_entropies(y @ data.features.T, data.targets).mean()
        return loss, 1 - self.noise.logits(x).sigmoid().mean()

    def _prior_term(self, x: Tuned) -> Tensor | float:
        guess = self.initial_point(torch.default_generator)[0]
        away = sum((x[name] - guess[name]).square().mean() for name in x)
        count: Any = self.validation.targets
        return _PRIOR / len(count) * away

    def objective_names(self) -> Sequence[str]:
        return ["trusted loss", "share set aside"]

    def chosen(self, front: Front) -> int:
        return front.best(0)

    def final_model(self, front: Front, index: int, encoder: Any, classes: Any) -> TableModel:
        """One point's classifier, fitted to the trusted rows too."""
        x, y = front.point(index)
        features, targets = self._with_trusted(
            self.rows.features, self.noise.targets(self.placed_point(front, index)[0])
        )
        features, targets = features.cpu().float(), targets.cpu().float()
        if self.learner is not None:
            model = self.learner.fit_soft(np.arange(len(targets)), targets.double().numpy())
            encoder = Stacked(self.learner.base, [Ensemble([model], len(classes))])
            return TableModel(encoder, torch.eye(len(classes), len(classes) + 1), classes)
        ridge = self.ridge * float(x["ridge"].exp()) * len(self.rows.targets) / len(features)
        weights = _fitted(features, targets, ridge, y.cpu().float(), _FINAL_STEPS)
        return TableModel(encoder, weights, classes)

    def majority_note(self, front: Front) -> list[str]:
        """By the rows that it is tuned on."""
        data, y = self.validation, self.placed_point(front, self.chosen(front))[1]
        hits = scores_of(y, data.features, len(y)).argmax(0) == data.targets
        return majority_note(float(hits.float().mean()), majority_share(data.targets))

    def label_quality(self) -> Tensor:
        """The estimated chance that each row's label is right."""
        return self.noise.margins.sigmoid()


def stacked_rows(
    learner: Learner, labels: Tensor, doubtful: int, classes: int
) -> tuple[Split, Split | None, None, int, LabelNoise, Learner]:
    """``MarginWeights``'s arguments for an estimator, whose first rows are doubtful and the others
    trusted. Its held-out log-probabilities give the margins, and stand in for it as features."""
    chances, sure = np.zeros((len(labels), classes)), np.arange(doubtful, len(labels))
    known, turns = np.eye(classes)[labels[doubtful:].numpy()], itertools.cycle(range(FOLDS))

    def reference(rows: Tensor, targets: Tensor) -> Tensor:
        seen = sure % FOLDS != next(turns)
        used = np.concatenate([rows.numpy(), sure[seen]])
        model = learner.fit_soft(used, np.vstack([targets.numpy(), known[seen]]))
        if len(held := np.setdiff1d(np.arange(len(labels)), used)):
            chances[held] = Ensemble([model], classes)(learner.rows(held))
        return stacked_design([chances[:doubtful]])[:, :-1]

    noise = LabelNoise(labels[:doubtful], classes, reference, FOLDS, ROUNDS)
    design = stacked_design([chances])
    trusted = Split(design[doubtful:], labels[doubtful:]) if len(sure) else None
    return Split(design[:doubtful], labels[:doubtful]), trusted, None, classes, noise, learner
