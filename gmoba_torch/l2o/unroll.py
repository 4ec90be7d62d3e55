"""One layer of the unrolled network, on the solver's own derivatives.

Training losses on the network's output, one value for each point.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from gmoba_torch.core.rows import Rows, dot, mix
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower import Guess, lower_level


@dataclass(frozen=True, eq=False)
class Iterate(Rows):
    x: Tensor  # [points, nx]
    y: Tensor  # [points, ny]
    v: Tensor  # the one adjoint, [points, ny]
    preference: Tensor  # [points, m]


def layer(
    oracle: Oracle,
    carried: Sequence[Tensor],
    weights: Tensor,
    steps: Tensor,
    inertia: Tensor | None,
    differentiable: bool,
) -> tuple[Tensor, ...]:
    """One update of u = x, y and v with the weights λ [points, m], along the directions

        d_x = Σ λ_i (∇_x F_i − ∇²_xy f·v),   d_y = ∇_y f,   d_v = ∇²_yy f·v − Σ λ_i ∇_y F_i
        u⁺  = u − step·(d + θ·(d − d⁻)) + momentum·(u − u⁻)

    x then goes through the prox of α·Σ λ_i g_i and X. Extrapolating by θ offsets y's and v's lag.
    Where y*(x) has kinks, no such adjoint exists: y is solved, and d_x is the exact gradient.

    Args:
        carried: (x, y, v); after a layer with inertia, also their previous values and directions.
        steps: (α, β, η), as [3] or [points, 3].
        inertia: the momenta and the extrapolations θ, [2, 3]. The paper's layer has none.
    """
    now = carried[:3]
    if oracle.has_kinks:
        v = now[2].detach()
        guess = Guess(now[0].detach(), now[1].detach(), v[:, None].expand(-1, oracle.m, -1))
        found, still = lower_level(oracle).respond(guess), torch.zeros_like(v)
        now, directions = (now[0], found.y, v), (mix(weights, found.gradients), still, still)
    else:
        local = oracle.at(now[0], now[1], differentiable=differentiable)
        for_x, for_v = local.weighted_directions(weights, now[2])
        directions = for_x, local.lower_gradient, for_v
    sizes = steps[..., None].unbind(-2)
    origins: Sequence[Tensor] = now
    headings: Sequence[Tensor] = directions
    if inertia is not None and len(carried) > 3:
        backward = (-inertia).flatten().unbind()
        mixed = list(map(torch.lerp, (*now, *directions), carried[3:], backward))
        origins, headings = mixed[:3], mixed[3:]
    x, y, v = (u - size * d for u, size, d in zip(origins, sizes, headings, strict=True))
    if oracle.terms:
        x = oracle.terms.prox(x, weights, sizes[0].abs().expand(len(x), 1))
    return (x, y, v) if inertia is None else (x, y, v, *now, *directions)


LOSSES = ("L1", "L2", "L3", "L4", "residual")


def output_loss(
    name: str,
    oracle: Oracle,
    end: Iterate,
    weights: Tensor,
    leverage: Sequence[float],
    *,
    differentiable: bool,
) -> Tensor:
    """The loss [points] at the last layer's (x, y, v), for weights p [points, m].

    With Φ_i = F_i(x, y) + g_i(x):

        L1 = Σ p_i Φ_i     L2 = L1 + f     L3 = max_i Φ_i     L4 = L3 + f

    "residual" is the logarithm of the length of a step of size 1 in (x, y, v), with y's and v's
    parts times their ``leverage``. Unlike the others, it cannot be lowered by leaving y unsolved.
    """
    local = oracle.at(end.x, end.y, differentiable=differentiable)
    if name == "residual":
        for_x, for_v = local.weighted_directions(weights, end.v)
        if oracle.terms:
            for_x = end.x - oracle.terms.prox(end.x - for_x, weights, torch.ones_like(for_x[:, :1]))
        squared = (
            torch.cat([for_x, leverage[0] * local.lower_gradient, leverage[1] * for_v], dim=1)
            .square()
            .sum(1)
        )
        return (squared + torch.finfo(squared.dtype).eps ** 2).log() / 2
    values = local.objectives + oracle.terms.values(end.x)
    loss = dot(weights, values) if name in ("L1", "L2") else values.amax(1)
    return loss + local.lower_value if name in ("L2", "L4") else loss
