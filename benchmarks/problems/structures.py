"""A stiff nonlinear structure, whose members differ in their load and their goals."""

from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import softplus

from gmoba_torch.core.devices import make_generator
from gmoba_torch.problem import BilevelProblem

_CONTEXT = 124


class Structure(BilevelProblem):
    """Forces x on a structure of nonlinear springs, and the displacements y at which it rests.

    f = yᵀKy/2 + 0.02·Σ softplus(2y + load) − xᵀy, for a fixed K with eigenvalues from 0.001 to 1.
    Each goal is the squared distance from a wanted shape, plus 0.1·‖x‖². The load and both shapes
    are fixed linear functions of the context.
    """

    stiffness: Tensor
    fields: Tensor
    conditions: Tensor

    def __init__(self, size: int = 100, seed: int = 0) -> None:
        super().__init__()
        stiffness, maps, offsets = _structure(size)
        generator = make_generator("conditions", seed)
        conditions = torch.randn(_CONTEXT, generator=generator, dtype=torch.float64)
        self.register_buffer("stiffness", stiffness)
        self.register_buffer("conditions", conditions)
        self.register_buffer("fields", maps @ conditions + offsets)

    def context(self) -> Tensor:
        return self.conditions

    def initial_point(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        x = 0.1 * torch.randn(len(self.stiffness), generator=generator, dtype=torch.float64)
        return x.to(self.fields), torch.zeros_like(self.fields[0])

    def upper(self, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        return [(y - shape).square().sum() + 0.1 * x.square().sum() for shape in self.fields[1:]]

    def lower(self, x: Tensor, y: Tensor) -> Tensor:
        return (y * (y @ self.stiffness / 2 - x) + 0.02 * softplus(2 * y + self.fields[0])).sum()


@cache
def _structure(size: int) -> tuple[Tensor, Tensor, Tensor]:
    generator = make_generator("structure")
    square, maps, offsets = (
        torch.randn(shape, generator=generator, dtype=torch.float64)
        for shape in ((size, size), (3, size, _CONTEXT), (3, size))
    )
    basis = torch.linalg.qr(square).Q
    return basis * torch.logspace(0, -3, size).double() @ basis.T, maps / _CONTEXT**0.5, offsets
