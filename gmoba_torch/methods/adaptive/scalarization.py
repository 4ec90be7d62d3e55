"""The achievement scalarizing function that takes a point to one place on the front.

It is the smoothed Chebyshev function S of c = M·(Φ − reference), and so the augmented Lagrangian of
min max_i c_i. As M ≥ 0, each stationary point of S is Pareto stationary, with weights Mᵀμ.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from gmoba_torch.core.devices import widest_float
from gmoba_torch.core.rows import Rows, dot
from gmoba_torch.methods.adaptive.settings import CORRECTOR
from gmoba_torch.methods.simplex import chebyshev_change

SOFTNESS = CORRECTOR.softness


@dataclass(frozen=True, eq=False)
class Target(Rows):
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

    @property
    def place(self) -> Tensor:
        """The reference of the objectives alone, [points, m]."""
        return self.reference[:, : self.share.shape[1]]

    @property
    def penalties(self) -> Tensor:
        """The weight of each upper constraint, [points, k]."""
        return self.mixing[:, :, self.share.shape[1] :].amax(1)

    def limited(self, penalties: Tensor) -> "Target":
        """With the exact penalty max(0, max_j penalties_j·c_j) on k further functions c.

        Every row of M is repeated with each c_j added, so μ carries the multipliers too.
        """
        m, k = self.share.shape[1], penalties.shape[1]
        added = pad(torch.diag_embed(penalties), (0, 0, 1, 0)).repeat_interleave(m, 1)
        mixing = torch.cat([self.mixing.repeat(1, k + 1, 1), added], 2)
        return Target(mixing, pad(self.reference, (0, k)), pad(self.prior, (0, k * m)), self.share)

    def stiffened(self, rows: Tensor) -> "Target":
        """With heavier penalties in these rows, and the same multipliers."""
        m = self.share.shape[1]
        factor = torch.where(rows, CORRECTOR.growth, 1.0)[:, None].to(self.prior)
        mixing = torch.cat([self.mixing[..., :m], self.mixing[..., m:] * factor[..., None]], 2)
        freed = pad(self.prior.unflatten(1, (-1, m)).sum(1), (0, self.prior.shape[1] - m))
        return self.replace(mixing=mixing, prior=freed.lerp(self.prior, 1 / factor))

    def mixed(self, differences: Tensor) -> Tensor:
        """M·differences for [points, m], in the widest precision."""
        wide = widest_float(differences.device)
        return dot(self.mixing.to(wide), differences.to(wide)[:, None])

    def excess(self, values: Tensor) -> Tensor:
        return self.mixed(values - self.reference)

    def change(self, excess: Tensor, step: Tensor) -> Tensor:
        """S at c + step, less S at c."""
        return chebyshev_change(excess, step, self.prior, SOFTNESS)
