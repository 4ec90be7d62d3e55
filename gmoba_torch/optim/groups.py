"""Parameter groups on two levels, and the terms on the upper one.

gMOBA's x update on live parameters, with Adam's running means.

Averaging over the processes of ``torch.distributed``.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from gmoba_torch.core.errors import InputError
from gmoba_torch.derivatives.gradient_check import GradientCheck
from gmoba_torch.derivatives.layout import Layout
from gmoba_torch.derivatives.terms import NonsmoothTerms
from gmoba_torch.methods.subproblem import update_x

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


def running_mean(state: dict[str, Any], name: str, value: Tensor, decay: float) -> Tensor:
    """Adam's bias-corrected mean."""
    if not decay:
        return value
    count = state[f"{name}_steps"] = state.get(f"{name}_steps", 0) + 1
    state[name] = state.get(name, value).lerp(value, (1 - decay) / (1 - decay**count))
    return state[name]


def step_upper(
    states: Any,
    upper: list[Member],
    gradients: list[Tensor],
    terms: NonsmoothTerms,
    preference: Tensor | None,
) -> Tensor | None:
    """Move x in place along gradients [m, …] for each parameter, and return λ if it moved."""
    directions, steps = [], []
    for (group, x), gradient in zip(upper, gradients, strict=True):
        directions.append(
            running_mean(states[x], "mean", gradient, group["momentum"]).reshape(len(gradient), -1)
        )
        step = x.new_full((), group["lr"]).expand(x.shape)
        if group["scaling"]:
            # Of the objectives' own gradients, as their mix vanishes on the front.
            squares = running_mean(states[x], "square", gradient.square().mean(0), group["scaling"])
            step = step / (squares.sqrt() + group["eps"])
        steps.append(step.reshape(-1))
    flat = torch.cat([x.reshape(-1) for _, x in upper])[None]
    joined = torch.cat(directions, 1)[None]
    rates = {group["lr"] for group, _ in upper}
    if rates == {0}:
        return None
    alpha: Any = next(iter(rates))
    if len(rates) > 1 or preference is not None or any(group["scaling"] for group, _ in upper):
        alpha = terms.fit_steps(
            torch.cat(steps)[None].clamp_min(torch.finfo(flat.dtype).tiny ** 0.5)
        )
    if preference is None:
        moved, weights = update_x(terms, flat, joined, alpha)
    else:
        weights = preference[None]
        moved = terms.prox(flat - alpha * joined[:, 0], weights, alpha)
    for (_, x), part in zip(upper, moved[0].split([x.numel() for _, x in upper]), strict=True):
        x.copy_(part.view(x.shape))

    return weights[0]


def average_over_ranks(tensors: list[Tensor]) -> None:
    """Average in place over the ranks, in one message."""
    if tensors and dist.is_available() and dist.is_initialized():
        joined = torch.cat([tensor.reshape(-1) for tensor in tensors]) / dist.get_world_size()
        dist.all_reduce(joined)
        for tensor, part in zip(tensors, joined.split([t.numel() for t in tensors]), strict=True):
            tensor.data = part.view(tensor.shape).to(tensor)
