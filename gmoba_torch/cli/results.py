"""The files of one solve: the front, its plot and its metrics."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from gmoba_torch import metrics, plotting
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.output_folder import claimed
from gmoba_torch.core.status import Status
from gmoba_torch.core.storage import PathLike, write_csv
from gmoba_torch.experiments.paper import DENSE, purity_reference_size
from gmoba_torch.experiments.reports import markdown
from gmoba_torch.experiments.results import MOST_FOR_EXACT
from gmoba_torch.problem import BilevelProblem, hook
from gmoba_torch.problems import Quadratic
from gmoba_torch.problems.application import Application
from gmoba_torch.solving.front import Front

FILES = ("metrics.json", "front.png", "front.csv", "front.safetensors", "report.html")


def application_files(problem: Application) -> list[str]:
    tested = () if problem.test is None else ("test_objectives.csv", "test_front.png")
    return [*problem.result_files, *tested]


def write(
    problem: BilevelProblem,
    front: Front,
    seconds: float,
    output: PathLike,
    notes: Sequence[str] = (),
) -> str:
    """Write the files, and return the metrics as a table. ``notes`` go into the report."""
    folder = Path(output)
    front.save(folder / "front.safetensors")  # first, as all that follows takes time
    # A network's test results need a further training, which an interrupted user will not wait for.
    hurried = Status.INTERRUPTED in front.status and hook(problem, "lower_optimizer") is not None
    untuned = None
    if isinstance(problem, Application) and len(front.nondominated()) and not hurried:
        untuned = problem.untuned(steps := int(front.steps.max()))
        if front.branches is not None:  # a shared solve spares these two trainings
            first, second = untuned.objectives[0], problem.untuned(steps, seed=1).objectives[0]
            front = dataclasses.replace(front, untuned=first, noise=(first - second).abs())
            front.save(folder / "front.safetensors")
    front.to_csv(folder / "front.csv")
    figures: dict[str, Any] = {
        "method": front.info.method,
        "points": len(front),
        "converged": int(front.converged.sum()),
        "stationarity_mean": float(front.stationarity.mean()),
        "stationarity_max": float(front.stationarity.max()),
        "measured_on": front.info.measured_on,
        "seconds": seconds,
        "evaluations": front.info.evaluations,
        "batching": front.info.batching,
        "used_plain_start": int(front.used_plain_start.sum()),
        "spacing": metrics.spacing(front),
        "spread_gamma": metrics.spread_gamma(front),
        "spread_delta": metrics.spread_delta(front),
    }
    if front.untuned is not None or front.branches is not None:
        for name in ("converged", "stationarity_mean", "stationarity_max"):
            del figures[name]  # trained models make no such claim
    if front.untuned is not None and front.noise is not None:
        for name, value, noise in zip(front.names, front.untuned, front.noise, strict=True):
            figures |= {f"untuned_{name}": float(value), f"noise_{name}": float(noise)}
    exact, chosen = None, None
    if isinstance(problem, Quadratic):
        with suppress(InputError):  # with g or X there is no exact front
            exact = problem.exact_front(DENSE)
            figures |= _against_exact(problem, front, exact)
    if isinstance(problem, Application) and untuned is not None:
        chosen = problem.chosen(front)
        figures |= _test_results(problem, front, chosen, untuned, folder)
        notes = [*notes, *problem.summary(front)]
    own = None if untuned is None or front.untuned is not None else untuned.objectives[0]
    front.to_html(
        folder / "report.html",
        untuned=own,
        chosen=chosen,
        notes=notes,
    )
    front.plot(folder / "front.png", reference=exact)
    with claimed(output, "evaluate", overwrite=True) as claim:
        claim.write_metrics("evaluate", {**figures, "status": Counter(front.status)})
    return markdown([{"metric": name.replace("_", " "), "value": v} for name, v in figures.items()])


def _against_exact(problem: Quadratic, front: Front, exact: Any) -> dict[str, Any]:
    m = exact.shape[1]
    reference = problem.exact_front(purity_reference_size(m))
    return {
        "hypervolume": metrics.hypervolume_ratio(front, exact) if m <= MOST_FOR_EXACT else None,
        "igd_plus": metrics.igd_plus(front, exact),
        "purity": metrics.purity(front, reference),
        "generational_distance": metrics.generational_distance(front, reference),
        "purity_reference_points": len(reference),
    }


def _test_results(
    problem: Application, front: Front, chosen: int, untuned: Front, folder: Path
) -> dict[str, Any]:
    problem.save_model(front, folder)
    for name, rows in problem.result_tables(front).items():
        write_csv(folder / f"{name}.csv", rows)
    for name, figure in problem.result_plots(front).items():
        plotting.save_figure(figure, folder / f"{name}.png")
    if problem.test is None:
        return {}
    values = problem.test_objectives(front)
    before = problem.test_objectives(untuned)
    columns = [*front.names, *(f"untuned {name}" for name in front.names)]
    write_csv(
        folder / "test_objectives.csv",
        (dict(zip(columns, row + before[0].tolist(), strict=True)) for row in values.tolist()),
    )
    shown = {
        "front": values,
        "chosen": values[chosen, None],
        "untuned": before,
    }
    figure = plotting.plot_fronts(shown, names=front.names, title="On the test split")
    plotting.save_figure(figure, folder / "test_front.png")
    return {name.replace(" ", "_"): value for name, value in problem.report(front, untuned).items()}
