"""The section ``steps`` in full: with spellings that batch differently, and with a network."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.peers.loops import plain_step
from gmoba_torch.experiments import benchmarks as installed
from gmoba_torch.experiments.benchmarks import (
    UserQuadratic,
    bare_products,
    gmoba_step,
    starts,
    timed_row,
)
from gmoba_torch.experiments.timing import Bench, Row, working_mb
from gmoba_torch.optim import GMOBAOptimizer
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.problems import Quadratic

PLAIN = "z @ A[i] @ z"
SPELLINGS: dict[str, Callable[[Tensor, Tensor, Tensor], Any]] = {
    PLAIN: lambda z, mats, a: [0.5 * z @ mats[i] @ z + a[i] @ z for i in range(len(a))],
    "z @ (A[i] @ z)": lambda z, mats, a: [
        0.5 * z @ (mats[i] @ z) + a[i] @ z for i in range(len(a))
    ],
    "z @ A @ z": lambda z, mats, a: 0.5 * z @ mats @ z + a @ z,
    "(A @ z) @ z": lambda z, mats, a: 0.5 * (mats @ z) @ z + a @ z,
    "einsum": lambda z, mats, a: 0.5 * torch.einsum("i,mij,j->m", z, mats, z) + a @ z,
    "(A * outer(z, z)).sum": lambda z, mats, a: (
        0.5 * (mats * torch.outer(z, z)).sum((1, 2)) + a @ z
    ),
}


class SpeltQuadratic(UserQuadratic):
    def __init__(self, source: Quadratic, spelling: str = PLAIN) -> None:
        super().__init__(source)
        self.spelling = spelling

    def upper(self, x: Tensor, y: Tensor) -> Sequence[Tensor] | Tensor:
        return SPELLINGS[self.spelling](torch.cat([x, y]), self.A, self.a)


def steps(bench: Bench) -> Iterator[Row]:
    small, large = (bench.placed(Quadratic.random(n)) for n in (bench.n, 10 * bench.n))
    for spelling in SPELLINGS:
        yield from _against_loops(bench, SpeltQuadratic(small, spelling))
        # The plain one is among the installed rows, and outer products need too much memory.
        if spelling != PLAIN and "outer" not in spelling:
            problem = SpeltQuadratic(large, spelling)
            step = gmoba_step(problem, bench.points)
            products = bare_products(problem, bench.points, 2)
            row = timed_row(bench, _label(problem), step, "bare products", products)
            yield row | {"batching": step().oracle.plan.name, "working_mb": working_mb(step)}
    yield from installed.steps(bench)
    yield _optimizer(bench)


def _label(problem: SpeltQuadratic) -> str:
    return f"GMOBA, n = {len(problem.B)}, {problem.spelling}"


def _against_loops(bench: Bench, problem: SpeltQuadratic) -> Iterator[Row]:
    step = gmoba_step(problem, bench.points)
    oracle = step().oracle
    before = oracle.tally.evaluations
    step()
    facts = {"batching": oracle.plan.name, "evaluations": oracle.tally.evaluations - before}
    row = partial(timed_row, bench, _label(problem), step)
    if "outer" not in problem.spelling:
        loop = partial(_plain_steps, problem, *starts(problem, bench.points))
        yield row("a plain loop", loop) | facts
    yield row("point by point", gmoba_step(problem, bench.points, "loop")) | facts


def _plain_steps(problem: BilevelProblem, xs: Tensor, ys: Tensor) -> None:
    for x, y in zip(xs, ys, strict=True):
        plain_step(problem, x, y, y.expand(2, -1))


def _optimizer(bench: Bench) -> Row:
    """A network of 100·n² parameters as y, sample weights as x, and 256 rows for each loss."""
    width = 7 * bench.n
    model = nn.Sequential(
        nn.Linear(width, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 10)
    ).to(bench.place)
    inputs = torch.randn(3, 256, width, device=bench.place)
    labels = torch.randint(10, (3, 256), device=bench.place)
    weights = torch.zeros(256, device=bench.place, requires_grad=True)
    optimizer = GMOBAOptimizer([weights], model.parameters(), 0.1, 0.01, 0.01)

    def losses(i: int) -> Tensor:
        return nn.functional.cross_entropy(model(inputs[i]), labels[i], reduction="none")

    def plain_pass() -> None:
        model.zero_grad()
        losses(0).mean().backward()

    def closure() -> Any:
        return (losses(1).mean(), losses(2).mean()), (weights.sigmoid() * losses(0)).mean()

    what = f"GMOBAOptimizer, {sum(p.numel() for p in model.parameters()):,} parameters"
    step = partial(optimizer.step, closure)
    return timed_row(bench, what, step, "a forward and backward pass", plain_pass)
