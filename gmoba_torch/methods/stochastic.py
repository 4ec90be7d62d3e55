"""A single loop for minibatches, whose weights are not biased by the noise."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gmoba_torch.core.errors import require_number
from gmoba_torch.core.rows import Rows, in_chunks, norm, ratio
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower.spectral import largest_lower_curvature, worst_curvatures
from gmoba_torch.methods.base import FrontMethod, Goal, State
from gmoba_torch.methods.subproblem import chebyshev_weights

_WARM_UP = 100  # steps before the step sizes begin to fall
_WEIGHT_RATE = 0.02
_SOFTNESS = 0.25  # the lag, in units of the range, that moves all weight to one objective


@dataclass(frozen=True, eq=False)
class NoisyIterates(Rows):
    """The first m rows minimise one objective each, and so give the front's range."""

    x: Tensor
    y: Tensor
    adjoint: Tensor  # of the weighted sum, [rows, ny]
    share: Tensor  # the mix of the ends that a row aims opposite to, [rows, m]
    weights: Tensor  # λ for the range-scaled objectives, [rows, m]
    values: Tensor  # running means of Φ_i, [rows, m]
    alpha: Tensor  # [rows]
    beta: Tensor  # [rows]
    mean_x: Tensor
    mean_y: Tensor


@dataclass(frozen=True, eq=False)
class StochasticState(State):
    """``x`` and ``y`` are averages of the recent iterates."""

    iterates: NoisyIterates
    scale: Tensor  # each objective's range, [m]


@dataclass(frozen=True)
class StochasticGMOBA(FrontMethod):
    """gMOBA's single loop on minibatches; the default for a problem with a loader.

    A minimum-norm λ from one noisy batch is biased. Here λ instead rises slowly for the
    objectives whose running means lag behind the point's target, and so does not depend on the
    batch that it weighs. Steps fall as k^(−0.6), and the iterates are averaged.

    Args:
        alpha: the first step for x, for objectives scaled to their ranges. Estimated if omitted.
        beta: the first step for y and the adjoint. Estimated if omitted.
    """

    alpha: float | None = None
    beta: float | None = None

    default_steps = 3000
    default_seconds = 240.0

    def __post_init__(self) -> None:
        for name in ("alpha", "beta"):
            if getattr(self, name) is not None:
                require_number(name, getattr(self, name))

    def start(self, state: State, goal: Goal) -> StochasticState:
        m, like = state.oracle.m, state.flat_x
        share = torch.cat([torch.eye(m).to(like), goal.all_preferences(m).to(like)[goal.own]])
        own = torch.arange(goal.rank, goal.points, goal.ranks) * len(state) // goal.points
        state = state.take(torch.cat([torch.arange(m) * (len(state) - 1) // max(m - 1, 1), own]))
        x, y, unset = state.flat_x, state.flat_y, state.residual
        values = torch.zeros_like(share)
        iterates = NoisyIterates(
            x, y, torch.zeros_like(y), share, share, values, unset, unset, x, y
        )
        return state.take(slice(m, None)).extended(
            StochasticState, iterates=iterates, scale=like.new_ones(m)
        )

    def advance(self, oracle: Oracle, state: StochasticState) -> StochasticState:
        k, m, rows, scale = state.iteration, oracle.m, state.iterates, state.scale
        if k == 0 or (k >= 32 and k & (k - 1) == 0):
            rows, scale = self._calibrated(oracle, rows, scale, first=k == 0)
        decay = (1 + k / _WARM_UP) ** -0.6
        batch = oracle.drawing(k)
        rows = in_chunks(lambda part: _update(batch, part, scale, decay, k), rows, oracle.chunk)
        if k >= 32 and m > 1:
            rows = rows.replace(weights=_steered(rows, scale, decay))
        return state.replace(
            iterates=rows, scale=scale, flat_x=rows.mean_x[m:], flat_y=rows.mean_y[m:]
        )

    def _calibrated(
        self, oracle: Oracle, rows: NoisyIterates, scale: Tensor, *, first: bool
    ) -> tuple[NoisyIterates, Tensor]:
        """New ranges and steps. Steps suit the batches' own curvature, which exceeds the mean's."""
        m, new_scale = oracle.m, scale
        if not first:
            ranges = rows.values[:m].amax(0) - rows.values[:m].amin(0)
            new_scale = torch.where(ranges > 1e-6 * rows.values[:m].abs().amax(0), ranges, scale)
        alpha, beta = (torch.full_like(rows.alpha, step or 0) for step in (self.alpha, self.beta))
        if self.alpha is None or self.beta is None:
            alpha, beta = _estimated_steps(oracle, rows, new_scale, self.alpha, self.beta)
        # The adjoint is linear in the weights, so it follows a change of scale on average.
        factor = ratio((rows.weights / new_scale).sum(1), (rows.weights / scale).sum(1))
        adjoint = rows.adjoint * factor[:, None]
        return rows.replace(alpha=alpha, beta=beta, adjoint=adjoint), new_scale


def _estimated_steps(
    oracle: Oracle, rows: NoisyIterates, scale: Tensor, alpha: float | None, beta: float | None
) -> tuple[Tensor, Tensor]:
    """Steps at the ends, shared out by each row's weights: curvature is linear in those."""
    ends = rows.take(slice(oracle.m))
    found = worst_curvatures(oracle, ends.mean_x, ends.mean_y, ends.weights / scale)
    end_alpha, _ = found.steps(ends.x)
    lower = torch.stack(
        [largest_lower_curvature(oracle.drawing(k), ends.x, ends.y) for k in range(3)]
    )
    shared_beta = 1 / torch.maximum(lower.amax(), found.lower.amax())
    alphas = 1 / (rows.weights @ (1 / end_alpha)) * (shared_beta * found.lower.amax())
    return (
        alphas if alpha is None else torch.full_like(alphas, alpha),
        shared_beta.expand_as(alphas) if beta is None else torch.full_like(alphas, beta),
    )


def _update(
    oracle: Oracle, rows: NoisyIterates, scale: Tensor, decay: float, k: int
) -> NoisyIterates:
    weights = rows.weights / scale
    local = oracle.at(rows.x, rows.y)
    for_x, for_v = local.weighted_directions(weights, rows.adjoint)
    alpha, beta = decay * rows.alpha[:, None], decay * rows.beta[:, None]
    x = oracle.terms.prox(rows.x - alpha * for_x, weights, alpha)
    y = rows.y - beta * local.lower_gradient
    values = local.objectives + oracle.terms.values(rows.x)
    recent = min(1.0, 4 / (k + 1))
    moved = rows.replace(
        x=x,
        y=y,
        adjoint=rows.adjoint - beta * for_v,
        values=rows.values.lerp(values, min(1.0, 12 / (k + 1))),
        mean_x=rows.mean_x.lerp(x, recent),
        mean_y=rows.mean_y.lerp(y, recent),
    )
    # A point that blows up goes back to its average, with shorter steps.
    calm = norm(x - rows.x) + norm(y - rows.y) < 100 * (1 + norm(rows.mean_x) + norm(rows.mean_y))
    retreat = rows.replace(
        x=rows.mean_x,
        y=rows.mean_y,
        adjoint=torch.zeros_like(y),
        alpha=rows.alpha / 4,
        beta=rows.beta / 2,
    )
    # An objective that fails at every point is the batch's fault, and no reason for shorter steps.
    undefined = ~values.isfinite().any(0) & local.lower_value.isfinite().any()
    oracle.check.note_skipped(undefined)
    stepped = moved.where(calm & values.isfinite().all(1), retreat)
    return rows.where(undefined.any().expand(len(rows)), stepped)


def _steered(rows: NoisyIterates, scale: Tensor, decay: float) -> Tensor:
    """λ from the lag behind each row's target, among the objectives with a share."""
    lag = (rows.values - rows.share @ rows.values[: len(scale)]) / scale
    wanted = chebyshev_weights(lag, rows.share, _SOFTNESS, rows.share > 0)
    return rows.weights.lerp(wanted, _WEIGHT_RATE * decay)
