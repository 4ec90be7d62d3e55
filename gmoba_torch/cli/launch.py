"""What every command does around its work: compose the config, and keep errors short."""

import os
import re
import signal
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import Any

import hydra
from hydra._internal import utils as hydra_internals
from hydra.errors import InstantiationException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from gmoba_torch.cli.arguments import config_folder, prepare
from gmoba_torch.cli.sweeps import AFTER_SWEEP
from gmoba_torch.core.budget import ENDINGS, handling
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.privacy import keep_secret
from gmoba_torch.core.status import TableWarning
from gmoba_torch.l2o import L2OInitializer
from gmoba_torch.problems import TariffDays
from gmoba_torch.problems.application import Application

_SIGNAL_EXIT = 128  # plus the signal's number, as a shell reports it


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


def launch(config_name: str, work: Callable[[DictConfig], None]) -> None:
    """Run ``work`` on the config that the command line describes."""

    @wraps(work)
    def task(config: DictConfig) -> None:
        with short_errors():
            for name in ("overwrite", "resume", "check_derivatives"):
                if not isinstance(config.get(name, False), bool):
                    raise InputError(f"{name} must be true or false, but got {config[name]!r}.")
            keep_secrets(config)
            work(config)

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
