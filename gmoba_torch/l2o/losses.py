"""Training losses on the network's output, one value for each point."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gmoba_torch.core.rows import dot
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.l2o.unroll import Iterate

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
