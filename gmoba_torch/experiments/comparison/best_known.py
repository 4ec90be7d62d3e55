"""The best known front of one instance, and any front's share of its hypervolume."""

from collections.abc import Iterable
from typing import Any

import moocore
import numpy as np
import torch

from gmoba_torch import metrics
from gmoba_torch.core.hypervolume import front_ranges, volume
from gmoba_torch.core.rows import Array

_MOST_FOR_EXACT = 5  # objectives; beyond, the exact hypervolume is slow and an estimate serves
_TRADE_OFF = 1e-3  # of one objective's range, for the whole of another's


class BestKnown:
    """The undominated points of several fronts, each [points, m] and minimised.

    Objectives are scaled to its ranges, and the reference point is 1.1. Where it has no range, as
    with one objective, the gain over the ``start`` [m] serves.
    """

    def __init__(self, fronts: Iterable[Any], start: Any = None) -> None:
        self.points = np.array([point for front in fronts for point in front], dtype=float)
        if not len(self.points):
            return
        self.points = ends = _undominated(self.points, self.points)
        self.ideal = self.points.min(0)
        start = torch.as_tensor(self.ideal if start is None else np.array(start, dtype=float))
        # A point that leads in one objective by next to nothing would stretch the others' ranges.
        for _ in range(2):
            self.ranges = front_ranges(torch.as_tensor(ends), start).numpy()
            scaled = (ends - self.ideal) / self.ranges
            ends = _undominated(ends, scaled + _TRADE_OFF * scaled.sum(1, keepdims=True))
        self.ranges = front_ranges(torch.as_tensor(ends), start).numpy()
        self._whole = self._volume(self.points)

    def _scaled(self, front: Any) -> Array:
        return (np.array(front, dtype=float) - self.ideal) / self.ranges

    def _volume(self, front: Any) -> float:
        scaled = self._scaled(front)
        if scaled.shape[1] > _MOST_FOR_EXACT:
            return volume(torch.as_tensor(scaled))
        return metrics.hypervolume(scaled, 1.1)

    def share(self, front: Any) -> float:
        """0 for a front without points."""
        return self._volume(front) / self._whole if len(front) and len(self.points) else 0.0

    def distance(self, front: Any) -> float:
        """The scaled IGD+, which still orders fronts that have no hypervolume."""
        if not (len(front) and len(self.points)):
            return np.inf
        return metrics.igd_plus(self._scaled(front), self._scaled(self.points))


def _undominated(points: Array, values: Array) -> Array:
    return points[values.argmin(0) if values.shape[1] == 1 else moocore.is_nondominated(values)]
