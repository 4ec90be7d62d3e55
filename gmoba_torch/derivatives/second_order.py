"""Refusing an operation that has no second derivative, which autograd may silently take as 0."""

import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from gmoba_torch.core.errors import InputError

_NOT_IMPLEMENTED = re.compile(r"derivative for '?([\w:]+)'? is not implemented")


def _refusal(operation: str) -> InputError:
    return InputError(
        f"The operation {operation} has no second derivative, which this method needs. Write it "
        "with differentiable operations, or take the first-order route: define lower_optimizer "
        "in the problem, or use optim.TwinOptimizer in your own loop."
    )


def explained(error: RuntimeError) -> Exception:
    """What to raise for an error from a backward pass."""
    if found := _NOT_IMPLEMENTED.search(str(error)):
        return _refusal(found[1].removesuffix("_backward"))
    if "use_reentrant" in str(error):
        return _refusal("checkpoint(use_reentrant=True), unlike use_reentrant=False,")
    if "double backward" in str(error):
        return _refusal("torch.compile")
    return error


def require_second_derivatives(loss: Tensor, inputs: Sequence[Tensor]) -> None:
    """Refuse a custom function between ``inputs`` and the loss whose backward leaves no graph.

    Any backward is linear in its seed, so with a seed that has a graph, its result must have one.
    """
    hooks: list[Any] = []
    seen, waiting = set(), [loss.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting += [following for following, _ in node.next_functions]
            if isinstance(node, BackwardCFunction):
                hooks.append(node.register_hook(partial(_require_graph, node.name())))
    try:
        if hooks:
            seed = torch.ones_like(loss).requires_grad_()
            torch.autograd.grad(loss, inputs, seed, create_graph=True, allow_unused=True)
    except RuntimeError as error:
        raise explained(error) from error
    finally:
        for hook in hooks:
            hook.remove()


def _require_graph(name: str, results: Sequence[Any], seeds: Sequence[Any]) -> None:
    given = [result for result in results if result is not None]
    refuses = any(r.grad_fn is not None and r.grad_fn.name().endswith("Error") for r in given)
    lost = not any(r.requires_grad for r in given) and any(r.any() for r in given)
    if refuses or (lost and any(seed is not None and seed.requires_grad for seed in seeds)):
        raise _refusal(name.removesuffix("Backward"))
