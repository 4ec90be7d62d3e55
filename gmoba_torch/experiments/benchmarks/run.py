"""Runs the sections, and writes JSON, tables and plots."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from torch.utils._pytree import tree_map_only
from tqdm.auto import tqdm

from gmoba_torch import plotting
from gmoba_torch.core.devices import seeded
from gmoba_torch.core.output_folder import claimed
from gmoba_torch.core.privacy import shareable
from gmoba_torch.core.storage import (
    PathLike,
    format_header,
    write_atomically,
    write_json,
)
from gmoba_torch.experiments.benchmarks import (
    amortized,
    compiled,
    feasible,
    fronts,
    growth,
    initializers,
    kinks,
    maml,
    networks,
    published,
    rates,
    recurrent,
    reliability,
    shared,
    steps,
    tables,
    trainers,
    warm,
)
from gmoba_torch.experiments.benchmarks.harness import Bench, Row
from gmoba_torch.experiments.tables import markdown
from gmoba_torch.experiments.timing import machine

_SECTIONS: dict[str, tuple[Callable[[Bench], Iterator[Row]], str]] = {
    "fronts": (fronts.fronts, f"Time to a front with {fronts.QUALITY}."),
    "steps": (
        steps.steps,
        "The cost of a step. A ratio under 1 is faster than what it is against.",
    ),
    "growth": (growth.growth, "Growth against the usual size."),
    "large": (
        fronts.large,
        "Cleaning's hypervolume is a share of the box under the untuned model.",
    ),
    "initializers": (
        initializers.initializers,
        "Unseen instances, solved to a stationarity of 0.1.",
    ),
    "amortized": (
        amortized.amortized,
        "Held-out members, 20 points. Hypervolume is a share of a cold solve's.",
    ),
    "feasible": (
        feasible.feasible,
        "Held-out members. The peers are SLSQP, PIQP and a loop by hand.",
    ),
    "recurrent": (
        recurrent.recurrent,
        "Trained on sizes 4 to 12, and judged on 40. Hypervolume is a share of a cold solve's.",
    ),
    "starts": (warm.starts, "Evaluations and hypervolume are shares of the cold solve's."),
    "limits": (growth.limits, "Peak memory of a new process."),
    "compile": (compiled.compiled, "A GMOBA step with its derivatives as one graph."),
    "published": (
        published.published,
        "Hypervolume is a share of pymoo's; the least over the seeds.",
    ),
    "reliability": (
        reliability.reliability,
        "Hypervolume is a share of SciPy's. The two faults count points, and the rest fronts.",
    ),
    "kinks": (
        kinks.kinks,
        "The best converged point of ten; hypervolume is a share of the grid's.",
    ),
    "tables": (tables.tables, "Means over one seed for each of the repeats."),
    "boosted": (tables.boosted, "Both sides use LightGBM. Means over the repeats."),
    "shared": (shared.shared, "Costs are in plain trainings. Means over the repeats."),
    "rates": (rates.rates, "Means over one seed for each of the repeats."),
    "maml": (maml.maml, "Sine waves with 10 shots, at equal time. Means over the repeats."),
    "trainers": (trainers.trainers, "Hugging Face's Trainer. The pretrained model has one seed."),
    "pretrained": (trainers.pretrained, "A shared front with LoRA, in plain trainings."),
    "networks": (networks.networks, "Means over one seed for each of the repeats."),
}


def run_benchmarks(bench: Bench, output_dir: PathLike, *, overwrite: bool = False) -> str:
    """Write JSON, Markdown and plots, and return the Markdown.

    An interrupted run leaves its finished sections, unless they would replace earlier results.
    """
    names = ["benchmark.json", "benchmark.md", *(f"benchmark_{name}.png" for name in bench.chosen)]
    with claimed(output_dir, "benchmark", names, overwrite=overwrite) as output:
        return _run_sections(bench, Path(output))


def _run_sections(bench: Bench, folder: Path) -> str:
    facts, results, peaks = machine(bench.place), {}, {}
    text = "# Benchmark\n\n" + markdown(
        [{"item": k, "value": v} for part in facts.values() for k, v in part.items()]
    )
    for name in bench.chosen:
        section, caption = _SECTIONS[name]
        # Frequent samples would take a core from the work that is being timed.
        with seeded(0, bench.place), bench.peak_memory(sample_seconds=1.0) as memory:
            results[name] = list(
                tqdm(section(bench), desc=name, unit="row", leave=False, disable=None)
            )
        peaks[name] = max(row.get("peak_mb", 0) for row in (memory, *results[name]))
        table = [{k: v for k, v in row.items() if not isinstance(v, list)} for row in results[name]]
        text += f"\n## {name}\n\n{caption}\n\n{markdown(table)}"
        settings = tree_map_only(
            str | Path, lambda own: shareable(str(own)), dataclasses.asdict(bench)
        )
        write_json(
            folder / "benchmark.json",
            {
                **format_header("benchmark"),
                **facts,
                "settings": settings,
                "peak_memory_mb": peaks,
                "results": results,
            },
        )
        write_atomically(folder / "benchmark.md", text)
        if name in _PLOTS:
            plotting.save_figure(_PLOTS[name](results[name]), folder / f"benchmark_{name}.png")
    return text


def _bars(values: Mapping[str, float], colors: Sequence[str] | None, label: str) -> Any:
    figure = plotting.new_figure(9, 1 + 0.32 * len(values))
    axes = figure.add_subplot(xscale="log", xlabel=label)
    axes.bar_label(
        axes.barh(list(values), list(values.values()), color=colors), fmt="%.3g", padding=2
    )
    axes.invert_yaxis()
    axes.margins(x=0.1)
    return figure


def _plot_fronts(rows: Sequence[Row]) -> Any:
    ran = [row for row in rows if "seconds" in row]
    colors = ["C0" if row["reached"] else "0.7" for row in ran]
    return _bars(
        {row["method"]: row["seconds"] for row in ran},
        colors,
        "seconds (grey: ended short of the quality)",
    )


def _plot_steps(rows: Sequence[Row]) -> Any:
    return _bars(
        {f"{row['step']} / {row['against']}": row["ratio"] for row in rows}, None, "ratio of times"
    )


def _plot_growth(rows: Sequence[Row]) -> Any:
    figure = plotting.new_figure(12, 3.2)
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


_PLOTS = {
    "fronts": _plot_fronts,
    "steps": _plot_steps,
    "growth": _plot_growth,
    "published": published.plot,
    "starts": warm.plot,
}
