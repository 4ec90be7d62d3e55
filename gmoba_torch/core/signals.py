"""Ctrl-C and SIGTERM."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def handling(handler: Any, *numbers: signal.Signals) -> Iterator[None]:
    """Give these signals a handler within the block. Only the main thread can, or gets any."""
    mine = threading.current_thread() is threading.main_thread()
    earlier = {
        n: signal.signal(n, handler) for n in numbers if mine and signal.getsignal(n) is not None
    }
    try:
        yield
    finally:
        for number, previous in earlier.items():
            signal.signal(number, previous)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold both signals back until the block has ended, as it changes tensors in place."""
    held: list[int] = []
    with handling(lambda number, _: held.append(number), signal.SIGINT, signal.SIGTERM):
        yield
    if held:
        signal.raise_signal(held[0])
