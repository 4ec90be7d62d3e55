import warnings

import cvxpy as cp
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from gmoba_torch import ConvergenceWarning, InputError, L2OInitializer, prox, solve
from gmoba_torch.core.weights import even_weights
from gmoba_torch.derivatives.starts import first_start
from gmoba_torch.l2o.amortized.projection import projected
from gmoba_torch.l2o.stacking import StackedOracle, numbered
from gmoba_torch.l2o.training import TrainingSettings, train_initializer
from gmoba_torch.lower import Guess, lower_level
from gmoba_torch.problems import ChargingDays
from gmoba_torch.solving.points import measure_points
from tests.l2o.conftest import scored
from tests.support.families import AnySize, Fenced, Sampler
from tests.support.known import hooked, normal
from tests.support.sets import SETS

SETTINGS = TrainingSettings(kind="amortized", batch_size=16, validate_every=40)
EVEN = even_weights(7, 2)
pytestmark = pytest.mark.filterwarnings("ignore:The network is poor")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fenced")
    with scored():
        train_initializer(Sampler(Fenced), SETTINGS, max_steps=120, output_dir=folder)
    return folder


@pytest.fixture(scope="module")
def network(folder):
    return L2OInitializer.load(folder / "initializer.safetensors")


class Curved(Fenced):
    def upper_constraints(self, x, y):
        return y.square().sum() - self.cap**2


@settings(max_examples=16)
@given(seed=st.integers(0, 999), name=st.sampled_from(list(SETS)), equality=st.booleans())
def test_the_projection_against_cvxpy(seed, name, equality):
    rows, inside = normal(5, 4, seed=seed) * 10.0 ** torch.arange(-2, 3)[:, None], 0.25
    room = 0.02 * rows.norm(dim=1)
    if equality:
        rows[1], room[:2] = -rows[0], 0
    bounds, (region, in_cvxpy) = inside * rows.sum(1) + room, SETS[name]
    problem = AnySize(size=4, constraint=region)
    oracle = StackedOracle(
        first_start(hooked(problem, upper_constraints=lambda x, y: rows @ x - bounds))[0]
    )
    x = oracle.terms.project(numbered(normal(1, 4, seed=seed + 1), 1))
    point = lower_level(oracle).respond(Guess(x, x[:, :-1], x.new_zeros(1, 7, 4)))
    found, u = projected(oracle.terms, point, torch.ones(1, 4).double(), 0.0), cp.Variable(4)
    limits = [rows.numpy() @ u <= bounds.numpy(), *in_cvxpy(u)]
    cp.Problem(cp.Minimize(cp.sum_squares(u - x[0, :-1].numpy())), limits).solve(cp.CLARABEL)
    assert found[0, :-1].tolist() == pytest.approx(u.value, abs=2e-3 if name == "ball" else 2e-4)


@pytest.mark.filterwarnings("error")
def test_predicted_points_keep_a_wall_and_reach_it(network):
    problems = [Fenced(seed) for seed in range(5)]
    for problem, x, y in zip(problems, *network.predict(problems, EVEN), strict=True):
        assert x[:, 0].max() <= problem.cap + 1e-6
        torch.testing.assert_close(y, x)
        ends = torch.stack([problem.centres[0], problem.centres[1].clamp_max(problem.cap)])
        torch.testing.assert_close(x[[0, -1]], ends, atol=0.2, rtol=0)
        torch.testing.assert_close(network.predict(problem, EVEN)[0], x, atol=1e-5, rtol=0)


def test_solve_starts_from_the_repaired_points(network):
    front = solve(Fenced(), 7, init=network, max_steps=0)
    assert front.feasible.all()
    torch.testing.assert_close(front.x, network.predict(Fenced(), EVEN)[0])
    assert solve(Fenced(), 7, init=network).converged.all()


def test_training_reports_the_violation(folder):
    curves = pd.read_csv(folder / "curves.csv").dropna(subset="validation_hypervolume")
    assert curves.validation_hypervolume.iloc[-1] > 0.95
    assert curves.validation_violation.max() > 0
    assert (curves.validation_infeasible == 0).all()


@pytest.mark.filterwarnings("ignore::gmoba_torch.ConvergenceWarning")
def test_a_member_with_no_feasible_point_is_refused(network):
    def walls(x, y):  # the second is flat, and is never met
        return torch.stack([y[0] - 1, 0 * y[0] + 1])

    with pytest.raises(InputError, match="No feasible point of member 1"):
        network.predict([Fenced(), hooked(Fenced(), upper_constraints=walls)], [[1, 0]])


def test_points_that_cannot_be_repaired_are_solved_from(network):
    # It is flat all along the predicted front, and holds at the plain start.
    problem = hooked(Fenced(), upper_constraints=lambda x, y: (y[0] - 0.5).clamp_max(0.1))
    with pytest.warns(ConvergenceWarning, match="breaks a constraint.*slower"):
        x, y = network.predict(problem, [[0, 1]])
    torch.testing.assert_close(y, x)
    assert x[0].tolist() == pytest.approx([0.5, float(problem.centres[1, 1])], abs=1e-2)
    assert x[0, 0] <= 0.5 + 1e-6


@pytest.mark.filterwarnings("error")
def test_a_point_on_a_plateau_of_its_constraint_heads_for_a_neighbour(network):
    problem = hooked(Fenced(), upper_constraints=lambda x, y: (y[0] - 1).clamp_max(0.1))
    x, _ = network.predict(problem, EVEN)
    assert 0.95 < x[-1, 0] <= x[:, 0].max() <= 1 + 1e-6


def test_one_objective_with_a_regularizer_and_a_box():
    terms = {"regularizers": [prox.L1(1e-3)], "constraint": prox.Box(-3, 3)}
    network = train_initializer(Sampler(Fenced, m=1, **terms), SETTINGS, max_steps=120)
    for problem in (Fenced(seed, 1, **terms) for seed in range(3)):
        (x,), _ = network.predict(problem, [[1]])
        assert problem.cap - 0.05 < x[0] <= problem.cap + 1e-6
        free = problem.centres[0, 1]
        torch.testing.assert_close(x[1], free.sign() * (free.abs() - 0.5).relu(), atol=0.08, rtol=0)


def test_charging_keeps_the_constraints_of_both_levels():
    chosen = TrainingSettings(kind="amortized", batch_size=2)
    network = train_initializer(ChargingDays(), chosen, max_steps=2, max_seconds=20)
    day = ChargingDays()(torch.Generator().manual_seed(1))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*infeasible")
        x, y = network.predict(day, EVEN)
    front = measure_points(day, x, y, tol=torch.inf)
    assert front.feasible.all()
    torch.testing.assert_close(front.y, y, atol=1e-6, rtol=0)


def test_what_cannot_follow_upper_constraints_is_refused(network):
    with pytest.raises(InputError, match="layers=0"):
        train_initializer(Sampler(Fenced), TrainingSettings(kind="amortized", layers=1))
    with pytest.raises(InputError, match="recurrent kind cannot follow upper_constraints"):
        train_initializer(Sampler(Fenced), TrainingSettings(kind="recurrent"))
    curved = train_initializer(Sampler(Curved), SETTINGS, max_steps=1)
    with pytest.raises(InputError, match="a repair that solves y"):
        curved.as_module(Curved())
    unfenced = type("Unfenced", (Fenced,), {"upper_constraints": None})
    with pytest.raises(InputError, match="training had upper_constraints"):
        network.predict(unfenced(), EVEN)
