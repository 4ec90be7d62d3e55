"""A Lightning callback that learns the weights of data sources or tasks."""

import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pytorch_lightning as pl
from torch import Tensor

from gmoba_torch.core.errors import InputError
from gmoba_torch.integrations.weights import LearntWeights, Losses

__all__ = ["SourceWeights"]

_MARKS = "_source_weights_marks"  # a reference to the module could not be pickled or compared


class SourceWeights(pl.Callback):
    """Learns how much each data source or task should count, during one ordinary training.

    Pass it in the trainer's ``callbacks``, and return ``loss(self, batch)`` from ``training_step``.
    The shares are logged as ``weight/NAME``, and kept in Lightning's checkpoints.

    Args:
        sources: their names, or their number.
        lower: from the module and a training batch, the loss of each source [sources], or a pair
            of each row's loss and its source's number or name, both [rows].
        upper: from the module and a batch of ``goals``, one loss or several.
        goals: a loader of held-out data.
        preference: the weights of ``upper``'s losses; equal by default.
        every: the optimizer steps between two looks at the goals. A look costs under two steps.
        lr: how fast the weights move. With 0, they stay equal.
    """

    def __init__(
        self,
        sources: int | Sequence[str],
        lower: Callable[[Any, Any], Losses],
        upper: Callable[[Any, Any], Any],
        goals: Iterable[Any],
        *,
        preference: Any = None,
        every: int = 5,
        lr: float = 0.3,
    ) -> None:
        if goals is None or _is_empty(goals):
            raise InputError("goals is empty. Give a loader of held-out data.")
        self._weights = LearntWeights(sources, [goals], preference, every, lr)
        self._lower, self._upper, self._used = lower, upper, False
        self._mark = ""  # of the module that it was last set up for

    @property
    def shares(self) -> dict[str, float]:
        """Each source's weight, as a share of 1."""
        return self._weights.shares

    def loss(self, module: pl.LightningModule, batch: Any) -> Tensor:
        """The weighted training loss."""
        trainer, self._used = module.trainer, True
        listed = any(callback is self for callback in trainer.callbacks)  # type: ignore[attr-defined]
        # The Tuner sets the callbacks aside for its trial runs, which must not move the weights.
        if not listed and self._mark not in vars(module).get(_MARKS, ()):
            raise InputError("Pass this SourceWeights in the Trainer's callbacks too.")
        if trainer.training and listed:
            self._weights.update(
                module,
                trainer.optimizers,
                lambda: self._lower(module, batch),
                lambda goal: self._upper(module, _through_hooks(module, goal)),
                # global_step counts each optimizer's steps apart.
                trainer.fit_loop.epoch_loop._batches_that_stepped,
                self._total,
            )
        return self._weights.weighted(self._lower(module, batch))

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        """Another module than the last one starts with equal shares."""
        another = stage == "fit" and self._mark not in ("", *vars(pl_module).get(_MARKS, ()))
        self._weights.begin(anew=another)
        if stage == "fit":
            self._mark = uuid.uuid4().hex
            vars(pl_module).setdefault(_MARKS, []).append(self._mark)

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """Note the run's length, over which the weights' steps shrink."""
        self._total = trainer.estimated_stepping_batches

    def on_train_batch_end(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, *_: Any
    ) -> None:
        """Log the shares."""
        if not self._used:
            raise InputError("SourceWeights has no effect. Return its loss from training_step.")
        pl_module.log_dict({f"weight/{name}": share for name, share in self.shares.items()})

    def state_dict(self) -> dict[str, Any]:
        """What Lightning stores in a checkpoint."""
        average = {"average": [mean.cpu().clone() for mean in self._weights.average]}
        return self._weights.state_dict() | average

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from a checkpoint."""
        self._weights.load_state_dict(state_dict)
        self._weights.average = list(state_dict.get("average", ()))


def _is_empty(loader: Any) -> bool:
    try:
        return not len(loader)
    except TypeError:  # a stream has no length
        return False


def _through_hooks(module: pl.LightningModule, batch: Any) -> Any:
    """As Lightning prepares a training batch."""
    batch = module.trainer.precision_plugin.convert_input(batch)
    batch = module._on_before_batch_transfer(batch, dataloader_idx=0)
    return module.trainer.strategy.batch_to_device(batch, dataloader_idx=0)
