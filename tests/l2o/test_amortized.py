import dataclasses
import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from gmoba_torch import GMOBA, ConvergenceWarning, InputError, L2OInitializer, prox, solve
from gmoba_torch.core.weights import even_weights
from gmoba_torch.l2o.amortized.context import ContextEncoder
from gmoba_torch.l2o.amortized.members import Members
from gmoba_torch.l2o.amortized.network import AmortizedInitializer
from gmoba_torch.l2o.sources import Draws
from gmoba_torch.l2o.stacking import numbered
from gmoba_torch.l2o.training import TrainingSettings, train_initializer
from gmoba_torch.l2o.training.base import TrainingModule
from gmoba_torch.lower import Guess, lower_level
from gmoba_torch.problems import QuadraticFamily
from tests.support import known
from tests.support.families import Concave, Kinked, Sampler, Wells
from tests.support.known import hooked
from tests.support.processes import ROOT, python

AMORTIZED = TrainingSettings(kind="amortized")
FEW = TrainingSettings(kind="amortized", batch_size=24)
SMALL = TrainingSettings(kind="amortized", batch_size=8, validate_every=4)
EVEN = even_weights(11, 2)
pytestmark = pytest.mark.filterwarnings("ignore:The network is poor.*still learning")


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wells")
    family = Sampler(Wells, length=1e4, spread=2.0)
    train_initializer(family, AMORTIZED, max_steps=250, output_dir=folder)
    return L2OInitializer.load(folder / "initializer.safetensors")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(3))
def test_unseen_fronts_are_even_whatever_the_units(network, seed):
    problem = Wells(seed, length=1e4, spread=2.0)
    x, y = network.predict(problem, EVEN)
    # The targets of normal-boundary intersection lie evenly on the segment between the wells.
    torch.testing.assert_close(x / 1e4, EVEN @ problem.centres, atol=0.15, rtol=0)
    torch.testing.assert_close(y, x / 1e4, atol=0.15, rtol=0)
    assert network.predict(problem.float(), [[1, 0]])[0].dtype == torch.float32


def test_solve_measures_the_prediction_at_a_solved_y(network):
    problem = Wells(0, length=1e4, spread=2.0)
    front = solve(problem, 11, init=network, max_steps=0)
    assert torch.equal(front.x, network.predict(problem, EVEN)[0])
    torch.testing.assert_close(front.y, front.x / 1e4)
    exact = torch.stack([problem.upper(x, x / 1e4) for x in front.x])
    torch.testing.assert_close(front.objectives, exact)
    assert solve(problem, 11, init=network).converged.all()
    assert len(solve(problem, 3, init=network, method=GMOBA(), max_steps=1, tol=0)) == 3


def test_a_strange_context_is_warned_of_and_a_wrong_one_refused(network):
    problem = Wells(0, length=1e4, spread=2.0)
    problem.centres = problem.centres + torch.tensor([0.0, 40.0])
    with pytest.warns(ConvergenceWarning, match=r"unlike.*\['centres'\]\[0, 1\]"):
        network.predict(problem, EVEN)
    problem.centres[1, 0] = torch.nan
    with pytest.raises(InputError, match=r"\['centres'\]\[1, 0\] is nan"):
        network.predict(problem, EVEN)
    with pytest.raises(InputError, match=r"\(3, 2\).*\(2, 2\)"):
        network.predict(Wells(m=3), EVEN)
    with pytest.raises(InputError, match=r"x of shape \(1,\).*x of shape \(2,\)"):
        solve(known.two_wells(), 3, init=network)
    with pytest.raises(InputError, match="upper_constraints"):
        network.predict(hooked(Wells(), upper_constraints=lambda x, y: x), EVEN)


def test_a_concave_front_with_dicts_and_each_members_own_bound():
    network = train_initializer(Sampler(Concave), FEW, max_steps=250)
    for seed in range(3):
        problem = Concave(seed)
        x, _ = network.predict(problem, EVEN)
        assert ((x["place"] >= 0) & (x["place"] <= problem.top)).all()
        assert (x["rest"] - problem.centre).norm(dim=1).median() < 0.1
        assert x["place"].diff().max() < 0.25 * problem.top
        assert x["place"][[0, -1]].tolist() == pytest.approx([0, problem.top], abs=0.03)


def test_three_objectives_from_a_list():
    members, wanted = [Wells(seed, m=3) for seed in range(1, 200)], even_weights(10, 3)
    x, _ = train_initializer(members, AMORTIZED, max_steps=200).predict(Wells(m=3), wanted)
    assert (x - wanted @ Wells(m=3).centres).norm(dim=1).max() < 0.35


def test_one_problem_with_regularizers():
    # x = t·1 for t in [0, 1.75], and the end t = 0 is a kink.
    problem = known.jos1(4)
    network = train_initializer(problem, AMORTIZED, max_steps=200)
    x, _ = network.predict(problem, EVEN)
    assert x[0].tolist() == [0] * 4
    assert x.std(1).max() < 0.05
    assert x.mean(1).diff().min() > 0.08
    assert x[-1].tolist() == pytest.approx([1.75] * 4, abs=0.08)


def test_noise_on_contexts_is_in_each_entrys_own_units():
    rows = known.normal(4000, 3) * torch.tensor([1e4, 1e-3, 0]) + 5
    encoder = ContextEncoder.fitted({"context()": (3,)}, rows, rows[:0])
    noise = encoder.jittered(rows, 0.1, torch.Generator().manual_seed(0)) - rows
    assert noise.std(0).tolist() == pytest.approx([1e3, 1e-4, 0], rel=0.05)


def test_one_objective():
    network = train_initializer(Sampler(Wells, m=1), FEW, max_steps=150)
    x, _ = network.predict(Wells(m=1), [[1.0]])
    torch.testing.assert_close(x, Wells(m=1).centres, atol=0.05, rtol=0)


@pytest.mark.parametrize("layers", [0, 1])
def test_kinks_and_constraints_below(layers):
    chosen = dataclasses.replace(AMORTIZED, layers=layers, batch_size=16)
    network = train_initializer(Sampler(Kinked), chosen, max_steps=20 if layers else 70)
    problem = Kinked()
    front = solve(problem, 5, init=network, max_steps=0)
    y = (front.x - 0.5).relu() - (-front.x - 0.5).relu()
    torch.testing.assert_close(front.y[:, 0], y[:, 0].clamp_max(problem.cap + 1))
    if not layers:
        ends = problem.centres + 1 - torch.tensor([[0, 0], [0.5, 0]])
        torch.testing.assert_close(front.y[[0, -1]], ends, atol=0.3, rtol=0)


def test_layers_correct_the_prediction():
    chosen, errors = dataclasses.replace(AMORTIZED, layers=4, batch_size=8), []
    network, problem = train_initializer(Sampler(Wells), chosen, max_steps=40), Wells()
    assert network.per_layer.any()
    for network.layers in (4, 0):
        x, y = network.predict(problem, EVEN)
        errors.append((y - x).norm())
    assert errors[0] < 0.5 * errors[1]


@settings(max_examples=5)
@given(seed=st.integers(0, 999), kind=st.sampled_from([Wells, Concave, Kinked]))
def test_stacked_members_respond_as_each_alone(seed, kind):
    members = Members(Draws(Sampler(kind), seed, None, 1), AmortizedInitializer, 2**20, None)
    group = [members("training", k) for k in range(3)]
    (batch,), size = members.batches(group, 1), members.first.x_layout.size
    x, y = 1 + known.normal(2, 6, size, seed=seed) / 2
    guess = Guess(x, y, torch.zeros(6, 2, size).double())
    rows = torch.tensor([5, 0, 1, 5, 2])  # a solver drops and repeats rows
    together = lower_level(batch.oracle).respond(guess.replace(x=numbered(x, 3)).take(rows))
    for found, row in zip(together.gradients, rows, strict=True):
        alone = lower_level(members.oracle(group[row // 2])).respond(guess.take(row[None]))
        torch.testing.assert_close(found[:, :-1], alone.gradients[0])


def with_hidden_data(generator):
    centre = torch.randn(1, generator=generator).double()
    problem = known.Given(lambda x, y: [(y - centre - i).square() for i in (0, 1)], known.follow)
    problem.centre = centre
    problem.__class__ = Hidden
    return problem


class Hidden(known.Given):
    def context(self):
        return self.centre


def test_data_in_a_closure_is_not_stacked_away():
    network = train_initializer(with_hidden_data, FEW, max_steps=200)
    problem = with_hidden_data(torch.Generator().manual_seed(3))
    x, _ = network.predict(problem, EVEN)
    torch.testing.assert_close(x, problem.centre + EVEN[:, 1:], atol=0.12, rtol=0)


def test_members_that_differ_unseen_are_reported():
    with pytest.raises(InputError, match=r"members differ.*no method context"):
        train_initializer(QuadraticFamily(3), AMORTIZED)
    blind = type("Blind", (Wells,), {"context": lambda self: torch.ones(2)})
    with pytest.raises(InputError, match="their contexts do not"):
        train_initializer(Sampler(blind), AMORTIZED)
    coarse = type("Coarse", (Wells,), {"context": lambda self: self.centres[0, 0].sign()})
    with pytest.warns(UserWarning, match="Some members differ"):
        train_initializer(Sampler(coarse), SMALL, max_steps=1)


@pytest.mark.parametrize("source", [Sampler(Wells), [Wells(seed) for seed in range(12)]])
def test_resuming_equals_an_unbroken_run(source, tmp_path):
    train_initializer(source, SMALL, max_steps=9, output_dir=tmp_path / "a")
    resumed = train_initializer(source, SMALL, max_steps=22, output_dir=tmp_path / "a", resume=True)
    unbroken = train_initializer(source, SMALL, max_steps=22, output_dir=tmp_path / "b")
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), atol=0, rtol=0)
    assert (tmp_path / "a/curves.csv").read_text() == (tmp_path / "b/curves.csv").read_text()


def test_the_best_weights_are_kept():
    wild = dataclasses.replace(SMALL, learning_rate=1e4, validate_every=1)
    x, _ = train_initializer(Sampler(Wells), wild, max_steps=6).predict(Wells(), EVEN)
    assert x.abs().max() < 4


@pytest.mark.parametrize("kind", ["amortized", "conditioned"])
def test_max_seconds_ends_a_training_for_good(kind, tmp_path, monkeypatch):
    seconds = property(lambda self: 100.0 * len(self.curves))  # a clock that counts steps
    monkeypatch.setattr(TrainingModule, "seconds", seconds)
    options = {"max_seconds": 650, "output_dir": tmp_path}
    for resume in (False, True):
        train_initializer(
            [Wells()], TrainingSettings(kind=kind, layers=1), resume=resume, **options
        )
        assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == 6


def test_two_ranks_train_on_the_tariffs(tmp_path):
    options = ("problem=tariff", "l2o=amortized", "trainer.max_steps=4", "trainer.devices=2")
    python(ROOT / "train.py", *options, "output_dir=out", cwd=tmp_path)
    network = L2OInitializer.load(tmp_path / "out/initializer.safetensors")
    assert (network.kind, network.layers) == ("amortized", 0)
    assert network.for_x.biases[0].any()


def test_predicted_x_is_feasible_before_any_training():
    family = Sampler(Wells, constraint=prox.Ball(0.5))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        x, _ = train_initializer(family, SMALL, max_steps=1).predict(family(None), EVEN)
    assert (x.norm(dim=1) <= 0.5 + 1e-12).all()
