"""Takes a batch of points, each with its own target, to stationarity. It knows nothing of fronts.

A step tries each point's proposal, keeps it if the scalarizing function fell, and proposes anew.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from gmoba_torch.core.devices import widest_float
from gmoba_torch.core.rows import Rows, choose_rows, dot, in_chunks, mix, norm, ratio
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower import Guess, Response, lower_level
from gmoba_torch.methods.adaptive.bundle import Bundle
from gmoba_torch.methods.adaptive.direction import History, Proposal, propose
from gmoba_torch.methods.adaptive.scalarization import SOFTNESS, Target
from gmoba_torch.methods.adaptive.settings import CORRECTOR
from gmoba_torch.methods.adaptive.undefined import note_undefined_gradients
from gmoba_torch.methods.kinks import rescued, steepest_move
from gmoba_torch.methods.subproblem import stationarity, stationarity_bound
from gmoba_torch.methods.tolerance import Tolerance

# What a trial is: a proposed step; a prediction to take if it is better; the same x solved
# accurately; a restart to take anyway, as it may lie in another basin; a step onto or along a kink.
STEP, PREDICTION, VERIFICATION, RESTART, KINK, SLIDE = range(6)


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
    size: Tensor  # the length of a long move
    radius: Tensor  # the longest step allowed
    gain: Tensor  # the fall in the scalarizing function that a full step promises
    promised: Tensor  # the same for the trial
    residual: Tensor  # the stationarity, from the inexact gradients
    least_residual: Tensor
    rejections: Tensor  # in a row
    idle: Tensor  # steps without progress
    updates: Tensor  # of the multipliers

    @classmethod
    def at(
        cls,
        point: Response,
        size: Tensor,
        target: Target,
        history: History,
        bundle: Bundle,
        penalties: Tensor | None = None,
    ) -> "Iterates":
        """New iterates. A constraint's first penalty makes it outweigh the objectives."""
        if point.limits is not None and point.limit_gradients is not None and not bundle.slots:
            reach = size[:, None]
            steep = norm(target.mixing @ point.gradients).amax(1, keepdim=True).clamp_min(1 / reach)
            slopes = torch.maximum(norm(point.limit_gradients), point.limits.abs() / reach)
            first = (CORRECTOR.first_penalty * ratio(steep, slopes)).nan_to_num(0)
            target = target.limited(first.where(first > 0, 1.0) if penalties is None else penalties)
        radius = CORRECTOR.first_radius * size
        never, zero = torch.full_like(radius, torch.inf), torch.zeros_like(radius, dtype=torch.long)
        return cls(
            point, point.guess, zero + PREDICTION, target, history, bundle, target.prior, size,
            radius, never, never, never, never, zero, zero, zero,
        )  # fmt: skip

    def redirected(self, target: Target, trial: Guess | None = None) -> "Iterates":
        """The same points and histories with a new target, about to try ``trial``, if any."""
        kept = self.history, self.bundle, self.target.penalties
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
        return (self.rejections >= CORRECTOR.rejections_for_end) | (self.idle >= CORRECTOR.patience)


def evaluate(
    oracle: Oracle,
    guess: Guess,
    exact: Tensor | bool,
    first: bool = False,
    sizes: tuple[Tensor, Tensor] | None = None,
) -> Response:
    """Φ_i = φ_i + g_i and ∇φ_i, solved accurately in the rows where ``exact`` holds.

    The other rows are solved until their values' errors are small beside their change over a long
    move. ``sizes`` holds the least [points, m] and the most [m] that this change is taken to be,
    and with them a row that stays far off gets NaN as its values.
    """
    share = CORRECTOR.first_reduction if first else CORRECTOR.reduction
    loose = guess.x.new_full((len(guess),), share)
    reduction = loose * ~torch.as_tensor(exact, device=loose.device)
    point = _responses(oracle, guess, reduction, probe=first)
    for count in range(CORRECTOR.refinements + 1):
        if point.error is None:
            break
        spans = _spans(oracle, point)
        spans = spans if sizes is None else torch.fmin(spans + sizes[0], sizes[1])
        allowed = (
            CORRECTOR.trusted_error * spans + torch.finfo(spans.dtype).eps * point.values.abs()
        )
        far = (point.error[:, : oracle.m] > allowed).any(1) & ~point.accurate & point.usable
        if not len(rows := far.nonzero()[:, 0]):
            break
        if count < CORRECTOR.refinements:
            tighter = reduction[rows] * CORRECTOR.reduction ** (count + 1)
            point = point.put(
                rows, _responses(oracle, point.guess.take(rows), tighter, probe=first)
            )
        elif sizes is not None:
            point = point.replace(values=point.values.index_fill(0, rows, torch.nan))
    terms = oracle.terms.values(point.x) if oracle.terms.has_regularizers else 0
    return point.replace(values=point.values + terms, error=None)


def _spans(oracle: Oracle, point: Response) -> Tensor:
    """How much each objective would change over a long move, [points, m]."""
    return norm(point.gradients) * oracle.extent.sizes(point.x)[:, None]


def _responses(oracle: Oracle, guess: Guess, reduction: Tensor, *, probe: bool) -> Response:
    found = []
    for rows in torch.arange(len(guess), device=reduction.device).split(oracle.chunk):
        own = reduction[rows] if reduction[rows].any() else None
        # Near the end, a step gains less than even an accurate y's error changes the values by.
        point = lower_level(oracle).respond(guess.take(rows), own, probe=probe, corrected=True)
        found.append(rescued(oracle, point, probe=probe))
    whole = found[0].join(found[1:])
    note_undefined_gradients(oracle, whole)
    return whole


def change_of_values(
    old: Response, new: Response, move: Tensor, known: Tensor | float = 0.0, precision: float = 0.0
) -> tuple[Tensor, Tensor, Tensor]:
    """The change [points, columns], the trapezoid rule's estimate of it, and its rounding error.

    A change that drowns in rounding is the estimate. ``known`` is the part of it from the g_i.
    """
    measured = new.values - old.values
    predicted = dot(new.gradients + old.gradients, move[:, None]) / 2 + known
    magnitude = old.values.abs() + dot(old.gradients.abs(), old.x.abs()[:, None])
    noise = max(CORRECTOR.rounding * torch.finfo(old.x.dtype).eps, precision) * magnitude
    return torch.where((measured - predicted).abs() <= noise, predicted, measured), predicted, noise


@dataclass(frozen=True)
class Corrector:
    oracle: Oracle
    slack: float  # how far from its target a point may end, in the scalarizing function's units
    tol: Tolerance
    hessians: Tensor  # [m, nx, nx], or no rows
    scale: Tensor  # each objective's range, [m]

    def begin(self, iterates: Iterates) -> Iterates:
        """Propose a step for the points that have no trial of their own. It evaluates nothing."""
        x = iterates.point.x
        rounding = CORRECTOR.rounding * torch.finfo(x.dtype).eps * (norm(x) + iterates.size)
        idle = iterates.usable & iterates.untried & (norm(iterates.trial.x - x) <= rounding)
        rows = idle.nonzero()[:, 0]
        return iterates.put(rows, self._proposed(iterates.take(rows))) if len(rows) else iterates

    def step(self, iterates: Iterates) -> Iterates:
        found = self.tried(iterates, iterates.kind == VERIFICATION)
        judged = self._judged(iterates, found)
        proposed = in_chunks(self._proposed, judged, self.oracle.chunk)
        if not lower_level(self.oracle).neighbours:
            return proposed
        return _onto_kinks(self._along_kinks(proposed, iterates.kind), iterates, found, self.tol)

    def tried(self, iterates: Iterates, exact: Tensor) -> Response:
        before = _spans(self.oracle, iterates.point)
        return evaluate(self.oracle, iterates.trial, exact, sizes=(before, self.scale))

    def reassessed(self, iterates: Iterates) -> Iterates:
        """The same points with new proposals and residuals, for another tolerance."""
        afresh = iterates.replace(least_residual=iterates.residual + torch.inf)
        return in_chunks(self._proposed, afresh, self.oracle.chunk).where(iterates.usable, iterates)

    def verified(self, iterates: Iterates) -> Iterates:
        """The same points, with y and v solved accurately."""
        rows = (iterates.usable & ~iterates.point.accurate).nonzero()[:, 0]
        if not len(rows):
            return iterates
        found = evaluate(self.oracle, iterates.point.guess.take(rows), True)
        return iterates.replace(point=iterates.point.put(rows, found))

    def _judged(self, iterates: Iterates, found: Response) -> Iterates:
        """Accept or reject each trial, and learn from it."""
        old, new, target = iterates.point.joined(), found.joined(), iterates.target
        terms, move = self.oracle.terms.padded(self.oracle.columns), new.x - old.x
        stepping = (iterates.kind == STEP) | (iterates.kind >= KINK)
        verifying = iterates.kind == VERIFICATION
        eps, wide = torch.finfo(move.dtype).eps, widest_float(move.device)
        if terms.has_constraint:  # leaving X by a rounding error must not count as a gain
            move = (terms.project(new.x.to(wide)) - terms.project(old.x.to(wide))).to(move)
        length, size = norm(move), norm(old.x)

        known: Tensor | float = 0.0
        if terms.has_regularizers:
            known = terms.values(new.x.to(wide)) - terms.values(old.x.to(wide))
        difference, _, noise = change_of_values(old, new, move, known)
        fall = -target.change(target.excess(old.values), target.mixed(difference)).to(move)

        # Values at an unsolved y can look far better than the true ones.
        sound = new.usable & (new.solved | ~old.solved)
        enough = fall > torch.where(stepping, CORRECTOR.armijo * iterates.promised, 0.0)
        accepted = (verifying & new.finite) | (sound & ((iterates.kind == RESTART) | enough))
        quality = ratio(fall, iterates.promised)
        # The minimum of the parabola through the old value, its slope and the new value.
        shrink = torch.where(sound, 0.5 / (1 - quality), 0.0).nan_to_num(0)
        shrink = shrink.clamp(CORRECTOR.strongest_shrinking, CORRECTOR.mildest_shrinking)
        if terms.has_constraint:  # the function may be undefined only on the bound itself
            undefined = ~new.finite | (new.accurate & ~new.solved)
            shrink = shrink.where(~undefined | (iterates.rejections > 0), CORRECTOR.to_boundary)
        grown = length * torch.where(quality > CORRECTOR.good_quality, CORRECTOR.growth, 1)
        radius = torch.where(accepted, iterates.radius.maximum(grown), shrink * length)
        radius = torch.where(stepping & (length > 0), radius, iterates.radius)
        rejections = (~accepted * (iterates.rejections + 1)).where(stepping, iterates.rejections)
        visible = accepted & stepping & (fall > dot(iterates.weights, target.mixed(noise).to(move)))

        # Predictions and mild overshoots tell of the curvature too; a move lost in rounding, not.
        informative = sound & (length > CORRECTOR.rounding / 4 * eps * size)
        informative &= accepted | (quality > CORRECTOR.wild_quality)
        history = iterates.history.appended(informative, move, new.gradients - old.gradients)
        if (misled := stepping & (rejections == CORRECTOR.rejections_for_history)).any():
            history = history.replace(moves=history.moves * ~misled[:, None, None])
            radius = torch.where(misled, torch.maximum(radius, eps**0.5 * iterates.size), radius)
        standstill = torch.where(stepping & (length == 0), CORRECTOR.patience // 4, 1)
        accurate, solved = old.accurate | verifying, old.solved & ~verifying
        point = found.where(accepted, iterates.point.replace(accurate=accurate, solved=solved))
        iterates = iterates.replace(point=point, history=history, rejections=rejections)
        iterates = iterates.replace(size=self.oracle.extent.sizes(point.x))
        return iterates.replace(radius=radius, idle=~visible * (iterates.idle + standstill))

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

    def _proposed(self, iterates: Iterates) -> Iterates:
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
        improved = residual < CORRECTOR.progress * iterates.least_residual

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
        planned = iterates.replace(
            trial=Guess(x, point.y, point.v),
            kind=torch.where(update, PREDICTION, STEP),
            target=target,
            weights=proposal.weights,
            gain=torch.where(update, torch.inf, gain),
            promised=fraction * proposal.gain.clamp_min(0),
            residual=residual,
            least_residual=torch.where(improved, residual, iterates.least_residual),
            idle=iterates.idle * ~improved,
            updates=iterates.updates + update,
        )
        # Repeated rejections may come from the error in the present point's own value.
        return planned.verifying(
            (iterates.rejections >= CORRECTOR.rejections_for_value) & ~point.accurate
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
