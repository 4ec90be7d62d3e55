"""The default training chooses its network, ends by itself, and says how good the result is."""

import json

import pandas as pd
import pytest
import torch

from gmoba_torch import InputError, TrainingSettings, evaluate_initializer, solve, train_initializer
from gmoba_torch.core.weights import even_weights
from gmoba_torch.experiments import references
from gmoba_torch.l2o.training import choice
from tests.l2o.conftest import scored
from tests.support.families import AnySize, Cloud, Fenced, Sampler, Series, Wells
from tests.support.known import normal
from tests.support.processes import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore:The network is poor")


@pytest.mark.parametrize(
    ("source", "said"),
    [
        (Wells(), "conditioned kind: 100 gMOBA steps"),
        (Fenced(), "amortized kind: a perceptron"),
        (Sampler(Wells), "amortized kind: a perceptron"),
        (Sampler(AnySize), "recurrent kind: 4 layers"),
        (Sampler(Cloud), "recurrent kind: 4 layers"),  # its contexts differ in shape
        (Sampler(Series, shape=(6, 8)), "recurrent kind: 8 layers"),  # one step of trial is poor
    ],
)
def test_the_kind_follows_from_the_source(source, said, capsys):
    network = train_initializer(source, max_steps=1)
    assert said in capsys.readouterr().err
    assert said in network.metrics["architecture"]


def test_settings_of_another_kind_ask_for_it():
    assert TrainingSettings(layers=10).kind == TrainingSettings(loss="L2").kind == "conditioned"
    assert TrainingSettings(network=torch.nn.Linear(1, 1)).kind == "amortized"
    assert TrainingSettings(seed=1, learning_rate=0.1).kind == "auto"


def test_convolutions_learn_a_series_and_are_kept_where_they_suffice(monkeypatch):
    monkeypatch.setattr(choice, "_TRIAL_SHARE", 1)
    monkeypatch.setattr(choice, "_ENOUGH", 0.8)
    with scored():
        network = train_initializer(Sampler(Series), max_steps=80)
    assert "convolutions over 40 positions" in network.metrics["architecture"]
    x, _ = network.predict(problem := Series(), [[1, 0], [0, 1]])
    assert (x - problem.ends()).abs().mean() < 0.15  # a constant would be 0.8 off
    module = network.as_module(problem)
    torch.testing.assert_close(
        module(problem.signals[None], torch.eye(2).double())[0], x, atol=1e-5, rtol=0
    )


def test_shapes_that_agree_by_chance_get_a_perceptron():
    class Rotated(Series):
        def ends(self):
            return self.signals @ torch.linalg.qr(normal(40, 40)).Q

    network = train_initializer(Sampler(Rotated), TrainingSettings(kind="amortized"), max_steps=1)
    assert network.metrics["architecture"].endswith("a perceptron")


def test_a_resumed_run_keeps_its_kind(tmp_path):
    options = {"output_dir": tmp_path, "resume": True}
    train_initializer(Sampler(Wells), TrainingSettings(layers=2), max_steps=1, **options)
    assert train_initializer(Sampler(Wells), max_steps=2, **options).kind == "conditioned"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder, settings = tmp_path_factory.mktemp("wells"), TrainingSettings(validate_every=10)
    with scored():
        return train_initializer(Sampler(Wells), settings, output_dir=folder), folder


def test_training_ends_by_itself_with_a_true_score(finished):
    network, folder = finished
    stored = json.loads((folder / "metrics.json").read_text())
    assert stored["format"] == "gmoba-torch training metrics"
    assert stored["stopped_by_itself"]
    assert stored["steps"] == pd.read_csv(folder / "curves.csv").step.max() < 1000
    assert stored["members"] == 8
    assert stored["hypervolume"] == pytest.approx(1, abs=0.02)
    assert 0.95 < stored["worst"] <= stored["hypervolume"]
    x, _ = network.predict(problem := Wells(), [[1, 0], [0, 1]])
    torch.testing.assert_close(x, problem.centres, atol=0.1, rtol=0)
    options = {"output_dir": folder, "resume": True}
    again = train_initializer(Sampler(Wells), TrainingSettings(validate_every=10), **options)
    assert again.metrics["steps"] == stored["steps"]


def test_given_references_take_the_place_of_solves(finished, monkeypatch, tmp_path):
    members = [Wells(0), Wells(1)]
    fronts, wanted = [solve(one, 8) for one in members], even_weights(8, 2)
    exact = [torch.stack([one.upper(x, x) for x in wanted @ one.centres]) for one in members]
    monkeypatch.setattr(references.Solved, "cold", None)
    for given in (fronts, exact, [own.numpy() for own in exact]):
        found = evaluate_initializer(finished[0], members, 8, reference=given)
        assert found.hypervolume.tolist() == pytest.approx([1, 1], abs=0.03)
    assert "where a solve takes" not in found.write(tmp_path).read_text()
    wrong = {"another problem": fronts[::-1], "each of the 2": fronts[:1]}
    for message, given in (wrong | {r"\[points, 2\]": [torch.ones(3, 3)] * 2}).items():
        with pytest.raises(InputError, match=message):
            evaluate_initializer(finished[0], members, 8, reference=given)


def test_a_solve_is_kept_until_its_member_changes(finished):
    member = Wells(3)
    first, second = (evaluate_initializer(finished[0], member, 5).references[0] for _ in range(2))
    assert first is second
    member.centres[0] += 0.1
    third = evaluate_initializer(finished[0], member, 5).references[0]
    torch.testing.assert_close(third.x[0], member.centres[0], atol=0.02, rtol=0)


def test_the_metrics_keep_the_keys_of_version_1(finished):
    first = json.loads((FIXTURES / "training_metrics_v1.json").read_text())
    assert first.keys() <= json.loads((finished[1] / "metrics.json").read_text()).keys()
