"""The default statuses and front are the same in any units, and from any origin."""

import warnings
from dataclasses import dataclass

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from gmoba_torch import GMOBA, BilevelProblem, prox, solve
from tests.support import known
from tests.support.known import Given, follow, normal


@dataclass(frozen=True)
class Units:
    x: float = 1.0
    x_origin: float = 0.0
    goals: tuple = (1.0, 1.0)
    goal_origins: tuple = (0.0, 0.0)
    constraint: float = 1.0


def huber(rows):
    return (1 + rows.square()).sqrt().sum(-1)


class Restated(BilevelProblem):
    """One problem in u ∈ R², for each kind of lower level, written in x = origin + unit·u."""

    def __init__(self, kind, units, seed, fixed_start=False, dtype=torch.float64):
        self.units, self.fixed_start = units, fixed_start
        boxed = kind == "boxed x"
        super().__init__(constraint=prox.Box(self.x(-0.4), self.x(0.6)) if boxed else None)
        size = 300 if kind == "working set" else 3
        self.link = (normal(size, 2, seed=seed) * (3 / size) ** 0.5).to(dtype)
        self.centres = self.link @ torch.tensor([[1.0, -0.8], [0.7, -0.2]], dtype=dtype)
        self.quadratic = kind == "programs"
        if kind in ("dense", "working set"):
            self.lower_term = lambda x: prox.L1(0.1 * (3 / size) ** 0.5)
        if kind == "programs":
            self.lower_constraints = lambda x, y: units.constraint * (y.sum() - 0.5)
        if kind == "upper constraint":
            self.upper_constraints = lambda x, y: units.constraint * (self.u(x).sum() - 1)
        if kind == "own solver":
            self.lower_solver = lambda x, y: self.link @ self.u(x)

    def x(self, u):
        return self.units.x * (self.units.x_origin + u)

    def u(self, x):
        return x / self.units.x - self.units.x_origin

    def initial_point(self, generator):
        u = torch.randn(2, generator=generator).to(self.link)
        return self.x(0 * u + 0.3 if self.fixed_start else u), torch.zeros_like(self.link[:, 0])

    def lower(self, x, y):
        error = y - self.link @ self.u(x)
        return error.square().sum() / 2 + (0 if self.quadratic else huber(error))

    def upper(self, x, y):
        values = (y - self.centres.T).square().sum(1) + 0.1 * huber(self.u(x))
        return y.new_tensor(self.units.goals) * (values + y.new_tensor(self.units.goal_origins))

    def plain(self, front):
        values = front.objectives / front.objectives.new_tensor(self.units.goals)
        return values - values.new_tensor(self.units.goal_origins)


def solved(problem, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        front = solve(problem, 5, batching="vmap", **options)
    return front.status, problem.plain(front)


factors, origins = st.sampled_from([1e-6, 3e-3, 70.0, 1e6]), st.sampled_from([0.0, -30.0, 1e3])
any_units = st.builds(
    Units, factors, origins, st.tuples(factors, factors), st.tuples(origins, origins), factors
)
KINDS = "smooth", "boxed x", "upper constraint", "dense", "programs", "working set", "own solver"


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=3)
@given(any_units, st.sampled_from(range(100)), st.booleans(), st.sampled_from([None, 3, 8, 14]))
def test_statuses_and_front_do_not_depend_on_units(kind, units, seed, fixed_start, steps):
    (status, values), (own_status, own_values) = (
        solved(Restated(kind, own, seed, fixed_start), max_steps=steps) for own in (Units(), units)
    )
    assert own_status == status
    assert steps or set(status) == {"converged"}
    ranges = values.amax(0) - values.amin(0)
    assert ((own_values - values).abs() <= 0.01 * ranges).all()


def two_sites(factor, dtype):
    inputs = normal(2, 100, 4).to(dtype)
    labels = torch.stack([inputs[0, :, 0], inputs[1, :, 1]])

    def upper(x, y):
        return factor * ((inputs @ y - labels)[:, 50:].square().mean(1) + 1e-3 * x.square().sum())

    def lower(x, y):
        return (inputs @ y - labels)[:, :50].square().mean() + (x.exp() * y.square()).sum()

    return Given(upper, lower, 4, dtype=dtype)


def test_small_goals_do_not_converge_on_a_small_budget():
    with pytest.warns(UserWarning, match="max_evaluations"):
        small, plain = (
            solve(two_sites(k, torch.float64), 10, max_evaluations=200, batching="vmap")
            for k in (1e-3, 1.0)
        )
    assert small.status == plain.status
    assert not small.converged.any()
    assert torch.allclose(1e3 * small.objectives, plain.objectives, rtol=1e-6)


def test_large_goals_converge_in_float32():
    assert solve(two_sites(1e6, torch.float32), 10).converged.all()


def test_a_tiny_x_reaches_the_front_of_a_lasso_in_float32():
    centres = torch.tensor([[1.0, 0.5], [-0.2, -0.3]])
    problem = Given(
        lambda x, y: (y - centres).square().sum(1),
        lambda x, y: (y - 1e6 * x).square().sum(),
        2,
        dtype=torch.float32,
        start=lambda x: 1e-6 * x,
    )
    problem.lower_term = lambda x: prox.L1(0.01)
    front = solve(problem, 8)
    assert front.converged.all()
    assert (front.objectives.sqrt().sum(1) - torch.dist(*centres)).abs().max() < 1e-3


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_papers_method_converges_alike_with_steps_to_match(factor):
    def upper(x, y):
        return [factor * (y - centre).square().sum() for centre in (-1, 1)]

    front = solve(Given(upper, follow, 2), 6, method=GMOBA(0.05 / factor, 0.5, 0.5))
    assert front.converged.all()
    assert (front.x[:, 0] - front.x[:, 1]).abs().max() < 1e-3


def test_one_objective_is_not_judged_by_its_steep_start():
    problem = Given(lambda x, y: [y.cosh().sum()], follow, 2, start=lambda x: x + 25)
    front = solve(problem, 2)
    assert front.converged.all()
    assert front.x.abs().max() < 1e-3


def test_the_reported_tolerance_holds_in_the_objectives_units(quadratic):
    problem = known.scaled(quadratic, [1e-4, 1e-4])
    front = solve(problem, 4)
    true = []
    for first, second in (known.dense_hypergradients(problem, *front.point(i)) for i in range(4)):
        share = (first @ (first - second) / (first - second).square().sum()).clamp(0, 1)
        true.append(first.lerp(second, share).norm())
    assert front.converged.all()
    assert max(true) <= front.info.tol < 1e-7
