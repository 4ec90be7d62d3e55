"""Takes a batch of points, each with its own target, to stationarity. It knows nothing of fronts.

A step tries each point's proposal, keeps it if the merit function fell, and proposes anew. That
function is the target's smoothed Chebyshev function, with the augmented Lagrangian's term for any
upper constraints. The line search is kept as a radius, which shrinks by the parabola through each
rejected trial, so that all points take their trials in one batch.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from gmoba_torch.core.devices import widest_float
from gmoba_torch.core.rows import Rows, choose_rows, dot, in_chunks, mix, norm, ratio
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower import Guess, Response, lower_level
from gmoba_torch.methods.adaptive.bundle import Bundle
from gmoba_torch.methods.adaptive.curvature import History
from gmoba_torch.methods.adaptive.direction import Proposal, StepModel, propose
from gmoba_torch.methods.adaptive.evaluation import evaluate, spans_of
from gmoba_torch.methods.adaptive.settings import CORRECTOR, KINKS, STEP
from gmoba_torch.methods.adaptive.target import SOFTNESS, Target, penalty_change
from gmoba_torch.methods.measurement import Tolerance
from gmoba_torch.methods.subproblem import stationarity, stationarity_bound

# What a trial is: a proposed step; a prediction to take if it is better; the same x solved
# accurately; a restart to take anyway, as it may lie in another basin.
PROPOSAL, PREDICTION, VERIFICATION, RESTART = range(4)


@dataclass(frozen=True, eq=False)
class Iterates(Rows):
    """Points on their way to their targets. Fields without a shape are [points]."""

    point: Response  # the best so far; its values include the g_i
    trial: Guess
    kind: Tensor
    target: Target
    history: History
    bundle: Bundle
    weights: Tensor  # μ, [points, m]
    multipliers: Tensor  # of the upper constraints, [points, k]
    size: Tensor  # the length of a long move
    radius: Tensor  # the longest step allowed
    gain: Tensor  # the fall in the merit function that a full step promises
    promised: Tensor  # the same for the trial
    force: Tensor  # the length of the Lagrangian's gradient, where X leaves it free
    residual: Tensor  # the stationarity, from the inexact gradients
    least_residual: Tensor
    fallen: Tensor  # the merit function's fall over the quiet steps
    quiet: Tensor  # the latest steps, which together have gained too little to see
    rejections: Tensor  # in a row
    idle: Tensor  # steps without progress
    updates: Tensor  # of the target's multipliers

    @classmethod
    def at(
        cls,
        point: Response,
        size: Tensor,
        target: Target,
        history: History,
        bundle: Bundle,
        multipliers: Tensor | None = None,
    ) -> "Iterates":
        radius = CORRECTOR.first_radius * size
        never, zero = torch.full_like(radius, torch.inf), torch.zeros_like(radius, dtype=torch.long)
        if multipliers is None:
            multipliers = torch.zeros_like(point.x[:, :0] if point.limits is None else point.limits)
        return cls(
            point, point.guess, zero + PREDICTION, target, history, bundle, target.prior,
            multipliers, size, radius, never, never, never, never, never, 0 * radius, zero, zero,
            zero, zero,
        )  # fmt: skip

    def redirected(self, target: Target, trial: Guess | None = None) -> "Iterates":
        """The same points and histories with a new target, about to try ``trial``, if any."""
        kept = self.history, self.bundle, self.multipliers
        fresh = Iterates.at(self.point, self.size, target, *kept)
        trial = trial or fresh.trial
        return fresh.replace(trial=trial, radius=fresh.radius.maximum(norm(trial.x - self.point.x)))

    def anchored(self, scale: Tensor, augmentation: float) -> "Iterates":
        """These m points, each redirected to its own objective and a little of the others."""
        eye = torch.eye(len(scale)).to(scale)
        return self.redirected(Target.toward(self.point.values, eye, eye, scale, augmentation))

    def verifying(self, mask: Tensor) -> "Iterates":
        """With an accurate solve at the present x as the next trial, where ``mask`` holds."""
        trial, kind = self.point.guess.where(mask, self.trial), self.kind.where(~mask, VERIFICATION)
        return self.replace(trial=trial, kind=kind)

    @property
    def usable(self) -> Tensor:
        return self.point.usable

    @property
    def untried(self) -> Tensor:
        return ((self.kind == PREDICTION) | (self.kind == RESTART)) & self.residual.isinf()

    @property
    def stuck(self) -> Tensor:
        ended = (self.rejections >= CORRECTOR.rejections_for_end) | (
            self.idle >= CORRECTOR.patience
        )
        return ended | ((self.quiet >= CORRECTOR.infeasible_steps) & ~self.point.feasible)


@dataclass(frozen=True)
class Corrector:
    """The one loop that accepts steps."""

    oracle: Oracle
    slack: float  # how far from its target a point may end, in the merit function's units
    tol: Tolerance
    hessians: Tensor  # [m, nx, nx], or no rows
    scale: Tensor  # each objective's range, [m]
    visible: Tensor | float = 0.0  # a fall of the merit function that is worth more steps

    def begin(self, iterates: Iterates) -> Iterates:
        """Propose a step for the points that have no trial of their own. It evaluates nothing."""
        x = iterates.point.x
        rounding = CORRECTOR.rounding * torch.finfo(x.dtype).eps * (norm(x) + iterates.size)
        idle = iterates.usable & iterates.untried & (norm(iterates.trial.x - x) <= rounding)
        rows = idle.nonzero()[:, 0]
        return iterates.put(rows, self._proposed(iterates.take(rows))) if len(rows) else iterates

    def step(self, iterates: Iterates) -> Iterates:
        """Evaluate each point's trial, judge it, and propose the next."""
        # Constraints must be met to the last digits, which a rough y would hide.
        exact = (iterates.kind == VERIFICATION) | (iterates.point.limits is not None)
        sizes = spans_of(self.oracle, iterates.point), self.scale
        found = evaluate(self.oracle, iterates.trial, exact, sizes=sizes)
        return in_chunks(self._proposed, self._judged(iterates, found), self.oracle.chunk)

    def reassessed(self, iterates: Iterates) -> Iterates:
        """The same points with new proposals and residuals, for another tolerance."""
        afresh = iterates.replace(least_residual=iterates.residual + torch.inf)
        proposed = in_chunks(self._proposed, afresh, self.oracle.chunk)
        return proposed.where(iterates.usable & ~iterates.stuck, iterates)

    def verified(self, iterates: Iterates) -> Iterates:
        """The same points, with y and v solved accurately."""
        rows = (iterates.usable & ~iterates.point.accurate).nonzero()[:, 0]
        if not len(rows):
            return iterates
        found = evaluate(self.oracle, iterates.point.guess.take(rows), True)
        return iterates.replace(point=iterates.point.put(rows, found))

    def _units(self, iterates: Iterates) -> Tensor:
        """Factors [points, k] that make each constraint as steep as the target."""
        point, reach = iterates.point, iterates.size[:, None]
        assert point.limits is not None
        assert point.limit_gradients is not None
        steep = dot(iterates.target.mixing, norm(point.gradients)[:, None]).amax(1, True)
        slopes = torch.maximum(norm(point.limit_gradients), point.limits.abs() / reach)
        return (steep.clamp_min(1 / reach) / slopes).nan_to_num(1, 1).to(widest_float(reach.device))

    def _smooth_values(self, point: Response) -> Tensor:
        """Of a joined point, without the g_i."""
        if not self.oracle.terms.has_regularizers:
            return point.values
        return point.values - pad(
            self.oracle.terms.values(point.x), (0, self.oracle.columns - self.oracle.m)
        )

    def _judged(self, iterates: Iterates, found: Response) -> Iterates:
        """Accept or reject each trial by Armijo's rule, and learn from it."""
        oracle, target, m = self.oracle, iterates.target, self.oracle.m
        old, new = iterates.point.joined(), found.joined()
        move, change, estimate, noise = _change_of_values(oracle, old, new)
        fall = -target.change(target.excess(old.values[:, :m]), target.mixed(change[:, :m]))
        if (limits := iterates.point.limits) is not None:
            units = self._units(iterates)
            fall -= penalty_change(
                limits * units, change[:, m:] * units, iterates.multipliers / units
            )
        fall, length = fall.to(move), norm(move)
        weights = torch.cat([mix(iterates.weights, target.mixing), iterates.multipliers], 1)

        stepping, verifying = iterates.kind == PROPOSAL, iterates.kind == VERIFICATION
        # Values at an unsolved y can look far better than the true ones.
        sound = new.usable & (new.solved | ~old.solved)
        enough = fall > torch.where(stepping, CORRECTOR.armijo * iterates.promised, 0.0)
        accepted = (verifying & new.finite) | (sound & ((iterates.kind == RESTART) | enough))
        rejections = (~accepted * (iterates.rejections + 1)).where(stepping, iterates.rejections)
        accurate, solved = old.accurate | verifying, old.solved & ~verifying
        point = found.where(accepted, iterates.point.replace(accurate=accurate, solved=solved))

        quality, eps = ratio(fall, iterates.promised), torch.finfo(move.dtype).eps
        # The minimum of the parabola through the old value, its slope and the new value.
        shrink = torch.where(sound, 0.5 / (1 - quality), 0.0).nan_to_num(0)
        shrink = shrink.clamp(CORRECTOR.strongest_shrinking, CORRECTOR.mildest_shrinking)
        if oracle.terms.has_constraint:  # the function may be undefined only on the bound
            undefined = ~new.finite | (new.accurate & ~new.solved)
            shrink = shrink.where(~undefined | (iterates.rejections > 0), CORRECTOR.to_boundary)
        # Predictions and mild overshoots tell of the curvature too; a move lost in rounding, not.
        informative = sound & (length > CORRECTOR.rounding / 4 * eps * norm(old.x))
        informative &= accepted | (quality > CORRECTOR.wild_quality)
        turn, bundle = new.gradients - old.gradients, iterates.bundle
        if bundle.slots:
            # On one smooth piece, the mean of the two slopes gives the change of value.
            bend, mismatch = (
                dot(mix(weights, turn), move),
                dot(weights, (change - estimate).to(move)),
            )
            smooth = (mismatch.abs() <= KINKS.smoothness * bend.abs()) | ~stepping
            informative &= smooth
            # A plane that cuts off the trial from nearby mends the model, so the radius may stay.
            error = bend / 2 - mismatch
            mends = sound & ~smooth & (error >= 0) & (error < KINKS.mending * iterates.promised)
            mends &= iterates.rejections < bundle.used.sum(1) + KINKS.spare_slots
            shrink = torch.where(mends, 1.0, shrink.where(smooth | ~sound, KINKS.shrinking))
            pairs = zip(
                *((t.x, self._smooth_values(t), t.gradients) for t in (old, new)), strict=True
            )
            x, values, slopes = (choose_rows(accepted, *pair) for pair in pairs)
            bundle = bundle.adding(x, values, slopes, point.x, sound & old.usable & (length > 0))
        growth = KINKS.growth if bundle.slots else CORRECTOR.growth
        grown = length * torch.where(quality > CORRECTOR.good_quality, growth, 1)
        radius = torch.where(accepted, iterates.radius.maximum(grown), shrink * length)
        radius = torch.where(stepping & (length > 0), radius, iterates.radius)
        history = iterates.history.appended(informative, move, turn)
        if (
            misled := stepping & (rejections == CORRECTOR.rejections_for_history)
        ).any() and not bundle.slots:
            history = history.replace(moves=history.moves * ~misled[:, None, None])
            radius = torch.where(misled, torch.maximum(radius, eps**0.5 * iterates.size), radius)

        progressed = accepted & stepping & (fall > dot(weights, noise))
        standstill = torch.where(stepping & (length == 0), CORRECTOR.patience // 4, 1)
        fallen = iterates.fallen + fall.where(accepted & ~verifying, 0.0).abs()
        unseen = fallen <= self.visible
        return iterates.replace(
            point=point,
            history=history,
            bundle=bundle,
            size=oracle.extent.sizes(point.x),
            radius=radius,
            fallen=fallen.where(unseen, 0.0),
            quiet=unseen * (iterates.quiet + stepping),
            rejections=rejections,
            idle=~progressed * (iterates.idle + standstill),
        )

    def _model(self, iterates: Iterates) -> tuple[StepModel, Tensor, Tensor, Tensor]:
        """The step's program, its planes' distances, and its constraints' numbers and units."""
        point, target, m = iterates.point.joined(), iterates.target, self.oracle.m
        values, precision = self._smooth_values(point), lower_level(self.oracle).solver.precision
        reach = iterates.size + iterates.radius
        slopes, errors, distances = iterates.bundle.planes(
            point.x, values, point.gradients, reach, precision
        )
        planes, mixing, excess = (
            slopes.shape[1],
            target.mixing[:, None],
            target.excess(point.values[:, :m]),
        )
        rows, below = (mixing @ slopes[:, :, :m]).flatten(1, 2), errors[:, :, :m].to(excess)
        if planes > 1:
            below = (mixing * below[:, :, None]).nan_to_num(0, torch.inf).sum(3)
        below, forces = below.flatten(1), pad(iterates.weights, (0, rows.shape[1] - m))
        limits = units = excess[:, :0]
        chosen = units.long()
        if iterates.point.limits is not None:
            units = self._units(iterates)
            count = min(units.shape[1], 2 * point.x.shape[1] + STEP.spare_constraints)
            limits, chosen = (iterates.point.limits * units).topk(count)
            own, units = (
                slice(None if planes * count <= STEP.most_planes else 1),
                units.gather(1, chosen),
            )
            normals = slopes[:, own, m:].take_along_dim(chosen[:, None, :, None], 2)
            gaps = errors[:, own, m:].take_along_dim(chosen[:, None], 2) * units[:, None]
            rows = torch.cat([rows, (normals * units[:, None, :, None].to(rows)).flatten(1, 2)], 1)
            below = torch.cat([below, gaps.flatten(1)], 1)
            forces = torch.cat(
                [forces, (iterates.multipliers.gather(1, chosen) / units).to(rows)], 1
            )
            forces = pad(forces, (0, rows.shape[1] - forces.shape[1]))
        # Slots that no point has filled yet would only cost time.
        history = iterates.history
        history = history.resized(max(int(history.moves.any(2).any(0).sum()), 1))
        weights = torch.cat([mix(iterates.weights, target.mixing), iterates.multipliers], 1)
        force = iterates.force.where(iterates.force.isfinite(), norm(mix(forces, rows)))
        damping = STEP.damping * ratio(force, iterates.radius) * (planes > 1 or limits.shape[1] > 0)
        late = (iterates.quiet - CORRECTOR.quiet_steps).clamp(0, 3) * ~iterates.point.feasible
        pairs = history.moves, history.weighted_changes(weights)
        rest = *pairs, iterates.radius, damping, (0.1**late).to(excess)
        model = StepModel(point.x, target, excess, limits, rows, below, planes, forces, *rest)
        return model, distances, chosen, units

    def _proposed(self, iterates: Iterates) -> Iterates:
        """With the next trial, its promise, and the point's gain, weights and residual."""
        model, distances, chosen, units = self._model(iterates)
        point, target, measured = iterates.point, iterates.target, None
        if len(self.hessians):
            weights = mix(iterates.weights, target.mixing).to(point.x)
            measured = torch.tensordot(weights, self.hessians, dims=1)
        proposal = propose(self.oracle.terms, model, measured)
        on_objectives, on_limits = model.split(proposal.forces)
        total = on_objectives.sum((1, 2))[:, None]
        weights = ratio(on_objectives.sum(1), total).where(total > 0, iterates.weights)
        multipliers, bundle, gain = iterates.multipliers, iterates.bundle, proposal.gain
        move, bold = proposal.x - point.x, proposal.trusted & (iterates.rejections == 0)
        radius = torch.where(bold, CORRECTOR.growth, 1) * iterates.radius
        fraction = ratio(radius, norm(move)).clamp_max(1)
        x = choose_rows(fraction < 1, point.x + fraction[:, None] * move, proposal.x)
        residual, force = self._residual(iterates, model, proposal, weights), iterates.force
        if not model.plain:
            scaled = on_limits.sum(1).clamp_max(STEP.largest_multiplier) * units
            multipliers = torch.zeros_like(multipliers).scatter(1, chosen, scaled.to(x))
            force = ratio(gain.relu(), norm(move))
            used = (on_objectives > KINKS.least_force).any(2)
            used[:, : on_limits.shape[1]] |= (on_limits > KINKS.least_force).any(2)
            # Kinks and constraints count as evidence only within δ, and planes only from nearby.
            reach = (distances * used).amax(1) / KINKS.plane_reach
            reach = reach.maximum(KINKS.move_margin * norm(move))
            near, rests = self.tol.neighbourhood(point.x), used[:, 1:].any(1) | multipliers.any(1)
            residual = residual.maximum(rests * self.tol.value * reach / near)
        if bundle.slots:
            # No shorter step can tell more than the measurement will.
            spent = (iterates.radius < KINKS.least_radius * near) & point.feasible
            residual, gain, bundle = (
                residual * ~spent,
                gain * ~spent,
                bundle.replace(used=used[:, 1:]),
            )

        # The multiplier update of the augmented Lagrangian, once the point has nearly settled.
        miss = SOFTNESS * norm(weights - target.prior)
        off = (miss > self.slack) & (iterates.updates < CORRECTOR.most_updates)
        update = off & (
            (gain < CORRECTOR.early * miss.square()) | (iterates.quiet >= CORRECTOR.quiet_steps)
        )
        improved = residual < CORRECTOR.progress * iterates.least_residual
        planned = iterates.replace(
            trial=Guess(x, point.y, point.v),
            kind=torch.where(update, PREDICTION, PROPOSAL),
            target=target.replace(prior=choose_rows(update, weights, target.prior)),
            bundle=bundle,
            weights=weights,
            multipliers=multipliers,
            gain=torch.where(update, torch.inf, gain),
            promised=fraction * proposal.gain.clamp_min(0),
            force=force,
            residual=residual,
            least_residual=torch.where(improved, residual, iterates.least_residual),
            quiet=iterates.quiet.where(
                ~update, iterates.quiet.clamp_max(CORRECTOR.quiet_steps - 2)
            ),
            idle=iterates.idle * ~improved,
            updates=iterates.updates + update,
        )
        # Repeated rejections may come from the error in the present point's own value.
        doubted = (iterates.rejections >= CORRECTOR.rejections_for_value) & ~point.accurate
        return planned.verifying(doubted) if doubted.any() else planned

    def _residual(
        self, iterates: Iterates, model: StepModel, proposal: Proposal, weights: Tensor
    ) -> Tensor:
        """The stationarity. With terms it is costly, so the multipliers bound it until the end."""
        terms, point, units = self.oracle.terms, iterates.point, (self.tol.slopes, self.tol.length)
        if model.plain and not terms:
            return stationarity(terms, point.x, point.gradients, *units)
        weights = mix(weights, iterates.target.mixing)
        unit = (weights @ self.tol.slopes)[:, None]
        direction = mix(proposal.forces, model.slopes) / unit
        bound = stationarity_bound(terms, point.x, direction, weights / unit, self.tol.length)
        ending = (proposal.gain < CORRECTOR.last_gain) & (
            iterates.idle >= CORRECTOR.idle_for_residual
        )
        if not model.plain or not len(rows := ending.nonzero()[:, 0]):
            return bound
        return bound.index_copy(
            0, rows, stationarity(terms, point.x[rows], point.gradients[rows], *units)
        )


def _change_of_values(oracle: Oracle, old: Response, new: Response) -> tuple[Tensor, ...]:
    """The move, the change [points, columns], the trapezoid rule's estimate of it, and its rounding
    error. A change that drowns in rounding is the estimate."""
    terms, move, wide = oracle.terms, new.x - old.x, widest_float(new.x.device)
    if not terms.only_boxes:  # leaving X by a rounding error must not count as a gain
        move = (terms.project(new.x.to(wide)) - terms.project(old.x.to(wide))).to(move)
    measured, estimate = (
        new.values - old.values,
        dot(new.gradients + old.gradients, move[:, None]) / 2,
    )
    if terms.has_regularizers:
        known = terms.values(new.x.to(wide)) - terms.values(old.x.to(wide))
        estimate = estimate + pad(known, (0, oracle.columns - oracle.m))
    magnitude = old.values.abs() + dot(old.gradients.abs(), old.x.abs()[:, None])
    precision = lower_level(oracle).solver.precision
    noise = max(CORRECTOR.rounding * torch.finfo(move.dtype).eps, precision) * magnitude
    return (
        move,
        torch.where((measured - estimate).abs() <= noise, estimate, measured),
        estimate,
        noise,
    )
