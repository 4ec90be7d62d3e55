"""Any ``nn.Module`` as the x or the y of a problem.

A ``ModuleVariable`` swaps a point's parameters into the module for one call, and then puts the
module's own back. ``torch.utils.checkpoint`` runs a part again in the backward pass, long after
that. It has no hook for this, so its two entry points are wrapped during the call, and the part
swaps the parameters in again.
"""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase
from torch.utils import checkpoint
from torch.utils._pytree import register_pytree_node, tree_map

from gmoba_torch.core.errors import InputError
from gmoba_torch.core.migrations import pickled_module_variable

Setting = Callable[[], AbstractContextManager[Any]]


@contextmanager
def recomputing_within(setting: Setting) -> Iterator[None]:
    """Parts that the block checkpoints are recomputed within ``setting()``."""
    entries = vars(checkpoint)
    originals = {
        name: entries[name]
        for name in ("_checkpoint_without_reentrant_generator", "CheckpointFunction")
    }

    def recorder(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        def again(*inputs: Any, **options: Any) -> Any:
            with setting(), recomputing_within(setting):
                return function(*inputs, **options)

        return originals["_checkpoint_without_reentrant_generator"](again, *args, **kwargs)

    def reentrant(function: Callable[..., Any], preserve: bool, *inputs: Any) -> Any:
        # The reentrant form does not work with autograd.grad; the other gives the same values.
        return checkpoint.checkpoint(
            function, *inputs, use_reentrant=False, preserve_rng_state=preserve
        )

    entries.update(
        _checkpoint_without_reentrant_generator=recorder,
        CheckpointFunction=SimpleNamespace(apply=reentrant),
    )
    try:
        yield
    finally:
        entries.update(originals)


class Weights(dict[str, Tensor]):
    """A module's parameters by name, with the ``buffers`` that belong to them."""

    buffers: Mapping[str, Tensor]

    @classmethod
    def of(cls, parameters: Any, buffers: Mapping[str, Tensor]) -> "Weights":
        made = cls(parameters)
        made.buffers = buffers
        return made


register_pytree_node(
    Weights,
    lambda own: ([dict(own), dict(own.buffers)], None),
    lambda parts, _: Weights.of(*parts),
)


def buffer_owners(problem: nn.Module, slots: Sequence[tuple[nn.Module, str]]) -> list[Any]:
    """For each buffer: its ``ModuleVariable``'s parameter names, that one's position among those
    with the same names, and the buffer's own name. None for a buffer outside them."""
    found = {}
    seen: list[list[str]] = []
    for variable in (part for part in problem.modules() if isinstance(part, ModuleVariable)):
        names = variable._names
        for path, part in variable.module.named_modules():
            for key in part._buffers:
                found[part, key] = [names, seen.count(names), f"{path}.{key}".lstrip(".")]
        seen.append(names)
    return [found.get(slot) for slot in slots]


def with_buffers(y: Any, owners: Sequence[Any], buffers: Sequence[Tensor]) -> Any:
    """The variable y, in which each module's parameters carry its buffers."""
    pairs = [(owner, buffer) for owner, buffer in zip(owners, buffers, strict=True) if owner]
    seen: list[list[str]] = []

    def is_module(part: Any) -> bool:
        return isinstance(part, dict) and any(list(part) == owner[0] for owner, _ in pairs)

    def attached(part: Any) -> Any:
        if not is_module(part):
            return part
        own = {o[2]: buffer for o, buffer in pairs if o[:2] == [list(part), seen.count(list(part))]}
        seen.append(list(part))
        return Weights.of(part, own)

    return tree_map(attached, y, is_leaf=is_module)


class ModuleVariable(nn.Module):
    """A module whose trainable parameters are a variable: a dict from their names to tensors.

    Assign it to an attribute of the problem, return ``initial()`` from ``initial_point``, and
    call it as ``self.model(y, inputs)``. Tied parameters count once, and frozen ones stay fixed.
    The module itself is never changed.
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        if not isinstance(module, nn.Module):
            raise InputError(f"ModuleVariable needs an nn.Module, but got {module!r}.")
        if any(map(nn.parameter.is_lazy, module.parameters())):
            raise InputError("The module has lazy parameters. Call it once on some input first.")
        self.module = module
        self._names = [name for name, p in module.named_parameters() if p.requires_grad]
        if not self._names:
            raise InputError("The module has no trainable parameter. Unfreeze at least one.")
        self._modes: dict[str, bool] = {}  # whether each norm layer has trained; absent if unused
        self._locate()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(pickled_module_variable(state))
        self._locate()

    def _locate(self) -> None:
        module = self.module
        # Each place that holds a parameter, so that tied ones are replaced everywhere.
        names = {parameter: name for name, parameter in self._trainable(module).items()}
        self._places = [
            (part, key, names[parameter])
            for part in module.modules()
            for key, parameter in part.named_parameters(recurse=False, remove_duplicate=False)
            if parameter in names
        ]
        self._norms = _tracking_norms(module)
        # The older weight_norm, and pruning, keep a weight that each call computes anew.
        self._deriving = [part for part in module.modules() if _plain_tensors(part)]

    def initial(self) -> dict[str, Tensor]:
        """Copies of the module's trainable parameters."""
        return {name: p.detach().clone() for name, p in self._trainable(self.module).items()}

    def _trainable(self, module: nn.Module) -> dict[str, Tensor]:
        parameters = dict(module.named_parameters())
        return {name: parameters[name] for name in self._names}

    def forward(self, parameters: Mapping[str, Tensor], /, *args: Any, **kwargs: Any) -> Any:
        """The module's output with these parameters."""
        if not isinstance(parameters, Mapping) or parameters.keys() != set(self._names):
            raise InputError(f"The first argument must be the variable: a dict of {self._names}.")
        if torch.is_grad_enabled():
            for name, part in self._norms.items():
                self._modes[name] = self._modes.get(name, False) or part.training
        with self._holding(parameters), recomputing_within(lambda: self._holding(parameters)):
            return self.module(*args, **kwargs)

    @contextmanager
    def _holding(self, parameters: Mapping[str, Tensor]) -> Iterator[None]:
        """Unlike ``functional_call``, this takes scripted modules, and can be entered again."""
        own = [part._parameters[key] for part, key, _ in self._places]
        derived = [(part, _plain_tensors(part)) for part in self._deriving]
        replaced = _swap_buffers(self.module, parameters)
        try:
            for part, key, name in self._places:
                part._parameters[key] = parameters[name]  # type: ignore[assignment]
            yield
        finally:
            for (part, key, _), parameter in zip(self._places, own, strict=True):
                part._parameters[key] = parameter
            for part, key, buffer in replaced:
                part._buffers[key] = buffer
            for part, tensors in derived:
                vars(part).update(tensors)

    def build(self, parameters: Mapping[str, Tensor], inputs: Any = None) -> nn.Module:
        """An ordinary module in evaluation mode, for one point's parameters.

        A front holds no running statistics, so those of each batch norm that ran in training mode
        are computed from ``inputs``: a tensor, or a loader whose batches begin with one. A layer
        that only ever ran in evaluation mode was trained on its old statistics, and keeps them.
        A point of a continuous front brings its own statistics, and needs no inputs.
        """
        shapes = {name: tuple(tensor.shape) for name, tensor in self.initial().items()}
        if not isinstance(parameters, Mapping) or shapes != {
            name: tuple(getattr(tensor, "shape", ())) for name, tensor in parameters.items()
        }:
            raise InputError(
                f"build needs one point's parameters, with the shapes {shapes}. "
                "Take them from front.point(index)."
            )
        derived = [t for part in self._deriving for t in _plain_tensors(part).values()]
        built = copy.deepcopy(self.module, {id(t): t.detach().clone() for t in derived})
        with torch.no_grad():
            for name, parameter in self._trainable(built).items():
                parameter.copy_(parameters[name])
        if _swap_buffers(built, parameters):
            return built.eval()
        # For a module that has not run here, as with a loaded front, giving inputs is the sign.
        everything = inputs is not None and not any(p.training for p in self.module.modules())
        tracking = [
            part
            for name, part in _tracking_norms(built).items()
            if self._modes.get(name, part.training or everything)
        ]
        _recompute_statistics(built, tracking, inputs)
        return built.eval()


def _swap_buffers(module: nn.Module, parameters: Any) -> list[tuple[nn.Module, str, Any]]:
    """Give the module copies of any buffers that the parameters carry. Return its old ones."""
    replaced = []
    for name, buffer in parameters.buffers.items() if isinstance(parameters, Weights) else ():
        path, _, key = name.rpartition(".")
        old = module.get_buffer(name)
        replaced.append((module.get_submodule(path), key, old))
        replaced[-1][0]._buffers[key] = buffer.to(old, copy=True)
    return replaced


def _plain_tensors(module: nn.Module) -> dict[str, Tensor]:
    return {name: value for name, value in vars(module).items() if isinstance(value, Tensor)}


def _tracking_norms(module: nn.Module) -> dict[str, _NormBase]:
    parts = module.named_modules()
    return {
        n: part for n, part in parts if isinstance(part, _NormBase) and part.track_running_stats
    }


def _recompute_statistics(module: nn.Module, tracking: list[_NormBase], inputs: Any) -> None:
    if not tracking:
        return
    if inputs is None:
        raise InputError(
            "The module has batch norm in training mode, whose statistics depend on the "
            "parameters. Pass the training inputs too: build(parameters, inputs)."
        )
    like = next(module.parameters())
    # Unlike torch's update_bn, this leaves dropout off and frozen statistics as they are.
    module.eval()
    for part in tracking:
        part.train().reset_running_stats()
    momenta = [part.momentum for part in tracking]
    with torch.no_grad():
        for count, batch in enumerate([inputs] if isinstance(inputs, Tensor) else inputs, 1):
            for part in tracking:
                part.momentum = 1 / count
            first = batch[0] if isinstance(batch, list | tuple) else batch
            module(first.to(like) if first.is_floating_point() else first.to(like.device))
    for part, momentum in zip(tracking, momenta, strict=True):
        part.momentum = momentum
