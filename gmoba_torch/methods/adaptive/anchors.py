"""The first rounds: from the starts to the anchor points, which give the objectives' ranges."""

import math

import torch
from torch import Tensor

from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.rows import norm, ratio
from gmoba_torch.derivatives.batching import bytes_per_point, is_costly
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import random_rows
from gmoba_torch.lower import Guess, Response, lower_level
from gmoba_torch.methods.adaptive.archive import (
    ANCHORS,
    EXTREMES,
    Archive,
    Round,
    Task,
    on_host,
)
from gmoba_torch.methods.adaptive.corrector import Iterates
from gmoba_torch.methods.adaptive.places import pick_anchors
from gmoba_torch.methods.adaptive.settings import PLANNER
from gmoba_torch.methods.adaptive.target import Target
from gmoba_torch.problem import draws_starts


def tries(oracle: Oracle) -> int:
    """At each anchor. They guard against local minima, where a batch makes them nearly free in
    time. They are not free in evaluations, so a small budget of those gets fewer."""
    cost = bytes_per_point(oracle)
    # Kinks come with plateaus, on which a single try is often stranded.
    small = cost < PLANNER.small_bytes or (oracle.has_kinks and not is_costly(oracle))
    wanted = PLANNER.small_tries if small else 1
    wanted = PLANNER.tiny_tries if cost * oracle.m < 2 * PLANNER.tiny_bytes else wanted
    affordable = PLANNER.anchors_share * oracle.tally.allowed / (oracle.m * PLANNER.try_evaluations)
    return max(1, int(min(wanted, affordable)))


def nudged(oracle: Oracle, starts: Guess, count: int) -> Guess:
    """``count`` starts. A fixed start, or one projected on a bound, is nudged away.

    Such a place is often a saddle or a maximum of one objective, which descent would never leave.
    """
    found = starts.take(torch.arange(count, device=starts.x.device) % len(starts))
    if not oracle.terms.has_constraint and (starts.x != starts.x[0]).any():
        return found
    noise = torch.randn(found.x.shape, generator=make_generator(oracle.seed, "nudge"))
    noise[1::2] = -noise[:-1:2]  # so that one of each pair leaves a bound
    width = PLANNER.nudge * oracle.extent.entry_sizes(found.x)
    x = oracle.terms.project(found.x + width * noise.to(width))
    return found.replace(x=x.lerp(x.mean(0), PLANNER.nudge))


def _has_plateaus(oracle: Oracle) -> bool:
    return oracle.has_kinks and not lower_level(oracle).solver.x_only_limits


def with_centre(oracle: Oracle, chosen: Guess, starts: Guess) -> Guess:
    """For kinks, also the middle of the box, or else of the starts. At a far-flung x, many entries
    of y rest on their bounds, and the objectives are flat in whatever would free them."""
    if not _has_plateaus(oracle):
        return chosen
    centre = starts.x.mean(0, keepdim=True)
    if oracle.terms.only_boxes:
        middle = torch.lerp(*oracle.terms.bounds(centre), 0.5)
        centre = middle.where(middle.isfinite(), centre)
    return chosen.join([starts.take(slice(1)).replace(x=oracle.terms.project(centre))])


def without_outliers(starts: Response) -> Response:
    """Without the starts that are far steeper than most, which would set the units for all."""
    slopes = norm(starts.gradients)
    usual = slopes.where(starts.usable[:, None], torch.inf).quantile(0.25, 0, interpolation="lower")
    kept = ~((slopes > PLANNER.outlier * usual) & (usual > 0)).any(1)
    return starts.take(kept) if (kept & starts.usable).any() else starts


def measured_by(oracle: Oracle, archive: Archive, starts: Response) -> Archive:
    """With these evaluated starts, whose slopes give the first units."""
    good = starts.take(starts.usable)
    if not len(good):
        return archive.replace(starts=starts)
    size = float((norm(good.x) + oracle.extent.sizes(good.x)).max())
    scale = _slope_scale(oracle, good)
    # An x that has grown so much has kept few of its start's digits.
    bound = size * torch.finfo(scale.dtype).eps ** -0.7
    return archive.replace(starts=starts, scale=scale, bound=bound)


def _slope_scale(oracle: Oracle, starts: Response) -> Tensor:
    """How much each objective would change over x's own length, [m]."""
    scale = norm(starts.gradients).amax(0) * oracle.extent.sizes(starts.x).max()
    return scale.where(scale > 0, 1.0)


def anchor_round(task: Task, starts: Response, scale: Tensor, count: int) -> Round:
    """``count`` tries at each anchor, and last one for the middle: a blend of the anchors can lie
    in a worse basin."""
    good = starts.take(starts.usable)
    # A start far outside the constraints often owes its good values to that.
    values = good.values / scale + ratio(good.violation, good.violation.max())[:, None]
    if _has_plateaus(task.oracle) and starts.usable[-1]:
        values[-1] = values.amin(0) - 1  # the centre always has a try
    best = good.take(values.argsort(dim=0, stable=True)[:count].flatten())
    middle = good.take(values.sum(1).argmin()[None])
    share = torch.eye(len(scale)).to(scale).repeat(len(best) // len(scale), 1)
    target = Target.toward(best.values, share, share, scale, 0.0)
    target = target.join([Target.even(middle.values, scale)])
    return Round(ANCHORS, task.iterates(best.join([middle]), target))


def _by_anchor(iterates: Iterates) -> Tensor:
    """The values [tries, m, m] of the anchor round, without the middle."""
    values = iterates.point.values.where(iterates.usable[:, None], torch.nan)
    return values[:-1].view(-1, values.shape[1], values.shape[1])


def _disagree(iterates: Iterates, ranges: Tensor) -> bool:
    """Whether tries at one anchor have ended at different values of its objective."""
    values = _by_anchor(iterates).diagonal(dim1=1, dim2=2)
    return bool(((values - values.nanmedian(0).values).abs() > PLANNER.disagreement * ranges).any())


def _ranges(archive: Archive, work: Round) -> Tensor:
    """Those [m] that the round has shown so far."""
    own = work.iterates
    table = own.point.values[own.usable] if own.usable.any() else own.point.values
    if work.name == ANCHORS:
        best = _by_anchor(own).diagonal(dim1=1, dim2=2).nan_to_num(torch.inf).argmin(0)
        table = _by_anchor(own)[best, torch.arange(len(best), device=best.device)]
    return torch.maximum(table.amax(0) - table.amin(0), archive.noise(table))


def shown_ranges(archive: Archive, work: Round) -> Tensor:
    """The same in the units of each point's merit function, [points]."""
    shares = _ranges(archive, work) / archive.scale
    return (
        shares.max().expand(len(work))
        if work.name == EXTREMES
        else work.iterates.target.share @ shares
    )


def arrived(task: Task, archive: Archive, work: Round) -> Tensor:
    """Which points have little left to gain, beside the ranges that the round has shown so far."""
    own, wanted = work.iterates, PLANNER.anchor_gain
    if work.name == EXTREMES:
        wanted = wanted if task.costly else PLANNER.extreme_gain
    elif _disagree(own, _ranges(archive, work)):
        # In a long valley, tries that stop early only seem to have found different minima.
        wanted *= PLANNER.second_look
    return own.gain <= wanted * shown_ranges(archive, work)


def after_anchors(task: Task, archive: Archive, iterates: Iterates, done: Tensor) -> Archive:
    """With the anchors, their ranges, and whether tries at one settled in different places."""
    if escaped := bool(archive.escaped(iterates).any()):
        # An objective is unbounded below, so the front has no end there: stop at a finite slope.
        starts = archive.starts.take(archive.starts.usable)
        known = task.iterates(starts, Target.even(starts.values, archive.scale))
        archive = archive.replace(points=known, augmentation=PLANNER.extreme_augmentation)
    archive = archive.adding(iterates)
    scale = archive.nodes(0.0, math.inf).scale
    # Tries that the budget has cut short differ anyway.
    disputed = not escaped and bool(done.float().mean() > 0.5) and _disagree(iterates, scale)
    return archive.replace(scale=scale, disputed=disputed)


def own_starts(oracle: Oracle, like: Guess, count: int) -> list[Guess]:
    """From ``initial_point``, which a problem need not have if it is given its starts."""
    if not draws_starts(oracle.problem):
        return []
    x, y = random_rows(oracle, like.x, count, oracle.seed, "scouts")
    return [Guess(x, y, like.v.new_zeros(count, *like.v.shape[1:]))]


def extreme_round(archive: Archive, last: Iterates) -> Round:
    """The anchors, augmented. For m > 2, further points minimise all objectives but one, which
    finds how far the front reaches in it."""
    m, scale, augmentation = len(archive.scale), archive.scale, PLANNER.extreme_augmentation
    rows = pick_anchors(on_host(archive.points.point.values, scale), augmentation)
    anchors = archive.points.take(rows.to(scale.device)).anchored(scale, augmentation)
    if m == 2 or archive.escaped(last).any():
        return Round(EXTREMES, anchors)
    shares, ideal = (1 - torch.eye(m).to(scale)) / (m - 1), archive.nodes(0.0, math.inf).ideal
    target = Target.toward(ideal.expand(m, -1), shares, shares, scale, augmentation)
    middle = last.take(torch.full((m,), -1, device=scale.device))
    return Round(EXTREMES, anchors.join([middle.redirected(target)]))
