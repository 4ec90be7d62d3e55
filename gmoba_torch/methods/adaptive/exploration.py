"""The planner's side of the search: when it starts, and which of its members are polished."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from gmoba_torch.core.rows import norm
from gmoba_torch.core.weights import best_subset, normalized
from gmoba_torch.derivatives.checks import probe_gradients
from gmoba_torch.lower import lower_level
from gmoba_torch.lower.dense import Dense
from gmoba_torch.lower.working_set import WorkingSet
from gmoba_torch.methods.adaptive import search
from gmoba_torch.methods.adaptive.archive import FINAL, POLISH, SEARCHING, Archive, Round, Task
from gmoba_torch.methods.adaptive.corrector import RESTART, Iterates
from gmoba_torch.methods.adaptive.places import for_preferences, pick_anchors, widest_hole
from gmoba_torch.methods.adaptive.search import Population, Search
from gmoba_torch.methods.adaptive.settings import PLANNER, SEARCH
from gmoba_torch.methods.adaptive.target import Target


def _size(task: Task) -> int:
    """Of the population, and of a generation."""
    least = SEARCH.costly_population if task.cost > SEARCH.costly_bytes else SEARCH.population
    return min(max(least, 2 * task.points), SEARCH.largest_population)


def _is_dear(task: Task) -> bool:
    """Whether the time of a generation would gain more in the corrector."""
    oracle = task.oracle
    # On a kink and a constraint at once, most trials are worse or infeasible, so few pay.
    hemmed = oracle.has_kinks and oracle.columns > oracle.m
    most = SEARCH.hemmed_bytes if hemmed else SEARCH.costly_bytes
    return task.cost > most or not oracle.plan.batchable


def _is_cheap(task: Task) -> bool:
    """Whether a stretch of generations takes a user no noticeable time."""
    return not (task.costly or _is_dear(task)) and lower_level(task.oracle).solver.batched


def _patience(task: Task) -> int:
    """The generations of a first stretch, which are many if they cost little."""
    affordable = SEARCH.patience_bytes // (_size(task) * task.cost)
    least = SEARCH.usual_patience if _is_cheap(task) else SEARCH.least_patience
    return min(max(affordable, least), SEARCH.most_patience)


def _tolerances(own: Iterates) -> Tensor:
    found = own.point.limit_tolerances
    return own.multipliers[0] if found is None else found.nan_to_num(0).median(0).values


def _begun(task: Task, archive: Archive, own: Iterates, found: Search) -> tuple[Archive, Round]:
    found = found.stretched(_patience(task)).replace(gained=0.0)
    return archive.replace(search=found), Round(SEARCHING, own)


def from_starts(task: Task, archive: Archive, own: Iterates) -> tuple[Archive, Round]:
    """A search from evaluated starts, as whole numbers need."""
    population = Population.of(own.point)
    found = archive.search.replace(population=population, scale=archive.scale)
    return _begun(task, archive.found_multimodal(), own, found.joined(population, _size(task)))


def probed(
    task: Task, archive: Archive, own: Iterates, *, flat: bool
) -> tuple[Archive, Round] | None:
    """The search's first round, if there is a sign that it is needed.

    ``own`` are corrected points. The signs are a probe that serves its point's target better or
    lies past the front's ends, and what the rounds have shown. If the front is ``flat``, so that an
    objective has no range, the probes reach farther.
    """
    sound, oracle = own.take(own.usable & own.point.solved), task.oracle
    # A few costly members cannot search many entries, and past kinks each needs a cold solve.
    vast = own.point.x.shape[1] > _size(task) or oracle.has_kinks
    hopeless = vast and task.cost > SEARCH.costly_bytes and not (flat or task.discrete)
    if hopeless or not len(sound):
        return None
    share = SEARCH.probes if _is_cheap(task) else SEARCH.costly_probes
    count = min(max(int(share * archive.trials), SEARCH.fewest_probes), SEARCH.population)
    # Each bound of y can make a basin in one entry of x, which a few probes would not hit.
    bounded = oracle.has_kinks and not oracle.lower_limits and not _is_dear(task)
    solver = lower_level(oracle).solver
    bounded &= (solver.batched or solver.quadratic) and not isinstance(solver, Dense | WorkingSet)
    count = max(count, _size(task)) if flat or bounded else count
    parents = sound.take(torch.arange(count, device=sound.radius.device) // 2 % len(sound))
    reach, known = SEARCH.flat_reach if flat else SEARCH.reach, Population.of(sound.point)
    before = oracle.tally.evaluations
    found = search.probes(oracle, Population.of(parents.point), reach, _tolerances(own))
    quick = oracle.tally.evaluations - before <= SEARCH.quick_trial * count
    feasible, target, scale = found.violation == 0, parents.target, archive.scale
    change = target.mixed(found.values - parents.point.values)
    fall = -target.change(target.excess(parents.point.values), change) * (oracle.m > 1)
    beyond = ((known.front(scale).values.amin(0) - found.values) / scale).amax(1)
    least = SEARCH.costly_sign if task.costly else SEARCH.sign
    least = SEARCH.flat_sign if flat or bounded or oracle.m == 1 else least
    better = torch.maximum(fall * parents.point.feasible, beyond) > least
    rescuing = not sound.point.feasible.any()
    if task.checked:
        probe_gradients(oracle, known.x, known.y)
    doubted = (flat or (quick and (archive.multimodal or archive.disputed))) and _is_cheap(task)
    doubted &= flat or not bounded  # so many probes have settled the doubt
    if not (doubted or task.discrete or (feasible & (better | rescuing)).any()):
        return None
    seeds = known.join([Population.of(archive.points.point), Population.of(archive.starts)])
    begun = Search(seeds, known.values, scale, reach).joined(seeds.take(slice(0)), _size(task))
    archive, work = _begun(task, archive, own, begun)
    return archive.replace(search=archive.search.joined(found, _size(task))), work


def advanced(task: Task, archive: Archive, work: Round) -> Archive:
    """After one more generation."""
    hasty = _is_dear(task) and not task.discrete
    least = SEARCH.dear_gain if hasty else SEARCH.least_gain
    limits = _size(task), _patience(task), least, _tolerances(work.iterates)
    return archive.replace(search=search.generation(task.oracle, archive.search, *limits))


def after(
    task: Task, archive: Archive, last: Round, *, hurry: bool
) -> tuple[Archive, Round | None]:
    """What follows the search or a polish. No round means that the places are the planner's, as
    the search has found nothing better, or has too few members."""
    found, own = archive.search, last.iterates
    if last.name == POLISH:
        found = found.joined(Population.of(own.point), _size(task)).replace(
            polishes=found.polishes + 1
        )
        archive = archive.adding(own).replace(search=found, scale=found.scale)
        if not hurry and found.gained > SEARCH.fruitful and found.polishes < SEARCH.polishes:
            return _begun(task, archive, own, found)
    elif not (
        archive.multimodal or found.polishes or max(found.gained, found.gain()) > SEARCH.least_gain
    ):
        return archive, None
    archive, front = archive.found_multimodal(), found.population.front(found.scale)
    if task.oracle.m == 1:
        return archive, Round(FINAL, _with_best(task, archive, own, front), level=1)
    archive = archive.replace(scale=found.scale)
    if last.name == SEARCHING and not hurry:
        count = min(
            max(SEARCH.polished_each * task.points, SEARCH.least_polished),
            max(task.spare, task.points),
        )
        return archive, Round(POLISH, _spread(archive, own, front, min(count, PLANNER.most_nodes)))
    if len(task.preferences):
        return archive, Round(FINAL, _preferred(task, archive, own, front).take(task.own))
    if not gives_the_points(task, archive) and len(archive.points):
        return archive, None
    chosen = _spread(archive, own, front, task.points)
    rows = torch.arange(
        task.points if task.ranks > 1 else len(chosen), device=front.x.device
    ) % len(chosen)
    return archive, Round(FINAL, chosen.take(rows[task.own]))


def gives_the_points(task: Task, archive: Archive) -> bool:
    """Whether the final points are members. A population is too thin to place them on a surface."""
    found = archive.search
    return task.discrete or (
        task.oracle.m == 2 and len(found.population.front(found.scale)) >= task.points
    )


def has_no_hole(task: Task, archive: Archive, own: Iterates) -> bool:
    """Whether the population covers the front. A discrete one has gaps by its nature."""
    found = archive.search
    values = Population.of(own.point).join([found.population]).front(found.scale).values
    return task.discrete or widest_hole(normalized(values), PLANNER.hole) is None


def _started_at(archive: Archive, own: Iterates, members: Population, target: Target) -> Iterates:
    """Iterates that take these members' places, with the curvature of the nearest known points."""
    known = archive.points if len(archive.points) else own
    nearest = known.take(torch.cdist(members.x, known.point.x).nan_to_num(torch.inf).argmin(1))
    moved = nearest.redirected(target, nearest.point.guess.replace(x=members.x, y=members.y))
    elsewhere = norm(members.x - nearest.point.x) > 0
    weights = target.prior.where(
        elsewhere[:, None] | (target.share == 0).any(1, True), nearest.weights
    )
    radius = moved.radius.minimum(SEARCH.first_radius * moved.size)
    kind = torch.full_like(moved.kind, RESTART)
    return moved.replace(
        kind=kind, radius=radius, weights=weights, target=target.replace(prior=weights)
    )


def at_own_places(
    archive: Archive, own: Iterates, members: Population, share: Tensor | None = None
) -> Iterates:
    """For members that are each to improve where they are, unless ``share`` names one objective."""
    even = torch.full_like(members.values, 1 / len(archive.scale))
    share = even if share is None else share
    target = Target.toward(members.values, share, share, archive.scale, archive.augmentation)
    return _started_at(archive, own, members, target)


def _spread(archive: Archive, own: Iterates, front: Population, count: int) -> Iterates:
    """The ends, and then the members that add most hypervolume."""
    values, m = normalized(front.values), len(archive.scale)
    anchors = pick_anchors(values, archive.augmentation)
    first = [*dict.fromkeys(anchors.tolist())] if count >= m else [int(values.sum(1).argmin())]
    rows = best_subset(values, min(count, len(values)), first).unique()
    rows = rows[values[rows, 0].argsort()]
    at_end = (rows[:, None] == anchors).double()
    share = at_end.where(at_end.sum(1, keepdim=True) == 1, 1 / m).to(front.values)
    return at_own_places(archive, own, front.take(rows.to(front.x.device)), share)


def refilled(
    task: Task, archive: Archive, last: Round, wasted: Tensor
) -> tuple[Archive, Round] | None:
    """The final round with its ``wasted`` points at the members that add most to the others.

    Where no member adds anything, they are dropped, as a discrete front may have few points.
    """
    own, found = last.iterates, archive.search
    if not wasted.any() or wasted.all():
        return None
    kept, count = own.take(~wasted), int(wasted.sum())
    earlier = ~(found.population.x[:, None] == own.point.x[wasted]).all(2).any(1)
    found = found.replace(population=found.population.take(earlier))
    found = found.joined(Population.of(kept.point), _size(task) + len(kept))
    front = found.population.front(archive.scale)
    values = torch.cat([kept.point.values, front.values]) / archive.scale
    fresh = (
        torch.cdist(values[len(kept) :], values[: len(kept)]).amin(1) > PLANNER.repeat / task.points
    )
    front, values = front.take(fresh), values[pad(fresh, (len(kept), 0), value=True)]
    rows = best_subset(normalized(values), min(len(own), len(values)), [*range(len(kept))])[
        len(kept) :
    ]
    if len(rows) < count and (task.ranks > 1 or not task.discrete):
        return None
    new = (
        [at_own_places(archive, own, front.take(rows.to(wasted.device) - len(kept)))]
        if len(rows)
        else []
    )
    whole = kept.join(new)
    whole = whole.take(whole.target.place[:, 0].argsort())
    return archive.replace(search=found), last.replace(iterates=whole, level=last.level + 1)


def _preferred(task: Task, archive: Archive, own: Iterates, front: Population) -> Iterates:
    """Each preference's target, from the member that serves it best."""
    values, wanted = normalized(front.values), task.preferences.cpu().double()
    position = for_preferences(values, pick_anchors(values, archive.augmentation), wanted).position
    excess = (values - position[:, None]).where(wanted[:, None] > 0, -torch.inf).amax(2)
    rows = (excess + archive.augmentation * values.sum(1)).argmin(1).to(front.x.device)
    place = front.values.amin(0) + position.to(front.values) * archive.scale
    target = Target.toward(
        place, task.preferences, task.preferences, archive.scale, archive.augmentation
    )
    return _started_at(archive, own, front.take(rows), target)


def _with_best(task: Task, archive: Archive, own: Iterates, front: Population) -> Iterates:
    """With one objective, the searches that were best so far move to the best member. The others
    keep their own basins, unless x has whole numbers and they are only starts."""
    values = own.point.values[:, 0].where(own.usable & own.point.feasible, torch.inf)
    moving = (
        ~(values > values.min() + PLANNER.tied * archive.scale) | task.oracle.terms.has_integers
    )
    members = front.take(torch.zeros_like(own.kind))
    target = Target.even(own.target.place, archive.scale)
    return _started_at(archive.replace(points=own), own, members, target).where(moving, own)
