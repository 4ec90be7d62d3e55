"""A run's points, exchanged for better ones that it was given or has passed on its way."""

from contextlib import suppress

import torch
from torch import Tensor

from gmoba_torch.core.budget import OutOfBudgetError
from gmoba_torch.core.hypervolume import normalized, ray_volumes
from gmoba_torch.core.status import CUT_SHORT, RUNNING, Status
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower import Guess
from gmoba_torch.methods.base import Goal, Outcome
from gmoba_torch.methods.measurement import Measured, solved_at
from gmoba_torch.solving.evidence import objectives_at

_LEAST_GAIN = 1e-4  # of the hypervolume
_TIED, _BEYOND = 1e-5, 0.02  # of an objective's range
_UNUSABLE = Status.NON_FINITE, Status.INFEASIBLE, Status.TIME_LIMIT


def best_points(oracle: Oracle, outcome: Outcome, goal: Goal, given: Guess | None) -> Measured:
    """The outcome's points at a solved y, and no worse than the feasible ``given`` starts."""
    unfinished = any((outcome.codes == status.code).any() for status in CUT_SHORT)
    # The starts are solved first, so that they are known even if the time then runs out.
    rivals = [solved_at(oracle, given)] if given is not None and unfinished else []
    final = solved_at(oracle, Guess(outcome.x, outcome.y, outcome.v))
    spreads = goal.preferences is None and goal.ranks == 1 and oracle.m > 1

    def exchanges(others: Tensor) -> dict[int, int]:
        found = _for_dominating(final, others, goal)
        # A finished front is even and reaches its ends, which costs it some hypervolume.
        if spreads and (unfinished or found or _reach_farther(others, final)):
            values, sound = final.objectives.clone(), final.sound
            values[list(found)], sound[list(found)] = others[list(found.values())], True
            found |= _for_hypervolume(values.cpu(), sound.cpu(), others.cpu())
        return found

    def promising(guess: Guess, estimates: Tensor) -> None:
        if rows := sorted(set(exchanges(estimates).values())):
            rivals.append(solved_at(oracle, guess.take(torch.tensor(rows, device=guess.x.device))))

    seen = outcome.starts
    if seen and oracle.m == 1:  # each point is a search of its own, and has its own rival
        rough = seen.values.where((seen.usable & seen.feasible)[:, None], torch.nan)
        rivals = [solved_at(oracle, seen.guess)] if exchanges(rough) else []
    elif seen:
        promising(seen.guess, seen.values.where((seen.usable & seen.feasible)[:, None], torch.nan))
    if given is not None and not unfinished:
        with suppress(OutOfBudgetError):
            promising(given, objectives_at(oracle, given.x, given.y))
    if not rivals:
        return final
    others = rivals[0].join(rivals[1:])
    if given is not None and unfinished and others.codes[0] == Status.TIME_LIMIT.code:
        # Nothing could be measured, so nothing is known to beat the starts.
        return others.take(
            torch.arange(len(final), device=final.x.device) * len(given) // len(final)
        )
    chosen = exchanges(others.objectives.where(others.sound[:, None], torch.nan))
    if not chosen:
        return final
    slots, rows = torch.tensor([*chosen.items()], device=final.x.device).T
    return final.put(slots, others.take(rows))


def _reach_farther(others: Tensor, final: Measured) -> bool:
    """Whether some of ``others`` [count, m] lie clearly past the ends of the final points."""
    if not len(values := final.objectives[final.sound]):
        return False
    return bool((others < values.amin(0) - _BEYOND * (values.amax(0) - values.amin(0))).any())


def _for_dominating(final: Measured, others: Tensor, goal: Goal) -> dict[int, int]:
    """From a final point's row to a row of ``others`` [count, m] that beats it in every objective.

    A point without usable objectives loses to any. Of several, its preference chooses.
    """
    lost = torch.isin(final.codes, final.codes.new_tensor([own.code for own in _UNUSABLE]))
    bar, m = final.objectives.masked_fill(lost[:, None], torch.inf), others.shape[1]
    if not len(known := others[others.isfinite().all(1)]):
        return {}
    # A point that is nearly as good stays, as its stationarity may be far better.
    both = torch.cat([known, final.objectives[final.sound]])
    rounding = _TIED * (both.amax(0) - both.amin(0)) * (m > 1)
    wins = (others + rounding + 16 * torch.finfo(bar.dtype).eps * others.abs() < bar[:, None]).all(
        2
    )
    wins &= (lost | (final.codes == RUNNING))[:, None]
    if m == 1:
        return {row: row for row in wins.diagonal().nonzero()[:, 0].tolist()}
    wanted = goal.all_preferences(m)[goal.own][: len(final)].to(others)
    regrets = (wanted[:, None] * normalized(others, known).to(others)).amax(2)
    best = regrets.where(wins, torch.inf).argmin(1).tolist()
    return {slot: best[slot] for slot in wins.any(1).nonzero()[:, 0].tolist()}


def _for_hypervolume(values: Tensor, sound: Tensor, others: Tensor) -> dict[int, int]:
    """From a row of ``values`` to the row of ``others`` that replaces it, while each exchange adds
    hypervolume. If that ends below the others alone, they take over."""
    usable = others.isfinite().all(1)
    if not usable.any():
        return {}
    known = torch.cat([values[sound], others[usable]])
    # The extent of the ends alone, as one far point would flatten all the others.
    own, offered = (ray_volumes(normalized(t, known[known.argmin(0)])) for t in (values, others))
    own, offered = own.where(sound[:, None], 0.0), offered.where(usable[:, None], 0.0)
    chosen: dict[int, int] = {}
    for _ in range(2 * len(values)):
        covered, owner = own.max(0)
        gains = (offered - covered).clamp_min(0).sum(1)
        row = int(gains.argmax())
        second = own.scatter(0, owner[None], 0.0).amax(0).maximum(offered[row])
        losses = torch.zeros_like(own[:, 0]).index_add(0, owner, (covered - second).clamp_min(0))
        slot = int(losses.argmin())
        if gains[row] - losses[slot] <= _LEAST_GAIN * covered.sum():
            break
        own[slot], chosen[slot] = offered[row], row
    first = usable[: len(values)].nonzero()[:, 0].tolist()  # the given starts come first
    if first and offered[first].amax(0).sum() > (1 + _LEAST_GAIN) * own.amax(0).sum():
        return chosen | {row: row for row in first}
    return chosen
