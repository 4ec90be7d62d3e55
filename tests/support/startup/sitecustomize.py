"""On the tests' PYTHONPATH, so that each of their many processes starts and ends seconds sooner."""

import atexit
import gc

gc.set_threshold(20_000)
atexit.register(gc.freeze)
