import copy

import pytest
import torch
from torch import nn

from gmoba_torch import GMOBA, InputError, ModuleVariable, solve
from gmoba_torch.core.devices import seeded
from tests.support.known import iterate, normal
from tests.support.networks import Awkward, Tuning

MODELS = {
    "awkward": Awkward,
    "batch norm": lambda: nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3), nn.Linear(3, 1)),
    "dropout": lambda: nn.Sequential(nn.Dropout(0.3), nn.Linear(4, 1)),
    "attention": lambda: nn.Sequential(
        nn.TransformerEncoderLayer(4, 2, 4, 0.0, "gelu", batch_first=True), nn.Linear(4, 1)
    ),
}


@pytest.fixture(params=MODELS)
def module(request):
    with seeded(0):
        return MODELS[request.param]().double()


def test_solving_leaves_the_module_and_the_random_state_alone(module):
    before, state = copy.deepcopy(module.state_dict()), torch.get_rng_state()
    assert solve(Tuning(module), 3, tol=1e-3).converged.all()
    torch.testing.assert_close(module.state_dict(), before, atol=0, rtol=0)
    assert all(isinstance(p, nn.Parameter) and p.grad is None for p in module.parameters())
    assert torch.equal(state, torch.get_rng_state())


def test_points_do_not_affect_each_other(module):
    problem, x = Tuning(module), normal(3, 12, 1)
    y = {name: tensor.expand(3, *tensor.shape) for name, tensor in problem.model.initial().items()}
    together = iterate(GMOBA(1.0, 0.05, 0.05), problem, x, y, 4)
    alone = iterate(
        GMOBA(1.0, 0.05, 0.05), problem, x[2:], {name: t[2:] for name, t in y.items()}, 4
    )
    torch.testing.assert_close(together.x[2:], alone.x)


def test_the_built_module_is_the_points_model(module):
    problem = Tuning(module)
    _, y = solve(problem, 2, method=GMOBA(1.0, 0.05, 0.05), tol=0, max_steps=3).point(1)
    rows = (
        2
        * normal(5000, 4)[: 5000 if isinstance(module, nn.Sequential) and len(module) == 3 else 12]
        + 1
    )
    built = problem.model.build(y, rows)
    for part in module.modules():
        part.training &= not isinstance(part, nn.Dropout)
    torch.testing.assert_close(built(rows), problem.model(y, rows), atol=1e-3, rtol=0)
    assert not built.training


def test_tied_and_frozen_parameters_stay_so():
    variable = ModuleVariable(Awkward())
    assert set(variable.initial()) == {
        "first.weight",
        "first.bias",
        "tied.bias",
        "unused.weight",
        "unused.bias",
    }
    built = variable.build(variable.initial())
    assert built.tied.weight is built.first.weight


def test_mistakes_in_building():
    variable = ModuleVariable(MODELS["batch norm"]())
    with pytest.raises(InputError, match="training inputs"):
        variable.build(variable.initial())
    with pytest.raises(InputError, match=r"front\.point"):
        variable.build({name: tensor[None] for name, tensor in variable.initial().items()})
