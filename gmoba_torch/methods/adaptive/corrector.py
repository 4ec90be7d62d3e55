"""Takes a batch of points, each with its own target, to stationarity. It knows nothing of fronts.

A step tries each point's proposal, keeps it if the scalarizing function fell, and proposes anew.
The proposals come from one of two models: ``quasi_newton`` for smooth problems, and ``sqp`` for
kinks and upper constraints.

No step can enter a place where the objectives are finite and a gradient is NaN. A point that stops
at its edge may well be stationary, so ``beyond_the_front`` looks whether the front goes on there.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from gmoba_torch.core.rows import Rows, dot, in_chunks, norm, ratio
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower import Guess, Response, lower_level
from gmoba_torch.methods.adaptive.bundle import Bundle
from gmoba_torch.methods.adaptive.direction import History, Target
from gmoba_torch.methods.adaptive.settings import CORRECTOR, PLANNER
from gmoba_torch.methods.measurement import Tolerance, rescued

_places: WeakKeyDictionary[Oracle, Guess] = WeakKeyDictionary()  # for as long as a solve lasts


def note_undefined_gradients(oracle: Oracle, tried: Response) -> None:
    """Remember those of these places that are best in some objective."""
    lost = ~tried.gradients.isfinite().flatten(1).all(1)
    if not lost.any():
        return
    places = tried.guess.take(lost & tried.y.isfinite().all(1))
    if earlier := _places.get(oracle):
        places = places.join([earlier])
    if len(places):
        values = _values(oracle, places)
        rows = values.argmin(0)[values.amin(0).isfinite()].unique()
        _places[oracle] = places.take(rows).replace(v=torch.zeros_like(places.v[rows]))


def beyond_the_front(oracle: Oracle, front: Response, scale: Tensor) -> Guess | None:
    """The remembered places that beat all of these points in an objective with this range [m]."""
    if not (places := _places.get(oracle)) or not len(front):
        return None
    better = _values(oracle, places) < front.values.amin(0) - PLANNER.rough * scale
    return places.take(better.any(1)) or None


def _values(oracle: Oracle, places: Guess) -> Tensor:
    """Φ [points, m], or infinity where it is undefined or an upper constraint is broken."""
    values = oracle.objectives(places.x, places.y)
    limits = oracle.constraints("upper_constraints", places.x, places.y)
    return values.where((values.isfinite().all(1) & (limits <= 0).all(1))[:, None], torch.inf)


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
    return point.replace(values=point.values + terms, error=None, multipliers=None)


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
class Trial:
    """A move from ``old`` to ``new``, as a model's merit function sees it."""

    old: Response
    new: Response
    move: Tensor  # [points, nx]
    length: Tensor  # in the norm of the model's radius, [points]
    change: Tensor  # of the objectives and constraints, [points, columns]
    estimate: Tensor  # of that change, from the gradients at both ends
    fall: Tensor  # of the merit function, [points]
    visible: Tensor  # the fall is more than rounding, [points]


@dataclass(frozen=True)
class Verdict:
    """What became of each trial. The masks are [points]."""

    x: Tensor  # where the points now are
    stepping: Tensor  # it was a step of the model, and not a prediction or a check
    sound: Tensor
    accepted: Tensor
    rejections: Tensor  # in a row, with this one


@dataclass(frozen=True)
class Corrector(ABC):
    """The one loop that accepts steps. A subclass gives the model that proposes them."""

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
        return (
            iterates.put(rows, self.with_proposals(iterates.take(rows))) if len(rows) else iterates
        )

    def step(self, iterates: Iterates) -> Iterates:
        """Evaluate each point's trial, judge it, and propose the next."""
        sizes = _spans(self.oracle, iterates.point), self.scale
        found = evaluate(self.oracle, iterates.trial, self._exact(iterates), sizes=sizes)
        return self._next(self._judged(iterates, found), iterates, found)

    def reassessed(self, iterates: Iterates) -> Iterates:
        """The same points with new proposals and residuals, for another tolerance."""
        afresh = iterates.replace(least_residual=iterates.residual + torch.inf)
        proposed = in_chunks(self.with_proposals, afresh, self.oracle.chunk)
        return proposed.where(iterates.usable & ~iterates.stuck, iterates)

    def verified(self, iterates: Iterates) -> Iterates:
        """The same points, with y and v solved accurately."""
        rows = (iterates.usable & ~iterates.point.accurate).nonzero()[:, 0]
        if not len(rows):
            return iterates
        found = evaluate(self.oracle, iterates.point.guess.take(rows), True)
        return iterates.replace(point=iterates.point.put(rows, found))

    def _judged(self, iterates: Iterates, found: Response) -> Iterates:
        """Accept or reject each trial, by Armijo's rule on the model's merit function."""
        old, new = iterates.point.joined(), found.joined()
        trial = self._compared(iterates, old, new)
        stepping = (iterates.kind == STEP) | (iterates.kind >= KINK)
        verifying = iterates.kind == VERIFICATION
        # Values at an unsolved y can look far better than the true ones.
        sound = new.usable & (new.solved | ~old.solved)
        enough = trial.fall > torch.where(stepping, CORRECTOR.armijo * iterates.promised, 0.0)
        accepted = (verifying & new.finite) | (sound & ((iterates.kind == RESTART) | enough))
        rejections = (~accepted * (iterates.rejections + 1)).where(stepping, iterates.rejections)
        accurate, solved = old.accurate | verifying, old.solved & ~verifying
        point = found.where(accepted, iterates.point.replace(accurate=accurate, solved=solved))
        verdict = Verdict(point.x, stepping, sound, accepted, rejections)
        standstill = torch.where(stepping & (trial.length == 0), CORRECTOR.patience // 4, 1)
        return self._learnt(iterates, trial, verdict).replace(
            point=point,
            size=self.oracle.extent.sizes(point.x),
            rejections=rejections,
            idle=~(accepted & stepping & trial.visible) * (iterates.idle + standstill),
        )

    def with_proposals(self, iterates: Iterates) -> Iterates:
        """With the model's next trial. A falling residual counts as progress."""
        planned = self._modelled(iterates)
        improved = planned.residual < CORRECTOR.progress * iterates.least_residual
        least = torch.where(improved, planned.residual, iterates.least_residual)
        planned = planned.replace(least_residual=least, idle=iterates.idle * ~improved)
        # Repeated rejections may come from the error in the present point's own value.
        doubted = iterates.rejections >= CORRECTOR.rejections_for_value
        return planned.verifying(doubted & ~iterates.point.accurate)

    def _exact(self, iterates: Iterates) -> Tensor:
        """The trials whose y must be solved accurately."""
        return iterates.kind == VERIFICATION

    def _next(self, judged: Iterates, before: Iterates, found: Response) -> Iterates:
        """The proposals after the trials of ``before`` have given ``found``."""
        return self.with_proposals(judged)

    @abstractmethod
    def _compared(self, iterates: Iterates, old: Response, new: Response) -> Trial:
        """How the merit function changed between these two, which hold the constraints too."""

    @abstractmethod
    def _learnt(self, iterates: Iterates, trial: Trial, verdict: Verdict) -> Iterates:
        """With the radius and the model's memory after this trial."""

    @abstractmethod
    def _modelled(self, iterates: Iterates) -> Iterates:
        """With the next trial, its promise, and the point's gain, weights and residual."""
