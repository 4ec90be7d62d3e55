"""A mixin for Hugging Face's ``Trainer`` that learns the weights of data sources."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, IterableDataset

from gmoba_torch.core.errors import InputError, import_extra
from gmoba_torch.core.storage import check_header, format_header
from gmoba_torch.integrations.weights import LearntWeights

__all__ = ["SourceWeightsMixin"]

_COLUMN, _KEY, _IGNORED = "source", "SourceWeights", -100
_Callback: Any = import_extra("transformers", "language").TrainerCallback
_Trainer: Any = object if not TYPE_CHECKING else Any


class _Checkpointing(_Callback):
    """Keeps the weights in the trainer's state, which each checkpoint holds as JSON."""

    def __init__(self, weights: LearntWeights) -> None:
        self.weights = weights

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if state.global_step and _KEY in state.stateful_callbacks:
            check_header("The checkpoint", "source weights", state.stateful_callbacks[_KEY])
            self.weights.load_state_dict(state.stateful_callbacks[_KEY])

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        state.stateful_callbacks[_KEY] = format_header("source weights") | self.weights.state_dict()


class SourceWeightsMixin(_Trainer):
    """Learns how much each data source should count, during one ordinary training.

    Write ``class MyTrainer(SourceWeightsMixin, Trainer)``, and give each training example a
    whole number under ``"source"``. The shares are logged as ``weight/NAME``, and kept in the
    trainer's checkpoints. All other arguments go to the trainer.

    Args:
        sources: their names, or their number.
        goals: a held-out data set, or a dict of them. The model's own loss on each is a goal.
        preference: the goals' weights; equal by default.
        every: the optimizer steps between two looks at the goals.
        weights_lr: about how far the logarithm of a weight moves at first.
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
        if self.is_deepspeed_enabled or self.is_fsdp_enabled:
            raise InputError("The weights cannot be learnt on a sharded model. Use DDP.")
        own_loss = getattr(self, "compute_loss_func", None) is not None
        if own_loss and type(self).row_losses is SourceWeightsMixin.row_losses:
            raise InputError("With compute_loss_func, override row_losses to give the same loss.")
        sets = list(goals.values()) if isinstance(goals, Mapping) else [goals]
        rows = -(-self.args.per_device_train_batch_size // len(sets))
        collate = self._get_collator_with_removed_columns(self.data_collator, "goals")
        loaders = [
            DataLoader(own, rows, not isinstance(own, IterableDataset), collate_fn=collate)
            for own in sets
        ]
        self._weights = LearntWeights(sources, loaders, preference, every, weights_lr)
        self.add_callback(_Checkpointing(self._weights))

    @property
    def shares(self) -> dict[str, float]:
        """Each source's weight, as a share of 1."""
        return self._weights.shares

    def row_losses(self, outputs: Any, inputs: Mapping[str, Any]) -> Tensor:
        """Each row's summed loss [rows]: cross-entropy, unless you override it."""
        logits, labels = getattr(outputs, "logits", None), inputs.get("labels")
        if (
            logits is None
            or labels is None
            or labels.shape != logits.shape[:-1]
            or logits.shape[-1] < 2
        ):
            raise InputError(
                "This model's loss is no cross-entropy of logits. Override row_losses."
            )
        model = self.accelerator.unwrap_model(self.model)
        causal = labels.ndim == 2 and model.can_generate() and not model.config.is_encoder_decoder
        if causal:  # each place predicts the next one's label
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
        self._signature_columns: list[str] = list({*self._signature_columns, _COLUMN})

    def _prepare_inputs(self, inputs: Any) -> Any:
        """Without the sources, which the model does not take. ``compute_loss`` reads them."""
        self._sources = inputs.get(_COLUMN)
        return super()._prepare_inputs({k: v for k, v in inputs.items() if k != _COLUMN})

    def compute_loss(
        self, model: Any, inputs: Any, return_outputs: bool = False, **options: Any
    ) -> Any:
        """The trainer's own loss, with each row weighted by its source while it trains."""
        if not model.training:
            return super().compute_loss(model, inputs, return_outputs, **options)
        sources, plain = self._sources, self.model  # not DDP's wrapper, which expects a backward
        if sources is None:
            raise InputError(
                f"A training batch has no {_COLUMN!r}. Add it, and let the collator keep it."
            )
        self._weights.update(
            plain,
            self.optimizer,
            lambda: (self.row_losses(plain(**inputs), inputs), sources),
            lambda *batches: [plain(**self._prepare_inputs(batch))["loss"] for batch in batches],
            self.state.global_step,
            self.state.max_steps,
        )
        own, outputs = super().compute_loss(model, dict(inputs), True, **options)
        losses = self.row_losses(outputs, inputs)
        # The trainer's loss knows how to count tokens over accumulated batches and processes.
        scale = (own / losses.mean().clamp_min(torch.finfo(losses.dtype).tiny)).detach()
        loss = scale * self._weights.weighted((losses, sources))
        return (loss, outputs) if return_outputs else loss

    def log(self, logs: dict[str, float], *args: Any, **options: Any) -> None:
        """Add the shares to each log of the training loss."""
        if "loss" in logs:
            logs |= {f"weight/{name}": share for name, share in self.shares.items()}
        super().log(logs, *args, **options)
