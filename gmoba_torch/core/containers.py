"""Nested values that torch's pytrees cannot open, and nested state as plain data.

A batch may be any object: a dataclass, a ``UserDict`` from a tokenizer, a ``PackedSequence`` or a
class with slots. A pytree takes each unregistered type for a leaf, and would miss the tensors
inside. ``parts`` and ``with_parts`` open and rebuild such an object, and ``map_tensors`` walks it.
For x and y, which are dicts, tuples and lists, use pytrees.

``to_bytes`` and ``from_bytes`` store an optimizer's nested state so that loading it runs no code.
"""

import copy
import io
import pickle
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from gmoba_torch.core.errors import InputError

_DEEPEST = 8  # which also ends a walk through objects that refer to each other


def parts(holder: Any) -> dict[Any, Any]:
    """A container's entries, or an object's attributes."""
    if isinstance(holder, Mapping):
        return dict(holder.items())
    if isinstance(holder, tuple | list | deque):
        return dict(enumerate(holder))
    if isinstance(holder, Tensor | nn.Module | ModuleType | type):
        return {}
    slots = [name for kind in type(holder).__mro__ for name in vars(kind).get("__slots__", ())]
    named = {
        name: getattr(holder, name)
        for name in slots
        if not name.startswith("__") and hasattr(holder, name)
    }
    return {**getattr(holder, "__dict__", {}), **named}


def _tensors(batch: Any, depth: int = 0) -> Iterator[Tensor | PackedSequence]:
    if isinstance(batch, Tensor | PackedSequence):
        yield batch
    elif depth < _DEEPEST:
        for part in parts(batch).values():
            yield from _tensors(part, depth + 1)


def count_rows(batch: Any) -> int:
    """The length of the first tensor that has one."""
    for found in _tensors(batch):
        if isinstance(found, PackedSequence):
            return int(found.batch_sizes[0])
        if found.ndim:
            return len(found)
    return 1


def map_tensors(function: Callable[[Tensor], Tensor], batch: Any, depth: int = 0) -> Any:
    """A batch of the same kind with each tensor mapped. The given one is left as it is."""
    if isinstance(batch, Tensor):
        return function(batch)
    if isinstance(batch, PackedSequence):  # its sizes must stay on the CPU
        data = function(batch.data)
        return batch._replace(data=data).to(data.device)  # type: ignore[arg-type]
    old = parts(batch) if depth < _DEEPEST else {}
    new = {key: map_tensors(function, part, depth + 1) for key, part in old.items()}
    return with_parts(batch, new) if new else batch


def with_parts(batch: Any, new: dict[Any, Any]) -> Any:
    """A holder of the same kind with these ``parts``; itself, if they are its own."""
    old = parts(batch)
    changed = {key: part for key, part in new.items() if part is not old[key]}
    if not changed:
        return batch
    if isinstance(batch, tuple):
        return getattr(type(batch), "_make", type(batch))(new.values())
    if isinstance(batch, Mapping) and not isinstance(batch, MutableMapping):
        return type(batch)(new)  # type: ignore[call-arg]
    twin = copy.copy(batch)
    if isinstance(batch, MutableMapping) and not isinstance(batch, dict):
        # Its entries lie in an attribute, which a shallow copy shares.
        vars(twin).update({k: v.copy() for k, v in vars(batch).items() if isinstance(v, dict)})
    for key, part in changed.items():
        if isinstance(batch, MutableMapping | list | deque):
            twin[key] = part
        else:
            object.__setattr__(twin, key, part)
    return twin


def plain_data(content: Any) -> Any:
    """An optimizer's or a scheduler's state with NumPy's types as Python's or torch's, and without
    its functions, which the code that resumes supplies again."""
    if isinstance(content, np.generic | np.ndarray):
        return content.item() if content.ndim == 0 else torch.as_tensor(content)
    if type(content) in (list, tuple):
        return type(content)(map(plain_data, content))
    if isinstance(content, dict):
        kept = {plain_data(k): plain_data(v) for k, v in content.items() if not callable(v)}
        return Counter(kept) if isinstance(content, Counter) else kept
    return content


def to_bytes(content: Any) -> Tensor:
    """Nested plain data and tensors, such as an optimizer's state, as one tensor of bytes."""
    stream = io.BytesIO()
    try:
        torch.save(plain_data(content), stream)
        unsafe = torch.serialization.get_unsafe_globals_in_checkpoint(io.BytesIO(stream.getvalue()))
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        unsafe = [str(error)]
    if unsafe:
        raise InputError(
            f"The optimizer or its scheduler keeps a state that is not plain data ({unsafe[0]}), "
            "so a checkpoint could not be loaded without running code. Keep numbers and tensors "
            "in that state, or run without checkpoint."
        )
    return torch.frombuffer(stream.getbuffer(), dtype=torch.uint8)


def from_bytes(stored: Tensor) -> Any:
    """What ``to_bytes`` was given, on the CPU. No code from it is run."""
    try:
        return torch.load(io.BytesIO(stored.numpy().tobytes()), "cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError) as error:
        raise InputError(
            "The checkpoint holds an optimizer or a scheduler whose state is not plain data, and "
            "loading that could run code. Run anew without resume."
        ) from error
