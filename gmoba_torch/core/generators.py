"""The random generators of torch, NumPy and Python: finding, seeding and rewinding them.

Two evaluations that are compared must see the same batch and the same noise. A user's loader or
function may hold a generator of its own, so ``generators_of`` looks for those in attributes and
closures, and ``rewound`` makes them repeat their numbers.
"""

import inspect
import random
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from gmoba_torch.core.containers import parts

GLOBAL = (random, np.random)  # torch's own belong to a device
SMALL_SEEDS = 2**31  # NumPy's older generator takes no larger one
_KINDS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
_DEEPEST = 4  # a loader, its batch sampler, a wrapped sampler, and that one's own


def generators_of(holder: Any, depth: int = _DEEPEST) -> Iterator[Any]:
    """Those that an object or a module keeps, or that a function names."""
    if isinstance(holder, _KINDS):
        yield holder
    elif depth and not isinstance(holder, Mapping | tuple | list):
        for part in _reachable(holder):
            yield from generators_of(part, depth - 1)


def _reachable(holder: Any) -> list[Any]:
    if isinstance(holder, nn.Module):
        return [value for part in holder.modules() for value in vars(part).values()]
    if isinstance(holder, partial):
        return [holder.func, *holder.args, *holder.keywords.values()]
    if inspect.ismethod(holder):
        return [holder.__self__, *_reachable(holder.__func__)]
    if not inspect.isfunction(holder):
        return list(parts(holder).values())
    found = [holder.__globals__.get(name) for name in holder.__code__.co_names]
    for cell in holder.__closure__ or ():
        with suppress(ValueError):  # a variable that is not yet assigned
            found.append(cell.cell_contents)
    return [*found, *(holder.__defaults__ or ())]


def state_of(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    return generator.getstate() if hasattr(generator, "getstate") else generator.get_state()


def reseed(generator: Any, seed: int) -> None:
    if isinstance(generator, torch.Generator):
        generator.manual_seed(seed)
    elif isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(seed).state
    else:
        generator.seed(seed if hasattr(generator, "getstate") else seed % SMALL_SEEDS)


@contextmanager
def rewound(generators: Iterable[Any]) -> Iterator[None]:
    """After the block, these repeat the numbers that it drew."""
    states = [(generator, state_of(generator)) for generator in generators]
    try:
        yield
    finally:
        for generator, state in states:
            if isinstance(generator, np.random.Generator):
                generator.bit_generator.state = state
            elif hasattr(generator, "setstate"):
                generator.setstate(state)
            else:
                generator.set_state(state)
