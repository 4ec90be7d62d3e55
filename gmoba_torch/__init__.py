"""Multi-objective bilevel optimization in PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gmoba_torch import metrics, optim, problems, prox, stopping
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.status import ConvergenceWarning, Status, TableWarning
from gmoba_torch.l2o import L2OInitializer
from gmoba_torch.methods import (
    AID,
    BOME,
    FORUM,
    GMOBA,
    MOML,
    SOBA,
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

if TYPE_CHECKING:
    from gmoba_torch.experiments.comparison import compare
    from gmoba_torch.experiments.learnt import evaluate_initializer
    from gmoba_torch.l2o.training import TrainingSettings, train_initializer

# A process that only serves need not import these.
_LAZY = {
    "compare": "experiments.comparison",
    "evaluate_initializer": "experiments.learnt",
    "train_initializer": "l2o.training",
    "TrainingSettings": "l2o.training",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)


__version__ = "0.1.0"

__all__ = [
    "AID",
    "BOME",
    "FORUM",
    "GMOBA",
    "MOML",
    "SOBA",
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
    "TrainingSettings",
    "TwinGMOBA",
    "adapt",
    "compare",
    "evaluate_initializer",
    "metrics",
    "optim",
    "problems",
    "prox",
    "solve",
    "stopping",
    "train_initializer",
]
