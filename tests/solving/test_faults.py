"""Faults that users have met in similar libraries. Each is handled, or its cause is named."""

import gc
from contextlib import nullcontext

import pytest
import torch

from gmoba_torch import GMOBA, BilevelProblem, ConvergenceWarning, InputError, prox, solve
from tests.support import known
from tests.support.fronts import assert_on_front, wells
from tests.support.known import Given, follow, normal

BOTH = pytest.mark.parametrize("method", [None, GMOBA(0.1, 0.4, 0.4)], ids=["default", "gmoba"])


@BOTH
@pytest.mark.parametrize(
    "problem",
    [
        pytest.param(
            Given(lambda x, y: [(x - 1).square().sum(), (y - 2).square().sum()], follow),
            id="ignores x or y",
        ),
        pytest.param(
            Given(lambda x, y: wells(y, x), lambda x, y: y.square().sum()), id="no coupling"
        ),
        pytest.param(
            Given(lambda x, y: wells(x, y[0]), lambda x, y: follow(x, y[0]), 1, 3), id="unused y"
        ),
        pytest.param(Given(wells, follow, ()), id="0-dimensional"),
        pytest.param(
            Given(lambda x, y: [(y - c).square().sum() for c in (1, 1.2, 1.7, 2)], follow),
            id="m above n",
        ),
        pytest.param(Given(wells, follow, start=lambda x: 0 * x + 1), id="stationary start"),
        pytest.param(
            Given(lambda x, y: wells(x, y) if x.item() > 0 else wells(x, y + 0), follow),
            id="branches",
        ),
    ],
)
@pytest.mark.parametrize("points", [1, 5])
def test_awkward_problems(problem, method, points):
    assert_on_front(solve(problem, points, method=method))


@BOTH
def test_a_constant_objective(method):
    front = solve(
        Given(lambda x, y: [(y - 1).square().sum(), torch.tensor(2.0)], follow), 3, method=method
    )
    assert front.converged.all()
    assert (front.objectives[:, 1] == 2).all()


@BOTH
def test_zero_tolerance_stops_after_the_steps(method, quadratic):
    assert solve(quadratic, 4, method=method, tol=0, max_steps=5).steps.tolist() == [5] * 4


@BOTH
def test_the_problems_dtype_wins_over_the_default(method, default_float64):
    front = solve(known.two_wells(dtype=torch.float32), 3, method=method)
    assert {t.dtype for t in (front.x, front.y, front.objectives, front.stationarity)} == {
        torch.float32
    }


@BOTH
@pytest.mark.parametrize("mode", [nullcontext, torch.no_grad, torch.inference_mode])
def test_gradient_modes(method, mode):
    with mode():
        x = normal(4, 1).requires_grad_()
        front = solve(known.two_wells(), method=method, init=(x, torch.zeros(4, 2).double()))
    assert_on_front(front)
    assert not any(
        t.requires_grad for t in (front.x, front.y, front.objectives, front.stationarity)
    )


def test_a_long_run_keeps_no_graph():
    problem, method = known.henrion(), GMOBA(0.1, 0.5, 0.5)
    state, counts = method.init(problem, normal(1).requires_grad_(), normal(1)), []
    for step in range(1001):
        state = method.step(problem, state)
        if step in (10, 1000):
            gc.collect()
            counts.append(sum(type(item) is torch.Tensor for item in gc.get_objects()))
    assert state.x.grad_fn is None
    assert counts[1] <= counts[0]


@BOTH
@pytest.mark.parametrize("seed", [0, 7])
def test_seeds_repeat_and_leave_the_global_state(method, seed):
    problem, before = (
        Given(wells, follow, 3, start=lambda x: x + torch.rand(3)),
        torch.get_rng_state(),
    )
    first, second, other = (
        solve(problem, 4, method=method, seed=s, tol=0, max_steps=3) for s in (seed, seed, seed + 1)
    )
    assert torch.equal(first.x, second.x)
    assert not torch.equal(first.x, other.x)
    assert torch.equal(before, torch.get_rng_state())


@BOTH
def test_nan_in_the_data_is_named(method, quadratic):
    quadratic.a[0, 0] = torch.nan
    with pytest.warns(ConvergenceWarning, match="NaN or infinity is in the problem's a"):
        assert solve(quadratic, 3, method=method).status == ["non_finite"] * 3


@BOTH
@pytest.mark.parametrize("signs", [(1.0, -1.0), (-1.0, -1.0), (1.0, 0.0)])
def test_a_lower_level_that_is_not_convex_is_named(method, signs):
    problem = Given(wells, lambda x, y: (torch.tensor(signs) * y.square() / 2 - x * y).sum(), 2)
    with pytest.warns(ConvergenceWarning, match="not strongly convex"):
        assert solve(problem, 3, method=method, max_steps=200).status == ["lower_not_convex"] * 3


def test_a_diverging_step_is_named():
    with pytest.warns(ConvergenceWarning, match="Lower the step sizes"):
        front = solve(known.two_wells(), 3, method=GMOBA(50.0, 0.4, 0.4))
    assert front.status == ["diverged"] * 3


@BOTH
@pytest.mark.filterwarnings("ignore::gmoba_torch.ConvergenceWarning")
def test_one_bad_point_does_not_spoil_the_others(method):
    x = torch.tensor([[0.0], [torch.nan], [3.0], [1.5]]).double()
    front = solve(known.two_wells(), method=method, init=(x, torch.zeros(4, 2).double()))
    assert_on_front(front[[0, 2, 3]])
    assert front.status[1] == ("converged" if method is None else "non_finite")


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: solve(Given(wells, lambda x, y: (y - x).square(), 2)), "lower must give a scalar"),
        (lambda: solve(Given(lambda x, y: [y, y], follow, 2)), "objective 1 of upper"),
        (
            lambda: solve(Given(wells, follow, regularizers=[None])),
            "1 regularizers for 2 objectives",
        ),
        (lambda: prox.Box(1.0, 0.0), "empty"),
        (lambda: prox.L1(-1.0), "non-negative"),
        (lambda: solve(Given(wells, follow, constraint={"w": prox.Box(0, 1)})), r"no x\['w'\]"),
        (lambda: solve(BilevelProblem()), "initial_point"),
        (lambda: solve(known.two_wells(), 0), "points"),
        (lambda: solve(known.two_wells(), tol=-1), "tol"),
        (lambda: solve(known.two_wells(), method=GMOBA), "instance"),
        (lambda: solve(known.two_wells(), init="front.safetensors"), "Front.load"),
        (lambda: solve(known.two_wells(), init=(normal(3, 2), normal(3, 2))), "shapes"),
        (lambda: solve(known.two_wells(), preferences=[[1, 2, 3]]), r"\[points, 2\]"),
        (lambda: solve(known.two_wells(), preferences=[[1, -1]]), "non-negative"),
        (lambda: solve(known.two_wells(), method=GMOBA(), preferences=[[1, 1]]), "cannot follow"),
        (lambda: solve(known.two_wells(), 10**12), r"needs about .* GB"),
    ],
)
def test_bad_input_is_refused(attempt, cause):
    with pytest.raises(InputError, match=cause):
        attempt()
