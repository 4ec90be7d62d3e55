"""The settings that decide a training run's result."""

from collections.abc import Sequence
from dataclasses import dataclass

from gmoba_torch.core.errors import require_choice, require_count, require_number
from gmoba_torch.l2o.initializer import KINDS
from gmoba_torch.l2o.losses import LOSSES


@dataclass(frozen=True, kw_only=True)
class TrainingSettings:
    """What to train, and how.

    Args:
        kind: "conditioned", or "paper" for L2O-gMOBA.
        loss: "L1" to "L4" or "residual". By default, "L1" for the paper's network, else "residual".
        steps: the base steps (α, β, η); by default, estimated from the problem's curvature.
        learning_rate: Adam's. By default, 0.01 for the paper's network, else 0.1.
        batch_size: the starts in each step, on each process.
        recompute: whether to recompute activations; by default, where they would exceed 0.5 GB.
    """

    kind: str = "conditioned"
    layers: int = 100
    loss: str | None = None
    steps: Sequence[float] | None = None
    learning_rate: float | None = None
    batch_size: int = 16
    validate_every: int = 20
    recompute: bool | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        require_choice("kind", self.kind, KINDS)
        for name in ("layers", "batch_size", "validate_every"):
            require_count(name, getattr(self, name))
        require_count("seed", self.seed, 0)
        require_choice("loss", self.loss_name, LOSSES)
        require_number("learning_rate", self.rate)

    @property
    def loss_name(self) -> str:
        return self.loss or ("L1" if self.kind == "paper" else "residual")

    @property
    def rate(self) -> float:
        default = 0.01 if self.kind == "paper" else 0.1
        return default if self.learning_rate is None else self.learning_rate
