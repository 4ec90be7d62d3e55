"""The one training engine, under the twin, shared and episodic methods."""

import shutil

import pytest
import torch

from gmoba_torch import EpisodicGMOBA, TwinGMOBA, solve
from gmoba_torch.core.budget import Tally
from gmoba_torch.training import Schedule, Stage, Trainable
from tests.release import runs
from tests.support.episodes import Proximal
from tests.support.known import two_wells
from tests.support.networks import QUIET, trained
from tests.support.processes import FIXTURES

CASES = {
    "twin": (TwinGMOBA(), lambda: trained(two_wells())),
    "shared": (TwinGMOBA(shared=0.5), lambda: trained(two_wells())),
    "episodic": (EpisodicGMOBA(), Proximal),
}


def weights(state):
    """Every tensor of the models in training."""
    leaves = torch.utils._pytree.tree_leaves(state.schedule.state_dict()["learner"])
    return [leaf.clone() for leaf in leaves if isinstance(leaf, torch.Tensor)]


@pytest.mark.parametrize("case", CASES)
def test_a_step_leaves_its_state_as_it_is(case, tmp_path):
    method, problem = CASES[case][0], CASES[case][1]()
    x, y = problem.initial_point(torch.Generator().manual_seed(0))
    state = method.step(problem, method.init(problem, x[None] + 1, y[None]))
    before, first = weights(state), method.step(problem, state)
    torch.testing.assert_close(weights(state), before, atol=0, rtol=0)
    assert not all(map(torch.equal, weights(first), before))
    state.save(tmp_path / "state.safetensors")
    for again in (state, method.load_state(problem, tmp_path / "state.safetensors")):
        torch.testing.assert_close(weights(method.step(problem, again)), weights(first))


@QUIET
@pytest.mark.parametrize("case", CASES)
def test_a_state_that_a_callback_keeps_stays_as_it_was(case):
    (method, make), kept = CASES[case], []
    options = {"method": method, "max_steps": 12}
    front = solve(
        make(), 2, callback=lambda s: kept.append((s, s.x.clone(), weights(s))), **options
    )
    for state, x, models in kept:
        torch.testing.assert_close([state.x, *weights(state)], [x, *models], atol=0, rtol=0)
    assert front.x.equal(solve(make(), 2, **options).x)


class Counter(Trainable):
    def __init__(self, length):
        self.length, self.steps = length, 0

    finished = property(lambda self: self.steps >= self.length)

    def step(self):
        self.steps += 1

    def measure(self):
        return {"steps": self.steps}

    def state_dict(self):
        return self.measure()

    def load_state_dict(self, stored):
        self.steps = stored["steps"]


def test_stages_run_in_order_and_may_be_skipped():
    makers = lambda: Counter(2), lambda: None, lambda: Counter(0), lambda: Counter(3)
    schedule, turns = Schedule([Stage(make, 3) for make in makers]), 0
    schedule.begin()
    while not schedule.finished:
        schedule, turns = schedule.copy(torch.device("cpu")), turns + 1
        schedule.step(Tally())
    assert ([result["steps"] for result in schedule.results], turns) == ([2, 0, 3], 6)


@QUIET
@pytest.mark.parametrize("name", ["coarse", "twin", "branch", "episodes_apart", "gmoba"])
def test_checkpoints_of_version_4_resume(name, tmp_path):
    (make, options, _), seen = runs.SOLVES[name], []
    path = shutil.copy(FIXTURES / f"solve_checkpoint_v4_{name}.safetensors", tmp_path)
    front = solve(
        make(), checkpoint=path, resume=True, callback=lambda s: seen.append(s.iteration), **options
    )
    assert seen[0] > 2
    torch.testing.assert_close(
        front.objectives, solve(make(), **options).objectives, atol=1e-3, rtol=1e-3
    )
