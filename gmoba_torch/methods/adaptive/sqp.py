"""The corrector for kinks or upper constraints: a trust-region bundle SQP method.

Each trial adds its tangent planes to the point's bundle, so a step that crossed a kink teaches the
next one where that kink is (Schramm and Zowe, 1992). A step is kept if it lowers the Chebyshev
function plus an exact penalty on the constraints.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from gmoba_torch.core.devices import widest_float
from gmoba_torch.core.rows import Array, as_array, choose_rows, dot, mix, norm, ratio, tensor_like
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower import Guess, Response, lower_level
from gmoba_torch.methods.adaptive.bundle import CuttingPlanes
from gmoba_torch.methods.adaptive.corrector import (
    STEP,
    Corrector,
    Iterates,
    Trial,
    Verdict,
    change_of_values,
)
from gmoba_torch.methods.adaptive.direction import InverseHessian
from gmoba_torch.methods.adaptive.settings import CORRECTOR, SQP
from gmoba_torch.methods.measurement import known_stationarity


def bundle_slots(oracle: Oracle) -> int:
    """How many trials each point keeps; 0 for a problem that this corrector does not suit.

    A long x suits it if it only sets the followers' limits. Few of those bind, so few entries move.
    """
    size = oracle.x_layout.size
    suits = (oracle.has_kinks or oracle.columns > oracle.m) and oracle.terms.polyhedral
    sparse = lower_level(oracle).solver.x_only_limits and size * oracle.columns <= SQP.largest_plane
    if not suits or (size > SQP.longest and not sparse):
        return 0
    return min(size + SQP.spare_slots, SQP.most_slots) if oracle.has_kinks else SQP.spare_slots


@dataclass(frozen=True)
class SQPCorrector(Corrector):
    def _exact(self, iterates: Iterates) -> Tensor:
        # Constraints must be met to the last digits, which a rough y would hide.
        return super()._exact(iterates) | (iterates.point.limits is not None)

    @property
    def _precision(self) -> float:
        return lower_level(self.oracle).solver.precision

    def _units(self, iterates: Iterates) -> Tensor:
        """Factors [points, columns] that make each constraint as steep as the target."""
        point, m = iterates.point.joined(), self.oracle.m
        slopes = torch.cat([point.gradients[:, None], iterates.bundle.gradients], 1)
        slopes, reach = norm(slopes).nan_to_num(0).amax(1), iterates.size[:, None]
        steep = dot(iterates.target.mixing, slopes[:, None, :m]).amax(1, True).clamp_min(1 / reach)
        units = ratio(steep, torch.maximum(slopes, point.values.abs() / reach)[:, m:])
        return torch.cat([torch.ones_like(slopes[:, :m]), units.where(units > 0, 1.0)], 1)

    def _merit(self, iterates: Iterates, values: Tensor) -> Tensor:
        """For the objectives and constraints ``values`` [points, columns]."""
        m = self.oracle.m
        scaled = torch.nn.functional.pad(values * self._units(iterates), (0, 1))[:, m:]
        return iterates.target.excess(values[:, :m]).amax(
            1
        ) + iterates.bundle.penalty * scaled.amax(1)

    def _compared(self, iterates: Iterates, old: Response, new: Response) -> Trial:
        move, before = new.x - old.x, old.values.to(widest_float(old.x.device))
        change, estimate, noise = change_of_values(old, new, move, precision=self._precision)
        fall = (self._merit(iterates, before) - self._merit(iterates, before + change)).to(move)
        length = move.abs().amax(1).minimum(iterates.radius.where(iterates.kind == STEP, torch.inf))
        visible = fall > dot(iterates.bundle.multipliers, noise)
        visible &= length > self.tol.neighbourhood(old.x) / 100
        return Trial(old, new, move, length, change, estimate, fall, visible)

    def _learnt(self, iterates: Iterates, trial: Trial, verdict: Verdict) -> Iterates:
        old, new, move, length = trial.old, trial.new, trial.move, trial.length
        bundle, sound, accepted = iterates.bundle, verdict.sound, verdict.accepted
        factor = torch.where(
            ratio(trial.fall, iterates.promised) > SQP.good_quality, SQP.growth, 1.0
        )
        shrinking = torch.where(sound, SQP.shrinking, CORRECTOR.strongest_shrinking)
        factor = factor.where(accepted, shrinking)
        # A plane that cuts off the trial from nearby mends the model, so the radius may stay.
        error = dot(bundle.multipliers, dot(new.gradients, move[:, None]) - trial.change)
        mends = sound & ~accepted & (error >= 0) & (error < SQP.mending * iterates.promised)
        mends &= iterates.rejections < bundle.used.sum(1) + SQP.spare_slots
        factor = factor.where(~(mends & self.oracle.has_kinks), 1.0)
        # After a short step the radius follows slowly, as the next kink may be farther off.
        following = iterates.radius * factor.clamp_max(1) * SQP.following * sound
        radius = (factor * length).maximum(following)
        radius = radius.where(verdict.stepping & (length > 0), iterates.radius)

        # On one smooth piece, the mean of the two slopes gives the change of value.
        turn, weights = new.gradients - old.gradients, bundle.multipliers
        bend, mismatch = dot(mix(weights, turn), move), dot(weights, trial.change - trial.estimate)
        smooth = (mismatch.abs() <= SQP.smoothness * bend.abs()) | ~verdict.stepping
        smooth |= not self.oracle.has_kinks
        rounding = CORRECTOR.rounding * torch.finfo(move.dtype).eps * norm(old.x)
        history = iterates.history.appended(sound & smooth & (length > rounding), move, turn)
        left_behind = old.where(accepted, new)
        bundle = bundle.adding(left_behind, verdict.x, sound & old.usable & (length > 0))
        return iterates.replace(radius=radius, history=history, bundle=bundle)

    def _inverse(self, iterates: Iterates) -> Tensor:
        """Of the L-BFGS matrix B, [points, nx, nx]. Many limits get a diagonal, [points, nx]."""
        history, point, m = iterates.history, iterates.point.joined(), self.oracle.m
        own = mix(iterates.weights, iterates.target.mixing)
        weights, size = torch.cat([own, iterates.bundle.multipliers[:, m:]], 1), point.x.shape[1]
        steep = dot(weights, norm(point.gradients))
        scale = ratio(iterates.radius * size**0.5, steep).where(steep > 0, iterates.radius)
        if lower_level(self.oracle).solver.x_only_limits and size > SQP.longest_limits:
            return SQP.diagonal_reach * scale[:, None].expand(-1, size)
        history = history.resized(max(int(history.moves.any(2).any(0).sum()), 1))
        inverse = InverseHessian(history.moves, history.weighted_changes(weights), scale)
        return inverse.apply(torch.eye(size).to(point.x).expand(len(point), -1, -1))

    def _planes(self, iterates: Iterates, units: Tensor) -> tuple[Tensor, ...]:
        """``CuttingPlanes``'s values, slopes and errors, and how far away each plane was taken."""
        point, bundle = iterates.point.joined(), iterates.bundle
        offsets = torch.cat([point.x[:, None], bundle.x], 1) - point.x[:, None]
        slopes = (
            torch.cat([point.gradients[:, None], bundle.gradients], 1) * units[:, None, :, None]
        )
        values = torch.cat([point.values[:, None], bundle.values], 1) * units[:, None]
        errors = values[:, :1] - values + (slopes @ offsets[..., None])[..., 0]
        errors = errors * (errors.abs() > self._precision * values[:, :1].abs())
        bend = norm(slopes - slopes[:, :1]) * norm(offsets)[..., None]
        # A plane from afar is lowered, so that it binds later. One from past a ridge is no bound.
        afar = norm(offsets) / (iterates.size + iterates.radius)[:, None]
        lowered = torch.maximum(errors.abs(), SQP.locality * afar[..., None] * bend)
        errors = lowered.where(errors >= -SQP.concavity * bend, torch.inf)
        return values[:, 0], slopes.nan_to_num(0), errors, norm(offsets).nan_to_num(0)

    def _modelled(self, iterates: Iterates) -> Iterates:
        point, target, bundle = iterates.point, iterates.target, iterates.bundle
        units, x = self._units(iterates), point.x
        *planes, distances = self._planes(iterates, units)
        low, high = self.oracle.terms.bounds(x)
        planes_of = partial(CuttingPlanes, sums=self.oracle.terms.sums())
        models = *planes, target.mixing, target.excess(point.values), self._inverse(iterates)
        others = (
            distances,
            iterates.radius,
            self.tol.neighbourhood(x),
            iterates.size,
            bundle.penalty,
        )
        rows = [
            self._assessed(planes_of(*own[: -len(others)]), *own[-len(others) :])
            for own in zip(*map(as_array, (*models, low - x, high - x, *others)), strict=True)
        ]
        move, weights, multipliers, used, promised, gain, residual, penalty = (
            tensor_like(own, x) for own in zip(*rows, strict=True)
        )
        trial = torch.where(move == low - x, low, torch.where(move == high - x, high, x + move))
        if self.oracle.has_kinks:
            residual = self._across_kinks(iterates, residual, gain, *planes[1:], distances)
            early = (gain > SQP.drawing_gain) & (iterates.rejections == 0)
            trial = _drawn_off_plateaus(trial, planes[1][:, 0], low, high, early)
            beyond, probing = _past_plateaus(iterates, self.scale)
            trial, gain = choose_rows(probing, beyond, trial), gain.where(~probing, torch.inf)
        return iterates.replace(
            trial=Guess(self.oracle.terms.project(trial), point.y, point.v),
            kind=0 * iterates.kind + STEP,
            bundle=bundle.replace(used=used > 0, multipliers=multipliers * units, penalty=penalty),
            weights=weights,
            gain=gain,
            promised=promised,
            residual=residual,
        )

    def _across_kinks(
        self, iterates: Iterates, residual: Tensor, gain: Tensor, *planes: Tensor
    ) -> Tensor:
        """For points with little to gain, the residual that the planes of kinks within δ allow."""
        if not len(rows := (gain < CORRECTOR.last_gain).nonzero()[:, 0]):
            return residual
        slopes, errors, distances = (own[rows] for own in planes)
        point, m = iterates.point.take(rows), self.oracle.m
        slopes, near = slopes[:, :, :m], self.tol.neighbourhood(point.x)[:, None]
        within = (
            errors[:, :, :m] <= near[..., None] * norm(slopes - slopes[:, :1]) / SQP.move_margin
        )
        within = within.all(2) & (distances <= SQP.plane_reach * near)
        others = slopes.where(within[..., None, None], slopes[:, :1])
        known = known_stationarity(self.oracle, point, others, self.tol)
        return residual.index_copy(0, rows, residual[rows].minimum(known))

    def _assessed(
        self,
        model: CuttingPlanes,
        distances: Array,
        radius: float,
        near: float,
        size: float,
        penalty: float,
    ) -> tuple[Array | float, ...]:
        """The move, weights, multipliers, slots in use, promise, gain, residual and penalty."""
        m = self.oracle.m
        if not np.isfinite(model.values.sum() + model.inverse.sum() + radius):
            nothing = map(np.zeros_like, (model.values, distances[1:]))
            return np.zeros_like(model.low), np.full(m, 1 / m), *nothing, 0.0, np.inf, np.inf, 1.0
        self.oracle.tally.require()
        step = model.step(radius)
        multipliers, (rise, violation, left) = step.multipliers.sum(0), model.outcome(step.move)
        # The penalty must exceed the multipliers. Far from feasibility, those mean nothing.
        needed = SQP.penalty_margin * multipliers[m:].sum()
        if left > SQP.restored * violation > 0:
            needed = min(needed, 2 * rise / (violation - left) if violation > left else penalty)
        penalty = max(1.0, needed, (penalty + needed) / 2)
        promised, slope = max(penalty * (violation - left) - rise, 0), model.slope(step)
        steepness = float(np.linalg.norm(slope))
        farthest = CORRECTOR.first_radius * (size + radius) * steepness
        gain = max(promised, min(model.newton_gain(slope), farthest))
        forces = step.multipliers * np.linalg.norm(model.slopes[0], axis=1).clip(1e-300)
        used = (forces > SQP.least_force * forces.max()).any(1)
        residual = steepness / max(multipliers[:m] @ as_array(self.tol.slopes), 1e-300)
        if used[1:].any() or (forces[:, m:] > SQP.least_force * forces.max()).any():
            # Kinks and constraints count as evidence only within δ, and planes only from nearby.
            reach = max(
                distances[used].max(initial=0) / SQP.plane_reach,
                SQP.move_margin * np.linalg.norm(step.move),
            )
            residual = max(residual, self.tol.value * reach / near)
        if self.oracle.has_kinks and radius * len(slope) ** 0.5 < SQP.least_radius * near:
            residual = gain = 0.0  # no step can tell more than the measurement will
        return step.move, step.weights, multipliers, used[1:], promised, gain, residual, penalty


def _drawn_off_plateaus(
    x: Tensor, slopes: Tensor, low: Tensor, high: Tensor, mask: Tensor
) -> Tensor:
    """Entries that nothing depends on, such as a price that nobody pays, drawn toward the others.

    That costs nothing while they are flat, and a gradient would never bring them back into play.
    Entries are compared by their place between their bounds.
    """
    steep, place = slopes.abs().amax(1), (x - low) / (high - low)
    flat, bounded = (
        steep <= SQP.flatness * steep.amax(1, True),
        place.isfinite() & (high - low).isfinite(),
    )
    live = bounded & ~flat
    goal = low + (high - low) * place.where(live, torch.nan).nanmean(1, True)
    return x.lerp(goal, SQP.drawing).where(flat & bounded & goal.isfinite() & mask[:, None], x)


def _past_plateaus(iterates: Iterates, scale: Tensor) -> tuple[Tensor, Tensor]:
    """For points that have just reached a wholly flat place, an x farther along their way."""
    point, way = iterates.point, iterates.history.moves.sum(1)
    level = norm(point.gradients) * norm(way)[:, None] <= SQP.flatness * scale
    probing = level.all(1) & way.any(1) & point.feasible
    length = iterates.size * SQP.growth ** (1 + iterates.rejections)
    beyond = point.x + way * ratio(length, norm(way))[:, None]
    return beyond, probing & (iterates.rejections < SQP.probes)
