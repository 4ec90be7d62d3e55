"""From a problem or a family to a trained initializer and its files.

``train_initializer`` claims the output folder, sets up the Lightning module of the chosen kind, and
fits it. The result is always read back from ``last.ckpt``, so a fresh run, a resumed one and one
that spawned processes all end in the same way.
"""

import inspect
import logging
import math
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import SLURMEnvironment, TorchElasticEnvironment
from pytorch_lightning.strategies import SingleDeviceStrategy
from pytorch_lightning.utilities import rank_zero_only

from gmoba_torch.core.budget import refusing_exhaustion, uninterrupted
from gmoba_torch.core.devices import resolve_device, seeded
from gmoba_torch.core.errors import InputError, require_count, require_known_keys
from gmoba_torch.core.output_folder import METRICS, claimed
from gmoba_torch.core.privacy import disguised
from gmoba_torch.core.storage import PathLike, write_csv
from gmoba_torch.derivatives.isolation import autograd_enabled
from gmoba_torch.fingerprint import require_resumable
from gmoba_torch.l2o.initializer import L2OInitializer
from gmoba_torch.l2o.sources import MOST_HELD_OUT, Draws, Source
from gmoba_torch.l2o.training import base, choice, score
from gmoba_torch.l2o.training.networks import AmortizedModule, CustomModule, RecurrentModule
from gmoba_torch.l2o.training.settings import Default, TrainingSettings, is_default, settings_for
from gmoba_torch.l2o.training.unrolled import UnrolledModule
from gmoba_torch.plotting import save_figure
from gmoba_torch.solving.solve import check_limits

CHECKPOINT, INITIALIZER = "last.ckpt", "initializer.safetensors"
FILES = (INITIALIZER, "curves.csv", "curves.png", METRICS)
_USUAL_STEPS = {"amortized": 5000, "recurrent": 500}  # at most, where no limit is given


@refusing_exhaustion("Training", "Lower batch_size or layers.")
def train_initializer(
    source: Source,
    settings: TrainingSettings | None = None,
    *,
    max_steps: int | None = Default(300),
    max_seconds: float | None = None,
    output_dir: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    device: str = "cpu",
    devices: int = 1,
    memory_gb: float | None = None,
    progress: bool | None = None,
    init: L2OInitializer | None = None,
    scored_members: int | None = None,
    **trainer_options: Any,
) -> L2OInitializer:
    """Train on fresh problems and preferences, and return the weights that validated best.

    Training ends by itself when the held-out members no longer gain. The result's ``metrics`` give
    its score on them.

    Args:
        source: a problem, a function from a ``torch.Generator`` to a problem, or a sequence of
            problems, of which a tenth is held out for validation.
        max_steps: by default 5,000 for the amortized kind, 500 for the recurrent, and else 300.
            With ``max_seconds``, there is no limit by default.
        max_seconds: the time for the whole training, a resumed run's earlier part included. The
            amortized and the recurrent kind fit their schedule to it, so their result then depends
            on the machine.
        output_dir: gets ``initializer.safetensors``, ``last.ckpt``, the metrics and the curves.
        resume: continue from the ``last.ckpt`` there, if there is one. Other data are refused.
        overwrite: replace an earlier training's files there, once this one has ended.
        devices: the number of DDP processes. Above 1, ``source`` must be picklable.
        init: a trained network to go on from, which stays as it is. Without ``settings``, its
            kind's are used.
        scored_members: the held-out members to solve for the score, however long that takes. By
            default up to eight, within 8% of ``max_seconds``.
        trainer_options: further arguments of Lightning's ``Trainer``, such as ``logger``.
    """
    began, settings = time.time(), settings_for(settings or TrainingSettings(), init)
    check_limits(max_seconds=max_seconds, memory_gb=memory_gb)
    max_steps = None if is_default(max_steps) else max_steps
    for name, count in {"max_steps": max_steps, "scored_members": scored_members}.items():
        if count is not None:
            require_count(name, count)
    seconds = (1 - base.CLOSING_SHARE) * (max_seconds or math.inf)
    require_count("devices", devices)
    place = resolve_device(device)
    if resume and output_dir is None:
        raise InputError("resume=True needs the output_dir of the earlier run.")
    with ExitStack() as stack:
        folder = output_dir
        if folder is None:
            folder = stack.enter_context(tempfile.TemporaryDirectory())
        claim = claimed(folder, "train", FILES, overwrite=overwrite, resume=resume)
        output = stack.enter_context(claim)
        stack.enter_context(autograd_enabled())
        stack.enter_context(seeded(settings.seed))
        last = output.progress / CHECKPOINT
        elsewhere = None if place.type == "cpu" else place
        stored = base.read_checkpoint(last) if output.resumes else {}
        earlier = stored.get("identity", {}) | stored.get("notes", {})
        if automatic := settings.kind == "auto":
            limits: Any = {"device": device, "memory_gb": memory_gb}
            trial = (
                partial(train_initializer, progress=progress, **limits) if devices == 1 else None
            )
            settings = choice.chosen(settings, source, earlier, trial, max_steps, max_seconds)
        if max_steps is None and max_seconds is None:
            max_steps = _USUAL_STEPS.get(settings.kind, 300)
        module = _module_type(settings)(settings, seconds, memory_gb)
        module.earlier = earlier
        module.set_up(source, elsewhere, init)
        module.identity |= {"devices": devices, "init": init and _checksum(init)}
        if network := module.identity["network"]:
            module.identity["network"] = disguised(network)
        if automatic and progress is not False and getattr(rank_zero_only, "rank", 0) == 0:
            print(f"Training {choice.described(module.initializer)}.", file=sys.stderr)
        done, module.earlier_seconds = stored.get("global_step", 0), stored.get("seconds", 0.0)
        family, probes = base.FamilyProbe(source, settings.seed, elsewhere), stored.get("probes")
        if stored:
            require_resumable(last, stored["identity"], module.identity)
        if probes:
            family.require_unchanged(last, probes)
        elif output_dir is not None:
            probes = family.take(seconds)
        module.began = began
        within = done < (max_steps or math.inf) and module.earlier_seconds < seconds
        if within and not stored.get("is_done"):
            with _quiet_lightning():
                books = base.Bookkeeping(last, output.folder, probes, progress)
                trainer = _trainer(place, devices, int(max_steps or -1), books, trainer_options)
                with uninterrupted(books.signals):
                    trainer.fit(module, ckpt_path=last if done else None, weights_only=True)
            stored = base.read_checkpoint(last)
            trainer.strategy.barrier()  # the first process may soon move the file
            writes, loggers = trainer.is_global_zero, trainer.loggers
        else:
            writes, loggers = devices == 1 or getattr(rank_zero_only, "rank", 0) == 0, []
        module.load_state_dict(stored["state_dict"])
        module.on_load_checkpoint(stored)
        initializer = module.finish(loggers)
        if output_dir is not None and writes:  # first, as the score may take long
            initializer.save(Path(output, INITIALIZER))
        draws = Draws(source, settings.seed, elsewhere, MOST_HELD_OUT)
        initializer.metrics = score.of_training(module, draws, scored_members)
        if output_dir is not None and writes:
            _, table, plot, _ = (Path(output, name) for name in FILES)
            output.write_metrics("train", initializer.metrics)
            write_csv(table, module.curves)
            save_figure(base.plot_curves(module.curves, settings), plot)
    return initializer


def _module_type(settings: TrainingSettings) -> type[base.TrainingModule]:
    if not settings.learns_fronts:
        return UnrolledModule
    if settings.network is not None:
        return CustomModule
    return AmortizedModule if settings.kind == "amortized" else RecurrentModule


def _checksum(network: L2OInitializer) -> str:
    return f"{sum(float(weight.detach().abs().sum()) for weight in network.parameters()):.5g}"


def _trainer(
    place: torch.device,
    devices: int,
    max_steps: int,
    books: base.Bookkeeping,
    options: dict[str, Any],
) -> pl.Trainer:
    # Spawning needs no script to run again, so it also serves notebooks and installed commands.
    launched = TorchElasticEnvironment.detect() or SLURMEnvironment.detect()
    strategy: Any = "ddp" if launched else "ddp_spawn"
    if devices == 1:
        indexed = place if place.type == "cpu" else torch.device(place.type, place.index or 0)
        strategy = SingleDeviceStrategy(indexed)
    defaults: dict[str, Any] = {
        "accelerator": place.type,
        "devices": [place.index] if place.index is not None and devices == 1 else devices,
        "strategy": strategy,
        "logger": False,
        "log_every_n_steps": 1,
    }
    given = options.get("callbacks") or []
    given = [given] if isinstance(given, pl.Callback) else given
    fixed: dict[str, Any] = {
        "max_steps": max_steps,
        "max_epochs": -1,
        "limit_val_batches": 0,  # the module validates by itself
        # An epoch is one step. With these, monitoring callbacks wait for the module's validations.
        "check_val_every_n_epoch": None,
        "val_check_interval": 1,
        "enable_checkpointing": any(isinstance(one, pl.callbacks.Checkpoint) for one in given),
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "default_root_dir": books.folder,
        "plugins": [base.SafeCheckpointIO()],
    }
    allowed = inspect.signature(pl.Trainer).parameters.keys() - fixed
    require_known_keys("The trainer", options, allowed)
    callbacks = [*given, books]  # last, so that it saves the step at which another one stops
    return pl.Trainer(**{**defaults, **options, **fixed, "callbacks": callbacks})


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    with ExitStack() as stack, warnings.catch_warnings():
        for logger in map(logging.getLogger, ("pytorch_lightning", "lightning_fabric")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.WARNING)
        warnings.filterwarnings("ignore", module="pytorch_lightning.utilities._pytree")
        yield
