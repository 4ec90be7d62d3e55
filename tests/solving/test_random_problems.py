"""Random problems with answers from dense algebra. No point may be converged and wrong.

``python -m tests.solving.test_random_problems 0 2000`` runs a long sample, and prints its counts.
"""

import sys
import warnings
from collections import Counter

import numpy as np
import pytest
import torch

from gmoba_torch import FORUM, GMOBA, MOML, AdaptiveGMOBA, BilevelProblem, MORBiT, prox, solve
from gmoba_torch.methods import FrontMethod, StochasticGMOBA
from tests.support.known import cvxpy_update

CONTAINERS = {
    "tensor": (lambda t: t, lambda v: v),
    "dict": (
        lambda t: {"a": t[:1], "b": {"c": t[1:]}},
        lambda v: torch.cat([v["a"], v["b"]["c"]], -1),
    ),
    "tuple": (lambda t: (t[:1], [t[1:]]), lambda v: torch.cat([v[0], v[1][0]], -1)),
}
SPELLINGS = {
    "products": lambda z, a: torch.stack([z @ matrix @ z for matrix in a]),
    "stacked": lambda z, a: z @ a @ z,
    "einsum": lambda z, a: torch.einsum("i,mij,j->m", z, a, z),
    "branching": lambda z, a: (a @ z) @ z if z[0] > 0 else (a * z[:, None] * z).sum((1, 2)),
    "detached": lambda z, a: (a @ z.detach()) @ z,  # its gradient is half the true one
}


class RandomProblem(BilevelProblem):
    """F_i = s_i·(zᵀA_i z/2 + a_iᵀz) and f = s·(yᵀHy/2 + c·Σ log cosh y − yᵀHMx)."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)

        def pick(*options):
            return options[random.integers(len(options))]

        def definite(size, condition):
            basis = np.linalg.qr(random.normal(size=(size, size)))[0]
            return (basis * np.geomspace(1, 1 / condition, size)) @ basis.T

        self.nx, self.ny, m = pick(2, 3, 6), pick(2, 4, 12), pick(1, 2, 2, 2, 3, 4)
        self.dtype, self.spelling = pick(torch.float64, torch.float32), pick(*SPELLINGS)
        self.pack, self.unpack = CONTAINERS[pick(*CONTAINERS)]
        self.method = pick(
            *[AdaptiveGMOBA()] * 4,
            GMOBA(0.1, 0.5, 0.5),
            MOML(0.1, 0.5),
            MORBiT(0.1, 0.5),
            FORUM(0.1, 0.5),
            StochasticGMOBA(),
        )
        tuned = isinstance(self.method, AdaptiveGMOBA)
        scales = np.array([pick(1e-2, 1, 1, 1e2) if tuned else 1 for _ in range(m)])
        sparse = "regularizers" in self.method.supports and pick(True, False, False)
        regions = None, None, None, prox.Box(-0.3, 0.5), prox.Ball(0.7), prox.Simplex()
        super().__init__(
            regularizers=[prox.L1(0.2 * scale) for scale in scales] if sparse else None,
            constraint=pick(*regions) if "constraint" in self.method.supports else None,
        )
        size, self.curved = self.nx + self.ny, pick(0.0, 0.3)
        self.size = pick(1e-3, 1.0, 1e3) if tuned else 1.0
        arrays = {
            "A": np.stack([scale * definite(size, pick(3, 30)) for scale in scales]),
            "a": scales[:, None] * random.normal(size=(m, size)),
            "H": definite(self.ny, pick(2, 1e2, 1e4) if tuned else 2),
            "M": random.normal(size=(self.ny, self.nx)) / self.ny**0.5,
        }
        for name, array in arrays.items():
            self.register_buffer(name, torch.tensor(array, dtype=self.dtype))

    def initial_point(self, generator):
        x = torch.randn(self.nx, generator=generator, dtype=self.dtype)
        return self.pack(x), self.pack(x.new_zeros(self.ny))

    def upper(self, x, y):
        z = torch.cat([self.unpack(x), self.unpack(y)])
        return SPELLINGS[self.spelling](z, self.A) / 2 + self.a @ z

    def lower(self, x, y):
        x, y = self.unpack(x), self.unpack(y)
        return self.size * (
            y @ self.H @ (y / 2 - self.M @ x) + self.curved * torch.logaddexp(y, -y).sum()
        )

    def true_stationarity(self, x):
        A, a, H, M, x = (t.double().numpy() for t in (self.A, self.a, self.H, self.M, x))
        y = np.zeros(self.ny)
        for _ in range(3000):  # a majorised Newton's method, as log cosh is nearly flat far out
            bound = self.curved * np.tanh(np.abs(y) + 1e-9) / (np.abs(y) + 1e-9)
            y, before = np.linalg.solve((H + H.T) / 2 + np.diag(bound), H @ M @ x), y
            if np.abs(y - before).max() < 1e-13:
                break
        hessian = (H + H.T) / 2 + np.diag(self.curved * (1 - np.tanh(y) ** 2))
        lift = np.vstack([np.eye(self.nx), np.linalg.solve(hessian, H @ M)])
        gradients = ((A + A.swapaxes(1, 2)) / 2 @ np.concatenate([x, y]) + a) @ lift
        moved = cvxpy_update(x, gradients, 1.0, self.regularizers, self.constraint)
        return float(np.linalg.norm(moved.numpy() - x))


def outcomes(seed):
    problem = RandomProblem(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        front = solve(
            problem,
            2,
            method=problem.method,
            seed=seed,
            max_steps=60 if isinstance(problem.method, FrontMethod) else 150,
        )
    found = []
    for i, status in enumerate(front.status):
        x = problem.unpack(front.point(i)[0])
        # float32 rounds the data's products, and so the stationarity, by a part of its tolerance.
        slack = 1.1 if problem.dtype == torch.float64 else 1.5
        if status == "converged" and problem.true_stationarity(x) > slack * front.info.tol:
            status = "converged and wrong"
        if status == "derivative_mismatch" and problem.spelling != "detached":
            status = "false alarm"
        found.append(str(status))
    return found


@pytest.mark.parametrize("first", range(0, 32, 8))
def test_no_point_is_converged_and_wrong(first):
    found = [status for seed in range(first, first + 8) for status in outcomes(seed)]
    assert "converged" in found
    assert not {"converged and wrong", "false alarm"} & set(found)


if __name__ == "__main__":
    counts = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        statuses = outcomes(seed)
        counts.update(statuses)
        if {"converged and wrong", "false alarm"} & set(statuses):
            print(seed, statuses, flush=True)
    print(dict(counts))
