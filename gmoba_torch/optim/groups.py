"""What the two optimizers share: x as torch's parameter groups, beside the solvers' flat row.

Each group has a ``level``, "upper" or "lower". The trainable upper parameters, laid end to end, are
the row that the regularizers and the constraint act on. A user may key those by a parameter or by
its name, and messages use the names too.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from gmoba_torch.core.errors import InputError
from gmoba_torch.core.weights import as_preferences
from gmoba_torch.derivatives.gradient_check import GradientCheck
from gmoba_torch.derivatives.layout import Layout
from gmoba_torch.derivatives.terms import NonsmoothTerms

Group = dict[str, Any]


def as_groups(level: str, params: Iterable[Any]) -> list[Group]:
    entries: list[Any] = [params] if isinstance(params, Tensor) else list(params)
    if not entries:
        raise InputError(f"{level}_params is empty. Give at least one parameter.")
    groups = entries if isinstance(entries[0], dict) else [{"params": entries}]
    return [{**group, "level": level} for group in groups]


class Level(list[tuple[Group, Tensor]]):
    """The trainable parameters of the "upper" or the "lower" level, each with its group."""

    def __init__(self, groups: Sequence[Group], level: str) -> None:
        groups = [group for group in groups if group["level"] == level]
        super().__init__((g, p) for g in groups for p in g["params"] if p.requires_grad)
        if not self:
            raise InputError(f"No {level} parameter requires a gradient. Unfreeze at least one.")
        self.tensors = [parameter for _, parameter in self]

    def flat(self) -> Tensor:
        """x as [1, nx]."""
        return torch.cat([x.reshape(-1) for x in self.tensors])[None]

    def assign(self, row: Tensor) -> None:
        """Write a row [1, nx] to x's parameters."""
        for (_, x), part in zip(self, row[0].split([x.numel() for _, x in self]), strict=True):
            x.copy_(part.view(x.shape))

    def _names(self) -> dict[Tensor, str]:
        groups = {id(group): group for group, _ in self}.values()
        return {x: name for g in groups for name, x in zip(g["names"], g["params"], strict=False)}

    def terms(self, regularizers: Any, constraint: Any, m: int) -> NonsmoothTerms:
        """The terms on the upper parameters, laid end to end."""
        keys: dict[Any, str] = {x: str(i) for i, (_, x) in enumerate(self)}
        keys |= {name: keys[x] for x, name in self._names().items() if x in keys}

        def placed(spec: Any) -> Any:
            if not isinstance(spec, Mapping):
                return {"0": spec} if len(self) == 1 else spec
            if not all(key in keys for key in spec):
                raise InputError(
                    "A dict of terms must be keyed by trainable upper parameters or their names."
                )
            return {keys[key]: term for key, term in spec.items()}

        layout = Layout.of({keys[x]: x for _, x in self}, "upper_params")
        each = None if regularizers is None else [placed(spec) for spec in regularizers]
        terms = NonsmoothTerms(each, placed(constraint), layout, m)
        terms.refuse_integers("This optimizer")
        return terms

    def gradient_check(self, regularizers: Any, m: int) -> GradientCheck:
        """The check for an optimizer's x, whose messages name parameters as the user did."""
        names = self._names()
        layout = Layout.of({names.get(x, i): x for i, (_, x) in enumerate(self)}, "upper_params")
        regularized = [i for i, term in enumerate(regularizers or []) if term is not None]
        return GradientCheck([f"objective {i + 1}" for i in range(m)], layout, regularized)


def without_names(group: Group) -> Group:
    """With any (name, parameter) pairs split into ``params`` and ``names``. torch wants names on
    all groups or on none, and here one level may come without them."""
    given = [group["params"]] if isinstance(group["params"], Tensor) else list(group["params"])
    params = [entry[1] if isinstance(entry, tuple) else entry for entry in given]
    return {**group, "params": params, "names": [e[0] for e in given if isinstance(e, tuple)]}


def objective_weights(preference: Any, m: int) -> Tensor:
    """λ [m], which sums to 1. Without a preference, the weights are equal."""
    return as_preferences([1.0] * m if preference is None else preference, m, "preference")[0]


def average_over_ranks(tensors: list[Tensor]) -> None:
    """Average in place over the ranks, in one message."""
    if tensors and dist.is_available() and dist.is_initialized():
        joined = torch.cat([tensor.reshape(-1) for tensor in tensors]) / dist.get_world_size()
        dist.all_reduce(joined)
        for tensor, part in zip(tensors, joined.split([t.numel() for t in tensors]), strict=True):
            tensor.data = part.view(tensor.shape).to(tensor)
