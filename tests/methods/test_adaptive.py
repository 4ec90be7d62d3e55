import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from gmoba_torch import ConvergenceWarning, metrics, prox, solve
from gmoba_torch.problems import Quadratic
from tests.support import known
from tests.support.fronts import assert_even
from tests.support.known import Given, follow

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def assert_covers(values, low, high):
    assert [float(values.min()), float(values.max())] == pytest.approx(
        [low, high], abs=0.02 * (high - low) + 2e-3
    )


@DTYPES
@pytest.mark.parametrize(
    ("make", "place", "low", "high"),
    [
        (known.two_wells, lambda x: x, 1, 2),
        (known.tp2, lambda x: x["x"], 0.5, 1),
        (known.jos1, lambda x: x, 0, 1.75),
        (known.concave, lambda x: x[:, 0], 0, 1),
    ],
)
def test_known_fronts(make, place, low, high, dtype):
    front = solve(make(dtype=dtype), 20)
    assert front.converged.all()
    assert front.objectives.dtype == dtype
    assert_covers(place(front.x), low, high)
    assert_even(front)


def test_a_fixed_start_at_an_objectives_maximum_gives_the_whole_front():
    assert_covers(solve(known.concave(start=torch.zeros_like), 10).x[:, 0], 0, 1)


@pytest.mark.parametrize(("points", "seed"), [(2, 2), (2, 35), (20, 17), (20, 28)])
def test_starts_projected_on_an_objectives_maximum_give_the_whole_front(points, seed):
    assert_covers(solve(known.concave(), points, seed=seed).x[:, 0], 0, 1)


def test_concave_front_lies_on_its_curve():
    first, second = solve(known.concave(), 15).objectives.T
    torch.testing.assert_close(second, 1 - first**2, atol=1e-5, rtol=0)


@DTYPES
@pytest.mark.parametrize(("make", "answer"), [(known.lampariello, 0.5), (known.henrion, -1.5)])
def test_one_objective(make, answer, dtype):
    front = solve(make(dtype=dtype), 3)
    assert torch.cat([front.x, front.y]).tolist() == pytest.approx([answer] * 6, abs=1e-3)


@pytest.mark.parametrize(
    ("mu", "units"), [(0.01, [1, 1]), (50, [1, 1]), (0.1, [1e-3, 1e3]), (0.1, [1e-3, 1e-3])]
)
def test_hypervolume_whatever_the_conditioning_and_units(mu, units):
    problem = known.scaled(Quadratic.random(40, 2, mu), units)
    exact = Quadratic.random(40, 2, mu).exact_front(1000) * torch.tensor(units)
    front = solve(problem, 50)
    assert front.converged.all()
    assert metrics.hypervolume_ratio(front, exact) >= 0.99


@pytest.mark.parametrize(("m", "points"), [(3, 10), (3, 45), (3, 100), (5, 15), (5, 35), (5, 70)])
@pytest.mark.parametrize("seed", [0, 2])
def test_many_objectives(m, points, seed):
    problem = Quadratic.random(20, m, seed=seed)
    assert metrics.hypervolume_ratio(solve(problem, points), problem.exact_front(points)) >= 0.99


def test_the_last_small_steps_are_not_lost_in_the_error_of_y():
    assert solve(Quadratic.random(40, 2, 0.01, seed=1), 50, seed=1).converged.all()


def test_objectives_that_agree_give_one_point():
    front = solve(
        Given(lambda x, y: [(y - 1).square().sum(), 3 * (y - 1).square().sum() + 2], follow, 3)
    )
    assert front.x.tolist() == [pytest.approx([1, 1, 1], abs=1e-4)]


def test_preferences_order_the_points():
    front = solve(known.two_wells(), preferences=[[1, 0], [3, 1], [1, 1], [1, 3], [0, 1]])
    x = front.x.flatten()
    assert x[[0, 2, 4]].tolist() == pytest.approx([1, 1.5, 2], abs=0.01)
    assert (x.diff() > 0.1).all()


def test_an_earlier_front_is_refined_and_filled_in():
    problem = Quadratic.random(20)
    coarse = solve(problem, 20, tol=1e-2)
    fine, fresh = solve(problem, 60, init=coarse), solve(problem, 60)
    assert fine.converged.all()
    assert_even(fine)
    assert int(fine.steps.max()) < int(fresh.steps.max())


def test_it_backs_off_from_nan():
    problem = Given(
        lambda x, y: [(y - y.log()).sum(), (y - 4 * y.log()).sum()],
        follow,
        2,
        start=lambda x: 30 + x,
    )
    front = solve(problem, 10)
    assert front.converged.all()
    assert_covers(front.x, 1, 4)


@pytest.mark.parametrize("budget", [1, 3, 6])
def test_a_short_budget_gives_the_best_so_far_with_its_true_status(budget):
    problem = Quadratic.random(30)
    with pytest.warns(ConvergenceWarning, match="max_steps"):
        front = solve(problem, 10, max_steps=budget)
    assert len(front) == 10
    assert torch.equal(front.converged, front.stationarity <= 1e-4)
    torch.testing.assert_close(front.objectives, problem.exact_objectives(front.x))
    starts = problem.exact_objectives(solve(problem, 10, max_steps=0).x)
    assert front.objectives.sum(1).mean() < starts.sum(1).mean()


REGIONS = [None, prox.Box(-0.5, 0.7), prox.Ball(0.8), prox.Simplex()]


@settings(max_examples=16)
@given(
    st.integers(0, 999),
    st.lists(st.sampled_from([0.01, 1.0, 100.0]), min_size=1, max_size=3),
    st.sampled_from(REGIONS),
    st.booleans(),
)
@pytest.mark.filterwarnings("ignore::gmoba_torch.ConvergenceWarning")
def test_a_converged_point_is_stationary(seed, scales, region, sparse):
    terms = [prox.L1(0.2 * scale) for scale in scales] if sparse else None
    problem = known.curved(
        m=len(scales), seed=seed, scales=scales, regularizers=terms, constraint=region
    )
    front = solve(problem, 4, seed=seed, tol=1e-4)
    assert front.converged.any()
    for x, y in zip(front.x[front.converged], front.y[front.converged], strict=True):
        assert known.independent_stationarity(problem, x, y) < 1.2e-4


@pytest.mark.parametrize("points", [50, 100])
def test_a_concave_front_is_even_up_to_its_flat_end(points):
    assert_even(solve(known.concave(), points))


def test_ridges_that_grow_without_bound():
    rows = known.normal(3, 200, 20)
    truth = known.normal(3, 20, 1, seed=1) + 2 * known.normal(20, 1, seed=2)
    labels = ((rows @ truth)[..., 0] + known.normal(3, 200, seed=3) > 0).double()

    def loss(y, split):
        return torch.nn.functional.binary_cross_entropy_with_logits(rows[split] @ y, labels[split])

    problem = Given(
        lambda x, y: [loss(y, 1), loss(y, 2)],
        lambda x, y: loss(y, 0) + (x.exp() * y * y).sum() / 2,
        20,
        start=lambda x: x - 3,
    )
    front = solve(problem, 30, tol=1e-4)
    assert front.converged.all()
    assert known.independent_stationarity(problem, *front.point(15)) < 1.1e-4


def test_points_that_fall_into_a_break_of_the_front_are_placed_anew():
    def curve(first):
        return 1 - first + 0.25 * torch.sin(3 * torch.pi * first)

    problem = Given(
        lambda x, y: [y[0], curve(y[0]) + y[1] ** 2],
        follow,
        2,
        start=torch.sigmoid,
        constraint=prox.Box([0.0, -1.0], [1.0, 1.0]),
    )
    front, first = solve(problem, 40), torch.linspace(0, 1, 2001).double()
    assert front.converged.all()
    assert len(front.nondominated()) == 40
    assert torch.pdist(front.objectives).min() > 0.005
    assert metrics.hypervolume_ratio(front, torch.stack([first, curve(first)], 1)) > 0.98


def test_an_end_on_a_simplex_converges():
    # Projecting this end's start moves it by a rounding error, which must not pass for curvature.
    rows, held = known.normal(5, 40, 10), known.normal(3, 50, 10, seed=3)
    targets = known.normal(5, 40, seed=1) + (rows @ known.normal(5, 10, 1, seed=5))[..., 0]
    wanted = (held @ known.normal(3, 10, 1, seed=4))[..., 0]
    problem = Given(
        lambda x, y: (held @ y - wanted).square().mean(1),
        lambda x, y: x @ (rows @ y - targets).square().mean(1) + 0.01 * y @ y,
        5,
        10,
        constraint=prox.Simplex(),
    )
    assert solve(problem, 30).converged.all()


def test_a_costly_curve_does_not_correct_every_point_from_afar(monkeypatch):
    problem = Quadratic.random(n=130)  # too long for measured Hessians
    usual = solve(problem, 100).info.evaluations
    monkeypatch.setattr("gmoba_torch.methods.adaptive.archive.Task.costly", True)
    front = solve(problem, 100)
    assert front.converged.all()
    assert front.info.evaluations < 1.3 * usual
