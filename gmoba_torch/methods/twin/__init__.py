"""TwinGMOBA: ``agenda`` orders a solve's trainings, ``trainings`` runs one, ``pacing`` moves x."""

from gmoba_torch.methods.twin.method import TwinGMOBA

__all__ = ["TwinGMOBA"]
