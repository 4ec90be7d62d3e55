"""The dense kind, for a small lower level with kinks, and for a prox term that is not polyhedral.

y is found by sequential quadratic models. With L = f + νᵀc, it and its multipliers satisfy

    y = prox_γg(y − γ·∇_y L),   c_j = 0 where ν_j > 0,

and the indirect gradient comes from the implicit function theorem on these, with the support and
the binding constraints held fixed (Bertrand et al., JMLR 2022). Every solve is accurate.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gmoba_torch.core.devices import make_generator, widest_float
from gmoba_torch.core.rows import Rows, choose_rows, dot, norm, ratio
from gmoba_torch.derivatives.linearization import for_each_seed, pull_back, rows_of_jacobian
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower.base import Guess, LowerLevel, Response, full_accuracy
from gmoba_torch.lower.conditions import convex_along_chords, same_objectives, with_violation
from gmoba_torch.lower.curvature import capped, is_convex, is_definite, ordinary_curvature
from gmoba_torch.lower.subproblem import Model, fixed_point_matrix, size_of, through, times

_MODELS = 60
# Of a step. The second stops short of a bound where f is undefined, as interior-point methods do.
_SHARES = (1.0, 0.99, *(0.5**k for k in range(1, 25)))
_INWARD = 0.1  # of y's size: how far around a start at such a bound the inside is sought
_INFEASIBLE_MODELS = 4  # an infeasible model proves the constraints so; a few more find by how much
_MERIT = 2.0  # times the multipliers: an exact penalty must exceed them
_REPEATED = 1e-11  # lets repeated and dependent constraints share their multiplier
_ROUNDING = 100  # times eps
# Times the ordinary curvature. Beyond the first, an entry no longer moves within the accuracy.
_CAP, _STEEP = 1e10, 1e4
_PROXIMAL = 1e-6  # times the curvature, added where it is singular so that y does not drift


@dataclass(frozen=True, eq=False)
class _Solution(Rows):
    y: Tensor
    multipliers: Tensor
    hessian: Tensor  # of L, at the latest model
    solved: Tensor
    infeasible: Tensor
    term_at: Tensor  # x as the lower term takes it
    retreated: Tensor
    inside: Tensor  # the latest y with a finite gradient


class _Lagrangian:
    """f, c and ∇_y L at some points, with their graph."""

    def __init__(self, oracle: Oracle, x: Tensor, y: Tensor, multipliers: Tensor) -> None:
        self.tally, self.x, self.y = (
            oracle.tally,
            *(t.detach().requires_grad_() for t in (x, y.to(x))),
        )
        self.tally.count(len(x))
        self.value = oracle.lower(self.x, self.y)
        self.limits = oracle.constraints("lower_constraints", self.x, self.y)
        seeds = [torch.ones_like(self.value), multipliers.to(x)]
        (self.slope,) = pull_back([self.value, self.limits], seeds, [self.y], create_graph=True)

    @cached_property
    def rows(self) -> Tensor:
        self.tally.count(self.limits.numel())
        return rows_of_jacobian(self.limits, self.y)

    def hessian(self, earlier: Tensor) -> Tensor:
        """``earlier``, if one product shows that it still holds, as it does for a quadratic."""
        probe = torch.arange(1, self.y.shape[1] + 1).cos().to(self.y).expand_as(self.y)
        self.tally.count(len(probe))
        image = pull_back([self.slope], [probe], [self.y])[0]
        error = norm(image - times(earlier, probe.to(earlier)))
        if (error - _ROUNDING * torch.finfo(image.dtype).eps * norm(image) <= 0).all():
            return earlier
        self.tally.count(self.y.numel())
        found = rows_of_jacobian(self.slope, self.y).to(earlier)
        # An infinite entry spoils its whole column in autograd, but not its row.
        found = found.where(found.isfinite(), found.mT)
        return (found + found.mT) / 2


class Dense(LowerLevel):
    neighbours = 8  # enough for a few kinks that meet

    def solve(self, x: Tensor, y: Tensor, reduction: Tensor | None = None) -> tuple[Tensor, Tensor]:
        found = self._solution(x, y)
        return found.y.to(x), found.solved

    def _solution(self, x: Tensor, y: Tensor) -> _Solution:
        size, count = y.shape[1], self.oracle.lower_limits
        y = y.to(widest_float(y.device))
        term_at = x.detach()
        if (term := self.oracle.lower_term) is not None:
            term_at = term.fixed(term_at, y).detach()
            y = term.prox(term_at, y, torch.zeros_like(y[:, 0]))[0]
        no = torch.zeros_like(y[:, 0], dtype=torch.bool)
        zeros = y.new_zeros(len(y), count), y.new_zeros(len(y), size, size)
        state = _Solution(y, *zeros, no, no, term_at, no, torch.full_like(y, torch.nan))
        index = torch.arange(len(y), device=y.device)
        for number in range(_MODELS):
            stepped, going = self._step(x[index], state.take(index))
            state = stepped if len(index) == len(x) else state.put(index, stepped)
            index = index[going & ~(stepped.infeasible & (number >= _INFEASIBLE_MODELS))]
            if not len(index):
                break
        return state

    def _step(self, x: Tensor, now: _Solution) -> tuple[_Solution, Tensor]:
        """One model and a line search. Also says which points need another."""
        local, y = _Lagrangian(self.oracle, x, now.y, now.multipliers), now.y
        rows, limits = local.rows.to(y), local.limits.detach().to(y)
        hessian = local.hessian(now.hessian)
        slope = local.slope.detach().to(y) - times(rows.mT, now.multipliers)
        finite = (slope.sum(1) + limits.sum(1) + local.value.detach()).isfinite()
        slope, rows, limits = (t.nan_to_num(0, 0, 0) for t in (slope, rows, limits))
        ordinary, lengths = ordinary_curvature(hessian, slope, y), norm(rows)
        lengths = lengths.where(lengths > 0, 1.0)
        safe = capped(
            hessian, _CAP * ordinary[:, None].maximum(slope.abs() / (1 + norm(y))[:, None])
        )
        convex, size = is_convex(safe, x.dtype), size_of(safe)
        diagonal = safe.diagonal(dim1=1, dim2=2).clamp_min(ordinary[:, None])
        ridge = _PROXIMAL * diagonal * ~is_definite(safe, x.dtype)[:, None]
        safe = choose_rows(convex, safe + torch.diag_embed(ridge), torch.diag_embed(diagonal))
        units = limits / lengths, rows / lengths[..., None]
        model = Model(
            self.oracle.lower_term, now.term_at, y, slope, safe, size, *units, self.oracle.tally
        )
        found, going, _ = self._descend(
            x, model, now.replace(hessian=hessian), lengths, finite & convex
        )

        # Where f is steep at a bound, a tiny Newton step may hide a long way down from that bound.
        steep = (
            (diagonal.amax(1) > _STEEP * ordinary) & finite & convex & ~going & ~found.infeasible
        )
        if steep.any() and hessian is not now.hessian:
            bold = capped(safe, ordinary[:, None])
            model = model.replace(y=y, hessian=bold, size=size_of(bold))
            other, _, fall = self._descend(x, model, now.replace(hessian=hessian), lengths, steep)
            weights = _MERIT * found.multipliers
            gain = self._merit(x, model, found.y, weights) - self._merit(x, model, other.y, weights)
            better = steep & (gain > _ROUNDING * torch.finfo(x.dtype).eps * fall)
            found, going = other.replace(solved=~better).where(better, found), going | better
        # Its last, negligible step could end on the bound itself, where f has no gradient.
        found = found.replace(y=choose_rows(steep & found.solved, y, found.y))
        if finite.all():
            return found.replace(inside=y), going
        # From a bound at which f has no gradient, y goes back inside.
        inside = choose_rows(now.inside.isfinite().all(1), now.inside, self._around(x, y))
        back = choose_rows(finite, found.y, inside.lerp(y, _SHARES[1]))
        # A start gets one retreat; if f is undefined there too, it is so all around.
        retreats = ~finite & (now.inside.isfinite().all(1) | ~now.retreated)
        inside = choose_rows(finite, y, now.inside)
        return found.replace(y=back, inside=inside, retreated=~finite), going | retreats

    def _around(self, x: Tensor, y: Tensor) -> Tensor:
        """A mean of feasible points near y, which lies off the bounds that y lies on."""
        term = self.oracle.lower_term
        return y + _INWARD * (1 + y.abs()) if term is None else term.inside(x, y, _INWARD)

    def _descend(
        self, x: Tensor, model: Model, now: _Solution, lengths: Tensor, usable: Tensor
    ) -> tuple[_Solution, Tensor, Tensor]:
        """Solve a model and search along its step. Also gives who goes on, and the merit's size."""
        y, eps = model.y, torch.finfo(x.dtype).eps
        goal, multipliers = model.solve(now.multipliers * lengths)
        multipliers, scale = multipliers / lengths, 1 + norm(y)
        left = (model.values + times(model.rows, goal - y)).clamp_min(0)
        infeasible = usable & (norm(left) > eps**0.55 * scale)

        typical = model.hessian.diagonal(dim1=1, dim2=2).median(1).values
        size = model.size.minimum(_STEEP * typical.where(typical > 0, torch.inf))
        weights = _MERIT * multipliers + size[:, None] * eps**0.5
        before = self._merit(x, model, y, weights)
        magnitude = before.abs() + (size * scale + dot(weights, lengths)) * scale
        moved, pending = y, usable
        for share in _SHARES:
            if not pending.any():
                break
            trial = goal if share == 1 else y.lerp(goal, share)
            better = pending & (
                self._merit(x, model, trial, weights) <= before + _ROUNDING * eps * magnitude
            )
            moved, pending = choose_rows(better, trial, moved), pending & ~better
        # In float32, the gradient's rounding bounds the accuracy.
        accuracy = full_accuracy(x.dtype) if x.dtype == torch.float64 else _ROUNDING * eps
        solved = usable & ~infeasible & (norm(goal - y) <= accuracy * scale)
        # Huge multipliers of an infeasible model would swamp the next one.
        multipliers = choose_rows(usable & ~infeasible, multipliers, torch.zeros_like(multipliers))
        going = usable & ~solved & (norm(moved - y) > eps * scale) & (norm(moved) < 1 / eps)
        found = now.replace(y=moved, multipliers=multipliers, solved=solved, infeasible=infeasible)
        return found, going, before.abs() + typical * scale**2

    def _merit(self, x: Tensor, model: Model, y: Tensor, weights: Tensor) -> Tensor:
        oracle = self.oracle
        value = oracle.lower(x, y.to(x)).detach().to(y)
        value = value + model.prox(y, torch.zeros_like(value))[1]
        limits = oracle.constraints("lower_constraints", x, y.to(x)).detach().to(y)
        return value + dot(weights, limits.clamp_min(0))

    def respond(
        self,
        guess: Guess,
        reduction: Tensor | None = None,
        *,
        probe: bool = False,
        corrected: bool = False,
    ) -> Response:
        oracle, x = self.oracle, guess.x
        found = self._solution(x, guess.y)
        y, upper = found.y.to(x), oracle.at(x, found.y.to(x))
        local = _Lagrangian(oracle, x, y, found.multipliers)
        direct, right_side = upper.upper_gradients()
        indirect, unique = self._indirect_gradients(local, found, right_side.to(found.y))
        if probe and oracle.lower_limits:
            unique &= convex_along_chords(oracle, x, y, local.limits.detach(), norm(local.rows))
        values = upper.objectives + 0 * local.value.detach()[:, None]
        response = Response(x, y, guess.v, values, direct + indirect, unique, found.solved)
        response = response.replace(accurate=torch.ones_like(unique)).constrained(
            oracle, direct, right_side
        )
        return with_violation(
            oracle, response, local.x, local.limits, norm(local.rows), found.infeasible
        )

    def _indirect_gradients(
        self, local: _Lagrangian, found: _Solution, right_side: Tensor
    ) -> tuple[Tensor, Tensor]:
        """(∂y/∂x)ᵀ·right_side [points, columns, nx], and whether the objectives at y are unique."""
        term, y, eps = self.oracle.lower_term, found.y, torch.finfo(local.x.dtype).eps
        hessian, rows = local.hessian(found.hessian), local.rows.to(y)
        ordinary = ordinary_curvature(hessian, local.slope.detach().to(y), y)
        hessian = capped(
            hessian, _CAP * ordinary[:, None].maximum(local.slope.detach().to(y).abs())
        )
        size, binding = size_of(hessian), (found.multipliers > 0).to(y)
        units = binding * ratio(torch.ones_like(binding), norm(rows))
        rows, stepped = rows * units[..., None], hessian / size[:, None, None]
        mapped = y - local.slope.to(y) / size[:, None]
        jacobian = None if term is None else term.jacobian(found.term_at, mapped, 1 / size)
        mapped = mapped if term is None else term.prox(local.x, mapped, 1 / size)[0]
        # On the directions that no kink and no constraint holds, the curvature may vanish.
        held = stepped + rows.mT @ rows * (ordinary / size)[:, None, None]
        free = held
        if jacobian is not None:
            free = fixed_point_matrix(jacobian, through(jacobian, held).mT, ordinary / size)
        flat = ~is_definite(free, local.x.dtype)
        diagonal = hessian.diagonal(dim1=1, dim2=2).clamp_min(ordinary[:, None]) / size[:, None]
        ridge = eps**0.65 * diagonal * flat[:, None]
        top = fixed_point_matrix(jacobian, stepped + torch.diag_embed(ridge))
        top = torch.cat([top, through(jacobian, rows.mT)], 2)
        bottom = torch.cat([rows, -torch.diag_embed(1 - binding + _REPEATED)], 2)
        padded = torch.nn.functional.pad(right_side, (0, rows.shape[1]))
        system = torch.cat([top, bottom], 1)
        adjoints = torch.linalg.solve_ex(system.mT, padded.mT)[0].mT
        self.oracle.tally.count(adjoints.shape[0] * adjoints.shape[1])
        outputs = [torch.cat([mapped, -units * local.limits], 1)]
        indirect = for_each_seed(
            lambda seed: pull_back(outputs, [seed], [local.x])[0], adjoints.transpose(0, 1)
        ).transpose(0, 1)

        # That is harmless unless an objective changes along them: the ridge then bears its slope.
        borne = ridge[..., None] * through(jacobian, adjoints[..., : y.shape[1]].mT)
        rounding = eps**0.25 * norm(right_side) + eps**0.5 * norm(right_side).amax(1, True)
        unique = ~(norm(borne.mT) > rounding).any(1) & is_convex(hessian, local.x.dtype)
        if flat.any():  # an objective may be at its own least along them, with a slope of 0
            noise = torch.randn(y.shape[1], generator=make_generator("flat")).to(y)
            forced = through(jacobian, (ridge * noise)[..., None])[..., 0]
            along = torch.linalg.solve_ex(
                system, torch.nn.functional.pad(forced, (0, rows.shape[1]))
            )[0]
            along = along[:, : y.shape[1]]
            along = along / norm(along)[:, None].clamp_min(eps**0.125)  # else it is only rounding
            moved = y + _INWARD * (1 + y.abs().amax(1, True)) * along
            unique &= same_objectives(self.oracle, local.x, y, moved, right_side)
        indirect = choose_rows(unique & ~found.infeasible, indirect, torch.zeros_like(indirect))
        return indirect, unique | found.infeasible
