"""The default solver beside gradient methods, each at the best steps that a search finds."""

import statistics
from collections.abc import Callable, Iterator

from benchmarks.harness import missing
from gmoba_torch import AID, BOME, GMOBA, SOBA, BilevelProblem, compare
from gmoba_torch.experiments.timing import Bench, Row
from gmoba_torch.problems import Quadratic, bundled
from gmoba_torch.problems.published import Published

PROBLEMS: dict[str, Callable[[Bench], BilevelProblem]] = {
    "quadratic": lambda bench: Quadratic.random(bench.n),
    "cleaning": lambda _: bundled.digits_cleaning(),
    "ZDT2": lambda _: Published("ZDT2"),
}
_METHODS = {"ours": None, "GMOBA": GMOBA(), "AID": AID(), "SOBA": SOBA(), "BOME": BOME()}


def on_problem(name: str, bench: Bench) -> Iterator[Row]:
    if name == "cleaning" and (skipped := missing("sklearn")):
        yield skipped
        return
    sizes = {"points": bench.scaled(20, 3), "max_evaluations": bench.scaled(20_000)}
    options = {"seeds": bench.repeats, "device": bench.device, **sizes}
    runs = compare(PROBLEMS[name](bench), _METHODS, **options).rows()  # type: ignore[arg-type]
    for method in _METHODS:
        own = [run for run in runs if run["method"] == method]
        keys = ("hypervolume", "converged", "evaluations", "seconds")
        means = {key: statistics.fmean(run.get(key) or 0 for run in own) for key in keys}
        yield {"problem": name, "method": method, **means, "settings": own[0]["settings"]}


def rivals(bench: Bench) -> Iterator[Row]:
    for name in bench.some(PROBLEMS):
        yield from on_problem(name, bench)
