"""The quadratic as a user would write it, in the spellings that batch differently.

The cost of one step: against its bare matrix products, a plain loop and a plain pass.

How time and memory grow with the size, and the largest sizes that must fit.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import grad
from torch.utils.flop_counter import FlopCounterMode

from gmoba_torch.core.weights import even_weights
from gmoba_torch.derivatives.starts import given_starts
from gmoba_torch.experiments.timing import Bench, Row, working_mb
from gmoba_torch.l2o.initializer import PAPER_STEPS, L2OInitializer
from gmoba_torch.l2o.unroll import Iterate, output_loss
from gmoba_torch.methods import GMOBA
from gmoba_torch.optim import GMOBAOptimizer
from gmoba_torch.plotting import new_figure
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


class UserQuadratic(BilevelProblem):
    """The data of a ``Quadratic``, without its closed forms."""

    def __init__(self, source: Quadratic, spelling: str = PLAIN) -> None:
        super().__init__()
        self.A, self.a, self.B, self.mu = source.A, source.a, source.B, source.mu
        self.spelling = spelling

    def initial_point(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        x = torch.randn(len(self.B), generator=generator).to(self.B)
        return x, torch.zeros_like(x)

    def upper(self, x: Tensor, y: Tensor) -> Sequence[Tensor] | Tensor:
        return SPELLINGS[self.spelling](torch.cat([x, y]), self.A, self.a)

    def lower(self, x: Tensor, y: Tensor) -> Tensor:
        return 0.5 * y @ self.B @ y + x @ y + 0.5 * self.mu * y @ y


def starts(problem: BilevelProblem, points: int) -> tuple[Tensor, Tensor]:
    """x and y with a leading points axis, for a problem whose variables are tensors."""
    generator = torch.Generator().manual_seed(0)
    x, y = zip(*(problem.initial_point(generator) for _ in range(points)), strict=True)
    return torch.stack(x), torch.stack(y)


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


FACTORS = (1, 3, 10)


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
        works = [make(factor * usual) for factor in FACTORS]
        found = {
            "arithmetic": [_arithmetic(work) for work in works],
            "time": bench.seconds(*works),
            "memory": [working_mb(work) for work in works],
        }
        for i, factor in enumerate(FACTORS):
            yield {
                "axis": axis,
                "size": factor * usual,
                "ms": 1000 * found["time"][i],
                "working_mb": found["memory"][i],
                **{f"{name}_growth": values[i] / values[0] for name, values in found.items()},
            }


def _arithmetic(work: Work) -> float:
    with FlopCounterMode(display=False) as counter:
        work()
    return counter.get_total_flops()


def log_bars(values: Mapping[str, float], colors: Sequence[str] | None, label: str) -> Any:
    figure = new_figure(9, 1 + 0.32 * len(values))
    axes = figure.add_subplot(xscale="log", xlabel=label)
    axes.bar_label(
        axes.barh(list(values), list(values.values()), color=colors), fmt="%.3g", padding=2
    )
    axes.invert_yaxis()
    axes.margins(x=0.1)
    return figure


def plot_steps(rows: Sequence[Row]) -> Any:
    return log_bars(
        {f"{row['step']} / {row['against']}": row["ratio"] for row in rows}, None, "ratio of times"
    )


def plot_growth(rows: Sequence[Row]) -> Any:
    figure = new_figure(12, 3.2)
    names = list(dict.fromkeys(row["axis"] for row in rows))
    for axes, name in zip(figure.subplots(1, len(names), sharey=True), names, strict=True):
        own = [row for row in rows if row["axis"] == name]
        sizes = [row["size"] for row in own]
        for quantity, style in (("arithmetic", "k--"), ("time", "o-"), ("memory", "s-")):
            axes.loglog(sizes, [row[f"{quantity}_growth"] for row in own], style, label=quantity)
        axes.set_xticks(sizes, map(str, sizes))
        axes.set_xticks([], minor=True)
        axes.set_xlabel(name)
    figure.axes[0].set_ylabel("growth")
    figure.axes[0].legend()
    return figure
