"""``gmoba-train``: train an initializer."""

import os
import time
from typing import Any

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


def train(config: DictConfig) -> None:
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
    if init is not None and init.kind != settings.kind:
        raise InputError(f"{config.initializer} is of kind {init.kind}. Add l2o={init.kind}.")
    if "RANK" in os.environ and requested_folder(config) is None:
        raise InputError("Under a launcher, all processes must share one folder. Set output_dir.")
    began = time.perf_counter()
    with command_folder(config, "train") as output:
        run.train_initializer(
            source,
            settings,
            output_dir=output,
            device=config.device,
            memory_gb=config.memory_gb,
            progress=config.progress,
            init=init,
            **build(config.trainer, "trainer"),
        )
        print(f"Trained {run.INITIALIZER} in {time.perf_counter() - began:.0f} s.")


def main() -> None:
    launch("train", train)
