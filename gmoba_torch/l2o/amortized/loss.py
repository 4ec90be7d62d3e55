"""A loss that needs no solved example: each predicted x descends its own Chebyshev function.

A member's first m rows have the preferences e_1..e_m. Their objectives A, the payoff table, give
the member's ranges r and each row's target pᵀA, as in normal-boundary intersection (Das and
Dennis, 1998). A row then minimises a smoothed max_i (Φ_i − (pᵀA)_i)/r_i, which reaches concave
parts too.

The gradient is the implicit one, at a y that is solved from the predicted y. With terms or upper
constraints, x heads for the end of a projected gradient step, whose fixed points are the solutions.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import huber_loss

from gmoba_torch.core.rows import choose_rows, mix, norm, ratio
from gmoba_torch.derivatives.linearization import pull_back
from gmoba_torch.l2o.amortized.base import Batch, with_constraint_adjoints
from gmoba_torch.l2o.amortized.feedforward import Feedforward, on_plateau
from gmoba_torch.l2o.amortized.projection import constraint_forces
from gmoba_torch.l2o.stacking import StackedOracle, numbered
from gmoba_torch.l2o.unroll import Iterate
from gmoba_torch.lower import Guess, Response, lower_level
from gmoba_torch.methods.subproblem import chebyshev_weights

_AUGMENTATION = 0.01  # every objective's least weight, which rules out weakly optimal points
_LEAST_RANGE = 0.1  # of an objective's change over x's spread, while the ends still coincide
_TIED = 0.01  # of a range: rows so near an objective's least all stand for its end
_CLIP = 4.0  # times the median row's gradient, as a few members may be far steeper
_ON_BOUNDARY = 0.15  # the chance that a training preference leaves an objective out


def extreme_preferences(m: int) -> Tensor:
    """Those that each member's rows begin with."""
    ends = torch.eye(m, dtype=torch.float64)
    # Leaving one objective out shows how far the front reaches in it.
    return torch.cat([ends, (1 - ends) / (m - 1)]) if m > 2 else ends


def draw_preferences(members: int, points: int, m: int, generator: torch.Generator) -> Tensor:
    """[members·points, m]: for each member, the front's extremes and then Dirichlet draws."""
    inner = points - len(extreme_preferences(m))
    drawn = torch.empty(members, inner, m, dtype=torch.float64).exponential_(generator=generator)
    if m > 2:
        left_out = torch.rand(drawn.shape, generator=generator) < _ON_BOUNDARY
        drawn = drawn * ~(left_out & (drawn < drawn.topk(2).values[..., 1:]))
    rows = torch.cat([extreme_preferences(m).expand(members, -1, -1), drawn], 1).flatten(0, 1)
    return rows / rows.sum(1, keepdim=True)


def respond(oracle: StackedOracle, guess: Guess, reduction: float) -> Response:
    """The objectives with their g_i, at numbered rows x."""
    x, v = guess.x.detach(), with_constraint_adjoints(oracle, guess.v.detach())
    point = lower_level(oracle).respond(
        Guess(x, guess.y.detach(), v), x.new_full((len(x),), reduction), corrected=True
    )
    return point.replace(values=point.values + oracle.terms.values(x))


@dataclass(frozen=True)
class Placement:
    """Where each row lies on its member's front. All are [rows, m]."""

    ranges: Tensor
    excess: Tensor  # of each Φ_i over its target, in ranges
    heeded: Tensor
    least: Tensor  # of the weights

    @classmethod
    def of(cls, point: Response, preferences: Tensor, members: int, scale: Tensor) -> "Placement":
        """``scale`` is the spread of x's entries."""
        m = preferences.shape[1]
        values = point.values.where(point.usable[:, None], torch.nan).view(members, -1, m)
        values = values.where(values.isfinite(), values.nanmean(1, keepdim=True))
        slopes = norm(point.gradients[..., :-1] * scale).view_as(values).nanmedian(1, True).values
        ideal = values.amin(1, keepdim=True)
        ranges = values.amax(1, keepdim=True) - ideal
        ranges = torch.maximum(ranges, (_LEAST_RANGE if m > 1 else 1) * slopes)
        ranges = ranges.where(ranges > 0, 1.0)
        scaled, shares = ((values - ideal) / ranges).nan_to_num(0), preferences.view_as(values)
        # An end that several rows share stands for the worst of them, so no objective is favoured.
        tied = (scaled <= _TIED + scaled[:, :m].diagonal(dim1=1, dim2=2)[:, None]).mT
        payoff = (tied[..., None] * scaled[:, None]).amax(2) if m > 2 else scaled[:, :m]
        # By the slope too, or an objective whose range has collapsed would never get it back.
        least = _AUGMENTATION / torch.maximum(ranges, _LEAST_RANGE**0.5 * slopes)
        parts = ranges, scaled - shares @ payoff, shares > 0, least
        return cls(*(part.expand_as(values).flatten(0, 1) for part in parts))

    def weights(self, softness: float, prior: Tensor | None = None) -> Tensor:
        """The Chebyshev function's derivative in each Φ_i. A row may miss by about ``softness``."""
        shares = 1 / self.excess.shape[1] if prior is None else prior
        slopes = chebyshev_weights(self.excess, shares, softness, self.heeded)
        return slopes / self.ranges + self.least


def balanced(gradients: Tensor, sound: Tensor, members: int, m: int) -> Tensor:
    """Rows' gradients, clipped, and weighted so that the ends are not outvoted by the other rows,
    whose targets they set."""
    rows, points = clipped(gradients, sound), len(gradients) // members
    votes = torch.ones_like(rows[:points, :1])
    votes[m:] = min(1, m / (2 * max(points - m, 1)))
    return votes.repeat(members, 1) * rows


def clipped(rows: Tensor, sound: Tensor) -> Tensor:
    rows = choose_rows(sound, rows, torch.zeros_like(rows)).nan_to_num(0, 0, 0)
    lengths = norm(rows)
    usual = lengths.where(lengths > 0, torch.nan).nanmedian().nan_to_num(0)
    return rows * ratio(_CLIP * usual, lengths).clamp_max(1)[:, None]


_SOFTNESS = 0.04  # of the maximum, in ranges: a point may end about so far from its target
# Of the errors of y and v, before the gradient is taken: where they are predicted, and where not.
_REDUCTION, _COLD_REDUCTION = 0.2, 0.01
_DRIFT = 0.1  # of an entry's spread
_DYKSTRA_ROUNDS = 4  # between the g_i and the upper constraints, which have no joint prox


def _mapping(
    batch: Batch, point: Response, weights: Tensor, steps: Tensor, drift: Tensor | float = 0.0
) -> tuple[Tensor, Tensor]:
    """x after a gradient step and after its prox too, without the members' numbers."""
    terms = batch.oracle.terms

    def prox(rows: Tensor) -> Tensor:
        return terms.prox(numbered(rows, len(batch)), weights, steps)[:, :-1]

    slope = mix(weights, point.gradients[..., :-1]).nan_to_num(0, 0, 0)
    forward = point.x[:, :-1] - steps * slope + drift
    if point.limits is not None:
        forces = torch.zeros_like(forward)
        for _ in range(_DYKSTRA_ROUNDS if terms.has_regularizers else 1):
            goal = prox(forward - forces) + forces if terms.has_regularizers else forward
            forces = constraint_forces(terms, point, goal, steps)
        forward = forward - forces
    if point.rescue is not None:  # where no y is feasible, head for where one is
        forward = choose_rows(point.lower_infeasible, (point.x + point.rescue)[:, :-1], forward)
    return forward, prox(forward.requires_grad_())


def batch_loss(
    network: Feedforward, batch: Batch, preferences: Tensor, off_plateau: Tensor
) -> tuple[Tensor, Tensor]:
    """A sum over the rows to call ``backward`` on, and the length of each row's step in x.

    An entry of x on which nothing depends, like a price at which nobody buys, would stay there for
    good. It drifts toward ``off_plateau`` [nx], until its gradient takes over.
    """
    output, terms, m = network.output(batch, preferences), batch.oracle.terms, network.objectives
    x, nx = network.placed(numbered(output.z, len(batch)), terms), network.sizes[0]
    centre, scale = network.centre.to(x), network.scale.to(x)
    steps = network.x_steps.to(x).expand(len(x), -1)
    warm = output.standard is not None and batch.oracle.columns == m
    reduction = _REDUCTION if warm else _COLD_REDUCTION
    point = respond(batch.oracle, Guess(x, output.y, output.v), reduction)
    weights = Placement.of(point, preferences, len(batch), scale[:nx]).weights(_SOFTNESS)
    way = ((off_plateau.to(x) - x.detach()[:, :-1]) / scale[:nx]).nan_to_num(0).clamp(-1, 1)
    drift = _DRIFT * scale[:nx] * way * on_plateau(point)[:, :-1]
    forward, backward = _mapping(batch, point, weights, steps, drift)
    error = (x[:, :-1] - backward).detach()
    if terms:
        # Where the prox holds the step's end still, z heads past that bound, as in Robinson's
        # normal map, or for the middle of that kink. x then lies exactly there.
        offset, excess = (output.z - backward).detach(), (forward - backward).detach()
        if not terms.has_regularizers:
            offset = offset - excess / (excess / scale[:nx]).abs().amax(1, True).clamp_min(1)
        error = error + offset - pull_back([backward], [offset], [forward])[0]
    gradient, sound = error / steps * scale[:nx], point.usable | point.lower_infeasible
    loss = (balanced(gradient, sound, len(batch), m) * output.z / scale[:nx]).sum()

    if output.standard is not None:
        solved = torch.cat([point.y, point.v[:, :m].flatten(1), weights.log()], 1)
        wanted = ((solved - centre[nx:]) / scale[nx:]).to(output.standard)
        wanted = choose_rows(point.usable, wanted, output.standard.detach())
        errors = huber_loss(output.standard, wanted.nan_to_num(0, 0, 0), reduction="none")
        loss = loss + sum(part.mean(1).sum() for part in errors.split(network.sizes[1:], 1))
    if network.layers:
        start = output.iterate(x)
        start = Iterate(*(t.detach() for t in (start.x, start.y, start.v, start.preference)))
        loss = loss + _layers_loss(network, batch, start, point, preferences)
    return loss, norm(clipped(gradient, sound))


def _layers_loss(
    network: Feedforward, batch: Batch, start: Iterate, before: Response, preferences: Tensor
) -> Tensor:
    """The same for the layers' output, whose parameters alone it trains."""
    end = network.unroll(batch.oracle, start, differentiable=True)
    for_x, for_y = (part.to(end.x) for part in network.scale.split(network.sizes)[:2])
    after = respond(batch.oracle, Guess(end.x, end.y, before.v), _REDUCTION)
    weights = Placement.of(after, preferences, len(batch), for_x).weights(_SOFTNESS)
    steps = network.x_steps.to(end.x).expand(len(end), -1)
    error = after.x[:, :-1] - _mapping(batch, after, weights, steps)[1].detach()
    gradient = clipped(error / steps * for_x, after.usable)
    lag = clipped((end.y.detach() - after.y) / for_y, after.usable) / len(for_y)
    return (gradient * end.x[:, :-1] / for_x).sum() + (lag * end.y / for_y).sum()
