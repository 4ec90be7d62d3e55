"""gMOBA: Algorithm 1 of Yang, Yao, Yin, Zeng and Zhang (2024)."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from gmoba_torch.core.errors import require_number
from gmoba_torch.core.rows import norm
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.methods.base import Goal, Method, State
from gmoba_torch.methods.subproblem import update_x

Schedule = float | Callable[[int], float]


@dataclass(frozen=True, eq=False)
class GMOBAState(State):
    v: Tensor  # the adjoints, [points, m, ny]
    weights: Tensor  # the latest λ, [points, m]


@dataclass(frozen=True)
class GMOBA(Method):
    """The paper's single loop. All three updates start from the same (x, y, v):

        y⁺   = y − β·∇_y f
        v_i⁺ = v_i − η_k·(∇²_yy f·v_i − ∇_y F_i)
        x⁺   = argmin_{u ∈ X} max_i [⟨d_i, u − x⟩ + g_i(u) − g_i(x)] + ‖u − x‖²/(2·α_k)

    with d_i = ∇_x F_i − ∇²_xy f·v_i. ``alpha`` and ``eta`` are numbers, or functions of
    k = 0, 1, … The defaults are the paper's, for its own problem.
    """

    alpha: Schedule = 0.0025
    beta: float = 1.0
    eta: Schedule = 0.1

    supports = frozenset({"regularizers", "constraint", "objectives", "tracing"})
    default_steps = 20_000
    y_step_sizes = ("beta", "eta")

    def __post_init__(self) -> None:
        require_number("beta", self.beta)
        _step_size("alpha", self.alpha, 0)
        _step_size("eta", self.eta, 0)

    def start(self, state: State, goal: Goal) -> GMOBAState:
        v = state.zero_adjoints()
        if goal.adjoint is not None:
            v = v + goal.adjoint.view(len(v), -1, v.shape[2])
        weights = v.new_full(v.shape[:2], 1 / state.oracle.m)
        return state.extended(GMOBAState, v=v, weights=weights)

    def advance(self, oracle: Oracle, state: GMOBAState) -> GMOBAState:
        alpha = _step_size("alpha", self.alpha, state.iteration)
        eta = _step_size("eta", self.eta, state.iteration)
        for_x, for_v, for_y, objectives = oracle.single_loop(state.flat_x, state.flat_y, state.v)
        x, weights = update_x(oracle.terms, state.flat_x, for_x, alpha, state.weights)
        return state.replace(
            flat_x=x,
            flat_y=state.flat_y.add(for_y, alpha=-self.beta),
            v=state.v.add(for_v, alpha=-eta),
            weights=weights,
            residual=norm(x - state.flat_x) / alpha,
            objectives=objectives,
        )


def _step_size(name: str, schedule: Schedule, k: int) -> float:
    value = schedule(k) if callable(schedule) else schedule
    value = value.item() if isinstance(value, Tensor) else value
    require_number(f"{name}({k})" if callable(schedule) else name, value)
    return float(value)
