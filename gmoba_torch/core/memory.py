"""Refusing work that cannot fit in memory."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from gmoba_torch.core.devices import free_bytes
from gmoba_torch.core.errors import InputError

GIGABYTE = 10**9


def require_memory(
    what: str, needed: int, memory_gb: float | None, device: torch.device, remedy: str
) -> int:
    """The bytes that may be used. A request for more is refused with the size that it needs."""
    free = free_bytes(device)
    budget = free if memory_gb is None else min(free, int(memory_gb * GIGABYTE))
    if needed > budget:
        source = "are free" if budget == free else "are allowed by memory_gb"
        raise InputError(
            f"{what} needs about {needed / GIGABYTE:.3g} GB of memory, and "
            f"{budget / GIGABYTE:.3g} GB {source}. {remedy}"
        )
    return budget


def is_exhaustion(error: BaseException) -> bool:
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or (
        isinstance(error, RuntimeError) and "can't allocate memory" in str(error)
    )


@contextmanager
def refusing_exhaustion(what: str, remedy: str) -> Iterator[None]:
    """For an allocation that no estimate foresaw, such as one inside the user's own functions."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not is_exhaustion(error):
            raise
        cause = str(error).partition("\n")[0].rpartition("DefaultCPUAllocator: ")[2][:160]
        raise InputError(f"{what} does not fit in memory ({cause}). {remedy}") from error
