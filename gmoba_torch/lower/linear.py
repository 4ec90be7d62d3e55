"""Linear systems in the Hessian of a loss, from its products alone.

Conjugate gradients and conjugate residuals need a symmetric matrix, so everything here is for a
residual that is a gradient. A ``Preconditioner`` is an approximate inverse that all points share.
It only preconditions, so a stale one costs steps and never accuracy.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import torch
from torch import Tensor

from gmoba_torch.core.devices import free_to_read, make_generator, none_left
from gmoba_torch.core.rows import Rows, dot, norm, ratio
from gmoba_torch.derivatives.linearization import Linearization
from gmoba_torch.derivatives.oracle import Oracle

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

# Up to this size of y, the whole Hessian is inverted once sketches have not sufficed. They come
# first, as they serve points with unlike Hessians better.
_DENSE_SIZE, _SKETCHES_FIRST = 1024, 2
_RANK = 160  # applying a larger sketch would cost more than the products that it saves
_SKETCH_NUMBERS = 2**25  # lowers the rank for a very long y
_BUILT_AT_ONCE = 256  # so small a Hessian costs less than one slow solve
_BATCH_DISCOUNT = 0.5  # a product in a large batch, against one in a solve
_BACK_OFF = 5.0  # each rebuild waits so much longer, as it may not have helped
_SINGLE_CONDITION = 1e4
_FLAT = 0.85  # eigenvalues under eps to this, times the largest, are rounding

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


def warm_start(
    local: Linearization, rhs: Tensor, guess: Tensor | None, scaled: Product
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A start v for Jᵀv = rhs [points, k, ny], its residual, and the lengths of that and of rhs,
    each measured after ``scaled``. A guess that is worse than zero would only cost accuracy."""
    guess = torch.zeros_like(rhs) if guess is None else guess
    residual = rhs - local.transposed_product(guess)
    left, whole = norm(scaled(residual)), norm(scaled(rhs))
    useful = (left < whole)[..., None]
    return guess.where(useful, 0.0), residual.where(useful, rhs), torch.fmin(left, whole), whole


def _rank(size: int, builds: int) -> int:
    dense = size <= (_DENSE_SIZE if builds >= _SKETCHES_FIRST else _BUILT_AT_ONCE)
    return size if dense else max(1, min(_RANK, _SKETCH_NUMBERS // size))


@dataclass(frozen=True, eq=False)
class Preconditioner(Rows):
    """P = ``matrix`` if that is square, and else I − matrixᵀ·matrix, which is I with no rows.

    It is rebuilt once the solves have spent on slow convergence what a new one would cost.
    """

    matrix: Tensor  # [rank, ny]
    allowance: float  # the products that may still be spent so
    builds: int = 0
    single: bool = False  # float32 is accurate enough for it, and halves its cost

    @classmethod
    def identity(cls, y: Tensor) -> "Preconditioner":
        size = y.shape[1]
        allowance = 0 if size <= _BUILT_AT_ONCE else _BATCH_DISCOUNT * _rank(size, 0)
        return cls(y.new_zeros(0, size), allowance)

    @property
    def rebuild_is_costly(self) -> bool:
        """Whether a rebuild would invert a Hessian that costs much more than a sketch."""
        return _rank(self.matrix.shape[1], self.builds) > _BUILT_AT_ONCE

    def __call__(self, vectors: Tensor) -> Tensor:
        if not len(self.matrix):
            return vectors
        matrix = self.matrix.float() if self.single else self.matrix
        rows = vectors.to(matrix)
        if len(matrix) == matrix.shape[1]:
            return (rows @ matrix).to(vectors)
        return vectors - ((rows @ matrix.T) @ matrix).to(vectors)

    def rebuilt(self, products: Callable[[Tensor], Tensor], like: Tensor) -> "Preconditioner":
        """From a function that multiplies rows [count, ny] by the Hessian."""
        size = self.matrix.shape[1]
        rank = _rank(size, self.builds)
        if rank == size:
            matrix = _inverse(products(torch.eye(size, dtype=like.dtype, device=like.device)))
        else:
            probes = torch.randn(rank, size, generator=make_generator("sketch")).to(like)
            probes /= size**0.5
            matrix = _nystrom(probes, products(probes))
        allowance = _BATCH_DISCOUNT * max(rank, _RANK) * _BACK_OFF ** (self.builds + 1)
        if matrix is None:
            return self.replace(allowance=allowance, builds=self.builds + 1)
        single = size > _BUILT_AT_ONCE and bool(matrix.abs().max() < _SINGLE_CONDITION)
        matrix = matrix.float() if single else matrix
        return Preconditioner(matrix.contiguous(), allowance, self.builds + 1, single)


def cholesky_preconditioner(hessians: Tensor) -> Callable[[Tensor], Tensor]:
    """The inverse of each of [points, ny, ny], for vectors [points, k, ny].

    A singular or indefinite Hessian gets the inverse of its diagonal, so that CG finds the fault.
    """
    diagonal = hessians.diagonal(dim1=1, dim2=2)
    units = diagonal.where((diagonal > 0) & diagonal.isfinite(), 1.0).rsqrt()[:, None]
    factor, failed = torch.linalg.cholesky_ex(hessians * units * units.mT)
    flat = torch.finfo(hessians.dtype).eps ** _FLAT
    regular = (failed == 0) & (factor.diagonal(dim1=1, dim2=2).square() > flat).all(1)
    factor = factor.where(regular[:, None, None], torch.diag_embed(torch.ones_like(diagonal)))
    return lambda vectors: torch.cholesky_solve((vectors * units).mT, factor).mT * units


def _inverse(hessian: Tensor) -> Tensor | None:
    """Scaled to the largest eigenvalue. Flat and negative directions are left for CG to find."""
    wide = hessian.cpu().double()
    if not wide.isfinite().all() or not wide.any():
        return None
    wide = (wide + wide.T) / (2 * wide.abs().max())
    flat = torch.finfo(hessian.dtype).eps ** _FLAT
    factor, failed = torch.linalg.cholesky_ex(wide)
    if not failed and factor.diagonal().min() ** 2 > len(wide) * flat:
        return torch.cholesky_inverse(factor).to(hessian)
    values, vectors = torch.linalg.eigh(wide)
    return ((vectors / values.where(values > flat, 1.0)) @ vectors.T).to(hessian)


def _nystrom(probes: Tensor, images: Tensor) -> Tensor | None:
    """Lowers the sketch's eigenvalues to its least (Frangella, Tropp and Udell, 2023)."""
    core, gram = ((a @ images.T).cpu().double() for a in (probes, images))
    factor, failed = torch.linalg.cholesky_ex((core + core.T) / 2)
    if failed or not gram.isfinite().all():
        return None
    inverse = torch.linalg.inv(factor)
    values, vectors = torch.linalg.eigh(inverse @ gram @ inverse.T)
    values = values.clamp_min(values[-1] / _SINGLE_CONDITION)  # keeps P definite
    weights = ((1 - values[0] / values) / values).sqrt()
    return ((vectors * weights).T @ inverse).to(images) @ images


@lru_cache(maxsize=8)
def _random_signs(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    noise = torch.randn(size, generator=make_generator("curvature"), dtype=torch.float32)
    return noise.sign().to(device, dtype)


@dataclass
class LinearSolver:
    """Conjugate gradients on S·∇²_yy f·S, for a diagonal change of units S [points, ny].

    With an ``oracle``, they use its solver's preconditioner, and renew it when that pays. If
    it stays slow and y is small, each point gets the inverse of its own Hessian.
    """

    units: Tensor | None = None
    steps: int = _CG_STEPS
    oracle: Oracle | None = None
    unlike: bool = False  # the points' Hessians differ
    inverses: Product | None = None

    def scaled(self, vectors: Tensor) -> Tensor:
        """S·vectors, for [points, ny] or [points, k, ny]. Residuals are measured so."""
        if self.units is None:
            return vectors
        return vectors * (self.units if vectors.ndim == 2 else self.units[:, None])

    def length(self, rows: Tensor) -> Tensor:
        """‖S⁻¹·rows‖ for [points, ny]: a stiff coordinate counts for more in a move of y."""
        return norm(rows if self.units is None else rows / self.units)

    def _product(self, local: Linearization) -> Product:
        return lambda vectors: self.scaled(local.hessian_product(self.scaled(vectors)))

    def solve(
        self, local: Linearization, right_side: Tensor, target: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Solve ∇²_yy f·u = right_side [points, k, ny] until ‖S·residual‖ ≤ target [points, k].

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
            if self.inverses is None:
                shared = oracle.solver.preconditioner
                shared = Preconditioner.identity(residual[:, 0]) if shared is None else shared
                if shared.allowance <= 0:
                    worst = int(ratio(length, target).nan_to_num(0).amax(1).argmax())
                    products = partial(self._products_at, oracle, local, worst)
                    shared = shared.rebuilt(products, residual)
                steps = min(steps, _PROMPT_STEPS + math.ceil(shared.allowance / each))
            change, residual, positive, used = conjugate_gradients(
                product, residual, target, steps, self.inverses or shared
            )
            before, length = length, norm(residual)
            solution, left, reached = solution + change, left - used, ~(length > target).any(1)
            if shared is not None:
                fair: float = _PROMPT_STEPS
                if self.unlike and shared.rebuild_is_costly:
                    digits = (before / length).log10().nan_to_num(0, 0, 0).max()
                    fair = max(fair, _STEPS_A_DIGIT * float(digits))
                allowance = shared.allowance - max(used - fair, 0) * each
                oracle.solver.preconditioner = shared.replace(allowance=allowance)
            if used < steps or not left or (reached | ~positive).all():
                return self.scaled(solution), positive, reached & residual.sum((1, 2)).isfinite()
            if used == patience:
                hessians = self.scaled(self.scaled(local.jacobians()).mT)
                self.inverses, patience = cholesky_preconditioner(hessians), left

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

        def shifted(u: Tensor) -> Tensor:
            return product(u) + shift * u

        return conjugate_gradients(shifted, signs, 0.01 * length, _SHORT_RUN, None)[2]


def _signs_like(y: Tensor) -> Tensor:
    return _random_signs(y.shape[1], y.dtype, y.device).expand(len(y), 1, -1)


def linear_solver(oracle: Oracle, local: Linearization, y: Tensor) -> LinearSolver:
    """The solver that suits the Hessian at y. Its units soften the far stiffest coordinates.

    Unscaled features and large ridges make such coordinates. They would slow CG, and their
    residuals would hide the others'. Where there are none, S is the identity and costs nothing.
    """
    solver = LinearSolver(oracle=oracle)
    for count in range(_EQUILIBRATIONS):
        stiffness = solver.scaled(local.hessian_product(solver.scaled(_signs_like(y))))[:, 0].abs()
        sample = stiffness[:, :: 1 + y.shape[1] // 64]
        sample = sample.where(sample > 0, torch.nan)
        ordinary = 50 * sample.nanquantile(0.2, 1, True, interpolation="lower")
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
