"""The fronts that a learnt one is judged against: cold solves, or the user's own."""

import math
from collections.abc import Iterable, Sequence, Sized
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from gmoba_torch.core.devices import Stopwatch
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.rows import as_rows
from gmoba_torch.core.status import Status
from gmoba_torch.derivatives.layout import Layout, leaves
from gmoba_torch.derivatives.starts import one_start
from gmoba_torch.experiments.results import scaled_hypervolume
from gmoba_torch.experiments.timing import timed_solve
from gmoba_torch.fingerprint import Probe, fingerprint, has_changed, probe
from gmoba_torch.l2o.amortized import validation
from gmoba_torch.l2o.amortized.context import context_tree
from gmoba_torch.methods import AdaptiveGMOBA
from gmoba_torch.problem import BilevelProblem, hook, owned_tensors, placement
from gmoba_torch.solving.front import Front
from gmoba_torch.solving.points import measure_points

_STEP_GROWTH = 1.5
_EQUAL = 0.999  # counts as equal to any higher share, which only another spacing gives
_ANOTHER = 0.01  # of the range: a given front whose objectives are off by more is not this member's
_UNHURRIED = 0.2  # of its time limit; after that, a solve may give up its search for the ends

# For each member and request: what tells that its data are the same, and the solve.
_kept: WeakKeyDictionary[BilevelProblem, dict[Any, tuple[str, Probe, Any]]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Solved:
    """A member with its front. ``seconds`` is NaN if the front was given, and so are x and y if
    only its objectives were."""

    problem: BilevelProblem
    front: Front
    seconds: float
    whole: bool

    @classmethod
    def cold(cls, problem: BilevelProblem, points: int, **limits: Any) -> "Solved":
        watch = Stopwatch(placement(problem, []).device)
        front, whole = validation.reference_solve(problem, points, **limits)
        seconds = watch.read()
        limit = limits.get("max_seconds") or AdaptiveGMOBA.default_seconds
        return cls(problem, front, seconds, whole and seconds < _UNHURRIED * limit)

    @classmethod
    def kept(cls, problem: BilevelProblem, points: int, max_seconds: float | None) -> "Solved":
        """An earlier call's whole front if the member has not changed since, or else a new one."""
        known, now = _kept.setdefault(problem, {}), fingerprint(problem)
        key = points, max_seconds, (like := placement(problem, [])).dtype, like.device
        if (
            key in known
            and known[key][0] == now
            and not has_changed(known[key][1], partial(probe, problem))
        ):
            return cls(problem, *known[key][2])
        if (solved := cls.cold(problem, points, max_seconds=max_seconds)).whole:
            known[key] = now, probe(problem), (solved.front, solved.seconds, True)
        return solved

    @classmethod
    def given(cls, problem: BilevelProblem, front: Any, m: int, name: str) -> "Solved":
        """With the user's ``Front``, which is measured anew, or with its objectives."""
        blank = cls(problem, front, math.nan, True)
        if isinstance(front, Front):
            rows = front.sound_rows()
            x, y = (tree_map(lambda t: t[rows.to(t.device)], own) for own in (front.x, front.y))
            if not len(rows):
                raise InputError(f"{name} has no usable point. Solve that member again.")
            found = blank.measured(x, y)
            values, stored = found.objectives.cpu(), front.objectives.cpu()[rows.cpu()]
            room = _ANOTHER * (stored.amax(0) - stored.amin(0) + _ANOTHER * stored.abs().amax(0))
            if values.shape != stored.shape or not ((values - stored).abs() <= room).all():
                raise InputError(
                    f"{name} is the front of another problem. Keep the members' order."
                )
            return replace(blank, front=found)
        values = torch.from_numpy(as_rows(front, name))
        if values.shape[1] != m or not len(values) or not values.isfinite().all():
            raise InputError(f"{name} must be a Front, or finite objectives as [points, {m}].")
        (layout, _), x, _ = blank.start
        like = blank.measured(layout.unflatten(x))[[0] * len(values)]
        unknown = {k: tree_map(lambda t: t * math.nan, getattr(like, k)) for k in "xy"}
        sound: Any = {
            "feasible": torch.ones_like(like.feasible),
            "status": [Status.SETTLED] * len(like),
        }
        found = replace(like, objectives=values.to(like.objectives), **unknown, **sound)
        return replace(blank, front=found)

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
    def reference(self) -> validation.Reference:
        return validation.Reference.of(self.problem, self.front, self.whole)

    def share(self, front: Front) -> float:
        """Its feasible points' hypervolume, as a share of this one's; NaN if that has none."""
        if not len(self.reference.front):
            return math.nan
        judged, solved = (
            self.reference.scaled(validation.minimised(one)) for one in (front, self.front)
        )
        return scaled_hypervolume(judged) / scaled_hypervolume(solved)

    def score(self, front: Front | None, *others: Front | None) -> float:
        """The same, if this one is the whole front for all that these show, and else NaN."""
        known = [validation.minimised(one) for one in (front, *others) if one is not None]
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


def given_references(problems: Sequence[BilevelProblem], fronts: Any, m: int) -> list[Solved]:
    fronts = [fronts] if isinstance(fronts, Front) else fronts
    if not isinstance(fronts, Sized) or len(fronts) != len(problems):
        raise InputError(
            f"reference must hold a front for each of the {len(problems)} members, in their order."
        )
    pairs = enumerate(zip(problems, fronts, strict=True))  # type: ignore[call-overload]
    return [Solved.given(one, own, m, f"reference[{k}]") for k, (one, own) in pairs]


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


def nearest_front(library: Sequence[Solved], member: Solved) -> Front | None:
    """The x of the one whose standardised features are nearest, measured on this member."""
    others = [one for one in library if one is not member and one.start[0][0] == member.start[0][0]]
    others = [one for one in others if one.start[0][0].flatten(one.front.x).isfinite().all()]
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
