import csv

import pytest
import torch

from gmoba_torch import GMOBA, InputError, L2OInitializer, metrics, solve
from gmoba_torch.l2o.training import TrainingSettings, train_initializer
from gmoba_torch.l2o.training.unrolled import StartBatches
from gmoba_torch.l2o.unroll import LOSSES
from gmoba_torch.problems import Quadratic, QuadraticFamily
from tests.support import known
from tests.support.networks import Awkward, Tuning

SMALL = TrainingSettings(layers=5, batch_size=4, validate_every=4)


def validation_curve(folder):
    rows = csv.DictReader((folder / "curves.csv").read_text().splitlines())
    return [float(row["validation_loss"]) for row in rows if row["validation_loss"]]


@pytest.mark.parametrize("kind", ["paper", "conditioned"])
@pytest.mark.parametrize("loss", LOSSES)
def test_every_loss_falls_on_held_out_starts(kind, loss, quadratic, tmp_path):
    settings = TrainingSettings(kind=kind, layers=6, loss=loss, validate_every=6)
    train_initializer(quadratic, settings, max_steps=12, output_dir=tmp_path)
    first, *later = validation_curve(tmp_path)
    assert min(later) < first


def test_a_family_carries_over_to_larger_unseen_problems():
    initializer = train_initializer(
        QuadraticFamily(15, mu=0.5), TrainingSettings(layers=30), max_steps=80
    )
    problem = Quadratic.random(40, mu=0.5)
    front = solve(problem, 100, init=initializer, max_steps=0)
    assert (
        metrics.hypervolume_ratio(problem.exact_objectives(front.x), problem.exact_front(500))
        >= 0.99
    )
    options = {"points": 8, "method": GMOBA(0.05, 1.0, 0.5), "tol": 0.01}
    assert (
        solve(problem, init=initializer, **options).info.evaluations
        < solve(problem, **options).info.evaluations / 2
    )


def test_the_best_weights_are_kept(quadratic, tmp_path):
    settings = TrainingSettings(layers=5, learning_rate=5.0, validate_every=1)
    initializer = train_initializer(quadratic, settings, max_steps=3, output_dir=tmp_path)
    first, *later = validation_curve(tmp_path)
    assert first < min(later)
    assert not initializer.per_layer.any()


@pytest.mark.parametrize(
    "source", [QuadraticFamily(4), known.noisy_wells(32)], ids=["family", "minibatches"]
)
def test_resuming_equals_an_unbroken_run(source, tmp_path):
    state = torch.get_rng_state()
    train_initializer(source, SMALL, max_steps=10, output_dir=tmp_path / "a")
    with pytest.raises(InputError, match="resume"):
        train_initializer(source, SMALL, max_steps=20, output_dir=tmp_path / "a")
    with pytest.raises(InputError, match="layers=5, not 6"):
        train_initializer(
            source, TrainingSettings(layers=6), output_dir=tmp_path / "a", resume=True
        )
    train_initializer(source, SMALL, max_steps=20, output_dir=tmp_path / "a", resume=True)
    unbroken = train_initializer(source, SMALL, max_steps=20, output_dir=tmp_path / "b")
    resumed = L2OInitializer.load(tmp_path / "a" / "initializer.safetensors")
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), atol=0, rtol=0)
    assert (tmp_path / "a" / "curves.csv").read_text() == (
        tmp_path / "b" / "curves.csv"
    ).read_text()
    assert unbroken.per_layer.any()
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("kind", ["paper", "conditioned"])
def test_a_stationary_start_gives_no_nan(kind):
    problem = known.Given(
        lambda x, y: [x.square().sum(), y.square().sum()], known.follow, start=torch.zeros_like
    )
    with torch.inference_mode():
        initializer = train_initializer(problem, TrainingSettings(kind=kind, layers=3), max_steps=2)
    assert solve(problem, 2, init=initializer, max_steps=0).x.tolist() == [[0], [0]]


def test_the_problems_own_parameters_are_left_alone():
    problem = Tuning(Awkward())
    trainable = [p.requires_grad for p in problem.parameters()]
    train_initializer(problem, SMALL, max_steps=2)
    assert [(p.requires_grad, p.grad) for p in problem.parameters()] == [
        (flag, None) for flag in trainable
    ]


def test_ranks_and_steps_draw_different_starts(quadratic):
    batches = StartBatches(quadratic, 2, 0, None)
    starts = [
        batch.start.x
        for batch in (
            batches.fresh(0, 0),
            batches.fresh(0, 1),
            batches.fresh(1, 0),
            *batches.held_out,
        )
    ]
    assert len(torch.cat(starts).unique(dim=0)) == 8


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"steps": (1e30, 1, 1)}, "diverges"),
        ({"loss": "L5"}, "L1, L2"),
        ({"layers": 10**9, "recompute": False}, "needs about"),
    ],
)
def test_bad_settings_are_refused(settings, cause, quadratic):
    with pytest.raises(InputError, match=cause):
        train_initializer(quadratic, TrainingSettings(**settings))
