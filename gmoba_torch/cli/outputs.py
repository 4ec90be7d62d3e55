"""A command's output folder, found and claimed before any work, and the config that it saves."""

import os
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import Container, DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from torch.utils._pytree import tree_map_only

from gmoba_torch.core.output_folder import PROGRESS, OutputFolder, claimed
from gmoba_torch.core.privacy import portable
from gmoba_torch.core.storage import require_writable, write_atomically


def requested_folder(config: DictConfig) -> Path | None:
    """The folder that the user named, or this job's part of it in a sweep."""
    hydra = HydraConfig.get()
    sweeping = hydra.mode == RunMode.MULTIRUN
    if config.output_dir is not None and (
        not sweeping or OmegaConf.is_interpolation(config, "output_dir")
    ):
        return Path(str(config.output_dir)).expanduser()
    chosen = any(override.startswith("hydra.run.dir=") for override in hydra.overrides.hydra)
    return Path(hydra.runtime.output_dir) if sweeping or chosen else None


@contextmanager
def command_folder(
    config: DictConfig,
    command: str,
    names: Iterable[str] = (),
    *,
    runs_in: Path | None = None,
    further: Iterable[Container] = (),
) -> Iterator[OutputFolder]:
    """The claimed folder, which gets the config too. No file that the config names is replaced.

    Args:
        runs_in: for a comparison, the folder that it goes on in by default.
        further: the other configs that the run has read.
    """
    kind, saved = "comparison" if runs_in else command, f"{command}_config.yaml"
    # An experiment always goes on, and the benchmark's sections never do.
    resume = kind in PROGRESS and (config.resume or bool(config.get("experiment")))
    folder, parent = requested_folder(config) or runs_in, Path("outputs", command)
    if folder is None and resume:
        folder = max((path.parent for path in parent.glob(f"*/{PROGRESS[kind]}")), default=None)
    with claimed(
        folder or _new_folder(parent),
        kind,
        [*names, saved],
        overwrite=config.overwrite,
        resume=resume,
        inputs=[path for own in (config, *further) for path in _files_named(own)],
    ) as output:
        try:
            yield output
        finally:
            if output.has_results:  # of several processes, one writes
                write_atomically(Path(output, saved), _as_yaml(config))
    print(f"Wrote {output.folder}")


def _files_named(node: Any) -> Iterator[Path]:
    for key in node if isinstance(node, DictConfig) else range(len(node)):
        with suppress(OmegaConfBaseException):  # a key that this run never reads
            value = node[key]
            if isinstance(value, Container):
                yield from _files_named(value)
            elif isinstance(value, str) and os.path.isfile(os.path.expanduser(value)):
                yield Path(value).expanduser()


def _as_yaml(config: DictConfig) -> str:
    """With ${…} as it was typed, since the environment may hold secrets."""

    def relative(text: str) -> str:
        return portable(text, Path.cwd()) if os.path.exists(text) else text

    typed: Any = OmegaConf.to_container(config, resolve=False)
    return OmegaConf.to_yaml(tree_map_only(str, relative, typed))


def _new_folder(parent: Path) -> Path:
    require_writable(parent)
    stamp = time.strftime("%Y-%m-%d_%H-%M-%S")
    for number in count():
        folder = parent / (f"{stamp}_{number}" if number else stamp)
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder
