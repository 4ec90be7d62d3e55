import pytest
import torch

from gmoba_torch import solve
from gmoba_torch.core.status import RUNNING
from gmoba_torch.derivatives.starts import given_starts
from gmoba_torch.l2o.training import TrainingSettings, train_initializer
from gmoba_torch.lower import Guess, lower_level
from gmoba_torch.lower.preconditioner import Preconditioner
from gmoba_torch.methods import Goal, Outcome
from gmoba_torch.problems import Quadratic
from gmoba_torch.solving.result import best_points
from tests.support.known import Given, ill_conditioned, normal, two_wells


@pytest.mark.parametrize(("condition", "size"), [(1e5, 60), (1e6, 60), (1e7, 60), (1e6, 400)])
def test_the_ends_of_an_ill_conditioned_lower_level(condition, size):
    problem, ends = ill_conditioned(condition, size=size)
    front = solve(problem, 5)
    assert front.converged.all()
    error = (front.objectives.amin(0) - ends.diagonal()).abs()
    assert (error < 0.01 * (ends.amax(0) - ends.amin(0))).all()


def test_a_sketch_lowers_the_condition_number_in_linear_memory():
    values = 1e-3 + torch.arange(1, 2001).double() ** -1.5
    built = Preconditioner.identity(values[None]).rebuilt(lambda rows: rows * values, values)
    eased = torch.linalg.eigvalsh(values.sqrt() * built(torch.diag(values.sqrt())))
    assert len(built.matrix) < 200
    assert 0 < eased[-1] / eased[0] < 0.02 * values[0] / values[-1]


def test_a_stale_preconditioner_costs_no_accuracy():
    problem = Given(lambda x, y: [y.sum()], lambda x, y: (x.exp() * y * y / 2 - y).sum(), 8)
    oracle, x, y = given_starts(problem, 3 * normal(6, 8), normal(6, 8))
    found = lower_level(oracle).respond(Guess(x, y, y[:, None]))
    torch.testing.assert_close(found.gradients[:, 0], -(-x).exp(), rtol=1e-6, atol=1e-7)


def test_a_point_that_is_worse_than_a_start_gives_way_to_it():
    oracle, x, y = given_starts(
        two_wells(), torch.tensor([[0.9], [1.5], [40.0]]).double(), normal(3, 2)
    )
    guess = Guess(x, y, torch.zeros(3, 2, 2).double())
    starts, points = lower_level(oracle).respond(guess.take(slice(1))), guess.take(slice(1, 3))
    codes = torch.full((2,), RUNNING)
    outcome = Outcome(points.x, points.y, points.v, codes, 0 * codes, starts=starts)
    x = best_points(oracle, outcome, Goal(2, 1e-4, 1), None).x
    assert x.flatten().tolist() == pytest.approx([1.5, 0.9])


def test_an_initializer_fits_its_steps_to_a_stiffer_problem():
    source = Quadratic.random(6, mu=0.5)
    network = train_initializer(source, TrainingSettings(layers=30), max_steps=2)
    stiff = Quadratic(50 * source.A, 50 * source.a, 20 * source.B, 20 * source.mu)
    front = solve(stiff, 3, init=network, max_steps=0)
    assert not front.used_plain_start.any()
    assert front.stationarity.max() < 0.3 * solve(stiff, 3, max_steps=0).stationarity.min()
