"""The kind for a short y with polyhedral sets or smooth constraints, and a regular Jacobian.

Sequential quadratic programming runs on all points at once, on their device, and takes one step for
a quadratic. Each program is solved through its dual, from the rows that bind at the guess of y. The
problem's own functions then confirm the solution. Whatever this cannot settle, such as a flat loss
or limits that no y meets, goes to a more general kind.
"""

import copy
from dataclasses import dataclass

import torch
from torch import Tensor

from gmoba_torch.core.devices import widest_float
from gmoba_torch.core.rows import norm, ratio
from gmoba_torch.derivatives.linearization import Linearization, adjoint_products
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.sparsity import probe_vector
from gmoba_torch.lower.base import Adjoints, Solution, Solver, System
from gmoba_torch.lower.complementarity import Block, complementary
from gmoba_torch.lower.conditions import is_quadratic
from gmoba_torch.lower.dense import Dense
from gmoba_torch.lower.epigraph import Epigraph, multipliers_of, stacked_products
from gmoba_torch.lower.factors import DenseFactors
from gmoba_torch.lower.programs import Programs

_LONGEST, _MOST_ROWS = 128, 512
_STEPS = 30
_LEAST_PIVOT = 1e-4  # of the equilibrated factor; below it, the dual loses too many digits
_FAR = 1e5  # times y's size: the same for a step that ignores the constraints
_ROUNDING = 200  # times eps: what a product through autograd may lose


def _times(vectors: Tensor, matrices: Tensor) -> Tensor:
    """Rows [points, n] or [points, count, n] times each one's matrix, or times one for all."""
    if len(matrices) == 1:
        return vectors @ matrices[0]
    return vectors @ matrices if vectors.ndim == 3 else (vectors[:, None] @ matrices)[:, 0]


class _Matrices:
    """H = ∂G/∂y and the constraints' Jacobian A, for each point or once for all.

    With H⁻¹ = C·D, the dual has the ``rows`` A·C and the ``images`` A·Dᵀ, each over its ``units``.
    For a loss, C = Dᵀ comes from Cholesky's factor.
    """

    def __init__(self, local: Linearization) -> None:
        size, wide = local.y.shape[1], widest_float(local.y.device)
        eye = torch.eye(size, dtype=local.y.dtype, device=local.y.device)
        whole = stacked_products(local, eye).transpose(0, 1).to(wide)
        whole = whole[:1] if (whole == whole[0]).all() else whole
        self.probe = eye.new_tensor(probe_vector(size))
        self._image, sizes = self.probe.to(wide) @ whole, self.probe.to(wide) @ whole.abs()
        self._allowed = _ROUNDING * torch.finfo(eye.dtype).eps * sizes
        self.jacobian, eye = whole[..., size:].mT, eye.to(wide).expand(len(whole), -1, -1)
        factors = DenseFactors.of(whole[..., :size], symmetric=local.has_loss)
        self.softest = norm(whole[..., :size]).amin(1)
        pivots = factors.factor.diagonal(dim1=1, dim2=2).abs()
        self.regular = bool((factors.regular[:, None] & (pivots > _LEAST_PIVOT)).all())
        if local.has_loss:
            inverse = torch.linalg.solve_triangular(factors.factor, eye, upper=False)
            self.first = self.second = (inverse * factors.left).mT  # C, and Dᵀ
        else:
            self.first, self.second = eye, factors.solve(eye)
        rows, images = self.jacobian @ self.first, self.jacobian @ self.second
        self.lengths, units = norm(self.jacobian), (norm(rows) * norm(images)).sqrt()
        self.units = units.where(units > 0, 1.0)
        self.rows = rows / self.units[..., None]
        self.images = self.rows if local.has_loss else images / self.units[..., None]
        self.bounds = self.jacobian * ((self.jacobian != 0).sum(2, keepdim=True) == 1)
        unit = ratio(self.jacobian[0], self.lengths[0, :, None])
        self.opposed = (unit @ unit.T < 1e-12 - 1).triu().nonzero().unbind(1)

    def take(self, index: Tensor) -> "_Matrices":
        """Those of the points at ``index``."""
        if len(self.rows) == 1:
            return self
        taken, made = copy.copy(self), dict[int, Tensor]()
        for name, value in vars(self).items():
            if isinstance(value, Tensor) and name != "probe":  # each once, as some are the same
                made[id(value)] = made[id(value)] if id(value) in made else value[index]
                setattr(taken, name, made[id(value)])
        return taken

    def hold_at(self, local: Linearization) -> bool:
        """Whether one product confirms them at these points."""
        if len(self._image) not in (1, len(local.y)):
            return False
        image = stacked_products(local, self.probe[None])[0]
        return bool(((image - self._image).abs() <= self._allowed).all())


class ActiveSets(Solver):
    """The kind that is tried first on a small problem with kinks."""

    neighbours, precision, iterative = 8, 2e-11, False

    def __init__(self, general: Solver, quadratic: bool, constant: _Matrices | None) -> None:
        self.general, self.quadratic, self.constant = general, quadratic, constant
        self._read: tuple[Oracle, Tensor, _Matrices] | None = None  # for a stack's members

    @classmethod
    def suiting(cls, oracle: Oracle) -> Solver | None:
        term, (x, y) = oracle.lower_term, oracle.start
        if y.shape[1] > _LONGEST or (term is not None and (term.has_l1 or not term.polyhedral)):
            return None
        local = Epigraph(oracle).start(oracle.terms.project(x), y)
        if not 0 < local.lower_limits.shape[1] <= _MOST_ROWS:
            return None
        quadratic, matrices = is_quadratic(oracle), _Matrices(local)
        if quadratic and not matrices.regular:
            return None
        general = Programs.suiting(oracle) or Dense.suiting(oracle)
        constant = quadratic and is_quadratic(oracle, for_all_x=True)
        return cls(general, quadratic, matrices if constant else None)

    def _known(self, oracle: Oracle, x: Tensor, y: Tensor) -> _Matrices | None:
        """The matrices, if x and y do not change them. Each member of a stack is read once."""
        if self.constant is None or (members := oracle.members_of(x)) is None:
            return self.constant
        read = self._read
        if read is None or read[0] is not oracle or not torch.isin(members, read[1]).all():
            present = members.unique()
            rows = (members == present[:, None]).int().argmax(1)
            local = Epigraph(oracle).start(x[rows], y[rows])
            own = self.constant if self.constant.hold_at(local) else _Matrices(local)
            read = self._read = oracle, present, own
        return read[2].take(torch.searchsorted(read[1], members))

    def solve(self, oracle: Oracle, x: Tensor, y: Tensor, reduction: Tensor | None) -> Solution:
        epigraph = Epigraph(oracle)
        local, matrices = epigraph.start(x, y), self._known(oracle, x, y)
        going = torch.ones_like(y[:, 0], dtype=torch.bool)
        for number in range(_STEPS):
            if matrices is None or (number and not matrices.hold_at(local)):
                matrices = _Matrices(local)
            if not matrices.regular:
                break
            program = _Program(local, matrices)
            if number and not (going := ~program.is_solved()).any():
                users = multipliers_of(local).detach()[:, : oracle.lower_limits]
                system = _Rows(local, matrices, program.binding, oracle.lower_limits)
                return Solution(local.y.detach(), ~going, system, users, going)
            if (found := program.solution(going)) is None:
                break
            local, shares = epigraph.searched(
                local, *found, going & (self.quadratic and not number)
            )
            if not shares.all():
                break
        return self.general.solve(oracle, x, y, reduction)


class _Program:
    """The quadratic program at a linearization. Of two rows [h, −h], the first stands for both."""

    def __init__(self, local: Linearization, matrices: _Matrices) -> None:
        self.matrices, self.like = matrices, local.y
        parts = local.y, local.residual, local.lower_limits, multipliers_of(local)
        self.y, self.residual, self.limits, self.multipliers = (
            part.detach().to(matrices.rows.dtype) for part in parts
        )
        self.accuracy = max(1e-10, 50 * torch.finfo(local.y.dtype).eps)
        self.size = self.y.abs().amax(1, True)
        self.distances = self.limits / matrices.lengths.where(matrices.lengths > 0, torch.inf)
        self.equal = self.repeated = torch.zeros_like(self.limits, dtype=torch.bool)
        if len((pairs := matrices.opposed)[0]):
            one, other = (self.distances[:, rows] for rows in pairs)
            self.tied = (one + other).abs() <= self.accuracy * (self.size + one.abs())
            self.equal, self.repeated = (
                torch.zeros_like(self.limits).index_add_(1, rows, self.tied.to(one)) > 0
                for rows in pairs
            )
            self.equal = self.equal & ~self.repeated
        self.binding = ((self.multipliers > 0) | self.equal) & ~self.repeated

    def is_solved(self) -> Tensor:
        """Where the problem's own values meet the optimality conditions."""
        own = self.matrices
        forces = _times(self.multipliers, own.jacobian)
        halves = _times(torch.stack([self.residual, forces], 1), own.second)
        step, pull = _times(halves, own.first.mT).abs().amax(2, True).unbind(1)
        size = self.size + 1e-3 * pull + 1e-5
        excess = self.distances.where(~self.binding, self.distances.abs()).amax(1, True)
        # Beside a bound at which f is steep, a tiny step may hide a long way.
        balanced = norm(self.residual) <= self.accuracy**0.5 * (
            norm(forces) + own.softest * size[:, 0]
        )
        return (step.maximum(excess) <= self.accuracy * size)[:, 0] & balanced

    def solution(self, going: Tensor) -> tuple[Tensor, Tensor] | None:
        """The next y and multipliers; unchanged where it is not ``going``. None if one fails."""
        own, present = self.matrices, self.matrices.lengths > 0
        free = -_times(self.residual - _times(self.multipliers, own.jacobian), own.second)
        excess = self.limits / own.units + _times(free, own.rows.mT)
        guess = self.binding | (self.distances >= -self.accuracy * self.size)
        if not excess.isfinite().all():
            return None
        excess = excess.where(present & ~self.repeated, -torch.inf)
        scaled, solved = complementary(own.rows, own.images, excess, guess, self.equal)
        both = _times(torch.stack([free - _times(scaled, own.images), free], 1), own.first.mT)
        move, multipliers = both[:, 0], scaled / own.units
        if not (solved & (norm(both[:, 1]) <= _FAR * (1 + norm(self.y + move)))).all():
            return None
        # An entry ends exactly on its bound.
        held = (scaled != 0).to(move)
        weight = _times(held, own.bounds.square())
        move = move.where(weight == 0, -_times(held * self.limits, own.bounds) / weight)
        if len((pairs := own.opposed)[0]):
            ratios = own.lengths[:, pairs[0]] / own.lengths[:, pairs[1]]
            twins = torch.zeros_like(held).index_add_(1, pairs[0], self.tied.to(held))[:, pairs[0]]
            pushed = (-multipliers[:, pairs[0]]).clamp_min(0) * ratios * ratio(self.tied, twins)
            multipliers = multipliers.clamp_min(0).index_add_(1, pairs[1], pushed)
        multipliers = multipliers.where(going[:, None], self.multipliers)
        return (self.y + move * going[:, None]).to(self.like), multipliers.to(self.like)


@dataclass
class _Rows(System):
    """The optimality conditions with the ``binding`` rows held fixed, through the same dual."""

    local: Linearization
    matrices: _Matrices
    binding: Tensor
    count: int  # of the user's own rows

    def solve_transposed(self, rhs: Tensor, guess: Tensor | None = None) -> Adjoints:
        own = self.matrices
        block, slopes = (
            Block(own.rows, own.images, self.binding),
            _times(rhs.to(own.rows), own.first),
        )
        forces = block.solve(slopes @ block.images.mT, transposed=True)
        left = slopes - forces @ block.rows
        # Where the rows hold y still, only rounding is left.
        left *= norm(left)[..., None] > ActiveSets.precision * norm(slopes)[..., None]
        v = torch.cat([_times(left, own.second.mT), block.spread(forces) / own.units[:, None]], 2)
        sound = torch.ones_like(self.binding[:, 0])
        return Adjoints(v.to(rhs), sound, sound)

    def x_products(self, v: Tensor) -> Tensor:
        conditions = torch.cat([self.local.residual, self.local.lower_limits], 1)
        return adjoint_products(conditions, v, self.local.x)

    def limit_slopes(self) -> Tensor:
        return self.matrices.lengths[:, : self.count].to(self.local.y).expand(len(self.binding), -1)
