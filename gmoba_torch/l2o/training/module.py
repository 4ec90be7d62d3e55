"""The Lightning module. An epoch is one step, whose data depend only on the step's number."""

import math
import multiprocessing
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor
from tqdm.auto import tqdm

from gmoba_torch.core.signals import ENDINGS, Held, handling
from gmoba_torch.derivatives.isolation import autograd_enabled
from gmoba_torch.l2o.episodes import Episode, Episodes, Source, frozen
from gmoba_torch.l2o.initializer import L2OInitializer
from gmoba_torch.l2o.losses import output_loss
from gmoba_torch.l2o.training.checkpoint import stamped
from gmoba_torch.l2o.training.settings import TrainingSettings

_SAVE_EVERY = 5
_HALVING_STEPS = 150  # the conditioned network's learning rate has halved after this many


class L2OModule(pl.LightningModule):
    """Trains an initializer, and keeps its best weights and its curves in the checkpoint."""

    def __init__(
        self,
        initializer: L2OInitializer,
        source: Source,
        settings: TrainingSettings,
        identity: dict[str, Any],
        leverage: list[float],
    ) -> None:
        super().__init__()
        self.initializer, self.settings, self.identity = initializer, settings, identity
        self.leverage = leverage
        self._source = [source]  # in a list, so that the problem's data stay out of the checkpoint
        self._episodes: Episodes | None = None
        self._freezing = ExitStack()
        self.best: dict[str, Any] = {"loss": math.inf}
        self.curves: list[dict[str, float]] = []

    @property
    def episodes(self) -> Episodes:
        if self._episodes is None:  # made late, in the process and on the device that trains
            device = None if self.device.type == "cpu" else self.device
            with autograd_enabled():
                self._episodes = Episodes(
                    self._source[0], self.settings.batch_size, self.settings.seed, device
                )
        return self._episodes

    def mean_loss(self, episode: Episode, number: int | None = None) -> Tensor:
        """The loss over an episode's starts; differentiable for a training step's ``number``."""
        network, training = self.initializer, number is not None
        first_draw = (number or 0) * (network.layers + 1)
        end = network.unroll(
            episode.oracle,
            episode.start,
            differentiable=training,
            recompute=bool(self.settings.recompute),
            first_draw=first_draw,
            pace=episode.pace if network.conditioned else None,
        )
        oracle = episode.oracle.drawing(first_draw + network.layers) if training else episode.oracle
        name, weights = self.settings.loss_name, network.weights(end.preference)
        return output_loss(
            name, oracle, end, weights, self.leverage, differentiable=training
        ).mean()

    def validation_loss(self, episodes: Episodes) -> float:
        """The loss on the held-out starts; infinite if the network diverges there."""
        with autograd_enabled():
            losses = [float(self.mean_loss(episode)) for episode in episodes.held_out]
        return sum(losses) / len(losses) if all(map(math.isfinite, losses)) else math.inf

    def train_dataloader(self) -> list[int]:
        return [0]

    val_dataloader = test_dataloader = train_dataloader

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
        episode = self.episodes.fresh(self.global_step, self.global_rank)
        self._freezing.enter_context(frozen(episode.oracle.problem))
        number = self.global_step * self.trainer.world_size + self.global_rank
        loss = self.mean_loss(episode, number)
        self.curves.append({"step": self.global_step + 1, "training_loss": float(loss.detach())})
        self.log("training_loss", self.curves[-1]["training_loss"], batch_size=1)
        # Where nothing depends on a parameter, as at a stationary start, its gradient is 0.
        return loss + 0 * sum(parameter.sum() for parameter in self.initializer.parameters())

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        self._freezing.close()
        parameters = list(self.initializer.parameters())
        for parameter in parameters:  # an episode that overflows must not spoil the weights
            if parameter.grad is not None:
                parameter.grad.nan_to_num_(0.0, 0.0, 0.0)
        if self.initializer.conditioned:
            torch.nn.utils.clip_grad_norm_(parameters, 1.0)

    def on_train_start(self) -> None:
        if not self.curves:
            self.curves.append({"step": 0})
            self.keep_if_best()

    def on_train_batch_end(self, *_: Any) -> None:
        # By the step, as Lightning's own count of epochs can shift on resuming.
        if self.global_step % self.settings.validate_every == 0:
            self.log("validation_loss", self.keep_if_best(), batch_size=1)

    def validation_step(self, *_: Any) -> None:
        self.log("validation_loss", self.validation_loss(self.episodes), batch_size=1)

    test_step = validation_step

    def keep_if_best(self) -> float:
        """Validate the present weights, and note the result on the last row of the curves."""
        loss = self.curves[-1]["validation_loss"] = self.validation_loss(self.episodes)
        if loss < self.best["loss"]:
            weights = {
                name: t.detach().cpu().clone() for name, t in self.initializer.state_dict().items()
            }
            self.best = {"loss": loss, "weights": weights}
        return loss

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stamped(checkpoint, identity=self.identity, best=self.best, curves=self.curves)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.best, self.curves = checkpoint["best"], checkpoint["curves"]

    def release(self) -> None:
        """Unfreeze the problem after a step that did not finish."""
        self._freezing.close()


class Forwarded(Held):
    """Also tells the processes that this one spawned to stop."""

    def __call__(self, number: int, frame: Any) -> None:
        super().__call__(number, frame)
        for child in multiprocessing.active_children():
            child.terminate()


class Bookkeeping(pl.Callback):
    """Writes ``last.ckpt`` as training goes and on a signal, and shows one bar for the run."""

    def __init__(self, path: Path, progress: bool | None) -> None:
        self.path, self.progress, self.signals = path, progress, Forwarded()

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        # In place of Lightning's handlers, which end a step halfway and exit with 0 or 1.
        self._handlers = ExitStack()
        self._handlers.enter_context(handling(self.signals, *ENDINGS))
        hidden = None if self.progress is None else not self.progress
        self.bar = tqdm(
            desc="Training",
            total=trainer.max_steps,
            initial=trainer.global_step,
            unit="step",
            leave=False,
            disable=hidden if trainer.is_global_zero else True,
        )

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        self.bar.set_postfix(best=module.best["loss"], refresh=False)
        self.bar.update()
        trainer.should_stop |= trainer.strategy.reduce_boolean_decision(
            bool(self.signals.numbers), all=False
        )
        if (
            trainer.should_stop
            or trainer.global_step % _SAVE_EVERY == 0
            or trainer.global_step in (1, trainer.max_steps)
        ):
            trainer.save_checkpoint(self.path, weights_only=False)

    def on_train_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self.bar.close()
        self._handlers.close()
