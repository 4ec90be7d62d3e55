"""Meta-learning over episodes."""

from gmoba_torch.methods.episodic.method import EpisodicGMOBA

__all__ = ["EpisodicGMOBA"]
