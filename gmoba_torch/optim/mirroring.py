"""Keeps a twin module like its model, in all but the goals' penalty.

x's gradient is the difference between two models that train on one loss, so anything else in which
they differ would pass for it. ``twin_of`` and ``mirror_settings`` give the twin the model's x, mode
and settings. ``SoleLoss`` refuses a term of the loss that only one of them would see.
"""

import copy
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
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
        for weight, other in zip(
            mine._parameters.values(), theirs._parameters.values(), strict=False
        ):
            if (
                weight is not None
                and other is not None
                and weight.requires_grad != other.requires_grad
            ):
                other.requires_grad_(weight.requires_grad)


@torch.no_grad()
def copy_values(targets: Iterable[Tensor], sources: Iterable[Tensor]) -> None:
    for target, source in zip(targets, sources, strict=True):
        if target is not source:
            target.copy_(source)


_MARK = "gmoba_torch.parameters"  # in a node's metadata: the ids of those that only it may reach
_OUTSIDE = (
    "A term outside optimizer.loss(…) has a gradient for the model or x, and the twin would not "
    "see it. Add it inside lower, on the module that lower is given, or inside upper."
)


class _GuardedLoss(Tensor):
    """A loss, or what is computed from it, whose graph is checked before each backward pass."""

    def __format__(self, format_spec: str) -> str:
        return format(self.detach(), format_spec)

    def __reduce_ex__(self, protocol: Any) -> Any:  # so that a checkpoint with it runs no code
        return self.detach().__reduce_ex__(protocol)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            if func in (Tensor.backward, torch.autograd.backward):
                _require_sole([args[0]] if isinstance(args[0], Tensor) else args[0])
            result = func(*args, **(kwargs or {}))
            # A detached value stays a plain tensor, as loggers store it.
            derived = type(result) is Tensor and result.grad_fn is not None
            return result.as_subclass(cls) if derived else result


def nodes_behind(starts: Iterable[Any], passes: Callable[[Any, Any], bool]) -> set[Any]:
    """A backward graph's nodes from ``starts`` on, along the edges where ``passes(node, edge)``."""
    nodes, waiting = set[Any](), list(starts)
    while waiting:
        if (node := waiting.pop()) is not None and node not in nodes:
            nodes.add(node)
            waiting += [edge[0] for edge in node.next_functions if passes(node, edge)]
    return nodes


def _require_sole(roots: Iterable[Tensor]) -> None:
    """Refuse a graph that reaches a marked node's parameters by a way around that node."""
    nodes = nodes_behind((t.grad_fn for t in roots), lambda node, _: _MARK not in node.metadata)
    reached = {id(node.variable) for node in nodes if hasattr(node, "variable")}
    if any(reached.intersection(node.metadata.get(_MARK, ())) for node in nodes):
        raise InputError(_OUTSIDE)


class SoleLoss:
    """Refuses a term that is added to the loss, and one that has a backward pass of its own."""

    def __init__(self) -> None:
        self._watched: set[int] = set()
        self._inside = False  # whether the running backward pass is that of the loss
        self._strays: dict[int, weakref.ref[Tensor]] = {}  # gradients; zero_grad lets them die

    def __reduce__(self) -> Any:  # a copy of the optimizer has other parameters to watch
        return SoleLoss, ()

    def guarded(self, loss: Tensor, parameters: list[Tensor], watched: list[Tensor]) -> Tensor:
        """``loss``, as the only way to ``parameters``. Other passes are noticed on ``watched``."""
        node: Any = loss.grad_fn
        if node is None:
            return loss
        for parameter in watched:
            if id(parameter) not in self._watched and parameter.requires_grad:
                self._watched.add(id(parameter))
                parameter.register_post_accumulate_grad_hook(self._note)
        node.metadata[_MARK] = set(map(id, parameters))
        loss.register_hook(self._enter)
        return loss.as_subclass(_GuardedLoss)

    def _enter(self, _: Tensor) -> None:
        self._inside = True
        torch.autograd.Variable._execution_engine.queue_callback(self._leave)

    def _leave(self) -> None:
        self._inside = False

    def _note(self, parameter: Tensor) -> None:
        if not self._inside and parameter.grad is not None:
            self._strays[id(parameter)] = weakref.ref(parameter.grad)

    def require_no_other_pass(self) -> None:
        strays, self._strays = self._strays.values(), {}
        if any(stray() is not None for stray in strays):
            raise InputError(f"{_OUTSIDE} If its gradient is not for training, call zero_grad().")
