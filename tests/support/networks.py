"""Small networks and the problems that train them."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

from gmoba_torch import (
    BilevelProblem,
    ModuleVariable,
)
from tests.support.known import normal

INPUTS, TARGETS = normal(3, 12, 4), normal(3, 12, 1, seed=1)


class Tuning(BilevelProblem):
    def __init__(self, module):
        super().__init__()
        self.model = ModuleVariable(module.double())

    def initial_point(self, generator):
        return 0.3 * torch.randn(12, 1, generator=generator), self.model.initial()

    def errors(self, y, split):
        return (self.model(y, INPUTS[split]) - TARGETS[split]).square()

    def lower(self, x, y):
        anchors = self.model.initial()
        return (x.sigmoid() * self.errors(y, 0)).mean() + sum(
            5 * (y[k] - anchors[k]).square().sum() for k in y
        )

    def upper(self, x, y):
        return [self.errors(y, split).mean() + 0.01 * x.square().sum() for split in (1, 2)]


class Awkward(nn.Module):
    """Tied, repeated, frozen and unused parameters."""

    def __init__(self):
        super().__init__()
        self.first, self.tied, self.unused = nn.Linear(4, 4), nn.Linear(4, 4), nn.Linear(2, 2)
        self.tied.weight, self.again = self.first.weight, self.first
        self.frozen = nn.Linear(4, 1).requires_grad_(False)

    def forward(self, rows):
        return self.frozen(self.again(self.tied(self.first(rows).tanh())))


SGD = partial(torch.optim.SGD, lr=0.2)


QUIET = pytest.mark.filterwarnings("ignore::gmoba_torch.ConvergenceWarning")


def trained(problem, make=SGD):
    methods = {"lower_optimizer": lambda self, parameters: make(parameters)}
    problem.__class__ = type("Trained", (type(problem),), methods)
    return problem


class Sources(BilevelProblem):
    """Half the rows have negated targets, and x weighs the two halves."""

    def __init__(self, network, make, inputs=None, loaders=True):
        rows = DataLoader(torch.arange(64), 16, shuffle=True) if loaders else None
        super().__init__(lower_loader=rows, upper_loader=rows)
        self.model, self.make = ModuleVariable(network), make
        self.inputs = normal(64, 4).float() if inputs is None else inputs
        self.targets = self.inputs[:, :1].float().sub(0.5).sign()
        self.junk = torch.arange(64) % 2

    def initial_point(self, generator):
        return torch.zeros(2), self.model.initial()

    def upper(self, x, y, rows=slice(None)):
        return [(self.model(y, self.inputs[rows]) - self.targets[rows]).square().mean()]

    def lower(self, x, y, rows=slice(None)):
        given = self.targets[rows] * (1 - 2 * self.junk[rows, None])
        errors = (self.model(y, self.inputs[rows]) - given).square()
        return (x.softmax(0)[self.junk[rows], None] * errors).mean()

    def lower_optimizer(self, parameters):
        return self.make(parameters)


class Checkpointed(nn.Module):
    def __init__(self, reentrant):
        super().__init__()
        self.first, self.last = nn.Linear(4, 4), nn.Sequential(nn.Tanh(), nn.Linear(4, 1))
        self.reentrant = reentrant

    def forward(self, rows):
        if self.reentrant is None:
            return self.last(self.first(rows))
        return checkpoint(self.last, self.first(rows), use_reentrant=self.reentrant)


def mlp(*middle):
    return nn.Sequential(nn.Linear(4, 8), *middle, nn.ReLU(), nn.Linear(8, 1))
