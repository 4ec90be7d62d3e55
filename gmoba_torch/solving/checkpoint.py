"""A run on disk, and the settings that a resumed run must share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.storage import PathLike, load_state, require_writable, save_state
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import random_rows
from gmoba_torch.fingerprint import fingerprint, require_resumable
from gmoba_torch.lower.base import full_accuracy
from gmoba_torch.methods.run import Goal, Run
from gmoba_torch.problem import BilevelProblem

_NEAR = 0.1  # of a variable's size: off the start, where symmetry may hide a change


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    every_seconds: float
    settings: dict[str, Any]
    sample: Tensor  # see sampled_values

    def save(self, run: Run) -> None:
        details = {"settings": self.settings, "sample": self.sample.tolist()}
        save_state(self.path, run.state_dict(), details)

    def restore(self, run: Run) -> None:
        stored, details = load_state(self.path)
        require_resumable(self.path, details.get("settings", {}), self.settings)
        self._require_same_values(self.sample.new_tensor(details.get("sample", [])))
        run.load_state_dict(stored)

    def _require_same_values(self, stored: Tensor) -> None:
        if not (len(stored) and len(self.sample)):
            return
        rounding = full_accuracy(stored.dtype) ** 0.5
        if len(stored) == len(self.sample):
            close = stored.isclose(self.sample, rounding, 0, equal_nan=True)
            if close.all() or not close[0]:  # values at another place prove nothing
                return
        raise InputError(
            f"{self.path} is from a problem whose functions gave other values, so its data or its "
            "code have changed. Solve anew with another checkpoint; init=front reuses old points."
        )


def sampled_values(oracle: Oracle, like: Tensor) -> Tensor:
    """A number for a place near the first start, and then the problem's functions there.

    They show a change that no fingerprint can, such as one of data in a closure. A problem with
    batches or random numbers gives none, as those need not repeat in another process.
    """
    if oracle.streams or oracle.episodes is not None or oracle.has_side_effects:
        return like.new_zeros(0).cpu()
    x, y = like.new_zeros(1, oracle.x_layout.size), like.new_zeros(1, oracle.y_layout.size)
    if type(oracle.problem).initial_point is not BilevelProblem.initial_point:
        x, y = random_rows(oracle, like, 1, oracle.seed)
    generator = make_generator("sample")
    x, y = (
        t + _NEAR * (1 + t.abs()) * torch.rand(t.shape, generator=generator).to(t) for t in (x, y)
    )
    x = oracle.terms.project(x)
    limits = oracle.constraints("lower_constraints", x, y)
    parts = [x.norm() + y.norm(), oracle.at(x, y).objectives, oracle.lower(x, y)]
    parts += [oracle.terms.values(x), limits.norm(), limits.clamp_min(0).norm()]
    if oracle.lower_term is not None:
        moved, value = oracle.lower_term.prox(x, y, y.new_zeros(1))
        parts += [moved.norm(), value]
    return torch.cat([part.detach().reshape(-1) for part in parts]).cpu()


def checkpoint_for(
    path: PathLike | None,
    every: float,
    resume: bool,
    oracle: Oracle,
    method: tuple[str, dict[str, Any]],
    goal: Goal,
    like: Tensor,
) -> Checkpoint | None:
    """The file of a run, if it has one. ``method`` holds the method's name and its settings."""
    if path is None:
        if resume:
            raise InputError("resume=True needs the path of a checkpoint. Pass checkpoint= too.")
        return None
    file = Path(path)
    if goal.ranks > 1:
        file = file.with_name(f"{file.stem}.rank{goal.rank}{file.suffix}")
    if file.exists() and not resume:
        raise InputError(f"{file} exists. Pass resume=True to continue it, or choose another path.")
    require_writable(file.parent)
    name, own = method
    fields = {k: "schedule" if callable(v) else repr(v) for k, v in own.items()}
    settings = {
        "problem": fingerprint(oracle.problem),
        "sizes": [oracle.m, oracle.x_layout.size, oracle.y_layout.size],
        "dtype": str(like.dtype),
        "method": f"{name}({fields})",
        "points": goal.points,
        "preferences": None if goal.preferences is None else goal.preferences.tolist(),
        "tol": goal.tol,
        "seed": oracle.seed,
        "processes": goal.ranks,
    }
    return Checkpoint(file, every, settings, sampled_values(oracle, like))
