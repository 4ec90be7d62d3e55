"""One copy of x, trained by the problem's ``upper_optimizer``."""

import copy
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from gmoba_torch.core.devices import derive_seed
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower.episodes import Episodes
from gmoba_torch.lower.trained import checked_optimizer, step_scheduler
from gmoba_torch.problem import hook

_STEP, _FASTEST = 0.6, 0.05  # Adam's default step has this length, and at most this in an entry
_SMALL_ENTRY = 1e-5  # of a gradient; the usual ε of 1e-8 does no harm above it
_FALLING = 0.5  # the last part of the run, over which the default rate falls to 0


class Learner:
    """One copy of x with its optimizer, which descends Σ weights_i·Φ_i."""

    def __init__(self, oracle: Oracle, x: Tensor) -> None:
        self.oracle = oracle
        self.parameters = [nn.Parameter(piece.clone()) for piece in oracle.x_layout.pieces(x)]
        self.variable = oracle.x_layout.assemble(self.parameters)
        make = hook(oracle.problem, "upper_optimizer")
        self.rate = None if make else min(_STEP / len(x) ** 0.5, _FASTEST)
        self.optimizer, self.scheduler = checked_optimizer(
            make or partial(torch.optim.Adam, lr=self.rate or 0.0),
            self.parameters,
            "upper_optimizer",
        )

    def fit_epsilon(self, length: float) -> None:
        """Lower the ε of Adam and its like for gradients of this length, which it would swamp."""
        share = min(length / len(self.flat()) ** 0.5 / _SMALL_ENTRY, 1.0)
        for group in self.optimizer.param_groups:
            if isinstance(group.get("eps"), float) and "rho" not in group:  # Adadelta's is a rate
                group["eps"] *= share

    def flat(self) -> Tensor:
        return flattened([*self.parameters])

    def evaluate(
        self, episodes: Episodes, batch: Any, draw: object, only: int | None = None
    ) -> tuple[Tensor, Any]:
        """F_i + g_i as minimised, [episodes, m], and the solved episodes."""
        oracle, seed = self.oracle, derive_seed(self.oracle.seed, "episode", draw)
        at = episodes.solve(self.variable, batch, seed)
        values = episodes.upper(self.variable, at.y, batch, seed, only)
        values = torch.stack(oracle.minimised(values.unbind(1)), 1)
        if oracle.terms.has_regularizers:
            values = values + oracle.terms.values(self.flat()[None])
        return values, at

    @torch.no_grad()
    def step(self, gradients: list[Tensor], value: Tensor, progress: float) -> None:
        if self.rate is not None:
            self.optimizer.param_groups[0]["lr"] = self.rate * min((1 - progress) / _FALLING, 1)
        for parameter, gradient in zip(self.parameters, gradients, strict=True):
            parameter.grad = gradient.to_dense().clone(memory_format=torch.contiguous_format)
        self.optimizer.step()
        self.optimizer.zero_grad()
        step_scheduler(self.scheduler, value)
        if self.oracle.terms.has_constraint:
            self._become(self.oracle.terms.project(self.flat()[None])[0])

    @torch.no_grad()
    def _become(self, x: Tensor) -> None:
        for own, new in zip(self.parameters, self.oracle.x_layout.pieces(x), strict=True):
            own.copy_(new)

    def state_dict(self) -> dict[str, Any]:
        schedule = {} if self.scheduler is None else self.scheduler.state_dict()
        own = {"x": self.flat().detach(), "optimizer": self.optimizer.state_dict()}
        return own | {"scheduler": schedule}

    def loaded(self, stored: dict[str, Any]) -> "Learner":
        """A new learner in the stored state."""
        other, stored = Learner(self.oracle, stored["x"].to(self.flat())), copy.deepcopy(stored)
        other.optimizer.load_state_dict(stored["optimizer"])
        if other.scheduler is not None:
            other.scheduler.load_state_dict(stored["scheduler"])
        return other


def flattened(pieces: list[Tensor]) -> Tensor:
    return torch.cat([piece.to_dense().reshape(-1) for piece in pieces])
