"""``TwinGMOBA``'s update as a ``torch.optim.Optimizer``, on live modules."""

import copy
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from gmoba_torch.core.devices import same_draws
from gmoba_torch.core.errors import InputError, require_count, require_number
from gmoba_torch.core.weights import as_preferences
from gmoba_torch.derivatives.oracle import as_scalar, as_scalars
from gmoba_torch.lower.trained import checked_optimizer, optimized
from gmoba_torch.lower.twins import UPPER_EVERY, Twins
from gmoba_torch.methods.twin.pacing import Pacing
from gmoba_torch.optim.groups import as_groups, members, terms_on
from gmoba_torch.optim.ranks import average_over_ranks


class TwinOptimizer(torch.optim.Optimizer):
    """Trains a model on the lower loss, and tunes x toward one point of the front.

    Each step is ``optimizer.loss(lower, upper).backward()``, ``step()`` and ``zero_grad()``.

    Args:
        upper_params: x, as parameters or groups.
        model: trained on ``lower`` alone.
        lower_optimizer: a function from parameters to an optimizer, or to that and a scheduler.
        preference: the objectives' weights [m]; equal by default.
        lr: about how far each entry of x moves at first. The step then adapts. Let it fall to 0.
        every: the steps whose gradients one move of x averages.
        twin: the second model; by default a copy. With DDP or FSDP, give one wrapped alike.
        regularizers, constraint: as for ``GMOBAOptimizer``.

    ``param_groups`` holds x's groups, the model's and the twin's, so a ``GradScaler`` or a
    scheduler on this optimizer covers all three. ``objectives`` holds the twin's latest F_i.
    """

    def __init__(
        self,
        upper_params: Iterable[Any],
        model: nn.Module,
        lower_optimizer: Callable[[list[Tensor]], Any],
        *,
        preference: Any = None,
        lr: float = 0.3,
        every: int = 15,
        twin: nn.Module | None = None,
        regularizers: Sequence[Any] | None = None,
        constraint: Any = None,
    ) -> None:
        require_number("lr", lr, zero=True)
        require_count("every", every)
        if twin is None and isinstance(model, nn.parallel.DistributedDataParallel):
            raise InputError("With DDP, pass twin=: a copy of the module in a wrapper of its own.")
        self.model, self.twin = model, copy.deepcopy(model) if twin is None else twin
        own, others = ([p for p in net.parameters() if p.requires_grad] for net in self._both)
        if [p.shape for p in own] != [p.shape for p in others] or set(own) & set(others):
            raise InputError("twin must be a separate module with the same parameters as model.")
        plain, self._scheduler = checked_optimizer(lower_optimizer, own, "lower_optimizer")
        self._twins = Twins(plain, checked_optimizer(lower_optimizer, others, "lower_optimizer")[0])
        super().__init__(as_groups("upper", upper_params), {"lr": lr})
        self._upper_groups = self.param_groups
        for group in self._upper_groups:
            group["names"] = group.get("param_names", [])
        if set(optimized(self)) & set(own):
            raise InputError("upper_params must not be parameters of model.")
        self._join_groups()
        self.preference, self.every = preference, every
        self.regularizers, self.constraint = regularizers, constraint
        self.objectives: Tensor | None = None
        self._pacing: Pacing | None = None
        self._direct: Tensor | None = None  # ∇_x F, until the step that uses it
        _copy(self.twin.parameters(), model.parameters())
        _copy(self.twin.buffers(), model.buffers())

    @property
    def _both(self) -> tuple[nn.Module, nn.Module]:
        return self.model, self.twin

    def _join_groups(self) -> None:
        inner = self._twins.plain.param_groups + self._twins.twin.param_groups
        self.param_groups = self._upper_groups + inner

    def _weights(self) -> Tensor:
        if self.objectives is None:
            raise InputError("Call loss(lower, upper).backward() before step().")
        m = len(self.objectives)
        given = [1.0] * m if self.preference is None else self.preference
        return as_preferences(given, m, "preference")[0].to(self.objectives)

    def loss(
        self, lower: Callable[[nn.Module], Tensor], upper: Callable[[nn.Module], Any]
    ) -> Tensor:
        """What to call ``backward`` on: f(twin) − f(model), with the value f(model) for logging.

        ``lower(module)`` gives f and ``upper(module)`` the F_i, for the module that they get.
        ``lower`` is called twice, and must use the same batch. ``upper`` is called in one step
        of three, and differentiated at once.
        """
        x = self._upper_groups[0]["params"][0]
        if self._twins.needs_push and self._direct is None:
            self._differentiate_upper(upper, x)
        with same_draws(x.device):
            plain = as_scalar(lower(self.model), x)
        total = as_scalar(lower(self.twin), x) - plain
        return total - total.detach() + plain.detach()

    def _differentiate_upper(self, upper: Callable[[nn.Module], Any], like: Tensor) -> None:
        """By ``backward``, as FSDP needs, on gradients and statistics that are put back after."""
        xs = [x for _, x in members(self._upper_groups, "upper")]
        tensors = [*xs, *(p for p in self.twin.parameters() if p.requires_grad)]
        held, statistics = [t.grad for t in tensors], [b.clone() for b in self.twin.buffers()]
        for tensor in tensors:
            tensor.grad = None
        with same_draws(like.device):
            values = torch.stack(as_scalars(upper(self.twin), like))
        self.objectives = values.detach()
        with torch.autocast(like.device.type, enabled=False):
            (self._weights() @ values).backward()
        if not any(
            "FSDP" in type(part).__name__ or hasattr(part, "_fsdp_wrapped_module")
            for part in self.twin.modules()
        ):
            # DDP has not averaged them under no_sync, or inside Lightning's training_step.
            average_over_ranks(
                [w.grad for w in tensors[len(xs) :] if w.grad is not None and not w.grad.is_sparse]
            )
        self._twins.take_push()
        self._direct = UPPER_EVERY * _joined_gradient(xs)
        for tensor, gradient in zip(tensors, held, strict=True):
            tensor.grad = gradient
        _copy(self.twin.buffers(), statistics)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """One step of both models, and every ``every`` steps a move of x."""
        with torch.enable_grad():
            result = None if closure is None else closure()
        weights, upper = self._weights(), members(self._upper_groups, "upper")
        with torch.no_grad():
            if all(x.grad is None for _, x in upper):
                raise InputError("x has no gradient. Use it in lower, and call backward first.")
            for y in optimized(self._twins.plain):
                if y.grad is not None:
                    y.grad.neg_()  # f(model) enters the loss with a minus, for x's sake
            self._twins.prepare()
            gradient = _joined_gradient([x for _, x in upper]) / self._twins.penalty
            if self._direct is not None:
                gradient, self._direct = gradient + self._direct, None
            average_over_ranks([gradient])
            pacing = Pacing.at(gradient) if self._pacing is None else self._pacing
            self._pacing = pacing.adding(gradient.nan_to_num(0, 0, 0))
            self._twins.plain.step()
            self._twins.twin.step()
            if self._scheduler is not None:
                self._scheduler.step()
            if self._twins.finish():
                _copy(self.twin.buffers(), self.model.buffers())
            if self._pacing.gradients >= self.every and self._twins.needs_push:
                self._pacing = self._move(self._pacing, upper, weights)
        return result

    def _move(self, pacing: Pacing, upper: list[Any], weights: Tensor) -> Pacing:
        terms = terms_on(upper, self.regularizers, self.constraint, len(weights))
        flat = torch.cat([x.reshape(-1) for _, x in upper])[None]
        reach = torch.cat([x.new_full((x.numel(),), group["lr"]) for group, x in upper])[None]
        if not reach.any():
            return pacing
        moved, pacing = pacing.move(terms, flat, weights[None], reach)
        for (_, x), part in zip(upper, moved[0].split([x.numel() for _, x in upper]), strict=True):
            x.copy_(part.view(x.shape))
        return pacing

    def state_dict(self) -> dict[str, Any]:
        """Both optimizers, the twin's weights and x's step. The model and x are yours to save."""
        return {
            "upper": [{k: v for k, v in g.items() if k != "params"} for g in self._upper_groups],
            "optimizers": [self._twins.plain.state_dict(), self._twins.twin.state_dict()],
            "scheduler": None if self._scheduler is None else self._scheduler.state_dict(),
            "twin": self.twin.state_dict(),
            "twins": self._twins.state_dict(),
            "pacing": None if self._pacing is None else self._pacing.contents(),
            "objectives": self.objectives,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for group, stored in zip(self._upper_groups, state_dict["upper"], strict=True):
            group.update(stored)
        self._twins.plain.load_state_dict(state_dict["optimizers"][0])
        self._twins.twin.load_state_dict(state_dict["optimizers"][1])
        self._join_groups()
        if self._scheduler is not None:
            self._scheduler.load_state_dict(state_dict["scheduler"])
        self.twin.load_state_dict(state_dict["twin"])
        self._twins.load_state_dict(state_dict["twins"])
        x, self._pacing = self._upper_groups[0]["params"][0].detach(), None
        if state_dict["pacing"] is not None:
            self._pacing = Pacing.at(x).restored(state_dict["pacing"], x)
            self.objectives = state_dict["objectives"].to(x)


def _joined_gradient(tensors: list[Tensor]) -> Tensor:
    parts = [torch.zeros_like(t) if t.grad is None else t.grad.to_dense() for t in tensors]
    return torch.cat([part.reshape(-1) for part in parts])[None]


@torch.no_grad()
def _copy(targets: Iterable[Tensor], sources: Iterable[Tensor]) -> None:
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)
