"""A comparison's figures for one problem: curves with bands, and fronts."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from gmoba_torch.core.figures import draw_fronts, new_figure, plain
from gmoba_torch.core.rows import Array
from gmoba_torch.experiments.store import Run

_QUANTITIES = {
    "hypervolume": "share of the best known hypervolume",
    "stationarity": "median stationarity",
}
_COSTS = ("evaluations", "seconds")
_TINY = 1e-12  # stands for 0 on a logarithmic axis


def label(run: Run) -> str:
    return run["method"] + (f" from {run['initializer']}" if run.get("initializer") else "")


def band(runs: Sequence[Run], cost: str, quantity: str) -> tuple[Array, Array] | None:
    """Costs [count], and each run's quantity there [runs, count]. A run keeps its last value."""
    lines = []
    for run in runs:
        steps = [(own.get(cost), own.get(quantity)) for own in run.get("curve") or [run]]
        if known := sorted((at, value) for at, value in steps if at and value is not None):
            lines.append(np.array(known, dtype=float).T)
    if not lines:
        return None
    costs = np.unique(np.concatenate([at for at, _ in lines]))
    costs = costs[costs >= max(at[0] for at, _ in lines)]
    return costs, np.array([np.interp(np.log(costs), np.log(at), own) for at, own in lines])


def _failures(runs: Sequence[Run]) -> str:
    """For a legend's entry, so that a missing or short line is explained."""
    if not any(run["objectives"] for run in runs):
        return f" ({runs[0].get('status', 'no point')})"
    return " (some failed)" * any(run.get("diverged") or not run["objectives"] for run in runs)


def curves(runs: Sequence[Run]) -> Any:
    """Each line is the median over the seeds, and its band reaches from the least to the most."""
    figure, handles = new_figure(11, 7), []
    grid = figure.subplots(2, 2, sharex="col", sharey="row")
    for i, name in enumerate(dict.fromkeys(map(label, runs))):
        own = [run for run in runs if label(run) == name]
        style: Any = {"color": f"C{i % 10}", "linestyle": "-" if i < 10 else "--"}
        for row, quantity in zip(grid, _QUANTITIES, strict=True):
            for axes, cost in zip(row, _COSTS, strict=True):
                if (found := band(own, cost, quantity)) is not None:
                    costs, values = found[0], found[1].clip(_TINY)
                    axes.plot(costs, np.median(values, 0), marker="o", markevery=[-1], **style)
                    axes.fill_between(
                        costs, values.min(0), values.max(0), color=style["color"], alpha=0.2, lw=0
                    )
        handles.append(Line2D([], [], label=plain(name + _failures(own)), **style))
    for row, quantity in zip(grid, _QUANTITIES.values(), strict=True):
        row[0].set_ylabel(quantity)
        for axes, cost in zip(row, _COSTS, strict=True):
            axes.set(xlabel=cost, xscale="log" if axes.lines else "linear")
            axes.grid(alpha=0.25)
            axes.label_outer()
    grid[0, 0].set_ylim(top=max(1.01, grid[0, 0].get_ylim()[1]))
    grid[1, 0].set_yscale("log" if any(axes.lines for axes in grid[1]) else "linear")
    figure.legend(handles=handles, loc="outside right center", fontsize="small")
    figure.suptitle(f"{plain(runs[0]['problem'])}: the median over the seeds, and their range")
    return figure


def fronts(runs: Sequence[Run], best: Array, instance: Run) -> Any:
    """These runs' points, in the objectives' own signs."""
    signs = np.array(instance["signs"])

    def signed(points: Any) -> Array:
        return np.array(points, dtype=float).reshape(-1, len(signs)) * signs

    shown = {label(run): {"found": signed(run["objectives"])} for run in runs}
    behind = "exact front" if instance["exact"] else "best known"
    figure = panels(shown, signed(best), instance["names"], behind)
    figure.suptitle(f"{plain(runs[0]['problem'])}, seed {runs[0]['seed']}")
    return figure


def panels(
    shown: Mapping[str, Mapping[str, Any]], best: Array, names: Sequence[str] | None, behind: str
) -> Any:
    """A panel for each method, as one far-off method would hide the others' detail."""
    across = min(4, len(shown))
    down = math.ceil(len(shown) / across)
    figure = new_figure(3.6 * across, 3.1 * down + 0.3)
    for i, (title, own) in enumerate(shown.items(), 1):
        axes = figure.add_subplot(down, across, i, projection="3d" if best.shape[1] == 3 else None)
        draw_fronts(axes, own, best if len(best) else None, names, behind)
        empty = not any(map(len, own.values()))
        axes.set_title(plain(title) + (": no point" if empty else ""), fontsize="medium")
    return figure
