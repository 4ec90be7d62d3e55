"""The settings that decide a training run's result."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from gmoba_torch.core.errors import InputError, require_choice, require_count, require_number
from gmoba_torch.l2o.initializer import KINDS
from gmoba_torch.l2o.losses import LOSSES


class Default(int):
    """A number that the caller did not choose, so that another kind may choose its own."""


def is_default(value: object) -> bool:
    return isinstance(value, Default)


_DEFAULTS = {
    "paper": {"layers": 100, "batch_size": 16, "validate_every": 20},
    "conditioned": {"layers": 100, "batch_size": 16, "validate_every": 20},
    "amortized": {"layers": 0, "batch_size": 64, "validate_every": 100},
}
_LOSSES = {"paper": "L1", "conditioned": "residual", "amortized": "chebyshev"}
_RATES = {"paper": 0.01, "conditioned": 0.1, "amortized": 0.4}


@dataclass(frozen=True, kw_only=True)
class TrainingSettings:
    """What to train, and how.

    Args:
        kind: "amortized" for a network that reads the problem's ``context()``, "conditioned" for
            learnt gMOBA steps, or "paper" for L2O-gMOBA.
        layers: the unrolled gMOBA steps. The amortized kind has none by default.
        loss: "L1" to "L4" or "residual". By default, "L1" for the paper's network, else "residual".
            The amortized kind has only its own, "chebyshev".
        steps: the base steps (α, β, η); by default, estimated from the problem's curvature.
        learning_rate: by default 0.01, 0.1 and 0.4 for the paper, conditioned and amortized kinds.
        batch_size: the starts in each step, on each process. For the amortized kind, the members:
            by default 64, or fewer if they are large.
        validate_every: in steps; 100 by default for the amortized kind.
        recompute: whether to recompute activations; by default, where they would exceed 0.5 GB.
    """

    kind: str = "conditioned"
    layers: int = Default(100)
    loss: str | None = None
    steps: Sequence[float] | None = None
    learning_rate: float | None = None
    batch_size: int = Default(16)
    validate_every: int = Default(20)
    recompute: bool | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        require_choice("kind", self.kind, KINDS)
        for name, value in _DEFAULTS[self.kind].items():
            if is_default(getattr(self, name)) or getattr(self, name) is None:
                object.__setattr__(self, name, Default(value))
        require_count("layers", self.layers, KINDS[self.kind].least_layers)
        for name in ("batch_size", "validate_every"):
            require_count(name, getattr(self, name))
        require_count("seed", self.seed, 0)
        require_choice("loss", self.loss_name, [_LOSSES[self.kind]] if self.amortized else LOSSES)
        require_number("learning_rate", self.rate)
        if self.amortized and self.recompute:
            raise InputError("The amortized kind has too few layers to recompute. Omit recompute.")

    @property
    def amortized(self) -> bool:
        """Whether the network reads a problem's context."""
        return self.kind == "amortized"

    @property
    def loss_name(self) -> str:
        """The loss in use: the given one, or the kind's default."""
        return self.loss or _LOSSES[self.kind]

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
        }
