"""Inputs on which the default call once ignored something, failed, or lost to its start."""

import warnings
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

from gmoba_torch import GMOBA, BilevelProblem, Front, InputError, metrics, prox, solve
from gmoba_torch.problems import Semivectorial, get_problem
from tests.support.known import Given, follow, normal, responded, two_wells

CENTRES = torch.tensor([[1.0, 0.0], [-1.0, 0.0]]).double()


def distances(x, y):
    return (y - CENTRES).square().sum(1)


def wells(lower=follow, **hooks):
    problem = Given(distances, lower, 2)
    for name, own in hooks.items():
        setattr(problem, name, own)
    return problem


def above(height, x, y):
    return height - y[1]


class Above(nn.Module):
    def forward(self, x, y):
        return above(0.5, x, y)


@pytest.mark.parametrize("attached", [lambda x, y: above(0.5, x, y), partial(above, 0.5), Above()])
@pytest.mark.parametrize("name", ["upper_constraints", "lower_constraints"])
def test_a_constraint_on_the_instance_is_kept(name, attached):
    front = solve(wells(**{name: attached}), 3)
    assert front.y[:, 1].tolist() == pytest.approx([0.5] * 3, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "attached", "cause"),
    [
        ("upper_constraints", lambda x: x, r"upper_constraints\(self, x, y\)"),
        ("lower_constraints", torch.ones(2), "the type Tensor"),
        ("lower_term", prox.L1(0.1), "the type L1"),
        ("lower_solver", lambda x: x, r"lower_solver\(self, x, y\)"),
        ("lower_optimizer", lambda: None, r"lower_optimizer\(self, parameters\)"),
        ("upper_optimizer", torch.optim.SGD, "episodes"),
        ("objective_names", ["a", "b"], r"objective_names\(self\)"),
        ("upper_constraint", lambda x, y: x, "Name it upper_constraints"),
    ],
)
def test_an_optional_method_that_cannot_be_used_is_refused(name, attached, cause):
    with pytest.raises(InputError, match=cause):
        solve(wells(**{name: attached}), 3)


def test_a_method_of_the_class_with_other_arguments_is_refused():
    class Capped(Given):
        def upper_constraints(self, x):
            return x

    with pytest.raises(InputError, match="other arguments"):
        solve(Capped(distances, follow, 2), 3)


def test_a_wrapper_refuses_the_solver_that_it_would_drop():
    with pytest.raises(InputError, match="lower_solver"):
        Semivectorial(wells(lower_solver=lambda x, y: x))


@pytest.mark.parametrize(
    ("lower", "hooks", "method"),
    [
        (lambda x, y: follow(x, y) + y.norm() ** 2, {}, None),
        (
            lambda x, y: follow(x, y) + y.norm() ** 2,
            {"lower_term": lambda x: prox.Box(-2, 2)},
            None,
        ),
        (lambda x, y: (y - x).norm() ** 2, {}, None),
        (lambda x, y: torch.dist(x, y) ** 2, {}, GMOBA(0.1, 0.5, 0.4)),
    ],
)
def test_a_squared_norm_is_solved_at_zero(lower, hooks, method):
    front = solve(wells(lower, **hooks), 3, method=method)
    assert front.converged.all()
    assert front.objectives.sqrt().sum(1).tolist() == pytest.approx([2] * 3, abs=1e-3)


class Covariance(BilevelProblem):
    """y* = diag(exp(x)), from a start with repeated eigenvalues."""

    def __init__(self, log_determinant):
        super().__init__()
        self.log_determinant = log_determinant

    def initial_point(self, generator):
        return torch.randn(2, generator=generator).double() - 2, torch.eye(2).double()

    def lower(self, x, y):
        symmetric = (y + y.T) / 2
        fit = y.diagonal() @ (-x).exp() - self.log_determinant(symmetric)
        return fit + (y - y.T).square().sum()

    def upper(self, x, y):
        return distances(x, y.diagonal().log() + torch.tensor([0.0, 3.0]))


@pytest.mark.parametrize(
    "log_determinant",
    [
        lambda y: torch.linalg.eigvalsh(y).log().sum(),
        lambda y: 2 * torch.linalg.cholesky(y).diagonal().log().sum(),  # it raises at some trials
    ],
)
def test_a_function_of_eigenvalues_is_solved_from_the_identity(log_determinant):
    front = solve(Covariance(log_determinant), 3)
    assert front.converged.all()
    assert front.x.tolist() == [pytest.approx([own, -3], abs=1e-2) for own in (1, 0, -1)]


def test_an_implied_equality_is_solved_in_float32():
    generator = torch.Generator().manual_seed(2)
    rows, columns = (torch.rand(size, generator=generator) + 0.2 for size in (2, 3))
    rows, columns = (37 * (own / own.sum()) for own in (rows, columns))

    def sums(x, y):
        errors = torch.cat([y.sum(1) - rows, y.sum(0) - columns])
        return [errors, -errors]

    problem = Given(lambda x, y: [y.square().sum()], follow, (2, 3), dtype=torch.float32)
    problem.lower_constraints, x = sums, torch.randn(20, 2, 3, generator=generator)
    found = responded(problem, x)
    centred = x - x.mean(1, True) - x.mean(2, True) + x.mean((1, 2), True)
    true = centred + rows[:, None] / 3 + columns / 2 - 37 / 6
    assert found.solved.all()
    torch.testing.assert_close(found.y, true.flatten(1), atol=1e-4, rtol=0)


@pytest.mark.parametrize("trained", [False, True])
@pytest.mark.parametrize(
    ("loss", "remedy"),
    [
        (lambda x, y: binary_cross_entropy_with_logits(y, 0 * y + 1, pos_weight=x.exp()), "- 1"),
        (lambda x, y: cross_entropy(y[None], torch.tensor([0]), x.exp()), r"weight\[target\]"),
    ],
)
def test_class_weights_from_x_get_the_way_to_write_them(loss, remedy, trained):
    hooks = {"lower_optimizer": partial(torch.optim.SGD, lr=0.1)} if trained else {}
    with pytest.raises(InputError, match=f"reduction='none'.*{remedy}"):
        solve(wells(lambda x, y: loss(x, y) + y @ y, **hooks), 3, max_steps=10)


@pytest.mark.parametrize("seed", range(3))
def test_a_gradient_that_is_nan_past_some_place_is_named(seed):
    def upper(x, y):
        guarded = torch.where(y > 0, y**2.5, 0).sum()
        return (y + 1).square().sum() + guarded, (y - 1).square().sum()

    with pytest.warns(UserWarning, match="non_finite.*torch.where"):
        solve(Given(upper, follow, 1), 5, seed=seed, max_steps=150)


def test_a_front_hands_out_no_point_in_a_forbidden_band(tmp_path):
    problem = wells(upper_constraints=lambda x, y: -(y[0] + 0.3) * (y[0] - 0.4))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solve(problem, 10).save(tmp_path / "front")
        front = Front.load(tmp_path / "front")
        for share in torch.linspace(0, 1, 21).tolist():
            assert problem.upper_constraints(*front.at([share, 1 - share])) <= 1e-6
        assert problem.upper_constraints(*front.at([1, 1], problem)) <= 1e-6


@pytest.mark.filterwarnings("ignore")
def test_a_front_in_pieces_hands_out_no_point_between_them():
    problem = get_problem("zdt3")
    front = solve(problem, 30)
    for share in torch.linspace(0, 1, 41).tolist():
        values = torch.stack(list(problem.upper(*front.at([share, 1 - share]))))
        assert not (front.objectives < values - 0.01).all(1).any()


def test_a_solve_from_its_own_front_counts_what_it_spent():
    front = solve(two_wells(), 4)
    again = solve(two_wells(), init=front)
    assert again.converged.all()
    assert 0 < again.info.evaluations < front.info.evaluations / 2


class Portfolio(BilevelProblem):
    def __init__(self, size=8):
        super().__init__(constraint=prox.Simplex())
        draws = torch.special.ndtr(normal(4, size, seed=1))
        self.gains, self.risks, self.loadings = 2 * draws[0], 2 + 3 * draws[1], 0.3 + 1.2 * draws[2]
        self.held = (0.2 + draws[3]) / (0.2 + draws[3]).sum()

    def risk(self, shares):
        return (self.loadings @ shares) ** 2 + (self.risks * shares).square().sum()

    def initial_point(self, generator):
        return self.held, self.held

    def lower(self, x, y):
        return self.risk(y - x) / 2 + (y - self.held).square().sum()

    def lower_constraints(self, x, y):
        return [y.sum() - 1, 1 - y.sum(), (self.held - 0.06).clamp_min(0) - y, y - self.held - 0.06]

    def upper(self, x, y):
        return (y - self.held).square().sum() - self.gains @ y, self.risk(y)

    def upper_constraints(self, x, y):
        return ((y - self.held).square() + 1e-8).sqrt().sum() - 0.3

    def front_of_free_shares(self, points):
        """What the manager could reach by choosing y directly, which is at least the true front."""
        y, held, weights = (
            cp.Variable(len(self.held)),
            self.held.numpy(),
            cp.Parameter(2, nonneg=True),
        )
        goals = [
            cp.sum_squares(y - held) - self.gains.numpy() @ y,
            cp.square(self.loadings.numpy() @ y)
            + cp.sum_squares(cp.multiply(self.risks.numpy(), y)),
        ]
        limits = [cp.sum(y) == 1, y >= 0, cp.abs(y - held) <= 0.06, cp.norm1(y - held) <= 0.3]
        program, found = cp.Problem(cp.Minimize(weights @ cp.hstack(goals)), limits), []
        for share in np.linspace(1e-3, 1 - 1e-3, points):
            weights.value = np.array([share, 1 - share])
            program.solve()
            found.append([goal.value for goal in goals])
        return np.array(found)


@pytest.fixture(scope="module")
def portfolio_front():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return solve(Portfolio(), 10)


def test_a_portfolio_gets_its_whole_front(portfolio_front):
    assert portfolio_front.feasible.all()
    assert metrics.hypervolume_ratio(portfolio_front, Portfolio().front_of_free_shares(10)) > 0.98


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "limit", [{"max_steps": 1}, {"max_steps": 6}, {"max_evaluations": 150}, {"max_seconds": 1e-3}]
)
def test_a_solve_never_loses_to_its_feasible_starts(portfolio_front, limit):
    problem = Portfolio()
    x = portfolio_front.x.lerp(problem.held, 0.1)
    start = responded(problem, x)
    front = solve(problem, init=(x, portfolio_front.y), **limit)
    assert start.feasible.sum() >= 8
    found = responded(problem, front.x)
    ratio = metrics.hypervolume_ratio(found.values[found.feasible], start.values[start.feasible])
    assert ratio >= 0.999


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("steps", [1, 2, 3, 5])
@pytest.mark.parametrize("m", [1, 2])
def test_a_run_that_leaves_the_feasible_set_returns_a_feasible_point(m, steps):
    problem = Given(
        lambda x, y: distances(x, y / 4)[:m], follow, 2, regularizers=[prox.L1(0.01)] * m
    )
    problem.upper_constraints = lambda x, y: y.square().sum() - 1
    start = 0.1 * normal(2, 2)
    aims = {} if m == 1 else {"preferences": [[1, 0], [0, 1]]}
    assert solve(problem, init=(start, start), max_steps=steps, **aims).feasible.all()
