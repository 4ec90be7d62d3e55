"""The plots of the timing sections."""

from collections.abc import Mapping, Sequence
from typing import Any

from gmoba_torch.experiments.timing import Row
from gmoba_torch.plotting import new_figure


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
