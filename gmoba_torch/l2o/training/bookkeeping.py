"""The checkpoint, the time limit, signals and the progress bar of a training run.

The plot of a training run's curves.
"""

import multiprocessing
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from tqdm.auto import tqdm

from gmoba_torch.core.budget import ENDINGS, Held, handling
from gmoba_torch.l2o.training.settings import TrainingSettings
from gmoba_torch.plotting import new_figure

CLOSING_SHARE = 0.03  # of max_seconds, for the last validation and the files
_CLOSING_SAVES = 3  # the last checkpoint, reading it back, and the network's own file


class Forwarded(Held):
    """Also tells the processes that this one spawned to stop."""

    def __call__(self, number: int, frame: Any) -> None:
        super().__call__(number, frame)
        for child in multiprocessing.active_children():
            child.terminate()


class Bookkeeping(pl.Callback):
    """Writes ``last.ckpt`` as training goes and on a signal, and shows one bar for the run."""

    def __init__(self, path: Path, folder: Path, probes: str | None, progress: bool | None) -> None:
        self.path, self.progress, self.signals = path, progress, Forwarded()
        self.folder, self.probes = folder, probes  # for the loggers, and of the training's data

    def on_save_checkpoint(
        self, trainer: pl.Trainer, module: Any, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["probes"] = self.probes

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        # In place of Lightning's handlers, which end a step halfway and exit with 0 or 1.
        self._handlers = ExitStack()
        self._handlers.enter_context(handling(self.signals, *ENDINGS))
        hidden = None if self.progress is None else not self.progress
        self.bar = tqdm(
            desc="Training",
            total=trainer.max_steps if trainer.max_steps > 0 else None,
            initial=trainer.global_step,
            unit="step",
            leave=False,
            disable=hidden if trainer.is_global_zero else True,
        )

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        self.bar.set_postfix(best=module.best["loss"], refresh=False)
        self.bar.update()
        trainer.should_stop |= trainer.strategy.reduce_boolean_decision(
            bool(self.signals.numbers) or module.seconds >= module.max_seconds, all=False
        )
        if (
            trainer.should_stop
            or trainer.global_step % module.save_every == 0
            or trainer.global_step in (1, trainer.max_steps)
        ):
            began = time.monotonic()
            trainer.save_checkpoint(self.path, weights_only=False)
            closing = _CLOSING_SAVES * (time.monotonic() - began) + module.validation_seconds
            # A large network or a slow validation needs more than the usual share to finish.
            module.set_aside = max(closing - CLOSING_SHARE * module.max_seconds, 0.0)

    def on_train_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self.bar.close()
        self._handlers.close()


_FOR_FRONTS = {
    "training_loss": "training: scaled gradient",
    "validation_loss": "held out: loss, against the first network's",
    "validation_hypervolume": "held out: share of the solved hypervolume",
    "validation_violation": "held out: violation before the repair",
    "validation_infeasible": "held out: share infeasible after it",
}
_FOR_STEPS = {"training_loss": "training", "validation_loss": "validation"}


def plot_curves(curves: Sequence[dict[str, float]], settings: TrainingSettings) -> Any:
    """The training and validation figures against the step."""
    figure = new_figure()
    axes = figure.add_subplot(xlabel="step")
    for name, label in (_FOR_FRONTS if settings.learns_fronts else _FOR_STEPS).items():
        style: Any = {"alpha": 0.5} if name == "training_loss" else {"marker": "o", "markersize": 4}
        if rows := [(row["step"], row[name]) for row in curves if row.get(name) is not None]:
            axes.plot(*zip(*rows, strict=True), label=label, **style)
    if settings.learns_fronts:
        axes.set_yscale("symlog", linthresh=1e-2)
    else:
        axes.set(ylabel=f"loss ({settings.loss_name})")
    axes.grid(alpha=0.25)
    axes.legend(fontsize="small")
    return figure
