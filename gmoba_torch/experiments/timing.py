"""How time and memory are taken, for comparisons and benchmarks alike.

A device queues its work, so each reading of the clock waits for it. Peak memory is what the process
or the GPU holds at most. Working memory is counted from the operations instead, and so is the same
on every machine. ``Bench`` holds a benchmark's sizes, and times work at them.
"""

import platform
import statistics
import threading
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import psutil
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from gmoba_torch import __version__
from gmoba_torch.core.devices import Stopwatch, resolve_device, widest_float
from gmoba_torch.core.errors import require_count, require_number
from gmoba_torch.core.status import ConvergenceWarning, Status
from gmoba_torch.problem import BilevelProblem, placement
from gmoba_torch.solving.front import Front
from gmoba_torch.solving.solve import solve

MEGABYTE = 10**6
_PACKAGES = ("torch", "numpy", "scipy", "pytorch-lightning", "pymoo", "torchjd", "torchopt")

Row = dict[str, Any]
Placed = TypeVar("Placed", bound=torch.nn.Module)


def timed_solve(problem: BilevelProblem, *args: Any, **options: Any) -> tuple[Front, float]:
    """A quiet solve and its wall time. Ctrl-C ends the experiment, and stores no part of a run."""
    watch = Stopwatch(placement(problem, []).device)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        front = solve(problem, *args, progress=False, **options)
    if Status.INTERRUPTED in front.status:
        raise KeyboardInterrupt
    return front, watch.read()


@contextmanager
def peak_memory(device: torch.device, sample_seconds: float = 0.02) -> Iterator[dict[str, float]]:
    """Fills in ``peak_mb``: of the tensors on CUDA, and of the whole process elsewhere."""
    usage: dict[str, float] = {}
    if device.type == "cuda":
        torch.cuda.init()  # in a new process, the statistics of cuda:N do not exist before this
        torch.cuda.reset_peak_memory_stats(device)
        yield usage
        usage["peak_mb"] = torch.cuda.max_memory_allocated(device) / MEGABYTE
        return
    process, finished = psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def sample() -> None:
        while not finished.wait(sample_seconds):
            samples[0] = max(samples[0], process.memory_info().rss)

    watcher = threading.Thread(target=sample, daemon=True)
    watcher.start()
    try:
        yield usage
    finally:
        finished.set()
        watcher.join()
    usage["peak_mb"] = samples[0] / MEGABYTE


def processor_name() -> str:
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next(line.partition(":")[2].strip() for line in lines if "model name" in line)
    return platform.processor() or platform.machine()


def device_name(device: torch.device) -> str:
    """The GPU's model, or the processor's with the threads in use."""
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    threads = torch.get_num_threads()
    return f"{device.type} ({processor_name()}, {threads} thread{'s' * (threads > 1)})"


def machine(device: torch.device) -> dict[str, dict[str, Any]]:
    """The ``hardware`` and the ``versions`` that a file of timings records."""
    hardware = {
        "device": device_name(device) if device.type == "cuda" else str(device),
        "processor": processor_name(),
        "threads": torch.get_num_threads(),
        "memory_gb": round(psutil.virtual_memory().total / 1e9),
    }
    versions = {"python": platform.python_version(), "gmoba-torch": __version__}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    versions["torch"] = str(torch.__version__)  # the metadata may omit the build, such as +cu126
    return {"hardware": hardware, "versions": versions}


@dataclass(frozen=True, kw_only=True)
class Bench:
    """What to measure. Some rows take ten times the usual ``n``, ``points`` or ``layers``."""

    device: str = "cpu"
    sections: Sequence[str] | str | None = None
    n: int = 100
    points: int = 100
    layers: int = 100
    repeats: int = 3
    training_steps: int = 300
    training_seconds: float = 120.0
    limit_seconds: float = 20.0
    problems: int = 1000  # random ones, for the section reliability
    scale: float = 1.0  # the share of a section's own cases, rows and steps, for a quick look
    adult: str | None = None  # a CSV file of the Adult census rows, which we do not ship
    demand: str | None = None  # an hourly file for the tariffs

    def __post_init__(self) -> None:
        resolve_device(self.device)
        for name in ("n", "points", "layers", "repeats", "training_steps", "problems"):
            require_count(name, getattr(self, name))
        for name in ("training_seconds", "limit_seconds", "scale"):
            require_number(name, getattr(self, name))

    @property
    def place(self) -> torch.device:
        """The device to run on."""
        return torch.device(self.device)

    def scaled(self, count: int, least: int = 1) -> int:
        """A section's own count at this ``scale``."""
        return max(round(self.scale * count), min(least, count))

    def some(self, cases: Iterable[Any]) -> list[Any]:
        """The first of a section's cases, as many as this ``scale`` gives."""
        return (every := list(cases))[: self.scaled(len(every))]

    def placed(self, module: Placed) -> Placed:
        """On the device, in the widest precision that it has."""
        return module.to(widest_float(self.place)).to(self.place)

    def once(self, work: Callable[[], Any], calls: int = 1) -> tuple[float, Any]:
        """The mean seconds of so many calls in a row, and the last one's result."""
        watch = Stopwatch(self.place)
        for _ in range(calls):
            result = work()
        return watch.read() / calls, result

    def seconds(self, *works: Callable[[], Any]) -> list[float]:
        """Each one's median time after a warm-up. They take turns, so that drift hits all alike."""
        for work in works:
            work()
        # Enough calls to fill 0.1 s make one reading.
        counts = [max(1, min(200, int(0.1 / self.once(work)[0]))) for work in works]
        turns = list(zip(works, counts, strict=True))
        rounds = [[self.once(*turn)[0] for turn in turns] for _ in range(3 * self.repeats)]
        return [statistics.median(times) for times in zip(*rounds, strict=True)]


def working_mb(work: Callable[[], Any]) -> float:
    """The most tensor memory that a call holds beyond what it began with."""
    with _Allocations() as allocations:
        work()
    return allocations.most / MEGABYTE


class _Allocations(TorchDispatchMode):
    """Follows each storage that an operation creates until it is freed."""

    held = most = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        outputs = result if isinstance(result, tuple | list) else [result]
        is_view = func.is_view or func is torch.ops.aten._unsafe_view.default
        if not (is_view or func._schema.is_mutable):
            for storage in (t.untyped_storage() for t in outputs if isinstance(t, torch.Tensor)):
                self._add(storage.nbytes())
                weakref.finalize(storage, self._add, -storage.nbytes())
        return result

    def _add(self, size: int) -> None:
        self.held += size
        self.most = max(self.most, self.held)
