"""Solvers, and what is needed to write one's own."""

from gmoba_torch.derivatives.terms import asks_for_integers
from gmoba_torch.methods.adaptive import AdaptiveGMOBA
from gmoba_torch.methods.base import FrontMethod, Goal, Method, Outcome, State
from gmoba_torch.methods.baselines import AID, BOME, FORUM, MOML, SOBA, MORBiT, ScalarizedMethod
from gmoba_torch.methods.episodic import EpisodicGMOBA
from gmoba_torch.methods.gmoba import GMOBA
from gmoba_torch.methods.staged import StagedMethod
from gmoba_torch.methods.stochastic import StochasticGMOBA
from gmoba_torch.methods.subproblem import minimum_norm_weights
from gmoba_torch.methods.twin import TwinGMOBA
from gmoba_torch.problem import CONDITIONS, BilevelProblem, episode_loader, hook

__all__ = [
    "AID",
    "BOME",
    "FORUM",
    "GMOBA",
    "MOML",
    "SOBA",
    "AdaptiveGMOBA",
    "EpisodicGMOBA",
    "FrontMethod",
    "Goal",
    "MORBiT",
    "Method",
    "Outcome",
    "ScalarizedMethod",
    "StagedMethod",
    "State",
    "StochasticGMOBA",
    "TwinGMOBA",
    "minimum_norm_weights",
]


def default_method(problem: BilevelProblem) -> Method:
    """The method that suits a problem."""
    if episode_loader(problem) is not None:
        return EpisodicGMOBA()
    if hook(problem, "lower_optimizer"):
        return TwinGMOBA()
    loaders = problem.upper_loader is not None or problem.lower_loader is not None
    conditions = any(hook(problem, name) for name in CONDITIONS)
    exact = conditions or asks_for_integers(problem.constraint)
    return StochasticGMOBA() if loaders and not exact else AdaptiveGMOBA()
