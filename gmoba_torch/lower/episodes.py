"""The episodic lower level: each episode has a y of its own, which is found afresh.

``Episodes`` solves for y with the shared Newton's method, and differentiates it implicitly.
``UnrolledEpisodes`` takes a few gradient steps instead, and differentiates through them, as MAML
does (Finn, Abbeel and Levine, 2017). All episodes share one x, which stays a nest of parameters, so
their hypergradients are summed in one backward pass rather than kept as rows.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial, reduce
from operator import getitem
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase

from gmoba_torch.core.budget import Tally, is_exhaustion
from gmoba_torch.core.devices import Stopwatch, as_user, seeded
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.generators import generators_of
from gmoba_torch.core.rows import norm
from gmoba_torch.derivatives import isolation
from gmoba_torch.derivatives.isolation import require_second_derivatives
from gmoba_torch.derivatives.layout import KeyPath, Layout, as_scalar, as_scalars, called
from gmoba_torch.derivatives.linearization import Linearization, pull_back
from gmoba_torch.derivatives.minibatches import episodes_of
from gmoba_torch.derivatives.rewriting import Memoization
from gmoba_torch.lower.linear import LinearSolver
from gmoba_torch.lower.newton import Tolerances, newton
from gmoba_torch.problem import BilevelProblem, Variable

_LINEAR = LinearSolver(steps=200)
_FORCING = 0.1  # of the gradient, left by a Newton step where f has proved not to be quadratic
_RACE = 6  # solves, with and without memoization in turn; it changes no result, only the time


def tolerance(dtype: torch.dtype) -> float:
    """The share of its first length that a gradient or a residual must fall to."""
    return 1e-7 if dtype == torch.float64 else 1e-3


@dataclass(frozen=True)
class Adapted:
    """The episodes' y, where ``local`` has the graph of G. Tensors have a leading episodes axis."""

    y: Tensor
    solved: Tensor
    local: Linearization


@dataclass(frozen=True)
class _Loss:
    """f on a batch of episodes, for a ``Linearization``. x lies in the closure, not in rows."""

    lower: Callable[[Tensor, Tensor], Tensor]
    tally: Tally = field(default_factory=Tally)  # set aside, as episodes count calls of f alone


class Episodes:
    """Both levels on a batch of episodes, which all start from the row ``first_y``.

    Memory holds one graph of f at a time, so it does not grow with the steps of a solve.
    """

    def __init__(
        self, problem: BilevelProblem, y_layout: Layout, first_y: Tensor, tally: Tally
    ) -> None:
        self.problem, self.layout, self.first_y, self.tally = problem, y_layout, first_y, tally
        self.lazy = False  # whether upper has given functions, so that one can be computed alone
        self._looped: set[str] = set()  # the levels that vmap cannot take
        self._written: list[isolation.BufferSlot] | None = None
        self._generators = [*generators_of(problem.lower), *generators_of(problem.upper)]
        self.recurrent = any(isinstance(part, nn.RNNBase) for part in problem.modules())
        self._seconds: list[float] = []  # for each evaluation of f, in the first solves
        self._checked = False

    def _one(self, level: str, only: int | None, x: Variable, y: Tensor, episode: Any) -> Tensor:
        result = as_user(getattr(self.problem, level), x, self.layout.unflatten(y), episode)
        if level == "lower":
            return as_scalar(result, y)
        values = called(result, only)
        self.lazy = values is not result
        return torch.stack(as_scalars(values, y))

    def each(
        self, level: str, x: Variable, y: Tensor, batch: Any, seed: int, only: int | None = None
    ) -> Tensor:
        one = partial(self._one, level, only, x)
        if level not in self._looped and len(y) > 1:
            try:
                with seeded(seed, y.device, self._generators):
                    return torch.vmap(one, randomness="different")(y, batch)
            except (RuntimeError, ValueError, TypeError) as error:
                if is_exhaustion(error):
                    raise
                self._looped.add(level)  # a fault that is not vmap's shows in the loop
        with seeded(seed, y.device, self._generators):
            return torch.stack([one(*pair) for pair in zip(y, episodes_of(batch), strict=True)])

    @contextmanager
    def isolated(self) -> Iterator[None]:
        """Running statistics never pass from one batch or point to the next."""
        slots = isolation.buffer_slots(self.problem) if self._written is None else self._written
        with isolation.scratch_buffers(slots) as written:
            yield
        self._written = list({*written, *(self._written or [])})

    def batch_norms(self) -> dict[str, bool]:
        """For each layer with running statistics, whether the calls so far used the batch's."""
        written = {part for part, _ in self._written or []}
        return {
            name: part in written
            for name, part in self.problem.named_modules()
            if isinstance(part, _NormBase) and part.track_running_stats
        }

    def upper(self, x: Variable, y: Tensor, batch: Any, seed: int, only: int | None) -> Tensor:
        """[episodes, m], with its graph. Given ``only``, the other columns mean nothing."""
        self.tally.count(len(y))
        with self.isolated():
            return self.each("upper", x, y, batch, seed + 1, only)

    def solve(self, x: Variable, batch: Any, seed: int) -> Adapted:
        """Truncated Newton steps with a line search."""
        raced, before = self._seconds, self.tally.evaluations
        watch = Stopwatch(self.first_y.device) if len(raced) < _RACE else None
        pays = len(raced) % 2 == 0 if len(raced) < _RACE else min(raced[::2]) < min(raced[1::2])
        memo = Memoization() if pays else ExitStack()

        def lower(_: Tensor, y: Tensor) -> Tensor:
            self.tally.count(len(y))
            with memo:
                values = self.each("lower", x, y, batch, seed)
            if not self._checked:
                require_second_derivatives(values.sum(), [y])
                self._checked = True
            return values

        def at(y: Tensor) -> Linearization:
            return Linearization(_Loss(lower), y[:, :0], y)

        with self.isolated(), isolation.twice_differentiable(recurrent=self.recurrent):
            start = at(self.first_y.repeat(len(episodes_of(batch)), 1))
            share, slopes = tolerance(start.y.dtype), norm(start.lower_gradient)
            # The first step is solved fully, as it ends the work for a quadratic f.
            wanted = Tolerances(0 * slopes, share * slopes, False, share / 2, _FORCING)
            end, solved = newton(at, start, _LINEAR, wanted)
        if watch:
            raced.append(watch.read() / (self.tally.evaluations - before))
        return Adapted(end.y, solved & slopes.isfinite(), end)

    def hypergradient(self, total: Tensor, at: Adapted, inputs: list[Tensor]) -> list[Tensor]:
        """d total/dx = ∇_x total − ∇²_xy f·v, where ∇²_yy f·v = ∇_y total in each episode."""
        # Asking for y alone spares the backward pass through x, which then runs once for both.
        (in_y,) = pull_back([total], [torch.ones_like(total)], [at.y])
        # Near 1, as the solver's squares would overflow. A power of 2 changes no digit.
        size = in_y.abs().amax(1, keepdim=True).log2().nan_to_num(0, 0, 0).floor().exp2()
        in_y = in_y / size
        target = tolerance(in_y.dtype) * norm(in_y)[:, None]
        v = _LINEAR.solve(at.local, in_y[:, None], target)[0][:, 0]
        v = size * v.where(norm(v)[:, None] > 0, in_y)  # or f showed no positive curvature at all
        self.tally.count(len(v))
        return list(pull_back([total, at.local.residual], [torch.ones_like(total), -v], inputs))


def note_batch_statistics(problem: BilevelProblem, training: Episodes) -> None:
    """Remember how a training normalized, for ``untrained_statistics``."""
    problem._trained_on_batch_statistics = training.batch_norms()


def untrained_statistics(episodes: Episodes) -> list[str]:
    """The layers that use running statistics here, although x was trained on the batch's.

    For a problem that this process has not trained, they are those that never saw a batch.
    """
    problem = episodes.problem
    trained = vars(problem).get("_trained_on_batch_statistics", {})
    return [
        name
        for name, on_batch in episodes.batch_norms().items()
        if not on_batch and trained.get(name, not problem.get_submodule(name).num_batches_tracked)
    ]


@dataclass(frozen=True)
class Unrolling:
    """y⁺ = y − rate·∇_y f, ``steps`` times. ``from_x`` is as ``EpisodicGMOBA`` takes it."""

    steps: int
    rate: float
    from_x: bool | str | None


class UnrolledEpisodes(Episodes):
    """The hypergradient goes through the steps, so f needs no single minimum. Memory holds the
    graphs of all of them."""

    def __init__(self, *arguments: Any, unrolling: Unrolling) -> None:
        super().__init__(*arguments)
        self.unrolling = unrolling
        self._paths: tuple[KeyPath, ...] | None = None  # of the entries of x that y starts from

    def _start(self, x: Variable) -> Tensor:
        """One row of y."""
        key = self.unrolling.from_x
        part: Any = (x.get(key) if isinstance(x, dict) else None) if isinstance(key, str) else x
        if self._paths is None:
            self._paths = self.layout.paths if self._starts_from(part) else ()
        entries = [reduce(getitem, path, part).reshape(-1) for path in self._paths]
        return torch.cat(entries) if entries else self.first_y

    def _starts_from(self, part: Variable | None) -> bool:
        if (key := self.unrolling.from_x) is False:
            return False
        layout = None if part is None else Layout.of(part, "x")
        if layout and (layout.paths, layout.shapes) == (self.layout.paths, self.layout.shapes):
            return True
        if key is not None:
            which = "x" if key is True else f"x[{key!r}]"
            raise InputError(
                f"y cannot start from {which}, which does not have its keys and shapes. Let "
                "initial_point give both alike, or name the entry of x with from_x."
            )
        return False

    def solve(self, x: Variable, batch: Any, seed: int) -> Adapted:
        y = self._start(x).repeat(len(episodes_of(batch)), 1)
        loss = _Loss(lambda _, y: self.each("lower", x, y, batch, seed), self.tally)
        with self.isolated(), isolation.twice_differentiable(recurrent=self.recurrent):
            for _ in range(self.unrolling.steps):
                local = Linearization(loss, y.detach()[:, :0], y, differentiable=True)
                y = local.y.sub(local.residual, alpha=self.unrolling.rate)
        return Adapted(y, y.detach().sum(1).isfinite(), local)

    def hypergradient(self, total: Tensor, at: Adapted, inputs: list[Tensor]) -> list[Tensor]:
        self.tally.count((1 + self.unrolling.steps) * len(at.y))
        return list(pull_back([total], [torch.ones_like(total)], inputs))


def episodes_with(unrolling: Unrolling | None, *arguments: Any) -> Episodes:
    """The implicit kind, unless there is an ``unrolling``."""
    if unrolling is None:
        return Episodes(*arguments)
    return UnrolledEpisodes(*arguments, unrolling=unrolling)


def advice(unrolling: Unrolling | None) -> str:
    """What to do about a y that was not found."""
    if unrolling is not None:
        return "Its steps overflowed, so check the episodes for NaN, and lower inner_rate."
    return (
        "Check the episodes for NaN, make lower smooth, and strengthen its ridge or proximal term. "
        "For a ReLU network, use EpisodicGMOBA(unrolled=True), which differentiates a few gradient "
        "steps as MAML does."
    )
