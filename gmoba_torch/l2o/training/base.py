"""What the Lightning modules share. An epoch is one step, whose data depend only on its number."""

import math
import time
from typing import Any

import pytorch_lightning as pl
from torch import Tensor

from gmoba_torch.l2o.initializer import L2OInitializer
from gmoba_torch.l2o.training.checkpoint import stamped
from gmoba_torch.l2o.training.settings import TrainingSettings


class TrainingModule(pl.LightningModule):
    """Trains an initializer, and keeps its best weights, curves and time in the checkpoint."""

    save_every = 5  # steps

    def __init__(
        self, initializer: L2OInitializer, settings: TrainingSettings, identity: dict[str, Any]
    ) -> None:
        super().__init__()
        self.initializer, self.settings, self.identity = initializer, settings, identity
        self.best: dict[str, Any] = {"loss": math.inf}
        self.curves: list[dict[str, float]] = []
        # On the wall clock, which a spawned process shares.
        self.began, self.earlier_seconds, self.max_seconds = time.time(), 0.0, math.inf

    @property
    def seconds(self) -> float:
        """The time spent so far, also before any interruption."""
        return self.earlier_seconds + time.time() - self.began

    def keep_if_best(self) -> float:
        """Validate the present weights, and note the result on the last row of the curves."""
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
        self.log("training_loss", shown, batch_size=1)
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
        if not self.curves:
            self.curves.append({"step": 0})
            self.keep_if_best()

    def on_train_batch_end(self, *_: Any) -> None:
        # By the step, as Lightning's own count of epochs can shift on resuming.
        if self.global_step % self.settings.validate_every == 0:
            self.log("validation_loss", self.keep_if_best(), batch_size=1)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        own = {"best": self.best, "curves": self.curves, "seconds": self.seconds}
        stamped(checkpoint, identity=self.identity, **own)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.best, self.curves = checkpoint["best"], checkpoint["curves"]


def copied_weights(network: L2OInitializer) -> dict[str, Tensor]:
    return {name: t.detach().cpu().clone() for name, t in network.state_dict().items()}
