"""Several lower-level objectives, as in the paper's remark on the semivectorial case."""

from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.devices import seeded
from gmoba_torch.core.errors import InputError, require_count
from gmoba_torch.derivatives.isolation import buffer_slots, scratch_buffers
from gmoba_torch.derivatives.layout import as_scalars, leaves
from gmoba_torch.derivatives.starts import one_start
from gmoba_torch.problem import HOOKS, BilevelProblem, Variable, copy_settings, episode_loader, hook
from gmoba_torch.prox import Simplex


class Semivectorial(BilevelProblem):
    """Wraps a problem whose ``lower`` returns several objectives, each strongly convex in y.

    An efficient y minimises Σ_j w_j f_j for some w on the simplex, so w joins the upper variable:
    x becomes ``{"x": x, "weights": w}``. The upper level picks the w that suits it best.
    """

    def __init__(self, problem: BilevelProblem, lower_objectives: int | None = None) -> None:
        if names := [name for name in (*HOOKS, "lower_solver") if hook(problem, name)]:
            raise InputError(
                f"Semivectorial cannot take {names[0]}. Put the weights of the lower objectives "
                "in x yourself, with prox.Simplex() as their constraint."
            )
        regularizers = problem.regularizers and [{"x": term} for term in problem.regularizers]
        super().__init__(
            regularizers=regularizers,
            constraint={"x": problem.constraint, "weights": Simplex()},
            upper_loader=problem.upper_loader,
            lower_loader=problem.lower_loader,
            measure_batches=problem.measure_batches,
        )
        if episode_loader(problem) is not None:
            raise InputError("Semivectorial cannot take episodes. Pass the data as loaders.")
        self.problem, self.context = problem, hook(problem, "context")
        copy_settings(problem, self)
        if lower_objectives is None:
            if problem.lower_loader is not None:
                raise InputError("With a lower_loader, Semivectorial needs lower_objectives=.")
            lower_objectives = _count_lower_objectives(problem)
        require_count("lower_objectives", lower_objectives)
        self.lower_objectives = lower_objectives

    def initial_point(self, generator: torch.Generator) -> tuple[Variable, Variable]:
        x, y = self.problem.initial_point(generator)
        _, like = next(leaves(x, "x"))
        count = self.lower_objectives
        weights = torch.full((count,), 1 / count, dtype=torch.float64)
        weights = weights.to(like) if like.is_floating_point() else weights.float()
        return {"x": x, "weights": weights}, y

    def upper(self, x: Variable, y: Variable, *batch: Any) -> Any:
        return self.problem.upper(x["x"], y, *batch)

    def lower(self, x: Variable, y: Variable, *batch: Any) -> Tensor:
        values = as_scalars(self.problem.lower(x["x"], y, *batch), x["weights"], "lower")
        return (x["weights"] * torch.stack(values)).sum()

    def objective_names(self) -> Any:
        return self.problem.objective_names()


def _count_lower_objectives(problem: BilevelProblem) -> int:
    layouts, x, y = one_start(problem, 0)
    with seeded(0, x.device), scratch_buffers(buffer_slots(problem)):
        values = problem.lower(layouts[0].unflatten(x[0]), layouts[1].unflatten(y[0]))
    return len(as_scalars(values, x, "lower"))
