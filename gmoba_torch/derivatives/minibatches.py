"""Batches from a ``DataLoader`` as a function of their number, so that a run can resume."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from itertools import chain, count, islice
from operator import itemgetter
from typing import Any

from torch import Tensor
from torch.utils.data import DataLoader

from gmoba_torch.core.containers import count_rows, map_tensors
from gmoba_torch.core.devices import derive_seed, seeded
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.generators import SMALL_SEEDS, generators_of, reseed, rewound

_END = object()


class BatchStream:
    """An endless, seeded sequence of batches that leaves every generator as it found it."""

    def __init__(self, loader: Iterable[Any], seed: int, like: Tensor, sample_size: int) -> None:
        if isinstance(loader, Iterator):
            raise InputError("A loader must be iterable many times. Give a DataLoader or a list.")
        self.loader, self.seed, self.like, self.sample_size = loader, seed, like, sample_size
        # Not a method: a cycle through this stream would keep a loader's workers alive.
        self._epoch = partial(_epoch, loader, seed, list(generators_of(loader)))
        self._position = -1
        self._batches: Iterator[Any] = iter(())
        self._current: Any = None

    def batch(self, number: int) -> Any:
        """Batch ``number`` of the stream. Reading forward is cheap; going back replays it."""
        if number < self._position or self._position < 0:
            self._position, self._batches = -1, chain.from_iterable(map(self._epoch, count()))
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
        sizes = [count_rows(batch) for batch in batches]
        return [(size / sum(sizes), batch) for size, batch in zip(sizes, batches, strict=True)]

    def describe_sample(self) -> str:
        batches = self._first_batches[: self.sample_size]
        extent = "a whole epoch" if len(batches) == len(self._first_batches) else "part of an epoch"
        return f"{extent} ({len(batches)} batches, {sum(map(count_rows, batches))} rows)"

    def _placed(self, batch: Any) -> Any:
        like = self.like
        return map_tensors(
            lambda t: t.to(like) if t.is_floating_point() else t.to(like.device), batch
        )


def episodes_of(batch: Any) -> list[Any]:
    """The batch, taken apart along the leading axis of its tensors."""
    shapes: list[tuple[int, ...]] = []
    map_tensors(lambda tensor: shapes.append(tuple(tensor.shape)) or tensor, batch)  # type: ignore[func-returns-value]
    if len(counts := {shape[:1] for shape in shapes}) != 1 or counts & {(), (0,)}:
        raise InputError(
            f"A batch of episodes has tensors of the shapes {shapes}. Give each a leading axis of "
            "episodes, as a DataLoader over single episodes does."
        )
    return [map_tensors(itemgetter(k), batch) for k in range(shapes[0][0])]


def _epoch(loader: Iterable[Any], seed: int, generators: list[Any], name: object) -> Iterator[Any]:
    with _seeded(generators, derive_seed(seed, name)):
        batches = iter(_for_epoch(loader, derive_seed(seed, name) % SMALL_SEEDS))
    for number in count():
        with _seeded(generators, derive_seed(seed, name, number)):
            batch = next(batches, _END)
        if batch is _END:
            break
        yield batch
    if not number:
        raise InputError("A loader gave no batch. Check its data set and its drop_last.")


@contextmanager
def _seeded(generators: list[Any], seed: int) -> Iterator[None]:
    with seeded(seed), rewound(generators):
        for generator in generators:
            reseed(generator, seed)
        yield


def _for_epoch(holder: Any, number: int) -> Any:
    """A shallow copy of a loader or a sampler, which shares no position and no workers."""
    if isinstance(holder, Sequence) or not hasattr(holder, "__dict__"):
        return holder
    own = copy.copy(holder)
    for name in vars(own).keys() & {"sampler", "batch_sampler"}:
        vars(own)[name] = _for_epoch(vars(own)[name], number)
    if isinstance(own, DataLoader):  # workers that persist would keep their first seeds
        vars(own).update(persistent_workers=False, _iterator=None)
    if hasattr(own, "set_epoch"):
        own.set_epoch(number)
    elif isinstance(vars(own).get("epoch"), int):
        own.epoch = number
    return own
