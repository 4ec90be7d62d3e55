"""The perceptron that the learnt fronts are made of."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from gmoba_torch.core.devices import make_generator

_DIRECT = 3.0  # the linear map learns so much faster, as it cannot overshoot into a flat region
_BIAS = 0.1  # the biases learn so much more slowly

# A tensor, or the outer product of shares [members, points, m] and features [members, count].
Part = Tensor | tuple[Tensor, Tensor]


class Perceptron(nn.Module):
    """Residual SiLU layers beside a linear map, in float32. Its first output is nearly 0.

    ``sizes`` are those of the layers' input, of the linear map's input, and of the output.
    """

    def __init__(self, sizes: tuple[int, int, int], width: int, depth: int, seed: object) -> None:
        super().__init__()
        generator, (inputs, direct, outputs) = make_generator("perceptron", seed), sizes
        shapes = [(width, inputs), *[(width, width)] * (depth - 1), (outputs, width + direct)]
        drawn = [torch.randn(shape, generator=generator, dtype=torch.float32) for shape in shapes]
        self.weights = nn.ParameterList([*drawn[:-1], 0.02 * drawn[-1]])
        self.biases = nn.ParameterList(weight.new_zeros(len(weight)) for weight in drawn)

    def hidden(self, inputs: Sequence[Tensor]) -> Tensor:
        """The last hidden layer. The input is given in parts, whose leading axes broadcast."""
        first, *middle, _ = self._layers()
        hidden = silu(_affine(inputs, *first))
        for layer in middle:
            hidden = hidden + silu(_affine([hidden], *layer))
        return hidden

    def read_out(self, hidden: Tensor, direct: Sequence[Part], size: int | None = None) -> Tensor:
        """The output, or its first ``size`` entries. ``direct`` is the linear map's input."""
        weight, bias = self._layers()[-1]
        return _affine([hidden, *direct], weight[:size], bias[:size], _DIRECT)

    def forward(self, inputs: Sequence[Tensor], direct: Sequence[Part]) -> Tensor:
        return self.read_out(self.hidden(inputs), direct)

    def _layers(self) -> list[tuple[Any, Any]]:
        # Indexing a ParameterList takes longer than a small layer does.
        weights, biases = (held._parameters.values() for held in (self.weights, self.biases))
        return list(zip(weights, biases, strict=True))


def _affine(parts: Sequence[Part], weight: Tensor, bias: Tensor, gain: float = 1.0) -> Tensor:
    """Divided by √inputs, so that one learning rate suits layers of any size.

    Each part meets its own columns, so what all points of a member share is multiplied only once.
    The parts after the first are multiplied by ``gain``.
    """
    total, start, factor = _BIAS * bias, 0, weight.shape[1] ** -0.5
    for number, part in enumerate(parts):
        if isinstance(part, Tensor):
            size = part.shape[-1]
            product = linear(part, weight[:, start : start + size])
        else:
            shares, features = part
            m, size = shares.shape[-1], shares.shape[-1] * features.shape[-1]
            blocks = weight[:, start : start + size].unflatten(1, (m, features.shape[-1]))
            product = shares @ (features @ blocks.permute(1, 2, 0)).transpose(0, 1)
        total, start = total.add(product, alpha=factor * (gain if number else 1)), start + size
    return total
