"""Projects a batch of points onto X and the upper constraints, linearised at the solved y.

    min_u  Σ_j (u_j − goal_j)²/step_j   such that   c + A·(u − x) ≤ 0,  u ∈ X

This is a least-distance program, whose dual ``complementary`` solves for all members and points at
once. X enters as the half-spaces of it that a solution has crossed.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from gmoba_torch.core.devices import widest_float
from gmoba_torch.core.rows import dot, mix, norm, ratio
from gmoba_torch.l2o.stacking import StackedTerms
from gmoba_torch.lower import Response
from gmoba_torch.lower.complementarity import complementary
from gmoba_torch.prox import Box, Simplex

_CUTTING_ROUNDS = 12
_ELASTIC = 0.3  # where no u is feasible, a move this long costs as much as a violation of 1
_FLAT = 1e-9  # of the steepest constraint's slope
_FAR = 1e4  # times the worst violation: a longer move shows that no u is feasible


def constraint_forces(
    terms: StackedTerms, point: Response, goal: Tensor, steps: Tensor, margin: float = 0.0
) -> Tensor:
    """step·Aᵀμ [points, nx] for the multipliers μ. The projection is that of goal − this onto X.

    ``point`` has numbered rows, and ``goal`` and ``steps`` are [points, nx]. With a ``margin``,
    u lies inside the constraints by that share of the worst violation, where there is room.
    """
    assert point.limits is not None
    assert point.limit_gradients is not None
    wide = widest_float(goal.device)
    parts = point.x, goal, steps.sqrt(), point.limits, point.limit_gradients[..., :-1]
    x, start, root, limits, gradients = (part.detach().to(wide) for part in parts)
    start = torch.cat([start, x[:, -1:]], 1)

    def excess_at(u: Tensor) -> Tensor:
        return limits + dot(gradients, (u - x)[:, None, :-1])

    forces, outside = torch.zeros_like(root), excess_at(terms.project(start))
    index = ((outside > 0).any(1) & outside.isfinite().all(1)).nonzero()[:, 0]
    if not len(index):
        return forces.to(goal)
    start, root, count = start[index], root[index], limits.shape[1]
    rows, excess = gradients[index] * root[:, None], excess_at(pad(parts[1].to(x), (0, 1)))[index]
    lengths = norm(rows)
    used = lengths > _FLAT * lengths.amax(1, True)
    rows, excess = ratio(rows, lengths[..., None]), (excess / lengths).where(used, -torch.inf)
    u, binding = start, excess > 0
    for number in range(_CUTTING_ROUNDS):
        faces = [(rows[:, :0], excess[:, :0]), *_crossed_faces(terms, u)]
        normals, crossing = (torch.cat(own, 1) for own in zip(*faces, strict=True))
        if number:
            if not len(going := (crossing > -torch.inf).any(1).nonzero()[:, 0]):
                break
            held = index, start, root, rows, excess, u, binding, normals, crossing
            index, start, root, rows, excess, u, binding, normals, crossing = (
                own[going] for own in held
            )
        crossing = crossing + dot(normals, (start - u)[:, None, :-1])
        lengths = norm(normals := normals * root[:, None]).clamp_min(torch.finfo(wide).tiny)
        rows = torch.cat([rows, normals / lengths[..., None]], 1)
        excess = torch.cat([excess, crossing / lengths], 1)
        binding = torch.cat([binding, crossing > -torch.inf], 1)
        multipliers = _multipliers(rows, excess, binding, count, margin)
        forces[index] = root * mix(multipliers[:, :count], rows[:, :count])
        u, binding = start - pad(root * mix(multipliers, rows), (0, 1)), multipliers > 0
    return forces.to(goal)


def _crossed_faces(terms: StackedTerms, u: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Half-spaces that hold X: their normals [points, count, nx], and how far the numbered rows u
    lie outside, or −∞. They are a box's or a simplex's faces, or else the nearest tangent."""
    whole, size = u - terms.project(u), u.shape[1] - 1
    for block in (own for own in terms.of(0).blocks if own.constraint is not None):
        own, outward, kind = u[:, block.columns], whole[:, block.columns], type(block.constraint)
        rounding = torch.finfo(u.dtype).eps ** 0.75 * own.abs().amax(1, True)
        placing = block.columns.start, size - block.columns.stop
        if kind is Simplex:
            # Both sides of the sum, since a move along another normal could cross the other one.
            sides, moved = u.new_tensor([1, -1]), norm(outward)[:, None] > own.shape[1] * rounding
            normals = sides[:, None] * torch.ones_like(own)[:, None]
            yield pad(normals, placing), (sides * outward.sum(1, True)).where(moved, -torch.inf)
            outward = own.clamp_max(0)
        if kind in (Box, Simplex):
            depths, entries = outward.abs().topk(int((outward.abs() > rounding).sum(1).max()))
            normals = one_hot(entries, own.shape[1]) * outward.sign()[:, None]
        else:
            depths, rounding = norm(outward)[:, None], 1e3 * rounding
            normals = ratio(outward, depths)[:, None]
        yield pad(normals, placing), depths.where(depths > rounding, -torch.inf)


def _multipliers(
    rows: Tensor, excess: Tensor, binding: Tensor, count: int, margin: float
) -> Tensor:
    """The first ``count`` rows are the constraints, and the others are X's, which never yield."""
    found, worst = torch.zeros_like(excess), excess.amax(1, True).clamp_min(0)
    yields = torch.arange(excess.shape[1], device=excess.device) < count
    left = torch.ones_like(binding[:, 0])
    for share in (*dict.fromkeys((margin, 0.0)), None):
        own, wanted = rows[left], (excess + (share or 0) * worst * yields)[left]
        if share is None:
            slack = torch.eye(own.shape[1], count).to(own) / _ELASTIC
            own = torch.cat([own, slack.expand(len(own), -1, -1)], 2)
        multipliers, solved = complementary(own, own, wanted, binding[left])
        solved &= norm(mix(multipliers, own)) <= _FAR * worst[left, 0]
        found[left] = multipliers * solved[:, None]
        if solved.all():
            break
        left = left.masked_scatter(left, ~solved)
    return found


def projected(terms: StackedTerms, point: Response, steps: Tensor, margin: float) -> Tensor:
    """The numbered rows of x that are nearest to the point's own and keep the linearisation."""
    forces = constraint_forces(terms, point, point.x[:, :-1], steps, margin)
    return terms.project(point.x - pad(forces, (0, 1)))
