"""gMOBA's x update for an aim, in a quasi-Newton metric."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gmoba_torch.core.rows import Rows, choose_rows, dot, mix, norm, ratio
from gmoba_torch.derivatives.terms import NonsmoothTerms
from gmoba_torch.methods.adaptive.chebyshev import SOFTNESS, Aim
from gmoba_torch.methods.adaptive.lbfgs import History, InverseHessian
from gmoba_torch.methods.adaptive.newton import newton_factors
from gmoba_torch.methods.simplex import minimize_on_simplex
from gmoba_torch.methods.subproblem import Dual

_FRACTIONS = (1.0, 0.3, 0.1, 0.01)  # of Newton's step, which new kinks on the way can spoil
_NEARLY_WHOLE = 0.9  # of its gain: a Newton step that the bounds cut so little is taken as cut
_ENOUGH_GAIN = 0.5  # of the prox step's; the linear model undervalues a Newton step


@dataclass(frozen=True, eq=False)
class Proposal(Rows):
    x: Tensor  # inside X, [points, nx]
    weights: Tensor  # μ, [points, m]
    gain: Tensor  # the fall in the aim that the linear model predicts, [points]
    trusted: Tensor  # it rests on measured Hessians, [points]


@dataclass(frozen=True, eq=False)
class _Model(Rows):
    """The aim's quadratic model around x."""

    x: Tensor
    aim: Aim
    excess: Tensor
    directions: Tensor  # M·∇φ, [points, m, nx]
    moves: Tensor
    changes: Tensor
    weights: Tensor
    radius: Tensor

    @property
    def offset(self) -> Tensor:
        return self.excess + SOFTNESS * self.aim.prior

    def inverse(self) -> InverseHessian:
        fallback = ratio(self.radius, norm(self.directions).amax(1))
        return InverseHessian(
            self.moves, self.changes, torch.where(fallback > 0, fallback, self.radius)
        )

    def gain(self, move: Tensor) -> Tensor:
        return -self.aim.change(self.excess, dot(self.directions, move[:, None]).to(self.excess))


def propose(
    terms: NonsmoothTerms,
    x: Tensor,
    values: Tensor,
    gradients: Tensor,
    aim: Aim,
    history: History,
    weights: Tensor,
    radius: Tensor,
    hessians: Tensor,
) -> Proposal:
    """Minimise S(Φ + h(u)) + (u − x)ᵀH⁻¹(u − x)/2, with H learnt for the previous ``weights``."""
    directions = aim.mixing @ gradients
    model = _Model(
        x,
        aim,
        aim.excess(values),
        directions,
        history.moves,
        history.weighted_changes(mix(weights, aim.mixing)),
        weights,
        radius,
    )
    if len(hessians):
        factors, trusted = newton_factors(
            hessians, mix(weights, aim.mixing), history.moves[:, -1], model.changes[:, -1]
        )
        if trusted.any():
            scaled = torch.cholesky_solve(directions.mT, factors).mT
            best, move = _newton_move(directions, scaled, model.offset)
            newton = Proposal(x + move, best.to(x), model.gain(move).to(x), trusted)
            return newton if trusted.all() else newton.where(trusted, _quasi_newton(terms, model))
    return _quasi_newton(terms, model)


def _quasi_newton(terms: NonsmoothTerms, model: _Model) -> Proposal:
    x, weights, directions = model.x, model.weights, model.directions
    untrusted = torch.zeros_like(model.radius, dtype=torch.bool)
    if not terms.only_boxes:
        return _with_terms(terms, model)
    if terms:
        # Entries held at a bound are left out, as their slopes may dwarf the rest.
        pushed = terms.project(x - mix(weights, directions).sign())
        free = ((pushed != x) | (mix(weights, directions) == 0))[:, None]
        model = model.replace(
            directions=directions * free, moves=model.moves * free, changes=model.changes * free
        )
    best, move = _newton_move(
        model.directions, model.inverse().apply(model.directions), model.offset
    )
    promised = model.gain(move)
    if not terms:
        return Proposal(x + move, best.to(x), promised.to(x), untrusted)
    inside = terms.project(x + move)
    gain = model.gain(inside - x)
    proposal = Proposal(inside, best.to(x), gain.to(x), untrusted)
    spoilt = (~(gain >= _NEARLY_WHOLE * promised) & (inside != x + move).any(1)).nonzero()[:, 0]
    return proposal.put(spoilt, _with_terms(terms, model.take(spoilt))) if len(spoilt) else proposal


def _with_terms(terms: NonsmoothTerms, model: _Model) -> Proposal:
    x, aim, excess, offset, weights = model.x, model.aim, model.excess, model.offset, model.weights
    directions, changes, inverse = model.directions, model.changes, model.inverse()
    wide = terms.project(x.to(excess))
    step, mixing = inverse.scale.to(wide)[:, None], aim.mixing.to(wide)
    dual = Dual(
        terms, wide, directions.to(wide), step, terms.values(wide), mixing, offset, SOFTNESS
    )
    best = dual.maximize(weights.to(wide))
    point = dual.point(best)
    gain = -aim.change(excess, dual.changes(point))

    # The prox step has found the kinks and bounds that bind. Newton's step runs along them.
    origin, term_weights = dual.forward_point(best), mix(best, mixing)
    free = -dual.sensitivities(best, point)[0] / step[:, None]
    moves = _along_prox(dual, origin, term_weights, point, model.moves.to(wide))
    bent = changes.to(wide) + (model.moves - moves) / step[:, None]
    reduced = InverseHessian(
        moves, _along_prox(dual, origin, term_weights, point, bent), step[:, 0]
    )
    back = step * mix(best, free)
    offset = offset + dual.changes(point) + dot(free, back[:, None])
    newton_weights, move = _newton_move(free, reduced.apply(free), offset)

    no = torch.zeros_like(gain, dtype=torch.bool)
    chosen, pending = Proposal(point, best, gain, no), ~no
    for fraction in _FRACTIONS:
        trial = terms.prox(origin + fraction * (back + move), term_weights, step)
        trial_gain = -aim.change(excess, dual.changes(trial))
        better = pending & (trial_gain >= _ENOUGH_GAIN * gain)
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


def _along_prox(
    dual: Dual, origin: Tensor, weights: Tensor, point: Tensor, vectors: Tensor
) -> Tensor:
    """The prox's Jacobian times vectors [points, k, nx], by differences, so any prox will do."""
    count = vectors.shape[1]
    size = torch.finfo(origin.dtype).eps ** 0.5 * (norm(origin) + norm(point))[:, None]
    width = ratio(size, norm(vectors))[..., None]
    moved = dual.terms.prox(
        (origin[:, None] + width * vectors).flatten(0, 1),
        weights.repeat_interleave(count, dim=0),
        dual.step.repeat_interleave(count, dim=0),
    )
    return ratio(moved.view_as(vectors) - point[:, None], width)
