"""What holds for every method that trains networks: units, starts, X and the optional methods."""

from functools import partial

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from torch.utils.data import DataLoader, TensorDataset

from gmoba_torch import (
    BilevelProblem,
    ConvergenceWarning,
    EpisodicGMOBA,
    InputError,
    TwinGMOBA,
    adapt,
    prox,
    solve,
)
from tests.support.known import hooked, normal
from tests.support.networks import QUIET

pytestmark = QUIET
CENTRES = torch.tensor([[1.0, 0.5], [-1.0, 1.0]])
SHIFTS = 0.1 * normal(16, 2).float()
EPISODES = DataLoader(TensorDataset(SHIFTS - SHIFTS.mean(0)), 8)


class Wells(BilevelProblem):
    """y follows x, in float32 and from a y that is solved. The Pareto set joins the centres."""

    def __init__(self, scales=(1, 1), shift=0, unit=1, origin=0, lead=0, **options):
        super().__init__(**options)
        self.scales, self.shift = torch.tensor(scales).float(), shift
        self.unit, self.origin, self.lead = unit, origin, lead

    def initial_point(self, generator):
        return torch.full((2,), float(self.origin * self.unit)), torch.zeros(2)

    def place(self, x):
        return x / self.unit - self.origin

    def upper(self, x, y, *episode):
        return self.scales * ((y - CENTRES).square().sum(1) + self.shift)

    def lower(self, x, y, episode=(0,)):
        return (y - self.place(x) - self.lead - episode[0]).square().sum()


class Trained(Wells):
    def lower_optimizer(self, parameters):
        return torch.optim.SGD(parameters, 0.2)


KINDS = {
    "twin": (Trained, TwinGMOBA()),
    "shared": (Trained, TwinGMOBA(shared=0.5)),
    "episodes": (partial(Wells, episodes=EPISODES), EpisodicGMOBA()),
    "unrolled": (
        partial(Wells, episodes=EPISODES),
        EpisodicGMOBA(unrolled=True, inner_rate=0.4, from_x=False),
    ),
}


def solved(kind, problem=None, **options):
    make, method = KINDS[kind]
    problem = make(**problem or {})
    return problem, solve(problem, **{"points": 2, "method": method, "max_steps": 80, **options})


POWERS = st.integers(-20, 20).map(lambda power: 10.0**power)
UNITS = st.fixed_dictionaries(
    {
        "scales": st.tuples(POWERS, POWERS),
        "shift": st.sampled_from([0, -3, 50]),
        "unit": st.integers(-6, 5).map(lambda power: 10.0**power),
        "origin": st.sampled_from([0, 20]),
    }
)


@pytest.mark.parametrize("kind", KINDS)
def test_units_change_neither_the_statuses_nor_the_front(kind):
    whole = solved(kind)[1]
    limits = {"whole": None, "cut short": int(0.7 * whole.info.evaluations)}
    plain = {"whole": whole, "cut short": solved(kind, max_evaluations=limits["cut short"])[1]}
    torch.testing.assert_close(whole.x, CENTRES, atol=0.25, rtol=0)

    @settings(max_examples=2)
    @given(UNITS, st.sampled_from(list(limits)))
    @example({"scales": (1e20, 1e20)}, "whole")
    @example({"scales": (1e20, 1e-20), "unit": 1e4, "origin": 20}, "cut short")
    def check(units, limit):
        problem, front = solved(kind, units, max_evaluations=limits[limit])
        assert front.status == plain[limit].status
        # With episodes, the default rate follows x's units only where they are far from usual.
        slack = 0.02 if kind in ("twin", "shared") else 0.25
        torch.testing.assert_close(problem.place(front.x), plain[limit].x, atol=slack, rtol=0)

    check()


@pytest.mark.parametrize("kind", ["twin", "episodes"])
def test_a_solve_never_loses_to_the_front_that_it_was_given(kind):
    first = solved(kind)[1]
    for limit in ({"max_steps": 2}, {"max_evaluations": 30}, {"max_evaluations": 400}):
        again = solved(kind, init=first, **limit)[1]
        assert (again.objectives.diag() <= first.objectives.diag()).all()


def test_the_models_of_another_lower_level_are_not_kept():
    problem, front = solved("twin", {"lead": 1.0}, init=solved("twin")[1], max_steps=30)
    torch.testing.assert_close(front.y, front.x + problem.lead, atol=1e-3, rtol=0)


def test_episodes_that_get_worse_return_their_start():
    wild = partial(torch.optim.SGD, lr=10)
    problem = hooked(Wells(episodes=EPISODES), upper_optimizer=lambda own: wild(own))
    with pytest.warns(ConvergenceWarning, match="did not beat"):
        front = solve(problem, 2, max_steps=60)
    assert front.returned_start.all()
    assert front.x.count_nonzero() == 0


class Rate(Wells):
    """x is the logarithm of a rate that is too small at first, and y's target is a centre."""

    def initial_point(self, generator):
        return torch.tensor([-6.0]), torch.zeros(2)

    def upper(self, x, y):
        return [self.lower(x, y) + self.shift]

    def lower(self, x, y):
        return (y - CENTRES[0]).square().sum()

    def lower_optimizer(self, parameters, x):
        return torch.optim.SGD(parameters, x[0].exp())


def test_a_search_that_is_cut_short_returns_its_best_trial():
    front = solve(Rate(), max_steps=10, max_evaluations=38)
    rate = float(front.x.exp())
    assert rate > 0.1
    assert float(front.objectives) == pytest.approx(1.25 * (1 - 2 * rate) ** 20, rel=1e-3)


@pytest.mark.parametrize("constraint", [prox.Box(0.1, 0.3), prox.Simplex(), prox.Ball(0.3)])
def test_a_continuous_front_is_in_x_everywhere(constraint):
    front = solved("shared", {"constraint": constraint}, points=21, max_steps=40)[1]
    x = torch.stack([*front.x, *(front.at([w, 1])[0] for w in torch.linspace(0, 9, 40).tolist())])
    if isinstance(constraint, prox.Box):
        assert ((x >= 0.1) & (x <= 0.3)).all()
    elif isinstance(constraint, prox.Simplex):
        assert (x >= 0).all()
        assert (x.sum(1) - 1).abs().max() < 1e-6
    else:
        assert x.norm(dim=1).max() < 0.3 + 1e-6


UNUSABLE = {
    "upper_constraints": lambda x, y: x - 1,
    "lower_constraints": lambda x, y: y - 1,
    "lower_term": lambda x: prox.L1(0.1),
    "lower_solver": lambda x, y: x,
    "upper_optimizer": lambda parameters: torch.optim.Adam(parameters),
    "lower_optimizer": lambda parameters: torch.optim.Adam(parameters),
}


@pytest.mark.parametrize("kind", KINDS)
def test_an_optional_method_that_cannot_be_used_is_refused(kind):
    make, method = KINDS[kind]
    episodic = isinstance(method, EpisodicGMOBA)
    for name in UNUSABLE.keys() - {"upper_optimizer" if episodic else "lower_optimizer"}:
        problem = hooked(make(), **{name: UNUSABLE[name]})
        with pytest.raises(InputError, match=name):
            solve(problem, method=method)
        if episodic:
            with pytest.raises(InputError, match=name):
                adapt(problem, torch.zeros(2), (SHIFTS[0],), method)
