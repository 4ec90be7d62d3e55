import copy
import gc
import io

import pytest
import pytorch_lightning as pl
import torch
from torch import nn

from gmoba_torch import GMOBA, InputError, prox
from gmoba_torch.optim import GMOBAOptimizer
from tests.support import known
from tests.support.known import iterate, normal


def live(problem, steps=(0.05, 0.4, 0.3), **options):
    x, y = (nn.Parameter(0.3 * normal(*shape)) for shape in problem.shapes)
    optimizer = GMOBAOptimizer([x], [y], *steps, **options)
    return x, y, optimizer, lambda: (problem.upper(x, y), problem.lower(x, y))


@pytest.mark.parametrize("m", [1, 2, 3])
@pytest.mark.parametrize("nonsmooth", [False, True])
def test_it_matches_gmoba_step_for_step_under_a_scheduler(m, nonsmooth):
    terms = (
        {"regularizers": [prox.L1(0.1 * i) for i in range(m)], "constraint": prox.Box(-0.7, 0.5)}
        if nonsmooth
        else {}
    )
    problem, method = known.curved(m=m, **terms), GMOBA(lambda k: 0.05 * 0.9**k, 0.4, 0.3)
    x, y, optimizer, closure = live(problem, **terms)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, [lambda k: 0.9**k, lambda k: 1])
    state = method.init(problem, x[None], y[None])
    for _ in range(12):
        losses, _ = optimizer.step(closure)
        scheduler.step()
        state = method.step(problem, state)
        torch.testing.assert_close(
            [x, y, optimizer.state[y]["adjoint"], losses],
            [state.x[0], state.y[0], state.v[0], state.objectives[0]],
        )


@pytest.mark.parametrize("options", [{}, {"momentum": 0.8}, {"momentum": 0.8, "scaling": 0.99}])
def test_a_preference_reaches_the_weighted_minimum(options):
    x, _, optimizer, closure = live(known.two_wells(), preference=[3, 1], **options)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, [lambda k: 0.99**k, lambda k: 1])
    for _ in range(600):
        optimizer.step(closure)
        scheduler.step()
    assert x.item() == pytest.approx(1.25, abs=0.02)


def test_scaling_with_one_objective_is_adam():
    x, y, twin = nn.Parameter(normal(3)), nn.Parameter(normal(1)), nn.Parameter(normal(3))
    ours, adam = (
        GMOBAOptimizer([x], [y], 0.1, 0.1, 0.1, momentum=0.9, scaling=0.999),
        torch.optim.Adam([twin], 0.1),
    )
    for _ in range(10):
        ours.step(lambda: ([x.cosh().sum()], y.square().sum()))
        adam.zero_grad()
        twin.cosh().sum().backward()
        adam.step()
    torch.testing.assert_close(x, twin)


def test_groups_terms_by_parameter_and_unused_parameters():
    fast, slow, unused, y = (nn.Parameter(torch.ones(2)) for _ in range(4))
    frozen = nn.Parameter(torch.ones(2), requires_grad=False)
    groups = [
        {"params": [("fast", fast), ("unused", unused)]},
        {"params": [slow, frozen], "lr": 0.01},
    ]
    optimizer = GMOBAOptimizer(
        groups,
        [y],
        0.1,
        0.5,
        0.5,
        regularizers=[{slow: prox.L1(1.0)}],
        constraint={"fast": prox.Box(0.85, 2)},
    )
    for expected in ([0.9, 0.98, 1, 1], [0.85, 0.96, 1, 1]):
        optimizer.step(lambda: ([(fast + slow + frozen).sum()], y.square().sum()))
        assert [p[0].item() for p in (fast, slow, unused, frozen)] == pytest.approx(expected)


@pytest.mark.parametrize("options", [{}, {"momentum": 0.8, "scaling": 0.99}])
def test_the_state_dict_resumes_exactly(options):
    (x, y, optimizer, closure), (x2, y2, resumed, closure2) = (
        live(known.curved(), **options) for _ in range(2)
    )
    for _ in range(10):
        optimizer.step(closure)
    stream = io.BytesIO()
    torch.save([x, y, optimizer.state_dict()], stream)
    x2.data, y2.data, state = torch.load(io.BytesIO(stream.getvalue()), weights_only=True)
    resumed.load_state_dict(state)
    for _ in range(10):
        optimizer.step(closure)
        resumed.step(closure2)
    assert torch.equal(x, x2)
    assert torch.equal(copy.deepcopy(optimizer).weights, optimizer.weights)


def test_memory_stays_flat():
    _, y, optimizer, closure = live(known.henrion())
    counts = []
    for step in range(2001):
        with torch.no_grad():
            optimizer.step(closure)
        if step in (10, 2000):
            gc.collect()
            counts.append(sum(type(item) is torch.Tensor for item in gc.get_objects()))
    assert counts[1] <= counts[0]
    assert optimizer.state[y]["adjoint"].grad_fn is None
    assert y.item() == pytest.approx(-1.5)


def test_attention_at_the_lower_level():
    layer, x = (
        nn.TransformerEncoderLayer(4, 2, 4, 0.0, batch_first=True),
        nn.Parameter(torch.ones(())),
    )
    optimizer, rows = (
        GMOBAOptimizer([x], layer.parameters(), 0.1, 0.1, 0.1),
        normal(2, 3, 4).float(),
    )
    for _ in range(3):
        optimizer.step(lambda: ([layer(rows)[..., 0].mean()], (layer(rows) - x).square().mean()))
    assert 0 < abs(x.item() - 1) < 1


@pytest.mark.filterwarnings("ignore:.*LeafSpec")
def test_lightning_manual_optimization():
    problem = known.two_wells()

    class Module(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.automatic_optimization = False
            self.x, self.y, self.own, self.closure = live(problem)

        def configure_optimizers(self):
            return self.own

        def training_step(self, batch):
            self.optimizers().step(closure=self.closure)

    module = Module()
    expected = iterate(GMOBA(0.05, 0.4, 0.3), problem, module.x[None], module.y[None], 6).x[0]
    pl.Trainer(max_epochs=1, accelerator="cpu", barebones=True).fit(module, list(range(6)))
    torch.testing.assert_close(module.x, expected)


def test_mistakes_change_nothing():
    x, y, optimizer, _ = live(known.two_wells())
    before = x.detach().clone()
    for closure, cause in [
        (None, "closure"),
        (lambda: x.sum(), "closure"),
        (lambda: ([x.sum()], y), "scalar"),
        (lambda: ([x.sum() * torch.nan], y.sum()), "NaN"),
    ]:
        with pytest.raises(InputError, match=cause):
            optimizer.step(closure)
    assert torch.equal(x, before)
    with pytest.raises(InputError, match="lower_lr"):
        GMOBAOptimizer([x], [y], 0.1, -0.1, 0.1)
    with pytest.raises(InputError, match="one level"):
        GMOBAOptimizer([x], [x], 0.1, 0.1, 0.1)
