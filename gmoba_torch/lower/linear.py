"""Linear systems in the lower level's Hessian, from its products alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, Protocol

import torch
from torch import Tensor

from gmoba_torch.core.devices import free_to_read, make_generator, none_left
from gmoba_torch.core.rows import dot, norm, ratio
from gmoba_torch.derivatives.linearization import Linearization
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower.preconditioner import Preconditioner, cholesky_preconditioner

_CG_STEPS = 2000
_PROMPT_STEPS = 3  # a solve of so few could not gain from a better preconditioner
_FAST, _OVERSOLVE = 0.2, 0.05  # a step's reduction, and how far past its goal such a solve goes
# Where the points' Hessians differ by this share, even one's inverse needs so many steps a digit.
_UNLIKE, _STEPS_A_DIGIT = 0.1, 8
_CALL_POINTS, _MOST_COPIES = 4, 50
_SHORT_RUN = 20  # so few steps cost less than the stalls of looking for their end
# Up to this size of y, each point's own Hessian replaces a shared preconditioner that proves slow.
_OWN_HESSIAN_SIZE = 128
_BYTES_A_STEP = 2**21  # a batch of products over so much memory takes as long as a step of CG
_EQUILIBRATIONS, _FAR_STIFFER = 8, 100.0  # each pass takes the root of what is left

Product = Callable[[Tensor], Tensor]


class HessianProducts(Protocol):
    def hessian_product(self, v: Tensor) -> Tensor:
        """∇²_yy f·v_k for v of shape [points, k, ny]."""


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
        if (steps > _SHORT_RUN or free_to_read(active)) and none_left(active, step):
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
            (left < _FAST * before) & (left > _OVERSOLVE * goal) & (step < _PROMPT_STEPS)
        )
    positive &= norm(solution)[..., None].isfinite() | ~(length + flat).isfinite()
    return solution * unit, residual * unit, positive.flatten(1).all(1), step


@lru_cache(maxsize=8)
def _random_signs(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return (
        torch.randn(size, generator=make_generator("curvature"), dtype=torch.float32)
        .sign()
        .to(device, dtype)
    )


@dataclass
class LinearSolver:
    """Conjugate gradients on S·∇²_yy f·S, for a diagonal change of units S [points, ny].

    With an ``oracle``, they use the preconditioner that it keeps, and renew it when that pays. If
    it stays slow and y is small, each point gets the inverse of its own Hessian.
    """

    units: Tensor | None = None
    steps: int = _CG_STEPS
    oracle: Oracle | None = None
    unlike: bool = False  # the points' Hessians differ
    own_inverses: Product | None = None

    def scaled(self, vectors: Tensor) -> Tensor:
        """S·vectors, for [points, ny] or [points, k, ny]. Residuals are measured so."""
        if self.units is None:
            return vectors
        return vectors * (self.units if vectors.ndim == 2 else self.units[:, None])

    def length(self, rows: Tensor) -> Tensor:
        """‖S⁻¹·rows‖ for [points, ny]: a stiff coordinate counts for more in a move of y."""
        return norm(rows if self.units is None else rows / self.units)

    def _product(self, local: HessianProducts) -> Product:
        return lambda vectors: self.scaled(local.hessian_product(self.scaled(vectors)))

    def solve(
        self, local: Any, right_side: Tensor, target: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Solve ∇²_yy f·u = right_side [points, k, ny] until ‖S·residual‖ ≤ target [points, k].

        ``local`` gives the products; with an ``oracle``, it is that one's ``Linearization``.
        Returns u, and for each point whether all curvature was positive and the targets were met.
        """
        product, residual, oracle = self._product(local), self.scaled(right_side), self.oracle
        if oracle is None:
            solution, residual, positive, _ = conjugate_gradients(
                product, residual, target, self.steps, None
            )
            return self.scaled(solution), positive, (norm(residual) <= target).all(1)
        solution, left, length = torch.zeros_like(residual), self.steps, norm(residual)
        # A call costs much the same for any few points.
        each = residual.shape[1] * max(len(residual), _CALL_POINTS)
        patience = self._patience(oracle, residual)
        while True:
            shared, steps = None, min(left, patience)
            if self.own_inverses is None:
                shared = shared_preconditioner(oracle, residual[:, 0])
                if shared.allowance <= 0:
                    worst = int(ratio(length, target).nan_to_num(0).amax(1).argmax())
                    shared = shared.rebuilt(
                        partial(self._products_at, oracle, local, worst), residual
                    )
                steps = min(steps, _PROMPT_STEPS + math.ceil(shared.allowance / each))
            found, residual, positive, used = conjugate_gradients(
                product, residual, target, steps, self.own_inverses or shared
            )
            before, length = length, norm(residual)
            solution, left, reached = solution + found, left - used, ~(length > target).any(1)
            if shared is not None:
                fair: float = _PROMPT_STEPS
                if self.unlike and shared.next_is_dear:
                    digits = (before / length).log10().nan_to_num(0, 0, 0).max()
                    fair = max(fair, _STEPS_A_DIGIT * float(digits))
                wasted = max(used - fair, 0) * each
                oracle.memory["preconditioner"] = shared.replace(
                    allowance=shared.allowance - wasted
                )
            if used < steps or not left or (reached | ~positive).all():
                return self.scaled(solution), positive, reached & residual.sum((1, 2)).isfinite()
            if used == patience:
                hessians = self.scaled(self.scaled(local.hessians()).mT)
                self.own_inverses, patience = cholesky_preconditioner(hessians), left

    def _patience(self, oracle: Oracle, residual: Tensor) -> int:
        """The steps of CG that take about as long as forming each point's Hessian."""
        points, count, size = residual.shape
        if size > _OWN_HESSIAN_SIZE:
            return self.steps
        cost = min(size // 2, points * size * oracle.plan.graph_bytes // _BYTES_A_STEP)
        return _PROMPT_STEPS + cost // count

    def _products_at(
        self, oracle: Oracle, local: Linearization, row: int, vectors: Tensor
    ) -> Tensor:
        """Vectors [count, ny] times one point's Hessian, on copies of it as a batch."""
        copies = min(oracle.chunk, len(vectors), _MOST_COPIES) if oracle.plan.mode == "vmap" else 1
        copied = local.copies(row, copies)
        units = 1.0 if self.units is None else self.units[row]
        padded = torch.cat([vectors, vectors[: -len(vectors) % copies]]) * units
        images = copied.hessian_product(padded.view(copies, -1, vectors.shape[1]))
        return images.flatten(0, 1)[: len(vectors)] * units

    def no_negative_curvature(self, local: Linearization, y: Tensor) -> Tensor:
        """By CG from a random direction. A shift lets flat ones pass, as of an unused layer."""
        product, signs = self._product(local), _signs_like(y)
        length = norm(signs)
        shift = torch.finfo(length.dtype).eps ** 0.6 * (norm(product(signs)) / length)[..., None]
        return conjugate_gradients(
            lambda u: product(u) + shift * u, signs, 0.01 * length, _SHORT_RUN, None
        )[2]


def _signs_like(y: Tensor) -> Tensor:
    return _random_signs(y.shape[1], y.dtype, y.device).expand(len(y), 1, -1)


def shared_preconditioner(oracle: Oracle, y: Tensor) -> Preconditioner:
    """The one that all solves on this oracle use."""
    found: Preconditioner | None = oracle.memory.get("preconditioner")
    return Preconditioner.identity(y) if found is None else found


def linear_solver(oracle: Oracle, local: Linearization, y: Tensor) -> LinearSolver:
    """The solver that suits the Hessian at y. Its units soften the far stiffest coordinates.

    Unscaled features and large ridges make such coordinates. They would slow CG, and their
    residuals would hide the others'. Where there are none, S is the identity and costs nothing.
    """
    solver = LinearSolver(oracle=oracle)
    for count in range(_EQUILIBRATIONS):
        stiffness = solver.scaled(local.hessian_product(solver.scaled(_signs_like(y))))[:, 0].abs()
        sample = stiffness[:, :: 1 + y.shape[1] // 64]
        ordinary = 50 * sample.where(sample > 0, torch.nan).nanquantile(
            0.2, 1, True, interpolation="lower"
        )
        excess = (stiffness / ordinary).nan_to_num(1, 1).clamp_min(1)
        unlike = norm(stiffness - stiffness[0]) > _UNLIKE * norm(stiffness)
        flags = [(excess > 1).any(), (excess > _FAR_STIFFER).any(), unlike.any()]
        stiff, far_stiffer, differ = torch.stack(flags).tolist()
        solver.unlike |= differ and not count
        if stiff:
            solver.units = solver.scaled(excess.rsqrt())
        if not far_stiffer:
            break
    return solver
