"""Points that a run passed on its way, in place of final points that are worse."""

import torch
from torch import Tensor

from gmoba_torch.core.hypervolume import ray_volumes
from gmoba_torch.core.status import RUNNING, Status
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower import Response
from gmoba_torch.methods.measurement import Measured, measure

_LEAST_GAIN = 1e-3  # of the hypervolume; less does not pay for a measurement


def _sound(points: Measured) -> Tensor:
    known = (points.codes == RUNNING) | (points.codes == Status.CONVERGED.code)
    return known & points.objectives.isfinite().all(1)


def no_worse_than(oracle: Oracle, seen: Response, final: Measured, tol: float) -> Measured:
    """The final points, each replaced by a seen one that beats it in every objective.

    With one objective, each point is a search of its own, and only its own start counts.
    """
    rivals = torch.eye(len(final), len(seen), dtype=torch.bool, device=seen.x.device)
    rivals |= oracle.m > 1
    # A point without usable objectives loses to any other, unless there was no time to measure it.
    lost = (final.codes == Status.NON_FINITE.code)[:, None]
    bar = final.objectives.masked_fill(lost, torch.inf)[:, None]

    def beaten(values: Tensor) -> Tensor:
        margin = torch.finfo(values.dtype).eps ** 0.5 * values.abs()
        return (values + margin < bar).all(2)

    # The seen values are rough, so a point that has not converged is compared anyway.
    doubted = rivals & ((final.codes == RUNNING)[:, None] | beaten(seen.values))
    if not len(rows := doubted.any(0).nonzero()[:, 0]):
        return final
    exact = measure(oracle, seen.guess.take(rows), tol)
    wins = rivals[:, rows] & beaten(exact.objectives) & _sound(exact)
    return exact.take(wins.int().argmax(1)).where(wins.any(1), final)


def with_most_hypervolume(oracle: Oracle, seen: Response, final: Measured, tol: float) -> Measured:
    """The points of an unfinished front, exchanged for seen ones wherever that adds hypervolume."""
    seen = seen.take(seen.usable & seen.feasible)
    rows = list(dict.fromkeys(_exchanges(final, seen.values).values()))
    if not rows:
        return final
    exact = measure(oracle, seen.guess.take(torch.tensor(rows, device=seen.x.device)), tol)
    exact = exact.take(_sound(exact))
    pairs = torch.tensor([*_exchanges(final, exact.objectives).items()], device=seen.x.device)
    return final.put(pairs[:, 0], exact.take(pairs[:, 1])) if len(pairs) else final


def _exchanges(final: Measured, others: Tensor) -> dict[int, int]:
    """From a final point's row to the row of ``others`` [count, m] that replaces it, greedily."""
    if not len(others):
        return {}
    sound, values, others = _sound(final).cpu(), final.objectives.cpu(), others.cpu()
    known = torch.cat([values[sound], others])
    ideal = known.amin(0)
    # The extent of the ends alone, as one far point would flatten all the others.
    ranges = known[known.argmin(0)].amax(0) - ideal
    own, offered = (
        ray_volumes((t - ideal) / ranges.where(ranges > 0, 1.0)) for t in (values, others)
    )
    own = own.where(sound[:, None], 0.0)
    kept = (final.codes.cpu() == Status.CONVERGED.code) | (
        final.codes.cpu() == Status.TIME_LIMIT.code
    )
    chosen: dict[int, int] = {}
    for _ in range(min(len(others), int((~kept).sum()))):
        covered, owner = own.max(0)
        row = int((offered - covered).clamp_min(0).sum(1).argmax())
        second = own.scatter(0, owner[None], 0.0).amax(0).maximum(offered[row])
        losses = torch.zeros_like(own[:, 0]).index_add(0, owner, (covered - second).clamp_min(0))
        slot = int(losses.masked_fill(kept, torch.inf).argmin())
        if (offered[row] - covered).clamp_min(0).sum() - losses[
            slot
        ] <= _LEAST_GAIN * covered.sum():
            break
        own[slot], chosen[slot] = offered[row], row
    return chosen
