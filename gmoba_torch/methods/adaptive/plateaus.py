"""Trials that leave a plateau, where no gradient would."""

import torch
from torch import Tensor

from gmoba_torch.core.rows import norm, ratio
from gmoba_torch.methods.adaptive.settings import SQP


def drawn_off_plateaus(
    x: Tensor, slopes: Tensor, low: Tensor, high: Tensor, mask: Tensor
) -> Tensor:
    """Entries that nothing depends on, such as a price that nobody pays, drawn toward the others.

    That costs nothing while they are flat, and a gradient would never bring them back into play.
    Entries are compared by their place between their bounds.
    """
    steep, place = slopes.abs().amax(1), (x - low) / (high - low)
    flat, bounded = (
        steep <= SQP.flatness * steep.amax(1, True),
        place.isfinite() & (high - low).isfinite(),
    )
    live = bounded & ~flat
    goal = low + (high - low) * place.where(live, torch.nan).nanmean(1, True)
    return x.lerp(goal, SQP.drawing).where(flat & bounded & goal.isfinite() & mask[:, None], x)


def past_plateaus(iterates, scale: Tensor) -> tuple[Tensor, Tensor]:
    """For points that have just reached a wholly flat place, an x farther along their way."""
    point, way = iterates.point, iterates.history.moves.sum(1)
    level = norm(point.gradients) * norm(way)[:, None] <= SQP.flatness * scale
    probing = level.all(1) & way.any(1) & point.feasible
    length = iterates.size * SQP.growth ** (1 + iterates.rejections)
    beyond = point.x + way * ratio(length, norm(way))[:, None]
    return beyond, probing & (iterates.rejections < SQP.probes)
