"""Time, memory and the machine, as the comparisons and the benchmarks take them."""

import platform
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil
import torch

from gmoba_torch import __version__
from gmoba_torch.core.devices import synchronize
from gmoba_torch.core.status import ConvergenceWarning, Status
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.solving.front import Front
from gmoba_torch.solving.solve import solve

MEGABYTE = 10**6
_PACKAGES = ("torch", "numpy", "scipy", "pytorch-lightning", "pymoo", "torchjd", "torchopt")


def timed_solve(problem: BilevelProblem, *args: Any, **options: Any) -> tuple[Front, float]:
    """A quiet solve and its wall time. Ctrl-C ends the experiment, and stores no part of a run."""
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        front = solve(problem, *args, progress=False, **options)
    synchronize(front.objectives.device)
    if Status.INTERRUPTED in front.status:
        raise KeyboardInterrupt
    return front, time.perf_counter() - began


class Stopwatch:
    """Wall time that covers the device's queued work."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        synchronize(device)
        self._began = time.perf_counter()

    def read(self) -> float:
        synchronize(self.device)
        return time.perf_counter() - self._began

    @contextmanager
    def paused(self) -> Iterator[float]:
        """The block is not counted. It gets the seconds so far."""
        before = self.read()
        yield before
        self._began += self.read() - before


@contextmanager
def peak_memory(device: torch.device, sample_seconds: float = 0.02) -> Iterator[dict[str, float]]:
    """Fills in ``peak_mb``: of the tensors on CUDA, and of the whole process elsewhere."""
    found: dict[str, float] = {}
    if device.type == "cuda":
        torch.cuda.init()  # in a new process, the statistics of cuda:N do not exist before this
        torch.cuda.reset_peak_memory_stats(device)
        yield found
        found["peak_mb"] = torch.cuda.max_memory_allocated(device) / MEGABYTE
        return
    process, finished, samples = psutil.Process(), threading.Event(), [0]

    def sample() -> None:
        while True:
            samples[0] = max(samples[0], process.memory_info().rss)
            if finished.wait(sample_seconds):
                return

    watcher = threading.Thread(target=sample, daemon=True)
    watcher.start()
    try:
        yield found
    finally:
        finished.set()
        watcher.join()
    found["peak_mb"] = samples[0] / MEGABYTE


def processor_name() -> str:
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next(own.partition(":")[2].strip() for own in lines if own.startswith("model name"))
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
