"""Terms and constraints at either level, against cvxpy and published answers."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.sections.kinks import ElasticNet
from gmoba_torch import GMOBA, ConvergenceWarning, Front, InputError, L2OInitializer, prox, solve
from gmoba_torch.derivatives.starts import given_starts
from gmoba_torch.lower import Guess, lower_level
from gmoba_torch.problems.published import CASES, Standard
from tests.support.fronts import wells
from tests.support.known import Given, follow, hooked, normal, two_wells

QUIET = pytest.mark.filterwarnings("ignore::gmoba_torch.ConvergenceWarning")
GROUPS = [[0, 1], [2, 3, 4]]


# Each term of weights w = exp(x), and the same for cvxpy as a penalty and a list of constraints.
TERMS = {
    "none": (None, lambda w, y: (0, [])),
    "l1": (prox.L1, lambda w, y: (w @ cp.abs(y), [])),
    "groups": (
        lambda w: prox.GroupL2(w[:2], GROUPS),
        lambda w, y: (sum(w[i] * cp.norm(y[g]) for i, g in enumerate(GROUPS)), []),
    ),
    "box": (lambda w: prox.Box(-w[0], w), lambda w, y: (0, [y >= -w[0], y <= w])),
    "simplex": (lambda w: prox.Simplex(w[0]), lambda w, y: (0, [y >= 0, cp.sum(y) == w[0]])),
    "ball": (lambda w: prox.Ball(w[0]), lambda w, y: (0, [cp.norm(y) <= w[0]])),
    "sum": (
        lambda w: [prox.Box(-1.0, w[1]), prox.L1(w[0])],
        lambda w, y: (w[0] * cp.norm1(y), [y >= -1, y <= w[1]]),
    ),
    "custom": (
        lambda w: prox.Custom(
            lambda y: w[0] * y.relu().sum(), lambda y, step: y - y.clamp(0 * step, step * w[0])
        ),
        lambda w, y: (w[0] * cp.sum(cp.pos(y)), []),
    ),
}


@pytest.mark.parametrize("name", TERMS)
@settings(max_examples=3)
@given(seed=st.integers(0, 999), constrained=st.booleans())
def test_y_and_its_pull_equal_cvxpys(name, seed, constrained):
    term, convex = TERMS[name]
    constrained |= term is None
    rows, link, normals = (
        normal(7, 5, seed=seed),
        normal(7, 5, seed=seed + 1),
        normal(2, 5, seed=seed + 2),
    )
    normals = torch.cat([normals, normals[:1], 2 * normals[:1]])  # repeated
    offsets = torch.tensor([1.0, 1.0, 1.0, 2.0]).double()
    problem = Given(
        lambda x, y: [(y - 1).square().sum()],
        lambda x, y: (rows @ y - link @ x - 2).square().sum() / 2,
        5,
    )
    hooks = {} if term is None else {"lower_term": lambda x: term(x.exp())}
    if constrained:
        hooks["lower_constraints"] = lambda x, y: [
            normals @ y - offsets * (0.5 + x[0] ** 2),
            y @ y - 1 - x[1].exp(),
        ]

    def answer(x):
        y = cp.Variable(5)
        penalty, limits = convex(np.exp(x), y)
        if constrained:
            limits += [
                normals.numpy() @ y <= offsets.numpy() * (0.5 + x[0] ** 2),
                cp.sum_squares(y) <= 1 + np.exp(x[1]),
            ]
        loss = cp.sum_squares(rows.numpy() @ y - link.numpy() @ x - 2) / 2
        cp.Problem(cp.Minimize(loss + penalty), limits).solve(cp.SCS, eps=1e-11, max_iters=200_000)
        return y.value

    x, along = normal(1, 5, seed=seed + 3) / 3 - 1, normal(5, seed=seed + 4).numpy()
    oracle, x, y = given_starts(hooked(problem, **hooks), x, normal(1, 5))
    found = lower_level(oracle).respond(Guess(x, y, y[:, None]), probe=True)
    exact = answer(x[0].numpy())
    assert found.solved.all() & found.convex.all()
    np.testing.assert_allclose(found.y[0], exact, atol=1e-6)
    if name in ("l1", "groups", "simplex"):
        assert (found.y[0] == 0).tolist() == (np.abs(exact) < 1e-8).tolist()
    ahead, behind = (((answer(x[0].numpy() + h * along) - 1) ** 2).sum() for h in (1e-4, -1e-4))
    assert float(found.gradients[0, 0].numpy() @ along) == pytest.approx(
        (ahead - behind) / 2e-4, rel=1e-3, abs=1e-4
    )


@QUIET
@pytest.mark.parametrize("name", list(CASES)[:5])
def test_standard_problems(name):
    front = solve(Standard(name), 5, max_steps=120)
    assert front.violation[front.converged].max() <= 1e-6
    assert float(front.objectives[front.converged].min()) == pytest.approx(
        CASES[name].best, rel=1e-3
    )


def test_a_plateau_does_not_hold_a_search():
    front = solve(Standard("Outrata 1990, example 1c"), 10)
    assert float(front.objectives.min()) == pytest.approx(-12, rel=1e-3)


def test_an_inflection_does_not_hold_a_search():
    starts = torch.tensor([[5.0], [9.0]]).double()
    front = solve(Standard("Dempe 1992"), init=(starts, starts))
    assert front.objectives.flatten().tolist() == pytest.approx([28.25] * 2, rel=1e-2)


def test_points_slide_along_a_kink():
    """y = max(gap, 0), so F = |gap| + (x₂ − 3)²/100. Steps that zigzag need about 70."""

    def gap(x):
        return x[0] - x[1] / 2

    problem = Given(
        lambda x, y: [2 * y[0] - gap(x) + (x[1] - 3) ** 2 / 100],
        lambda x, y: (y[0] - gap(x)) ** 2 / 2,
        2,
        1,
    )
    problem = hooked(problem, lower_term=lambda x: prox.Box(0, torch.inf))
    front = solve(problem, 5, max_steps=45, tol=1e-4)
    assert front.converged.all()
    assert front.x.flatten().tolist() == pytest.approx([1.5, 3] * 5, abs=0.05)


@QUIET
def test_an_elastic_net_equals_scikit_learns():
    problem = ElasticNet(20, 40)
    front = solve(problem, 3, max_steps=20)
    torch.testing.assert_close(front.y, torch.stack([problem.fitted(x, 1e-13) for x in front.x]))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_upper_constraint_cuts_a_front(dtype, tmp_path):
    def interrupt(state):
        if state.iteration == 4:
            raise KeyboardInterrupt

    problem = hooked(two_wells(dtype=dtype), upper_constraints=lambda x, y: y[0] ** 2 - 2.25)
    with pytest.warns(ConvergenceWarning, match="interrupted|infeasible"):
        solve(problem, 5, checkpoint=tmp_path / "run", callback=interrupt)
    solve(problem, 5, checkpoint=tmp_path / "run", resume=True).save(tmp_path / "front")
    front = Front.load(tmp_path / "front")
    assert front.converged.all()
    assert [float(front.x.min()), float(front.x.max())] == pytest.approx([1, 1.5], abs=5e-3)
    torch.testing.assert_close(front.violation, (front.y[:, 0] ** 2 - 2.25).clamp_min(0))


def test_a_front_along_an_upper_constraint():
    problem = Given(lambda x, y: list(y), follow, 2)
    front = solve(hooked(problem, upper_constraints=lambda x, y: y @ y - 1), 7)
    assert front.converged.all()
    assert front.x.norm(dim=1).tolist() == pytest.approx([1] * 7, abs=1e-4)
    assert front.x.amin(0).tolist() == pytest.approx([-1, -1], abs=1e-3)


@pytest.mark.parametrize(
    ("hooks", "lower", "status"),
    [
        ({"upper_constraints": lambda x, y: y @ y + 1}, follow, "infeasible"),
        ({"lower_constraints": lambda x, y: [1 - y, y]}, follow, "infeasible"),
        ({"lower_constraints": lambda x, y: 1 - y @ y}, follow, "lower_not_convex"),
        (
            {"lower_term": lambda x: prox.Box(-9, 9)},
            lambda x, y: (y.sum() - x.sum()) ** 2,
            "lower_not_convex",
        ),
        ({"lower_term": lambda x: prox.L1(0.1 * x.detach().exp())}, follow, "derivative_mismatch"),
    ],
)
def test_faults_have_their_status(hooks, lower, status):
    problem = Given(lambda x, y: wells(x, y)[:1], lower, 2)
    with pytest.warns(ConvergenceWarning):
        assert solve(hooked(problem, **hooks), 2, max_steps=60).status == [status] * 2


@pytest.mark.parametrize(
    ("hooks", "options", "cause"),
    [
        ({"lower_term": lambda x: x.abs().sum()}, {}, "must return a prox term"),
        ({"lower_term": lambda x: prox.L1(torch.ones(3))}, {}, "do not fit"),
        ({"lower_term": lambda x: prox.L1(-x.exp())}, {}, "non-negative"),
        ({"lower_term": lambda x: [prox.L1(1.0), prox.Ball(1.0, 1.0)]}, {}, "no exact prox"),
        ({"lower_constraints": lambda x, y: y > 0}, {}, "a − b"),
        (
            {"upper_constraints": lambda x, y: y},
            {"method": GMOBA()},
            "GMOBA cannot take upper_constraints",
        ),
        (
            {"lower_term": lambda x: prox.L1(1.0)},
            {"init": L2OInitializer(2, 2)},
            "cannot take lower_term",
        ),
    ],
)
def test_bad_input(hooks, options, cause):
    with pytest.raises(InputError, match=cause):
        solve(hooked(two_wells(), **hooks), 2, **options)


STEEP = {
    "entropy": (
        lambda x, y: torch.xlogy(y, y).sum() / 8 - x @ y,
        prox.Simplex(),
        lambda x: (8 * x).softmax(1),
    ),
    "entropy in a box": (
        lambda x, y: (y * y.log()).sum() - 5 * x @ y,
        prox.Box(1e-14, 1),
        lambda x: (5 * x - 1).exp().clamp_max(1),
    ),
    "power": (
        lambda x, y: (y**1.5).sum() - x @ y,
        prox.Box(0, torch.inf),
        lambda x: (x.relu() / 1.5) ** 2,
    ),
    "root": (lambda x, y: -x.exp() @ y.sqrt(), prox.Simplex(), lambda x: (2 * x).softmax(1)),
}


@pytest.mark.parametrize("name", STEEP)
def test_a_convex_lower_level_that_is_steep_at_a_bound(name):
    lower, term, exact = STEEP[name]
    problem = hooked(Given(lambda x, y: [y @ y], lower, 4), lower_term=lambda x: term)
    x, corner = normal(4, 4), torch.eye(4).double()  # each start lies on the bounds
    oracle, x, y = given_starts(problem, x, corner)
    found = lower_level(oracle).respond(Guess(x, y, 0 * y[:, None]), probe=True)
    assert (found.convex & found.solved).all()
    torch.testing.assert_close(found.y, exact(x), atol=1e-6, rtol=0)
    (gradient,) = torch.autograd.grad(exact(x.requires_grad_()).square().sum(), x)
    torch.testing.assert_close(found.gradients[:, 0], gradient, atol=1e-4, rtol=0)


@QUIET
def test_a_flat_direction_counts_only_if_an_objective_depends_on_it():
    rows, noise = normal(3, 20, 4), normal(3, 20, seed=1)

    def lasso(columns, extra=lambda y: 0):
        def errors(y):
            return (rows[..., columns] @ y - rows.sum(2) - noise).square().mean(1)

        levels = lambda x, y: errors(y)[1:] + extra(y), lambda x, y: errors(y)[0]
        problem = Given(*levels, 1, len(columns), constraint=prox.Box(-4, -1))
        return solve(hooked(problem, lower_term=lambda x: prox.L1(x.exp())), 3)

    repeated = lasso([0, 1, 2, 3, 0])
    assert repeated.converged.all()
    torch.testing.assert_close(
        repeated.objectives, lasso([0, 1, 2, 3]).objectives, atol=1e-3, rtol=0
    )
    assert set(lasso([0, 1, 2, 3, 0], lambda y: y[0]).status) == {"lower_not_convex"}


@QUIET
@pytest.mark.parametrize("level", ["lower_constraints", "upper_constraints"])
def test_an_equality(level):
    def solved(form):
        problem = Given(lambda x, y: [(y - 1).square().sum() + (x - y).square().sum()], follow, 2)
        return solve(hooked(problem, **{level: lambda x, y: form(y.sum() - 1)}), 2, max_steps=200)

    front = solved(lambda h: [h, -h])
    assert front.converged.all()
    assert front.y.flatten().tolist() == pytest.approx([0.5] * 4, abs=1e-3)
    squared = solved(torch.square)
    for y, message in zip(squared.y.tolist(), squared.messages, strict=True):
        assert y == pytest.approx([0.5, 0.5], abs=2e-3) or "[h, -h]" in message
