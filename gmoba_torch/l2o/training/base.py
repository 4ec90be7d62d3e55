"""What the Lightning modules share: the curves, the best weights, the time and the checkpoint.

An epoch is one step, whose data depend only on its number. A module validates by itself, every
``validate_every`` steps, and tells Lightning's loggers and callbacks. A kind of network supplies
``set_up``, the step, ``keep_if_best`` and ``result``.

``last.ckpt`` is a Lightning checkpoint of plain data with our header, so reading it runs no code.
``Bookkeeping`` writes it atomically every few steps, and when a signal or the time limit ends the
run. It also holds a ``FamilyProbe`` of the members, so that a run resumes only on its own data.
"""

import io
import json
import math
import multiprocessing
import pickle
import time
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.io import TorchCheckpointIO
from torch import Tensor
from torch.utils._pytree import tree_map_only
from tqdm.auto import tqdm

from gmoba_torch.core.budget import ENDINGS, Held, handling
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.migrations import with_relative_loss
from gmoba_torch.core.storage import PathLike, check_header, format_header, write_atomically
from gmoba_torch.fingerprint import Probe, fingerprint, has_changed, probe, same_problem
from gmoba_torch.l2o.amortized.validation import Reference
from gmoba_torch.l2o.initializer import L2OInitializer
from gmoba_torch.l2o.sources import Draws, Source
from gmoba_torch.l2o.training.settings import TrainingSettings
from gmoba_torch.plotting import new_figure

_SCORING = 0.08  # of max_seconds
_REFERENCE_STEPS = 40  # without max_seconds, the solver gets these and two for each of training's


class TrainingModule(pl.LightningModule):
    """Trains an initializer, and keeps its best weights, curves and time in the checkpoint."""

    initializer: L2OInitializer
    save_every = 5  # steps
    clips = False  # whether the gradient is clipped to the length 1

    def __init__(self, settings: TrainingSettings, seconds: float, memory_gb: float | None) -> None:
        super().__init__()
        self.settings, self.max_seconds, self.memory_gb = settings, seconds, memory_gb
        self.identity = settings.identity()  # what a resumed run must share
        self.best: dict[str, Any] = {"loss": math.inf}
        self.curves: list[dict[str, Any]] = []
        # On the wall clock, which a spawned process shares.
        self.began, self.earlier_seconds = time.time(), 0.0
        self.set_aside = self.validation_seconds = 0.0
        self.earlier: dict[str, Any] = {}  # the identity and the notes of a run that is resumed
        self.notes: dict[str, Any] = {}  # what was chosen at the set-up, and must stay so
        self.stopped = False  # before its steps or its time ran out

    @property
    def seconds(self) -> float:
        """The time spent so far, also before any interruption, and any that is set aside."""
        return self.earlier_seconds + time.time() - self.began + self.set_aside

    def set_up(self, source: Source, device: torch.device | None, init: Any) -> None:
        """Check the family, and make the ``initializer``: a new one, or a copy of ``init``."""
        raise NotImplementedError

    def keep_if_best(self) -> dict[str, float]:
        """Validate the present weights, and give the figures for the curves."""
        raise NotImplementedError

    def result(self) -> L2OInitializer:
        """The best network. The last weights compete only here, so that stopping early changes
        no later result."""
        raise NotImplementedError

    @property
    def is_done(self) -> bool:
        """Whether the held-out members no longer gain."""
        return False

    def scoring_budget(self) -> tuple[float, float]:
        """The solver's steps and the seconds for solving held-out members."""
        steps = _REFERENCE_STEPS + 2 * self.curves[-1]["step"]
        return math.inf if self.max_seconds < math.inf else steps, _SCORING * self.max_seconds

    def solved_members(self) -> list[Reference] | None:
        """The held-out members that ``result`` has solved, if it solves any."""
        return None

    def noted(self, loss: Tensor, shown: float) -> Tensor:
        """What ``training_step`` returns, with ``shown`` on the curves and in the logger."""
        self.curves.append({"step": self.global_step + 1, "training_loss": shown})
        # Where nothing depends on a parameter, as at a stationary start, its gradient is 0.
        return loss + 0 * sum(parameter.sum() for parameter in self.initializer.parameters())

    def train_dataloader(self) -> list[int]:
        return [0]

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        for parameter in self.initializer.parameters():  # an overflow must not spoil the weights
            if parameter.grad is not None:
                parameter.grad.nan_to_num_(0.0, 0.0, 0.0)
        if self.clips:
            torch.nn.utils.clip_grad_norm_(self.initializer.parameters(), 1.0)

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
        if self.max_seconds < math.inf:  # the end also solves members
            self.validation_seconds += _SCORING * self.max_seconds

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
                if new := {k: v for k, v in row.items() if k not in old and v is not None}:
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
        at_limit = self.global_step == self.trainer.max_steps or self.seconds >= self.max_seconds
        stopped = self.trainer.should_stop and not (at_limit or self.is_done)
        checkpoint.update(format_header(KIND), identity=self.identity, stopped=stopped)
        checkpoint.update(notes=self.notes, is_done=self.is_done)
        checkpoint.update(best=self.best, curves=self.curves, seconds=self.seconds)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.best, self.curves = checkpoint["best"], checkpoint["curves"]
        self.stopped = checkpoint.get("stopped", False)


def copied_weights(network: L2OInitializer) -> dict[str, Tensor]:
    return {name: t.detach().cpu().clone() for name, t in network.state_dict().items()}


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


KIND = "training checkpoint"


class SafeCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        content = io.BytesIO()
        torch.save(tree_map_only(torch.Tensor, torch.Tensor.cpu, checkpoint), content)
        write_atomically(path, content.getvalue())


def read_checkpoint(path: PathLike) -> dict[str, Any]:
    """The checkpoint's contents. No code from the file is run."""
    try:
        stored = torch.load(io.BytesIO(Path(path).read_bytes()), "cpu", weights_only=True)
    except (RuntimeError, EOFError, ValueError, LookupError, pickle.UnpicklingError) as error:
        raise InputError(
            f"{path} is truncated, or is not a checkpoint of plain data. Restore it, or train "
            "anew without resume."
        ) from error
    check_header(path, KIND, stored if isinstance(stored, dict) else {})
    return with_relative_loss(stored)


_DRAWS_OF_A_SAMPLER = 64
_SHARE, _LEAST_SECONDS, _MOST_SECONDS = 0.05, 0.5, 20.0  # of the training's time, for a long list


class FamilyProbe:
    def __init__(self, source: Source, seed: int, device: torch.device | None) -> None:
        self.draws = Draws(source, seed, device, most_held_out=0)
        self.count = self.draws.count("training") or _DRAWS_OF_A_SAMPLER

    def take(self, training_seconds: float) -> str:
        """As JSON, which a checkpoint saves far faster than so many single numbers.

        The members come in a random order, so those that the time allows are a fair sample.
        """
        seconds = min(max(_SHARE * training_seconds, _LEAST_SECONDS), _MOST_SECONDS)
        end, members = time.monotonic() + seconds, list[tuple[str, Probe]]()
        while len(members) < self.count and not (members and time.monotonic() > end):
            problem = self.draws("training", len(members))
            members.append((fingerprint(problem), probe(problem)))
        return json.dumps({"count": self.count, "members": members})

    def require_unchanged(self, checkpoint: Path, taken: str) -> None:
        stored = json.loads(taken)
        remedy = "Train anew in another output_dir. init= goes on from the old network."
        if stored["count"] != self.count:
            raise InputError(f"{checkpoint} is from a family of another size. {remedy}")
        for number, (text, probed) in enumerate(stored["members"]):
            if self._differs(number, text, probed):
                which = "The problem" if self.count == 1 else self.draws.name("training", number)
                raise InputError(
                    f"{which} has other data or code than in the run of {checkpoint}. {remedy}"
                )

    def _differs(self, number: int, stored: str, probed: Probe) -> bool:
        draw = partial(self.draws, "training", number)
        now = fingerprint(draw())
        # A sampler that gives other tensors at each call proves nothing by them.
        if not same_problem(stored, now) and same_problem(now, fingerprint(draw())):
            return True
        return has_changed(probed, lambda: probe(draw()))


CLOSING_SHARE = 0.05  # of max_seconds, for the last validation and the files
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

    def on_save_checkpoint(self, trainer: pl.Trainer, module: Any, checkpoint: Any) -> None:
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
        ends = bool(self.signals.numbers) or module.seconds >= module.max_seconds or module.is_done
        trainer.should_stop |= trainer.strategy.reduce_boolean_decision(ends, all=False)
        step = trainer.global_step
        if trainer.should_stop or step % module.save_every == 0 or step in (1, trainer.max_steps):
            began = time.monotonic()
            trainer.save_checkpoint(self.path, weights_only=False)
            closing = _CLOSING_SAVES * (time.monotonic() - began) + module.validation_seconds
            # A large network or a slow validation needs more than the usual share to finish.
            module.set_aside = max(closing - CLOSING_SHARE * module.max_seconds, 0.0)

    def on_train_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self.bar.close()
        self._handlers.close()
