"""What users do around the twin update. Each result is compared with a plain run's."""

import copy
import io
import itertools
import random
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict
from torch.optim import lr_scheduler

from gmoba_torch import ConvergenceWarning, InputError, ModuleVariable, TwinGMOBA, solve
from gmoba_torch.core.devices import seeded
from gmoba_torch.optim import TwinOptimizer
from tests.support.known import Given, follow
from tests.support.networks import QUIET, Sources, mlp, trained
from tests.support.own_loop import ADAM, INPUTS, JUNK, TARGETS, build, fit, loss


def errors(network, rows=slice(None)):
    return (network(INPUTS[rows]) - TARGETS[rows] * (1 - 2 * JUNK[rows, None])).square()


def goal(network):
    return (network(INPUTS) - TARGETS).square().mean()


def run(optimizer, lower, upper=lambda network: [goal(network)], steps=60):
    for _ in range(steps):
        optimizer.loss(lower, upper).backward()
        optimizer.step()
        optimizer.zero_grad()


def weighted(logits, network, rows=slice(None)):
    return (logits.softmax(0)[JUNK[rows], None] * errors(network, rows)).mean()


@pytest.mark.parametrize("held_as", ["attribute", "list", "parameter", "buffer"])
@pytest.mark.parametrize("own_twin", [False, True])
def test_x_inside_the_network(held_as, own_twin):
    model = build()[0].model
    logits = torch.zeros(2, requires_grad=True)
    logits = nn.Parameter(logits) if held_as == "parameter" else logits
    if held_as == "buffer":
        model.register_buffer("x", logits)
    else:
        model.x = [logits] if held_as == "list" else logits
    twin = copy.deepcopy(model) if own_twin else None
    optimizer = TwinOptimizer([logits], model, ADAM, every=6, twin=twin)
    run(optimizer, lambda net: weighted(net.x[0] if held_as == "list" else net.x, net))
    torch.testing.assert_close(logits.detach(), fit(*build()))


@pytest.mark.parametrize("form", ["masked mean", "one tensor", "root"])
def test_a_goal_that_is_undefined_on_some_batches(form):
    def tuned(broken):
        optimizer, logits = build()

        def upper(network):
            mask = torch.full((32,), not (broken and optimizer.loss_count % 2))
            each = (network(INPUTS) - TARGETS).square()[:, 0]
            if form == "one tensor":
                masks = torch.stack([torch.ones(32), mask])
                return (masks * each).sum(1) / masks.sum(1)
            if form == "root":  # finite, with no finite gradient
                return each.mean(), ((each * mask).mean().square()).sqrt()
            return each.mean(), each[mask].mean()

        for optimizer.loss_count in range(20):
            run(optimizer, partial(weighted, logits), upper, 3)
        return logits.softmax(0)[0].item()

    with pytest.warns(ConvergenceWarning, match="objective 2, as a mean") as caught:
        share = tuned(broken=True)
    assert len(caught) == 1
    assert share == pytest.approx(tuned(broken=False), abs=0.03)


RANDOM = np.random.default_rng(0)
DRAWS = {
    "numpy": lambda: np.random.permutation(32)[:16],
    "a generator": lambda: RANDOM.permutation(32)[:16],
    "python": lambda: random.sample(range(32), 16),
}


@pytest.mark.parametrize("name", DRAWS)
@pytest.mark.filterwarnings("error")
def test_rows_drawn_inside_lower(name):
    draw, (optimizer, logits) = DRAWS[name], build()
    with seeded(0):
        run(optimizer, lambda net: weighted(logits, net, torch.as_tensor(draw())), steps=90)
        problem = Sources(mlp(), ADAM, loaders=False)
    problem.lower = lambda x, y: Sources.lower(problem, x, y, torch.as_tensor(draw()))
    assert logits.softmax(0)[0] > 0.9
    assert solve(problem, max_steps=100).x.softmax(1)[0, 0] > 0.75


def test_an_iterator_inside_lower_is_reported():
    (optimizer, logits), rows = build(), itertools.cycle([slice(16), slice(16, None)])
    with pytest.warns(ConvergenceWarning, match="twins see different data"):
        run(optimizer, lambda net: weighted(logits, net, next(rows)), steps=6)


def test_a_model_that_lower_does_not_call_is_refused():
    optimizer, logits = build()
    with pytest.raises(InputError, match="ignores the module"):
        run(optimizer, lambda net: weighted(logits, optimizer.model))


def test_later_changes_to_the_model_reach_the_twin():
    optimizer, logits = build(lambda module: module, nn.Dropout(0.5))
    weights = copy.deepcopy(optimizer.model.state_dict())
    for parameter in optimizer.twin.parameters():
        nn.init.zeros_(parameter)
    optimizer.model.eval().load_state_dict(weights)
    torch.testing.assert_close(fit(optimizer, logits), fit(*build()))


@pytest.mark.parametrize("size", [1e-6, 1.0, 1e5])
def test_goals_of_any_size_under_a_scaler(size):
    (optimizer, logits), scaler = build(), torch.amp.GradScaler("cpu")
    for _ in range(60):
        with torch.autocast("cpu", torch.float16):
            value = optimizer.loss(partial(weighted, logits), lambda net: [size * goal(net)])
        scaler.scale(value).backward()
        scaler.step(optimizer)
        scaler.update()
        optimizer.zero_grad()
    plain = fit(*build())
    torch.testing.assert_close(logits.softmax(0), plain.softmax(0), atol=0.02, rtol=0)


SCHEDULERS = {
    "plateau": partial(lr_scheduler.ReduceLROnPlateau, patience=0, threshold=0.5, factor=0.99),
    "one cycle": partial(lr_scheduler.OneCycleLR, max_lr=0.05, total_steps=60),
    "cyclic": partial(lr_scheduler.CyclicLR, base_lr=0.01, max_lr=0.03, step_size_up=10),
    "numpy": partial(lr_scheduler.LambdaLR, lr_lambda=lambda k: np.cos(k / 100)),
    "sequence": lambda o: lr_scheduler.SequentialLR(
        o, [lr_scheduler.LinearLR(o), torch.optim.swa_utils.SWALR(o, 0.01)], [5]
    ),
}


def scheduled(name, parameters):
    optimizer = ADAM(parameters)
    return optimizer, SCHEDULERS[name](optimizer)


@pytest.mark.parametrize("name", SCHEDULERS)
@QUIET
def test_any_scheduler_below(name, tmp_path):
    model, logits = build()[0].model, nn.Parameter(torch.zeros(2))
    optimizer = TwinOptimizer([logits], model, partial(scheduled, name), every=6)
    assert fit(optimizer, logits).softmax(0)[0] > 0.9
    assert optimizer.param_groups[1]["lr"] != 0.02
    torch.save(optimizer.state_dict(), stream := io.BytesIO())
    optimizer.load_state_dict(torch.load(io.BytesIO(stream.getvalue()), weights_only=True))

    def interrupt(state):
        if state.iteration == 75:
            raise KeyboardInterrupt

    problem = Sources(model, partial(scheduled, name), loaders=False)
    options = {"max_steps": 60, "method": TwinGMOBA(tuning=1.2)}
    solve(problem, callback=interrupt, checkpoint=tmp_path / "run", **options)
    resumed = solve(problem, resume=True, checkpoint=tmp_path / "run", **options)
    torch.testing.assert_close(resumed.y, solve(problem, **options).y, atol=0, rtol=0)


def test_a_state_that_could_not_be_loaded_is_not_written(tmp_path):
    def make(parameters):
        return torch.optim.SGD([{"params": parameters, "note": slice(1)}], 0.1)

    problem = trained(Given(lambda x, y: [y.sum()], follow), make)
    with pytest.raises(InputError, match="not plain data"):
        solve(problem, checkpoint=tmp_path / "run")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["one cycle", "cyclic", "numpy"])
def test_a_scheduler_on_the_optimizer_itself(name):
    optimizer, logits = build()
    scheduler = SCHEDULERS[name](optimizer)
    for _ in range(59):
        fit(optimizer, logits, 1)
        scheduler.step()
    assert logits.softmax(0)[0] > 0.9


def test_a_new_group_trains_and_a_copy_continues():
    model, logits = build()[0].model, nn.Parameter(torch.zeros(2))
    model[0].requires_grad_(False)
    optimizer = TwinOptimizer([logits], model, ADAM, every=6)
    fit(optimizer, logits, 4)
    before = model[0].requires_grad_().weight.clone()
    optimizer.add_param_group({"params": model[0].parameters()})
    copied, its_logits = copy.deepcopy((optimizer, logits))
    assert torch.equal(fit(copied, its_logits), fit(optimizer, logits))
    assert logits.softmax(0)[0] > 0.9
    assert not torch.equal(before, model[0].weight)
    more = nn.Parameter(torch.zeros(2))
    optimizer.add_param_group({"params": [more]})
    run(optimizer, lambda net: weighted(logits + more, net), steps=12)
    assert more.any()
    with pytest.raises(InputError, match=r"Use optimizer\.state_dict"):
        get_optimizer_state_dict(model, optimizer)
    assert loss(optimizer, logits).isfinite()


def test_an_optimizer_may_write_to_its_gradients():
    class Sum(Given):
        def initial_point(self, generator):
            return torch.ones(1), {"a": torch.zeros(1), "b": torch.zeros(1)}

    make = partial(torch.optim.SGD, lr=0.01, momentum=0.9, nesterov=True, foreach=True)
    problem = Sum(lambda x, y: [x.sum() * 0 + 0 * y["a"]], lambda x, y: follow(x, y["a"] + y["b"]))
    own = {name: t.requires_grad_() for name, t in problem.initial_point(None)[1].items()}
    plain = make(own.values())
    for _ in range(3):
        plain.zero_grad()
        problem.lower(torch.ones(1), own).backward()
        plain.step()
    torch.testing.assert_close(solve(trained(problem, make), max_steps=3).point(0)[1], own)


@pytest.mark.parametrize("trains", [True, False, None], ids=["train()", "frozen", "never ran"])
def test_batch_norm_that_arrives_in_evaluation_mode(trains):
    variable = ModuleVariable(nn.Sequential(nn.BatchNorm1d(4), nn.Linear(4, 1)).eval())
    if trains is not None:
        variable.train(trains)(variable.initial(), INPUTS)
    variable.eval().module[0].reset_running_stats()
    built = variable.build(variable.initial(), 5 + INPUTS)
    expected = torch.zeros(4) if trains is False else 5 + INPUTS.mean(0)
    torch.testing.assert_close(built[0].running_mean, expected)
