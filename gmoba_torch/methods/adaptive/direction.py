"""gMOBA's x update for a target, in a quasi-Newton metric."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gmoba_torch.core.rows import Rows, choose_rows, dot, mix, norm, ratio
from gmoba_torch.derivatives.terms import NonsmoothTerms
from gmoba_torch.methods.adaptive.curvature import History, InverseHessian
from gmoba_torch.methods.adaptive.scalarization import SOFTNESS, Target
from gmoba_torch.methods.adaptive.settings import CORRECTOR
from gmoba_torch.methods.simplex import minimize_on_simplex
from gmoba_torch.methods.subproblem import Dual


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
