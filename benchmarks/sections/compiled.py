"""Whether tracing or ``torch.compile`` makes a step faster."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from gmoba_torch.derivatives.rewriting import CALLS_BEFORE_RECORDING, record
from gmoba_torch.experiments.benchmarks import UserQuadratic, Work, gmoba_step, starts
from gmoba_torch.experiments.timing import Bench, Row
from gmoba_torch.methods import GMOBA
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.problems import Quadratic


def compiled(bench: Bench) -> Iterator[Row]:
    for n in (bench.n, 10 * bench.n):
        problem = UserQuadratic(bench.placed(Quadratic.random(n)))
        eager = gmoba_step(problem, bench.points)
        for name, make in (("batching=traced", _traced), ("torch.compile", _compiled)):
            work, set_up = make(bench, problem)
            seconds, plain = bench.seconds(work, eager)
            yield {
                "n": n,
                "step": name,
                "ms": 1000 * seconds,
                "eager_ms": 1000 * plain,
                "ratio": seconds / plain,
                "set_up_seconds": set_up,
                "steps_to_pay_back": set_up / (plain - seconds) if seconds < plain else "never",
            }


def _traced(bench: Bench, problem: BilevelProblem) -> tuple[Work, float]:
    trying, step = bench.once(partial(gmoba_step, problem, bench.points, "traced"))
    for _ in range(CALLS_BEFORE_RECORDING - 1):
        step()
    return step, trying + bench.once(step)[0]


def _compiled(bench: Bench, problem: BilevelProblem) -> tuple[Work, float]:
    method = GMOBA()
    state = method.init(problem, *starts(problem, bench.points))
    rows = (state.flat_x, state.flat_y, state.v)

    def step(x: Tensor, y: Tensor, v: Tensor) -> tuple[Tensor, ...]:
        after = method.step(problem, state.replace(flat_x=x, flat_y=y, v=v))
        return after.flat_x, after.flat_y, after.v

    work = partial(torch.compile(record(step, *rows), dynamic=False), rows)
    return work, bench.once(work)[0]
