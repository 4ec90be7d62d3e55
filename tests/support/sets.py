"""Sets for x, each with the same as constraints of cvxpy."""

import cvxpy as cp

from gmoba_torch import prox

SETS = {
    "none": (None, lambda u: []),
    "box": (prox.Box(-0.3, 0.5), lambda u: [u >= -0.3, u <= 0.5]),
    "simplex": (prox.Simplex(), lambda u: [u >= 0, cp.sum(u) == 1]),
    "ball": (prox.Ball(0.6), lambda u: [cp.norm(u) <= 0.6]),
}
