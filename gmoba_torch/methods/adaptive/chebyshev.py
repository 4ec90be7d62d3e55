"""The smooth scalar function that pulls a point to one place on the front.

    S(Φ) = max_{μ ∈ simplex} μᵀc − ε‖μ − prior‖²/2,   c = M·(Φ − reference)

It is the augmented Lagrangian of the Chebyshev problem min max_i c_i, so it reaches concave parts
of a front. As M ≥ 0, each stationary point of S is Pareto stationary, with weights Mᵀμ.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from gmoba_torch.core.devices import widest_float
from gmoba_torch.core.rows import Rows, dot
from gmoba_torch.prox import project_on_simplex

SOFTNESS = 0.05  # ε; concave bends of radius under about ε, in units of the range, are skipped


@dataclass(frozen=True, eq=False)
class Aim(Rows):
    mixing: Tensor  # M, [points, m, m]
    reference: Tensor  # [points, m]
    prior: Tensor  # [points, m]
    share: Tensor  # the place on the simplex that the point stands for, [points, m]

    @classmethod
    def toward(
        cls,
        reference: Tensor,
        share: Tensor,
        prior: Tensor,
        scale: Tensor,
        blend: float,
        units: Tensor | None = None,
    ) -> "Aim":
        """Aim at ``reference`` in units of ``scale`` [m], using the objectives with a share.

        Leaving out the others puts a point on the front's boundary, or at an end. Each objective
        still gets the weight ``blend``, which rules out weakly optimal points. Smaller ``units``
        [points, m] hold an objective closer to its reference.
        """
        eye = torch.eye(len(scale), dtype=scale.dtype, device=scale.device)
        rows = torch.where(share[:, :, None] > 0, eye, share[:, None, :])
        return cls(
            rows / (scale if units is None else units)[..., None, :] + blend / scale,
            reference,
            prior,
            share,
        )

    def mixed(self, differences: Tensor) -> Tensor:
        """M·differences for [points, m], in the widest precision."""
        wide = widest_float(differences.device)
        return dot(self.mixing.to(wide), differences.to(wide)[:, None])

    def excess(self, values: Tensor) -> Tensor:
        return self.mixed(values - self.reference)

    def weights(self, excess: Tensor) -> Tensor:
        return project_on_simplex(self.prior + excess / SOFTNESS)

    def change(self, excess: Tensor, step: Tensor) -> Tensor:
        """S at c + step, less S at c, in a form that stays accurate for tiny steps."""
        excess = excess - excess.amax(1, keepdim=True)
        before, after = self.weights(excess), self.weights(excess + step)
        slope = excess - SOFTNESS * ((before + after) / 2 - self.prior)
        return dot(after, step) + dot(after - before, slope - dot(before, slope)[:, None])
