"""The smoothed Chebyshev function, which places a point on the front.

    S(c) = max_{μ ∈ simplex} μᵀc − softness·‖μ − prior‖²/2

c holds each objective's excess over its target, in units of its range. With no softness, S is the
largest excess. Unlike a weighted sum, it also reaches the concave parts of a front.
"""

from torch import Tensor

from gmoba_torch.core.rows import dot
from gmoba_torch.prox import project_on_simplex


def chebyshev_weights(
    excess: Tensor, prior: Tensor | float, softness: float, heeded: Tensor | None = None
) -> Tensor:
    """The maximising μ [..., m], which is S's gradient. It is 0 where ``heeded`` is false."""
    raised = prior + excess / softness
    if heeded is not None:
        raised = raised.where(heeded, raised.amin(-1, keepdim=True) - 1)
    return project_on_simplex(raised)


def chebyshev_change(excess: Tensor, step: Tensor, prior: Tensor, softness: float) -> Tensor:
    """S(excess + step) − S(excess) as [points], in a form that stays accurate for tiny steps."""
    excess = excess - excess.amax(1, keepdim=True)
    before, after = (chebyshev_weights(own, prior, softness) for own in (excess, excess + step))
    slope = excess - softness * ((before + after) / 2 - prior)
    return dot(after, step) + dot(after - before, slope - dot(before, slope)[:, None])
