"""The step of sequential quadratic programming: gMOBA's x update in a quasi-Newton metric.

    min_d  S(excess + directions·d + M·Δg) + dᵀBd/2   such that   limits + normals·d ≤ 0,  x + d ∈ X

At kinks, each function is the largest of several planes. The program is solved through its dual,
which has one unknown for each plane. Only X and the g_i need more:

* The bounds and simplices of a short x are further rows of the dual.
* A long x is held at the bounds that it presses on, and then at those that the step crosses.
* Any other term shows its face by a proximal gradient step, and the step then runs along that face.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from gmoba_torch.core.devices import widest_float
from gmoba_torch.core.rows import Rows, choose_rows, dot, mix, norm, ratio
from gmoba_torch.derivatives.terms import NonsmoothTerms
from gmoba_torch.lower.complementarity import least_distance
from gmoba_torch.methods.adaptive.curvature import InverseHessian
from gmoba_torch.methods.adaptive.settings import STEP
from gmoba_torch.methods.adaptive.target import SOFTNESS, Target, penalty_change
from gmoba_torch.methods.subproblem import Dual, chebyshev_weights, minimize_on_simplex


@dataclass(frozen=True, eq=False)
class Proposal(Rows):
    x: Tensor  # inside X, [points, nx]
    forces: Tensor  # the multipliers of the model's rows, [points, rows]
    gain: Tensor  # the fall in the merit function that the planes predict, [points]
    trusted: Tensor  # it rests on measured Hessians, [points]


@dataclass(frozen=True, eq=False)
class StepModel(Rows):
    """The program around x. Its rows are the planes of the target's m entries, and then those of
    ``count`` scaled constraints. In both groups the tangents at x come first."""

    x: Tensor
    target: Target
    excess: Tensor  # [points, m]
    limits: Tensor  # [points, count]
    slopes: Tensor  # [points, rows, nx]
    errors: Tensor  # how far each plane lies below its function at x, [points, rows]
    planes: int  # of each entry of the target
    forces: Tensor  # a guess of the multipliers, [points, rows]
    moves: Tensor  # the L-BFGS pairs of the Lagrangian, each [points, length, nx]
    changes: Tensor
    radius: Tensor
    damping: Tensor  # Levenberg's, which is added to B where that is dense
    caution: Tensor  # a factor on B⁻¹; a small one leaves little but the way to the constraints

    @property
    def plain(self) -> bool:
        """Whether it has only the target's tangents."""
        return self.slopes.shape[1] == self.excess.shape[1]

    def split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """From [points, rows, …] to [points, planes, m, …] and [points, planes, count, …]."""
        m, count = self.excess.shape[1], self.limits.shape[1]
        first, second = values.tensor_split([self.planes * m], 1)
        return first.unflatten(1, (-1, m)), second.unflatten(1, (-1 if count else 1, count))

    def inverse(
        self, moves: Tensor, changes: Tensor, measured: Tensor | None = None
    ) -> InverseHessian:
        fallback = ratio(self.radius, norm(self.slopes[:, : self.excess.shape[1]]).amax(1))
        return InverseHessian(moves, changes, fallback.where(fallback > 0, self.radius), measured)

    def at(self, move: Tensor, penalties: Tensor | None = None) -> Tensor:
        """Each plane's change [points, rows], with the change M·Δg [points, m] of the g_i."""
        change = dot(self.slopes, move[:, None].to(self.slopes)).to(self.excess) - self.errors
        if penalties is None:
            return change
        rest = change.shape[1] - self.planes * penalties.shape[1]
        return change + pad(penalties.repeat(1, self.planes), (0, rest))

    def gain(self, change: Tensor, forces: Tensor) -> Tensor:
        """For the planes' ``change``, with the constraints' multipliers among ``forces``."""
        objectives, limits = self.split(change)
        rise = self.target.change(self.excess, objectives.amax(1))
        if self.limits.shape[1]:
            multipliers = self.split(forces)[1].sum(1).clamp_max(STEP.largest_multiplier)
            rise = rise + penalty_change(self.limits, limits.amax(1), multipliers)
        return -rise

    def proposal(self, x: Tensor, forces: Tensor, penalties: Tensor | None = None) -> Proposal:
        gain = self.gain(self.at(x - self.x, penalties), forces).nan_to_num(0)
        no = torch.zeros_like(gain, dtype=torch.bool)
        return Proposal(x.to(self.x), forces.to(self.x), gain.to(self.x), no)

    def dual(self, root: Tensor, change: Tensor, sums: int = 0) -> Tensor:
        """The multipliers, for rows [points, rows, size] in coordinates in which B = I.

        ``change`` is each row's value where the step begins. Rows past the model's own are further
        inequalities, of which the last ``sums`` are equalities.
        """
        (points, m), count, own = self.excess.shape, self.limits.shape[1], self.slopes.shape[1]
        prior, eye = self.target.prior.to(root), torch.eye(m + count).to(root)
        offset = self.excess + SOFTNESS * (
            prior - (weights := chebyshev_weights(self.excess, prior, SOFTNESS))
        )
        offset = offset + SOFTNESS * weights - dot(weights, offset)[:, None]
        # The largest row is an unknown with a slight curvature, and each constraint may yield.
        squares, first = root.square().sum(2), self.planes * m
        heavy = STEP.heavy * (SOFTNESS + squares[:, :m].amax(1, True))
        repeats = (own - first) // max(count, 1)
        owners = torch.cat([eye[:m].repeat(self.planes, 1), eye[m:].repeat(repeats, 1)])
        yielding = (
            STEP.yielding
            * (self.split(squares[:, :own])[1].amax(1) + 1e-6 * squares[:, :m].amax(1, True)).sqrt()
        )
        lengths = torch.cat([root.new_full((points, m), SOFTNESS**0.5), yielding], 1)
        largest = heavy.sqrt()[..., None] * owners[:, :m].sum(1, True)
        further = pad(
            torch.cat([owners * lengths[:, None], largest], 2), (0, 0, 0, root.shape[1] - own)
        )
        # Aiming a little inside ends the approach to a curved constraint from outside.
        values = torch.cat([offset + heavy, self.limits + STEP.inside * self.limits.relu()], 1)
        excess = change + pad(values @ owners.T, (0, root.shape[1] - own))
        equal = torch.arange(root.shape[1], device=root.device) >= root.shape[1] - sums
        rows = torch.cat([root, further], 2)
        return least_distance(rows, excess, equal.expand(points, -1)).nan_to_num(0, 0, 0)

    def newton(
        self, rows: Tensor, inverse: InverseHessian, change: Tensor, sums: int = 0
    ) -> tuple[Tensor, Tensor]:
        """The multipliers of the model's own rows, and the move, where X leaves ``rows`` free."""
        scaled = inverse.apply(rows).to(change) * self.caution[:, None, None]
        gram = rows.to(change) @ scaled.mT
        gram = ((gram + gram.mT) / 2).nan_to_num(0, 0, 0)
        if self.plain and not sums:
            gram.diagonal(dim1=1, dim2=2).add_(SOFTNESS)
            forces = minimize_on_simplex(gram, self.excess + SOFTNESS * self.target.prior + change)
        else:
            lengths = gram.diagonal(dim1=1, dim2=2).abs().sqrt()[..., None]
            values, axes = torch.linalg.eigh(ratio(gram, lengths * lengths.mT))
            forces = self.dual(lengths * axes * values.relu().sqrt()[:, None], change, sums)
        move = -mix(forces, scaled)
        return forces[:, : self.slopes.shape[1]], move.where(move.isfinite().all(1, True), 0.0)


def propose(terms: NonsmoothTerms, model: StepModel, measured: Tensor | None) -> Proposal:
    """The step. ``measured`` holds the Lagrangian's Hessians, for a problem without terms."""
    if not terms.polyhedral:
        return _along_faces(terms, model)
    x, bare = model.x, model.plain and not terms
    if not bare:
        (low, high), sums = terms.bounds(x), terms.sums(x)
        pinned = ((x <= low) & (model.slopes.amin(1) >= 0)) | (
            (x >= high) & (model.slopes.amax(1) <= 0)
        )
        pinned &= ~sums.any(0)
        longest = STEP.short_in_a_box if model.plain and not len(sums) else STEP.short
        if (count := int((~pinned).sum(1).max())) <= longest:
            return _dense(terms, model, pinned.to(x).topk(max(count, 1), largest=False).indices)
    if terms:
        return _within_bounds(terms, model)
    inverse = model.inverse(model.moves, model.changes, measured)
    forces, move = model.newton(model.slopes, inverse, -model.errors)
    return model.proposal(x + move.to(x), forces).replace(trusted=inverse.trusted)


def _dense(terms: NonsmoothTerms, model: StepModel, entries: Tensor) -> Proposal:
    """The exact step in these ``entries`` [points, count]."""
    x, sums, like = model.x, terms.sums(model.x), model.excess

    def taken(rows: Tensor) -> Tensor:
        return rows.take_along_dim(entries[:, None], 2)

    eye = torch.eye(entries.shape[1]).to(x).expand(len(x), -1, -1)
    inverse = model.inverse(taken(model.moves), taken(model.changes)).apply(eye).to(like)
    values, axes = torch.linalg.eigh((inverse + inverse.mT).nan_to_num(0, 0, 0) / 2)
    values = values.maximum(1e-12 * values[:, -1:])
    values = model.caution[:, None] * values / (1 + model.damping[:, None] * values)
    root = axes * values.sqrt()[:, None]
    low, high = terms.bounds(x)
    start, *ends = taken(torch.stack([x, low, high], 1)).unbind(1)
    rooms = torch.cat([ends[0] - start, start - ends[1]], 1).to(like)
    far = rooms < -STEP.bound_reach * model.radius[:, None]
    own, totals = (
        taken(rows).to(like) @ root for rows in (model.slopes, sums.expand(len(x), -1, -1))
    )
    change = torch.cat([-model.errors, rooms.masked_fill(far, -torch.inf), 0 * totals[..., 0]], 1)
    rows = torch.cat([own, -root, root, totals], 1)
    forces = model.dual(rows, change, len(sums))
    moved = start - (root @ mix(forces, rows)[..., None])[..., 0].to(x)
    forces, below, above, _ = forces.split([own.shape[1], *[start.shape[1]] * 2, len(sums)], 1)
    moved = torch.where(below > 0, ends[0], torch.where(above > 0, ends[1], moved))
    move = x.scatter(1, entries, moved) - x
    # A longer step is cut anyway, and may have passed bounds that were left out.
    share = ratio(STEP.bound_reach * model.radius, norm(move)).clamp_max(1)
    inside = choose_rows(share < 1, x + share[:, None] * move, x.scatter(1, entries, moved))
    found = model.proposal(terms.project(inside), forces)
    return found.replace(gain=found.gain / share.where(share > 0, 1.0))


def _within_bounds(terms: NonsmoothTerms, model: StepModel) -> Proposal:
    """A projected quasi-Newton step, made again with the bounds that have spoilt it."""
    x, sums, (low, high) = model.x, terms.sums(model.x), terms.bounds(model.x)
    slope = mix(model.forces, model.slopes)
    slope = slope - ratio((slope * x) @ sums.T, x @ sums.T) @ sums
    held = ((x <= low) & (slope > 0)) | ((x >= high) & (slope < 0))
    index, part, start, best = torch.arange(len(x), device=x.device), model, x, None
    for _ in range(STEP.attempts):
        free, base = ~held[:, None], start - part.x
        rows = torch.cat([part.slopes, sums.expand(len(base), -1, -1)], 1) * free
        change = torch.cat([part.at(base), base @ sums.T], 1)
        inverse = part.inverse(part.moves * free, part.changes * free)
        forces, move = part.newton(rows, inverse, change, len(sums))
        wished = start + move.to(x)
        found = part.proposal(terms.project(wished), forces)
        earlier = found if best is None else best.take(index)
        best = (
            found
            if best is None
            else best.put(index, found.where(found.gain > earlier.gain, earlier))
        )
        crossed = (wished < low[index]) | (wished > high[index])
        whole = part.gain(part.at(wished - part.x), forces)
        spoilt = crossed.any(1) & ~(found.gain >= STEP.nearly_whole * whole)
        if not len(going := spoilt.nonzero()[:, 0]):
            break
        start = torch.where(crossed, wished.clamp(low[index], high[index]), start)[going]
        index, part, held = index[going], part.take(going), (held | crossed)[going]
    assert best is not None
    lost = (best.gain <= 0).nonzero()[:, 0]
    lost = lost[(best.x != x).any(1)[lost]]
    return best.put(lost, _along_faces(terms, model.take(lost))) if len(lost) else best


def _along_faces(terms: NonsmoothTerms, model: StepModel) -> Proposal:
    """A proximal gradient step on the merit function, and Newton's step from there if it gains."""
    x, target, m = model.x, model.target, model.excess.shape[1]
    wide = terms.project(x.to(widest_float(x.device)))
    step = model.inverse(model.moves, model.changes).scale.to(wide)[:, None]
    (directions, normals), guess = model.split(model.slopes.to(wide)), model.split(model.forces)
    pulls = (guess[1][:, 0] + model.limits / SOFTNESS).relu()
    values, offset = terms.values(wide), model.excess + SOFTNESS * target.prior
    pulled = directions[:, 0] + mix(pulls, normals[:, 0])[:, None]
    dual = Dual(terms, wide, pulled, step, values, target.mixing.to(wide), offset, SOFTNESS)
    best = dual.maximize(guess[0][:, 0].to(wide))
    point, origin, term_weights = dual.point(best), dual.forward_point(best), mix(best, dual.mixing)
    exact = model.replace(x=wide, slopes=model.slopes.to(wide))

    def penalties(at: Tensor) -> Tensor:
        return target.mixed(terms.values(at) - values)

    def along(rows: Tensor) -> Tensor:
        return _along_prox(dual, origin, term_weights, point, rows)

    free = -dual.sensitivities(best, point)[0] / step[:, None]
    rows, back = free, step * mix(best, free)
    if not model.plain:
        turns, normals = model.split(
            along(
                torch.cat(
                    [(directions - directions[:, :1]).flatten(1, 2), normals.flatten(1, 2)], 1
                )
            )
        )
        free = free - mix(pulls, normals[:, 0])[:, None]
        rows = torch.cat([(free[:, None] + turns).flatten(1, 2), normals.flatten(1, 2)], 1)
    moves = along(model.moves.to(wide))
    reduced = InverseHessian(
        moves, along(model.changes + (model.moves - moves) / step[:, None]), step[:, 0]
    )
    change = exact.at(point - wide, penalties(point)) + dot(rows, back[:, None])
    forces, move = model.newton(rows, reduced, change)
    first = torch.cat([best, model.forces[:, m:].to(wide)], 1)
    chosen = exact.proposal(point, first, penalties(point))
    enough, pending = STEP.enough_gain * chosen.gain, ~chosen.trusted
    for fraction in STEP.newton_fractions:
        trial = terms.prox(origin + fraction * (back + move), term_weights, step)
        found = exact.proposal(trial, first.lerp(forces, fraction), penalties(trial))
        better = pending & (found.gain >= enough)
        chosen, pending = found.where(better, chosen), pending & ~better
        if not pending.any():
            break
    return Proposal(chosen.x.to(x), chosen.forces.to(x), chosen.gain.to(x), chosen.trusted)


def _along_prox(dual: Dual, origin: Tensor, weights: Tensor, point: Tensor, rows: Tensor) -> Tensor:
    """The prox's Jacobian times rows [points, k, nx], by differences, so any prox will do."""
    count = rows.shape[1]
    size = torch.finfo(origin.dtype).eps ** 0.5 * (norm(origin) + norm(point))[:, None]
    width = ratio(size, norm(rows))[..., None]
    weights, step = (t.repeat_interleave(count, dim=0) for t in (weights, dual.step))
    moved = dual.terms.prox((origin[:, None] + width * rows).flatten(0, 1), weights, step)
    return ratio(moved.view_as(rows) - point[:, None], width)
