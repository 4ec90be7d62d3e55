"""A method at work: the driver sees only ``advanced``, ``finished`` and ``outcome``."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from gmoba_torch.core.rows import Rows, norm
from gmoba_torch.core.status import RUNNING, Status
from gmoba_torch.derivatives.linearization import OutOfTimeError
from gmoba_torch.lower import Guess
from gmoba_torch.methods.base import Goal, Outcome, State, StopRule
from gmoba_torch.solving.evidence import measure

CHECK_EVERY = 25  # steps between looks at the iterates; each look stalls a GPU
_BLOW_UP = 1e8


@dataclass(frozen=True, eq=False)
class Run(Rows):
    """A run that its method steers."""

    method: Any
    goal: Goal
    state: State

    def advanced(self) -> Self:
        return self.replace(state=self.method.step(self.state.oracle.problem, self.state))

    def finished(self) -> bool:
        return bool(self.method.finished(self.state))

    def outcome(self) -> Outcome:
        return self.method.outcome(self.state)

    def rechecked(self) -> Self:
        """A restored run, in which no point stays retired on the word of a checkpoint."""
        return self


@dataclass(frozen=True, eq=False)
class PointwiseRun(Run):
    """A run of independent points, each retired once it has finished. Tensors are [points]."""

    stop: StopRule | None
    codes: Tensor
    steps: Tensor
    due: Tensor  # the step from which a point may be measured again
    bound: Tensor  # an iterate longer than this has diverged

    @classmethod
    def opening(cls, run: Run, stop: StopRule | None) -> Self:
        zeros = torch.zeros_like(run.state.residual, dtype=torch.long)
        bound = _BLOW_UP * (1 + _size(run.state))
        return cls(run.method, run.goal, run.state, stop, zeros + RUNNING, zeros, zeros, bound)

    def advanced(self) -> Self:
        active = (self.codes == RUNNING).nonzero()[:, 0]
        before = self.take(active)
        return self.put(active, before._stepped()._reviewed(before.state))

    def finished(self) -> bool:
        return not (self.codes == RUNNING).any()

    def outcome(self) -> Outcome:
        state = self.state
        return Outcome(state.flat_x, state.flat_y, _adjoints(state), self.codes, self.steps)

    def rechecked(self) -> Self:
        if not len(rows := (self.codes == Status.CONVERGED.code).nonzero()[:, 0]):
            return self
        return self.replace(codes=self._codes_after_measuring(rows, self.codes))

    def _codes_after_measuring(self, rows: Tensor, codes: Tensor) -> Tensor:
        state = self.state
        guess = Guess(state.flat_x, state.flat_y, _adjoints(state)).take(rows)
        measured = measure(state.oracle, guess, self.goal.tol).codes
        return codes.index_copy(0, rows, measured.where(measured == Status.CONVERGED.code, RUNNING))

    def _stepped(self) -> Self:
        """The steps up to the next look, with no value read on the host."""
        state, steps = self.state, self.steps
        count = min(
            CHECK_EVERY - state.iteration % CHECK_EVERY, self.goal.max_steps - state.iteration
        )
        stopped = torch.zeros_like(steps, dtype=torch.bool)
        for done in range(count):
            try:
                previous, state = state, self.method.step(state.oracle.problem, state)
            except OutOfTimeError:
                if not done:
                    raise
                break  # the steps so far are kept
            steps = steps + ~stopped
            if self.stop is not None:
                if not self.method.keeps_objectives:
                    at_start = state.oracle.at(previous.flat_x, previous.flat_y)
                    state = state.replace(objectives=at_start.objectives)
                state = state.where(~stopped, previous)
                stopped = stopped | self.stop(previous, state)
        return self.replace(
            state=state, steps=steps, codes=self.codes.where(~stopped, Status.STALLED.code)
        )

    def _reviewed(self, old: State) -> Self:
        """Retire the points that diverged, stopped moving or are measured to have converged."""
        state, tol = self.state, self.goal.tol
        sound = (_size(state) <= self.bound) & _adjoints(state).isfinite().flatten(1).all(1)
        codes = self.codes.where(sound, Status.DIVERGED.code)
        if tol > 0:
            moved = norm(state.flat_x - old.flat_x) + norm(state.flat_y - old.flat_y)
            moved = moved + norm((_adjoints(state) - _adjoints(old)).flatten(1))
            codes = codes.where(~(sound & (moved == 0)), Status.STALLED.code)
        due = self.due
        likely = (codes == RUNNING) & (state.residual <= 1.1 * tol) & (due <= state.iteration)
        if tol > 0 and len(index := likely.nonzero()[:, 0]):
            codes = self._codes_after_measuring(index, codes)
            # Waiting longer after each miss keeps measuring a small part of the cost.
            due = due.index_fill(0, index, state.iteration + state.iteration // 16)
        return self.replace(state=state.where(sound, old), codes=codes, due=due)


def _size(state: State) -> Tensor:
    return norm(state.flat_x) + norm(state.flat_y)


def _adjoints(state: State) -> Tensor:
    v, zeros = getattr(state, "v", None), state.zero_adjoints()
    return v if isinstance(v, Tensor) and v.shape == zeros.shape else zeros
