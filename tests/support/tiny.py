"""Trainings and benchmark sections at a size at which they only show that they run.

``patch`` raises for a name that has gone. That the caps take hold has a test of its own.
"""

import math
from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

import torch

from gmoba_torch.core.budget import Budget
from gmoba_torch.experiments.timing import Bench

TINY = {"n": 3, "points": 4, "layers": 2, "repeats": 1, "training_steps": 1, "problems": 1}
TINY |= {"training_seconds": 0.3, "limit_seconds": 0.05, "scale": 0.01}


@contextmanager
def short_set_up():
    """Two steps for each solve around a training. A limit in seconds would differ by device."""
    with (
        patch("gmoba_torch.l2o.amortized.feedforward._STEPS", 2),
        patch("gmoba_torch.l2o.training.base._REFERENCE_STEPS", -math.inf),
    ):
        yield


@contextmanager
def hurried(steps=2):
    """Each solve ends after so many ``steps``, each timing is of one call, and none compiles."""

    def budget(asked, *limits):
        return Budget(min(asked, steps), *limits)

    with (
        patch.object(Bench, "seconds", lambda bench, *works: [bench.once(w)[0] for w in works]),
        patch("gmoba_torch.solving.solve.Budget", budget),
        patch("torch.compile", partial(torch.compile, backend="eager")),
        short_set_up(),
    ):
        yield
