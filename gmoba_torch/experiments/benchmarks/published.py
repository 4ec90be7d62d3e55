"""The default solver on published fronts, beside pymoo's evolutionary methods."""

from collections.abc import Iterator, Sequence
from typing import Any

from gmoba_torch import metrics
from gmoba_torch.core.figures import draw_fronts, new_figure
from gmoba_torch.experiments.benchmarks.harness import Bench, Row, missing
from gmoba_torch.experiments.instance import timed_solve
from gmoba_torch.experiments.published import PUBLISHED, Published, evolved

_SECONDS = 30
_MOST_FOR_HYPERVOLUME = 6  # objectives; beyond, the exact one takes minutes
_PLOTTED = ("ZDT3", "ZDT6", "Kursawe", "DTLZ2, m = 3", "DTLZ7", "DTLZ2, m = 5")


def _row(bench: Bench, name: str, variables: int | None = None, points: int | None = None) -> Row:
    """Our worst over the seeds. With ``variables``, the peer gets our time instead."""
    problem = Published(name, variables)
    m, shares = len(problem.objectives(problem.mixer[0])), []
    distances, converged = [], []
    for seed in range(bench.repeats if variables is None and points is None else 1):
        count = points or bench.scaled(50 if m == 2 else 100, 5)
        front, seconds = timed_solve(bench.placed(problem), count, max_seconds=_SECONDS, seed=seed)
        peer, evaluations = evolved(
            problem.cpu(),
            seed,
            ("time", seconds) if variables else ("n_eval", bench.scaled(20_000)),
        )
        if m <= _MOST_FOR_HYPERVOLUME:
            shares.append(metrics.hypervolume_ratio(front, peer))
        distances.append((metrics.igd_plus(peer, front), metrics.igd_plus(front, peer)))
        converged.append(int(front.converged.sum()))
    return {
        "problem": name,
        "variables": len(problem.mixer),
        "points": len(front),
        "hypervolume": min(shares, default=None),
        "peer_IGD+_to_ours": min(theirs for theirs, _ in distances),
        "our_IGD+_to_peer": max(ours for _, ours in distances),
        "converged": min(converged),
        "seconds": seconds,
        "evaluations": front.info.evaluations,
        "peer_evaluations": evaluations,
        "fronts": [front.objectives.tolist(), peer.tolist()] if points is None else [],
    }


def published(bench: Bench) -> Iterator[Row]:
    if skipped := missing("pymoo"):
        yield skipped
        return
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
