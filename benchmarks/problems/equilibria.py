"""Lower levels that a specialist solves with one factorization, or that have no loss at all."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from gmoba_torch.core.devices import make_generator
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.problems.quadratic import Family
from gmoba_torch.prox import Box, Term

POOR_CONDUCTOR = 1e-3
DRIFT, REACTION, EFFORT = 20.0, 5.0, 1e-5
KERNEL_RIDGE, LENGTH_RANGE = 0.05, (-4.0, 2.0)
MOST_TAX, CAPACITY, TAX_COST = 8.0, 2.0, 0.02


def uniform(generator: torch.Generator, low: float, high: float, *shape: int) -> Tensor:
    return torch.empty(shape, dtype=torch.float64).uniform_(low, high, generator=generator)


class Heat(BilevelProblem):
    """An evenly heated plate, held at zero along a short piece of one edge.

    x in [0, 1] is each cell's share of good conductor, and its conductivity is 1e-3 + x³. y is the
    temperature. The goals are the compliance, which is the mean temperature, and the mean of x.
    """

    sink: Tensor

    def __init__(self, side: int = 32) -> None:
        super().__init__(constraint=Box(0.0, 1.0))
        middle = (torch.arange(side) - (side - 1) / 2).abs() < max(side / 16, 1)
        self.register_buffer("sink", middle.double())

    def objective_names(self) -> Sequence[str]:
        return ["compliance", "share of conductor"]

    def initial_point(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        zeros = self.sink.new_zeros(len(self.sink), len(self.sink))
        return zeros + 0.5, zeros

    def upper(self, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        return y.mean(), x.mean()

    def lower(self, x: Tensor, y: Tensor) -> Tensor:
        k = POOR_CONDUCTOR + x**3
        down = ((k[1:] + k[:-1]) * (y[1:] - y[:-1]).square()).sum()
        across = ((k[:, 1:] + k[:, :-1]) * (y[:, 1:] - y[:, :-1]).square()).sum()
        return (down + across) / 4 + (self.sink * k[0] * y[0].square()).sum() - y.mean()


class Flow(BilevelProblem):
    """Sources x of a substance that spreads, drifts and reacts: −Δy + 20·∂y/∂s + 5y³ = x.

    The drift makes the Jacobian unsymmetric. Each goal is the distance from a wanted plume.
    """

    plumes: Tensor

    def __init__(self, side: int = 48) -> None:
        super().__init__()
        line = torch.linspace(0, 1, side + 2, dtype=torch.float64)[1:-1]
        centres = ((0.3, 0.35), (0.65, 0.6))
        distances = [(line[:, None] - a) ** 2 + (line - b) ** 2 for a, b in centres]
        self.register_buffer("plumes", 2 * (-torch.stack(distances) / 0.04).exp())

    def initial_point(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(self.plumes[0]), torch.zeros_like(self.plumes[0])

    def upper(self, x: Tensor, y: Tensor) -> Tensor:
        return (y - self.plumes).square().mean((1, 2)) + EFFORT * x.square().mean()

    def lower_equation(self, x: Tensor, y: Tensor) -> Tensor:
        cells, wide = len(y) + 1, pad(y, (1, 1, 1, 1))
        upwind = wide[:-2, 1:-1]
        around = upwind + wide[2:, 1:-1] + wide[1:-1, :-2] + wide[1:-1, 2:]
        return cells**2 * (4 * y - around) + DRIFT * cells * (y - upwind) + REACTION * y**3 - x


class KernelRidge(BilevelProblem):
    """A Gaussian kernel with the log of an inverse squared length for each feature as x.

    y holds the dual weights. The rows come from two sites, whose labels follow different features,
    and the goals are each site's held-out error.
    """

    inputs: Tensor  # [2, rows, features]: to train on, and held out
    labels: Tensor

    def __init__(self, rows: int = 400, features: int = 8, seed: int = 0) -> None:
        super().__init__(constraint=Box(*LENGTH_RANGE))
        generator = make_generator("kernel", seed)
        inputs = torch.randn(2, rows, features, generator=generator, dtype=torch.float64)
        own = torch.where(torch.arange(rows) < rows // 2, inputs[..., 1], inputs[..., 2].cos())
        noise = 0.1 * torch.randn(2, rows, generator=generator, dtype=torch.float64)
        self.register_buffer("inputs", inputs)
        self.register_buffer("labels", (2 * inputs[..., 0]).sin() + own + noise)

    def initial_point(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        return torch.full_like(self.inputs[0, 0], -2.0), torch.zeros_like(self.labels[0])

    def _kernel(self, x: Tensor, split: int) -> Tensor:
        rows, centres = (self.inputs[k] * (x / 2).exp() for k in (split, 0))
        halves = rows.square().sum(1, True) / 2, centres.square().sum(1) / 2
        return (rows @ centres.T - halves[0] - halves[1]).exp()

    def upper(self, x: Tensor, y: Tensor) -> Tensor:
        return (self._kernel(x, 1) @ y - self.labels[1]).square().view(2, -1).mean(1)

    def lower(self, x: Tensor, y: Tensor) -> Tensor:
        return y @ ((self._kernel(x, 0) @ y + KERNEL_RIDGE * y) / 2 - self.labels[0])


class Market(BilevelProblem):
    """A regulator's taxes x in [0, 8], and the quantities y in [0, 2] that competing firms choose.

    The firms' marginal losses are (P + diag P)·y − margin + x, where P is not symmetric. The goals
    are the loss of welfare and the smoke. Members of a family share P, and differ in the rest.
    """

    prices: Tensor
    margins: Tensor
    smoke: Tensor

    def __init__(self, firms: int = 30, seed: int = 0) -> None:
        super().__init__(constraint=Box(0.0, MOST_TAX))
        shared, own = make_generator("market"), make_generator("firms", seed)
        prices = uniform(shared, 0, 2 / firms, firms, firms)
        self.register_buffer("prices", prices.diagonal_scatter(uniform(shared, 1, 2, firms)))
        self.register_buffer("margins", uniform(own, 4, 10, firms))
        self.register_buffer("smoke", uniform(own, 0.2, 2, firms))

    def context(self) -> dict[str, Tensor]:
        return {"margins": self.margins, "smoke": self.smoke}

    def objective_names(self) -> Sequence[str]:
        return ["loss of welfare", "smoke"]

    def initial_point(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(self.margins), torch.zeros_like(self.margins)

    def upper(self, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        return y @ (self.prices @ y / 2 - self.margins) + TAX_COST * x @ x, self.smoke @ y

    def lower_equation(self, x: Tensor, y: Tensor) -> Tensor:
        return self.prices @ y + self.prices.diagonal() * y - self.margins + x

    def lower_term(self, x: Tensor) -> Term:
        return Box(0.0, CAPACITY)


@dataclass(frozen=True)
class Markets(Family):
    n: int = 30  # firms

    def instance(self, seed: int) -> Market:
        return Market(self.n, seed)
