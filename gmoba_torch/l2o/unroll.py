"""The unrolled network: K steps of gMOBA as layers, whose step sizes are learnt.

Each ``layer`` updates x, y and the adjoint v once, with the solver's own derivatives. Its
parameters are a few numbers, so one network serves any size of x and y. They multiply base steps
(α, β, η), which come from the curvature of the training's problems. On a stiffer or softer problem,
``pace`` scales those to match. Training descends an ``output_loss`` at the last layer.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from operator import truediv
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from gmoba_torch.core.devices import within_widest_float
from gmoba_torch.core.errors import InputError, require_number
from gmoba_torch.core.rows import Rows, dot, mix, norm
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower import Guess, lower_level
from gmoba_torch.lower.spectral import largest_lower_curvature, worst_curvatures

# Training lengthens (α, β, η) by up to these shares, so the network bears so much more stiffness.
MARGINS = (0.4, 0.05, 0.05)
# Problems whose sizes, curvature and slope agree within these factors take the same steps.
_ALIKE = (1.0, 1.0, 1.1, 1.4)


@dataclass(frozen=True, eq=False)
class Iterate(Rows):
    x: Tensor  # [points, nx]
    y: Tensor  # [points, ny]
    v: Tensor  # the one adjoint, [points, ny]
    preference: Tensor  # [points, m]


def layer(
    oracle: Oracle,
    carried: Sequence[Tensor],
    weights: Tensor,
    steps: Tensor,
    inertia: Tensor | None,
    differentiable: bool,
) -> tuple[Tensor, ...]:
    """One update of u = x, y and v with the weights λ [points, m], along the directions

        d_x = Σ λ_i (∇_x F_i − ∇²_xy f·v),   d_y = ∇_y f,   d_v = ∇²_yy f·v − Σ λ_i ∇_y F_i
        u⁺  = u − step·(d + θ·(d − d⁻)) + momentum·(u − u⁻)

    x then goes through the prox of α·Σ λ_i g_i and X. Extrapolating by θ offsets y's and v's lag.
    Where y*(x) has kinks, no such adjoint exists: y is solved, and d_x is the exact gradient.

    Args:
        carried: (x, y, v); after a layer with inertia, also their previous values and directions.
        steps: (α, β, η), as [3] or [points, 3].
        inertia: the momenta and the extrapolations θ, [2, 3]. The paper's layer has none.
    """
    now = carried[:3]
    if oracle.has_kinks:
        v = now[2].detach()
        guess = Guess(now[0].detach(), now[1].detach(), v[:, None].expand(-1, oracle.m, -1))
        exact, still = lower_level(oracle).respond(guess), torch.zeros_like(v)
        now, directions = (now[0], exact.y, v), (mix(weights, exact.gradients), still, still)
    else:
        local = oracle.at(now[0], now[1], differentiable=differentiable)
        for_x, for_v = local.weighted_directions(weights, now[2])
        directions = for_x, local.lower_gradient, for_v
    sizes = steps[..., None].unbind(-2)
    origins: Sequence[Tensor] = now
    headings: Sequence[Tensor] = directions
    if inertia is not None and len(carried) > 3:
        backward = (-inertia).flatten().unbind()
        mixed = list(map(torch.lerp, (*now, *directions), carried[3:], backward))
        origins, headings = mixed[:3], mixed[3:]
    x, y, v = (u - size * d for u, size, d in zip(origins, sizes, headings, strict=True))
    if oracle.terms:
        x = oracle.terms.prox(x, weights, sizes[0].abs().expand(len(x), 1))
    return (x, y, v) if inertia is None else (x, y, v, *now, *directions)


def checked_steps(steps: Sequence[float]) -> Tensor:
    if len(steps) != 3:
        raise InputError(f"steps must be (alpha, beta, eta), but got {steps!r}.")
    for name, step in zip(("alpha", "beta", "eta"), steps, strict=True):
        require_number(name, step)
    return torch.tensor(list(steps), dtype=torch.float64)


class UnrolledNetwork(nn.Module):
    """The layers' parameters, and their pass over flat rows. The recurrent kind has neither.

    Attributes:
        steps: the base steps (α, β, η).
        objective_scale: the units [m] in which a preference weighs the objectives.
        trained_on: the sizes, curvature, slope, α and β of the training's problems, if it estimated
            the base steps. They are then fitted to each problem anew.
    """

    steps: Tensor
    objective_scale: Tensor
    trained_on: list[float] | None = None

    def __init__(self, m: int, layers: int, kind: str, steps: Sequence[float], seed: int) -> None:
        super().__init__()
        self.objectives, self.layers, self.kind = m, int(layers), kind
        self.register_buffer("steps", checked_steps(steps))
        self.register_buffer("objective_scale", torch.ones(m, dtype=torch.float64))
        if kind in ("conditioned", "amortized"):
            # Parameters that all layers share let training move the whole schedule at once.
            self.shared = nn.Parameter(torch.zeros(3, 3, dtype=torch.float64))
            self.per_layer = nn.Parameter(self.shared.new_zeros(layers, 3, 3))
        elif kind == "paper":
            generator = torch.Generator().manual_seed(seed)
            noise = 0.1 * torch.randn(layers, m + 1, generator=generator, dtype=torch.float64)
            self.weight_logits = nn.Parameter(noise[:, 1:].clone())
            self.gamma = nn.Parameter(1 + noise[:, 0])

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        return super()._apply(within_widest_float(fn), recurse)

    @property
    def conditioned(self) -> bool:
        """Whether the network takes a preference."""
        return self.kind != "paper"

    def weights(self, preference: Tensor) -> Tensor:
        """The weights [points, m] that a preference stands for."""
        return preference / self.objective_scale.to(preference)

    def even_weights(self) -> Tensor:
        """The weights [m] that give every scaled objective an equal share."""
        return 1 / (self.objectives * self.objective_scale)

    def _schedule(self) -> tuple[Tensor, Tensor]:
        """Steps [layers, 3], then inertia [layers, 2, 3] or weights [layers, m]."""
        if not self.conditioned:
            return self.gamma[:, None] * self.steps, self.weight_logits.softmax(1)
        log_steps, momenta, thetas = (self.per_layer + 0.2 * self.shared).unbind(1)
        return self.steps * log_steps.exp(), torch.stack([0.18 + 0.3 * momenta, 0.5 * thetas], 1)

    def unroll(
        self,
        oracle: Oracle,
        start: Iterate,
        *,
        differentiable: bool = False,
        recompute: bool = False,
        first_draw: int = 0,
        pace: Tensor | None = None,
    ) -> Iterate:
        """Run all layers on flat rows. Layer k sees minibatch ``first_draw + k``.

        With ``recompute``, only every √K-th layer's input is kept for the backward pass.
        ``pace`` [points, 3] multiplies each point's steps.
        """
        steps, extra = (t.to(start.x) for t in self._schedule())
        steps = steps if pace is None else steps[:, None] * pace

        def run(layers: range, steps: Tensor, extra: Tensor, *rows: Tensor) -> tuple[Tensor, ...]:
            # Under recomputation, the first pass has gradients off and needs no graph.
            keep_graph = differentiable and torch.is_grad_enabled()
            if not keep_graph:
                steps, extra, rows = steps.detach(), extra.detach(), tuple(map(Tensor.detach, rows))
            with torch.enable_grad():
                for k in layers:
                    if self.conditioned:
                        weights, inertia = self.weights(start.preference), extra[k]
                    else:
                        weights, inertia = extra[k].expand(len(start), -1), None
                    batch = oracle.drawing(first_draw + k)
                    rows = layer(batch, rows, weights, steps[k], inertia, keep_graph)
            return rows

        rows: tuple[Tensor, ...] = (start.x, start.y, start.v)
        if recompute and differentiable:
            stretch = math.isqrt(self.layers)
            for first in range(0, self.layers, stretch):
                layers = range(first, min(first + stretch, self.layers))
                # Only the reentrant form allows autograd.grad inside the recomputed function.
                rows = checkpoint(run, layers, steps, extra, *rows, use_reentrant=True)
        else:
            rows = run(range(self.layers), steps, extra, *rows)
        return start.replace(x=rows[0], y=rows[1], v=rows[2])

    def calibrate(self, problems: Sequence[tuple[Oracle, Tensor, Tensor]]) -> None:
        """Set ``trained_on`` to the median over these problems, each at its first x and y."""
        rows = [_signature(*problem) + self._stable_steps(*problem) for problem in problems]
        self.trained_on = torch.tensor(rows, dtype=torch.float64).median(0).values.tolist()

    def _stable_steps(self, oracle: Oracle, x: Tensor, y: Tensor) -> list[float]:
        curvature = worst_curvatures(oracle, x[:1], y[:1], self.even_weights().to(x)[None])
        return [float(step) for step in curvature.steps(x[:1])]

    def pace(self, oracle: Oracle, x: Tensor, y: Tensor) -> Tensor | None:
        """The factors [1, 3] on the base steps; None for a problem like those of training."""
        if self.trained_on is None or x.is_meta:
            return None
        pairs = zip(_signature(oracle, x, y), self.trained_on, _ALIKE, strict=False)
        if all(now <= most * then and then <= most * now for now, then, most in pairs):
            return None
        alpha, beta = map(truediv, self._stable_steps(oracle, x, y), self.trained_on[-2:])
        wanted, spare = x.new_tensor([[alpha, beta, beta]]).nan_to_num(1), 1 + x.new_tensor(MARGINS)
        # The learnt schedule is at its best unchanged, so only what exceeds the margins counts.
        return torch.ones_like(wanted).clamp(wanted / spare, wanted * spare)


def _signature(oracle: Oracle, x: Tensor, y: Tensor) -> list[float]:
    """The sizes of x and y, and f's curvature and the objectives' slope at the first row."""
    x, y = x[:1], y[:1]
    slope = norm(torch.cat(oracle.at(x, y).upper_gradients(), dim=2)).mean()
    return [x.shape[1], y.shape[1], float(largest_lower_curvature(oracle, x, y)), float(slope)]


LOSSES = ("L1", "L2", "L3", "L4", "residual")


def output_loss(
    name: str,
    oracle: Oracle,
    end: Iterate,
    weights: Tensor,
    leverage: Sequence[float],
    *,
    differentiable: bool,
) -> Tensor:
    """The loss [points] at the last layer's (x, y, v), for weights p [points, m].

    With Φ_i = F_i(x, y) + g_i(x):

        L1 = Σ p_i Φ_i     L2 = L1 + f     L3 = max_i Φ_i     L4 = L3 + f

    "residual" is the logarithm of the length of a step of size 1 in (x, y, v), with y's and v's
    parts times their ``leverage``. Unlike the others, it cannot be lowered by leaving y unsolved.
    """
    local = oracle.at(end.x, end.y, differentiable=differentiable)
    if name == "residual":
        for_x, for_v = local.weighted_directions(weights, end.v)
        if oracle.terms:
            for_x = end.x - oracle.terms.prox(end.x - for_x, weights, torch.ones_like(for_x[:, :1]))
        step = torch.cat([for_x, leverage[0] * local.lower_gradient, leverage[1] * for_v], dim=1)
        squared = step.square().sum(1)
        return (squared + torch.finfo(squared.dtype).eps ** 2).log() / 2
    values = local.objectives + oracle.terms.values(end.x)
    loss = dot(weights, values) if name in ("L1", "L2") else values.amax(1)
    return loss + local.lower_value if name in ("L2", "L4") else loss
