"""``evaluate_initializer``: is a learnt front worth its training?

Each held-out member is solved from a cold start, and the network's points are scored as a share of
that front's hypervolume. Two baselines show what would do without a network: the front of the
nearest solved member, and a cold solve that is stopped at the network's quality.
"""

import math
import statistics
import time
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from gmoba_torch.core.devices import host_by_default
from gmoba_torch.core.errors import InputError, require_count, require_number
from gmoba_torch.core.status import ConvergenceWarning
from gmoba_torch.core.weights import even_weights
from gmoba_torch.derivatives.layout import Layout, leaves
from gmoba_torch.derivatives.starts import one_start
from gmoba_torch.experiments.learnt_report import Evaluation
from gmoba_torch.experiments.results import scaled_hypervolume
from gmoba_torch.experiments.timing import Stopwatch, timed_solve
from gmoba_torch.l2o import L2OInitializer
from gmoba_torch.l2o.amortized.context import context_tree
from gmoba_torch.l2o.amortized.validation import Reference, minimised, reference_solve
from gmoba_torch.methods import AdaptiveGMOBA
from gmoba_torch.problem import BilevelProblem, hook, owned_tensors
from gmoba_torch.solving.front import Front
from gmoba_torch.solving.points import measure_points

_CALLS, _TIMING_SECONDS = 20, 0.2  # of predict, at most, whose median is its time
_STOPPED_MEMBERS = 3  # on which a cold solve is stopped early, as finding when takes several solves
_STEP_GROWTH = 1.5
_EQUAL = 0.999  # counts as equal to any higher share, which only another spacing gives
_UNHURRIED = 0.2  # of its time limit; after that, a solve may give up its search for the ends


@dataclass(frozen=True)
class Solved:
    problem: BilevelProblem
    front: Front
    seconds: float
    whole: bool

    @classmethod
    def cold(cls, problem: BilevelProblem, points: int, **limits: Any) -> "Solved":
        began = time.perf_counter()
        front, whole = reference_solve(problem, points, **limits)
        seconds = time.perf_counter() - began
        limit = limits.get("max_seconds") or AdaptiveGMOBA.default_seconds
        return cls(problem, front, seconds, whole and seconds < _UNHURRIED * limit)

    @cached_property
    def start(self) -> tuple[tuple[Layout, Layout], Tensor, Tensor]:
        return one_start(self.problem, 0)

    def measured(self, x: Any, y: Any = None) -> Front:
        """These x, each at an exactly solved y."""
        (x_layout, y_layout), _, first_y = self.start
        if y is None:
            y = y_layout.unflatten(first_y.expand(len(x_layout.flatten(x)), -1))
        return measure_points(self.problem, x, y, tol=math.inf)

    @cached_property
    def reference(self) -> Reference:
        return Reference.of(self.problem, self.front, self.whole)

    def share(self, front: Front) -> float:
        """Its feasible points' hypervolume, as a share of this one's; NaN if that has none."""
        if not len(self.reference.front):
            return math.nan
        judged, solved = (self.reference.scaled(minimised(one)) for one in (front, self.front))
        return scaled_hypervolume(judged) / scaled_hypervolume(solved)

    def score(self, front: Front | None, *others: Front | None) -> float:
        """The same, if this one is the whole front for all that these show, and else NaN."""
        known = [minimised(one) for one in (front, *others) if one is not None]
        return self.share(front) if front is not None and self.reference.backs(*known) else math.nan

    def seconds_to_reach(self, share: float) -> float:
        """The time of a cold solve with the fewest steps that give this share."""
        steps = 2.0
        while steps < self.front.steps.max():
            options = {"max_steps": int(steps), "check_derivatives": False}
            front, seconds = timed_solve(self.problem, len(self.front), **options)
            if self.share(front) >= min(share, _EQUAL):
                return min(seconds, self.seconds)
            steps = max(_STEP_GROWTH * steps, steps + 1)
        return self.seconds

    @cached_property
    def features(self) -> dict[Any, Tensor]:
        """The context's tensors, or else the problem's own."""
        found: Iterable[tuple[Any, Tensor]] = owned_tensors(self.problem).items()
        if hook(self.problem, "context"):
            found = leaves(context_tree(self.problem), "context()")
        return {key: t.detach().cpu().double() for key, t in found if t.layout == torch.strided}


def solved_within(
    members: Iterable[BilevelProblem], points: int, seconds: float, **limits: Any
) -> list[Solved]:
    """One member after another until the time is used up. The last one may finish past it."""
    found: list[Solved] = []
    for member in members:
        found.append(Solved.cold(member, points, **limits))
        if sum(one.seconds for one in found) >= seconds:
            break
    return found


def _nearest_front(library: Sequence[Solved], member: Solved) -> Front | None:
    """The x of the one whose standardised features are nearest, measured on this member."""
    others = [one for one in library if one is not member and one.start[0][0] == member.start[0][0]]
    if not others:
        return None
    distances = torch.zeros(len(others), dtype=torch.float64)
    for key, own in member.features.items():
        if all(key in one.features and one.features[key].shape == own.shape for one in others):
            rows = torch.stack([one.features[key] for one in others]).reshape(len(others), -1)
            spread = rows.std(0, correction=0)
            distances += ((rows - own.flatten()) / spread.where(spread > 0, 1.0)).square().sum(1)
    x = tree_map(lambda t: t.to(member.start[1]), others[int(distances.argmin())].front.x)
    return member.measured(x)


def _timed_prediction(network: L2OInitializer, solved: Solved, wanted: Tensor) -> tuple[Any, float]:
    times = list[float]()
    while len(times) < 3 or (len(times) < _CALLS and sum(times) < _TIMING_SECONDS):
        clock = Stopwatch(solved.front.objectives.device)
        found = network.predict(solved.problem, wanted)
        times.append(clock.read())
    return found, statistics.median(times)


def member_name(problem: BilevelProblem, number: int) -> str:
    names = (getattr(problem, name, None) for name in ("name", "day"))
    return next((name for name in names if isinstance(name, str) and name), f"member {number}")


def judged(
    network: L2OInitializer, held_out: Sequence[Solved], library: Sequence[Solved]
) -> Evaluation:
    """Quality and time on each solved member."""
    rows, fronts, stride = [], [], math.ceil(len(held_out) / _STOPPED_MEMBERS)
    for number, solved in enumerate(held_out):
        wanted = even_weights(len(solved.front), network.objectives)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            prediction, seconds = _timed_prediction(network, solved, wanted)
        front, nearest = solved.measured(*prediction), _nearest_front(library, solved)
        share = solved.score(front, nearest)
        timed = number % stride == 0 and not math.isnan(share)
        fronts.append((solved.front, front))
        rows.append(
            {
                "hypervolume": share,
                "violation": float(front.violation.max()),
                "feasible": float(front.feasible.float().mean()),
                "nearest_hypervolume": solved.score(nearest, front),
                "predict_seconds": seconds,
                "cold_seconds": solved.seconds,
                "stopped_seconds": solved.seconds_to_reach(share) if timed else math.nan,
                "unlike_training": any("slower" in str(own.message) for own in caught),
            }
        )
    columns = {name: torch.from_numpy(np.array([row[name] for row in rows])) for name in rows[0]}
    return Evaluation(
        names=[member_name(one.problem, k) for k, one in enumerate(held_out)],
        training_seconds=network.training_seconds,
        solved_for_nearest=len(library) - (library is held_out),
        problems=[one.problem for one in held_out],
        fronts=fronts,
        **columns,
    )


@host_by_default()
def evaluate_initializer(
    network: L2OInitializer,
    members: BilevelProblem | Iterable[BilevelProblem],
    points: int = 20,
    *,
    library: Iterable[BilevelProblem] | None = None,
    max_seconds: float | None = None,
) -> Evaluation:
    """Judge a network of any kind on members that it never saw. Each of them is solved too.

    The result holds tensors [members], prints as a table, and writes ``learnt.html``. A member's
    hypervolume is NaN unless its solve found the whole front.

    Args:
        points: for each front; one, with one objective.
        library: members for the baseline, which reuses the nearest one's front. As many are solved
            as fit in the network's training time. By default, it takes the other ``members``.
        max_seconds: a limit on each solve. One that needs over a fifth of it backs no score.
    """
    if not isinstance(network, L2OInitializer):
        raise InputError(
            f"network must be an L2OInitializer, but got {type(network).__name__}. Open a file "
            "with L2OInitializer.load."
        )
    require_count("points", points)
    if max_seconds is not None:
        require_number("max_seconds", max_seconds)
    problems = list(members) if isinstance(members, Iterable) else [members]
    if not problems or not all(isinstance(one, BilevelProblem) for one in problems):
        raise InputError(
            "members must be a non-empty sequence of problems. From a sampler, draw them as "
            "[sampler(torch.Generator().manual_seed(k)) for k in range(10)]."
        )
    points = points if network.objectives > 1 else 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        for problem in problems:  # one of another family is refused before any solve
            network.predict(problem, even_weights(1, network.objectives))
    timed_solve(problems[0], points, max_steps=1)  # torch imports much at its first use
    held_out = [Solved.cold(problem, points, max_seconds=max_seconds) for problem in problems]
    solved = held_out
    if library is not None:
        solved = solved_within(library, points, network.training_seconds, max_seconds=max_seconds)
    return judged(network, held_out, solved)
