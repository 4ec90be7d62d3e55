"""Operations that autograd cannot differentiate twice.

One that never has a second derivative is refused, as autograd may silently take it as 0. One that
lacks it only at single places, as a norm does at 0, is evaluated a rounding error away from them.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from gmoba_torch.core.budget import is_exhaustion
from gmoba_torch.core.errors import InputError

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
