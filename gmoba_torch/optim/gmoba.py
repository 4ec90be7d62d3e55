"""gMOBA as a ``torch.optim.Optimizer``, for a training loop of one's own."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.devices import free_to_read
from gmoba_torch.core.errors import InputError, require_fraction, require_number
from gmoba_torch.derivatives import isolation
from gmoba_torch.derivatives.gradient_check import GradientCheck
from gmoba_torch.derivatives.layout import as_scalar, as_scalars
from gmoba_torch.derivatives.linearization import pull_back
from gmoba_torch.derivatives.terms import NonsmoothTerms
from gmoba_torch.methods.subproblem import update_x
from gmoba_torch.optim.groups import (
    Group,
    Level,
    as_groups,
    average_over_ranks,
    objective_weights,
    without_names,
)
from gmoba_torch.prox import Term

# What a copy keeps, beside torch's own attributes.
_COPIED = ("_level_defaults", "regularizers", "constraint", "preference", "distributed", "weights")


class GMOBAOptimizer(torch.optim.Optimizer):
    """Updates x and y in place by the rule of ``GMOBA``, and keeps the adjoints in its state.

    Args:
        upper_params, lower_params: parameters or groups, as for any optimizer. A group can set
            its own ``lr``, ``momentum`` and, if upper, ``scaling`` or, if lower, ``adjoint_lr``.
        lr, lower_lr, adjoint_lr: α, β and η. A scheduler changes each group's ``lr``: α and β.
        regularizers, constraint: as for ``BilevelProblem``. A term covers all upper parameters;
            a dict gives one for each parameter, with the parameter or its name as the key.
        preference: fixed weights [m] in place of the minimum-norm λ. One adjoint then serves.
        momentum: the decay of running means of the hypergradients. λ is taken from the means,
            which lessens its bias under minibatch noise.
        scaling: the decay of Adam's second moment for x, such as 0.999; 0 turns it off.
        distributed: average the derivatives over the ranks, if ``torch.distributed`` is running.

    ``weights`` holds the latest λ.
    """

    _step_supports_amp_scaling = True  # so that a GradScaler reaches step, and gets its answer
    _checks_left = 3  # for second derivatives; at a start of zeros, a fault may not show
    _check: GradientCheck | None = None
    _terms: tuple[Any, NonsmoothTerms] | None = None  # with the m and the x that they are for
    _steps = 0
    _left: Mapping[Tensor, tuple[int, Tensor | None]] = {}  # each parameter's version and .grad

    def __init__(
        self,
        upper_params: Iterable[Any],
        lower_params: Iterable[Any],
        lr: float,
        lower_lr: float,
        adjoint_lr: float,
        *,
        regularizers: Sequence[Any] | None = None,
        constraint: Any = None,
        preference: Any = None,
        momentum: float = 0.0,
        scaling: float = 0.0,
        eps: float = 1e-8,
        distributed: bool = True,
    ) -> None:
        for name, value in (("lr", lr), ("lower_lr", lower_lr), ("adjoint_lr", adjoint_lr)):
            require_number(name, value, zero=True)
        require_number("eps", eps)
        if isinstance(regularizers, Term | Mapping):
            raise InputError("regularizers must be a list with one term or None per objective.")
        self._level_defaults: dict[str, Group] = {
            "upper": {"lr": lr, "momentum": momentum, "scaling": scaling, "eps": eps},
            "lower": {"lr": lower_lr, "momentum": 0.0, "adjoint_lr": adjoint_lr},
        }
        self.regularizers, self.constraint = regularizers, constraint
        self.preference, self.distributed = preference, distributed
        self.weights: Tensor | None = None
        groups = [*as_groups("upper", upper_params), *as_groups("lower", lower_params)]
        super().__init__(groups, {"lr": lr, "momentum": momentum})

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {name: vars(self)[name] for name in _COPIED}

    def add_param_group(self, param_group: Group) -> None:
        """Add a group, whose ``level`` is "upper" or "lower"."""
        if param_group.get("level") not in self._level_defaults:
            raise InputError('A new parameter group needs "level": "upper" or "lower".')
        group = {**self._level_defaults[param_group["level"]], **param_group}
        for name in group.keys() & {"lr", "adjoint_lr"}:
            require_number(name, group[name], zero=True)
        for name in group.keys() & {"momentum", "scaling"}:
            require_fraction(name, group[name])
        try:
            super().add_param_group(without_names(group))
        except ValueError as error:
            message = f"Each parameter must be a leaf tensor in one level: {error}."
            raise InputError(message) from error

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """One update. ``closure()`` returns (upper_losses, lower_loss), and calls no ``backward``.

        Returns those losses, detached: a tensor [m] and a scalar.
        """
        if hasattr(self, "grad_scale"):
            raise InputError(
                "GMOBAOptimizer takes its own derivatives in full precision, so a GradScaler "
                "cannot drive it. Call step(closure) directly, or use bf16-mixed or TwinOptimizer."
            )
        upper, lower = Level(self.param_groups, "upper"), Level(self.param_groups, "lower")
        self._require_no_unused_gradient()
        with isolation.autograd_enabled(), isolation.twice_differentiable(recurrent=False):
            result = closure() if closure is not None else None
            if not isinstance(result, tuple | list) or len(result) != 2:
                raise InputError("step needs a closure that returns (upper_losses, lower_loss).")
            losses = as_scalars(result[0], upper[0][1], "the closure's upper_losses")
            lower_loss = as_scalar(result[1], lower[0][1])
            if not lower_loss.requires_grad:
                raise InputError(
                    "lower_loss has no graph. Compute it in the closure, and do not detach it."
                )
            if self._checks_left and not lower_loss.is_meta:
                self._checks_left -= 1
                isolation.require_second_derivatives(lower_loss, lower.tensors)
            terms = self._nonsmooth_terms(upper, len(losses))
            if (preference := self.preference) is not None:
                preference = objective_weights(preference, len(losses)).to(losses[0])
            objectives = list(losses) if preference is None else [preference @ torch.stack(losses)]
            for_x, for_y, for_v = self._derivatives(objectives, lower_loss, upper, lower)
            self._look_at(losses, preference, for_x, upper, lower)
        with torch.inference_mode(False), torch.no_grad():
            values = torch.stack([*losses, lower_loss])
            if self.distributed:
                average_over_ranks([values, *for_x, *for_y, *for_v])
            total = torch.stack([t.sum().to(values) for t in (values, *for_x, *for_y)]).sum()
            if free_to_read(total) and not total.isfinite():
                raise InputError(
                    "A loss or its derivative is NaN or infinite, so this step changed nothing. "
                    "Check the batch, or lower lr, lower_lr and adjoint_lr."
                )
            weights = _step_upper(self.state, upper, for_x, terms, preference)
            self.weights = self.weights if weights is None else weights
            for (group, y), gradient, change in zip(lower, for_y, for_v, strict=True):
                state, momentum = self.state[y], group["momentum"]
                y.sub_(running_mean(state, "mean", gradient, momentum), alpha=group["lr"])
                change = running_mean(state, "adjoint_mean", change, momentum)
                state["adjoint"] = state["adjoint"].add(change, alpha=group["adjoint_lr"])
        self._left = {p: (p._version, p.grad) for _, p in (*upper, *lower)}
        return values[:-1], values[-1]

    def _require_no_unused_gradient(self) -> None:
        """Refuse a ``.grad`` that is new since the last step, unless another optimizer took it."""
        left, self._left = self._left, {}
        for parameter, (version, gradient) in left.items():
            new = parameter.grad is not None and parameter.grad is not gradient
            if new and parameter._version == version:
                raise InputError(
                    "backward() was called since the last step, and GMOBAOptimizer does not read "
                    ".grad. Add that term to the closure's losses. If its gradient is not for "
                    "training, call zero_grad()."
                )

    def _look_at(
        self,
        losses: Sequence[Tensor],
        preference: Tensor | None,
        for_x: list[Tensor],
        upper: Level,
        lower: Level,
    ) -> None:
        """Tell the gradient check. It reads values only at steps 1, 2, 4, 8, …"""
        gradient = torch.cat([part.abs().sum(0).reshape(-1) for part in for_x])
        if self._check is None or self._check.layout.size != len(gradient):
            self._check = upper.gradient_check(self.regularizers, len(losses))
        self._check.note_x(gradient)
        self._steps += 1
        if self._steps & (self._steps - 1) or gradient.is_meta:
            return
        for i, loss in enumerate(losses):
            if self._check.doubts(i) and (preference is None or preference[i] > 0):
                one = [torch.ones_like(loss)]
                slopes = (pull_back([loss], one, level.tensors) for level in (upper, lower))
                reached = [any(part.to_dense().any() for part in parts) for parts in slopes]
                self._check.note_objective(i, float(loss.detach()), loss.requires_grad, *reached)
        self._check.warn()

    def _derivatives(
        self, objectives: list[Tensor], lower_loss: Tensor, upper: Level, lower: Level
    ) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
        """For each parameter: d_φi and −d_vi with a leading objectives axis, and ∇_y f."""
        xs, ys = upper.tensors, lower.tensors
        one = torch.ones_like(lower_loss)
        slopes = pull_back([lower_loss], [one], ys, create_graph=True)
        for y in ys:
            if "adjoint" not in self.state[y]:
                self.state[y]["adjoint"] = y.new_zeros(len(objectives), *y.shape)
            if len(self.state[y]["adjoint"]) != len(objectives):
                raise InputError(
                    "The number of objectives or the use of a preference changed. "
                    "Make a new optimizer."
                )
        rows = []
        for i, value in enumerate(objectives):
            adjoints = (-self.state[y]["adjoint"][i] for y in ys)
            rows.append(pull_back([value, *slopes], [one.to(value), *adjoints], xs + ys))
        stacked = [torch.stack(column) for column in zip(*rows, strict=True)]
        return stacked[: len(xs)], [slope.detach() for slope in slopes], stacked[len(xs) :]

    def _nonsmooth_terms(self, upper: Level, m: int) -> NonsmoothTerms:
        """Rebuilt only when the upper parameters change."""
        signature = (m, [id(x) for _, x in upper])
        if self._terms is None or self._terms[0] != signature:
            self._terms = signature, upper.terms(self.regularizers, self.constraint, m)
        return self._terms[1]


def running_mean(state: dict[str, Any], name: str, value: Tensor, decay: float) -> Tensor:
    """Adam's bias-corrected mean."""
    if not decay:
        return value
    count = state[f"{name}_steps"] = state.get(f"{name}_steps", 0) + 1
    state[name] = state.get(name, value).lerp(value, (1 - decay) / (1 - decay**count))
    return state[name]


def _step_upper(
    states: Any, upper: Level, gradients: list[Tensor], terms: NonsmoothTerms, preference: Any
) -> Tensor | None:
    """Move x in place along gradients [m, …] for each parameter, and return λ if it moved."""
    directions, steps = [], []
    for (group, x), gradient in zip(upper, gradients, strict=True):
        mean = running_mean(states[x], "mean", gradient, group["momentum"])
        directions.append(mean.reshape(len(gradient), -1))
        step = x.new_full((), group["lr"]).expand(x.shape)
        if group["scaling"]:
            # Of the objectives' own gradients, as their mix vanishes on the front.
            squares = running_mean(states[x], "square", gradient.square().mean(0), group["scaling"])
            step = step / (squares.sqrt() + group["eps"])
        steps.append(step.reshape(-1))
    flat, joined = upper.flat(), torch.cat(directions, 1)[None]
    rates = {group["lr"] for group, _ in upper}
    if rates == {0}:
        return None
    alpha: Any = next(iter(rates))
    if len(rates) > 1 or preference is not None or any(group["scaling"] for group, _ in upper):
        least = torch.finfo(flat.dtype).tiny ** 0.5
        alpha = terms.fit_steps(torch.cat(steps)[None].clamp_min(least))
    if preference is None:
        moved, weights = update_x(terms, flat, joined, alpha)
    else:
        weights = preference[None]
        moved = terms.prox(flat - alpha * joined[:, 0], weights, alpha)
    upper.assign(moved)
    return weights[0]
