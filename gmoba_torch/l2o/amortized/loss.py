"""A loss that needs no solved example: each predicted x descends its own Chebyshev function.

A member's first m rows have the preferences e_1..e_m. Their objectives A, the payoff table, give
the member's ranges r and each row's target pᵀA, as in normal-boundary intersection (Das and
Dennis, 1998). A row then minimises a smoothed max_i (Φ_i − (pᵀA)_i)/r_i, which reaches concave
parts too. Its gradient is the implicit one, at a y that is solved from the predicted y.
"""

import torch
from torch import Tensor
from torch.nn.functional import huber_loss

from gmoba_torch.core.rows import choose_rows, mix, norm, ratio
from gmoba_torch.derivatives.linearization import pull_back
from gmoba_torch.derivatives.stacking import numbered
from gmoba_torch.l2o.amortized.members import Batch
from gmoba_torch.l2o.amortized.network import AmortizedInitializer, Output
from gmoba_torch.l2o.unroll import Iterate
from gmoba_torch.lower import Guess, Response, lower_level
from gmoba_torch.methods.chebyshev import chebyshev_weights

_SOFTNESS = 0.04  # of the maximum, in ranges: a point may end about so far from its target
_AUGMENTATION = 0.01  # every objective's least weight, which rules out weakly optimal points
_REDUCTION = 0.2  # of the errors of the predicted y and v, before the gradient is taken
_LEAST_RANGE = 0.1  # of an objective's change over x's spread, while the ends still coincide
_TIED = 0.01  # of a range: rows so near an objective's least all stand for its end
_CLIP = 4.0  # times the median row's gradient, as a few members may be far steeper
_ON_BOUNDARY = 0.15  # the chance that a training preference leaves an objective out


def draw_preferences(members: int, inner: int, m: int, generator: torch.Generator) -> Tensor:
    """[members·points, m]: for each member, the front's extremes and ``inner`` Dirichlet draws."""
    drawn = torch.empty(members, inner, m, dtype=torch.float64).exponential_(generator=generator)
    fixed = torch.eye(m).to(drawn)
    if m > 2:
        # Leaving one objective out shows how far the front reaches in it.
        fixed = torch.cat([fixed, 1 - fixed])
        left_out = torch.rand(drawn.shape, generator=generator) < _ON_BOUNDARY
        drawn = drawn * ~(left_out & (drawn < drawn.topk(2).values[..., 1:]))
    rows = torch.cat([fixed.expand(members, -1, -1), drawn], 1).flatten(0, 1)
    return rows / rows.sum(1, keepdim=True)


def respond(
    batch: Batch, x: Tensor, y: Tensor, v: Tensor, reduction: float
) -> tuple[Response, Tensor]:
    """The objectives with their g_i, at numbered rows x, and which rows can be trusted."""
    guess = Guess(x.detach(), y.detach(), v.detach())
    found = lower_level(batch.oracle).respond(
        guess, x.new_full((len(x),), reduction), corrected=True
    )
    found = found.replace(values=found.values + batch.oracle.terms.values(guess.x))
    return found, found.usable


def _weights(
    found: Response, sound: Tensor, preferences: Tensor, members: int, scale: Tensor
) -> Tensor:
    """The Chebyshev function's derivative in each Φ_i, [rows, m]."""
    m = preferences.shape[1]
    values = found.values.where(sound[:, None], torch.nan).view(members, -1, m)
    values = values.where(values.isfinite(), values.nanmean(1, keepdim=True))
    slopes = norm(found.gradients[..., :-1] * scale).view_as(values).nanmedian(1, True).values
    ideal = values.amin(1, keepdim=True)
    ranges = values.amax(1, keepdim=True) - ideal
    ranges = torch.maximum(ranges, (_LEAST_RANGE if m > 1 else 1) * slopes)
    ranges = ranges.where(ranges > 0, 1.0)
    scaled, shares = ((values - ideal) / ranges).nan_to_num(0), preferences.view_as(values)
    # An end that several rows share stands for the worst of them, so no objective is favoured.
    tied = (scaled <= _TIED + scaled[:, :m].diagonal(dim1=1, dim2=2)[:, None]).mT
    payoff = (tied[..., None] * scaled[:, None]).amax(2) if m > 2 else scaled[:, :m]
    weights = chebyshev_weights(scaled - shares @ payoff, 1 / m, _SOFTNESS, shares > 0)
    # By the slope too, or an objective whose range has collapsed would never get it back.
    least = _AUGMENTATION / torch.maximum(ranges, _LEAST_RANGE**0.5 * slopes)
    return (weights / ranges + least).flatten(0, 1)


def _clipped(rows: Tensor, sound: Tensor) -> Tensor:
    rows = choose_rows(sound, rows, torch.zeros_like(rows)).nan_to_num(0, 0, 0)
    lengths = norm(rows)
    usual = lengths.where(lengths > 0, torch.nan).nanmedian().nan_to_num(0)
    return rows * ratio(_CLIP * usual, lengths).clamp_max(1)[:, None]


def _mapping(
    batch: Batch, found: Response, weights: Tensor, steps: Tensor
) -> tuple[Tensor, Tensor]:
    """x after a gradient step and after its prox too, without the members' numbers."""
    forward = found.x[:, :-1] - steps * mix(weights, found.gradients[..., :-1]).nan_to_num(0, 0, 0)
    if found.rescue is not None:  # where no y is feasible, head for where one is
        forward = choose_rows(found.lower_infeasible, (found.x + found.rescue)[:, :-1], forward)
    backward = batch.oracle.terms.prox(
        numbered(forward.requires_grad_(), len(batch.contexts)), weights, steps
    )
    return forward, backward[:, :-1]


def predicted(
    network: AmortizedInitializer, batch: Batch, preferences: Tensor
) -> tuple[Output, Tensor]:
    """The perceptrons' output, and its x as numbered rows."""
    output = network.output(batch.contexts, preferences)
    z = numbered(output.z, len(batch.contexts))
    return output, network.placed(z, batch.oracle.terms)


def batch_loss(
    network: AmortizedInitializer, batch: Batch, preferences: Tensor
) -> tuple[Tensor, Tensor]:
    """A sum over the rows to call ``backward`` on, and the length of each row's step in x."""
    (output, x), members = predicted(network, batch, preferences), len(batch.contexts)
    centre, scale = network.centre.to(x), network.scale.to(x)
    nx, terms = network.sizes[0], batch.oracle.terms
    steps = network.x_steps.to(x).expand(len(x), -1)
    found, sound = respond(batch, x, output.y, output.v, _REDUCTION)
    weights = _weights(found, sound, preferences, members, scale[:nx])
    forward, backward = _mapping(batch, found, weights, steps)
    error = (x[:, :-1] - backward).detach()
    if terms:
        # Where the prox holds the step's end still, z heads past that bound, as in Robinson's
        # normal map, or for the middle of that kink. x then lies exactly there.
        offset, excess = (output.z - backward).detach(), (forward - backward).detach()
        if not terms.has_regularizers:
            offset = offset - excess / (excess / scale[:nx]).abs().amax(1, True).clamp_min(1)
        error = error + offset - pull_back([backward], [offset], [forward])[0]
    gradient = _clipped(error / steps * scale[:nx], sound | found.lower_infeasible)
    # The ends set the other rows' targets, so those must not outvote them and drag them along.
    m, points = network.objectives, len(x) // members
    votes = torch.ones_like(x[:points, :1])
    votes[m:] = min(1, m / (2 * max(points - m, 1)))
    loss = (votes.repeat(members, 1) * gradient * output.z / scale[:nx]).sum()

    wanted = (torch.cat([found.y, found.v.flatten(1), weights.log()], 1) - centre[nx:]) / scale[nx:]
    wanted = choose_rows(sound, wanted.to(output.standard), output.standard.detach())
    errors = huber_loss(output.standard, wanted.nan_to_num(0, 0, 0), reduction="none")
    loss = loss + sum(part.mean(1).sum() for part in errors.split(network.sizes[1:], 1))
    if network.layers:
        start = output.iterate(x)
        start = Iterate(*(t.detach() for t in (start.x, start.y, start.v, start.preference)))
        loss = loss + _layers_loss(network, batch, start, found, preferences)
    return loss, norm(gradient)


def _layers_loss(
    network: AmortizedInitializer,
    batch: Batch,
    start: Iterate,
    before: Response,
    preferences: Tensor,
) -> Tensor:
    """The same for the layers' output, whose parameters alone it trains."""
    end = network.unroll(batch.oracle, start, differentiable=True)
    for_x, for_y = (part.to(end.x) for part in network.scale.split(network.sizes)[:2])
    found, sound = respond(batch, end.x, end.y, before.v, _REDUCTION)
    weights = _weights(found, sound, preferences, len(batch.contexts), for_x)
    steps = network.x_steps.to(end.x).expand(len(end), -1)
    error = found.x[:, :-1] - _mapping(batch, found, weights, steps)[1].detach()
    gradient = _clipped(error / steps * for_x, sound)
    lag = _clipped((end.y.detach() - found.y) / for_y, sound) / len(for_y)
    return (gradient * end.x[:, :-1] / for_x).sum() + (lag * end.y / for_y).sum()
