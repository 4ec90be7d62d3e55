"""What a point remembers of its recent trials, for a model of objectives that have kinks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from gmoba_torch.core.rows import Rows, norm
from gmoba_torch.lower import Response


@dataclass(frozen=True, eq=False)
class Bundle(Rows):
    """Places near a point, with the objectives and upper constraints there. Empty slots hold NaN.

    With no slots at all, the point is corrected without a bundle.
    """

    x: Tensor  # [points, slots, nx]
    values: Tensor  # [points, slots, columns]
    gradients: Tensor  # [points, slots, columns, nx]
    used: Tensor  # whether the last step rested on this slot, [points, slots]
    multipliers: Tensor  # of the last step, for each objective and constraint, [points, columns]
    penalty: Tensor  # on the largest scaled violation, [points]

    @classmethod
    def empty(cls, point: Response, slots: int) -> "Bundle":
        whole = point.joined()
        points, columns, size = whole.gradients.shape
        shapes = (size,), (columns,), (columns, size)
        x, values, gradients = (whole.x.new_full((points, slots, *s), torch.nan) for s in shapes)
        no = torch.zeros_like(x[..., 0], dtype=torch.bool)
        return cls(
            x, values, gradients, no, torch.zeros_like(whole.values), whole.x.new_ones(points)
        )

    @property
    def slots(self) -> int:
        return self.x.shape[1]

    def _map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        # Smooth problems carry an empty bundle, and should not pay for copying its rows.
        return super()._map(function, *others) if self.slots else self

    def adding(self, place: Response, centre: Tensor, mask: Tensor) -> "Bundle":
        """With a joined ``place`` in the rows of ``mask``, for the farthest unused one."""
        distance = norm(self.x - centre[:, None])
        order = (distance / (1 + 1e6 * self.used)).nan_to_num(torch.inf)
        chosen = (torch.arange(self.slots, device=mask.device) == order.argmax(1)[:, None]) & mask[
            :, None
        ]
        return self.replace(
            x=self.x.where(~chosen[..., None], place.x[:, None]),
            values=self.values.where(~chosen[..., None], place.values[:, None]),
            gradients=self.gradients.where(~chosen[..., None, None], place.gradients[:, None]),
        )
