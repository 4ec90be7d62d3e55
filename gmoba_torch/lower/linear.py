"""Linear systems in J = ∂G/∂y, by factors or by a Krylov method, whichever is counted as cheaper.

Where a factor costs no more than a few Krylov steps, each point's J is factored at once. Otherwise
the steps come first, with the shared ``Preconditioner``. Once they have cost as much as factors
would, those are made, and are kept to precondition the systems at later x. A factor is never
trusted: a product or the next residual checks each solution.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.rows import norm, ratio, tensor_like
from gmoba_torch.derivatives.linearization import Linearization
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.sparsity import probe_vector
from gmoba_torch.lower.factors import Factors, Structure
from gmoba_torch.lower.krylov import (
    PROMPT_STEPS,
    SHORT_RUN,
    Product,
    conjugate_gradients,
    minimal_residuals,
)
from gmoba_torch.lower.preconditioner import Preconditioner

_KRYLOV_STEPS = 2000
# Where the points' Hessians differ by this share, even one's inverse needs so many steps a digit.
_UNLIKE, _STEPS_A_DIGIT = 0.1, 8
_CALL_POINTS, _MOST_COPIES = 4, 50
_EQUILIBRATIONS, _FAR_STIFFER = 8, 100.0  # each pass takes the root of what is left
_WARM_STEPS = 9  # what y and its adjoints take at best, from good guesses
_PAUSE = 12  # solves that are factored at once, after new factors have not served the very next
_ONCE = 200  # steps that the one factor of a constant J may cost
_ROUNDING = 100  # times eps
_MOST_KEPT = 32
_SEARCH_SHARE = 0.3  # of a search's cost: what slow steps must have cost before it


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


@dataclass
class Memory:
    """What the linear solves of one problem pass on to each other."""

    structure: Structure
    preconditioner: Preconditioner
    constant: bool = False  # J has so far been the same everywhere
    only: tuple[Factors, Tensor, Tensor | None] | None = None  # its factor, its image, and units
    kept: Any = None  # the latest factors, newest first
    images: Tensor | None = None  # of one fixed vector under each one's Jᵀ, [kept, ny]

    def keep(self, factors: Factors, images: Tensor) -> None:
        """Those that are regular, since a diagonal in a factor's place would serve badly."""
        factors, images = factors.take(factors.regular), images[: len(factors)][factors.regular]
        if self.images is not None and type(factors) is type(self.kept):
            older: list[Any] = [self.kept]
            factors, images = factors.join(older), torch.cat([images, self.images])
        if newest := min(len(images), _MOST_KEPT, self.structure.room()):
            self.kept, self.images = factors.take(slice(newest)), images[:newest]

    def nearest(self, images: Tensor) -> Factors | None:
        """For each point, the kept factor whose matrix is most like its own."""
        if self.images is None or len(images) > self.structure.room():
            return None
        rows = torch.cdist(images, self.images).nan_to_num(0).argmin(1)
        return self.kept.take(rows[:1] if (rows == rows[0]).all() else rows)


@dataclass
class LinearSolver:
    """For the systems of one lower solve, as S·J·S with a diagonal change of units S [points, ny].

    Without a ``memory`` it takes plain Krylov steps.
    """

    units: Tensor | None = None
    steps: int = _KRYLOV_STEPS
    oracle: Any = None
    memory: Any = None
    unlike: bool = False  # the points' Jacobians differ
    factors: Factors | None = None
    factored: Linearization | None = None  # where they were made, if in this solve
    _slow: float = 0.0  # what this solve's slow steps have cost since then

    def scaled(self, vectors: Tensor) -> Tensor:
        """S·vectors, for [points, ny] or [points, k, ny]. Residuals are measured so."""
        if self.units is None:
            return vectors
        return vectors * (self.units if vectors.ndim == 2 else self.units[:, None])

    def length(self, rows: Tensor) -> Tensor:
        """‖S⁻¹·rows‖ for [points, ny]: a stiff coordinate counts for more in a move of y."""
        return norm(rows if self.units is None else rows / self.units)

    def _product(self, local: Linearization, transposed: bool = True) -> Product:
        product = local.transposed_product if transposed else local.product
        return lambda vectors: self.scaled(product(self.scaled(vectors)))

    def has_regular_factors(self, local: Linearization | None = None) -> bool:
        """Whether each point has a sound factor from this solve, or from this very place."""
        made = self.factored is not None and local in (None, self.factored)
        return made and self.factors is not None and bool(self.factors.regular.all())

    def solve(
        self, local: Linearization, right_side: Tensor, target: Tensor, *, transposed: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Solve J·u or Jᵀu = right_side [points, k, ny] until ‖S·residual‖ ≤ target [points, k].

        Returns u, and for each point whether no fault was met and whether the targets were. A fault
        is a singular J or, for a loss, a curvature that is not positive.
        """
        if not transposed and self.factors is not None and self.has_regular_factors(local):
            sound = torch.ones_like(target[:, 0], dtype=torch.bool)
            return self.factors.solve(right_side), sound, sound  # Newton's next residual checks it
        krylov = conjugate_gradients if local.has_loss else minimal_residuals
        product, residual = self._product(local, transposed), self.scaled(right_side)
        solution, left = torch.zeros_like(residual), self.steps
        while True:
            precondition, steps = self._prepared(local, residual, target, transposed)
            before, steps = norm(residual), min(left, steps)
            change, residual, sound, used = krylov(product, residual, target, steps, precondition)
            solution, left, length = solution + change, left - used, norm(residual)
            if self.memory is not None and used:
                self._count(used, before, length)
            reached = ~(length > target).any(1)
            if used < steps or not left or (reached | ~sound).all():
                return self.scaled(solution), sound, reached & residual.sum((1, 2)).isfinite()

    @property
    def _searched(self) -> bool:
        cost = self.memory.structure.search_cost(self.oracle)
        return bool(self.memory.preconditioner.spent >= _SEARCH_SHARE * cost)

    def factor_cost(self, points: int, local: Linearization) -> float:
        """Of factoring J at so many points."""
        structure, searched = self.memory.structure, self._searched
        if searched:
            structure.search(self.oracle, local)
        return float(structure.factor_cost(self.oracle, points, searched=searched))

    def factor(self, local: Linearization, *, keep: bool) -> Tensor:
        """Make each point's factor, and give J's diagonals."""
        memory, self.factored, self._slow = self.memory, local, 0.0
        self.factors, diagonal = memory.structure.factors(
            self.oracle, local, searched=self._searched
        )
        if keep:
            memory.keep(self.factors, local.transposed_product(_signs_like(local.y))[:, 0])
        return diagonal

    def _prepared(
        self, local: Linearization, residual: Tensor, target: Tensor, transposed: bool
    ) -> tuple[Product | None, int]:
        """The preconditioner, renewed if that pays by now, and the steps until it is reviewed."""
        if (memory := self.memory) is None:
            return None, self.steps
        shared, (points, count, _) = memory.preconditioner, residual.shape
        step = memory.structure.step_cost(self.oracle, points, count)
        inherited = self.factors is not None and self.factored is None
        room = self.factor_cost(points, local) - self._slow - inherited * shared.debt
        if room <= 0 and self.factored is not local:
            if self.factored is None:
                pause = _PAUSE if inherited and not shared.debt else 0
                memory.preconditioner = shared.replace(debt=0.0, pause=pause)
            self.factor(local, keep=self.factored is None)
        steps = min(max(room / step, 1), self.steps)
        if not self._searched:
            ahead = _SEARCH_SHARE * memory.structure.search_cost(self.oracle) - shared.spent
            steps = min(steps, PROMPT_STEPS + ahead / step)
        if self.factors is not None:
            units = 1.0 if self.units is None else self.units[:, None]
            solve = partial(self.factors.solve, transposed=transposed)
            steps = self.steps if self.factored is local else steps
            return (lambda rows: solve(rows / units) / units), math.ceil(steps)
        if not local.has_loss:
            return None, PROMPT_STEPS + math.ceil(steps)
        # A sketch of a long y waits for the search, as a sparse factor would make it needless.
        if shared.allowance <= 0 and (self._searched or shared.is_small):
            worst = int(ratio(norm(residual), target).nan_to_num(0).amax(1).argmax())
            shared = shared.rebuilt(partial(self._products_at, local, worst), residual)
            memory.preconditioner = shared
        if shared.allowance > 0:
            steps = min(steps, shared.allowance / (count * max(points, _CALL_POINTS)))
        return shared, PROMPT_STEPS + math.ceil(steps)

    def _count(self, used: int, before: Tensor, after: Tensor) -> None:
        """Note the steps that a better preconditioner would have spared."""
        shared, (points, count) = self.memory.preconditioner, before.shape
        spared: float = used - (PROMPT_STEPS if self.factors is None else 0)
        if spared <= 0:
            return
        cost = spared * self.memory.structure.step_cost(self.oracle, points, count)
        self._slow, changes = self._slow + cost, {"spent": shared.spent + cost}
        if self.factors is None:
            if self.unlike and shared.rebuild_is_costly:
                digits = float((before / after).log10().nan_to_num(0, 0, 0).max())
                spared = max(min(spared, used - _STEPS_A_DIGIT * digits), 0)
            # A call costs much the same for any few points.
            changes["allowance"] = shared.allowance - spared * count * max(points, _CALL_POINTS)
        self.memory.preconditioner = shared.replace(**changes)

    def settle(self) -> None:
        """At the end of a solve on inherited factors, pass on what their age has cost."""
        if self.factors is not None and self.factored is None:
            shared, points = self.memory.preconditioner, len(self.factors)
            fair = _WARM_STEPS * self.memory.structure.step_cost(self.oracle, points, 1)
            debt = shared.debt + max(self._slow - fair, 1.0)
            self.memory.preconditioner, self._slow = shared.replace(debt=debt), 0.0

    def _products_at(self, local: Linearization, row: int, vectors: Tensor) -> Tensor:
        """Vectors [count, ny] times one point's Hessian, on copies of it as a batch."""
        oracle = self.oracle
        copies = min(oracle.chunk, len(vectors), _MOST_COPIES) if oracle.plan.mode == "vmap" else 1
        copied = local.copies(row, copies)
        units = 1.0 if self.units is None else self.units[row % len(self.units)]
        padded = torch.cat([vectors, vectors[: -len(vectors) % copies]]) * units
        images = copied.product(padded.view(copies, -1, vectors.shape[1]))
        return images.flatten(0, 1)[: len(vectors)] * units

    def is_regular(self, local: Linearization) -> Tensor | bool:
        """Whether a random direction shows no fault that the objectives' adjoints may have missed.

        For a loss that is negative curvature. A shift lets flat directions pass, as of an unused
        layer. For an equation it is a right-hand side that has no solution.
        """
        signs = _signs_like(local.y)
        length = norm(signs)
        if not local.has_loss:
            uneven = signs * tensor_like(probe_vector(signs.shape[2]), signs)
            right, target = uneven / self.scaled(torch.ones_like(signs)), 1e-3 / length
            v, sound, _ = self.solve(local, right, target, transposed=True)
            left = norm(self.scaled(right - local.transposed_product(v)))
            return sound & (left <= 10 * target)[:, 0]
        if self.has_regular_factors(local):
            return True
        product = self._product(local)
        shift = torch.finfo(length.dtype).eps ** 0.6 * (norm(product(signs)) / length)[..., None]

        def shifted(u: Tensor) -> Tensor:
            return product(u) + shift * u

        return conjugate_gradients(shifted, signs, 0.01 * length, SHORT_RUN, None)[2]


@lru_cache(maxsize=8)
def _random_signs(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    noise = torch.randn(size, generator=make_generator("curvature"), dtype=torch.float32)
    return noise.sign().to(device, dtype)


def _signs_like(y: Tensor) -> Tensor:
    return _random_signs(y.shape[1], y.dtype, y.device).expand(len(y), 1, -1)


def _excess(stiffness: Tensor) -> Tensor:
    """How many times stiffer each coordinate is than an ordinary one may be; at least 1."""
    sample = stiffness[:, :: 1 + stiffness.shape[1] // 64]
    sample = sample.where(sample > 0, torch.nan)
    ordinary = 50 * sample.nanquantile(0.2, 1, True, interpolation="lower")
    return (stiffness / ordinary).nan_to_num(1, 1).clamp_min(1)


def _units(diagonals: Tensor) -> Tensor | None:
    stiffness = diagonals.abs()
    uneven = (stiffness.amax(1) > _FAR_STIFFER * stiffness.amin(1)).any()
    return _excess(stiffness).rsqrt() if uneven else None


def linear_solver(oracle: Oracle, memory: Memory, local: Linearization) -> LinearSolver:
    """The solver that suits J at this place. Its units soften the far stiffest coordinates.

    Unscaled features and large ridges make such coordinates. They would slow a Krylov method, and
    their residuals would hide the others'. Where there are none, S is the identity.
    """
    solver, pause = LinearSolver(oracle=oracle, memory=memory), memory.preconditioner.pause
    cost, step = (
        solver.factor_cost(len(local.y), local),
        memory.structure.step_cost(oracle, len(local.y), 1),
    )
    if memory.constant and (memory.only or solver.factor_cost(1, local) <= _ONCE * step):
        images = local.transposed_product(_signs_like(local.y))[:, 0]
        if memory.only is None:
            units = _units(solver.factor(local.copies(0, 1), keep=False))
            assert solver.factors is not None
            memory.only = solver.factors, images[0], units
        factors, image, units = memory.only
        rounding = _ROUNDING * torch.finfo(image.dtype).eps * norm(image)
        memory.constant = bool((norm(images - image) <= rounding).all() & factors.regular.all())
        if memory.constant:
            return replace(solver, units=units, factors=factors, factored=local)
        solver.factors = solver.factored = None
    if cost <= _WARM_STEPS * step or (pause and cost < math.inf):
        solver.units = _units(solver.factor(local, keep=pause == 1))
        if pause:
            memory.preconditioner = memory.preconditioner.replace(pause=pause - 1)
        return solver
    for count in range(_EQUILIBRATIONS):
        images = solver.scaled(local.transposed_product(solver.scaled(_signs_like(local.y))))[:, 0]
        solver.factors = solver.factors if count else memory.nearest(images)
        stiffness = images.abs()
        excess, unlike = _excess(stiffness), norm(stiffness - stiffness[0]) / norm(stiffness)
        flags = [(excess > 1).any(), (excess > _FAR_STIFFER).any(), (unlike > _UNLIKE).any()]
        stiff, far_stiffer, differ = torch.stack(flags).tolist()
        solver.unlike |= differ and not count
        if stiff:
            solver.units = solver.scaled(excess.rsqrt())
        if not far_stiffer:
            break
    return solver
