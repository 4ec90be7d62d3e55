"""Keeping a twin module like its model in all but the trained weights."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from gmoba_torch.core.errors import InputError


def is_sharded(module: nn.Module) -> bool:
    return any(
        "FSDP" in type(part).__name__ or hasattr(part, "_fsdp_wrapped_module")
        for part in module.modules()
    )


def _holders(module: nn.Module) -> Iterator[dict[str, Any]]:
    for part in module.modules():
        yield from (vars(part), part._buffers, part._parameters)


def twin_of(model: nn.Module, given: nn.Module | None, x: Sequence[Tensor]) -> nn.Module:
    """A copy of the model, or the given one, that holds x itself wherever the model holds x."""
    shared, wrapped = {id(t): t for t in x}, isinstance(model, nn.parallel.DistributedDataParallel)
    if (wrapped or is_sharded(model)) and any(id(p) in shared for p in model.parameters()):
        raise InputError(
            "With DDP or FSDP, upper_params must not be parameters of model. Keep x outside it."
        )
    if given is None:
        if wrapped or is_sharded(model):
            raise InputError(
                "With DDP or FSDP, pass twin=: a copy of the module in a wrapper of its own."
            )
        try:
            return copy.deepcopy(model, shared)
        except (RuntimeError, TypeError) as error:
            raise InputError(
                f"The model cannot be copied ({str(error)[:120]}). Compute anything that depends "
                "on x inside forward, or build a second model and pass it as twin=."
            ) from error
    for mine, theirs in zip(_holders(model), _holders(given), strict=False):
        for name in (mine.keys() & theirs.keys()) - {"_buffers", "_parameters", "_modules"}:
            if any(id(leaf) in shared for leaf in tree_leaves(mine[name])):
                theirs[name] = copy.deepcopy(mine[name], dict(shared))
    return given


def mirror_settings(model: nn.Module, twin: nn.Module) -> None:
    """Give the twin the model's mode, its frozen parameters, and numbers such as a dropout rate."""
    for mine, theirs in zip(model.modules(), twin.modules(), strict=False):
        others = vars(theirs)
        for name, value in vars(mine).items():
            if isinstance(value, int | float) and name[0] != "_" and name in others:
                others[name] = value
        for own, other in zip(mine._parameters.values(), theirs._parameters.values(), strict=False):
            if own is not None and other is not None and own.requires_grad != other.requires_grad:
                other.requires_grad_(own.requires_grad)


@torch.no_grad()
def copy_values(targets: Iterable[Tensor], sources: Iterable[Tensor]) -> None:
    for target, source in zip(targets, sources, strict=True):
        if target is not source:
            target.copy_(source)
