"""Two made-up families to learn fronts on: a stiff nonlinear one, and one with kinks below."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from gmoba_torch.core.devices import make_generator
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.problems.family import Family
from gmoba_torch.prox import Box, Term

_MODES = 4  # of a random field, along each axis


def _field(size: int, generator: torch.Generator) -> Tensor:
    """A smooth random function on a square grid, of order 1."""
    places, orders = torch.linspace(0, torch.pi, size).double(), torch.arange(_MODES).double()
    waves = (orders[:, None] * places).cos() / (1 + orders[:, None])
    return waves.T @ torch.randn(_MODES, _MODES, generator=generator, dtype=torch.float64) @ waves


class Plate(BilevelProblem):
    """Heaters x ≥ 0 under a plate that conducts unevenly and radiates; y is its temperature.

    f is the energy of −∇·(k∇y) + y³ = x, with cold edges. The goals are the squared distance from
    a wanted temperature, and the heaters' squared power. k and the wanted field are the context.
    """

    conductivity: Tensor
    wanted: Tensor

    def __init__(self, size: int = 32, seed: int = 0) -> None:
        super().__init__(constraint=Box(0.0, torch.inf))
        generator = make_generator("plate", seed)
        window = torch.linspace(0, torch.pi, size + 2).double().sin()[1:-1]
        self.register_buffer("conductivity", (0.5 * _field(size + 1, generator)).exp())
        hill = window[:, None] * window
        self.register_buffer("wanted", 3 * hill * (0.3 * _field(size, generator)).exp())

    def context(self) -> dict[str, Tensor]:
        return {"conductivity": self.conductivity.log(), "wanted": self.wanted}

    def objective_names(self) -> Sequence[str]:
        return ["temperature error", "power"]

    def initial_point(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        heaters = torch.rand([len(self.wanted) // 2] * 2, generator=generator, dtype=torch.float64)
        return heaters.to(self.wanted), torch.zeros_like(self.wanted)

    def upper(self, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        return (y - self.wanted).square().sum(), x.square().mean()

    def lower(self, x: Tensor, y: Tensor) -> Tensor:
        whole, k, size = pad(y, (1, 1, 1, 1)), self.conductivity, len(y)
        flow = (k[:, 1:] * whole[:, 1:-1].diff(dim=0).square()).sum()
        flow = flow + (k[1:] * whole[1:-1].diff(dim=1).square()).sum()
        heated = (x * y.view(len(x), 2, len(x), 2).sum((1, 3))).sum()
        return flow / 2 + (y.square().square().sum() / 4 - heated) / size**2


@dataclass(frozen=True)
class Plates(Family):
    n: int = 32  # an even number of cells along each side

    def instance(self, seed: int) -> Plate:
        return Plate(self.n, seed)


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
