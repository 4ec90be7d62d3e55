"""A share of hypervolume is within 0.05 of the truth, or is not given."""

import math

import pandas as pd
import pytest
import torch

from gmoba_torch import ConvergenceWarning, evaluate_initializer, metrics, solve
from gmoba_torch.core.weights import even_weights
from gmoba_torch.l2o.amortized import validation
from gmoba_torch.l2o.amortized.network import AmortizedInitializer
from gmoba_torch.l2o.amortized.validation import Reference
from gmoba_torch.l2o.training import TrainingSettings, train_initializer
from tests.l2o.conftest import scored
from tests.support.families import Sampler, Wells

pytestmark = pytest.mark.filterwarnings("ignore:The network is poor")
SETTINGS = TrainingSettings(kind="amortized", batch_size=16, validate_every=20)


def scores_of(source, folder, steps=40):
    with scored():
        network = train_initializer(source, SETTINGS, max_steps=steps, output_dir=folder)
    return network, pd.read_csv(folder / "curves.csv").validation_hypervolume.dropna()


def true_share(network, problem):
    """The Pareto set is the segment between the centres."""
    wanted = even_weights(20, 2)
    learnt, exact = (
        torch.stack([problem.upper(x, x) for x in rows])
        for rows in (network.predict(problem, wanted)[0], wanted @ problem.centres)
    )
    own, whole = (metrics.hypervolume(rows / exact.amax(0), 1.1) for rows in (learnt, exact))
    return own / whole


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    return scores_of(Sampler(Wells), tmp_path_factory.mktemp("wells"))


@pytest.fixture
def half_fronts(monkeypatch):
    """The solver calls its points converged, on half of each front."""

    def half(problem, points, **options):
        options["preferences"] = even_weights(2 * points, 2)[:points]
        return solve(problem, **options)

    monkeypatch.setattr(validation, "solve", half)


def test_the_score_is_what_new_members_get(trained):
    network, scores = trained
    truth = sum(true_share(network, Wells(seed)) for seed in range(20)) / 20
    assert scores.iloc[-1] == pytest.approx(truth, abs=0.02)


@pytest.mark.usefixtures("half_fronts")
def test_a_solve_that_the_network_beats_backs_no_score(trained, tmp_path):
    assert scores_of(Sampler(Wells), tmp_path)[1].empty
    found = evaluate_initializer(trained[0], [Wells(0)], 8)
    assert found.fronts[0][0].converged.all()
    assert found.hypervolume.isnan().all()


@pytest.mark.parametrize("count", [8, 30])
def test_members_that_were_seen_or_are_too_few_give_no_score(count, tmp_path):
    assert scores_of([Wells(seed) for seed in range(count)], tmp_path)[1].empty


def test_members_that_predict_would_solve_give_no_score(tmp_path, monkeypatch):
    points = AmortizedInitializer.feasible_points

    def with_an_infeasible_point(*arguments):
        rows = points(*arguments)
        return rows.replace(feasible=torch.arange(len(rows)) > 0)

    assert not scores_of(Wells(), tmp_path / "feasible", 1)[1].empty
    monkeypatch.setattr(AmortizedInitializer, "feasible_points", with_an_infeasible_point)
    assert scores_of(Wells(), tmp_path / "infeasible", 1)[1].empty


def test_a_poor_network_is_reported_without_a_score(monkeypatch):
    monkeypatch.setattr("gmoba_torch.l2o.training.base._REFERENCE_STEPS", 0)
    with pytest.warns(ConvergenceWarning, match="poor: solves of a few members found clearly"):
        train_initializer(Sampler(Wells), SETTINGS, max_steps=1)


def test_solves_that_are_cut_short_back_no_report(trained, tmp_path):
    found = evaluate_initializer(trained[0], [Wells(0), Wells(1)], 8, max_seconds=1e-3)
    assert found.hypervolume.isnan().all()
    assert found.nearest_hypervolume.isnan().all()
    assert found.summary()["hypervolume_mean"] is None
    assert "its hypervolume is not known" in found.write(tmp_path).read_text()


def test_what_disproves_a_reference():
    places = torch.linspace(0, 1, 8).double()
    front = torch.stack([places.square(), (1 - places).square()], 1)
    reference = Reference(front, torch.ones(2), whole=True)
    assert reference.backs(front + 0.1)
    assert reference.backs(front.where(places[:, None] < 0.5, math.inf))  # half are infeasible
    assert not reference.backs(front.where(places[:, None] < 0.9, math.nan))  # a y is not solved
    assert not reference.backs(front + 0.1, front[3:4] - 0.05)
    assert not reference.backs(front + 0.1, torch.tensor([[-0.05, 3.0]]))
    assert not Reference(front, torch.ones(2)).backs(front + 0.1)


def test_members_may_have_tensors_called_day_and_name(trained):
    problem = Wells()
    problem.day, problem.name = torch.ones(24), torch.ones(2)
    found = evaluate_initializer(trained[0], problem, 5)
    assert found.names == ["member 0"]
    assert "too few members to tell" in str(found)
