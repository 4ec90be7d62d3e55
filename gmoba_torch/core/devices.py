"""What differs between devices: presence, timing, free memory, precision and random state.

The same code runs on a CPU, CUDA and MPS. Bookkeeping stays on the CPU whatever the user's default
device is, a loop reads a value only now and then where that stalls the device, and float64 is used
only where it exists. Every draw comes from a CPU generator with a derived seed, so one seed gives
the same numbers everywhere.
"""

import hashlib
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import psutil
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors
from torch.utils._pytree import tree_map_only

from gmoba_torch.core.errors import InputError, refuse_fixed_argument
from gmoba_torch.core.generators import GLOBAL, reseed, rewound, state_of

Result = TypeVar("Result")

_READ_EVERY = 3  # most loops end within a few rounds, and a wasted round costs about one stall

# Set to count, on a CPU, the reads that another device would make.
reads_stall = ContextVar("reads_stall", default=False)
_users_default = ContextVar[torch.device | None]("users_default", default=None)
_unseeded = ContextVar("unseeded", default=False)


def resolve_device(name: str) -> torch.device:
    """The named device, if this machine has it."""
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError) as error:
        raise InputError(f"device must be cpu, cuda, cuda:N or mps, but got {name!r}.") from error
    if device.type == "cpu":
        return device
    backend = getattr(torch, device.type, None)
    count = backend.device_count() if backend is not None and backend.is_available() else 0
    if (device.index or 0) >= count:
        raise InputError(
            f"device={name} is not available: torch {torch.__version__} sees {count} "
            f"{device.type} devices here. Use device=cpu, or install a build of torch for it."
        )
    return device


@contextmanager
def host_by_default() -> Iterator[None]:
    """Undo ``torch.set_default_device`` for our own code, whose bookkeeping is on the CPU."""
    if (device := torch.get_default_device()).type == "cpu":
        yield
        return
    token = _users_default.set(device)
    try:
        with _DefaultDevice(torch.device("cpu")):
            yield
    finally:
        _users_default.reset(token)


def as_user(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call one of the user's functions under the default device that it expects."""
    try:
        if (device := _users_default.get()) is None:
            return function(*arguments)
        with _DefaultDevice(device):
            return function(*arguments)
    except RuntimeError as error:
        refuse_fixed_argument(error)
        raise


def drawn_as_user(draw: Callable[[torch.Generator], Any], generator: torch.Generator) -> Any:
    """The same for a draw from a CPU generator, which a GPU refuses for its own tensors."""
    try:
        return as_user(draw, generator)
    except RuntimeError as error:
        if (device := _users_default.get()) is None or "generator" not in str(error):
            raise
    return tree_map_only(Tensor, lambda tensor: tensor.to(device), draw(generator))


class _DefaultDevice(TorchFunctionMode):
    """Unlike ``with device``, it nests, and changes nothing that threads share."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.place = device

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _device_constructors() and kwargs.get("device") is None:
            given = args[0] if args and isinstance(args[0], Tensor) else None
            kwargs = {**kwargs, "device": self.place if given is None else given.device}
        return func(*args, **kwargs)


def host_doubles(value: Any) -> Tensor:
    """Numbers as float64 on the CPU. A tensor moves first, as its device may have no float64."""
    value = value.detach().cpu() if isinstance(value, Tensor) else value
    return torch.as_tensor(value, dtype=torch.float64, device="cpu")


class Stopwatch:
    """Wall time that covers the device's queued work."""

    def __init__(self, device: torch.device) -> None:
        self.device, self._began = device, 0.0
        self._began = self.read()

    def read(self) -> float:
        synchronize(self.device)
        return time.perf_counter() - self._began

    @contextmanager
    def paused(self) -> Iterator[float]:
        """The block is not counted. It gets the seconds so far."""
        before = self.read()
        yield before
        self._began += self.read() - before


def synchronize(device: torch.device) -> None:
    """Wait for the device's queued work, so that a clock reading covers it."""
    if device.type not in ("cpu", "meta"):
        # MPS is a single device, and takes no argument.
        torch.get_device_module(device).synchronize(*([] if device.type == "mps" else [device]))


def free_bytes(device: torch.device) -> int:
    """Memory that can still be allocated on the device, with what torch holds in its cache."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return int(psutil.virtual_memory().available)


@cache
def widest_float(device: torch.device) -> torch.dtype:
    """float64, except on a device that lacks it, such as MPS."""
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return torch.float32
    return torch.float64


def within_widest_float(convert: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """A module's conversion, which narrows float64 on the way to a device that lacks it."""
    if widest_float(convert(torch.empty(0, dtype=torch.float32)).device) == torch.float64:
        return convert
    return lambda tensor: convert(tensor.float() if tensor.dtype == torch.float64 else tensor)


def free_to_read(tensor: Tensor) -> bool:
    """Whether reading a value stalls nothing."""
    return tensor.device.type == "cpu" and not reads_stall.get()


def none_left(unfinished: Tensor, count: int) -> bool:
    """A loop's test for an early exit. Where a read stalls, it looks only now and then."""
    look = free_to_read(unfinished) or (count % _READ_EVERY == 1 and not unfinished.is_meta)
    return look and not unfinished.any()


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn TF32 and bfloat16 products off, which are too coarse for the tolerances."""
    backends: Any = torch.backends
    with ExitStack() as stack:
        try:
            matmul, convolutions = torch.get_float32_matmul_precision(), backends.cudnn.allow_tf32
        except RuntimeError:  # torch's newer switches are in use, and it refuses a mix
            cudnn, mkldnn = backends.cudnn, backends.mkldnn
            for part in (backends.cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv):
                stack.callback(setattr, part, "fp32_precision", part.fp32_precision)
                part.fp32_precision = "ieee"
        else:
            if matmul != "highest":
                stack.callback(torch.set_float32_matmul_precision, matmul)
                torch.set_float32_matmul_precision("highest")
            if convolutions:
                stack.callback(setattr, backends.cudnn, "allow_tf32", True)
                backends.cudnn.allow_tf32 = False
        yield


def derive_seed(*parts: object) -> int:
    """An independent seed for each distinct tuple of parts."""
    digest = hashlib.blake2b(repr(parts).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def make_generator(*parts: object) -> torch.Generator:
    """A CPU generator, so that one seed gives the same numbers for every device."""
    return torch.Generator().manual_seed(derive_seed(*parts))


@contextmanager
def seeded(
    seed: int, device: torch.device | None = None, generators: Sequence[Any] = ()
) -> Iterator[None]:
    """Seed the global generators and the given ones inside the block, and restore them after it."""
    if _unseeded.get():
        yield
        return
    # The block may draw on an accelerator wherever its caller's tensors lie.
    devices = [device] if device is not None and device.type != "cpu" else _accelerator_in_use()
    with same_draws(*devices, generators=generators):
        torch.default_generator.manual_seed(seed)
        for generator in GLOBAL:
            reseed(generator, seed)
        for number, generator in enumerate(generators, 1):
            reseed(generator, seed + number)
        for own in (own for own in devices if own.type != "meta"):
            backend = torch.get_device_module(own)
            with backend.device(own) if hasattr(backend, "device") else ExitStack():
                backend.manual_seed(seed)
        yield


def seeded_draw(sampler: Callable[[torch.Generator], Result], *parts: object) -> Result:
    """One draw that these parts fix, also if the sampler uses a global generator."""
    with seeded(derive_seed(*parts)):
        return sampler(make_generator(*parts))


def _accelerator_in_use() -> list[torch.device]:
    """The current one, unless looking at it would first have to start it."""
    kind = torch.accelerator.current_accelerator()
    if kind is None:
        return []
    backend = torch.get_device_module(kind)
    if not getattr(backend, "is_initialized", backend.is_available)():
        return []
    return [torch.device(kind.type, getattr(backend, "current_device", int)())]


@contextmanager
def unseeded(active: bool = True) -> Iterator[None]:
    """In this thread, ``seeded`` leaves the global generators alone, as other threads use them."""
    token = _unseeded.set(active)
    try:
        yield
    finally:
        _unseeded.reset(token)


@contextmanager
def same_draws(*devices: torch.device, generators: Sequence[Any] = ()) -> Iterator[None]:
    """After the block, the global generators and the given ones repeat the numbers that it drew."""
    with ExitStack() as stack:
        stack.enter_context(rewound([torch.default_generator, *GLOBAL, *generators]))
        for device in devices:
            if device.type not in ("cpu", "meta"):
                stack.enter_context(torch.random.fork_rng([device], device_type=device.type))
        yield


def random_state(device: torch.device, generators: Sequence[Any] = ()) -> bytes:
    """What changes when code on this device draws from a global generator or a given one."""
    states = [state_of(own) for own in (torch.default_generator, *GLOBAL, *generators)]
    if device.type not in ("cpu", "meta"):
        states.append(torch.get_device_module(device).get_rng_state(device))
    return pickle.dumps([s.numpy().tobytes() if isinstance(s, Tensor) else s for s in states])
