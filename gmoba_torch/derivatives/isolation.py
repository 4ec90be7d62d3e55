"""The setting in which a user's functions run: autograd on, twice differentiable, no leaks.

The contexts here undo a caller's modes, avoid kernels without a second derivative, and keep
buffers such as batch norm's from passing between points. An operation that still has no second
derivative is refused, as autograd may silently take it as 0. One that lacks it only at single
places, as a norm does at 0, is evaluated a rounding error away from them.
"""

import ctypes
import re
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from importlib import import_module
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.modules.batchnorm import _NormBase

from gmoba_torch.core.budget import is_exhaustion
from gmoba_torch.core.devices import full_precision, host_by_default
from gmoba_torch.core.errors import InputError

BufferSlot = tuple[nn.Module, str]

_DROPPED_REFERENCES = 3 if sys.version_info < (3, 12) else 0  # later, None is immortal
_VMAP_WARNING = ("ignore", re.compile("There is a performance drop because"), UserWarning, None, 0)

# Differentiating flips switches of the whole process, and then restores them. Calls that may come
# from several threads take turns, so that each restores what the user had set.
ONE_AT_A_TIME = threading.RLock()
_twice = ContextVar[Any]("twice", default=None)


@contextmanager
def autograd_enabled(*, precise: bool = True) -> Iterator[None]:
    """Undo a caller's ``no_grad``, ``inference_mode``, default device, autocast and, if
    ``precise``, TF32."""
    with torch.inference_mode(False), torch.enable_grad(), host_by_default(), ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps", "xpu")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        if precise:
            stack.enter_context(full_precision())
        stack.enter_context(_without_vmap_warning())
        yield


@contextmanager
def _without_vmap_warning() -> Iterator[None]:
    """We time ``vmap`` against a loop, so torch's warning of a slow fallback says nothing new.

    ``catch_warnings`` would restore the whole list, and so undo other threads' changes.
    """
    if "sympy" not in sys.modules:  # autograd would import it, and it adds a filter of its own
        with warnings.catch_warnings():
            import_module("sympy")
    filters: Any = warnings.filters
    filters.insert(0, _VMAP_WARNING)
    try:
        yield
    finally:
        with suppress(ValueError):  # the user's code has reset the filters
            filters.remove(_VMAP_WARNING)


@contextmanager
def twice_differentiable(*, recurrent: bool) -> Iterator[None]:
    """Avoid what has no second derivative: fused attention, cuDNN's RNNs and compiled graphs.

    Entering it takes longer than a small problem's functions, so an outer block spares the inner.
    """
    if _twice.get() is not None and _twice.get() >= recurrent:
        yield
        return
    with ExitStack() as stack:
        stack.callback(_twice.reset, _twice.set(recurrent))
        stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        if recurrent:
            stack.enter_context(torch.backends.cudnn.flags(enabled=False))
        # Nothing is compiled before the compiler, which is slow to import, has been imported.
        if "torch._dynamo" in sys.modules and not torch.compiler.is_compiling():
            # In torch 2.7 each stance drops references to None, and Python 3.11 aborts at zero.
            for _ in range(_DROPPED_REFERENCES):
                ctypes.pythonapi.Py_IncRef(ctypes.py_object(None))
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        yield


def leave_inference_mode(module: nn.Module) -> None:
    """Replace tensors made under ``inference_mode`` by equal ones that autograd can save."""
    for part in module.modules():
        holders: list[dict[str, Any]] = [vars(part), part._buffers, part._parameters]
        for holder in holders:
            for name, value in list(holder.items()):
                if isinstance(value, Tensor) and value.is_inference():
                    copy = value.detach().clone()
                    is_parameter = isinstance(value, nn.Parameter)
                    holder[name] = nn.Parameter(copy, value.requires_grad) if is_parameter else copy


def buffer_slots(module: nn.Module) -> list[BufferSlot]:
    """Where each buffer of the module is kept."""
    return [
        (part, name) for part in module.modules() for name, _ in part.named_buffers(recurse=False)
    ]


@contextmanager
def own_buffers(slots: Sequence[BufferSlot], buffers: list[Tensor]) -> Iterator[None]:
    """Run the block on these buffers. The list follows a block that assigns new ones."""
    originals = [getattr(part, name) for part, name in slots]
    for (part, name), buffer in zip(slots, buffers, strict=True):
        part._buffers[name] = buffer
    try:
        yield
    finally:
        for i, (part, name) in enumerate(slots):
            buffers[i], part._buffers[name] = getattr(part, name), originals[i]


@contextmanager
def kept_modes(module: nn.Module) -> Iterator[None]:
    """Undo the block's calls of ``train`` and ``eval``."""
    modes = [(part, part.training) for part in module.modules()]
    try:
        yield
    finally:
        for part, training in modes:
            part.training = training


@contextmanager
def scratch_buffers(slots: Sequence[BufferSlot]) -> Iterator[list[BufferSlot]]:
    """Run the block on copies of these buffers. The list then holds those that it wrote to."""
    copies = [getattr(part, name).clone() for part, name in slots]
    after: list[Tensor] = list(copies)
    written: list[BufferSlot] = []
    with own_buffers(slots, after):
        yield written
    changed = {
        slot
        for slot, copy, now in zip(slots, copies, after, strict=True)
        if copy._version or now is not copy
    }
    # Batch norm's kernel updates its statistics without raising their version, but counts that.
    written += [
        (part, name)
        for part, name in slots
        if (part, name) in changed
        or (
            isinstance(part, _NormBase)
            and (part.training or (part, "num_batches_tracked") in changed)
        )
    ]


_NOT_IMPLEMENTED = re.compile(r"derivative for '?([\w:]+)'? is not implemented")
# Their second derivatives divide by a length, or by the gap between two eigenvalues.
_SINGULAR = re.compile(r"(LinalgVectorNorm|Norm|Dist|LinalgEigh?|LinalgSvd)Backward")
_ROUNDING = 16  # times eps

_FIRST_ORDER = (
    "take the first-order route: define lower_optimizer in the problem, or use "
    "optim.TwinOptimizer in your own loop."
)


class DerivativeError(InputError, RuntimeError):
    """A backward pass failed. Code that falls back on torch's own error catches this one too."""


def _refusal(operation: str) -> InputError:
    return InputError(
        f"The operation {operation} has no second derivative, which this method needs. Write it "
        f"with differentiable operations, or {_FIRST_ORDER}"
    )


@contextmanager
def explaining() -> Iterator[None]:
    """Turn torch's errors from differentiating a problem that has already run into our own."""
    try:
        yield
    except RuntimeError as error:
        if isinstance(error, InputError) or is_exhaustion(error):
            raise
        raise _explained(error) from error


def _explained(error: RuntimeError) -> InputError:
    text = str(error)
    if found := _NOT_IMPLEMENTED.search(text):
        return _refusal(found[1].removesuffix("_backward"))
    if "use_reentrant" in text:
        return _refusal("checkpoint(use_reentrant=True), unlike use_reentrant=False,")
    if "double backward" in text:
        return _refusal("torch.compile")
    remedy = "Write that part with differentiable torch operations"
    if "sparse" in text.casefold():
        remedy = "Its gradient is sparse, so pass sparse=False to nn.Embedding and the like"
    elif "inplace" in text.replace("-", ""):
        remedy = "Replace the operation in place, such as += or inplace=True, by a plain one"
    cause = text.strip().partition("\n")[0][:200]
    return DerivativeError(
        f"The problem cannot be differentiated twice, as this method needs ({cause}). {remedy}, "
        f"or {_FIRST_ORDER}"
    )


def graph_nodes(output: Tensor) -> list[Any]:
    """The nodes of the backward pass from a tensor."""
    seen: dict[Any, None] = {}
    waiting = [output.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen[node] = None
            waiting += [following for following, _ in node.next_functions]
    return list(seen)


def has_singular_operation(loss: Tensor) -> bool:
    """Whether a norm or a decomposition leads to this loss."""
    return any(_SINGULAR.match(type(node).__name__) for node in graph_nodes(loss))


def off_singularities(loss: Tensor, y: Tensor) -> Tensor | None:
    """y [points, ny], moved by a rounding error in the rows where the ``loss`` [points] is finite
    and its second derivative is NaN. None if there is no such row."""
    if not (loss.requires_grad and y.requires_grad):
        return None
    # Unequal entries also part repeated eigenvalues.
    uneven = 1 + (torch.arange(y.shape[1]).to(y) ** 1.5).cos() / 2
    with explaining():
        (slope,) = torch.autograd.grad(loss.sum(), y, create_graph=True, materialize_grads=True)
        if not slope.requires_grad:
            return None
        (bend,) = torch.autograd.grad(
            (slope @ uneven).sum(), y, retain_graph=True, materialize_grads=True
        )
    if not (singular := bend.isnan().any(1) & loss.isfinite()).any():
        return None
    size = y.detach().abs().amax(1, keepdim=True)
    return (
        y + singular[:, None] * _ROUNDING * torch.finfo(y.dtype).eps * (size + (size == 0)) * uneven
    )


def require_second_derivatives(loss: Tensor, inputs: Sequence[Tensor]) -> None:
    """Refuse a custom function between ``inputs`` and the loss whose backward leaves no graph.

    Any backward is linear in its seed, so with a seed that has a graph, its result must have one.
    """
    hooks = [
        node.register_hook(partial(_require_graph, type(node).__name__))
        for node in graph_nodes(loss)
        if isinstance(node, BackwardCFunction)
    ]
    try:
        if hooks:
            seed = torch.ones_like(loss).requires_grad_()
            with explaining():
                torch.autograd.grad(loss, inputs, seed, create_graph=True, allow_unused=True)
    finally:
        for hook in hooks:
            hook.remove()


def _require_graph(name: str, results: Sequence[Any], seeds: Sequence[Any]) -> None:
    given = [result for result in results if result is not None]
    refuses = any(r.grad_fn is not None and r.grad_fn.name().endswith("Error") for r in given)
    lost = not any(r.requires_grad for r in given) and any(r.any() for r in given)
    if refuses or (lost and any(seed is not None and seed.requires_grad for seed in seeds)):
        raise _refusal(name.removesuffix("Backward"))
