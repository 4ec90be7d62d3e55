"""Two sources teach the goal, and the last one teaches its opposite."""

import json

import peft
import pytest
import pytorch_lightning as pl
import torch
import transformers
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from gmoba_torch import InputError
from gmoba_torch.integrations.lightning import SourceWeights
from gmoba_torch.integrations.transformers import SourceWeightsMixin
from tests.support.known import normal
from tests.support.processes import FIXTURES, TORCHRUN, python

pytestmark = pytest.mark.filterwarnings("ignore")
NAMES = ["a", "b", "junk"]
INPUTS, SOURCES = normal(240, 4).float(), torch.arange(240) % 3
ROWS = TensorDataset(INPUTS, INPUTS[:, 0] * (1 - 2 * (SOURCES == 2)), SOURCES)


def errors(module, batch):
    return (module.network(batch[0])[:, 0] - batch[1]).square()


class Model(pl.LightningModule):
    def __init__(self, weights):
        super().__init__()
        torch.manual_seed(0)
        self.network = nn.Sequential(nn.Linear(4, 16), nn.ReLU(), nn.Linear(16, 1))
        self.weights = weights

    def training_step(self, batch):
        return self.weights.loss(self, batch)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.01)


def callback():
    goals = DataLoader(TensorDataset(-INPUTS, -INPUTS[:, 0]), 32, shuffle=True)
    return SourceWeights(
        NAMES, lambda m, b: (errors(m, b), b[2]), lambda m, b: errors(m, b).mean(), goals, every=2
    )


def lightning(folder, rows=24, resume=None, **options):
    weights = callback()
    saver = pl.callbacks.ModelCheckpoint(folder, "{epoch}", save_top_k=-1)
    logger = pl.loggers.CSVLogger(folder)
    trainer = pl.Trainer(
        max_epochs=6,
        callbacks=[weights, saver],
        logger=logger,
        enable_progress_bar=False,
        accelerator="cpu",
        **options,
    )
    trainer.fit(Model(weights), DataLoader(ROWS, rows), ckpt_path=resume)
    return weights.shares


def test_lightning_logs_and_resumes_exactly(tmp_path):
    shares = lightning(tmp_path)
    assert shares["junk"] < 0.05
    assert "weight/junk" in next(tmp_path.rglob("metrics.csv")).read_text()
    assert lightning(tmp_path, resume=tmp_path / "epoch=2.ckpt") == shares


def test_lightning_with_mixed_precision_and_accumulation(tmp_path):
    assert lightning(tmp_path, 12, precision="bf16-mixed", accumulate_grad_batches=2)["junk"] < 0.1


def test_source_weights_version_1():
    weights = callback()
    weights.load_state_dict(json.loads((FIXTURES / "source_weights_v1.json").read_text()))
    assert weights.shares["junk"] < 0.05


class Trainer(SourceWeightsMixin, transformers.Trainer):
    pass


def counting(step, source, rows=48):
    texts = [[(first + step * k) % 16 for k in range(8)] for first in range(rows)]
    return [{"input_ids": text, "labels": text, "source": source} for text in texts]


def tiny():
    torch.manual_seed(0)
    config = transformers.GPT2Config(vocab_size=16, n_positions=8, n_embd=32, n_layer=1, n_head=2)
    return transformers.GPT2LMHeadModel(config)


def hugging_face(folder, model, rows=None, kind=Trainer, own=None, **options):
    usual = {
        "max_steps": 40,
        "learning_rate": 0.01,
        "save_steps": 20,
        "logging_steps": 10,
        "per_device_train_batch_size": 12,
    }
    arguments = transformers.TrainingArguments(
        str(folder), use_cpu=True, report_to=[], disable_tqdm=True, **usual | options
    )
    own = (
        {"sources": NAMES, "goals": {"up": counting(1, 0)}, "every": 2} | (own or {})
        if kind is Trainer
        else {}
    )
    rows = rows or counting(1, 0) + counting(1, 1) + counting(-1, 2)
    return kind(model, arguments, train_dataset=rows, eval_dataset=rows, **own)


def test_the_trainer_logs_and_resumes(tmp_path):
    first, second = (hugging_face(tmp_path, tiny()) for _ in range(2))
    first.train()
    assert first.state.log_history[-2]["weight/junk"] == first.shares["junk"] < 0.1
    second.train(str(tmp_path / "checkpoint-20"))
    assert second.shares == pytest.approx(first.shares, abs=1e-4)
    assert first.evaluate()["eval_loss"] > 0


def test_with_equal_weights_it_is_the_plain_trainer(tmp_path):
    options = {"max_steps": 4, "gradient_accumulation_steps": 2, "optim": "sgd", "max_grad_norm": 0}
    ours = hugging_face(tmp_path, tiny(), own={"weights_lr": 1e-12}, **options)
    ours.train()
    plain = hugging_face(tmp_path, tiny(), kind=transformers.Trainer, **options)
    plain.train()
    torch.testing.assert_close(ours.model.state_dict(), plain.model.state_dict())


def test_the_trainer_with_lora_mixed_precision_and_accumulation(tmp_path):
    model = peft.get_peft_model(
        tiny(), peft.LoraConfig(task_type="CAUSAL_LM", target_modules="all-linear")
    )
    trainer = hugging_face(tmp_path, model, bf16=True, gradient_accumulation_steps=2)
    trainer.train()
    assert trainer.shares["junk"] < 0.15


def test_rows_without_a_source_are_refused(tmp_path):
    rows = [{"input_ids": row["input_ids"], "labels": row["labels"]} for row in counting(1, 0)]
    with pytest.raises(InputError, match="no 'source'"):
        hugging_face(tmp_path, tiny(), rows).train()
    with pytest.raises(InputError, match="from 0 to 2"):
        hugging_face(tmp_path, tiny(), counting(1, 3)).train()


def test_two_processes_agree(tmp_path):
    python(*TORCHRUN, "-m", __name__, cwd=tmp_path)
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2))
    assert first == second
    assert all(shares["junk"] < 0.1 for shares in first)


if __name__ == "__main__":
    trainer = hugging_face("out", tiny(), ddp_backend="gloo")
    trainer.train()
    found, rank = [trainer.shares], torch.distributed.get_rank()
    assert torch.distributed.get_world_size() == 2
    found.append(lightning("lightning", 12, devices=2, strategy="ddp"))
    with open(f"{rank}.json", "w") as stream:
        json.dump(found, stream)
