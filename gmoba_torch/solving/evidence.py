"""Each point's final status, and what a user must be told about the whole front.

A status joins three things: the measurement, the reason for which the method ended the point, and
the check of the derivatives. A warning also covers what no single status shows, such as a hole.
"""

from contextlib import suppress

import torch
from torch import Tensor

from gmoba_torch.core.budget import OutOfBudgetError
from gmoba_torch.core.status import CUT_SHORT, RUNNING, Status
from gmoba_torch.core.weights import normalized
from gmoba_torch.derivatives.batching import is_costly
from gmoba_torch.derivatives.checks import hook_names, mismatches
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.methods.adaptive.places import widest_hole
from gmoba_torch.methods.adaptive.settings import PLANNER
from gmoba_torch.methods.base import Goal, Outcome
from gmoba_torch.solving.front import Front

# The statuses that a wrong derivative can cause.
_RESTING_ON_DERIVATIVES = (
    Status.CONVERGED,
    Status.SETTLED,
    Status.STALLED,
    Status.LOWER_NOT_CONVEX,
    Status.LOWER_NOT_SOLVED,
)


def finished(codes: Tensor) -> Tensor:
    """Where a status says that nothing is left to do."""
    return (codes == Status.CONVERGED.code) | (codes == Status.SETTLED.code)


def exchanged_codes(ended: Tensor, replaced: Tensor) -> Tensor:
    """The method's codes, where a point that ``replaced`` another has ended as the run did."""
    ending = next((own for own in CUT_SHORT if (ended == own.code).any()), Status.STALLED)
    return ended.masked_fill(
        replaced & (finished(ended) | (ended == Status.STALLED.code)), ending.code
    )


def final_codes(measured: Tensor, ended: Tensor) -> Tensor:
    """Each point's status, from its measurement and from why the method ``ended`` it."""
    # A method may believe that a point has converged, but only the measurement can say so.
    ended = ended.where(ended != Status.CONVERGED.code, Status.STALLED.code)
    cut_short = torch.isin(ended, ended.new_tensor([status.code for status in CUT_SHORT]))
    explained = (
        (measured == RUNNING)
        | ((measured == Status.INFEASIBLE.code) & cut_short)  # the search has not failed yet
        | ((measured == Status.LOWER_NOT_SOLVED.code) & (ended == Status.DIVERGED.code))
        | ((measured == Status.TIME_LIMIT.code) & (ended == Status.INTERRUPTED.code))
    )
    return torch.where(explained, ended, measured)


def objectives_at(oracle: Oracle, x: Tensor, y: Tensor) -> Tensor:
    """F_i + g_i [points, m] at the given y; NaN for the points that there is no time for."""
    values = x.new_full((len(x), oracle.m), torch.nan)
    with suppress(OutOfBudgetError):
        for rows in torch.arange(len(x), device=x.device).split(oracle.chunk):
            values[rows] = oracle.objectives(x[rows], y[rows])
    return values


def checked(
    oracle: Oracle, x: Tensor, y: Tensor, codes: Tensor, *, stepped: bool
) -> tuple[Tensor, str]:
    """The codes after the derivative check, and a sentence on the functions at fault."""
    hooks = hook_names(oracle)
    faults = torch.zeros(oracle.columns + 2 + len(hooks), dtype=torch.bool, device=x.device)
    resting = codes.new_tensor([status.code for status in _RESTING_ON_DERIVATIVES])
    codes, chosen = codes.clone(), torch.isin(codes, resting)
    # A wrong derivative can also keep a run from ending. One such point is enough to show it.
    unfinished, settled = (codes == own.code for own in (Status.MAX_STEPS, Status.SETTLED))
    chosen |= unfinished & (unfinished.cumsum(0) == 1) & stepped
    # A settled point claims no stationarity, so costly ones are checked only if two show a fault.
    counts = settled.cumsum(0)
    later = settled & (counts > 1) & (counts < counts[-1]) & is_costly(oracle)
    for marked in (chosen & ~later, later):
        for rows in marked.nonzero()[:, 0].split(oracle.chunk) if marked.any() else ():
            try:
                wrong = mismatches(oracle, x[rows], y[rows])
            except OutOfBudgetError:
                codes[rows] = codes[rows].where(~finished(codes[rows]), Status.TIME_LIMIT.code)
            else:
                codes[rows] = codes[rows].where(~wrong.any(1), Status.DERIVATIVE_MISMATCH.code)
                faults |= wrong.any(0)
        if not faults.any():
            break
    upper, limits = faults[: oracle.m].tolist(), bool(faults[oracle.m : oracle.columns].any())
    first, second, *others = faults[oracle.columns :].tolist()
    culprits = [
        f"the gradient of upper's {name}"
        for name, bad in zip(oracle.check.names, upper, strict=True)
        if bad
    ]
    curvature = "lower_equation's derivatives" if oracle.equation else "lower's second derivatives"
    culprits += ["the gradient of lower"] if first else [curvature] if second else []
    others = [name for name, bad in zip(hooks, others, strict=True) if bad]
    culprits += [f"the gradient of {name}" for name in ["upper_constraints"] * limits + others]
    note = (
        f"At fault: {', '.join(culprits)}. The usual causes are detach(), .data, item() or NumPy "
        "on x or y, no_grad, a custom backward, a gradient hook, and weight_norm."
    )
    return codes, note if culprits else ""


_EPSILON = 0.01  # of each range
_VISIBLE = 0.05  # of an objective's range; a trained point that loses by less has only been unlucky


def front_warnings(front: Front, goal: Goal, outcome: Outcome, *, together: bool) -> list[str]:
    """If the points were placed ``together``, a dominated one or a hole is a fault."""
    expected = {Status.CONVERGED, Status.SETTLED, Status.TRAINED, Status.INTERPOLATED}
    expected |= {Status.MAX_STEPS} if 0 in (goal.tol, goal.max_steps) else set()
    wrong = not expected.issuperset(front.status) or bool(front.returned_start.any())
    wrong = wrong or not front.feasible.all() or (together and _has_dominated(front))
    messages = [front.summary()] if wrong else []
    if outcome.doubts:
        messages.append(
            f"The front may be incomplete: {'; '.join(outcome.doubts)}. Unless the objectives "
            "agree, let initial_point draw more varied starts, try another seed, or pass starts as "
            "init."
        )
    spreads = together and goal.preferences is None and goal.max_steps > 0
    if spreads and not outcome.fillable and (hole := _hole(front)):
        messages.append(hole)
    return [*messages, *outcome.cautions]


def _has_dominated(front: Front) -> bool:
    """Whether a converged point is dominated, or a trained one by more than the noise."""
    dominated = front.dominated
    if not dominated.any() or (dominated & front.converged).any():
        return bool(dominated.any())
    if not {Status.TRAINED, Status.INTERPOLATED} & set(front.status):
        return False
    values = front.objectives * front.signs
    sound = values[front.sound_rows()]
    noise = _VISIBLE * (sound.amax(0) - sound.amin(0))
    noise = noise if front.noise is None else noise.fmax(front.noise)
    losses = values[dominated, None] - sound
    return bool(((losses >= 0).all(2) & (losses > noise).any(2)).any())


def _leads_to_a_flat_end(values: Tensor, edges: list[int]) -> bool:
    """Whether one edge of a gap ε-dominates the whole other side, so that nothing is missing."""
    side = torch.cdist(values, values[edges]).argmin(1)
    covers = (values[edges, None] <= values + _EPSILON).all(2)
    return any(covers[k, side != k].all() for k in (0, 1))


def _hole(front: Front) -> str:
    """A sentence on the widest gap between finished points, if it is a hole."""
    ended = finished(torch.tensor([status.code for status in front.status]))
    values, m = front.objectives.cpu().double()[ended], len(front.names)
    if m == 1 or len(values) < len(front) / 2:
        return ""
    hole = widest_hole(scaled := normalized(values), PLANNER.hole)
    if hole is None or _leads_to_a_flat_end(scaled, [*hole[:2]]):
        return ""
    first, second = (", ".join(f"{v:.4g}" for v in values[row].tolist()) for row in hole[:2])
    return (
        f"The front has a hole: no finished point lies between ({first}) and ({second}), which is "
        f"{hole[2]:.0%} of an objective's range. The true front may be in pieces. If not, "
        "solve again with init=front, with more points, or with another seed."
    )
