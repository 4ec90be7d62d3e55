"""Showing sets of points in objective space: as a figure, or as an interactive page.

``plot_fronts`` draws a scatter plot up to three objectives, and parallel coordinates beyond.
Figures need no screen and leave pyplot's state alone. ``write_report`` fills ``core/report.html``,
which works offline. matplotlib is slow to import, so a solve imports this module only on use.
"""

import html
import io
import json
from collections.abc import Mapping, Sequence
from importlib.resources import files
from itertools import cycle
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gmoba_torch.core.privacy import portable, shareable
from gmoba_torch.core.rows import Array, finite_rows
from gmoba_torch.core.storage import PathLike, write_atomically

__all__ = ["plot_fronts", "save_figure"]


_MARKERS = "os^Dv<>PX*"
_EXACT = "exact front"


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show the figure without pyplot."""
        return _encoded(self, "png")


def _encoded(figure: Figure, kind: str) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format=kind, dpi=110)
    return image.getvalue()


def new_figure(width: float = 6.4, height: float = 4.4) -> Figure:
    return _Figure(figsize=(width, height), layout="constrained")


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure atomically, in the format that the path's suffix names."""
    write_atomically(path, _encoded(figure, Path(path).suffix.lstrip(".") or "png"))


def plain(text: object) -> str:
    """A label that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def plot_fronts(
    fronts: Mapping[str, Any],
    *,
    reference: Any = None,
    names: Sequence[str] | None = None,
    title: str | None = None,
) -> Figure:
    """Labelled fronts [points, m]: a scatter plot up to m = 3, and parallel coordinates beyond."""
    figure = new_figure()
    m = finite_rows(next(iter(fronts.values()))).shape[1]
    axes = figure.add_subplot(projection="3d" if m == 3 else None)
    draw_fronts(axes, fronts, reference, names)
    if title:
        axes.set_title(plain(title))
    return figure


def draw_fronts(
    axes: Any,
    fronts: Mapping[str, Any],
    reference: Any,
    names: Sequence[str] | None,
    behind: str = _EXACT,
) -> None:
    """``plot_fronts`` on given axes. ``behind`` labels the reference."""
    groups = {plain(label): finite_rows(front) for label, front in fronts.items()}
    m = next(iter(groups.values())).shape[1]
    labels = [plain(name) for name in names or [f"F{i + 1}" for i in range(m)]]
    exact = None if reference is None else finite_rows(reference, "reference")
    (_scatter if m <= 3 else _parallel_coordinates)(axes, groups, exact, labels, behind)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small")


def _scatter(
    axes: Any, groups: dict[str, Array], exact: Array | None, labels: list[str], behind: str
) -> None:
    if exact is not None and len(labels) == 2:
        # A line would claim that there is front between the points that are known.
        style = "-" if behind == _EXACT else "."
        ordered = exact[exact[:, 0].argsort()].T
        axes.plot(*ordered, style, color="0.3", lw=1, ms=2, label=behind, zorder=3)
    elif exact is not None and len(labels) == 3:
        axes.scatter(*exact.T, color="0.6", s=2, alpha=0.4, label=behind)
    elif exact is not None:
        axes.axhline(exact.min(), color="0.3", lw=1, label=behind)
    for i, ((label, rows), marker) in enumerate(zip(groups.items(), cycle(_MARKERS), strict=False)):
        if len(rows):
            columns = (np.arange(len(rows)), rows[:, 0]) if len(labels) == 1 else rows.T
            axes.scatter(*columns, s=18, marker=marker, color=f"C{i}", alpha=0.8, label=label)
    labels = ["point", *labels] if len(labels) == 1 else labels
    axes.set(**dict(zip(("xlabel", "ylabel", "zlabel"), labels, strict=False)))
    if len(labels) == 3:
        axes.locator_params(nbins=3)
        axes.view_init(elev=22, azim=40)
        axes.set_box_aspect(None, zoom=0.88)
    else:
        axes.grid(alpha=0.25)


def _parallel_coordinates(
    axes: Any, groups: dict[str, Array], exact: Array | None, labels: list[str], behind: str
) -> None:
    everything = np.concatenate([*groups.values(), *([] if exact is None else [exact])])
    if not len(everything):
        return
    low, high = everything.min(axis=0), everything.max(axis=0)
    ranges = np.where(high > low, high - low, 1.0)
    layers = [] if exact is None else [(behind, exact[:: 1 + len(exact) // 200], "0.8")]
    layers += [
        (label, rows, f"C{i}") for i, (label, rows) in enumerate(groups.items()) if len(rows)
    ]
    for label, rows, color in layers:
        axes.plot(((rows - low) / ranges).T, color=color, alpha=0.5, lw=0.8)[0].set_label(label)
    ticks = [f"{name}\n{a:.3g}\nto {b:.3g}" for name, a, b in zip(labels, low, high, strict=True)]
    axes.set_xticks(range(len(labels)), ticks, fontsize="small")
    axes.set_ylabel("share of each objective's range")


def write_report(
    path: PathLike,
    *,
    names: Sequence[str],
    records: Sequence[Mapping[str, Any]],
    messages: Sequence[str],
    baselines: Mapping[str, Sequence[float]],
    caption: str,
    first: int,
    saved_as: str,
    notes: Sequence[str],
) -> None:
    """Each record begins with the objectives. Users' text reaches the page only as JSON."""
    from plotly.offline import get_plotlyjs  # slow to import

    saved_as = portable(saved_as, Path(path).absolute().parent)
    content = {
        "names": names,
        # Plotly reads tags and entities in a label, and dollars as mathematics.
        "labels": [html.escape(name, quote=False).replace("$", "&#36;") for name in names],
        "evidence": list(records[0])[len(names) :] if records else [],
        "rows": [list(record.values()) for record in records],
        "messages": list(map(shareable, messages)),
        "baselines": baselines,
        "caption": caption,
        "first": first,
        "notes": list(map(shareable, notes)),
        "load": f"x, y = gmoba_torch.Front.load({saved_as!r}).point",
    }
    strict = json.loads(json.dumps(content), parse_constant=lambda _: None)
    page = Template(files("gmoba_torch.core").joinpath("report.html").read_text("utf-8"))
    data = json.dumps(strict).replace("<", "\\u003c")
    write_atomically(path, page.substitute(plotly=get_plotlyjs(), data=data))
