"""From measurements and the derivative check to each point's final status."""

from contextlib import suppress

import torch
from torch import Tensor

from gmoba_torch.core.budget import OutOfBudgetError
from gmoba_torch.core.status import CUT_SHORT, RUNNING, Status
from gmoba_torch.derivatives.differences import hook_names, mismatches
from gmoba_torch.derivatives.oracle import Oracle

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


def checked(oracle: Oracle, x: Tensor, y: Tensor, codes: Tensor) -> tuple[Tensor, str]:
    """The codes after the derivative check, and a sentence on the functions at fault."""
    hooks = hook_names(oracle)
    codes, faults = (
        codes.clone(),
        torch.zeros(oracle.columns + 2 + len(hooks), dtype=torch.bool, device=x.device),
    )
    chosen = torch.isin(
        codes, codes.new_tensor([status.code for status in _RESTING_ON_DERIVATIVES])
    )
    for rows in chosen.nonzero()[:, 0].split(oracle.chunk) if chosen.any() else ():
        try:
            wrong = mismatches(oracle, x[rows], y[rows])
        except OutOfBudgetError:
            codes[rows] = codes[rows].where(~finished(codes[rows]), Status.TIME_LIMIT.code)
        else:
            codes[rows] = codes[rows].where(~wrong.any(1), Status.DERIVATIVE_MISMATCH.code)
            faults |= wrong.any(0)
    upper, limits = faults[: oracle.m].tolist(), bool(faults[oracle.m : oracle.columns].any())
    first, second, *others = faults[oracle.columns :].tolist()
    culprits = [
        f"the gradient of upper's {name}"
        for name, bad in zip(oracle.check.names, upper, strict=True)
        if bad
    ]
    culprits += (
        ["the gradient of lower"] if first else ["lower's second derivatives"] if second else []
    )
    others = [name for name, bad in zip(hooks, others, strict=True) if bad]
    culprits += [f"the gradient of {name}" for name in ["upper_constraints"] * limits + others]
    note = (
        f"At fault: {', '.join(culprits)}. The usual causes are detach(), .data, item() or NumPy "
        "on x or y, no_grad, a custom backward, a gradient hook, and weight_norm."
    )
    return codes, note if culprits else ""
