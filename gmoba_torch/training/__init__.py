"""Train, branch and measure a network, once for every method that needs it.

A ``Schedule`` is a list of ``Stage``s, and each stage trains one ``Learner``.
"""

from gmoba_torch.training.schedule import Learner, Schedule, Stage
from gmoba_torch.training.trainings import Training, Tuning

__all__ = ["Learner", "Schedule", "Stage", "Training", "Tuning"]
