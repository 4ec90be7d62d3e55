"""The lower level as a smooth program in z, with its matrices read by autograd and checked.

z is y, followed by a bound t ≥ |y − centre| for each entry if the lower term has an L1 norm. The
inequalities are the user's, then the term's sets, and then those of t.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gmoba_torch.core.rows import Array, as_array
from gmoba_torch.derivatives.linearization import for_each_seed, pull_back
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.sparsity import Operator, Pattern, nonzeros
from gmoba_torch.lower.programs.solver import QuadraticProgram

_ROUNDING = 200  # times eps: what a product through autograd may lose


def lifted(oracle: Oracle, x: Tensor, y: Tensor) -> Tensor:
    """z for this y."""
    term = oracle.lower_term
    if term is None or not term.has_l1:
        return y
    weights, centres = term.constants(x.detach(), y).unbind(1)[:2]
    return torch.cat([y, (y - centres).abs() * (weights > 0)], 1)


class Lagrangian:
    """f, the inequalities c and ∇_z (f + νᵀc) at some points, with their graph."""

    def __init__(self, oracle: Oracle, x: Tensor, z: Tensor, multipliers: Tensor | None) -> None:
        self.oracle, size, term = oracle, oracle.y_layout.size, oracle.lower_term
        self.x, self.z = (t.detach().requires_grad_() for t in (x, z))
        oracle.tally.count(len(x))
        y, t = self.z[:, :size], self.z[:, size:]
        self.value = oracle.lower(self.x, y)
        parts = [oracle.constraints("lower_constraints", self.x, y)]
        if term is not None:
            parts.append(term.inequalities(self.x, y))
        if term is not None and term.has_l1:
            weights, centres = term.constants(self.x, y).unbind(1)[:2]
            # An entry with no weight is free, and its t is held at 0.
            self.value = self.value + torch.where(weights == 0, t.square(), weights * t).sum(1)
            parts += [(sign * (y - centres) - t).where(weights != 0, -1.0) for sign in (1, -1)]
        self.limits = torch.cat(parts, 1) if len(parts) > 1 else parts[0]
        multipliers = torch.zeros_like(self.limits) if multipliers is None else multipliers
        self.multipliers = multipliers.detach().requires_grad_()
        seeds = [torch.ones_like(self.value), self.multipliers]
        (self.slope,) = pull_back([self.value, self.limits], seeds, [self.z], create_graph=True)

    def operator(self) -> Operator:
        """The Hessian of the Lagrangian in z, stacked on the Jacobian of c."""
        (points, size), count = self.z.shape, self.limits.shape[1]

        def times(seed: Tensor) -> Tensor:
            inputs = [self.z, self.multipliers]
            return torch.cat([*pull_back([self.slope], [seed.expand(points, -1)], inputs)], 1)

        def transposed(seed: Tensor) -> Tensor:
            seeds = seed.expand(points, -1).split([size, count], 1)
            return pull_back([self.slope, self.limits], seeds, [self.z])[0]

        def counted(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
            def products(seeds: Tensor) -> Tensor:
                self.oracle.tally.count(len(seeds) * points)
                return for_each_seed(function, seeds.to(self.z.dtype).to(self.z.device))

            return products

        return Operator(counted(times), counted(transposed), (size + count, size), points)


@dataclass
class Reader:
    """Gives each point's program. It reads only where the one that it kept fails a check."""

    pattern: Pattern | None = None
    kept: QuadraticProgram | None = None
    _images: tuple[Array, Array] = field(init=False)  # of the probe, and what rounding allows

    def programs(self, local: Lagrangian) -> list[QuadraticProgram | None]:
        """None stands for a point whose matrices are not finite."""
        operator, eps = local.operator(), torch.finfo(local.z.dtype).eps
        size = operator.shape[1]
        seed = torch.from_numpy(1.5 + np.cos(np.arange(size) ** 1.5) / 2).to(local.z.dtype)
        true, probe = as_array(operator.times(seed[None])[0]), as_array(seed)

        def images(matrix: sparse.csr_array) -> tuple[Array, Array]:
            sizes = abs(matrix) @ probe
            return matrix @ probe, _ROUNDING * eps * (
                sizes + 1e-3 * sizes[:size].max() * (np.arange(len(sizes)) < size)
            )

        def fits(row: int, image: Array, allowed: Array) -> bool:
            return bool((np.abs(true[row] - image) <= allowed).all())

        finite = np.isfinite(true.sum(1))
        found = [
            self.kept if self.kept and fits(row, *self._images) else None
            for row in range(len(true))
        ]
        for searched in (self.pattern is None, True):
            if not (rows := [row for row, own in enumerate(found) if own is None and finite[row]]):
                break
            if searched:
                self._search(local, rows)
            assert self.pattern is not None
            values = self.pattern.read(operator)
            for row in rows:
                if self.kept and fits(row, *self._images):
                    found[row] = self.kept
                    continue
                matrix = self.pattern.matrix(values[row])
                # After a fresh search, a small mismatch can only be rounding.
                if np.isfinite(values[row]).all() and (fits(row, *images(matrix)) or searched):
                    found[row] = QuadraticProgram(matrix[:size], matrix[size:], eps)
                    self.kept, self._images = found[row], images(matrix)
            if searched and len(rows) == 1:
                break
        return found

    def _search(self, local: Lagrangian, rows: list[int]) -> None:
        """Widen the pattern by the entries at these points; at first, by those at one alone."""
        index = torch.tensor(rows[:1] if self.pattern is None else rows, device=local.z.device)
        own = Lagrangian(local.oracle, local.x[index], local.z[index], local.multipliers[index])
        entries = nonzeros(own.operator())
        self.pattern = Pattern(entries if self.pattern is None else entries + self.pattern.entries)
