"""What every learnt solver offers: ``predict``, starts for ``solve``, and one kind of file.

``L2OInitializer`` is itself the paper's and the conditioned kind, whose layers are in ``unroll``.
The kinds in ``amortized`` are subclasses. Each names its ``kinds``, which enters it in ``KINDS``,
so that ``load`` finds the class for any file. A file holds the ``state_dict`` and ``details``, from
which ``blank`` rebuilds a network of the right shape without running code.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from gmoba_torch.core.devices import host_by_default
from gmoba_torch.core.errors import InputError, require_choice, require_count
from gmoba_torch.core.rows import Rows, dot, in_chunks
from gmoba_torch.core.status import ConvergenceWarning
from gmoba_torch.core.storage import PathLike, open_tensors, save_tensors
from gmoba_torch.core.weights import as_preferences, even_weights
from gmoba_torch.derivatives.isolation import ONE_AT_A_TIME, autograd_enabled
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import first_start, given_starts, random_rows
from gmoba_torch.l2o.fallback import Doubt, Prediction, solve_doubted
from gmoba_torch.l2o.unroll import Iterate, UnrolledNetwork
from gmoba_torch.lower import lower_level
from gmoba_torch.problem import BilevelProblem, Variable, require_problem
from gmoba_torch.solving.starts import Starts

PAPER_STEPS = (0.0025, 1.0, 0.1)
Tensors = Mapping[str, Tensor]
Details = Mapping[str, Any]
_WORSE = Doubt("prediction", "is worse than the plain start")


@dataclass(frozen=True, eq=False)
class _Choice(Rows):
    start: Iterate
    used_plain_start: Tensor


class L2OInitializer(UnrolledNetwork):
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

    training_seconds = 0.0  # how long its training took, if that is known
    metrics: Mapping[str, Any] = {}  # its score on held-out members, straight after training
    _source = "This initializer"  # for messages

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
        require_count("objectives", objectives)
        require_count("layers", layers, self.least_layers)
        if kind in KINDS and kind not in self.kinds:
            raise InputError(
                f"An initializer of kind {kind!r} takes its sizes from a family. Make it with "
                f"train_initializer(source, TrainingSettings(kind={kind!r}))."
            )
        require_choice("kind", kind, self.kinds)
        super().__init__(objectives, layers, kind, steps, seed)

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
            prediction = self._predictions(problems, wanted)
            solve_doubted(prediction, problems, wanted)
        x, y = (rows if several else rows[0] for rows in (prediction.x, prediction.y))
        return prediction.layouts[0].unflatten(x), prediction.layouts[1].unflatten(y)

    def _predictions(self, problems: Sequence[BilevelProblem], preferences: Tensor) -> Prediction:
        """The network's own answer, on checked arguments."""
        parts, doubts = [], {}
        for number, problem in enumerate(problems):
            with ONE_AT_A_TIME, autograd_enabled():
                oracle, like, _ = first_start(problem)
                self.check_fits(oracle)
                oracle.terms.refuse_integers("An initializer")
                x, y = random_rows(oracle, like, len(preferences), oracle.seed)
                plain = Iterate(x, y, torch.zeros_like(y), preferences.to(like))
                pace = self.pace(oracle, x, y)
                end = self.unroll(oracle, plain, pace=pace)
                # Training has shown that the steps are stable, but only on problems like its own.
                tried = x.is_meta or (self.trained_on is not None and pace is None)
                if not tried and self._is_worse(oracle, end, plain).all():
                    doubts[number] = _WORSE
            parts.append(Prediction((oracle.x_layout, oracle.y_layout), end.x[None], end.y[None]))
        return Prediction.joined(parts, doubts)

    def as_module(self, problem: BilevelProblem, *, bare: bool = False) -> nn.Module:
        """An amortized network as a plain module in eval mode, for export, ``vmap`` and autograd.

        ``forward(contexts, preferences)`` takes ``context()`` with a leading members axis, and
        [points, m], both in the problem's dtype. It gives x as [members, points, …], inside the X
        of ``problem`` and any affine upper constraints. It checks no value, and warns of nothing.

        Args:
            bare: leave out what cannot be inside, instead of refusing: any repair for upper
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
        preference = plain.preference if self.conditioned else torch.ones_like(plain.preference)
        weights = self.weights(preference)

        def true_value(rows: Iterate) -> Tensor:
            y = lower_level(oracle).solve(rows.x, rows.y, rows.x.new_full((len(rows),), 1e-3)).y
            return dot(weights, oracle.at(rows.x, y).objectives + oracle.terms.values(rows.x))

        before, after = true_value(plain), true_value(learnt.where(finite, plain))
        rounding = torch.finfo(before.dtype).eps ** 0.5 * before.abs()
        return ~finite | ~(after <= before.nan_to_num(torch.inf) + rounding.nan_to_num(0))

    def check_fits(self, oracle: Oracle) -> None:
        """Refuse a problem that this network cannot serve."""
        if names := oracle.needs:
            raise InputError(
                f"An initializer of kind {self.kind!r} cannot take "
                f"{' or '.join(names)}. Solve without one, or use the amortized kind."
            )
        self.check_objectives(oracle.m)

    def check_objectives(self, m: int) -> None:
        """Refuse a number of objectives that it was not trained for."""
        if m != self.objectives:
            raise InputError(
                f"{self._source} was trained for m = {self.objectives} objectives, and the problem "
                f"has {m}. Train an initializer for this problem."
            )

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
    def blank(cls, tensors: Tensors, details: Details, network: Any) -> "L2OInitializer":
        """An untrained network that a file's tensors fit, around the user's ``network`` if any."""
        per_layer = tensors["per_layer" if details["kind"] == "conditioned" else "gamma"]
        return cls(len(tensors["objective_scale"]), len(per_layer), details["kind"])

    def _restore(self, details: Mapping[str, Any]) -> None:
        """Take the ``details`` that no shape depends on."""
        self.trained_on = details.get("trained_on")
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
            architecture = details.get("network")
            if fits := bool(architecture) == (network is not None):
                initializer = owner.blank(tensors, details, network)
                fits = not architecture or _shapes(initializer.state_dict()) == _shapes(tensors)
            if fits:
                initializer.load_state_dict(tensors)
                initializer._restore(details)
        # Raised out here, as an error while the file is open would be reported as damage.
        if not fits and not architecture:
            raise InputError(f"{path} holds its whole network. Omit network=.")
        if not fits:
            raise InputError(
                f"{path} holds the weights of a {architecture}, and not its code. Make one with "
                "the same arguments as in training, and call load(path, network=that)."
            )
        initializer._source = str(path)
        return initializer.eval()

    def extra_repr(self) -> str:
        return f"objectives={self.objectives}, layers={self.layers}, kind={self.kind!r}"


def require_initializer(name: str, given: object) -> None:
    if not isinstance(given, L2OInitializer):
        raise InputError(
            f"{name} must be an L2OInitializer, but got {type(given).__name__}. Open a file with "
            "L2OInitializer.load."
        )


def _shapes(tensors: Mapping[str, Tensor]) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in tensors.items()}


KINDS: dict[str, type[L2OInitializer]] = dict.fromkeys(L2OInitializer.kinds, L2OInitializer)
