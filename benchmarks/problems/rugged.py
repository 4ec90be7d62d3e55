"""Problems on which gradients alone miss the front, with their exact answers."""

from collections.abc import Sequence
from itertools import product

import moocore
import numpy as np
import torch
from torch import Tensor

from benchmarks.problems.equilibria import uniform
from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.rows import Array, as_array
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.prox import Box, Integers, Term

_HIGHEST_PRICE, _GRID, _KEPT = 10.0, 2001, 3000
_LOG_PENALTIES = (-6.0, 2.0)


class Prices(BilevelProblem):
    """One price for each product, which three markets of very different worth and size buy.

    The profit has a peak for each market. The goals are the negated profit, and the quantity.
    """

    worth: Tensor
    size: Tensor
    cost: Tensor

    def __init__(self, products: int = 12, seed: int = 0) -> None:
        super().__init__(constraint=Box(0.0, _HIGHEST_PRICE))
        generator = make_generator("prices", seed)
        for name, usual, share in (("worth", (3, 6, 12), 0.15), ("size", (14, 2.5, 0.4), 0.3)):
            factors = uniform(generator, 1 - share, 1 + share, products, 3)
            self.register_buffer(name, factors * factors.new_tensor(usual))
        self.register_buffer("cost", uniform(generator, 0.5, 1.5, products))

    def initial_point(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        return uniform(generator, 0, _HIGHEST_PRICE, len(self.cost)).to(self.cost), 0 * self.size

    def upper(self, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        return (self.cost - x) @ y.sum(1), y.sum()

    def lower(self, x: Tensor, y: Tensor) -> Tensor:
        return (y * (y / (2 * self.size) - self.worth + x[:, None])).sum()

    def lower_term(self, x: Tensor) -> Term:
        return Box(0.0, torch.inf)

    def exact_front(self) -> Array:
        """The undominated sums of the products' own fronts, on a fine grid."""
        prices, front = np.linspace(0, _HIGHEST_PRICE, _GRID), np.zeros((1, 2))
        for worth, size, cost in zip(
            *map(as_array, (self.worth, self.size, self.cost)), strict=True
        ):
            sold = (size * (worth - prices[:, None]).clip(0)).sum(1)
            own = moocore.filter_dominated(np.column_stack([(cost - prices) * sold, sold]))
            front = moocore.filter_dominated(
                (front[:, None] + own[:: -1 - len(own) // 400]).reshape(-1, 2)
            )
            front = front[front[:, 1].argsort()]
            levels = np.linspace(front[0, 1], front[-1, 1], _KEPT)
            front = front[np.unique(np.searchsorted(front[:, 1], levels, "right") - 1)]
        return front


class Sensors(BilevelProblem):
    """Which sensors to buy, and a ridge's log penalty. The goals are held-out error and cost."""

    readings: Tensor  # [2, rows, sensors]: to train on, and held out
    labels: Tensor
    prices: Tensor

    def __init__(self, sensors: int = 14, seed: int = 0) -> None:
        super().__init__(constraint={"buy": Integers(0, 1), "penalty": Box(*_LOG_PENALTIES)})
        generator = make_generator("sensors", seed)
        sources, noise, mixing = (
            torch.randn(shape, generator=generator, dtype=torch.float64)
            for shape in ((2, 80, 6), (2, 80, sensors + 1), (6, sensors + 1))
        )
        both = sources @ mixing + 0.7 * noise
        self.register_buffer("readings", both[..., 1:])
        self.register_buffer("labels", both[..., 0])
        self.register_buffer("prices", uniform(generator, 1, 5, sensors))

    def initial_point(self, generator: torch.Generator) -> tuple[dict[str, Tensor], Tensor]:
        return {"buy": 1 + 0 * self.prices, "penalty": 0 * self.prices[0]}, 0 * self.prices

    def _error(self, x: dict[str, Tensor], y: Tensor, split: int) -> Tensor:
        return (self.readings[split] @ (x["buy"] * y) - self.labels[split]).square().mean()

    def upper(self, x: dict[str, Tensor], y: Tensor) -> Sequence[Tensor]:
        return self._error(x, y, 1), self.prices @ x["buy"]

    def lower(self, x: dict[str, Tensor], y: Tensor) -> Tensor:
        return self._error(x, y, 0) + x["penalty"].exp() * y @ y

    def exact_front(self) -> Array:
        """Of all subsets, each with the best penalty on a grid."""
        (train, held), (labels, wanted) = as_array(self.readings), as_array(self.labels)
        subsets = np.array(list(product((0.0, 1.0), repeat=train.shape[1])))
        gram = train.T @ train / len(train) * subsets[:, None] * subsets[..., None]
        values, axes = np.linalg.eigh(gram)
        pulls = ((labels @ train / len(train) * subsets)[:, None] @ axes)[:, 0]
        errors = [
            (
                ((axes @ (pulls / (values + penalty))[..., None])[..., 0] @ held.T - wanted) ** 2
            ).mean(1)
            for penalty in np.exp(np.linspace(*_LOG_PENALTIES, 41))
        ]
        return moocore.filter_dominated(
            np.column_stack([np.min(errors, 0), subsets @ as_array(self.prices)])
        )


def best_points(front: Array, count: int) -> Array:
    """The ``count`` points of a curve that have the most hypervolume, by dynamic programming."""
    front = front[front[:, 0].argsort()]
    room = 1.1 - (front - front.min(0)) / np.ptp(front, axis=0)
    volumes, earlier = room.prod(1), []
    for _ in range(min(count, len(front)) - 1):
        added = volumes[:, None] + room[:, 0] * (room[:, 1] - room[:, 1:])
        added[np.tril_indices(len(front))] = -np.inf
        earlier.append(added.argmax(0))
        volumes = added.max(0)
    rows = [int(volumes.argmax())]
    for choice in reversed(earlier):
        rows.append(int(choice[rows[-1]]))
    return front[rows]
