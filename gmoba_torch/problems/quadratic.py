"""The paper's test problem, and a family of random ones for training an initializer.

Both levels are quadratic, so y*(x) is linear and each reduced objective is a convex quadratic in
x. The exact front is then one linear solve for each weighted sum.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.budget import require_memory
from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.errors import InputError, require_count, require_number
from gmoba_torch.core.weights import even_weights
from gmoba_torch.problem import BilevelProblem


@dataclass(frozen=True)
class Family:
    """Problems of one size. ``seed`` names the instance that is held out."""

    n: int = 100
    m: int = 2
    mu: float = 0.1
    seed: int = 0

    def instance(self, seed: int) -> BilevelProblem:
        raise NotImplementedError

    def __call__(self, generator: torch.Generator) -> BilevelProblem:
        return self.instance(self.seed + 1 + int(torch.randint(2**62, (), generator=generator)))

    def held_out(self) -> BilevelProblem:
        """An instance that sampling never gives."""
        return self.instance(self.seed)


class Quadratic(BilevelProblem):
    """F_i = zᵀA_i z/2 + a_iᵀz for z = (x, y), and f = yᵀBy/2 + xᵀy + μ‖y‖²/2.

    A is [m, 2n, 2n], a is [m, 2n] and B is [n, n]; A_i and B are positive semidefinite. Starts
    are x ~ N(0, I) and y = 0. Other keywords go to ``BilevelProblem``.
    """

    A: Tensor
    a: Tensor
    B: Tensor

    def __init__(self, A: Any, a: Any, B: Any, mu: float, **terms: Any) -> None:  # noqa: N803
        super().__init__(**terms)
        require_number("mu", mu)
        arrays = [torch.as_tensor(array) for array in (A, a, B)]
        shapes = [list(array.shape) for array in arrays]
        m, n = next(iter(shapes[0]), 0), next(iter(shapes[2]), 0)
        if shapes != [[m, 2 * n, 2 * n], [m, 2 * n], [n, n]]:
            raise InputError(
                f"A, a and B must be [m, 2n, 2n], [m, 2n] and [n, n], but got {shapes}."
            )
        dtype = arrays[0].dtype if arrays[0].is_floating_point() else torch.get_default_dtype()
        for name, array in zip("AaB", arrays, strict=True):
            self.register_buffer(name, array.to(dtype))
        self.mu = float(mu)

    @classmethod
    def random(
        cls, n: int = 100, m: int = 2, mu: float = 0.1, seed: int = 0, **terms: Any
    ) -> "Quadratic":
        """An instance in float64: random eigenvectors, eigenvalues in [0, 1], a_i in [−1, 1]."""
        require_count("n", n)
        require_count("m", m)
        require_count("seed", seed, 0)
        needed = 8 * (2 * m + 3) * (2 * n) ** 2
        require_memory(
            f"A quadratic with n={n}, m={m}", needed, None, torch.device("cpu"), "Lower n."
        )
        generator = make_generator("quadratic", int(seed))

        def semidefinite(size: int) -> Tensor:
            basis = torch.linalg.qr(
                torch.randn(size, size, generator=generator, dtype=torch.float64)
            ).Q
            matrix = (basis * torch.rand(size, generator=generator, dtype=torch.float64)) @ basis.T
            return (matrix + matrix.T) / 2

        upper = torch.stack([semidefinite(2 * n) for _ in range(m)])
        linear = 2 * torch.rand(m, 2 * n, generator=generator, dtype=torch.float64) - 1
        return cls(upper, linear, semidefinite(n), mu, **terms)

    def initial_point(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        x = torch.randn(len(self.B), generator=generator, dtype=self.B.dtype)
        return x, torch.zeros_like(x)

    def upper(self, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        z = torch.cat([x, y])
        return [
            (z * (0.5 * (z @ matrix) + linear)).sum()
            for matrix, linear in zip(self.A, self.a, strict=True)
        ]

    def lower(self, x: Tensor, y: Tensor) -> Tensor:
        return (y * (0.5 * (y @ self.B + self.mu * y) + x)).sum()

    def lower_hessian(self) -> Tensor:
        """The lower level's Hessian in y, B + μI."""
        return (self.B + self.B.T) / 2 + self.mu * torch.eye(len(self.B)).to(self.B)

    def reduced(self) -> tuple[Tensor, Tensor]:
        """H [m, n, n] and b [m, n], with φ_i(x) = xᵀH_i x/2 + b_iᵀx."""
        lift = torch.cat([torch.eye(len(self.B)).to(self.B), -self.lower_hessian().inverse()])
        hessians = lift.T @ self.A @ lift
        return (hessians + hessians.mT) / 2, self.a @ lift

    def lower_solution(self, x: Tensor) -> Tensor:
        """y*(x) = −(B + μI)⁻¹x, for x of shape [points, n]."""
        return -torch.linalg.solve(self.lower_hessian(), x.to(self.B).T).T

    def exact_objectives(self, x: Tensor) -> Tensor:
        """F_i(x, y*(x)) as [points, m]."""
        return self.objectives_at(torch.cat([x.to(self.B), self.lower_solution(x)], dim=1))

    def objectives_at(self, z: Tensor) -> Tensor:
        """The objectives [points, m] at rows z = (x, y)."""
        return ((0.5 * z @ self.A + self.a[:, None]) * z).sum(2).T

    def pareto_set(self, points: int = 100) -> Tensor:
        """The x [points, n] that minimise the weighted sums at evenly spaced weights."""
        require_count("points", points)
        if any(self.regularizers or []) or self.constraint is not None:
            raise InputError("The exact front is known only without regularizers or a constraint.")
        hessians, linear = self.reduced()
        chunks = even_weights(points, len(linear)).to(linear).split(max(1, 2**22 // self.B.numel()))
        solutions = []
        for weights in chunks:
            factor, failed = torch.linalg.cholesky_ex(torch.tensordot(weights, hessians, dims=1))
            if failed.any():
                raise InputError(
                    "The exact front is known only where each objective is strictly convex."
                )
            solutions.append(torch.cholesky_solve(-(weights @ linear)[..., None], factor)[..., 0])
        return torch.cat(solutions)

    def exact_front(self, points: int = 100) -> Tensor:
        """The objectives [points, m] of ``pareto_set``."""
        return self.exact_objectives(self.pareto_set(points))


@dataclass(frozen=True)
class QuadraticFamily(Family):
    """A sampler of random ``Quadratic`` problems."""

    def instance(self, seed: int) -> Quadratic:
        """The member of the family with this seed."""
        return Quadratic.random(self.n, self.m, self.mu, seed)
