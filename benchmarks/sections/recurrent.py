"""The recurrent kind on members that are larger than any that it trained on."""

import statistics
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from benchmarks.problems.random_problems import Recipe, Sites
from benchmarks.sections.learnt import trained
from gmoba_torch.core.devices import Stopwatch
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.rows import mix, norm
from gmoba_torch.core.status import ConvergenceWarning
from gmoba_torch.core.weights import even_weights
from gmoba_torch.derivatives.isolation import autograd_enabled
from gmoba_torch.derivatives.starts import first_start
from gmoba_torch.experiments.references import Solved
from gmoba_torch.experiments.timing import Bench, Row, timed_solve
from gmoba_torch.l2o import L2OInitializer
from gmoba_torch.lower import Guess, lower_level
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.problems.logcosh import LogCosh

_POINTS, _MEMBERS = 10, 12
_TRAINED_SIZES, _TESTED_SIZE = (4, 12), 40
_RATES = (0.1, 0.3, 1.0, 3.0)  # Adam's, of which the best over the members is reported
_SMALLER_STEPS = (0.5, 0.1, 0.1), (0.15, 0.03, 0.03), (0.03, 0.01, 0.01)
_REDUCTION = 0.3  # of the errors of y and v, as in the network's layers

# Each gives the member of a seed and a size.
_FAMILIES: dict[str, Callable[[int, int], BilevelProblem]] = {
    "penalties": lambda seed, size: Sites(Recipe(seed, size)),
    "logistic": lambda seed, size: Sites(
        Recipe(seed, size, "feature scales", "sigmoid", "logistic")
    ),
    "log-cosh": lambda seed, size: LogCosh(size, seed=seed),
}


@dataclass(frozen=True)
class _Small:
    name: str

    def __call__(self, generator: torch.Generator) -> BilevelProblem:
        seed = int(torch.randint(_MEMBERS, 2**40, (), generator=generator))
        size = int(torch.randint(_TRAINED_SIZES[0], _TRAINED_SIZES[1] + 1, (), generator=generator))
        return _FAMILIES[self.name](seed, size)


def _adam(problem: BilevelProblem, wanted: Tensor, rate: float, seconds: float) -> tuple[Any, Any]:
    """On weighted sums of the same hypergradients. Its set-up is off the clock."""
    with autograd_enabled():
        oracle, x, y = first_start(problem, batching="vmap")
        x, y = x.repeat(len(wanted), 1), y.repeat(len(wanted), 1)
        rows, optimizer = (
            Guess(x, y, y[:, None].repeat(1, oracle.m, 1) * 0),
            torch.optim.Adam([x], rate),
        )
        watch, units = Stopwatch(x.device), None
        while units is None or watch.read() < seconds:
            found = lower_level(oracle).respond(rows, torch.full_like(x[:, 0], _REDUCTION))
            units = norm(found.gradients) if units is None else units
            x.grad, rows = mix(wanted.to(x) / units, found.gradients), found.guess.replace(x=x)
            optimizer.step()
    return x, rows.y


def _seconds_to_reach(solved: Solved, share: float) -> float:
    """The default solver's, with the fewest steps that give this share and no derivative check."""
    for steps in range(1, int(solved.front.steps.max())):
        run = partial(
            timed_solve, solved.problem, len(solved.front), max_steps=steps, check_derivatives=False
        )
        front, seconds = run()
        if solved.share(front) >= share:
            return min(seconds, run()[1])
    return solved.seconds


def _row(name: str, method: str, held_out: Sequence[Solved], found: Sequence[Any]) -> Row:
    shares = [one.share(one.measured(*rows)) for one, rows in zip(held_out, found, strict=True)]
    figures = {"hypervolume_mean": statistics.fmean(shares), "hypervolume_worst": min(shares)}
    return {"family": name, "method": method, **figures, "shares": shares}


def _conditioned(bench: Bench, name: str) -> L2OInitializer:
    """With its estimated base steps or, as its error advises if those diverge, smaller ones."""
    train = partial(trained, bench, _Small(name), kind="conditioned", layers=bench.layers)
    for steps in (None, *_SMALLER_STEPS[:-1]):
        with suppress(InputError):
            return train(steps=steps)
    return train(steps=_SMALLER_STEPS[-1])


def _learnt(bench: Bench, name: str, kind: str, held_out: Sequence[Solved], wanted: Tensor) -> Row:
    network = (
        _conditioned(bench, name)
        if kind == "conditioned"
        else trained(bench, _Small(name), kind=kind)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        row = _row(name, kind, held_out, [network.predict(one.problem, wanted) for one in held_out])
        # In turns, so that a drift of the machine's speed hits both alike.
        times = [
            (
                min(bench.once(partial(network.predict, one.problem, wanted))[0] for _ in range(2)),
                _seconds_to_reach(one, min(share, 0.999)),
            )
            for one, share in zip(held_out, row["shares"], strict=True)
        ]
    ours, solver = map(statistics.fmean, zip(*times, strict=True))
    return row | {"milliseconds": 1e3 * ours, "times_sooner_than_the_solver": solver / ours}


def recurrent(bench: Bench) -> Iterator[Row]:
    wanted, size = even_weights(bench.scaled(_POINTS, 3), 2), bench.scaled(_TESTED_SIZE, 5)
    for name, make in bench.some(_FAMILIES.items()):
        problems = (bench.placed(make(seed, size)) for seed in range(bench.scaled(_MEMBERS)))
        held_out = [Solved.cold(problem, len(wanted)) for problem in problems]
        yield (ours := _learnt(bench, name, "recurrent", held_out, wanted))
        seconds = ours["milliseconds"] / 1e3
        tried = [
            _row(
                name,
                f"Adam at {rate}",
                held_out,
                [_adam(one.problem, wanted, rate, seconds) for one in held_out],
            )
            for rate in bench.some(_RATES)
        ]
        yield max(tried, key=lambda row: row["hypervolume_mean"]) | {"milliseconds": 1e3 * seconds}
        yield _learnt(bench, name, "conditioned", held_out, wanted)
