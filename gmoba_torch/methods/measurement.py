"""The true objectives and stationarity of points, whatever a method believes.

``measure`` is the only source of the status ``converged``. It takes nothing but x and guesses of y
and the adjoints, and solves them on the problem as it is now.

A ``tol`` from the user is in the objectives' own units. The default is on the front's scale. With
R_i the range of objective i over the front, and D the front's length in x, a point has converged if

    min_λ ‖Σ_i λ_i·∇Φ_i·D/R_i‖ ≤ tol,

so that, to first order, no move as long as the front gains more than tol of every range. Where
there is no range, as with one objective, R_i is the change over a short probe of length D.

At a kink, the sum may mix the gradients at x and at points within δ of it (Goldstein, 1977), and
add the normals of constraints that bind within δ. Each next point is sought where it then leads.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import moocore
import numpy as np
import torch
from torch import Tensor

from gmoba_torch.core.budget import OutOfBudgetError
from gmoba_torch.core.devices import make_generator, widest_float
from gmoba_torch.core.rows import (
    Rows,
    as_array,
    choose_rows,
    in_chunks,
    norm,
    ratio,
    tensor_like,
    unit_length,
)
from gmoba_torch.core.status import RUNNING, Status
from gmoba_torch.derivatives.batching import bytes_per_point, is_costly
from gmoba_torch.derivatives.layout import Extent
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import random_rows
from gmoba_torch.lower import Guess, Response, lower_level
from gmoba_torch.lower.base import full_accuracy
from gmoba_torch.lower.complementarity import nonnegative_weights
from gmoba_torch.methods.subproblem import scaled_update, stationarity
from gmoba_torch.problem import draws_starts

_DRAWS = 8  # of initial_point, for its spread
_BEND, _BEND_TRIALS = 0.3, 10  # a move is long if it changes a gradient by this share
_BRACKET = 2.0  # where points are costly, that move is known well enough to this factor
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
            if is_costly(oracle):
                settled |= (bend.log().abs() < math.log(_BRACKET)) | (long < _BRACKET**2 * short)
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


_NORMAL_WEIGHT = 100.0  # times the longest gradient: the largest multiplier that is allowed for
_RESCUES = 30
_SHORT = 200  # entries of x
_PATIENCE = 4  # further neighbours that are tried while the move hardly shrinks
_MOST_NEIGHBOURS, _NEIGHBOUR_BYTES = 100, 2**23


def _normals(point: Response, reach: Tensor) -> Tensor:
    """Of the upper constraints that bind within ``reach`` [points, 1], and 0 for the others."""
    if point.limits is None or point.limit_gradients is None:
        return point.x[:, None][:, :0]
    near = (reach * norm(point.limit_gradients)).maximum(point.limit_tolerances)
    return unit_length(point.limit_gradients).nan_to_num(0) * (point.limits >= -near)[..., None]


def _is_short(oracle: Oracle, x: Tensor) -> bool:
    """Whether x lies in boxes and simplices, and few of its entries are off their bounds."""
    if not oracle.terms.polyhedral:
        return False
    low, high = oracle.terms.bounds(x)
    return bool((((x > low) & (x < high)).sum(1) <= _SHORT).all())


def _update(
    oracle: Oracle, x: Tensor, gradients: Tensor, normals: Tensor, tol: Tolerance
) -> Tensor:
    """The move of the x update in the units of ``tol``, for gradients [points, samples·m, nx]."""
    gradients = gradients / tol.slopes.to(x).repeat(gradients.shape[1] // oracle.m)[:, None]
    if _is_short(oracle, x):
        return _nearest_in_hull(oracle, x, gradients, normals, tol)
    normals = normals[:, normals.any(2).any(0)]
    largest = _NORMAL_WEIGHT * norm(gradients).amax(1)[:, None, None]
    penalties = largest * torch.nn.functional.pad(normals, (0, 0, 1, 0))
    directions = (gradients[:, None] + penalties[:, :, None]).flatten(1, 2)
    return scaled_update(oracle.terms, x, directions, tol.slopes, tol.length)[0].to(x)


def _nearest_in_hull(
    oracle: Oracle, x: Tensor, gradients: Tensor, normals: Tensor, tol: Tolerance
) -> Tensor:
    """The same for a polyhedral X, by nonnegative least squares, which suits many gradients."""
    near = tol.neighbourhood(x.to(tol.slopes.dtype))[:, None]
    rooms = [(end - x).abs() <= near for end in oracle.terms.bounds(x)]
    combined, sums = [], as_array(oracle.terms.sums(x))
    for own, sides, low, high in zip(*map(as_array, (gradients, normals, *rooms)), strict=True):
        size, sides = np.linalg.norm(own, axis=1).max() or 1.0, sides[sides.any(1)]
        rows = np.vstack([own / size, _NORMAL_WEIGHT * sides])
        # An entry that all of them press against its bound adds nothing to the length.
        free = ~((low > 0) & (rows >= 0).all(0) | (high > 0) & (rows <= 0).all(0))
        free |= sums.any(0)
        eye, along = np.eye(free.sum()), sums[:, free]
        columns = np.vstack(
            [rows[:, free], -eye[low[free] > 0], eye[high[free] > 0], along, -along]
        )
        # With a last row of ones, the least-squares weights are the nearest point's, scaled.
        system = np.vstack([columns.T, np.arange(len(columns)) < len(own)])
        weights = nonnegative_weights(system)[: len(rows)]
        weights /= weights[: len(own)].sum()
        weights[len(own) :] /= max(weights[len(own) :].sum(), 1)
        combined.append(size * weights @ rows)
    direction = tensor_like(combined, x)
    if not oracle.terms:
        return -direction
    return (oracle.terms.project(x - tol.length * direction) - x) / tol.length


def _steepest_move(
    oracle: Oracle, point: Response, tol: Tolerance
) -> tuple[Tensor, Tensor, Tensor]:
    """The update's move [points, nx], whose length is the stationarity in the units of ``tol``,
    and the gradients and normals that it mixes.

    It looks at neighbours, δ away, until the move is within ``tol`` or holds.
    """
    x = point.x.to(widest_float(point.x.device))
    reach = tol.neighbourhood(point.x)[:, None]
    gradients, normals = point.gradients.to(x).nan_to_num(0, 0, 0), _normals(point, reach).to(x)
    move = _update(oracle, x, gradients, normals, tol)
    going, idle = (norm(move) > tol.value) & point.solved, torch.zeros_like(x[:, 0])
    short = _is_short(oracle, x)
    count = lower_level(oracle).solver.neighbours
    count = min(count + 6 * x.shape[1], _MOST_NEIGHBOURS) if short and count else count
    if (
        tol.near
    ):  # the default must not take longer to show that a point has converged than to find it
        count = min(count, _NEIGHBOUR_BYTES // (max(int(going.sum()), 1) * bytes_per_point(oracle)))
    for _ in range(count):
        if not len(rows := going.nonzero()[:, 0]):
            break
        beside = oracle.terms.project(
            point.x[rows] + (reach[rows] * unit_length(move[rows])).to(point.x)
        )
        there = lower_level(oracle).respond(point.guess.take(rows).replace(x=beside))
        sound, own = there.solved & there.finite & there.convex, gradients[:, : oracle.m]
        found = choose_rows(sound, there.gradients.to(x), own[rows])
        gradients = torch.cat([gradients, own.index_copy(0, rows, found)], 1)
        edges = _normals(there, 0 * reach[rows]).to(x) * sound[:, None, None]
        if there.rescue is not None:
            edges = torch.cat([edges, -unit_length(there.rescue.to(x))[:, None]], 1)
        edges = x.new_zeros(len(x), *edges.shape[1:]).index_copy(0, rows, edges)
        normals = torch.cat([normals, edges], 1)
        normals = normals[:, normals.any(2).any(0)]
        shorter = _update(oracle, x[rows], gradients[rows], normals[rows], tol)
        idle[rows] = (idle[rows] + 1) * (norm(shorter) >= 0.99 * norm(move[rows]))
        going[rows] = (norm(shorter) > tol.value) & (idle[rows] < (_PATIENCE if short else 1))
        move = move.index_copy(0, rows, shorter)
    return move.to(point.x), gradients, normals


def measured_stationarity(oracle: Oracle, point: Response, tol: Tolerance) -> tuple[Tensor, Tensor]:
    """‖d_ℓ(x)‖ [points] at accurately solved points, across any kinks and constraints: in the units
    of ``tol``, and in the problem's own."""
    if point.limits is not None or lower_level(oracle).solver.neighbours:
        move, gradients, normals = _steepest_move(oracle, point, tol)
        if not tol.near:
            return norm(move), norm(move)
        plain = tol.replace(slopes=torch.ones_like(tol.slopes), length=1.0)
        own = _update(oracle, point.x.to(gradients), gradients, normals, plain)
        return norm(move), norm(own).to(move)
    gradients = choose_rows(point.usable, point.gradients, point.x.new_zeros(()))
    scaled = stationarity(oracle.terms, point.x, gradients, tol.slopes, tol.length)
    return scaled, stationarity(oracle.terms, point.x, gradients) if tol.near else scaled


def rescued(oracle: Oracle, point: Response, *, probe: bool) -> Response:
    """The points, with each x at which no y is feasible moved to where one is, if that is found."""
    for _ in range(_RESCUES):
        if point.rescue is None:
            break
        x = oracle.terms.project(point.x + point.rescue)
        movable = (x != point.x).any(1) & point.rescue.any(1) & x.isfinite().all(1)
        if not len(rows := movable.nonzero()[:, 0]):
            break
        moved = point.guess.replace(x=x).take(rows)
        point = point.put(rows, lower_level(oracle).respond(moved, probe=probe))
    return point


@dataclass(frozen=True, eq=False)
class Measured(Rows):
    x: Tensor
    y: Tensor  # y*(x) where the lower level has one, else the given y
    v: Tensor
    objectives: Tensor
    stationarity: Tensor  # in the objectives' own units
    violation: Tensor
    codes: Tensor  # what the measurement alone shows, or RUNNING
    # Of the objectives and the upper constraints, for the stationarity.
    gradients: Tensor  # [points, m + k, nx]
    limits: Tensor  # [points, k]
    limit_tolerances: Tensor
    multipliers: Tensor  # of the lower constraints, [points, count]

    @property
    def sound(self) -> Tensor:
        """Where y is solved, the constraints hold and the objectives are finite."""
        known = (self.codes == RUNNING) | (self.codes == Status.CONVERGED.code)
        return known & self.objectives.isfinite().all(1)

    @property
    def guess(self) -> Guess:
        return Guess(self.x, self.y, self.v)


def measure(oracle: Oracle, guess: Guess, tol: Tolerance) -> Measured:
    """``solved_at`` and ``with_stationarity``."""
    return with_stationarity(oracle, solved_at(oracle, guess), tol)


def solved_at(oracle: Oracle, guess: Guess) -> Measured:
    """Solve y and the adjoints accurately at each x. The stationarity is left infinite.

    Points that the budget leaves no room for keep their y, and get ``TIME_LIMIT``.
    """

    def chunk(rows: Guess) -> Measured:
        try:
            return _solved(oracle, rows)
        except OutOfBudgetError:
            unknown = rows.x.new_full((len(rows), oracle.columns), torch.nan)
            codes = torch.full_like(unknown[:, 0], Status.TIME_LIMIT.code, dtype=torch.long)
            values, limits = unknown[:, : oracle.m], unknown[:, oracle.m :]
            figures = values, unknown[:, 0].nan_to_num(torch.inf), unknown[:, 0], codes
            gradients = unknown[..., None] * rows.x[:, None]
            prices = unknown[:, :1].repeat(1, oracle.lower_limits)
            return Measured(rows.x, rows.y, rows.v, *figures, gradients, limits, limits, prices)

    return in_chunks(chunk, guess, oracle.chunk)


def _solved(oracle: Oracle, rows: Guess) -> Measured:
    point = lower_level(oracle).respond(rows, probe=True)
    sound, y, values, undefined = point.usable, point.y, point.values, ~point.finite
    if not sound.all():
        given = oracle.at(rows.x, rows.y)
        y = choose_rows(sound, y, rows.y)
        values = choose_rows(sound, values, given.objectives[:, : oracle.m])
        # Newton's method can run off to infinity down a lower level that is not convex.
        undefined &= point.convex | ~(given.objectives.sum(1) + given.lower_value).isfinite()
    codes = torch.where(point.solved, RUNNING, Status.LOWER_NOT_SOLVED.code)
    codes = torch.where(point.convex, codes, Status.LOWER_NOT_CONVEX.code)
    codes = torch.where(point.feasible | ~point.convex, codes, Status.INFEASIBLE.code)
    codes = torch.where(undefined, Status.NON_FINITE.code, codes)
    if oracle.terms.has_constraint:  # a user's own method may have left X
        inside = agree(rows.x, oracle.terms.project(rows.x))
        codes = codes.where(inside | undefined, Status.INFEASIBLE.code)
    objectives, whole = values + oracle.terms.values(rows.x), point.joined()
    figures = objectives, torch.full_like(point.violation, torch.inf), point.violation, codes
    limits = whole.values[:, oracle.m :]
    tolerances = limits if point.limits is None else point.limit_tolerances
    gradients = choose_rows(sound, whole.gradients, rows.x.new_full((), torch.nan))
    prices = y[:, :0] if point.multipliers is None else point.multipliers
    prices = prices.where((sound & point.solved)[:, None], torch.nan)
    return Measured(rows.x, y, point.v, *figures, gradients, limits, tolerances, prices)


def with_stationarity(oracle: Oracle, points: Measured, tol: Tolerance) -> Measured:
    """The solved points with their stationarity, and ``CONVERGED`` where it meets ``tol``."""

    def chunk(rows: Measured) -> Measured:
        usable, m = rows.gradients.isfinite().flatten(1).all(1), oracle.m
        slopes, solved = rows.gradients.nan_to_num(0, 0, 0), rows.codes == RUNNING
        values = torch.cat([rows.objectives, rows.limits], 1).nan_to_num(0, 0, 0)
        point = Response(rows.x, rows.y, rows.v, values, slopes, usable, solved).split(m)
        if point.limits is not None:
            point = point.replace(limit_tolerances=rows.limit_tolerances)
        try:
            relative, own = measured_stationarity(oracle, point, tol)
        except OutOfBudgetError:
            return rows
        converged = solved & usable & (relative <= tol.value)
        codes = rows.codes.masked_fill(converged, Status.CONVERGED.code)
        return rows.replace(stationarity=own.where(usable, torch.inf), codes=codes)

    return in_chunks(chunk, points, oracle.chunk)


def tolerance_at(oracle: Oracle, points: Measured, value: float, *, relative: bool) -> Tolerance:
    """For solved points: ``value`` on the scale of their front, or in the problem's own units."""
    if not relative or not points.sound.any():
        return Tolerance.absolute(value, oracle.m, points.x)
    sound = points.take(points.sound)
    try:
        return front_tolerance(oracle, value, sound.guess, sound.objectives)
    except OutOfBudgetError:  # with no scale, only a stationarity of 0 is known to be small
        return Tolerance.absolute(0.0, oracle.m, points.x)


def agree(first: Tensor, second: Tensor) -> Tensor:
    """Which rows [points, size] differ by no more than two accurate solves may."""
    size = norm(first) + norm(second) + full_accuracy(first.dtype) ** 0.5
    return norm(first - second) <= full_accuracy(first.dtype) ** 0.6 * size
