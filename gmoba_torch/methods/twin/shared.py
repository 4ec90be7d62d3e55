"""A continuous front from one trunk: the early training is shared, and then it branches."""

import math
import time
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.status import RUNNING, Status
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower.trained import Trainee
from gmoba_torch.lower.twins import length as joint_length
from gmoba_torch.methods.base import Comparison, Outcome
from gmoba_torch.methods.twin.branches import Branches, edges
from gmoba_torch.methods.twin.jobs import FEWEST_TUNING_STEPS, Jobs
from gmoba_torch.methods.twin.trainings import Ending, Training, Tuning
from gmoba_torch.methods.twin.units import units_of
from gmoba_torch.modules import buffer_owners

_WARM_UP = 0.1  # of the trunk, untuned, as an untrained model says little about x's units
_TRUNK_TUNING, _BRANCH_TUNING = 0.75, 0.45  # of the steps that a separate point would be tuned for
_BARRIER = 0.15  # a midpoint so far behind its chord, in the objectives' ranges, needs a branch
_LEAST_RANGE = 0.1  # of an objective's fall since the warm-up, should the branches agree on it
_MEASURING = 1.17  # times the loop's seconds: the end of the whole call's


@dataclass
class Tree:
    """What the finished trainings have given."""

    preferences: Tensor  # of the branches, [count, m] in float64: the corners, then the centre
    units: Tensor  # [nx]
    weights: Tensor  # [m], for the trunk
    first: Tensor  # the objectives after the warm-up, [m]
    trunk: Ending | None = None
    latest: Ending | None = None  # of the training before, within the trunk or a branch
    tips: list[dict[str, Any]] = field(default_factory=list)  # x, y, buffers and objectives
    sound_edges: list[list[int]] = field(default_factory=list)
    barriers: list[list[int]] = field(default_factory=list)
    jobs_done: int = 0


class SharedSchedule(Jobs):
    """The trunk is three jobs: a warm-up, a tuning and the rest. Each branch is the last two."""

    found: Tree

    def __init__(
        self,
        oracle: Oracle,
        x: Tensor,
        y: Tensor,
        shares: Tensor,
        length: int,
        tuning: float,
        shared: float,
        seconds: float | None,
    ) -> None:
        super().__init__(oracle, x, y, shares, length, seconds)
        m, self.trunk_length = oracle.m, min(round(shared * length), length - 1)
        steps = max(tuning * length, FEWEST_TUNING_STEPS) * self.tunes
        self.warm_up = math.ceil(_WARM_UP * self.trunk_length)
        self.trunk_tuning = min(math.ceil(_TRUNK_TUNING * steps), self.trunk_length - self.warm_up)
        self.branch_tuning = min(math.ceil(_BRANCH_TUNING * steps), length - self.trunk_length)
        self.most_branches = most_branches(m)
        places = torch.cat([torch.eye(m), torch.ones(1, m)]).double()[: self.most_branches]
        ones = x.new_ones(m)
        self.found = Tree(places / places.sum(1, keepdim=True), torch.ones_like(x), ones, ones)
        self.training = self.next_training()

    @property
    def total_steps(self) -> int:
        # A job of no steps takes one turn of the loop too.
        return self.trunk_length + 3 + self.most_branches * (self.length - self.trunk_length + 2)

    def _begin(self) -> Training | None:
        found, oracle, job = self.found, self.oracle, self.found.jobs_done
        if job == 0:
            x = self.search.at(self.search.best(torch.ones(oracle.m)))
            return Training(oracle, x, self.y, self.warm_up)
        if len(found.tips) == len(found.preferences):
            return None
        earlier = found.latest or found.trunk
        assert earlier is not None
        x, branch = earlier["x"], len(found.tips)
        if job % 2 == 0:
            end = self.trunk_length if job == 2 else self.length
            return Training(oracle, x, self.y, end - earlier["draw"], earlier)
        if job == 1:
            return Tuning(oracle, x, self.y, self.trunk_tuning, found.weights, found.units, earlier)
        if branch == oracle.m or oracle.m == 1:  # the trunk's x is the centre's
            return Training(oracle, x, self.y, 0, earlier)
        weights = found.preferences[branch].to(x)
        if branch > oracle.m:
            x = self._branches(branch).rows(self._branches(branch).blend(weights[None])[0])[0]
            weights = weights / self._ranges()
        return Tuning(oracle, x, self.y, self.branch_tuning, weights, found.units, earlier)

    def _record(self, training: Training) -> None:
        found, job, model = self.found, self.found.jobs_done, training.model
        if job == 0:
            found.units = self.search.frozen(units_of(model, training.x, self.y, training.draw))
            found.first, found.weights = model.objectives(training.x), _balanced(training)
        found.latest = training.ending()
        if job == 2:
            found.trunk, found.latest = found.latest, None
        elif job > 2 and job % 2 == 0:
            found.tips, found.latest = [*found.tips, _tip(training)], None
            if len(found.tips) == len(found.preferences):
                self._check_edges(model)

    def _ranges(self) -> Tensor:
        values = torch.stack([tip["objectives"] for tip in self.found.tips])
        least, most = values.nan_to_num(torch.inf).amin(0), values.nan_to_num(-torch.inf).amax(0)
        ranges = torch.maximum(most - least, _LEAST_RANGE * (self.found.first - least).abs())
        return ranges.where(ranges > 0, 1.0)

    def _check_edges(self, model: Trainee) -> None:
        """Measure each new edge's midpoint, and plan a branch at the worst that fails."""
        found, excess = self.found, {}
        found.barriers = []
        branches, ranges = self._branches(len(found.tips)), self._ranges()
        for edge in edges(found.preferences):
            if edge not in found.sound_edges:
                middle = found.preferences[edge].mean(0)
                values = _measured(model, branches, branches.blend(middle[None])[0])
                chord = sum(found.tips[k]["objectives"] for k in edge) / 2
                behind = float(middle.to(values) @ ((values - chord) / ranges))
                if behind <= _BARRIER:
                    found.sound_edges.append(edge)
                else:
                    found.barriers.append(edge)
                    excess[behind if math.isfinite(behind) else math.inf] = middle
        if excess and len(found.tips) < self.most_branches:
            found.preferences = torch.cat([found.preferences.cpu(), excess[max(excess)][None]])

    def _branches(self, count: int, extra: Any = None) -> Branches:
        """The first ``count``. ``extra`` stands in for those that are not finished."""
        found, oracle = self.found, self.oracle
        tips = (found.tips + [extra] * count)[:count]
        x, y = (torch.stack([tip[name] for tip in tips]) for name in "xy")
        buffers = [torch.stack(own) for own in zip(*(tip["buffers"] for tip in tips), strict=True)]
        layouts, owners = (
            (oracle.x_layout, oracle.y_layout),
            buffer_owners(oracle.problem, oracle.written_buffers),
        )
        return Branches(
            layouts, found.preferences[:count].cpu(), x, y, buffers, owners, found.barriers
        )

    def outcome(self, iteration: int, preferences: Tensor) -> Outcome:
        found, training = self.found, self.training
        count = max(len(found.tips), self.oracle.m)
        branches = self._branches(count, None if training is None else _tip(training))
        blend, model = branches.blend(preferences), Trainee(self.oracle, branches.x[0], self.y)
        values = blend.new_full((len(blend), self.oracle.m), torch.nan)
        reached = torch.zeros_like(values[:, 0], dtype=torch.bool)
        for k, weights in enumerate(blend):
            if not reached[k] and (
                not k or time.monotonic() - self.began < _MEASURING * self.seconds
            ):
                same = (blend == weights).all(1) | (not found.tips)
                values[same], reached[same] = _measured(model, branches, weights), True
        codes = torch.full_like(
            reached, RUNNING if training else Status.INTERPOLATED.code, dtype=torch.long
        )
        codes = codes.where(values.isfinite().all(1), Status.NON_FINITE.code)
        codes = codes.where(reached, Status.TIME_LIMIT.code)
        comparison = Comparison(
            values, torch.zeros_like(reached), None, None, preferences, branches
        )
        steps = torch.full_like(codes, self.length if found.tips else min(iteration, self.length))
        x, doubts = blend @ branches.x, (_BARRIER_DOUBT,) * bool(found.barriers)
        return Outcome(x, x[:, :0], x[:, None, :0], codes, steps, comparison, cautions=doubts)


_BARRIER_DOUBT = (
    "Some neighbouring branches do not interpolate, even after branches were added. Each point "
    "between them is the nearer branch itself. Raise shared, so that they part later."
)


def most_branches(m: int) -> int:
    """The corners and the centre, and as many again to mend the interpolation."""
    return 1 if m == 1 else 2 * (m + 1)


def _tip(training: Training) -> dict[str, Any]:
    model = training.model
    values = model.objectives(training.x)
    return {"x": training.x, "y": model.flat(), "buffers": model.buffers, "objectives": values}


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
            slopes = torch.autograd.grad(
                value, [*model.parameters, x], retain_graph=True, allow_unused=True
            )
            lengths[i] = joint_length(slopes[:-1]) or joint_length(slopes[-1:]) or 1.0
    weights = 1 / lengths.nan_to_num(1, 1)
    return weights / weights.sum()
