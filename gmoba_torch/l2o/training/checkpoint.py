"""``last.ckpt``, from which a training resumes exactly.

It is a Lightning checkpoint of plain data with our header, so reading it runs no code.
``Bookkeeping`` writes it atomically every few steps, and when a signal or the time limit ends the
run. It also holds a ``FamilyProbe`` of the members, so that a run resumes only on its own data.
"""

import io
import json
import multiprocessing
import pickle
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.io import TorchCheckpointIO
from torch.utils._pytree import tree_map_only
from tqdm.auto import tqdm

from gmoba_torch.core.budget import ENDINGS, Held, handling
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.migrations import with_relative_loss
from gmoba_torch.core.storage import PathLike, check_header, write_atomically
from gmoba_torch.fingerprint import Probe, fingerprint, has_changed, probe, same_problem
from gmoba_torch.l2o.sources import Draws, Source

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
        trainer.should_stop |= trainer.strategy.reduce_boolean_decision(
            bool(self.signals.numbers) or module.seconds >= module.max_seconds, all=False
        )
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
