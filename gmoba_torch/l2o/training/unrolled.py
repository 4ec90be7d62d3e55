"""Training the paper's and the conditioned network, by backpropagation through their layers.

Each step draws one problem, with fresh starts and preferences that depend only on the seed and the
step's number, so a run resumes exactly. A few held-out problems give the base steps and the
objectives' units before training, and the validation loss during it.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.budget import require_memory
from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.errors import InputError, TrainingError
from gmoba_torch.core.rows import norm
from gmoba_torch.core.weights import even_weights
from gmoba_torch.derivatives.batching import bytes_per_point
from gmoba_torch.derivatives.checks import warn_of_missing_gradients
from gmoba_torch.derivatives.isolation import autograd_enabled, require_second_derivatives
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import first_start, random_rows
from gmoba_torch.fingerprint import fingerprint
from gmoba_torch.l2o.initializer import L2OInitializer
from gmoba_torch.l2o.sources import Draws, Source, require_finite, require_same_objectives
from gmoba_torch.l2o.training.base import TrainingModule, copied_weights
from gmoba_torch.l2o.unroll import MARGINS, Iterate, output_loss
from gmoba_torch.lower.spectral import worst_curvatures
from gmoba_torch.problem import HOOKS, BilevelProblem, hook

_HELD_OUT_PROBLEMS = 3
_HALVING_STEPS = 150  # the conditioned network's learning rate has halved after this many
_PATIENCE = 5  # validations without a gain, if they are also half of all
_RECOMPUTE_ABOVE = 2**29
_BYTES_PER_LAYER = 200_000  # autograd's own nodes, whatever the size of the problem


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
        if names := [name for name in HOOKS if hook(problem, name)]:
            raise InputError(
                f"This initializer unrolls gMOBA, which cannot follow {names[0]}. Solve this "
                "problem without one. The amortized kind takes equations, terms and constraints."
            )
        oracle, like, _ = first_start(problem, seed=self.seed)
        oracle.terms.refuse_integers("An initializer")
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
        generator = make_generator(self.seed, "pace", *key)
        shares = torch.rand(self.points, 3, generator=generator, dtype=wanted.dtype)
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
            rows = batch.start.take(slice(None, None, max(1, self.points // 4)))
            weights = rows.preference / scale.to(rows.x)
            curvature = worst_curvatures(batch.oracle, rows.x, rows.y, weights)
            steps.append(torch.stack(curvature.steps(rows.x), dim=1))
            leverage.append(curvature.leverage())
        alpha, beta = torch.cat(steps).amin(0).tolist()
        return [alpha, beta, beta], torch.cat(leverage).median(0).values.tolist()

    def check(self) -> None:
        for batch in self.held_out:
            local = batch.oracle.at(batch.start.x, batch.start.y)
            values = local.objectives.sum(1) + local.lower_value
            require_finite(batch.oracle.problem, values.isfinite())
        first = self.held_out[0]
        warn_of_missing_gradients(first.oracle, first.start.x, first.start.y)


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


class UnrolledModule(TrainingModule):
    """Validates the present weights, and returns those with the least held-out loss."""

    def set_up(self, source: Source, device: torch.device | None, init: Any) -> None:
        settings = self.settings
        self._make_batches = partial(StartBatches, source, settings.batch_size, settings.seed)
        batches = self._make_batches(device)
        oracle = batches.held_out[0].oracle
        self._fit_memory(oracle, batches.held_out[0].start.x.device)
        batches.check()
        self.clips = conditioned = settings.kind == "conditioned"
        scale = batches.objective_scale() if conditioned else torch.ones(oracle.m)
        estimated, self.leverage = batches.calibration(scale)
        steps = estimated if settings.steps is None else list(settings.steps)
        layers, kind = settings.layers, settings.kind
        network = L2OInitializer(oracle.m, layers, kind, steps, seed=settings.seed)
        network.objective_scale.copy_(scale)
        if init is not None:  # its factors, on this family's base steps
            init.check_fits(oracle)
            network.load_state_dict(dict(init.named_parameters()), strict=False)
        self.initializer, self.identity["problem"] = network, fingerprint(oracle.problem)
        if not math.isfinite(self.validation_loss(batches)):
            raise InputError(
                f"The untrained network diverges with the base steps {tuple(steps)}. Give smaller "
                "steps, or none to have them estimated, and check that lower is strongly convex "
                "in y."
            )

    def _fit_memory(self, oracle: Oracle, device: torch.device) -> None:
        """Decide whether to ``recompute`` activations, and refuse a graph that is too large."""
        layers, self.recompute = self.settings.layers, self.settings.recompute
        per_layer = _BYTES_PER_LAYER + self.settings.batch_size * bytes_per_point(oracle)
        if self.recompute is None:
            self.recompute = layers * per_layer > _RECOMPUTE_ABOVE
        needed = per_layer * (2 * math.isqrt(layers) if self.recompute else layers)
        remedy = "Lower batch_size or layers" + ("." if self.recompute else ", or set recompute.")
        require_memory(f"Training {layers} layers", needed, self.memory_gb, device, remedy)

    @cached_property
    def batches(self) -> StartBatches:
        """Made late, in the process and on the device that trains."""
        with autograd_enabled():
            return self._make_batches(None if self.device.type == "cpu" else self.device)

    def mean_loss(self, batch: StartBatch, number: int | None = None) -> Tensor:
        """The loss over a batch's starts; differentiable for a training step's ``number``."""
        network, training = self.initializer, number is not None
        first_draw = (number or 0) * (network.layers + 1)
        end = network.unroll(
            batch.oracle,
            batch.start,
            differentiable=training,
            recompute=bool(self.recompute),
            first_draw=first_draw,
            pace=batch.pace if network.conditioned else None,
        )
        oracle = batch.oracle.drawing(first_draw + network.layers) if training else batch.oracle
        name, weights = self.settings.loss_name, network.weights(end.preference)
        losses = output_loss(name, oracle, end, weights, self.leverage, differentiable=training)
        return losses.mean()

    def validation_loss(self, batches: StartBatches) -> float:
        """The loss on the held-out starts; infinite if the network diverges there."""
        with autograd_enabled():
            losses = [float(self.mean_loss(batch)) for batch in batches.held_out]
        return sum(losses) / len(losses) if all(map(math.isfinite, losses)) else math.inf

    def configure_optimizers(self) -> Any:
        parameters, rate = self.initializer.parameters(), self.settings.rate
        if not self.initializer.conditioned:
            return torch.optim.Adam(parameters, rate)
        optimizer = torch.optim.Adam(parameters, rate, betas=(0.9, 0.99))
        # It does not depend on max_steps, so that a run can be extended.
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda k: 1 / (1 + (k / _HALVING_STEPS) ** 2)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def optimizer_step(self, *arguments: Any, **options: Any) -> None:
        """Lightning runs ``training_step`` and the backward pass inside this call."""
        self.batch = self.batches.fresh(self.global_step, self.global_rank)
        with frozen(self.batch.oracle.problem):
            super().optimizer_step(*arguments, **options)

    def training_step(self, *_: Any) -> Tensor:
        number = self.global_step * self.trainer.world_size + self.global_rank
        loss = self.mean_loss(self.batch, number)
        return self.noted(loss, float(loss.detach()))

    def keep_if_best(self) -> dict[str, float]:
        loss = self.validation_loss(self.batches)
        if loss < self.best["loss"]:
            self.best = {"loss": loss, "weights": copied_weights(self.initializer)}
        return {"validation_loss": loss}

    @property
    def is_done(self) -> bool:
        """The paper's kind takes all its steps."""
        losses = [row["validation_loss"] for row in self.curves if "validation_loss" in row]
        since = len(losses) - 1 - losses.index(min(losses))
        return self.initializer.conditioned and since >= max(_PATIENCE, len(losses) / 2)

    def result(self) -> L2OInitializer:
        batches, initializer = self.batches, self.initializer.cpu()
        loss = self.curves[-1]["validation_loss"] = self.validation_loss(batches)
        losses = [row.get("training_loss", 0.0) for row in self.curves]
        overflowed = sum(not math.isfinite(value) for value in losses)
        diverged = overflowed or any(math.isinf(r.get("validation_loss", 0)) for r in self.curves)
        if diverged and not min(loss, self.best["loss"]) < self.curves[0]["validation_loss"]:
            raise TrainingError(
                f"Training failed: the loss {self.settings.loss_name} overflowed, in {overflowed} "
                f"of {len(losses) - 1} steps, and no weights beat the untrained ones. The layers "
                "diverge, or the loss has no lower bound away from the solved y. Lower "
                "learning_rate or the base steps, or use the loss residual."
            )
        if not loss < self.best["loss"]:
            initializer.load_state_dict(self.best["weights"])
        if initializer.conditioned and self.settings.steps is None:
            seen = [(one.oracle, one.start.x, one.start.y) for one in batches.held_out]
            initializer.calibrate(seen)
        return initializer
