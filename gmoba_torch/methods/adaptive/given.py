"""Starts that look like a front: an earlier one, a network's, or an older checkpoint's points."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.budget import OutOfBudgetError
from gmoba_torch.core.rows import mix, norm, ratio
from gmoba_torch.core.weights import farthest_first, normalized
from gmoba_torch.lower import Guess, Response
from gmoba_torch.lower.base import full_accuracy
from gmoba_torch.methods.adaptive.archive import GIVEN, Archive, Round, Task
from gmoba_torch.methods.adaptive.corrector import Iterates
from gmoba_torch.methods.adaptive.curvature import History
from gmoba_torch.methods.adaptive.evaluation import evaluate
from gmoba_torch.methods.adaptive.places import across, pick_anchors, undominated, unevenness
from gmoba_torch.methods.adaptive.settings import PLANNER
from gmoba_torch.methods.adaptive.target import Target
from gmoba_torch.methods.measurement import Tolerance, front_tolerance, measured_stationarity
from gmoba_torch.methods.subproblem import scaled_update

Stored = Mapping[str, Any]  # what ``to_store`` left with an earlier front


def looks_like_a_front(values: Tensor) -> bool:
    """Random starts mostly dominate each other, and equal ones have no range."""
    if len(values) < values.shape[1] or not values.isfinite().all():
        return False
    spread = (values.amax(0) > values.amin(0)).all()
    return bool(spread and undominated(normalized(values)).float().mean() > 0.5)


def spread_rows(values: Tensor, count: int) -> Tensor:
    """The rows that are best in each objective, then the middle one, and then evenly others."""
    values = normalized(values)
    middle = int(norm(across(values)).argmin())
    first = [*dict.fromkeys([*pick_anchors(values, PLANNER.final_augmentation).tolist(), middle])]
    return farthest_first(values, min(max(count, len(first)), len(values)), first)


def _are_anchors(task: Task, point: Response, tol: Tolerance) -> bool:
    """Whether the best point in each objective is a minimum of it, by a tiny step downhill."""
    m, oracle, usual = task.oracle.m, task.oracle, norm(point.gradients).amax(0)
    rows = pick_anchors(normalized(point.values), PLANNER.final_augmentation)
    own, eye = point.take(rows.to(usual.device)), torch.eye(m).to(usual)
    reach = 10 * tol.neighbourhood(own.x)
    step = ratio(reach, usual)[:, None]
    x = oracle.terms.prox(own.x - step * mix(eye, own.gradients), eye, step)
    fall = (own.values - evaluate(oracle, own.guess.replace(x=x), False).values).diagonal()
    return not (fall > PLANNER.anchor_slope**2 * reach * usual).any()


def tolerance(task: Task, points: Guess, values: Tensor, earlier: Stored) -> Tolerance:
    """For the front that these points show, unless they are still those of an ``earlier`` one."""
    if not task.relative:
        return Tolerance.absolute(task.tol, task.oracle.m, values)
    if "tolerance.near" in earlier and has_changed_little(values, earlier, PLANNER.tied):
        stored = Tolerance.absolute(task.tol, task.oracle.m, values)
        return stored.restored(earlier, values, "tolerance.").replace(value=task.tol)
    return front_tolerance(task.oracle, task.tol, points, values)


def already_solved(
    task: Task, starts: Guess, values: Tensor, earlier: Stored
) -> tuple[Response, Tolerance] | None:
    """The starts' measurement and its tolerance, if they are the answer. One is tried first."""
    oracle, scaled = task.oracle, normalized(values)
    if earlier:  # a front that this method finished may be uneven on purpose, as one in pieces is
        placed = earlier.get("placed", True) and has_changed_little(values, earlier, PLANNER.tied)
    else:
        even = oracle.m == 1 or unevenness(scaled) <= PLANNER.evenness
        placed = even and not len(task.preferences)
    if len(starts) != task.points or task.ranks > 1 or not placed or task.tol == 0:
        return None
    order, found = norm(across(scaled)).argsort(stable=True).to(starts.x.device), []
    first = starts.take(order[:1])
    # If y has moved, a rough solve shows it for much less than an accurate one.
    moved = norm(evaluate(oracle, first, False).y - first.y)
    if not moved <= torch.finfo(moved.dtype).eps ** 0.5 * (1 + norm(first.y)):
        return None
    tol = tolerance(task, starts, values, earlier)
    same = has_changed_little(values, earlier, torch.finfo(values.dtype).eps ** 0.75)
    settled = same and task.relative and earlier.get("settled", False)
    for rows in filter(len, (order[:1], order[1:])):
        found.append(point := evaluate(oracle, starts.take(rows), True))
        sound = point.usable & point.solved & point.feasible
        if not sound.all():
            return None
        if not (settled or (measured_stationarity(oracle, point, tol)[0] <= task.tol).all()):
            return None
    point = found[0].join(found[1:]).take(order.argsort())
    # At a limit or a kink, a step downhill says little, so this method's own ends are trusted.
    trusted = earlier and (point.limits is not None or oracle.has_kinks)
    whole = oracle.m == 1 or len(task.preferences) or trusted
    return (point, tol) if whole or _are_anchors(task, point, tol) else None


def still_holds(task: Task, stored: Response) -> bool:
    """Whether a checkpoint's accurately solved points have the same values and x today."""
    if not len(stored := stored.take(stored.usable)):
        return True
    stored = stored.take(spread_rows(stored.values, task.oracle.m + 1).to(stored.x.device))
    try:
        now = evaluate(
            task.oracle, stored.guess.replace(x=task.oracle.terms.project(stored.x)), True
        )
    except OutOfBudgetError:  # the run ends at once, and its points are measured anyway
        return True
    rounding = full_accuracy(now.x.dtype) ** 0.5 * stored.joined().values.abs().amax(0)
    return bool(((now.joined().values - stored.joined().values).abs() <= rounding).all())


def has_changed_little(values: Tensor, earlier: Stored, share: float) -> bool:
    """Whether an earlier front's points have about the objectives that they had."""
    stored = earlier.get("values")
    if stored is None or stored.shape != values.shape:
        return False
    ranges = values.amax(0) - values.amin(0) + PLANNER.tied * values.abs().amax(0)
    return bool(((values - stored.to(values)).abs() <= share * ranges).all())


def is_no_better(task: Task, start: Guess, plain: Guess) -> bool:
    """Whether a given start fails to beat one of the problem's own in any objective."""
    first, second = (evaluate(task.oracle, own, False) for own in (plain.take(slice(1)), start))
    return bool(first.usable & ~(second.usable & (second.values < first.values).any()))


def with_stored_pairs(iterates: Iterates, earlier: Stored) -> Iterates:
    """Each with the L-BFGS pairs that an earlier front kept at its nearest point."""
    own, x = iterates.history, iterates.point.x
    if "pairs.x" not in earlier or earlier["pairs.changes"].shape[1::2] != own.changes.shape[1::2]:
        return iterates
    stored = History(earlier["pairs.moves"].to(x), earlier["pairs.changes"].to(x))
    nearest = torch.cdist(x, earlier["pairs.x"].to(x)).argmin(1)
    return iterates.replace(history=stored.resized(own.moves.shape[1]).take(nearest))


def to_store(task: Task, iterates: Iterates) -> dict[str, Any]:
    """What a finished front keeps, so that a later solve can recognise it and use its curvature."""
    point = iterates.point
    own = iterates.take(spread_rows(point.values, task.oracle.m + 1).to(point.x.device))
    size = own.history.changes[:, :, 0].numel() + own.point.x.numel()
    pairs = own.history.resized(min(PLANNER.stored_numbers // size, task.history))
    tensors = pairs.contents("pairs.") | {"pairs.x": own.point.x}
    spread = {"values": point.values, "uneven": min(unevenness(normalized(point.values)), 1e9)}
    return spread | {name: tensor.float() for name, tensor in tensors.items()}


def is_near(archive: Archive, anchors: Iterates) -> bool:
    """Whether the given starts are near the front, by how little the anchor round gained."""
    fall = (anchors.target.place - anchors.point.values) / archive.scale
    return bool(((fall * anchors.target.share).sum(1) <= PLANNER.trusted_fall).all())


def given_round(task: Task, archive: Archive, count: int) -> Round:
    """The anchors, and given starts between them that each head for the front where they are."""
    oracle, nodes = task.oracle, archive.nodes(archive.augmentation, math.inf)
    rows = spread_rows(oracle.objectives(archive.given.x, archive.given.y), count)[oracle.m :]
    known, scale = archive.points, nodes.scale
    starts = archive.given.take(rows.sort().values.to(scale.device))
    anchors = nodes.points.take(nodes.anchors.to(scale.device))
    anchors = anchors.anchored(scale, archive.augmentation)
    if not len(starts):
        return Round(GIVEN, anchors)
    nearest = known.take(torch.cdist(starts.x, known.point.x).argmin(1))
    starts = starts if starts.v.any() else starts.replace(v=nearest.point.v)
    point = evaluate(oracle, starts, False, first=True)
    # The weights at which a point is nearest to stationary are its first multipliers.
    sizes = oracle.extent.sizes(point.x)
    slopes = scale / (length := float(sizes.max()))
    directions = point.gradients.nan_to_num(0, 0, 0) / slopes[:, None]
    prior = scaled_update(oracle.terms, point.x, directions, slopes, length)[1].to(scale)
    share = torch.full_like(prior, 1 / oracle.m)
    target = Target.toward(point.values, share, prior, scale, archive.augmentation)
    kept = nearest.history, nearest.bundle, nearest.multipliers
    inner = Iterates.at(point, sizes, target, *kept)
    whole = anchors.join([inner])
    order = whole.point.values[:, 0].argsort() if oracle.m == 2 else slice(None)
    return Round(GIVEN, whole.take(order))
