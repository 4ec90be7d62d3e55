import csv
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from torch import nn

from benchmarks.problems.labelled import area_under_curve, changed_labels
from gmoba_torch import InputError, solve
from gmoba_torch.core.devices import seeded
from gmoba_torch.problems import LabelCleaning, Mixture
from gmoba_torch.problems.mixture import read_corpora

PROSE = "the café opens at nine, and the garden closes at dusk. " * 60
DIGITS = " ".join(str(7**k % 9973) for k in range(600))


def test_cleaning_with_a_network():
    pixels, labels = load_digits(return_X_y=True)
    random = np.random.default_rng(0)
    train, trusted, test = np.split(random.permutation(len(labels)), [800, 1000])
    given, images = changed_labels(labels[train], 0.5, random), pixels.reshape(-1, 8, 8) / 16
    with seeded(0):
        network = nn.Sequential(nn.Flatten(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
    problem = LabelCleaning(
        (images[train], given),
        [(images[trusted], labels[trusted])],
        [(images[test], labels[test])],
        model=network,
        optimizer=lambda parameters: torch.optim.Adam(parameters, 0.02),
        reference_steps=50,
    )
    front = solve(problem, max_steps=400)
    report, wrong = problem.report(front), given != labels[train]
    assert report["test accuracy after"] > max(0.9, report["test accuracy before"] + 0.1)
    weights = [row["weight"] for row in sorted(problem.suspects(front), key=lambda r: r["row"])]
    assert roc_auc_score(~wrong, weights) > 0.98
    assert area_under_curve(~wrong, weights) == pytest.approx(roc_auc_score(~wrong, weights))
    with pytest.raises(InputError, match="10 logits"):
        LabelCleaning((pixels, labels), [(pixels, labels)], model=nn.Linear(64, 3))


def test_a_mixture_of_the_users_files(command):
    Path("récit 1.txt").write_bytes(PROSE.encode("utf-16"))
    Path("digits.jsonl").write_text("\n".join(json.dumps({"text": DIGITS}) for _ in range(2)))
    Path("goal.txt").write_text(PROSE[7:], encoding="utf-8")
    files = "problem.sources=[récit 1.txt,digits.jsonl]", "problem.goals=[goal.txt]"
    small = "problem.context=8", "problem.batch_size=4", "max_steps=40"
    command("evaluate", "problem=mixture", *files, *small, "output_dir=out")
    (shares,) = csv.DictReader(Path("out/shares.csv").read_text(encoding="utf-8").splitlines())
    (held_out,) = csv.DictReader(Path("out/test_objectives.csv").read_text().splitlines())
    assert float(shares["share of récit 1"]) > 0.6
    assert float(held_out["loss on goal"]) < float(held_out["untuned loss on goal"])
    assert Path("out/shares.png").exists()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_encodings_are_read_rightly(encoding, tmp_path):
    (tmp_path / "a.txt").write_bytes("é\r\nß".encode(encoding))
    assert read_corpora("sources", tmp_path / "a.txt", "text") == {"a": "é\nß"}


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.txt", None, "no text file"),
        ("a.txt", b" \n", "holds no text"),
        ("a.txt", b"short", "needs 33"),
        ("a.txt", PROSE.encode("latin-1"), "Line 1 .* not UTF-8"),
        ("a.jsonl", b'{"body": "x"}', r"keys are \['body'\]"),
        ("a.jsonl", b'"x"\n{', "Line 2"),
        ("a.jsonl", b'"x"\n"\\ud83d"', "Line 2 .* lone surrogate"),
    ],
)
def test_bad_sources(name, content, cause, tmp_path):
    good = tmp_path / "good.txt"
    good.write_text(DIGITS)
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        Mixture([good, tmp_path / name], [good])


def test_models_that_cannot_be_used(tmp_path):
    with pytest.raises(InputError, match="Cannot load"):
        Mixture(model=str(tmp_path))
    huge = {"model_type": "gpt2", "n_embd": 2**18, "n_head": 2, "n_layer": 2}
    (tmp_path / "config.json").write_text(json.dumps(huge))
    with pytest.raises(InputError, match=r"needs about .* GB"):
        Mixture(model=str(tmp_path))


@pytest.mark.filterwarnings("ignore::gmoba_torch.ConvergenceWarning")
def test_distilgpt2_with_lora(tmp_path):
    from huggingface_hub import hf_hub_download

    try:
        hf_hub_download("distilbert/distilgpt2", "model.safetensors")
    except Exception as error:
        pytest.skip(f"distilbert/distilgpt2 cannot be had: {error}")
    files = [tmp_path / "prose.txt", tmp_path / "digits.txt"]
    for file, text in zip(files, (PROSE, DIGITS), strict=True):
        file.write_text(text, encoding="utf-8")
    problem = Mixture(files, files[:1], "distilbert/distilgpt2", context=6, batch_size=2)
    problem.measure_batches = 2
    front = solve(problem, max_steps=6)
    assert all("lora" in name for name in front.y)
    assert problem.shares(front)[0, 0] > 0.5
    assert front.objectives[0, 0] < front.untuned[0]


def tiny_model(folder, kind, *, tokenizer=True):
    """A model with random weights, whose tokenizer begins each text with token 0."""
    import tokenizers
    import transformers

    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "vocab_size": 256}
    config = transformers.AutoConfig.for_model(kind, **sizes)
    transformers.AutoModelForCausalLM.from_config(config).save_pretrained(folder)
    if tokenizer:
        words = {word: k for k, word in enumerate(["<s>", "?", "a", "b", "c", "the"])}
        core = tokenizers.Tokenizer(tokenizers.models.WordLevel(words, "?"))
        core.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
        core.post_processor = tokenizers.processors.TemplateProcessing("<s> $A", None, [("<s>", 0)])
        transformers.PreTrainedTokenizerFast(
            tokenizer_object=core, bos_token="<s>"
        ).save_pretrained(folder)
    return str(folder)


def test_a_model_gets_what_it_was_trained_on_or_is_refused(tmp_path):
    with pytest.raises(InputError, match="not a causal"):
        Mixture(model=tiny_model(tmp_path / "masked", "bert"))
    with pytest.raises(InputError, match="tokenizer"):
        Mixture(model=tiny_model(tmp_path / "bare", "gpt2", tokenizer=False))
    problem, seen = Mixture(model=tiny_model(tmp_path / "first", "llama"), context=4), []
    problem.model.module.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    problem.lower(*problem.untuned_point(), next(iter(problem.lower_loader)))
    assert (seen[0][:, 0] == 0).all()
    assert (seen[0][:, 1:] > 0).all()
