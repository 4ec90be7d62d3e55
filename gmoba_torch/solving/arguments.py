"""The arguments of ``solve``: checked, and completed with their defaults, before any work."""

import warnings
from typing import Any

from torch import Tensor

from gmoba_torch.core.budget import GIGABYTE, Budget, require_memory
from gmoba_torch.core.errors import InputError, require_count, require_number
from gmoba_torch.core.status import ConvergenceWarning
from gmoba_torch.core.weights import as_preferences
from gmoba_torch.derivatives import batching
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.methods import default_method
from gmoba_torch.methods.base import DEFAULT_POINTS, FrontMethod, Method, StopRule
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


def check_fits(method: Method, oracle: Oracle, stop: StopRule | None, init: Any) -> None:
    """Refuse a problem, a stop rule or an initializer that the method cannot take."""
    name, together = type(method).__name__, isinstance(method, FrontMethod)
    if method.first_order and isinstance(init, Initializer):
        raise InputError(
            f"An initializer cannot follow lower_optimizer or episodes, so {name} takes none. "
            "Omit init."
        )
    method.check_supports(oracle)
    if together and stop is not None:
        raise InputError(f"{name} takes no stop rule. Set tol, or choose a method such as GMOBA.")
    if isinstance(init, Initializer):
        init.check_fits(oracle)
    if oracle.streams and oracle.m > 1 and "preferences" not in method.supports:
        warnings.warn(
            f"{name} takes its weights from single noisy batches, which can bias them. "
            "The default method for minibatches, StochasticGMOBA, does not.",
            ConvergenceWarning,
            stacklevel=4,
        )


def points_and_preferences(
    method: Method, m: int, points: int | None, preferences: Any, init: Any, like: Tensor
) -> tuple[int, Tensor | None]:
    """What a solve is to find. ``like`` holds the rows of x, if ``init`` is a pair (x, y)."""
    starts = len(init) if isinstance(init, Front) else None
    starts = len(like) if isinstance(init, tuple | list) else starts
    one_for_each_start = m == 1 or not isinstance(method, FrontMethod)
    if "preferences" in method.supports:
        inherits = isinstance(init, Front) and (one_for_each_start or points in (None, starts))
        preferences = init.preferences if inherits and preferences is None else preferences
    elif preferences is not None and not (isinstance(init, Initializer) and init.conditioned):
        raise InputError(
            f"{type(method).__name__} cannot follow preferences. Use the default method, or start "
            "from a conditioned initializer."
        )
    wanted = None if preferences is None else as_preferences(preferences, m)
    # A wrapper may pass the stated default along, so that is no contradiction.
    if wanted is not None:
        if points not in (None, len(wanted), DEFAULT_POINTS):
            raise InputError(
                f"points={points}, but preferences has {len(wanted)} rows. Omit points."
            )
        points = len(wanted)
    if starts is not None and one_for_each_start:
        if points not in (None, starts, DEFAULT_POINTS):
            raise InputError(
                f"points={points}, but init holds {starts}, and the method keeps one point for "
                "each start here. Omit points."
            )
        points = starts
    return int(points or starts or method.default_points(m)), wanted


def fit_in_memory(
    oracle: Oracle, method: Method, points: int, like: Tensor, budget: Budget
) -> None:
    """Set the oracle's chunk size, so that the state and one chunk's derivatives fit."""
    numbers, for_a_step = method.footprint(oracle, like)
    state = _STATE_COPIES * points * numbers * like.element_size()
    needed = state + for_a_step
    remedy = "Ask for fewer points, use float32, or allow more memory."
    memory_gb = None if budget.memory is None else budget.memory / GIGABYTE
    room = require_memory(f"Solving for {points} points", needed, memory_gb, like.device, remedy)
    working = (room - state) // 2
    # Small chunks stay in a CPU's cache; a GPU wants large ones.
    if like.device.type == "cpu":
        working = min(working, batching.WORKING_BYTES)
    oracle.chunk = batching.points_within(working, oracle)
