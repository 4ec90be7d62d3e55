"""Run the benchmark's sections, and write their JSON, tables and plots.

A section yields the rows of one table. The wheel holds two, with which users time the package on
their own device. The others only measure the product, and lie with their peers and data in the
folder ``benchmarks/`` of a checkout.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from torch.utils._pytree import tree_map_only
from tqdm.auto import tqdm

from gmoba_torch.core.devices import seeded
from gmoba_torch.core.errors import InputError, require_choice
from gmoba_torch.core.output_folder import claimed
from gmoba_torch.core.privacy import shareable
from gmoba_torch.core.storage import PathLike, format_header, write_atomically, write_json
from gmoba_torch.experiments.reports import markdown
from gmoba_torch.experiments.steps import growth, steps
from gmoba_torch.experiments.timing import Bench, Row, machine, peak_memory
from gmoba_torch.plotting import save_figure

__all__ = ["Bench", "run_benchmarks"]


class Section(NamedTuple):
    rows: Callable[[Bench], Iterator[Row]]
    caption: str
    plot: Callable[[Sequence[Row]], Any] | None = None


INSTALLED = {
    "steps": Section(steps, "The cost of a step. A ratio under 1 is faster than its baseline."),
    "growth": Section(growth, "Growth against the usual size."),
}


def _in_checkout() -> bool:
    """Whether the name ``benchmarks`` is this project's. Any other such package is left alone."""
    root, spec = Path(__file__).parents[2], find_spec("benchmarks")
    ours = spec is not None and spec.origin == str(root / "benchmarks" / "__init__.py")
    return ours and (root / "pyproject.toml").exists()


def from_checkout(module: str, what: str) -> ModuleType:
    """A module of ``benchmarks/``. The error names ``what`` as the thing that needs it."""
    if not _in_checkout():
        raise InputError(
            f"{what} needs a checkout of the repository, as its folder benchmarks/ is not "
            "installed with the package. Clone it, run make install there, and run the command "
            "in that folder, with its .venv."
        )
    return import_module(f"benchmarks.{module}")


def chosen_sections(given: Sequence[str] | str | None) -> dict[str, Section]:
    """The sections for a name, a list of names, "all", or None for the usual ones."""
    if given is None:
        given = ["fronts", *INSTALLED] if _in_checkout() else list(INSTALLED)
    names = list(map(str, given)) if isinstance(given, list | tuple) else [str(given)]
    known = INSTALLED
    if _in_checkout() or not INSTALLED.keys() >= set(names):
        known = from_checkout("sections", "Any section but steps and growth").SECTIONS
    if given == "all":
        return known
    for name in names:
        require_choice("Each of sections", name, known)
    return {name: known[name] for name in names}


def run_benchmarks(bench: Bench, output_dir: PathLike, *, overwrite: bool = False) -> str:
    """Write JSON, Markdown and, in a checkout, plots, and return the Markdown.

    An interrupted run leaves its finished sections, unless they would replace earlier results.
    """
    sections = chosen_sections(bench.sections)
    names = ["benchmark.json", "benchmark.md", *(f"benchmark_{name}.png" for name in sections)]
    with claimed(output_dir, "benchmark", names, overwrite=overwrite) as output:
        return _run_sections(bench, sections, Path(output))


def _run_sections(bench: Bench, sections: Mapping[str, Section], folder: Path) -> str:
    facts, results, peaks = machine(bench.place), {}, {}
    items = [{"item": k, "value": v} for part in facts.values() for k, v in part.items()]
    text = f"# Benchmark\n\n{markdown(items)}"
    settings = tree_map_only(str | Path, lambda value: shareable(str(value)), asdict(bench))
    settings["sections"] = list(sections)
    content = format_header("benchmark") | facts | {"settings": settings}
    for name, (section, caption, plot) in sections.items():
        # Frequent samples would take a core from the work that is being timed.
        with seeded(0, bench.place), peak_memory(bench.place, sample_seconds=1.0) as memory:
            rows = list(tqdm(section(bench), desc=name, unit="row", leave=False, disable=None))
        results[name] = rows
        peaks[name] = max(row.get("peak_mb", 0) for row in (memory, *rows))
        table = [{k: v for k, v in row.items() if not isinstance(v, list)} for row in rows]
        text += f"\n## {name}\n\n{caption}\n\n{markdown(table)}"
        content |= {"peak_memory_mb": peaks, "results": results}
        write_json(folder / "benchmark.json", content)
        write_atomically(folder / "benchmark.md", text)
        if plot:
            save_figure(plot(rows), folder / f"benchmark_{name}.png")
    return text
