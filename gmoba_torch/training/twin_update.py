"""The twin update, for ``solve`` and for ``TwinOptimizer`` alike.

A route computes ∇f for both models and steps their optimizers. Everything else is here: the goals'
gradient, the twin's penalty, x's steps, and the guards on all three.

x's update from noisy gradients, with a step that finds its own length.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from gmoba_torch.core.rows import Rows, dot, norm, ratio
from gmoba_torch.derivatives.gradient_check import GradientCheck
from gmoba_torch.derivatives.second_order import graph_nodes
from gmoba_torch.derivatives.terms import NonsmoothTerms
from gmoba_torch.training.optimized import optimized
from gmoba_torch.training.twins import UPPER_EVERY, Twins, length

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

    def stored(self) -> dict[str, Any]:
        """Under the names that checkpoints have."""
        return {{"multiplier": "pace"}.get(name, name): v for name, v in self.contents().items()}

    @classmethod
    def loaded(cls, stored: Mapping[str, Any], like: Tensor) -> "StepState":
        return cls.at(like).restored({**stored, "multiplier": stored["pace"]}, like)

    def adding(self, gradient: Tensor) -> "StepState":
        return self.replace(total=self.total + gradient, gradients=self.gradients + 1)

    def move(
        self,
        terms: NonsmoothTerms,
        x: Tensor,
        weights: Tensor,
        reach: Tensor,
        lags: bool = True,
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
        multiplier = torch.minimum(
            self.multiplier * (_AGREEMENT * cosine).exp(),
            _MOST_MULTIPLIER ** (1 if lags else 2) / (1 + reversals) ** 2,
        )
        return moved, StepState(
            torch.zeros_like(x), size, move, multiplier, reversals, 0, self.moves + 1
        )


# The goals are scaled as a GradScaler scales a loss, by powers of 2, which change no digit.
_LEAST_SCALE, _BACK_OFF, _TRIES = 2.0**6, 2.0**-6, 4


class Goals:
    """How a route evaluates the F_i on the twin.

    Attributes:
        x: the leaves that hold x.
        others: any further tensors on which a backward pass may leave a gradient.
    """

    x: Sequence[Tensor]
    others: Sequence[Tensor] = ()

    def values(self) -> Sequence[Tensor]:
        """With their graph, on the same batch at each call."""
        raise NotImplementedError

    def weights(self, m: int) -> Tensor:
        raise NotImplementedError

    def check(self, m: int) -> GradientCheck:
        raise NotImplementedError

    def backward(self, total: Tensor, inputs: Sequence[Tensor]) -> None:
        """Leave the gradient on ``inputs``."""
        total.backward(inputs=list(inputs))


class TwinUpdate:
    def __init__(self, plain: Optimizer, twin: Optimizer) -> None:
        self.twins = Twins(plain, twin)
        self.steps: StepState | None = None
        self.direct: Tensor | None = None  # ∇_x F, until the step that uses it
        self.objectives: Tensor | None = None  # the twin's latest F_i

    @property
    def needs_goals(self) -> bool:
        return self.twins.needs_upper_gradient and self.direct is None

    def differentiate(self, goals: Goals) -> None:
        """Take ∇ Σ λ_i F_i. A goal that is not finite on this batch is left out of it."""
        own = [w for w in optimized(self.twins.twin) if w.requires_grad]
        held = [(tensor, tensor.grad) for tensor in (*goals.x, *own, *goals.others)]
        try:
            values, sizes = self._pass(goals, own, None)
            m, self.objectives = len(values), torch.stack([*values]).detach()
            check, wanted = goals.check(m), goals.weights(m).nonzero()[:, 0].tolist()
            sound = self.objectives.isfinite()
            look = self.twins.steps // UPPER_EVERY
            doubted = [i for i in wanted if look & (look - 1) == 0 and check.doubts(i)]
            apart = wanted if not math.isfinite(sum(sizes)) else doubted
            for i in apart:
                found = sizes if len(wanted) == 1 else self._pass(goals, own, [i])[1]
                sound[i] &= math.isfinite(sum(found))
                graph, value = values[i].requires_grad, float(self.objectives[i])
                check.note_objective(i, value, graph, *(size != 0 for size in found))
            if apart and (len(wanted) > 1 or not sound[wanted[0]]):
                self._pass(
                    goals,
                    own,
                    None if math.isfinite(sum(sizes)) else sound.nonzero()[:, 0].tolist(),
                )
            check.note_skipped(~sound & (goals.weights(m) > 0))
            self.twins.take_upper_gradient()
            self.direct = UPPER_EVERY * joined_gradient(goals.x)
        finally:
            for tensor, gradient in held:
                tensor.grad = gradient

    def _pass(
        self, goals: Goals, own: list[Tensor], only: list[int] | None
    ) -> tuple[Sequence[Tensor], tuple[float, float]]:
        """Leave the gradient of some goals, or of all, on x and the twin; give both lengths."""
        inputs, factor = [*goals.x, *own], 1.0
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
                with ExitStack() as stack, torch.autocast(stacked.device.type, enabled=False):
                    total = (scale * weights) @ stacked
                    if only is not None or not whole:
                        stack.enter_context(_zeros_stay_zero(total))
                    goals.backward(total, inputs)
            for tensor in inputs:
                if tensor.grad is not None:
                    tensor.grad.div_(scale)
            sizes = length(t.grad for t in goals.x), length(t.grad for t in own)
            if math.isfinite(sum(sizes)):
                break
            factor *= _BACK_OFF
        return values, sizes

    def step(self, difference: Tensor, step_both: Callable[[], None], check: GradientCheck) -> bool:
        """With ∇_y f on both models, and ``difference`` = ∇_x f(x, w) − ∇_x f(x, y) as [1, nx].

        Returns whether the twin was reset to the model, whose statistics it then needs too.
        """
        self.twins.prepare()
        step_both()
        gradient = difference / self.twins.penalty
        if self.direct is not None:
            gradient, self.direct = gradient + self.direct, None
        check.note_not_finite(~gradient[0].isfinite())
        check.note_x(gradient[0])
        self.steps = (self.steps or StepState.at(gradient)).adding(gradient.nan_to_num(0, 0, 0))
        return self.twins.finish()

    def due(self, every: float) -> bool:
        """Whether x has averaged enough gradients for a move."""
        ready = self.steps is not None and self.steps.gradients >= every
        return ready and self.twins.needs_upper_gradient

    def moved(
        self,
        terms: NonsmoothTerms,
        x: Tensor,
        weights: Tensor,
        reach: Tensor,
    ) -> Tensor:
        """x [1, nx] after a step of about ``reach`` [1, nx]."""
        assert self.steps is not None
        lags = length(self.twins.upper_gradient) != 0
        found, self.steps = self.steps.move(terms, x, weights[None], reach, lags)
        return found

    def state_dict(self) -> dict[str, Any]:
        steps = None if self.steps is None else self.steps.stored()
        return {"twins": self.twins.state_dict(), "pacing": steps, "objectives": self.objectives}

    def load_state_dict(self, stored: dict[str, Any], like: Tensor) -> None:
        self.twins.load_state_dict(stored["twins"])
        self.steps = None if stored["pacing"] is None else StepState.loaded(stored["pacing"], like)
        found = stored.get("objectives")
        self.objectives, self.direct = None if found is None else found.to(like), None


def joined_gradient(tensors: Sequence[Tensor]) -> Tensor:
    """Their gradients end to end, as [1, size]."""
    parts = [torch.zeros_like(t) if t.grad is None else t.grad.to_dense() for t in tensors]
    return torch.cat([part.reshape(-1) for part in parts])[None]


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

    hooks = [node.register_hook(cleaned) for node in graph_nodes(total) if node.next_functions]
    try:
        yield
    finally:
        for hook in hooks:
            hook.remove()
