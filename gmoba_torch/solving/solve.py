"""From a problem to its front."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

from gmoba_torch.core.memory import GIGABYTE, refusing_exhaustion
from gmoba_torch.core.status import ConvergenceWarning
from gmoba_torch.core.storage import PathLike
from gmoba_torch.derivatives.isolation import autograd_enabled, kept_modes
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import first_start, given_starts
from gmoba_torch.l2o.initializer import L2OInitializer
from gmoba_torch.methods.base import Goal, Method, State, StopRule, default_tolerance
from gmoba_torch.problem import BilevelProblem, Variable
from gmoba_torch.solving import arguments
from gmoba_torch.solving.cautions import front_warnings
from gmoba_torch.solving.checkpoint import checkpoint_for
from gmoba_torch.solving.clock import Clock
from gmoba_torch.solving.distributed import gather, process_group
from gmoba_torch.solving.driver import drive
from gmoba_torch.solving.front import Front
from gmoba_torch.solving.result import measured_front, stored_preferences
from gmoba_torch.solving.runs import PointwiseRun, Run
from gmoba_torch.solving.starts import Starts, check_init, make_starts


@refusing_exhaustion(
    "The solve", "Ask for fewer points, give the data as a loader, or use float32 or batching=loop."
)
def solve(
    problem: BilevelProblem,
    points: int | None = None,
    *,
    method: Method | None = None,
    init: L2OInitializer | Front | tuple[Variable, Variable] | None = None,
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
        tol: the stationarity that counts as converged: 1e-4 in float64, 1e-3 in float32.
        max_steps: by default 3,000; 20,000 for ``GMOBA``, 10,000 for the baselines, and 1,000 for
            networks and episodes. 0 returns the starts, measured.
            For ``TwinGMOBA``, it is the length of one plain training. With episodes, it counts
            batches.
        max_seconds: a limit on the whole call. The default methods for smooth problems take 240
            if ``max_steps`` is omitted too.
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
        points, tol, max_steps, max_seconds, seed, memory_gb, checkpoint_seconds
    )
    check_init(init)
    method = arguments.choose_method(method, problem, init)
    batching = method.batching_mode(batching)
    clock = Clock(
        method.default_seconds if (max_steps, max_seconds) == (None, None) else max_seconds
    )
    with autograd_enabled(precise=not method.first_order), kept_modes(problem):
        if isinstance(init, tuple | list):
            oracle, like, _ = given_starts(
                problem, *init, seed=int(seed), batching=batching, deadline=clock.set_up_ends
            )
        else:
            oracle, like, _ = first_start(
                problem, seed=int(seed), batching=batching, deadline=clock.set_up_ends
            )
        arguments.check_method(method, oracle, stop)
        wanted = arguments.wanted_preferences(preferences, init, points, method, oracle.m)
        points = arguments.point_count(points, wanted, init, like, method, oracle.m)
        if isinstance(init, L2OInitializer):
            init.check_fits(oracle)
        rank, ranks = process_group(distributed, points)
        arguments.fit_in_memory(oracle, method, -(-points // ranks), like, memory_gb)
        goal = Goal(
            points,
            default_tolerance(like.dtype) if tol is None else float(tol),
            method.default_steps if max_steps is None else int(max_steps),
            preferences=wanted,
            check_derivatives=check_derivatives,
            rank=rank,
            ranks=ranks,
            memory=None if memory_gb is None else int(memory_gb * GIGABYTE),
        )
        saver = checkpoint_for(checkpoint, checkpoint_seconds, resume, oracle, method, goal, like)

        oracle.tally.deadline = clock.loop_ends
        learnt = (
            isinstance(init, L2OInitializer) and init.kind != "amortized" and goal.max_steps > 0
        )
        count = (method.initialized_starts if learnt else method.starts_needed)(points, oracle.m)
        start = make_starts(oracle, like, init, count, wanted if count == points else None)
        goal = dataclasses.replace(goal, max_seconds=clock.loop_seconds)
        state = _first_state(oracle, method, start, goal)
        budget = dataclasses.replace(goal, max_steps=method.step_limit(state, goal))
        run = Run(method, budget, state)
        run = run if method.steers_front else PointwiseRun.opening(run, stop)
        if saver is not None and resume and saver.path.exists():
            run = saver.restore(run)
        elif saver is not None:
            run.contents()  # a state that cannot be stored is refused before any work
        run, outcome = drive(run, clock, callback, saver, progress)
        front = measured_front(run.state, outcome, method, goal, start)
        oracle.tally.deadline = math.inf
    if ranks > 1:
        front = gather(front, points)
    messages = [*front_warnings(front, goal, method, outcome), *oracle.check.messages().values()]
    for message in messages:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return front


def _first_state(oracle: Oracle, method: Method, start: Starts, goal: Goal) -> State:
    # A method that places its own points needs all the starts; it keeps its share of the result.
    own = slice(None) if method.steers_front else slice(goal.rank, None, goal.ranks)
    adjoint = None if start.adjoint is None else start.adjoint[own]
    earlier = start.state if start.state.get("method") == type(method).__name__ else {}
    steered = method.steers_front and earlier.get("aims") != stored_preferences(goal)
    if steered:  # its points were placed for other preferences
        earlier = earlier | {"placed": False}
    goal = dataclasses.replace(
        goal, adjoint=adjoint, warm=start.warm, given=start.given, earlier=earlier
    )
    state = method.first_state(State.at(oracle, start.x[own], start.y[own]), goal)
    same = method.keeps_state and earlier and len(start.x) == goal.points and not steered
    return method.restore(state, earlier) if same and goal.ranks == 1 else state


Front.solver = staticmethod(solve)
