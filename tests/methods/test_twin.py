import copy
import gc
import os
import signal
from functools import partial

import pytest
import torch
from torch import nn

from gmoba_torch import (
    ConvergenceWarning,
    Front,
    InputError,
    L2OInitializer,
    TwinGMOBA,
    prox,
    solve,
)
from gmoba_torch.core.devices import seeded
from tests.support import known
from tests.support.known import Given, follow
from tests.support.networks import QUIET, SGD, Awkward, Checkpointed, Sources, mlp, trained


def test_a_known_front_whatever_the_units():
    def upper(x, y):
        return 1e3 * (y - 1).square().sum(), 1e-3 * (y - 2).square().sum()

    problem = Given(upper, lambda x, y: follow(x / 100, y), start=lambda x: 50 + 0 * x)
    front = solve(trained(problem), max_steps=600)
    assert front.status == ["trained"] * 5
    assert not front.converged.any()
    assert front.stationarity.isnan().all()
    assert front.x.flatten().tolist() == pytest.approx([100, 125, 150, 175, 200], abs=8)
    assert front.untuned.tolist() == pytest.approx([250, 2.25e-3])


def test_regularizers_and_a_constraint():
    # (x − 2)² + 2|x| is least at 1, (x − 0.2)² + 2|x| at 0, and the last entry is bounded.
    problem = Given(
        lambda x, y: [(y - torch.tensor([2.0, 0.2, -9.0])).square().sum()],
        follow,
        3,
        regularizers=[prox.L1(2.0)],
        constraint=prox.Box(-0.5, torch.inf),  # in a finite box, trials would stand in for the twin
    )
    (x,) = solve(trained(problem), max_steps=800).x.tolist()
    assert x == [pytest.approx(1, abs=0.1), 0, -0.5]


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.head = nn.LSTM(2, 6, batch_first=True), nn.Linear(6, 1)

    def forward(self, rows):
        return self.head(self.cell(rows.view(-1, 2, 2))[0][:, 0])


def scheduled(parameters):
    groups = [{"params": parameters[:1], "weight_decay": 0.1}, {"params": parameters[1:]}]
    optimizer = torch.optim.AdamW(groups, 0.05)
    return optimizer, torch.optim.lr_scheduler.MultiStepLR(optimizer, [20, 70], 0.5)


ADAM = partial(torch.optim.Adam, lr=0.02)
CASES = {
    "batch norm and dropout": lambda: Sources(mlp(nn.BatchNorm1d(8), nn.Dropout(0.2)), scheduled),
    "attention": lambda: Sources(
        nn.Sequential(
            nn.Unflatten(1, (1, 4)),
            nn.TransformerEncoderLayer(4, 2, 8, batch_first=True),
            nn.Flatten(),
            nn.Linear(4, 1),
        ),
        ADAM,
    ),
    "recurrent": lambda: Sources(Recurrent(), ADAM),
    "tied and frozen": lambda: Sources(Awkward(), ADAM, loaders=False),
    "sparse": lambda: Sources(
        nn.Sequential(nn.Embedding(3, 1, sparse=True), nn.Flatten()),
        partial(torch.optim.SparseAdam, lr=0.05),
        torch.arange(64)[:, None] % 3,
    ),
    "closure": lambda: Sources(
        nn.Linear(4, 1), partial(torch.optim.LBFGS, lr=0.3, max_iter=2), loaders=False
    ),
}


def case(name):
    with seeded(0):
        return CASES[name]()


@pytest.mark.parametrize("name", CASES)
def test_junk_is_weighted_down_in_any_module(name):
    problem, random_state = case(name), torch.get_rng_state()
    before = copy.deepcopy(problem.state_dict())
    front = solve(problem, max_steps=100)
    assert front.x.softmax(1)[0, 0] > 0.75
    assert front.objectives[0, 0] < front.untuned[0] - front.noise[0]
    torch.testing.assert_close(problem.state_dict(), before, atol=0, rtol=0)
    assert torch.equal(random_state, torch.get_rng_state())


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointed_parts_change_nothing(reentrant):
    def front(mode):
        with seeded(0):
            return solve(Sources(Checkpointed(mode), ADAM), max_steps=30)

    torch.testing.assert_close(front(reentrant).y, front(None).y)


def test_y_is_a_plain_training_at_the_returned_x():
    with seeded(0):
        network = mlp()
    problem = Sources(network, scheduled, loaders=False)
    x, y = solve(problem, max_steps=80).point(0)
    own = {name: tensor.requires_grad_() for name, tensor in problem.model.initial().items()}
    optimizer, scheduler = scheduled(list(own.values()))
    for _ in range(80):
        optimizer.zero_grad()
        problem.lower(x, own).backward()
        optimizer.step()
        scheduler.step()
    assert x.any()
    torch.testing.assert_close(y, own)


def test_a_point_that_is_worse_than_the_start_returns_it():
    # Its gradient points the wrong way.
    problem = Given(lambda x, y: [(2 * y.detach() - y).sum()], follow, start=torch.zeros_like)
    with pytest.warns(ConvergenceWarning, match="did not beat the untuned start"):
        front = solve(trained(problem), max_steps=60)
    assert (front.x.item(), front.status, front.used_plain_start.item()) == (0, ["trained"], True)
    assert torch.equal(front.objectives[0], front.untuned)


@QUIET
def test_a_training_that_turns_to_nan_spoils_no_other():
    problem = known.two_wells(start=lambda x: 0 * x + 1.2)
    problem.lower = lambda x, y: (y - x).square().sum() + 0 * (1.6 - x[0]).sqrt() * y.sum()
    front = solve(trained(problem), 3, max_steps=300)
    assert front.objectives.isfinite().all()
    assert front.x[0].item() == pytest.approx(1, abs=0.05)
    assert 1.2 <= front.x[2] <= 1.6


@pytest.mark.parametrize("stop", [30, 75, 130])
def test_ctrl_c_and_resuming(stop, tmp_path):
    def interrupt(state):
        if state.iteration == stop:
            os.kill(os.getpid(), signal.SIGINT)

    problem, options = (
        case("batch norm and dropout"),
        {"max_steps": 50, "checkpoint": tmp_path / "run"},
    )
    with pytest.warns(ConvergenceWarning, match="interrupted"):
        assert solve(problem, callback=interrupt, **options).objectives.isfinite().all()
    with pytest.raises(InputError, match="max_steps=50"):
        solve(problem, resume=True, **{**options, "max_steps": 60})
    solve(problem, resume=True, **options).save(tmp_path / "front")
    resumed, unbroken = Front.load(tmp_path / "front"), solve(problem, max_steps=50)
    for name in ("x", "y", "objectives", "untuned", "noise"):
        torch.testing.assert_close(getattr(resumed, name), getattr(unbroken, name), atol=0, rtol=0)


def test_a_time_limit_returns_the_start():
    with pytest.warns(ConvergenceWarning, match="max_seconds"):
        front = solve(trained(known.two_wells()), 3, max_steps=10**7, max_seconds=0.05)
    assert front.status == ["time_limit"] * 3


@QUIET
def test_memory_does_not_grow_with_the_points():
    def held(points):
        counts = []

        def count(state):
            if state.iteration % 24 == 23:
                gc.collect()
                counts.append(sum(type(item) is nn.Parameter for item in gc.get_objects()))

        solve(trained(known.two_wells()), points, max_steps=6, callback=count)
        return max(counts)

    assert held(8) <= held(3)


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (trained(known.two_wells(), lambda p: None), {}, "must return a torch.optim"),
        (trained(known.two_wells(), lambda p: SGD([torch.ones(1)])), {}, "other tensors"),
        (trained(known.two_wells(), lambda p: (SGD(p), 0.1)), {}, "scheduler"),
        (trained(Given(lambda x, y: [y.sum()], lambda x, y: y @ y)), {}, "does not depend on x"),
        (trained(known.two_wells()), {"init": L2OInitializer(2, 2)}, "lower_optimizer"),
        (trained(known.two_wells()), {"memory_gb": 1e-9}, "needs about"),
        (known.two_wells(), {"method": TwinGMOBA()}, "needs a method lower_optimizer"),
    ],
)
def test_bad_input(problem, options, cause):
    with pytest.raises(InputError, match=cause):
        solve(problem, **options)
