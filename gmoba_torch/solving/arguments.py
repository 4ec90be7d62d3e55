"""The arguments of ``solve``: checked, and completed with their defaults, before any work."""

from functools import partial
from typing import Any

from torch import Tensor

from gmoba_torch.core.budget import GIGABYTE, Budget, require_memory
from gmoba_torch.core.errors import InputError, require_count, require_number
from gmoba_torch.derivatives import batching
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.methods import default_method
from gmoba_torch.methods.base import Method, Request, StopRule
from gmoba_torch.problem import BilevelProblem, require_problem
from gmoba_torch.solving.front import Front
from gmoba_torch.solving.starts import Initializer

_STATE_COPIES = 4  # the old and new state, the run's copy, and the measured result


def check_numbers(counts: dict[str, Any], amounts: dict[str, Any]) -> None:
    """Refuse a bad count or amount. Those that may be omitted may be None."""
    for name, value in counts.items():
        if value is not None or name == "seed":
            require_count(name, value, 0 if name in ("max_steps", "seed") else 1)
    for name, value in amounts.items():
        if value is not None or name == "checkpoint_seconds":
            require_number(name, value, zero=name in ("tol", "checkpoint_seconds"))


def choose_method(method: Method | None, problem: BilevelProblem) -> Method:
    require_problem(problem)
    method = default_method(problem) if method is None else method
    if not isinstance(method, Method):
        raise InputError(
            f"method must be an instance such as GMOBA(0.01, 1, 0.1), but got {method!r}."
        )
    return method


def make_budget(
    method: Method,
    steps: int | None,
    seconds: float | None,
    evaluations: int | None,
    memory_gb: float | None,
) -> Budget:
    """The user's limits. With none on the work, the method's own on the seconds holds."""
    unlimited = steps is None and seconds is None and evaluations is None
    return Budget(
        method.default_steps if steps is None else int(steps),
        method.default_seconds if unlimited else seconds,
        None if evaluations is None else int(evaluations),
        None if memory_gb is None else int(memory_gb * GIGABYTE),
    )


def make_request(
    points: int | None, preferences: Any, stop: StopRule | None, init: Any, like: Tensor
) -> Request:
    """``like`` holds the rows of x, if ``init`` is a pair (x, y)."""
    request = partial(Request, points, preferences, stop)
    if isinstance(init, Front):
        return request(len(init), init.preferences)
    if isinstance(init, Initializer):
        return request(learnt=True, conditioned=init.conditioned)
    return request(None if init is None else len(like))


def fit_in_memory(
    oracle: Oracle, method: Method, points: int, like: Tensor, budget: Budget
) -> None:
    """Set the oracle's chunk size, so that the state and one chunk's derivatives fit."""
    state = _STATE_COPIES * points * method.numbers_per_point(oracle) * like.element_size()
    needed = state + method.working_bytes(oracle, like)
    remedy = "Ask for fewer points, use float32, or allow more memory."
    memory_gb = None if budget.memory is None else budget.memory / GIGABYTE
    room = require_memory(f"Solving for {points} points", needed, memory_gb, like.device, remedy)
    working = (room - state) // 2
    # Small chunks stay in a CPU's cache; a GPU wants large ones.
    if like.device.type == "cpu":
        working = min(working, batching.WORKING_BYTES)
    oracle.chunk = batching.points_within(working, oracle)
