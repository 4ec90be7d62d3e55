"""A point's recent trials, whose tangent planes show where the kinks are.

A step that has crossed a kink leaves a plane from its other side, so the next step runs along that
kink (Schramm and Zowe, 1992).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from gmoba_torch.core.rows import Rows, norm
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower import Response
from gmoba_torch.methods.adaptive.settings import KINKS


def bundle_slots(oracle: Oracle) -> int:
    """How many trials each point keeps; none for a smooth problem."""
    size = oracle.x_layout.size
    room = max(KINKS.bundle_numbers // (size * oracle.columns), KINKS.spare_slots)
    return min(size + KINKS.spare_slots, KINKS.most_slots, room) * oracle.has_kinks


@dataclass(frozen=True, eq=False)
class Bundle(Rows):
    """Places with the objectives, without their g_i, and the upper constraints there.

    Empty slots hold NaN.
    """

    x: Tensor  # [points, slots, nx]
    values: Tensor  # [points, slots, columns]
    gradients: Tensor  # [points, slots, columns, nx]
    used: Tensor  # whether the last step rested on this slot, [points, slots]

    @classmethod
    def empty(cls, point: Response, slots: int) -> "Bundle":
        points, columns, size = point.joined().gradients.shape
        shapes = (size,), (columns,), (columns, size)
        x, values, gradients = (point.x.new_full((points, slots, *s), torch.nan) for s in shapes)
        return cls(x, values, gradients, torch.zeros_like(x[..., 0], dtype=torch.bool))

    @property
    def slots(self) -> int:
        return self.x.shape[1]

    def _map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        # Smooth problems carry an empty bundle, and should not pay for copying its rows.
        return super()._map(function, *others) if self.slots else self

    def adding(
        self, x: Tensor, values: Tensor, gradients: Tensor, centre: Tensor, mask: Tensor
    ) -> "Bundle":
        """With a place in the rows of ``mask``, for the unused one farthest from ``centre``."""
        order = (norm(self.x - centre[:, None]) / (1 + 1e6 * self.used)).nan_to_num(torch.inf)
        rows = mask.nonzero()[:, 0]
        index = rows, order.argmax(1)[rows]
        pairs = zip((self.x, self.values, self.gradients), (x, values, gradients), strict=True)
        x, values, gradients = (old.index_put(index, new[rows]) for old, new in pairs)
        return Bundle(x, values, gradients, self.used)

    def planes(
        self, x: Tensor, values: Tensor, gradients: Tensor, size: Tensor, precision: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The tangents at x, then the slots' planes: their slopes [points, planes, columns, nx],
        how far each lies below its function at x, and from how far away it is [points, planes].

        An infinite error marks no plane.
        """
        slopes, zeros = gradients[:, None], torch.zeros_like(values[:, None])
        if not self.slots:
            return slopes, zeros, zeros[..., 0]
        offsets = self.x - x[:, None]
        errors = values[:, None] - self.values + (self.gradients @ offsets[..., None])[..., 0]
        errors = errors * (errors.abs() > precision * values[:, None].abs())
        distances = norm(offsets)
        bend = norm(self.gradients - slopes) * distances[..., None]
        # A plane from afar is lowered, so that it binds later. One from past a ridge is no bound.
        lowered = errors.abs().maximum(
            KINKS.locality * (distances / size[:, None])[..., None] * bend
        )
        errors = lowered.where(errors >= -KINKS.concavity * bend, torch.inf)
        parts = (slopes, self.gradients.nan_to_num(0)), (zeros, errors)
        distances = torch.cat([zeros[..., 0], distances.nan_to_num(0)], 1)
        return torch.cat(parts[0], 1), torch.cat(parts[1], 1), distances
