"""The twin update: a hypergradient without second derivatives, from two copies of one model.

y trains on f, and its twin w on f + σ·F, on the same batches. As σ falls, (y − w)/σ tends to
gMOBA's adjoint, and

    ∇_x F(x, w) + (∇_x f(x, w) − ∇_x f(x, y))/σ

to the hypergradient of F. This is the value-function penalty of BOME and F²SA. σ is as small as
the training's noise allows: F's gradient on w must stand out from the jitter of f's gradient.

``solve`` and ``TwinOptimizer`` each compute ∇f for both models, and step their optimizers.
``Twins`` does the rest: the gradient of the ``Goals``, the penalty, and x's moves.
"""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils._pytree import tree_map_only

from gmoba_torch.core.rows import Rows, dot, norm, ratio
from gmoba_torch.derivatives.gradient_check import GradientCheck
from gmoba_torch.derivatives.isolation import graph_nodes
from gmoba_torch.derivatives.terms import NonsmoothTerms
from gmoba_torch.training.optimized import flattened, length, optimized

UPPER_EVERY = 3  # steps that one gradient of F serves, as F is often the dearer loss
REVIEW_EVERY = 40 * UPPER_EVERY  # long enough for w to respond, and too short to drift apart
_FORCE = 4.0  # F's part of the twin's gradient, in units of that jitter
_LEAST_JITTER = 1e-3  # of f's steepest gradient, so that the penalty stays above rounding
_AT_REST = 0.025  # stands in for the jitter while f's gradient has been exactly 0
_LEAST_SLOPE = 0.3  # of F's steepest gradient, so that σ stays finite as that vanishes
_OVERSHOOT, _LEAST_FORCE = -0.3, 0.01  # successive ∇F with such a cosine show too large a σ
_SETTLED = 0.7  # a twin whose adjoint equation has this share of its first residual is kept
# The names in checkpoints, and the attributes that they stand for.
_STORED = {"push": "upper_gradient"} | {
    name: name for name in ("earlier", "penalty", "force", "steepest", "steps", "settled")
}


_MEMORY = 0.9  # of the mean squares; short, as the gradients change with the training
_FLOOR = 1.0  # of the typical gradient: entries below it are noise, and move less
_AGREEMENT = 0.4  # the step changes by up to e to this, as successive moves agree or clash
_MOST_MULTIPLIER = 4.0  # noisy moves agree a little for long, and must not outgrow x's unit


@dataclass(frozen=True, eq=False)
class StepState(Rows):
    """The first three fields are [1, nx], and the next two [1]."""

    total: Tensor  # the sum of the gradients since the last move
    size: Tensor  # the running root mean square
    last_move: Tensor
    multiplier: Tensor  # the step, in units of the reach
    reversals: Tensor  # a fading count of moves that undid the one before
    gradients: int = 0
    moves: int = 0

    @classmethod
    def at(cls, x: Tensor) -> "StepState":
        zeros = torch.zeros_like(x)
        return cls(zeros, zeros, zeros, x.new_ones(1), x.new_zeros(1))

    def adding(self, gradient: Tensor) -> "StepState":
        return self.replace(total=self.total + gradient, gradients=self.gradients + 1)

    def move(
        self, terms: NonsmoothTerms, x: Tensor, weights: Tensor, reach: Tensor, lags: bool
    ) -> tuple[Tensor, "StepState"]:
        """A proximal RMSprop step on Σ weights_i·Φ_i, of about ``reach`` [1, nx] in each entry.

        Unless the gradient passes through y, and so ``lags`` behind x, steps may grow much longer.
        """
        gradient = self.total / self.gradients
        # In units of the reach, and apart from the objectives' size, squares stay within range.
        felt = gradient * ratio(reach, reach.amax())
        size = torch.hypot(self.size * _MEMORY**0.5, felt * (1 - _MEMORY) ** 0.5)
        corrected = size / (1 - _MEMORY ** (self.moves + 1)) ** 0.5
        typical = terms.fit_steps(corrected)
        typical = typical + _FLOOR * typical.mean()
        typical = torch.where(typical > 0, typical, weights.sum())
        step = terms.fit_steps(self.multiplier * reach * ratio(reach, reach.amax()) / typical)
        moved = terms.prox(x - step * gradient, weights, step)
        move = ratio(moved - x, reach)
        cosine = ratio(dot(move, self.last_move), norm(move) * norm(self.last_move))
        # Kesten's rule: reversals shorten the longest step, as y's lag can sustain a swing.
        reversals = _MEMORY * self.reversals + (-cosine).clamp_min(0)
        most = _MOST_MULTIPLIER ** (1 if lags else 2) / (1 + reversals) ** 2
        multiplier = torch.minimum(self.multiplier * (_AGREEMENT * cosine).exp(), most)
        total = torch.zeros_like(x)
        return moved, StepState(total, size, move, multiplier, reversals, 0, self.moves + 1)


# The goals are scaled as a GradScaler scales a loss, by powers of 2, which change no digit.
_LEAST_SCALE, _BACK_OFF, _TRIES = 2.0**6, 2.0**-6, 4


def _backward(total: Tensor, inputs: Sequence[Tensor]) -> None:
    total.backward(inputs=list(inputs))


@dataclass(frozen=True)
class Goals:
    """How to evaluate the F_i on the twin.

    Attributes:
        x: the leaves that hold x.
        values: gives the F_i with their graph, on the same batch at each call.
        weights, check: give λ [m] and the check of gradients, for m goals.
        others: any further tensors on which a backward pass may leave a gradient.
        backward: leaves a scalar's gradient on the given inputs.
    """

    x: Sequence[Tensor]
    values: Callable[[], Sequence[Tensor]]
    weights: Callable[[int], Tensor]
    check: Callable[[int], GradientCheck]
    others: Sequence[Tensor] = ()
    backward: Callable[[Tensor, Sequence[Tensor]], None] = _backward


class Twins:
    """Steers the optimizer of w beside that of y, and moves x."""

    def __init__(self, plain: Optimizer, twin: Optimizer) -> None:
        self.plain, self.twin = plain, twin
        self.upper_gradient: list[Tensor | None] = []  # ∇_y F, for each parameter
        self.earlier: list[Tensor | None] = []  # ∇_y f in the step before a review
        self.penalty, self.force = 1.0, _FORCE  # σ, and its size beside the jitter
        self.steepest = [0.0, 0.0]  # of f and of F
        self.steps = 0
        self.settled = False  # whether w − y has come near σ times the adjoint
        self.x_step: StepState | None = None
        self.direct: Tensor | None = None  # ∇_x F, until the step that uses it
        self.objectives: Tensor | None = None  # the twin's latest F_i

    @property
    def needs_goals(self) -> bool:
        return self.steps % UPPER_EVERY == 0 and self.direct is None

    def add_group(self, settings: dict[str, Any], ys: list[Tensor], ws: list[Tensor]) -> None:
        """Train further parameters. F's gradient reaches them when it is next taken."""
        self.plain.add_param_group({**settings, "params": ys})
        self.twin.add_param_group({**settings, "params": ws})
        self.upper_gradient += [None] * len(ws) if self.upper_gradient else []

    @torch.no_grad()
    def _prepare(self) -> None:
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
            first_residual = self.penalty * length(self.upper_gradient)
            self.settled = self.steps > 0 and residual < _SETTLED * first_residual

    def _take_upper_gradient(self) -> None:
        """Keep F's gradient, which lies on w. If it has swung back, σ is too large."""
        old = self.upper_gradient
        new = [w.grad if w.grad is None else w.grad.clone() for w in optimized(self.twin)]
        self.upper_gradient = new
        if self.steps % REVIEW_EVERY and self.force > _LEAST_FORCE:
            a, b, apart = length(old), length(new), _distance(old, new)
            if a * a + b * b - apart * apart < 2 * _OVERSHOOT * a * b:  # the law of cosines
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
    def _reset_if_drifting(self) -> bool:
        """Make a twin that has not settled a copy of y again, and say whether it was."""
        if self.settled and math.isfinite(length(optimized(self.twin))):
            return False
        for y, w in zip(optimized(self.plain), optimized(self.twin), strict=True):
            w.copy_(y)
            if y in self.plain.state:
                self.twin.state[w] = copy.deepcopy(self.plain.state[y])
        return True

    def differentiate(self, goals: Goals) -> None:
        """Take ∇ Σ λ_i F_i. A goal that is not finite on this batch is left out of it."""
        trained = [w for w in optimized(self.twin) if w.requires_grad]
        held = [(tensor, tensor.grad) for tensor in (*goals.x, *trained, *goals.others)]
        try:
            values, sizes = self._pass(goals, trained, None)
            m, self.objectives = len(values), torch.stack([*values]).detach()
            check, wanted = goals.check(m), goals.weights(m).nonzero()[:, 0].tolist()
            sound = self.objectives.isfinite()
            look = self.steps // UPPER_EVERY
            doubted = [i for i in wanted if look & (look - 1) == 0 and check.doubts(i)]
            apart = wanted if not math.isfinite(sum(sizes)) else doubted
            for i in apart:
                alone = sizes if len(wanted) == 1 else self._pass(goals, trained, [i])[1]
                sound[i] &= math.isfinite(sum(alone))
                graph, value = values[i].requires_grad, float(self.objectives[i])
                check.note_objective(i, value, graph, *(size != 0 for size in alone))
            if apart and (len(wanted) > 1 or not sound[wanted[0]]):
                kept = None if math.isfinite(sum(sizes)) else sound.nonzero()[:, 0].tolist()
                self._pass(goals, trained, kept)
            check.note_skipped(~sound & (goals.weights(m) > 0))
            self._take_upper_gradient()
            self.direct = UPPER_EVERY * joined_gradient(goals.x)
        finally:
            for tensor, gradient in held:
                tensor.grad = gradient

    def _pass(
        self, goals: Goals, trained: list[Tensor], only: list[int] | None
    ) -> tuple[Sequence[Tensor], tuple[float, float]]:
        """Leave the gradient of some goals, or of all, on x and the twin; give both lengths."""
        inputs, factor = [*goals.x, *trained], 1.0
        for _ in range(_TRIES):
            for tensor in (*inputs, *goals.others):
                tensor.grad = None
            values = goals.values()
            stacked = torch.stack(list(values))
            finite = stacked.isfinite()
            chosen = [only is None or i in only for i in range(len(values))]
            weights = goals.weights(len(values)) * finite * finite.new_tensor(chosen)
            size, whole = float(weights @ stacked.detach().nan_to_num(0, 0, 0).abs()), finite.all()
            scale = factor * _LEAST_SCALE * 2.0 ** min(max(-math.frexp(size)[1], 0), 60)
            if stacked.requires_grad:
                with torch.autocast(stacked.device.type, enabled=False):
                    total = (scale * weights) @ stacked
                    with nullcontext() if only is None and whole else _zeros_stay_zero(total):
                        goals.backward(total, inputs)
            for tensor in inputs:
                if tensor.grad is not None:
                    tensor.grad.div_(scale)
            sizes = length(t.grad for t in goals.x), length(t.grad for t in trained)
            if math.isfinite(sum(sizes)):
                break
            factor *= _BACK_OFF
        return values, sizes

    def step(self, difference: Tensor, step_both: Callable[[], None], check: GradientCheck) -> bool:
        """With ∇_y f on both models, and ``difference`` = ∇_x f(x, w) − ∇_x f(x, y) as [1, nx].

        Returns whether the twin was reset to the model, whose statistics it then needs too.
        """
        self._prepare()
        step_both()
        gradient = difference / self.penalty
        if self.direct is not None:
            gradient, self.direct = gradient + self.direct, None
        check.note_not_finite(~gradient[0].isfinite())
        check.note_x(gradient[0])
        self.x_step = (self.x_step or StepState.at(gradient)).adding(gradient.nan_to_num(0, 0, 0))
        self.steps += 1
        return self.steps % REVIEW_EVERY == 0 and self._reset_if_drifting()

    def due(self, every: float) -> bool:
        """Whether x has averaged enough gradients for a move."""
        ready = self.x_step is not None and self.x_step.gradients >= every
        return ready and self.steps % UPPER_EVERY == 0

    def moved(self, terms: NonsmoothTerms, x: Tensor, weights: Tensor, reach: Tensor) -> Tensor:
        """x [1, nx] after a step of about ``reach`` [1, nx]."""
        assert self.x_step is not None
        lags = length(self.upper_gradient) != 0
        x, self.x_step = self.x_step.move(terms, x, weights[None], reach, lags)
        return x

    def state_dict(self) -> dict[str, Any]:
        twins = {key: getattr(self, name) for key, name in _STORED.items()}
        if (pacing := None if self.x_step is None else self.x_step.contents()) is not None:
            pacing["pace"] = pacing.pop("multiplier")
        return {"twins": twins, "pacing": pacing, "objectives": self.objectives}

    def load_state_dict(self, stored: dict[str, Any], like: Tensor) -> None:
        """``like`` has x's dtype and device."""
        device, self.direct, self.x_step = optimized(self.twin)[0].device, None, None
        twins = tree_map_only(Tensor, lambda t: t.to(device), stored["twins"])
        vars(self).update({name: twins[key] for key, name in _STORED.items()})
        self.objectives = tree_map_only(Tensor, lambda t: t.to(like), stored.get("objectives"))
        if pacing := stored["pacing"]:
            self.x_step = StepState.at(like).restored(pacing | {"multiplier": pacing["pace"]}, like)


def _distance(first: list[Tensor | None], second: list[Tensor | None]) -> float:
    pairs = zip(first, second, strict=False)
    return length(a - b for a, b in pairs if a is not None and b is not None)


def joined_gradient(tensors: Sequence[Tensor]) -> Tensor:
    """Their gradients end to end, as [1, size]."""
    return flattened([torch.zeros_like(t) if t.grad is None else t.grad for t in tensors])[None]


@contextmanager
def _zeros_stay_zero(total: Tensor) -> Iterator[None]:
    """In the block's backward pass, 0·∞ and 0/0 count as 0: a goal of weight 0 spoils nothing."""

    def cleaned(results: Sequence[Any], seeds: Sequence[Any]) -> tuple[Any, ...] | None:
        seed = seeds[0] if len(seeds) == 1 else None
        if seed is None or seed.layout != torch.strided:
            return None
        unused = seed == 0

        def clean(result: Any) -> Any:
            if result is None or result.layout != torch.strided:
                return result
            idle = unused if result.shape == seed.shape else unused.all()
            return result.masked_fill(idle & result.isnan(), 0)

        return tuple(map(clean, results))

    with ExitStack() as hooks:
        for node in graph_nodes(total):
            if node.next_functions:
                hooks.enter_context(node.register_hook(cleaned))
        yield
