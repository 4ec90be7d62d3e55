"""Random problems with a simplex or a ball and constraints at either level, and SLSQP's answer."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.optimize import lsq_linear, minimize
from torch import Tensor

from gmoba_torch import prox
from gmoba_torch.core.rows import Array, as_array
from gmoba_torch.core.weights import even_weights
from gmoba_torch.problem import BilevelProblem

_PULL = 0.3  # of x toward each goal's own place
_NEAR = 0.01  # in each entry of x
_SLACK = 1e-4  # a violation that counts as none


class Hemmed(BilevelProblem):
    """y is nearest to Bx with Ay ≤ b. The goals are ‖y − t_i‖² + 0.3·‖x − s_i‖².

    The upper constraint keeps y within a ball around its value at the centre of x's set. The seed
    draws the sizes and the set, two or three goals, and which levels have constraints.
    """

    link: Tensor  # B
    normals: Tensor  # A
    offsets: Tensor
    targets: Tensor
    places: Tensor
    centre: Tensor

    def __init__(self, seed: int) -> None:
        random = np.random.default_rng([seed, 2])
        size, states, rows = random.integers((3, 3, 1), (21, 16, 5))
        simplex, levels = bool(random.integers(2)), random.integers(1, 4)
        super().__init__(constraint=prox.Simplex() if simplex else prox.Ball(1.0))
        self.simplex, self.goals = simplex, int(random.integers(2, 4))
        centre, link = np.full(size, simplex / size), random.normal(size=(states, size))
        normals, reach = random.normal(size=(rows, states)), states**0.5
        # At a level without constraints, they lie too far away to bind.
        room = reach * (random.uniform(0.1, 0.6, rows) + 100 * (levels == 2))
        self.radius = reach * (random.uniform(0.3, 0.8) + 100 * (levels == 1))
        data = {
            "link": link,
            "normals": normals,
            "offsets": normals @ link @ centre + room,
            "targets": random.normal(size=(self.goals, states)),
            "places": random.normal(size=(self.goals, size)) / size**0.5,
            "centre": centre,
        }
        for name, values in data.items():
            self.register_buffer(name, torch.tensor(values))

    def initial_point(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        x = torch.rand(len(self.centre), generator=generator).to(self.centre)
        return x / x.sum(), self.link @ self.centre

    def upper(self, x: Tensor, y: Tensor) -> Tensor:
        return (y - self.targets).square().sum(1) + _PULL * (x - self.places).square().sum(1)

    def upper_constraints(self, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        return [(y - self.link @ self.centre).square().sum() / self.radius**2 - 1]

    def lower(self, x: Tensor, y: Tensor) -> Tensor:
        return (y - self.link @ x).square().sum() / 2

    def lower_constraints(self, x: Tensor, y: Tensor) -> Tensor:
        return self.normals @ y - self.offsets


class BySLSQP:
    """The problem in NumPy, with y from its dual and the derivatives on paper."""

    def __init__(self, problem: Hemmed) -> None:
        self.problem = problem
        self.data = {name: as_array(values) for name, values in problem.named_buffers()}

    def at(self, x: Array) -> tuple[Array, Array]:
        """The goals, the upper constraint and the ball's, and their gradients."""
        link, normals, offsets, targets, places, centre = self.data.values()
        # Projection as a least-distance program (Lawson and Hanson, 1974).
        system = np.vstack([-normals.T, normals @ link @ x - offsets])
        forces = lsq_linear(system, np.eye(len(system))[-1], (0, np.inf), "bvls", 1e-14).x
        rest = system @ forces - np.eye(len(system))[-1]
        y, binding = link @ x - rest[:-1] / rest[-1], normals[forces > 0]
        slope, away = link - np.linalg.pinv(binding) @ binding @ link, y - link @ centre
        goals = ((y - targets) ** 2).sum(1) + _PULL * ((x - places) ** 2).sum(1)
        rows, units = (y - targets) @ slope + _PULL * (x - places), self.problem.radius**2
        values = np.r_[goals, away @ away / units - 1, x @ x - 1]
        return values, 2 * np.vstack([rows, away @ slope / units, x])

    def is_feasible(self, x: Array) -> bool:
        off = max(abs(x.sum() - 1), -x.min()) * self.problem.simplex
        return bool(max(off, *self.at(x)[0][-2:]) <= _SLACK)

    def _least(self, x: Array, mixing: Array, offset: Any, reach: float) -> Array:
        """The x within ``reach`` at which the largest of mixing·goals − offset is least."""

        def room(z: Array) -> tuple[Array, Array]:
            values, rows = self.at(z[1:])
            slack = np.r_[z[0] + offset - mixing @ values[:-2], -values[-2:]]
            heights = np.arange(len(slack)) < len(mixing)
            return slack, np.c_[heights, -np.vstack([mixing @ rows[:-2], rows[-2:]])]

        first, simplex = np.eye(len(x) + 1)[0], self.problem.simplex
        limits = [{"type": "ineq", "fun": lambda z: room(z)[0], "jac": lambda z: room(z)[1]}]
        limits += [{"type": "eq", "fun": lambda z: z[1:].sum() - 1}] * simplex
        bounds = [(None, None), *zip((x - reach).clip(simplex - 1), x + reach, strict=True)]
        start = np.r_[(mixing @ self.at(x)[0][:-2] - offset).max(), x]
        options = {"jac": True, "bounds": bounds, "constraints": limits, "tol": 1e-9}
        return np.asarray(minimize(lambda z: (z[0], first), start, **options).x[1:])

    def front(self, points: int) -> Array:
        """Objectives of weighted sums, each started from the last."""
        x, found = self.data["centre"], []
        for weights in even_weights(points, self.problem.goals).numpy():
            x = self._least(x, weights[None] + 1e-3, 0.0, 2.0)
            found += [self.at(x)[0][:-2]] * self.is_feasible(x)
        return np.array(found)

    def nearby_gain(self, x: Array, ranges: Array) -> float:
        """The share of the ranges by which a short move can lower all goals at once."""
        units, before = 1 / ranges.clip(1e-6), self.at(x)[0][:-2]
        moved = self._least(x, np.diag(units), units * before, _NEAR)
        return float((units * (before - self.at(moved)[0][:-2])).min() * self.is_feasible(moved))
