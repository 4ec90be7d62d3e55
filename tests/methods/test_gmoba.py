import pytest
import torch

from gmoba_torch import GMOBA, InputError, prox, solve
from gmoba_torch.problems import Quadratic
from tests.support import known
from tests.support.known import cvxpy_update, iterate, normal


def test_steps_follow_algorithm_1_with_schedules():
    problem, n = Quadratic.random(4, 3, 0.5), 4
    hessian = problem.B + 0.5 * torch.eye(n)
    method = GMOBA(lambda k: 0.1 / (k + 1), 0.7, lambda k: 0.3 + 0.1 * k)
    x, y, v = normal(n), normal(n, seed=1), torch.zeros(3, n).double()
    state = iterate(method, problem, x[None], y[None], 4)
    for k in range(4):
        gradients = problem.A @ torch.cat([x, y]) + problem.a
        x, y, v = (
            cvxpy_update(x, gradients[:, :n] - v, 0.1 / (k + 1)),
            y - 0.7 * (hessian @ y + x),
            v - (0.3 + 0.1 * k) * (v @ hessian - gradients[:, n:]),
        )
    for found, expected in ((state.x, x), (state.y, y), (state.v, v)):
        torch.testing.assert_close(found[0], expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("make", "steps", "low", "high"),
    [
        (known.two_wells, (0.1, 0.4, 0.4), 1, 2),
        (known.jos1, (0.5, 1.0, 1.0), 0, 1.75),
        (known.lampariello, (0.1, 0.4, 0.4), 0.5, 0.5),
        (known.henrion, (0.1, 0.8, 0.8), -1.5, -1.5),
    ],
)
def test_known_answers(make, steps, low, high):
    front = solve(make(), 5, method=GMOBA(*steps), tol=1e-6)
    x = front.x.reshape(5, -1)
    assert front.converged.all()
    assert low - 1e-4 <= x.min() <= x.max() <= high + 1e-4
    assert (x.amax(1) - x.amin(1)).max() < 1e-4


def test_semivectorial_tp2():
    front = solve(known.tp2(), 5, method=GMOBA(0.05, 0.4, 0.4))
    assert front.converged.all()
    assert 0.499 <= front.x["x"].min() <= front.x["x"].max() <= 1.001
    torch.testing.assert_close(front.y[:, :1], front.x["x"], atol=1e-3, rtol=0)


@pytest.mark.parametrize("weights", [(0, 0), (0.3, 0.1)])
def test_the_lyapunov_function_falls_for_every_objective(weights):
    n, terms = 4, [prox.L1(w) if w else None for w in weights]
    problem = Quadratic.random(n, 2, 2.0, regularizers=terms)
    hessian = problem.B + 2 * torch.eye(n)
    # The constants of the paper's Proposition 1. Third derivatives vanish here.
    mu, lower = (
        float(torch.linalg.eigvalsh(hessian)[0]),
        float(torch.cat([hessian, torch.eye(n)]).svd().S[0]),
    )
    upper = float(torch.linalg.matrix_norm(problem.A, 2).max())
    adjoint, reduced = upper * (1 + lower / mu) / mu, upper * (1 + lower / mu) ** 2
    beta, eta = 2 / (mu + lower), 0.25
    alpha = 0.24 / (
        reduced / 2 + (1 + 2 / (mu * beta)) * (lower / mu) ** 2 + (1 + 2 / (mu * eta)) * adjoint**2
    )
    alpha = min(alpha, 0.24 * mu * eta / lower**2)
    assert eta <= 1 / lower
    assert mu * beta / 2 > 2 * alpha * upper**2 + 2 * eta * (1 + mu * eta / 2) * upper**2 / mu
    assert mu * eta / 2 > 2 * alpha * lower**2

    def lyapunov(state):
        y = -state.x @ hessian.inverse()
        z = torch.cat([state.x, y], 1)
        gradients = (z @ problem.A + problem.a[:, None]).transpose(0, 1)
        values = ((gradients + problem.a) / 2 * z[:, None]).sum(2) + state.x.abs().sum(
            1, keepdim=True
        ) * torch.tensor(weights)
        errors = (state.v - gradients[..., n:] @ hessian.inverse()).square().sum(2)
        return values + (state.y - y).square().sum(1, keepdim=True) + errors

    method = GMOBA(alpha, beta, eta)
    states = [method.init(problem, 2 * normal(6, n), normal(6, n, seed=1))]
    for _ in range(150):
        states.append(method.step(problem, states[-1]))
    assert (torch.stack([lyapunov(state) for state in states]).diff(dim=0) < 0).all()


@pytest.mark.parametrize(
    "steps", [(-0.1, 1, 1), (0.1, 0, 1), (0.1, 1, float("nan")), (lambda k: -1.0, 1, 1)]
)
def test_bad_steps_are_refused(steps):
    with pytest.raises(InputError, match="positive"):
        GMOBA(*steps)
