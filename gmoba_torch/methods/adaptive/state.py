"""What a run carries from stage to stage."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from gmoba_torch.core.rows import Rows, norm
from gmoba_torch.derivatives.batching import bytes_per_point
from gmoba_torch.lower import Guess, Response
from gmoba_torch.lower.preconditioner import Preconditioner
from gmoba_torch.methods.adaptive.chebyshev import Aim
from gmoba_torch.methods.adaptive.descent import Walkers
from gmoba_torch.methods.adaptive.stages import Stage
from gmoba_torch.methods.base import State

# The weight of the other objectives at an end: in its corner, and on the final front, where it
# must only rule out weakly optimal points.
CORNER_BLEND = 0.02
FINAL_BLEND = 5e-5
IRREGULAR_BLEND = 1e-3  # where an end has many minimisers, the others must count visibly

_FEWEST_SPARE = 8
_SPARE_BYTES, _MOST_SPARE = 2**22, 100  # a batch within the CPU's cache


@dataclass(frozen=True, eq=False)
class Task(Rows):
    """What was asked for; see ``Goal``."""

    points: int
    tol: float
    preferences: Tensor  # [points, m], or no rows
    warm: bool
    rank: int
    ranks: int
    learnt: bool = False  # the starts are an initializer's output, and so only near the front


@dataclass(frozen=True, eq=False)
class Budget(Rows):
    max_steps: int
    max_seconds: float | None
    seconds: float = 0.0  # used so far


@dataclass(frozen=True, eq=False)
class Survey(Rows):
    """What the stages so far have learnt of the front."""

    known: Walkers  # points to interpolate through
    scale: Tensor  # each objective's range over the front, [m]
    first_values: Tensor  # each objective's value at the starts, [m]
    starts: Response  # the best of them
    hessians: Tensor  # [m, nx, nx], or no rows
    vain: Tensor  # the targets at which no front was found, [targets, m]
    # Ends that are not unique, local fronts or breaks were seen, so the front is searched widely.
    irregular: bool = False
    end_blend: float = FINAL_BLEND
    bound: float = math.inf  # an x longer than this has diverged
    second_look: bool = False  # the ends coincided, and were sought again


@dataclass(frozen=True, eq=False)
class AdaptiveState(State):
    """``x`` and ``y`` are the starts, overwritten by the points being worked on."""

    task: Task
    budget: Budget
    survey: Survey
    stage: Stage
    preconditioner: Preconditioner  # the lower level's, so that a resumed run repeats exactly
    walkers: Walkers
    done: Tensor  # which walkers have finished their stage

    @property
    def history_length(self) -> int:
        return self.walkers.history.moves.shape[1]

    @property
    def escaped(self) -> Tensor:
        return norm(self.walkers.point.x) > self.survey.bound

    def learning(self, **changes: object) -> "AdaptiveState":
        return self.replace(survey=self.survey.replace(**changes))

    def found_irregular(self) -> "AdaptiveState":
        return self.learning(irregular=True, end_blend=max(self.survey.end_blend, IRREGULAR_BLEND))

    def entering(self, stage: Stage, walkers: Walkers) -> "AdaptiveState":
        stage = stage.replace(began=self.iteration + 1)
        return self.replace(stage=stage, walkers=walkers, done=~walkers.usable)


def blank_walkers(guess: Guess, m: int, length: int) -> Walkers:
    """Walkers that have not been evaluated yet."""
    points = len(guess)
    values, flags = guess.x.new_zeros(points, m), guess.x.new_ones(points, dtype=torch.bool)
    point = Response(
        guess.x,
        guess.y,
        guess.v,
        values,
        guess.x.new_zeros(points, m, guess.x.shape[1]),
        flags,
        flags,
    )
    return even_walkers(point, values.new_ones(m), length)


def starts_of(state: State) -> Guess:
    """The state's x and y, with zero adjoints."""
    return Guess(state.flat_x, state.flat_y, state.zero_adjoints())


def even_walkers(point: Response, scale: Tensor, length: int) -> Walkers:
    """New walkers, each with the ``even_aim``."""
    return Walkers.at(point, even_aim(point.values, scale), length)


def even_aim(values: Tensor, scale: Tensor) -> Aim:
    """The equally weighted sum, in units of ``scale``."""
    share = torch.full_like(values, 1 / len(scale))
    return Aim((share / scale)[:, None].expand(-1, len(scale), -1), values, share, share)


def keep_going(walkers: Walkers, aim: Aim) -> Walkers:
    return walkers.redirected(aim, walkers.point.guess)


def on_host(values: Tensor, scale: Tensor, ideal: Tensor | None = None) -> Tensor:
    """Values [points, m] from the ``ideal``, or else their least, in units of ``scale``."""
    origin = values.amin(0) if ideal is None else ideal
    return (values.cpu().double() - origin.cpu().double()) / scale.cpu().double()


def spare_walkers(state: AdaptiveState) -> int:
    """How many walkers cost little more than a few, by the working memory of one."""
    return min(_MOST_SPARE, _SPARE_BYTES // bytes_per_point(state.oracle))


def is_costly(state: AdaptiveState) -> bool:
    """Whether a walker's arithmetic outweighs a step's fixed cost, so that each one counts."""
    return spare_walkers(state) < _FEWEST_SPARE


def admissible(state: AdaptiveState) -> Tensor:
    """Which walkers may stand for the front: the feasible or, with none known, all sound ones."""
    sound = state.walkers.usable & ~state.escaped
    feasible = sound & state.walkers.point.feasible
    return feasible if feasible.any() or state.survey.known.point.feasible.any() else sound


def pooled(state: AdaptiveState) -> Walkers:
    pool = state.walkers.take(admissible(state)).join([state.survey.known])
    feasible = pool.point.feasible
    return pool.take(feasible) if feasible.any() and not feasible.all() else pool
