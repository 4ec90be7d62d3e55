"""The corrector's model of a step for smooth problems: gMOBA's x update in an L-BFGS metric.

The merit function is the target's smoothed Chebyshev function, whose multipliers are updated as in
an augmented Lagrangian method. A line search is kept as a radius, which shrinks by the parabola
through each rejected trial. This model also serves kinks and upper constraints where the bundle
model does not fit, as with a long x or a regularizer.
"""

import torch
from torch import Tensor

from gmoba_torch.core.devices import widest_float
from gmoba_torch.core.rows import choose_rows, dot, in_chunks, mix, norm, ratio
from gmoba_torch.lower import Guess, Response, lower_level
from gmoba_torch.methods.adaptive.corrector import (
    KINK,
    PREDICTION,
    SLIDE,
    STEP,
    Corrector,
    Iterates,
    Trial,
    Verdict,
    change_of_values,
)
from gmoba_torch.methods.adaptive.direction import SOFTNESS, Proposal, propose
from gmoba_torch.methods.adaptive.settings import CORRECTOR
from gmoba_torch.methods.measurement import Tolerance, steepest_move
from gmoba_torch.methods.subproblem import stationarity, stationarity_bound


class QuasiNewtonCorrector(Corrector):
    def _compared(self, iterates: Iterates, old: Response, new: Response) -> Trial:
        terms, target = self.oracle.terms.padded(self.oracle.columns), iterates.target
        move, wide = new.x - old.x, widest_float(new.x.device)
        if terms.has_constraint:  # leaving X by a rounding error must not count as a gain
            move = (terms.project(new.x.to(wide)) - terms.project(old.x.to(wide))).to(move)
        known: Tensor | float = 0.0
        if terms.has_regularizers:
            known = terms.values(new.x.to(wide)) - terms.values(old.x.to(wide))
        change, estimate, noise = change_of_values(old, new, move, known)
        fall = -target.change(target.excess(old.values), target.mixed(change)).to(move)
        rounding = dot(iterates.weights, target.mixed(noise).to(move))
        return Trial(old, new, move, norm(move), change, estimate, fall, fall > rounding)

    def _learnt(self, iterates: Iterates, trial: Trial, verdict: Verdict) -> Iterates:
        old, new, length, eps = (
            trial.old,
            trial.new,
            trial.length,
            torch.finfo(trial.move.dtype).eps,
        )
        quality = ratio(trial.fall, iterates.promised)
        # The minimum of the parabola through the old value, its slope and the new value.
        shrink = torch.where(verdict.sound, 0.5 / (1 - quality), 0.0).nan_to_num(0)
        shrink = shrink.clamp(CORRECTOR.strongest_shrinking, CORRECTOR.mildest_shrinking)
        if self.oracle.terms.has_constraint:  # the function may be undefined only on the bound
            undefined = ~new.finite | (new.accurate & ~new.solved)
            shrink = shrink.where(~undefined | (iterates.rejections > 0), CORRECTOR.to_boundary)
        grown = length * torch.where(quality > CORRECTOR.good_quality, CORRECTOR.growth, 1)
        radius = torch.where(verdict.accepted, iterates.radius.maximum(grown), shrink * length)
        radius = torch.where(verdict.stepping & (length > 0), radius, iterates.radius)

        # Predictions and mild overshoots tell of the curvature too; a move lost in rounding, not.
        informative = verdict.sound & (length > CORRECTOR.rounding / 4 * eps * norm(old.x))
        informative &= verdict.accepted | (quality > CORRECTOR.wild_quality)
        history = iterates.history.appended(informative, trial.move, new.gradients - old.gradients)
        misled = verdict.stepping & (verdict.rejections == CORRECTOR.rejections_for_history)
        if misled.any():
            history = history.replace(moves=history.moves * ~misled[:, None, None])
            radius = torch.where(misled, torch.maximum(radius, eps**0.5 * iterates.size), radius)
        return iterates.replace(radius=radius, history=history)

    def _next(self, judged: Iterates, before: Iterates, found: Response) -> Iterates:
        proposed = in_chunks(self.with_proposals, judged, self.oracle.chunk)
        if not lower_level(self.oracle).solver.neighbours:
            return proposed
        return _onto_kinks(self._along_kinks(proposed, before.kind), before, found, self.tol)

    def _residual(self, iterates: Iterates, proposal: Proposal) -> Tensor:
        """The stationarity. With terms it is costly, so the weights bound it until the end."""
        terms, own, point = self.oracle.terms, iterates.point, iterates.point.joined()
        units = self.tol.slopes, self.tol.length
        if not terms and own.limits is None:
            return stationarity(terms, own.x, own.gradients, *units)
        weights = mix(proposal.weights, iterates.target.mixing)
        weights = weights / (weights[:, : self.oracle.m] @ self.tol.slopes)[:, None]
        padded = terms.padded(self.oracle.columns)
        bound = stationarity_bound(padded, own.x, point.gradients, weights, self.tol.length)
        rows = (
            (proposal.gain < CORRECTOR.last_gain) & (iterates.idle >= CORRECTOR.rejections_for_kink)
        ).nonzero()[:, 0]
        if own.limits is not None or not len(rows):
            return bound
        exact = stationarity(terms, own.x[rows], own.gradients[rows], *units)
        return bound.index_copy(0, rows, exact)

    def _modelled(self, iterates: Iterates) -> Iterates:
        point, target, m = iterates.point.joined(), iterates.target, self.oracle.m
        proposal = propose(
            self.oracle.terms.padded(self.oracle.columns), point.x, point.values, point.gradients,
            target, iterates.history, iterates.weights, iterates.radius, self.hessians,
        )  # fmt: skip
        move, bold = proposal.x - point.x, proposal.trusted & (iterates.rejections == 0)
        radius = torch.where(bold, CORRECTOR.growth, 1) * iterates.radius
        fraction = ratio(radius, norm(move)).clamp_max(1)
        x = choose_rows(fraction < 1, point.x + fraction[:, None] * move, proposal.x)
        residual, gain = self._residual(iterates, proposal), proposal.gain

        # The multiplier update of the augmented Lagrangian, once the point has nearly settled.
        miss = SOFTNESS * norm(proposal.weights - target.prior)
        off = (miss > self.slack) & (iterates.updates < CORRECTOR.most_updates)
        if constrained := iterates.point.limits is not None:
            # A constraint's value is about the miss over its penalty.
            binds = (proposal.weights + target.prior)[:, m:].any(1)
            allowed = (iterates.point.limit_tolerances * target.penalties).amin(1)
            off |= binds & (miss > CORRECTOR.feasible_share * allowed)
        update = off & (gain < miss.square())
        target = target.replace(prior=choose_rows(update, proposal.weights, target.prior))
        if constrained:
            weight, settling = CORRECTOR.outweighed_weight, CORRECTOR.outweighed_gain
            outweighed = (proposal.weights[:, :m].sum(1) < weight) & (gain < settling)
            target = target.stiffened(outweighed & ~iterates.point.feasible)
            gain = gain + (off & binds)
        return iterates.replace(
            trial=Guess(x, point.y, point.v),
            kind=torch.where(update, PREDICTION, STEP),
            target=target,
            weights=proposal.weights,
            gain=torch.where(update, torch.inf, gain),
            promised=fraction * proposal.gain.clamp_min(0),
            residual=residual,
            updates=iterates.updates + update,
        )

    def _along_kinks(self, iterates: Iterates, tried: Tensor) -> Iterates:
        """Where steps keep failing at a kink, measure the stationarity there, and step along it."""
        least, rejections = self.tol.neighbourhood(iterates.point.x), iterates.rejections
        on_kink = torch.where(rejections > 0, iterates.radius <= least, tried == KINK)
        blocked = (rejections >= CORRECTOR.rejections_for_kink) & (
            iterates.radius < CORRECTOR.kink_reach * least
        )
        sliding = (tried == SLIDE) & (rejections == 0)  # the other steps would zigzag across it
        blocked = (blocked | on_kink | sliding) & iterates.usable & (iterates.kind == STEP)
        if not len(rows := blocked.nonzero()[:, 0]):
            return iterates
        own, close = iterates.take(rows), on_kink[rows]
        reach = least[rows].where(close, own.radius)
        move = steepest_move(self.oracle, own.point, self.tol, reach)[0]
        length = norm(move)
        slides, share = length > self.tol.value, ratio(CORRECTOR.growth * reach, length)
        x = self.oracle.terms.project(own.point.x + move * share[:, None])
        taken = slides & (own.rejections % 2 == 0) & (sliding[rows] | (own.rejections > 0))
        x = choose_rows(taken, x, own.trial.x)
        # Within δ, a stationary point has nothing left to gain; from farther, it closes in first.
        own = own.replace(
            trial=own.trial.replace(x=x),
            kind=own.kind.where(~taken, SLIDE),
            promised=own.promised.where(~slides, 0),
            residual=own.residual.where(~close, length),
            gain=own.gain.where(~(close & ~slides & own.point.feasible), 0),
        )
        return iterates.put(rows, own)


def _onto_kinks(iterates: Iterates, before: Iterates, found: Response, tol: Tolerance) -> Iterates:
    """After a rejected step, try where the tangents at its ends meet, which is where a kink is."""
    old, new = before.point.joined(), found.joined()
    move, weights = new.x - old.x, mix(before.weights, before.target.mixing)
    first, last = (dot(mix(weights, own.gradients), move) for own in (old, new))
    share = (last - dot(weights, new.values - old.values)) / (last - first)
    crossed = (iterates.rejections > before.rejections) & (first < 0) & (last > 0) & (share < 1)
    crossed &= new.usable & (iterates.kind == STEP)
    crossed &= share * norm(move) > tol.neighbourhood(old.x) / 2
    trial = iterates.trial.replace(x=old.x + share[:, None] * move)
    cut = iterates.replace(trial=trial, kind=0 * before.kind + KINK, promised=-share * first)
    return cut.where(crossed, iterates)
