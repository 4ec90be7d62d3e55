"""Running a user's function as other operations, which give the same result sooner.

* ``Replay`` records a function once as plain tensor operations, without ``vmap`` or autograd.
* ``Memoization`` reuses each operation whose inputs have not changed since the first call.
* ``ProductRewriter`` reroutes the products that ``vmap`` batches badly. It would copy a stacked
  matrix, as in ``z @ A`` for A of shape [m, n, n], once for each point, and turn each inner product
  into a batch of tiny matrix products. A sparse product it cannot batch at all.
"""

import string
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import torch
from scipy import sparse
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.weak import WeakIdKeyDictionary

from gmoba_torch.core.devices import free_to_read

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


_known = WeakIdKeyDictionary()  # for each matrix: its version, and its _Matrix


@dataclass(frozen=True, eq=False)
class _Matrix:
    """A matrix and its transpose: SciPy's on the CPU, which are faster, or else torch's."""

    rows: Any
    columns: Any


def _sparse_product(matrix: Tensor, dense: Tensor) -> Tensor | None:
    """matrix @ dense, or None if these are not a constant sparse matrix and a tensor that fits."""
    if matrix.layout not in (torch.sparse_coo, torch.sparse_csr, torch.sparse_csc):
        return None
    if matrix.ndim != 2 or matrix.requires_grad or dense.layout != torch.strided:
        return None
    if dense.ndim not in (1, 2) or len(dense) != matrix.shape[1] or dense.dtype != matrix.dtype:
        return None
    if _known.get(matrix, (None,))[0] != matrix._version:
        _known[matrix] = matrix._version, _converted(matrix)
    return _Product.apply(_known[matrix][1], dense)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(matrix: _Matrix, dense: Tensor) -> Tensor:
        if isinstance(matrix.rows, Tensor):
            return matrix.rows @ dense.contiguous()
        return torch.from_numpy(matrix.rows @ dense.detach().numpy())

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.transposed = _Matrix(inputs[0].columns, inputs[0].rows)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor]:
        return None, _Product.apply(ctx.transposed, gradient)

    @staticmethod
    def vmap(info: Any, in_dims: Any, matrix: _Matrix, dense: Tensor) -> tuple[Tensor, int]:
        dense = dense.movedim(in_dims[1], -1)  # the points become further columns
        result = _Product.apply(matrix, dense.flatten(1)).unflatten(1, dense.shape[1:])
        return result, result.ndim - 1


def _converted(matrix: Tensor) -> _Matrix:
    entries = matrix.to_sparse_coo().coalesce()
    if matrix.device.type == "cpu" and matrix.dtype in (torch.float32, torch.float64):
        places = entries.indices().int().numpy()
        own = sparse.coo_array((entries.values().numpy(), tuple(places)), matrix.shape)
        # Few long rows are faster than many short ones, in both directions.
        own = own.tocsr() if own.shape[0] < own.shape[1] else own.tocsc()
        return _Matrix(own, own.T)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support")
        return _Matrix(*(own.to_sparse_csr() for own in (entries, entries.t().coalesce())))


Operand = tuple[str, Tensor, int | None]  # its subscripts, its values and its points axis

_LARGE_MATRIX = 2**12  # a product with a smaller one costs less than its own call
_MATMULS = {torch.matmul, Tensor.matmul, Tensor.__matmul__, torch.bmm, Tensor.bmm}
_MATMULS |= {torch.dot, Tensor.dot, torch.mv, Tensor.mv}
_SPARSE = _MATMULS | {torch.mm, Tensor.mm, torch.sparse.mm, torch._C._sparse._sparse_mm}  # type: ignore[attr-defined]


class ProductRewriter(TorchFunctionMode):
    """Reroutes stacked products, and remembers the last ``torch.stack`` of scalars."""

    def __init__(self) -> None:
        super().__init__()
        self.helped = self.met_stack = False
        self._stacked: tuple[Tensor, Sequence[Tensor]] | None = None

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if (
            func in _SPARSE
            and not kwargs
            and isinstance(args[1], Tensor)
            and (product := _sparse_product(*args)) is not None
        ):
            self.helped = self.met_stack = True
            return product
        if func in _MATMULS and not kwargs and (product := _product(*args)) is not None:
            self.helped = True
            self.met_stack |= max(args[0].ndim, args[1].ndim) > 2
            return product
        if func is torch.einsum and isinstance(args[0], str) and "->" in args[0]:
            self.helped = self.met_stack = True
            return _einsum(args[0], args[1] if isinstance(args[1], list | tuple) else args[1:])
        result = func(*args, **(kwargs or {}))
        if func is torch.stack and args and result.ndim == 1:
            self._stacked = (result, tuple(args[0]))
        return result

    def unstack(self, result: Any) -> Any:
        """The scalars behind a stack: a backward pass from one then skips the others' graphs."""
        if self._stacked is None or result is not self._stacked[0] or result._version:
            return result
        self.helped = True
        return self._stacked[1]


def differs_by_point(tensor: Tensor) -> bool:
    """Whether ``vmap`` hides a points axis in this tensor."""
    return torch.func.debug_unwrap(tensor).ndim > tensor.ndim


def _product(left: Any, right: Any) -> Tensor | None:
    """left @ right, if another form batches better. Operands that do not fit are left to torch."""
    if not (isinstance(left, Tensor) and isinstance(right, Tensor) and left.ndim and right.ndim):
        return None
    if left.layout != torch.strided or right.layout != torch.strided:
        return None
    if right.ndim > 1:
        if max(left.ndim, right.ndim) == 2:
            return None
        if left.ndim == 1:
            return _vector_times_stack(left, right)
        return _contract("...ij,...jk->...ik", left, right)
    if left.shape[-1] != len(right):
        return None
    if left.ndim == 1 or (differs_by_point(left) and differs_by_point(right)):
        return (left * right).sum(-1)
    # A shared matrix multiplies fastest from the right.
    return right @ left.T if left.ndim == 2 else _vector_times_stack(right, left.mT)


def _is_large_stack(tensor: Tensor) -> bool:
    large = tensor.ndim == 3 and tensor.shape[1] * tensor.shape[2] >= _LARGE_MATRIX
    return large and len(tensor) <= 32 and not differs_by_point(tensor)


def _vector_times_stack(vector: Tensor, stack: Tensor) -> Tensor:
    if _is_large_stack(stack):
        return torch.stack([_skipping_zeros(vector @ matrix) for matrix in stack.unbind()])
    return _contract("j,...jk->...k", vector, stack)


def _skipping_zeros(product: Tensor) -> Tensor:
    """The same tensor. A backward pass from one objective then skips the others' matrices."""
    node = torch.func.debug_unwrap(product).grad_fn
    if node is not None and free_to_read(product) and not recording.get():
        node.register_prehook(_without_zeros)
    return product


def _without_zeros(gradients: Sequence[Tensor | None]) -> tuple[Tensor | None, ...]:
    def passed_on(gradient: Tensor | None) -> Tensor | None:
        if gradient is None or gradient.requires_grad:  # such a zero must stay in the graph
            return gradient
        if differs_by_point(gradient):  # no value can be read, but a contiguous copy gets one GEMM
            return gradient.clone()
        return gradient if gradient.count_nonzero() else None

    return tuple(map(passed_on, gradients))


def _einsum(equation: str, operands: Sequence[Tensor]) -> Tensor:
    """An einsum, with any product of a vector and a large stack taken out first."""
    inputs, output = equation.replace(" ", "").split("->")
    axes = inputs.split(",")
    if len(axes) != len(operands):
        return torch.einsum(equation, *operands)
    for own, stack in zip(axes, operands, strict=True):
        for place in (2, 1) if len(own) == 3 and _is_large_stack(stack) else ():
            summed = own[place]
            if summed not in axes or equation.count(summed) != 2:
                continue
            vector = operands[axes.index(summed)]
            if vector.shape != (stack.shape[place],):
                continue
            rest = [pair for pair in zip(axes, operands, strict=True) if summed not in pair[0]]
            product = _vector_times_stack(vector, stack if place == 1 else stack.mT)
            names, tensors = zip((own.replace(summed, ""), product), *rest, strict=True)
            return _einsum(f"{','.join(names)}->{output}", tensors)
    return _contract(equation, *operands)


def _contract(equation: str, *operands: Tensor) -> Tensor:
    mixed = len(set(map(differs_by_point, operands))) > 1
    result: Tensor = (_Einsum.apply if mixed else torch.einsum)(equation, *operands)
    return result


class _Einsum(torch.autograd.Function):
    """Exists for its ``vmap`` rule, whose plain operations autograd records as usual."""

    @staticmethod
    def forward(equation: str, *operands: Tensor) -> Tensor:
        return torch.einsum(equation, *operands)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Nothing is saved, as no backward pass goes through this function itself."""

    @staticmethod
    def vmap(info: Any, in_dims: Any, equation: str, *operands: Tensor) -> tuple[Tensor, int]:
        points = next(letter for letter in string.ascii_letters if letter not in equation)
        inputs, output = equation.replace(" ", "").split("->")
        pairs = list(zip(inputs.split(","), operands, in_dims[1:], strict=True))
        pairs = _without_copies(pairs)
        subscripts = ",".join(axes if dim is None else points + axes for axes, _, dim in pairs)
        moved = [tensor if dim is None else tensor.movedim(dim, 0) for _, tensor, dim in pairs]
        return torch.einsum(f"{subscripts}->{points}{output}", *moved), 0


def _without_copies(pairs: list[Operand]) -> list[Operand]:
    """Contract the largest shared operand's last axis first; any other order copies it."""
    shared = [i for i, (_, _, dim) in enumerate(pairs) if dim is None]
    if not shared:
        return pairs
    largest = max(shared, key=lambda i: pairs[i][1].numel())
    last = pairs[largest][0][-1:]
    partner = [i for i, (axes, _, _) in enumerate(pairs) if i != largest and last in axes][:1]
    first = [*partner, largest]
    return [pairs[i] for i in (*first, *(i for i in range(len(pairs)) if i not in first))]
