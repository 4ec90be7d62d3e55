"""The achievement scalarizing function that takes a point to one place on the front.

It is the smoothed Chebyshev function S of c = M·(Φ − place), and so the augmented Lagrangian of
min max_i c_i. As M ≥ 0, each stationary point of S is Pareto stationary, with weights Mᵀμ.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from gmoba_torch.core.devices import widest_float
from gmoba_torch.core.rows import Rows, dot
from gmoba_torch.methods.adaptive.settings import CORRECTOR
from gmoba_torch.methods.subproblem import chebyshev_change

SOFTNESS = CORRECTOR.softness


@dataclass(frozen=True, eq=False)
class Target(Rows):
    mixing: Tensor  # M, [points, m, m]
    place: Tensor  # the reference point, [points, m]
    prior: Tensor  # [points, m]
    share: Tensor  # the place on the simplex that the point stands for, [points, m]

    @classmethod
    def toward(
        cls,
        reference: Tensor,
        share: Tensor,
        prior: Tensor,
        scale: Tensor,
        augmentation: float,
        units: Tensor | None = None,
    ) -> "Target":
        """Head for ``reference`` in units of ``scale`` [m], using the objectives with a share.

        Leaving out the others puts a point on the front's boundary, or at an anchor. Each objective
        still gets the weight ``augmentation``, which rules out weakly optimal points. Smaller
        ``units`` [points, m] hold an objective closer to its reference.
        """
        eye = torch.eye(len(scale), dtype=scale.dtype, device=scale.device)
        rows = torch.where(share[:, :, None] > 0, eye, share[:, None, :])
        mixing = rows / (scale if units is None else units)[..., None, :] + augmentation / scale
        return cls(mixing, reference, prior, share)

    @classmethod
    def even(cls, values: Tensor, scale: Tensor) -> "Target":
        """The equally weighted sum, in units of ``scale``."""
        share = torch.full_like(values, 1 / len(scale))
        return cls((share / scale)[:, None].expand(-1, len(scale), -1), values, share, share)

    def mixed(self, differences: Tensor) -> Tensor:
        """M·differences for [points, m], in the widest precision."""
        wide = widest_float(differences.device)
        return dot(self.mixing.to(wide), differences.to(wide)[:, None])

    def excess(self, values: Tensor) -> Tensor:
        return self.mixed(values - self.place)

    def change(self, excess: Tensor, step: Tensor) -> Tensor:
        """S at c + step, less S at c."""
        return chebyshev_change(excess, step, self.prior, SOFTNESS)


def penalty_change(limits: Tensor, change: Tensor, multipliers: Tensor) -> Tensor:
    """The change [points] of Σ_j ε·max(λ_j + c_j/ε, 0)²/2, the augmented Lagrangian's term for
    constraints c [points, k] that are as steep as the target."""
    before = SOFTNESS * multipliers + limits
    after = before + change
    difference = change.where((before > 0) & (after > 0), after.relu() - before.relu())
    return dot(difference, after.relu() + before.relu()) / (2 * SOFTNESS)
