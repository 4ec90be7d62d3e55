"""Made-up families to learn fronts on, and a set network for any number of charging fleets."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from gmoba_torch.core.devices import make_generator
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.problems.quadratic import Family
from gmoba_torch.prox import Box, Term

_CONTEXT = 124


class Structure(BilevelProblem):
    """Forces x on a structure of nonlinear springs, and the displacements y at which it rests.

    f = yᵀKy/2 + 0.02·Σ softplus(2y + load) − xᵀy, for a fixed K with eigenvalues from 0.001 to 1.
    Each goal is the squared distance from a wanted shape, plus 0.1·‖x‖². The load and both shapes
    are fixed linear functions of the context.
    """

    stiffness: Tensor
    fields: Tensor
    conditions: Tensor

    def __init__(self, size: int = 100, seed: int = 0) -> None:
        super().__init__()
        stiffness, maps, offsets = _structure(size)
        generator = make_generator("conditions", seed)
        conditions = torch.randn(_CONTEXT, generator=generator, dtype=torch.float64)
        self.register_buffer("stiffness", stiffness)
        self.register_buffer("conditions", conditions)
        self.register_buffer("fields", maps @ conditions + offsets)

    def context(self) -> Tensor:
        return self.conditions

    def initial_point(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        x = 0.1 * torch.randn(len(self.stiffness), generator=generator, dtype=torch.float64)
        return x.to(self.fields), torch.zeros_like(self.fields[0])

    def upper(self, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        return [(y - shape).square().sum() + 0.1 * x.square().sum() for shape in self.fields[1:]]

    def lower(self, x: Tensor, y: Tensor) -> Tensor:
        return (y * (y @ self.stiffness / 2 - x) + 0.02 * softplus(2 * y + self.fields[0])).sum()


@cache
def _structure(size: int) -> tuple[Tensor, Tensor, Tensor]:
    generator = make_generator("structure")
    square, maps, offsets = (
        torch.randn(shape, generator=generator, dtype=torch.float64)
        for shape in ((size, size), (3, size, _CONTEXT), (3, size))
    )
    basis = torch.linalg.qr(square).Q
    return basis * torch.logspace(0, -3, size).double() @ basis.T, maps / _CONTEXT**0.5, offsets


@dataclass(frozen=True)
class Structures(Family):
    def instance(self, seed: int) -> Structure:
        return Structure(self.n, seed)


class Tolls(BilevelProblem):
    """Tolls x in [0, 1] on a city's roads, and the trips y ≥ 0 then made on each route.

    f is Beckmann's potential with elastic demand, and two bridges have a hard capacity. The goals
    are the time lost in traffic, and the value of the trips that are made. The day's demand and
    the roads' widths are the context.
    """

    uses: Tensor
    demand: Tensor
    widths: Tensor

    def __init__(self, roads: int = 12, seed: int = 0) -> None:
        super().__init__(constraint=Box(0.0, 1.0), maximize=1)
        order = torch.rand(2 * roads, roads, generator=make_generator("city")).argsort(1)
        self.register_buffer("uses", (order < 3).double())  # three roads on each route
        draws = torch.rand(3 * roads, generator=make_generator("tolls", seed), dtype=torch.float64)
        self.register_buffer("demand", 1 + 2 * draws[roads:])
        self.register_buffer("widths", 2 + 2 * draws[:roads])

    def context(self) -> dict[str, Tensor]:
        return {"demand": self.demand, "widths": self.widths}

    def objective_names(self) -> Sequence[str]:
        return ["time lost", "value of trips"]

    def initial_point(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        tolls = 0.5 * torch.rand(len(self.widths), generator=generator, dtype=torch.float64)
        return tolls.to(self.widths), torch.zeros_like(self.demand)

    def _value(self, y: Tensor) -> Tensor:
        return (y * (self.demand - y / 2)).sum()

    def upper(self, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        return ((y @ self.uses).square() / self.widths).sum(), self._value(y)

    def lower(self, x: Tensor, y: Tensor) -> Tensor:
        traffic = y @ self.uses
        return (traffic * (traffic / (2 * self.widths) + x)).sum() - self._value(y)

    def lower_term(self, x: Tensor) -> Term:
        return Box(0.0, torch.inf)

    def lower_constraints(self, x: Tensor, y: Tensor) -> Tensor:
        return y @ self.uses[:, :2] - self.widths[:2] / 3


@dataclass(frozen=True)
class Cities(Family):
    n: int = 12  # roads

    def instance(self, seed: int) -> Tolls:
        return Tolls(self.n, seed)


class FleetNetwork(nn.Module):
    """Prices for ``Charging``, from the load and the mean of a code for each fleet (Deep Sets)."""

    def __init__(self, width: int = 96) -> None:
        super().__init__()
        self.for_fleet = nn.Sequential(nn.Linear(4, 32), nn.SiLU(), nn.Linear(32, 32))
        layers = [nn.Linear(32 + 12 + 2, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()]
        self.head = nn.Sequential(*layers, nn.Linear(width, 12))

    def forward(self, contexts: dict[str, Tensor], preferences: Tensor) -> Tensor:
        fleets, load = contexts["fleets"].mT, contexts["load"]
        usual, spread = fleets.new_tensor([[10, 1.75, 0.06, 0.007], [1, 0.15, 0.01, 0.002]])
        code = torch.cat([self.for_fleet((fleets - usual) / spread).mean(1), load - 4], 1)
        code = code[:, None].expand(-1, preferences.shape[1], -1)
        return self.head(torch.cat([code, 4 * preferences - 2], 2))
