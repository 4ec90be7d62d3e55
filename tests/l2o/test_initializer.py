import pytest
import torch

from gmoba_torch import GMOBA, ConvergenceWarning, InputError, L2OInitializer, prox, solve
from gmoba_torch.derivatives.starts import given_starts
from gmoba_torch.l2o.unroll import LOSSES, Iterate, output_loss
from gmoba_torch.problems import Quadratic
from tests.support import known
from tests.support.known import normal

STEPS = (0.05, 0.5, 0.3)


def test_the_papers_layers_as_printed(quadratic):
    network, x, y = L2OInitializer(2, 5, "paper", STEPS), normal(3, 6), normal(3, 6, seed=1)
    found, v, hessian = network(quadratic, x, y), 0 * y, quadratic.B + 0.5 * torch.eye(6)
    for gamma, weights in zip(network.gamma, network.weight_logits.softmax(1), strict=True):
        gradient = (
            torch.cat([x, y], 1) @ torch.tensordot(weights, quadratic.A, 1) + weights @ quadratic.a
        )
        x, y, v = (
            x - gamma * 0.05 * (gradient[:, :6] - v),
            y - gamma * 0.5 * (y @ hessian + x),
            v - gamma * 0.3 * (v @ hessian - gradient[:, 6:]),
        )
    torch.testing.assert_close(found, (x, y, v))
    assert sum(p.numel() for p in network.parameters()) == 5 * (2 + 1)


def test_the_papers_losses():
    x, y, p = (
        torch.tensor([[1.0]]).double(),
        torch.tensor([[0.0, 3]]).double(),
        torch.tensor([[0.25, 0.75]]).double(),
    )
    oracle, *_ = given_starts(known.two_wells(), x, y)  # here F = (5, 8) and f = 5
    found = [
        float(output_loss(name, oracle, Iterate(x, y, y, p), p, (1, 1), differentiable=False))
        for name in LOSSES[:4]
    ]
    assert found == [7.25, 12.25, 8, 13]


@pytest.mark.parametrize("kind", ["paper", "conditioned"])
@pytest.mark.parametrize("loss", ["L2", "residual"])
@pytest.mark.parametrize("recompute", [False, True])
def test_gradients_match_finite_differences(kind, loss, recompute):
    problem = known.curved(regularizers=[prox.L1(0.3), None], constraint=prox.Box(-1, 1))
    oracle, x, y = given_starts(problem, normal(3, 3), normal(3, 4))
    start, network = (
        Iterate(x, y, 0 * y, normal(3, 2).softmax(1)),
        L2OInitializer(2, 5, kind, STEPS),
    )

    def value():
        end = network.unroll(oracle, start, differentiable=True, recompute=recompute)
        assert end.x.abs().max() <= 1
        return output_loss(loss, oracle, end, end.preference, (2, 3), differentiable=True).mean()

    value().backward()
    for parameter in network.parameters():
        direction, origin, values = normal(*parameter.shape), parameter.data, []
        for sign in (1, -1):
            parameter.data = origin + sign * 1e-6 * direction
            values.append(value().item())
        parameter.data = origin
        assert float((parameter.grad * direction).sum()) == pytest.approx(
            (values[0] - values[1]) / 2e-6, abs=1e-6
        )


@pytest.mark.parametrize("kind", ["paper", "conditioned"])
@pytest.mark.parametrize("method", [None, GMOBA()])
def test_no_steps_give_the_initializers_own_output(kind, method, quadratic):
    network, starts = L2OInitializer(2, 20, kind, STEPS).eval(), solve(quadratic, 5, max_steps=0)
    front = solve(quadratic, 5, method=method, init=network, max_steps=0)
    torch.testing.assert_close((front.x, front.y), network(quadratic, starts.x, starts.y)[:2])


def test_the_solver_gets_the_adjoint(quadratic):
    network, starts = L2OInitializer(2, 20, "paper", STEPS).eval(), solve(quadratic, 5, max_steps=0)
    x, y, v = network(quadratic, starts.x, starts.y)
    expected = GMOBA().step(
        quadratic, GMOBA().init(quadratic, x, y).replace(v=torch.stack([v, v], 1))
    )
    torch.testing.assert_close(
        solve(quadratic, 5, method=GMOBA(), init=network, tol=0, max_steps=1).x, expected.x
    )


@pytest.mark.parametrize("alpha", [3.0, 1e30])
def test_a_worse_output_gives_way_to_the_plain_start(alpha, quadratic):
    with pytest.warns(ConvergenceWarning, match="plain start at 4 of 4"):
        front = solve(quadratic, 4, init=L2OInitializer(2, 20, steps=(alpha, 1, 1)), max_steps=0)
    assert front.used_plain_start.all()
    assert torch.equal(front.x, solve(quadratic, 4, max_steps=0).x)


def test_another_m_is_refused_with_the_files_name(tmp_path):
    L2OInitializer(2, 3).save(tmp_path / "two.safetensors")
    with pytest.raises(InputError, match=r"two\.safetensors was trained for m = 2"):
        solve(Quadratic.random(3, 3), init=L2OInitializer.load(tmp_path / "two.safetensors"))
