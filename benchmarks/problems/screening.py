"""A small network that must find a rare class, judged by counts or by their smooth kin."""

import copy
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from gmoba_torch import BilevelProblem, ModuleVariable, prox

BOUNDS = (-2.0, 4.0), (-10.0, 0.0)  # of the rare class's log weight, and of the log weight decay
STEPS = 100
_TRAIN, _HELD_OUT = slice(400), slice(400, None)


class Screening(BilevelProblem):
    """The goals are the error rate and the share of missed positives on held-out rows.

    Without ``counts``, a sigmoid of each margin stands for its error.
    """

    features: Tensor
    signs: Tensor

    def __init__(self, counts: bool = True, seed: int = 0) -> None:
        super().__init__(constraint=prox.Box(*torch.tensor(BOUNDS).T))
        features, labels = import_module("sklearn.datasets").make_classification(
            2000, 20, n_informative=6, weights=[0.85], flip_y=0.03, class_sep=0.8, random_state=seed
        )
        self.register_buffer("features", torch.tensor(features).float())
        self.register_buffer("signs", torch.tensor(2.0 * labels - 1).float())
        with torch.random.fork_rng([]):
            torch.manual_seed(seed)
            self.network = nn.Sequential(nn.Linear(20, 32), nn.ReLU(), nn.Linear(32, 1))
        self.model, self.counts = ModuleVariable(self.network), counts

    def initial_point(self, generator: torch.Generator) -> tuple[Tensor, Any]:
        return self.signs.new_tensor([0.0, -5.0]), self.model.initial()

    def _goals(self, scores: Tensor) -> Tensor:
        signs = self.signs[_HELD_OUT]
        margins = signs * scores[:, 0]
        wrong = (margins <= 0).to(margins) if self.counts else (-margins).sigmoid()
        return torch.stack([wrong.mean(), wrong[signs > 0].mean()])

    def _loss(self, x: Tensor, scores: Tensor, weights: Any) -> Tensor:
        signs = self.signs[_TRAIN]
        losses = (x[0] * (signs > 0)).exp() * softplus(-signs * scores[:, 0])
        return losses.mean() + x[1].exp() * sum(own.square().sum() for own in weights)

    def upper(self, x: Tensor, y: Any) -> Tensor:
        return self._goals(self.model(y, self.features[_HELD_OUT]))

    def lower(self, x: Tensor, y: Any) -> Tensor:
        return self._loss(x, self.model(y, self.features[_TRAIN]), y.values())

    def lower_optimizer(self, parameters: Any) -> torch.optim.Optimizer:
        return torch.optim.Adam(parameters, 0.02)

    def trained(self, x: Sequence[float], steps: int = STEPS) -> list[float]:
        """The goals after a plain training, as a tuner's user would write it."""
        network, settings = copy.deepcopy(self.network), self.signs.new_tensor(x)
        optimizer = self.lower_optimizer(network.parameters())
        for _ in range(steps):
            optimizer.zero_grad()
            self._loss(settings, network(self.features[_TRAIN]), network.parameters()).backward()
            optimizer.step()
        return self._goals(network(self.features[_HELD_OUT]).detach()).tolist()
