"""The recurrent kind, and the amortized kind with a user's own network."""

import dataclasses

import pytest
import torch

from gmoba_torch import ConvergenceWarning, InputError, L2OInitializer, prox, solve
from gmoba_torch.core.weights import even_weights
from gmoba_torch.l2o.training import TrainingSettings, train_initializer
from tests.support.families import AnySize, Cloud, Kinked, MeanPooling, Sampler, Wells

RECURRENT = TrainingSettings(kind="recurrent", batch_size=8, layers=4, validate_every=10)
EVEN = even_weights(5, 2)
poor = pytest.mark.filterwarnings("ignore:The network is poor")


@pytest.fixture(scope="module")
def recurrent(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recurrent")
    train_initializer(Sampler(AnySize), RECURRENT, max_steps=20, output_dir=folder)
    return L2OInitializer.load(folder / "initializer.safetensors")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [3, 50])
def test_layers_reach_the_front_of_any_size(recurrent, size):
    problem = AnySize(1, size)
    x, y = recurrent.predict(problem, EVEN)
    width = problem.centres.diff(dim=0).norm()
    assert (problem.stretch * x - EVEN @ problem.centres).norm(dim=1).max() < 0.15 * width
    torch.testing.assert_close(y, problem.stretch * x)


@pytest.mark.parametrize(("factor", "shift"), [(1, 50), (1e-3, 0)])
def test_a_front_that_the_layers_miss_is_solved_for(recurrent, factor, shift):
    near, far = AnySize(0, 5), AnySize(1, 5)
    far.centres = factor * far.centres + shift
    with pytest.warns(ConvergenceWarning, match="member 1 ends far.*slower") as caught:
        x, y = recurrent.predict([near, far], EVEN)
    assert "So are" not in str(caught[0].message)
    torch.testing.assert_close(y[1], EVEN @ far.centres, atol=0.05 * factor, rtol=0)
    torch.testing.assert_close(y[1], far.stretch * x[1])


def test_a_point_does_not_depend_on_the_others(recurrent):
    problems = [AnySize(seed, 6) for seed in range(3)]
    together, _ = recurrent.predict(problems, EVEN)
    alone, _ = recurrent.predict(problems[1], EVEN[2:3])
    torch.testing.assert_close(alone[0], together[1, 2], atol=0.02, rtol=0)
    with pytest.raises(InputError, match="once for each size"):
        recurrent.predict([AnySize(size=2), AnySize(size=3)], EVEN)


def test_it_starts_a_solve(recurrent):
    problem = AnySize(size=7)
    front = solve(problem, 5, init=recurrent, max_steps=0)
    torch.testing.assert_close(front.x, recurrent.predict(problem, EVEN)[0])
    assert solve(problem, 5, init=recurrent).converged.all()
    with pytest.raises(InputError, match="m = 2"):
        recurrent.predict(Wells(m=3), EVEN)
    with pytest.raises(InputError, match="cannot be a module"):
        recurrent.as_module(problem)


@poor
def test_x_stays_in_a_box_and_reaches_its_faces():
    network = train_initializer(Sampler(AnySize, constraint=prox.Box(0, 1)), RECURRENT, max_steps=5)
    problem = AnySize(size=20, constraint=prox.Box(0, 1))
    x, _ = network.predict(problem, EVEN)
    assert 0 <= x.min() <= x.max() <= 1
    assert (x[[0, -1]] - (problem.centres / problem.stretch).clamp(0, 1)).abs().mean() < 0.06


@poor
def test_kinks_below_and_resuming(tmp_path):
    chosen = dataclasses.replace(RECURRENT, layers=2, batch_size=2)
    options = {"output_dir": tmp_path, "resume": True}
    train_initializer(Sampler(Kinked), chosen, max_steps=1, **options)
    resumed = train_initializer(Sampler(Kinked), chosen, max_steps=2, **options)
    unbroken = train_initializer(Sampler(Kinked), chosen, max_steps=2)
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), atol=0, rtol=0)


@pytest.mark.filterwarnings("error:.*slower")
def test_an_own_network_reads_contexts_of_any_size(tmp_path):
    torch.manual_seed(0)
    own = MeanPooling()
    first = own.head.weight.clone()
    chosen = TrainingSettings(kind="amortized", network=own, learning_rate=2.0, batch_size=12)
    train_initializer(Sampler(Cloud), chosen, max_steps=120, output_dir=tmp_path)
    assert torch.equal(own.head.weight, first)
    path = tmp_path / "initializer.safetensors"
    network, problem = L2OInitializer.load(path, network=MeanPooling()), Cloud()
    problem.offsets = problem.offsets.repeat(20, 1)
    x, y = network.predict(problem, EVEN)
    wanted = EVEN[:, :1] - EVEN[:, 1:] - problem.offsets.mean(0)
    torch.testing.assert_close(x, wanted, atol=0.2, rtol=0)
    torch.testing.assert_close(y, x[:, None] + problem.offsets)
    torch.testing.assert_close(network.as_module(problem)(problem.offsets[None], EVEN)[0], x)
    problem.offsets = problem.offsets[:7] + 100
    with pytest.warns(ConvergenceWarning, match=r"unlike.*context\(\)\[0, 0\] is .*slower"):
        x, _ = network.predict(problem, EVEN)
    wanted = EVEN[:, :1] - EVEN[:, 1:] - problem.offsets.mean(0)
    torch.testing.assert_close(x, wanted, atol=0.05, rtol=0)
    for wrong in (None, torch.nn.Linear(2, 2)):
        with pytest.raises(InputError, match=r"MeanPooling.*network="):
            L2OInitializer.load(path, network=wrong)


def test_a_wrong_network_or_size_is_refused():
    wide = MeanPooling()
    wide.head = torch.nn.Linear(4, 3)
    with pytest.raises(InputError, match=r"gave .*3\], not .*2\]"):
        train_initializer(Sampler(Cloud), TrainingSettings(kind="amortized", network=wide))
    with pytest.raises(InputError, match="network of your own"):
        train_initializer(Sampler(Cloud), TrainingSettings(kind="amortized"))
    with pytest.raises(InputError, match='needs kind="amortized"'):
        TrainingSettings(kind="recurrent", network=MeanPooling())


def test_a_useless_context_is_reported_with_its_remedy():
    class Uninformed(AnySize):
        def context(self):
            return self.stretch

    chosen = TrainingSettings(kind="amortized", batch_size=8)
    with pytest.warns(ConvergenceWarning, match=r"is poor.*context may not.*recurrent"):
        train_initializer(Sampler(Uninformed, size=6), chosen, max_steps=200)
