"""Solvers, and what is needed to write one's own."""

from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.methods.adaptive import AdaptiveGMOBA
from gmoba_torch.methods.base import FrontMethod, Goal, Method, Outcome, State
from gmoba_torch.methods.forum import FORUM
from gmoba_torch.methods.gmoba import GMOBA
from gmoba_torch.methods.moml import MOML
from gmoba_torch.methods.morbit import MORBiT
from gmoba_torch.methods.stochastic import StochasticGMOBA

__all__ = [
    "FORUM",
    "GMOBA",
    "MOML",
    "AdaptiveGMOBA",
    "FrontMethod",
    "Goal",
    "MORBiT",
    "Method",
    "Outcome",
    "State",
    "StochasticGMOBA",
]


def default_method(oracle: Oracle) -> Method:
    """The method that suits a problem."""
    return StochasticGMOBA() if oracle.streams else AdaptiveGMOBA()
