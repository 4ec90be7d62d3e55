"""Wide Lassos, and users' own solvers, against scikit-learn."""

import numpy as np
import pytest
import torch
from scipy import sparse
from sklearn.linear_model import Lasso, LogisticRegression

from gmoba_torch import ConvergenceWarning, InputError, prox, solve
from tests.support.known import Given, follow, hooked, normal, responded, slope_along

ROWS = normal(2, 60, 400) * (normal(2, 60, 400, seed=1) > 0.8)
TARGETS = ROWS[..., :5].sum(2) + normal(2, 60, seed=2) / 5
HALVES = torch.arange(400) % 2


def lasso_fit(x, rows=ROWS[0], targets=TARGETS[0]):
    scales = (-x).exp()[HALVES]
    model = Lasso(0.03, fit_intercept=False, tol=1e-13, max_iter=100_000)
    return torch.tensor(model.fit(rows * scales, targets).coef_) * scales


def logistic_fit(x):
    scales = (-x).exp()[HALVES]
    options = {"solver": "liblinear", "fit_intercept": False, "tol": 1e-10, "max_iter": 300}
    model = LogisticRegression(C=1 / (0.03 * 60), l1_ratio=1, random_state=0, **options)
    rows = sparse.csr_matrix(ROWS[0] * scales)
    return torch.tensor(model.fit(rows, TARGETS[0] > 0).coef_[0]) * scales


def squared(predicted, targets):
    return (predicted - targets).square().mean() / 2


def logistic(predicted, targets):
    return torch.nn.functional.softplus(-predicted * targets.sign()).mean()


def wide(loss, layout=lambda rows: rows, **hooks):
    train, held = map(layout, ROWS)
    levels = lambda x, y: [loss(held @ y, TARGETS[1])], lambda x, y: loss(train @ y, TARGETS[0])
    problem = Given(*levels, 2, 400, constraint=prox.Box(-1.0, 1.0))
    return hooked(problem, lower_term=lambda x: prox.L1(0.03 * x.exp()[HALVES]), **hooks)


@pytest.mark.filterwarnings("ignore:Sparse", "ignore:Liblinear")
@pytest.mark.parametrize(
    "layout", [torch.clone, torch.Tensor.to_sparse, torch.Tensor.to_sparse_csr]
)
@pytest.mark.parametrize(("loss", "fit"), [(squared, lasso_fit), (logistic, logistic_fit)])
def test_y_and_its_hypergradient_equal_scikit_learns(loss, fit, layout):
    points, along = normal(2, 2) / 3, normal(2, seed=1)
    found = responded(wide(loss, layout), points)
    assert found.solved.all()
    for x, y, gradients in zip(points, found.y, found.gradients, strict=True):
        torch.testing.assert_close(y, fit(x), atol=1e-6, rtol=0)
        assert torch.equal(y == 0, fit(x) == 0)
        expected = slope_along(lambda x: loss(ROWS[1] @ fit(x), TARGETS[1]), x, along, 1e-4)
        assert float(gradients[0] @ along) == pytest.approx(float(expected), rel=1e-2)


def test_several_folds_at_once():
    problem = Given(
        lambda x, y: [y.square().sum()],
        lambda x, y: 2 * squared((ROWS @ y[..., None])[..., 0], TARGETS),
        2,
        (2, 400),
    )
    x = normal(2) / 3
    found = responded(hooked(problem, lower_term=lambda x: prox.L1(0.03 * x.exp()[HALVES])), x)
    exact = torch.cat([lasso_fit(x, *fold) for fold in zip(ROWS, TARGETS, strict=True)])
    torch.testing.assert_close(found.y[0], exact, atol=1e-6, rtol=0)


def test_scikit_learn_as_the_users_solver():
    front = solve(wide(squared, lower_solver=lambda x, y: lasso_fit(x).numpy()), 1, tol=1e-4)
    assert front.converged.all()
    torch.testing.assert_close(front.y[0], lasso_fit(front.x[0]), atol=1e-6, rtol=0)


def boxed(solver):
    problem = Given(lambda x, y: [(y - k).square().sum() + x @ x for k in (0, 1)], follow, 2)
    return hooked(problem, lower_constraints=lambda x, y: y - 0.3, lower_solver=solver)


def test_a_y_that_is_not_optimal_has_a_status_that_says_so():
    with pytest.warns(ConvergenceWarning, match="lower_solver gave a y that is not optimal"):
        front = solve(boxed(lambda x, y: x.clamp_max(0.3) - 0.1), 3)
    assert set(front.status) == {"lower_not_solved"}


def test_any_solution_of_a_linear_program_counts_as_optimal():
    problem = Given(
        lambda x, y: [y.sum(), -x[0]], lambda x, y: y.sum(), 1, 2, constraint=prox.Box(1, 2)
    )
    hooks = {"lower_constraints": lambda x, y: [x - y.sum(), -y]}
    front = solve(hooked(problem, lower_solver=lambda x, y: np.append(x, 0), **hooks), 3)
    assert front.converged.all()


def test_an_exception_in_a_users_solver_leaves_a_checkpoint(tmp_path):
    steps = []

    def failing(x, y):
        if len(steps) == 3:
            steps.append("failed")
            raise ConnectionError("the market is closed")
        return x.clamp_max(0.3)

    with pytest.raises(ConnectionError, match="the market is closed"):
        solve(boxed(failing), 3, checkpoint=tmp_path / "run", callback=steps.append)
    resumed = []
    front = solve(
        boxed(failing), 3, checkpoint=tmp_path / "run", resume=True, callback=resumed.append
    )
    assert front.converged.all()
    assert resumed[0].iteration == 4


def test_a_users_solver_must_give_ys_shape():
    with pytest.raises(InputError, match="lower_solver must return the solved y"):
        solve(boxed(lambda x, y: np.zeros(5)), 2)
