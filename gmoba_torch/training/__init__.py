"""Train, branch and measure a network, once for every method that needs it.

A ``Schedule`` is a list of ``Stage``s, and each stage trains one ``Trainable``.
"""

from gmoba_torch.training.schedule import Schedule, Stage, Trainable
from gmoba_torch.training.trainings import Training, Tuning

__all__ = ["Schedule", "Stage", "Trainable", "Training", "Tuning"]
