"""A weight of smoothing for each pixel of a noisy picture."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from benchmarks.problems.equilibria import uniform
from gmoba_torch.core.devices import make_generator
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.problems.quadratic import Family
from gmoba_torch.prox import Box

_RECTANGLES, _NOISE = 3, 0.1


def roughness(picture: Tensor) -> Tensor:
    """Each pixel's squared differences to its right and its lower neighbour."""
    right, lower = picture.diff(dim=1).square(), picture.diff(dim=0).square()
    return pad(right, (0, 1)) + pad(lower, (0, 0, 0, 1))


class Denoising(BilevelProblem):
    """Log weights x [side, side] in [−4, 3], and the first of two noisy shots, smoothed by them.

    The goals are the error against the second shot, and the roughness that is left.
    """

    shots: Tensor

    def __init__(self, side: int = 16, seed: int = 0) -> None:
        super().__init__(constraint=Box(-4.0, 3.0))
        generator, scene = make_generator("scene", seed), torch.zeros(side, side).double()
        for shade in uniform(generator, 0, 1, _RECTANGLES):
            ends = torch.randint(side, (2, 2), generator=generator).sort().values.tolist()
            scene[tuple(slice(first, last + 1) for first, last in ends)] = shade
        noise = torch.randn(2, side, side, generator=generator, dtype=scene.dtype)
        self.register_buffer("shots", scene + _NOISE * noise)

    def context(self) -> Tensor:
        return self.shots

    def initial_point(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(self.shots[0]), self.shots[0]

    def upper(self, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        errors = (y - self.shots[1]).square(), roughness(y)
        return [(100 * own + 0.01 * x.square()).mean() for own in errors]

    def lower(self, x: Tensor, y: Tensor) -> Tensor:
        return ((y - self.shots[0]).square() + x.exp() * roughness(y)).sum()


@dataclass(frozen=True)
class Scenes(Family):
    n: int = 16  # pixels on a side

    def instance(self, seed: int) -> Denoising:
        return Denoising(self.n, seed)
