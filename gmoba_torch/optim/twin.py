"""``TwinGMOBA``'s update as a ``torch.optim.Optimizer``, on live modules."""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from gmoba_torch.core.containers import plain_data
from gmoba_torch.core.devices import same_draws
from gmoba_torch.core.errors import InputError, require_count, require_number
from gmoba_torch.core.generators import generators_of
from gmoba_torch.derivatives.gradient_check import GradientCheck
from gmoba_torch.derivatives.isolation import graph_nodes, kept_modes
from gmoba_torch.derivatives.layout import as_scalar, as_scalars
from gmoba_torch.optim import groups
from gmoba_torch.optim.mirroring import SoleLoss, copy_values, is_sharded, mirror_settings, twin_of
from gmoba_torch.training.optimized import checked_optimizer, optimized, step_scheduler
from gmoba_torch.training.twins import Goals, Twins, joined_gradient

_WHOLE_STATE = (
    "A TwinOptimizer's state includes a second model, which get_optimizer_state_dict and its kin "
    "cannot hold. Use optimizer.state_dict() and load_state_dict()."
)


@dataclass
class _Progress:
    """What changes between steps. Lightning's wrapper would keep new attributes to itself."""

    check: GradientCheck | None = None
    loss: Tensor | None = None  # f of the model, which a plateau scheduler watches
    generators: dict[int, list[Any]] = field(default_factory=dict)  # by function
    sole: SoleLoss = field(default_factory=SoleLoss)


class TwinOptimizer(torch.optim.Optimizer):
    """Trains a model on the lower loss, and tunes x toward one point of the front.

    Each step is ``optimizer.loss(lower, upper).backward()``, ``step()`` and ``zero_grad()``.

    Args:
        upper_params: x, as parameters or groups. The model may hold them too.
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
        self._upper_groups: list[groups.Group] = []
        super().__init__(groups.as_groups("upper", upper_params), {"lr": lr})
        x = set(optimized(self))
        self.model, self.twin = model, twin_of(model, twin, optimized(self))
        trained, copies = (
            [p for p in net.parameters() if p.requires_grad and p not in x]
            for net in (self.model, self.twin)
        )
        if [p.shape for p in trained] != [p.shape for p in copies] or set(trained) & set(copies):
            raise InputError("twin must be a separate module with the same parameters as model.")
        if not trained:
            raise InputError("model has no trainable parameter beside upper_params. Unfreeze one.")
        plain, self._scheduler = checked_optimizer(lower_optimizer, trained, "lower_optimizer")
        second = checked_optimizer(lower_optimizer, copies, "lower_optimizer")[0]
        self._twins, self._progress = Twins(plain, second), _Progress()
        # For the schedulers that cycle the momentum too.
        cycled = {k: v for k, v in plain.defaults.items() if k in ("betas", "momentum")}
        for settings in (self.defaults, *self._upper_groups):
            settings.update(cycled)
        self._join_groups()
        self.preference, self.every = preference, every
        self.regularizers, self.constraint = regularizers, constraint
        self._copy_model()
        # Distributed checkpointing takes a trial step on an optimizer that has no state.
        self.state[optimized(self)[0]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "step"}

    @property
    def objectives(self) -> Tensor | None:
        """The twin's latest upper losses [m], or None before the first step."""
        return self._twins.objectives

    def _copy_model(self) -> None:
        copy_values(self.twin.parameters(), self.model.parameters())
        copy_values(self.twin.buffers(), self.model.buffers())

    def _join_groups(self) -> None:
        twins = self._twins
        lower = twins.plain.param_groups + twins.twin.param_groups
        self.param_groups[:] = self._upper_groups + lower

    def add_param_group(self, param_group: groups.Group) -> None:
        """Train further parameters of the model, such as an unfrozen layer, or tune more x."""
        group = groups.without_names(param_group)
        tensors = group["params"]
        ready, copies = hasattr(self, "_twins"), {}
        if ready:
            copies = dict(zip(self.model.parameters(), self.twin.parameters(), strict=False))
        if not any(tensor in copies for tensor in tensors):
            super().add_param_group(group | {"level": "upper"})
            self._upper_groups.append(self.param_groups[-1])
            self._upper_groups[-1]["own_lr"] = self._upper_groups[-1]["lr"]
            if ready:
                self._twins.x_step = self._twins.direct = self._progress.check = None
        elif all(tensor in copies for tensor in tensors):
            mirror_settings(self.model, self.twin)
            self._twins.add_group(param_group, tensors, [copies[t] for t in tensors])
        else:
            raise InputError("A group must hold parameters of the model alone, or x alone.")
        if ready:
            self._join_groups()

    def _same_draws(self, function: Callable[..., Any]) -> AbstractContextManager[None]:
        """For every generator that the function or the model may use, on any of their devices."""
        known, key = self._progress.generators, id(getattr(function, "__code__", type(function)))
        if key not in known:
            known[key] = [*generators_of(function), *generators_of(self.model)]
        devices = {tensor.device for tensor in optimized(self)}
        return same_draws(*devices, generators=[*known[key], *generators_of(function, 1)])

    def weights(self, m: int) -> Tensor:
        """The objectives' weights [m], which sum to 1."""
        return groups.objective_weights(self.preference, m).to(self._upper_groups[0]["params"][0])

    def _check(self, m: int) -> GradientCheck:
        if self._progress.check is None:
            upper = groups.Level(self._upper_groups, "upper")
            self._progress.check = upper.gradient_check(self.regularizers, m)
        return self._progress.check

    def loss(
        self, lower: Callable[[nn.Module], Tensor], upper: Callable[[nn.Module], Any]
    ) -> Tensor:
        """What to call ``backward`` on: f(twin) − f(model), with the value f(model) for logging.

        ``lower(module)`` gives f and ``upper(module)`` the F_i, for the module that they get.
        ``lower`` is called twice, and must use the same batch. ``upper`` is called in one step
        of three, and differentiated at once; at first and after an overflow, several times.
        The result may be scaled. Any further term, such as a ridge, belongs inside ``lower``.
        """
        x, twins = self._upper_groups[0]["params"][0], self._twins
        first = twins.objectives is None
        if first:  # weights may have been loaded since the optimizer was made
            self._copy_model()
        mirror_settings(self.model, self.twin)
        if twins.needs_goals:
            statistics = [buffer for buffer in self.twin.buffers() if not buffer.requires_grad]
            before = [buffer.clone() for buffer in statistics]
            with kept_modes(self.twin):
                twins.differentiate(self._goals(upper))
            copy_values(statistics, before)
        with self._same_draws(lower):
            plain = as_scalar(lower(self.model), x)
        second = as_scalar(lower(self.twin), x)
        if first and twins.objectives is not None:
            self._check(len(twins.objectives)).note_copies(plain.detach(), second.detach())
        self._progress.loss = plain.detach()
        total = second - plain
        trained, steps = optimized(twins.plain), twins.steps
        if steps & (steps - 1) == 0:  # at steps 0, 1, 2, 4, …, as it walks the whole graph
            reached = {getattr(node, "variable", None) for node in graph_nodes(second)}
            if not reached.isdisjoint(trained):
                raise InputError(
                    "lower ignores the module that it is given, in some term or in all, and uses "
                    "the model. Use that module everywhere, also in a penalty on its parameters."
                )
        value = total - total.detach() + plain.detach()
        # FSDP sets gradients after the backward pass, where they would seem to be another's.
        watched = [] if is_sharded(self.model) else trained
        return self._progress.sole.guarded(value, optimized(self), watched)

    def _goals(self, upper: Callable[[nn.Module], Any]) -> Goals:
        x = groups.Level(self._upper_groups, "upper").tensors
        inputs = {*x, *optimized(self._twins.twin)}
        others = [p for p in (*self.model.parameters(), *self.twin.parameters()) if p not in inputs]

        def values() -> Sequence[Tensor]:
            with self._same_draws(upper):
                return as_scalars(upper(self.twin), x[0])

        def backward(total: Tensor, inputs: Sequence[Tensor]) -> None:
            total.backward()  # for all leaves, as FSDP trains other tensors than the parameters
            if not is_sharded(self.twin):
                # DDP has not averaged them under no_sync, or inside Lightning's training_step.
                _average_gradients(inputs[len(x) :])
            elif all(w.grad is None for w in inputs[len(x) :]):
                _release_held_gradients(self.twin, values)
            _average_gradients(x)

        return Goals(x, values, self.weights, self._check, others, backward)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """One step of both models, and every ``every`` steps a move of x."""
        with torch.enable_grad():
            result = None if closure is None else closure()
        twins, upper = self._twins, groups.Level(self._upper_groups, "upper")
        if twins.objectives is None:
            raise InputError("Call loss(lower, upper).backward() before step().")
        self._progress.sole.require_no_other_pass()
        check, xs = self._check(len(twins.objectives)), upper.tensors
        with torch.no_grad():
            if all(x.grad is None for x in xs):
                raise InputError(
                    "x has no gradient. Use upper_params in lower, without detach() or a copy, "
                    "and call backward first."
                )
            if all(w.grad is None for w in optimized(twins.twin)):
                raise InputError("lower ignores the module that it is given. Call that one.")
            for y in optimized(twins.plain):
                if y.grad is not None:
                    y.grad.neg_()  # f(model) enters the loss with a minus, for x's sake
            difference = joined_gradient(xs)
            groups.average_over_ranks([difference])
            if twins.step(difference, self._step_both, check):
                copy_values(self.twin.buffers(), self.model.buffers())
            if twins.due(self.every):
                self._move(upper, self.weights(len(twins.objectives)))
                check.warn()
        return result

    def _step_both(self) -> None:
        self._twins.plain.step()
        self._twins.twin.step()
        if isinstance(self._scheduler, ReduceLROnPlateau) and self._progress.loss is not None:
            groups.average_over_ranks([self._progress.loss])
        step_scheduler(self._scheduler, self._progress.loss)

    def _move(self, upper: groups.Level, weights: Tensor) -> None:
        terms = upper.terms(self.regularizers, self.constraint, len(weights))
        reach = torch.cat([x.new_full((x.numel(),), self._rate(group)) for group, x in upper])[None]
        if reach.any():
            upper.assign(self._twins.moved(terms, upper.flat(), weights, reach))

    def _rate(self, group: groups.Group) -> float:
        """x's rate. ``OneCycleLR`` and ``CyclicLR`` may write the model's rate to every group, and
        x then follows the shape of that schedule from its own rate."""
        model = self._twins.plain.param_groups[0]
        first = group.get("initial_lr", group["own_lr"])
        if first == group["own_lr"] or first != model.get("initial_lr"):
            return float(group["lr"])
        group["peak_lr"] = max(group.get("peak_lr", 0), group.get("max_lr", 0), group["lr"])
        return float(group["own_lr"] * group["lr"] / (group["peak_lr"] or 1))

    def state_dict(self) -> dict[str, Any]:
        """Both optimizers, the twin's weights and x's step. The model and x are yours to save."""
        twins = self._twins
        settings = {
            "upper": [{k: v for k, v in g.items() if k != "params"} for g in self._upper_groups],
            "optimizers": [twins.plain.state_dict(), twins.twin.state_dict()],
            "scheduler": None if self._scheduler is None else self._scheduler.state_dict(),
        }
        stored = plain_data(settings) | twins.state_dict()
        return _TwinStateDict(stored, twin=self.twin.state_dict())

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if "twin" not in state_dict:
            raise InputError(_WHOLE_STATE)
        for group, stored in zip(self._upper_groups, state_dict["upper"], strict=True):
            group.update(stored)
        self._twins.plain.load_state_dict(state_dict["optimizers"][0])
        self._twins.twin.load_state_dict(state_dict["optimizers"][1])
        self._join_groups()
        if self._scheduler is not None:
            self._scheduler.load_state_dict(state_dict["scheduler"])
        self.twin.load_state_dict(state_dict["twin"])
        self._twins.load_state_dict(state_dict, self._upper_groups[0]["params"][0].detach())


class _TwinStateDict(dict[str, Any]):
    """Distributed checkpointing asks only for single parameters, and would drop the twin."""

    def __missing__(self, key: str) -> Any:
        raise InputError(_WHOLE_STATE) if key in ("state", "param_groups") else KeyError(key)

    def __reduce__(self) -> Any:  # it is saved as a type that loads without running code
        return OrderedDict, (), None, None, iter(self.items())


def _average_gradients(leaves: Sequence[Tensor]) -> None:
    groups.average_over_ranks(
        [t.grad for t in leaves if t.grad is not None and not t.grad.is_sparse]
    )


def _release_held_gradients(twin: nn.Module, values: Callable[[], Sequence[Tensor]]) -> None:
    """While it accumulates, FSDP2 holds gradients back until a pass that is synchronised."""
    roots: list[Any] = [p for p in twin.modules() if hasattr(p, "set_requires_gradient_sync")]
    for part in roots:
        part.set_requires_gradient_sync(True, recurse=False)
    (0 * torch.stack(list(values())).nan_to_num(0, 0, 0)).sum().backward()
    for part in roots:
        part.set_requires_gradient_sync(False, recurse=False)
