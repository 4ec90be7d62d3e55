"""A supplier's daily prices, and shops that order ahead as far as their room allows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from benchmarks.problems.equilibria import uniform
from gmoba_torch.core.devices import make_generator
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.problems.quadratic import Family
from gmoba_torch.prox import Box, Term

_SHOPS, _WEEK = 4, 7


class Shops(BilevelProblem):
    """Prices x [days] in [0.5, 1.5], and the shops' orders y [shops, days] in [0, 2].

    Each shop pays for its orders and for handling those that differ from its sales, and keeps its
    stock between 0 and its room. The goals are the variance of the mean order, and ‖x − 1‖².
    """

    sales: Tensor
    room: Tensor
    handling: Tensor

    def __init__(self, days: int = 21, seed: int = 0) -> None:
        super().__init__(constraint=Box(0.5, 1.5))
        generator = make_generator("shops", seed)
        swing, peak = uniform(generator, 0.4, 0.8, 1), uniform(generator, 0, 2, 1)
        angles = 2 * math.pi * (torch.arange(days) - peak) / _WEEK
        self.register_buffer("sales", 1 + swing * angles.cos())
        self.register_buffer("room", uniform(generator, 0.5, 1.5, _SHOPS))
        self.register_buffer("handling", uniform(generator, 0.05, 0.2, _SHOPS))

    def context(self) -> dict[str, Tensor]:
        return {"sales": self.sales, "room": self.room, "handling": self.handling}

    def initial_point(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        return torch.ones_like(self.sales), self.sales.expand(_SHOPS, -1)

    def upper(self, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        return y.mean(0).var(correction=0), (x - 1).square().sum()

    def lower(self, x: Tensor, y: Tensor) -> Tensor:
        return (x * y + self.handling[:, None] * (y - self.sales).square() / 2).sum()

    def lower_term(self, x: Tensor) -> Term:
        return Box(0.0, 2.0)

    def lower_constraints(self, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        stock = (y - self.sales).cumsum(1)
        return -stock, stock - self.room[:, None]


@dataclass(frozen=True)
class Suppliers(Family):
    n: int = 21  # days

    def instance(self, seed: int) -> Shops:
        return Shops(self.n, seed)
