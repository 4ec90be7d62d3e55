"""The stages of a run, in order, each with the state that only it needs."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from gmoba_torch.core.rows import Rows


@dataclass(frozen=True, eq=False)
class Stage(Rows):
    name: str
    began: int = 0  # its first step

    # The share of the budget after which it hands over, so that the final front gets its turn.
    deadline: ClassVar[float] = math.inf


@dataclass(frozen=True, eq=False)
class Starts(Stage):
    name: str = "starts"


@dataclass(frozen=True, eq=False)
class Ends(Stage):
    """Minimises each objective alone."""

    name: str = "ends"
    deadline = 0.25


@dataclass(frozen=True, eq=False)
class Corners(Stage):
    """Adds a little of the others, as an objective's own minimum may be needlessly bad in them.

    Further walkers look along each axis for the front's extent, and scouts for other basins.
    """

    name: str = "corners"
    deadline = 0.35


@dataclass(frozen=True, eq=False)
class Coarse(Stage):
    name: str = "coarse"
    level: int = 1  # the number of coarse fronts, this one included
    deadline = 0.6


@dataclass(frozen=True, eq=False)
class Final(Stage):
    name: str = "final"
    repairs: int = 0  # second tries so far
    elsewhere: Tensor = field(default_factory=lambda: torch.empty(0))  # other ranks' targets


STAGES = {kind().name: kind() for kind in (Starts, Ends, Corners, Coarse, Final)}
