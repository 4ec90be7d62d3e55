"""The report on a learnt front: one member in full, and speed and quality on all held out."""

import base64
import html
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.figures import draw_fronts, new_figure, plain, save_figure
from gmoba_torch.core.storage import write_atomically, write_csv
from gmoba_torch.experiments import learnt
from gmoba_torch.experiments.tables import cell, markdown
from gmoba_torch.l2o.amortized.network import AmortizedInitializer
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.problems.tariff import Tariff
from gmoba_torch.solving.front import Front

FILES = ("learnt.html", "learnt.png", "learnt.csv")
_PAGE = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>A learnt front</title>
<style>body {{ font: 15px/1.45 system-ui, sans-serif; max-width: 64rem; margin: 1.5rem auto;
padding: 0 1rem }} img {{ width: 100% }}
td {{ padding: .2rem .6rem; border-bottom: 1px solid #ddd }}
</style><h1>A learnt front</h1>
<p>The network never saw these {count} members. Each x is judged at an exactly solved y, and
hypervolume is a share of a cold solve's with as many points. The nearest solved member comes from
those that could be solved in the training's time. {note}</p>
<img alt="The front, the chosen point, quality and speed" src="data:image/png;base64,{image}">
<table>{rows}</table><p><a href="report.html">Each point of this front, with its evidence</a></p>
</html>
"""
_TARIFF_NOTE = "The demand is data. The customers' response to prices is a model."


def write(
    family: Any, problem: BilevelProblem, front: Front, network: AmortizedInitializer, folder: Path
) -> str:
    """Write the files for a family with ``held_out_members``, and return the result as text."""
    points, like = len(front), front.objectives
    held_out = [learnt.Solved.cold(one.to(like), points) for one in family.held_out_members]
    order = torch.randperm(len(family), generator=make_generator("library")).tolist()
    library = learnt.solved_within(
        lambda k: family[order[k]].to(like), points, network.training_seconds
    )
    rows = learnt.member_rows(network, held_out, library)
    figures = learnt.summary(rows, network.training_seconds, len(library))
    write_csv(folder / "learnt.csv", rows)
    save_figure(_figure(problem, front, rows), folder / "learnt.png")
    table = [{"held-out members": k.replace("_", " "), "value": v} for k, v in figures.items()]
    page = _PAGE.format(
        count=len(rows),
        note=_TARIFF_NOTE if isinstance(problem, Tariff) else "",
        image=base64.b64encode((folder / "learnt.png").read_bytes()).decode(),
        rows="".join(
            "<tr>" + "".join(f"<td>{html.escape(cell(value))}" for value in row.values())
            for row in table
        ),
    )
    write_atomically(folder / "learnt.html", page)
    return f"{_headline(figures, len(rows))}\n\n{markdown(table)}"


def _headline(figures: dict[str, Any], members: int) -> str:
    mean, worst = (f"{figures[f'hypervolume_{name}']:.3f}" for name in ("mean", "worst"))
    return (
        f"The network gives a new front in {cell(figures['predict_milliseconds'])} ms, where a "
        f"solve takes {cell(1e3 * figures['cold_seconds'])} ms.\nOn {members} held-out members it "
        f"has {mean} of the solved front's hypervolume, and {worst} at worst."
    )


def _figure(problem: BilevelProblem, front: Front, rows: Sequence[dict[str, Any]]) -> Any:
    figure, knee = new_figure(12, 7), front.knee()
    layout = [["front", "prices", "demand"], ["quality", "quality", "speed"]]
    if not isinstance(problem, Tariff):
        layout[0] = ["front"] * 3
    solid = {"front": {"projection": "3d"}} if len(front.names) == 3 else {}
    axes = figure.subplot_mosaic(layout, per_subplot_kw=solid)  # type: ignore[arg-type]
    fronts = {"solved": learnt.Solved.cold(problem, len(front)).front, "learnt": front}
    draw_fronts(axes["front"], fronts | {"chosen": front[knee]}, None, front.names)
    if isinstance(problem, Tariff):
        x, y = (t.cpu() for t in front.point(knee))
        axes["front"].set_title(plain(problem.day))
        axes["prices"].step(range(len(x)), x, where="mid")
        axes["prices"].set(title="The chosen point", xlabel="hour", ylabel="price (mean 1)")
        axes["demand"].plot(problem.demand.sum(0).cpu(), label="at a flat price (data)")
        axes["demand"].plot(y.sum(0), label="at these prices (model)")
        axes["demand"].set(xlabel="hour", ylabel="demand")
        axes["demand"].legend(fontsize="small")
    for name, label in (
        ("nearest_hypervolume", "nearest solved member"),
        ("hypervolume", "learnt"),
    ):
        axes["quality"].plot([row[name] for row in rows], "o", markersize=4, label=label)
    axes["quality"].set(xlabel="held-out member", ylabel="share of a cold solve's hypervolume")
    axes["quality"].legend(fontsize="small")
    labels = {"cold": "cold solve", "stopped": "… stopped at\nequal quality", "predict": "predict"}
    times = [
        [row[f"{n}_seconds"] for row in rows if row[f"{n}_seconds"] is not None] for n in labels
    ]
    axes["speed"].boxplot(times)
    axes["speed"].set(xticklabels=list(labels.values()), yscale="log", ylabel="seconds for a front")
    return figure
