"""A problem with episodes whose answer is known."""

import torch
from torch.utils.data import DataLoader, TensorDataset

from gmoba_torch import (
    BilevelProblem,
)
from tests.support.known import normal


class Proximal(BilevelProblem):
    """y = (x + t)/2 for an episode t of mean 0, so the Pareto set runs from x = 2 to x = −2."""

    def __init__(self, scale=1.0, **options):
        shifts = 0.1 * normal(32, 1)
        loader = DataLoader(TensorDataset(shifts - shifts.mean()), 8, shuffle=True)
        super().__init__(episodes=loader, **options)
        self.scale, self.episodes = scale, "a user's own attribute"

    def initial_point(self, generator):
        return torch.zeros(1).double(), torch.zeros(1)

    def upper(self, x, y, episode):
        return (y - 1).square().sum(), self.scale * (y + 1).square().sum()

    def lower(self, x, y, episode):
        return (y - x).square().sum() + (y - episode[0]).square().sum()
