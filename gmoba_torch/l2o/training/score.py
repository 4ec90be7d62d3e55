"""What a finished training reports: ``predict`` on held-out members, beside their solved fronts.

The members and their solves depend on the source and the seed alone, so runs of any kind and with
any other settings can be compared.
"""

import math
import warnings
from collections.abc import Mapping
from statistics import fmean, median
from typing import Any

from gmoba_torch.core.devices import Stopwatch
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.status import ConvergenceWarning
from gmoba_torch.core.weights import even_weights
from gmoba_torch.l2o.amortized.validation import (
    FEWEST_MEMBERS,
    Reference,
    minimised,
    solved_within,
    validation_points,
)
from gmoba_torch.l2o.initializer import L2OInitializer
from gmoba_torch.l2o.sources import Draws
from gmoba_torch.l2o.training.base import TrainingModule
from gmoba_torch.l2o.training.choice import described
from gmoba_torch.problem import BilevelProblem, placement
from gmoba_torch.solving.points import measure_points

MEMBERS = FEWEST_MEMBERS
_TIMINGS = 3


def of_training(module: TrainingModule, draws: Draws, count: int | None) -> dict[str, Any]:
    """The figures of ``metrics.json``. Without a ``count``, the solves keep the module's budget.

    ``score`` is the mean share of the solves' hypervolume. ``hypervolume`` is the same where those
    are whole fronts of members that training did not see, and else None.
    """
    network, known = module.initializer, module.solved_members()
    most = min(count or MEMBERS, draws.count("validation") or math.inf)
    problems = [draws("validation", k) for k in range(int(most))]
    if known is None or (count and len(known) < most):
        budget = (math.inf, math.inf) if count else module.scoring_budget()
        known = list(solved_within(problems, network.objectives, *budget))
    known = [own for own in known[: len(problems)] if len(own.front)]
    network.to(placement(problems[0], []).device)
    rows = [_judged(network, own) for own in known]
    network.cpu()
    shares, violations, seconds, backed = zip(*rows, strict=True) if rows else ((),) * 4
    told = bool(rows) and all(backed) and (draws.holds_out or draws.count("training") == 1)
    return {
        "kind": network.kind,
        "architecture": described(network),
        "score": fmean(shares) if rows else None,
        "hypervolume": fmean(shares) if told else None,
        "worst": min(shares, default=None),
        "violation": max(violations, default=None),
        "predict_milliseconds": 1e3 * median(seconds) if rows else None,
        "members": len(rows),
        "points": validation_points(network.objectives),
        "steps": module.curves[-1]["step"],
        "stopped_by_itself": module.is_done,
        "training_seconds": network.training_seconds,
    }


def _judged(network: L2OInitializer, reference: Reference) -> tuple[float, float, float, bool]:
    """The share, the violation, the seconds, and whether the reference backs that share.

    A member that ``predict`` would solve counts for nothing, as the network has failed there.
    """
    problem, m = reference.problem, network.objectives
    assert isinstance(problem, BilevelProblem)
    device = placement(problem, []).device
    wanted, times = even_weights(validation_points(m), m), list[float]()
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        try:
            for _ in range(_TIMINGS):
                watch = Stopwatch(device)
                x, y = network.predict(problem, wanted)
                times.append(watch.read())
        except (ConvergenceWarning, InputError):
            return 0.0, 0.0, watch.read(), False
    front = measure_points(problem, x, y, math.inf)
    values = minimised(front)
    return (
        reference.share(values),
        float(front.violation.max()),
        min(times),
        reference.backs(values),
    )


def sentence(metrics: Mapping[str, Any]) -> str:
    """A training's last line."""
    if not (count := metrics["members"]):
        return "No held-out member was solved in time, so there is no score. Set scored_members."
    doubt = " (unconfirmed)" * (metrics["hypervolume"] is None)
    return (
        f"Hypervolume {metrics['score']:.3f} of the solves' on {count} held-out "
        f"member{'s' * (count > 1)}{doubt}; worst member {metrics['worst']:.3f}; violation "
        f"{metrics['violation']:.2g}; a prediction takes {metrics['predict_milliseconds']:.3g} ms."
    )
