"""What an unrolled initializer trains on: starts and preferences, each a function of a seed.

Base steps for the problem at hand, from those of the problems that were trained on.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.rows import norm
from gmoba_torch.core.weights import even_weights
from gmoba_torch.derivatives.checks import warn_of_missing_gradients
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.second_order import require_second_derivatives
from gmoba_torch.derivatives.starts import first_start, random_rows
from gmoba_torch.l2o.sources import Draws, Source, require_finite, require_same_objectives
from gmoba_torch.l2o.unroll import Iterate
from gmoba_torch.lower import Guess
from gmoba_torch.lower.spectral import curvatures, largest_lower_curvature
from gmoba_torch.problem import HOOKS, BilevelProblem, hook

# Training lengthens (α, β, η) by up to these shares, so the network bears so much more stiffness.
MARGINS = (0.4, 0.05, 0.05)
# Problems whose sizes, curvature and slope agree within these factors take the same steps.
_ALIKE = (1.0, 1.0, 1.1, 1.4)


def _signature(oracle: Oracle, x: Tensor, y: Tensor) -> list[float]:
    slope = norm(torch.cat(oracle.at(x, y).upper_gradients(), dim=2)).mean()
    return [x.shape[1], y.shape[1], float(largest_lower_curvature(oracle, x, y)), float(slope)]


def _steps(oracle: Oracle, x: Tensor, y: Tensor, weights: Tensor) -> list[float]:
    found = curvatures(
        oracle, Guess(x, y, y.new_zeros(1, oracle.m, y.shape[1])), weights.to(x)[None]
    )
    found = found.replace(slopes=found.slopes.amax(1, keepdim=True))
    return [float(step) for step in found.steps(x)]


def reference(problems: Sequence[tuple[Oracle, Tensor, Tensor]], weights: Tensor) -> list[float]:
    """The median signature and (α, β) of the training problems, each at its first start."""
    rows = [
        _signature(oracle, x[:1], y[:1]) + _steps(oracle, x[:1], y[:1], weights)
        for oracle, x, y in problems
    ]
    return torch.tensor(rows, dtype=torch.float64).median(0).values.tolist()


def factors(
    oracle: Oracle, x: Tensor, y: Tensor, weights: Tensor, trained: Sequence[float]
) -> Tensor | None:
    """What to multiply (α, β, η) by, as [1, 3]; None for a problem like the training's."""
    pairs = zip(_signature(oracle, x[:1], y[:1]), trained, _ALIKE, strict=False)
    if all(now <= most * then and then <= most * now for now, then, most in pairs):
        return None
    alpha, beta = (
        now / then
        for now, then in zip(_steps(oracle, x[:1], y[:1], weights), trained[-2:], strict=True)
    )
    wanted, spare = x.new_tensor([[alpha, beta, beta]]).nan_to_num(1), 1 + x.new_tensor(MARGINS)
    # The learnt schedule is at its best unchanged, so it changes only by what exceeds the margins.
    return torch.ones_like(wanted).clamp(wanted / spare, wanted * spare)


_HELD_OUT_PROBLEMS = 3


@dataclass(frozen=True)
class StartBatch:
    oracle: Oracle
    start: Iterate
    # Factors [points, 3] on (α, β, η), which make a problem look stiffer. Without them, training
    # ends at the edge of stability, and the network diverges on a slightly stiffer problem.
    pace: Tensor


class StartBatches:
    """Starts and preferences on a source's problems."""

    def __init__(self, source: Source, points: int, seed: int, device: torch.device | None) -> None:
        self.draws = Draws(source, seed, device, _HELD_OUT_PROBLEMS)
        self._first: tuple[Oracle, Tensor] | None = None  # with a row of its x
        self.source, self.points, self.seed = source, points, seed
        count = 1 if isinstance(source, BilevelProblem) else _HELD_OUT_PROBLEMS
        self.held_out = [self._batch(("validation", i), even=True) for i in range(count)]

    def fresh(self, step: int, rank: int) -> StartBatch:
        """New starts with Dirichlet preferences, which differ on each rank."""
        return self._batch(("training", step, rank), even=False)

    def _oracle(self, problem: BilevelProblem) -> tuple[Oracle, Tensor]:
        if self._first is not None and problem is self.source:
            return self._first
        _require_unrollable(problem)
        oracle, like, _ = first_start(problem, seed=self.seed)
        self._first = self._first or (oracle, like)
        require_same_objectives(self._first[0], oracle)
        return oracle, self._first[1]

    def _batch(self, key: tuple[Any, ...], *, even: bool) -> StartBatch:
        oracle, like = self._oracle(self.draws(*key))
        x, y = random_rows(oracle, like, self.points, self.seed, *key)
        if oracle.problem is not self.source or key[0] == "validation":
            # Training differentiates the objectives' gradients too.
            rows = [t[:1].clone().requires_grad_() for t in (x, y)]
            require_second_derivatives(torch.stack(oracle.drawing(0).upper(*rows)), rows)
        wanted = even_weights(self.points, oracle.m)
        if not even:  # normalised exponentials are Dirichlet(1)
            wanted.exponential_(generator=make_generator(self.seed, "preferences", *key))
        start = Iterate(x, y, torch.zeros_like(y), (wanted / wanted.sum(1, keepdim=True)).to(x))
        shares = torch.rand(
            self.points, 3, generator=make_generator(self.seed, "pace", *key), dtype=wanted.dtype
        )
        return StartBatch(oracle, start, (1 + shares * shares.new_tensor(MARGINS)).to(x))

    def objective_scale(self) -> Tensor:
        """Units [m] in which the objectives are equally steep at the starts; their product is 1."""
        slopes = []
        for batch in self.held_out:
            for_x, for_y = batch.oracle.at(batch.start.x, batch.start.y).upper_gradients()
            slopes.append(norm(torch.cat([for_x, for_y], dim=2)).cpu().double())
        logs = torch.cat(slopes).nanmean(0).log()
        return (logs - logs.mean()).exp() if logs.isfinite().all() else torch.ones_like(logs)

    def calibration(self, scale: Tensor) -> tuple[list[float], list[float]]:
        """From the held-out problems' curvature: stable (α, β, η), and the residuals' leverage."""
        steps, leverage = [], []
        for batch in self.held_out:
            rows, oracle = (
                batch.start.take(slice(None, None, max(1, self.points // 4))),
                batch.oracle,
            )
            guess = Guess(rows.x, rows.y, rows.v[:, None].repeat(1, oracle.m, 1))
            found = curvatures(oracle, guess, rows.preference / scale.to(rows.x))
            found = found.replace(slopes=found.slopes.amax(1, keepdim=True))
            steps.append(torch.stack(found.steps(rows.x), dim=1))
            leverage.append(found.leverage())
        alpha, beta = torch.cat(steps).amin(0).tolist()
        return [alpha, beta, beta], torch.cat(leverage).median(0).values.tolist()

    def check(self) -> None:
        for batch in self.held_out:
            local = batch.oracle.at(batch.start.x, batch.start.y)
            values = local.objectives.sum(1) + local.lower_value
            require_finite(batch.oracle.problem, values.isfinite())
        first = self.held_out[0]
        warn_of_missing_gradients(first.oracle, first.start.x, first.start.y)


def _require_unrollable(problem: BilevelProblem) -> None:
    if names := [name for name in HOOKS if hook(problem, name)]:
        raise InputError(
            f"This initializer unrolls gMOBA, which cannot follow {names[0]}. Solve this "
            "problem without one. The amortized kind takes terms and constraints."
        )


@contextmanager
def frozen(problem: BilevelProblem) -> Iterator[None]:
    """Keep a backward pass from leaving gradients on the problem's own parameters."""
    trainable = [parameter for parameter in problem.parameters() if parameter.requires_grad]
    try:
        for parameter in trainable:
            parameter.requires_grad_(False)
        yield
    finally:
        for parameter in trainable:
            parameter.requires_grad_(True)
