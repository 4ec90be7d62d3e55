import pytest
import torch

from gmoba_torch import (
    BilevelProblem,
    ConvergenceWarning,
    EpisodicGMOBA,
    Front,
    InputError,
    adapt,
    solve,
)
from tests.support.known import normal

TARGETS = 2 + normal(1, 8, 3)


class Pulled(BilevelProblem):
    """A step of size r on f takes y the share r of the way to the episode's target."""

    def __init__(self, nested=False):
        super().__init__(episodes=list(TARGETS))
        self.nested = nested

    def initial_point(self, generator):
        x = torch.zeros(3).double()
        return {"start": x, "other": x[:1]} if self.nested else x, x + 7

    def lower(self, x, y, target):
        return (y - target).square().sum() / 2

    def upper(self, x, y, target):
        return [(y - 2 * target).square().sum()]

    def upper_optimizer(self, parameters):
        return torch.optim.SGD(parameters, 0.1)


METHOD = EpisodicGMOBA(unrolled=True, inner_steps=2, inner_rate=0.25)
KEPT = 0.75**2  # of the way from the start to the target


def test_the_hypergradient_goes_through_the_steps():
    (x,) = solve(Pulled(), method=METHOD, max_steps=1).x
    torch.testing.assert_close(x, 0.1 * 2 * KEPT * (1 + KEPT) * TARGETS[0].mean(0))


def test_adapt_takes_the_same_steps():
    problem, x, target = Pulled(), normal(3), TARGETS[0, 0]
    expected = target + KEPT * (x - target)
    torch.testing.assert_close(adapt(problem, x, target, METHOD), expected)
    torch.testing.assert_close(adapt(problem, x, target, EpisodicGMOBA()), target)
    solve(problem, method=METHOD, max_steps=1)
    torch.testing.assert_close(adapt(problem, x, target), expected)


@pytest.mark.parametrize(("method", "kept"), [(METHOD, KEPT), (None, 0)])
def test_a_point_is_adapted_as_it_was_trained_on_any_problem_object(method, kept, tmp_path):
    front, target = solve(Pulled(), method=method, max_steps=2), TARGETS[0, 0]
    front.save(tmp_path / "front")
    torch.save(front.point(0)[0], tmp_path / "x")
    loaded = (
        Front.load(tmp_path / "front").point(0)[0],
        torch.load(tmp_path / "x", weights_only=True),
    )
    for x in (front.point(0)[0], *loaded):
        torch.testing.assert_close(adapt(Pulled(), x, target), target + kept * (x - target))


def test_adapt_does_not_guess_how_x_was_trained():
    problem, x, target = Pulled(), normal(3), TARGETS[0, 0]
    for method in (METHOD, None):
        solve(problem, method=method, max_steps=1)
    for unsure in (Pulled(), problem):
        with pytest.raises(InputError, match="Pass the method that trained it"):
            adapt(unsure, x, target)


@pytest.mark.parametrize(("from_x", "start"), [("start", 1.0), (None, 7.0), (False, 7.0)])
def test_where_y_starts(from_x, start):
    method = EpisodicGMOBA(unrolled=True, inner_steps=2, inner_rate=0.25, from_x=from_x)
    x = {"start": torch.ones(3).double(), "other": torch.ones(1).double()}
    y = adapt(Pulled(nested=True), x, torch.zeros(3), method)
    assert y.tolist() == [KEPT * start] * 3


def test_settings_that_cannot_hold_are_refused():
    with pytest.raises(InputError, match="cannot start from x"):
        solve(Pulled(nested=True), method=EpisodicGMOBA(unrolled=True, from_x=True))
    with pytest.raises(InputError, match="no effect without unrolled"):
        EpisodicGMOBA(inner_steps=1)


def test_the_implicit_routes_failure_names_the_unrolled_one():
    class Kinked(Pulled):
        def lower(self, x, y, target):
            return (y - target).abs().sum() + 1e-3 * (y - x).square().sum()

    with pytest.warns(ConvergenceWarning) as caught:
        solve(Kinked(), max_steps=2)
    assert any("EpisodicGMOBA(unrolled=True)" in str(own.message) for own in caught)
