"""y's pull on x without second derivatives, from two copies that see the same batches.

y trains on f, and its twin w on f + σ·F. As σ falls, (y − w)/σ tends to gMOBA's adjoint, and

    ∇_x F(x, w) + (∇_x f(x, w) − ∇_x f(x, y))/σ

to the hypergradient of F. This is the value-function penalty of BOME and F²SA. σ is as small as
the training's noise allows: F's push on w must stand out from the jitter of f's gradient.
"""

import copy
import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils._pytree import tree_map_only

from gmoba_torch.lower.trained import optimized

UPPER_EVERY = 3  # steps that one gradient of F serves, as F is often the dearer loss
REVIEW_EVERY = 40 * UPPER_EVERY  # long enough for w to respond, and too short to drift apart
_FORCE = 4.0  # F's part of the twin's gradient, in units of that jitter
_LEAST_JITTER = 1e-3  # of f's steepest gradient, so that the push stays above rounding
_LEAST_PUSH = 0.3  # of F's steepest gradient, so that σ stays finite as that vanishes
_OVERSHOOT, _LEAST_FORCE = -0.3, 0.01  # successive pushes with such a cosine show too large a σ
_SETTLED = 0.7  # a twin whose adjoint equation has this share of its first residual is kept


class Twins:
    """Steers the optimizer of w beside that of y."""

    def __init__(self, plain: Optimizer, twin: Optimizer) -> None:
        self.plain, self.twin = plain, twin
        self.push: list[Tensor | None] = []  # ∇_y F, for each parameter
        self.earlier: list[Tensor | None] = []  # ∇_y f in the step before a review
        self.penalty, self.force = 1.0, _FORCE  # σ, and its size beside the jitter
        self.steepest = [0.0, 0.0]  # of f and of F
        self.steps = 0
        self.settled = False

    @property
    def needs_push(self) -> bool:
        return self.steps % UPPER_EVERY == 0

    def _pairs(self) -> list[tuple[Tensor, Tensor]]:
        return list(zip(optimized(self.plain), optimized(self.twin), strict=True))

    @torch.no_grad()
    def prepare(self) -> None:
        """With f's gradients on y and w: give w the push, and y's scheduled settings."""
        for mine, theirs in zip(self.plain.param_groups, self.twin.param_groups, strict=True):
            theirs.update({k: v for k, v in mine.items() if k not in ("params", "param_names")})
        slopes = [y.grad for y in optimized(self.plain)]
        if self.steps % REVIEW_EVERY == 0 or self.steps == 1:
            self._renew_penalty(slopes)
        self.add_push()
        if (self.steps + 1) % REVIEW_EVERY == 0 or self.steps == 0:
            self.earlier = [slope if slope is None else slope.clone() for slope in slopes]
            residual = _distance([w.grad for w in optimized(self.twin)], slopes)
            self.settled = self.steps > 0 and residual < _SETTLED * self.penalty * _length(
                self.push
            )

    def take_push(self) -> None:
        """Keep F's gradient, which lies on w."""
        old, self.push = (
            self.push,
            [w.grad if w.grad is None else w.grad.clone() for w in optimized(self.twin)],
        )
        if self.steps % REVIEW_EVERY and self.force > _LEAST_FORCE:
            a, b, apart = _length(old), _length(self.push), _distance(old, self.push)
            if a * a + b * b - apart * apart < 2 * _OVERSHOOT * a * b:
                self.force, self.penalty = self.force / 2, self.penalty / 2

    def add_push(self) -> None:
        for w, push in zip(optimized(self.twin), self.push, strict=True):
            # F must not train a part that f leaves alone, nor make a sparse gradient dense.
            if w.grad is not None and push is not None:
                if w.grad.is_sparse and not push.is_sparse:
                    push = push.to_sparse(w.grad.sparse_dim())
                w.grad = torch.add(w.grad, push, alpha=self.penalty)

    def _renew_penalty(self, slopes: list[Tensor | None]) -> None:
        self.steepest = list(map(max, self.steepest, map(_length, (slopes, self.push))))
        jitter = max(_distance(slopes, self.earlier), _LEAST_JITTER * self.steepest[0])
        push = max(_length(self.push), _LEAST_PUSH * self.steepest[1])
        if not self.settled and push > 0 and 0 < jitter / push < math.inf:
            self.penalty = self.force * jitter / push
        self.earlier = []

    @torch.no_grad()
    def finish(self) -> bool:
        """After both have stepped: reset a twin that drifts to y, and say whether it was."""
        self.steps += 1
        if self.steps % REVIEW_EVERY or self.settled:
            return False
        for y, w in self._pairs():
            w.copy_(y)
            if y in self.plain.state:
                self.twin.state[w] = copy.deepcopy(self.plain.state[y])
        return True

    def state_dict(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("plain", "twin")}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        vars(self).update(stored)
        device = optimized(self.twin)[0].device
        self.push, self.earlier = tree_map_only(
            Tensor, lambda t: t.to(device), (self.push, self.earlier)
        )


def _distance(first: list[Tensor | None], second: list[Tensor | None]) -> float:
    pairs = zip(first, second, strict=False)
    return _length(a - b for a, b in pairs if a is not None and b is not None)


def _length(tensors: Iterable[Tensor | None]) -> float:
    """Of dense, sparse or sharded tensors laid end to end."""
    parts = [(t.coalesce().values() if t.is_sparse else t).norm() for t in tensors if t is not None]
    whole = [t.full_tensor() if hasattr(t, "full_tensor") else t for t in parts]
    return float(torch.stack(whole).norm()) if whole else 0.0
