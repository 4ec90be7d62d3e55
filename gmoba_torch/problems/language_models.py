"""The models that a mixture trains: a small one on bytes, or a pretrained one with LoRA."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from gmoba_torch.core.budget import require_memory
from gmoba_torch.core.errors import InputError, import_extra

_LORA_RANK = 8
_SAVED_PER_UNIT = 24  # activations that a layer keeps for each token and hidden unit, about
_LOGIT_COPIES = 4
_LEAK = 1e-4  # of the logits: more than rounding


@dataclass(frozen=True)
class LanguageModel:
    network: nn.Module  # from tokens [rows, length] to logits [rows, length, vocabulary]
    encode: Callable[[str], Tensor]
    learning_rate: float
    first_token: int | None = None  # that every window must begin with


class ByteTransformer(nn.Module):
    def __init__(self, context: int, width: int = 64, layers: int = 2) -> None:
        super().__init__()
        self.tokens, self.head = nn.Embedding(256, width), nn.Linear(width, 256)
        self.places = nn.Parameter(0.3 * torch.randn(context, width))
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 2, 2 * width, 0.0, batch_first=True, norm_first=True)
            for _ in range(layers)
        )

    def forward(self, tokens: Tensor) -> Tensor:
        hidden = self.tokens(tokens) + self.places[: tokens.shape[1]]
        mask = nn.Transformer.generate_square_subsequent_mask(
            tokens.shape[1], hidden.device, hidden.dtype
        )
        for layer in self.layers:
            hidden = layer(hidden, mask, is_causal=True)
        return self.head(hidden)


def byte_model(context: int) -> LanguageModel:
    def encode(text: str) -> Tensor:
        return torch.frombuffer(bytearray(text.encode(errors="replace")), dtype=torch.uint8)

    return LanguageModel(ByteTransformer(context), encode, 5e-3)


class _Logits(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, tokens: Tensor) -> Tensor:
        return self.model(input_ids=tokens, use_cache=False).logits


def pretrained_model(name: str, context: int, rows: int) -> LanguageModel:
    """A causal model from Hugging Face or a folder. No code that comes with it is run."""
    transformers, peft = (import_extra(module, "language") for module in ("transformers", "peft"))
    folder = Path(name).expanduser()
    place, safe = str(folder) if folder.is_dir() else name, {"trust_remote_code": False}
    try:
        config = transformers.AutoConfig.from_pretrained(place, **safe)
        with torch.device("meta"):
            outline = transformers.AutoModelForCausalLM.from_config(config, **safe)
        _require_fit(name, config, outline, context, rows)
        tokenizer = transformers.AutoTokenizer.from_pretrained(place, **safe)
        model = transformers.AutoModelForCausalLM.from_pretrained(place, **safe).float()
    except InputError:
        raise
    except Exception as error:  # the hub's clients raise many kinds
        cause = str(error).strip().partition("\n")[0][:200]
        raise InputError(
            f"Cannot load {name} as a causal language model ({cause}). Give the name of one on "
            "Hugging Face, or a folder that save_pretrained wrote."
        ) from error
    _require_causal(name, model)
    sample = tokenizer("a b c", add_special_tokens=False)["input_ids"]
    if not set(sample) - set(tokenizer.all_special_ids):
        raise InputError(
            f"{name} has no tokenizer. Save the model's own beside it, with "
            "tokenizer.save_pretrained(folder)."
        )
    if max(sample) >= (known := model.get_input_embeddings().num_embeddings):
        raise InputError(f"{name} knows {known} tokens, fewer than its tokenizer. Use its own one.")
    begins = tokenizer("a b c")["input_ids"][0]
    transposed = any(type(part).__name__ == "Conv1D" for part in model.modules())
    lora = peft.LoraConfig(
        r=_LORA_RANK,
        lora_alpha=2 * _LORA_RANK,
        target_modules="all-linear",
        fan_in_fan_out=transposed,
    )

    def encode(text: str) -> Tensor:
        return torch.tensor(tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"])

    first_token = begins if begins == tokenizer.bos_token_id != sample[0] else None
    return LanguageModel(
        _Logits(peft.get_peft_model(model, lora)).eval(), encode, 1e-3, first_token
    )


def _require_causal(name: str, model: nn.Module) -> None:
    """By a trial, as a masked model also loads under a causal class."""
    with torch.no_grad():
        first, second = _Logits(model.eval())(torch.tensor([[1, 2, 3], [1, 4, 5]]))[:, 0]
    if (first - second).norm() > _LEAK * first.norm():
        raise InputError(
            f"{name} is not a causal language model: it sees the tokens that it must predict. "
            "Choose one such as distilbert/distilgpt2."
        )


def _require_fit(name: str, config: Any, outline: nn.Module, context: int, rows: int) -> None:
    config = config.get_text_config()
    if context > (longest := getattr(config, "max_position_embeddings", context)):
        raise InputError(f"{name} reads at most {longest} tokens. Lower context.")
    units = getattr(config, "num_hidden_layers", 1) * getattr(config, "hidden_size", 1)
    per_token = _SAVED_PER_UNIT * units + _LOGIT_COPIES * config.vocab_size
    numbers = sum(p.numel() for p in outline.parameters()) + rows * context * per_token
    remedy = "Choose a smaller model, or lower batch_size and context."
    require_memory(f"Training {name}", 4 * numbers, None, torch.device("cpu"), remedy)
