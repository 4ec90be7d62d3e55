"""Extra stop rules for ``solve(stop=…)``. A point that only meets a rule is not converged."""

from dataclasses import dataclass

from torch import Tensor

from gmoba_torch.core.errors import require_number
from gmoba_torch.methods.base import State

__all__ = ["ObjectiveChange"]


@dataclass(frozen=True)
class ObjectiveChange:
    """The paper's rule: stop once no F_i changes by ``threshold`` or more in a step."""

    threshold: float = 1e-4

    def __post_init__(self) -> None:
        require_number("threshold", self.threshold)

    def __call__(self, before: State, after: State) -> Tensor:
        return (after.objectives - before.objectives).abs().amax(1) < self.threshold
