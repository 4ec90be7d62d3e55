import cvxpy as cp
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gmoba_torch import (
    AID,
    BOME,
    FORUM,
    GMOBA,
    MOML,
    SOBA,
    AdaptiveGMOBA,
    InputError,
    MORBiT,
    StochasticGMOBA,
    prox,
    solve,
)
from gmoba_torch.methods.baselines import constrained_weights
from tests.support import known
from tests.support.known import iterate, normal

METHODS = [
    GMOBA(0.05, 0.4, 0.4),
    MOML(0.1, 0.5),
    MORBiT(0.1, 0.4, 0.1),
    FORUM(0.1, 0.5),
    AID(0.1, 0.5),
    SOBA(0.05, 0.4),
    BOME(0.1, 0.5),
    AdaptiveGMOBA(),
    StochasticGMOBA(),
]


@pytest.mark.parametrize(
    "method", [MOML(0.1, 0.5), MOML(0.1, 0.5, warm_start=False), FORUM(0.1, 0.5)]
)
def test_two_wells(method):
    state = iterate(
        method,
        known.two_wells(),
        torch.tensor([[-2.0], [4.0]]).double(),
        torch.zeros(2, 2).double(),
        400,
    )
    assert 0.98 < state.x.min() <= state.x.max() < 2.02
    torch.testing.assert_close(state.y, state.x.expand(2, 2), atol=0.02, rtol=0)


@pytest.mark.parametrize(("box", "answer"), [(None, 1.5), (prox.Box(-3, 1.2), 1.2)])
def test_morbit_minimises_the_worst_objective(box, answer):
    front = solve(known.two_wells(constraint=box), 3, method=MORBiT(0.1, 0.4, 0.1))
    assert front.x.flatten().tolist() == pytest.approx([answer] * 3, abs=1e-3)


def test_moml_differentiates_through_its_lower_steps():
    # Five steps of 0.2 from y = 0 give y = c·x with c = 1 − 0.8⁵, so that dF/dx = 2x + 3c.
    state = iterate(
        MOML(0.1, 0.2), known.henrion(), torch.ones(1).double(), torch.zeros(1).double(), 1
    )
    assert float(state.x) == pytest.approx(1 - 0.1 * (2 + 3 * (1 - 0.8**5)))


@given(st.integers(1, 4), st.integers(0, 1000))
def test_forums_subproblem_matches_cvxpy(m, seed):
    gradients, slope, rho = normal(m, 6, seed=seed), normal(6, seed=seed + 1), 0.3
    weights, pi = (t[0] for t in constrained_weights(gradients[None], slope[None], rho))
    phi = rho * float(slope @ slope) / 2
    torch.testing.assert_close(pi, (2 * phi - gradients @ slope) / (slope @ slope))
    lam, gamma = cp.Variable(m, nonneg=True), cp.Variable(nonneg=True)
    cost = cp.sum_squares(lam @ gradients.numpy() + gamma * slope.numpy()) / 2 - gamma * phi
    least = cp.Problem(cp.Minimize(cost), [cp.sum(lam) == 1, gamma >= lam @ pi.numpy()]).solve(
        cp.CLARABEL
    )
    pull = (weights @ pi).clamp_min(0)
    assert float(
        (weights @ gradients + pull * slope).square().sum() / 2 - pull * phi
    ) == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize("method", [MOML(), MORBiT(), FORUM()])
def test_an_unsupported_term_is_refused(method):
    with pytest.raises(InputError, match=f"{type(method).__name__} cannot take regularizers"):
        solve(known.jos1(), method=method)


@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_saving_and_loading_continues_exactly(method, dtype, quadratic, tmp_path):
    problem, x = quadratic.to(dtype), normal(4, 6).to(dtype)
    iterate(method, problem, x, 0 * x, 10).save(tmp_path / "state")
    state = method.load_state(problem, tmp_path / "state")
    for _ in range(10):
        state = method.step(problem, state)
    unbroken = iterate(method, problem, x, 0 * x, 20)
    assert state.x.dtype == dtype
    assert not torch.equal(state.x, x)
    assert torch.equal(state.x, unbroken.x)
    assert torch.equal(state.y, unbroken.y)
