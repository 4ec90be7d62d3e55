"""Gradients and Hessian-vector products at a batch of points.

Points do not interact, so one backward pass from the sum over points serves them all.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.devices import free_to_read
from gmoba_torch.core.errors import InputError
from gmoba_torch.derivatives.isolation import explaining

_ROWS_AT_ONCE = 512  # backward passes in one batch, which bounds their memory
_FEW_SEEDS = 4  # so few passes cost less one by one than vmap's own overhead


def pull_back(
    outputs: Sequence[Tensor],
    cotangents: Sequence[Tensor],
    inputs: Sequence[Tensor],
    *,
    create_graph: bool = False,
) -> Sequence[Tensor]:
    """Σ_k cotangent_kᵀ ∂output_k/∂input for each input; zero where nothing depends on it."""
    live = [pair for pair in zip(outputs, cotangents, strict=True) if pair[0].requires_grad]
    found: Sequence[Tensor | None] = [None] * len(inputs)
    if live:
        roots, seeds = zip(*live, strict=True)
        with explaining():
            found = torch.autograd.grad(
                roots,
                inputs,
                seeds,
                retain_graph=True,
                create_graph=create_graph,
                allow_unused=True,
            )
    return [torch.zeros_like(t) if g is None else g for g, t in zip(found, inputs, strict=True)]


def for_each_seed(
    function: Callable[[Tensor], Tensor], seeds: Tensor, most: int = _ROWS_AT_ONCE
) -> Tensor:
    """A backward pass for each of ``seeds`` [count, …], stacked; ``most`` of them in one batch."""
    if len(seeds) > _FEW_SEEDS:
        with suppress(RuntimeError, InputError):  # vmap cannot take this backward pass
            return torch.vmap(function, chunk_size=most if len(seeds) > most else None)(seeds)
    if len(seeds) == 1:
        return function(seeds[0])[None]
    return torch.stack([function(seed) for seed in seeds])


def transposed_products(
    outputs: Tensor, v: Tensor, *inputs: Tensor, most: int = _ROWS_AT_ONCE
) -> Tensor:
    """(∂outputs/∂inputs)ᵀv_k [points, k, their sizes together], for v [points, k, outputs]."""

    def product(seed: Tensor) -> Tensor:
        parts = pull_back([outputs], [seed], inputs)
        return parts[0] if len(parts) == 1 else torch.cat([*parts], 1)

    # Only contiguous seeds make a product with a shared matrix one GEMM under vmap.
    return for_each_seed(product, v.transpose(0, 1).contiguous(), most).transpose(0, 1)


def adjoint_products(outputs: Tensor, v: Tensor, *inputs: Tensor) -> Tensor:
    """``transposed_products``, which spares the pass of an objective that ignores y."""
    if not free_to_read(v) or (live := v.any(2).any(0)).all() or not live.any():
        return transposed_products(outputs, v, *inputs)
    found = transposed_products(outputs, v[:, live], *inputs)
    whole = found.new_zeros(*v.shape[:2], found.shape[2])
    return whole.index_copy_(1, live.nonzero()[:, 0], found)


def rows_of_jacobian(outputs: Tensor, *inputs: Tensor) -> Tensor:
    """∂outputs [points, k] / ∂inputs, each [points, size], as [points, k, their sizes together]."""
    points, count = outputs.shape
    if not (outputs.requires_grad and count):
        return outputs.new_zeros(points, count, sum(t.shape[1] for t in inputs))
    seeds = torch.eye(count, dtype=outputs.dtype, device=outputs.device).expand(points, -1, -1)
    return transposed_products(outputs, seeds, *inputs, most=max(1, _ROWS_AT_ONCE // points))


class Linearization:
    """Derivatives at x [points, nx] and y [points, ny]. Each level is evaluated at most once.

    Attributes:
        levels: an oracle, or whatever has its ``tally`` and those of ``lower``, ``upper`` and
            ``constraints`` that are asked for.
        x, y: the nodes from which every graph here starts.
        multipliers: λ [points, k] for the lower constraints c, or None to leave those out of G.
    """

    def __init__(
        self,
        levels: Any,
        x: Tensor,
        y: Tensor,
        multipliers: Tensor | None = None,
        *,
        differentiable: bool = False,
    ) -> None:
        self.levels, self.multipliers, self._differentiable = levels, multipliers, differentiable
        # Fresh nodes make these partial derivatives, even where y was computed from x.
        self.x, self.y = (
            t.view_as(t) if differentiable and t.requires_grad else t.detach().requires_grad_()
            for t in (x, y)
        )
        self._ones = x.new_ones(len(x))

    @cached_property
    def _upper(self) -> list[Tensor]:
        return self.levels.upper(self.x, self.y)

    @cached_property
    def _limits(self) -> Tensor:
        return self.levels.constraints("upper_constraints", self.x, self.y)

    @cached_property
    def _lower(self) -> Tensor:
        return self.levels.lower(self.x, self.y)

    @property
    def has_loss(self) -> bool:
        """Whether G is a gradient, so that J is symmetric. Otherwise ``lower`` gives G itself."""
        return self._lower.ndim == 1

    @cached_property
    def lower_limits(self) -> Tensor:
        """The lower constraints c [points, k], with their graph."""
        return self.levels.constraints("lower_constraints", self.x, self.y)

    @cached_property
    def residual(self) -> Tensor:
        """The optimality residual G = ∇_y (f + λᵀc) [points, ny], with its graph. An equation
        takes the place of ∇_y f."""
        self.levels.tally.count(len(self.x))
        outputs, seeds = ([self._lower], [self._ones]) if self.has_loss else ([], [])
        if self.multipliers is not None:
            outputs, seeds = [*outputs, self.lower_limits], [*seeds, self.multipliers]
        if not outputs:
            return self._lower
        gradient = pull_back(outputs, seeds, [self.y], create_graph=True)[0]
        return gradient if self.has_loss else self._lower + gradient

    @cached_property
    def limit_jacobians(self) -> Tensor:
        """∂c/∂y as [points, k, ny]."""
        self.levels.tally.count(self.lower_limits.numel())
        return rows_of_jacobian(self.lower_limits, self.y)

    def copies(self, row: int, count: int) -> "Linearization":
        """At ``count`` copies of one point."""
        x, y = (t[row].detach().repeat(count, 1) for t in (self.x, self.y))
        return Linearization(self.levels, x, y)

    def part(self, rows: slice) -> "Linearization":
        """At some of the points."""
        return Linearization(self.levels, self.x[rows].detach(), self.y[rows].detach())

    def _result(self, tensor: Tensor) -> Tensor:
        return tensor if self._differentiable else tensor.detach()

    def _pull(
        self, outputs: Sequence[Tensor], cotangents: Sequence[Tensor], evaluations: int = 1
    ) -> tuple[Tensor, Tensor]:
        self.levels.tally.count(evaluations * len(self.x))
        inputs = [self.x, self.y]
        for_x, for_y = pull_back(outputs, cotangents, inputs, create_graph=self._differentiable)
        return for_x, for_y

    @property
    def objectives(self) -> Tensor:
        """F_i as [points, m], without the g_i. Any upper constraints follow as further F_i."""
        return self._result(torch.column_stack([*self._upper, self._limits]))

    @property
    def lower_value(self) -> Tensor:
        """f as [points]. For an equation it is 0, or NaN where G is not finite."""
        return self._result(self._loss)

    @property
    def _loss(self) -> Tensor:
        return self._lower if self.has_loss else (0 * self._lower).sum(1)

    @property
    def lower_gradient(self) -> Tensor:
        """∇_y f as [points, ny]; with multipliers, the whole residual G."""
        return self._result(self.residual)

    def full_lower_gradient(self) -> tuple[Tensor, Tensor]:
        """∇_x f [points, nx] and ∇_y f [points, ny]."""
        return self._pull([self._loss], [self._ones])

    def upper_gradients(self) -> tuple[Tensor, Tensor]:
        """∇_x F_i [points, m, nx] and ∇_y F_i [points, m, ny]."""
        for_x, for_y = _stacked([self._pull([value], [self._ones]) for value in self._upper])
        if not self._limits.shape[1]:
            return for_x, for_y
        self.levels.tally.count(self._limits.numel())
        rows = rows_of_jacobian(self._limits, self.x, self.y)
        further = rows.split([for_x.shape[2], for_y.shape[2]], 2)
        return torch.cat([for_x, further[0]], 1), torch.cat([for_y, further[1]], 1)

    def transposed_product(self, v: Tensor) -> Tensor:
        """Jᵀv_k for J = ∂G/∂y and v of shape [points, k, ny]."""
        self.levels.tally.count(v.shape[0] * v.shape[1])
        return transposed_products(self.residual, v, self.y)

    def product(self, v: Tensor) -> Tensor:
        """J·v_k for v of shape [points, k, ny]."""
        if self.has_loss:
            return self.transposed_product(v)
        self.levels.tally.count(v.shape[0] * v.shape[1])
        image, seed = self._linear_in_seed
        return transposed_products(image, v, seed)

    @cached_property
    def _linear_in_seed(self) -> tuple[Tensor, Tensor]:
        """Jᵀw and w. A backward pass from the first to the second multiplies by J."""
        seed = torch.zeros_like(self.y).requires_grad_()
        return pull_back([self.residual], [seed], [self.y], create_graph=True)[0], seed

    def jacobians(self) -> Tensor:
        """J = ∂G/∂y as [points, ny, ny]. It costs one product for each entry of y."""
        self.levels.tally.count(self.y.numel())
        return rows_of_jacobian(self.residual, self.y)

    def second_products(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """∇²_xy f·v_k [points, k, nx] and ∇²_yy f·v_k [points, k, ny]."""
        return _stacked([self._pull([self.residual], [u]) for u in v.unbind(1)])

    def directions(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """gMOBA's directions for adjoints v [points, m, ny]; one backward pass per objective.

        d_φi = ∇_x F_i − ∇²_xy f·v_i, as [points, m, nx]
        d_vi = ∇²_yy f·v_i − ∇_y F_i, as [points, m, ny]
        """
        for_x, for_y = _stacked(
            [
                self._pull([value, self.residual], [self._ones, adjoint], 2)
                for value, adjoint in zip(
                    [*self._upper, *self._limits.unbind(1)], (-v).unbind(1), strict=True
                )
            ]
        )
        return for_x, -for_y

    def weighted_directions(self, weights: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """``directions`` for Σ_i weights_i·F_i with its one adjoint v [points, ny]."""
        outputs = [*self._upper, self.residual]
        for_x, for_y = self._pull(outputs, [*weights.unbind(1), -v], 2)
        return for_x, -for_y


def _stacked(pairs: Sequence[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    for_x, for_y = zip(*pairs, strict=True)
    return torch.stack(for_x, dim=1), torch.stack(for_y, dim=1)
