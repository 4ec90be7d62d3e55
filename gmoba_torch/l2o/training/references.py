"""Solves of held-out members after a training, against which its fronts are scored."""

import time
from collections.abc import Sequence
from contextlib import suppress

from torch import Tensor

from gmoba_torch.core.errors import InputError
from gmoba_torch.l2o.amortized.validation import Reference, reference_solve
from gmoba_torch.methods import State
from gmoba_torch.problem import BilevelProblem

_NEVER = 10**6  # steps, which also lift the default limit on time


class _UnaffordableError(Exception):
    pass


def solve_references(
    problems: Sequence[BilevelProblem], values: Tensor, steps: float, seconds: float
) -> list[Reference]:
    """Those of the first problems, until one backs no score of its Φ in ``values`` [members,
    points, m], or the solver's steps or the seconds are spent.

    A solve that knows its limit hurries, and may call part of a front converged. So it gets none,
    and is given up from outside.
    """
    found, deadline = list[Reference](), time.monotonic() + seconds

    def watch(state: State) -> None:
        if state.iteration > steps or time.monotonic() > deadline:
            raise _UnaffordableError

    with suppress(_UnaffordableError, InputError):  # a refused solve must not cost the network
        for problem, own in zip(problems, values, strict=True):
            front, whole = reference_solve(problem, len(own), max_steps=_NEVER, callback=watch)
            found.append(Reference.of(problem, front, whole))
            steps -= int(front.steps.max())
            if not found[-1].backs(own):
                break
    return found
