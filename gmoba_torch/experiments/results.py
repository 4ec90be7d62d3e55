"""A comparison's runs: each one's share of the best known hypervolume, their tables and plots.

A problem seldom has an exact front. So the undominated points of all runs on an instance, and of
any reference front, are its best known front, and each run is scored as a share of that. Shares
are computed when they are shown, so that comparisons can be joined afterwards.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import moocore
import numpy as np
import torch
from matplotlib.lines import Line2D

from gmoba_torch import metrics
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.output_folder import claimed
from gmoba_torch.core.rows import Array
from gmoba_torch.core.storage import PathLike, format_header, read_json, write_json
from gmoba_torch.core.weights import front_ranges, volume
from gmoba_torch.experiments import reports
from gmoba_torch.experiments.store import Run
from gmoba_torch.plotting import draw_fronts, new_figure, plain

MOST_FOR_EXACT = 6  # objectives; the cost of an exact hypervolume grows exponentially with them
_TRADE_OFF = 1e-3  # of one objective's range, for the whole of another's


def scaled_hypervolume(points: Any) -> float:
    """For points [points, m] in units of a front's ranges, below 1.1. It serves only in ratios.

    With many objectives it is an estimate, up to a factor that depends on m.
    """
    exact = points.shape[1] <= MOST_FOR_EXACT
    return metrics.hypervolume(points, 1.1) if exact else volume(torch.as_tensor(points))


class BestKnown:
    """The undominated points of several fronts, each [points, m] and minimised.

    Objectives are scaled to its ranges, and the reference point is 1.1. Where it has no range, as
    with one objective, the gain over the ``start`` [m] serves.
    """

    def __init__(self, fronts: Iterable[Any], start: Any = None) -> None:
        self.points = np.array([point for front in fronts for point in front], dtype=float)
        if not len(self.points):
            return
        self.points = ends = _undominated(self.points, self.points)
        self.ideal = self.points.min(0)
        start = torch.as_tensor(self.ideal if start is None else np.array(start, dtype=float))
        # A point that leads in one objective by next to nothing would stretch the others' ranges.
        for _ in range(2):
            self.ranges = front_ranges(torch.as_tensor(ends), start).numpy()
            scaled = (ends - self.ideal) / self.ranges
            ends = _undominated(ends, scaled + _TRADE_OFF * scaled.sum(1, keepdims=True))
        self.ranges = front_ranges(torch.as_tensor(ends), start).numpy()
        self._whole = scaled_hypervolume(self._scaled(self.points))

    def _scaled(self, front: Any) -> Array:
        return (np.array(front, dtype=float) - self.ideal) / self.ranges

    def share(self, front: Any) -> float:
        """0 for a front without points."""
        known = len(front) and len(self.points)
        return scaled_hypervolume(self._scaled(front)) / self._whole if known else 0.0

    def distance(self, front: Any) -> float:
        """The scaled IGD+, which still orders fronts that have no hypervolume."""
        if not (len(front) and len(self.points)):
            return np.inf
        return metrics.igd_plus(self._scaled(front), self._scaled(self.points))


def _undominated(points: Array, values: Array) -> Array:
    return points[values.argmin(0) if values.shape[1] == 1 else moocore.is_nondominated(values)]


_KIND = "comparison"
_LABELS = ("problem", "method", "initializer")
_FIRST = (*_LABELS, "seed", "status", "hypervolume", "stationarity", "evaluations", "seconds")
_MEANS = ("hypervolume", "stationarity", "converged", "evaluations", "seconds", "peak_mb")
_SEARCH = ("search_trials", "search_evaluations", "search_seconds")


class Results:
    """What ``compare`` found. It prints as Markdown tables."""

    def __init__(self, runs: Sequence[Run], instances: Mapping[str, Run]) -> None:
        self._runs, self._instances = list(runs), dict(instances)

    @cached_property
    def _best(self) -> dict[str, BestKnown]:
        fronts = {key: [instance["objectives"]] for key, instance in self._instances.items()}
        for run in self._runs:
            fronts[run["key"]].append(run["objectives"])
        return {key: BestKnown(fronts[key], self._instances[key]["start"]) for key in fronts}

    def _with_share(self, step: Run, key: str) -> Run:
        known = "objectives" in step
        return {"hypervolume": self._best[key].share(step["objectives"]) if known else None} | step

    @cached_property
    def runs(self) -> list[Run]:
        """``rows``, each also with its points' minimised ``objectives`` and its ``curve``."""
        return [
            self._with_share(run, run["key"])
            | {"curve": [self._with_share(step, run["key"]) for step in run.get("curve", ())]}
            for run in self._runs
        ]

    def rows(self) -> list[Run]:
        """One for each problem, method, initializer and seed, as in ``results.csv``."""
        started = any("initializer" in run for run in self._runs)
        return [
            dict.fromkeys(name for name in _FIRST if started or name != "initializer")
            | {k: v for k, v in run.items() if k != "key" and not isinstance(v, list)}
            for run in self.runs
        ]

    def _parts(self) -> list[reports.Part]:
        summary, settings = [], []
        for runs in reports.grouped(self.runs, _LABELS).values():
            labels = {k: runs[0].get(k) for k in _LABELS}
            ended = Counter(run.get("status") for run in runs)
            outcome = ", ".join(f"{count} {status}" for status, count in ended.items())
            summary.append(reports.summarize(runs, _LABELS, _MEANS)[0] | {"runs": outcome})
            settings.append(labels | {k: runs[0].get(k) for k in ("settings", *_SEARCH)})
        note = "The search's cost is not in the table above. Without one, the steps are as given."
        return [
            reports.Part("Results", self._caption(), [summary]),
            reports.Part("Settings", note, [settings]),
            *reports.failures(self.runs, _LABELS),
        ]

    def _caption(self) -> str:
        def listed(name: str) -> str:
            values = dict.fromkeys(run[name] for run in self._runs if run.get(name) is not None)
            return " or ".join(f"{own:,}" if isinstance(own, int) else str(own) for own in values)

        limits = [(listed(f"max_{unit}"), unit) for unit in ("evaluations", "seconds")]
        budget = " and ".join(f"{amount} {unit}" for amount, unit in limits if amount)
        seeds = len({run["seed"] for run in self._runs})
        return (
            (f"Mean ± standard deviation over {seeds} seeds" if seeds > 1 else "One seed")
            + (f", with at most {budget} for each run" if budget else "")
            + f", on {listed('device')}. Every x is judged at a solved y. Hypervolume is a share "
            "of the best known front's, stationarity is the median over the points, and converged "
            "counts them. Peak memory is of the tensors on CUDA, and else of the whole process."
        )

    def __repr__(self) -> str:
        return reports.as_markdown("Comparison", self._parts())

    def plot_curves(self, problem: str | None = None) -> Any:
        """A figure of hypervolume and stationarity against evaluations and seconds."""
        return curves_figure(self._of(problem))

    def best_known(self, problem: str | None = None) -> Array:
        """The first seed's best known front [points, m], with all objectives minimised."""
        key = self._of(problem)[0]["key"]
        return self._best[key].points.reshape(-1, len(self._instances[key]["names"]))

    def plot_fronts(self, problem: str | None = None) -> Any:
        """A figure of each method's points for the first seed, beside the best known front."""
        runs = self._of(problem)
        first, instance = runs[0], self._instances[runs[0]["key"]]
        signs = np.array(instance["signs"])
        shown = {
            label(run): {"found": np.reshape(run["objectives"], (-1, len(signs))) * signs}
            for run in runs
            if run["seed"] == first["seed"]
        }
        behind = "exact front" if instance["exact"] else "best known"
        figure = panels_figure(shown, self.best_known(problem) * signs, instance["names"], behind)
        figure.suptitle(f"{plain(first['problem'])}, seed {first['seed']}")
        return figure

    def _of(self, problem: str | None) -> list[Run]:
        names = list(dict.fromkeys(run["problem"] for run in self._runs))
        if problem not in names and (problem is not None or len(names) > 1):
            raise InputError(f"problem must be one of {names}, but got {problem!r}.")
        return [run for run in self.runs if problem in (None, run["problem"])]

    def write(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write ``results.csv``, ``.md``, ``.tex``, ``.json`` and the plots. It gives the page.

        Without ``overwrite``, a folder that holds one of these files is refused.
        """
        problems, figures = dict.fromkeys(run["problem"] for run in self._runs), {}
        for number, problem in enumerate(problems, 1):
            suffix = f"_{number}" * (len(problems) > 1)
            figures[f"convergence{suffix}.png"] = self.plot_curves(problem)
            figures[f"fronts{suffix}.png"] = self.plot_fronts(problem)
        with claimed(folder, "results", reports.FILES, overwrite=overwrite) as output:
            content = {"runs": self._runs, "instances": self._instances}
            write_json(Path(output, "results.json"), format_header(_KIND) | content)
            reports.write_files(Path(output), "Comparison", self.rows(), self._parts(), figures)
        return output.folder / "results.html"

    @classmethod
    def load(cls, path: PathLike) -> "Results":
        """Open a ``results.json``."""
        stored = read_json(path, _KIND, "Run the comparison again.")
        return cls(stored["runs"], stored["instances"])

    @classmethod
    def joined(cls, parts: Iterable["Results"], labels: Iterable[str] | None = None) -> "Results":
        """Several comparisons as one, with one best known front for each instance.

        A run that several hold counts once. ``labels`` are added to each part's problem names.
        """
        parts = list(parts)
        runs: dict[tuple[Any, ...], Run] = {}
        instances: dict[str, Run] = {}
        for part, label in zip(parts, labels or [""] * len(parts), strict=True):
            instances |= part._instances
            for run in part._runs:
                own = run | {"problem": f"{run['problem']} {label}".strip()}
                runs[*(own.get(k) for k in (*_LABELS, "seed", "key", "settings", "device"))] = own
        return cls(list(runs.values()), instances)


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


def curves_figure(runs: Sequence[Run]) -> Any:
    """Each line is the median over the seeds, and its band reaches from the least to the most."""
    figure, handles = new_figure(11, 7), []
    grid = figure.subplots(2, 2, sharex="col", sharey="row")
    for i, name in enumerate(dict.fromkeys(map(label, runs))):
        group = [run for run in runs if label(run) == name]
        style: Any = {"color": f"C{i % 10}", "linestyle": "-" if i < 10 else "--"}
        for row, quantity in zip(grid, _QUANTITIES, strict=True):
            for axes, cost in zip(row, _COSTS, strict=True):
                if (spread := band(group, cost, quantity)) is not None:
                    costs, values = spread[0], spread[1].clip(_TINY)
                    axes.plot(costs, np.median(values, 0), marker="o", markevery=[-1], **style)
                    low, high = values.min(0), values.max(0)
                    axes.fill_between(costs, low, high, color=style["color"], alpha=0.2, lw=0)
        handles.append(Line2D([], [], label=plain(name + _failures(group)), **style))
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


def panels_figure(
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
