import math
from unittest import mock

import pytest

from gmoba_torch.l2o.training import base

_USUAL_STEPS = base._REFERENCE_STEPS


@pytest.fixture(scope="module", autouse=True)
def without_reference_solves():
    """Solving the held-out members takes half of a short training's time, and changes no weight.
    What reads the score runs inside ``scored()``."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(base, "_REFERENCE_STEPS", -math.inf)
        yield


def scored():
    """With the solves that a training usually ends with."""
    return mock.patch.object(base, "_REFERENCE_STEPS", _USUAL_STEPS)
