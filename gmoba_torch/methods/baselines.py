"""The published bilevel methods that gMOBA is compared with.

Each approximates y, and perhaps an adjoint, by an inner loop of fixed length. Three are for several
objectives:

* MOML: Ye et al., "Multi-objective meta learning" (NeurIPS 2021).
* MORBiT: Gu et al., "Min-max multi-objective bilevel optimization" (ICLR 2023).
* FORUM: Ye et al., "A first-order multi-gradient algorithm for multi-objective bi-level
  optimization" (ECAI 2024).

Three are for one objective, and ``ScalarizedMethod`` makes a front of them by weighted sums:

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
from gmoba_torch.core.rows import choose_rows, dot, mix, norm, ratio
from gmoba_torch.derivatives.linearization import Linearization, pull_back
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.lower.base import full_accuracy
from gmoba_torch.lower.linear import LinearSolver
from gmoba_torch.methods.base import Goal, Method, State
from gmoba_torch.methods.subproblem import minimize_on_simplex, minimum_norm_weights, update_x
from gmoba_torch.prox import project_on_simplex


def descended(oracle: Oracle, x: Tensor, y: Tensor, beta: float, steps: int) -> Tensor:
    """y [points, ny] after so many steps y − β·∇_y f."""
    for _ in range(steps):
        y = y - beta * oracle.at(x, y).lower_gradient
    return y


def gap_gradient(
    oracle: Oracle, local: Linearization, x: Tensor, y: Tensor, beta: float, steps: int
) -> Tensor:
    """∇q [points, nx + ny] for q = f(x, y) − f(x, ỹ), where ỹ is ``descended`` from y and then
    held fixed. ``local`` is at (x, y)."""
    lower_x, lower_y = local.full_lower_gradient()
    improved = descended(oracle, x, y - beta * lower_y, beta, steps - 1)
    return torch.cat([lower_x - oracle.at(x, improved).full_lower_gradient()[0], lower_y], 1)


def refined_adjoint(
    local: Linearization, weights: Tensor, v: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """v [points, ny] after so many conjugate-gradient steps on ∇²_yy f·v = ∇_y F, for
    F = Σ weights_i·F_i; and the hypergradient ∇_x F − ∇²_xy f·v [points, nx] that it gives."""
    direction, error = local.weighted_directions(weights, v)
    target = full_accuracy(v.dtype) * norm(error)[:, None]
    correction, _, _ = LinearSolver(steps=steps).solve(local, -error[:, None], target)
    return v + correction[:, 0], direction - local.second_products(correction)[0][:, 0]


@dataclass(frozen=True, eq=False)
class MOMLState(State):
    first_y: Tensor


@dataclass(frozen=True)
class MOML(Method):
    """Differentiate each F_i through ``lower_steps`` gradient steps of size μ on f(x, ·), then
    step x by ν along the minimum-norm convex combination of the m gradients.

    With ``warm_start``, y carries over between steps, as in the authors' code; without it, y
    restarts from the first y.
    """

    nu: float = 0.01
    mu: float = 1.0
    lower_steps: int = 5
    warm_start: bool = True

    supports = frozenset({"objectives"})
    x_step_sizes = ("nu",)
    y_step_sizes = ("mu",)

    def __post_init__(self) -> None:
        require_number("nu", self.nu)
        require_number("mu", self.mu)
        require_count("lower_steps", self.lower_steps)

    def start(self, state: State, goal: Goal) -> MOMLState:
        return state.extended(MOMLState, first_y=state.flat_y)

    def advance(self, oracle: Oracle, state: MOMLState) -> MOMLState:
        x = state.flat_x.detach().requires_grad_()
        y = state.flat_y if self.warm_start else state.first_y
        for _ in range(self.lower_steps):
            y = y - self.mu * oracle.at(x, y, differentiable=True).lower_gradient
        values = oracle.upper(x, y)
        gradients = [pull_back([value], [torch.ones_like(value)], [x])[0] for value in values]
        oracle.tally.count(len(x) * oracle.m * (1 + self.lower_steps))
        moved, _ = update_x(oracle.terms, state.flat_x, torch.stack(gradients, dim=1), self.nu)
        return state.replace(
            flat_x=moved,
            flat_y=y.detach(),
            residual=norm(moved - state.flat_x) / self.nu,
            objectives=torch.stack(values, dim=1).detach(),
        )


@dataclass(frozen=True, eq=False)
class MORBiTState(State):
    adjoint: Tensor  # of Σ λ_i F_i, [points, ny]
    weights: Tensor  # λ, [points, m]


@dataclass(frozen=True)
class MORBiT(Method):
    """Minimise the worst objective by descent in x and ascent in λ:

        y⁺ = y − β·∇_y f,   x⁺ = Π_X(x − α·Σ λ_i h_i),
        λ⁺ = Π_simplex(λ + γ·(F − pull·(λ − 1/m)))

    h_i is the implicit hypergradient at (x, y⁺). Its linear system gets ``adjoint_steps``
    conjugate-gradient steps from the previous solution. The authors' code has ``pull=3``.
    """

    alpha: float = 0.01
    beta: float = 1.0
    gamma: float = 0.003
    adjoint_steps: int = 5
    pull: float = 0.0

    supports = frozenset({"constraint", "objectives"})

    def __post_init__(self) -> None:
        for name in ("alpha", "beta", "gamma"):
            require_number(name, getattr(self, name))
        require_count("adjoint_steps", self.adjoint_steps)
        require_number("pull", self.pull, zero=True)

    def __repr__(self) -> str:
        # Stored runs are named by this, and those without a pull must keep their names.
        shown = (f"{k}={v!r}" for k, v in vars(self).items() if v or k != "pull")
        return f"MORBiT({', '.join(shown)})"

    def start(self, state: State, goal: Goal) -> MORBiTState:
        weights = torch.full_like(state.objectives, 1 / state.oracle.m)
        return state.extended(MORBiTState, adjoint=torch.zeros_like(state.flat_y), weights=weights)

    def advance(self, oracle: Oracle, state: MORBiTState) -> MORBiTState:
        x = state.flat_x
        y = descended(oracle, x, state.flat_y, self.beta, 1)
        local = oracle.at(x, y)
        v, direction = refined_adjoint(local, state.weights, state.adjoint, self.adjoint_steps)
        moved = oracle.terms.project(x - self.alpha * direction)
        rise = local.objectives - self.pull * (state.weights - 1 / oracle.m)
        return state.replace(
            flat_x=moved,
            flat_y=y,
            adjoint=v,
            weights=project_on_simplex(state.weights + self.gamma * rise),
            # Every weighted minimum is stationary, so λ must have settled too.
            residual=norm(moved - x) / self.alpha + _ascent(state.weights, rise),
            objectives=local.objectives,
        )


def _ascent(weights: Tensor, objectives: Tensor) -> Tensor:
    return norm(project_on_simplex(weights + objectives) - weights)


@dataclass(frozen=True, eq=False)
class FORUMState(State):
    weights: Tensor  # the running average λ̃, [points, m]


@dataclass(frozen=True)
class FORUM(Method):
    """Descend in z = (x, y) under the constraint q(z) = f(z) − f(x, ỹ) ≤ 0, without Hessians.

    ỹ comes from ``lower_steps`` gradient steps of size β on f(x, ·). With φ = ρ‖∇q‖²/2 and
    π_i = (2φ − ⟨∇q, ∇F_i⟩)/‖∇q‖², λ minimises ‖Σ λ_i ∇F_i + γ∇q‖²/2 − γφ for
    γ ≥ max(0, Σ λ_i π_i), and is averaged into λ̃ with weight (k + 1)^(−3/4). Then

        z⁺ = z − α·(Σ λ̃_i ∇F_i + max(0, Σ λ̃_i π_i)·∇q)
    """

    alpha: float = 0.03
    beta: float = 1.0
    rho: float = 0.5
    lower_steps: int = 5

    supports = frozenset({"objectives"})

    def __post_init__(self) -> None:
        for name in ("alpha", "beta", "rho"):
            require_number(name, getattr(self, name))
        require_count("lower_steps", self.lower_steps)

    def start(self, state: State, goal: Goal) -> FORUMState:
        return state.extended(FORUMState, weights=torch.zeros_like(state.objectives))

    def advance(self, oracle: Oracle, state: FORUMState) -> FORUMState:
        x, y = state.flat_x, state.flat_y
        local = oracle.at(x, y)
        normal = gap_gradient(oracle, local, x, y, self.beta, self.lower_steps)
        gradients = torch.cat(local.upper_gradients(), dim=2)
        weights, multipliers = constrained_weights(gradients, normal, self.rho)
        weights = state.weights.lerp(weights, (state.iteration + 1) ** -0.75)
        pull = dot(weights, multipliers).clamp_min(0)
        direction = mix(weights, gradients) + pull[:, None] * normal
        return state.replace(
            flat_x=x - self.alpha * direction[:, : x.shape[1]],
            flat_y=y - self.alpha * direction[:, x.shape[1] :],
            weights=weights,
            residual=norm(direction),
            objectives=local.objectives,
        )


def constrained_weights(gradients: Tensor, normal: Tensor, rho: float) -> tuple[Tensor, Tensor]:
    """λ and π [points, m], for ∇F_i [points, m, size] and ∇q [points, size].

    The best γ is always its bound max(0, λᵀπ), which leaves a convex function of λ with two
    quadratic pieces. Its minimum is that of a piece, or lies on their seam λᵀπ = 0.
    """
    squared = dot(normal, normal)[:, None]
    pi = ratio(rho * squared - dot(gradients, normal[:, None]), squared)
    corrected = gradients + pi[..., None] * normal[:, None]
    above = minimize_on_simplex(corrected @ corrected.mT, rho * squared / 2 * pi)
    m = pi.shape[1]
    if m == 1:
        return above, pi
    below = minimum_norm_weights(gradients)
    first, second = torch.triu_indices(m, m, 1, device=pi.device)
    eye = torch.eye(m, dtype=pi.dtype, device=pi.device)
    corners = pi[:, second, None].abs() * eye[first] + pi[:, first, None].abs() * eye[second]
    crosses = (pi[:, first] * pi[:, second] <= 0) & (corners.sum(2) > 0)
    corners = ratio(corners, corners.sum(2, keepdim=True))
    any_corner = corners.take_along_dim(crosses.int().argmax(1)[:, None, None], dim=1)
    corners = torch.where(crosses[..., None], corners, any_corner)
    seam = mix(minimum_norm_weights(corners @ gradients), corners)
    otherwise = choose_rows(dot(below, pi) <= 0, below, seam)
    return choose_rows(dot(above, pi) >= 0, above, otherwise), pi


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
