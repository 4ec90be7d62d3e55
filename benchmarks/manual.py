"""``make figures``: measure every table of ``docs/figures.md``, and write it there.

Each job runs in a process of its own, on one thread, and its rows are stored when it ends. So the
same command goes on after an interruption, and measures anew only once the code has changed.
"""

import argparse
import hashlib
import json
import multiprocessing
import os
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import page
from benchmarks.sections import SECTIONS, learnt, rivals
from gmoba_torch.core.devices import seeded
from gmoba_torch.core.storage import write_atomically, write_json
from gmoba_torch.experiments.timing import Bench, Row, machine
from gmoba_torch.plotting import save_figure

ROOT = Path(__file__).parents[1]
Job = Callable[[Bench], Iterable[Row]]
ALONE = ("clock", "factors")  # these are held to seconds, so nothing else runs beside them
_RANDOM_PROBLEMS = 300


def _section(name: str, bench: Bench, **changes: Any) -> Iterable[Row]:
    return SECTIONS[name].rows(replace(bench, **changes))


def _learnt(family: str, seed: int, bench: Bench) -> list[Row]:
    return [learnt.judged(bench, family, seed)]


def jobs(bench: Bench) -> dict[str, Job]:
    """Each is named by its table, and by its part of that after a dot. The long ones come first."""
    found: dict[str, Job] = {name: partial(_section, name) for name in (*ALONE, "published")}
    problems = min(bench.problems, _RANDOM_PROBLEMS)
    found["reliability"] = partial(_section, "reliability", problems=problems)
    found |= {f"rivals.{name}": partial(rivals.on_problem, name) for name in rivals.PROBLEMS}
    found |= {name: partial(_section, name) for name in ("shared", "search", "boosted", "fronts")}
    for seed in range(bench.repeats):
        found |= {f"learnt.{name}.{seed}": partial(_learnt, name, seed) for name in learnt.FAMILIES}
    return found


def code_checksum() -> str:
    """Of all that is measured. The layout of the page is not."""
    files = [p for name in ("gmoba_torch", "benchmarks") for p in (ROOT / name).rglob("*.py")]
    measured = (path.read_bytes() for path in sorted(files) if path != Path(page.__file__))
    return hashlib.sha256(b"".join(measured)).hexdigest()[:12]


def _measure(job: Job, bench: Bench, path: Path) -> None:
    began = time.monotonic()
    with warnings.catch_warnings(), seeded(0):
        warnings.simplefilter("ignore")
        rows = list(job(bench))
    write_json(path, {"rows": rows, "seconds": time.monotonic() - began, **machine(bench.place)})
    print(f"Measured {path.stem} in {time.monotonic() - began:.0f} s.", flush=True)


def measured(chosen: dict[str, Job], bench: Bench, folder: Path) -> dict[str, list[Row]]:
    """The rows of each table, and of the ``machine``. Only jobs that ``folder`` lacks are run."""
    paths = {name: folder / f"{name}.json" for name in chosen}
    left = [name for name, path in paths.items() if not path.exists()]
    for workers in (1, 2):
        spawning = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(workers, spawning, max_tasks_per_child=1) as pool:
            names = [name for name in left if (name in ALONE) == (workers == 1)]
            running = [pool.submit(_measure, chosen[name], bench, paths[name]) for name in names]
            try:
                for future in running:
                    future.result()
            except KeyboardInterrupt:
                pool.shutdown(cancel_futures=True)
                raise
    tables: dict[str, list[Row]] = {}
    for name, path in paths.items():
        stored = json.loads(path.read_bytes())
        tables.setdefault(name.partition(".")[0], []).extend(stored.pop("rows"))
        tables.setdefault("machine", []).append(stored)
    return tables


def with_tables(text: str, tables: dict[str, str]) -> str:
    """A page with each table between the comments that name it."""

    def filled(match: re.Match[str]) -> str:
        return f"<!-- {match[1]} -->\n\n{tables[match[1]]}\n<!-- end -->"

    return re.sub(r"<!-- (\w+) -->\n.*?<!-- end -->", filled, text, flags=re.DOTALL)


def main() -> None:
    parser = argparse.ArgumentParser(prog="make figures", description=__doc__)
    parser.add_argument("--adult", help="a CSV file of the Adult census rows")
    parser.add_argument("--demand", help="an hourly file for the tariffs")
    options = vars(parser.parse_args())
    os.environ["OMP_NUM_THREADS"] = "1"
    bench, inputs = Bench(**options), "".join(f"-{name}" for name, own in options.items() if own)
    folder = ROOT / "outputs" / "figures" / (code_checksum() + inputs)
    try:
        rows = measured(jobs(bench), bench, folder)
    except KeyboardInterrupt:
        sys.exit("Interrupted. The same command goes on from the finished jobs.")
    tables = page.tables(rows)
    for path in (ROOT / "docs" / "figures.md", ROOT / "README.md"):
        write_atomically(path, with_tables(path.read_text("utf-8"), tables))
    plot: Any = SECTIONS["published"].plot
    save_figure(plot(rows["published"]), ROOT / "docs" / "published.png")
    print(f"Wrote docs/figures.md and README.md from {folder.relative_to(ROOT)}.")


if __name__ == "__main__":
    main()
