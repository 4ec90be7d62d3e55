"""``gmoba-train``: train an initializer."""

import os
import time
from dataclasses import replace
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from gmoba_torch.cli.launch import (
    build,
    build_problem,
    command_folder,
    launch,
    load_initializer,
    requested_folder,
)
from gmoba_torch.core.devices import seeded
from gmoba_torch.core.errors import InputError, require_count, require_known_keys

_STEPS = "conditioned"  # the kind whose sizes a problem's config sets


def train(config: DictConfig) -> float:
    """Gives the score, for Hydra's sweepers. More is better."""
    for name in ("max_steps", "devices"):
        if name == "devices" or config.trainer[name] is not None:
            require_count(f"trainer.{name}", config.trainer[name])
    with seeded(config.seed):
        source = build_problem(config.problem)
    from gmoba_torch.l2o.training import run  # Lightning is slow to import

    with seeded(config.seed):
        keys: Any = build(config.l2o, "l2o")
    require_known_keys("l2o", keys, run.TrainingSettings.__annotations__.keys() - {"seed"})
    settings = run.TrainingSettings(seed=config.seed, **keys)
    init = config.initializer and load_initializer(config.initializer, settings.network)
    if init is not None and settings.kind not in ("auto", init.kind):
        raise InputError(f"{config.initializer} is of kind {init.kind}. Add l2o={init.kind}.")
    options = build(config.trainer, "trainer")
    implied = init.kind if init else run.choice.by_shapes(source, config.seed)
    if keys["kind"] == "auto" and (implied if settings.kind == "auto" else settings.kind) == _STEPS:
        settings = replace(settings, batch_size=keys["batch_size"] or config.training.batch_size)
        options["max_steps"] = options["max_steps"] or config.training.max_steps
    if HydraConfig.get().mode == RunMode.MULTIRUN:  # so that all jobs have the same references
        options.setdefault("scored_members", run.score.MEMBERS)
    if "RANK" in os.environ and requested_folder(config) is None:
        raise InputError("Under a launcher, all processes must share one folder. Set output_dir.")
    began = time.perf_counter()
    with command_folder(config, "train") as output:
        network = run.train_initializer(
            source,
            settings,
            output_dir=output,
            device=config.device,
            memory_gb=config.memory_gb,
            progress=config.progress,
            init=init,
            **options,
        )
        print(f"Trained {run.INITIALIZER} in {time.perf_counter() - began:.0f} s.")
    print(run.score.sentence(network.metrics))
    return network.metrics["score"] or 0.0


def main() -> None:
    launch("train", train)
