"""Weights for the objectives, from small convex quadratic programs on the simplex.

They are solved exactly, for a batch. One gives the shortest combination of gradients. Another is
the smoothed Chebyshev function, which places a point on the front:

    S(c) = max_{μ ∈ simplex} μᵀc − softness·‖μ − prior‖²/2

c holds each objective's excess over its target, in units of its range. With no softness, S is the
largest excess. Unlike a weighted sum, it also reaches the concave parts of a front.
"""

from functools import lru_cache

import torch
from torch import Tensor

from gmoba_torch.core.devices import none_left, widest_float
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.rows import choose_rows, dot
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
