"""What every command does around its work.

``launch`` has Hydra compose the config, and turns a user's mistake into one short message and a
signal into its exit code. ``build`` makes the object that a ``_target_`` describes.
``command_folder`` finds and claims the output folder before any work, and saves the config there,
without secrets and without this machine's paths.
"""

import atexit
import gc
import os
import re
import signal
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from itertools import count
from pathlib import Path
from typing import Any

import hydra
from hydra._internal import utils as hydra_internals
from hydra.core.hydra_config import HydraConfig
from hydra.errors import InstantiationException
from hydra.types import RunMode
from omegaconf import Container, DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from torch.utils._pytree import tree_map_only

from gmoba_torch.cli.arguments import config_folder, prepare
from gmoba_torch.cli.sweep import AFTER_SWEEP
from gmoba_torch.core.budget import ENDINGS, handling
from gmoba_torch.core.devices import resolve_device
from gmoba_torch.core.errors import InputError, require_choice, require_count
from gmoba_torch.core.output_folder import (
    PROGRESS,
    OutputFolder,
    claimed,
)
from gmoba_torch.core.privacy import keep_secret, portable
from gmoba_torch.core.status import TableWarning
from gmoba_torch.core.storage import require_writable, write_atomically
from gmoba_torch.l2o import L2OInitializer
from gmoba_torch.problems import TariffDays
from gmoba_torch.problems.application import Application

_SIGNAL_EXIT = 128  # plus the signal's number, as a shell reports it
_ALLOCATIONS = 20_000  # between two runs of the garbage collector


@contextmanager
def exit_codes() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C, so that the work saves itself; then exit with 143 or 130."""
    received: list[int] = []

    def interrupt(number: int, _: Any) -> None:
        received.append(number)
        raise KeyboardInterrupt

    try:
        with handling(interrupt, *ENDINGS):
            yield
    except KeyboardInterrupt:
        received.append(signal.SIGINT)
    finally:  # whatever a library has made of the interruption
        if received:
            print(
                "Interrupted. A run with a checkpoint continues with resume=true.", file=sys.stderr
            )
            raise SystemExit(_SIGNAL_EXIT + received[0])


@contextmanager
def short_errors() -> Iterator[None]:
    """End with one message for a user's mistake. Any other error keeps its traceback."""
    try:
        yield
    except (InputError, OSError, OmegaConfBaseException) as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        raise SystemExit(f"error: {error}") from None


def launch(config_name: str, work: Callable[[DictConfig], Any]) -> None:
    """Run ``work`` on the config that the command line describes."""

    @wraps(work)
    def task(config: DictConfig) -> Any:
        with short_errors():
            _check_common_keys(config)
            keep_secrets(config)
            return work(config)

    # Searching the libraries' objects for cycles, as they load and at exit, would take seconds.
    gc.set_threshold(_ALLOCATIONS)
    atexit.register(gc.freeze)
    typed = sys.argv
    with tempfile.TemporaryDirectory() as scratch, exit_codes(), short_errors(), AFTER_SWEEP:
        _require_working_hydra()
        sys.argv = [
            typed[0],
            *prepare(typed[1:], Path(scratch), comparing=config_name == "benchmark"),
        ]
        try:
            hydra.main(str(config_folder()), config_name, version_base="1.3")(task)()
        finally:
            sys.argv = typed


def _check_common_keys(config: DictConfig) -> None:
    """Refuse a wrong value of a key that several commands have, before any of them starts work."""
    for name in ("overwrite", "resume", "check_derivatives"):
        if not isinstance(config.get(name, False), bool):
            raise InputError(f"{name} must be true or false, but got {config[name]!r}.")
    resolve_device(config.device)
    require_count("seed", config.seed, 0)
    if config.get("dtype") is not None:
        require_choice("dtype", config.dtype, ("float32", "float64"))


def _require_working_hydra() -> None:
    try:
        hydra_internals.get_args_parser()
    except ValueError as error:  # from Python 3.14, argparse rejects one of Hydra's help texts
        raise InputError(
            f"Hydra {hydra.__version__} cannot parse a command line on this Python ({error}). "
            "Run the commands on Python 3.11 to 3.13; the library itself does not need Hydra."
        ) from error


def build_problem(node: Any) -> Any:
    """The problem or the family. What it understood of the user's file is printed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TableWarning)  # the summary has each of them
        source = build(node, "problem")
    if isinstance(source, Application | TariffDays) and os.environ.get("RANK", "0") == "0":
        print(*source.summary(), sep="\n", end="\n" * bool(source.summary()), flush=True)
    return source


def load_initializer(path: Any, network: Any) -> L2OInitializer:
    return L2OInitializer.load(Path(str(path)).expanduser(), network)


def keep_secrets(node: Any) -> None:
    """What a config reads from the environment stays out of every result."""
    for name in re.findall(r"oc\.env:\W*(\w+)", str(node)):
        keep_secret(os.environ.get(name, ""))


def build(node: Any, key: str) -> Any:
    """The object that a config's ``_target_`` describes."""
    keep_secrets(node)
    try:
        return hydra.utils.instantiate(node, _convert_="all")
    except InstantiationException as error:
        cause: BaseException = error
        while cause.__cause__ is not None and not isinstance(cause, InputError):
            cause = cause.__cause__
        if isinstance(cause, InputError):
            raise cause from None
        raise InputError(
            f"Cannot build {key} ({type(cause).__name__}: {cause}). Check its _target_ and its "
            "arguments. Modules are looked for in this folder and beside the config file."
        ) from error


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
        with suppress(FileExistsError):
            folder.mkdir()
            break
    return folder
