"""Only a measurement of this problem, in this call, can call a point converged."""

import dataclasses
import json

import pytest
import torch

from benchmarks.problems.random_problems import ByHand, Recipe, Sites
from benchmarks.sections.reliability import ENOUGH, POINTS, judged
from gmoba_torch import GMOBA, ConvergenceWarning, Front, InputError, Status, metrics, prox, solve
from gmoba_torch.core.storage import open_tensors, save_tensors
from gmoba_torch.fingerprint import fingerprint, same_problem
from gmoba_torch.methods import FrontMethod
from tests.support.known import Given, follow, hooked, normal
from tests.support.processes import FIXTURES, python

QUIET = pytest.mark.filterwarnings("ignore::gmoba_torch.ConvergenceWarning")
STRICT = pytest.mark.filterwarnings("error::gmoba_torch.ConvergenceWarning")


def wells(centres=((1.0,), (-1.0,)), lower=follow, dtype=torch.float64, **terms):
    """Its centres are in a closure, where no fingerprint sees them."""
    centres = torch.tensor(centres, dtype=dtype)
    size = centres.shape[1]
    return Given(lambda x, y: (y - centres).square().sum(1), lower, size, dtype=dtype, **terms)


def column(*values):
    return torch.tensor(values).double()[:, None]


def test_the_reference_has_the_gradients_of_its_own_values():
    for seed in range(12):
        problem = Sites(dataclasses.replace(Recipe.drawn(seed), size=6, dtype=torch.float64))
        truth, (x, along) = ByHand(problem), normal(2, 6, seed=seed).numpy()
        slopes = (truth.at(x + 1e-5 * along)[0] - truth.at(x - 1e-5 * along)[0]) / 2e-5
        assert truth.at(x)[1] @ along == pytest.approx(slopes, rel=1e-5, abs=1e-8)


# At these seeds, a value from a badly solved y once took the whole front with it.
@pytest.mark.parametrize(
    "recipe", [Recipe(4, 40), Recipe(7, 40), *map(Recipe.drawn, (1, 3, 7, 15))], ids=str
)
def test_random_problems_get_whole_and_true_fronts(recipe):
    row = judged(recipe)
    assert (row["false_converged"], row["wrong_objectives"], row["finished"]) == (0, 0, POINTS)
    assert row["hypervolume"] >= ENOUGH


def test_a_start_with_an_unsolved_y_is_not_converged():
    front = solve(wells(), init=(column(0.5, -0.5, 0.25), column(0, 0, 0.25)), max_steps=0)
    assert front.status == ["max_steps", "max_steps", "converged"]
    assert front.objectives[:2].tolist() == [[1, 1], [1, 1]]
    assert "given y" in front.messages[0]


def test_an_old_front_is_not_converged_after_lower_has_changed():
    yesterday = solve(wells(), 5)
    today = solve(wells(lower=lambda x, y: follow(x / 2 + 0.1, y)), init=yesterday, max_steps=0)
    assert not today.converged.any()
    assert solve(wells(), init=yesterday, max_steps=0).converged.all()


@QUIET
def test_a_method_cannot_call_its_own_points_converged():
    class Boastful(FrontMethod):
        def finished(self, state):
            return True

        def outcome(self, state):
            found = super().outcome(state)
            return found.replace(codes=torch.full_like(found.codes, Status.CONVERGED.code))

    front = solve(wells(), method=Boastful(), init=(column(5, 0.5), column(0, 0)))
    assert front.status == ["stalled", "converged"]


@pytest.mark.parametrize("method", [None, GMOBA(0.2, 0.5, 0.5)])
@pytest.mark.parametrize("older_file", [False, True])
def test_resuming_after_a_change_that_no_fingerprint_sees(method, older_file, tmp_path):
    options = {"method": method, "checkpoint": tmp_path / "run.safetensors"}
    solve(wells([[1.0], [2.0]]), 4, **options)
    changed = wells([[-1.0], [-2.0]])
    if not older_file:
        with pytest.raises(InputError, match="gave other values"):
            solve(changed, 4, resume=True, **options)
        return
    with open_tensors(options["checkpoint"], "solve checkpoint") as (tensors, details):
        del details["probe"]
    save_tensors(options["checkpoint"], "solve checkpoint", tensors, details)
    front = solve(changed, 4, resume=True, **options)
    assert front.converged.all()
    assert ((front.x > -2.01) & (front.x < -0.99)).all()
    torch.testing.assert_close(front.objectives, (front.x + column(1, 2).T).square())


def test_the_fingerprint_sees_signs_order_bounds_and_terms_but_not_rounding():
    def with_data(data, **terms):
        problem = wells(**terms)
        problem.data = data
        return fingerprint(problem)

    data = normal(50, 3)
    prints = [with_data(own) for own in (data, -data, data.flip(0), data.to_sparse())]
    prints += [with_data(data, constraint=prox.Box(0, high)) for high in (1, 2, torch.inf)]
    prints += [with_data(data, constraint=prox.Ball(1.0))]
    prints += [
        with_data(data, regularizers=own) for own in ([prox.L1(1), None], [None, prox.L1(1)])
    ]
    for i, first in enumerate(prints):
        assert [same_problem(first, other) for other in prints] == [
            k == i for k in range(len(prints))
        ]
    assert same_problem(prints[0], with_data(data.float()))


@STRICT
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("unit", [1e-7, 1.0, 1e7])
@pytest.mark.parametrize("level", ["upper_constraints", "lower_constraints"])
def test_a_constraints_unit_does_not_matter(level, unit, dtype):
    problem = wells([[1.0, 0], [0, 2]], dtype=dtype)
    front = solve(hooked(problem, **{level: lambda x, y: unit * (y.square().sum() - 0.25)}), 4)
    assert front.converged.all()
    assert front.y.norm(dim=1).tolist() == pytest.approx([0.5] * 4, abs=2e-4)


@STRICT
@pytest.mark.parametrize("level", ["upper_constraints", "lower_constraints"])
def test_an_infinite_bound_is_no_constraint(level):
    bounds = torch.tensor([0.5, torch.inf])
    front = solve(hooked(wells([[1.0, 0], [0, 2]]), **{level: lambda x, y: y - bounds}), 4)
    assert front.y.amax(0).tolist() == pytest.approx([0.5, 2], abs=1e-3)


@STRICT
@pytest.mark.parametrize(
    "term", [lambda w: prox.L1(w), lambda w: prox.Box(-w, w)], ids=["a free entry", "a pinned one"]
)
def test_a_zero_in_a_terms_weights(term):
    mask, data = torch.tensor([0.0, 1, 1]), torch.tensor([1.0, 2, 3]).double()
    centres = torch.stack([0.3 * data, 0.6 * data])
    problem = Given(
        lambda x, y: (y - centres).square().sum(1),
        lambda x, y: follow(data, y),
        start=lambda x: x / 10,
        ny=3,
        nx=3,
    )
    problem.upper = lambda x, y: (y - centres).square().sum(1) + 1e-3 * x.square().sum()
    front = solve(hooked(problem, lower_term=lambda x: term(x.exp() * mask)), 3)
    assert front.converged.all()
    assert front.y[:, 1:].amin(0).tolist() == pytest.approx([0.6, 0.9], abs=0.01)


@QUIET
@pytest.mark.parametrize(
    ("limit", "status"), [({"max_seconds": 1e-3}, "time_limit"), ({"max_steps": 2}, "max_steps")]
)
def test_infeasible_is_said_only_when_the_search_has_failed(limit, status):
    far = hooked(wells(), upper_constraints=lambda x, y: 1000 - y)
    front = solve(far, 3, **limit)
    assert set(front.status) == {status}
    assert not front.feasible.any()
    assert not len(front.nondominated())
    never = hooked(wells(), upper_constraints=lambda x, y: 1 + y.square())
    assert set(solve(never, 3).status) == {"infeasible"}


@STRICT
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("level", ["lower", "upper"])
def test_a_first_step_into_overflow_is_shortened(level, dtype):
    def wall(x):  # a tenth of x's length away, this is infinite
        return (50 * (x - 1002)).exp().sum()

    problem = wells([[1001.0], [1000.5]], dtype=dtype, start=lambda x: 1000 + 0 * x)
    if level == "lower":
        problem.lower = lambda x, y: (1 + wall(x)) * follow(x, y)
    else:
        problem.upper = lambda x, y, upper=problem.upper: upper(x, y) + wall(x)
    front = solve(problem, 3, tol=1e-3)
    assert front.x.flatten().tolist() == pytest.approx([1001, 1000.75, 1000.5], abs=0.02)


@STRICT
def test_a_start_near_an_overflow_does_not_set_the_units():
    problem = wells(start=lambda x: 80 + 0 * x)
    problem.upper = lambda x, y, upper=problem.upper: upper(x, y) + (x - 20).exp()
    assert solve(problem, 3).x.flatten().tolist() == pytest.approx([1, 0, -1], abs=0.02)


@QUIET
def test_more_steps_give_no_worse_a_front():
    problem = Sites(Recipe(4, 20))
    whole = solve(problem, 10)
    shares = [
        metrics.hypervolume_ratio(solve(problem, 10, max_steps=k), whole) for k in (5, 10, 20)
    ]
    assert shares[0] - 0.02 < shares[1] < shares[2] + 0.02
    assert shares[1] > 0.9


def test_a_front_for_given_preferences_goes_by_them():
    front = solve(wells(), preferences=[[0.9, 0.1], [0.8, 0.2], [0.7, 0.3]])
    assert float(front.at([0.8, 0.2])[0]) == pytest.approx(0.6, abs=1e-3)
    assert float(front.at([0.75, 0.25])[0]) == pytest.approx(0.5, abs=1e-3)
    with pytest.warns(ConvergenceWarning, match=r"its point for \[0.7, 0.3\]"):
        assert float(front.at([1, 1])[0]) == pytest.approx(0.4, abs=1e-3)
    assert float(front.at([1, 1], wells())[0]) == pytest.approx(0, abs=1e-3)


def test_the_knee_where_a_trained_point_is_dominated():
    values = torch.tensor([[0.44, 1.41], [0.67, 0.49], [1.38, 0.51]]).double()
    front = dataclasses.replace(solve(wells(), 3), objectives=values, status=[Status.TRAINED] * 3)
    assert front.knee() == 1


def test_a_trained_front_with_a_dominated_point_is_warned_of():
    def upper(x, y):  # both have their minimum near x = 1, and a worse one near x = −1
        return [
            (3 * (y - 1)).sum().cos().neg() + (y - 1 - k / 9).square().sum() / 9 for k in (0, 1)
        ]

    problem = Given(upper, follow, start=lambda x: 0 * x - 2.1)  # unbounded, so not searched
    hooked(problem, lower_optimizer=lambda parameters: torch.optim.SGD(parameters, 0.3))
    earlier = dataclasses.replace(solve(wells(), 2), x=column(1, -1.1))
    with pytest.warns(ConvergenceWarning, match="Another point dominates"):
        front = solve(problem, init=earlier, max_steps=100)
    assert front.dominated.sum() == 1


def test_a_hole_is_told():
    def upper(x, y):  # the bump's points are dominated, so the front is in two pieces
        return y[0], 1 - y[0] + 3 * (-((y[0] - 0.5) / 0.25).pow(4)).exp()

    problem = Given(upper, follow, start=torch.sigmoid, constraint=prox.Box(0, 1))
    with pytest.warns(ConvergenceWarning, match="has a hole"):
        solve(problem, 12)


@pytest.mark.filterwarnings("error::gmoba_torch.ConvergenceWarning")
def test_a_gap_before_an_end_that_gains_a_trifle_is_no_hole():
    def upper(x, y):  # past the bump, the second objective is lower by 0.6% of its range
        return y[0], (-12 * y[0]).exp() + 3 * (-((y[0] - 0.7) / 0.15).pow(4)).exp()

    front = solve(Given(upper, follow, start=torch.sigmoid, constraint=prox.Box(0, 1)), 12)
    *_, edge, end = front.objectives[:, 0].unique()
    assert end - edge > 0.3


def test_a_solve_leaves_the_warning_filters_as_they_were(tmp_path):
    script = """
import json, torch, warnings
from gmoba_torch import solve
from gmoba_torch.problems import Quadratic
before = list(warnings.filters)
solve(Quadratic.random(3), 3)
Quadratic.lower_optimizer = lambda self, parameters: torch.optim.SGD(parameters, 0.1)
solve(Quadratic.random(3), 2, max_steps=2)
print(json.dumps([str(entry) for entry in warnings.filters if entry not in before]))
"""
    assert json.loads(python("-c", script, cwd=tmp_path)) == []


def test_front_version_4_knows_which_points_are_feasible():
    front = Front.load(FIXTURES / "front_v4.safetensors")
    assert (front.status, front.feasible.tolist()) == (["converged", "max_steps"], [True, False])
    assert front.nondominated().x.tolist() == [[-0.5]]
