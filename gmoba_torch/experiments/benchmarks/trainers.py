"""What learning the sources' weights costs inside a trainer, and on a pretrained model."""

import tempfile
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from typing import Any

import torch

from gmoba_torch.experiments.benchmarks.harness import Bench, Row, averaged, missing
from gmoba_torch.experiments.benchmarks.shared import shared_front
from gmoba_torch.problems import Mixture

PRETRAINED = "distilbert/distilgpt2"
_CONTEXT, _WINDOWS = 16, 1000


def _examples(texts: Any) -> list[list[dict[str, Any]]]:
    """Windows of each text, as a ``Trainer`` takes them."""
    starts = texts.starts(torch.linspace(0, 1, _WINDOWS))
    windows = texts.windows(starts)[:, :-1].view(len(starts), _WINDOWS, -1).tolist()
    return [
        [{"input_ids": w, "labels": w, "source": s} for w in own] for s, own in enumerate(windows)
    ]


def _trainer(bench: Bench, name: str | None, steps: int, rows: int, seed: int) -> dict[str, Row]:
    transformers, peft = import_module("transformers"), import_module("peft")
    mixin = import_module("gmoba_torch.integrations.transformers").SourceWeightsMixin
    data, found = Mixture(model=name, context=_CONTEXT), {}
    learning = {"sources": data.sources, "goals": dict(enumerate(_examples(data.upper_loader)))}
    for label, bases, own in (("plain", (), {}), ("with the mixin", (mixin,), learning)):
        transformers.set_seed(seed)
        if name is None:
            sizes = {"n_positions": _CONTEXT, "n_embd": 64, "n_layer": 2, "n_head": 2}
            model = transformers.GPT2LMHeadModel(transformers.GPT2Config(vocab_size=256, **sizes))
        else:
            lora = peft.LoraConfig(task_type="CAUSAL_LM", fan_in_fan_out=True)
            model = peft.get_peft_model(
                transformers.AutoModelForCausalLM.from_pretrained(name), lora
            )
        with tempfile.TemporaryDirectory() as folder:
            arguments = transformers.TrainingArguments(
                folder,
                max_steps=steps,
                learning_rate=3e-3,
                per_device_train_batch_size=rows,
                per_device_eval_batch_size=32,
                seed=seed,
                save_strategy="no",
                report_to=[],
                disable_tqdm=True,
                use_cpu=bench.place.type == "cpu",
            )
            examples = [row for source in _examples(data.lower_loader) for row in source]
            kind = type("Trainer", (*bases, transformers.Trainer), {})
            trainer = kind(model, arguments, train_dataset=examples, **own)
            seconds = bench.once(trainer.train)[0]
            held_out = [row for goal in _examples(data.test) for row in goal[:: _WINDOWS // 50]]
            found[label] = {
                "held_out_loss": trainer.evaluate(held_out)["eval_loss"],
                "seconds": seconds,
            }
    return found


def trainers(bench: Bench) -> Iterator[Row]:
    if skipped := missing("transformers", "peft"):
        yield skipped
        return
    cases = [
        ("a small GPT-2 on bytes", None, 200, 20, bench.repeats),
        (PRETRAINED, PRETRAINED, 40, 5, 1),
    ]
    for label, name, steps, rows, seeds in bench.some(cases):
        runs = [_trainer(bench, name, bench.scaled(steps, 2), rows, seed) for seed in range(seeds)]
        yield from ({"model": label, **row} for row in averaged(runs))


def pretrained(bench: Bench) -> Iterator[Row]:
    if skipped := missing("transformers", "peft"):
        yield skipped
        return
    problem, steps = (
        Mixture(model=PRETRAINED, context=8, batch_size=5).to(bench.place),
        bench.scaled(30, 2),
    )
    problem.measure_batches = 1
    plain = bench.once(partial(problem.untuned, steps))[0]
    yield {
        "model": PRETRAINED,
        "steps": steps,
        "trainings": shared_front(problem, steps, 0)[1] / plain,
    }
