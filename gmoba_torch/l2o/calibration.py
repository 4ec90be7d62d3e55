"""Base steps for the problem at hand, from those of the problems that were trained on."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gmoba_torch.core.rows import norm
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower import Guess
from gmoba_torch.lower.spectral import curvatures, largest_lower_curvature

# Training lengthens (α, β, η) by up to these shares, so the network bears so much more stiffness.
MARGINS = (0.4, 0.05, 0.05)
# Problems whose sizes, curvature and slope agree within these factors take the same steps.
_ALIKE = (1.0, 1.0, 1.1, 1.4)


def _signature(oracle: Oracle, x: Tensor, y: Tensor) -> list[float]:
    slope = norm(torch.cat(oracle.at(x, y).upper_gradients(), dim=2)).mean()
    return [x.shape[1], y.shape[1], float(largest_lower_curvature(oracle, x, y)), float(slope)]


def _steps(oracle: Oracle, x: Tensor, y: Tensor, weights: Tensor) -> list[float]:
    found = curvatures(
        oracle, Guess(x, y, y.new_zeros(1, oracle.m, y.shape[1])), weights.to(x)[None]
    )
    found = found.replace(slopes=found.slopes.amax(1, keepdim=True))
    return [float(step) for step in found.steps(x)]


def reference(problems: Sequence[tuple[Oracle, Tensor, Tensor]], weights: Tensor) -> list[float]:
    """The median signature and (α, β) of the training problems, each at its first start."""
    rows = [
        _signature(oracle, x[:1], y[:1]) + _steps(oracle, x[:1], y[:1], weights)
        for oracle, x, y in problems
    ]
    return torch.tensor(rows, dtype=torch.float64).median(0).values.tolist()


def factors(
    oracle: Oracle, x: Tensor, y: Tensor, weights: Tensor, trained: Sequence[float]
) -> Tensor | None:
    """What to multiply (α, β, η) by, as [1, 3]; None for a problem like the training's."""
    pairs = zip(_signature(oracle, x[:1], y[:1]), trained, _ALIKE, strict=False)
    if all(now <= most * then and then <= most * now for now, then, most in pairs):
        return None
    alpha, beta = (
        now / then
        for now, then in zip(_steps(oracle, x[:1], y[:1], weights), trained[-2:], strict=True)
    )
    wanted, spare = x.new_tensor([[alpha, beta, beta]]).nan_to_num(1), 1 + x.new_tensor(MARGINS)
    # The learnt schedule is at its best unchanged, so it changes only by what exceeds the margins.
    return torch.ones_like(wanted).clamp(wanted / spare, wanted * spare)
