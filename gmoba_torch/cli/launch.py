"""What every command does around its work.

``launch`` has Hydra compose the config, and turns a user's mistake into one short message and a
signal into its exit code. ``build`` makes the object that a ``_target_`` describes.
``command_folder`` finds and claims the output folder before any work, and saves the config there,
without secrets and without this machine's paths. ``Sweep`` does the same for a sweep's folder, and
joins the jobs of a comparison or of a training in one table.
"""

import json
import os
import re
import signal
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial, wraps
from itertools import count
from pathlib import Path
from typing import Any

import hydra
from hydra._internal import utils as hydra_internals
from hydra.core.hydra_config import HydraConfig
from hydra.errors import InstantiationException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import Container, DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from torch.utils._pytree import tree_map_only

from gmoba_torch.cli.arguments import config_folder, prepare
from gmoba_torch.core.budget import ENDINGS, handling
from gmoba_torch.core.devices import resolve_device
from gmoba_torch.core.errors import InputError, require_choice, require_count
from gmoba_torch.core.output_folder import (
    METRICS,
    PROGRESS,
    OutputFolder,
    claimed,
    discard,
    record_of,
)
from gmoba_torch.core.privacy import keep_secret, portable, shareable
from gmoba_torch.core.status import TableWarning
from gmoba_torch.core.storage import require_writable, write_atomically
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


def launch(config_name: str, work: Callable[[DictConfig], Any]) -> None:
    """Run ``work`` on the config that the command line describes."""

    @wraps(work)
    def task(config: DictConfig) -> Any:
        with short_errors():
            _check_common_keys(config)
            keep_secrets(config)
            return work(config)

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


# Jobs that differ in one of these are runs of one table. Any other key makes another problem.
_CROSSED = ("problem_names", "methods", "initializers", "seed", "seeds", "output_dir")
_RANKED = ("kind", "score", "worst", "violation", "predict_milliseconds", "training_seconds")
_DATA = ("seed", "problem")  # the keys that decide a training's held-out members
_KINDS = ("train", "evaluate", "benchmark", "comparison")

AFTER_SWEEP = ExitStack()  # the launch closes it, as Hydra calls nothing after a job has failed


class Sweep(Callback):
    """It runs in the launching process. Folders that an earlier sweep has left are passed over."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        self.folder = Path(config.hydra.sweep.dir).expanduser()
        self.before = self._records()
        # Hydra replaces this file unasked, with one that is full of this machine's paths.
        file = Path(config.hydra.sweep.dir, "multirun.yaml")
        if file.is_file():
            AFTER_SWEEP.callback(write_atomically, file, file.read_bytes())
        else:
            AFTER_SWEEP.callback(partial(file.unlink, missing_ok=True))

    def _records(self) -> set[tuple[Path, str, int]]:
        found = (
            (job, kind, record_of(job, kind)) for job in self.folder.glob("*") for kind in _KINDS
        )
        return {(job, kind, own.stat().st_mtime_ns) for job, kind, own in found if own.is_file()}

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        if not (new := self._records() - self.before):
            return
        jobs = sorted((job for job, _, _ in new), key=lambda job: (len(job.name), job))
        kind = next(iter(new))[1]
        if kind == "comparison" and all((job / "results.json").exists() for job in jobs):
            try:
                self._join(jobs, config.overwrite)
            except InputError as error:  # Hydra would make a warning of it
                raise SystemExit(f"error: {error}") from None
        if kind == "train":
            _rank([job for job in jobs if (job / METRICS).exists()])
        if config.overwrite and jobs[-1].name == str(len(jobs) - 1):
            for number in count(len(jobs)):  # the further jobs of a longer sweep
                if not record_of(job := self.folder / str(number), kind).exists():
                    break
                discard(job, kind)
                with suppress(OSError):  # it holds others' files
                    job.rmdir()

    def _join(self, folders: list[Path], overwrite: bool) -> None:
        from gmoba_torch.experiments.results import Results  # slow to import

        labels = _labels([_settings(folder / "benchmark_config.yaml") for folder in folders])
        parts = (Results.load(folder / "results.json") for folder in folders)
        results = Results.joined(parts, labels)
        with claimed(self.folder, "sweep", overwrite=overwrite, resume=True) as output:
            page = results.write(output)
        print(f"\nAll {len(folders)} jobs together:\n\n{results}\nOpen {page}")


def _labels(jobs: list[dict[str, Any]]) -> list[str]:
    """For each job, its values of the keys in which the jobs differ."""
    keys = dict.fromkeys(key for job in jobs for key in job)
    swept = [key for key in keys if any(job.get(key) != jobs[0].get(key) for job in jobs)]
    return [shareable(" ".join(f"{key}={job.get(key)}" for key in swept)) for job in jobs]


def _rank(folders: list[Path]) -> None:
    """Print the trainings' scores, and name the best."""
    from gmoba_torch.experiments.reports import markdown  # slow to import

    configs = [_flat(OmegaConf.load(folder / "train_config.yaml")) for folder in folders]
    rows = []
    for folder, label in zip(folders, _labels(configs), strict=True):
        stored = json.loads((folder / METRICS).read_bytes())
        own = {name: stored.get("training", stored)[name] for name in _RANKED}
        rows.append({"run": folder.name, "settings": label, **own})
    if scored := [k for k, row in enumerate(rows) if row["score"] is not None]:
        best = max(scored, key=lambda k: rows[k]["score"])
        print(f"\n{markdown(rows)}")
        if len({str([v for k, v in c.items() if k.startswith(_DATA)]) for c in configs}) > 1:
            print("The runs differ in their seed or problem, and so were scored on other members.")
        print(f"The best run is {folders[best]} ({rows[best]['settings'] or 'the only one'}).")


def _flat(node: Any, prefix: str = "") -> dict[str, Any]:
    node = OmegaConf.to_container(node) if isinstance(node, DictConfig) else node
    if not isinstance(node, dict):
        return {prefix[:-1]: node}
    return {k: v for key, own in node.items() for k, v in _flat(own, f"{prefix}{key}.").items()}


def _settings(path: Path) -> dict[str, Any]:
    saved: Any = OmegaConf.to_container(OmegaConf.load(path))
    own = {f"problem.{key}": value for key, value in saved.pop("problem_settings").items()}
    return own | {key: value for key, value in saved.items() if key not in _CROSSED}
