"""A small case of each kind of irregular front, against its closed form."""

import numpy as np
import pytest
import torch
from pymoo.problems import get_problem

from gmoba_torch import GMOBA, ConvergenceWarning, metrics, solve
from gmoba_torch.core.weights import volume
from gmoba_torch.derivatives.starts import given_starts
from gmoba_torch.methods import AdaptiveGMOBA
from gmoba_torch.methods.base import Goal, State
from gmoba_torch.problems.published import PUBLISHED, Published
from tests.support.known import Given, follow, normal, two_wells

STRICT = pytest.mark.filterwarnings("error::gmoba_torch.ConvergenceWarning")


def zdt3_front():
    return get_problem("zdt3").pareto_front(500)


def octant(m):
    points = normal(3000, m).abs() * (normal(3000, m, seed=1) > -0.7) + 1e-12
    return torch.cat([points / points.norm(dim=1, keepdim=True), torch.eye(m)])


@pytest.mark.parametrize("name", [name for name in PUBLISHED if name[:3] in ("ZDT", "DTL")])
def test_the_problems_are_pymoos(name):
    problem = Published(name)
    x = normal(5, len(problem.mixer)).sigmoid()
    values = problem.objectives(x)
    sizes = {"n_obj": values.shape[1], "n_var": x.shape[1]} if "DTLZ" in name else {}
    peer = get_problem(name.split(",")[0].lower(), **sizes)
    theirs = peer.evaluate(peer.xl + (peer.xu - peer.xl) * x.numpy())
    np.testing.assert_allclose(values, theirs, atol=1e-12)


@STRICT
@pytest.mark.parametrize(
    ("name", "exact", "share"),
    [
        ("ZDT1", lambda: get_problem("zdt1").pareto_front(500), 0.98),
        ("ZDT3", zdt3_front, 0.98),
        ("ZDT6", lambda: get_problem("zdt6").pareto_front(500), 0.965),
        ("DTLZ2, m = 3", lambda: octant(3), 0.89),
    ],
)
def test_the_whole_front_is_found(name, exact, share):
    # The shares are just under those of 30 ideally placed points.
    front = solve(Published(name, 5), 30, max_steps=3000)
    assert metrics.hypervolume_ratio(front, exact()) > share
    assert metrics.igd_plus(exact(), front) < 1e-2


@STRICT
def test_a_degenerate_front_is_covered_along_its_curve():
    values = solve(Published("DTLZ5", 4), 20).objectives
    torch.testing.assert_close(values[:, 0], values[:, 1], atol=1e-2, rtol=0)
    angles = values[:, 2].clamp_max(1).asin().sort().values
    assert angles[-1] - angles[0] > 1.55
    assert angles.diff().max() < 0.3


@STRICT
def test_preferences_land_where_they_were_aimed():
    wanted = torch.tensor([[1, 1, 1], [2, 1, 1], [1, 1, 3], [1, 1, 0], [1, 0, 0]]).double()
    values = solve(Published("DTLZ2, m = 3", 4), preferences=wanted).objectives
    beside = values[:3] - (1 - wanted / wanted.sum(1, keepdim=True))[:3]
    assert (beside - beside.mean(1, keepdim=True)).abs().max() < 0.01
    assert values[3].tolist() == pytest.approx([0, 0, 1], abs=0.01)
    assert values[4, 0] < 1e-3


@STRICT
def test_each_rank_places_its_share_without_a_word_from_the_other():
    problem, method, found = Published("ZDT3", 4), AdaptiveGMOBA(), []
    x = normal(30, 4).sigmoid()
    for rank in (0, 1):
        state = method.start(
            State.at(*given_starts(problem, x, x)), Goal(30, 1e-4, 3000, rank=rank, ranks=2)
        )
        while not method.finished(state):
            state = method.step(problem, state)
        found.append(problem.objectives(method.outcome(state).x))
    assert metrics.hypervolume_ratio(torch.cat(found), zdt3_front()) > 0.98


def test_the_estimate_of_hypervolume_is_proportional_to_it():
    first, second = octant(4)[:40], 0.8 * octant(4)[40:60]
    exact = metrics.hypervolume(first, 1.1) / metrics.hypervolume(second, 1.1)
    assert volume(first) / volume(second) == pytest.approx(exact, rel=0.02)


def test_dominated_points_are_marked():
    x = torch.tensor([[1.5], [3.0], [2.0]]).double()
    front = solve(two_wells(), init=(x, x.repeat(1, 2)), method=GMOBA(), max_steps=0)
    assert front.dominated.tolist() == [False, True, False]
    assert ["dominates" in message for message in front.messages] == [False, True, False]


def test_a_collapsed_front_warns():
    problem = Given(lambda x, y: [y @ y, 2 * y @ y], follow, 2)
    with pytest.warns(ConvergenceWarning, match="may be incomplete.*no range"):
        solve(problem, 5)
