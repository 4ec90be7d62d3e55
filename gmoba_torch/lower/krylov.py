"""Krylov methods for a batch of linear systems, each known only by its products.

Right-hand sides are [points, k, size], and each is solved until its residual meets its own target.
Conjugate gradients and conjugate residuals need a symmetric matrix, and ``minimal_residuals`` none.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from gmoba_torch.core.devices import free_to_read, none_left
from gmoba_torch.core.rows import dot, norm, ratio

PROMPT_STEPS = 3  # a solve of so few could not gain from a better preconditioner
SHORT_RUN = 20  # so few steps cost less than the stalls of looking for their end
_FAST, _OVERSOLVE = 0.2, 0.05  # a step's reduction, and how far past its goal such a solve goes
_RESTART = 50  # directions that are kept

Product = Callable[[Tensor], Tensor]


def conjugate_gradients(
    product: Product, residual: Tensor, target: Tensor, steps: int, precondition: Product | None
) -> tuple[Tensor, Tensor, Tensor, int]:
    """The solution, its residual, whether all curvature was positive [points], and the steps."""
    # Unit right-hand sides keep the squares below within float32's range.
    length = norm(residual)[..., None]
    unit = torch.where(length > 0, length, 1.0)
    residual, goal = residual / unit, target[..., None] / unit
    solution, direction = torch.zeros_like(residual), torch.zeros_like(residual)
    active, flat, squared = length / unit > goal, torch.zeros_like(unit), torch.ones_like(unit)
    positive, step, left = torch.ones_like(active), 0, length / unit
    while step < steps:
        if (steps > SHORT_RUN or free_to_read(active)) and none_left(active, step):
            break
        eased = residual if precondition is None else precondition(residual)
        previous, squared = squared, dot(residual, eased)[..., None]
        direction = torch.addcmul(eased, torch.where(active, squared / previous, 0.0), direction)
        image = product(direction)
        curvature, span = dot(direction, image)[..., None], dot(direction, direction)[..., None]
        if step == 0:
            flat = torch.finfo(curvature.dtype).eps ** 1.5 * (curvature / span).clamp_min(0)
        # Rounding turns a flat direction's zero into a tiny number of either sign.
        positive &= ~(active & (curvature <= flat * span))
        active &= positive
        size = torch.where(active, squared / curvature, 0.0)
        solution.addcmul_(size, direction)
        residual.addcmul_(size, image, value=-1)
        step += 1
        # Where each step gains much, a second one spares the caller far more than it costs.
        before, left = left, norm(residual)[..., None]
        active &= (left > goal) | (
            (left < _FAST * before) & (left > _OVERSOLVE * goal) & (step < PROMPT_STEPS)
        )
    positive &= norm(solution)[..., None].isfinite() | ~(length + flat).isfinite()
    return solution * unit, residual * unit, positive.flatten(1).all(1), step


def conjugate_residuals(
    product: Product, residual: Tensor, target: Tensor, steps: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A least-squares solution for residuals [points, k, size], and what is left of them.

    Unlike conjugate gradients, it also converges where the matrix is singular, as with repeated
    columns. It also says which points met no negative curvature, and which ended in time.
    """
    solution, direction, image = (torch.zeros_like(residual) for _ in range(3))
    active, eps = norm(residual) > target, torch.finfo(residual.dtype).eps
    energy, largest, convex = torch.ones_like(target), torch.zeros_like(target), active | True
    for _ in range(steps):
        if not active.any():
            break
        bent, length = product(residual), norm(residual)
        earlier, energy = energy, dot(residual, bent)
        largest = largest.maximum(ratio(norm(bent), length))
        convex &= ~(active & (energy < -(eps**0.5) * largest * length**2))
        # What is left lies in the null space once the matrix does almost nothing to it.
        active &= (energy > 0) & (norm(bent) > eps**0.45 * largest * length)
        keep = torch.where(active, energy / earlier, 0.0)[..., None]
        direction, image = residual + keep * direction, bent + keep * image
        size = torch.where(active, energy / dot(image, image), 0.0)[..., None]
        solution, residual = solution + size * direction, residual - size * image
        active &= norm(residual) > target
    return solution, residual, convex.all(1), ~active.any(1)


def minimal_residuals(
    product: Product, residual: Tensor, target: Tensor, steps: int, precondition: Product | None
) -> tuple[Tensor, Tensor, Tensor, int]:
    """Restarted GMRES, as Simpler GMRES (Walker and Zhou, 1994), whose residual is at hand in each
    step. It returns what ``conjugate_gradients`` does, and a singular matrix counts as a fault."""
    solution, step, eps = torch.zeros_like(residual), 0, torch.finfo(residual.dtype).eps
    active = norm(residual) > target
    regular = torch.ones_like(active)
    while step < steps and active.any():
        if step % _RESTART == 0:
            directions = images = residual[..., None, :][..., :0, :]
            seed = residual
        direction = seed if precondition is None else precondition(seed)
        image = product(direction)
        whole = norm(image)
        for _ in range(2):  # Gram-Schmidt loses digits in one pass
            shares = image[..., None, :] @ images.mT
            image = image - (shares @ images)[..., 0, :]
            direction = direction - (shares @ directions)[..., 0, :]
        regular &= ~active | (norm(image) > eps**0.85 * whole)
        active &= regular
        unit = torch.where(active, 1 / norm(image), 0.0)[..., None]
        image, direction = ((unit * own).nan_to_num(0, 0, 0) for own in (image, direction))
        size = dot(image, residual)[..., None]
        solution, before, residual = solution + size * direction, residual, residual - size * image
        # The residual is the better next direction unless it stalls (Jiránek and Rozložník, 2010).
        seed = residual.where((norm(residual) < 0.9 * norm(before))[..., None], image)
        images = torch.cat([images, image[..., None, :]], 2)
        directions = torch.cat([directions, direction[..., None, :]], 2)
        active, step = active & (norm(residual) > target), step + 1
    return solution, residual, regular.all(1), step
