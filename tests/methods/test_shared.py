"""A continuous front of networks, and the optimizer's settings as x."""

import copy
import math
import os
import pickle
import signal

import pytest
import torch
from torch import nn

from gmoba_torch import (
    BilevelProblem,
    ConvergenceWarning,
    Front,
    InputError,
    ModuleVariable,
    TwinGMOBA,
    solve,
)
from gmoba_torch.core.devices import seeded
from tests.support.known import Given, follow, normal
from tests.support.networks import QUIET, trained
from tests.support.processes import FIXTURES

SHARED = TwinGMOBA(shared=0.5)


def wells(m):
    return trained(Given(lambda x, y: (y - torch.eye(m).to(y)).square().sum(1), follow, m))


@pytest.mark.parametrize("m", [1, 2, 3])
def test_a_known_front_for_any_preference(m):
    front = solve(wells(m), method=SHARED, max_steps=600)
    assert set(front.status) == {"interpolated"}
    for preference in (*torch.eye(m), torch.arange(1.0, m + 1)):
        x, y = front.at(preference)
        assert y.tolist() == pytest.approx((preference / preference.sum()).tolist(), abs=0.15)
        assert x.tolist() == pytest.approx(y.tolist(), abs=0.01)


class Normed(BilevelProblem):
    inputs = normal(32, 2).float() + 2

    def __init__(self):
        super().__init__()
        with seeded(0):
            layers = (
                nn.Linear(2, 64),
                nn.BatchNorm1d(64),
                nn.Tanh(),
                nn.Dropout(0.1),
                nn.Linear(64, 1),
            )
        self.model = ModuleVariable(nn.Sequential(*layers))

    def initial_point(self, generator):
        return torch.zeros(2), self.model.initial()

    def upper(self, x, y):
        return (self.model.eval()(y, self.inputs) - self.inputs).square().mean(0)

    def lower(self, x, y):
        return x.softmax(0) @ (self.model.train()(y, self.inputs) - self.inputs).square().mean(0)

    def lower_optimizer(self, parameters):
        return torch.optim.Adam(parameters, 0.02)


def assert_measured_on_its_own_models(front):
    problem = Normed()
    for index in (0, 5, len(front) - 1):
        for x, y in (front.point(index), front.at(front.preferences[index])):
            errors = (problem.model.build(y)(problem.inputs) - problem.inputs).square().mean(0)
            torch.testing.assert_close(errors, front.objectives[index])
            torch.testing.assert_close(problem.upper(x, y), front.objectives[index])
            torch.testing.assert_close(y["0.bias"], front.y["0.bias"][index])


def test_objectives_are_those_of_the_returned_model_and_only_branches_are_stored(tmp_path):
    front = solve(Normed(), 100, method=SHARED, max_steps=120)
    front.save(tmp_path / "a.safetensors")
    loaded = Front.load(tmp_path / "a.safetensors")
    for own in (
        front,
        loaded,
        loaded[::3],
        pickle.loads(pickle.dumps(front)),
        copy.deepcopy(front),
    ):
        assert_measured_on_its_own_models(own)
    assert (tmp_path / "a.safetensors").stat().st_size < 0.2 * 100 * 4 * 385
    assert front.y["0.weight"].sum(0).shape == (64, 2)
    assert front.objectives[0, 0] < 0.3 * front.objectives[-1, 0]


def test_front_version_3():
    assert_measured_on_its_own_models(Front.load(FIXTURES / "front_v3.safetensors"))


def test_a_barrier_gets_a_branch():
    # y lies on a circle, which the chord between two models leaves.
    def upper(x, y):
        return 30 * (y.norm() - 1).square() + (
            y - torch.tensor([[1.0, 0], [-0.6, 0.8]])
        ).square().sum(1)

    def lower(x, y):
        return follow(torch.stack([(x[0] + 1.1).cos(), (x[0] + 1.1).sin()]), y)

    problem = trained(Given(upper, lower, 2, start=lambda x: 0 * x))
    with pytest.warns(ConvergenceWarning, match="No gradient reaches"):
        front = solve(problem, method=SHARED, max_steps=600)
    assert len(front.branches.y) > 3
    end, centre = front.branches.y[1:3]
    assert ((end + centre) / 2).norm() < 0.8 < front.y.norm(dim=1).min()


class Rate(BilevelProblem):
    """After k steps at the rate r, y = 1 − (1 − r)^k."""

    def __init__(self, start, read):
        super().__init__()
        self.start, self.read = start, read

    def initial_point(self, generator):
        return torch.tensor([self.start]), torch.zeros(1)

    def upper(self, x, y):
        return [(y - 0.5).square().sum()]

    def lower(self, x, y):
        return (y - 1).square().sum() / 2

    def lower_optimizer(self, parameters, x):
        return self.read(parameters, x[0])


def scheduled(parameters, x):
    optimizer = torch.optim.SGD(parameters, 1.0)
    return optimizer, torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda k: 10 ** float(x) if k else 0
    )


BEST = 1 - 0.5 ** (1 / 20)
FORMS = {
    "logarithm": (math.log, lambda p, x: torch.optim.SGD(p, x.exp())),
    "itself": (float, lambda p, x: torch.optim.SGD(p, x.item())),
    "in a scheduler": (math.log10, scheduled),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("factor", [1 / 30, 30])
@pytest.mark.parametrize("form", FORMS)
def test_the_best_rate_from_far_off(form, factor):
    written, read = FORMS[form]
    front = solve(Rate(written(BEST * factor), read), max_steps=20)
    assert front.y.item() == pytest.approx(0.5, abs=0.09)


class Both(BilevelProblem):
    def initial_point(self, generator):
        return {"rate": torch.tensor(-8.0), "centre": torch.zeros(1)}, torch.zeros(1)

    def upper(self, x, y):
        return (y - torch.tensor([1.0, 2.0])).square()

    def lower(self, x, y):
        return (y - x["centre"] - 0.5).square().sum()

    def lower_optimizer(self, parameters, x):
        return torch.optim.SGD(parameters, x["rate"].exp())


@QUIET
@pytest.mark.parametrize("method", [TwinGMOBA(), SHARED], ids=["apart", "shared"])
def test_settings_beside_the_loss_and_resuming(method, tmp_path):
    options = {"points": 2, "method": method, "max_steps": 150}
    seen = []
    whole = solve(Both(), callback=lambda state: seen.append(state.iteration), **options)
    assert whole.y.flatten().tolist() == pytest.approx([1, 2], abs=0.3)
    for stop in (170, seen[-1] - 200):
        path = tmp_path / f"{stop}.safetensors"

        def interrupt(state, stop=stop):
            if state.iteration == stop:
                os.kill(os.getpid(), signal.SIGINT)

        assert "interrupted" in solve(Both(), checkpoint=path, callback=interrupt, **options).status
        assert solve(Both(), checkpoint=path, resume=True, **options).objectives.equal(
            whole.objectives
        )


def test_mistakes():
    with pytest.raises(InputError, match="below 1"):
        TwinGMOBA(shared=1)
    with pytest.raises(InputError, match="nothing to tune"):
        solve(Rate(0.0, lambda p, x: torch.optim.SGD(p, 0.1)))
