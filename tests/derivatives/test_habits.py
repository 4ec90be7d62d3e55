"""PyTorch habits that break derivatives. None may give a point that is converged and wrong."""

import dataclasses
import gc
import importlib
import random
import sys
import warnings
from collections import UserDict, namedtuple
from types import MappingProxyType, SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd.function import once_differentiable
from torch.utils import data

from gmoba_torch import FORUM, GMOBA, ConvergenceWarning, Front, InputError, prox, solve
from gmoba_torch.core.devices import seeded
from gmoba_torch.derivatives.checks import mismatches
from gmoba_torch.derivatives.minibatches import BatchStream
from gmoba_torch.derivatives.starts import given_starts
from gmoba_torch.l2o.training import TrainingSettings, train_initializer
from gmoba_torch.methods import AdaptiveGMOBA
from gmoba_torch.optim import GMOBAOptimizer
from tests.support import known
from tests.support.fronts import assert_on_front, wells
from tests.support.known import Given, follow, normal
from tests.support.networks import Checkpointed, Tuning


def function(name, backward):
    def forward(ctx, y):
        ctx.save_for_backward(y)
        return y.cosh()

    methods = {"forward": staticmethod(forward), "backward": staticmethod(backward)}
    return type(name, (torch.autograd.Function,), methods).apply


ONCE = function("Once", once_differentiable(lambda ctx, g: g * ctx.saved_tensors[0].sinh()))
BY_NUMPY = function(
    "ByNumpy", lambda ctx, g: torch.tensor((g * ctx.saved_tensors[0].sinh()).detach().numpy())
)
FROZEN = function("Frozen", lambda ctx, g: g * ctx.saved_tensors[0].detach().sinh())
DOUBLED = function("Doubled", lambda ctx, g: 2 * g * ctx.saved_tensors[0].sinh())


def distances(y):
    return torch.cdist(y[None], y.new_full((1, len(y)), 9.0), p=3)


@pytest.mark.parametrize(
    ("operation", "name"), [(ONCE, "Once"), (BY_NUMPY, "ByNumpy"), (distances, "cdist")]
)
def test_an_operation_without_a_second_derivative_is_named(operation, name):
    def lower(x, y):
        return follow(x, y) + operation(y).sum()

    x, y = (normal(2).requires_grad_() for _ in range(2))
    for attempt in (
        lambda: solve(Given(wells, lower, 2), 2),
        lambda: train_initializer(Given(wells, lower, 2), TrainingSettings(layers=2), max_steps=1),
        lambda: GMOBAOptimizer([x], [y], 0.1, 0.1, 0.1).step(lambda: (wells(x, y), lower(x, y))),
    ):
        with pytest.raises(InputError, match=f"{name}.*lower_optimizer"):
            attempt()


def test_such_an_operation_may_act_on_x_alone():
    assert solve(Given(wells, lambda x, y: follow(ONCE(x) + x, y)), 3).converged.all()


def hooked(y):
    y = y * 1
    if y.requires_grad:
        y.register_hook(lambda g: g * 0.9)
    return y


FAULTS = {
    "detach": (
        lambda x, y: [wells(x, y)[0], (y.detach() - 2).square().sum() + x @ x],
        follow,
        "F2",
    ),
    "item": (lambda x, y: [wells(x, y)[0] + 0.1 * x[0].item(), wells(x, y)[1]], follow, "F1"),
    "hook": (lambda x, y: [v + 0.1 * x @ x for v in wells(x, hooked(y))], follow, "F1"),
    "wrong backward": (
        wells,
        lambda x, y: follow(x, y) + 0.1 * DOUBLED(y).sum(),
        "gradient of lower",
    ),
    "frozen backward": (
        wells,
        lambda x, y: follow(x, y) + 0.1 * FROZEN(y).sum(),
        "second derivatives",
    ),
    "x.data": (wells, lambda x, y: follow((x + x.data) / 2, y), "second derivatives"),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", [None, GMOBA(0.1, 0.4, 0.4)], ids=["default", "gmoba"])
@pytest.mark.parametrize("fault", FAULTS)
def test_wrong_derivatives_are_never_converged(fault, method, dtype):
    upper, lower, culprit = FAULTS[fault]
    problem = Given(upper, lower, 2, dtype=dtype, constraint=prox.Box(-5, 1.5))
    with pytest.warns(ConvergenceWarning):
        front = solve(
            problem, 3, method=method, max_steps=300, max_evaluations=40_000, batching="loop"
        )
    assert not front.converged.any()
    assert culprit in front.messages[front.status.index("derivative_mismatch")]


def test_the_check_can_be_turned_off():
    problem = Given(lambda x, y: [((y.round() - y).detach() + y - 2).square().sum()], follow)
    assert solve(problem, 2, method=GMOBA(0.1, 0.5, 0.5), check_derivatives=False).converged.all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "value",
    [
        lambda x, y: y.relu() + x.abs(),
        lambda x, y: (y - 1e-7).clamp_max(0) + (y + 3e-3).relu(),
        lambda x, y: x.sqrt() + x**0.9,
        lambda x, y: (y + 1e-17).clamp_min(1e-30) ** 0.25,
        lambda x, y: (y + 1e-12).abs() ** 0.8,
        lambda x, y: 1e6 + y.sin(),
        lambda x, y: (1e4 + y) - 1e4,
        lambda x, y: (300 * y).sin() + y**3,
        lambda x, y: (y.float() + 1).exp(),
    ],
)
def test_kinks_bounds_and_rounding_raise_no_alarm(value, dtype):
    problem = Given(
        lambda x, y: [value(x, y).sum()], follow, 3, dtype=dtype, constraint=prox.Box(0, 1)
    )
    x = torch.cat([torch.zeros(1, 3), normal(20, 3).sigmoid()]).to(dtype)
    assert not mismatches(*given_starts(problem, x, x)).any()


def test_complex_variables_are_refused():
    with pytest.raises(InputError, match="view_as_real"):
        solve(Given(wells, follow, dtype=torch.complex128))


def old_weight_norm(layer):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return nn.utils.weight_norm(layer)


def scripted(module):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return torch.jit.script(module)


@pytest.mark.parametrize("wrapper", ["checkpoint", "reentrant", "script", "compile"])
def test_wrapped_modules_give_the_plain_front(wrapper):
    def front(kind):
        with seeded(0):
            module = Checkpointed({"checkpoint": False, "reentrant": True}.get(kind))
        if kind in ("script", "compile"):
            plain = nn.Sequential(module.first, module.last).double()
            module = (
                scripted(plain) if kind == "script" else torch.compile(plain, backend="aot_eager")
            )
        problem = Tuning(module)
        found = solve(problem, 3, tol=1e-5)
        assert found.converged.all()
        return found.objectives, problem.model.build(found.point(1)[1])(normal(2, 4))

    torch.testing.assert_close(front(wrapper), front("plain"), atol=1e-3, rtol=0)


@pytest.mark.parametrize("normalise", [old_weight_norm, nn.utils.parametrizations.weight_norm])
def test_weight_norm_is_right_or_not_converged(normalise):
    with seeded(0):
        problem = Tuning(normalise(nn.Linear(4, 1).double()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        front = solve(problem, 3, max_steps=60)
    _, y = front.point(1)
    torch.testing.assert_close(problem.model.build(y)(normal(2, 4)), problem.model(y, normal(2, 4)))
    oracle, x, y = given_starts(problem, front.x, front.y)
    along = torch.ones_like(y)
    local, ahead = oracle.at(x, y), oracle.at(x, y + 1e-7 * along)
    difference = (ahead.lower_gradient - local.lower_gradient) / 1e-7
    right = torch.allclose(local.product(along[:, None])[:, 0], difference, atol=1e-4)
    assert front.converged.any() == right


@pytest.mark.parametrize("batching", ["loop", "auto"])
def test_a_compiled_lower_loss(batching):
    problem = known.curved()
    plain = problem.lower
    problem.lower = torch.compile(plain, backend="aot_eager")
    front = solve(problem, 3, batching=batching)
    problem.lower = plain
    assert front.converged.all()
    assert known.independent_stationarity(problem, *front.point(1)) < 1.1e-4


Pair = namedtuple("Pair", ["first", "rest"])


@pytest.mark.parametrize("pack", [tuple, list, nn.ParameterList, lambda parts: Pair(*parts)])
def test_variables_in_sequences(pack, tmp_path):
    problem = Given(
        lambda x, y: wells(x, torch.cat(list(y))),
        lambda x, y: follow(x[0], y[0]) + follow(x[1], y[1]),
        constraint=[None, prox.Box(1.2, 5)],
    )
    problem.initial_point = lambda _: [pack([torch.zeros(1), torch.zeros(2)]) for _ in "xy"]
    solve(problem, 3).save(tmp_path / "front")
    front = solve(problem, init=Front.load(tmp_path / "front"))
    assert front.converged.all()
    assert [part.min().item() for part in front.x] == pytest.approx([1, 1.2], abs=0.01)


@dataclasses.dataclass(frozen=True, slots=True)
class Record:
    rows: torch.Tensor


@pytest.mark.parametrize(
    ("pack", "unpack"),
    [
        (lambda t: UserDict(rows=t), lambda b: b["rows"]),
        (lambda t: MappingProxyType({"rows": t}), lambda b: b["rows"]),
        (lambda t: SimpleNamespace(name="a", inner=[Record(t)]), lambda b: b.inner[0].rows),
        (lambda t: Pair("a", t), lambda b: b.rest),
    ],
)
def test_batches_in_any_container(pack, unpack):
    rows = normal(9, 2).float()
    batches = [pack(rows[:8]), pack(rows[8:])]

    def upper(x, y, batch):
        return [(unpack(batch) @ torch.eye(2).double() - y).square().mean()]

    front = solve(Given(upper, follow, 2, upper_loader=batches), 1, method=AdaptiveGMOBA())
    torch.testing.assert_close(front.x[0].float(), rows.mean(0), atol=1e-3, rtol=0)
    assert unpack(batches[0]).dtype == torch.float32


@pytest.mark.parametrize("method", [None, GMOBA(0.1, 0.4, 0.4), FORUM()])
def test_autocast_and_tf32_are_turned_off_inside(method):
    seen = set()

    def lower(x, y):
        seen.add((torch.get_float32_matmul_precision(), torch.backends.cudnn.allow_tf32))
        return follow(x, y @ torch.eye(2))

    torch.set_float32_matmul_precision("high")
    try:
        with torch.autocast("cpu", torch.bfloat16):
            assert_on_front(solve(Given(wells, lower, 2, dtype=torch.float32), 3, method=method))
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == {("highest", False)}


def test_the_optimizer_under_mixed_precision():
    x, y = (torch.ones(2, requires_grad=True) for _ in range(2))
    optimizer, scaler = GMOBAOptimizer([x], [y], 0.1, 0.1, 0.1), torch.amp.GradScaler("cpu")

    def closure():
        return wells(x, y @ torch.eye(2)), follow(x, 2 * y @ torch.eye(2))

    with torch.autocast("cpu", torch.bfloat16):
        optimizer.step(closure)
    assert y.tolist() == pytest.approx([0.8, 0.8])
    scaler.scale(torch.ones(()))
    with pytest.raises(InputError, match="GradScaler"):
        scaler.step(optimizer, closure)


class Shuffler:
    def __init__(self, shuffle):
        self.generator, self.shuffle = np.random.default_rng(), shuffle

    def __iter__(self):
        self.order = list(range(24))
        (self.shuffle or self.generator.shuffle)(self.order)
        return (self.order[start : start + 8] for start in (0, 8, 16))


ROWS = torch.arange(24)
LOADERS = {
    "batch sampler": lambda: {
        "batch_sampler": data.BatchSampler(
            data.RandomSampler(ROWS, generator=torch.Generator()), 8, False
        )
    },
    "distributed": lambda: {"sampler": data.DistributedSampler(ROWS, 1, 0), "batch_size": 8},
    "workers": lambda: {
        "batch_size": 8,
        "shuffle": True,
        "num_workers": 1,
        "persistent_workers": True,
    },
    "numpy": lambda: {"batch_sampler": Shuffler(None)},
    "global numpy": lambda: {"batch_sampler": Shuffler(np.random.shuffle)},
    "python": lambda: {"batch_sampler": Shuffler(random.shuffle)},
}


@pytest.mark.parametrize("name", LOADERS)
def test_loaders_are_seeded_reshuffled_and_independent(name):
    loader, before = data.DataLoader(ROWS, **LOADERS[name]()), random.getstate()
    streams = [BatchStream(loader, seed, torch.empty(0), 1) for seed in (0, 0, 1)]
    drawn = [[stream.batch(k) for stream in streams] for k in range(6)]
    first, same, other = (torch.cat(batches).view(2, 24) for batches in zip(*drawn, strict=True))
    assert torch.equal(first, same)
    assert not torch.equal(first, other)
    assert not torch.equal(*first)
    assert torch.equal(other.sort(1).values, ROWS.expand(2, -1))
    assert random.getstate() == before or name == "workers"


def test_a_long_run_cannot_free_none(quadratic):
    # Any torch.optim optimizer imports the compiler, whose stance is then set in each step.
    importlib.import_module("torch._dynamo")
    counts = []
    for _ in range(2):
        solve(quadratic, 2, method=GMOBA(), tol=0, max_steps=200)
        gc.collect()
        counts.append(sys.getrefcount(None))
    assert counts[1] > counts[0] - 200
