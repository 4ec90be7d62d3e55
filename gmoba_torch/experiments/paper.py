"""The paper's tables, each a comparison with a fixed set-up on random quadratics.

The contenders run at the paper's settings and with its stop rule, and again at the best of six
settings, or of further steps for x if the best lies at their edge.
A quadratic has closed forms for y*(x) and its front, so the paper's metrics are exact.
The experiments ``figures`` and ``applications`` run other libraries too, and take those from the
folder ``benchmarks/`` of a checkout.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import lru_cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from gmoba_torch import metrics
from gmoba_torch.core.devices import resolve_device
from gmoba_torch.core.errors import InputError, require_choice, require_count, require_number
from gmoba_torch.core.output_folder import claimed
from gmoba_torch.core.rows import mix, norm
from gmoba_torch.core.status import Status
from gmoba_torch.core.storage import PathLike
from gmoba_torch.experiments.benchmarks import from_checkout
from gmoba_torch.experiments.comparison import DENSE, SEARCHED, run_cases
from gmoba_torch.experiments.reports import FILES, Part, failures, summarize, write_files
from gmoba_torch.experiments.results import Results
from gmoba_torch.experiments.runs import Case, Contender, Found, Limits
from gmoba_torch.experiments.search import settings_of
from gmoba_torch.experiments.store import Run, RunStore
from gmoba_torch.l2o.initializer import PAPER_STEPS, L2OInitializer
from gmoba_torch.methods import FORUM, GMOBA, MOML, AdaptiveGMOBA, MORBiT
from gmoba_torch.methods.base import FrontMethod, Method, State
from gmoba_torch.methods.subproblem import minimum_norm_weights
from gmoba_torch.problems import Quadratic
from gmoba_torch.stopping import ObjectiveChange


@dataclass(frozen=True, kw_only=True)
class Setup:
    """The defaults are those of the paper's first two tables.

    Args:
        objectives: each m to run.
        instances: random problems, with the seeds ``seed``, ``seed + 1``, …
        max_steps: the cap on each run. The tables count the points that reach it.
        search: whether to also run each method at its best from a search of step sizes.
        training_steps, layers: for L2O-gMOBA.
        generations: for the evolutionary methods, whose population is ``points``.
        seconds: the most for each method on each application.
    """

    n: int = 100
    objectives: Sequence[int] = (2,)
    mu: float = 0.1
    seed: int = 0
    points: int = 100
    instances: int = 5
    max_steps: int = 3000
    search: bool = True
    training_steps: int = 150
    layers: int = 100
    generations: int = 1000
    seconds: float = 20.0
    device: str = "cpu"

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self) if field.type is int):
            require_count(name, getattr(self, name), 0 if name == "seed" else 1)
        require_number("mu", self.mu)
        require_number("seconds", self.seconds)
        if not isinstance(sizes := self.objectives, Sequence) or not sizes:
            raise InputError(f"objectives must be a list such as [2, 3], but got {sizes!r}.")
        for m in sizes:
            require_count("The number of objectives", m, 2)

    @property
    def seeds(self) -> range:
        """Those of the instances."""
        return range(self.seed, self.seed + self.instances)


Contenders = Mapping[str, Sequence[Method]]
Plots = Callable[[Results, str], dict[str, Any]]

_FACTORS = (1, 0.3, 3)


def paper_contenders() -> dict[str, list[Method]]:
    """Six settings each: three steps for x, times two of a second setting.

    The first is the paper's, or FORUM's default, as the paper does not run FORUM.
    """

    def grid(step: float, second: tuple[float, float]) -> list[tuple[float, float]]:
        return [(round(step * k, 6), other) for k, other in product(_FACTORS, second)]

    return {
        "MOML, y restarts": [MOML(nu, mu, 5, False) for nu, mu in grid(0.01, (1.0, 1.6))],
        "MOML, y carries over": [MOML(nu, mu, 5, True) for nu, mu in grid(0.01, (1.0, 1.6))],
        "MORBiT": [MORBiT(alpha, 1.0, gamma) for alpha, gamma in grid(0.01, (0.003, 0.0003))],
        "MORBiT with its pull": [
            MORBiT(alpha, 1.0, gamma, pull=3.0) for alpha, gamma in grid(0.01, (0.003, 0.0003))
        ],
        "FORUM": [FORUM(alpha, 1.0, rho, 5) for alpha, rho in grid(0.03, (0.5, 2.0))],
        "gMOBA": [GMOBA(alpha, 1.0, eta) for alpha, eta in grid(0.0025, (0.1, 1.0))],
    }


def purity_reference_size(m: int) -> int:
    return 100 if m == 2 else DENSE


class ExactQuadratic:
    """Closed forms for a ``Quadratic``. Purity and GD are against the points ``reference``."""

    def __init__(self, problem: Quadratic) -> None:
        self.problem = problem
        self.hessians, self.linear = problem.reduced()
        pareto_set = problem.pareto_set(DENSE)
        self.pareto_rows, self.front = self.lifted(pareto_set), problem.exact_objectives(pareto_set)
        self.reference = problem.exact_front(purity_reference_size(len(self.linear)))

    def lifted(self, x: Tensor) -> Tensor:
        """Rows (x, y*(x))."""
        return torch.cat([x, self.problem.lower_solution(x)], dim=1)

    def stationarity(self, x: Tensor) -> Tensor:
        gradients = (x.to(self.linear) @ self.hessians + self.linear[:, None]).transpose(0, 1)
        return norm(mix(minimum_norm_weights(gradients), gradients))

    def score(self, x: Tensor, y: Tensor, failed: Tensor | None = None) -> Run:
        """Every metric, with the objectives at y*(x). A failed point counts only as impure."""
        values = self.problem.exact_objectives(x)
        if failed is not None:
            values, x, y = values.where(~failed[:, None], torch.nan), x[~failed], y[~failed]
        error = y - self.problem.lower_solution(x)
        return {
            "purity": 100 * metrics.purity(values, self.reference),
            "d_p": metrics.pareto_distance(self.lifted(x), self.pareto_rows, x.shape[1]),
            "feasibility": float((error @ self.problem.lower_hessian() * error).sum(1).mean() / 2),
            "GD": metrics.generational_distance(values, self.reference),
            "spread_gamma": metrics.spread_gamma(values),
            "spread_delta": metrics.spread_delta(values),
            "SP": metrics.spacing(values),
            "hypervolume": metrics.hypervolume_ratio(values, self.front),
            "IGD+": metrics.igd_plus(values, self.front),
            "stationarity": float(self.stationarity(x).mean()),
            "objectives": metrics.finite_rows(values).tolist(),
        }


exact = lru_cache(maxsize=2)(ExactQuadratic)  # one for all runs on a problem

SETUPS = {
    "table1": Setup(),
    "table3": Setup(objectives=(3,)),
    "table4": Setup(
        n=1000, objectives=(2, 3), instances=1, max_steps=1500, search=False, training_steps=40
    ),
    "losses": Setup(n=5, instances=1),
    "figures": Setup(instances=1),
    "applications": Setup(points=9, instances=3),
}
_WITH_PEERS = ("figures", "applications")  # each is a module of benchmarks/
_SEARCH_POINTS = 10
_SEARCH_SIZE = 100  # the spectra do not depend on n, so steps found at this size carry over
_NEAR = 0.05  # the paper's other stop, on d_p


def run_experiment(
    name: str,
    output_dir: PathLike,
    setup: Setup | None = None,
    methods: Mapping[str, Method | Sequence[Method]] | None = None,
    *,
    overwrite: bool = False,
) -> str:
    """Run an experiment, or continue it from the finished runs in ``output_dir``.

    Writes ``results.csv``, ``.md``, ``.tex``, ``.html`` and plots there, and returns the Markdown.

    Args:
        name: table1, table3, table4, losses, figures or applications.
        setup: by default, the experiment's full size.
        methods: further methods by name; each an instance, or a list of settings to search.
        overwrite: run all anew, and replace the earlier runs and files once that has ended.
    """
    require_choice("experiment", name, SETUPS)
    setup = setup or SETUPS[name]
    added = {label: settings_of(label, given) for label, given in (methods or {}).items()}
    if taken := sorted(added.keys() & paper_contenders().keys()):
        raise InputError(f"The method {taken[0]!r} needs a name of its own, as the paper has one.")
    outside = from_checkout(name, f"The experiment {name}") if name in _WITH_PEERS else None
    extensible = ("instances", "search", "objectives")  # these only add runs
    shared = {key: value for key, value in asdict(setup).items() if key not in extensible}
    with claimed(output_dir, "comparison", FILES, overwrite=overwrite, resume=True) as output:
        store = RunStore.of(output, {"experiment": name, **shared})
        if outside:
            return outside.run(setup, store, Path(output), added)
        cases = [quadratic_case(name, setup, m, added) for m in setup.objectives]
        return write_tables(name, setup, run_cases(cases, setup.seeds, store), Path(output), _plots)


def quadratic_case(name: str, setup: Setup, m: int, added: Contenders) -> Case:
    """The search takes the purest setting, on a small instance that no table uses."""

    def instance(n: int, seed: int) -> Quadratic:
        return Quadratic.random(n, m, setup.mu, seed).to(resolve_device(setup.device))

    return Case(
        f"m={m}",
        partial(instance, setup.n),
        list(_contenders(name, setup, added)),
        Limits(setup.points, max_steps=setup.max_steps),
        figures=_scores,
        rank=lambda run: (run["purity"], run["hypervolume"]),
        search_instance=lambda seed: instance(min(setup.n, _SEARCH_SIZE), setup.seed + seed),
        search_limits=lambda limits: replace(limits, points=min(limits.points, _SEARCH_POINTS)),
        reference=True,
        curves=True,
    )


def _contenders(name: str, setup: Setup, added: Contenders) -> Iterator[Contender]:
    def entry(label: str, settings: Sequence[Method], **options: Any) -> Contender:
        if isinstance(settings[0], FrontMethod):  # it takes no stop rule, and ends by itself
            return Contender(label, settings, limits=lambda limits, _: Limits(limits.points))
        made = partial(_options, setup, **options)
        return Contender(label, settings, options=made, unchanged=label not in added)

    for label, settings in {**paper_contenders(), **added}.items():
        if name == "losses" and label not in {"gMOBA", *added}:
            continue
        yield (plain := entry(label, settings))
        if setup.search and name.startswith("table") and len(settings) > 1:
            own = settings[0]
            steps = [n for n in own.x_step_sizes if hasattr(own, n) and label not in added], ()
            yield replace(plain, name=label + SEARCHED, trials=len(settings), steps=steps)
    if name == "losses":
        losses = ("L1", "L2", "L3", "L4")
        yield from (entry(f"L2O-gMOBA, {loss}", [GMOBA()], loss=loss) for loss in losses)
        return
    yield entry("L2O-gMOBA", [GMOBA()], loss="L1")
    if name == "table1":
        yield entry(f"gMOBA, stops at d_p {_NEAR}", [GMOBA()], near=True)
    yield entry("AdaptiveGMOBA", [AdaptiveGMOBA()])


def _options(
    setup: Setup, problem: Quadratic, seed: int, loss: str | None = None, near: bool = False
) -> dict[str, Any]:
    """The paper's stop rule. ``loss`` adds L2O-gMOBA, and ``near`` the stop on d_p."""
    settled, known = ObjectiveChange(), exact(problem)

    def settled_or_near(before: State, after: State) -> Tensor:
        distance = torch.cdist(known.lifted(after.flat_x), known.pareto_rows).amin(1) / setup.n
        return settled(before, after) | (distance < _NEAR)

    network = _trained(setup, problem, seed, loss) if loss else None
    return {"stop": settled_or_near if near else settled, "init": network}


def _trained(setup: Setup, problem: Quadratic, seed: int, loss: str) -> L2OInitializer:
    from gmoba_torch.l2o import training  # Lightning is slow to import

    settings = training.TrainingSettings(
        kind="paper", layers=setup.layers, loss=loss, steps=PAPER_STEPS, batch_size=4, seed=seed
    )
    return training.train_initializer(
        problem, settings, max_steps=setup.training_steps, device=setup.device, progress=False
    )


def _scores(problem: Quadratic, found: Found) -> Run:
    if (front := found.front) is None:  # an evolutionary method's, which may have no point
        return exact(problem).score(found.x, found.y) if len(found.x) else {}
    failed = torch.tensor([status.failed for status in front.status], device=front.x.device)
    # Feasibility is of the method's own y, which the front has replaced by y*(x).
    y = {"flat_y": front.y, **front.method_state}["flat_y"]
    return {
        "steps": float(front.steps.cpu().double().mean()),
        "at_step_cap": front.status.count(Status.MAX_STEPS),
        **exact(problem).score(front.x, y, failed),
    }


_FIRST = ("training_seconds", "seconds", "steps", "purity", "d_p", "feasibility")
_SECOND = ("GD", "spread_gamma", "spread_delta", "SP", "hypervolume", "IGD+", "stationarity")


def _plots(results: Results, problem: str) -> dict[str, Any]:
    return {"convergence": results.plot_curves(problem), "fronts": results.plot_fronts(problem)}


def write_tables(name: str, setup: Setup, results: Results, folder: Path, plots: Plots) -> str:
    """Write the files, with ``plots``' figures for each m, and return the Markdown."""
    sizes, parts = {f"m={m}": m for m in setup.objectives}, []
    figures: dict[str, Any] = {}
    for problem, m in sizes.items():
        runs = [run for run in results.runs if run["problem"] == problem]
        parts.append(_tables(setup, m, runs))
        for title, figure in plots(results, problem).items():
            figures[f"{title}_m{m}.png" if len(sizes) > 1 else f"{title}.png"] = figure
    parts += failures(results.runs, ["problem", "method"])
    rows = [{"m": sizes[row["problem"]], "instance": row["seed"]} | row for row in results.rows()]
    return write_files(folder, name, rows, parts, figures)


def _tables(setup: Setup, m: int, runs: Sequence[Run]) -> Part:
    mean = f"Mean ± standard deviation over {setup.instances} instances"
    scope = mean if setup.instances > 1 else "One instance"
    text = (
        f"{scope} of {setup.points} points. "
        f"Purity (%) and GD are against {purity_reference_size(m)} exact points; d_p, hypervolume "
        f"and IGD+ against {DENSE}. The last columns count the points, of all instances, that "
        f"reached the cap of {setup.max_steps} steps or diverged."
    )
    chosen = {
        run["method"]: {key: run.get(key) for key in ("method", "settings", "search_seconds")}
        for run in runs
        if run["method"].endswith(SEARCHED)
    }
    first = summarize(runs, ["method"], _FIRST)
    for row, count in product(first, ("at_step_cap", "diverged")):
        row[count] = sum(run.get(count) or 0 for run in runs if run["method"] == row["method"])
    tables = [first, summarize(runs, ["method"], _SECOND), list(chosen.values())]
    return Part(f"m = {m}, n = {setup.n}", text, [table for table in tables if table])
