import copy
import io
from contextlib import ExitStack, nullcontext
from functools import partial

import pytest
import pytorch_lightning as pl
import torch
import torch.distributed as dist
from torch import nn

from gmoba_torch import InputError, prox, solve
from gmoba_torch.optim import TwinOptimizer
from tests.support.known import two_wells
from tests.support.networks import mlp, trained
from tests.support.own_loop import ADAM, INPUTS, JUNK, TARGETS, build, fit, loss
from tests.support.processes import TORCHRUN, python


def test_it_weighs_junk_down_within_a_constraint():
    assert fit(*build(constraint=prox.Box(-1, 0.5))).tolist() == [0.5, -1]


def test_the_model_trains_on_the_lower_loss_alone():
    optimizer, logits = build(lr=0)
    plain = copy.deepcopy(optimizer.model)
    fit(optimizer, logits, 10)
    adam = ADAM(plain.parameters())
    for _ in range(10):
        adam.zero_grad()
        (0.5 * (plain(INPUTS) - TARGETS * (1 - 2 * JUNK[:, None])).square()).mean().backward()
        adam.step()
    torch.testing.assert_close(optimizer.model.state_dict(), plain.state_dict())


def test_accumulation_equals_one_batch():
    halves = slice(16), slice(16, None)
    torch.testing.assert_close(fit(*build(), 18, halves), fit(*build(), 18), atol=1e-3, rtol=0)


@pytest.mark.parametrize("dtype", [None, torch.bfloat16, torch.float16])
def test_autocast_a_scaler_and_clipping(dtype):
    (optimizer, logits), scaler = build(), torch.amp.GradScaler("cpu", 2.0**20)
    for _ in range(70):
        with nullcontext() if dtype is None else torch.autocast("cpu", dtype):
            value = loss(optimizer, logits)
        scaler.scale(value).backward()
        scaler.unscale_(optimizer)
        for network in (optimizer.model, optimizer.twin):
            nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        scaler.step(optimizer)
        scaler.update()
        optimizer.zero_grad()
    assert logits.softmax(0)[0] > 0.9
    plain = fit(*build(), 70)
    torch.testing.assert_close(logits.softmax(0), plain.softmax(0), atol=0.03, rtol=0)


def test_state_dict_continues_exactly():
    def make():
        return build(lambda module: module, nn.BatchNorm1d(8))

    first, logits = make()
    fit(first, logits, 10)
    stream = io.BytesIO()
    torch.save([first.state_dict(), first.model.state_dict()], stream)
    state, weights = torch.load(io.BytesIO(stream.getvalue()), weights_only=True)
    second, copied = make()
    copied.data.copy_(logits)
    second.model.load_state_dict(weights)
    second.load_state_dict(state)
    assert torch.equal(fit(second, copied, 14), fit(first, logits, 14))


class Module(pl.LightningModule):
    def __init__(self):
        super().__init__()
        optimizer, self.logits = build()
        self.model, self.twin = optimizer.model, optimizer.twin

    def configure_optimizers(self):
        return TwinOptimizer([self.logits], self.model, ADAM, twin=self.twin, every=6)

    def training_step(self, *_):
        return loss(self.optimizers(), self.logits)


@pytest.mark.filterwarnings("ignore")
def test_lightning():
    module = Module()
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    pl.Trainer(accelerator="cpu", max_epochs=1, **quiet).fit(module, range(30))
    torch.testing.assert_close(module.logits.detach(), fit(*build(), 30))


def test_mistakes():
    model = mlp()
    with pytest.raises(InputError, match="separate module"):
        TwinOptimizer([nn.Parameter(torch.ones(1))], model, ADAM, twin=model)
    with pytest.raises(InputError, match="before step"):
        build()[0].step()


def work_on_one_of_two_ranks():
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    dist.init_process_group("gloo")
    rank, mesh = dist.get_rank(), init_device_mesh("cpu", (2,))
    wrappers = nn.parallel.DistributedDataParallel, partial(fully_shard, mesh=mesh)
    found = [fit(*build(wrap), 18, [slice(16 * rank, 16 * rank + 16)]) for wrap in wrappers]
    for wrap in wrappers:
        optimizer, logits = build(wrap)
        for _ in range(18):
            for last, first in enumerate((16 * rank, 16 * rank + 8)):
                with ExitStack() as stack:
                    for network in (optimizer.model, optimizer.twin):
                        if hasattr(network, "set_requires_gradient_sync"):
                            network.set_requires_gradient_sync(bool(last))
                        elif not last:
                            stack.enter_context(network.no_sync())
                    (loss(optimizer, logits, slice(first, first + 8)) / 2).backward()
            optimizer.step()
            optimizer.zero_grad()
        found.append(logits.detach())
    front = solve(trained(two_wells()), 3, max_steps=60, distributed=True)
    torch.save([found, front.x], f"{rank}.pt")
    dist.destroy_process_group()


@pytest.mark.filterwarnings("ignore::gmoba_torch.ConvergenceWarning")
def test_ddp_fsdp_and_solve_on_two_ranks(tmp_path):
    python(*TORCHRUN, "-m", "tests.optim.test_twin_optimizer", cwd=tmp_path)
    alone = [[fit(*build(), 18)] * 4, solve(trained(two_wells()), 3, max_steps=60).x]
    for rank in (0, 1):
        torch.testing.assert_close(torch.load(tmp_path / f"{rank}.pt"), alone, atol=1e-3, rtol=0)


if __name__ == "__main__":
    work_on_one_of_two_ranks()
