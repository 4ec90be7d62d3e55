"""The process that runs a group's jobs. It imports torch and the package only once it runs."""

import importlib
import sys
import traceback
import types
import warnings
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from importlib.machinery import ModuleSpec
from pathlib import Path
from unittest.mock import patch

from tests.devices.supervision import FAILED, PASSED, UnusableError

# The package and the tests' problems import these at the top, though few jobs use them.
SELDOM_USED = ("moocore", "piqp", "qdldl", "cvxpy")


class Absent(types.ModuleType):
    """Stands in for a package that is not installed, and fails where it is used."""

    def __init__(self, name):
        super().__init__(name)
        self.__spec__ = ModuleSpec(name, None)  # importlib.util.find_spec raises without one

    def __getattr__(self, name):
        if name.startswith("__"):
            raise AttributeError(name)
        raise ModuleNotFoundError(f"No module named {self.__name__!r}", name=self.__name__)


@dataclass(frozen=True)
class Device:
    """Where a job runs. The simulated device is slow, so it gets tiny sizes, and has no vmap."""

    place: object
    simulated: bool
    float64: bool

    @property
    def batching(self):
        return "loop" if self.simulated else "auto"


def serve(name, group, pipe):
    warnings.simplefilter("ignore")
    try:
        device, modes = _prepare(name, group)
        from gmoba_torch.core.storage import format_header
        from gmoba_torch.experiments.timing import machine
        from tests.devices import checks, timings
    except UnusableError as error:
        return pipe.send(error)
    except ImportError as error:
        return pipe.send(UnusableError(f"{error}. Install it, or name another Python as PYTHON=."))
    groups = checks.GROUPS | {"timings": timings.JOBS}
    if device.simulated:
        groups |= {"sections": checks.INSTALLED_SECTIONS, "timings": timings.SMALL_JOBS}
    jobs = groups[group]
    pipe.send({"header": format_header("benchmark") | machine(device.place), "jobs": list(jobs)})
    with ExitStack() as stack, suppress(EOFError):
        for mode in modes:
            stack.enter_context(mode())
        while True:
            pipe.send(_row(jobs[pipe.recv()], device))


def _prepare(name, group):
    """The device, and the torch modes that it needs."""
    import torch

    if name.startswith("cuda") and not torch.cuda.is_available():
        raise UnusableError(
            f"There is no CUDA device: torch {torch.__version__} sees none. On a machine with a "
            "GPU, run make gpu PYTHON=…, with a Python whose torch is built for CUDA."
        )
    sys.modules.update({own: Absent(own) for own in SELDOM_USED if not _imports(own)})
    if name == "remote":
        from tests.support import remote_device as remote

        patch.object(remote.Remote, "float64", group == "float64").start()
        return Device(remote.DEVICE, True, group == "float64"), (remote.Literals, remote.Factories)
    from gmoba_torch import InputError
    from gmoba_torch.core.devices import resolve_device

    try:
        place = torch.empty(0, device=resolve_device(name)).device  # with its index
    except InputError as error:
        raise UnusableError(str(error)) from None
    return Device(place, False, group == "float64"), ()


def _imports(package):
    try:
        importlib.import_module(package)
    except ImportError:
        return False
    return True


def _row(job, device):
    from gmoba_torch.core.devices import synchronize

    try:
        figures = job(device) or {}
        synchronize(device.place)  # so that a kernel's late error is this job's
        return {"status": PASSED} | figures
    except ModuleNotFoundError as error:
        return {"status": FAILED, "note": f"It needs {error.name}, which is not installed."}
    except Exception as error:
        note, trace = (_without_folders(own) for own in (repr(error), traceback.format_exc()))
        return {"status": FAILED, "note": note, "trace": trace, "restart": "CUDA" in note}


def _without_folders(text):
    """The file is meant to be shared, so it names no folder of this machine."""
    for folder in sorted({*sys.path, str(Path.cwd()), str(Path.home())} - {"", "/"}, key=len)[::-1]:
        text = text.replace(f"{folder}/", "")
    return text
