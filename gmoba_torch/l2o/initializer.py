"""The unrolled network, and its file."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

import gmoba_torch.l2o.batches as calibration
from gmoba_torch.core.devices import host_by_default, within_widest_float
from gmoba_torch.core.errors import InputError, require_choice, require_count, require_number
from gmoba_torch.core.rows import Rows, dot, in_chunks
from gmoba_torch.core.status import ConvergenceWarning
from gmoba_torch.core.storage import PathLike, open_tensors, save_tensors
from gmoba_torch.core.weights import as_preferences, even_weights
from gmoba_torch.derivatives.isolation import ONE_AT_A_TIME, autograd_enabled
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import first_start, given_starts, random_rows
from gmoba_torch.l2o.fallback import Doubt, Prediction, solve_doubted
from gmoba_torch.l2o.unroll import Iterate, layer
from gmoba_torch.lower import lower_level
from gmoba_torch.problem import BilevelProblem, Variable, require_problem
from gmoba_torch.solving.starts import Starts

PAPER_STEPS = (0.0025, 1.0, 0.1)
_WORSE = Doubt("prediction", "is worse than the plain start")


def checked_steps(steps: Sequence[float]) -> Tensor:
    if len(steps) != 3:
        raise InputError(f"steps must be (alpha, beta, eta), but got {steps!r}.")
    for name, step in zip(("alpha", "beta", "eta"), steps, strict=True):
        require_number(name, step)
    return torch.tensor(list(steps), dtype=torch.float64)


@dataclass(frozen=True, eq=False)
class _Choice(Rows):
    start: Iterate
    used_plain_start: Tensor


class L2OInitializer(nn.Module):
    """K unrolled gMOBA steps with learnt parameters. It serves any size of x and y.

    ``kind="paper"`` is L2O-gMOBA: layer k has weights softmax(λ^k), and a factor γ^k on all three
    steps. ``kind="conditioned"`` takes its weights from each point's preference, and learns a step,
    a momentum and an extrapolation for each of x, y and v in every layer. ``load`` also opens the
    amortized and the recurrent kind, which only ``train_initializer`` makes.

    Args:
        objectives: m.
        layers: K.
        steps: the base steps (α, β, η) that the learnt factors multiply.
    """

    kinds: ClassVar[tuple[str, ...]] = ("paper", "conditioned")
    least_layers: ClassVar[int] = 1
    unrolled: ClassVar[bool] = True

    steps: Tensor
    objective_scale: Tensor
    # What training saw, if it estimated the steps; they are then estimated for each problem anew.
    trained_on: list[float] | None = None
    _training_seconds = 0.0

    def __init_subclass__(cls, kinds: tuple[str, ...] = (), **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.kinds = kinds or cls.kinds
        KINDS.update(dict.fromkeys(kinds, cls))

    @host_by_default()
    def __init__(
        self,
        objectives: int,
        layers: int = 100,
        kind: str = "conditioned",
        steps: Sequence[float] = PAPER_STEPS,
        *,
        seed: int = 0,
    ) -> None:
        super().__init__()
        require_count("objectives", objectives)
        require_count("layers", layers, self.least_layers)
        if kind in KINDS and kind not in self.kinds:
            raise InputError(
                f"An initializer of kind {kind!r} takes its sizes from a family. Make it with "
                f"train_initializer(source, TrainingSettings(kind={kind!r}))."
            )
        require_choice("kind", kind, self.kinds)
        self.objectives, self.layers, self.kind = objectives, int(layers), kind
        self._source = "This initializer"
        self.register_buffer("steps", checked_steps(steps))
        self.register_buffer("objective_scale", torch.ones(objectives, dtype=torch.float64))
        if kind in ("conditioned", "amortized"):
            # Parameters that all layers share let training move the whole schedule at once.
            self.shared = nn.Parameter(torch.zeros(3, 3, dtype=torch.float64))
            self.per_layer = nn.Parameter(self.shared.new_zeros(layers, 3, 3))
        elif kind == "paper":
            generator = torch.Generator().manual_seed(seed)
            noise = 0.1 * torch.randn(
                layers, objectives + 1, generator=generator, dtype=torch.float64
            )
            self.weight_logits = nn.Parameter(noise[:, 1:].clone())
            self.gamma = nn.Parameter(1 + noise[:, 0])

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        return super()._apply(within_widest_float(fn), recurse)

    @property
    def training_seconds(self) -> float:
        """How long its training took, or 0 if that is not known."""
        return self._training_seconds

    @training_seconds.setter
    def training_seconds(self, seconds: float) -> None:
        self._training_seconds = seconds

    @property
    def conditioned(self) -> bool:
        """Whether the network takes a preference."""
        return self.kind != "paper"

    def forward(
        self, problem: BilevelProblem, x: Variable, y: Variable, preferences: Any = None
    ) -> tuple[Variable, Variable, Variable]:
        """(x, y, v) after the last layer, for starts with a leading points axis and v = 0.

        ``preferences`` is [points, m], and evenly spaced if omitted.
        """
        differentiable = torch.is_grad_enabled() and self.training
        with autograd_enabled():
            oracle, flat_x, flat_y = given_starts(problem, x, y)
            self.check_fits(oracle)
            wanted = even_weights(len(flat_x), oracle.m) if preferences is None else preferences
            wanted = as_preferences(wanted, oracle.m).to(flat_x)
            if len(wanted) != len(flat_x):
                raise InputError(f"There are {len(wanted)} preferences for {len(flat_x)} starts.")
            start = Iterate(flat_x, flat_y, torch.zeros_like(flat_y), wanted)
            end = self.run(oracle, start, differentiable=differentiable)
        unflatten_y = oracle.y_layout.unflatten
        return oracle.x_layout.unflatten(end.x), unflatten_y(end.y), unflatten_y(end.v)

    def predict(
        self, problem: BilevelProblem | Sequence[BilevelProblem], preferences: Any
    ) -> tuple[Variable, Variable]:
        """(x, y) with a leading points axis, for preferences [points, m].

        x lies in X, and y is an estimate of y*(x) that keeps the lower level's constraints. With
        upper constraints, y is solved and x keeps them. For a sequence of problems, a members axis
        comes before the points'. For the network's points with evidence, call
        ``solve(problem, preferences=…, init=self, max_steps=0)``.

        A member whose prediction cannot be trusted or repaired is solved from it, and a
        ``ConvergenceWarning`` says that this is slower. One with no feasible point is refused.
        """
        several = isinstance(problem, Sequence) and not isinstance(problem, BilevelProblem | str)
        problems: list[Any] = list(problem) if several else [problem]  # type: ignore[arg-type]
        for one in problems or [problem]:
            require_problem(one)
        with host_by_default():
            wanted = as_preferences(preferences, self.objectives)
            found = self._predictions(problems, wanted)
            solve_doubted(found, problems, wanted)
        x, y = (rows if several else rows[0] for rows in (found.x, found.y))
        return found.layouts[0].unflatten(x), found.layouts[1].unflatten(y)

    def _predictions(self, problems: Sequence[BilevelProblem], preferences: Tensor) -> Prediction:
        """The network's own answer, on checked arguments."""
        found, doubts = [], {}
        for number, problem in enumerate(problems):
            with ONE_AT_A_TIME, autograd_enabled():
                oracle, like, _ = first_start(problem)
                self.check_fits(oracle)
                x, y = random_rows(oracle, like, len(preferences), oracle.seed)
                plain = Iterate(x, y, torch.zeros_like(y), preferences.to(like))
                pace = self.pace(oracle, x, y)
                end = self.unroll(oracle, plain, pace=pace)
                # Training has shown that the steps are stable, but only on problems like its own.
                tried = x.is_meta or (self.trained_on is not None and pace is None)
                if not tried and self._is_worse(oracle, end, plain).all():
                    doubts[number] = _WORSE
            found.append(Prediction((oracle.x_layout, oracle.y_layout), end.x[None], end.y[None]))
        return Prediction.joined(found, doubts)

    def as_module(self, problem: BilevelProblem, *, bare: bool = False) -> nn.Module:
        """An amortized network as a plain module in eval mode, for export, ``vmap`` and autograd.

        ``forward(contexts, preferences)`` takes ``context()`` with a leading members axis, and
        [points, m], both in the problem's dtype. It gives x as [members, points, …], inside the X
        of ``problem``. It checks no value, and warns of nothing.

        Args:
            bare: leave out what cannot be inside, instead of refusing: the repair for upper
                constraints, gMOBA layers, and terms that differ by member or are your own code.
        """
        raise InputError(
            f"The {self.kind} kind differentiates the problem in every layer, so it cannot be a "
            'module without it. Call predict, or train kind="amortized".'
        )

    def run(self, oracle: Oracle, start: Iterate, *, differentiable: bool = False) -> Iterate:
        """The whole network on flat rows."""
        pace = self.pace(oracle, start.x, start.y)
        return self.unroll(oracle, start, differentiable=differentiable, pace=pace)

    def starts(self, oracle: Oracle, x: Tensor, y: Tensor, preferences: Tensor) -> Starts:
        """What a solve begins from: the last layer's rows, or the plain ones if they are better."""
        plain, pace = Iterate(x, y, torch.zeros_like(y), preferences), self.pace(oracle, x, y)
        chosen = in_chunks(lambda rows: self._chosen(oracle, rows, pace), plain, oracle.chunk)
        if count := int(chosen.used_plain_start.sum()):
            warnings.warn(
                f"The initializer's output was worse than the plain start at {count} of {len(x)} "
                "points, so the plain start is used there. Train it on problems like this one.",
                ConvergenceWarning,
                stacklevel=5,
            )
        start = chosen.start
        return Starts(start.x, start.y, start.v, count < len(x), chosen.used_plain_start)

    def _chosen(self, oracle: Oracle, plain: Iterate, pace: Tensor | None) -> _Choice:
        learnt = self.unroll(oracle, plain, pace=pace)
        worse = self._is_worse(oracle, learnt, plain)
        return _Choice(plain.where(worse, learnt), worse)

    def _is_worse(self, oracle: Oracle, learnt: Iterate, plain: Iterate) -> Tensor:
        """[points], in the weighted objectives at a solved y."""
        finite = torch.cat([learnt.x, learnt.y, learnt.v], dim=1).isfinite().all(1)
        weights = self.weights(
            plain.preference if self.conditioned else torch.ones_like(plain.preference)
        )

        def true_value(rows: Iterate) -> Tensor:
            y, _ = lower_level(oracle).solve(rows.x, rows.y, rows.x.new_full((len(rows),), 1e-3))
            return dot(weights, oracle.at(rows.x, y).objectives + oracle.terms.values(rows.x))

        before, after = true_value(plain), true_value(learnt.where(finite, plain))
        rounding = torch.finfo(before.dtype).eps ** 0.5 * before.abs()
        return ~finite | ~(after <= before.nan_to_num(torch.inf) + rounding.nan_to_num(0))

    def check_fits(self, oracle: Oracle) -> None:
        """Refuse a problem that this network cannot serve."""
        if oracle.conditions:
            raise InputError(
                f"An initializer of kind {self.kind!r} cannot take "
                f"{' or '.join(oracle.conditions)}. Solve without one, or use the amortized kind."
            )
        self.check_objectives(oracle.m)

    def check_objectives(self, m: int) -> None:
        """Refuse a number of objectives that it was not trained for."""
        if m != self.objectives:
            raise InputError(
                f"{self._source} was trained for m = {self.objectives} objectives, and the problem "
                f"has {m}. Train an initializer for this problem."
            )

    def weights(self, preference: Tensor) -> Tensor:
        """The weights [points, m] that a preference stands for."""
        return preference / self.objective_scale.to(preference)

    def even_weights(self) -> Tensor:
        """The weights [m] that give every scaled objective an equal share."""
        return 1 / (self.objectives * self.objective_scale)

    def pace(self, oracle: Oracle, x: Tensor, y: Tensor) -> Tensor | None:
        """The factors on the base steps that suit this problem, if it needs any."""
        if self.trained_on is None or x.is_meta:
            return None
        return calibration.factors(oracle, x, y, self.even_weights(), self.trained_on)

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

    def details(self) -> dict[str, Any]:
        """What the file holds beside the ``state_dict``."""
        return {
            "objectives": self.objectives,
            "layers": self.layers,
            "kind": self.kind,
            "trained_on": self.trained_on,
            "training_seconds": self.training_seconds,
        }

    @classmethod
    def blank(cls, tensors: Mapping[str, Tensor], details: Mapping[str, Any]) -> Self:
        """An untrained network that a file's tensors fit."""
        per_layer = tensors["per_layer" if details["kind"] == "conditioned" else "gamma"]
        initializer = cls(len(tensors["objective_scale"]), len(per_layer), details["kind"])
        initializer.trained_on = details.get("trained_on")
        return initializer

    @classmethod
    def _around(cls, network: nn.Module, details: Mapping[str, Any]) -> "L2OInitializer":
        """The same for a file with the user's own architecture."""
        raise NotImplementedError

    def _restore(self, details: Mapping[str, Any]) -> None:
        """Take the ``details`` that no shape depends on."""
        self.training_seconds = details.get("training_seconds", 0.0)

    def save(self, path: PathLike) -> None:
        """Write the initializer as one safetensors file."""
        save_tensors(path, "initializer", self.state_dict(), self.details())

    @classmethod
    def load(cls, path: PathLike, network: nn.Module | None = None) -> "L2OInitializer":
        """Read a saved initializer of any kind, in evaluation mode. The file runs no code.

        If it was trained with ``TrainingSettings(network=…)``, pass such a ``network`` again. A
        copy of it gets the stored weights.
        """
        with host_by_default(), open_tensors(path, "initializer") as (tensors, details):
            owner = cls if details["kind"] in cls.kinds else KINDS[details["kind"]]
            stored = details.get("network")
            if network is not None and stored:
                initializer = owner._around(network, details)
            else:
                initializer = owner.blank(tensors, details) if not stored else cls(1)
            initializer._restore(details)
            fits = _shapes(initializer.state_dict()) == _shapes(tensors)
            if fits or not stored:
                initializer.load_state_dict(tensors)
        if stored and not fits:
            raise InputError(
                f"{path} holds the weights of a {stored}, and not its code. Make one with the same "
                "arguments as in training, and call load(path, network=that)."
            )
        if network is not None and not stored:
            raise InputError(f"{path} holds its whole network. Omit network=.")
        initializer._source = str(path)
        return initializer.eval()

    def extra_repr(self) -> str:
        return f"objectives={self.objectives}, layers={self.layers}, kind={self.kind!r}"


def _shapes(tensors: Mapping[str, Tensor]) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in tensors.items()}


KINDS: dict[str, type[L2OInitializer]] = dict.fromkeys(L2OInitializer.kinds, L2OInitializer)
