"""A further term in a user's own loop is minimised or refused, and never maximised or dropped."""

import copy
from functools import partial

import pytest
import torch
from torch import nn

from gmoba_torch import InputError
from gmoba_torch.optim import GMOBAOptimizer, TwinOptimizer


def ridge(module):
    return 0.6 * module.weight.square().sum()


def built():
    model, x = nn.Linear(1, 1, bias=False), nn.Parameter(torch.ones(1))
    nn.init.zeros_(model.weight)
    return TwinOptimizer([x], model, partial(torch.optim.SGD, lr=0.1), lr=0), model, x


def loss(optimizer, x, extra=lambda module: 0):
    return optimizer.loss(
        lambda module: (module.weight - x).square().sum() + extra(module),
        lambda module: [(module.weight - 2).square().sum()],
    )


def test_a_ridge_inside_lower_is_minimised(tmp_path):
    optimizer, model, x = built()
    for _ in range(40):
        ridge(model).backward()  # as for a figure to log
        optimizer.zero_grad()
        halves = loss(optimizer, x, ridge) / 2 + loss(optimizer, x, ridge) / 2
        (halves + nn.Parameter(torch.ones(())).square()).backward()  # another optimizer's term
        optimizer.step()
    assert model.weight.item() == pytest.approx(1 / 1.6, abs=1e-4)
    torch.save({"loss": halves}, tmp_path / "checkpoint")
    stored = torch.load(tmp_path / "checkpoint", weights_only=True)["loss"]
    assert f"{halves:.3f}" == f"{stored:.3f}" == "0.375"


MISTAKES = {
    "added": lambda o, model, x: (loss(o, x) + ridge(model)).backward(),
    "added first and scaled": lambda o, model, x: (8 * (ridge(model) + loss(o, x))).backward(),
    "stacked": lambda o, model, x: torch.stack([loss(o, x), ridge(model)]).sum().backward(),
    "two roots": lambda o, model, x: torch.autograd.backward([loss(o, x), ridge(model)]),
    "in place": lambda o, model, x: ridge(model).add_(loss(o, x)).backward(),
    "on x": lambda o, model, x: (loss(o, x) + x.square().sum()).backward(),
    "a pass after": lambda o, model, x: (loss(o, x).backward(), ridge(model).backward()),
    "a pass before": lambda o, model, x: (ridge(model).backward(), loss(o, x).backward()),
    "on the wrong module": lambda o, model, x: loss(o, x, lambda _: ridge(model)).backward(),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_term_that_the_twin_would_miss_is_refused(mistake):
    optimizer, model, x = built()
    loss(optimizer, x).backward()
    optimizer.step()
    optimizer.zero_grad()
    optimizer, model, x = copy.deepcopy((optimizer, model, x))
    loss(optimizer, x)
    before = model.weight.item()
    with pytest.raises(InputError, match="module that"):
        MISTAKES[mistake](optimizer, model, x), optimizer.step()
    assert model.weight.item() == before


def test_gmoba_optimizer_refuses_a_gradient_that_it_would_drop():
    _, model, x = built()
    optimizer = GMOBAOptimizer([x], model.parameters(), 0.1, 0.1, 0.1)

    def closure():
        return [(model.weight - 2).square().sum()], (model.weight - x).square().sum()

    ridge(model).backward()  # left by an earlier training
    for _ in range(2):
        optimizer.step(closure)
    optimizer.zero_grad()
    ridge(model).backward()
    with pytest.raises(InputError, match="closure's losses"):
        optimizer.step(closure)
