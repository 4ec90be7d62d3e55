"""Families as people write them."""

import dataclasses
from functools import cached_property

import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning.loggers import CSVLogger

from gmoba_torch import ConvergenceWarning, InputError, prox
from gmoba_torch.core.weights import even_weights, volume
from gmoba_torch.l2o.amortized.context import ContextEncoder
from gmoba_torch.l2o.amortized.validation import scores
from gmoba_torch.l2o.stacking import Member, Stacker, numbered
from gmoba_torch.l2o.training import TrainingSettings, train_initializer
from gmoba_torch.problems import Quadratic
from tests.l2o.conftest import scored
from tests.support.families import AnySize, Sampler, Wells
from tests.support.known import normal

SMALL = TrainingSettings(kind="amortized", batch_size=16)
EVEN = even_weights(5, 2)
pytestmark = pytest.mark.filterwarnings("ignore:The network is poor")


@dataclasses.dataclass(frozen=True)
class Options:
    shift: float
    name: str


class Odd(AnySize):
    """``read`` turns ``value``, whatever it is, into a shift of the goals."""

    def __init__(self, seed, value, read):
        super().__init__(seed, 2)
        self.value, self.read, self.name = value, read, f"never read {seed}"

    @cached_property
    def cached(self):
        return self.centres.sum()

    def upper(self, x, y):
        return super().upper(x, y - self.read(self))


@pytest.mark.parametrize(
    ("usual", "odd", "read", "groups"),
    [
        (1, 3, lambda p: 2**-p.value, 1),
        (1, 3, lambda p: sum(range(p.value)), 2),
        (1.0, 3.0, lambda p: 1.0 if p.value > 2 else 0.0, 2),
        (False, True, lambda p: 1.0 * (p.value is True), 2),
        ("low", "high", lambda p: 1.0 * (p.value == "high"), 2),
        (np.zeros(2), np.ones(2), lambda p: torch.from_numpy(p.value), 2),
        (lambda: 0.0, lambda: 1.0, lambda p: p.value(), 2),
        (Options(0.0, "a"), Options(1.0, "b"), lambda p: p.value.shift, 1),
        (0, 0, lambda p: p.cached, 1),
    ],
)
def test_one_odd_member_in_forty_gets_its_own_values(usual, odd, read, groups):
    problems = [Odd(seed, odd if seed == 17 else usual, read) for seed in range(40)]
    stacker, y = Stacker(), normal(1, 2)
    found = stacker.groups([Member(problem) for problem in problems])
    assert len(found) == groups
    for group in found:
        rows = y.repeat(len(group), 1)
        values = torch.stack(stacker.stacked(group).upper(numbered(rows, len(group)), rows), 1)
        own = torch.stack([member.problem.upper(y[0], y[0]) for member in group])
        torch.testing.assert_close(values, own)


def test_a_wild_context_is_named_and_spoils_no_other():
    class Logged(AnySize):
        def context(self):
            return self.logged

    problems = [Logged(seed, 2) for seed in range(200)]
    for problem in problems:
        problem.stretch, problem.logged = torch.ones(2).double(), problem.centres.clone()
    problems[33].logged[0, 1] = 9999
    with pytest.warns(ConvergenceWarning, match=r"Member 33 of the list.*\[0, 1\] is 9999"):
        network = train_initializer(problems, SMALL, max_steps=120)
    x, _ = network.predict(problems[:20], EVEN)
    assert (x - torch.stack([EVEN @ one.centres for one in problems[:20]])).abs().mean() < 0.08


def test_an_offset_hides_no_signal_and_rounding_is_none():
    signal = normal(100, 1)
    rounded = torch.where(signal > 0, 0.1, np.nextafter(np.float32(0.1), 1)).double()
    rows = torch.cat([1e7 + signal, rounded, 1e7 + (signal > 0).double()], 1)
    features = ContextEncoder.fitted({"context()": (3,)}, rows, rows[:0])(rows)
    assert features.std(0, correction=0).tolist() == pytest.approx([1, 0, 1])


def test_members_that_differ_only_in_their_bounds_are_refused():
    problems = [Wells(constraint=prox.Box(0, 1 + k / 10)) for k in range(20)]
    with pytest.raises(InputError, match=r"their contexts do not.*bounds"):
        train_initializer(problems, SMALL)


@pytest.mark.parametrize("same_object", [True, False])
def test_a_sampler_that_refills_is_refused(same_object):
    kept = Wells()

    def sampler(generator):
        problem = kept if same_object else Wells()
        problem.centres = kept.centres.normal_(generator=generator)
        return problem

    with pytest.raises(InputError, match="changes problems that it gave earlier"):
        train_initializer(sampler, SMALL)


def test_validation_prefers_points_at_their_targets_to_a_lucky_spacing():
    def front(places):
        return torch.stack([places.square(), (1 - places).square()], 1)

    even = torch.linspace(0, 1, 8).double()
    crowded = 0.5 + (even - 0.5) * (0.6 + 0.8 * (even - 0.5).abs())
    assert volume(front(crowded)) > volume(front(even))
    exact, lucky = scores(torch.stack([front(even), front(crowded)])[:, None])
    assert exact < lucky - 0.01


def test_a_long_x_keeps_to_the_memory():
    class Long(AnySize):
        def context(self):
            return self.centres

    with pytest.raises(InputError, match=r"network of this size needs.*memory_gb"):
        train_initializer(Sampler(Long, size=3000), SMALL, memory_gb=0.2, max_seconds=3)


def test_an_overflowing_loss_is_a_failure_and_saves_nothing(tmp_path):
    chosen = TrainingSettings(kind="paper", loss="L2", layers=30, learning_rate=1e3, batch_size=2)
    with pytest.raises(InputError, match=r"Training failed: the loss L2 overflowed"):
        train_initializer(Quadratic.random(3).float(), chosen, max_steps=4, output_dir=tmp_path)
    assert not (tmp_path / "initializer.safetensors").exists()


@pytest.mark.parametrize("kind", ["amortized", "conditioned"])
@scored()
def test_a_logger_gets_the_curves_and_the_settings(kind, tmp_path):
    chosen, logger = TrainingSettings(kind=kind, layers=1, validate_every=2), CSVLogger(tmp_path)
    train_initializer([Wells()], chosen, max_steps=5, output_dir=tmp_path, logger=logger)
    curves = pd.read_csv(tmp_path / "curves.csv").set_index("step")
    logged = pd.read_csv(f"{logger.log_dir}/metrics.csv").groupby("step").last()
    pd.testing.assert_frame_equal(logged, curves, check_like=True)
    assert logger.experiment.hparams["kind"] == kind
