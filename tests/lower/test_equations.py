"""``lower_equation``: roots and variational inequalities, against answers found in other ways."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import root
from torch.testing import assert_close

from benchmarks.peers import by_hand
from benchmarks.problems.equilibria import Flow, Market, Markets
from gmoba_torch import (
    GMOBA,
    BilevelProblem,
    ConvergenceWarning,
    Front,
    InputError,
    Status,
    metrics,
    prox,
    solve,
)
from gmoba_torch.l2o.training import TrainingSettings, train_initializer
from gmoba_torch.methods import BOME, FORUM, TwinGMOBA
from gmoba_torch.solving.points import measure_points
from tests.support.known import Given, follow, hooked, normal, responded, slope_along, two_wells
from tests.support.stored import resumed


def goals(x, y):
    return [(y - 1).square().sum() + 0.1 * x @ x, (y + 0.5).square().sum() + 0.1 * x @ x]


def equation(residual, nx, ny=None, upper=goals, **hooks):
    return hooked(Given(upper, None, nx, ny), lower_equation=residual, **hooks)


def monotone(size, seed, skew=1.0):
    square = normal(size, size, seed=seed) / size**0.5
    return 0.3 * torch.eye(size) + square @ square.T + skew * (square - square.T)


def agrees_with_differences(problem, x):
    along, found = normal(*x.shape, seed=7), responded(problem, x)
    assert (found.solved & found.convex).all()
    slopes = slope_along(lambda x: responded(problem, x).values, x, along, 1e-6)
    assert_close((found.gradients * along[:, None]).sum(2), slopes, rtol=1e-4, atol=1e-5)
    return found


@pytest.mark.parametrize("size", [3, 40, 700])
def test_a_deep_equilibrium_layer(size):
    weights = 0.4 * normal(size, size) / size**0.5
    problem, x = equation(lambda x, y: y - (weights @ y + x).tanh(), size), normal(2, size, seed=1)
    y = torch.zeros_like(x)
    for _ in range(200):
        y = (y @ weights.T + x).tanh()
    assert_close(agrees_with_differences(problem, x).y, y)


def test_an_indefinite_equation_in_a_dict():
    class Saddle(BilevelProblem):
        def initial_point(self, generator):
            zeros = torch.zeros(2).double()
            return zeros, {"a": zeros, "b": zeros[0]}

        def upper(self, x, y):
            return goals(x, y["a"] + y["b"])

        def lower_equation(self, x, y):
            return {"b": y["a"].sum() - 1, "a": x - y["a"] - y["a"] ** 3 + y["b"]}

    front = solve(Saddle(), 4)
    assert front.converged.all()
    for x, a, b in zip(front.x.numpy(), front.y["a"], front.y["b"], strict=True):
        true = root(lambda z, x=x: [*(x - z[:2] - z[:2] ** 3 + z[2]), z[:2].sum() - 1], np.zeros(3))
        assert [*a, b] == pytest.approx(true.x, abs=1e-6)


def test_a_sparse_flow_agrees_with_superlu():
    problem, x = Flow(24), 100 * normal(3, 24, 24)
    found, functions = responded(problem, x), by_hand.flow_functions(problem)
    for row, point in enumerate(x):
        values, gradients = functions(point.flatten().numpy())
        assert found.values[row].tolist() == pytest.approx(values)
        assert found.gradients[row].numpy() == pytest.approx(gradients, rel=1e-5, abs=1e-11)


TERMS = {
    "box": prox.Box(-0.2, 0.4),
    "l1": prox.L1(0.4),
    "simplex": prox.Simplex(),
    "ball": prox.Ball(0.7),
    "groups": prox.GroupL2(0.5, [[0, 1], [2, 3, 4]]),
}


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize(("cubic", "skew"), [(0.0, 1.0), (0.0, 5.0), (1.0, 2.0)])
def test_a_game_with_a_term_is_a_fixed_point_of_its_prox(name, cubic, skew):
    matrix, term = monotone(6, len(name), skew), TERMS[name]

    def residual(x, y):
        return matrix @ y + cubic * y**3 - x

    problem, x = equation(residual, 6, lower_term=lambda x: term), 2 * normal(8, 6, seed=3)
    for one_x, y in zip(x, agrees_with_differences(problem, x).y, strict=True):
        assert_close(term.prox(y - residual(one_x, y), y.new_ones(())), y, rtol=0, atol=1e-6)


@pytest.mark.parametrize(("size", "seed"), [(5, 0), (5, 1), (30, 2), (300, 3)])
def test_a_game_with_shared_limits_has_cvxpys_multipliers(size, seed):
    matrix = monotone(size, seed, 3.0)
    if size > 100:
        matrix = matrix.triu(-1).tril(1) + 0.5 * torch.eye(size)
    rows = normal(3, size, seed=seed + 1).abs()
    hooks = {"lower_term": lambda x: prox.Box(0.0, 1.0)}
    hooks["lower_constraints"] = lambda x, y: rows @ y - 0.1 * size
    problem, x = equation(lambda x, y: matrix @ y - x, size, **hooks), 2 + normal(2, size)
    agrees_with_differences(problem, x)
    front = measure_points(problem, x, 0 * x)
    assert front.multipliers.any()
    for one_x, y, multipliers in zip(x, front.y, front.multipliers, strict=True):
        # An equilibrium is its own projection after a step against G, with the same multipliers.
        u, stepped = cp.Variable(size), (y - matrix @ y + one_x).numpy()
        limits = [rows.numpy() @ u <= 0.1 * size, u >= 0, u <= 1]
        projection = cp.Problem(cp.Minimize(cp.sum_squares(u - stepped) / 2), limits)
        projection.solve(solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
        assert y.numpy() == pytest.approx(u.value, abs=1e-4)
        assert multipliers.numpy() == pytest.approx(limits[0].dual_value, abs=1e-4)


def test_a_game_with_a_curved_limit():
    matrix = monotone(4, 0, 2.0)
    problem = equation(lambda x, y: matrix @ y - x, 4, lower_constraints=lambda x, y: y @ y - 1)
    x = 4 * normal(5, 4)
    agrees_with_differences(problem, x)
    front = measure_points(problem, x, 0 * x)
    assert_close(front.y @ matrix.T - x + 2 * front.multipliers * front.y, 0 * x, atol=1e-6, rtol=0)
    assert_close(front.multipliers[:, 0] * (front.y.square().sum(1) - 1), 0 * x[:, 0])


def test_the_market_has_the_front_by_hand():
    problem = Market(12)
    front, functions = solve(problem, 10), by_hand.market_functions(problem)
    true = np.array([functions(x)[0] for x in front.x.numpy()])
    assert front.objectives.numpy() == pytest.approx(true, abs=1e-6)
    theirs = [functions(x)[0] for x in by_hand.market_by_hand(problem, 10)]
    assert metrics.hypervolume_ratio(true, theirs) > 0.995
    assert front.multipliers is None


@pytest.mark.parametrize(
    "residual",
    [
        lambda x, y: y**2 + 1 + x**2,
        lambda x, y: y.exp() + 0 * x,
        lambda x, y: (y.sum() - x.sum()).expand(2),
        lambda x, y: torch.stack([y[0] - x[0], 0 * y[1]]),
    ],
)
@pytest.mark.parametrize("hooks", [{}, {"lower_term": lambda x: prox.Box(-torch.inf, 50.0)}])
def test_no_root_or_a_singular_jacobian_is_a_status(residual, hooks):
    with pytest.warns(ConvergenceWarning, match="lower_equation"):
        front = solve(equation(residual, 2, **hooks), 3, max_steps=20)
    assert set(front.status) <= {Status.LOWER_NOT_SOLVED, Status.LOWER_NOT_CONVEX}


def test_a_singular_start_is_left():
    front = solve(equation(lambda x, y: y**3 - x.exp(), 2), 3)
    assert front.converged.all()
    assert_close(front.y, (front.x / 3).exp())


def test_a_wrong_derivative_is_found():
    with pytest.warns(ConvergenceWarning, match="lower_equation's derivatives"):
        front = solve(equation(lambda x, y: 2 * y - x + 0.5 * y.flip(0).detach(), 2), 3)
    assert not front.converged.any()


def test_its_own_solver_supplies_the_start_and_is_checked():
    matrix = monotone(3, 0)
    problem = equation(lambda x, y: matrix @ y - x, 3)
    right = solve(hooked(problem, lower_solver=lambda x, y: np.linalg.solve(matrix, x)), 3)
    assert right.converged.all()
    with pytest.warns(ConvergenceWarning, match="lower_solver gave a y that is not optimal"):
        solve(hooked(problem, lower_solver=lambda x, y: np.linalg.solve(matrix.T, x)), 3)


def test_a_checkpoint_goes_on_to_the_same_front(tmp_path):
    front = resumed(Flow(10), 4, lambda state: state.iteration == 5, tmp_path)
    assert_close(front.objectives, solve(Flow(10), 4).objectives)


@pytest.mark.parametrize("method", [GMOBA(), FORUM(), BOME(), TwinGMOBA()], ids=type)
def test_a_method_that_needs_a_loss_says_so(method):
    with pytest.raises(InputError, match="descending a loss, and lower_equation has none"):
        solve(Flow(3), 2, method=method)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (hooked(two_wells(), lower_equation=lambda x, y: y - x), "both lower and lower_equation"),
        (equation(lambda x, y: (y - x).sum(), 2), "a real residual for each entry of y"),
        (Given(goals, lambda x, y: (y - x).square(), 2), "cartel: define lower_equation"),
    ],
)
def test_a_misstated_lower_level_is_refused(problem, message):
    with pytest.raises(InputError, match=message):
        solve(problem, 2)


def test_detached_rivals_are_sent_to_lower_equation():
    def lower(x, y):
        return follow(x, y) + 0.4 * y @ y.flip(0).detach()

    with pytest.warns(ConvergenceWarning, match="define lower_equation") as caught:
        assert not solve(Given(goals, lower, 2), 3, max_steps=40).converged.any()
    assert "check_derivatives" not in str(caught[0].message)


@pytest.mark.parametrize("kind", ["amortized", "recurrent"])
@pytest.mark.filterwarnings("ignore::gmoba_torch.ConvergenceWarning")
def test_a_family_of_games_is_learnt(kind):
    network = train_initializer(Markets(4), TrainingSettings(kind=kind, batch_size=4), max_steps=3)
    member = Market(4, 99)
    x, y = network.predict(member, [[0.5, 0.5]])
    assert ((y >= 0) & (y <= 2) & (x >= 0) & (x <= 8)).all()
    front, functions = solve(member, 3, init=network, max_steps=5), by_hand.market_functions(member)
    true = np.array([functions(own)[0] for own in front.x.numpy()])
    assert front.objectives.numpy() == pytest.approx(true, abs=1e-6)


def test_the_unrolled_kinds_refuse_it():
    with pytest.raises(InputError, match="cannot follow lower_equation"):
        train_initializer(Flow(3), TrainingSettings(kind="paper"), max_steps=1)


def test_multipliers_follow_the_rows_as_written_and_are_stored(tmp_path):
    def wells(x, y):
        return [(y[0] - well) ** 2 + 0.1 * (x - 2 * well).square().sum() for well in (-1, 1)]

    def limits(x, y):
        return 4 * (y[0] - 0.5), y[1:] - torch.inf, y.sum() - 0.2, 0.2 - y.sum()

    front = solve(hooked(Given(wells, follow, 2), lower_constraints=limits), 5)
    first, unused, above, below = front.multipliers.T
    forces = torch.stack([4 * first + above - below, above - below], 1)
    assert_close(forces, front.x - front.y, rtol=0, atol=1e-7)
    assert (front.multipliers >= 0).all()
    assert not unused.any()
    front.save(tmp_path / "front.safetensors")
    assert_close(
        Front.load(tmp_path / "front.safetensors")[1:3].multipliers, front.multipliers[1:3]
    )
