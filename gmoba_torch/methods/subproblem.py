"""gMOBA's x update, solved through its dual on the simplex.

    x⁺ = argmin_{u ∈ X} max_i h_i(u) + ‖u − x‖²/(2α),   h_i(u) = ⟨d_i, u − x⟩ + g_i(u) − g_i(x)

For weights λ the minimiser u(λ) is the prox of α·Σ λ_i g_i and X at x − α·Σ λ_i d_i. The dual is
concave in λ, with gradient h(u(λ)), and is maximised by Newton steps with a line search.

Those steps are small convex quadratic programs on the simplex, solved exactly for a batch. One such
program gives the shortest combination of gradients. Another is
the smoothed Chebyshev function, which places a point on the front:

    S(c) = max_{μ ∈ simplex} μᵀc − softness·‖μ − prior‖²/2

c holds each objective's excess over its target, in units of its range. With no softness, S is the
largest excess. Unlike a weighted sum, it also reaches the concave parts of a front.
"""

from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from gmoba_torch.core.devices import none_left, widest_float
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.rows import Rows, choose_rows, dot, mix, norm, ratio
from gmoba_torch.derivatives.terms import NonsmoothTerms
from gmoba_torch.prox import project_on_simplex

_MOST_TO_ENUMERATE = 5


def minimize_on_simplex(quadratic: Tensor, linear: Tensor) -> Tensor:
    """argmin λᵀQλ/2 − cᵀλ over the simplex, for Q [points, m, m] ⪰ 0 and c [points, m]."""
    m = linear.shape[1]
    if m == 1:
        return torch.ones_like(linear)
    if m == 2:
        pull = quadratic[:, 1, 1] - quadratic[:, 0, 1]
        curvature = pull + quadratic[:, 0, 0] - quadratic[:, 0, 1]
        slope = pull + linear[:, 0] - linear[:, 1]
        return _on_segment(slope, curvature - slope)
    wide = widest_float(linear.device)
    q, c = quadratic.to(wide), (linear - linear.amax(1, keepdim=True)).to(wide)
    diagonal = q.diagonal(dim1=1, dim2=2)
    scale = torch.maximum(diagonal.amax(1), c.abs().amax(1) * 1e-20)
    scale = torch.where(scale > 0, scale, 1.0)[:, None]
    # A ridge at rounding level makes every face's system regular, parallel gradients included.
    eps = torch.finfo(wide).eps
    q = q / scale[..., None] + torch.diag_embed(16 * eps * diagonal / scale + eps**2)
    solver = _best_face if m <= _MOST_TO_ENUMERATE else _active_set
    return solver(q, c / scale).to(linear.dtype)


def minimum_norm_weights(vectors: Tensor) -> Tensor:
    """The λ on the simplex that minimises ‖Σ λ_i·vectors_i‖, as in MGDA. It is exact.

    ``vectors`` is [m, size] or [points, m, size], and λ is [m] or [points, m].
    """
    if not isinstance(vectors, Tensor) or not vectors.is_floating_point():
        raise InputError("vectors must be one real tensor. Join the gradients with torch.stack.")
    if vectors.ndim not in (2, 3) or not vectors.shape[-2]:
        raise InputError(
            f"vectors must be [m, size] or [points, m, size], but is {list(vectors.shape)}."
        )
    if vectors.ndim == 2:
        return minimum_norm_weights(vectors[None])[0]
    if vectors.shape[1] == 2:  # the difference keeps nearly equal vectors accurate
        first, second = vectors.unbind(1)
        gap = first - second
        return _on_segment(-dot(second, gap), dot(first, gap))
    wide = vectors.to(widest_float(vectors.device))
    return minimize_on_simplex(wide @ wide.mT, wide.new_zeros(wide.shape[:2])).to(vectors.dtype)


def _on_segment(first: Tensor, second: Tensor) -> Tensor:
    """Two weights from their unnormalised values; each keeps its relative accuracy."""
    pair = torch.stack([first, second], dim=1).clamp_min(0)
    total = pair.sum(1, keepdim=True)
    return torch.where(total > 0, pair / total, 0.5)


def _solve_on_faces(q: Tensor, c: Tensor, face: Tensor) -> Tensor:
    """The minimiser over each face's affine hull; ``face`` is a 0/1 mask [..., m]."""
    block = q * face[..., :, None] * face[..., None, :] + torch.diag_embed(1 - face)
    border = face.expand(block.shape[:-1])
    last_row = torch.nn.functional.pad(border, (0, 1))[..., None, :]
    system = torch.cat([torch.cat([block, border[..., None]], -1), last_row], -2)
    right_side = torch.nn.functional.pad(c * face, (0, 1), value=1.0)
    return torch.linalg.solve_ex(system, right_side[..., None])[0][..., :-1, 0] * face


@lru_cache
def _all_faces(m: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    codes = torch.arange(1, 2**m, device=device)[:, None]
    return ((codes >> torch.arange(m, device=device)) & 1).to(dtype)


def _best_face(q: Tensor, c: Tensor) -> Tensor:
    faces = _all_faces(c.shape[1], c.dtype, c.device)
    candidates = _solve_on_faces(q[:, None], c[:, None], faces).clamp_min(0)
    candidates = candidates / candidates.sum(-1, keepdim=True)
    gradient = candidates @ q - c[:, None]
    gap = (dot(candidates, gradient) - gradient.amin(-1)).nan_to_num(torch.inf)
    best = candidates.take_along_dim(gap.argmin(1)[:, None, None], dim=1)[:, 0]
    return best.nan_to_num(1 / c.shape[1])


def _active_set(q: Tensor, c: Tensor) -> Tensor:
    """Wolfe's method: add the most violated vertex, and drop those that reach zero."""
    m = c.shape[1]
    vertices = torch.eye(m, dtype=c.dtype, device=c.device)
    weights = vertices[(q.diagonal(dim1=1, dim2=2) / 2 - c).argmin(1)]
    face = weights
    for count in range(6 * m):
        goal = _solve_on_faces(q, c, face)
        room = torch.where(goal < 0, weights / (weights - goal), torch.inf)
        fraction, blocking = room.min(1)
        blocked = fraction < 1
        weights = (weights + fraction.clamp_max(1)[:, None] * (goal - weights)).clamp_min(0)
        gradient = (q @ weights[..., None])[..., 0] - c
        lowest, entering = torch.where(face > 0, torch.inf, gradient).min(1)
        rounding = torch.finfo(c.dtype).eps * ((q.abs() @ weights[..., None])[..., 0] + c.abs())
        margin = 4 * rounding.take_along_dim(entering[:, None], dim=1)[:, 0]
        improves = ~blocked & (lowest < dot(weights, gradient) - margin)
        grown = face + improves[:, None] * vertices[entering]
        face = choose_rows(blocked, face - vertices[blocking], grown)
        weights = weights * face
        if none_left(blocked | improves, count):
            break
    return (weights / weights.sum(1, keepdim=True)).nan_to_num(1 / m)


def chebyshev_weights(
    excess: Tensor, prior: Tensor | float, softness: float, heeded: Tensor | None = None
) -> Tensor:
    """The maximising μ [..., m], which is S's gradient. It is 0 where ``heeded`` is false."""
    raised = prior + excess / softness
    if heeded is not None:
        raised = raised.where(heeded, raised.amin(-1, keepdim=True) - 1)
    return project_on_simplex(raised)


def chebyshev_change(excess: Tensor, step: Tensor, prior: Tensor, softness: float) -> Tensor:
    """S(excess + step) − S(excess) as [points], in a form that stays accurate for tiny steps."""
    excess = excess - excess.amax(1, keepdim=True)
    before, after = (chebyshev_weights(own, prior, softness) for own in (excess, excess + step))
    slope = excess - softness * ((before + after) / 2 - prior)
    return dot(after, step) + dot(after - before, slope - dot(before, slope)[:, None])


_NEWTON_STEPS, _SEARCH_STEPS = 60, 40  # both loops usually end within a few
# Taken in turn: the first covers the error of the differences, and the second crosses flat valleys.
_RIDGES = (1e-6, 1e-11)


@dataclass(frozen=True, eq=False)
class Dual(Rows):
    """Maximise λᵀ(M·h(u) + offset) + ‖u − x‖²/(2·step) − softness·‖λ‖²/2, with u = u(Mᵀλ).

    The paper's update has the mixing M = I, offset 0 and softness 0.
    """

    terms: NonsmoothTerms
    x: Tensor  # [points, nx]
    directions: Tensor  # M·d, [points, m, nx]
    step: Tensor  # [points, 1] or [points, nx]
    penalties: Tensor  # g_i(x), [points, m]
    mixing: Tensor  # M ≥ 0, [points, m, m]
    offset: Tensor  # [points, m]
    softness: float

    def forward_point(self, weights: Tensor) -> Tensor:
        return self.x - self.step * mix(weights, self.directions)

    def point(self, weights: Tensor) -> Tensor:
        return self.terms.prox(self.forward_point(weights), mix(weights, self.mixing), self.step)

    def changes(self, point: Tensor) -> Tensor:
        """M·h(point), as [points, m]."""
        linear = dot(self.directions, (point - self.x)[:, None])
        if not self.terms.has_regularizers:
            return linear
        return linear + dot(self.mixing, (self.terms.values(point) - self.penalties)[:, None])

    def gradient(self, weights: Tensor, point: Tensor | None = None) -> Tensor:
        point = self.point(weights) if point is None else point
        return self.changes(point) + self.offset - self.softness * weights

    def sensitivities(self, weights: Tensor, point: Tensor) -> tuple[Tensor, Tensor]:
        """∂u/∂λ_i [points, m, nx] and the dual's negated Hessian, by differences of the prox."""
        m = weights.shape[1]
        # Each λ_i moves u by a small, equal share of its scale, however long d_i is.
        size = (norm(self.x) + norm(self.forward_point(weights) - self.x))[:, None]
        speed = norm(self.step[:, None] * self.directions)
        width = torch.finfo(point.dtype).eps ** 0.45
        shift = (width * torch.where(speed * size > 0, size / speed, 1.0)).clamp(width**2, 1e-3)
        base = self.gradient(weights, point)
        moves, columns = [], []
        for i, unit in enumerate(torch.eye(m, dtype=point.dtype, device=point.device)):
            shifted = weights + shift[:, i, None] * unit
            moved = self.point(shifted)
            moves.append((moved - point) / shift[:, i, None])
            columns.append((base - self.gradient(shifted, moved)) / shift[:, i, None])
        return torch.stack(moves, dim=1), torch.stack(columns, dim=1)

    def maximize(self, weights: Tensor | None = None) -> Tensor:
        """The optimal λ [points, m], from a guess if there is one."""
        m = self.directions.shape[1]
        eye = torch.eye(m, dtype=self.x.dtype, device=self.x.device)
        if weights is None:
            smooth = (self.directions * self.step[:, None]) @ self.directions.mT
            weights = minimize_on_simplex(smooth + self.softness * eye, self.offset)
        weights = weights / weights.sum(1, keepdim=True)
        if m == 1:
            return weights
        eps = torch.finfo(self.x.dtype).eps
        least_gap = torch.full_like(weights[:, 0], torch.inf)
        open_rows = least_gap > 0
        # A projection can cancel most of a long move, but not that move's rounding error.
        lengths = norm(self.directions * self.step[:, None].sqrt())
        for count in range(2 if self.x.is_meta else _NEWTON_STEPS):
            point = self.point(weights)
            gradient = self.gradient(weights, point)
            magnitude = dot(self.directions.abs(), (point.abs() + self.x.abs())[:, None])
            magnitude = magnitude + dot(self.mixing, self.penalties.abs()[:, None])
            noise = 8 * eps * (magnitude + self.offset.abs())
            gap = (gradient - noise).amax(1) - dot(weights, gradient + noise)
            blurred = gap <= 8 * eps * lengths.amax(1) * dot(weights, lengths)
            open_rows = open_rows & (gap > 0) & ~(blurred & (gap > least_gap / 2))
            least_gap = torch.minimum(least_gap, gap)
            if none_left(open_rows, count):
                break
            curvature = self._curvature(weights, point, gradient, eye, _RIDGES[count % 2])
            linear = gradient + (curvature @ weights[..., None])[..., 0]
            move = minimize_on_simplex(curvature, linear) - weights
            # Should rounding spoil the Newton direction, head for the most violated objective.
            centred = gradient - dot(weights, gradient)[:, None]
            move = choose_rows(dot(move, centred) > 0, move, eye[gradient.argmax(1)] - weights)
            move = choose_rows(open_rows, move, torch.zeros_like(move))
            advance = self._search(weights, move, dot(move, centred))[:, None] * move
            weights = (weights + advance).clamp_min(0)
            weights = weights / weights.sum(1, keepdim=True)
            if none_left(advance.abs() > 4 * eps * weights, count):
                break
        return weights

    def _curvature(
        self, weights: Tensor, point: Tensor, gradient: Tensor, eye: Tensor, damping: float
    ) -> Tensor:
        moves, hessian = self.sensitivities(weights, point)
        # Where the dual is flat, the ridge sends the step to the simplex's boundary.
        spread = (gradient.amax(1) - gradient.amin(1))[:, None]
        ridge = torch.diag_embed(damping * hessian.diagonal(dim1=1, dim2=2).abs() + 1e-6 * spread)
        hessian = (hessian + hessian.mT) / 2 + ridge
        # Differences across a kink can be indefinite; this Gram matrix never is.
        gram = (moves / self.step[:, None]) @ moves.mT + self.softness * eye + ridge
        return choose_rows(torch.linalg.cholesky_ex(hessian).info == 0, hessian, gram)

    def _search(self, weights: Tensor, move: Tensor, first_slope: Tensor) -> Tensor:
        """A t in [0, 1] near the maximum along ``move``, by false position and bisection."""

        def slope(t: Tensor) -> Tensor:
            gradient = self.gradient((weights + t[:, None] * move).clamp_min(0))
            return dot(move, gradient - dot(weights, gradient)[:, None])

        low, high = torch.zeros_like(first_slope), torch.ones_like(first_slope)
        low_slope, high_slope = first_slope, slope(high)
        result, done = high, ~(high_slope < -1e-3 * first_slope)
        for count in range(_SEARCH_STEPS):
            if none_left(~done, count + 1):
                break
            share = ratio(low_slope, low_slope - high_slope) if count % 2 == 0 else 0.5
            t = low + share * (high - low)
            here = slope(t)
            result = torch.where(done, result, t)
            done = done | (here.abs() <= 0.01 * first_slope)
            rising = here > 0
            low, low_slope = torch.where(rising, t, low), torch.where(rising, here, low_slope)
            high, high_slope = torch.where(rising, high, t), torch.where(rising, high_slope, here)
        return result


def update_x(
    terms: NonsmoothTerms,
    x: Tensor,
    directions: Tensor,
    alpha: float | Tensor,
    weights: Tensor | None = None,
    owners: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """x⁺ [points, nx] and its λ [points, m], for directions d [points, m, nx].

    ``alpha`` is a number, or one step for each coordinate [points, nx]. ``weights`` is a guess.
    With more directions than objectives, ``owners`` [points, directions, m] marks each one's.
    """
    if not terms:
        in_metric = directions * alpha.sqrt()[:, None] if isinstance(alpha, Tensor) else directions
        weights = minimum_norm_weights(in_metric)
        return x - alpha * mix(weights, directions), weights
    wide = x.to(widest_float(x.device))
    step = alpha.to(wide) if isinstance(alpha, Tensor) else wide.new_full((len(x), 1), alpha)
    penalties = terms.values(wide)
    identity = torch.diag_embed(torch.ones_like(penalties)) if owners is None else owners.to(wide)
    dual = Dual(
        terms,
        wide,
        directions.to(wide),
        step,
        penalties,
        identity,
        torch.zeros_like(identity[..., 0]),
        0.0,
    )
    weights = dual.maximize(None if weights is None else weights.to(wide))
    return dual.point(weights).to(x.dtype), weights.to(x.dtype)


def scaled_update(
    terms: NonsmoothTerms, x: Tensor, directions: Tensor, slopes: Tensor, length: float
) -> tuple[Tensor, Tensor]:
    """The move over ``length`` and the λ of the update with α = ``length``, for each objective over
    its ``slopes`` [m]. ``directions`` [points, k·m, nx] are already in those units."""
    wide = widest_float(x.device)  # a short move from a long x would round to zero
    # x is in X only to its own rounding, and a steep objective would count even that way back.
    origin = terms.project(x.to(wide)) if terms else torch.zeros_like(x, dtype=wide)
    owners = torch.diag(1 / slopes.to(wide)).repeat(len(x), directions.shape[1] // len(slopes), 1)
    moved, weights = update_x(terms, origin, directions.to(wide), length, owners=owners)
    return (moved - origin) / length, weights


def stationarity(
    terms: NonsmoothTerms,
    x: Tensor,
    gradients: Tensor,
    slopes: Tensor | None = None,
    length: float = 1.0,
) -> Tensor:
    """‖d_ℓ(x)‖ with ℓ = 1, as [points]: the length of the update with α = 1.

    With ``slopes`` [m] and ``length``, it is that of Φ_i/(slopes_i·length) in x/length.
    """
    slopes = x.new_ones(gradients.shape[1]) if slopes is None else slopes
    return norm(scaled_update(terms, x, gradients / slopes[:, None], slopes, length)[0]).to(x.dtype)


def stationarity_bound(
    terms: NonsmoothTerms, x: Tensor, direction: Tensor, weights: Tensor, length: float = 1.0
) -> Tensor:
    """An upper bound on ``stationarity`` from the dual at any λ, which is tight at the best one.

    ``direction`` [points, nx] is the gradients' sum with these ``weights``.
    """
    if not terms:
        return norm(direction)
    wide = widest_float(x.device)
    origin, weights = terms.project(x.to(wide)), weights.to(wide)
    direction = direction.to(wide)
    point = terms.prox(origin - length * direction, weights, origin.new_full((len(x), 1), length))
    fall = dot(direction, origin - point)
    if terms.has_regularizers:
        fall = fall + dot(weights, terms.values(origin) - terms.values(point))
    squared = dot(point - origin, point - origin) / length**2
    return torch.maximum(2 * fall / length - squared, squared).sqrt().to(x.dtype)
