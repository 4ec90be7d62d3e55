"""The cost of one step: against its bare matrix products, a plain loop and a plain pass."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from gmoba_torch.core.weights import even_weights
from gmoba_torch.derivatives.starts import given_starts
from gmoba_torch.experiments.benchmarks.harness import Bench, Row, working_mb
from gmoba_torch.experiments.benchmarks.peers import plain_step
from gmoba_torch.experiments.benchmarks.subjects import PLAIN, SPELLINGS, UserQuadratic, starts
from gmoba_torch.l2o.initializer import L2OInitializer
from gmoba_torch.l2o.unroll import Iterate, output_loss
from gmoba_torch.methods import GMOBA
from gmoba_torch.optim import GMOBAOptimizer
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.problems import Quadratic

Work = Callable[[], Any]
TRAINING_BATCH = 16


def gmoba_step(problem: BilevelProblem, points: int, batching: str = "auto") -> Work:
    method = GMOBA()
    return partial(
        method.step, problem, method.init(problem, *starts(problem, points), batching=batching)
    )


def training_step(problem: BilevelProblem, layers: int, *, recompute: bool = False) -> Work:
    """The forward and backward pass of the conditioned network."""
    oracle, x, y = given_starts(problem, *starts(problem, TRAINING_BATCH))
    start = Iterate(x, y, torch.zeros_like(y), even_weights(len(x), oracle.m).to(x))
    network = L2OInitializer(oracle.m, layers, steps=(0.001, 0.5, 0.5)).to(x.device)

    def work() -> None:
        end = network.unroll(oracle, start, differentiable=True, recompute=recompute)
        output_loss(
            "residual", oracle, end, end.preference, (1, 1), differentiable=True
        ).mean().backward()

    return work


def bare_products(source: Quadratic, points: int, adjoints: int) -> Work:
    """The least that a step needs given symmetric matrices: each A_i·z, B·y and each B·v."""
    z = source.B.new_ones(points, 2 * len(source.B))
    rows = source.B.new_ones((1 + adjoints) * points, len(source.B))
    return lambda: ([z @ matrix for matrix in source.A], rows @ source.B)


def _row(bench: Bench, what: str, work: Work, against: str, baseline: Work, **more: Any) -> Row:
    seconds, other = bench.seconds(work, baseline)
    return {
        "step": what,
        "ms": 1000 * seconds,
        "against": against,
        "its_ms": 1000 * other,
        "ratio": seconds / other,
        **more,
    }


def steps(bench: Bench) -> Iterator[Row]:
    points = bench.points
    for n in (bench.n, 10 * bench.n):
        source = bench.placed(Quadratic.random(n))
        for spelling in SPELLINGS:
            if n > bench.n and "outer" in spelling:
                continue
            problem, what = UserQuadratic(source, spelling), f"GMOBA, n = {n}, {spelling}"
            step = gmoba_step(problem, points)
            oracle = step().oracle
            row = partial(_row, bench, what, step, batching=oracle.plan.name)
            if n == bench.n and "outer" not in spelling:
                oracle.tally.evaluations = 0
                step()
                yield row(
                    "a plain loop",
                    partial(_plain_steps, problem, *starts(problem, points)),
                    evaluations=oracle.tally.evaluations,
                )
            if spelling == PLAIN or n > bench.n:
                yield row(
                    "bare products", bare_products(source, points, 2), working_mb=working_mb(step)
                )
            if n == bench.n:
                yield row("point by point", gmoba_step(problem, points, "loop"))
    source = bench.placed(Quadratic.random(bench.n))
    products = bare_products(source, TRAINING_BATCH, 1)
    yield _row(
        bench,
        f"L2O training, {bench.layers} layers",
        training_step(UserQuadratic(source), bench.layers),
        "bare products",
        lambda: [products() for _ in range(2 * bench.layers)],
    )
    yield _optimizer(bench)


def _plain_steps(problem: BilevelProblem, xs: Tensor, ys: Tensor) -> None:
    for x, y in zip(xs, ys, strict=True):
        plain_step(problem, x, y, y.expand(2, -1))


def _optimizer(bench: Bench) -> Row:
    """A network of 100·n² parameters as y, sample weights as x, and 256 rows for each loss."""
    width = 7 * bench.n
    model = nn.Sequential(
        nn.Linear(width, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 10)
    ).to(bench.place)
    inputs, labels = (
        torch.randn(3, 256, width, device=bench.place),
        torch.randint(10, (3, 256), device=bench.place),
    )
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
    return _row(
        bench, what, partial(optimizer.step, closure), "a forward and backward pass", plain_pass
    )
