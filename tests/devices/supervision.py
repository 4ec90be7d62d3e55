"""Runs jobs in a process that may hang or die, as after an error on a GPU, and goes on."""

import multiprocessing
import time
from contextlib import contextmanager

PASSED, FAILED, TIMED_OUT, NOT_RUN = "passed", "failed", "timed out", "not run"
_CLOSING_SECONDS = 3


class UnusableError(Exception):
    """No job can run in this Python environment."""


def supervised(serve, header, deadline, job_seconds):
    """A row for each job, by the ``deadline`` on the monotonic clock. It fills in ``header``.

    ``serve(pipe)`` runs in a new process. It first sends the header and its jobs' names, or an
    ``UnusableError``. Then it answers each name with a row, until the pipe closes. A row with
    ``restart`` asks for a new process.
    """
    waiting = None
    while waiting is None or (waiting and time.monotonic() < deadline):
        with _process(serve) as pipe:
            opening = _answer(pipe, min(deadline - time.monotonic(), job_seconds))
            if isinstance(opening, UnusableError):
                raise opening
            if "status" in opening:
                yield {"name": "start-up"} | opening
                break
            header.update(opening["header"])
            waiting = opening["jobs"] if waiting is None else waiting
            while waiting and time.monotonic() < deadline:
                name, began = waiting.pop(0), time.monotonic()
                pipe.send(name)
                row = _answer(pipe, min(deadline - began, job_seconds))
                restart = row.pop("restart", False)
                yield {"name": name, "seconds": time.monotonic() - began} | row
                if restart:
                    break
    for name in waiting or ():
        yield {"name": name, "status": NOT_RUN, "note": "No time or no process was left for it."}


def _answer(pipe, seconds):
    try:
        if pipe.poll(max(seconds, 0)):
            return pipe.recv()
    except (EOFError, ConnectionError):
        return {"status": FAILED, "note": "Its process died.", "restart": True}
    return {"status": TIMED_OUT, "note": f"It was ended after {seconds:.0f} s.", "restart": True}


@contextmanager
def _process(serve):
    context = multiprocessing.get_context("spawn")  # CUDA does not survive a fork
    ours, theirs = context.Pipe()
    process = context.Process(target=serve, args=(theirs,))
    process.start()
    theirs.close()
    try:
        yield ours
    finally:
        ours.close()
        process.join(_CLOSING_SECONDS)
        process.kill()
        process.join()
