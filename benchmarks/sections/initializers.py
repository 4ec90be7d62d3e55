"""What a trained initializer saves, and when its training has paid for itself."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache

from benchmarks.harness import by_method
from gmoba_torch import metrics
from gmoba_torch.experiments.runs import Case, Contender, Limits
from gmoba_torch.experiments.timing import Bench, Row, timed_solve
from gmoba_torch.l2o import L2OInitializer
from gmoba_torch.methods import GMOBA, AdaptiveGMOBA, Method
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.problems import Quadratic, QuadraticFamily
from gmoba_torch.problems.logcosh import LogCoshFamily
from gmoba_torch.problems.quadratic import Family
from gmoba_torch.solving.points import measure_points

LOOSE_TOL = 0.1


def trained(bench: Bench, kind: Callable[[int], Family]) -> tuple[L2OInitializer, float]:
    """The default initializer for a family, and the seconds that training took."""
    return _trained(kind, bench.n, bench.layers, bench.training_steps, bench.device)


@lru_cache
def _trained(
    kind: Callable[[int], Family], n: int, layers: int, steps: int, device: str
) -> tuple[L2OInitializer, float]:
    from gmoba_torch.l2o.training import TrainingSettings, train_initializer  # slow to import

    bench, family = Bench(device=device), kind(n)
    seconds, initializer = bench.once(
        lambda: train_initializer(
            lambda g: bench.placed(family(g)),
            TrainingSettings(layers=layers),
            max_steps=steps,
            device=device,
        )
    )
    return initializer, seconds


def initializers(bench: Bench) -> Iterator[Row]:
    for kind in (QuadraticFamily, LogCoshFamily):
        initializer, training = trained(bench, kind)
        for n in (bench.n, 4 * bench.n):
            problem = bench.placed(kind(n).held_out())
            label = {"family": kind.__name__, "n": n, "training_seconds": training}
            yield {**label, "solver": "none", **_forward_pass(bench, problem, initializer)}
            if n == bench.n:
                alpha, beta, eta = initializer.steps.tolist()
                paper = GMOBA() if kind is QuadraticFamily else GMOBA(alpha, beta, eta)
                for method in (paper, AdaptiveGMOBA()):
                    yield {**label, **_saving(bench, problem, method, initializer, training)}


def _forward_pass(bench: Bench, problem: BilevelProblem, initializer: L2OInitializer) -> Row:
    """Judged at y*(x). Without an exact front, the default solver's stands in for it."""
    output, _ = timed_solve(problem, bench.points, init=initializer, max_steps=0)
    front = measure_points(problem, output.x, output.y)
    best = (
        problem.exact_front(500) if isinstance(problem, Quadratic) else timed_solve(problem, 200)[0]
    )
    return {
        "hypervolume": metrics.hypervolume_ratio(front, best),
        "mean_stationarity": float(front.stationarity.mean()),
    }


def _saving(
    bench: Bench,
    problem: BilevelProblem,
    method: Method,
    initializer: L2OInitializer,
    training: float,
) -> Row:
    """Evaluations to a stationarity of 0.1, with the initializer's own layers counted."""
    contenders = [Contender("plain", [method]), Contender("helped", [method], init=initializer)]
    case = Case("", lambda _: problem, contenders, Limits(bench.points, tol=LOOSE_TOL))
    (plain,), (helped,) = by_method(case).values()
    slow, fast = plain["seconds"], helped["seconds"]
    return {
        "solver": type(method).__name__,
        "converged": f"{plain['converged']} and {helped['converged']}",
        "evaluations_without": plain["evaluations"],
        "evaluations_with": helped["evaluations"],
        "share": helped["evaluations"] / plain["evaluations"],
        "seconds_without": slow,
        "seconds_with": fast,
        "solves_to_pay_back": math.ceil(training / (slow - fast)) if fast < slow else "never",
    }
