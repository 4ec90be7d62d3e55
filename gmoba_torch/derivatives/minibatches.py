"""Batches from a ``DataLoader`` as a function of their number, so that a run can resume."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from gmoba_torch.core.devices import derive_seed, seeded
from gmoba_torch.core.errors import InputError

_END = object()


class BatchStream:
    """An endless, seeded sequence of batches that leaves every generator as it found it."""

    def __init__(self, loader: Iterable[Any], seed: int, like: Tensor, sample_size: int) -> None:
        if isinstance(loader, Iterator):
            raise InputError("A loader must be iterable many times. Give a DataLoader or a list.")
        self.loader, self.seed, self.like, self.sample_size = loader, seed, like, sample_size
        self._position = -1
        self._batches: Iterator[Any] = iter(())
        self._current: Any = None

    def batch(self, number: int) -> Any:
        """Batch ``number`` of the stream. Reading forward is cheap; going back replays it."""
        if number < self._position or self._position < 0:
            self._position, self._batches = -1, self._endless()
        while self._position < number:
            self._current = next(self._batches)
            self._position += 1
        return self._placed(self._current)

    @cached_property
    def _first_batches(self) -> list[Any]:
        return [self._placed(b) for b in islice(self._epoch("sample"), self.sample_size + 1)]

    def sample(self) -> list[tuple[float, Any]]:
        """The fixed batches that figures are measured on, each with its share of the rows."""
        batches = self._first_batches[: self.sample_size]
        sizes = [_rows(batch) for batch in batches]
        return [(size / sum(sizes), batch) for size, batch in zip(sizes, batches, strict=True)]

    def describe_sample(self) -> str:
        batches = self._first_batches[: self.sample_size]
        extent = "a whole epoch" if len(batches) == len(self._first_batches) else "part of an epoch"
        return f"{extent} ({len(batches)} batches, {sum(map(_rows, batches))} rows)"

    def _endless(self) -> Iterator[Any]:
        epoch = 0
        while True:
            yield from self._epoch(epoch)
            epoch += 1

    def _epoch(self, name: object) -> Iterator[Any]:
        with self._seeded(name):
            batches = iter(self.loader)
        count = 0
        while True:
            with self._seeded(name, count):
                batch = next(batches, _END)
            if batch is _END:
                break
            count += 1
            yield batch
        if not count:
            raise InputError("A loader gave no batch. Check its data set and its drop_last.")

    @contextmanager
    def _seeded(self, *parts: object) -> Iterator[None]:
        seed = derive_seed(self.seed, *parts)
        holders = (self.loader, getattr(self.loader, "sampler", None))
        own = {getattr(holder, "generator", None) for holder in holders}
        states = [(g, g.get_state()) for g in own if isinstance(g, torch.Generator)]
        try:
            for generator, _ in states:
                generator.manual_seed(seed)
            with seeded(seed):
                yield
        finally:
            for generator, state in states:
                generator.set_state(state)

    def _placed(self, batch: Any) -> Any:
        like = self.like
        return tree_map_only(
            Tensor, lambda t: t.to(like) if t.is_floating_point() else t.to(like.device), batch
        )


def _rows(batch: Any) -> int:
    return next((len(t) for t in tree_leaves(batch) if isinstance(t, Tensor) and t.ndim), 1)
