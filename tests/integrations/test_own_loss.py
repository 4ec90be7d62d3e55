"""The rule: what is weighed is the trainer's own loss, so equal shares train as without us."""

import datasets
import peft
import pytest
import tokenizers
import torch
import transformers
import trl
from torch import nn
from torch.nn.functional import cross_entropy

from gmoba_torch import InputError
from gmoba_torch.integrations.transformers import SourceWeightsMixin
from gmoba_torch.integrations.weights import SourceEvidence

pytestmark = pytest.mark.filterwarnings("ignore")
NAMES = ["up", "down"]
SIZES = {"vocab_size": 16, "hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}


def texts():
    def row(k):
        text = [(k + (1 - 2 * (k % 2)) * j) % 13 + 3 for j in range(6)]
        return {"input_ids": text, "labels": text, "source": NAMES[k % 2]}

    return [row(k) for k in range(24)]


def classes():
    return [row | {"labels": int(k % 5 == 0)} for k, row in enumerate(texts())]


def causal():
    config = transformers.GPT2Config(vocab_size=16, n_embd=16, n_layer=1, n_head=2, n_positions=16)
    return transformers.GPT2LMHeadModel(config)


def classifier():
    return transformers.BertForSequenceClassification(
        transformers.BertConfig(**SIZES, intermediate_size=16)
    )


def encoder_decoder():
    sizes = {
        f"{side}coder_{name}": n
        for side in ("en", "de")
        for name, n in (("layers", 1), ("attention_heads", 2), ("ffn_dim", 16))
    }
    return transformers.BartForConditionalGeneration(
        transformers.BartConfig(vocab_size=16, d_model=16, max_position_embeddings=8, **sizes)
    )


def experts():
    own = {"num_local_experts": 3, "output_router_logits": True, "router_aux_loss_coef": 0.5}
    config = transformers.MixtralConfig(**SIZES, intermediate_size=16, num_key_value_heads=2, **own)
    return transformers.MixtralForCausalLM(config)


def lora():
    return peft.get_peft_model(causal(), peft.LoraConfig(task_type="CAUSAL_LM", lora_dropout=0.1))


def prompt():
    return peft.get_peft_model(
        causal(), peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=2)
    )


class Plain(nn.Module):
    def __init__(self, with_logits=True):
        super().__init__()
        self.words, self.with_logits = nn.EmbeddingBag(16, 2), with_logits

    def forward(self, input_ids, labels):
        logits = self.words(input_ids)
        return {"loss": cross_entropy(logits, labels)} | (
            {"logits": logits} if self.with_logits else {}
        )


class RareClass:
    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        labels = inputs.pop("labels")
        outputs = model(**inputs)
        loss = cross_entropy(outputs.logits, labels, torch.tensor([1.0, 16]))
        return (loss, outputs) if return_outputs else loss


def smoothed(outputs, labels, num_items_in_batch):
    return (
        cross_entropy(outputs.logits, labels, label_smoothing=0.3, reduction="sum")
        / num_items_in_batch
    )


def tokenizer():
    words = {word: k for k, word in enumerate(["<pad>", "<eos>", "?", *map(str, range(3, 16))])}
    own = tokenizers.Tokenizer(tokenizers.models.WordLevel(words, "?"))
    own.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=own, pad_token="<pad>", eos_token="<eos>"
    )


def raw_texts():
    rows = [
        {"text": " ".join(map(str, r["input_ids"])) + " ", "source": r["source"]} for r in texts()
    ]
    return datasets.Dataset.from_list(rows)


# The model, the rows, the classes above and below the mixin, and arguments.
CASES = {
    "above": (classifier, classes, [RareClass], [], {}),
    "below": (classifier, classes, [], [RareClass], {}),
    "function": (classifier, classes, [], [], {"compute_loss_func": smoothed}),
    "classifier": (classifier, classes, [], [], {}),
    "causal": (causal, texts, [], [], {}),
    "mixed precision": (causal, texts, [], [], {"bf16": True}),
    "checkpointing": (causal, texts, [], [], {"gradient_checkpointing": True}),
    "encoder-decoder": (encoder_decoder, texts, [], [], {}),
    "experts": (experts, texts, [], [], {}),
    "lora": (lora, texts, [], [], {}),
    "prompt": (prompt, texts, [], [], {}),
    "plain": (Plain, classes, [], [], {}),
    "sft": (causal, raw_texts, [], [trl.SFTTrainer], {}),
}


def build(folder, case, mixed, make=None, **changes):
    usual, rows, above, below, options = CASES[case]
    sft, own = trl.SFTTrainer in below, {}
    options = {"max_steps": 4, "gradient_accumulation_steps": 2, "bf16": False} | options | changes
    options = {"per_device_train_batch_size": 4, "gradient_checkpointing": False} | options
    if "compute_loss_func" in options:
        own["compute_loss_func"] = options.pop("compute_loss_func")
    fixed = {"use_cpu": True, "report_to": [], "save_strategy": "no", "disable_tqdm": True}
    arguments = (trl.SFTConfig if sft else transformers.TrainingArguments)(
        str(folder), optim="sgd", learning_rate=0.3, max_grad_norm=0, **fixed, **options
    )
    bases = (*above, *[SourceWeightsMixin] * bool(mixed), *below, transformers.Trainer)
    own |= {"processing_class": tokenizer()} if sft else {}
    own |= {"sources": NAMES, "goals": rows(), "every": 1} | mixed if mixed else {}
    torch.manual_seed(0)
    model = None if "model_init" in own else (make or usual)()
    return type("Trainer", bases, {})(model=model, args=arguments, train_dataset=rows(), **own)


@pytest.mark.parametrize("case", CASES)
def test_equal_shares_train_exactly_as_without(case, tmp_path):
    trainers, losses = [], []
    for mixed in ({"weights_lr": 1e-12}, {}):
        trainers.append(build(tmp_path, case, mixed))
        losses.append(trainers[-1].train().training_loss)
    assert trainers[0]._weights.evidence.looks  # it has looked at the goals
    assert losses[0] == losses[1]
    torch.testing.assert_close(*(own.model.state_dict() for own in trainers), atol=0, rtol=0)


@pytest.mark.parametrize("case", ["causal", "encoder-decoder", "prompt", "plain", "sft"])
def test_a_source_with_no_share_gives_no_gradient(case, tmp_path):
    """With the shares (1, 0) and rows of one length, the step is that on the first source alone."""
    options = {"max_steps": 1, "per_device_train_batch_size": 24, "gradient_accumulation_steps": 1}
    ours, plain = (build(tmp_path, case, mixed, **options) for mixed in ({"weights_lr": 0}, {}))
    ours._weights.evidence = SourceEvidence(torch.tensor([0.0, 50]))
    plain.train_dataset = (
        plain.train_dataset.select(range(0, 24, 2)) if case == "sft" else plain.train_dataset[::2]
    )
    for trainer in (ours, plain):
        for part in trainer.model.modules():
            vars(part).update(
                {name: 0.0 for name in ("p", "dropout") if isinstance(vars(part).get(name), float)}
            )
        trainer.train()
    torch.testing.assert_close(ours.model.state_dict(), plain.model.state_dict())


def test_a_loss_that_cannot_be_split_is_refused_before_a_step(tmp_path):
    trainer = build(tmp_path, "plain", {"every": 1}, lambda: Plain(with_logits=False))
    with pytest.raises(InputError, match=r"cannot be split by source.*row_losses"):
        trainer.train()
    assert trainer.state.global_step == 0
    with pytest.raises(InputError, match="goals is empty"):
        build(tmp_path, "plain", {"goals": []})


class Detached(Plain):
    """Its loss does not go through the logits that it returns, as in a compiled model."""

    def forward(self, input_ids, labels):
        logits = self.words(input_ids)
        return {"loss": cross_entropy(logits, labels, self.with_logits), "logits": logits + 0}


def test_cross_entropy_stands_in_only_where_it_is_the_loss(tmp_path):
    shares = []
    for make in (lambda: Detached(None), Plain):
        trainer = build(tmp_path, "plain", {"every": 1}, make, max_steps=30)
        trainer.train()
        shares.append(trainer.shares["up"])
    assert abs(shares[0] - 0.5) > 1e-3
    assert shares[0] == pytest.approx(shares[1], abs=1e-5)
    with pytest.raises(InputError, match="cannot be split"):
        build(tmp_path, "plain", {"every": 1}, lambda: Detached(torch.tensor([1.0, 16]))).train()


def test_a_new_model_starts_with_equal_shares(tmp_path):
    trainer, shares = build(tmp_path, "causal", {"model_init": causal}), []
    for _ in range(2):
        trainer.train()
        shares.append(trainer.shares)
    assert shares[0] == shares[1] != dict.fromkeys(NAMES, 0.5)


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_stays_on_for_the_goals(reentrant, tmp_path):
    options = {"gradient_checkpointing_kwargs": {"use_reentrant": reentrant}}
    trainer, modes = build(tmp_path, "checkpointing", {"every": 1}, **options), set()
    block = trainer.model.transformer.h[0]
    block.register_forward_pre_hook(lambda *_: modes.add((block.training, torch.is_grad_enabled())))
    trainer.train()
    assert ((False, True) in modes) == reentrant
    assert trainer.shares["up"] != 0.5
