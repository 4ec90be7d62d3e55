"""Any ``nn.Module`` as the x or the y of a problem."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase

from gmoba_torch.core.errors import InputError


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
        # Each place that holds a parameter, once: torch's own untying does not restore a layer
        # that is registered under two names.
        names = {module.get_parameter(name): name for name in self._names}
        self._places = {
            place: names[parameter]
            for prefix, part in module.named_modules()
            for place, parameter in part.named_parameters(
                prefix, recurse=False, remove_duplicate=False
            )
            if parameter in names
        }

    def initial(self) -> dict[str, Tensor]:
        """Copies of the module's trainable parameters."""
        return {name: self.module.get_parameter(name).detach().clone() for name in self._names}

    def forward(self, parameters: Mapping[str, Tensor], /, *args: Any, **kwargs: Any) -> Any:
        """The module's output with these parameters."""
        if not isinstance(parameters, Mapping) or parameters.keys() != set(self._names):
            raise InputError(f"The first argument must be the variable: a dict of {self._names}.")
        placed = {place: parameters[name] for place, name in self._places.items()}
        return torch.func.functional_call(self.module, placed, args, kwargs, tie_weights=False)

    def build(self, parameters: Mapping[str, Tensor], inputs: Any = None) -> nn.Module:
        """An ordinary module in evaluation mode, for one point's parameters.

        A front holds no running statistics. If the module has batch norm in training mode,
        they are computed from ``inputs``: a tensor, or a loader whose batches begin with one.
        """
        shapes = {name: tuple(tensor.shape) for name, tensor in self.initial().items()}
        if not isinstance(parameters, Mapping) or shapes != {
            name: tuple(getattr(tensor, "shape", ())) for name, tensor in parameters.items()
        }:
            raise InputError(
                f"build needs one point's parameters, with the shapes {shapes}. "
                "Take them from front.point(index)."
            )
        built = copy.deepcopy(self.module)
        with torch.no_grad():
            for name, value in parameters.items():
                built.get_parameter(name).copy_(value)
        _recompute_statistics(built, inputs)
        return built.eval()


def _recompute_statistics(module: nn.Module, inputs: Any) -> None:
    norms = [part for part in module.modules() if isinstance(part, _NormBase)]
    tracking = [part for part in norms if part.training and part.track_running_stats]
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
