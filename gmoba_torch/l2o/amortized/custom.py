"""The amortized kind around a user's own architecture, for contexts and y of any size."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_map

from gmoba_torch.core.errors import InputError
from gmoba_torch.derivatives.layout import Layout
from gmoba_torch.l2o.amortized.base import Batch, keyed_member
from gmoba_torch.l2o.amortized.context import Shapes, context_tree, range_doubt, read_context
from gmoba_torch.l2o.amortized.feedforward import Feedforward, Output
from gmoba_torch.l2o.fallback import Doubt
from gmoba_torch.l2o.stacking import Member, numbered
from gmoba_torch.lower import Guess, lower_level
from gmoba_torch.problem import BilevelProblem

SIGNATURE = (
    "network(contexts, preferences) gets context() with a leading members axis, and preferences "
    "[members, points, m]. It must give [members, points, entries of x]."
)


class CustomInitializer(Feedforward):
    """A copy of ``network`` gives x. No network predicts y, whose size may vary: it is solved."""

    fixed_shapes = "x"

    def __init__(self, objectives: int, x_layout: Layout, network: nn.Module) -> None:
        super().__init__(objectives, 0, (x_layout,))
        self.for_x = copy.deepcopy(network)

    @classmethod
    def context_shapes(cls, problem: BilevelProblem) -> Shapes:
        return read_context(problem)[1]

    @classmethod
    def member(cls, problem: BilevelProblem, seed: int, shapes: Shapes) -> Member:
        read_context(problem)  # which refuses NaN
        tensors, structure = tree_flatten(context := context_tree(problem))
        member = keyed_member(problem, seed, context, str(structure), *(t.shape for t in tensors))
        member.key = member.key, member.start[0]
        return member

    def context_doubts(self, members: Sequence[Member]) -> dict[int, Doubt]:
        ranges = self.scope.ranges if self.scope and not self.centre.is_meta else {}
        found = (range_doubt(ranges, member.context) for member in members if ranges)
        return {k: doubt for k, doubt in enumerate(found) if doubt}

    def standard_x(self, contexts: Any, preferences: Tensor) -> Tensor:
        like = next(self.for_x.parameters())
        contexts = tree_map(
            lambda t: t.to(like) if t.is_floating_point() else t.to(like.device), contexts
        )
        found, shape = self.for_x(contexts, preferences.to(like)), preferences.shape[:2]
        if not isinstance(found, Tensor) or found.flatten(min(2, found.ndim - 1)).shape != (
            *shape,
            self.sizes[0],
        ):
            given = list(found.shape) if isinstance(found, Tensor) else type(found).__name__
            raise InputError(f"network gave {given}, not {[*shape, self.sizes[0]]}. {SIGNATURE}")
        return found.flatten(2)

    def output(self, batch: Batch, preferences: Tensor) -> Output:
        standard = self.standard_x(batch.contexts, preferences.unflatten(0, (len(batch), -1)))
        z = self.in_units(standard.flatten(0, 1), preferences).to(preferences)
        start = batch.starts(len(z))
        return Output(z, start.y, start.v, preferences, None)

    def proposal(self, batch: Batch, preferences: Tensor) -> Guess:
        oracle = batch.oracle
        with torch.no_grad():
            found = self.output(batch, preferences)
            x = self.placed(numbered(found.z, len(batch)), oracle.terms)
        repaired_later = oracle.columns > oracle.m  # the repair solves y
        y = found.y if repaired_later else lower_level(oracle).solve(x, found.y)[0]
        return Guess(x, y, found.v)

    def details(self) -> dict[str, Any]:
        return super().details() | {"network": type(self.for_x).__qualname__}
