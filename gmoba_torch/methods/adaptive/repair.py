"""A second chance for final points that were wasted, and doubts about the front that remain."""

import torch
from torch import Tensor

from gmoba_torch.core.rows import norm
from gmoba_torch.lower import Response
from gmoba_torch.methods.adaptive.archive import Archive, Nodes, Round, Task, on_host
from gmoba_torch.methods.adaptive.corrector import PREDICTION, Iterates
from gmoba_torch.methods.adaptive.places import (
    Places,
    along_curve,
    beside,
    farthest_from,
    undominated,
    widest_hole,
)
from gmoba_torch.methods.adaptive.scalarization import Target
from gmoba_torch.methods.adaptive.settings import PLANNER


def repaired(task: Task, archive: Archive, last: Round) -> tuple[Archive, Round] | None:
    """The final round with its wasted points sent off again, if it has any.

    A rank needs no word from the others: it knows their targets, and has candidates of its own.
    """
    iterates, pool = last.iterates, archive.seen(last.iterates)
    if task.oracle.m == 1:
        return None if last.level else (archive, _extrapolated(task, archive, last))
    if last.level >= PLANNER.repairs or not len(pool):
        return None
    wasted = _wasted(task, archive, iterates, pool)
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
        wasted, places = _into_hole(iterates, nodes, hole)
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
    iterates: Iterates, nodes: Nodes, hole: tuple[int, int, float]
) -> tuple[Tensor, Places]:
    """The most crowded point, and the known place that is deepest in the hole, if there is one."""
    values, (first, second, width) = nodes.normalized(iterates.point.values), hole
    depth = torch.cdist(nodes.values, values, torch.inf).amin(1)
    between = torch.cdist(nodes.values, values[[first, second]], torch.inf).amax(1) < width
    deepest = (depth * between).argmax()[None]
    deepest = deepest[(depth * between)[deepest] > width / 4]
    crowding = torch.cdist(values, values).topk(3, largest=False).values.sum(1)
    crowding[[first, second, *values.argmin(0).tolist()]] = torch.inf
    wasted = (torch.arange(len(values)) == crowding.argmin()) & bool(len(deepest))
    position, blend = nodes.values[deepest], torch.eye(len(nodes.values)).double()[deepest]
    share = torch.full_like(position, 1 / position.shape[1])
    return wasted.to(nodes.scale.device), Places(position, share, blend, blend)


def _better_starts(iterates: Iterates, nodes: Nodes) -> tuple[Tensor, Iterates]:
    """The points whose preference some node serves better, and those nodes with their targets."""
    whole, m = iterates.target, len(nodes.scale)
    prior = whole.prior.unflatten(1, (-1, m)).sum(1)
    target = Target(whole.mixing[:, :m, :m], whole.place, prior, whole.share)
    excess = (nodes.points.point.values - target.place[:, None]) @ target.mixing.mT
    best, node = excess.amax(2).min(1)
    own = target.excess(iterates.point.values).amax(1)
    wasted = ~(own <= best + PLANNER.rough) | nodes.beats(iterates).to(own.device)
    return wasted, nodes.points.take(node[wasted]).redirected(target.take(wasted))


def doubts(task: Task, archive: Archive, iterates: Iterates) -> tuple[str, ...]:
    """Why the finished front looks incomplete, if it does."""
    values, m, found = iterates.point.values[iterates.usable], task.oracle.m, []
    if m == 1 or len(task.preferences) or task.points < max(m, 2) * task.ranks or not len(values):
        return ()
    repeats = _repeats(on_host(values, archive.scale), task.points)
    if (flat := values.amax(0) - values.amin(0) <= archive.noise(values)).any():
        numbers = ", ".join(str(i + 1) for i in flat.nonzero()[:, 0].tolist())
        found.append(f"objectives {numbers} have no range on it")
    elif repeats.float().mean() > PLANNER.many_repeats:
        found.append("many of its points are equal")
    starts = archive.starts.values[archive.starts.usable & archive.starts.feasible]
    beaten = starts < values.amin(0) - PLANNER.own_disagreement * archive.scale
    if task.ranks == 1 and beaten.any():
        found.append("a start beats one of its anchors")
    return tuple(found)
