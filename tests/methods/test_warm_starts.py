"""The default solver trusts a good start, recovers from a bad one, and is good at any time."""

import pytest
import torch

from benchmarks.sections.kinks import ElasticNet
from gmoba_torch import AdaptiveGMOBA, ConvergenceWarning, metrics, solve
from gmoba_torch.problems import Quadratic
from tests.support import known
from tests.support.fronts import assert_even

POINTS = 30


@pytest.fixture(scope="module")
def solved():
    problem = Quadratic.random(30)
    return problem, solve(problem, POINTS)


def assert_as_good(front, cold):
    assert front.converged.all()
    assert metrics.hypervolume_ratio(front, cold) > 0.998
    assert_even(front)


def test_its_own_ends_on_kinks_are_not_searched_again():
    problem = ElasticNet(20, 20, seed=1)
    front = solve(problem, 4)
    again = solve(problem, init=front)
    assert set(again.status) <= {"converged", "settled"}
    assert again.converged.sum() >= front.converged.sum()
    assert torch.equal(again.x, front.x)
    assert not again.steps.any()


@pytest.mark.parametrize("as_pair", [False, True])
def test_its_own_front_is_only_measured(solved, as_pair):
    problem, cold = solved
    again = solve(problem, POINTS, init=(cold.x, cold.y) if as_pair else cold)
    assert not again.steps.any()
    assert again.info.evaluations <= 15 * POINTS  # one accurate solve for each
    assert again.converged.all()
    torch.testing.assert_close(again.x, cold.x, atol=0, rtol=0)


def test_half_a_front_becomes_a_whole_one(solved):
    problem, cold = solved
    half = cold.objectives[:, 0].argsort()[: POINTS // 2]
    assert_as_good(solve(problem, POINTS, init=(cold.x[half], cold.y[half])), cold)


def test_a_stationary_and_even_part_of_a_front_is_not_taken_for_all_of_it():
    x = torch.linspace(1.2, 1.7, 6).double()[:, None]
    part = solve(known.two_wells(), 6, init=(x, torch.zeros(6, 2).double()), max_steps=0)
    front = solve(known.two_wells(), 6, init=(part.x, part.y))
    assert [float(front.x.min()), float(front.x.max())] == pytest.approx([1, 2], abs=0.01)


def test_a_bad_start_gives_the_same_front(solved):
    problem, cold = solved
    other = solve(Quadratic.random(30, seed=1), POINTS)
    for init in (other, (100 * cold.x, -100 * cold.y), (0 * cold.x, 0 * cold.y)):
        assert_as_good(solve(problem, POINTS, init=init), cold)


def test_a_short_budget_gives_a_whole_front(solved):
    problem, cold = solved
    with pytest.warns(ConvergenceWarning):
        early = solve(problem, POINTS, max_steps=int(cold.steps.max()) // 2)
    assert len(early) == POINTS
    assert metrics.hypervolume_ratio(early, cold) > 0.95


def test_the_progress_says_when_the_front_has_settled(solved):
    said = []
    solve(solved[0], POINTS, callback=lambda state: said.append(AdaptiveGMOBA().progress(state)))
    assert said[0].startswith("front moving")
    assert said[-1].startswith("front settled")


def test_a_point_between_a_fronts_points():
    front = solve(known.two_wells(), 9)
    assert float(front.at([1, 0])[0]) == pytest.approx(1, abs=0.01)
    assert float(front.at([1, 1])[0]) == pytest.approx(1.5, abs=0.01)
    (rough, _), (corrected, _) = front.at([7, 3]), front.at([7, 3], known.two_wells())
    # F = ((x − 1)², (x − 2)²) meets the line F₁ − F₂ = 0.3 − 0.7 at x = 1.3.
    assert [float(rough), float(corrected)] == pytest.approx([1.3, 1.3], abs=0.01)
