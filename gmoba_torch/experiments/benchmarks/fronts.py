"""Time to a front of stated quality."""

import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gmoba_torch import metrics
from gmoba_torch.experiments import evolutionary
from gmoba_torch.experiments.benchmarks import peers
from gmoba_torch.experiments.benchmarks.harness import Bench, Row, host_reads, missing
from gmoba_torch.experiments.benchmarks.initializers import trained
from gmoba_torch.experiments.benchmarks.subjects import UserQuadratic, starts
from gmoba_torch.experiments.instance import ExactQuadratic, timed_solve
from gmoba_torch.methods import GMOBA
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.problems import Quadratic, QuadraticFamily, bundled
from gmoba_torch.solving.points import measure_points

TOL, SHARE = 1e-3, 0.995
OURS, SCIPY = "AdaptiveGMOBA", "SciPy L-BFGS-B with CG"
QUALITY = f"every true stationarity under {TOL:g}, and {SHARE} of the exact hypervolume"

Found = tuple[Sequence[Tensor] | Tensor, int | None]  # each point's x, and the evaluations


def _ours(problem: BilevelProblem, points: int, tol: float = TOL, **options: Any) -> Found:
    front, _ = timed_solve(problem, points, tol=tol, **options)
    return front.x, front.info.evaluations


def _timed(
    bench: Bench,
    name: str,
    work: Callable[[], Found],
    judge: Callable[[Tensor], Row],
    needs: Sequence[str] = (),
) -> Row:
    """The median of the repeats. A method that takes over 5 s is timed once."""
    if skipped := missing(*needs):
        return {"method": name, **skipped}
    with bench.peak_memory() as memory:
        seconds, (x, evaluations) = bench.once(work)
    if seconds < 5:
        seconds = statistics.median(bench.once(work)[0] for _ in range(bench.repeats))
    quality = judge(torch.stack(list(x))) if len(x) else {"reached": False}
    return {
        "method": name,
        "seconds": seconds,
        "points": len(x),
        **quality,
        "evaluations": evaluations,
        **memory,
    }


def _judge_quadratic(exact: ExactQuadratic, x: Tensor) -> Row:
    worst = float(exact.stationarity(x).max())
    share = metrics.hypervolume_ratio(exact.problem.exact_objectives(x), exact.front)
    return {"reached": worst < TOL and share >= SHARE, "stationarity": worst, "hypervolume": share}


def _against_scipy(rows: list[Row]) -> list[Row]:
    scipy = next(row["seconds"] for row in rows if row["method"] == SCIPY)
    return [
        {**row, "times_as_fast_as_SciPy": scipy / row["seconds"] if row.get("reached") else None}
        for row in rows
    ]


def fronts(bench: Bench) -> Iterator[Row]:
    source = bench.placed(Quadratic.random(bench.n))
    problem, points, limit = UserQuadratic(source), bench.points, bench.limit_seconds
    timed = partial(_timed, bench, judge=partial(_judge_quadratic, ExactQuadratic(source)))
    initializer, _ = trained(bench, QuadraticFamily)
    _ours(problem, points)

    def deadline() -> float:
        return time.perf_counter() + limit

    def evolved() -> Found:
        return evolutionary.evolve(source, "NSGA-II", "x only", points, 10 * bench.n)[0], None

    paper = partial(_ours, problem, points, method=GMOBA(), max_seconds=limit)
    yield from _against_scipy(
        [
            timed(OURS, partial(_ours, problem, points))
            | {"host_reads": host_reads(partial(_ours, problem, points))},
            timed(
                f"{OURS} after an initializer", partial(_ours, problem, points, init=initializer)
            ),
            timed("GMOBA", paper),
            timed("GMOBA after an initializer", partial(paper, init=initializer)),
            timed(SCIPY, partial(peers.scipy_front, problem, points, TOL, float("inf"))),
            timed(
                "plain one-start loop",
                lambda: (peers.plain_loop(problem, points, deadline()), None),
            ),
            timed(
                "TorchJD's MGDA over TorchOpt",
                lambda: (peers.torchjd_front(problem, points, TOL, deadline()), None),
                needs=("torchjd", "torchopt"),
            ),
            timed("pymoo's NSGA-II with the exact y*(x)", evolved, needs=("pymoo",)),
        ]
    )


def large(bench: Bench) -> Iterator[Row]:
    """The ratio to SciPy at ten times n, and on label cleaning at a tenth of the points."""
    source = bench.placed(Quadratic.random(10 * bench.n))
    judge = partial(_judge_quadratic, ExactQuadratic(source))
    yield from _pair(
        bench, f"quadratic, n = {10 * bench.n}", UserQuadratic(source), bench.points, TOL, judge
    )
    if skipped := missing("sklearn"):
        yield {"problem": "label cleaning", **skipped}
        return
    problem, tol = bench.placed(bundled.digits_cleaning()), 1e-4  # its starts are near 1e-2
    corner = problem.untuned().objectives[0]

    def judge_cleaning(x: Tensor) -> Row:
        front = measure_points(problem, x, starts(problem, len(x))[1])
        worst = float(front.stationarity.max())
        return {
            "reached": worst < tol,
            "stationarity": worst,
            "hypervolume": metrics.hypervolume(front.objectives / corner, 1.0),
        }

    yield from _pair(
        bench, "label cleaning", problem, max(3, bench.points // 10), tol, judge_cleaning
    )


def _pair(
    bench: Bench,
    label: str,
    problem: BilevelProblem,
    points: int,
    tol: float,
    judge: Callable[[Tensor], Row],
) -> list[Row]:
    timed_solve(problem, 3, max_steps=1)
    rows = [
        _timed(bench, OURS, partial(_ours, problem, points, tol), judge),
        _timed(bench, SCIPY, partial(peers.scipy_front, problem, points, tol, float("inf")), judge),
    ]
    return [{"problem": label, **row} for row in _against_scipy(rows)]
