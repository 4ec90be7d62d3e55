"""The one loop: the budget, progress, checkpoints and interruption."""

import time
from collections.abc import Callable

from tqdm.auto import tqdm

from gmoba_torch.core.budget import Limit, OutOfBudgetError, Tally
from gmoba_torch.core.status import Status
from gmoba_torch.methods.run import Run
from gmoba_torch.methods.state import State
from gmoba_torch.solving.checkpoint import Checkpoint


def drive(
    run: Run,
    tally: Tally,
    limit: Limit,
    callback: Callable[[State], None] | None,
    checkpoint: Checkpoint | None,
    progress: bool | None,
) -> Status:
    """Step until the run is done or its budget ends. Returns the status of any unfinished point.

    A step that would pass the limit is given up. A callback's own work is never cut short.
    """
    saved, ending = time.monotonic(), Status.MAX_STEPS
    bar = tqdm(
        desc=run.name,
        total=run.last_iteration,
        initial=run.iteration,
        unit="step",
        leave=False,
        disable=None if progress is None else not progress,
    )
    try:
        while run.iteration < run.last_iteration and not run.done():
            with tally.within(limit):
                tally.require()
                run.step()
            if not bar.disable:
                bar.set_postfix_str(run.progress(), refresh=False)
            bar.update(run.iteration - bar.n)
            if callback is not None:
                callback(run.state)
            if checkpoint and time.monotonic() - saved >= checkpoint.every_seconds:
                checkpoint.save(run)
                saved = time.monotonic()
    except OutOfBudgetError as error:
        ending = error.status
    except KeyboardInterrupt:
        ending = Status.INTERRUPTED
    finally:  # an error in the user's functions reaches them, and the work so far is kept too
        bar.close()
        if checkpoint:
            checkpoint.save(run)
    return ending
