"""One safeguarded step for each point: try its proposal, keep it if the aim fell, propose anew."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gmoba_torch.core.devices import widest_float
from gmoba_torch.core.rows import Rows, choose_rows, dot, mix, norm, ratio
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower import Guess, Response, lower_level
from gmoba_torch.lower.base import feasibility_tolerance
from gmoba_torch.methods.adaptive.chebyshev import SOFTNESS, Aim
from gmoba_torch.methods.adaptive.direction import Proposal, propose
from gmoba_torch.methods.adaptive.lbfgs import History
from gmoba_torch.methods.kinks import neighbourhood, rescued, steepest_move
from gmoba_torch.methods.subproblem import stationarity, stationarity_bound

# What a trial is: a proposed step, a guess to take if it is better, the same x solved anew, or a
# guess to take anyway, as it may lie in another basin.
STEP, LEAP, REFRESH, JUMP = range(4)

INNER_REDUCTION = 0.2  # how far each trial shrinks the errors of its warm-started y and v
_FIRST_REDUCTION = 1e-2  # at a start, whose y is far off
_PATIENCE = 40  # idle steps, after which only rounding is left
_STANDSTILL = 10  # the idle steps that a step of length 0 counts as
_PROGRESS = 0.9  # a residual that falls to this share is progress, even with no visible gain
# Rejections in a row after which we doubt the point's own value, the history, and any gain at all.
_DOUBT_VALUE, _DOUBT_HISTORY, _MOST_REJECTIONS = 3, 6, 25
_FIRST_RADIUS = 0.1  # of x's length: short enough to stay in the start's basin
_ARMIJO = 1e-4  # the usual share of the promised fall that a step must deliver
# The usual trust region: it grows after a step of good quality, and shrinks within limits.
_GOOD_QUALITY, _GROWTH, _SHRINK_LIMITS = 0.25, 4, (0.1, 0.5)
_SHORT_OF_BOUND = 0.99  # as in interior-point methods
_LAST_GAIN, _DOUBT_BOUND = 1e-5, 2  # idle steps with so little to gain: the bound may be loose
_DOUBT_SMOOTHNESS, _KINK_REACH = 2, 100  # rejections, within so many times δ, that suggest a kink
_FIRST_PENALTY = 3.0  # times the aim's slope: a multiplier is rarely larger
# With so little weight left off the penalties, and so little to gain, they are too light.
_LEAST_FREE_WEIGHT, _SETTLING = 0.05, 1e-2
_SAFELY_FEASIBLE = 0.3  # of the tolerance
_WILD_QUALITY = -10  # a worse overshoot says nothing of the curvature here
_VALUE_ROUNDING, _MOVE_ROUNDING = 16, 4  # times eps: what a few operations lose


@dataclass(frozen=True, eq=False)
class Walkers(Rows):
    """Points on their way to their aims. Fields without a shape are [points]."""

    point: Response  # the best so far; its values include the g_i
    trial: Guess
    kind: Tensor
    aim: Aim
    history: History
    weights: Tensor  # μ, [points, m]
    radius: Tensor  # the longest step allowed
    gain: Tensor  # the fall in the aim that a full step promises
    promised: Tensor  # the same for the trial
    residual: Tensor  # the stationarity, from the inexact gradients
    least_residual: Tensor
    exact: Tensor  # y and v are solved accurately
    rejections: Tensor  # in a row
    idle: Tensor  # steps without progress
    steps: Tensor  # the method's step count when the point was last worked on

    @classmethod
    def at(
        cls, point: Response, aim: Aim, length: int, penalties: Tensor | None = None
    ) -> "Walkers":
        """New walkers with no history. A constraint's first penalty makes it outweigh the aim."""
        history = History.empty(point.joined().gradients, length)
        if point.limits is not None and point.limit_gradients is not None:
            steep = (
                norm(aim.mixing @ point.gradients)
                .amax(1, keepdim=True)
                .clamp_min(1 / (1 + norm(point.x))[:, None])
            )
            slopes = torch.maximum(
                norm(point.limit_gradients), point.limits.abs() / (1 + norm(point.x))[:, None]
            )
            first = (_FIRST_PENALTY * ratio(steep, slopes)).nan_to_num(0)
            aim = aim.limited(first.where(first > 0, 1.0) if penalties is None else penalties)
        size = norm(point.x)
        radius = _FIRST_RADIUS * torch.where(size > 0, size, 1.0)
        never, zero = torch.full_like(radius, torch.inf), torch.zeros_like(radius, dtype=torch.long)
        return cls(
            point, point.guess, zero + LEAP, aim, history, aim.prior, radius,
            never, never, never, never, zero.bool(), zero, zero, zero,
        )  # fmt: skip

    def redirected(self, aim: Aim, trial: Guess) -> "Walkers":
        """The same points and histories with a new aim, about to try ``trial``."""
        fresh = Walkers.at(self.point, aim, 0, self.aim.penalties)
        radius = torch.maximum(fresh.radius, norm(trial.x - self.point.x))
        return fresh.replace(trial=trial, history=self.history, radius=radius, steps=self.steps)

    def refreshing(self, mask: Tensor) -> "Walkers":
        """With an accurate solve at the present x as the next trial, where ``mask`` holds."""
        here = self.point.guess
        return self.replace(
            trial=here.where(mask, self.trial), kind=torch.where(mask, REFRESH, self.kind)
        )

    @property
    def usable(self) -> Tensor:
        return self.point.finite & self.point.convex & ~self.point.stranded

    @property
    def untried(self) -> Tensor:
        return ((self.kind == LEAP) | (self.kind == JUMP)) & self.residual.isinf()

    @property
    def stuck(self) -> Tensor:
        return (self.rejections >= _MOST_REJECTIONS) | (self.idle >= _PATIENCE)


def evaluate(oracle: Oracle, guess: Guess, exact: Tensor, *, probe: bool = False) -> Response:
    """Φ_i = φ_i + g_i and ∇φ_i, solved accurately in the rows where ``exact`` holds."""
    reduction = torch.where(exact, 0.0, _FIRST_REDUCTION if probe else INNER_REDUCTION).to(guess.x)
    # Near the end, a step gains less than even an accurate y's error changes the values by.
    point = lower_level(oracle).respond(
        guess, None if exact.all() else reduction, probe=probe, corrected=True
    )
    point = rescued(oracle, point, probe=probe)
    if oracle.terms.has_regularizers:
        point = point.replace(values=point.values + oracle.terms.values(point.x))
    return point


def descend(
    oracle: Oracle, walkers: Walkers, slack: float, hessians: Tensor, tol: float
) -> Walkers:
    """One step. A point may end within ``slack`` of its aim, in units of the front's range."""
    walkers = _plan(oracle, _judge(oracle, walkers), slack, hessians)
    return _along_kinks(oracle, walkers, tol) if oracle.has_kinks else walkers


def _judge(oracle: Oracle, walkers: Walkers) -> Walkers:
    old, aim, terms = walkers.point.joined(), walkers.aim, oracle.terms.padded(oracle.columns)
    stepping, refresh = walkers.kind == STEP, walkers.kind == REFRESH
    found = evaluate(oracle, walkers.trial, refresh)
    new = found.joined()
    move = new.x - old.x
    if oracle.terms.has_constraint:  # leaving X by a rounding error must not count as a gain
        there, here = (oracle.terms.project(p.x.to(widest_float(move.device))) for p in (new, old))
        move = (there - here).to(move)
    length = norm(move)

    # A difference of values that drowns in rounding is taken from the gradients instead.
    measured = new.values - old.values
    predicted = dot(new.gradients + old.gradients, move[:, None]) / 2
    if oracle.terms.has_regularizers:
        wide = aim.mixed(measured).dtype
        predicted = predicted + (terms.values(new.x.to(wide)) - terms.values(old.x.to(wide)))
    magnitude = old.values.abs() + dot(old.gradients.abs(), old.x.abs()[:, None])
    noise = _VALUE_ROUNDING * torch.finfo(move.dtype).eps * magnitude
    difference = torch.where((measured - predicted).abs() <= noise, predicted, measured)
    fall = -aim.change(aim.excess(old.values), aim.mixed(difference)).to(move)

    # Values at an unsolved y can look far better than the true ones.
    sound = new.finite & new.convex & ~new.stranded & (new.solved | ~old.solved | refresh)
    accepted = sound & (
        refresh
        | (walkers.kind == JUMP)
        | (fall > torch.where(stepping, _ARMIJO * walkers.promised, 0.0))
    )
    quality = ratio(fall, walkers.promised)
    # The minimum of the parabola through the old value, its slope and the new value.
    shrink = torch.where(sound, 0.5 / (1 - quality), 0.0).nan_to_num(0).clamp(*_SHRINK_LIMITS)
    if oracle.terms.has_constraint:  # the function may be undefined only on the bound itself
        shrink = torch.where(
            ~(new.finite & (new.solved | (not oracle.has_kinks))) & (walkers.rejections == 0),
            _SHORT_OF_BOUND,
            shrink,
        )
    grown = torch.maximum(
        walkers.radius, torch.where(quality > _GOOD_QUALITY, _GROWTH * length, length)
    )
    radius = torch.where(accepted, grown, shrink * length)
    rejections = torch.where(accepted, 0, walkers.rejections + 1)
    visible = accepted & stepping & (fall > dot(walkers.weights, aim.mixed(noise).to(move)))

    # Leaps and mild overshoots also tell of the curvature. A move lost in rounding does not.
    eps, size = torch.finfo(move.dtype).eps, norm(old.x)
    informative = (
        sound & (length > _MOVE_ROUNDING * eps * size) & (accepted | (quality > _WILD_QUALITY))
    )
    history = walkers.history.appended(informative, move, new.gradients - old.gradients)
    rejections = torch.where(stepping, rejections, walkers.rejections)
    radius = torch.where(stepping & (length > 0), radius, walkers.radius)
    if (misled := stepping & (rejections == _DOUBT_HISTORY)).any():
        history = history.cleared(misled)
        radius = torch.where(misled, torch.maximum(radius, eps**0.5 * size), radius)
    return walkers.replace(
        point=found.where(accepted, walkers.point),
        history=history,
        radius=radius,
        exact=refresh | (walkers.exact & ~accepted) | oracle.has_kinks,
        rejections=rejections,
        idle=torch.where(
            visible, 0, walkers.idle + torch.where(stepping & (length == 0), _STANDSTILL, 1)
        ),
    )


def _residual(oracle: Oracle, walkers: Walkers, proposal: Proposal) -> Tensor:
    """The stationarity. With terms it is dear, so the aim's weights bound it until the end."""
    terms, x, gradients = oracle.terms, walkers.point.x, walkers.point.gradients
    if walkers.point.limits is not None:
        return _constrained_residual(oracle, walkers, proposal)
    if not terms:
        return stationarity(terms, x, gradients)
    weights = mix(proposal.weights, walkers.aim.mixing)
    bound = stationarity_bound(terms, x, gradients, weights / weights.sum(1, keepdim=True))
    rows = ((proposal.gain < _LAST_GAIN) & (walkers.idle >= _DOUBT_BOUND)).nonzero()[:, 0]
    return (
        bound.index_copy(0, rows, stationarity(terms, x[rows], gradients[rows]))
        if len(rows)
        else bound
    )


def _constrained_residual(oracle: Oracle, walkers: Walkers, proposal: Proposal) -> Tensor:
    """The Lagrangian's, with the aim's multipliers."""
    point, weights = walkers.point.joined(), mix(proposal.weights, walkers.aim.mixing)
    weights = weights / weights[:, : oracle.m].sum(1, keepdim=True)
    return stationarity_bound(
        oracle.terms.padded(oracle.columns), point.x, point.gradients, weights
    )


def _along_kinks(oracle: Oracle, walkers: Walkers, tol: float) -> Walkers:
    """Where steps keep failing at a kink, measure the stationarity there, and step along it."""
    least = neighbourhood(walkers.point.x)
    blocked = (walkers.rejections >= _DOUBT_SMOOTHNESS) & (walkers.radius < _KINK_REACH * least)
    if not len(rows := (blocked & walkers.usable & (walkers.kind == STEP)).nonzero()[:, 0]):
        return walkers
    own = walkers.take(rows)
    close = own.radius <= least[rows]
    move = steepest_move(oracle, own.point, tol, torch.maximum(own.radius, least[rows]))
    length = norm(move)
    slides, reach = length > tol, _GROWTH * torch.maximum(own.radius, least[rows])
    x = oracle.terms.project(own.point.x + move * ratio(reach, length).clamp_max(1)[:, None])
    # Within δ, a stationary point has nothing left to gain; from farther, it closes in first.
    settled = close & ~slides & own.point.feasible
    own = own.replace(
        trial=own.trial.replace(x=choose_rows(slides & (own.rejections % 2 == 0), x, own.trial.x)),
        promised=own.promised.where(~slides, 0),
        residual=own.residual.where(~close, length),
        gain=own.gain.where(~settled, 0),
    )
    return walkers.put(rows, own)


def _plan(oracle: Oracle, walkers: Walkers, slack: float, hessians: Tensor) -> Walkers:
    point, aim = walkers.point.joined(), walkers.aim
    proposal = propose(
        oracle.terms.padded(oracle.columns), point.x, point.values, point.gradients,
        aim, walkers.history, walkers.weights, walkers.radius, hessians,
    )  # fmt: skip
    move = proposal.x - point.x
    radius = torch.where(proposal.trusted & (walkers.rejections == 0), _GROWTH, 1) * walkers.radius
    fraction = ratio(radius, norm(move)).clamp_max(1)
    x = choose_rows(fraction < 1, point.x + fraction[:, None] * move, proposal.x)
    residual = _residual(oracle, walkers, proposal)
    promised = fraction * proposal.gain.clamp_min(0)
    improved = residual < _PROGRESS * walkers.least_residual

    # The multiplier update of the augmented Lagrangian, once the point has nearly settled.
    miss = SOFTNESS * norm(proposal.weights - aim.prior)
    off = miss > slack
    if walkers.point.limits is not None:  # a constraint's value is about the miss over its penalty
        binds = (proposal.weights + aim.prior)[:, oracle.m :].any(1)
        allowed = _SAFELY_FEASIBLE * feasibility_tolerance(x.dtype) * aim.penalties.amin(1)
        off |= binds & (miss > allowed)
    retune = off & (proposal.gain < miss.square())
    aim = aim.replace(prior=choose_rows(retune, proposal.weights, aim.prior))
    if walkers.point.limits is not None:
        outweighed = proposal.weights[:, : oracle.m].sum(1) < _LEAST_FREE_WEIGHT
        aim = aim.stiffened(outweighed & ~walkers.point.feasible & (proposal.gain < _SETTLING))
        proposal = proposal.replace(gain=proposal.gain.where(~(off & binds), proposal.gain + 1))
    planned = walkers.replace(
        trial=Guess(x, point.y, point.v),
        kind=torch.where(retune, LEAP, STEP),
        aim=aim,
        weights=proposal.weights,
        gain=torch.where(retune, torch.inf, proposal.gain),
        promised=promised,
        residual=residual,
        least_residual=torch.where(improved, residual, walkers.least_residual),
        idle=torch.where(improved, 0, walkers.idle),
    )
    # Repeated rejections may come from the error in the present point's own value.
    return planned.refreshing((walkers.rejections >= _DOUBT_VALUE) & ~walkers.exact)
