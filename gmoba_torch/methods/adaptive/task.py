"""What was asked for, and one round of work toward it."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from gmoba_torch.core.rows import Rows
from gmoba_torch.derivatives.batching import bytes_per_point
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower import Response
from gmoba_torch.methods.adaptive.bundle import Bundle
from gmoba_torch.methods.adaptive.corrector import Iterates
from gmoba_torch.methods.adaptive.curvature import History
from gmoba_torch.methods.adaptive.scalarization import Target
from gmoba_torch.methods.adaptive.settings import PLANNER
from gmoba_torch.methods.adaptive.sqp import bundle_slots

# The rounds, in order. Anchors minimise one objective each. Extremes add a little of the others, as
# a minimum may be needlessly bad in them, and look for the front's extent and for other basins.
STARTS, ANCHORS, EXTREMES = "starts", "anchors", "extremes"
GIVEN, COARSE, FINAL = "given", "coarse", "final"


@dataclass(frozen=True, eq=False)
class Round(Rows):
    name: str
    iterates: Iterates
    level: int = 0  # the coarse fronts so far or, in the final round, the repairs
    elsewhere: Tensor = field(default_factory=lambda: torch.empty(0))  # other ranks' targets


@dataclass(frozen=True, eq=False)
class Task(Rows):
    """See ``Goal``. ``history`` is the number of L-BFGS pairs for each point."""

    oracle: Oracle
    points: int
    tol: float
    preferences: Tensor  # [points, m], or no rows
    history: int
    rank: int = 0
    ranks: int = 1
    relative: bool = False

    @property
    def spare(self) -> int:
        """How many points cost little more than a few, by the working memory of one."""
        return min(PLANNER.most_spare, PLANNER.cache_bytes // bytes_per_point(self.oracle))

    @property
    def costly(self) -> bool:
        return self.spare < PLANNER.fewest_spare

    @property
    def own(self) -> slice:
        """This process's share of the final points."""
        return slice(self.rank, None, self.ranks)

    def iterates(self, point: Response, target: Target) -> Iterates:
        history = History.empty(point.joined().gradients, self.history)
        bundle = Bundle.empty(point, bundle_slots(self.oracle))
        return Iterates.at(point, self.oracle.extent.sizes(point.x), target, history, bundle)
