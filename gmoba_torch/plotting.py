"""Figures of fronts and of convergence."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure

from gmoba_torch.core.figures import new_figure, plain, plot_fronts, save_figure
from gmoba_torch.core.rows import finite_rows

__all__ = ["plot_convergence", "plot_fronts", "save_figure"]


def plot_convergence(curves: Mapping[str, Any], quantity: str = "stationarity") -> Figure:
    """A quantity against steps and against time, from rows of (step, seconds, value)."""
    figure = new_figure(11, 4.2)
    by_steps, by_time = figure.subplots(1, 2, sharey=True)
    for i, (label, curve) in enumerate(curves.items()):
        steps, seconds, values = finite_rows(curve, "curve").T
        style = {"color": f"C{i % 10}", "linestyle": "-" if i < 10 else "--"}
        by_steps.plot(steps, values, **style)
        by_time.plot(seconds, values, label=plain(label), **style)
    by_steps.set(xlabel="steps", ylabel=plain(quantity), yscale="log")
    by_time.set(xlabel="seconds")
    for axes in (by_steps, by_time):
        axes.grid(alpha=0.25)
    figure.legend(loc="outside right upper", fontsize="small")
    return figure
