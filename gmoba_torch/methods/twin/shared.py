"""A continuous front from one trunk: the early training is shared, and then it branches.

One branch is tuned for each objective, and one serves all alike. Any other preference gets a blend
of their weights. Where the midpoint of two branches is far worse than their mean objectives, they
lie in different basins, and one more branch is trained between them.
"""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from gmoba_torch.core.status import Status
from gmoba_torch.core.weights import even_weights
from gmoba_torch.derivatives.linearization import pull_back
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.methods.base import Comparison, Goal, Outcome
from gmoba_torch.methods.staged import trained_outcome
from gmoba_torch.methods.twin.separate import FEWEST_TUNING_STEPS, TwinSchedule
from gmoba_torch.modules import buffer_owners
from gmoba_torch.training import Stage, Training, Tuning
from gmoba_torch.training.branches import Branches, edges
from gmoba_torch.training.optimized import length as joint_length
from gmoba_torch.training.trainings import Ending, Trainee
from gmoba_torch.training.units import units_of

_WARM_UP = 0.1  # of the trunk, untuned, as an untrained model says little about x's units
_TRUNK_TUNING, _BRANCH_TUNING = 0.75, 0.45  # of the steps that a separate point would be tuned for
_BARRIER = 0.15  # a midpoint so far behind its chord, in the objectives' ranges, needs a branch
_LEAST_RANGE = 0.1  # of an objective's fall since the warm-up, should the branches agree on it
_MEASURING = 1.17  # points are measured until this share of the loop's seconds, the call's end


@dataclass
class Tree:
    """What the finished trainings have given."""

    preferences: Tensor  # of the branches, [count, m] in float64: the corners, then the centre
    units: Tensor  # [nx]
    weights: Tensor  # [m], for the trunk
    first: Tensor  # the objectives after the warm-up, [m]
    trunk: Ending | None = None
    latest: Ending | None = None  # of the training before, within the trunk or a branch
    sound_edges: list[list[int]] = field(default_factory=list)
    barriers: list[list[int]] = field(default_factory=list)


class SharedSchedule(TwinSchedule):
    """The trunk has a warm-up, a tuning and a plain rest. Each branch has the last two.

    ``results`` holds the finished branches. Every process grows the same tree.
    """

    found: Tree

    def __init__(
        self, oracle: Oracle, x: Tensor, y: Tensor, tuning: float, shared: float, goal: Goal
    ) -> None:
        super().__init__(oracle, x, y, even_weights(1, oracle.m).to(x), goal)
        m, length = oracle.m, self.length
        self.trunk_length = min(round(shared * length), length - 1)
        steps = max(tuning * length, FEWEST_TUNING_STEPS) * self.tunes
        self.warm_up = math.ceil(_WARM_UP * self.trunk_length)
        self.trunk_tuning = min(math.ceil(_TRUNK_TUNING * steps), self.trunk_length - self.warm_up)
        self.branch_tuning = min(math.ceil(_BRANCH_TUNING * steps), length - self.trunk_length)
        self.most_branches = most_branches(m)
        places = torch.cat([torch.eye(m), torch.ones(1, m)]).double()[: self.most_branches]
        ones = x.new_ones(m)
        self.found = Tree(places / places.sum(1, keepdim=True), torch.ones_like(x), ones, ones)

    def stages(self) -> list[Stage]:
        return self._stages_for(len(self.found.preferences))

    @property
    def total_steps(self) -> int:
        return sum(max(stage.steps, 1) for stage in self._stages_for(self.most_branches))

    def _stages_for(self, branches: int) -> list[Stage]:
        trunk_rest = self.trunk_length - self.warm_up - self.trunk_tuning
        stages = [
            self.search_stage(),
            Stage(self._warm_up, self.warm_up, self._end_warm_up),
            Stage(self._tune_trunk, self.trunk_tuning, self._keep_ending),
            Stage(partial(self._rest, self.trunk_length), trunk_rest, self._end_trunk),
        ]
        for branch in range(branches):
            tuning = 0 if self._is_centre(branch) else self.branch_tuning
            rest = self.length - self.trunk_length - tuning
            stages.append(Stage(partial(self._tune_branch, branch), tuning, self._keep_ending))
            stages.append(Stage(partial(self._rest, self.length), rest, self._end_branch))
        return stages

    @property
    def _earlier(self) -> Ending:
        """Where the next training goes on from."""
        earlier = self.found.latest or self.found.trunk
        assert earlier is not None
        return earlier

    def _is_centre(self, branch: int) -> bool:
        """Whether this branch serves all objectives alike, and so keeps the trunk's x."""
        return branch == self.oracle.m or self.oracle.m == 1

    def _warm_up(self) -> Training:
        x = self.search.at(self.search.best(torch.ones(self.oracle.m)))
        return Training(self.oracle, x, self.y, self.warm_up)

    def _end_warm_up(self, training: Training) -> None:
        tree = self.found
        units = units_of(training.model, training.x, self.y, training.draw)
        tree.units = self.search.frozen(units)
        tree.first, tree.weights = training.objectives(), _balanced(training)
        self._keep_ending(training)

    def _keep_ending(self, training: Training) -> None:
        self.found.latest = training.ending()

    def _tune_trunk(self) -> Tuning:
        return self._tuning(self._earlier["x"], self.trunk_tuning, self.found.weights)

    def _tuning(self, x: Tensor, steps: int, weights: Tensor) -> Tuning:
        return Tuning(self.oracle, x, self.y, steps, weights, self.found.units, self._earlier)

    def _rest(self, end: int) -> Training:
        """Plain steps at the x so far, until the model has seen ``end`` batches."""
        earlier = self._earlier
        return Training(self.oracle, earlier["x"], self.y, end - earlier["draw"], earlier)

    def _end_trunk(self, training: Training) -> None:
        self.found.trunk, self.found.latest = training.ending(), None

    def _tune_branch(self, branch: int) -> Training:
        x, weights = self._earlier["x"], self.found.preferences[branch].to(self.x)
        if self._is_centre(branch):
            return Training(self.oracle, x, self.y, 0, self._earlier)
        if branch > self.oracle.m:  # it mends an edge, and starts between that edge's ends
            known = self._branches(branch)
            x, weights = known.rows(known.blend(weights[None])[0])[0], weights / self._ranges()
        return self._tuning(x, self.branch_tuning, weights)

    def _end_branch(self, training: Training) -> None:
        self.results.append(training.measure())
        self.found.latest = None
        if len(self.results) == len(self.found.preferences):
            self._check_edges(training.model)

    def _ranges(self) -> Tensor:
        values = torch.stack([tip["objectives"] for tip in self.results])
        least, most = values.nan_to_num(torch.inf).amin(0), values.nan_to_num(-torch.inf).amax(0)
        ranges = torch.maximum(most - least, _LEAST_RANGE * (self.found.first - least).abs())
        return ranges.where(ranges > 0, 1.0)

    def _check_edges(self, model: Trainee) -> None:
        """Measure each new edge's midpoint, and plan a branch at the worst that fails."""
        tree, excess = self.found, {}
        tree.barriers = []
        branches, ranges = self._branches(len(self.results)), self._ranges()
        for edge in edges(tree.preferences):
            if edge not in tree.sound_edges:
                middle = tree.preferences[edge].mean(0)
                values = _measured(model, branches, branches.blend(middle[None])[0])
                chord = sum(self.results[k]["objectives"] for k in edge) / 2
                behind = float(middle.to(values) @ ((values - chord) / ranges))
                if behind <= _BARRIER:
                    tree.sound_edges.append(edge)
                else:
                    tree.barriers.append(edge)
                    excess[behind if math.isfinite(behind) else math.inf] = middle
        if excess and len(self.results) < self.most_branches:
            tree.preferences = torch.cat([tree.preferences.cpu(), excess[max(excess)][None]])

    def _branches(self, count: int, extra: Any = None) -> Branches:
        """The first ``count``. ``extra`` stands in for those that are not finished."""
        tree, oracle = self.found, self.oracle
        tips = (self.results + [extra] * count)[:count]
        rows = [(tip["x"], tip["y"], tip["buffers"]) for tip in tips]
        x, y, buffers = tree_map(lambda *parts: torch.stack(parts), *rows)
        layouts, preferences = (oracle.x_layout, oracle.y_layout), tree.preferences[:count].cpu()
        owners = buffer_owners(oracle.problem, oracle.written_buffers)
        return Branches(layouts, preferences, x, y, buffers, owners, tree.barriers)

    def outcome(self, iteration: int) -> Outcome:
        count = max(len(self.results), self.oracle.m)
        branches = self._branches(count, None if self.finished else self.learner.measure())
        blend, model = branches.blend(self.preferences), Trainee(self.oracle, branches.x[0], self.y)
        values = blend.new_full((len(blend), self.oracle.m), torch.nan)
        reached = torch.zeros_like(values[:, 0], dtype=torch.bool)
        for k, weights in enumerate(blend):
            if not reached[k] and (not k or self.budget.time_spent < _MEASURING):
                same = (blend == weights).all(1) | (not self.results)
                values[same], reached[same] = _measured(model, branches, weights), True
        x, no = branches.blended_x(blend), torch.zeros_like(reached)
        comparison = Comparison(values, no, None, None, self.preferences, branches)
        steps = self.length if self.results else min(iteration, self.length)
        finished = no | self.finished
        outcome = trained_outcome(x, x[:, :0], finished, steps, comparison, Status.INTERPOLATED)
        codes = outcome.codes.where(reached, Status.TIME_LIMIT.code)
        return outcome.replace(codes=codes, cautions=(_BARRIER_DOUBT,) * bool(self.found.barriers))


_BARRIER_DOUBT = (
    "Some neighbouring branches do not interpolate, even after branches were added. Each point "
    "between them is the nearer branch itself. Raise shared, so that they part later."
)


def most_branches(m: int) -> int:
    """The corners and the centre, and as many again to mend the interpolation."""
    return 1 if m == 1 else 2 * (m + 1)


def _measured(model: Trainee, branches: Branches, blend: Tensor) -> Tensor:
    x, y, buffers = branches.rows(blend)
    model.become(y, buffers)
    return model.objectives(x)


def _balanced(training: Training) -> Tensor:
    """Weights [m] that give each objective's gradient the same length, as no range is known yet."""
    model, x = training.model, training.x.detach().requires_grad_()
    lengths = x.new_ones(model.oracle.m)
    for i, value in enumerate(model.goals(x, model.batch("upper", 0), 0)):
        if value.requires_grad:
            slopes = pull_back([value], [torch.ones_like(value)], [*model.parameters, x])
            lengths[i] = joint_length(slopes[:-1]) or joint_length(slopes[-1:]) or 1.0
    return 1 / lengths.nan_to_num(1, 1)
