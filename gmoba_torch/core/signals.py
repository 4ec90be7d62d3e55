"""Ctrl-C and SIGTERM."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

ENDINGS = (signal.SIGINT, signal.SIGTERM)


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


class Held:
    """A handler that notes signals for later. A second Ctrl-C is not held."""

    def __init__(self) -> None:
        self.numbers: list[int] = []

    def __call__(self, number: int, _: Any) -> None:
        if number == signal.SIGINT and number in self.numbers:
            raise KeyboardInterrupt
        self.numbers.append(number)


@contextmanager
def uninterrupted(held: Held | None = None) -> Iterator[None]:
    """Hold both signals back until the block has ended."""
    held = held or Held()
    try:
        with handling(held, *ENDINGS):
            yield
    finally:
        if held.numbers:
            signal.raise_signal(held.numbers[0])
