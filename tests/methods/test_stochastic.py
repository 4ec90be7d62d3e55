import pytest
import torch

from gmoba_torch import GMOBA, ConvergenceWarning, InputError, solve
from tests.support.known import Given, follow, noisy_wells

pytestmark = pytest.mark.filterwarnings("ignore::gmoba_torch.ConvergenceWarning")


def test_minibatches_reach_the_true_front():
    front = solve(noisy_wells(), 7, max_steps=1200)
    along = front.x.mean(1)
    assert (front.x - along.clamp(0, 2)[:, None]).abs().max() < 0.03
    assert along.sort().values.diff().max() < 0.55
    assert [float(along.min()), float(along.max())] == pytest.approx([0, 2], abs=0.05)
    distance = (front.x - along.clamp(0, 2)[:, None]).norm(dim=1)
    torch.testing.assert_close(front.stationarity, distance, atol=1e-8, rtol=0)
    assert "a whole epoch (16 batches, 256 rows)" in front.info.measured_on


def test_a_partial_sample_is_named():
    front = solve(noisy_wells(measure_batches=2), 2, max_steps=2)
    assert "part of an epoch (2 batches, 32 rows)" in front.info.measured_on


def test_resuming_continues_the_sampler(tmp_path):
    options = {"points": 3, "checkpoint": tmp_path / "run"}
    solve(noisy_wells(), max_steps=10, **options)
    state = torch.get_rng_state()
    resumed = solve(noisy_wells(), max_steps=40, resume=True, **options)
    assert torch.equal(resumed.x, solve(noisy_wells(), 3, max_steps=40).x)
    assert torch.equal(state, torch.get_rng_state())


def test_a_biased_method_is_flagged():
    with pytest.warns(ConvergenceWarning, match="bias"):
        solve(noisy_wells(), 2, method=GMOBA(0.1, 0.5, 0.5), max_steps=1, tol=0)


@pytest.mark.parametrize(("loader", "cause"), [([], "no batch"), (iter([1]), "many times")])
def test_bad_loaders(loader, cause):
    with pytest.raises(InputError, match=cause):
        solve(Given(lambda x, y, batch: [y.sum()], follow, upper_loader=loader))
