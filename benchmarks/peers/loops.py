"""Other ways to a front, each written as its users would, on the problem's own two functions.

Each returns the x of the points that it finished before ``deadline``, a ``perf_counter`` time.
"""

import time
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator, cg
from torch import Tensor
from torch.autograd import grad

from gmoba_torch.core.weights import even_weights
from gmoba_torch.experiments.benchmarks import starts
from gmoba_torch.experiments.runs import Found, Limits
from gmoba_torch.l2o.initializer import PAPER_STEPS
from gmoba_torch.problem import BilevelProblem

_INNER_TOLERANCE = 1e-6  # relative; the loosest power of ten with which SciPy's fronts converge


def plain_step(problem: BilevelProblem, x: Tensor, y: Tensor, v: Tensor) -> tuple[Tensor, ...]:
    """One gMOBA step for one start and m = 2, in plain autograd: x, y, v and the objectives."""
    x, y = x.detach().requires_grad_(), y.detach().requires_grad_()
    (slope,) = grad(problem.lower(x, y), y, create_graph=True)
    values, for_x, for_v = problem.upper(x, y), [], []
    for value, adjoint in zip(values, v, strict=True):
        upper_x, upper_y = grad(value, (x, y), retain_graph=True)
        mixed, curved = grad(slope, (x, y), adjoint, retain_graph=True)
        for_x.append(upper_x - mixed)
        for_v.append(curved - upper_y)
    alpha, beta, eta = PAPER_STEPS
    with torch.no_grad():
        gap = for_x[0] - for_x[1]
        direction = for_x[1] + (-(for_x[1] @ gap) / (gap @ gap)).clamp(0, 1) * gap
        return (
            x - alpha * direction,
            y - beta * slope,
            v - eta * torch.stack(for_v),
            torch.stack(list(values)),
        )


def plain_loop(problem: BilevelProblem, points: int, deadline: float) -> list[Tensor]:
    """The paper's method and stop rule, one start at a time."""
    found: list[Tensor] = []
    for x, y in zip(*starts(problem, points), strict=True):
        v, before = y.new_zeros(2, len(y)), y.new_full((2,), torch.inf)
        while time.perf_counter() < deadline:
            x, y, v, values = plain_step(problem, x, y, v)
            if (values - before).abs().max() < 1e-4:
                found.append(x)
                break
            before = values
    return found


class _Implicit:
    """Weighted hypergradients by SciPy's CG on autograd products, with y and v warm-started."""

    def __init__(self, problem: BilevelProblem, y: Tensor) -> None:
        self.problem, self.y, self.v = problem, y, np.zeros(y.numel())
        self.evaluations = 0
        self.gradient_norm = np.inf

    def _solve(self, slope: Tensor, y: Tensor, right: Tensor, guess: Any, atol: float) -> Any:
        def product(vector: Any) -> Any:
            self.evaluations += 1
            return _array(
                grad(slope, y, torch.as_tensor(vector).to(y).view_as(y), retain_graph=True)[0]
            )

        operator = LinearOperator((y.numel(),) * 2, product, dtype=np.float64)
        return cg(operator, _array(right), guess, rtol=_INNER_TOLERANCE, atol=atol)[0]

    def _solve_lower(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Newton's method with backtracking; on a quadratic, it is one run of CG."""
        y = self.y.detach().requires_grad_()
        value, goal = self.problem.lower(x, y), None
        for left in reversed(range(50)):
            (slope,) = grad(value, y, create_graph=True)
            self.evaluations += 1
            size = float(slope.detach().norm())
            goal = goal or _INNER_TOLERANCE * max(size, 1e-2)
            if size <= goal or not left:  # float32 may never get there
                break
            step = torch.as_tensor(self._solve(slope, y, slope, None, goal / 2)).to(y).view_as(y)
            for halving in range(30):
                trial = (y - step / 2**halving).detach().requires_grad_()
                new_value = self.problem.lower(x, trial)
                if new_value <= value + 1e-12 * value.abs():
                    break
            y, value = trial, new_value
        self.y = y
        return y, slope

    def __call__(self, flat: Any, weights: Tensor) -> tuple[float, Any]:
        x = torch.as_tensor(flat).to(self.y.detach()).requires_grad_()
        y, slope = self._solve_lower(x)
        value = weights @ torch.stack(list(self.problem.upper(x, y)))
        direct, right = grad(value, (x, y), materialize_grads=True)
        self.v = self._solve(slope, y, right, self.v, 0.0)
        gradient = _array(direct - grad(slope, x, torch.as_tensor(self.v).to(y).view_as(y))[0])
        self.evaluations += 2
        self.gradient_norm = float(np.linalg.norm(gradient))
        return float(value.detach()), gradient


def _array(tensor: Tensor) -> Any:
    return tensor.detach().cpu().double().reshape(-1).numpy()


def scipy_front(
    problem: BilevelProblem, points: int, tol: float, deadline: float
) -> tuple[list[Tensor], int]:
    """L-BFGS-B on weighted sums, each from the one before, and its count of evaluations."""
    (x,), (y,) = starts(problem, 1)
    implicit, flat, found = _Implicit(problem, y), _array(x), []

    def stop_at_tolerance(_: Any) -> None:
        if implicit.gradient_norm < 0.9 * tol:
            raise StopIteration

    for weights in even_weights(points, 2).to(x):
        options = {"ftol": 0, "gtol": 0, "maxcor": 30}
        flat = minimize(
            implicit,
            flat,
            (weights,),
            "L-BFGS-B",
            jac=True,
            callback=stop_at_tolerance,
            options=options,
        ).x
        found.append(torch.as_tensor(flat).to(x))
        if time.perf_counter() > deadline:
            break
    return found, implicit.evaluations


def by_scipy(problem: BilevelProblem, limits: Limits, _: int) -> Found:
    """``scipy_front`` as a peer."""
    x, evaluations = scipy_front(problem, limits.points, limits.tol or 1e-3, np.inf)
    return Found(torch.stack(x), evaluations=evaluations)


def torchjd_front(
    problem: BilevelProblem, points: int, tol: float, deadline: float
) -> list[Tensor]:
    """TorchJD's MGDA over TorchOpt's implicit gradients, one start at a time, at MOML's step."""
    torchopt, mgda = import_module("torchopt"), import_module("torchjd.aggregation").MGDA()
    linear = torchopt.linear_solve.solve_cg(rtol=_INNER_TOLERANCE)

    def optimality(y: Tensor, x: Tensor) -> Tensor:
        return torch.func.grad(problem.lower, argnums=1)(x, y)

    def newton_step(y: Tensor, x: Tensor) -> Tensor:
        with torch.enable_grad():
            y = y.detach().requires_grad_()
            (slope,) = grad(problem.lower(x.detach(), y), y, create_graph=True)
        step: Tensor = linear(lambda u: grad(slope, y, u, retain_graph=True)[0], slope.detach())
        return y.detach() - step

    solution: Callable[..., Tensor] = torchopt.diff.implicit.custom_root(
        optimality, argnums=1, solve=linear
    )(newton_step)
    found: list[Tensor] = []
    for x, y in zip(*starts(problem, points), strict=True):
        while time.perf_counter() < deadline:
            x = x.detach().requires_grad_()
            y = solution(y.detach(), x)
            direction = mgda(
                torch.stack([grad(v, x, retain_graph=True)[0] for v in problem.upper(x, y)])
            )
            if direction.norm() < tol:
                break
            x = x - 0.01 * direction
        found.append(x.detach())
        if time.perf_counter() > deadline:
            break
    return found
