"""A trainer's own loss, split by row where its gradient enters the model's outputs.

The loss is computed as without us. On the way back, the gradient of each output with a leading rows
axis is multiplied by its row's weight. For a sum over rows, that is the weighted sum's gradient.
Terms that reach the parameters in another way, such as a router's balance, keep their weight of 1.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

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
