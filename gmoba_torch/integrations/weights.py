"""Weights for the parts of a loss, moved by a look ahead along the goals' gradient."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from gmoba_torch.core.devices import derive_seed
from gmoba_torch.core.errors import InputError, require_count, require_number
from gmoba_torch.core.weights import as_preferences
from gmoba_torch.derivatives.gradient_check import GradientCheck
from gmoba_torch.derivatives.isolation import kept_modes
from gmoba_torch.derivatives.layout import Layout
from gmoba_torch.derivatives.minibatches import BatchStream
from gmoba_torch.derivatives.returned import as_scalars
from gmoba_torch.derivatives.terms import NonsmoothTerms
from gmoba_torch.optim.mirroring import copy_values, is_sharded
from gmoba_torch.optim.ranks import average_over_ranks
from gmoba_torch.prox import Box
from gmoba_torch.training.optimized import optimized
from gmoba_torch.training.steps import StepState
from gmoba_torch.training.twins import length

_GAIN = 0.03  # of the goals, which the look ahead should change: well above half precision's noise
_LONGEST = 0.05  # of the parameters' length, should the goals be nearly flat
_SCALE, _BACK_OFF = 2.0**8, 2.0**-4  # of the goals, against underflow in float16
_LOOKS_A_MOVE = 2
_BOUND = 4.0  # on the logits, so that a source that was given up can come back

# The loss of each source [sources], or each row's loss [rows] with its source's number [rows].
Losses = Tensor | tuple[Tensor, Tensor]


class LearntWeights:
    """The weights w = S·softmax(x) of S sources in the training loss f = mean(w·losses).

    Every few steps, v is the goals' gradient as the optimizer would scale it, and x descends

        (∇_x f(x, y − ε·v) − ∇_x f(x, y + ε·v))/(2ε)

    So a source gains weight if its own loss falls where the goals' does. This is the one-step
    hypergradient by central differences, as in DARTS. It needs no second model.
    """

    def __init__(
        self,
        sources: int | Sequence[str],
        loaders: Sequence[Iterable[Any]],
        preference: Any,
        every: int,
        lr: float,
    ) -> None:
        self.names = list(map(str, range(sources) if isinstance(sources, int) else sources))
        if len(set(self.names)) < max(len(self.names), 2) or isinstance(sources, str):
            raise InputError(f"sources must be a count or two or more names, but got {sources!r}.")
        require_count("every", every)
        require_number("lr", lr, zero=True)
        self.loaders, self.preference, self.every, self.lr = loaders, preference, every, lr
        self.x, self.scale, self.last_step = torch.zeros(1, len(self.names)), _SCALE, -1
        self.steps, self._layout = StepState.at(self.x), Layout.of(self.x[0], "the weights")
        self._streams: list[BatchStream] = []
        self._check: GradientCheck | None = None

    @property
    def shares(self) -> dict[str, float]:
        return dict(zip(self.names, self.x[0].softmax(0).tolist(), strict=True))

    def weighted(self, losses: Losses, x: Tensor | None = None) -> Tensor:
        """f, by default at the current x."""
        values, sources = losses if isinstance(losses, tuple | list) else (losses, None)
        count = len(self.names)
        if sources is None:
            sources = torch.arange(count)
        if values.shape != sources.shape or values.ndim != 1 or sources.is_floating_point():
            raise InputError(
                f"The losses must have shape [{count}], one for each source, or be a pair of each "
                f"row's loss and its source's number. They have the shape {list(values.shape)}."
            )
        if not 0 <= int(sources.min()) <= int(sources.max()) < count:
            raise InputError(f"A source's number must be from 0 to {count - 1}, for {self.names}.")
        weights = count * (self.x if x is None else x)[0].softmax(0).to(values.device)
        return (weights[sources.to(values.device).long()] * values).mean()

    def update(
        self,
        model: nn.Module,
        optimizer: torch.optim.Optimizer,
        lower: Callable[[], Losses],
        upper: Callable[..., Any],
        step: int,
        total: float,
    ) -> None:
        """Call it before each forward pass, with the number of optimizer steps so far and in all.

        ``lower`` gives this batch's losses, and ``upper`` the goals on a batch of each loader.
        """
        if step == self.last_step or step % self.every or not step or not self.lr:
            return
        if is_sharded(model):
            raise InputError("The weights cannot be learnt on a sharded model. Use DDP.")
        self.last_step, parameters = step, [p for p in optimized(optimizer) if p.requires_grad]
        with kept_modes(model):
            model.eval()  # no dropout in the difference, and no trace in running statistics
            move = self._move(parameters, optimizer, upper, step // self.every)
            gradient = (
                self._difference(parameters, move, lower) if move else torch.zeros_like(self.x)
            )
        # Every process takes part, whatever it found.
        shared = [gradient.nan_to_num(0, 0, 0).to(parameters[0].device)]
        average_over_ranks(shared)
        self.steps = self.steps.adding(shared[0].cpu())
        if self.steps.gradients >= _LOOKS_A_MOVE:
            left = 1 - step / total if step < total else 1.0
            terms = NonsmoothTerms(None, Box(-_BOUND, _BOUND), self._layout, 1)
            reach = torch.full_like(self.x, self.lr * left)
            self.x, self.steps = self.steps.move(terms, self.x, torch.ones(1, 1), reach)

    def _move(
        self, parameters: list[Tensor], optimizer: Any, upper: Callable[..., Any], look: int
    ) -> list[Tensor]:
        """ε·v, or nothing if the goals have no finite gradient on this batch."""
        like, rank = (
            parameters[0].detach().new_zeros(0),
            dist.get_rank() if dist.is_initialized() else 0,
        )
        self._streams = self._streams or [
            BatchStream(own, derive_seed("goals", rank), like, 1) for own in self.loaders
        ]
        with torch.enable_grad():
            batches = (stream.batch(look) for stream in self._streams)
            values = torch.stack(as_scalars(upper(*batches), like.float()))
            given = [1.0] * len(values) if self.preference is None else self.preference
            weights = as_preferences(given, len(values), "preference")[0].to(values)
            size = float(weights @ values.detach().abs())
            if not values.requires_grad:
                raise InputError(
                    "The goals have no gradient. Use a loss, not an accuracy, and call the model."
                )
            total = weights @ values * (self.scale / (size or 1))
            found = torch.autograd.grad(
                total, parameters, allow_unused=True, materialize_grads=True
            )
        self._report(values)
        slopes = [slope.to_dense().float() / self.scale for slope in found]
        move = [
            _scaled(slope, optimizer.state.get(p, {}))
            for slope, p in zip(slopes, parameters, strict=True)
        ]
        gain = float(sum((a * b).sum() for a, b in zip(slopes, move, strict=True)))
        if not 0 < gain < torch.inf:
            self.scale *= _BACK_OFF if gain and values.isfinite().all() else 1
            return []
        step = min(_GAIN / gain, _LONGEST * (length(parameters) or 1) / length(move))
        return [step * own for own in move]

    def _report(self, values: Tensor) -> None:
        names = [f"goal {i + 1}" for i in range(len(values))]
        self._check = self._check or GradientCheck(names, self._layout, [])
        self._check.note_skipped(~values.isfinite())
        self._check.warn()

    def _difference(
        self, parameters: list[Tensor], move: list[Tensor], lower: Callable[[], Losses]
    ) -> Tensor:
        before, x, sides = (
            [p.detach().clone() for p in parameters],
            self.x.clone().requires_grad_(),
            [],
        )
        try:
            for sign in (-1, 1):
                with torch.no_grad():
                    _assign(parameters, (y + sign * v for y, v in zip(before, move, strict=True)))
                    losses = lower()
                with torch.enable_grad():
                    sides.append(torch.autograd.grad(self.weighted(losses, x), x)[0])
        finally:
            _assign(parameters, before)
        return sides[0] - sides[1]

    def state_dict(self) -> dict[str, Any]:
        """As JSON would hold it."""
        own = {"x": self.x, "steps": self.steps.stored()}
        return tree_map_only(Tensor, Tensor.tolist, own) | {
            "names": self.names,
            "scale": self.scale,
        }

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        if stored["names"] != self.names:
            raise InputError(f"The checkpoint has the sources {stored['names']}, not {self.names}.")
        self.x, self.scale, self.last_step = torch.tensor(stored["x"]), stored["scale"], -1
        steps = {
            k: torch.tensor(v) if isinstance(v, list) else v for k, v in stored["steps"].items()
        }
        self.steps = StepState.loaded(steps, self.x)


def _assign(parameters: list[Tensor], values: Iterable[Tensor]) -> None:
    copy_values(parameters, values)
    torch.clear_autocast_cache()  # it holds casts of the old values


def _scaled(slope: Tensor, state: dict[str, Any]) -> Tensor:
    """As Adam or RMSprop would. A floor keeps rarely trained entries from taking over."""
    squares = state.get("exp_avg_sq", state.get("square_avg"))
    if not isinstance(squares, Tensor) or squares.shape != slope.shape:
        return slope
    sizes = squares.float().sqrt()
    return (slope / (sizes + sizes.mean())).where(sizes.mean() > 0, 0.0)
