"""The one loop: the budget, progress, checkpoints and interruption."""

import time
from collections.abc import Callable
from typing import Any

from tqdm.auto import tqdm

from gmoba_torch.core.status import RUNNING, Status
from gmoba_torch.methods.base import Outcome, State
from gmoba_torch.solving.checkpoint import Checkpoint
from gmoba_torch.solving.runs import Run


def drive(
    run: Run, callback: Callable[[State], None] | None, checkpoint: Checkpoint | None, progress: Any
) -> tuple[Run, Outcome]:
    """The run once it has finished or its budget has ended, and why each point stopped."""
    began = saved = time.monotonic()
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
            if goal.max_seconds is not None and time.monotonic() - began > goal.max_seconds:
                ending = Status.TIME_LIMIT
                break
            run = run.advanced()
            bar.update(run.state.iteration - bar.n)
            if callback is not None:
                callback(run.state)
            if checkpoint and time.monotonic() - saved >= checkpoint.every_seconds:
                checkpoint.save(run)
                saved = time.monotonic()
    except KeyboardInterrupt:
        ending = Status.INTERRUPTED
    finally:
        bar.close()
    if checkpoint:
        checkpoint.save(run)
    outcome = run.outcome()
    return run, outcome.replace(codes=outcome.codes.where(outcome.codes != RUNNING, ending.code))
