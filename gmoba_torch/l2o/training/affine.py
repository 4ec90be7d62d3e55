"""Reads once whether a family's upper constraints are affine, and gives their fixed repair."""

import math

import torch

from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.rows import norm
from gmoba_torch.derivatives.isolation import autograd_enabled
from gmoba_torch.l2o.amortized.affine import MOST_ROUNDS, AffineRepair
from gmoba_torch.l2o.amortized.loss import draw_preferences, extreme_preferences
from gmoba_torch.l2o.amortized.network import AmortizedInitializer
from gmoba_torch.l2o.amortized.validation import Validation
from gmoba_torch.l2o.stacking import numbered
from gmoba_torch.lower import lower_level
from gmoba_torch.lower.base import feasibility_tolerance

_SPARE = 24  # samples beyond the unknowns of each constraint
_MOST_INPUTS, _MOST_ENTRIES = 1024, 2**22  # beyond these, the maps cost more than they spare
_REACH = 2.0  # spreads around the usual x, at which the samples lie
_TRIED = 256  # members, which show how many rounds the repair needs
_FEWEST_ROUNDS, _SAFETY = 16, 2  # times those


@autograd_enabled()
def affine_repair(network: AmortizedInitializer, validation: Validation) -> AffineRepair | None:
    """None unless one affine map explains members that it has not seen, and repairs them."""
    members, nx, size = validation.members, network.sizes[0], len(network.encoder.centre)
    first, count = members.first, members.draws.count("training")
    entries = (nx + size) * (first.columns + first.y_layout.size)
    small = nx + size <= _MOST_INPUTS and entries <= _MOST_ENTRIES
    shared = members.scope.constants is not None and (members.draws.holds_out or not size)
    if first.columns == first.m or first.has_kinks or not (small and shared):
        return None
    seen = members.usual(
        [members("training", k) for k in range(min(count or size + _SPARE, size + _SPARE))]
    )
    held_out, each = validation.held_out(), math.ceil((nx + size + _SPARE) / len(seen)) + 1
    generator, samples = make_generator("affine"), []
    for batch in (own for part in (seen, held_out) for own in members.batches(part, len(part))):
        start, oracle = batch.starts(each * len(batch)), batch.oracle
        noise = torch.randn(len(start), nx, generator=generator).to(network.centre)
        x = oracle.terms.project(numbered(network.in_units(_REACH * noise, start.x), len(batch)))
        y = lower_level(oracle).solve(x, start.y).y
        limits = oracle.constraints("upper_constraints", x, y).detach()
        off = norm(oracle.at(x, y + network.scale[nx : nx + y.shape[1]].to(y)).lower_gradient)
        samples.append((x[:, :-1], batch.contexts.repeat_interleave(each, 0), limits, y, off))
    if len({own[2].shape[1] for own in samples}) > 1:
        return None
    x, contexts, limits, y, off = map(torch.cat, zip(*samples, strict=True))
    if not all(own.isfinite().all() for own in (x, limits, y)):
        return None
    if (repair := AffineRepair.fitted(x, contexts, limits, y, each * len(held_out))) is None:
        return None
    repair.residual = feasibility_tolerance(off.dtype) * off.median().cpu().double()
    repair.to(network.centre.device)

    points = len(extreme_preferences(first.m)) + 4 * (first.m > 1)
    tried = members.usual([members("training", k) for k in range(min(count or _TRIED, _TRIED))])
    wanted = draw_preferences(len(tried), points, first.m, generator).to(members.like)
    contexts = torch.stack([member.context for member in tried])
    with torch.no_grad():
        standard = network.standard_x(contexts, wanted.unflatten(0, (-1, points)))
        x = network.placed(network.in_units(standard.flatten(0, 1), wanted), first.terms)
        rounds = repair(
            x, contexts.repeat_interleave(points, 0), network.x_steps, first.terms.project
        )[1]
    repair.rounds = min(max(_SAFETY * rounds, _FEWEST_ROUNDS), MOST_ROUNDS)
    return repair if rounds < MOST_ROUNDS - 1 else None
