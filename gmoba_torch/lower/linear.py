"""Linear systems in the lower level's Hessian, from its products alone."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from gmoba_torch.core.devices import free_to_read, make_generator, none_left
from gmoba_torch.core.rows import dot, norm
from gmoba_torch.derivatives.linearization import Linearization

_CG_STEPS = 2000
_SHORT_RUN = 20  # so few steps cost less than the stalls of looking for their end

Product = Callable[[Tensor], Tensor]


def _conjugate_gradients(
    product: Product, residual: Tensor, target: Tensor, steps: int = _CG_STEPS
) -> tuple[Tensor, Tensor, Tensor]:
    # Unit right-hand sides keep the squares below within float32's range.
    length = norm(residual)[..., None]
    unit = torch.where(length > 0, length, 1.0)
    residual, goal = residual / unit, (target[..., None] / unit).square()
    solution, direction = torch.zeros_like(residual), residual.clone()
    squared = dot(residual, residual)[..., None]
    positive = torch.ones_like(squared, dtype=torch.bool)
    active, flat = squared > goal, torch.zeros_like(squared)
    for step in range(steps):
        if (steps > _SHORT_RUN or free_to_read(active)) and none_left(active, step):
            break
        image = product(direction)
        curvature = dot(direction, image)[..., None]
        if step == 0:
            flat = torch.finfo(curvature.dtype).eps ** 1.5 * curvature.clamp_min(0)
        # Rounding turns a flat direction's zero into a tiny number of either sign.
        positive &= ~(active & (curvature <= flat * squared))
        active &= positive
        size = torch.where(active, squared / curvature, 0.0)
        solution.addcmul_(size, direction)
        residual.addcmul_(size, image, value=-1)
        previous, squared = squared, dot(residual, residual)[..., None]
        active &= squared > goal
        direction = torch.addcmul(residual, torch.where(active, squared / previous, 0.0), direction)
    positive &= norm(solution)[..., None].isfinite() | ~(length + flat).isfinite()
    return solution * unit, positive.flatten(1).all(1), (squared <= goal).flatten(1).all(1)


@lru_cache(maxsize=8)
def _random_signs(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return (
        torch.randn(size, generator=make_generator("curvature"), dtype=torch.float32)
        .sign()
        .to(device, dtype)
    )


@dataclass(frozen=True)
class LinearSolver:
    """Conjugate gradients on S·∇²_yy f·S, for a diagonal change of units S [points, ny]."""

    units: Tensor | None = None
    steps: int = _CG_STEPS

    def scaled(self, vectors: Tensor) -> Tensor:
        """S·vectors, for [points, ny] or [points, k, ny]. Residuals are measured so."""
        if self.units is None:
            return vectors
        return vectors * (self.units if vectors.ndim == 2 else self.units[:, None])

    def _product(self, local: Linearization) -> Product:
        return lambda vectors: self.scaled(local.hessian_product(self.scaled(vectors)))

    def solve(
        self, local: Linearization, right_side: Tensor, target: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Solve ∇²_yy f·u = right_side [points, k, ny] until ‖S·residual‖ ≤ target [points, k].

        Returns u, and for each point whether all curvature was positive and the targets were met.
        """
        solution, positive, reached = _conjugate_gradients(
            self._product(local), self.scaled(right_side), target, self.steps
        )
        return self.scaled(solution), positive, reached

    def no_negative_curvature(self, local: Linearization, y: Tensor) -> Tensor:
        """By CG from a random direction. A shift lets flat ones pass, as of an unused layer."""
        product, signs = self._product(local), _signs_like(y)
        length = norm(signs)
        shift = torch.finfo(length.dtype).eps ** 0.6 * (norm(product(signs)) / length)[..., None]
        return _conjugate_gradients(
            lambda u: product(u) + shift * u, signs, 0.01 * length, _SHORT_RUN
        )[1]


def _signs_like(y: Tensor) -> Tensor:
    return _random_signs(y.shape[1], y.dtype, y.device).expand(len(y), 1, -1)


def linear_solver(local: Linearization, y: Tensor) -> LinearSolver:
    """The solver that suits the Hessian at y. Its units soften the far stiffest coordinates.

    Unscaled features and large ridges make such coordinates. They would slow CG, and their
    residuals would hide the others'. Where there are none, S is the identity and costs nothing.
    """
    stiffness = local.hessian_product(_signs_like(y))[:, 0].abs()
    sample = stiffness[:, :: 1 + y.shape[1] // 64]
    ordinary = 50 * sample.where(sample > 0, torch.nan).nanquantile(
        0.2, 1, True, interpolation="lower"
    )
    excess = (stiffness / ordinary).nan_to_num(1, 1).clamp_min(1)
    return LinearSolver(excess.rsqrt() if (excess > 1).any() else None)
