"""A function of rows, recorded once as plain tensor operations and then replayed.

Repeated calls of one function, which reuse every operation whose inputs have not changed.
"""

from collections import Counter
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

Function = Callable[..., tuple[Tensor, ...]]

# Recording costs about as much as this many replays save, so waiting at most doubles the loss.
CALLS_BEFORE_RECORDING = 100

recording = ContextVar("recording", default=False)  # while it is set, no value may be read


def record(function: Function, *rows: Tensor) -> torch.fx.GraphModule:
    """The function's graph for rows of these shapes, with no ``vmap`` or autograd left in it."""
    from torch.fx.experimental.proxy_tensor import make_fx  # slow to import

    token = recording.set(True)
    try:
        graph = make_fx(lambda tensors: function(*tensors))(rows)
    finally:
        recording.reset(token)
    graph.graph.eliminate_dead_code()
    graph.recompile()
    return graph


class Replay:
    """Records a function for each number of rows that keeps coming."""

    def __init__(self) -> None:
        self._calls: Counter[int] = Counter()
        self._graphs: dict[int, Function] = {}

    def __call__(self, function: Function, *rows: Tensor) -> tuple[Tensor, ...]:
        # A graph's views hold only for the strides that it was recorded with.
        count, rows = len(rows[0]), tuple(tensor.contiguous() for tensor in rows)
        self._calls[count] += 1
        if self._calls[count] == CALLS_BEFORE_RECORDING:
            self._graphs[count] = record(function, *rows)
        return self._graphs[count](rows) if count in self._graphs else function(*rows)


class Memoization(TorchDispatchMode):
    """Enter it once for each call. The first call is recorded, and later ones are compared with it.

    So a backbone's features are computed once, however often a head is evaluated on them. It works
    below autograd and ``vmap``, which see every operation as usual. Between calls, nothing may
    write to the inputs, and each call must start from the same random state.
    """

    def __init__(self) -> None:
        super().__init__()
        self._recorded: list[tuple[Any, Any]] = []  # each operation's description and results
        self._held: list[Any] = []  # the first call's storages, so that none lends its address
        self._calls = 0

    def __enter__(self) -> "Memoization":
        self._calls, self._position = self._calls + 1, 0
        self._origins: dict[int, tuple[Any, Any]] = {}  # by storage: who wrote it last, and itself
        return super().__enter__()

    def _described(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return type(value), value
        if not _is_plain(value):
            return object()  # equal to nothing
        storage = value.untyped_storage()
        if storage._cdata not in self._origins and self._calls == 1:
            self._held.append(storage)
        origin, _ = self._origins.get(storage._cdata, (storage._cdata, None))
        layout = value.storage_offset(), value.shape, value.stride(), value.dtype
        return origin, layout, value.is_conj(), value.is_neg()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func.is_view:
            return func(*args, **kwargs)
        position, self._position = self._position, self._position + 1
        description = func, [*kwargs], [self._described(v) for v in tree_leaves((args, kwargs))]
        first = self._calls == 1
        same = first or (
            position < len(self._recorded) and self._recorded[position][0] == description
        )
        # Writes and random draws have effects, so they run each time.
        pure = not func._schema.is_mutable and torch.Tag.nondeterministic_seeded not in func.tags
        # Copies, as a later operation may work in place.
        if same and pure and not first:
            results = tree_map_only(Tensor, Tensor.clone, self._recorded[position][1])
        else:
            results = func(*args, **kwargs)
        if first:
            kept = tree_map_only(Tensor, Tensor.clone, results) if pure else None
            self._recorded.append((description, kept))
        given = [*args, *kwargs.values()] if func._schema.is_mutable and results is None else []
        for k, value in enumerate(tree_leaves((results, given))):
            if _is_plain(value):
                storage = value.untyped_storage()
                self._origins[storage._cdata] = (position, k) if same else object(), storage
        return results


def _is_plain(value: Any) -> bool:
    return type(value) in (Tensor, torch.nn.Parameter) and value.layout == torch.strided
