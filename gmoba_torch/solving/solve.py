"""From a problem to its front.

``solve`` checks and completes its arguments before any work. It then makes the starts, lets
``drive`` step the method within the budget, and has the last points measured.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from gmoba_torch.core.budget import GIGABYTE, Budget, refusing_exhaustion, require_memory
from gmoba_torch.core.devices import host_by_default
from gmoba_torch.core.errors import InputError, require_count, require_number
from gmoba_torch.core.status import RUNNING, ConvergenceWarning, Status
from gmoba_torch.core.storage import PathLike
from gmoba_torch.core.weights import as_preferences
from gmoba_torch.derivatives.batching import WORKING_BYTES, points_within
from gmoba_torch.derivatives.isolation import autograd_enabled, kept_modes
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import first_start, given_starts
from gmoba_torch.lower import lower_level
from gmoba_torch.methods import default_method
from gmoba_torch.methods.base import DEFAULT_POINTS, FrontMethod, Goal, Method, State, StopRule
from gmoba_torch.methods.independent import IndependentPoints
from gmoba_torch.methods.measurement import default_tolerance
from gmoba_torch.problem import BilevelProblem, Variable, require_problem
from gmoba_torch.solving.distributed import gather, process_group
from gmoba_torch.solving.driver import checkpoint_for, drive
from gmoba_torch.solving.evidence import front_warnings
from gmoba_torch.solving.front import Front
from gmoba_torch.solving.result import measured_front
from gmoba_torch.solving.starts import Initializer, check_init, labelled, make_starts

_STATE_COPIES = 4  # the old and new state, the run's copy, and the measured result
_LEAST = {"points": 1, "max_steps": 0, "max_evaluations": 1}


@refusing_exhaustion(
    "The solve", "Ask for fewer points, give the data as a loader, or use float32 or batching=loop."
)
def solve(
    problem: BilevelProblem,
    points: int | None = None,
    *,
    method: Method | None = None,
    init: Initializer | Front | tuple[Variable, Variable] | None = None,
    preferences: Any = None,
    tol: float | None = None,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    seed: int = 0,
    progress: bool | None = None,
    stop: StopRule | None = None,
    callback: Callable[[State], None] | None = None,
    batching: str = "auto",
    memory_gb: float | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 30.0,
    resume: bool = False,
    distributed: bool = False,
    check_derivatives: bool = True,
    max_evaluations: int | None = None,
) -> Front:
    """Find points on the Pareto front, and measure each of them.

    Args:
        points: as many as ``preferences`` or ``init`` hold, or else 100. For ``TwinGMOBA`` and
            ``EpisodicGMOBA`` it is 2m + 1, and 21 for ``TwinGMOBA(shared=…)``.
        method: by default ``EpisodicGMOBA()`` for a problem with episodes, ``TwinGMOBA()`` for
            one with a ``lower_optimizer``, ``StochasticGMOBA()`` for another with a loader, and
            else ``AdaptiveGMOBA()``.
        init: an initializer, an earlier front, or (x, y) with a leading points axis.
        preferences: [points, m]; a larger entry makes that objective matter more.
        tol: the stationarity that counts as converged, in the objectives' own units. The default
            is on the front's scale instead: 1e-4 of it in float64, and 1e-3 in float32.
        max_steps: by default 3,000; 20,000 for ``GMOBA``, 10,000 for the baselines, and 1,000 for
            networks and episodes. 0 returns the starts, measured.
            For ``TwinGMOBA``, it is the length of one plain training. With episodes, it counts
            batches.
        max_seconds: a limit on the whole call. The default methods for smooth problems take 240
            if no other limit is given.
        max_evaluations: a limit on ``front.info.evaluations``. The final measurement is extra.
        seed: fixes the starts, the batches and all other random numbers.
        progress: whether to show a bar; by default, only on a terminal or in a notebook.
        stop: an extra stop rule, for methods whose points are independent.
        callback: called with the state whenever the loop looks at the iterates.
        batching: "auto", or "vmap" or "loop" to pin the choice in ``front.info.batching``.
            "traced" replays GMOBA's derivatives as a recorded graph, which suits small problems.
        memory_gb: a budget for the run's tensors; by default, the device's free memory.
        checkpoint: a file that the run saves itself to, every ``checkpoint_seconds``.
        resume: continue from ``checkpoint``, if it exists.
        distributed: share the points among the ranks of ``torch.distributed``.
        check_derivatives: compare autograd with finite differences before a point is converged.

    Ctrl-C ends the loop and returns the front so far.
    """
    require_count("seed", seed, 0)
    require_number("checkpoint_seconds", checkpoint_seconds, zero=True)
    check_limits(points=points, tol=tol)
    check_init(init)
    method = choose_method(method, problem)
    budget = make_budget(method, max_steps, max_seconds, max_evaluations, memory_gb)
    options: Any = {
        "seed": int(seed),
        "batching": method.batching_mode(batching),
        "limit": budget.set_up,
    }
    with autograd_enabled(precise=not method.first_order), kept_modes(problem):
        if isinstance(init, tuple | list):
            oracle, like, _ = given_starts(problem, *init, **options)
        else:
            oracle, like, _ = first_start(problem, **options)
        check_fits(method, oracle, stop, init)
        if not method.first_order:
            lower_level(oracle)  # refuses what no kind can solve, before any work
        points, wanted = points_and_preferences(method, oracle.m, points, preferences, init, like)
        rank, ranks = process_group(distributed, points)
        fit_in_memory(oracle, method, -(-points // ranks), like, budget)
        goal = Goal(
            points,
            default_tolerance(like.dtype) if tol is None else float(tol),
            budget.steps,
            preferences=wanted,
            check_derivatives=check_derivatives,
            rank=rank,
            ranks=ranks,
            memory=budget.memory,
            max_evaluations=budget.evaluations,
            relative=tol is None,
            disposable=True,
        )
        saver = checkpoint_for(checkpoint, checkpoint_seconds, resume, oracle, method, goal, like)
        with oracle.tally.within(budget.loop):
            costly = isinstance(init, Initializer) and init.unrolled and goal.max_steps > 0
            count = method.starts_needed(points, oracle.m, costly=costly)
            start = make_starts(oracle, like, init, count, wanted if count == points else None)
        goal = start.completing(goal, method, budget.loop_seconds)
        driven = method if isinstance(method, FrontMethod) else IndependentPoints(method, stop)
        state = driven.start(State.at(oracle, start.x, start.y), goal)
        state = method.continued(state, goal, len(start.x)) if driven is method else state
        state, ending = drive(driven, state, goal, budget.loop, callback, saver, progress)
        evaluations, outcome = oracle.tally.evaluations, driven.outcome(state)
        outcome = outcome.replace(codes=outcome.codes.where(outcome.codes != RUNNING, ending.code))
        limits = budget.evidence(interrupted=ending == Status.INTERRUPTED)
        front = measured_front(oracle, outcome, goal, start, method, evaluations, limits)
        front = replace(front, _state=labelled(driven.kept(state), method, goal))
    if ranks > 1:
        front = gather(front, points)
    with host_by_default():
        messages = front_warnings(front, goal, outcome, together=driven is method)
        messages += oracle.check.messages().values()
    for message in messages:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return front


Front.solver = solve


def check_limits(**limits: Any) -> None:
    """Refuse a bad count or amount. None stands for the default."""
    for name, value in limits.items():
        if value is not None and name in _LEAST:
            require_count(name, value, _LEAST[name])
        elif value is not None:
            require_number(name, value, zero=name == "tol")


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
    check_limits(max_steps=steps, max_seconds=seconds, max_evaluations=evaluations)
    check_limits(memory_gb=memory_gb)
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
        working = min(working, WORKING_BYTES)
    oracle.chunk = points_within(working, oracle)
