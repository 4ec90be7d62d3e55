"""A random problem that is quadratic at neither level, to test what is learnt on quadratics."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.errors import require_count, require_number
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.problems.quadratic import Family


class LogCosh(BilevelProblem):
    """F_i = Σ log cosh(C_i·(x, y) − c_i) + ‖x‖²/20, and f = Σ softplus(Wy) + μ‖y‖²/2 − xᵀy."""

    mixers: Tensor
    targets: Tensor
    features: Tensor

    def __init__(self, n: int = 100, m: int = 2, mu: float = 0.3, seed: int = 0) -> None:
        super().__init__()
        require_count("n", n)
        require_count("m", m)
        require_number("mu", mu)
        generator = make_generator("log cosh", seed)

        def normal(*shape: int) -> Tensor:
            return torch.randn(shape, generator=generator, dtype=torch.float64)

        self.register_buffer("mixers", normal(m, 2 * n, 2 * n) / (2 * n) ** 0.5)
        self.register_buffer("targets", normal(m, 2 * n))
        self.register_buffer("features", normal(n, n) / n**0.5)
        self.mu = float(mu)

    def initial_point(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        x = torch.randn(len(self.features), generator=generator, dtype=self.features.dtype)
        return x, torch.zeros_like(x)

    def upper(self, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        z, size = torch.cat([x, y]), x.square().sum() / 20
        errors = [
            z @ mixer - target for mixer, target in zip(self.mixers, self.targets, strict=True)
        ]
        return [
            (softplus(2 * error, threshold=40) - error - math.log(2)).sum() + size
            for error in errors
        ]

    def lower(self, x: Tensor, y: Tensor) -> Tensor:
        return softplus(y @ self.features, threshold=40).sum() + (y * (self.mu / 2 * y - x)).sum()


@dataclass(frozen=True)
class LogCoshFamily(Family):
    """A sampler of random ``LogCosh`` problems."""

    mu: float = 0.3

    def instance(self, seed: int) -> LogCosh:
        return LogCosh(self.n, self.m, self.mu, seed)
