"""The part of an amortized network that reads images and series.

Where tensors of the context end in the shape of x, each is a channel over x's own positions. A few
residual convolutions share their weights among the positions, so they learn from far fewer members
than a perceptron does. Each also reads the mean over all positions, which suits sets too.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import conv1d, conv2d, linear, normalize, silu

from gmoba_torch.core.devices import make_generator
from gmoba_torch.derivatives.layout import Layout
from gmoba_torch.l2o.amortized.context import Shapes

Grid = dict[str, Any]  # the ``shape`` of the positions, and the ``width`` of the layers

_WIDTHS = {1: 32, 2: 16}  # by the number of axes
_DILATIONS = (1, 2, 1)
_FEWEST_POSITIONS = 8
# A perceptron learns contexts in which so few components hold this share of the variance.
_FEW_COMPONENTS, _EXPLAINED = 48, 0.9
_LOCAL = 3.0  # times a distant position's effect
_BIAS = 0.1


def _columns(shapes: Shapes, grid: Sequence[int]) -> list[slice]:
    """Those of a context's row that hold tensors over the grid."""
    start, found = 0, []
    for shape in shapes.values():
        if list(shape[-len(grid) :]) == list(grid):
            found.append(slice(start, start + math.prod(shape)))
        start += math.prod(shape)
    return found


def is_rich(contexts: Tensor) -> bool:
    """Whether contexts [members, size] vary in more ways than a perceptron learns quickly."""
    rows = contexts.cpu().double()
    spread, centre = torch.std_mean(rows, 0, correction=0)
    variances = torch.linalg.svdvals((rows - centre) / spread.where(spread > 0, 1.0)).square()
    few = min(_FEW_COMPONENTS, math.ceil(len(rows) / 2))  # few members show few components
    leading = variances[:few].sum()
    return rows.shape[1] > _FEW_COMPONENTS and bool(leading < _EXPLAINED * variances.sum())


def shared_grid(shapes: Shapes, x: Layout) -> Grid | None:
    """The positions that x and some tensors of the context have in common, if there are any."""
    if len(x.shapes) > 1 or not x.shapes[0]:
        return None
    for shape in (list(x.shapes[0][-axes:]) for axes in (2, 1)):
        if math.prod(shape) >= _FEWEST_POSITIONS and _columns(shapes, shape):
            return {"shape": shape, "width": _WIDTHS[len(shape)]}
    return None


def acts_from_afar(shapes: Shapes, grid: Grid, contexts: Tensor, gradients: Tensor) -> bool:
    """Whether distant entries of the context move x's gradient about as much as its own position's.

    Then the shapes agree only by chance. ``gradients`` [members, m, nx] are taken at one x.
    """
    rows = torch.cat([contexts[:, own] for own in _columns(shapes, grid["shape"])], 1)
    positions = math.prod(grid["shape"])
    causes, effects = (
        normalize(own - own.mean(0), dim=0).view(len(own), -1, positions)
        for own in (rows.cpu().double(), gradients.cpu().double().flatten(1).nan_to_num(0, 0, 0))
    )
    near, *far = (  # the mean squared correlation, for each pair of a channel and an objective
        torch.einsum("mcp,mkp->ckp", causes.roll(shift, 2), effects).square().mean(2)
        for shift in (0, *(positions * k // 7 for k in range(2, 6)))
    )
    chance = 1 / max(len(rows) - 1, 1)
    distant = torch.stack(far).mean(0).max() - chance
    return bool(distant > chance / 2 and near.max() - chance < _LOCAL * distant)


class Convolutions(nn.Module):
    """x [members, points, size] from contexts as rows, and a code [members, points, told]."""

    centre: Tensor  # of each channel, [channels, 1]
    scale: Tensor

    def __init__(self, shapes: Shapes, grid: Grid, told: int, size: int, seed: object) -> None:
        super().__init__()
        self.shape, width = tuple(grid["shape"]), grid["width"]
        self.columns, positions = _columns(shapes, self.shape), math.prod(self.shape)
        channels = sum(own.stop - own.start for own in self.columns) // positions
        self.register_buffer("centre", torch.zeros(channels, 1, dtype=torch.float64))
        self.register_buffer("scale", torch.ones_like(self.centre))
        generator, taps = make_generator("convolutions", seed), 3 ** len(self.shape)

        def drawn(*sizes: int) -> Tensor:  # as matrices, which SOAP preconditions
            return torch.randn(sizes, generator=generator, dtype=torch.float32)

        inputs = [channels] + [width] * len(_DILATIONS)
        self.kernels = nn.ParameterList(drawn(width, count * taps) for count in inputs)
        self.shifts = nn.ParameterList(drawn(2 * width, count + told) for count in inputs)
        self.biases = nn.Parameter(torch.zeros(len(inputs), 2 * width, dtype=torch.float32))
        self.read_out = nn.Parameter(0.02 * drawn(size // positions, width + channels))

    def _channels(self, rows: Tensor) -> Tensor:
        own = torch.cat([rows[:, columns] for columns in self.columns], 1).to(self.centre)
        return own.unflatten(1, (len(self.centre), -1))

    def fit(self, rows: Tensor) -> None:
        """Take each channel's units from the contexts [members, size]."""
        spread, centre = torch.std_mean(self._channels(rows), (0, 2), correction=0)
        self.centre, self.scale = centre[:, None], spread.where(spread > 0, 1.0)[:, None]

    def forward(self, rows: Tensor, code: Tensor) -> Tensor:
        members, points, axes = code.shape[0], code.shape[1], len(self.shape)
        channels = ((self._channels(rows) - self.centre) / self.scale).to(code)
        channels = channels[:, None].expand(-1, points, -1, -1).flatten(0, 1)
        hidden, code, convolve = channels, code.flatten(0, 1), conv1d if axes == 1 else conv2d
        layers = zip((1, *_DILATIONS), self.kernels, self.shifts, self.biases, strict=True)
        for number, (dilation, kernel, shift, bias) in enumerate(layers):
            weight = kernel.unflatten(1, (-1, *[3] * axes)) * kernel.shape[1] ** -0.5
            image = convolve(hidden.unflatten(2, self.shape), weight, None, 1, dilation, dilation)
            whole = torch.cat([hidden.mean(2), code], 1) * shift.shape[1] ** -0.5
            gain, offset = linear(whole, shift, _BIAS * bias)[..., None].chunk(2, 1)
            change = silu(torch.addcmul(offset, image.flatten(2), 1 + gain / 2))
            hidden = hidden + change if number else change
        x = self.read_out * self.read_out.shape[1] ** -0.5 @ torch.cat([hidden, channels], 1)
        return x.flatten(1).unflatten(0, (members, points))
