"""A lower level with polyhedral terms as a smooth program, and what its SQP methods share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from gmoba_torch.core.budget import Tally
from gmoba_torch.core.rows import choose_rows, dot, norm
from gmoba_torch.derivatives.linearization import Linearization, for_each_seed, pull_back
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.sparsity import Operator
from gmoba_torch.lower.newton import HALVES, line_search

_MERIT = 2.0  # times the multipliers, as an exact penalty must exceed them


@dataclass
class Epigraph:
    """The lower level as a smooth program in z, for a ``Linearization``.

    z is y, followed by a bound t ≥ |y − centre| for each entry if the lower term has an L1 norm.
    The inequalities are the user's, then the term's sets, and then those of t.
    """

    oracle: Oracle
    _read: tuple[Tensor, tuple[Tensor, ...]] | None = None  # the last x, and its norm

    def at(self, x: Tensor, z: Tensor, multipliers: Tensor) -> Linearization:
        return Linearization(self, x, z, multipliers.detach().requires_grad_())

    def start(self, x: Tensor, y: Tensor) -> Linearization:
        """At the z for this y, with multipliers of 0."""
        if (l1 := self.l1(x.detach(), y)) is not None:
            y = torch.cat([y, (y - l1[1]).abs() * (l1[0] > 0)], 1)
        local = Linearization(self, x, y)
        local.multipliers = torch.zeros_like(local.lower_limits).requires_grad_()
        return local

    def l1(self, x: Tensor, y: Tensor) -> tuple[Tensor, ...] | None:
        """The norm's weights and centres, each [points, ny]."""
        term = self.oracle.lower_term
        if term is None or not term.has_l1:
            return None
        if self._read is None or self._read[0] is not x:
            self._read = x, term.constants(x, y).unbind(1)[:2]
        return self._read[1]

    @property
    def tally(self) -> Tally:
        return self.oracle.tally

    def lower(self, x: Tensor, z: Tensor) -> Tensor:
        y, t = z.tensor_split([self.oracle.y_layout.size], 1)
        value = self.oracle.lower(x, y)
        if (l1 := self.l1(x, y)) is None:
            return value
        # An entry with no weight is free, and its t is held at 0.
        if self.oracle.equation:
            return torch.cat([value, torch.where(l1[0] == 0, 2 * t, l1[0])], 1)
        return value + torch.where(l1[0] == 0, t.square(), l1[0] * t).sum(1)

    def constraints(self, name: str, x: Tensor, z: Tensor) -> Tensor:
        y, t = z.tensor_split([self.oracle.y_layout.size], 1)
        parts = [self.oracle.constraints(name, x, y)]
        if self.oracle.lower_term is not None:
            parts.append(self.oracle.lower_term.inequalities(x, y))
        if (l1 := self.l1(x, y)) is not None:
            parts += [(sign * (y - l1[1]) - t).where(l1[0] != 0, -1.0) for sign in (1, -1)]
        return torch.cat(parts, 1) if len(parts) > 1 else parts[0]

    def searched(
        self, old: Linearization, goal: Tensor, multipliers: Tensor, exempt: Tensor
    ) -> tuple[Linearization, Tensor]:
        """A step toward ``goal`` that lowers an exact penalty function, and its shares [points].

        For an equation, the residual at the new multipliers takes the loss's place. The ``exempt``
        points need only a finite residual.
        """
        weights, start = _MERIT * multipliers, old.y.detach()

        def merit(local: Linearization) -> Tensor:
            value = local.lower_value
            value = value if old.has_loss else norm(local.lower_gradient) * norm(goal - start)
            return value + dot(weights, local.lower_limits.detach().clamp_min(0))

        if checked := not exempt.all():
            before = merit(old if old.has_loss else self.at(old.x, start, multipliers))
            size = before.abs() + dot(weights, old.lower_limits.detach().abs())
            size += (norm(old.lower_gradient) + norm(multipliers)) * norm(goal)
            allowed = before + torch.finfo(start.dtype).eps ** 0.75 * size

        def attempt(share: Tensor) -> tuple[Linearization, Tensor]:
            z = choose_rows(share == 1, goal, start.lerp(goal, share[:, None]))
            local = self.at(old.x, z, multipliers)
            better = (merit(local) <= allowed) | exempt if checked else exempt
            return local, (better & local.residual.isfinite().all(1)) | (goal == start).all(1)

        return line_search(attempt, torch.ones_like(start[:, 0]), HALVES)[:2]


def multipliers_of(local: Linearization) -> Tensor:
    assert local.multipliers is not None
    return local.multipliers


def _each(local: Linearization, function: Callable[[Tensor], Tensor], seeds: Tensor) -> Tensor:
    local.levels.tally.count(len(seeds) * len(local.y))
    seeds = seeds.to(local.y.dtype).to(local.y.device)
    return for_each_seed(lambda seed: function(seed.expand(len(local.y), -1)), seeds)


def stacked_products(local: Linearization, seeds: Tensor) -> Tensor:
    """Jᵀ above the inequalities' Jacobian, times seeds [count, size]: [count, points, rows]."""
    residual, inputs = local.residual, [local.y, multipliers_of(local)]
    return _each(local, lambda seed: torch.cat([*pull_back([residual], [seed], inputs)], 1), seeds)


def stacked_operator(local: Linearization) -> Operator:
    """The same matrix, with its products from both sides."""
    (points, size), count = local.y.shape, local.lower_limits.shape[1]
    outputs = [local.residual, local.lower_limits]

    def transposed(seed: Tensor) -> Tensor:
        seeds = seed.split([size, count], 1)
        if local.has_loss:
            return pull_back(outputs, seeds, [local.y])[0]
        return (
            local.product(seeds[0][:, None])[:, 0] + pull_back(outputs[1:], seeds[1:], [local.y])[0]
        )

    products = partial(stacked_products, local), partial(_each, local, transposed)
    return Operator(*products, (size + count, size), points)
