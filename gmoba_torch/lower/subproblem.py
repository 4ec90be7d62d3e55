"""The quadratic model of a lower level with a term or constraints, solved with dense algebra.

    min_u  ⟨q, u − y⟩ + (u − y)ᵀH(u − y)/2 + g(u)   such that   c + J·(u − y) ≤ 0

The method of multipliers takes the constraints, as it needs no interior and no independent rows.
Semismooth Newton steps on the forward-backward envelope (Patrinos and Bemporad, 2013) take g.
Where H is not symmetric there is no envelope, and the steps shorten the prox-gradient step instead.
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from gmoba_torch.core.budget import Tally
from gmoba_torch.core.rows import Rows, choose_rows, dot, norm, ratio
from gmoba_torch.derivatives.terms import LowerTerm
from gmoba_torch.lower.newton import line_search

# Times H's size, for rows of J of length 1.
_PENALTIES = (1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e6, 1e7, 1e7, 1e8, 1e8)
_NEWTON_STEPS = 300
# Of a step. With 0 it is the prox-gradient step, which always lowers the envelope.
_SHARES = (*(0.5**k for k in range(20)), 0.0)
_MOST_IDLE = 8  # steps whose gain drowns in rounding; the next model goes on from there
_DAMPING = 0.1  # Levenberg's, times the residual: H may be singular on the present support
_FINISHED = 64  # times eps: a step at the level of rounding
_POWER_STEPS, _STEP_MARGIN = 8, 1.3  # the power method approaches H's size from below


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[..., None])[..., 0]


def size_of(hessian: Tensor) -> Tensor:
    """A little above the largest eigenvalue, [points]; 1 where H is 0."""
    image = hessian.abs().sum(2) * torch.arange(1, hessian.shape[1] + 1).sin().to(hessian)
    for _ in range(_POWER_STEPS):
        image = times(hessian, ratio(image, norm(image)[:, None]))
    size = _STEP_MARGIN * torch.maximum(norm(image), norm(hessian).amax(1))
    return size.where(size > 0, 1.0)


def through(jacobian: Tensor | None, matrix: Tensor) -> Tensor:
    """P·matrix, for the prox's Jacobian P: a matrix, a diagonal, or None for the identity."""
    if jacobian is None:
        return matrix
    return jacobian[..., None] * matrix if jacobian.ndim == 2 else jacobian @ matrix


def fixed_point_matrix(
    jacobian: Tensor | None, stepped: Tensor, held: Tensor | None = None
) -> Tensor:
    """I − P + P·γH, the derivative of u − prox(u − γ·gradient), from ``stepped`` = γH.

    ``held`` [points] scales I − P, the part that the prox holds still.
    """
    if jacobian is None:
        return stepped
    eye = torch.eye(stepped.shape[1], dtype=stepped.dtype, device=stepped.device)
    still = torch.diag_embed(1 - jacobian) if jacobian.ndim == 2 else eye - jacobian
    return through(jacobian, stepped) + (still if held is None else held[:, None, None] * still)


@dataclass(frozen=True, eq=False)
class Model(Rows):
    term: LowerTerm | None
    x: Tensor  # as the term takes it
    y: Tensor
    slope: Tensor  # q
    hessian: Tensor
    size: Tensor  # H's, [points]
    values: Tensor  # c, [points, k]
    rows: Tensor  # J, [points, k, ny], with rows of length 1 or 0
    tally: Tally
    symmetric: bool

    def prox(self, z: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        return (z, torch.zeros_like(step)) if self.term is None else self.term.prox(self.x, z, step)

    def solve(self, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """The minimiser and its multipliers; where none is feasible, a point of least violation."""
        point, eps = self.y, torch.finfo(self.y.dtype).eps
        open_rows = torch.ones_like(self.size, dtype=torch.bool)
        for factor in _PENALTIES if self.values.shape[1] else (0.0,):
            index = open_rows.nonzero()[:, 0]
            inner = _Penalised(self.take(index), multipliers[index], factor * self.size[index])
            minimiser = inner.minimiser(point[index])
            new, rounding = inner.estimates(minimiser), _FINISHED * eps**0.8 * inner.penalty
            moved = norm(new - multipliers[index]) > rounding * (1 + norm(minimiser))
            point = point.index_copy(0, index, minimiser)
            multipliers = multipliers.index_copy(0, index, new)
            open_rows = open_rows.index_copy(0, index, moved)
            if not open_rows.any():
                break
        return point, multipliers


@dataclass(frozen=True, eq=False)
class _Envelope(Rows):
    point: Tensor
    value: Tensor
    forward: Tensor  # after the gradient step
    backward: Tensor  # after the prox too
    estimates: Tensor


@dataclass(frozen=True, eq=False)
class _Penalised(Rows):
    """The model's augmented Lagrangian."""

    model: Model
    multipliers: Tensor
    penalty: Tensor

    def estimates(self, point: Tensor) -> Tensor:
        values = self.model.values + times(self.model.rows, point - self.model.y)
        return (self.multipliers + self.penalty[:, None] * values).clamp_min(0)

    @property
    def step(self) -> Tensor:
        rows = self.model.rows.abs()
        stiffest = rows.sum(1).amax(1) * rows.sum(2).amax(1) if rows.shape[1] else 0.0
        return 1 / (self.model.size + _STEP_MARGIN * self.penalty * stiffest)

    def envelope(self, point: Tensor, step: Tensor) -> _Envelope:
        model, move, estimates = self.model, point - self.model.y, self.estimates(point)
        curved = times(model.hessian, move)
        penalty = ratio(dot(estimates, estimates), 2 * self.penalty)
        value = dot(model.slope + curved / 2, move) + penalty
        gradient = model.slope + curved + times(model.rows.mT, estimates)
        forward = point - step[:, None] * gradient
        backward, term = model.prox(forward, step)
        back = backward - point
        value = (value + term + dot(gradient, back)) * model.symmetric + dot(back, back) / (
            2 * step
        )
        # Without a term, the gradient itself is kept, as a tiny step would round it away.
        forward = gradient if model.term is None else forward
        return _Envelope(point, value, forward, backward, estimates)

    def _newton(self, now: _Envelope, step: Tensor) -> Tensor:
        model, eps = self.model, torch.finfo(step.dtype).eps
        if model.term is None:
            jacobian, residual = None, step[:, None] * now.forward
        else:
            jacobian = model.term.jacobian(model.x, now.forward, step)
            residual = now.point - now.backward
        binding = model.rows * (now.estimates > 0)[..., None]
        curvature = torch.baddbmm(model.hessian, binding.mT * self.penalty[:, None, None], binding)
        stepped = curvature * step[:, None, None]
        damping = _DAMPING * (norm(residual) / (1 + norm(now.point))).minimum(step * model.size)
        stepped.diagonal(dim1=1, dim2=2).add_((damping + eps**0.85 * step * model.size)[:, None])
        matrix = fixed_point_matrix(jacobian, stepped)
        return -torch.linalg.solve_ex(matrix, residual)[0].nan_to_num(0, 0, 0)

    def _attempt(
        self, now: _Envelope, move: Tensor, step: Tensor, noise: Tensor, share: Tensor
    ) -> tuple[_Envelope, Tensor]:
        trial = self.envelope(now.backward.lerp(now.point + move, share[:, None]), step)
        return trial, trial.value <= now.value + noise

    def minimiser(self, point: Tensor) -> Tensor:
        eps, part, step = torch.finfo(point.dtype).eps, self, self.step
        now, index = self.envelope(point, step), torch.arange(len(point), device=point.device)
        idle = torch.zeros_like(index)
        for _ in range(_NEWTON_STEPS):
            self.model.tally.require()
            move = part._newton(now, step)
            length, scale = norm(move), 1 + norm(now.point)
            noise = _FINISHED * eps * (now.value.abs() + part.model.size * scale**2)
            attempt = partial(part._attempt, now, move, step, noise)
            best = line_search(attempt, torch.ones_like(step), _SHARES)[0]
            point = point.index_copy(0, index, best.backward if part.model.term else best.point)
            # The next error is about this step's square, unless it has changed the support.
            idle = (idle + 1) * (best.value >= now.value - noise)
            stalled = ((idle > 0) & (length <= eps**0.4 * scale)) | (idle >= _MOST_IDLE)
            going = (~stalled & length.isfinite() & best.value.isfinite()).nonzero()[:, 0]
            if not len(going):
                break
            part = part if len(going) == len(index) else part.take(going)
            now, index, step, idle = best.take(going), index[going], step[going], idle[going]
        return choose_rows(point.isfinite().all(1), point, self.model.y)
