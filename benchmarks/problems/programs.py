"""Families with one objective and many upper constraints, and the solvers to judge them by."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import piqp
import torch
from scipy.linalg import null_space
from scipy.optimize import minimize
from torch import Tensor

from benchmarks.problems.grids import UNIT, Network
from gmoba_torch.core.rows import Array, as_array
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.prox import Box

_TRAINED, _TESTED = 8334, 833
_DEMAND_RANGE, _BUS_NOISE = (0.8, 1.05), 0.1  # of the whole grid's demand, and of each bus's


class Completed(BilevelProblem):
    """A member of DC3's benchmark: min q·y²/2 + p·y, or with sin y, where Ay = b and Gy ≤ h.

    x holds the coordinates in A's null space N, and the lower level is ‖y − A⁺b − Nx‖²/2.
    """

    q: Tensor
    p: Tensor
    rows: Tensor
    h: Tensor
    inverse: Tensor
    null: Tensor
    b: Tensor

    def __init__(self, shared: dict[str, Tensor], b: Tensor, sine: bool) -> None:
        super().__init__()
        for name, tensor in (shared | {"b": b}).items():
            self.register_buffer(name, tensor)
        self.sine = sine

    def context(self) -> Tensor:
        return self.b

    def initial_point(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(self.null[0]), self.inverse @ self.b

    def upper(self, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        return [(self.q / 2 * y * y + self.p * (y.sin() if self.sine else y)).sum()]

    def upper_constraints(self, x: Tensor, y: Tensor) -> Tensor:
        return y @ self.rows.T - self.h

    def lower(self, x: Tensor, y: Tensor) -> Tensor:
        return (y - self.response(x)).square().sum() / 2

    def response(self, x: Tensor) -> Tensor:
        return self.inverse @ self.b + x @ self.null.T

    def solved(self) -> float:
        """The least objective, by SciPy's SLSQP."""
        q, p, null, rows, h = map(as_array, (self.q, self.p, self.null, self.rows, self.h))
        base = as_array(self.inverse @ self.b)

        def objective(x: Array) -> tuple[Array, Array]:
            y = base + null @ x
            linear, slope = (np.sin(y), np.cos(y)) if self.sine else (y, 1)
            return q @ y**2 / 2 + p @ linear, (q * y + p * slope) @ null

        slopes, room = rows @ null, h - rows @ base
        limits = {"type": "ineq", "fun": lambda x: room - slopes @ x, "jac": lambda x: -slopes}
        options = {"jac": True, "method": "SLSQP", "constraints": [limits], "tol": 1e-9}
        return minimize(objective, 0 * null[0], **options).fun


def dc3_members(sine: bool, scale: float = 1.0) -> tuple[list[Completed], list[Completed]]:
    """To train on and to test, as published. A ``scale`` below 1 takes the first of each."""
    random = np.random.RandomState(17)
    q, p = random.random(100), random.random(100)
    equalities, members = random.normal(size=(50, 100)), random.uniform(-1, 1, (10_000, 50))
    rows, inverse = random.normal(size=(50, 100)), np.linalg.pinv(equalities)
    arrays = {"q": q, "p": p, "rows": rows, "h": np.abs(rows @ inverse).sum(1)}
    arrays |= {"inverse": inverse, "null": null_space(equalities)}
    shared = {name: torch.tensor(array) for name, array in arrays.items()}
    training, test = (
        [Completed(shared, b, sine) for b in torch.tensor(part[: max(round(scale * len(part)), 2)])]
        for part in (members[:_TRAINED], members[-_TESTED:])
    )
    return training, test


class Dispatch(BilevelProblem):
    """The power x of all plants but the largest. y holds that one's, and the lines' flows.

    y follows from the buses' balance by the power transfer distribution factors, which the lower
    level states as a least-squares problem. The goal is the cost, and the upper constraints are
    the lines' limits and the largest plant's.
    """

    by_plant: Tensor
    by_bus: Tensor
    price: Tensor
    low: Tensor
    high: Tensor
    middle: Tensor
    demand: Tensor

    def __init__(self, grid: "Dispatches", demand: Tensor) -> None:
        super().__init__(constraint=grid.bounds)
        for name, tensor in (grid.tensors | {"demand": demand}).items():
            self.register_buffer(name, tensor)

    def context(self) -> Tensor:
        return self.demand

    def initial_point(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        return self.middle, torch.zeros_like(self.low)

    def upper(self, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        return [self.price[0] * y[0] + x @ self.price[1:]]

    def upper_constraints(self, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        return y - self.high, self.low - y

    def lower(self, x: Tensor, y: Tensor) -> Tensor:
        return (y - self.response(x)).square().sum() / 2

    def response(self, x: Tensor) -> Tensor:
        return x @ self.by_plant + self.demand @ self.by_bus


@dataclass(frozen=True)
class Dispatches:
    """A sampler of one grid's ``Dispatch``, at 80% to 105% of its demand, ±10% at each bus."""

    network: Network

    @cached_property
    def _order(self) -> Any:
        return np.argsort(-self.network["most"], kind="stable")

    @cached_property
    def bounds(self) -> Box:
        return Box(*(self.network[name][self._order[1:]] / UNIT for name in ("least", "most")))

    @cached_property
    def tensors(self) -> dict[str, Tensor]:
        own, order = self.network, self._order
        eye, buses = np.eye(len(own["demand"])), own["plant_bus"][order]
        incidence = eye[own["start"]] - eye[own["end"]]
        flows = own["susceptance"][:, None] * incidence
        factors = flows @ np.linalg.pinv(incidence.T @ flows)
        # What each bus's injection does to the largest plant's power, and to the flows.
        effects = np.vstack([-np.ones(len(eye)), factors - factors[:, buses[:1]]]).T
        arrays = {
            "by_plant": effects[buses[1:]],
            "by_bus": -effects,
            "price": own["price"][order],
            "low": np.append(own["least"][order[0]], -own["limit"]) / UNIT,
            "high": np.append(own["most"][order[0]], own["limit"]) / UNIT,
            "middle": (own["least"] + own["most"])[order[1:]] / (2 * UNIT),
        }
        return {name: torch.tensor(array) for name, array in arrays.items()}

    def __call__(self, generator: torch.Generator) -> Dispatch:
        demand = torch.tensor(self.network["demand"] / UNIT)
        level = torch.empty_like(demand[:1]).uniform_(*_DEMAND_RANGE, generator=generator)
        noise = torch.empty_like(demand).uniform_(-_BUS_NOISE, _BUS_NOISE, generator=generator)
        return Dispatch(self, demand * level * (1 + noise))

    def by_piqp(self, members: Sequence[Dispatch]) -> list[float]:
        """Each one's least cost. The solver is set up once, and only its bounds are updated."""
        own = {name: tensor.numpy() for name, tensor in self.tensors.items()}
        slopes, price, solver, costs = own["by_plant"].T, own["price"], piqp.DenseSolver(), []
        solver.setup(
            P=np.zeros((slopes.shape[1],) * 2, order="F"),
            c=price[1:] + price[0] * slopes[0],
            G=np.asfortranarray(slopes),
            h_l=own["low"],
            h_u=own["high"],
            x_l=self.bounds.low.numpy(),
            x_u=self.bounds.high.numpy(),
        )
        for member in members:
            base = as_array(member.demand) @ own["by_bus"]
            solver.update(h_l=own["low"] - base, h_u=own["high"] - base)
            solved = solver.solve() == piqp.PIQP_SOLVED
            costs.append(solver.result.info.primal_obj + price[0] * base[0] if solved else np.nan)
        return costs
