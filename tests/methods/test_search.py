"""Where gradients cannot see: local fronts, plateaus, counts and whole numbers."""

from itertools import product

import moocore
import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

from benchmarks.problems.rugged import Prices, Sensors
from benchmarks.sections import reliability
from benchmarks.sections.search import share_of_best
from gmoba_torch import GMOBA, ConvergenceWarning, Front, InputError, TwinGMOBA, prox, solve
from gmoba_torch.l2o.training import TrainingSettings, train_initializer
from gmoba_torch.optim import GMOBAOptimizer
from tests.support.known import Given, follow, hooked, normal, two_wells
from tests.support.networks import trained
from tests.support.stored import resumed

pytestmark = pytest.mark.filterwarnings("error::gmoba_torch.ConvergenceWarning")


def distances(x, y):
    return [(y - centre).square().sum() for centre in (0.2, 3.3)]


def whole(size=2, **options):
    return Given(distances, follow, size, constraint=prox.Integers(-5, 5), **options)


def rippled(seed):
    """Rastrigin's ripples around a random place. The front is F₂ = 1 − F₁."""
    centre = 3 * normal(3, seed=seed).tanh()

    def upper(x, y):
        away = y[1:] - centre
        height = (away.square() + 3 * (1 - (2 * torch.pi * away).cos())).sum()
        share = (y[0] + 5) / 10
        return share + height, 1 - share + height

    return Given(upper, follow, 4, constraint=prox.Box(-5, 5))


@pytest.mark.parametrize("seed", [0, 1])
def test_prices_with_several_peaks(seed):
    problem = Prices(12, seed)
    front = solve(problem, 10, seed=seed)
    assert front.info.searched
    assert share_of_best(front.objectives.numpy(), problem.exact_front(), 10) >= 0.99


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_ripples_around_any_place(seed):
    values = solve(rippled(seed), 6, seed=seed).objectives
    assert_close(values.sum(1), torch.ones(6).double(), atol=1e-3, rtol=0)
    assert values.amin(0).max() < 0.01


def test_a_small_problem_with_constraints_at_both_levels_leaves_a_local_front():
    row = reliability.judged_by_slsqp(107)
    assert row["hypervolume"] > 0.99
    assert row["false_converged"] == 0


def test_a_convex_problem_is_not_searched(quadratic):
    assert not solve(quadratic, 5).info.searched
    assert not solve(two_wells(), 5).info.searched


def test_trials_that_the_problem_refuses_cost_no_front():
    def upper(x, y):
        if (x < -0.5).any():
            raise ValueError("Not defined here.")
        return distances(x, y)

    problem = Given(upper, follow, constraint=prox.Integers(-1, 9), start=lambda x: 0 * x + 3)
    assert solve(problem, 4, batching="loop").x.flatten().tolist() == [0, 1, 2, 3]


def test_a_start_at_the_maximum():
    a = normal(3)
    problem = Given(
        lambda x, y: [(y - a / 2).square().sum()],
        lambda x, y: (y - a).square().sum() + (x * y).square().sum(),
        3,
        start=torch.zeros_like,
    )
    assert solve(problem, 1).objectives.item() == pytest.approx(0, abs=1e-6)


def test_a_lasso_that_starts_with_no_weight():
    a = torch.tensor([1.0, -2.0]).double()
    problem = Given(
        lambda x, y: [(y - a).square().sum(), y @ a.sign()],
        lambda x, y: follow(a, y),
        1,
        2,
        start=lambda x: 0 * x + 3,
    )
    front = solve(hooked(problem, lower_term=lambda x: prox.L1(x.exp())), 5)
    assert front.objectives.amin(0).max() < 0.02
    assert len(front.nondominated()) == 5


def test_a_goal_that_is_a_count():
    def upper(x, y):
        return (y - 1).square().sum(), (y < 2).double().sum() + 1e-3 * x.square().sum()

    front = solve(Given(upper, follow, 3), 4)
    # The front has one point for each count of entries that are raised from 1 to 2.
    exact = torch.tensor([[k, 3.003 - 0.997 * k] for k in range(4)]).double()
    assert torch.cdist(exact, front.objectives).amin(1).max() < 0.05


def test_sensors_against_all_subsets():
    problem = Sensors(10)
    front = solve(problem, 12)
    assert set(front.x["buy"].flatten().tolist()) == {0, 1}
    assert share_of_best(front.objectives.numpy(), problem.exact_front(), 12) >= 0.99


def test_whole_numbers_with_constraints_at_both_levels(tmp_path):
    problem = hooked(
        whole(),
        lower_constraints=lambda x, y: y[0] - 2.5,
        upper_constraints=lambda x, y: x.sum() - 5,
    )
    places = np.array([x for x in product(range(-5, 6), repeat=2) if sum(x) <= 5])
    y = np.minimum(places, [2.5, np.inf])
    exact = moocore.filter_dominated(np.stack([((y - c) ** 2).sum(1) for c in (0.2, 3.3)], 1))
    solve(problem, 20).save(tmp_path / "front.safetensors")
    front = Front.load(tmp_path / "front.safetensors")
    assert_close(front.objectives.numpy().round(6).tolist(), sorted(exact.round(6).tolist()))
    assert front.feasible.all()


def test_any_preference_gives_whole_numbers():
    front = solve(whole(), 3)
    for x, _ in (front.at([2, 1]), front.at([2, 1], whole())):
        assert x.equal(x.round())
    with pytest.warns(ConvergenceWarning):
        early = solve(whole(), 3, max_steps=2).x
    assert early.equal(early.round())


def test_whole_numbers_with_a_loader():
    problem = whole(1, lower_loader=[normal(4, 1) / 100])
    problem.lower = lambda x, y, batch: follow(x, y + batch.mean())
    assert solve(problem, 9).x.flatten().tolist() == [0, 1, 2, 3]


def test_a_network_with_a_count_and_whole_numbers():
    def upper(x, y):
        return (y - 0.2).square().sum(), (y < 2.5).double().sum()

    problem = trained(Given(upper, follow, constraint=prox.Integers(-5, 5)))
    front = solve(problem, 2, max_steps=40)
    assert front.info.searched
    assert front.x.flatten().tolist() == [0, 3]


def _optimize():
    x, y = nn.Parameter(torch.zeros(2)), nn.Parameter(torch.zeros(2))
    optimizer = GMOBAOptimizer([x], [y], 0.1, 0.3, 0.3, constraint=prox.Integers(0, 3))
    optimizer.step(lambda: (distances(x, y), follow(x, y)))


@pytest.mark.parametrize(
    "route",
    [
        lambda: solve(whole(), 2, method=GMOBA()),
        lambda: solve(trained(whole()), 3, method=TwinGMOBA(shared=0.5)),
        lambda: train_initializer(whole(), TrainingSettings(kind="conditioned"), max_steps=1),
        lambda: train_initializer(whole(), TrainingSettings(kind="amortized"), max_steps=1),
        lambda: solve(hooked(two_wells(), lower_term=lambda x: prox.Integers(0, 3)), 2),
        lambda: solve(Given(distances, follow, start=lambda x: x.long()), 2),
        _optimize,
    ],
    ids=["GMOBA", "shared", "conditioned", "amortized", "as y", "int64", "optimizer"],
)
def test_what_cannot_keep_whole_numbers_says_so(route):
    with pytest.raises(InputError, match=r"prox\.Integers"):
        route()


def test_an_interrupted_search_goes_on_to_the_same_front(tmp_path):
    front = resumed(rippled(0), 4, lambda state: state.archive.search.generations == 7, tmp_path)
    assert_close(front.x, solve(rippled(0), 4).x)


def test_a_search_keeps_its_budget():
    with pytest.warns(ConvergenceWarning, match="max_evaluations|budget ended the search"):
        front = solve(whole(30), 5, max_evaluations=3000)
    assert front.info.searched
    assert front.info.evaluations <= 3000
    assert set(front.status) == {"max_evaluations"}
