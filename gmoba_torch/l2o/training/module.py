"""The Lightning module of the paper's and the conditioned initializer."""

import math
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.errors import TrainingError
from gmoba_torch.derivatives.isolation import autograd_enabled
from gmoba_torch.l2o.batches import StartBatch, StartBatches, frozen, reference
from gmoba_torch.l2o.initializer import L2OInitializer
from gmoba_torch.l2o.sources import Source
from gmoba_torch.l2o.training.base import TrainingModule, copied_weights
from gmoba_torch.l2o.training.settings import TrainingSettings
from gmoba_torch.l2o.unroll import output_loss

_HALVING_STEPS = 150  # the conditioned network's learning rate has halved after this many


class L2OModule(TrainingModule):
    def __init__(
        self,
        initializer: L2OInitializer,
        source: Source,
        settings: TrainingSettings,
        identity: dict[str, Any],
        leverage: list[float],
    ) -> None:
        super().__init__(initializer, settings, identity)
        self.leverage = leverage
        self._source = [source]  # in a list, so that the problem's data stay out of the checkpoint
        self._batches: StartBatches | None = None
        self._freezing = ExitStack()

    @property
    def batches(self) -> StartBatches:
        if self._batches is None:  # made late, in the process and on the device that trains
            device = None if self.device.type == "cpu" else self.device
            with autograd_enabled():
                self._batches = StartBatches(
                    self._source[0], self.settings.batch_size, self.settings.seed, device
                )
        return self._batches

    def mean_loss(self, batch: StartBatch, number: int | None = None) -> Tensor:
        """The loss over a batch's starts; differentiable for a training step's ``number``."""
        network, training = self.initializer, number is not None
        first_draw = (number or 0) * (network.layers + 1)
        end = network.unroll(
            batch.oracle,
            batch.start,
            differentiable=training,
            recompute=bool(self.settings.recompute),
            first_draw=first_draw,
            pace=batch.pace if network.conditioned else None,
        )
        oracle = batch.oracle.drawing(first_draw + network.layers) if training else batch.oracle
        name, weights = self.settings.loss_name, network.weights(end.preference)
        return output_loss(
            name, oracle, end, weights, self.leverage, differentiable=training
        ).mean()

    def validation_loss(self, batches: StartBatches) -> float:
        """The loss on the held-out starts; infinite if the network diverges there."""
        with autograd_enabled():
            losses = [float(self.mean_loss(batch)) for batch in batches.held_out]
        return sum(losses) / len(losses) if all(map(math.isfinite, losses)) else math.inf

    val_dataloader = test_dataloader = TrainingModule.train_dataloader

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

    def training_step(self, *_: Any) -> Tensor:
        batch = self.batches.fresh(self.global_step, self.global_rank)
        self._freezing.enter_context(frozen(batch.oracle.problem))
        number = self.global_step * self.trainer.world_size + self.global_rank
        loss = self.mean_loss(batch, number)
        return self.noted(loss, float(loss.detach()))

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        super().on_before_optimizer_step(optimizer)
        if self.initializer.conditioned:
            torch.nn.utils.clip_grad_norm_(self.initializer.parameters(), 1.0)

    def validation_step(self, *_: Any) -> None:
        self.log("validation_loss", self.validation_loss(self.batches), batch_size=1)

    test_step = validation_step

    def keep_if_best(self) -> dict[str, float]:
        loss = self.validation_loss(self.batches)
        if loss < self.best["loss"]:
            self.best = {"loss": loss, "weights": copied_weights(self.initializer)}
        return {"validation_loss": loss}

    def result(self) -> L2OInitializer:
        batches, initializer = self.batches, self.initializer.cpu()
        loss = self.curves[-1]["validation_loss"] = self.validation_loss(batches)
        losses = [row.get("training_loss", 0.0) for row in self.curves]
        overflowed = sum(not math.isfinite(own) for own in losses)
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
            initializer.trained_on = reference(seen, initializer.even_weights())
        return initializer

    def release(self) -> None:
        self._freezing.close()
