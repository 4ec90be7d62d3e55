"""gMOBA's x update on live parameters, with Adam's running means."""

from typing import Any

import torch
from torch import Tensor

from gmoba_torch.derivatives.terms import NonsmoothTerms
from gmoba_torch.methods.subproblem import update_x
from gmoba_torch.optim.groups import Member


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
