"""What each kind of start saves the default solver, and how good its front is on the way."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from benchmarks.harness import by_method, missing
from benchmarks.peers import evolutionary, loops
from benchmarks.problems.structures import Structure
from benchmarks.sections.kinks import ElasticNet
from gmoba_torch import metrics, plotting
from gmoba_torch.core.devices import make_generator
from gmoba_torch.experiments.benchmarks import UserQuadratic
from gmoba_torch.experiments.runs import Case, Contender, Found, Limits
from gmoba_torch.experiments.timing import Bench, Row, timed_solve
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.problems import Quadratic, TariffDays, bundled

PAPER = "paper's problem"


def _families(bench: Bench) -> dict[str, tuple[Callable[[int], BilevelProblem], int]]:
    """Each one's members by number, and its points."""
    few = min(20, bench.points)
    found: dict[str, tuple[Callable[[int], BilevelProblem], int]] = {
        PAPER: (lambda k: Quadratic.random(bench.n, seed=k), bench.points),
        "tariffs": (lambda k: TariffDays(bench.demand).held_out_members[20 + 40 * k], few),
        "elastic net": (lambda k: ElasticNet(seed=k), few),
        "structures": (lambda k: Structure(bench.n, k), few),
    }
    if not missing("sklearn"):
        found["digits cleaning"] = bundled.digits_cleaning, min(9, few)
    return found


def _changed(problem: BilevelProblem) -> BilevelProblem:
    """With 1% of noise on each entry of its data. A stiffness must stay symmetric."""
    other, generator = copy.deepcopy(problem), make_generator("changed")
    for name, data in other.named_buffers():
        if data.is_floating_point() and name != "stiffness":
            data.mul_(1 + 0.01 * torch.randn(data.shape, generator=generator).to(data))
    return other


def starts(bench: Bench) -> Iterator[Row]:
    for name, (member, points) in bench.some(_families(bench).items()):
        yield from _rows(bench, name, member, points)


def _rows(
    bench: Bench, name: str, member: Callable[[int], BilevelProblem], points: int
) -> Iterator[Row]:
    problem = bench.placed(member(0))
    cold, changed, other = (
        timed_solve(own, points)[0] for own in (problem, _changed(problem), bench.placed(member(1)))
    )
    inits = {"cold": None, "its own front": cold, "data changed by 1%": changed}
    inits |= {"another member": other}
    contenders = [Contender(start, init=init) for start, init in inits.items()]
    contenders += _peers(bench.n, points) if name == PAPER else []
    case = Case(name, lambda _: problem, contenders, Limits(points), curves=name == PAPER)
    for start, runs in by_method(case).items():
        if "evaluations" not in (last := runs[-1]):
            yield {"problem": name, "start": start, "note": last["note"]}
            continue
        curve = [
            (
                own["evaluations"],
                metrics.hypervolume_ratio(
                    np.reshape(own["objectives"], (-1, len(cold.names))), cold
                ),
            )
            for run in runs
            for own in run["curve"] or [run]
        ]
        yield {
            "problem": name,
            "start": start,
            "evaluations": last["evaluations"],
            "over_cold": last["evaluations"] / cold.info.evaluations,
            "converged": last["converged"],
            "hypervolume": curve[-1][1],
        } | ({"curve": curve} if case.curves else {})


def _peers(n: int, points: int) -> list[Contender]:
    """Each gets runs of growing size. SciPy's loop, cut short, would cover only one end."""

    def scipy(count: int) -> Contender:
        def solved(problem: Quadratic, limits: Limits, seed: int) -> Found:
            return loops.by_scipy(UserQuadratic(problem), limits, seed)

        return Contender("SciPy L-BFGS-B with CG", [solved], limits=lambda *_: Limits(count))

    def evolved(generations: int) -> Contender:
        peer = partial(evolutionary.on_quadratic, "NSGA-II", "x only", generations)
        return Contender("NSGA-II with the exact y*(x)", [peer])

    counts = sorted({max(points // k, 2) for k in (32, 16, 8, 4, 2, 1)})
    return [*map(scipy, counts), *(evolved(max(n * k // 10, 1)) for k in (1, 3, 10, 30, 100))]


def plot(rows: Sequence[Row]) -> Any:
    figure = plotting.new_figure(8, 4.5)
    axes = figure.add_subplot(xscale="symlog", xlabel="evaluations", title=PAPER.capitalize())
    for row in rows:
        if "curve" in row:
            axes.plot(*zip(*sorted(row["curve"]), strict=True), "o-", ms=3, label=row["start"])
    axes.set(ylabel="hypervolume, as a share of the cold solve's", ylim=(-0.03, 1.03))
    axes.legend()
    return figure
