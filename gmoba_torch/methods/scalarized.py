"""A front from a bilevel method for one objective, by weighted sums, and three such methods.

* AID-BiO: Ji, Yang and Liang, "Bilevel optimization: convergence analysis and enhanced design"
  (ICML 2021).
* SOBA: Dagréou, Ablin, Vaiter and Moreau, "A framework for bilevel optimization that enables
  stochastic and global variance reduction algorithms" (NeurIPS 2022).
* BOME: Liu, Ye, Wright, Stone and Liu, "BOME! Bilevel optimization made easy: a simple first-order
  approach" (NeurIPS 2022).
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.errors import InputError, require_count, require_number
from gmoba_torch.core.rows import dot, norm, ratio
from gmoba_torch.derivatives.linearization import pull_back
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.methods.base import Goal, Method, State
from gmoba_torch.methods.baselines import descended, gap_gradient, refined_adjoint


@dataclass(frozen=True, eq=False)
class ScalarizedState(State):
    weights: Tensor  # w, [points, m]
    adjoint: Tensor  # v of Σ w_i F_i, [points, ny]


@dataclass(frozen=True)
class ScalarizedMethod(Method):
    """A method for one objective, run on F = Σ_i w_i·F_i with other weights w at each point.

    The weights are the ``preferences``, or else evenly spaced. Like any weighted sum, this misses
    the concave parts of a front, and spreads its points by the objectives' units.
    Subclass it with ``descend``.
    """

    supports = frozenset({"regularizers", "constraint", "preferences"})

    def descend(self, oracle: Oracle, state: Any) -> tuple[State, Tensor, float]:
        """One step on F, for ``state.weights`` [points, m] and ``state.adjoint`` [points, ny].

        It returns the state with its next y and adjoint, a direction d [points, nx] and a step α.
        x then moves to the prox of x − α·d, for X and Σ_i w_i·g_i.
        """
        raise InputError(f"{type(self).__name__} needs a method descend(oracle, state).")

    def start(self, state: State, goal: Goal) -> ScalarizedState:
        weights = goal.all_preferences(state.oracle.m)[goal.own].to(state.flat_x)
        adjoint = torch.zeros_like(state.flat_y)
        return state.extended(ScalarizedState, weights=weights, adjoint=adjoint)

    def advance(self, oracle: Oracle, state: ScalarizedState) -> State:
        stepped, direction, alpha = self.descend(oracle, state)
        steps = torch.full_like(direction[:, :1], alpha)
        x = oracle.terms.prox(state.flat_x - alpha * direction, state.weights, steps)
        return stepped.replace(flat_x=x, residual=norm(x - state.flat_x) / alpha)


def weighted_gradient(oracle: Oracle, state: ScalarizedState) -> Tensor:
    """∇F over (x, y), as [points, nx + ny], for one evaluation."""
    oracle.tally.count(len(state))
    x, y = (rows.detach().requires_grad_() for rows in (state.flat_x, state.flat_y))
    return torch.cat([*pull_back(oracle.upper(x, y), state.weights.unbind(1), [x, y])], dim=1)


@dataclass(frozen=True)
class AID(ScalarizedMethod):
    """Approximate implicit differentiation on weighted sums F, with warm starts.

    y takes ``lower_steps`` gradient steps of size β on f(x, ·), and v takes ``adjoint_steps``
    conjugate-gradient steps on ∇²_yy f·v = ∇_y F. Then

        x⁺ = x − α·(∇_x F − ∇²_xy f·v)
    """

    alpha: float = 0.01
    beta: float = 1.0
    lower_steps: int = 10
    adjoint_steps: int = 5

    steps_between_looks = 5

    def __post_init__(self) -> None:
        require_number("alpha", self.alpha)
        require_number("beta", self.beta)
        require_count("lower_steps", self.lower_steps)
        require_count("adjoint_steps", self.adjoint_steps)

    def descend(self, oracle: Oracle, state: ScalarizedState) -> tuple[State, Tensor, float]:
        y = descended(oracle, state.flat_x, state.flat_y, self.beta, self.lower_steps)
        local = oracle.at(state.flat_x, y)
        v, direction = refined_adjoint(local, state.weights, state.adjoint, self.adjoint_steps)
        return state.replace(flat_y=y, adjoint=v), direction, self.alpha


_NOISY_DECAY = 0.5


@dataclass(frozen=True)
class SOBA(ScalarizedMethod):
    """A single loop on weighted sums F. All three updates start from the same (x, y, v):

        y⁺ = y − β_k·∇_y f
        v⁺ = v − β_k·(∇²_yy f·v − ∇_y F)
        x⁺ = x − α_k·(∇_x F − ∇²_xy f·v)

    Both steps fall as (k + 1)^(−decay). By default ``decay`` is 1/2 for a problem with a loader
    or random numbers, and else 0, as there is no noise to average out.
    """

    alpha: float = 0.01
    beta: float = 1.0
    decay: float | None = None

    def __post_init__(self) -> None:
        require_number("alpha", self.alpha)
        require_number("beta", self.beta)
        if self.decay is not None:
            require_number("decay", self.decay, zero=True)

    def descend(self, oracle: Oracle, state: ScalarizedState) -> tuple[State, Tensor, float]:
        noisy = bool(oracle.streams) or oracle.is_random
        decay = _NOISY_DECAY * noisy if self.decay is None else self.decay
        share = (state.iteration + 1) ** -decay
        local = oracle.at(state.flat_x, state.flat_y)
        for_x, for_v = local.weighted_directions(state.weights, state.adjoint)
        y = state.flat_y - share * self.beta * local.lower_gradient
        v = state.adjoint - share * self.beta * for_v
        return state.replace(flat_y=y, adjoint=v), for_x, share * self.alpha


@dataclass(frozen=True)
class BOME(ScalarizedMethod):
    """Descend weighted sums F in z = (x, y) under q(z) = f(z) − f(x, ỹ) ≤ 0, without Hessians.

    ỹ comes from ``lower_steps`` gradient steps of size β on f(x, ·). Then

        z⁺ = z − α·(∇F + λ·∇q),   λ = max(0, η − ⟨∇F, ∇q⟩/‖∇q‖²)

    y's step is at most β, so that x may take a longer one, as in the authors' code.
    """

    alpha: float = 0.03
    beta: float = 1.0
    eta: float = 0.5
    lower_steps: int = 10

    steps_between_looks = 5

    def __post_init__(self) -> None:
        for name in ("alpha", "beta", "eta"):
            require_number(name, getattr(self, name))
        require_count("lower_steps", self.lower_steps)

    def descend(self, oracle: Oracle, state: ScalarizedState) -> tuple[State, Tensor, float]:
        x, y = state.flat_x, state.flat_y
        normal = gap_gradient(oracle, oracle.at(x, y), x, y, self.beta, self.lower_steps)
        slope = weighted_gradient(oracle, state)
        pull = (self.eta - ratio(dot(slope, normal), dot(normal, normal))).clamp_min(0)
        for_x, for_y = (slope + pull[:, None] * normal).tensor_split([x.shape[1]], dim=1)
        return state.replace(flat_y=y - min(self.alpha, self.beta) * for_y), for_x, self.alpha
