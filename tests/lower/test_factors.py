"""Factors of the lower Jacobian, the choice of them, and lower levels that were slow."""

import pytest
import torch
from torch.nn.functional import huber_loss, pad, relu
from torch.testing import assert_close

from benchmarks.peers import by_hand
from benchmarks.problems.equilibria import Heat, KernelRidge
from gmoba_torch import ConvergenceWarning, Status, prox, solve
from gmoba_torch.derivatives.starts import given_starts
from gmoba_torch.lower import Guess, lower_level
from gmoba_torch.lower.factors import DenseFactors
from gmoba_torch.lower.krylov import minimal_residuals
from tests.support.known import Given, dense_hypergradients, hooked, normal


def walked(problem, xs, y):
    """The response at each x in turn, and what the last one cost."""
    oracle, _, y = given_starts(problem, xs[0], y)
    guess, found = Guess.cold(oracle, xs[0].flatten(1), y), []
    for x in xs:
        before = oracle.tally.evaluations
        found.append(guess := lower_level(oracle).respond(guess.replace(x=x.flatten(1))))
        guess = guess.guess
    return found, oracle.tally.evaluations - before, lower_level(oracle).solver.memory


def chain(y):
    return pad(y, (1, 1)).diff()


@pytest.mark.parametrize("symmetric", [True, False])
def test_dense_factors_solve_both_ways_and_mark_a_singular_matrix(symmetric):
    square, vectors = normal(3, 5, 5) * 10 ** normal(3, 5, 1, seed=1), normal(3, 2, 5, seed=2)
    square[2, 0] = square[2, 1]
    matrices = square @ square.mT if symmetric else square
    factors = DenseFactors.of(matrices, symmetric=symmetric)
    assert factors.regular.tolist() == [True, True, False]
    assert_close((factors.solve(vectors) @ matrices.mT)[:2], vectors[:2])
    assert_close((factors.solve(vectors, transposed=True) @ matrices)[:2], vectors[:2])


def test_gmres_solves_a_rotation_on_which_the_residual_stalls():
    matrix, right = torch.eye(6).double().roll(1, 0), torch.eye(6).double()[None, :2]
    found = minimal_residuals(lambda u: u @ matrix.T, right, torch.full((1, 2), 1e-9), 20, None)
    assert_close(found[0] @ matrix.T, right)
    assert found[2].all()


@pytest.mark.parametrize(
    ("problem", "functions", "shape"),
    [(Heat(40), by_hand.heat_functions, (40, 40)), (KernelRidge(), by_hand.kernel_functions, (8,))],
)
def test_a_walk_agrees_with_scipy(problem, functions, shape):
    xs = (0.5 + 0.1 * normal(5, 2, *shape).cumsum(0)).clamp(0, 1) - 2 * (len(shape) == 1)
    y = problem.initial_point(None)[1]
    for x, found in zip(xs, walked(problem, xs, y.expand(2, *y.shape))[0], strict=True):
        values, gradients = functions(problem)(x[1].flatten().numpy())
        assert (found.solved & found.convex).all()
        assert found.values[1].tolist() == pytest.approx(values)
        assert found.gradients[1].numpy() == pytest.approx(gradients, rel=1e-5, abs=1e-8)


def test_a_grid_costs_a_few_products_and_repeats_exactly():
    xs = normal(4, 1, 32, 32).sigmoid()
    (first, cost, _), (second, *_) = (walked(Heat(), xs, 0 * xs[0]) for _ in range(2))
    assert cost < 20
    assert torch.equal(first[-1].gradients, second[-1].gradients)


def test_points_with_one_hessian_share_one_factor():
    problem = Given(lambda x, y: [y.sum()], lambda x, y: chain(y).square().sum() / 2 - x @ y, 3000)
    xs = normal(2, 5, 3000)
    found, _, memory = walked(problem, xs, 0 * xs[0])
    assert len(memory.kept) == 1
    places = torch.arange(1, 3001).double()
    assert_close(found[-1].gradients[0, 0], places * places.flip(0) / 2)


def test_a_pattern_that_changes_is_widened():
    def lower(x, y):
        far = relu(y[:40] + y[-40:] - 1e4).square().sum()
        return chain(y).square().sum() + far - x.sum() * y.sum()

    problem = Given(lambda x, y: [y.mean()], lower, 1, 400)
    xs = torch.tensor([0.01, 0.02, 9.0, 10.0]).double().view(4, 1, 1)
    last = walked(problem, xs, torch.zeros(1, 400).double())[0][-1]
    assert (last.y[0, :40] + last.y[0, -40:]).max() > 1e4
    assert_close(last.gradients[0], dense_hypergradients(problem, xs[-1, 0], last.y[0]))


def test_a_sparse_saddle_is_not_convex():
    problem = Given(
        lambda x, y: [y @ y], lambda x, y: (chain(y) ** 2).sum() - 1e-3 * y @ y - x @ y, 300
    )
    with pytest.warns(ConvergenceWarning):
        assert solve(problem, 1).status == [Status.LOWER_NOT_CONVEX]


@pytest.mark.filterwarnings("ignore::gmoba_torch.ConvergenceWarning")
def test_heat_that_is_cut_short_has_true_objectives():
    front, functions = solve(Heat(), 4, max_steps=5), by_hand.heat_functions(Heat())
    assert front.stationarity.isfinite().all()
    for x, values in zip(front.x.flatten(1).numpy(), front.objectives, strict=True):
        assert values.tolist() == pytest.approx(functions(x)[0])


def test_a_huber_loss_with_a_box_that_never_binds():
    def upper(x, y):
        return (y - 1500).square().sum(), (y - 1600).square().sum()

    problem = Given(upper, lambda x, y: huber_loss(y, x, reduction="sum", delta=100), 2)
    front = solve(hooked(problem, lower_term=lambda x: prox.Box(-1e4, 1e4)), 3, max_steps=150)
    assert front.converged.all()
    assert front.y[:, 0].sort().values.tolist() == pytest.approx([1500, 1550, 1600], abs=1)


def test_an_entropy_on_a_simplex():
    def upper(x, y):
        return [(y[0] - c) ** 2 + 0.01 * x @ x for c in (0.5, 0.9)]

    start = torch.tensor([0.21, 0.17, 0.05]).double()
    problem = Given(upper, lambda x, y: 0.01 * y @ y.log() - x @ y, 3)
    problem.initial_point = lambda generator: (start, 0 * start + 1 / 3)
    front = solve(hooked(problem, lower_term=lambda x: prox.Simplex()), 3, max_steps=150)
    assert set(front.status) <= {"converged", "settled"}
    assert front.y[:, 0].sort().values[[0, 2]].tolist() == pytest.approx([0.5, 0.9], abs=0.01)
    assert_close(front.y, (front.x / 0.01).softmax(1))


def test_lampariello_and_sagratellas_example_2_3():
    def lower(x, y):
        return (x[0] - y[0]) ** 2 + (y[1] + 1) ** 2

    problem = Given(lambda x, y: [x[0]], lower, 1, 2, constraint=prox.Box(-1.0, 1.0))
    front = solve(hooked(problem, lower_constraints=lambda x, y: (y[0] ** 3 - y[1], -y[1])), 10)
    assert front.converged.all()
    assert_close(front.y, torch.tensor([-1.0, 0.0]).double().expand(10, 2))
