"""Reads the archive, and says which targets to correct next, from where, and how tightly.

After the final round, ``repaired`` gives wasted points a second chance, and ``doubts`` says why the
front may still be incomplete.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from gmoba_torch.core.rows import norm, ratio
from gmoba_torch.core.weights import even_weights
from gmoba_torch.lower import Guess, Response
from gmoba_torch.methods.adaptive import anchors, exploration, given
from gmoba_torch.methods.adaptive.archive import (
    ANCHORS,
    COARSE,
    EXTREMES,
    FINAL,
    GIVEN,
    POLISH,
    SEARCHING,
    Archive,
    Nodes,
    Round,
    Task,
    on_host,
)
from gmoba_torch.methods.adaptive.corrector import PREDICTION, Iterates
from gmoba_torch.methods.adaptive.evaluation import evaluate
from gmoba_torch.methods.adaptive.given import Stored
from gmoba_torch.methods.adaptive.places import (
    Places,
    along_curve,
    beside,
    farthest_from,
    for_preferences,
    gaps,
    over_surface,
    undominated,
    unevenness,
    widest_hole,
)
from gmoba_torch.methods.adaptive.settings import CORRECTOR, PLANNER
from gmoba_torch.methods.adaptive.target import Target


@dataclass(frozen=True)
class Planner:
    task: Task

    def open(
        self, archive: Archive, starts: Guess, earlier: Stored, *, learnt: bool
    ) -> tuple[Archive, Round]:
        """Evaluate the few starts that the first round needs, for an archive without any."""
        task, oracle, m, count = self.task, self.task.oracle, self.task.oracle.m, 1
        if len(archive.given) and m > 1:
            rows = given.spread_rows(oracle.objectives(archive.given.x, archive.given.y), m + 1)
            starts = archive.given.take(rows.to(starts.x.device))
            own = [] if earlier else anchors.own_starts(oracle, starts, m * anchors.tries(oracle))
            if own and given.is_no_better(task, starts.take(slice(-1, None)), own[0]):
                archive, starts = archive.without_given(), own[0]
        chosen = starts.take(task.own) if m == 1 else starts
        if oracle.terms.has_integers:
            point = evaluate(
                oracle, chosen.replace(x=oracle.terms.rounded(chosen.x)), False, first=True
            )
            archive = anchors.measured_by(oracle, archive, point).without_given()
            members = task.iterates(point, Target.even(point.values, archive.scale))
            return exploration.from_starts(task, archive.replace(probed=True), members)
        if m > 1 and not len(archive.given):
            count = 1 if starts.v.any() else anchors.tries(oracle)  # a learnt start has its basin
            chosen = anchors.nudged(oracle, starts, m * count)
            chosen = anchors.with_centre(oracle, chosen, starts)
        point = evaluate(oracle, chosen, False, first=True)
        if not point.usable.any() and m > 1:
            point = evaluate(oracle, starts, False, first=True)
        point = anchors.without_outliers(point) if count > 1 else point
        archive = anchors.measured_by(oracle, archive, point)
        if learnt and oracle.has_kinks and m == 2 and len(archive.given) and point.usable.all():
            # At kinks the ends take many steps, and a network's other points need not wait.
            archive = archive.adding(task.iterates(point, Target.even(point.values, archive.scale)))
            archive = archive.replace(scale=archive.nodes(0.0, math.inf).scale)
            work = given.given_round(task, archive, task.points)
        elif m > 1 and point.usable.any():
            work = anchors.anchor_round(task, point, archive.scale, count)
        else:  # with one objective, each start is a search of its own
            rows = torch.arange(task.points, device=point.x.device)[task.own] % len(point)
            point = point if m == 1 else point.take(rows)
            work = Round(FINAL, task.iterates(point, Target.even(point.values, archive.scale)))
        return archive, work.replace(iterates=given.with_stored_pairs(work.iterates, earlier))

    def arrived(self, archive: Archive, work: Round, steps: int) -> Tensor:
        """Which points have little left to gain and meet the round's tolerance, after ``steps``."""
        task, own, least, most = self.task, work.iterates, PLANNER.least_gain, PLANNER.most_gain
        quiet = own.quiet >= self.quiet_steps(own)
        if work.name in (ANCHORS, EXTREMES):
            return anchors.arrived(task, archive, work) | quiet
        last = work.name == FINAL or self._may_stay(work)
        # Costly points are solved to a loose tolerance first. A spline's nodes are not, as
        # accurate ones spare many final points their steps.
        rough = (task.costly and not last and not self._is_spline(len(own))) or work.name == POLISH
        # At a kink, the residual falls only in the last steps, which a node can do without.
        unchecked = rough or (task.oracle.has_kinks and not last)
        least = most if rough else PLANNER.costly_gain if task.costly else least
        wanted, gain = min(max(task.tol**2, least), most), own.gain
        if task.oracle.m == 1:  # there is no range, so compare with the fall so far
            fall = (own.target.place - own.point.values)[:, 0] / archive.scale
            gain = torch.where(fall > 0, ratio(gain, fall), gain)
        # A point that crawls along a valley with no minimum is let off gradually.
        near = gain <= max(wanted, min(wanted * 2.0 ** min(steps, 40), PLANNER.settled_gain))
        margin = PLANNER.spline_margin if self._is_spline(len(own)) else PLANNER.node_margin
        margin = PLANNER.final_margin if last else margin
        arrived = near & ((own.residual <= margin * task.tol) | unchecked)
        if not (last or (self._is_spline(len(own)) and work.name == COARSE)):
            return arrived | quiet
        if last and not task.relative:  # a given tolerance is pursued
            return arrived
        # A settled point goes on while it is on course to converge in the steps that it can afford.
        left = self._polish(own, work) + self.quiet_steps(own) - own.quiet
        on_course = own.residual <= task.tol * PLANNER.contraction ** left.clamp_max(30)
        if task.oracle.has_kinks:  # there, the residual falls only in the last steps
            on_course = own.gain <= CORRECTOR.last_gain
        return arrived | (quiet & ~(on_course & (left > 0)))

    def quiet_steps(self, own: Iterates) -> Tensor:
        """After so many steps without a visible gain, a point has settled."""
        least = PLANNER.kinked_quiet if self.task.oracle.has_kinks else PLANNER.smooth_quiet
        least -= self.task.costly * (1 + self.task.oracle.has_kinks)
        return least * torch.where(
            own.gain > PLANNER.hope * (1 + 2 * self.task.costly), PLANNER.hopeful, 1
        )

    def _polish(self, own: Iterates, work: Round) -> int:
        """The further steps of a settled point: as many as take a user no noticeable time."""
        if self.task.oracle.m == 1 or work.name == COARSE:
            return PLANNER.most_polish
        overhead = PLANNER.step_bytes * (PLANNER.kinked_steps if self.task.oracle.has_kinks else 1)
        affordable = PLANNER.polish_bytes // (overhead + len(own) * self.task.cost)
        return max(affordable, PLANNER.least_polish * (not self.task.oracle.has_kinks))

    def visible(self, archive: Archive, work: Round, done: Tensor) -> Tensor | float:
        """A fall of each point's merit function that would show in the front."""
        share = PLANNER.costly_visible if self.task.costly else PLANNER.visible
        own, share = work.iterates, share if work.name == FINAL else PLANNER.rough_visible
        if work.name in (ANCHORS, EXTREMES):
            return share * anchors.shown_ranges(archive, work)
        if self.task.oracle.m == 1:  # there is no range, so compare with the fall so far
            return share**2 * (own.target.place - own.point.values)[:, 0].abs() / archive.scale
        return share * (len(own) / max(int((~done).sum()), 1)) ** PLANNER.straggling

    def slack(self, work: Round) -> float:
        """How far from its target a point may end."""
        if len(self.task.preferences) and work.name == FINAL:
            return PLANNER.preference_slack
        spacing = len(work.iterates) ** (-1 / max(self.task.oracle.m - 1, 1))
        return PLANNER.spacing_slack * min(spacing, 0.5)

    def _is_spline(self, nodes: int) -> bool:
        return self.task.oracle.m == 2 and nodes >= PLANNER.spline_nodes

    def _may_stay(self, work: Round) -> bool:
        """Whether a round holds one given start for each point that was asked for."""
        task = self.task
        whole = work.name == GIVEN and len(work.iterates) == task.points
        return whole and task.ranks == 1 and not len(task.preferences)

    def _coarse_sizes(self) -> tuple[int, ...]:
        points, m = self.task.points, self.task.oracle.m
        if m == 2:
            return PLANNER.curve_sizes(points)
        # A few points are placed well only on a surface that is known from more.
        ample = min(PLANNER.oversampling * points, PLANNER.ample_surface_nodes)
        limit = max(points, PLANNER.fewest_surface_nodes, ample)
        counts = [math.comb(divisions + m - 1, m - 1) for divisions in range(1, 7)]
        first = max([count for count in counts if count <= limit] or counts[:1])
        few = points < (PLANNER.oversampling + 1) * first
        return (first,) if few else (first, min(points // 2, PLANNER.most_surface_nodes))

    def _nodes(self, archive: Archive, last: Round) -> Nodes:
        fine = last.name == GIVEN or (archive.multimodal and self.task.oracle.m == 2)
        rough = last.name in (ANCHORS, EXTREMES)
        augmentation = PLANNER.tie_augmentation if rough else archive.augmentation
        return archive.nodes(augmentation, PLANNER.fine_node_gap if fine else PLANNER.node_gap)

    def _tell(self, archive: Archive, last: Round, done: Tensor) -> Archive:
        """The archive with a round's points, and with what they show of the front."""
        task, own, m = self.task, last.iterates, self.task.oracle.m
        if last.name == ANCHORS:
            archive = anchors.after_anchors(task, archive, own, done)
            return archive if given.is_near(archive, own) else archive.without_given()
        before, spread = archive, last.name in (COARSE, GIVEN)
        archive = archive.adding(own)
        if spread and not archive.multimodal and (m == 2 or last.level < 2):
            # A smooth front interpolates best alone, without the rough points that led to it.
            alone = before.replace(points=before.points.take(slice(0))).adding(own)
            archive = alone if len(alone.points) else archive
        nodes = self._nodes(archive, last)
        surprised = bool((nodes.scale > PLANNER.grown * before.scale).any())
        if spread and done.all() and not task.costly:  # costly points are too rough to tell
            # A surface's boundary is met from outside, so a few misses there are no surprise.
            repeats = (gaps(nodes.normalized(own.point.values)) < PLANNER.off_target).float().mean()
            failures = nodes.missed(own).any() if m == 2 else repeats > PLANNER.many_repeats
            surprised |= bool(failures | nodes.beats(own).any())
        if surprised and not archive.multimodal and (spread or m > 2):
            archive = archive.found_multimodal()
            nodes = self._nodes(archive, last)
        if spread and archive.multimodal:
            missed = (nodes.missed(own) & done.cpu()).to(done.device)
            archive = archive.failing(own.target.place[missed])
        return archive.replace(points=nodes.points, scale=nodes.scale)

    def next(
        self, archive: Archive, last: Round, done: Tensor, *, hurry: bool
    ) -> tuple[Archive, Round]:
        """The archive after a round, and the next round or, in a ``hurry``, the final one."""
        task, settled = self.task, bool(done.all())
        if last.name in (SEARCHING, POLISH):
            archive, work = exploration.after(task, archive, last, hurry=hurry)
            if work is not None or task.oracle.m == 1:
                return archive, work or Round(FINAL, last.iterates, level=1)
            last = last.replace(name=COARSE, level=1)
            return archive, self._ask(
                archive, last, hurry=hurry or archive.multimodal, settled=True
            )
        archive = self._tell(archive, last, done)
        work = self._ask(archive, last, hurry=hurry, settled=settled)
        ripe = work.name == FINAL or last.name in (COARSE, GIVEN)
        # Almost any probe would beat a point that the budget has cut short.
        if hurry or archive.probed or not (ripe and settled):
            return archive, work
        flat, archive = not self._nodes(archive, last).real.all(), archive.replace(probed=True)
        return exploration.probed(task, archive, last.iterates, flat=flat) or (archive, work)

    def _ask(self, archive: Archive, last: Round, *, hurry: bool, settled: bool) -> Round:
        task, sizes = self.task, self._coarse_sizes()
        if last.name == ANCHORS and not hurry:
            if not len(archive.given):
                return anchors.extreme_round(archive, last.iterates)
            # A smooth front's other points start best from a spline, unless each step is costly.
            stay = len(archive.given) == task.points and (task.costly or archive.multimodal)
            return given.given_round(task, archive, task.points if stay else sizes[-1])
        nodes, values = self._nodes(archive, last), last.iterates.point.values
        if not nodes.real.any() and settled and task.tol > 0 and not len(task.preferences):
            only = nodes.points.take(slice(1))  # no objectives conflict
            return Round(FINAL, only.redirected(Target.even(only.point.values, nodes.scale)))
        may_stay = self._may_stay(last) and settled
        if may_stay and unevenness(nodes.normalized(values)) <= archive.uneven:
            return last.replace(name=FINAL)
        found = gaps(nodes.values)
        widest = PLANNER.covering_surface_gap if task.oracle.m > 2 else PLANNER.covering_curve_gap
        widest = max(widest, 2 * float(found.median()))
        covered = last.name == GIVEN and len(found) >= sizes[0] - 1 and found.max() < widest
        # Where points are costly, a coarse front must be much smaller than the final one to pay.
        spared = task.costly and task.points <= sizes[0]
        if hurry or last.level >= len(sizes) or spared or covered:
            return self._final(archive, nodes, may_stay=may_stay)
        values, count, m = nodes.values, sizes[last.level], task.oracle.m
        if m == 2:
            places = along_curve(values, values[:0], count)
        elif last.level:
            places = over_surface(values, nodes.normalized(archive.failed), nodes.anchors, count)
        else:
            places = for_preferences(values, nodes.anchors, even_weights(count, m))
        return Round(COARSE, nodes.predicted(task, archive, places), last.level + 1)

    def _final(self, archive: Archive, nodes: Nodes, *, may_stay: bool) -> Round:
        task, failed = self.task, nodes.normalized(archive.failed)
        if len(task.preferences):
            wanted = task.preferences.cpu().double()
            places = for_preferences(nodes.values, nodes.anchors, wanted)
        elif task.oracle.m == 2:
            places = along_curve(nodes.values, failed, task.points)
        else:
            places = over_surface(nodes.values, failed, nodes.anchors, task.points)
        own = torch.arange(task.points) % task.ranks == task.rank
        iterates = nodes.predicted(task, archive, places.take(own), held=not len(task.preferences))
        if may_stay:  # a corrected point that is near a place serves it as it is
            distance, nearest = torch.cdist(places.position, nodes.values).min(1)
            near = distance < PLANNER.near_enough * gaps(places.position).min()
            device = nodes.scale.device
            iterates = nodes.points.take(nearest.to(device)).where(near.to(device), iterates)
        elsewhere = nodes.ideal + places.position[~own].to(nodes.scale) * nodes.scale
        return Round(FINAL, iterates, elsewhere=elsewhere)


def repaired(task: Task, archive: Archive, last: Round) -> tuple[Archive, Round] | None:
    """The final round with its wasted points sent off again, if it has any.

    A rank needs no word from the others: it knows their targets, and has candidates of its own.
    """
    iterates, pool = last.iterates, archive.seen(last.iterates)
    if task.oracle.m == 1:
        if not last.level:
            return archive, _extrapolated(task, archive, last)
        flat = not iterates.point.gradients.any()
        probing = archive.replace(probed=True), iterates
        return None if archive.probed else exploration.probed(task, *probing, flat=flat)
    if last.level >= PLANNER.repairs or not len(pool):
        return None
    wasted = _wasted(task, archive, iterates, pool)
    if archive.search.polishes and exploration.gives_the_points(task, archive):
        return None if len(task.preferences) else exploration.refilled(task, archive, last, wasted)
    values = on_host(iterates.point.values, archive.scale)
    spreads = task.ranks == 1 and not (len(task.preferences) or wasted.any())
    hole = widest_hole(values, PLANNER.filled_hole) if spreads else None
    if not (len(task.preferences) or wasted.any() or hole):
        return None
    nodes = archive.adding(iterates).nodes(archive.augmentation, PLANNER.rough)
    if len(nodes.values) < 2:
        return None
    if len(task.preferences):
        wasted, again = _better_starts(iterates, nodes)
    elif hole:
        # A walk that fails must leave repairs for placing its points again.
        walk = task.oracle.m == 2 and last.level < PLANNER.repairs / 2
        wasted, places = _into_hole(iterates, nodes, hole, walk=walk)
        again = nodes.predicted(task, archive, places) if len(places) else iterates.take(wasted)
    else:
        failed = iterates.target.place[wasted & nodes.missed(iterates).to(wasted.device)]
        archive = archive.failing(failed)
        again = nodes.predicted(task, archive, _emptiest(task, archive, last, nodes, wasted))
    again = iterates.put(wasted.nonzero()[:, 0], again)
    return (archive, last.replace(iterates=again, level=last.level + 1)) if wasted.any() else None


def _extrapolated(task: Task, archive: Archive, last: Round) -> Round:
    """Each search tries a little farther along its way, as it may rest on an inflection."""
    own = last.iterates
    x = task.oracle.terms.project(own.point.x.lerp(archive.starts.x, -PLANNER.extrapolation))
    farther = own.replace(trial=own.point.guess.replace(x=x), kind=0 * own.kind + PREDICTION)
    radius = norm(x - own.point.x).maximum(own.radius)
    farther = farther.replace(gain=own.gain + torch.inf, idle=0 * own.idle, radius=radius)
    return last.replace(iterates=own.where(own.stuck, farther), level=1)


def _repeats(values: Tensor, points: int) -> Tensor:
    """Which rows lie on an earlier one."""
    numbers = torch.arange(len(values))
    blocks = [
        (torch.cdist(values[rows], values) < PLANNER.repeat / points) & (numbers < rows[:, None])
        for rows in numbers.split(1000)
    ]
    return torch.cat([block.any(1) for block in blocks])


def _wasted(task: Task, archive: Archive, iterates: Iterates, pool: Response) -> Tensor:
    """Which points are unsound, dominated, on another, or stuck short of the tolerance."""
    sound = archive.admissible(iterates)
    values, count = on_host(pool.values, archive.scale), int(sound.sum())
    values[count:] += PLANNER.rough
    good = undominated(values)[:count]
    good[good.clone()] = ~_repeats(values[:count][good], task.points) if good.any() else good[:0]
    unsettled = iterates.stuck & (iterates.residual > task.tol) & (iterates.target.share > 0).all(1)
    return ~sound.masked_scatter(sound, good.to(sound.device)) | (unsettled & archive.multimodal)


def _emptiest(task: Task, archive: Archive, last: Round, nodes: Nodes, wasted: Tensor) -> Places:
    values, count, m = nodes.values, int(wasted.sum()), task.oracle.m
    elsewhere, failed = last.elsewhere.to(nodes.scale).view(-1, m), nodes.normalized(archive.failed)
    taken = torch.cat([last.iterates.point.values[~wasted], elsewhere])
    taken = nodes.normalized(taken) if len(taken) else values[:1]
    if m > 2:
        return beside(values, failed, taken, count, task.own)
    found = along_curve(values, failed, 2 * PLANNER.oversampling * task.points).take(task.own)
    return found.take(farthest_from(taken, found.position, count))


def _into_hole(
    iterates: Iterates, nodes: Nodes, hole: tuple[int, int, float], *, walk: bool
) -> tuple[Tensor, Places]:
    """The most crowded points, and the known place that is deepest in the hole. Without one, they
    may ``walk`` in from both edges, as one of these can lie on a better local front."""
    values, (*edges, width) = nodes.normalized(iterates.point.values), hole
    depth = torch.cdist(nodes.values, values, torch.inf).amin(1)
    between = torch.cdist(nodes.values, values[edges], torch.inf).amax(1) < width
    rows = (depth * between).argmax()[None]
    rows = rows[(depth * between)[rows] > width / 4]
    position = nodes.values[rows]
    crowding = torch.cdist(values, values).topk(3, largest=False).values.sum(1)
    crowding[[*edges, *values.argmin(0).tolist()]] = torch.inf
    if walk and not len(rows) and crowding.isfinite().sum() >= 2:
        rows = torch.cdist(values[edges], nodes.values).argmin(1)
        position = values[edges].lerp(values[edges].flip(0), 0.5)
    wasted = torch.isin(torch.arange(len(values)), crowding.argsort()[: len(rows)])
    blend = torch.eye(len(nodes.values)).double()[rows]
    share = torch.full_like(position, 1 / position.shape[1])
    return wasted.to(nodes.scale.device), Places(position, share, blend, blend)


def _better_starts(iterates: Iterates, nodes: Nodes) -> tuple[Tensor, Iterates]:
    """The points whose preference some node serves better, and those nodes with their targets."""
    target = iterates.target
    excess = (nodes.points.point.values - target.place[:, None]) @ target.mixing.mT
    best, node = excess.amax(2).min(1)
    own = target.excess(iterates.point.values).amax(1)
    wasted = ~(own <= best + PLANNER.rough) | nodes.beats(iterates).to(own.device)
    return wasted, nodes.points.take(node[wasted]).redirected(target.take(wasted))


def doubts(task: Task, archive: Archive, iterates: Iterates) -> tuple[str, ...]:
    """Why the finished front looks incomplete, if it does."""
    values, m, found = iterates.point.values[iterates.usable], task.oracle.m, []
    if (
        m == 1
        or len(task.preferences)
        or task.discrete
        or task.points < max(m, 2) * task.ranks
        or not len(values)
    ):
        return ()
    repeats = _repeats(on_host(values, archive.scale), task.points)
    if (flat := values.amax(0) - values.amin(0) <= archive.noise(values)).any():
        numbers = ", ".join(str(i + 1) for i in flat.nonzero()[:, 0].tolist())
        found.append(f"objectives {numbers} have no range on it")
    elif repeats.float().mean() > PLANNER.many_repeats:
        found.append("many of its points are equal")
    starts = archive.starts.values[archive.starts.usable & archive.starts.feasible]
    beaten = starts < values.amin(0) - PLANNER.disagreement * archive.scale
    if task.ranks == 1 and beaten.any():
        found.append("a start beats one of its anchors")
    return tuple(found)
