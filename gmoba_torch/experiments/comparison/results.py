"""A comparison's runs, with each one's share of the best known hypervolume."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from gmoba_torch.core.errors import InputError
from gmoba_torch.core.output_folder import claimed
from gmoba_torch.core.rows import Array
from gmoba_torch.core.storage import PathLike, format_header, read_json, write_json
from gmoba_torch.experiments.comparison import plots
from gmoba_torch.experiments.comparison.best_known import BestKnown
from gmoba_torch.experiments.comparison.files import FILES, Part, as_markdown, failures, write_files
from gmoba_torch.experiments.store import SKIPPED, Run
from gmoba_torch.experiments.tables import grouped, summarize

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
        return {
            key: BestKnown(
                [
                    own["objectives"],
                    *(run["objectives"] for run in self._runs if run["key"] == key),
                ],
                own["start"],
            )
            for key, own in self._instances.items()
        }

    def _with_share(self, step: Run, key: str) -> Run:
        known = "objectives" in step and step.get("status") != SKIPPED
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

    def _groups(self, *labels: str) -> list[list[Run]]:
        return list(grouped(self.runs, labels).values())

    def _parts(self) -> list[Part]:
        summary, settings = [], []
        for runs in self._groups(*_LABELS):
            labels, ended = (
                {k: runs[0].get(k) for k in _LABELS},
                Counter(r.get("status") for r in runs),
            )
            outcome = ", ".join(f"{count} {status}" for status, count in ended.items())
            summary.append(summarize(runs, _LABELS, _MEANS)[0] | {"runs": outcome})
            settings.append(labels | {k: runs[0].get(k) for k in ("settings", *_SEARCH)})
        searched = (
            "The search's cost is not in the table above. Without one, the steps are as given."
        )
        parts = [
            Part("Results", self._caption(), [summary]),
            Part("Settings", searched, [settings]),
        ]
        return parts + failures(self.runs, _LABELS)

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
        return as_markdown("Comparison", self._parts())

    def plot_curves(self, problem: str | None = None) -> Any:
        """A figure of hypervolume and stationarity against evaluations and seconds."""
        return plots.curves(self._of(problem))

    def best_known(self, problem: str | None = None) -> Array:
        """The first seed's best known front [points, m], with all objectives minimised."""
        key = self._of(problem)[0]["key"]
        return self._best[key].points.reshape(-1, len(self._instances[key]["names"]))

    def plot_fronts(self, problem: str | None = None) -> Any:
        """A figure of each method's points for the first seed, beside the best known front."""
        runs = self._of(problem)
        first = [run for run in runs if run["seed"] == runs[0]["seed"]]
        return plots.fronts(first, self.best_known(problem), self._instances[runs[0]["key"]])

    def _of(self, problem: str | None) -> list[Run]:
        groups = {runs[0]["problem"]: runs for runs in self._groups("problem")}
        if problem not in groups and (problem is not None or len(groups) > 1):
            raise InputError(f"problem must be one of {list(groups)}, but got {problem!r}.")
        return groups.get(problem) or self.runs

    def write(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write ``results.csv``, ``.md``, ``.tex``, ``.json`` and the plots. It gives the page.

        Without ``overwrite``, a folder that holds one of these files is refused.
        """
        problems, figures = [runs[0]["problem"] for runs in self._groups("problem")], {}
        for number, problem in enumerate(problems, 1):
            suffix = f"_{number}" * (len(problems) > 1)
            figures[f"convergence{suffix}.png"] = self.plot_curves(problem)
            figures[f"fronts{suffix}.png"] = self.plot_fronts(problem)
        with claimed(folder, "results", FILES, overwrite=overwrite) as output:
            content = {"runs": self._runs, "instances": self._instances}
            write_json(Path(output, "results.json"), format_header(_KIND) | content)
            write_files(Path(output), "Comparison", self.rows(), self._parts(), figures)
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
