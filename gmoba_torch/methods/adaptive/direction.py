"""gMOBA's x update for a target, in a quasi-Newton metric.

The metric comes from L-BFGS pairs that are kept for each objective apart, so that any weights can
use them. For a short x it starts from Hessians that are measured by differences.

A ``Target`` is the achievement scalarizing function that takes a point to one place on the front:
the smoothed Chebyshev function S of c = M·(Φ − reference), and so the augmented Lagrangian of
min max_i c_i. As M ≥ 0, each stationary point of S is Pareto stationary, with weights Mᵀμ.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from gmoba_torch.core.devices import widest_float
from gmoba_torch.core.rows import Rows, choose_rows, dot, in_chunks, mix, norm, ratio
from gmoba_torch.derivatives.batching import bytes_per_point
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.terms import NonsmoothTerms
from gmoba_torch.lower import Response, lower_level
from gmoba_torch.methods.adaptive.settings import CORRECTOR
from gmoba_torch.methods.subproblem import Dual, chebyshev_change, minimize_on_simplex

SOFTNESS = CORRECTOR.softness


@dataclass(frozen=True, eq=False)
class Target(Rows):
    mixing: Tensor  # M, [points, m, m]
    reference: Tensor  # [points, m]
    prior: Tensor  # [points, m]
    share: Tensor  # the place on the simplex that the point stands for, [points, m]

    @classmethod
    def toward(
        cls,
        reference: Tensor,
        share: Tensor,
        prior: Tensor,
        scale: Tensor,
        augmentation: float,
        units: Tensor | None = None,
    ) -> "Target":
        """Head for ``reference`` in units of ``scale`` [m], using the objectives with a share.

        Leaving out the others puts a point on the front's boundary, or at an anchor. Each objective
        still gets the weight ``augmentation``, which rules out weakly optimal points. Smaller
        ``units`` [points, m] hold an objective closer to its reference.
        """
        eye = torch.eye(len(scale), dtype=scale.dtype, device=scale.device)
        rows = torch.where(share[:, :, None] > 0, eye, share[:, None, :])
        mixing = rows / (scale if units is None else units)[..., None, :] + augmentation / scale
        return cls(mixing, reference, prior, share)

    @classmethod
    def even(cls, values: Tensor, scale: Tensor) -> "Target":
        """The equally weighted sum, in units of ``scale``."""
        share = torch.full_like(values, 1 / len(scale))
        return cls((share / scale)[:, None].expand(-1, len(scale), -1), values, share, share)

    @property
    def place(self) -> Tensor:
        """The reference of the objectives alone, [points, m]."""
        return self.reference[:, : self.share.shape[1]]

    @property
    def penalties(self) -> Tensor:
        """The weight of each upper constraint, [points, k]."""
        return self.mixing[:, :, self.share.shape[1] :].amax(1)

    def limited(self, penalties: Tensor) -> "Target":
        """With the exact penalty max(0, max_j penalties_j·c_j) on k further functions c.

        Every row of M is repeated with each c_j added, so μ carries the multipliers too.
        """
        m, k = self.share.shape[1], penalties.shape[1]
        added = pad(torch.diag_embed(penalties), (0, 0, 1, 0)).repeat_interleave(m, 1)
        mixing = torch.cat([self.mixing.repeat(1, k + 1, 1), added], 2)
        return Target(mixing, pad(self.reference, (0, k)), pad(self.prior, (0, k * m)), self.share)

    def stiffened(self, rows: Tensor) -> "Target":
        """With heavier penalties in these rows, and the same multipliers."""
        m = self.share.shape[1]
        factor = torch.where(rows, CORRECTOR.growth, 1.0)[:, None].to(self.prior)
        mixing = torch.cat([self.mixing[..., :m], self.mixing[..., m:] * factor[..., None]], 2)
        freed = pad(self.prior.unflatten(1, (-1, m)).sum(1), (0, self.prior.shape[1] - m))
        return self.replace(mixing=mixing, prior=freed.lerp(self.prior, 1 / factor))

    def mixed(self, differences: Tensor) -> Tensor:
        """M·differences for [points, m], in the widest precision."""
        wide = widest_float(differences.device)
        return dot(self.mixing.to(wide), differences.to(wide)[:, None])

    def excess(self, values: Tensor) -> Tensor:
        return self.mixed(values - self.reference)

    def change(self, excess: Tensor, step: Tensor) -> Tensor:
        """S at c + step, less S at c."""
        return chebyshev_change(excess, step, self.prior, SOFTNESS)


@dataclass(frozen=True, eq=False)
class History(Rows):
    """Recent moves, oldest first, with each objective's change of gradient.

    Keeping the objectives apart lets any weights use the history, so a new point inherits it
    from a neighbour. Empty slots hold zeros.
    """

    moves: Tensor  # [points, length, nx]
    changes: Tensor  # [points, m, length, nx]

    @classmethod
    def empty(cls, gradients: Tensor, length: int) -> "History":
        points, m, size = gradients.shape
        zeros = gradients.new_zeros
        return cls(zeros(points, length, size), zeros(points, m, length, size))

    def appended(self, keep: Tensor, move: Tensor, change: Tensor) -> "History":
        """With a new pair in the rows where ``keep`` holds."""
        moves = torch.cat([self.moves[:, 1:], move[:, None]], dim=1)
        changes = torch.cat([self.changes[:, :, 1:], change[:, :, None]], dim=2)
        others = (~keep).nonzero()[:, 0]
        moves[others], changes[others] = self.moves[others], self.changes[others]
        return History(moves, changes)

    def resized(self, length: int) -> "History":
        """The newest pairs, or all of them after empty slots."""
        extra = (0, 0, length - self.moves.shape[1], 0)
        return History(*(torch.nn.functional.pad(t, extra) for t in (self.moves, self.changes)))

    def weighted_changes(self, weights: Tensor) -> Tensor:
        """The changes of Σ weights_i·∇φ_i, as [points, length, nx]."""
        return (weights[:, None].to(self.moves) @ self.changes.flatten(2)).view_as(self.moves)


class InverseHessian:
    """The BFGS inverse from those pairs [points, length, nx] that show positive curvature.

    It starts from the inverse of ``measured`` [points, nx, nx] where that explains the newest pair
    better than a multiple of the identity does. ``trusted`` marks those points.
    """

    def __init__(
        self, moves: Tensor, changes: Tensor, fallback: Tensor, measured: Tensor | None = None
    ) -> None:
        self._moves, self._changes = moves, changes
        self._curvature, lengths = dot(moves, changes), norm(changes)
        self._usable = self._curvature > CORRECTOR.least_cosine * norm(moves) * lengths
        newest = (self._usable.cumsum(1) == self._usable.sum(1, keepdim=True)) & self._usable
        spectral = (ratio(ratio(self._curvature, lengths), lengths) * newest).sum(1)
        # A last move without curvature means a flat or concave stretch, which wants long steps.
        flat = ~self._usable[:, -1]
        self.scale = torch.where(flat, torch.maximum(spectral, fallback), spectral)
        self.trusted = torch.zeros_like(flat)
        self._first: Callable[[Tensor], Tensor] = lambda rows: self.scale[:, None, None] * rows
        if measured is not None:
            self._start_from(measured, moves[:, -1], changes[:, -1], flat)

    def _start_from(self, measured: Tensor, move: Tensor, change: Tensor, flat: Tensor) -> None:
        factor, failed = torch.linalg.cholesky_ex(measured.mT)  # LAPACK's order spares a copy

        def solved(rows: Tensor) -> Tensor:
            # cholesky_solve would copy each point's factor at every call.
            half = torch.linalg.solve_triangular(factor, rows.mT, upper=False)
            return torch.linalg.solve_triangular(factor.mT, half, upper=True).mT

        guess, scale = solved(change[:, None])[:, 0], self.scale
        size = torch.where(flat, 1.0, ratio(dot(move, change), dot(guess, change)))
        errors = (norm(move - s[:, None] * rows) for s, rows in ((size, guess), (scale, change)))
        better = next(errors) <= next(errors) + CORRECTOR.least_cosine * norm(move)
        self.trusted = (failed == 0) & torch.where(flat, norm(move) == 0, better)
        self._first = lambda rows: choose_rows(
            self.trusted,
            size[:, None, None] * solved(rows),
            scale[:, None, None] * rows,
        )

    def apply(self, vectors: Tensor) -> Tensor:
        """H·vectors for [points, k, nx]: the two-loop recursion as two triangular solves."""
        usable = self._usable
        both = usable[:, :, None] & usable[:, None, :]
        solve, unused = torch.linalg.solve_triangular, torch.diag_embed(~usable).to(vectors)
        products = torch.where(both, self._moves @ self._changes.mT, unused)
        first = solve(products, (vectors @ self._moves.mT).mT * usable[..., None], upper=True)
        middle = self._first(vectors - first.mT @ self._changes)
        remainder = self._curvature[..., None] * first - (middle @ self._changes.mT).mT
        second = solve(products.mT, remainder * usable[..., None], upper=False)
        return middle + second.mT @ self._moves


@dataclass(frozen=True, eq=False)
class Hessians(Rows):
    """Each objective's Hessian in x at one point, shared by all. It has no rows until measured."""

    matrices: Tensor  # [m, nx, nx]
    allowance: float = 0.0  # the trials that may pass before the next measurement
    measurements: int = 0

    def renewed(self, oracle: Oracle, points: Response) -> "Hessians":
        """Before a trial at these points: measured by differences at one of them, if that pays."""
        size, longest = points.x.shape[1], CORRECTOR.measured_size
        smooth = not (
            oracle.terms or points.limits is not None or lower_level(oracle).solver.neighbours
        )
        small = size <= min(longest, CORRECTOR.measured_bytes // bytes_per_point(oracle))
        if self.allowance > 0 or not (smooth and small):
            return self.replace(allowance=self.allowance - len(points))
        point = points.guess.take(torch.full((size + 1,), len(points) // 2, device=points.x.device))
        width = torch.finfo(point.x.dtype).eps ** 0.3 * 2 * oracle.extent.sizes(point.x)[0]
        moved = point.replace(x=point.x + width * torch.eye(size + 1, size).to(point.x))
        lower, reduction, chunk = lower_level(oracle), CORRECTOR.first_reduction / 10, oracle.chunk
        found = in_chunks(
            lambda rows: lower.respond(rows, rows.x.new_full((len(rows),), reduction)), moved, chunk
        ).gradients  # the last row stayed in place
        matrices = ((found[:-1] - found[-1]) / width).transpose(0, 1).nan_to_num(0, 0, 0)
        allowance = CORRECTOR.measure_again * max(size, longest // 4) * 2**self.measurements
        return Hessians((matrices + matrices.mT) / 2, allowance, self.measurements + 1)


@dataclass(frozen=True, eq=False)
class Proposal(Rows):
    x: Tensor  # inside X, [points, nx]
    weights: Tensor  # μ, [points, m]
    gain: Tensor  # the fall in the target that the linear model predicts, [points]
    trusted: Tensor  # it rests on measured Hessians, [points]


@dataclass(frozen=True, eq=False)
class _Model(Rows):
    """The target's quadratic model around x."""

    x: Tensor
    target: Target
    excess: Tensor
    directions: Tensor  # M·∇φ, [points, m, nx]
    moves: Tensor
    changes: Tensor
    weights: Tensor
    radius: Tensor

    @property
    def offset(self) -> Tensor:
        return self.excess + SOFTNESS * self.target.prior

    def inverse(self, measured: Tensor | None = None) -> InverseHessian:
        fallback = ratio(self.radius, norm(self.directions).amax(1))
        fallback = torch.where(fallback > 0, fallback, self.radius)
        return InverseHessian(self.moves, self.changes, fallback, measured)

    def gain(self, move: Tensor) -> Tensor:
        return -self.target.change(self.excess, dot(self.directions, move[:, None]).to(self.excess))


def propose(
    terms: NonsmoothTerms,
    x: Tensor,
    values: Tensor,
    gradients: Tensor,
    target: Target,
    history: History,
    weights: Tensor,
    radius: Tensor,
    hessians: Tensor,
) -> Proposal:
    """Minimise S(Φ + h(u)) + (u − x)ᵀH⁻¹(u − x)/2, with H learnt for the previous ``weights``."""
    directions = target.mixing @ gradients
    # Slots that no point has filled yet would only cost time.
    history = history.resized(max(int(history.moves.any(2).any(0).sum()), 1))
    pairs = history.moves, history.weighted_changes(mix(weights, target.mixing))
    model = _Model(x, target, target.excess(values), directions, *pairs, weights, radius)
    if terms or not len(hessians):
        return _quasi_newton(terms, model)
    inverse = model.inverse(torch.tensordot(mix(weights, target.mixing).to(x), hessians, dims=1))
    best, move = _newton_move(directions, inverse.apply(directions), model.offset)
    return Proposal(x + move, best.to(x), model.gain(move).to(x), inverse.trusted)


def _quasi_newton(terms: NonsmoothTerms, model: _Model) -> Proposal:
    x, weights, directions = model.x, model.weights, model.directions
    untrusted = torch.zeros_like(model.radius, dtype=torch.bool)
    if not terms.only_boxes:
        return _with_terms(terms, model)
    if terms:
        # Entries held at a bound are left out, as their slopes may dwarf the rest.
        pushed = terms.project(x - mix(weights, directions).sign())
        free = ((pushed != x) | (mix(weights, directions) == 0))[:, None]
        moves, changes = model.moves * free, model.changes * free
        model = model.replace(directions=directions * free, moves=moves, changes=changes)
    scaled = model.inverse().apply(model.directions)
    best, move = _newton_move(model.directions, scaled, model.offset)
    promised = model.gain(move)
    if not terms:
        return Proposal(x + move, best.to(x), promised.to(x), untrusted)
    inside = terms.project(x + move)
    gain = model.gain(inside - x)
    proposal = Proposal(inside, best.to(x), gain.to(x), untrusted)
    clipped = (inside != x + move).any(1)
    spoilt = (clipped & ~(gain >= CORRECTOR.nearly_whole * promised)).nonzero()[:, 0]
    return proposal.put(spoilt, _with_terms(terms, model.take(spoilt))) if len(spoilt) else proposal


def _with_terms(terms: NonsmoothTerms, model: _Model) -> Proposal:
    x, target, excess, offset = model.x, model.target, model.excess, model.offset
    directions, changes, inverse = model.directions, model.changes, model.inverse()
    wide = terms.project(x.to(excess))
    step, mixing = inverse.scale.to(wide)[:, None], target.mixing.to(wide)
    directions, values = directions.to(wide), terms.values(wide)
    dual = Dual(terms, wide, directions, step, values, mixing, offset, SOFTNESS)
    best = dual.maximize(model.weights.to(wide))
    point = dual.point(best)
    gain = -target.change(excess, dual.changes(point))

    # The prox step has found the kinks and bounds that bind. Newton's step runs along them.
    origin, term_weights = dual.forward_point(best), mix(best, mixing)
    free = -dual.sensitivities(best, point)[0] / step[:, None]
    moves = _along_prox(dual, origin, term_weights, point, model.moves.to(wide))
    bent = changes.to(wide) + (model.moves - moves) / step[:, None]
    bent = _along_prox(dual, origin, term_weights, point, bent)
    reduced = InverseHessian(moves, bent, step[:, 0])
    back = step * mix(best, free)
    offset = offset + dual.changes(point) + dot(free, back[:, None])
    newton_weights, move = _newton_move(free, reduced.apply(free), offset)

    no = torch.zeros_like(gain, dtype=torch.bool)
    chosen, pending = Proposal(point, best, gain, no), ~no
    for fraction in CORRECTOR.newton_fractions:
        trial = terms.prox(origin + fraction * (back + move), term_weights, step)
        trial_gain = -target.change(excess, dual.changes(trial))
        better = pending & (trial_gain >= CORRECTOR.enough_gain * gain)
        candidate = Proposal(trial, best.lerp(newton_weights, fraction), trial_gain, no)
        chosen, pending = candidate.where(better, chosen), pending & ~better
        if not pending.any():
            break
    return Proposal(chosen.x.to(x), chosen.weights.to(x), chosen.gain.to(x), no)


def _newton_move(directions: Tensor, scaled: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    """The weights and the move, for directions d and ``scaled`` = H·d."""
    gram = directions.to(offset) @ scaled.to(offset).mT
    softness = SOFTNESS * torch.eye(offset.shape[1], dtype=offset.dtype, device=offset.device)
    weights = minimize_on_simplex((gram + gram.mT) / 2 + softness, offset)
    move = -mix(weights, scaled.to(offset)).to(directions)
    return weights, choose_rows(move.isfinite().all(1), move, torch.zeros_like(move))


def _along_prox(dual: Dual, origin: Tensor, weights: Tensor, point: Tensor, rows: Tensor) -> Tensor:
    """The prox's Jacobian times rows [points, k, nx], by differences, so any prox will do."""
    count = rows.shape[1]
    size = torch.finfo(origin.dtype).eps ** 0.5 * (norm(origin) + norm(point))[:, None]
    width = ratio(size, norm(rows))[..., None]
    weights, step = (t.repeat_interleave(count, dim=0) for t in (weights, dual.step))
    moved = dual.terms.prox((origin[:, None] + width * rows).flatten(0, 1), weights, step)
    return ratio(moved.view_as(rows) - point[:, None], width)
