"""TwinGMOBA: ``schedule`` orders a solve's ``trainings``, which tune x by the twin ``update``."""

from gmoba_torch.methods.twin.method import TwinGMOBA

__all__ = ["TwinGMOBA"]
