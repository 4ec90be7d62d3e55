"""A user's own training loop around ``TwinOptimizer``."""

import copy
from functools import partial

import torch
from torch import nn

from gmoba_torch.core.devices import seeded
from gmoba_torch.optim import TwinOptimizer
from tests.support.known import normal
from tests.support.networks import mlp

INPUTS = normal(32, 4).float()


TARGETS, JUNK = INPUTS[:, :1].sign(), torch.arange(32) % 2


ADAM = partial(torch.optim.Adam, lr=0.02)


def build(wrap=lambda module: module, *middle, **options):
    with seeded(0):
        model, logits = mlp(*middle), nn.Parameter(torch.zeros(2))
    twin = wrap(copy.deepcopy(model))
    return TwinOptimizer([logits], wrap(model), ADAM, twin=twin, every=6, **options), logits


def loss(optimizer, logits, rows=slice(None)):
    def lower(network):
        errors = (network(INPUTS[rows]) - TARGETS[rows] * (1 - 2 * JUNK[rows, None])).square()
        return (logits.softmax(0)[JUNK[rows], None] * errors).mean()

    return optimizer.loss(
        lower,
        lambda network: [(network(INPUTS) - TARGETS).square().mean()],
    )


def fit(optimizer, logits, steps=60, parts=(slice(None),)):
    for _ in range(steps):
        for rows in parts:
            (loss(optimizer, logits, rows) / len(parts)).backward()
        optimizer.step()
        optimizer.zero_grad()
    return logits.detach()
