"""What the default solver knows between two steps.

The ``Task`` is what was asked for, and a ``Round`` the points that are being corrected. The
``Archive`` holds those of earlier rounds. Its ``Nodes`` are the undominated ones in the front's
units, through which the next starts are interpolated.
"""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from gmoba_torch.core.rows import Rows, mix, norm, ratio
from gmoba_torch.core.weights import normalized
from gmoba_torch.derivatives.batching import is_costly, point_cost
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower import Guess, Response, lower_level
from gmoba_torch.methods.adaptive.bundle import Bundle, bundle_slots
from gmoba_torch.methods.adaptive.corrector import Iterates
from gmoba_torch.methods.adaptive.curvature import History
from gmoba_torch.methods.adaptive.places import Places, across, pick_anchors, thinned, undominated
from gmoba_torch.methods.adaptive.search import Search
from gmoba_torch.methods.adaptive.settings import CORRECTOR, PLANNER
from gmoba_torch.methods.adaptive.target import Target
from gmoba_torch.prox import project_on_simplex

# The rounds, in order. Anchors minimise one objective each. Extremes add a little of the others, as
# a minimum may be needlessly bad in them. Only a problem that needs it has a search and a polish.
STARTS, ANCHORS, EXTREMES = "starts", "anchors", "extremes"
GIVEN, COARSE, FINAL = "given", "coarse", "final"
SEARCHING, POLISH = "search", "polish"


@dataclass(frozen=True, eq=False)
class Round(Rows):
    name: str
    iterates: Iterates
    level: int = 0  # the coarse fronts so far or, in the final round, the repairs
    elsewhere: Tensor = field(default_factory=lambda: torch.empty(0))  # other ranks' targets


@dataclass(frozen=True, eq=False)
class Task(Rows):
    """See ``Goal``. ``history`` is the number of L-BFGS pairs for each point."""

    oracle: Oracle
    points: int
    tol: float
    preferences: Tensor  # [points, m], or no rows
    history: int
    rank: int = 0
    ranks: int = 1
    relative: bool = False
    checked: bool = True  # whether missing gradients are sought

    @property
    def cost(self) -> int:
        return point_cost(self.oracle)

    @property
    def spare(self) -> int:
        """How many points cost little more than a few, by the working memory of one."""
        return min(PLANNER.most_spare, PLANNER.cache_bytes // self.cost)

    @property
    def costly(self) -> bool:
        return is_costly(self.oracle)

    @property
    def discrete(self) -> bool:
        """Whether the front may have fewer points than were asked for."""
        return self.oracle.terms.has_integers or self.oracle.check.misleads

    @property
    def own(self) -> slice:
        """This process's share of the final points."""
        return slice(self.rank, None, self.ranks)

    def guess(self, x: Tensor, y: Tensor) -> Guess:
        """With adjoints of 0, or with none if the lower level has no use for a guess of them."""
        cold = Guess.cold(self.oracle, x, y)
        return (
            cold if lower_level(self.oracle).solver.iterative else cold.replace(v=cold.v[..., :0])
        )

    def iterates(self, point: Response, target: Target) -> Iterates:
        history = History.empty(point.joined().gradients, self.history)
        bundle = Bundle.empty(point, bundle_slots(self.oracle))
        return Iterates.at(point, self.oracle.extent.sizes(point.x), target, history, bundle)


@dataclass(frozen=True, eq=False)
class Archive(Rows):
    points: Iterates  # corrected ones, with their weights and their curvature
    starts: Response  # the evaluated ones
    given: Guess  # starts that look like a front, in case they prove to be near this one
    scale: Tensor  # each objective's range over the front, [m]
    failed: Tensor  # the targets at which no front was found, [targets, m]
    search: Search
    multimodal: bool = False  # local fronts or breaks were seen
    disputed: bool = False  # searches for one anchor ended in different places
    probed: bool = False
    trials: int = 0  # the corrector's, so far
    augmentation: float = PLANNER.final_augmentation
    bound: float = math.inf  # an x longer than this has diverged
    uneven: float = PLANNER.evenness  # how unevenly given starts may end, and still stay

    def found_multimodal(self) -> "Archive":
        least = PLANNER.multimodal_augmentation
        return self.replace(multimodal=True, augmentation=max(self.augmentation, least))

    def without_given(self) -> "Archive":
        return self.replace(given=self.given.take(slice(0)))

    def failing(self, targets: Tensor) -> "Archive":
        return self.replace(failed=torch.cat([self.failed, targets]))

    def noise(self, table: Tensor) -> Tensor:
        """The range [m] that rounding alone would give values like these."""
        fall = (self.starts.values[self.starts.usable].amax(0) - table.amin(0)).abs()
        rounding = CORRECTOR.rounding * torch.finfo(table.dtype).eps
        # Values near 0 have lost digits on their way down. The cap is for a start near an overflow.
        return 2 * rounding * table.abs().amax(0) + (rounding * fall / 4).clamp_max(rounding**0.5)

    def escaped(self, iterates: Iterates) -> Tensor:
        return norm(iterates.point.x) > self.bound

    def admissible(self, iterates: Iterates) -> Tensor:
        """Which may stand for the front: the feasible or, with none known, all sound ones."""
        sound = iterates.usable & ~self.escaped(iterates)
        feasible = sound & iterates.point.feasible
        return feasible if feasible.any() or self.points.point.feasible.any() else sound

    def adding(self, iterates: Iterates) -> "Archive":
        """With the admissible ones before the earlier points."""
        new, earlier = self._kept(iterates)
        return self.replace(points=iterates.take(new).join([self.points.take(earlier)]))

    def seen(self, iterates: Iterates) -> Response:
        """The points of ``adding`` without their histories, which are costly to copy."""
        new, earlier = self._kept(iterates)
        return iterates.point.take(new).join([self.points.point.take(earlier)])

    def _kept(self, iterates: Iterates) -> tuple[Tensor, Tensor]:
        new, earlier = self.admissible(iterates), self.points.point.feasible
        return new, earlier | ~((new & iterates.point.feasible).any() | earlier.any())

    def nodes(self, augmentation: float, gap: float) -> "Nodes":
        """Undominated points ``gap`` apart, with anchors chosen under this augmentation."""
        raw, scale = self.points.point.values, self.scale
        for _ in range(2):  # which points count depends on the ranges, and those on the points
            values = on_host(raw, scale)
            ends = values[anchors := pick_anchors(values, augmentation)]
            useful = undominated(values, PLANNER.tie_augmentation)
            if len(scale) == 2:  # nothing may lie beyond an anchor
                useful &= ((values > ends.amin(0)) & (values < ends.amax(0))).all(1)
            table = raw[useful.index_fill(0, anchors, True).to(raw.device)]
            ideal, ranges = table.amin(0), table.amax(0) - table.amin(0)
            real = ranges > self.noise(table)
            scale = torch.where(real, ranges, scale)
        values = on_host(raw, scale, ideal)
        rows = thinned(values, useful, anchors, gap)
        anchors = (rows[None] == anchors[:, None]).int().argmax(1)
        points = self.points.take(rows.to(raw.device))
        return Nodes(points, values[rows], anchors, ideal, scale, real)


def improved(best: Response, new: Response, count: int) -> Response:
    """The best feasible points so far: for one objective each search's own, and otherwise a
    list that is thinned to twice ``count`` undominated ones whenever it has grown long."""
    good = new.usable & new.feasible & new.solved
    if new.values.shape[1] == 1:
        if not len(best):
            return new
        kept = best.usable & best.feasible & (best.values <= new.values)[:, 0]
        return new.where(good & ~kept, best)
    if len(both := best.join([new.take(good)])) <= 10 * count:
        return both
    values = normalized(both.values)
    rows = thinned(values, undominated(values), pick_anchors(values, PLANNER.tied), PLANNER.tied)
    return both.take(rows[: 2 * count].to(good.device))


def on_host(values: Tensor, scale: Tensor, ideal: Tensor | None = None) -> Tensor:
    """Values [points, m] from the ``ideal``, or else their least, in units of ``scale``."""
    origin = values.amin(0) if ideal is None else ideal
    return (values.cpu().double() - origin.cpu().double()) / scale.cpu().double()


@dataclass(frozen=True)
class Nodes:
    """Points to interpolate through, with ``values`` normalized by the ideal and the ranges."""

    points: Iterates
    values: Tensor  # on the host, [nodes, m]
    anchors: Tensor  # row numbers, [m]
    ideal: Tensor
    scale: Tensor
    real: Tensor  # which ranges are more than noise, [m]

    def normalized(self, raw: Tensor) -> Tensor:
        return on_host(raw, self.scale, self.ideal)

    def beats(self, iterates: Iterates) -> Tensor:
        """Which iterates some node clearly dominates."""
        values = self.normalized(iterates.point.values)[:, None]
        clearly = (self.values < values - PLANNER.tied).any(2)
        return ((self.values <= values).all(2) & clearly).any(1)

    def missed(self, iterates: Iterates) -> Tensor:
        """Which iterates, of those that heed every objective, found no front at their targets."""
        reached, wanted = map(self.normalized, (iterates.point.values, iterates.target.place))
        astray = across(reached - wanted)
        aimed = (iterates.target.share > 0).all(1).cpu()
        return aimed & (~(astray.norm(dim=1) <= PLANNER.off_target) | self.beats(iterates))

    def predicted(self, task: Task, archive: Archive, at: Places, held: bool = True) -> Iterates:
        """An iterate for each place: the nearest node, about to try a blend of the nodes.

        On a surface, places at an objective's least value are ``held`` to that boundary.
        """
        points, point, scale = self.points, self.points.point, self.scale
        weights = mix(points.weights, points.target.mixing) * scale
        prior = at.blend.to(scale) @ ratio(weights, weights.sum(1, keepdim=True))
        if at.normal is not None and task.oracle.terms:  # at a bound, weights are not unique
            prior = (at.normal / at.normal.sum(1, keepdim=True)).to(scale)
        prior = project_on_simplex(prior)
        position, units = at.position.to(scale), scale
        if held and len(scale) > 2 and archive.multimodal:
            units = scale / torch.where(position < PLANNER.floor, PLANNER.floor_weight, 1.0)
        reference, share = self.ideal + position * scale, at.share.to(scale)
        target = Target.toward(reference, share, prior, scale, archive.augmentation, units)
        blend = at.safe_blend(point.x)
        x, y, v = (torch.tensordot(blend, t, dims=1) for t in (point.x, point.y, point.v))
        trial = Guess(task.oracle.terms.project(x), y, v)
        # Rounded, so that a place midway between two nodes takes the same one in any units.
        nearest = at.linear.round(decimals=4).argmax(1).to(scale.device)
        return points.take(nearest).redirected(target, trial)
