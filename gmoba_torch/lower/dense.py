"""The dense kind, for a small lower level with kinks, and for a prox term that is not polyhedral.

y is found by sequential quadratic models. With G = ∇_y (f + νᵀc), y and ν satisfy

    y = prox_γg(y − γ·G),   c_j = 0 where ν_j > 0,

and the indirect gradient comes from the implicit function theorem on these, with the support and
the binding constraints held fixed (Bertrand et al., JMLR 2022). Every solve is accurate.

The Hessian's entries may differ by many orders, or be infinite at a bound, so it is capped, and its
definiteness is judged in each entry's own units.
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from gmoba_torch.core.devices import make_generator, widest_float
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.rows import Rows, choose_rows, dot, norm, ratio
from gmoba_torch.derivatives.linearization import Linearization, transposed_products
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower.base import Adjoints, Solution, Solver, System, full_accuracy
from gmoba_torch.lower.conditions import same_objectives
from gmoba_torch.lower.factors import DenseFactors
from gmoba_torch.lower.newton import HALVES, line_search
from gmoba_torch.lower.subproblem import Model, fixed_point_matrix, size_of, through, times

_MODELS = 60
_LARGEST = 4000  # entries of y and constraints together
_INWARD = 0.1  # of y's size: how far to look around a start at which f has no gradient
_INFEASIBLE_MODELS = 4  # an infeasible model proves the constraints so; a few more find by how much
_MERIT = 2.0  # times the multipliers: an exact penalty must exceed them
_REPEATED = 1e-11  # lets repeated and dependent constraints share their multiplier
_ROUNDING = 100  # times eps
# Times the ordinary curvature. Beyond the first, an entry no longer moves within the accuracy.
_CAP, _STEEP = 1e10, 1e4
_PROXIMAL = 1e-6  # times the curvature, added where it is singular so that y does not drift
_LEAST = 1e-3  # of the curvature that would turn the gradient within y's size: less is no yardstick


@dataclass(frozen=True, eq=False)
class _Iterate(Rows):
    """Where the sequence of models stands."""

    y: Tensor
    multipliers: Tensor
    hessian: Tensor  # ∂G/∂y at the latest model
    solved: Tensor
    infeasible: Tensor
    term_at: Tensor  # x as the lower term takes it
    retreated: Tensor
    inside: Tensor  # the latest y with a finite gradient


class Dense(Solver):
    """The kind for whatever has kinks and is not too long."""

    iterative, batched = False, False
    neighbours = 8  # enough for a few kinks that meet

    @classmethod
    def suiting(cls, oracle: Oracle) -> Solver:
        if (size := oracle.y_layout.size + oracle.lower_limits) > _LARGEST:
            raise InputError(
                f"y and its constraints have {size:,} entries, and a lower_term other than L1, Box "
                f"or Simplex takes at most {_LARGEST:,}. Write a set as lower_constraints."
            )
        return cls()

    def solve(self, oracle: Oracle, x: Tensor, y: Tensor, reduction: Tensor | None) -> Solution:
        size, count = y.shape[1], oracle.lower_limits
        y, term_at = y.to(widest_float(y.device)), x.detach()
        if (term := oracle.lower_term) is not None:
            term_at = term.fixed(term_at, y).detach()
            y = term.prox(term_at, y, torch.zeros_like(y[:, 0]))[0]
        no = torch.zeros_like(y[:, 0], dtype=torch.bool)
        zeros = y.new_zeros(len(y), count), y.new_zeros(len(y), size, size)
        state = _Iterate(y, *zeros, no, no, term_at, no, torch.full_like(y, torch.nan))
        index = torch.arange(len(y), device=y.device)
        for number in range(_MODELS):
            stepped, going = _step(oracle, x[index], state.take(index))
            state = stepped if len(index) == len(x) else state.put(index, stepped)
            index = index[going & ~(stepped.infeasible & (number >= _INFEASIBLE_MODELS))]
            if not len(index):
                break
        y, multipliers = state.y.to(x), state.multipliers.to(x)
        system = _FixedPoint(Linearization(oracle, x, y, multipliers), oracle, state)
        return Solution(y, state.solved, system, multipliers, state.infeasible)


def _step(oracle: Oracle, x: Tensor, now: _Iterate) -> tuple[_Iterate, Tensor]:
    """One model and a line search. Also says which points need another."""
    local, y = Linearization(oracle, x, now.y.to(x), now.multipliers.to(x)), now.y
    rows, limits = local.limit_jacobians.to(y), local.lower_limits.detach().to(y)
    hessian = _jacobians(local, now.hessian)
    slope = local.lower_gradient.to(y) - times(rows.mT, now.multipliers)
    finite = (slope.sum(1) + limits.sum(1) + local.lower_value).isfinite()
    slope, rows, limits = (t.nan_to_num(0, 0, 0) for t in (slope, rows, limits))
    changed, now = hessian is not now.hessian, now.replace(hessian=hessian)
    ordinary, lengths = _ordinary_curvature(hessian, slope, y), norm(rows)
    lengths = lengths.where(lengths > 0, 1.0)
    most = _CAP * ordinary[:, None].maximum(slope.abs() / (1 + norm(y))[:, None])
    safe = _capped((hessian + hessian.mT) / 2 if local.has_loss else hessian, most)
    convex, size = _is_convex(safe, x.dtype) | (not local.has_loss), size_of(safe)
    diagonal = safe.diagonal(dim1=1, dim2=2).clamp_min(ordinary[:, None])
    ridge = _PROXIMAL * diagonal * ~_is_regular(safe, local)[:, None]
    safe = choose_rows(convex, safe + torch.diag_embed(ridge), torch.diag_embed(diagonal))
    rest = limits / lengths, rows / lengths[..., None], oracle.tally, local.has_loss
    model = Model(oracle.lower_term, now.term_at, y, slope, safe, size, *rest)
    after, going, _ = _descend(oracle, x, model, now, lengths, finite & convex)

    # Where f is steep at a bound, a tiny Newton step may hide a long way down from that bound.
    ended = finite & convex & ~going & ~after.infeasible
    steep = ended & (diagonal.amax(1) > _STEEP * ordinary)
    if steep.any() and changed and local.has_loss:
        bold = _capped(safe, ordinary[:, None])
        model = model.replace(hessian=bold, size=size_of(bold))
        other, _, fall = _descend(oracle, x, model, now, lengths, steep)
        merit = partial(_merit, oracle, x, model, after.multipliers, _MERIT * after.multipliers)
        gain = merit(after.y) - merit(other.y)
        better = steep & (gain > _ROUNDING * torch.finfo(x.dtype).eps * fall)
        after, going = other.replace(solved=~better).where(better, after), going | better
    # Its last, negligible step could end on the bound itself, where f has no gradient.
    after = after.replace(y=choose_rows(steep & after.solved, y, after.y))
    if finite.all():
        return after.replace(inside=y), going
    # From a bound at which f has no gradient, y goes back inside.
    term = oracle.lower_term
    around = y + _INWARD * (1 + y.abs()) if term is None else term.inside(x, y, _INWARD)
    inside = choose_rows(now.inside.isfinite().all(1), now.inside, around)
    back = choose_rows(finite, after.y, inside.lerp(y, HALVES[1]))
    # A start gets one retreat; if f is undefined there too, it is so all around.
    retreats = ~finite & (now.inside.isfinite().all(1) | ~now.retreated)
    inside = choose_rows(finite, y, now.inside)
    return after.replace(y=back, inside=inside, retreated=~finite), going | retreats


def _descend(
    oracle: Oracle, x: Tensor, model: Model, now: _Iterate, lengths: Tensor, usable: Tensor
) -> tuple[_Iterate, Tensor, Tensor]:
    """Solve a model and search along its step. Also gives who goes on, and the merit's size."""
    y, eps = model.y, torch.finfo(x.dtype).eps
    goal, multipliers = model.solve(now.multipliers * lengths)
    multipliers, scale = multipliers / lengths, 1 + norm(y)
    left = (model.values + times(model.rows, goal - y)).clamp_min(0)
    infeasible = usable & (norm(left) > eps**0.55 * scale)

    typical = model.hessian.diagonal(dim1=1, dim2=2).median(1).values
    size = model.size.minimum(_STEEP * typical.where(typical > 0, torch.inf))
    weights = _MERIT * multipliers + size[:, None] * eps**0.5 / lengths
    merit = partial(_merit, oracle, x, model, multipliers, weights)
    before = merit(y)
    magnitude = before.abs() + (size * scale + dot(weights, lengths)) * scale

    def attempt(share: Tensor) -> tuple[Tensor, Tensor]:
        trial = choose_rows(share > 0, y.lerp(goal, share[:, None]), y)
        return trial, merit(trial) <= before + _ROUNDING * eps * magnitude

    moved = line_search(attempt, usable.to(y), HALVES)[0] if usable.any() else y
    # In float32, the gradient's rounding bounds the accuracy.
    accuracy = full_accuracy(x.dtype) if x.dtype == torch.float64 else _ROUNDING * eps
    solved = usable & ~infeasible & (norm(goal - y) <= accuracy * scale)
    # Huge multipliers of an infeasible model would swamp the next one.
    multipliers = choose_rows(usable & ~infeasible, multipliers, torch.zeros_like(multipliers))
    going = usable & ~solved & (norm(moved - y) > eps * scale) & (norm(moved) < 1 / eps)
    after = now.replace(y=moved, multipliers=multipliers, solved=solved, infeasible=infeasible)
    return after, going, before.abs() + typical * scale**2


def _merit(
    oracle: Oracle, x: Tensor, model: Model, multipliers: Tensor, weights: Tensor, y: Tensor
) -> Tensor:
    """The exact penalty function f + g + Σ_j weights_j·max(c_j, 0), [points]. For an equation, the
    length of the prox-gradient step at these multipliers takes the place of f + g."""
    if oracle.equation:
        residual = Linearization(oracle, x, y.to(x), multipliers.to(x)).lower_gradient.to(y)
        stepped = model.prox(y - residual / model.size[:, None], 1 / model.size)[0]
        value = norm(y - stepped) * model.size * (1 + norm(model.y))
    else:
        value = oracle.lower(x, y.to(x)).detach().to(y)
        value = value + model.prox(y, torch.zeros_like(value))[1]
    limits = oracle.constraints("lower_constraints", x, y.to(x)).detach().to(y)
    return value + dot(weights, limits.clamp_min(0))


def _jacobians(local: Linearization, earlier: Tensor) -> Tensor:
    """∂G/∂y; ``earlier``, if one product shows that it still holds, as it does for a quadratic."""
    probe = torch.arange(1, local.y.shape[1] + 1).cos().to(local.y).expand_as(local.y)
    image = local.transposed_product(probe[:, None])[:, 0]
    error = norm(image - times(earlier.mT, probe.to(earlier)))
    if (error - _ROUNDING * torch.finfo(image.dtype).eps * norm(image) <= 0).all():
        return earlier
    jacobians = local.jacobians().to(earlier)
    # In autograd, an infinite curvature spoils its whole column. The row stands in for it.
    return jacobians.where(jacobians.isfinite(), jacobians.mT)


@dataclass
class _FixedPoint(System):
    """y − prox(y − γ·G) = 0, and c_j = 0 for each binding constraint, as one dense matrix."""

    local: Linearization
    oracle: Oracle
    state: _Iterate

    def x_products(self, v: Tensor) -> Tensor:
        return transposed_products(self._conditions, v, self.local.x)

    def solve_transposed(self, rhs: Tensor, guess: Tensor | None = None) -> Adjoints:
        local, state, rhs = self.local, self.state, rhs.to(self.state.y)
        term, y, eps = self.oracle.lower_term, state.y, torch.finfo(local.x.dtype).eps
        hessian, rows = _jacobians(local, state.hessian), local.limit_jacobians.to(y)
        slope = local.lower_gradient.to(y)
        ordinary = _ordinary_curvature(hessian, slope, y)
        hessian = _capped(hessian, _CAP * ordinary[:, None].maximum(slope.abs()))
        size, binding = size_of(hessian), (state.multipliers > 0).to(y)
        units = binding * ratio(torch.ones_like(binding), norm(rows))
        rows, stepped = rows * units[..., None], hessian / size[:, None, None]
        mapped = y - local.residual.to(y) / size[:, None]
        jacobian = None if term is None else term.jacobian(state.term_at, mapped, 1 / size)
        mapped = mapped if term is None else term.prox(local.x, mapped, 1 / size)[0]
        # On the directions that no kink and no constraint holds, the curvature may vanish.
        free = stepped + rows.mT @ rows * (ordinary / size)[:, None, None]
        if jacobian is not None:
            free = fixed_point_matrix(jacobian, through(jacobian, free).mT, ordinary / size)
        flat = ~_is_regular(free, local)
        diagonal = hessian.diagonal(dim1=1, dim2=2).clamp_min(ordinary[:, None]) / size[:, None]
        ridge = eps**0.65 * diagonal * flat[:, None]
        top = fixed_point_matrix(jacobian, stepped + torch.diag_embed(ridge))
        top = torch.cat([top, through(jacobian, rows.mT)], 2)
        bottom = torch.cat([rows, -torch.diag_embed(1 - binding + _REPEATED)], 2)
        system = torch.cat([top, bottom], 1)
        adjoints = torch.linalg.solve_ex(system.mT, pad(rhs, (0, rows.shape[1])).mT)[0].mT
        self._conditions = torch.cat([-mapped, units * local.lower_limits], 1)

        # A flat direction is harmless unless an objective changes along it. That objective's
        # adjoint is then so long that the ridge times it is of the size of its slope.
        on_ridge = ridge[..., None] * through(jacobian, adjoints[..., : y.shape[1]].mT)
        rounding = eps**0.25 * norm(rhs) + eps**0.5 * norm(rhs).amax(1, True)
        unique = ~(norm(on_ridge.mT) > rounding).any(1)
        unique &= _is_convex(hessian, local.x.dtype) | (not local.has_loss)
        if flat.any():  # an objective may be at its own least along one, with a slope of 0
            noise = torch.randn(y.shape[1], generator=make_generator("flat")).to(y)
            forced = through(jacobian, (ridge * noise)[..., None])[..., 0]
            forced = pad(forced, (0, rows.shape[1]))
            along = torch.linalg.solve_ex(system, forced)[0][:, : y.shape[1]]
            along = along / norm(along)[:, None].clamp_min(eps**0.125)  # else it is only rounding
            moved = y + _INWARD * (1 + y.abs().amax(1, True)) * along
            unique &= same_objectives(self.oracle, local.x, y, moved, rhs)
        adjoints = choose_rows(unique & ~state.infeasible, adjoints, torch.zeros_like(adjoints))
        return Adjoints(adjoints, unique | state.infeasible, state.solved)


def _diagonal(hessian: Tensor) -> Tensor:
    diagonal = hessian.diagonal(dim1=1, dim2=2)
    return diagonal.where(diagonal.isfinite(), torch.inf)


def _ordinary_curvature(hessian: Tensor, slope: Tensor, y: Tensor) -> Tensor:
    """The least that an entry has, [points]. The median would be steep where most are at bounds."""
    diagonal = _diagonal(hessian).abs()
    least = diagonal.where(diagonal > 0, torch.inf).amin(1).nan_to_num(0, 0)
    least = least.maximum(_LEAST * slope.abs().nan_to_num(0, 0).amax(1) / (1 + y.abs().amax(1)))
    return least.where(least > 0, 1.0)


def _capped(hessian: Tensor, most: Tensor) -> Tensor:
    """With rows and columns scaled so that no diagonal entry exceeds ``most`` [points, n]."""
    diagonal = _diagonal(hessian)
    if not (diagonal > most).any():
        return hessian.nan_to_num(0, 0, 0)
    factors = (most / diagonal.clamp_min(most)).sqrt()
    scaled = hessian.nan_to_num(0, 0, 0) * factors[:, None] * factors[..., None]
    return scaled.diagonal_scatter(diagonal.minimum(most), dim1=1, dim2=2)


def _exceeds(matrix: Tensor, least: float, rounding: float) -> Tensor:
    """Whether the eigenvalues lie above ``least``, each entry in units of its own curvature."""
    diagonal = matrix.diagonal(dim1=1, dim2=2).abs()
    diagonal = diagonal.maximum(rounding * diagonal.amax(1, keepdim=True))
    units = ratio(torch.ones_like(diagonal), diagonal.sqrt()).where(diagonal > 0, 1.0)
    scaled = matrix * units[:, None] * units[..., None]
    scaled.diagonal(dim1=1, dim2=2).sub_(least)
    return torch.linalg.cholesky_ex(scaled).info == 0


def _is_convex(matrix: Tensor, computed_in: torch.dtype) -> Tensor:
    eps = torch.finfo(computed_in).eps
    return _exceeds(matrix, -(eps**0.6) * matrix.shape[1] ** 0.5, eps**0.3)


def _is_regular(matrix: Tensor, local: Linearization) -> Tensor:
    """For a loss, whether it is positive definite."""
    if not local.has_loss:
        return DenseFactors.of(matrix.to(local.x), symmetric=False).regular
    eps = torch.finfo(local.x.dtype).eps
    return _exceeds(matrix, eps**0.75, eps**0.2)
