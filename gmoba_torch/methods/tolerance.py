"""The stationarity that counts as converged, in units that the problem itself gives.

A ``tol`` from the user is in the objectives' own units. The default is on the front's scale. With
R_i the range of objective i over the front, and D the front's length in x, a point has converged if

    min_λ ‖Σ_i λ_i·∇Φ_i·D/R_i‖ ≤ tol,

so that, to first order, no move as long as the front gains more than tol of every range. Where
there is no range, as with one objective, R_i is the change over a short probe of length D.
"""

from contextlib import suppress
from dataclasses import dataclass

import moocore
import torch
from torch import Tensor

from gmoba_torch.core.budget import OutOfBudgetError
from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.rows import Rows, norm, ratio
from gmoba_torch.derivatives.layout import Extent
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import random_rows
from gmoba_torch.lower import Guess, lower_level
from gmoba_torch.problem import draws_starts

_DRAWS = 8  # of initial_point, for its spread
_BEND, _BEND_TRIALS = 0.3, 10  # a move is long if it changes a gradient by this share
_FAR = 1e10  # times x's length, which reaches the end of any bounded X
_REDUCTION = 1e-3  # of y's error, in solves that only give units
_ROUNDING = 32  # times eps
_SHORTEST_FRONT = 3e-3  # of x's size; a shorter one may be a single point with its errors
# Shares of x's size. Gradients that are rounded, or mixed across a kink, need the longer probe.
_PROBE, _LONG_PROBE = 0.03, 0.2
_NEAR = {torch.float64: 2e-5, torch.float32: 3e-4}  # δ


@dataclass(frozen=True, eq=False)
class Tolerance(Rows):
    """``value`` bounds the x update's length over ``length``, for objectives over ``slopes`` [m].

    ``near`` is δ, within which a kink or a constraint counts. It is 0 for the problem's own units.
    """

    value: float
    slopes: Tensor
    length: float = 1.0
    near: float = 0.0

    @classmethod
    def absolute(cls, value: float, m: int, like: Tensor) -> "Tolerance":
        """In the problem's own units."""
        return cls(value, like.new_ones(m))

    @classmethod
    def relative(cls, value: float, ranges: Tensor, length: float, size: float) -> "Tolerance":
        """For objectives that change by ``ranges`` [m] over ``length``, and an x of this size."""
        slopes = (ranges / length).where(ranges > 0, 1.0)
        return cls(value, slopes, length, _NEAR[ranges.dtype] * max(size, length))

    @property
    def bound(self) -> float:
        """The same in the objectives' own units, where there is no term on x."""
        return self.value * float(self.slopes.max())

    def neighbourhood(self, x: Tensor) -> Tensor:
        """δ [points]. In the problem's own units it is 1e-5·(0.1 + ‖x‖), or 3e-4·… in float32."""
        if self.near:
            return self.near + _ROUNDING * torch.finfo(x.dtype).eps * norm(x)
        return (1e-5 if x.dtype == torch.float64 else 3e-4) * (0.1 + norm(x))


def default_tolerance(dtype: torch.dtype) -> float:
    """The stationarity on the front's scale that counts as converged."""
    return 1e-4 if dtype == torch.float64 else 1e-3


def front_tolerance(oracle: Oracle, value: float, points: Guess, values: Tensor) -> Tolerance:
    """On the scale of the front that these points show, with their Φ ``values`` [points, m]."""
    rows = (values.isfinite().all(1) & points.x.isfinite().all(1)).nonzero()[:, 0]
    if not len(rows):
        return Tolerance.absolute(value, oracle.m, points.x)
    own = values[rows].cpu().double()
    rows = rows[own.argmin(0) if oracle.m == 1 else moocore.is_nondominated(own.numpy())]
    x, values = points.x[rows], values[rows]
    size = float(measure_extent(oracle, points).sizes(x).max())
    ranges, length = values.amax(0) - values.amin(0), float(norm(x.amax(0) - x.amin(0)))
    real = ranges > _ROUNDING * torch.finfo(x.dtype).eps * values.abs().amax(0)
    if length > _SHORTEST_FRONT * size and real.all():
        return Tolerance.relative(value, ranges, length, size)
    middle = points.take(rows[norm(x - x.mean(0)).argmin()[None]])
    radius = size * (_LONG_PROBE if oracle.has_kinks or x.dtype == torch.float32 else _PROBE)
    return Tolerance.relative(value, _changes(oracle, middle, radius), radius, size)


def _changes(oracle: Oracle, point: Guess, radius: float) -> Tensor:
    """How much each objective changes [m] within ``radius`` of one point, by two probes."""
    widths = oracle.extent.widths
    signs = torch.randn(len(widths), generator=make_generator("probe")).sign().to(widths)
    move = radius * signs * widths / norm(widths)
    x = oracle.terms.project(torch.cat([point.x, point.x + move, point.x - move]))
    values = lower_level(oracle).values(x, point.y.repeat(3, 1), x.new_full((3,), _REDUCTION))
    return (values[1:] - values[0]).abs().nan_to_num(0, 0, 0).amax(0)


def measure_extent(oracle: Oracle, starts: Guess) -> Extent:
    """The oracle's extent, set at the first call: from the spread of the problem's own starts, or
    else of these. If all are equal, from how far x moves before the gradients change."""
    if not oracle.knows_extent:
        own = starts.x[:0]
        if draws_starts(oracle.problem):
            own = random_rows(oracle, starts.x, _DRAWS, "extent")[0]
        found = Extent.of(own) or Extent.of(torch.cat([own[:1], starts.x]))
        oracle.extent = found or _by_curvature(oracle.aside(), starts.take(slice(1)))
    return oracle.extent


def _by_curvature(oracle: Oracle, start: Guess) -> Extent:
    """Around one start: the mean of the distances downhill at which each gradient has bent."""
    lower, centre = lower_level(oracle), start.x[0]
    guessed = norm(centre) + ~centre.any()
    lengths, reduction = guessed.repeat(oracle.m), centre.new_full((oracle.m,), _REDUCTION)
    short, long, found = 0 * lengths, lengths + torch.inf, lengths * torch.nan
    with suppress(OutOfBudgetError):
        here = lower.respond(start, reduction[:1] ** 2).take((0 * reduction).long())
        slopes = here.gradients[0].nan_to_num(0, 0, 0)
        far = ratio(_FAR * guessed, norm(slopes))[:, None] * slopes
        room = norm(ways := oracle.terms.project(centre - far) - centre)
        for _ in range(_BEND_TRIALS):
            lengths = lengths.minimum(room)
            x = oracle.terms.project(centre + ratio(lengths, room)[:, None] * ways)
            there = lower.respond(here.guess.replace(x=x), reduction).gradients.diagonal().T
            bend = ratio(norm(there - slopes), norm(slopes)).nan_to_num(torch.inf) / _BEND
            short, long = short.where(bend > 1, lengths), long.where(bend <= 1, lengths)
            # X may end before the gradient bends. A straight and endless way gives no length.
            settled = ((bend - 1).abs() < _REDUCTION) | (short == room)
            bounded = long.isfinite() | (settled & (lengths < _FAR**0.9 * guessed))
            found = lengths.where(bounded & (lengths > 0), torch.nan)
            if settled.all():
                break
            # A gradient that bends evenly is met by the first guess. Others are bracketed.
            guess = lengths / bend.clamp(_REDUCTION**2, _REDUCTION**-2)
            inside = (guess > short) & (guess < long)
            lengths = lengths.where(settled, guess.where(inside, (short * long).sqrt()))
    length = found.log().nanmean().exp().nan_to_num(float(guessed))
    return Extent(centre, (length / _BEND / len(centre) ** 0.5).expand_as(centre))
