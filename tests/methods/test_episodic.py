"""Episodes: a ridge or logistic head on learnt features, against dense algebra."""

import os
import signal

import pytest
import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from gmoba_torch import (
    MOML,
    BilevelProblem,
    ConvergenceWarning,
    EpisodicGMOBA,
    Front,
    InputError,
    ModuleVariable,
    adapt,
    prox,
    solve,
)
from gmoba_torch.core.devices import seeded
from gmoba_torch.derivatives.rewriting import Memoization
from tests.support.episodes import Proximal
from tests.support.known import Given, follow, normal
from tests.support.processes import FIXTURES

pytestmark = pytest.mark.filterwarnings("error::gmoba_torch.ConvergenceWarning")
INPUTS = normal(3, 10, 4)
EPISODES = INPUTS, (INPUTS[..., 0] * INPUTS[..., 1] > 0).double()


class Head(BilevelProblem):
    """Six rows of an episode are its support, and four its query."""

    def __init__(self, loss, looped=False):
        super().__init__(episodes=[EPISODES])
        with seeded(0):
            layers = nn.Linear(4, 5), nn.ReLU(inplace=True), nn.Linear(5, 3)
        self.body = ModuleVariable(nn.Sequential(*layers).double())
        self.loss, self.looped = loss, looped

    def initial_point(self, generator):
        return self.body.initial(), torch.zeros(3)

    def error(self, x, y, episode, rows):
        inputs, labels = episode
        if self.looped:
            labels.sum().item()  # which vmap refuses
        return self.loss(self.body(x, inputs[rows]) @ y, labels[rows])

    def upper(self, x, y, episode):
        return [self.error(x, y, episode, slice(6, None))]

    def lower(self, x, y, episode):
        return self.error(x, y, episode, slice(6)) + 0.05 * y.square().sum()

    def upper_optimizer(self, parameters):
        return torch.optim.SGD(parameters, 1.0)


def by_newton(problem, x, episode):
    """Dense Newton steps, which autograd can go through."""
    y = torch.zeros(3).double()
    for _ in range(8):
        slope = torch.func.grad(lambda y: problem.lower(x, y, episode))
        y = y - torch.linalg.solve(torch.func.jacrev(slope)(y), slope(y))
    return y


LOSSES = [nn.functional.mse_loss, nn.functional.binary_cross_entropy_with_logits]


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("looped", [False, True])
def test_a_step_follows_the_exact_hypergradient(loss, looped):
    problem, plain = Head(loss, looped), Head(loss)
    x = {name: value.requires_grad_() for name, value in problem.body.initial().items()}
    episodes = list(zip(*EPISODES, strict=True))
    solved = [by_newton(plain, x, episode) for episode in episodes]
    value = sum(plain.upper(x, *pair)[0] for pair in zip(solved, episodes, strict=True)) / 3
    value.backward()
    front = solve(problem, max_steps=1)
    torch.testing.assert_close(front.untuned[0], value.detach())
    for name, moved in front.point(0)[0].items():
        torch.testing.assert_close(x[name] - moved, x[name].grad, atol=1e-6, rtol=1e-4)
    with torch.no_grad():
        torch.testing.assert_close(adapt(problem, x, episodes[1]), solved[1], atol=1e-6, rtol=0)


@pytest.mark.parametrize("scale", [1.0, 1e4])
def test_a_known_front_in_any_units(scale):
    front = solve(Proximal(scale), 3, method=EpisodicGMOBA(shared=0.1), max_steps=200)
    assert set(front.status) == {"trained"}
    assert front.x[:, 0].tolist() == pytest.approx([2, 0, -2], abs=0.1)
    assert front.objectives[1, 0] == pytest.approx(1, abs=0.1)


class Lazy(Proximal):
    def upper(self, x, y, episode):
        values, self.calls = super().upper(x, y, episode), []
        return [lambda i=i: self.calls.append(i) or values[i] for i in range(2)]

    def upper_optimizer(self, parameters):
        return torch.optim.SGD(parameters, 0.05)


def test_objectives_as_functions_are_computed_one_at_a_step():
    problem, calls = Lazy(), []
    front = solve(
        problem,
        preferences=[[3, 1]],
        max_steps=200,
        callback=lambda state: calls.append(problem.calls) if state.iteration else None,
    )
    assert {len(own) for own in calls} == {1}
    assert calls.count([0]) == pytest.approx(150, abs=2)
    x = float(front.x)
    assert x == pytest.approx(1, abs=0.1)  # minimises 3·(x/2 − 1)² + (x/2 + 1)²
    exact = [(x / 2 - 1) ** 2, (x / 2 + 1) ** 2]
    assert front.objectives[0].tolist() == pytest.approx(exact, abs=0.01)


def test_objectives_as_functions_work_without_episodes():
    problem = Given(lambda x, y: [lambda: (y - 1) @ (y - 1), (y + 1) @ (y + 1)], follow)
    assert solve(problem, 3).x[:, 0].tolist() == pytest.approx([1, 0, -1], abs=0.01)


def test_terms_on_x():
    problem = Proximal(constraint=prox.Box(-0.5, 5), regularizers=[prox.L1(0.5), None])
    front = solve(problem, 2, max_steps=200)
    assert front.x[:, 0].tolist() == pytest.approx([1, -0.5], abs=0.05)


@pytest.mark.parametrize("stop", [3, 14])
def test_resuming_is_exact(stop, tmp_path):
    def interrupt(state):
        if state.iteration == stop:
            os.kill(os.getpid(), signal.SIGINT)

    options = {"max_steps": 20, "checkpoint": tmp_path / "run.safetensors"}
    with pytest.warns(ConvergenceWarning, match="2 of 2 points interrupted"):
        solve(Proximal(), 2, callback=interrupt, **options)
    resumed = solve(Proximal(), 2, resume=True, **options)
    assert resumed.x.equal(solve(Proximal(), 2, max_steps=20).x)
    resumed.save(tmp_path / "front.safetensors")
    assert Front.load(tmp_path / "front.safetensors").x.equal(resumed.x)


def test_a_stored_checkpoint_goes_on(tmp_path):
    path = tmp_path / "run.safetensors"
    path.write_bytes((FIXTURES / "solve_checkpoint_v3_episodic.safetensors").read_bytes())
    resumed = solve(Proximal(), 2, max_steps=20, checkpoint=path, resume=True)
    torch.testing.assert_close(resumed.x, solve(Proximal(), 2, max_steps=20).x)


def test_features_are_computed_once_and_changed_inputs_anew():
    inputs, weight, memo = normal(50, 50), normal(50, 50), Memoization()

    def function(y):
        features = (inputs @ weight).relu_()
        features[0] = 2 * features[1]
        hidden = features @ weight
        hidden += y
        return nn.functional.dropout(hidden).sum(0) @ y

    for k, y in enumerate(normal(3, 50)):
        with seeded(0), FlopCounterMode(display=False) as counter, memo:
            found = function(y)
        with seeded(0):
            assert found == function(y)
        assert counter.get_total_flops() == (0 if k else 4 * 50**3)


def test_an_objective_without_a_gradient_is_named():
    class Errors(Head):
        def upper(self, x, y, episode):
            return [*super().upper(x, y, episode), (y > 0).double().mean() + episode[0].sum()]

    problem = Errors(LOSSES[0])
    with pytest.warns(ConvergenceWarning, match="No gradient comes from F2"):
        solve(problem, 2, max_steps=2)


def test_mistakes():
    problem = Head(LOSSES[0])
    with pytest.raises(InputError, match="EpisodicGMOBA"):
        solve(problem, method=MOML())
    with pytest.raises(InputError, match="one point's"):
        adapt(problem, solve(problem, max_steps=1).x, EPISODES)
    with pytest.raises(InputError, match="both levels"):
        Proximal(lower_loader=[1])
    BilevelProblem.__init__(problem := Proximal(), episodes=[(torch.zeros(2, 1), torch.zeros(3))])
    with pytest.raises(InputError, match="leading axis"):
        solve(problem)


def test_unreached_entries_are_named_but_dead_units_are_not():
    class Spare(Proximal):
        def initial_point(self, generator):
            return torch.zeros(3).double(), torch.zeros(1)

        def lower(self, x, y, episode):
            return super().lower(x[0], y, episode)

    with pytest.warns(ConvergenceWarning, match=r"reaches x\[1\], x\[2\],"):
        solve(Spare(), 2, max_steps=8)
    problem = Head(LOSSES[0])
    problem.body.module[0].bias.data[0] = -100
    assert solve(problem, max_steps=8).status == ["trained"]


@pytest.mark.parametrize("make", [None, lambda parameters: torch.optim.AdamW(parameters, 0.05)])
def test_tiny_goals_are_trained_as_well(make):
    class Tiny(Proximal):
        def upper(self, x, y, episode):
            return [1e-9 * value for value in super().upper(x, y, episode)]

    if make:
        Tiny.upper_optimizer = staticmethod(make)
    front = solve(Tiny(), 2, method=EpisodicGMOBA(shared=0), max_steps=150)
    assert front.x[:, 0].tolist() == pytest.approx([2, -2], abs=0.1)


@pytest.mark.parametrize("trained_here", [True, False])
def test_adapt_says_when_batch_norm_is_not_the_one_trained(trained_here):
    problem = Head(LOSSES[0])
    problem.body = ModuleVariable(nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3)).double())
    x, episode = problem.body.initial(), [part[0] for part in EPISODES]
    if trained_here:
        problem.body.module[1].num_batches_tracked += 100  # as if it were pretrained
        x, _ = solve(problem, max_steps=2).point(0)
    adapt(problem, x, episode, EpisodicGMOBA())
    with pytest.warns(ConvergenceWarning, match="running statistics"):
        adapt(problem.eval(), x, episode, EpisodicGMOBA())
    x, _ = solve(problem, max_steps=2).point(0)
    adapt(problem, x, episode)  # now it was trained in eval mode too
