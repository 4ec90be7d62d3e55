"""The default solver on published fronts, beside pymoo's evolutionary methods."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from benchmarks.harness import by_method
from benchmarks.peers import evolutionary
from gmoba_torch import metrics
from gmoba_torch.experiments.runs import Case, Contender, Limits
from gmoba_torch.experiments.timing import Bench, Row
from gmoba_torch.methods import AdaptiveGMOBA
from gmoba_torch.plotting import draw_fronts, new_figure
from gmoba_torch.problems.published import PUBLISHED, Published

_SECONDS = 30
_MOST_FOR_HYPERVOLUME = 6  # objectives; beyond, the exact one takes minutes
_PLOTTED = ("ZDT3", "ZDT6", "Kursawe", "DTLZ2, m = 3", "DTLZ7", "DTLZ2, m = 5")


def _share(ours: Any, theirs: Any) -> float:
    """In the ranges of both fronts together, as either may have missed a part."""
    both = np.concatenate([ours, theirs])
    return metrics.hypervolume_ratio(ours, both) / metrics.hypervolume_ratio(theirs, both)


def _row(bench: Bench, name: str, variables: int | None = None, points: int | None = None) -> Row:
    """Our worst over the seeds. With ``variables``, the peer gets our time instead."""
    problem = Published(name, variables)
    m = len(problem.objectives(problem.mixer[0]))
    count = points or bench.scaled(50 if m == 2 else 100, 5)

    def budget(_: Limits, earlier: Mapping[str, Row]) -> Limits:
        seconds = earlier["ours"]["seconds"] if variables else None
        return Limits(count, bench.scaled(20_000), seconds)

    contenders = [Contender("ours"), Contender("pymoo", [evolutionary.on_published], limits=budget)]
    limits = Limits(count, max_seconds=_SECONDS, max_steps=AdaptiveGMOBA.default_steps)
    case = Case(name, lambda _: bench.placed(problem), contenders, limits)
    ours, theirs = by_method(
        case, bench.repeats if variables is None and points is None else 1
    ).values()
    fronts = [
        [np.reshape(run["objectives"], (-1, m)) for run in pair]
        for pair in zip(ours, theirs, strict=True)
    ]
    shares = [_share(*pair) for pair in fronts if m <= _MOST_FOR_HYPERVOLUME]
    return {
        "problem": name,
        "variables": len(problem.mixer),
        "points": count,
        "hypervolume": min(shares, default=None),
        "peer_IGD+_to_ours": min(
            (metrics.igd_plus(peer, own) for own, peer in fronts if len(own)), default=None
        ),
        "our_IGD+_to_peer": max(metrics.igd_plus(*pair) for pair in fronts),
        "converged": min(run["converged"] for run in ours),
        "seconds": ours[-1]["seconds"],
        "evaluations": ours[-1]["evaluations"],
        "peer_evaluations": theirs[-1]["evaluations"],
        "fronts": [own.tolist() for own in fronts[-1]] if points is None else [],
    }


def published(bench: Bench) -> Iterator[Row]:
    yield from (_row(bench, name) for name in bench.some(PUBLISHED))
    yield from (
        _row(bench, name, points=10 * bench.points) for name in bench.some(["ZDT3", "DTLZ2, m = 3"])
    )
    yield _row(bench, "ZDT1", variables=10 * bench.n)


def plot(rows: Sequence[Row]) -> Any:
    figure = new_figure(12, 7)
    first = {row["problem"]: row["fronts"] for row in reversed(rows) if row.get("fronts")}
    for panel, name in enumerate((name for name in _PLOTTED if name in first), 1):
        ours, peer = first[name]
        axes = figure.add_subplot(2, 3, panel, projection="3d" if len(ours[0]) == 3 else None)
        draw_fronts(axes, {"AdaptiveGMOBA": ours, "pymoo": peer}, None, None)
        axes.set_title(name)
    return figure
