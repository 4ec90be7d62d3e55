"""Run the benchmark's sections, and write their JSON, tables and plots.

A section yields the rows of one table. The wheel holds two, with which users time the package on
their own device. The others only measure the product, and lie with their peers and data in the
folder ``benchmarks/`` of a checkout.

The two here give the cost of a step, and how it grows, on the paper's quadratic as a user would
write it. Seconds vary with a machine's load, so each cost is a ratio to other work that is timed in
turns with it: the bare matrix products that the step cannot avoid, or the step at another size.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only
from torch.utils.flop_counter import FlopCounterMode
from tqdm.auto import tqdm

from gmoba_torch.core.devices import seeded
from gmoba_torch.core.errors import InputError, require_choice
from gmoba_torch.core.output_folder import claimed
from gmoba_torch.core.privacy import shareable
from gmoba_torch.core.storage import PathLike, format_header, write_atomically, write_json
from gmoba_torch.core.weights import even_weights
from gmoba_torch.derivatives.starts import given_starts
from gmoba_torch.experiments.reports import markdown
from gmoba_torch.experiments.timing import Bench, Row, machine, peak_memory, working_mb
from gmoba_torch.l2o.initializer import L2OInitializer
from gmoba_torch.l2o.unroll import Iterate, output_loss
from gmoba_torch.methods import GMOBA
from gmoba_torch.plotting import save_figure
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.problems import Quadratic

Work = Callable[[], Any]
_TRAINING_BATCH = 16
_FACTORS = (1, 3, 10)  # of the usual size


class UserQuadratic(BilevelProblem):
    """The data of a ``Quadratic``, without its closed forms."""

    def __init__(self, source: Quadratic) -> None:
        super().__init__()
        self.A, self.a, self.B, self.mu = source.A, source.a, source.B, source.mu

    def initial_point(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        x = torch.randn(len(self.B), generator=generator).to(self.B)
        return x, torch.zeros_like(x)

    def upper(self, x: Tensor, y: Tensor) -> Sequence[Tensor] | Tensor:
        z = torch.cat([x, y])
        return [0.5 * z @ self.A[i] @ z + self.a[i] @ z for i in range(len(self.a))]

    def lower(self, x: Tensor, y: Tensor) -> Tensor:
        return 0.5 * y @ self.B @ y + x @ y + 0.5 * self.mu * y @ y


def starts(problem: BilevelProblem, points: int) -> tuple[Tensor, Tensor]:
    """x and y with a leading points axis, for a problem whose variables are tensors."""
    generator = torch.Generator().manual_seed(0)
    x, y = zip(*(problem.initial_point(generator) for _ in range(points)), strict=True)
    return torch.stack(x), torch.stack(y)


def gmoba_step(problem: BilevelProblem, points: int, batching: str = "auto") -> Work:
    method = GMOBA()
    state = method.init(problem, *starts(problem, points), batching=batching)
    return partial(method.step, problem, state)


def training_step(problem: BilevelProblem, layers: int) -> Work:
    """The forward and backward pass of the conditioned network."""
    oracle, x, y = given_starts(problem, *starts(problem, _TRAINING_BATCH))
    start = Iterate(x, y, torch.zeros_like(y), even_weights(len(x), oracle.m).to(x))
    network = L2OInitializer(oracle.m, layers, steps=(0.001, 0.5, 0.5)).to(x.device)

    def work() -> None:
        end = network.unroll(oracle, start, differentiable=True)
        loss = output_loss("residual", oracle, end, end.preference, (1, 1), differentiable=True)
        loss.mean().backward()

    return work


def bare_products(source: UserQuadratic, points: int, adjoints: int) -> Work:
    """The least that a step needs given symmetric matrices: each A_i·z, B·y and each B·v."""
    z = source.B.new_ones(points, 2 * len(source.B))
    rows = source.B.new_ones((1 + adjoints) * points, len(source.B))
    return lambda: ([z @ matrix for matrix in source.A], rows @ source.B)


def timed_row(bench: Bench, what: str, work: Work, against: str, baseline: Work) -> Row:
    ms, its_ms = (1000 * seconds for seconds in bench.seconds(work, baseline))
    return {"step": what, "ms": ms, "against": against, "its_ms": its_ms, "ratio": ms / its_ms}


def steps(bench: Bench) -> Iterator[Row]:
    """A GMOBA step at n and 10·n, and a training step of an initializer."""
    for n in (bench.n, 10 * bench.n):
        problem = user_quadratic(bench, n)
        step, products = gmoba_step(problem, bench.points), bare_products(problem, bench.points, 2)
        row = timed_row(bench, f"GMOBA, n = {n}", step, "bare products", products)
        yield row | {"batching": step().oracle.plan.name, "working_mb": working_mb(step)}
    problem = user_quadratic(bench, bench.n)
    products = bare_products(problem, _TRAINING_BATCH, 1)
    what, step = f"L2O training, {bench.layers} layers", training_step(problem, bench.layers)
    passes = range(2 * bench.layers)  # forward and backward
    yield timed_row(bench, what, step, "bare products", lambda: [products() for _ in passes])


def user_quadratic(bench: Bench, n: int, m: int = 2) -> UserQuadratic:
    return UserQuadratic(bench.placed(Quadratic.random(n, m)))


def growth(bench: Bench) -> Iterator[Row]:
    """A GMOBA step, or a training step for the layers. Arithmetic counts the matrix products."""
    n, points = bench.n, bench.points
    axes: dict[str, tuple[int, Callable[[int], Work]]] = {
        "n": (n, lambda size: gmoba_step(user_quadratic(bench, size), points)),
        "m": (2, lambda size: gmoba_step(user_quadratic(bench, n, size), points)),
        "points": (points, lambda size: gmoba_step(user_quadratic(bench, n), size)),
        "layers": (bench.layers, lambda size: training_step(user_quadratic(bench, n), size)),
    }
    for axis, (usual, make) in axes.items():
        works = [make(factor * usual) for factor in _FACTORS]
        costs = {
            "arithmetic": [_arithmetic(work) for work in works],
            "time": bench.seconds(*works),
            "memory": [working_mb(work) for work in works],
        }
        for i, factor in enumerate(_FACTORS):
            yield {
                "axis": axis,
                "size": factor * usual,
                "ms": 1000 * costs["time"][i],
                "working_mb": costs["memory"][i],
                **{f"{name}_growth": values[i] / values[0] for name, values in costs.items()},
            }


def _arithmetic(work: Work) -> float:
    with FlopCounterMode(display=False) as counter:
        work()
    return counter.get_total_flops()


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
