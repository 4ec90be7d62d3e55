"""Multi-objective bilevel optimization in PyTorch."""

import sys

from gmoba_torch import metrics, optim, problems, prox, stopping
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.status import ConvergenceWarning, Status, TableWarning
from gmoba_torch.l2o import L2OInitializer
from gmoba_torch.methods import (
    FORUM,
    GMOBA,
    MOML,
    AdaptiveGMOBA,
    EpisodicGMOBA,
    MORBiT,
    StochasticGMOBA,
    TwinGMOBA,
)
from gmoba_torch.modules import ModuleVariable
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.solving.adapt import adapt
from gmoba_torch.solving.front import Front
from gmoba_torch.solving.solve import solve

# Where these modules were when they were released. Imports and pickles still name them so.
for _layer, _names in (
    ("core", ("devices", "errors", "rows", "status", "storage", "weights")),
    ("solving", ("front", "solve")),
):
    for _name in _names:
        sys.modules[f"{__name__}.{_name}"] = sys.modules[f"{__name__}.{_layer}.{_name}"]
        globals().setdefault(_name, sys.modules[f"{__name__}.{_name}"])

__version__ = "0.1.0"

__all__ = [
    "FORUM",
    "GMOBA",
    "MOML",
    "AdaptiveGMOBA",
    "BilevelProblem",
    "ConvergenceWarning",
    "EpisodicGMOBA",
    "Front",
    "InputError",
    "L2OInitializer",
    "MORBiT",
    "ModuleVariable",
    "Status",
    "StochasticGMOBA",
    "TableWarning",
    "TwinGMOBA",
    "adapt",
    "metrics",
    "optim",
    "problems",
    "prox",
    "solve",
    "stopping",
]
