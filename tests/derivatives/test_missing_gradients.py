"""A gradient that is missing, misplaced or not finite is never silent, on any route."""

import warnings

import pytest
import torch
from torch import nn

from gmoba_torch import GMOBA, ConvergenceWarning, InputError, solve
from gmoba_torch.l2o.training import TrainingSettings, train_initializer
from gmoba_torch.optim import GMOBAOptimizer, TwinOptimizer
from tests.support.known import Given, follow, normal
from tests.support.networks import SGD, trained


def in_a_loop(make):
    def run(upper, lower):
        x, model = nn.Parameter(torch.zeros(3).double()), nn.ParameterList([normal(3) - 2])
        step = make(x, model, upper, lower)
        for _ in range(70):
            step()

    return run


def twin_step(x, model, upper, lower):
    optimizer = TwinOptimizer([("x", x)], model, SGD, every=3)

    def step():
        optimizer.loss(lambda net: lower(x, net[0]), lambda net: upper(x, net[0])).backward()
        optimizer.step()
        optimizer.zero_grad()

    return step


def gmoba_step(x, model, upper, lower):
    optimizer = GMOBAOptimizer([("x", x)], model.parameters(), 0.1, 0.3, 0.3)
    return lambda: optimizer.step(lambda: (upper(x, model[0]), lower(x, model[0])))


def training(kind):
    settings = TrainingSettings(kind=kind, layers=1)
    return lambda *levels: train_initializer(Given(*levels, 3), settings, max_steps=1)


ROUTES = {
    "default": lambda *levels: solve(Given(*levels, 3), 3),
    "GMOBA": lambda *levels: solve(Given(*levels, 3), 2, method=GMOBA(0.1, 0.5, 0.5), max_steps=9),
    "TwinGMOBA": lambda *levels: solve(trained(Given(*levels, 3)), 2, max_steps=40),
    "TwinOptimizer": in_a_loop(twin_step),
    "GMOBAOptimizer": in_a_loop(gmoba_step),
    "conditioned": training("conditioned"),
    "amortized": training("amortized"),
}


def said(route, upper, lower):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        ROUTES[route](upper, lower)
    return " ".join(str(warning.message) for warning in caught)


def distance(y, centre):
    return (y - centre).square().sum()


# The two default solvers search instead, which tests/methods/test_search.py covers.
@pytest.mark.parametrize("route", [name for name in ROUTES if name not in ("default", "TwinGMOBA")])
@pytest.mark.parametrize(
    "rate",
    [lambda y: (y > 0.1).double().mean(), lambda y: (5 * y).round().sum()],
    ids=["no graph", "zero gradient"],
)
def test_an_objective_without_a_gradient_is_named(route, rate):
    message = said(route, lambda x, y: [distance(y, 1), rate(y)], follow)
    assert "No gradient comes from F2," in message or "comes from objective 2," in message


@pytest.mark.parametrize("route", ROUTES)
def test_entries_that_nothing_reaches_are_named(route):
    def lower(x, y):
        return follow(x[[0, 2, 2]], y)

    message = said(route, lambda x, y: [distance(y, 1), distance(y, 2)], lower)
    assert "reaches x[1]," in message or "reaches upper_params['x'][1]," in message


@pytest.mark.parametrize("route", ROUTES)
def test_a_sound_problem_raises_no_alarm(route):
    assert "gradient" not in said(route, lambda x, y: [distance(y, 1), distance(x, 2)], follow)


def test_a_rate_behind_a_smooth_prior_is_not_converged():
    problem = Given(lambda x, y: [(y > 0).double().mean() + distance(x, 0) / 9], follow, 9)
    front = solve(problem, 2)
    assert front.status == ["settled"] * 2
    assert front.objectives.min() < 1e-3


@pytest.mark.parametrize("route", ["smooth", "trained"])
def test_a_batch_without_rows_is_skipped_for_that_objective(route):
    def upper(x, y, rows):
        return [distance(y, 0), (y - 2).square().expand(len(rows))[rows].mean()]

    batches = [torch.tensor([True, False]), torch.tensor([False, False]), torch.ones(2).bool()]
    problem = Given(upper, follow, upper_loader=batches)
    with pytest.warns(ConvergenceWarning) as caught:
        front = solve(trained(problem) if route == "trained" else problem, 3, max_steps=300)
    assert any("NaN or infinity for F2" in str(warning.message) for warning in caught)
    assert front.x[[0, 2], 0].tolist() == pytest.approx([0, 2], abs=0.15)
    assert front.objectives[0, 1] == pytest.approx(4, abs=0.6)


def test_a_sparse_embedding_is_refused_with_the_remedy():
    def lower(x, y):
        return follow(x, nn.functional.embedding(torch.tensor([0, 1]), y, sparse=True)[:, 0])

    for batching in ("auto", "loop"):
        with pytest.raises(InputError, match="sparse=False"):
            solve(Given(lambda x, y: [y.sum()], lower, 2, (2, 1)), batching=batching)


@pytest.mark.parametrize(
    ("upper", "cause"),
    [
        (lambda x, y: [y.exp().add_(1).sum()], "in place"),
        (lambda x, y: [torch.tensor(y.numpy().sum())], "differentiable torch operations"),
        (lambda x, y: [y.sum() + torch.empty(10**15).sum()], "does not fit in memory"),
    ],
)
def test_other_errors_from_inside_torch_get_a_remedy(upper, cause):
    with pytest.raises(InputError, match=cause):
        solve(Given(upper, follow))
