"""What learning the sources' weights costs inside a trainer, and on a pretrained model."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from typing import Any

import torch

from benchmarks.harness import averaged, missing
from benchmarks.sections.shared import shared_front
from gmoba_torch.core.devices import make_generator
from gmoba_torch.experiments.timing import Bench, Row
from gmoba_torch.problems import Mixture

PRETRAINED = "distilbert/distilgpt2"
_CONTEXT, _WINDOWS, _WORDS = 16, 1000, 60


def _examples(texts: Any) -> list[list[dict[str, Any]]]:
    """Windows of each text, as a ``Trainer`` takes them."""
    starts = texts.starts(torch.linspace(0, 1, _WINDOWS))
    windows = texts.windows(starts)[:, :-1].view(len(starts), _WINDOWS, -1).tolist()
    return [
        [{"input_ids": w, "labels": w, "source": s} for w in own] for s, own in enumerate(windows)
    ]


def _trainer(bench: Bench, name: str | None, steps: int, rows: int, seed: int) -> dict[str, Row]:
    transformers, peft = import_module("transformers"), import_module("peft")
    data, found = Mixture(model=name, context=_CONTEXT), {}
    learning = {"sources": data.sources, "goals": dict(enumerate(_examples(data.upper_loader)))}
    for label, own in (("plain", {}), ("with the mixin", learning)):
        transformers.set_seed(seed)
        if name is None:
            sizes = {"n_positions": _CONTEXT, "n_embd": 64, "n_layer": 2, "n_head": 2}
            model = transformers.GPT2LMHeadModel(transformers.GPT2Config(vocab_size=256, **sizes))
        else:
            lora = peft.LoraConfig(task_type="CAUSAL_LM", fan_in_fan_out=True)
            model = peft.get_peft_model(
                transformers.AutoModelForCausalLM.from_pretrained(name), lora
            )
        examples = [row for source in _examples(data.lower_loader) for row in source]
        held_out = [row for goal in _examples(data.test) for row in goal[:: _WINDOWS // 50]]
        with _built(bench, model, examples, own, steps, rows, seed) as trainer:
            seconds = bench.once(trainer.train)[0]
            loss = trainer.evaluate(held_out)["eval_loss"]
        found[label] = {"held_out_loss": loss, "seconds": seconds}
    return found


@contextmanager
def _built(
    bench: Bench, model: Any, examples: Any, own: dict[str, Any], steps: int, rows: int, seed: int
) -> Iterator[Any]:
    """A quiet trainer, with the mixin if ``own`` has arguments for it."""
    transformers = import_module("transformers")
    mixin = import_module("gmoba_torch.integrations.transformers").SourceWeightsMixin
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
        kind = type("Trainer", (*[mixin] * bool(own), transformers.Trainer), {})
        yield kind(model, arguments, train_dataset=examples, **own)


def _wrong_labels(bench: Bench, seed: int) -> dict[str, Row]:
    """A small BERT names which of four topics a text is drawn from. The third of three sources
    labels each text with the next topic."""
    transformers, generator = import_module("transformers"), make_generator("topics", seed)
    topics = (1.2 * torch.randn(4, _WORDS, generator=generator)).softmax(1)
    labels = torch.randint(4, (4400,), generator=generator)
    texts = torch.multinomial(topics[labels], _CONTEXT, True, generator=generator).tolist()
    rows = [{"input_ids": t, "labels": int(k)} for t, k in zip(texts, labels, strict=True)]
    goals, test = rows[3000:3200], rows[3200:][: bench.scaled(1200)]
    examples = [
        row | {"source": k % 3, "labels": (row["labels"] + (k % 3 == 2)) % 4}
        for k, row in enumerate(rows[:3000])
    ]
    runs = {
        "plain": (examples, {}),
        "without the wrong source": ([row for row in examples if row["source"] != 2], {}),
        "with the mixin": (examples, {"sources": 3, "goals": goals}),
    }
    sizes = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 1, "num_labels": 4}
    config, found = transformers.BertConfig(vocab_size=_WORDS, num_attention_heads=2, **sizes), {}
    for label, (own_rows, own) in runs.items():
        transformers.set_seed(seed)
        model = transformers.BertForSequenceClassification(config)
        with _built(bench, model, own_rows, own, bench.scaled(240, 2), 24, seed) as trainer:
            seconds, predicted = bench.once(trainer.train)[0], trainer.predict(test)
        accuracy = float((predicted.predictions.argmax(1) == predicted.label_ids).mean())
        share = {"wrong_share": trainer.shares["2"]} if own else {}
        found[label] = {"accuracy": accuracy, **share, "seconds": seconds}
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
    runs = [_wrong_labels(bench, seed) for seed in range(bench.repeats)]
    yield from ({"model": "a small BERT, one source wrong", **row} for row in averaged(runs))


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
