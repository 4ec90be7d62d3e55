"""Time to a front of stated quality."""

import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from benchmarks.harness import Rival, by_method, host_reads, missing
from benchmarks.peers import evolutionary, loops
from benchmarks.plots import log_bars
from gmoba_torch import metrics
from gmoba_torch.experiments.benchmarks import UserQuadratic, starts
from gmoba_torch.experiments.paper import exact
from gmoba_torch.experiments.runs import Case, Contender, Found, Limits
from gmoba_torch.experiments.timing import Bench, Row, timed_solve
from gmoba_torch.methods import GMOBA
from gmoba_torch.problems import Quadratic, bundled
from gmoba_torch.solving.points import measure_points

TOL, SHARE = 1e-3, 0.995
OURS, SCIPY = "AdaptiveGMOBA", "SciPy L-BFGS-B with CG"
QUALITY = f"every true stationarity under {TOL:g}, and {SHARE} of the exact hypervolume"
_PAIR = (Contender(OURS), Rival(SCIPY, [loops.by_scipy], once=True))


def _quadratic(source: Quadratic, name: str, contenders: Sequence[Contender], points: int) -> Case:
    """The solvers get the problem as a user would write it, and hypervolume is by closed forms."""

    def figures(_: Any, found: Found) -> Row:
        if not len(found.x):
            return {}
        values = source.exact_objectives(found.x)
        return {"hypervolume": metrics.hypervolume_ratio(values, exact(source).front)}

    problem = UserQuadratic(source)
    return Case(name, lambda _: problem, contenders, Limits(points, tol=TOL), figures)


def _rows(bench: Bench, case: Case, share: float = SHARE) -> list[Row]:
    """The median time and the worst quality of the repeats."""
    rows = []
    for name, runs in by_method(case, bench.repeats).items():
        if "seconds" not in runs[0]:
            rows.append({"method": name, "note": runs[0]["note"]})
            continue
        least = min(run["hypervolume"] for run in runs)
        converged = all(run.get("converged") == run["points"] for run in runs)
        rows.append(
            {
                "method": name,
                "seconds": statistics.median(run["seconds"] for run in runs),
                "points": runs[0]["points"],
                "reached": converged and least >= share,
                "stationarity": max(run.get("worst_stationarity") or 0 for run in runs) or None,
                "hypervolume": least,
                **{key: runs[0][key] for key in ("evaluations", "peak_mb")},
            }
        )
    scipy = next(row["seconds"] for row in rows if row["method"] == SCIPY)
    return [
        {**row, "times_as_fast_as_SciPy": scipy / row["seconds"] if row.get("reached") else None}
        for row in rows
    ]


def _until_deadline(loop: Callable[..., Any], *arguments: Any) -> Callable[..., Found]:
    def peer(problem: Any, limits: Limits, _: int) -> Found:
        deadline = time.perf_counter() + (limits.max_seconds or 0)
        x = loop(problem, limits.points, *arguments, deadline)
        return Found(torch.stack(x) if x else torch.empty(0))

    return peer


def fronts(bench: Bench) -> Iterator[Row]:
    source = bench.placed(Quadratic.random(bench.n))

    def limited(limits: Limits, _: Any) -> Limits:
        return replace(limits, max_seconds=bench.limit_seconds, max_steps=GMOBA.default_steps)

    def evolved(_: Any, limits: Limits, seed: int) -> Found:
        return evolutionary.on_quadratic("NSGA-II", "x only", 10 * bench.n, source, limits, seed)

    slow = partial(Rival, limits=limited, once=True)
    contenders = [
        _PAIR[0],
        slow("GMOBA", [GMOBA()]),
        _PAIR[1],
        slow("plain one-start loop", [_until_deadline(loops.plain_loop)]),
        slow(
            "TorchJD's MGDA over TorchOpt",
            [_until_deadline(loops.torchjd_front, TOL)],
            needs=("torchjd", "torchopt"),
        ),
        Rival("pymoo's NSGA-II with the exact y*(x)", [evolved], needs=("pymoo",), once=True),
    ]
    case = _quadratic(source, "quadratic", contenders, bench.points)
    ours, *others = _rows(bench, case)
    reads = host_reads(partial(timed_solve, case.instance(0), bench.points, tol=TOL))
    yield from (ours | {"host_reads": reads}, *others)


def large(bench: Bench) -> Iterator[Row]:
    """The ratio to SciPy at ten times n, and on label cleaning at a tenth of the points."""
    source = bench.placed(Quadratic.random(10 * bench.n))
    case = _quadratic(source, f"quadratic, n = {10 * bench.n}", _PAIR, bench.points)
    yield from ({"problem": case.name} | row for row in _rows(bench, case))
    if skipped := missing("sklearn"):
        yield {"problem": "label cleaning", **skipped}
        return
    problem = bench.placed(bundled.digits_cleaning())
    corner = problem.untuned().objectives[0]

    def in_box(_: Any, found: Found) -> Row:
        values = measure_points(problem, found.x, starts(problem, len(found.x))[1]).objectives
        return {"hypervolume": metrics.hypervolume(values / corner, 1.0)}

    limits = Limits(max(3, bench.points // 10), tol=1e-4)  # its starts are near 1e-2
    case = Case("label cleaning", lambda _: problem, _PAIR, limits, in_box)
    yield from ({"problem": case.name} | row for row in _rows(bench, case, share=0))


def plot(rows: Sequence[Row]) -> Any:
    ran = [row for row in rows if "seconds" in row]
    colors = ["C0" if row["reached"] else "0.7" for row in ran]
    return log_bars(
        {row["method"]: row["seconds"] for row in ran},
        colors,
        "seconds (grey: ended short of the quality)",
    )
