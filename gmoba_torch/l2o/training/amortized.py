"""The Lightning module of the amortized initializer."""

import copy
import math
import time
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

import gmoba_torch.l2o.amortized.network as network
from gmoba_torch.core.budget import Budget
from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.memory import require_memory
from gmoba_torch.core.weights import even_weights
from gmoba_torch.derivatives.batching import bytes_per_point
from gmoba_torch.derivatives.isolation import autograd_enabled
from gmoba_torch.derivatives.probing import warn_of_missing_gradients
from gmoba_torch.fingerprint import fingerprint
from gmoba_torch.l2o.amortized.context import ContextEncoder
from gmoba_torch.l2o.amortized.loss import batch_loss, draw_preferences
from gmoba_torch.l2o.amortized.members import Members
from gmoba_torch.l2o.amortized.pilot import rough_front, set_units
from gmoba_torch.l2o.amortized.soap import SOAP
from gmoba_torch.l2o.amortized.validation import held_out_values, shortfalls
from gmoba_torch.l2o.initializer import L2OInitializer
from gmoba_torch.l2o.sources import Draws, Source
from gmoba_torch.l2o.training.base import TrainingModule, copied_weights
from gmoba_torch.l2o.training.settings import TrainingSettings, is_default

_HELD_OUT = 24
_PILOTS, _COMPARED = 3, 8  # members that are roughly solved, and that are compared for ``check``
_FIRST_DRAWN = 256  # members whose contexts set the input's units
# Of max_seconds: for each pilot, and for a slow sampler before and during the training.
_PILOT_SHARE, _SET_UP_SHARE, _DRAWING_SHARE = 0.03, 0.05, 0.25
_USES = 5  # of each drawn member, on average
_FEWEST_ROWS, _BATCH_BYTES = 48, 2**25  # beyond these bytes, more rows cost their full time
_MOST_BATCHES = 6  # in one step, as each costs a lower solve of its own
_WARM_UP, _HALVING_STEPS = 30, 100
_AVERAGED = 0.1  # the share of the steps so far that the returned weights average over
_LONGEST_MOVE = 0.3  # times the rate: how far one step may move x, in units of its spread
_LAYERS_RATE = 0.1  # of the perceptrons' rate
_NOISE, _MOST_NOISE = 0.2, 0.1  # on a listed member's context: times √(features/members), at most


class AmortizedModule(TrainingModule):
    """Validates, and returns, a running average of the weights."""

    save_every = 100
    initializer: network.AmortizedInitializer

    def __init__(self, members: Members, settings: TrainingSettings, seconds: float) -> None:
        first = members.oracle(members("training", 0))
        set_up = Budget(0, _SET_UP_SHARE * seconds)
        count = members.draws.count("training")
        drawn = [members("training", k) for k in range(min(count or _COMPARED, _COMPARED))]
        members.check(drawn)
        while len(drawn) < min(count or _FIRST_DRAWN, members.kept) and set_up.time_spent < 1:
            drawn.append(members("training", len(drawn)))
        fronts = [
            rough_front(members.oracle(one), members.like, _PILOT_SHARE * seconds)
            for one in drawn[:_PILOTS]
        ]
        members.check(drawn[:_COMPARED], fronts[0].x, fronts[0].y)
        members.share_preconditioner(first)
        warn_of_missing_gradients(first, fronts[0].x, fronts[0].y)

        rows = max(_BATCH_BYTES // bytes_per_point(first), 1)
        fixed = len(draw_preferences(1, 0, first.m, make_generator()))
        size = settings.batch_size
        size = min(size, max(rows // (fixed + 1), _MOST_BATCHES)) if is_default(size) else size
        size = min(size, count or size, size if members.stackable else _MOST_BATCHES)
        self.size, self.drawn = int(size), len(drawn)
        self.probes = torch.stack([one.context for one in drawn[:_COMPARED]])
        self.inner = max(_FEWEST_ROWS // size - fixed, 1) if first.m > 1 else 0
        self.rows = self.size * (fixed + self.inner)
        most = max(size // 2, _MOST_BATCHES // 2)
        self.held_out = min(members.draws.count("validation") or _HELD_OUT, most)
        held_out = [members("validation", k) for k in range(self.held_out)]
        contexts = (torch.stack([one.context for one in part]) for part in (drawn, held_out))
        initializer = network.AmortizedInitializer(
            first.m,
            settings.layers,
            (first.x_layout, first.y_layout),
            ContextEncoder.fitted(members.shapes, *contexts),
            width=network.WIDTH,
            seed=settings.seed,
        )
        per_member = initializer.encoder.features / (count or math.inf)
        self.noise = min(_NOISE * math.sqrt(per_member), _MOST_NOISE)
        set_units(initializer, first, fronts, settings.steps)
        initializer.problem = "" if members.shapes else fingerprint(first.problem)
        identity = settings.identity() | {"problem": fingerprint(held_out[0].data.problem)}
        super().__init__(initializer, settings, identity)
        self.average = copy.deepcopy(initializer).requires_grad_(False)
        self.members = members
        self.history: list[Tensor] = []  # the held-out objectives at each validation
        self.falls_with_steps, self._drawing_seconds = True, 0.0

    @classmethod
    def on(
        cls,
        source: Source,
        settings: TrainingSettings,
        device: torch.device | None,
        seconds: float,
        memory_gb: float | None,
    ) -> "AmortizedModule":
        members = Members(Draws(source, settings.seed, device, _HELD_OUT))
        module = cls(members, settings, seconds)
        needed = module.rows * (1 + settings.layers) * bytes_per_point(members.first)
        remedy = "Lower batch_size or layers."
        require_memory(
            f"A step on {module.rows} points", needed, memory_gb, members.like.device, remedy
        )
        return module

    def setup(self, stage: str) -> None:
        device = self.trainer.strategy.root_device
        if device.type != "cpu":
            self.members.move_to(device)

    def configure_optimizers(self) -> Any:
        own = self.initializer
        perceptrons = [*own.for_x.parameters(), *own.for_y.parameters()]
        return SOAP([{"params": perceptrons}, {"params": [own.shared, own.per_layer]}], 0.0)

    def on_train_batch_start(self, *_: Any) -> None:
        # A schedule in steps does not depend on max_steps, so that a run can be extended.
        step = self.global_step + 1
        factor = 1 / (1 + step / _HALVING_STEPS) if self.falls_with_steps else 1.0
        if self.max_seconds < math.inf:
            left = self.trainer.strategy.broadcast(1 - self.seconds / self.max_seconds)
            factor = min(factor, max(left, 0.0))
        rate = self.settings.rate * min(step / _WARM_UP, 1) * factor
        groups = self.trainer.optimizers[0].param_groups
        groups[0]["lr"], groups[1]["lr"] = rate, _LAYERS_RATE * rate

    def _numbers(self, generator: torch.Generator) -> list[int]:
        """This step's members: any of a sequence, or a sampler's recent and new ones."""
        if count := self.members.draws.count("training"):
            return torch.randperm(count, generator=generator)[: self.size].tolist()
        if self.max_seconds == math.inf or self._drawing_seconds < _DRAWING_SHARE * self.seconds:
            self.drawn += math.ceil(self.size / _USES)
        ages = torch.randperm(min(self.drawn, self.members.kept), generator=generator)
        return (self.drawn - 1 - ages[: self.size]).tolist()

    def training_step(self, *_: Any) -> Tensor:
        generator = make_generator(self.settings.seed, "step", self.global_step, self.global_rank)
        began, like = time.monotonic(), self.members.like
        with autograd_enabled():
            chosen = [self.members("training", number) for number in self._numbers(generator)]
            self._drawing_seconds += time.monotonic() - began
            total, residuals = like.new_zeros(()), list[Tensor]()
            for batch in self.members.batches(chosen, _MOST_BATCHES):
                wanted = draw_preferences(
                    len(batch.contexts), self.inner, self.initializer.objectives, generator
                )
                contexts = self.initializer.encoder.jittered(batch.contexts, self.noise, generator)
                noisy = replace(batch, contexts=contexts)
                loss, residual = batch_loss(self.initializer, noisy, wanted.to(like))
                total, residuals = total + loss, [*residuals, residual]
        return self.noted(total / self.rows, float(torch.cat(residuals).mean()))

    def optimizer_step(self, *arguments: Any, **options: Any) -> None:
        """A trust region on the output. Where x is short, the rows' gradients agree, and a rate
        that suits a long x would swing the front's ends past each other."""
        own, like = self.initializer, self.members.like
        contexts = self.probes.to(like.device)
        wanted = even_weights(own.objectives + 1, own.objectives).repeat(len(contexts), 1).to(like)
        with torch.no_grad():
            before = own.output(contexts, wanted).z
            weights = [weight.clone() for weight in own.for_x.parameters()]
        super().optimizer_step(*arguments, **options)
        with torch.no_grad():
            moved = (own.output(contexts, wanted).z - before) / own.scale[: own.sizes[0]]
            longest = _LONGEST_MOVE * self.trainer.optimizers[0].param_groups[0]["lr"]
            undone = 1 - (longest / moved.square().mean().sqrt()).nan_to_num(1).clamp_max(1)
            for new, old in zip(own.for_x.parameters(), weights, strict=True):
                new.lerp_(old, undone.to(new))

    def backward(self, loss: Tensor, *_: Any, **__: Any) -> None:
        loss.backward(inputs=list(self.initializer.parameters()))  # not the problems' own

    def on_train_batch_end(self, *_: Any) -> None:
        share = 1 / (1 + _AVERAGED * self.global_step)
        for mean, new in zip(self.average.parameters(), self.initializer.parameters(), strict=True):
            mean.lerp_(new.detach(), share)
        super().on_train_batch_end()

    def keep_if_best(self) -> float:
        with autograd_enabled():
            held_out = [self.members("validation", k) for k in range(self.held_out)]
            batches = self.members.batches(held_out, _MOST_BATCHES)
            self.history.append(held_out_values(self.average, batches, self.members.like))
        # Better ends move the ranges, so the earlier fronts are judged anew.
        losses = shortfalls(torch.stack(self.history)).tolist()
        self.curves[-1]["validation_loss"] = losses[-1]
        validated = [row for row in self.curves if "validation_loss" in row]
        for row, loss in zip(validated, losses, strict=True):
            row["validation_loss"] = loss
        if "weights" not in self.best or losses[-1] <= losses[self.best["number"]]:
            self.best = {"number": len(losses) - 1, "weights": copied_weights(self.average)}
        self.best["loss"] = losses[self.best["number"]]
        return losses[-1]

    def result(self) -> L2OInitializer:
        if "validation_loss" not in self.curves[-1]:
            self.to(self.members.like.device).keep_if_best()
        self.initializer.load_state_dict(self.best["weights"])
        self.initializer.training_seconds = self.seconds
        return self.initializer.cpu()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint.update(history=self.history, drawn=self.drawn)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.history, self.drawn = checkpoint["history"], checkpoint["drawn"]
