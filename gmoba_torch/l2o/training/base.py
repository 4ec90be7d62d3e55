"""What the Lightning modules share. An epoch is one step, whose data depend only on its number."""

import copy
import math
import time
from collections.abc import Sequence
from typing import Any, TypeVar

import pytorch_lightning as pl
import torch
from torch import Tensor

from gmoba_torch.l2o.initializer import L2OInitializer
from gmoba_torch.l2o.training.checkpoint import stamped
from gmoba_torch.l2o.training.settings import TrainingSettings

Network = TypeVar("Network", bound=L2OInitializer)


class TrainingModule(pl.LightningModule):
    """Trains an initializer, and keeps its best weights, curves and time in the checkpoint."""

    save_every = 5  # steps

    def __init__(
        self, initializer: L2OInitializer, settings: TrainingSettings, identity: dict[str, Any]
    ) -> None:
        super().__init__()
        self.initializer, self.settings, self.identity = initializer, settings, identity
        self.best: dict[str, Any] = {"loss": math.inf}
        self.curves: list[dict[str, Any]] = []
        # On the wall clock, which a spawned process shares.
        self.began, self.earlier_seconds, self.max_seconds = time.time(), 0.0, math.inf
        self.set_aside = self.validation_seconds = 0.0
        self.stopped = False  # before its steps or its time ran out

    @property
    def seconds(self) -> float:
        """The time spent so far, also before any interruption, and any that is set aside."""
        return self.earlier_seconds + time.time() - self.began + self.set_aside

    def keep_if_best(self) -> dict[str, float]:
        """Validate the present weights, and give the figures for the curves."""
        raise NotImplementedError

    def result(self) -> L2OInitializer:
        """The best network. The last weights compete only here, so that stopping early changes
        no later result."""
        raise NotImplementedError

    def release(self) -> None:
        """Undo what a step that did not finish has done to the problem."""

    def noted(self, loss: Tensor, shown: float) -> Tensor:
        """What ``training_step`` returns, with ``shown`` on the curves and in the logger."""
        self.curves.append({"step": self.global_step + 1, "training_loss": shown})
        # Where nothing depends on a parameter, as at a stationary start, its gradient is 0.
        return loss + 0 * sum(parameter.sum() for parameter in self.initializer.parameters())

    def train_dataloader(self) -> list[int]:
        return [0]

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        self.release()
        for parameter in self.initializer.parameters():  # an overflow must not spoil the weights
            if parameter.grad is not None:
                parameter.grad.nan_to_num_(0.0, 0.0, 0.0)

    def on_train_start(self) -> None:
        for stopper in self.trainer.early_stopping_callbacks:  # an epoch brings no new loss
            stopper._check_on_train_epoch_end = False
        if not self.curves:
            for logger in self.loggers:
                logger.log_hyperparams(self.identity)
            began = time.monotonic()
            self.curves.append({"step": 0, **self.keep_if_best()})
            self.validation_seconds = time.monotonic() - began
            self._log_last_row()

    def on_train_batch_end(self, *_: Any) -> None:
        # By the step, as Lightning's own count of epochs can shift on resuming.
        if self.global_step % self.settings.validate_every == 0:
            self.curves[-1].update(self.keep_if_best())
        self._log_last_row()

    def finish(self, loggers: Sequence[Any]) -> L2OInitializer:
        """The ``result``. The loggers get the figures that it adds to the curves."""
        logged = [set(row) for row in self.curves]
        initializer = self.result().eval()
        initializer.zero_grad()
        initializer.training_seconds = self.seconds - self.set_aside
        for logger in loggers:
            for row, old in zip(self.curves, logged, strict=True):
                if new := {k: own for k, own in row.items() if k not in old and own is not None}:
                    logger.log_metrics(new, int(row["step"]))
            logger.finalize("success")
        return initializer

    def _log_last_row(self) -> None:
        """For loggers and callbacks. ``self.log`` would round the figures and shift their step."""
        figures = {name: value for name, value in self.curves[-1].items() if name != "step"}
        self.trainer.callback_metrics.update({k: torch.tensor(v) for k, v in figures.items()})
        for logger in self.loggers:
            logger.log_metrics(figures, int(self.curves[-1]["step"]))
        if "validation_loss" in figures:
            for callback in self.trainer.callbacks:  # type: ignore[attr-defined]
                callback.on_validation_end(self.trainer, self)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        own = {"best": self.best, "curves": self.curves, "seconds": self.seconds}
        at_limit = self.global_step == self.trainer.max_steps or self.seconds >= self.max_seconds
        stopped = self.trainer.should_stop and not at_limit
        stamped(checkpoint, identity=self.identity, stopped=stopped, **own)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.best, self.curves = checkpoint["best"], checkpoint["curves"]
        self.stopped = checkpoint.get("stopped", False)


def trainable_copy(network: Network) -> Network:
    """On the CPU. The given one stays as it is."""
    return copy.deepcopy(network).cpu().requires_grad_()


def copied_weights(network: L2OInitializer) -> dict[str, Tensor]:
    return {name: t.detach().cpu().clone() for name, t in network.state_dict().items()}
