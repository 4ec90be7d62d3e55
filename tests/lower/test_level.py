"""What every kind of lower level gets from the shared code."""

import gc
import weakref
from functools import cached_property

import pytest
import torch
from torch.testing import assert_close

from gmoba_torch import prox
from gmoba_torch.derivatives.linearization import Linearization
from gmoba_torch.derivatives.starts import given_starts
from gmoba_torch.lower import Guess, Solution, Solver, System, level, lower_level
from tests.support.known import Given, follow, hooked, normal


def test_adjoints_take_the_transpose_of_an_unsymmetric_jacobian(monkeypatch):
    matrix, x, slope = normal(3, 3) + 3 * torch.eye(3), normal(4, 3, seed=1), normal(3, seed=2)

    class Equation(Linearization):
        @cached_property
        def residual(self):
            return self.y @ matrix.T - self.x

    class Exact(Solver):
        @classmethod
        def suiting(cls, oracle):
            return cls()

        def solve(self, oracle, x, y, reduction):
            y = torch.linalg.solve(matrix, x.T).T
            return Solution(y, y.isfinite().all(1), System(Equation(oracle, x, y)))

    monkeypatch.setattr(level, "SOLVERS", [Exact])
    oracle, x, y = given_starts(Given(lambda x, y: [slope @ y], follow, 3), x, x)
    response = lower_level(oracle).respond(Guess(x, y, y[:, None]))
    assert_close(response.gradients[:, 0], (slope @ matrix.inverse()).expand(4, 3))


@pytest.mark.parametrize("limit", [lambda y: 2 * (y - 1), lambda y: (2 * (y - 1)).expm1()])
def test_a_solution_has_the_multipliers_of_the_constraints_as_written(limit):
    problem = Given(lambda x, y: [y.sum()], lambda x, y: (y - x).square().sum() / 2, 2)
    x = torch.tensor([[3.0, 0.0], [0.5, 2.0]]).double()
    oracle, x, y = given_starts(hooked(problem, lower_constraints=lambda x, y: limit(y)), x, 0 * x)
    solution = lower_level(oracle).solve(x, y)
    assert_close(solution.y, x.clamp_max(1))
    assert_close(solution.multipliers, (x - 1).clamp_min(0) / 2)
    assert solution.violation.max() < 1e-8


@pytest.mark.parametrize("size", [4, 300])
def test_values_cost_no_adjoint(size):
    problem = Given(lambda x, y: [y.sum()], lambda x, y: (y - x).square().sum() / 2, size)
    problem, x = hooked(problem, lower_term=lambda x: prox.L1(0.5)), normal(2, size)
    oracle, x, y = given_starts(problem, x, 0 * x)
    values = lower_level(oracle).values(x, y)
    cost = oracle.tally.evaluations
    assert_close(values[:, 0], (x - x.clamp(-0.5, 0.5)).sum(1))
    lower_level(oracle).respond(Guess(x, y, y[:, None]))
    assert cost < oracle.tally.evaluations - cost


def test_a_solved_oracle_is_freed_without_the_garbage_collector():
    oracle, x, y = given_starts(
        Given(lambda x, y: [y.sum()], follow, 2), normal(1, 2), normal(1, 2)
    )
    lower_level(oracle).respond(Guess(x, y, y[:, None]))
    reference = weakref.ref(oracle)
    gc.disable()
    try:
        del oracle
        assert reference() is None
    finally:
        gc.enable()
