"""Any ``nn.Module`` as the x or the y of a problem."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase

from gmoba_torch.core.errors import InputError
from gmoba_torch.core.recomputation import recomputing_within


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
        super().__setstate__({"_modes": {}, **state})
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
        try:
            for part, key, name in self._places:
                part._parameters[key] = parameters[name]  # type: ignore[assignment]
            yield
        finally:
            for (part, key, _), parameter in zip(self._places, own, strict=True):
                part._parameters[key] = parameter
            for part, tensors in derived:
                vars(part).update(tensors)

    def build(self, parameters: Mapping[str, Tensor], inputs: Any = None) -> nn.Module:
        """An ordinary module in evaluation mode, for one point's parameters.

        A front holds no running statistics, so those of each batch norm that ran in training mode
        are computed from ``inputs``: a tensor, or a loader whose batches begin with one. A layer
        that only ever ran in evaluation mode was trained on its old statistics, and keeps them.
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
        # For a module that has not run here, as with a loaded front, giving inputs is the sign.
        everything = inputs is not None and not any(p.training for p in self.module.modules())
        tracking = [
            part
            for name, part in _tracking_norms(built).items()
            if self._modes.get(name, part.training or everything)
        ]
        _recompute_statistics(built, tracking, inputs)
        return built.eval()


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
