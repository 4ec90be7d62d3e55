"""A manager's target shares, and the trades that a desk makes toward them."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from benchmarks.problems.equilibria import uniform
from gmoba_torch.core.devices import make_generator
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.problems.quadratic import Family
from gmoba_torch.prox import Simplex

LARGEST_TRADE, TURNOVER, SMOOTHING = 0.06, 0.5, 1e-8


class Portfolio(BilevelProblem):
    """Targets x on the simplex, and the shares y that are then held.

    The desk tracks x at a cost of trading, and moves no share by more than 0.06. The goals are that
    cost less the gain, and the risk. The upper constraint caps the turnover.
    """

    gains: Tensor
    risks: Tensor
    loadings: Tensor
    held: Tensor

    def __init__(self, assets: int = 20, seed: int = 0) -> None:
        super().__init__(constraint=Simplex())
        generator = make_generator("portfolio", seed)
        for name, ends in {"gains": (0, 2), "risks": (2, 5), "loadings": (0.3, 1.5)}.items():
            self.register_buffer(name, uniform(generator, *ends, assets))
        held = uniform(generator, 0.2, 1.2, assets)
        self.register_buffer("held", held / held.sum())

    def context(self) -> Tensor:
        return torch.stack([self.gains, self.risks, self.loadings, self.held])

    def objective_names(self) -> Sequence[str]:
        return ["cost less gain", "risk"]

    def initial_point(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        return self.held, self.held

    def _risk(self, shares: Tensor) -> Tensor:
        return (self.loadings @ shares).square() + (self.risks * shares).square().sum()

    def upper(self, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        return (y - self.held).square().sum() - self.gains @ y, self._risk(y)

    def upper_constraints(self, x: Tensor, y: Tensor) -> Tensor:
        return ((y - self.held).square() + SMOOTHING).sqrt().sum() - TURNOVER

    def lower(self, x: Tensor, y: Tensor) -> Tensor:
        return self._risk(y - x) / 2 + (y - self.held).square().sum()

    def lower_constraints(self, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        excess, least = y.sum() - 1, (self.held - LARGEST_TRADE).clamp_min(0)
        return excess, -excess, least - y, y - self.held - LARGEST_TRADE


@dataclass(frozen=True)
class Portfolios(Family):
    n: int = 20  # assets

    def instance(self, seed: int) -> Portfolio:
        return Portfolio(self.n, seed)
