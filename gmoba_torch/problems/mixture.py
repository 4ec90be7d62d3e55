"""Data mixing: how much of each text source a language model trains on, for several goals.

The sources and the goals are the user's text or JSON Lines files, or text that comes with Python.
Each becomes one sequence of tokens, from which ``Texts`` draws windows. The model is trained, not
solved, so ``solve`` takes the twin method. It is a small transformer on bytes, or a pretrained one
with LoRA.
"""

import inspect
import json
import random
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from gmoba_torch.core.budget import require_memory
from gmoba_torch.core.devices import seeded
from gmoba_torch.core.errors import InputError, import_extra, require_count, require_number
from gmoba_torch.core.storage import read_text
from gmoba_torch.modules import ModuleVariable
from gmoba_torch.problems.application import Application
from gmoba_torch.solving.front import Front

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


_MEASURED_BATCHES = 16  # behind each reported loss
_BLOCKS = 20  # of a goal's text, which go to tuning and to the held-out part in turn


class Texts(nn.Module):
    """Several token sequences. As a loader, it gives where ``rows`` windows start in each."""

    tokens: Tensor

    def __init__(self, texts: Sequence[Tensor], context: int, rows: int) -> None:
        super().__init__()
        self.register_buffer("tokens", torch.cat(list(texts)).int())
        self.lengths, self.context, self.rows = [len(text) for text in texts], context, rows

    def starts(self, shares: Tensor) -> Tensor:
        """[texts, rows], at these shares of each text's length."""
        lengths = torch.tensor(self.lengths)[:, None]
        return lengths.cumsum(0) - lengths + (shares * (lengths - self.context - 1)).long()

    def __iter__(self) -> Iterator[Tensor]:
        shape = _MEASURED_BATCHES, len(self.lengths), self.rows
        return (self.starts(shares).flatten() for shares in torch.rand(shape, dtype=torch.float64))

    def windows(self, starts: Tensor) -> Tensor:
        """[texts·rows, context + 1]."""
        steps = torch.arange(self.context + 1, device=self.tokens.device)
        return self.tokens[starts.to(steps).reshape(-1, 1) + steps].long()


class Mixture(Application):
    """x [sources] holds the logits of the shares, and y a language model:

        f   = Σ_s softmax(x)_s·(the loss on a few windows of source s)
        F_i = the loss on half of goal i; the other half is held out

    Args:
        sources, goals: lists of text or JSON Lines files, or dicts from names to them. Without
            both, text that comes with Python.
        model: a Hugging Face name or a folder, trained with LoRA. By default, a small transformer
            on bytes, trained from scratch.
        context: the tokens in a window.
        batch_size: the windows in a step, shared equally among the sources.
        learning_rate: Adam's; by default, one that suits the model.
        field: the key of the text in a JSON record.
    """

    result_files = ("shares.csv", "shares.png")

    start_noise = 0.0

    def __init__(
        self,
        sources: Any = None,
        goals: Any = None,
        model: str | None = None,
        *,
        context: int = 32,
        batch_size: int = 20,
        learning_rate: float | None = None,
        field: str = "text",
        seed: int = 0,
    ) -> None:
        require_count("context", context)
        require_count("batch_size", batch_size)
        if learning_rate is not None:
            require_number("learning_rate", learning_rate)
        if sources is None and goals is None:
            sources, goals = bundled_corpora()
        else:
            sources = read_corpora("sources", sources, field)
            goals = read_corpora("goals", goals, field)
        if len(sources) < 2:
            raise InputError("A mixture needs at least two sources. Add another file.")
        super().__init__(measure_batches=_MEASURED_BATCHES)
        rows = max(batch_size, len(sources), len(goals))
        with seeded(seed):
            chosen = (
                byte_model(context)
                if model is None
                else pretrained_model(str(model), context, rows)
            )
        self.model, self.first_token = ModuleVariable(chosen.network), chosen.first_token
        self.learning_rate = float(learning_rate or chosen.learning_rate)
        self.sources, self.goals = list(sources), list(goals)

        def encoded(texts: Mapping[str, str], least: int) -> list[Tensor]:
            found = [chosen.encode(text) for text in texts.values()]
            for name, tokens in zip(texts, found, strict=True):
                if len(tokens) < least:
                    raise InputError(
                        f"{name} has {len(tokens)} tokens, and needs {least}. Give more text, or "
                        "lower context."
                    )
            return found

        self.lower_loader = Texts(encoded(sources, context + 1), context, rows // len(sources))
        blocks = [
            tokens.tensor_split(_BLOCKS) for tokens in encoded(goals, 2 * context + _BLOCKS + 2)
        ]
        self.upper_loader, self.test = (
            Texts([torch.cat(parts[half::2]) for parts in blocks], context, rows // len(goals))
            for half in (0, 1)
        )

    def untuned_point(self) -> tuple[Tensor, Any]:
        y = self.model.initial()
        return next(iter(y.values())).new_zeros(len(self.sources)), y

    def _losses(self, y: Any, texts: Any, starts: Tensor) -> Tensor:
        """The mean loss of each text, in nats a token."""
        windows = texts.windows(starts)
        if self.first_token is not None:
            windows = nn.functional.pad(windows[:, :-1], (1, 0), value=self.first_token)
        logits = self.model(y, windows[:, :-1]).flatten(0, 1)
        losses = nn.functional.cross_entropy(logits, windows[:, 1:].flatten(), reduction="none")
        return losses.view(len(texts.lengths), -1).mean(1)

    def lower_optimizer(self, parameters: list[Tensor]) -> torch.optim.Optimizer:
        """Adam at the problem's learning rate."""
        return torch.optim.Adam(parameters, self.learning_rate, foreach=True)

    def lower(self, x: Tensor, y: Any, *batch: Any) -> Tensor:
        return x.softmax(0) @ self._losses(y, self.lower_loader, *batch)

    def upper(self, x: Tensor, y: Any, *batch: Any) -> Sequence[Tensor]:
        return self._losses(y, self.upper_loader, *batch).unbind()

    def objectives_on(self, data: Any, x: Tensor, y: Any) -> Sequence[Tensor]:
        shares = torch.linspace(0, 1, _MEASURED_BATCHES * data.rows, dtype=torch.float64)
        batches = data.starts(shares).split(data.rows, dim=1)
        return torch.stack([self._losses(y, data, b).detach() for b in batches]).mean(0).unbind()

    def objective_names(self) -> Sequence[str]:
        return [f"loss on {name}" for name in self.goals]

    def shares(self, front: Front) -> Tensor:
        """Each point's share of each source, [points, sources]."""
        return front.x.softmax(1)

    def result_tables(self, front: Front) -> dict[str, list[dict[str, Any]]]:
        columns = [*(f"share of {name}" for name in self.sources), *front.names]
        rows = torch.cat([self.shares(front), front.objectives], 1).tolist()
        return {"shares": [dict(zip(columns, row, strict=True)) for row in rows]}

    def result_plots(self, front: Front) -> dict[str, Any]:
        from gmoba_torch.plotting import new_figure, plain  # matplotlib is slow to import

        figure, shares = new_figure(7.5), self.shares(front).cpu()
        axes, places = figure.add_subplot(xlabel="point", ylabel="share"), range(len(front))
        bars = [
            axes.bar(places, own, bottom=top - own)
            for own, top in zip(shares.T, shares.cumsum(1).T, strict=True)
        ]
        axes.set_xticks(places)
        handles = [bar.patches[0] for bar in reversed(bars)]
        figure.legend(handles, list(map(plain, self.sources))[::-1], loc="outside right upper")
        return {"shares": figure}


LARGEST_FILE = 10**9  # bytes
MOST_CHARACTERS = 4_000_000  # of each file; a tuning run reads far fewer
_PASSAGES = 1000  # evenly spaced, which stand for a longer file
_JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")
_SURROGATE = re.compile(r"[\ud800-\udfff]")


def read_corpora(name: str, given: Any, field: str) -> dict[str, str]:
    """Texts by name, from a path, a list of paths, or a dict from names to paths."""
    paths = list(given.values()) if isinstance(given, Mapping) else given
    paths = [paths] if isinstance(paths, str | Path) else paths
    if not isinstance(paths, list | tuple) or not paths:
        raise InputError(f"{name} must be a list of text or JSON Lines files, but got {given!r}.")
    files = [Path(str(path)).expanduser() for path in paths]
    names = list(map(str, given)) if isinstance(given, Mapping) else [file.stem for file in files]
    if len(set(names)) < len(names):
        names = list(map(str, files))
    if len(set(names)) < len(names):
        raise InputError(f"{name} lists a file twice. Give each once.")
    return {label: _read(file, field) for label, file in zip(names, files, strict=True)}


def _read(path: Path, field: str) -> str:
    if path.is_file() and path.stat().st_size > LARGEST_FILE:
        raise InputError(f"{path} is larger than {LARGEST_FILE / 1e9:g} GB. Give a sample of it.")
    text = read_text(path, "text file")
    if "\0" in text:
        raise InputError(f"{path} is not text, or is UTF-16 with no mark. Save it as UTF-8.")
    if path.suffix.lower() in _JSON_SUFFIXES:
        lines = enumerate(text.split("\n"), 1)
        text = "\n".join(_record(path, n, line, field) for n, line in lines if line.strip())
    if not text.strip():
        raise InputError(f"{path} holds no text. Remove it from the list, or fill it.")
    if len(text) <= MOST_CHARACTERS:
        return text
    starts = range(0, len(text), len(text) // _PASSAGES)
    return "\n".join(text[start : start + MOST_CHARACTERS // _PASSAGES] for start in starts)


def _record(path: Path, number: int, line: str, field: str) -> str:
    try:
        record = json.loads(line)
    except ValueError as error:
        raise InputError(
            f"Line {number} of {path} is not JSON ({error}). Give one record a line."
        ) from error
    text = record.get(field) if isinstance(record, dict) else record
    if not isinstance(text, str):
        keys = f" Its keys are {list(record)}." if isinstance(record, dict) else ""
        raise InputError(
            f"Line {number} of {path} has no text under {field!r}.{keys} Name the key with field=."
        )
    if lone := _SURROGATE.search(text):
        raise InputError(
            f"Line {number} of {path} has a lone surrogate, {lone[0]!a}, which is half of a "
            "character such as an emoji. Remove it, or restore the other half."
        )
    return text


def bundled_corpora() -> tuple[dict[str, str], dict[str, str]]:
    """Sources and goals from Python's own manual and library (Python Software Foundation).

    Two sources serve a goal each, one is beside the point, and two are junk.
    """

    def code(*modules: str) -> str:
        return "\n".join(inspect.getsource(import_module(module)) for module in modules)

    topics = import_module("pydoc_data.topics").topics
    pages = list(dict.fromkeys(topics[name] for name in sorted(topics)))
    manual = "\n".join(page for i, page in enumerate(pages) if i % 4)
    sources = {
        "manual": manual,
        "code": code("argparse", "tarfile", "pickle", "zipfile"),
        "tables": code(*(f"encodings.cp{page}" for page in (437, 850, 852, 855, 866))),
        "scrambled": "".join(random.Random(0).sample(manual, len(manual))),
        "repeated": "All work and no play. " * 5000,
    }
    return sources, {"prose": "\n".join(pages[::4]), "programs": code("imaplib", "configparser")}
