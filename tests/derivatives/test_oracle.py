import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.sections.spellings import PLAIN, SPELLINGS, SpeltQuadratic
from gmoba_torch import GMOBA, InputError, solve
from gmoba_torch.derivatives import rewriting
from gmoba_torch.derivatives.starts import given_starts
from gmoba_torch.lower import Guess, lower_level
from gmoba_torch.problems import Quadratic
from tests.support.known import Given, curved, follow, iterate, normal


@pytest.mark.parametrize("batching", ["vmap", "loop"])
def test_hypergradients_match_finite_differences(batching):
    oracle, x, y = given_starts(curved(), normal(4, 3), normal(4, 4), batching=batching)

    def at(x):
        return lower_level(oracle).respond(Guess(x, y, torch.zeros(4, 2, 4).double()))

    columns = [
        (at(x + 1e-4 * e).values - at(x - 1e-4 * e).values) / 2e-4 for e in torch.eye(3).double()
    ]
    torch.testing.assert_close(at(x).gradients, torch.stack(columns, 2), atol=1e-5, rtol=0)


@pytest.mark.parametrize("n", [5, 100])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_closed_form(spelling, n):
    source, x, y = Quadratic.random(n), normal(4, n), normal(4, n, seed=1)
    source.A += normal(2, 2 * n, 2 * n)  # a transposed product would now show
    oracle, *_ = given_starts(SpeltQuadratic(source, spelling), x, y, batching="vmap")
    expected = torch.cat([x, y], 1) @ (source.A + source.A.mT) / 2 + source.a[:, None]
    torch.testing.assert_close(
        torch.cat(oracle.at(x, y).upper_gradients(), 2), expected.transpose(0, 1)
    )


def test_a_stacked_product_needs_no_more_arithmetic_than_separate_ones():
    source, x, counts = Quadratic.random(100, 3), normal(8, 100), []
    for spelling in (PLAIN, "z @ A @ z"):
        problem = SpeltQuadratic(source, spelling)
        state = GMOBA().init(problem, x, x, batching="vmap")
        with FlopCounterMode(display=False) as counter:
            GMOBA().step(problem, state)
        counts.append(counter.get_total_flops())
    assert counts[1] < 1.1 * counts[0]


def test_the_batching_is_recorded_and_can_be_pinned(quadratic):
    fronts = {
        mode: solve(quadratic, 5, method=GMOBA(), tol=0, max_steps=5, batching=mode)
        for mode in ("vmap", "loop")
    }
    assert [front.info.batching for front in fronts.values()] == ["vmap", "loop"]
    torch.testing.assert_close(fronts["vmap"].x, fronts["loop"].x)
    with pytest.raises(InputError, match="vmap cannot take"):
        solve(Given(lambda x, y: [y.sum() * x.item()], follow), batching="vmap")


def test_a_step_makes_five_evaluations_a_point(quadratic):
    # ∇_y f, and for each objective its gradient and one Hessian-vector product.
    assert (
        iterate(GMOBA(), quadratic, normal(7, 6), normal(7, 6), 3).oracle.tally.evaluations
        == 5 * 7 * 3
    )


@pytest.mark.parametrize(
    "problem",
    [curved(), SpeltQuadratic(Quadratic.random(40), "z @ A @ z")],
    ids=["curved", "stacked"],
)
def test_a_traced_run_equals_an_eager_one(problem, monkeypatch):
    monkeypatch.setattr(rewriting, "CALLS_BEFORE_RECORDING", 2)
    calls, upper = [], problem.upper
    monkeypatch.setattr(problem, "upper", lambda x, y: calls.append(1) or upper(x, y))
    options = {"method": GMOBA(lambda k: 0.01 / (1 + k), 0.2, 0.2), "tol": 0, "max_steps": 60}
    traced = solve(problem, 5, batching="traced", **options)
    assert len(calls) < 30
    eager = solve(problem, 5, batching="vmap", **options)
    torch.testing.assert_close(traced.x, eager.x)
    assert (traced.info.batching, traced.info.evaluations) == ("traced", eager.info.evaluations)


def test_what_cannot_be_traced_is_refused(quadratic):
    with pytest.raises(InputError, match="AdaptiveGMOBA cannot take a traced step"):
        solve(quadratic, batching="traced")
    reads = Given(lambda x, y: [y.sum() * torch.ones(2).sum().item()], follow)
    with pytest.raises(InputError, match="This problem cannot be traced"):
        solve(reads, method=GMOBA(), batching="traced")


@pytest.mark.parametrize(
    "product",
    [
        lambda z, A: torch.einsum("mij,j,i->m", A, z, z.sin()),
        lambda z, A: torch.einsum("i,mij->mj", z, A).tanh().sum(1),
        lambda z, A: torch.einsum("mii,i->m", A, z * z),
        lambda z, A: torch.einsum("mij,j->mij", A, z).sum((1, 2)).square(),
        lambda z, A: (A @ z).tanh() @ z,
        lambda z, A: (z @ (A * z)).sin().sum(1),
        lambda z, A: (A[:, :3, :3] @ z[:3]).square().sum(1) + (A @ A).sum((1, 2)),
    ],
)
def test_rewritten_products_have_the_derivatives_of_plain_ones(product):
    A, x, y, v = normal(2, 64, 64) / 8, normal(4, 64), normal(4, 64, seed=1), normal(4, 2, 64)
    problem = Given(
        lambda x, y: product(x + y, A), lambda x, y: product(x * y, A).exp().sum(), 64, 64
    )
    batched, plain = (
        given_starts(problem, x / 4, y / 4, batching=mode)[0].single_loop(x / 4, y / 4, v)
        for mode in ("vmap", "loop")
    )
    torch.testing.assert_close(batched, plain)


def test_newton_solves_a_lower_level_that_is_nearly_piecewise_linear():
    rows, shifts = normal(20, 10) / 3, normal(20, seed=1)

    def lower(x, y):
        return torch.nn.functional.softplus(rows @ y + shifts).sum() + 0.01 * y @ y - x @ y

    x, far = 2 * normal(300, 10, seed=2), 10 * normal(300, 10, seed=3)
    oracle = given_starts(Given(lambda x, y: [y.sum()], lower, 10), x, far)[0]
    solution = lower_level(oracle).solve(x, far)
    y, solved = solution.y, solution.solved
    assert solved.all()
    slope = (y @ rows.T + shifts).sigmoid() @ rows + 0.02 * y - x
    assert slope.abs().max() < 1e-6
