"""A worker whose jobs die or hang. It is apart from its test, so that it starts without torch."""

import os
import time
from contextlib import suppress

from tests.devices.supervision import PASSED


def unreliable(pipe):
    jobs = {"dies": lambda: os._exit(1), "first": int, "hangs": lambda: time.sleep(60), "last": int}
    pipe.send({"header": {}, "jobs": list(jobs)})
    with suppress(EOFError):
        while True:
            jobs[pipe.recv()]()
            pipe.send({"status": PASSED})
