"""The two sections that an installed package runs: the cost of a step, and how it grows.

Seconds vary with a machine's load, so each cost is a ratio to other work that is timed in turns
with it: the bare matrix products that the step cannot avoid, or the same step at another size.
The problem is the paper's quadratic, written as a user would.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.flop_counter import FlopCounterMode

from gmoba_torch.core.weights import even_weights
from gmoba_torch.derivatives.starts import given_starts
from gmoba_torch.experiments.timing import Bench, Row, working_mb
from gmoba_torch.l2o.initializer import L2OInitializer
from gmoba_torch.l2o.unroll import Iterate, output_loss
from gmoba_torch.methods import GMOBA
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.problems import Quadratic

Work = Callable[[], Any]
_TRAINING_BATCH = 16
_FACTORS = (1, 3, 10)  # of the usual size


class UserQuadratic(BilevelProblem):
    """The data of a ``Quadratic``, without its closed forms."""

    def __init__(self, source: Quadratic) -> None:
        super().__init__()
        self.A, self.a, self.B, self.mu = source.A, source.a, source.B, source.mu

    def initial_point(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        x = torch.randn(len(self.B), generator=generator).to(self.B)
        return x, torch.zeros_like(x)

    def upper(self, x: Tensor, y: Tensor) -> Sequence[Tensor] | Tensor:
        z = torch.cat([x, y])
        return [0.5 * z @ self.A[i] @ z + self.a[i] @ z for i in range(len(self.a))]

    def lower(self, x: Tensor, y: Tensor) -> Tensor:
        return 0.5 * y @ self.B @ y + x @ y + 0.5 * self.mu * y @ y


def starts(problem: BilevelProblem, points: int) -> tuple[Tensor, Tensor]:
    """x and y with a leading points axis, for a problem whose variables are tensors."""
    generator = torch.Generator().manual_seed(0)
    x, y = zip(*(problem.initial_point(generator) for _ in range(points)), strict=True)
    return torch.stack(x), torch.stack(y)


def gmoba_step(problem: BilevelProblem, points: int, batching: str = "auto") -> Work:
    method = GMOBA()
    state = method.init(problem, *starts(problem, points), batching=batching)
    return partial(method.step, problem, state)


def training_step(problem: BilevelProblem, layers: int) -> Work:
    """The forward and backward pass of the conditioned network."""
    oracle, x, y = given_starts(problem, *starts(problem, _TRAINING_BATCH))
    start = Iterate(x, y, torch.zeros_like(y), even_weights(len(x), oracle.m).to(x))
    network = L2OInitializer(oracle.m, layers, steps=(0.001, 0.5, 0.5)).to(x.device)

    def work() -> None:
        end = network.unroll(oracle, start, differentiable=True)
        loss = output_loss("residual", oracle, end, end.preference, (1, 1), differentiable=True)
        loss.mean().backward()

    return work


def bare_products(source: UserQuadratic, points: int, adjoints: int) -> Work:
    """The least that a step needs given symmetric matrices: each A_i·z, B·y and each B·v."""
    z = source.B.new_ones(points, 2 * len(source.B))
    rows = source.B.new_ones((1 + adjoints) * points, len(source.B))
    return lambda: ([z @ matrix for matrix in source.A], rows @ source.B)


def timed_row(bench: Bench, what: str, work: Work, against: str, baseline: Work) -> Row:
    ms, its_ms = (1000 * seconds for seconds in bench.seconds(work, baseline))
    return {"step": what, "ms": ms, "against": against, "its_ms": its_ms, "ratio": ms / its_ms}


def steps(bench: Bench) -> Iterator[Row]:
    """A GMOBA step at n and 10·n, and a training step of an initializer."""
    for n in (bench.n, 10 * bench.n):
        problem = user_quadratic(bench, n)
        step, products = gmoba_step(problem, bench.points), bare_products(problem, bench.points, 2)
        row = timed_row(bench, f"GMOBA, n = {n}", step, "bare products", products)
        yield row | {"batching": step().oracle.plan.name, "working_mb": working_mb(step)}
    problem = user_quadratic(bench, bench.n)
    products = bare_products(problem, _TRAINING_BATCH, 1)
    what, step = f"L2O training, {bench.layers} layers", training_step(problem, bench.layers)
    passes = range(2 * bench.layers)  # forward and backward
    yield timed_row(bench, what, step, "bare products", lambda: [products() for _ in passes])


def user_quadratic(bench: Bench, n: int, m: int = 2) -> UserQuadratic:
    return UserQuadratic(bench.placed(Quadratic.random(n, m)))


def growth(bench: Bench) -> Iterator[Row]:
    """A GMOBA step, or a training step for the layers. Arithmetic counts the matrix products."""
    n, points = bench.n, bench.points
    axes: dict[str, tuple[int, Callable[[int], Work]]] = {
        "n": (n, lambda size: gmoba_step(user_quadratic(bench, size), points)),
        "m": (2, lambda size: gmoba_step(user_quadratic(bench, n, size), points)),
        "points": (points, lambda size: gmoba_step(user_quadratic(bench, n), size)),
        "layers": (bench.layers, lambda size: training_step(user_quadratic(bench, n), size)),
    }
    for axis, (usual, make) in axes.items():
        works = [make(factor * usual) for factor in _FACTORS]
        costs = {
            "arithmetic": [_arithmetic(work) for work in works],
            "time": bench.seconds(*works),
            "memory": [working_mb(work) for work in works],
        }
        for i, factor in enumerate(_FACTORS):
            yield {
                "axis": axis,
                "size": factor * usual,
                "ms": 1000 * costs["time"][i],
                "working_mb": costs["memory"][i],
                **{f"{name}_growth": values[i] / values[0] for name, values in costs.items()},
            }


def _arithmetic(work: Work) -> float:
    with FlopCounterMode(display=False) as counter:
        work()
    return counter.get_total_flops()
