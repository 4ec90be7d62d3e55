"""The objectives at trial places, solved only as accurately as a step needs.

No step can enter a place where the objectives are finite and a gradient is NaN. A point that stops
at its edge may well be stationary, so ``beyond_the_front`` looks whether the front goes on there.
"""

from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from gmoba_torch.core.rows import norm
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower import Guess, Response, lower_level
from gmoba_torch.methods.adaptive.settings import CORRECTOR, PLANNER
from gmoba_torch.methods.measurement import rescued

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
        spans = spans_of(oracle, point)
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


def spans_of(oracle: Oracle, point: Response) -> Tensor:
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
