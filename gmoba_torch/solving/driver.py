"""The one loop: the budget, progress, checkpoints and interruption."""

import math
import time
from collections.abc import Callable

from tqdm.auto import tqdm

from gmoba_torch.core.status import RUNNING, Status
from gmoba_torch.derivatives.linearization import OutOfTimeError
from gmoba_torch.methods.base import Outcome, State
from gmoba_torch.solving.checkpoint import Checkpoint
from gmoba_torch.solving.clock import Clock
from gmoba_torch.solving.runs import Run


def drive(
    run: Run,
    clock: Clock,
    callback: Callable[[State], None] | None,
    checkpoint: Checkpoint | None,
    progress: bool | None,
) -> tuple[Run, Outcome]:
    """The run once it has finished or its budget has ended, and why each point stopped.

    A step that outlasts the time is given up. The oracle is left with the measurement's deadline.
    """
    saved, tally = time.monotonic(), run.state.oracle.tally
    ending, goal = Status.MAX_STEPS, run.goal
    bar = tqdm(
        desc=type(run.method).__name__,
        total=goal.max_steps,
        initial=run.state.iteration,
        unit="step",
        leave=False,
        disable=None if progress is None else not progress,
    )
    try:
        while run.state.iteration < goal.max_steps and not run.finished():
            tally.count()
            run = run.advanced()
            if not bar.disable:
                bar.set_postfix_str(run.method.progress(run.state), refresh=False)
            bar.update(run.state.iteration - bar.n)
            if callback is not None:
                tally.deadline = math.inf  # the callback's own work is never cut short
                callback(run.state)
                tally.deadline = clock.loop_ends
            if checkpoint and time.monotonic() - saved >= checkpoint.every_seconds:
                checkpoint.save(run)
                saved = time.monotonic()
    except OutOfTimeError:
        ending = Status.TIME_LIMIT
    except KeyboardInterrupt:
        ending = Status.INTERRUPTED
    finally:
        bar.close()
        tally.deadline = math.inf
    if checkpoint:
        checkpoint.save(run)
    outcome = run.outcome()
    tally.deadline = clock.measurement_ends(interrupted=ending == Status.INTERRUPTED)
    return run, outcome.replace(codes=outcome.codes.where(outcome.codes != RUNNING, ending.code))
