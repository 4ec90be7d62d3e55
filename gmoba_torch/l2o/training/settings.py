"""The settings that decide a training run's result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import nn

from gmoba_torch.core.errors import InputError, require_choice, require_count, require_number
from gmoba_torch.l2o.amortized.network import SIGNATURE, CustomInitializer
from gmoba_torch.l2o.initializer import KINDS, L2OInitializer, require_initializer
from gmoba_torch.l2o.unroll import LOSSES


class Default(int):
    """A number that the caller did not choose, so that another kind may choose its own."""


def is_default(value: object) -> bool:
    return isinstance(value, Default)


_DEFAULTS = {
    "auto": {"layers": 100, "batch_size": 16, "validate_every": 20},  # until a kind is chosen
    "paper": {"layers": 100, "batch_size": 16, "validate_every": 20},
    "conditioned": {"layers": 100, "batch_size": 16, "validate_every": 20},
    "amortized": {"layers": 0, "batch_size": 64, "validate_every": 100},
    "recurrent": {"layers": 4, "batch_size": 64, "validate_every": 50},
}
_LOSSES = {"paper": "L1", "conditioned": "residual"}
_RATES = {"auto": 0.1, "paper": 0.01, "conditioned": 0.1, "amortized": 0.4, "recurrent": 0.05}
_FRONT_LOSS = "chebyshev"


@dataclass(frozen=True, kw_only=True)
class TrainingSettings:
    """What to train, and how.

    Args:
        kind: "amortized" for a network that reads the problem's ``context()``, "recurrent" for
            layers that read hypergradients, "conditioned" for learnt gMOBA steps, or "paper" for
            L2O-gMOBA. "auto" takes the first for a family with a context, the second for one
            without, and the third for one problem, or if ``layers``, ``loss``, ``steps`` or
            ``recompute`` is given. On images and series, a short trial chooses between the first
            two.
        layers: the unrolled steps. By default none for the amortized kind, and 4 for the recurrent.
        loss: "L1" to "L4" or "residual". By default, "L1" for the paper's network, else "residual".
            The amortized and the recurrent kind have only their own, "chebyshev".
        steps: gMOBA's base steps (α, β, η); by default, estimated from the problem's curvature.
        learning_rate: by default 0.4 for the amortized kind, 0.05 for the recurrent, 0.1 for the
            conditioned and 0.01 for the paper's.
        batch_size: the starts in each step, on each process. For the amortized and the recurrent
            kind, the members: by default 64, or fewer if they are large.
        validate_every: in steps; by default 100 for the amortized kind, and 50 for the recurrent.
        recompute: whether to recompute activations; by default, where they would exceed 0.5 GB.
        network: for the amortized kind, a module of your own that gives x. A copy of it is trained.
            ``network(contexts, preferences)`` gets ``context()`` with a leading members axis, and
            preferences [members, points, m]. It gives [members, points, entries of x], where 0 is
            the family's usual x and 1 its usual spread. Contexts and y may then vary in size.
    """

    kind: str = "auto"
    layers: int = Default(100)
    loss: str | None = None
    steps: Sequence[float] | None = None
    learning_rate: float | None = None
    batch_size: int = Default(16)
    validate_every: int = Default(20)
    recompute: bool | None = None
    seed: int = 0
    network: nn.Module | None = None

    def __post_init__(self) -> None:
        require_choice("kind", self.kind, ["auto", *KINDS])
        for name, value in _DEFAULTS[self.kind].items():
            if is_default(getattr(self, name)) or getattr(self, name) is None:
                object.__setattr__(self, name, Default(value))
        if self.kind == "auto" and (kind := self._implied_kind()):
            object.__setattr__(self, "kind", kind)
            return self.__post_init__()
        require_count("layers", self.layers, KINDS.get(self.kind, L2OInitializer).least_layers)
        for name in ("batch_size", "validate_every"):
            require_count(name, getattr(self, name))
        require_count("seed", self.seed, 0)
        require_choice("loss", self.loss_name, [_FRONT_LOSS] if self.learns_fronts else LOSSES)
        require_number("learning_rate", self.rate)
        if self.learns_fronts and self.recompute:
            raise InputError(f"The {self.kind} kind has too few layers to recompute. Omit it.")
        if self.kind == "recurrent" and self.steps is not None:
            raise InputError("The recurrent kind chooses its own steps. Omit steps.")
        if self.network is None:
            return
        if self.kind != "amortized" or self.layers or self.steps is not None:
            raise InputError('network needs kind="amortized", with no layers and no steps.')
        if not isinstance(self.network, nn.Module) or not list(self.network.parameters()):
            raise InputError(f"network must be an instance of nn.Module with weights. {SIGNATURE}")

    def _implied_kind(self) -> str | None:
        """The kind that the other settings ask for, if they do."""
        if self.network is not None or self.loss == _FRONT_LOSS or self.layers == 0:
            return "amortized"
        unrolled = self.loss, self.steps, self.recompute
        given = not is_default(self.layers) or any(own is not None for own in unrolled)
        return "conditioned" if given else None

    @property
    def learns_fronts(self) -> bool:
        """Whether it is the amortized or the recurrent kind, which train on stacked members."""
        return self.kind not in _LOSSES

    @property
    def loss_name(self) -> str:
        """The loss in use: the given one, or the kind's default."""
        return self.loss or _LOSSES.get(self.kind, _FRONT_LOSS)

    @property
    def rate(self) -> float:
        """The learning rate in use: the given one, or the kind's default."""
        return _RATES[self.kind] if self.learning_rate is None else self.learning_rate

    def identity(self) -> dict[str, Any]:
        """What a resumed run must share, as plain data."""
        counts = ("layers", "batch_size", "validate_every", "seed")
        return {
            "kind": self.kind,
            **{name: int(getattr(self, name)) for name in counts},
            "loss": self.loss_name,
            "learning_rate": float(self.rate),
            "steps": None if self.steps is None else [float(step) for step in self.steps],
            "network": None if self.network is None else str(self.network),
        }


def settings_for(settings: TrainingSettings, init: Any) -> TrainingSettings:
    """The settings, with what they leave open taken from a network to go on from."""
    if init is None:
        return settings
    require_initializer("init", init)
    settings = replace(settings, kind=init.kind) if settings.kind == "auto" else settings
    layers = init.layers if is_default(settings.layers) else settings.layers
    if (settings.kind, layers) != (init.kind, init.layers):
        raise InputError(
            f"init is of kind {init.kind!r} with {init.layers} layers, and the settings ask for "
            f"{settings.kind!r} with {layers}. Give those of init."
        )
    network = init.for_x if isinstance(init, CustomInitializer) else None
    if settings.network is not None and str(settings.network) != str(network):
        raise InputError("init has another architecture than the settings' network. Omit one.")
    return replace(settings, layers=layers, network=network)
