"""What differs between devices: presence, timing, free memory, precision, random state."""

import hashlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import psutil
import torch
from torch import Tensor

from gmoba_torch.core.errors import InputError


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


def synchronize(device: torch.device) -> None:
    """Wait for queued work, so that a clock reading covers it."""
    if device.type not in ("cpu", "meta"):
        torch.get_device_module(device).synchronize()


def free_bytes(device: torch.device) -> int:
    """Memory that can still be allocated on the device."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    return int(psutil.virtual_memory().available)


def widest_float(device: torch.device) -> torch.dtype:
    """float64, except on MPS, which lacks it."""
    return torch.float32 if device.type == "mps" else torch.float64


def free_to_read(tensor: Tensor) -> bool:
    """Whether reading a value stalls nothing, so that a loop may test for an early exit."""
    return tensor.device.type == "cpu"


def derive_seed(*parts: object) -> int:
    """An independent seed for each distinct tuple of parts."""
    digest = hashlib.blake2b(repr(parts).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def make_generator(*parts: object) -> torch.Generator:
    """A CPU generator, so that one seed gives the same numbers for every device."""
    return torch.Generator().manual_seed(derive_seed(*parts))


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seed the global generators inside the block, and restore them after it."""
    device = device or torch.device("cpu")
    with same_draws(device):
        torch.default_generator.manual_seed(seed)
        if device.type not in ("cpu", "meta"):
            state = torch.Generator(device).manual_seed(seed).get_state()
            torch.get_device_module(device).set_rng_state(state, device)
        yield


def same_draws(device: torch.device) -> AbstractContextManager[None]:
    """After the block, the global generators repeat the numbers that it drew."""
    if device.type in ("cpu", "meta"):
        return torch.random.fork_rng(devices=[])
    return torch.random.fork_rng(devices=[device], device_type=device.type)


def random_state(device: torch.device) -> list[Tensor]:
    """The states of the global generators that code on this device draws from."""
    states = [torch.get_rng_state()]
    if device.type not in ("cpu", "meta"):
        states.append(torch.get_device_module(device).get_rng_state(device))
    return states
