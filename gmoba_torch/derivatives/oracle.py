"""A problem on flat rows: the only thing that a method sees."""

import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from gmoba_torch.core.budget import UNLIMITED, Tally
from gmoba_torch.core.devices import as_user, derive_seed, random_state, seeded
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.generators import generators_of
from gmoba_torch.derivatives import isolation, layout
from gmoba_torch.derivatives.gradient_check import GradientCheck
from gmoba_torch.derivatives.isolation import off_singularities
from gmoba_torch.derivatives.linearization import Linearization
from gmoba_torch.derivatives.minibatches import BatchStream, episodes_of
from gmoba_torch.derivatives.rewriting import ProductRewriter, Replay
from gmoba_torch.derivatives.terms import LowerTerm, NonsmoothTerms
from gmoba_torch.problem import (
    CONDITIONS,
    BilevelProblem,
    episode_loader,
    hook,
    maximized,
    objective_names,
)

FEWEST_TO_BATCH = 3  # below this, vmap's own overhead exceeds a loop's


@dataclass
class Plan:
    """How points are batched: ``mode`` is "vmap" or "loop"."""

    mode: str
    rewrite: bool = False
    rewriting_helped: bool = False
    stacked: bool = False  # the problem has products with stacked matrices
    graph_bytes: int = 0  # what autograd saves for each point
    data_bytes: int = 0  # and what it saves once for all
    most_points: int = sys.maxsize
    batchable: bool = True  # unless vmap has failed on the problem, or a loop was asked for
    replay: Replay | None = None

    @property
    def name(self) -> str:
        """The value of ``batching`` that pins this plan."""
        return self.mode if self.replay is None else "traced"

    def batches(self, points: int) -> bool:
        # Without the rewriter, even one point can copy a large stacked matrix.
        return self.mode == "vmap" and (points >= FEWEST_TO_BATCH or self.stacked)

    def note(self, rewriter: ProductRewriter | None) -> None:
        if rewriter is not None:
            self.rewriting_helped |= rewriter.helped
            self.stacked |= rewriter.met_stack


class Oracle:
    """Values and derivatives of a problem for x of shape [points, nx] and y [points, ny].

    Attributes:
        m: the number of objectives.
        columns: m, and the number of upper constraints.
        terms: the g_i and X.
        streams, episodes: the batches of the problem's loaders.
        conditions: the problem's hooks for a lower term and for constraints, by name.
        equation: whether ``lower_equation`` gives G, so that there is no loss f.
        start: one row each of x and y, at which the problem can be examined.
        solver: the ``Solver`` of this solve, once ``lower_level`` has chosen it.
        may_be_singular: whether f has an operation that lacks a second derivative somewhere.
        plan: how points are batched.
        chunk: how many points to differentiate at once.
        generators: the random generators that the problem keeps, beside the global ones.
        check: what a run has seen of missing gradients.
        written_buffers: the buffers that a level writes to, such as batch norm's.
    """

    def __init__(
        self,
        problem: BilevelProblem,
        layouts: tuple[layout.Layout, layout.Layout],
        x: Tensor,
        y: Tensor,
        *,
        seed: int = 0,
        mode: str = "auto",
    ) -> None:
        isolation.leave_inference_mode(problem)
        self.problem, self.seed, self.requested_mode = problem, seed, mode
        self.x_layout, self.y_layout = layouts
        self.tally = Tally()
        self.start = x[:1].detach(), y[:1].detach()
        self.solver: Any = None
        self.streams = {
            level: BatchStream(
                loader, derive_seed(seed, level), x.new_zeros(0), problem.measure_batches
            )
            for level, loader in (("upper", problem.upper_loader), ("lower", problem.lower_loader))
            if loader is not None
        }
        self.episodes: BatchStream | None = None
        if (loader := episode_loader(problem)) is not None:
            like, size = x.new_zeros(0), problem.measure_batches
            self.episodes = BatchStream(loader, derive_seed(seed, "episodes"), like, size)
        self._draw: int | None = None
        self._recurrent = any(isinstance(part, nn.RNNBase) for part in problem.modules())
        self.conditions = {name: found for name in CONDITIONS if (found := hook(problem, name))}
        self.equation = self.conditions.pop("lower_equation", None) is not None
        self.maximized: list[bool] = []
        self._lower = "lower_equation" if self.equation else "lower"
        owners = (problem.upper, getattr(problem, self._lower))
        self.generators = list({id(g): g for own in owners for g in generators_of(own)}.values())
        self._undefined: list[list[bool]] = []
        self.may_be_singular = False
        self._extents = [
            layout.Extent.assumed(x.detach())
        ]  # a list, which views of this oracle share
        self._inspect(x[0].detach(), y[0].detach())
        self.terms = NonsmoothTerms(problem.regularizers, problem.constraint, self.x_layout, self.m)
        self.maximized = maximized(problem, self.m)
        regularized = [i for i, term in enumerate(problem.regularizers or []) if term is not None]
        self.check = GradientCheck(objective_names(problem, self.m), self.x_layout, regularized)
        self.lower_term: LowerTerm | None = None
        if make := self.conditions.get("lower_term"):
            first_x = self.terms.project(self.start[0])[0]
            self.lower_term = LowerTerm(make, *layouts, first_x, y[0].detach())
        self.lower_solver = hook(problem, "lower_solver")
        if self.episodes is None and hook(problem, "upper_optimizer"):
            raise InputError(
                "upper_optimizer trains x on episodes, and this problem has none, so it would not "
                "be used. Remove it, or pass episodes= to BilevelProblem."
            )
        self.plan, self.chunk = Plan("loop"), 1

    def __getstate__(self) -> dict[str, Any]:
        # A copied or pickled state gets a new oracle at its next step.
        kept = "x_layout", "y_layout", "seed", "requested_mode"
        return {name: vars(self)[name] for name in kept} | {"problem": None}

    def _inspect(self, x: Tensor, y: Tensor) -> None:
        """Call both levels once: check their shapes, and find their side effects."""
        self.is_random = False
        self.written_buffers: list[isolation.BufferSlot] = []
        with (
            seeded(self.seed, x.device, self.generators),
            isolation.scratch_buffers(isolation.buffer_slots(self.problem)) as written,
            self.differentiating(),
        ):
            before = random_state(x.device, self.generators)
            sampled = self.drawing(0) if self.streams else self
            levels = "upper", "lower", *(n for n in self.conditions if n != "lower_term")
            self._shapes = {n: [t.shape for t in sampled.one_point(n, None)(x, y)] for n in levels}
            counts = {name: self._shapes[name][0][0] for name in levels[2:]}
            self.m = len(self._shapes["upper"])
            self.columns = self.m + counts.get("upper_constraints", 0)
            self.lower_limits = counts.get("lower_constraints", 0)
            self.is_random = before != random_state(x.device, self.generators)
        self.written_buffers = written

    def skip_undefined_batches(self, x: Tensor, y: Tensor) -> None:
        """Leave each batch of the fixed sample out of an objective that it alone makes NaN, as a
        mean over no rows does. x and y are one point."""
        if "upper" in self.streams and not x.is_meta:
            calls = (self.one_point("upper", None, b) for b in self.streams["upper"].sample())
            with self.differentiating():
                rows = [torch.stack(self._isolated(call, "upper", x, y)) for call in calls]
            lost = ~torch.stack(rows).isfinite()
            lost &= ~lost.all(0)
            self.check.note_skipped(lost.any(0))
            self._undefined = lost.tolist() if lost.any() else []

    @property
    def extent(self) -> layout.Extent:
        """x's typical place and moves; only assumed until they are set."""
        return self._extents[-1]

    @extent.setter
    def extent(self, measured: layout.Extent) -> None:
        self._extents.append(measured)

    @property
    def knows_extent(self) -> bool:
        return len(self._extents) > 1

    @property
    def has_side_effects(self) -> bool:
        return self.is_random or bool(self.written_buffers)

    def drawing(self, number: int) -> "Oracle":
        """This oracle on minibatch and dropout draw ``number``, in place of the fixed sample."""
        if not (self.streams or self.is_random):
            return self
        return self._view(_draw=number)

    def reseeded(self, name: str) -> "Oracle":
        """This oracle with other random numbers and other batches at the lower level."""
        seed, streams = derive_seed(self.seed, name), dict(self.streams)
        if (old := streams.get("lower")) is not None:
            streams["lower"] = BatchStream(old.loader, seed, old.like, old.sample_size)
        return self._view(seed=seed, streams=streams)

    def aside(self) -> "Oracle":
        """This oracle for set-up work, which keeps to the time but leaves no trace on the run."""
        return self._view(tally=self.tally.uncounted(), solver=self.solver and self.solver.fresh())

    def _view(self, **changes: Any) -> "Oracle":
        view = object.__new__(Oracle)  # copy.copy would go through __getstate__
        vars(view).update(vars(self), **changes)
        return view

    def members_of(self, x: Tensor) -> Tensor | None:
        """Where it stacks several problems, the number [points] of each row's own."""
        return None

    def describe_sample(self) -> str:
        """What values and derivatives are measured on."""
        parts = [
            f"{level} level: {stream.describe_sample()}" for level, stream in self.streams.items()
        ]
        if self.episodes is not None:
            parts.append(f"episodes: {self.episodes.describe_sample()}")
        if self.is_random:
            parts.append("one fixed draw of the problem's random numbers")
        return "; ".join(parts) or "the full problem"

    def at(self, x: Tensor, y: Tensor, *, differentiable: bool = False) -> Linearization:
        """Derivatives at these rows. With ``differentiable``, autograd can go through them."""
        return Linearization(self, x, y, differentiable=differentiable)

    def single_loop(self, x: Tensor, y: Tensor, v: Tensor) -> tuple[Tensor, ...]:
        """All that a gMOBA step needs: ``directions(v)``, ∇_y f and the objectives."""
        if self.plan.replay is None:
            return self._single_loop(x, y, v)
        self.tally.count((1 + 2 * self.m) * len(x))
        counted = self.tally.evaluations
        with self.tally.within(UNLIMITED):
            results = self.plan.replay(self._single_loop, x, y, v)
        self.tally.evaluations = counted
        return results

    def _single_loop(self, x: Tensor, y: Tensor, v: Tensor) -> tuple[Tensor, ...]:
        local = self.at(x, y)
        return *local.directions(v), local.lower_gradient, local.objectives

    def upper(self, x: Tensor, y: Tensor) -> list[Tensor]:
        """F_1..F_m, each of shape [points]."""
        return self.on_rows("upper", x, y)

    def objectives(self, x: Tensor, y: Tensor) -> Tensor:
        """F_i + g_i at this y, [points, m]. It takes no derivative."""
        chunks = zip(x.split(self.chunk), y.split(self.chunk), strict=True)
        values = torch.cat([torch.stack(self.upper(*rows), 1).detach() for rows in chunks])
        return values + self.terms.values(x)

    def lower(self, x: Tensor, y: Tensor) -> Tensor:
        """f, of shape [points]; or an equation's G, of shape [points, ny]."""
        value = self.on_rows("lower", x, y)[0]
        if self.may_be_singular and (nearby := off_singularities(value, y)) is not None:
            return self.on_rows("lower", x, nearby)[0]
        return value

    def minimised(self, values: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        """The problem's objectives, negated where more is better."""
        if not any(self.maximized):
            return values
        return tuple(-v if more else v for v, more in zip(values, self.maximized, strict=True))

    def constraints(self, name: str, x: Tensor, y: Tensor) -> Tensor:
        """The values of ``lower_constraints`` or ``upper_constraints``, [points, count]."""
        return self.on_rows(name, x, y)[0] if name in self.conditions else x.detach()[:, :0]

    @property
    def needs(self) -> list[str]:
        """The problem's optional methods that plain gradient steps on y cannot follow."""
        return [*["lower_equation"] * self.equation, *self.conditions]

    @property
    def has_kinks(self) -> bool:
        """Whether y*(x) is only piecewise smooth."""
        return self.lower_limits > 0 or "lower_term" in self.conditions

    def differentiating(self) -> AbstractContextManager[None]:
        """The setting in which the problem's functions run."""
        return isolation.twice_differentiable(recurrent=self._recurrent)

    def on_rows(self, level: str, x: Tensor, y: Tensor) -> list[Tensor]:
        """The results of one of the problem's methods, each with a leading points axis."""
        with self.differentiating():
            if self.plan.batches(len(x)):
                rewriter = ProductRewriter() if self.plan.rewrite else None
                with suppress(torch.linalg.LinAlgError):  # the loop finds the points at fault
                    results = torch.vmap(self.one_point(level, rewriter))(x, y)
                    self.plan.note(rewriter)
                    return list(results)
            function = self.one_point(level, None)
            if len(x) == 1:  # these views cost less than a stack, also in each backward pass
                alone = self._or_nan(function, level, x.squeeze(0), y.squeeze(0))
                return [result.unsqueeze(0) for result in alone]
            rows = [self._or_nan(function, level, *point) for point in zip(x, y, strict=True)]
            return [torch.stack(column) for column in zip(*rows, strict=True)]

    def _or_nan(self, function: Callable[..., Any], level: str, x: Tensor, y: Tensor) -> Any:
        """A factorization that fails at a trial counts as NaN, from which a step backs off."""
        try:
            return self._isolated(function, level, x, y)
        except torch.linalg.LinAlgError:
            return [x.new_full(shape, torch.nan) for shape in self._shapes[level]]

    def _isolated(self, function: Callable[..., Any], level: str, x: Tensor, y: Tensor) -> Any:
        if not self.has_side_effects:
            return function(x, y)
        seed = derive_seed(self.seed, level, self._draw)
        with (
            seeded(seed, x.device, self.generators),
            isolation.scratch_buffers(self.written_buffers),
        ):
            return function(x, y)

    def one_point(
        self, level: str, rewriter: ProductRewriter | None, only: tuple[float, Any] | None = None
    ) -> Callable[[Tensor, Tensor], tuple[Tensor, ...]]:
        batches: Sequence[tuple[float, Any]] = []
        undefined = self._undefined if level == "upper" and self._draw is None else []
        if only is not None:
            batches, undefined = [only], []
        elif level in self.streams:
            stream = self.streams[level]
            batches = stream.sample() if self._draw is None else [(1.0, stream.batch(self._draw))]
        elif self.episodes is not None:  # one episode, to check the problem on
            batches = [(1.0, episodes_of(self.episodes.sample()[0][1])[0])]

        def call(x: Tensor, y: Tensor, *batch: Any) -> tuple[Tensor, ...]:
            self.tally.count()
            variables = self.x_layout.unflatten(x), self.y_layout.unflatten(y)
            if level in self.conditions:
                return (
                    layout.as_inequalities(as_user(self.conditions[level], *variables), x, level),
                )
            function = (
                self.problem.upper if level == "upper" else getattr(self.problem, self._lower)
            )
            with rewriter or nullcontext():
                result = layout.called(as_user(function, *variables, *batch))
            result = result if rewriter is None else rewriter.unstack(result)
            if level == "upper":
                return self.minimised(layout.as_scalars(result, x))
            return ((self.y_layout.residual if self.equation else layout.as_scalar)(result, x),)

        def average(x: Tensor, y: Tensor) -> tuple[Tensor, ...]:
            shares = [[share * value for value in call(x, y, batch)] for share, batch in batches]
            columns = list(zip(*shares, strict=True))
            for i, lost in enumerate(zip(*undefined, strict=True)):
                kept = [k for k, gone in enumerate(lost) if not gone]
                columns[i] = tuple(columns[i][k] / sum(batches[j][0] for j in kept) for k in kept)
            return tuple(sum(column[1:], column[0]) for column in columns)

        return average if batches else call
