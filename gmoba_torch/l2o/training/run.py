"""From a problem or a family to a trained initializer and its files."""

import dataclasses
import inspect
import logging
import math
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import SLURMEnvironment, TorchElasticEnvironment

from gmoba_torch.core.devices import resolve_device, seeded
from gmoba_torch.core.errors import InputError, require_count, require_known_keys, require_number
from gmoba_torch.core.figures import new_figure, save_figure
from gmoba_torch.core.memory import require_memory
from gmoba_torch.core.signals import uninterrupted
from gmoba_torch.core.storage import PathLike, require_same_run, require_writable, write_csv
from gmoba_torch.derivatives.batching import bytes_per_point
from gmoba_torch.derivatives.isolation import autograd_enabled
from gmoba_torch.l2o.calibration import reference
from gmoba_torch.l2o.episodes import Episodes, Source
from gmoba_torch.l2o.initializer import L2OInitializer
from gmoba_torch.l2o.training.checkpoint import SafeCheckpointIO, read_checkpoint
from gmoba_torch.l2o.training.module import Bookkeeping, L2OModule
from gmoba_torch.l2o.training.settings import TrainingSettings
from gmoba_torch.problem import fingerprint

CHECKPOINT, INITIALIZER = "last.ckpt", "initializer.safetensors"
_RECOMPUTE_ABOVE = 2**29
_BYTES_PER_LAYER = 200_000  # autograd's own nodes, whatever the size of the problem


def train_initializer(
    source: Source,
    settings: TrainingSettings | None = None,
    *,
    max_steps: int = 300,
    output_dir: PathLike | None = None,
    resume: bool = False,
    device: str = "cpu",
    devices: int = 1,
    memory_gb: float | None = None,
    progress: bool | None = None,
    **trainer_options: Any,
) -> L2OInitializer:
    """Train with Adam on fresh starts and Dirichlet preferences, and return the best weights.

    Args:
        source: a problem, or a function from a ``torch.Generator`` to a problem.
        output_dir: gets ``initializer.safetensors``, ``last.ckpt`` and the curves.
        resume: continue from the ``last.ckpt`` there, if there is one.
        devices: the number of DDP processes. Above 1, ``source`` must be picklable.
        trainer_options: further arguments of Lightning's ``Trainer``, such as ``logger``.
    """
    settings = settings or TrainingSettings()
    require_count("max_steps", max_steps)
    require_count("devices", devices)
    if memory_gb is not None:
        require_number("memory_gb", memory_gb)
    place = resolve_device(device)
    if resume and output_dir is None:
        raise InputError("resume=True needs the output_dir of the earlier run.")
    with tempfile.TemporaryDirectory() as scratch, autograd_enabled(), seeded(settings.seed):
        folder = Path(scratch if output_dir is None else output_dir).absolute()
        require_writable(folder)
        last = folder / CHECKPOINT
        episodes = Episodes(
            source, settings.batch_size, settings.seed, None if place.type == "cpu" else place
        )
        module = new_module(episodes, _within_memory(settings, episodes, memory_gb), devices)
        done = _steps_done(last, module.identity, resume)
        if done < max_steps:
            with _quiet_lightning():
                books = Bookkeeping(last, progress)
                trainer = _trainer(place, devices, max_steps, books, trainer_options)
                try:
                    with uninterrupted(books.signals):
                        trainer.fit(module, ckpt_path=last if done else None, weights_only=True)
                finally:
                    module.release()
            writes = trainer.is_global_zero
        else:
            writes = True
        initializer = _best_initializer(module, episodes, read_checkpoint(last))
        if output_dir is not None and writes:
            initializer.save(folder / INITIALIZER)
            write_csv(folder / "curves.csv", module.curves)
            save_figure(_plot(module.curves, settings.loss_name), folder / "curves.png")
    return initializer


def _within_memory(
    settings: TrainingSettings, episodes: Episodes, memory_gb: float | None
) -> TrainingSettings:
    episode = episodes.held_out[0]
    per_layer = _BYTES_PER_LAYER + settings.batch_size * bytes_per_point(episode.oracle)
    recompute = settings.recompute
    if recompute is None:
        recompute = settings.layers * per_layer > _RECOMPUTE_ABOVE
    kept = 2 * math.isqrt(settings.layers) if recompute else settings.layers
    remedy = "Lower batch_size or layers" + ("." if recompute else ", or set recompute.")
    require_memory(
        f"Training {settings.layers} layers",
        kept * per_layer,
        memory_gb,
        episode.start.x.device,
        remedy,
    )
    return dataclasses.replace(settings, recompute=recompute)


def new_module(episodes: Episodes, settings: TrainingSettings, devices: int) -> L2OModule:
    episodes.require_finite()
    oracle = episodes.held_out[0].oracle
    scale = episodes.objective_scale() if settings.kind == "conditioned" else torch.ones(oracle.m)
    estimated, leverage = episodes.calibration(scale)
    steps = estimated if settings.steps is None else list(settings.steps)
    initializer = L2OInitializer(
        oracle.m, settings.layers, settings.kind, steps, seed=settings.seed
    )
    initializer.objective_scale.copy_(scale)
    identity = {
        **{
            name: getattr(settings, name)
            for name in ("kind", "layers", "batch_size", "validate_every", "seed")
        },
        "loss": settings.loss_name,
        "learning_rate": float(settings.rate),
        "steps": None if settings.steps is None else [float(step) for step in steps],
        "devices": devices,
        "problem": fingerprint(oracle.problem),
    }
    module = L2OModule(initializer, episodes.source, settings, identity, leverage)
    if not math.isfinite(module.validation_loss(episodes)):
        raise InputError(
            f"The untrained network diverges with the base steps {tuple(steps)}. Give smaller "
            "steps, or none to have them estimated, and check that lower is strongly convex in y."
        )
    return module


def _steps_done(last: Path, identity: dict[str, Any], resume: bool) -> int:
    if not last.exists():
        return 0
    if not resume:
        raise InputError(f"{last} exists. Set resume to continue it, or choose another output_dir.")
    stored = read_checkpoint(last)
    require_same_run(last, stored["identity"], identity)
    return int(stored["global_step"])


def _trainer(
    place: torch.device, devices: int, max_steps: int, books: Bookkeeping, options: dict[str, Any]
) -> pl.Trainer:
    # Spawning needs no script to run again, so it also serves notebooks and installed commands.
    launched = TorchElasticEnvironment.detect() or SLURMEnvironment.detect()
    defaults: dict[str, Any] = {
        "accelerator": place.type,
        "devices": [place.index] if place.index is not None and devices == 1 else devices,
        "strategy": "auto" if devices == 1 else "ddp" if launched else "ddp_spawn",
        "logger": False,
        "log_every_n_steps": 1,
    }
    fixed: dict[str, Any] = {
        "max_steps": max_steps,
        "max_epochs": -1,
        "limit_val_batches": 0,  # the module validates by itself
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "default_root_dir": books.path.parent,
        "plugins": [SafeCheckpointIO()],
    }
    require_known_keys(
        "The trainer", options, inspect.signature(pl.Trainer).parameters.keys() - fixed
    )
    callbacks = [books, *options.get("callbacks", [])]
    return pl.Trainer(**{**defaults, **options, **fixed, "callbacks": callbacks})


def _best_initializer(
    module: L2OModule, episodes: Episodes, stored: dict[str, Any]
) -> L2OInitializer:
    """The last weights compete only here, so that stopping early changes no later result."""
    module.load_state_dict(stored["state_dict"])
    module.on_load_checkpoint(stored)
    initializer = module.initializer.cpu()
    loss = module.curves[-1]["validation_loss"] = module.validation_loss(episodes)
    if not loss < module.best["loss"]:
        initializer.load_state_dict(module.best["weights"])
    if initializer.conditioned and module.settings.steps is None:
        seen = [(episode.oracle, episode.start.x, episode.start.y) for episode in episodes.held_out]
        initializer.trained_on = reference(seen, initializer.even_weights())
    initializer.zero_grad()
    return initializer.eval()


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning.utilities._pytree")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _plot(curves: list[dict[str, float]], loss: str) -> Any:
    """The training and validation losses against the step."""
    figure = new_figure()
    axes = figure.add_subplot()
    for name, style in (("training", {"alpha": 0.5}), ("validation", {"marker": "o"})):
        rows = [(row["step"], row[f"{name}_loss"]) for row in curves if f"{name}_loss" in row]
        axes.plot(*zip(*rows, strict=True), label=name, **style)
    axes.set(xlabel="step", ylabel=f"loss ({loss})")
    axes.grid(alpha=0.25)
    axes.legend()
    return figure
