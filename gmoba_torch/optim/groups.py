"""Parameter groups on two levels, and the terms on the upper one."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor

from gmoba_torch.core.errors import InputError
from gmoba_torch.derivatives.gradient_check import GradientCheck
from gmoba_torch.derivatives.layout import Layout
from gmoba_torch.derivatives.terms import NonsmoothTerms

Group = dict[str, Any]
Member = tuple[Group, Tensor]


def as_groups(level: str, params: Iterable[Any]) -> list[Group]:
    entries: list[Any] = [params] if isinstance(params, Tensor) else list(params)
    if not entries:
        raise InputError(f"{level}_params is empty. Give at least one parameter.")
    groups = entries if isinstance(entries[0], dict) else [{"params": entries}]
    return [{**group, "level": level} for group in groups]


def members(groups: Sequence[Group], level: str) -> list[Member]:
    """The level's trainable parameters, each with its group."""
    found = [(g, p) for g in groups if g["level"] == level for p in g["params"] if p.requires_grad]
    if not found:
        raise InputError(f"No {level} parameter requires a gradient. Unfreeze at least one.")
    return found


def terms_on(upper: list[Member], regularizers: Any, constraint: Any, m: int) -> NonsmoothTerms:
    """The terms on the upper parameters, laid end to end."""
    keys: dict[Any, str] = {x: str(i) for i, (_, x) in enumerate(upper)}
    for group in {id(group): group for group, _ in upper}.values():
        named = zip(group["names"], group["params"], strict=False)
        keys.update({name: keys[x] for name, x in named if x in keys})

    def placed(spec: Any) -> Any:
        if not isinstance(spec, Mapping):
            return {"0": spec} if len(upper) == 1 else spec
        if not all(key in keys for key in spec):
            raise InputError(
                "A dict of terms must be keyed by trainable upper parameters or their names."
            )
        return {keys[key]: term for key, term in spec.items()}

    layout = Layout.of({keys[x]: x for _, x in upper}, "upper_params")
    each = None if regularizers is None else [placed(spec) for spec in regularizers]
    return NonsmoothTerms(each, placed(constraint), layout, m)


def gradient_check(upper: list[Member], regularizers: Any, m: int) -> GradientCheck:
    """The check for an optimizer's x, whose messages name parameters as the user did."""
    names = {
        x: n for group, _ in upper for n, x in zip(group["names"], group["params"], strict=False)
    }
    layout = Layout.of({names.get(x, i): x for i, (_, x) in enumerate(upper)}, "upper_params")
    regularized = [i for i, term in enumerate(regularizers or []) if term is not None]
    return GradientCheck([f"objective {i + 1}" for i in range(m)], layout, regularized)
