"""A mixin for Hugging Face's ``Trainer`` that learns the weights of data sources.

The collator keeps each example's source. The trainer computes its loss as usual, and the gradient
of each row is weighted on the way back. Every few steps, ``LearntWeights`` looks at the goals and
moves the weights.

The weight multiplies the gradient of each output with a leading rows axis. For a sum over rows,
that gives the weighted sum's gradient.
Terms that reach the parameters in another way, such as a router's balance, keep their weight of 1.
"""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader, Dataset, IterableDataset

from gmoba_torch.core.errors import InputError, import_extra
from gmoba_torch.core.storage import open_tensors, save_tensors
from gmoba_torch.integrations.weights import LearntWeights, Losses, source_numbers
from gmoba_torch.optim.mirroring import nodes_behind

Place = tuple[int, int]  # the number of a call of the model, and of a tensor among its outputs


@dataclass
class ModelCalls:
    """The calls of a model during one computation of the loss.

    Attributes:
        gradients: the loss's unweighted gradient in each output, once ``backward`` has run.
    """

    arguments: list[tuple[Any, Any]] = field(default_factory=list)
    outputs: list[Any] = field(default_factory=list)
    gradients: dict[Place, Tensor] = field(default_factory=dict)

    @contextmanager
    def of(self, model: nn.Module) -> Iterator[None]:
        def note(_: Any, args: Any, options: Any, outputs: Any) -> None:
            self.arguments.append((args, dict(options)))
            self.outputs.append(outputs)

        with model.register_forward_hook(note, with_kwargs=True):
            yield

    def weigh(self, loss: Tensor, weights: Tensor, *, keep: bool) -> bool:
        """Make the backward pass weigh the rows by ``weights`` [rows], and ``keep`` the gradients.

        It says whether the loss depends on any output that has rows.
        """
        entries = self._entries(len(weights))
        # Each path is weighed once, at the first output that it meets.
        edges = [
            (node, slot, entries[edge])
            for node in nodes_behind([loss.grad_fn], lambda _, edge: edge not in entries)
            for slot, edge in enumerate(node.next_functions)
            if edge in entries
        ]
        if len(edges) > 1:
            inside = nodes_behind([node for node, _ in entries], lambda *_: True)
            edges = [edge for edge in edges if edge[0] not in inside]
        kept = self.gradients if keep else None
        for node, slot, place in edges:
            node.register_hook(partial(_weighed, slot, weights, place, kept))
        return bool(edges)

    def _entries(self, rows: int) -> dict[tuple[Any, int], Place]:
        entries: dict[tuple[Any, int], Place] = {}
        for call, outputs in enumerate(self.outputs):
            for number, tensor in enumerate(_tensors(outputs)):
                if tensor.grad_fn is not None and tensor.shape[:1] == (rows,):
                    entries[tensor.grad_fn, tensor.output_nr] = call, number
                    # Mixed precision returns a float32 copy of what the model's own loss has used.
                    if tensor.grad_fn.name().startswith("ToCopy"):
                        entries[tensor.grad_fn.next_functions[0]] = call, number
        return entries

    def linear_losses(self, model: nn.Module) -> Tensor:
        """Σ gradient·output for each row, at the model's present parameters. Between two nearby
        parameters, it changes as that row's loss does."""
        outputs = [_tensors(model(*args, **options)) for args, options in self.arguments]
        products = [
            (gradient.float() * outputs[call][number].float()).reshape(len(gradient), -1).sum(1)
            for (call, number), gradient in self.gradients.items()
        ]
        return torch.stack(products).sum(0)


def _tensors(outputs: Any) -> list[Tensor]:
    """Without the cache, which a model may return in one mode and not in the other."""
    if isinstance(outputs, dict):
        outputs = [output for name, output in outputs.items() if name != "past_key_values"]
    return [leaf for leaf in tree_leaves(outputs) if isinstance(leaf, Tensor)]


def _weighed(slot: int, weights: Tensor, place: Place, kept: Any, gradients: Any, _: Any) -> Any:
    """A node's hook. The unweighted gradient is added to ``kept[place]``, unless that is None."""
    if (gradient := gradients[slot]) is None:
        return None
    if kept is not None:
        kept[place] = gradient + kept[place] if place in kept else gradient.clone()
    weighted = gradient * weights.to(gradient).view(-1, *[1] * (gradient.ndim - 1))
    return (*gradients[:slot], weighted, *gradients[slot + 1 :])


__all__ = ["SourceWeightsMixin"]

SOURCE_COLUMN = "source"
_KEY, _IGNORED = "SourceWeights", -100
_AVERAGE_FILE = "source_weights.safetensors"
_TRL_COUNTERS = ("_metrics", "_total_train_tokens")
_AGREEMENT = 2e-3  # of a cross-entropy with the trainer's loss, for rounding
_CANNOT_SPLIT = (
    "The trainer's loss cannot be split by source: it depends on no output of the model that has "
    "one row for each example. Let the model return the logits that the loss is computed from, and "
    "turn off packing and padding_free. Or override row_losses(outputs, inputs) to give each "
    "example's loss."
)
_Callback: Any = import_extra("transformers", "language").TrainerCallback
_Trainer: Any = object if not TYPE_CHECKING else Any


class _Hooks(_Callback):
    """Looks at the goals before the optimizer's step, and keeps the weights in checkpoints."""

    def __init__(self, trainer: "SourceWeightsMixin") -> None:
        self.trainer, self.weights = trainer, trainer._weights

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self.weights.begin(anew=self.trainer.model_init is not None and not state.global_step)
        if state.global_step and _KEY in state.stateful_callbacks:
            self.weights.load_state_dict(state.stateful_callbacks[_KEY])

    def on_pre_optimizer_step(self, *_: Any, **__: Any) -> None:
        self.trainer._look()

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        state.stateful_callbacks[_KEY] = self.weights.state_dict()


class SourceWeightsMixin(_Trainer):
    """Learns how much each data source should count, during one ordinary training.

    Write ``class MyTrainer(SourceWeightsMixin, Trainer)``, and give each training example its
    source's name or number under ``"source"``. What is weighed is the trainer's own loss, so equal
    shares train as without the mixin. The shares are logged as ``weight/NAME``, and kept in the
    trainer's checkpoints. All other arguments go to the trainer.

    Args:
        sources: their names, or their number.
        goals: a held-out data set, or a dict of them. The trainer's loss on each is a goal.
        preference: the goals' weights; equal by default.
        every: the optimizer steps between two looks at the goals.
        weights_lr: how fast the weights move. With 0, they stay equal.
    """

    def __init__(
        self,
        *args: Any,
        sources: int | Sequence[str],
        goals: Any,
        preference: Any = None,
        every: int = 5,
        weights_lr: float = 0.3,
        **options: Any,
    ) -> None:
        super().__init__(*args, **options)
        self._formatting = options.get("formatting_func")
        if self.is_deepspeed_enabled or self.is_fsdp_enabled:
            raise InputError("The weights cannot be learnt on a sharded model. Use DDP.")
        rows = self.args.per_device_train_batch_size
        collate = self._get_collator_with_removed_columns(self.data_collator, "goals")
        sets = [self._prepared(one_set) for one_set in _goal_sets(goals)]
        size, collate = -(-rows // len(sets)), _without_sources(collate)
        loaders = [
            DataLoader(one, size, not isinstance(one, IterableDataset), collate_fn=collate)
            for one in sets
        ]
        self._weights = LearntWeights(sources, loaders, preference, every, weights_lr)
        self.data_collator: Any = _KeepingSources(self.data_collator, self._weights.names)
        self._lower: Callable[[], Losses] | None = None  # of the batch that the next look takes
        self._sources, self._weighed = None, False
        # On the instance, so that it wraps a subclass's compute_loss too.
        self._plain_loss = self.compute_loss
        self.__dict__["compute_loss"] = self._weighted_loss
        self.add_callback(_Hooks(self))

    def _prepared(self, goals: Any) -> Any:
        """Tokenized as the training data are, by a trainer that does so, as trl's do."""
        if not (hasattr(self, "_prepare_dataset") and hasattr(goals, "map")):
            return goals
        if (getattr(self.args, "dataset_kwargs", None) or {}).get("skip_prepare_dataset"):
            return goals
        return self._prepare_dataset(
            goals, self.processing_class, self.args, False, self._formatting, "goals"
        )

    @property
    def shares(self) -> dict[str, float]:
        """Each source's weight, as a share of 1."""
        return self._weights.shares

    def row_losses(self, outputs: Any, inputs: Mapping[str, Any]) -> Tensor:
        """Each row's summed loss [rows]. Override it if the trainer's loss cannot be split.

        This one is the cross-entropy. It is used only where it adds up to the trainer's loss.
        """
        logits = outputs.get("logits") if isinstance(outputs, Mapping) else None
        labels = inputs.get("labels")
        if logits is None or labels is None or labels.shape != logits.shape[:-1]:
            raise InputError(_CANNOT_SPLIT)
        model = self.accelerator.unwrap_model(self.model)
        generates = labels.ndim == 2 and getattr(model, "can_generate", bool)()
        if generates and not model.config.is_encoder_decoder:
            # Each place predicts the next one's label.
            labels = nn.functional.pad(labels[:, 1:], (0, 1), value=_IGNORED)
        losses = nn.functional.cross_entropy(
            logits.flatten(0, -2).float(),
            labels.flatten(),
            reduction="none",
            label_smoothing=self.args.label_smoothing_factor,
        )
        return losses.view(len(labels), -1).sum(1)

    def _set_signature_columns_if_needed(self) -> None:
        super()._set_signature_columns_if_needed()
        self._signature_columns: list[str] = list({*self._signature_columns, SOURCE_COLUMN})

    def _prepare_inputs(self, inputs: Any) -> Any:
        """Without the sources, which the model does not take. They are kept for the loss."""
        self._sources = inputs.get(SOURCE_COLUMN)
        return super()._prepare_inputs({k: v for k, v in inputs.items() if k != SOURCE_COLUMN})

    def compute_loss(
        self, model: Any, inputs: Any, return_outputs: bool = False, **options: Any
    ) -> Any:
        """The trainer's own loss. While it trains, its gradient is weighted by source."""
        return super().compute_loss(model, inputs, return_outputs, **options)

    def _weighted_loss(self, model: Any, inputs: Any, *args: Any, **options: Any) -> Any:
        if not (model.training and torch.is_grad_enabled()):
            return self._plain_loss(model, inputs, *args, **options)
        if (sources := self._sources) is None:
            raise InputError(
                f"A training batch has no {SOURCE_COLUMN!r}. Give each example one, and pack no "
                "two examples into one row."
            )
        calls, given, self._weighed = ModelCalls(), dict(inputs), True  # it may pop the labels
        with calls.of(self.model):  # not DDP's wrapper, which expects a backward for each call
            result = self._plain_loss(model, inputs, *args, **options)
        loss = result[0] if isinstance(result, tuple) else result
        weights = self._weights.of(sources)
        look = self._weights.look_at(self.state.global_step, self.state.max_steps)
        looks = self._lower is None and look is not None
        overridden = type(self).row_losses is not SourceWeightsMixin.row_losses
        if not overridden and calls.weigh(loss, weights, keep=looks):
            calls.outputs.clear()
            losses = partial(calls.linear_losses, self.model)
        else:
            loss = loss + self._reweighting(loss, calls, given, weights, options, overridden)
            losses = partial(self._row_losses_now, given)
        if looks:
            self._lower = lambda: (losses(), sources)
        return (loss, *result[1:]) if isinstance(result, tuple) else loss

    def _row_losses_now(self, inputs: Mapping[str, Any]) -> Tensor:
        return self.row_losses(self.model(**inputs), inputs)

    def _reweighting(
        self,
        loss: Tensor,
        calls: ModelCalls,
        inputs: Mapping[str, Any],
        weights: Tensor,
        options: Mapping[str, Any],
        trusted: bool,
    ) -> Tensor:
        """What ``row_losses`` adds to the trainer's loss under these weights; 0 for equal ones."""
        # DataParallel calls the model once on each device, and other code may not call it at all.
        whole = len(calls.outputs) == 1
        rows = self.row_losses(calls.outputs[0], inputs) if whole else self._row_losses_now(inputs)
        if rows.shape != weights.shape:
            raise InputError(_CANNOT_SPLIT)
        # The trainer's loss knows how to count tokens over accumulated batches and processes.
        count = (rows.sum() / loss.mean()).detach().nan_to_num(1, 1, 1)
        if not trusted and loss.isfinite().all():
            labels, items = inputs["labels"] != _IGNORED, options.get("num_items_in_batch")
            counts = [float(labels.sum()), float(labels[..., 1:].sum())]
            if items is not None:
                counts += [float(items.sum()) / n for n in (1, self.args.world_size)]
            if not any(abs(float(count) - usual) <= _AGREEMENT * usual for usual in counts):
                raise InputError(_CANNOT_SPLIT)
        return ((weights.to(rows) - 1) * rows).sum() / count.where(count > 0, 1.0)

    def _look(self) -> None:
        if not self._weighed:
            raise InputError(
                "The sources' weights have no effect, as training_step does not call "
                "self.compute_loss. Compute the loss there, and call it."
            )
        lower, self._lower = self._lower, None
        if lower is None:
            return
        # trl's compute_loss adds to the figures that it logs.
        counters = {k: copy.deepcopy(vars(self)[k]) for k in _TRL_COUNTERS if k in vars(self)}
        try:
            with self.compute_loss_context_manager():
                step, total = self.state.global_step, self.state.max_steps
                self._weights.update(self.model, [self.optimizer], lower, self._goals, step, total)
        finally:
            self.__dict__.update(counters)

    def _goals(self, *batches: Any) -> list[Tensor]:
        losses = []
        for batch in batches:
            _, items = self.get_batch_samples(iter([batch]), 1, self.args.device)
            inputs = self._prepare_inputs(batch)
            losses.append(self._plain_loss(self.model, inputs, num_items_in_batch=items))
        return losses

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        super()._save_optimizer_and_scheduler(output_dir)
        if self.args.should_save:
            average = {str(k): mean for k, mean in enumerate(self._weights.average)}
            save_tensors(Path(output_dir, _AVERAGE_FILE), "source weights", average, {})

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        super()._load_optimizer_and_scheduler(checkpoint)
        if checkpoint is not None and (path := Path(checkpoint, _AVERAGE_FILE)).exists():
            with open_tensors(path, "source weights") as (average, _):
                self._weights.average = [average[str(k)] for k in range(len(average))]

    def log(self, logs: dict[str, float], *args: Any, **options: Any) -> None:
        """Add the shares to each log of the training loss."""
        if "loss" in logs:
            logs |= {f"weight/{name}": share for name, share in self.shares.items()}
        super().log(logs, *args, **options)


class _KeepingSources:
    """A collator whose batches keep each example's source, as a number."""

    def __init__(self, collator: Any, names: Sequence[str]) -> None:
        self._collator, self._names = collator, names

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # as while it is unpickled in a worker
            raise AttributeError(name)
        return getattr(self._collator, name)

    def __call__(self, examples: Any) -> Any:
        if not all(isinstance(one, Mapping) and SOURCE_COLUMN in one for one in examples):
            return self._collator(examples)
        numbers = source_numbers([one[SOURCE_COLUMN] for one in examples], self._names)
        pairs = zip(examples, numbers.tolist(), strict=True)
        batch = self._collator([{**one, SOURCE_COLUMN: number} for one, number in pairs])
        if SOURCE_COLUMN not in batch:
            batch[SOURCE_COLUMN] = numbers
        return batch


def _goal_sets(goals: Any) -> list[Any]:
    sets = list(goals.values()) if isinstance(goals, Mapping) else [goals]
    if isinstance(goals, list | tuple) and goals and not isinstance(goals[0], Mapping):
        several = all(isinstance(rows, Dataset | list) or hasattr(rows, "map") for rows in goals)
        sets = list(goals) if several else sets
    if not sets or any(
        rows is None or (isinstance(rows, Sized) and not len(rows)) for rows in sets
    ):
        raise InputError("goals is empty. Give a held-out data set, or a dict of them.")
    return sets


def _without_sources(collate: Any) -> Any:
    def plain(example: Any) -> Any:
        named = isinstance(example, Mapping) and isinstance(example.get(SOURCE_COLUMN), str)
        return {k: v for k, v in example.items() if k != SOURCE_COLUMN} if named else example

    return lambda examples: collate(list(map(plain, examples)))
