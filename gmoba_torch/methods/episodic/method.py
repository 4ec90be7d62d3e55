"""The default solver for a problem with episodes."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.errors import InputError, require_fraction
from gmoba_torch.core.signals import uninterrupted
from gmoba_torch.core.status import RUNNING, Status
from gmoba_torch.core.storage import from_bytes, to_bytes
from gmoba_torch.core.weights import even_weights
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import random_rows
from gmoba_torch.lower.episodes import Episodes, note_batch_statistics
from gmoba_torch.methods.base import Comparison, FrontMethod, Goal, Outcome, State
from gmoba_torch.methods.episodic.learner import Learner, flattened
from gmoba_torch.problem import hook

_PROBES = 4  # batches on which the objectives' gradients are compared
_TRAINING_SHARE = 0.97  # of the loop's seconds, so that the last step ends in time
_MEASURING_SHARE = 0.15
_UNSOLVED = 0.1  # of the episodes, beyond which the user is told
_GOLDEN = (5**0.5 - 1) / 2  # its multiples fill [0, 1) evenly, after any number of steps
_COPIES = 6  # of x for each point: itself, its gradient, Adam's moments, and temporaries


@dataclass(eq=False)
class Training:
    """The run so far: one learner for all points at first, and then one for each."""

    episodes: Episodes
    learners: list[Learner]
    scales: Tensor  # the length of each objective's hypergradient at the start, [m]
    began: float
    progress: float = 0.0  # from 0 to 1, by steps or by time, whichever is further
    resumed_at: float = 0.0
    seen: int = 0
    unsolved: int = 0


@dataclass(frozen=True, eq=False)
class EpisodicState(State):
    """``x`` and ``y`` are the starts. A step works in place, on ``training``."""

    training: Training
    goal: Goal
    preferences: Tensor  # of all ranks' points

    def contents(self, prefix: str = "") -> dict[str, Any]:
        own = self.training
        stored = {name: getattr(own, name) for name in ("scales", "progress", "seen", "unsolved")}
        stored["learners"] = [learner.state_dict() for learner in own.learners]
        names = {"flat_x": self.flat_x, "flat_y": self.flat_y, "residual": self.residual}
        names |= {"iteration": self.iteration, "training": to_bytes(stored)}  # type: ignore[dict-item]
        return {prefix + name: value for name, value in names.items()}


@dataclass(frozen=True)
class EpisodicGMOBA(FrontMethod):
    """Meta-learning: trains x on batches of episodes, each with a y that is solved afresh.

    For a point with the weights λ, the problem's ``upper_optimizer`` follows the implicit
    hypergradient, averaged over the batch:

        ∇_x F − ∇²_xy f·(∇²_yy f)⁻¹·∇_y F,  where F = Σ λ_i F_i

    λ_i is the point's preference over the length of objective i's hypergradient at the start, so
    the objectives' units do not matter. ``max_steps`` counts batches, which all points share.

    Args:
        shared: the first part of the run, in which all points are one x that serves their mean
            preference. With 0, each point trains alone.
    """

    shared: float = 0.5

    first_order = True  # as to the oracle, whose trials take one y for all data
    keeps_state = False
    default_steps = 1000

    def __post_init__(self) -> None:
        require_fraction("shared", self.shared)

    def default_points(self, m: int) -> int:
        return 1 if m == 1 else 2 * m + 1

    def starts_needed(self, points: int, m: int) -> int:
        return points if m == 1 else 1

    def numbers_per_point(self, oracle: Oracle) -> int:
        return _COPIES * oracle.x_layout.size // 4 + oracle.y_layout.size

    def check_supports(self, oracle: Oracle) -> None:
        if oracle.episodes is None:
            raise InputError("EpisodicGMOBA needs episodes. Pass episodes=loader to the problem.")
        extra = [
            *oracle.conditions,
            *["lower_optimizer"] * bool(hook(oracle.problem, "lower_optimizer")),
        ]
        if extra:
            raise InputError(
                f"With episodes, y is the minimiser of a smooth lower, so {extra[0]} cannot be "
                "used. Remove it, and put a smooth penalty in lower or upper if you need one."
            )

    def start(self, state: State, goal: Goal) -> EpisodicState:
        oracle, x, began = state.oracle, state.flat_x, time.monotonic()
        first_y = state.flat_y[0]
        if goal.warm:  # an earlier front's y is that of one episode
            first_y = random_rows(oracle, x, 1, oracle.seed)[1][0]
        episodes = Episodes(oracle.problem, oracle.y_layout, first_y)
        own = torch.arange(goal.rank, goal.points, goal.ranks)
        starts = x[own * len(x) // goal.points] if len(x) > 1 else x
        learners = [Learner(oracle, row) for row in starts]
        wanted = (
            even_weights(goal.points, oracle.m) if goal.preferences is None else goal.preferences
        )
        training = Training(episodes, learners, _scales(episodes, Learner(oracle, x[0])), began)
        for learner in learners:
            learner.fit_epsilon(float(training.scales.min()))
        note_batch_statistics(oracle.problem, episodes)
        return state.extended(EpisodicState, training=training, goal=goal, preferences=wanted)

    def restore(self, blank: Any, stored: Mapping[str, Any]) -> Any:
        own, training = from_bytes(stored["training"]), blank.training
        training.learners = [training.learners[0].loaded(one) for one in own.pop("learners")]
        vars(training).update(own, scales=own["scales"].to(blank.flat_x))
        if blank.goal.max_seconds is None or own["progress"] >= 1:  # so max_steps may be raised
            training.progress = stored["iteration"] / max(blank.goal.max_steps, 1)
        training.resumed_at = training.progress
        return blank.replace(iteration=stored["iteration"])

    def advance(self, oracle: Oracle, state: EpisodicState) -> EpisodicState:
        own, goal, step = state.training, state.goal, state.iteration
        shares = state.preferences[goal.rank :: goal.ranks]
        if len(own.learners) < len(shares) and own.progress >= self.shared:
            trunk = own.learners[0]
            own.learners = [trunk.loaded(trunk.state_dict()) for _ in shares]
        if len(own.learners) < len(shares) or (
            own.progress < self.shared and len(state.flat_x) == 1
        ):
            shares = state.preferences.mean(0, keepdim=True)
        assert oracle.episodes is not None
        batch = oracle.episodes.batch(step)
        found = [
            _descent(own, learner, row.to(own.scales), batch, step)
            for learner, row in zip(own.learners, shares, strict=True)
        ]
        with uninterrupted():
            for learner, descent in zip(own.learners, found, strict=True):
                if descent is not None:
                    learner.step(*descent, own.progress)
            spent = (time.monotonic() - own.began) / (
                _TRAINING_SHARE * (goal.max_seconds or torch.inf)
            )
            by_time = own.resumed_at + (1 - own.resumed_at) * spent
            own.progress = min(max((step + 1) / max(goal.max_steps, 1), by_time), 1.0)
        oracle.tally.evaluations, own.episodes.evaluations = (
            oracle.tally.evaluations + own.episodes.evaluations,
            0,
        )
        return state

    def finished(self, state: EpisodicState) -> bool:
        return state.training.progress >= 1

    def outcome(self, state: EpisodicState) -> Outcome:
        own, oracle, goal = state.training, state.oracle, state.goal
        count = len(state.preferences[goal.rank :: goal.ranks])
        learners = [*own.learners, Learner(oracle, state.flat_x[0])]
        *points, (untuned, _, _) = _measured(own.episodes, learners, goal.max_seconds)
        rows = torch.arange(count) * len(points) // count
        values, y, solved = (torch.stack(part)[rows] for part in zip(*points, strict=True))
        x = torch.stack([learner.flat().detach() for learner in own.learners])[rows]
        objectives = values.nanmean(1)
        done = Status.TRAINED.code if self.finished(state) else RUNNING
        codes = torch.where(
            solved.float().mean(1) >= 1 - _UNSOLVED, done, Status.LOWER_NOT_SOLVED.code
        )
        codes = codes.where(objectives.isfinite().all(1), Status.NON_FINITE.code)
        squares = (values - objectives[:, None]).square().nanmean(1).amax(0)
        noise = (squares / max(values.shape[1] - 1, 1)).sqrt()
        plain = torch.zeros_like(codes, dtype=torch.bool)
        comparison = Comparison(objectives, plain, untuned.nanmean(0), noise, state.preferences)
        cautions = [
            f"y was not solved in {own.unsolved} of {own.seen} episodes, so their hypergradients "
            "are rough. Make lower smooth, and strengthen its ridge or proximal term."
        ] * (own.unsolved > _UNSOLVED * own.seen)
        steps = torch.full_like(codes, state.iteration)
        return Outcome(x, y, y[:, None, :0], codes, steps, comparison, cautions=tuple(cautions))


def _descent(
    own: Training, learner: Learner, preference: Tensor, batch: Any, step: int
) -> tuple[list[Tensor], Tensor] | None:
    """The hypergradient and the weighted objective, unless this batch gives nothing finite."""
    check, only = learner.oracle.check, None
    weights = preference / own.scales / (preference / own.scales).sum()
    if own.episodes.lazy:
        # Objective i gets the share p_i of the steps, so the mean step stays the weighted sum's.
        shares = preference / preference.sum()
        only = int(shares.cumsum(0).gt(step * _GOLDEN % 1 * (1 - 1e-6)).int().argmax())
        weights = torch.eye(len(shares)).to(shares)[only] * weights[only] / shares[only]
    values, at = learner.evaluate(own.episodes, batch, step, only)
    own.seen, own.unsolved = own.seen + len(values), own.unsolved + int((~at.solved).sum())
    wanted = weights > 0
    lost = ~values.isfinite().all(0) & wanted
    check.note_skipped(lost)
    if lost.any():
        return None
    total = values.mean(0)[wanted] @ weights[wanted]
    gradients = own.episodes.hypergradient(total, at, [*learner.parameters])
    flat = flattened(gradients)
    check.note_not_finite(~flat.isfinite())
    # In a network, a dead unit has no gradient either, so only whole tensors can be missed.
    network = any(own.ndim > 1 for own in gradients)
    check.note_x(
        flattened([g.to_dense().any().expand(g.shape) for g in gradients]) if network else flat
    )
    return (gradients, total.detach()) if flat.isfinite().all() else None


def _scales(episodes: Episodes, learner: Learner) -> Tensor:
    """The root mean square length of each objective's hypergradient, [m]; 1 if it has none."""
    oracle, lengths = learner.oracle, []
    assert oracle.episodes is not None
    for draw, (_, batch) in enumerate(oracle.episodes.sample()[:_PROBES]):
        values, at = learner.evaluate(episodes, batch, ("probe", draw))
        for i, value in enumerate(values.mean(0)):
            length = flattened(episodes.hypergradient(value, at, [*learner.parameters])).norm()
            lengths.append(length)
            if value.isfinite():
                moves = bool(length != 0)
                oracle.check.note_objective(i, value.item(), moves, moves, moves)
    scales = torch.stack(lengths).view(-1, oracle.m).square().nanmean(0).sqrt()
    return scales.where((scales > 0) & scales.isfinite(), 1.0)


def _measured(
    episodes: Episodes, learners: list[Learner], seconds: float | None
) -> list[tuple[Tensor, Tensor, Tensor]]:
    """For each learner: the objectives [episodes, m], the first episode's y, and which are solved.

    All see the same episodes: the fixed sample, or as much of it as the time allows.
    """
    stream, began, found = learners[0].oracle.episodes, time.monotonic(), []
    assert stream is not None
    for draw, (_, batch) in enumerate(stream.sample()):
        pairs = (learner.evaluate(episodes, batch, ("measure", draw)) for learner in learners)
        found.append([(values.detach(), at.y.detach()[0], at.solved) for values, at in pairs])
        if time.monotonic() - began > _MEASURING_SHARE * (seconds or torch.inf):
            break
    parts = (zip(*batches, strict=True) for batches in zip(*found, strict=True))
    return [(torch.cat(values), y[0], torch.cat(solved)) for values, y, solved in parts]
