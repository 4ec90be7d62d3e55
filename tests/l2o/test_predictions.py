"""What ``predict`` hands out is feasible, and belongs to the problem that it was given."""

import copy
import json
from functools import cache

import pytest
import torch

from gmoba_torch import (
    ConvergenceWarning,
    InputError,
    L2OInitializer,
    TrainingSettings,
    prox,
    solve,
    train_initializer,
)
from gmoba_torch.core.weights import even_weights
from tests.support.families import AnySize, Cloud, MeanPooling, Sampler, Wells
from tests.support.known import hooked
from tests.support.processes import ROOT

EVEN = even_weights(5, 2)
pytestmark = pytest.mark.filterwarnings("ignore:The network is poor")


def trained(source, kind="amortized", steps=2, **options):
    settings = TrainingSettings(kind=kind, batch_size=4, **options)
    return train_initializer(source, settings, max_steps=steps)


@cache
def for_any_wells(kind):
    """Training with kinks is slow, so this one has forgotten that its members had none."""
    network = trained(Sampler(Wells), kind)
    network.scope = None
    return network


class Capped(Wells):
    def __init__(self, seed=0):
        super().__init__(seed)
        self.cap = self.centres[1, 0] - 1.5


class Boxed(Capped):
    def lower_term(self, x):
        return prox.Box(0.0, self.cap + 0.01 * x.tanh())

    def excess(self, x, y):
        return torch.maximum(-y, y - self.cap - 0.01 * x.tanh()).max()


class Shares(Capped):
    def lower_term(self, x):
        return prox.Simplex(self.cap)

    def excess(self, x, y):
        return torch.maximum(-y.min(), (y.sum(1) - self.cap).abs().max())


class Balanced(Capped):
    def lower_constraints(self, x, y):
        return [y.sum() - self.cap, self.cap - y.sum()]

    def excess(self, x, y):
        return (y.sum(1) - self.cap).abs().max()


@pytest.mark.parametrize("kind", ["amortized", "recurrent"])
@pytest.mark.parametrize("family", [Boxed, Shares, Balanced])
def test_y_lies_in_each_members_own_lower_set(family, kind):
    network, problems = for_any_wells(kind), [family(seed) for seed in range(3)]
    # The network's own rows, so that no solve can stand in for them.
    for found in (network._predictions(own, EVEN) for own in (problems, problems[:1])):
        for problem, x, y in zip(problems, found.x, found.y, strict=False):
            assert problem.excess(x, y) <= 1e-9


class Squeezed(Capped):
    """A feasible y exists only for x₀ ≤ cap and x₁ ≤ 0.1."""

    def lower_constraints(self, x, y):
        return [x[0] - y[0], y[0] - self.cap, x[1] - 0.1]


@pytest.mark.filterwarnings("error:.*slower")
def test_x_moves_to_where_a_feasible_y_exists():
    network, problems = copy.deepcopy(for_any_wells("amortized")), [Squeezed(k) for k in range(3)]
    network.centre[:2] += 3
    for problem, xs, ys in zip(problems, *network.predict(problems, EVEN), strict=True):
        for x, y in zip(xs, ys, strict=True):
            assert max(problem.lower_constraints(x, y)) <= 1e-6


def in_a_closure(centres):
    return hooked(AnySize(size=2), upper=lambda x, y: (y - centres).square().sum(1))


def test_a_network_for_one_problem_refuses_other_data(tmp_path):
    centres = torch.tensor([[0.0, 0.3], [1.1, 2.0]], dtype=torch.float64)
    trained(problem := in_a_closure(centres)).save(tmp_path / "a.safetensors")
    network = L2OInitializer.load(tmp_path / "a.safetensors")
    x, _ = network.predict(problem, EVEN)
    assert torch.equal(network.predict(in_a_closure(centres.clone()), EVEN)[0], x)
    stretched = in_a_closure(centres)
    stretched.stretch = 1.1 * stretched.stretch
    with pytest.raises(InputError, match="learnt one problem"):
        network.predict([problem, stretched], EVEN)
    centres[1, 0] += 0.1
    for call in (lambda: network.predict(problem, EVEN), lambda: network.as_module(problem)):
        with pytest.raises(InputError, match="learnt one problem"):
            call()
    with pytest.warns(ConvergenceWarning, match="one problem.*starts may be poor"):
        assert solve(problem, 3, init=network).converged.all()
    tuned = train_initializer(problem, init=network, max_steps=1)
    assert tuned.predict(problem, EVEN)[0].shape == x.shape
    centres[1, 0] -= 0.1
    with pytest.raises(InputError, match="learnt one problem"):
        tuned.predict(problem, EVEN)


def test_so_does_a_users_own_network():
    class OnlyPreferences(MeanPooling):
        def forward(self, contexts, preferences):
            return self.head(preferences.repeat(1, 1, 2))

    network = trained(AnySize(0, 2), network=OnlyPreferences())
    assert network.predict(AnySize(0, 2), EVEN)[0].shape == (5, 2)
    with pytest.raises(InputError, match="learnt one problem"):
        network.predict(AnySize(1, 2), EVEN)


@pytest.mark.parametrize("layers", [5, 400])  # to a huge x, and to infinity
def test_layers_that_diverge_are_solved_from(layers):
    network, problem = L2OInitializer(2, layers, steps=(5.0, 5.0, 5.0)), AnySize(size=3)
    with pytest.warns(ConvergenceWarning, match="worse than the plain start.*slower"):
        _, y = network.predict(problem, EVEN)
    torch.testing.assert_close(y, EVEN @ problem.centres, atol=0.05, rtol=0)


def test_files_of_version_5_know_their_problem_and_their_ranges():
    folder, wanted = ROOT / "tests/fixtures", [[1, 0], [1, 3]]
    stored = json.loads((folder / "initializer_v5_outputs.json").read_text())
    one = L2OInitializer.load(folder / "initializer_v5_one.safetensors")
    own = L2OInitializer.load(folder / "initializer_v5_own.safetensors", MeanPooling())
    for name, network, problem in ("one", one, AnySize()), ("own", own, Cloud()):
        x, _ = network.predict(problem, wanted)
        assert x.flatten().tolist() == pytest.approx(stored[name], abs=1e-4)
    with pytest.raises(InputError, match="learnt one problem"):
        one.predict(hooked(AnySize(), upper=lambda x, y: y.square()), wanted)
    problem.offsets = problem.offsets + 100
    with pytest.warns(ConvergenceWarning, match="unlike"):
        own.predict(problem, wanted)


def with_own_wall(seed):
    problem, cap = Wells(seed), 1 + seed % 7 / 10
    problem.upper_constraints = lambda x, y: y[0] - cap
    problem.context = lambda: torch.cat([problem.centres.flatten(), torch.tensor([cap])])
    return problem


@pytest.mark.filterwarnings("error:.*slower")
def test_each_member_keeps_the_methods_that_were_attached_to_it():
    network = trained(Sampler(with_own_wall), steps=1)
    network.centre[0] += 3
    for seeds in ([0, 1, 2, 9, 16], [5, 3]):  # the last three of the first have one wall
        x, _ = network.predict([with_own_wall(seed) for seed in seeds], EVEN)
        caps = [1 + seed % 7 / 10 for seed in seeds]
        assert x[..., 0].amax(1).tolist() == pytest.approx(caps, abs=0.15)
        assert (x[..., 0].amax(1) <= x.new_tensor(caps) + 1e-6).all()
    walled = Wells()
    walled.upper_constraints = lambda x, y: y[0]
    with pytest.raises(InputError, match="has upper_constraints, and training had no"):
        trained(Sampler(Wells), steps=1).predict([Wells(), walled], EVEN)
