"""The indirect hypergradient without second derivatives, from two copies that see the same batches.

y trains on f, and its twin w on f + σ·F. As σ falls, (y − w)/σ tends to gMOBA's adjoint, and

    ∇_x F(x, w) + (∇_x f(x, w) − ∇_x f(x, y))/σ

to the hypergradient of F. This is the value-function penalty of BOME and F²SA. σ is as small as
the training's noise allows: F's gradient on w must stand out from the jitter of f's gradient.
"""

import copy
import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils._pytree import tree_map_only

from gmoba_torch.training.optimized import optimized

UPPER_EVERY = 3  # steps that one gradient of F serves, as F is often the dearer loss
REVIEW_EVERY = 40 * UPPER_EVERY  # long enough for w to respond, and too short to drift apart
_FORCE = 4.0  # F's part of the twin's gradient, in units of that jitter
_LEAST_JITTER = 1e-3  # of f's steepest gradient, so that the penalty stays above rounding
_AT_REST = 0.025  # stands in for the jitter while f's gradient has been exactly 0
_LEAST_SLOPE = 0.3  # of F's steepest gradient, so that σ stays finite as that vanishes
_OVERSHOOT, _LEAST_FORCE = -0.3, 0.01  # successive ∇F with such a cosine show too large a σ
_SQUARABLE = 1e15  # float32 can sum the squares of entries within this factor of 1
_SETTLED = 0.7  # a twin whose adjoint equation has this share of its first residual is kept
# The names in checkpoints, and the attributes that they stand for.
_STORED = {"push": "upper_gradient"} | {
    name: name for name in ("earlier", "penalty", "force", "steepest", "steps", "settled")
}


class Twins:
    """Steers the optimizer of w beside that of y."""

    def __init__(self, plain: Optimizer, twin: Optimizer) -> None:
        self.plain, self.twin = plain, twin
        self.upper_gradient: list[Tensor | None] = []  # ∇_y F, for each parameter
        self.earlier: list[Tensor | None] = []  # ∇_y f in the step before a review
        self.penalty, self.force = 1.0, _FORCE  # σ, and its size beside the jitter
        self.steepest = [0.0, 0.0]  # of f and of F
        self.steps = 0
        self.settled = False

    @property
    def needs_upper_gradient(self) -> bool:
        return self.steps % UPPER_EVERY == 0

    def _pairs(self) -> list[tuple[Tensor, Tensor]]:
        return list(zip(optimized(self.plain), optimized(self.twin), strict=True))

    def add_group(self, settings: dict[str, Any], ys: list[Tensor], ws: list[Tensor]) -> None:
        """Train further parameters. F's gradient reaches them when it is next taken."""
        self.plain.add_param_group({**settings, "params": ys})
        self.twin.add_param_group({**settings, "params": ws})
        self.upper_gradient += [None] * len(ws) if self.upper_gradient else []

    @torch.no_grad()
    def prepare(self) -> None:
        """With f's gradients on y and w: give w the penalty's gradient, and y's settings."""
        for mine, theirs in zip(self.plain.param_groups, self.twin.param_groups, strict=True):
            theirs.update({k: v for k, v in mine.items() if k not in ("params", "param_names")})
        slopes = [y.grad for y in optimized(self.plain)]
        if self.steps % REVIEW_EVERY == 0 or self.steps == 1:
            self._renew_penalty(slopes)
        self.add_penalty_gradient()
        if (self.steps + 1) % REVIEW_EVERY == 0 or self.steps == 0:
            self.earlier = [slope if slope is None else slope.clone() for slope in slopes]
            residual = _distance([w.grad for w in optimized(self.twin)], slopes)
            self.settled = self.steps > 0 and residual < _SETTLED * self.penalty * length(
                self.upper_gradient
            )

    def take_upper_gradient(self) -> None:
        """Keep F's gradient, which lies on w."""
        old, self.upper_gradient = (
            self.upper_gradient,
            [w.grad if w.grad is None else w.grad.clone() for w in optimized(self.twin)],
        )
        if self.steps % REVIEW_EVERY and self.force > _LEAST_FORCE:
            a, b, apart = (
                length(old),
                length(self.upper_gradient),
                _distance(old, self.upper_gradient),
            )
            if a * a + b * b - apart * apart < 2 * _OVERSHOOT * a * b:
                self.force, self.penalty = self.force / 2, self.penalty / 2

    def add_penalty_gradient(self) -> None:
        for w, extra in zip(optimized(self.twin), self.upper_gradient, strict=True):
            # F must not train a part that f leaves alone, nor make a sparse gradient dense.
            if w.grad is not None and extra is not None:
                if w.grad.is_sparse and not extra.is_sparse:
                    extra = extra.to_sparse(w.grad.sparse_dim())
                w.grad = torch.add(w.grad, extra, alpha=self.penalty)

    def _renew_penalty(self, slopes: list[Tensor | None]) -> None:
        self.steepest = list(map(max, self.steepest, map(length, (slopes, self.upper_gradient))))
        jitter = max(_distance(slopes, self.earlier), _LEAST_JITTER * self.steepest[0]) or _AT_REST
        slope = max(length(self.upper_gradient), _LEAST_SLOPE * self.steepest[1])
        if not self.settled and slope > 0 and 0 < jitter / slope < math.inf:
            self.penalty = self.force * jitter / slope
        self.earlier = []

    @torch.no_grad()
    def finish(self) -> bool:
        """After both have stepped: reset a twin that drifts to y, and say whether it was."""
        self.steps += 1
        if self.steps % REVIEW_EVERY or (
            self.settled and math.isfinite(length(optimized(self.twin)))
        ):
            return False
        for y, w in self._pairs():
            w.copy_(y)
            if y in self.plain.state:
                self.twin.state[w] = copy.deepcopy(self.plain.state[y])
        return True

    def state_dict(self) -> dict[str, Any]:
        return {stored: getattr(self, name) for stored, name in _STORED.items()}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        vars(self).update({name: stored[key] for key, name in _STORED.items()})
        device = optimized(self.twin)[0].device
        self.upper_gradient, self.earlier = tree_map_only(
            Tensor, lambda t: t.to(device), (self.upper_gradient, self.earlier)
        )


def _distance(first: list[Tensor | None], second: list[Tensor | None]) -> float:
    pairs = zip(first, second, strict=False)
    return length(a - b for a, b in pairs if a is not None and b is not None)


def length(tensors: Iterable[Tensor | None]) -> float:
    """Of dense, sparse or sharded tensors laid end to end, even where their squares overflow."""
    given = [t.coalesce().values() if t.is_sparse else t for t in tensors if t is not None]
    found = _norm(given, 2)
    if 1 / _SQUARABLE < found < _SQUARABLE:
        return found
    largest = _norm([t for t in given if t.numel()], math.inf)
    return largest * _norm([t / largest for t in given], 2) if 0 < largest < math.inf else largest


def _norm(tensors: list[Tensor], order: float) -> float:
    parts = [t.detach().norm(order) for t in tensors]
    whole = [t.full_tensor() if hasattr(t, "full_tensor") else t for t in parts]
    return float(torch.stack([t.to(whole[0].device) for t in whole]).norm(order)) if whole else 0.0
