"""The largest sizes that must fit in memory."""

import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor

from gmoba_torch.experiments.benchmarks import gmoba_step, user_quadratic
from gmoba_torch.experiments.timing import Bench, Row, peak_memory, timed_solve


def limits(bench: Bench) -> Iterator[Row]:
    """Each in a new process, so that the peak is its own, with Python and torch included."""
    for case in (_large_step, _many_points, _deep_unroll):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield pool.submit(_measured, bench, case).result()


def _measured(bench: Bench, case: Callable[[Bench], str]) -> Row:
    with peak_memory(bench.place) as memory:
        seconds, what = bench.once(lambda: case(bench))
    return {"case": what, "seconds": seconds, **memory}


def _large_step(bench: Bench) -> str:
    gmoba_step(user_quadratic(bench, 10 * bench.n), bench.points)()
    return f"building the problem at n = {10 * bench.n}, and a GMOBA step"


def _many_points(bench: Bench) -> str:
    front, _ = timed_solve(user_quadratic(bench, bench.n), 100 * bench.points)
    return f"the default solve for {len(front):,} points ({int(front.converged.sum()):,} converged)"


def _deep_unroll(bench: Bench) -> str:
    from gmoba_torch.l2o.training import TrainingSettings, train_initializer  # slow to import

    train_initializer(
        user_quadratic(bench, bench.n),
        TrainingSettings(layers=10 * bench.layers),
        max_steps=2,
        device=bench.device,
    )
    return f"two training steps of {10 * bench.layers:,} layers"
