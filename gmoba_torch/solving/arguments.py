"""The arguments of ``solve``: checked, and completed with their defaults, before any work."""

import warnings
from typing import Any

from torch import Tensor

from gmoba_torch.core.errors import InputError, require_count, require_number
from gmoba_torch.core.memory import require_memory
from gmoba_torch.core.status import ConvergenceWarning
from gmoba_torch.core.weights import as_preferences
from gmoba_torch.derivatives import batching
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.l2o.initializer import L2OInitializer
from gmoba_torch.methods import default_method
from gmoba_torch.methods.base import DEFAULT_POINTS, Method, StopRule
from gmoba_torch.problem import BilevelProblem, require_problem
from gmoba_torch.solving.front import Front

_STATE_COPIES = 4  # the old and new state, the run's copy, and the measured result


def check_numbers(
    points: Any, tol: Any, max_steps: Any, max_seconds: Any, seed: Any, memory_gb: Any, every: Any
) -> None:
    for name, value, least in (("points", points, 1), ("max_steps", max_steps, 0)):
        if value is not None:
            require_count(name, value, least)
    for name, value in (("tol", tol), ("max_seconds", max_seconds), ("memory_gb", memory_gb)):
        if value is not None:
            require_number(name, value, zero=name == "tol")
    require_count("seed", seed, 0)
    require_number("checkpoint_seconds", every, zero=True)


def choose_method(method: Method | None, problem: BilevelProblem, init: Any) -> Method:
    require_problem(problem)
    method = default_method(problem) if method is None else method
    if not isinstance(method, Method):
        raise InputError(
            f"method must be an instance such as GMOBA(0.01, 1, 0.1), but got {method!r}."
        )
    if method.first_order and isinstance(init, L2OInitializer):
        raise InputError(
            f"An initializer cannot follow lower_optimizer or episodes, so {type(method).__name__} "
            "takes none. Omit init."
        )
    return method


def check_method(method: Method, oracle: Oracle, stop: StopRule | None) -> None:
    method.check_supports(oracle)
    name = type(method).__name__
    if method.steers_front and stop is not None:
        raise InputError(f"{name} takes no stop rule. Set tol, or choose a method such as GMOBA.")
    if oracle.streams and oracle.m > 1 and not method.steers_front:
        warnings.warn(
            f"{name} takes its weights from single noisy batches, which can bias them. "
            "The default method for minibatches, StochasticGMOBA, does not.",
            ConvergenceWarning,
            stacklevel=3,
        )


def wanted_preferences(
    given: Any, init: Any, points: int | None, method: Method, m: int
) -> Tensor | None:
    if given is None:
        inherits = method.steers_front and isinstance(init, Front) and points in (None, len(init))
        return (
            as_preferences(init.preferences, m)
            if inherits and init.preferences is not None
            else None
        )
    if not (method.steers_front or (isinstance(init, L2OInitializer) and init.conditioned)):
        raise InputError(
            f"{type(method).__name__} cannot follow preferences. Use the default method, or "
            "start from a conditioned initializer."
        )
    return as_preferences(given, m)


def point_count(
    points: int | None, wanted: Tensor | None, init: Any, like: Tensor, method: Method, m: int
) -> int:
    given = (
        len(init)
        if isinstance(init, Front)
        else len(like)
        if isinstance(init, tuple | list)
        else None
    )
    if wanted is not None:
        # The stated default may be passed along by a wrapper, so it is no contradiction.
        if points not in (None, len(wanted), DEFAULT_POINTS):
            raise InputError(
                f"points={points}, but preferences has {len(wanted)} rows. Omit points."
            )
        points = len(wanted)
    if given is not None and (m == 1 or not method.steers_front):
        if points not in (None, given, DEFAULT_POINTS):
            raise InputError(
                f"points={points}, but init holds {given}, and {type(method).__name__} keeps one "
                "point for each start here. Omit points."
            )
        return given
    return int(points or given or method.default_points(m))


def fit_in_memory(
    oracle: Oracle, method: Method, points: int, like: Tensor, memory_gb: float | None
) -> None:
    """Set the oracle's chunk size, so that the state and one chunk's derivatives fit."""
    state = _STATE_COPIES * points * method.numbers_per_point(oracle) * like.element_size()
    needed = state + method.working_bytes(oracle, like)
    remedy = "Ask for fewer points, use float32, or allow more memory."
    budget = require_memory(f"Solving for {points} points", needed, memory_gb, like.device, remedy)
    working = (budget - state) // 2
    # Small chunks stay in a CPU's cache; a GPU wants large ones.
    if like.device.type == "cpu":
        working = min(working, batching.WORKING_BYTES)
    oracle.chunk = batching.points_within(working, oracle)
