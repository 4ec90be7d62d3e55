"""MAML on sine waves with a ReLU network (Finn, Abbeel and Levine, 2017), beside a loop by hand."""

import math
import statistics
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap

from benchmarks.harness import averaged
from gmoba_torch.core.devices import Stopwatch, make_generator, seeded
from gmoba_torch.experiments.timing import Bench, Row, timed_solve
from gmoba_torch.methods import EpisodicGMOBA
from gmoba_torch.modules import ModuleVariable
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.solving.adapt import adapt

_SHOTS, _TASKS, _BATCHES, _TESTS = 10, 25, 2000, 200
_STEPS, _RATE = 1, 0.01  # as in the paper
_ADAM_RATES = (1e-3, 3e-3, 1e-2)  # the paper's first; the loop by hand gets the best
_SECONDS = 5.0


def _waves(bench: Bench, count: int, *seed: object) -> tuple[Tensor, Tensor]:
    """Inputs and targets, each [count, 2·shots, 1]: the support, and then the query."""
    draws = torch.rand(count, 2 * _SHOTS + 2, 1, generator=make_generator("waves", *seed))
    amplitude, phase, inputs = draws.to(bench.place).split([1, 1, 2 * _SHOTS], 1)
    return 10 * inputs - 5, (0.1 + 4.9 * amplitude) * (10 * inputs - 5 + math.pi * phase).sin()


class Sines(BilevelProblem):
    def __init__(self, network: nn.Module, batches: Any) -> None:
        super().__init__(episodes=batches, measure_batches=2)
        self.network = ModuleVariable(network)

    def initial_point(self, generator: torch.Generator) -> tuple[Any, Any]:
        return self.network.initial(), self.network.initial()

    def error(self, y: Any, episode: Any, part: slice) -> Tensor:
        return (self.network(y, episode[0][part]) - episode[1][part]).square().mean()

    def lower(self, x: Any, y: Any, episode: Any) -> Tensor:
        return self.error(y, episode, slice(_SHOTS))

    def upper(self, x: Any, y: Any, episode: Any) -> list[Tensor]:
        return [self.error(y, episode, slice(_SHOTS, None))]


def _by_hand(network: nn.Module, batches: Any, tests: Any, rate: float, seconds: float) -> float:
    """The test error of MAML with torch.func, vectorised over the tasks, at a falling rate."""

    def error(weights: Any, inputs: Tensor, targets: Tensor) -> Tensor:
        return (functional_call(network, weights, inputs) - targets).square().mean()

    def after_a_step(weights: Any, inputs: Tensor, targets: Tensor) -> Tensor:
        slopes = grad(error)(weights, inputs[:_SHOTS], targets[:_SHOTS])
        adapted = {name: own - _RATE * slopes[name] for name, own in weights.items()}
        return error(adapted, inputs[_SHOTS:], targets[_SHOTS:])

    weights = {k: own.detach().clone().requires_grad_() for k, own in network.named_parameters()}
    optimizer, errors = torch.optim.Adam(weights.values(), rate), vmap(after_a_step, (None, 0, 0))
    watch, step = Stopwatch(next(network.parameters()).device), 0
    while (left := 1 - watch.read() / seconds) > 0:
        optimizer.param_groups[0]["lr"] = rate * min(2 * left, 1)
        optimizer.zero_grad()
        errors(weights, *batches[step % len(batches)]).mean().backward()
        optimizer.step()
        step += 1
    return float(errors(weights, *tests).mean().detach())


def _run(bench: Bench, seed: int) -> dict[str, Row]:
    with seeded(seed):
        layers = nn.Linear(1, 40), nn.ReLU(), nn.Linear(40, 40), nn.ReLU(), nn.Linear(40, 1)
    network = nn.Sequential(*layers).to(bench.place)
    batches = [_waves(bench, _TASKS, seed, k) for k in range(bench.scaled(_BATCHES))]
    problem, tests = Sines(network, batches), _waves(bench, bench.scaled(_TESTS), "test")
    method = EpisodicGMOBA(unrolled=True, inner_steps=_STEPS, inner_rate=_RATE)
    timed_solve(problem, method=method, max_steps=2)  # torch imports much at its first use
    limits = {"max_steps": 10**6, "max_seconds": bench.scale * _SECONDS}
    front, seconds = timed_solve(problem, method=method, seed=seed, **limits)
    x = front.point(0)[0]
    ours = [problem.upper(x, adapt(problem, x, one), one)[0] for one in zip(*tests, strict=True)]
    theirs = [_by_hand(network, batches, tests, rate, seconds) for rate in _ADAM_RATES]
    errors = {
        "EpisodicGMOBA(unrolled=True)": statistics.fmean(float(own.detach()) for own in ours),
        "MAML by hand, the paper's rate": theirs[0],
        "MAML by hand, the best of three rates": min(theirs),
    }
    return {name: {"test_error": own, "seconds": seconds} for name, own in errors.items()}


def maml(bench: Bench) -> Iterator[Row]:
    yield from averaged([_run(bench, seed) for seed in range(bench.repeats)])
