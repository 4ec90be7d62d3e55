"""Places where the objectives are finite and a gradient is NaN, which no step can enter.

A point that stops at their edge may well be stationary, so nothing else would show that the front
goes on.
"""

from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower import Guess, Response
from gmoba_torch.methods.adaptive.settings import PLANNER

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
