"""The iterate that a method's steps pass along."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from gmoba_torch.core.rows import Rows, fields_of
from gmoba_torch.core.storage import PathLike, save_state
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.problem import Variable

Extended = TypeVar("Extended", bound="State")


@dataclass(frozen=True, eq=False)
class State(Rows):
    """The iterate. A method subclasses it to add tensors with a leading points axis."""

    oracle: Oracle
    flat_x: Tensor  # [points, nx]
    flat_y: Tensor  # [points, ny]
    iteration: int
    # A cheap guess of the stationarity, [points]. ``solve`` measures a point once it is small.
    residual: Tensor
    # F_i where the latest step began, [points, m], if the method keeps them; NaN otherwise.
    objectives: Tensor

    @classmethod
    def at(cls, oracle: Oracle, x: Tensor, y: Tensor) -> "State":
        """The state before any step."""
        return State(
            oracle, x, y, 0, x.new_zeros(len(x)), x.new_full((len(x), oracle.m), torch.nan)
        )

    @property
    def x(self) -> Variable:
        """x in the structure of ``initial_point``, with a leading points axis."""
        return self.oracle.x_layout.unflatten(self.flat_x)

    @property
    def y(self) -> Variable:
        """y in the structure of ``initial_point``, with a leading points axis."""
        return self.oracle.y_layout.unflatten(self.flat_y)

    def extended(self, kind: type[Extended], **fields: Any) -> Extended:
        """This state as the subclass ``kind``, with that class's own fields."""
        return kind(**fields_of(self), **fields)

    def zero_adjoints(self) -> Tensor:
        """Zeros of shape [points, m, ny], with a further row for each upper constraint."""
        return self.flat_y.new_zeros(len(self), self.oracle.columns, self.flat_y.shape[1])

    def save(self, path: PathLike) -> None:
        """Write the state, for ``Method.load_state``."""
        layouts = {"x": self.oracle.x_layout.to_json(), "y": self.oracle.y_layout.to_json()}
        details = {"state": type(self).__name__, "seed": self.oracle.seed, **layouts}
        save_state(path, self.contents(), details)


# From the states before and after a step, to the points that should stop.
StopRule = Callable[[State, State], Tensor]
