"""Answers that our libraries get wrong in silence are caught."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from gmoba_torch.lower import kkt
from gmoba_torch.lower.complementarity import nonnegative_weights

# SciPy's nnls gives residuals of 0.75 and 0.94 for these.
DEGENERATE = (
    [[-2, 0, 2, -2], [1, -1, -1, 0], [-2, 0, -1, 2], [0, 1, 2, 0], [-1, 2, -2, 0]],
    [
        [2, -2, -1, 2, -2, 1, -1],
        [-2, 0, 0, -1, -2, -2, 0],
        [1, -1, -1, 0, -2, 0, -1],
        [0, 2, 0, 2, -2, 0, 2],
        [1, 1, 0, -2, 0, 1, -2],
    ],
)


@pytest.mark.parametrize("entries", DEGENERATE)
def test_nonnegative_least_squares_against_cvxpy(entries):
    matrix, unit = np.array(entries, float), np.eye(5)[-1]
    weights = cp.Variable(matrix.shape[1], nonneg=True)
    least = cp.Problem(cp.Minimize(cp.norm(matrix @ weights - unit))).solve()
    assert np.linalg.norm(matrix @ nonnegative_weights(matrix) - unit) == pytest.approx(least, 1e-6)


@pytest.mark.parametrize("updated", [False, True])
def test_a_pivot_of_zero_spoils_no_solve(updated):
    """With the regularization, the last two diagonal entries are exactly 0."""
    size, hessian = 200, sparse.eye_array(200, format="lil")
    hessian[-2:, -2:] = np.array([[0, 1], [1, 0]]) - kkt._SPARSE_REGULARIZATION * np.eye(2)
    system = kkt.KKT(sparse.csr_array(hessian), sparse.csr_array((0, size)), symmetric=True)
    right = np.arange(1.0, size + 1)[:, None]
    if updated:
        system.solve(np.arange(size) < size - 2, right, 0 * right)
    solution, _ = system.solve(np.ones(size, bool), right, 0 * right)
    assert solution == pytest.approx(np.linalg.solve(hessian.toarray(), right))
