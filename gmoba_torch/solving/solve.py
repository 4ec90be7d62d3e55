"""From a problem to its front."""

import warnings
from collections.abc import Callable
from typing import Any

from gmoba_torch.core.budget import refusing_exhaustion
from gmoba_torch.core.devices import host_by_default
from gmoba_torch.core.status import RUNNING, ConvergenceWarning, Status
from gmoba_torch.core.storage import PathLike
from gmoba_torch.derivatives.isolation import autograd_enabled, kept_modes
from gmoba_torch.derivatives.starts import first_start, given_starts
from gmoba_torch.lower import lower_level
from gmoba_torch.methods.base import FrontMethod, Goal, Method, State, StopRule
from gmoba_torch.methods.independent import IndependentPoints
from gmoba_torch.methods.tolerance import default_tolerance
from gmoba_torch.problem import BilevelProblem, Variable
from gmoba_torch.solving import arguments
from gmoba_torch.solving.distributed import gather, process_group
from gmoba_torch.solving.driver import checkpoint_for, drive
from gmoba_torch.solving.evidence import front_warnings
from gmoba_torch.solving.front import Front
from gmoba_torch.solving.result import measured_front
from gmoba_torch.solving.starts import Initializer, check_init, labelled, make_starts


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
    arguments.check_numbers(
        {
            "points": points,
            "max_steps": max_steps,
            "max_evaluations": max_evaluations,
            "seed": seed,
        },
        {
            "tol": tol,
            "max_seconds": max_seconds,
            "memory_gb": memory_gb,
            "checkpoint_seconds": checkpoint_seconds,
        },
    )
    check_init(init)
    method = arguments.choose_method(method, problem)
    budget = arguments.make_budget(method, max_steps, max_seconds, max_evaluations, memory_gb)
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
        arguments.check_fits(method, oracle, stop, init)
        lower_level(oracle)  # refuses what no kind can solve, before any work
        points, wanted = arguments.points_and_preferences(
            method, oracle.m, points, preferences, init, like
        )
        rank, ranks = process_group(distributed, points)
        arguments.fit_in_memory(oracle, method, -(-points // ranks), like, budget)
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
        front = front.continued_by(labelled(driven.kept(state), method, goal))
    if ranks > 1:
        front = gather(front, points)
    with host_by_default():
        messages = front_warnings(front, goal, outcome, together=driven is method)
        messages += oracle.check.messages().values()
    for message in messages:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return front


Front.solver = solve
