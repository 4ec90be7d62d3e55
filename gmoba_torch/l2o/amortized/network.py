"""The amortized kind: a network from a member's context and a preference straight to its solution.

``AmortizedInitializer`` is two perceptrons, one for x and one for y and the adjoints, any
``convolutions`` beside the first, and any gMOBA layers after them.
``CustomInitializer`` has the user's own architecture for x, and solves y.
"""

import copy
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu
from torch.utils._pytree import tree_map

from gmoba_torch.core.devices import as_user, make_generator, unseeded
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.rows import norm, ratio
from gmoba_torch.derivatives.attributes import outline
from gmoba_torch.derivatives.isolation import ONE_AT_A_TIME
from gmoba_torch.derivatives.layout import Layout, as_scalar, as_scalars, called, describe, leaves
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import one_start
from gmoba_torch.derivatives.terms import NonsmoothTerms
from gmoba_torch.fingerprint import fingerprint, same_problem
from gmoba_torch.l2o.amortized import context
from gmoba_torch.l2o.amortized.affine import AffineRepair
from gmoba_torch.l2o.amortized.base import Batch, attached_methods
from gmoba_torch.l2o.amortized.convolutions import Convolutions, Grid
from gmoba_torch.l2o.amortized.feedforward import Entries, Feedforward, Output
from gmoba_torch.l2o.fallback import Doubt, Prediction
from gmoba_torch.l2o.initializer import Details, L2OInitializer, Tensors
from gmoba_torch.l2o.stacking import Member, StackedTerms, numbered
from gmoba_torch.l2o.unroll import Iterate
from gmoba_torch.lower import Guess, lower_level
from gmoba_torch.problem import CONDITIONS, BilevelProblem, hook, placement

_DIRECT = 3.0  # the linear map learns so much faster, as it cannot overshoot into a flat region
_BIAS = 0.1  # the biases learn so much more slowly

# A tensor, or the outer product of shares [members, points, m] and features [members, count].
Part = Tensor | tuple[Tensor, Tensor]


class Perceptron(nn.Module):
    """Residual SiLU layers beside a linear map, in float32. Its first output is nearly 0.

    ``sizes`` are those of the layers' input, of the linear map's input, and of the output.
    """

    def __init__(self, sizes: tuple[int, int, int], width: int, depth: int, seed: object) -> None:
        super().__init__()
        generator, (inputs, direct, outputs) = make_generator("perceptron", seed), sizes
        shapes = [(width, inputs), *[(width, width)] * (depth - 1), (outputs, width + direct)]
        drawn = [torch.randn(shape, generator=generator, dtype=torch.float32) for shape in shapes]
        self.weights = nn.ParameterList([*drawn[:-1], 0.02 * drawn[-1]])
        self.biases = nn.ParameterList(weight.new_zeros(len(weight)) for weight in drawn)

    def hidden(self, inputs: Sequence[Tensor]) -> Tensor:
        """The last hidden layer. The input is given in parts, whose leading axes broadcast."""
        first, *middle, _ = self._layers()
        hidden = silu(_affine(inputs, *first))
        for layer in middle:
            hidden = hidden + silu(_affine([hidden], *layer))
        return hidden

    def read_out(self, hidden: Tensor, direct: Sequence[Part], size: int | None = None) -> Tensor:
        """The output, or its first ``size`` entries. ``direct`` is the linear map's input."""
        weight, bias = self._layers()[-1]
        return _affine([hidden, *direct], weight[:size], bias[:size], _DIRECT)

    def forward(self, inputs: Sequence[Tensor], direct: Sequence[Part]) -> Tensor:
        return self.read_out(self.hidden(inputs), direct)

    def _layers(self) -> list[tuple[Any, Any]]:
        # Indexing a ParameterList takes longer than a small layer does.
        weights, biases = (held._parameters.values() for held in (self.weights, self.biases))
        return list(zip(weights, biases, strict=True))


def _affine(parts: Sequence[Part], weight: Tensor, bias: Tensor, gain: float = 1.0) -> Tensor:
    """Divided by √inputs, so that one learning rate suits layers of any size.

    Each part meets its own columns, so what all points of a member share is multiplied only once.
    The parts after the first are multiplied by ``gain``.
    """
    total, start, factor = _BIAS * bias, 0, weight.shape[1] ** -0.5
    for number, part in enumerate(parts):
        if isinstance(part, Tensor):
            size = part.shape[-1]
            product = linear(part, weight[:, start : start + size])
        else:
            shares, features = part
            m, size = shares.shape[-1], shares.shape[-1] * features.shape[-1]
            blocks = weight[:, start : start + size].unflatten(1, (m, features.shape[-1]))
            product = shares @ (features @ blocks.permute(1, 2, 0)).transpose(0, 1)
        total, start = total.add(product, alpha=factor * (gain if number else 1)), start + size
    return total


WIDTH, DEPTH = 128, 3
_BESIDE = 0.1  # the perceptron's factor where there are convolutions, which learn far sooner
_ROWS_AT_ONCE = 1024  # whose activations stay in the cache
_GAIN = 4.0  # spreads a preference about as widely as a standardised entry


class AmortizedInitializer(Feedforward, kinds=("amortized",)):
    """Maps (context, preference) to x, y and v, which ``layers`` gMOBA steps then correct.

    Training makes it, with the sizes of its family's variables. If ``compact``, the perceptron for
    y reads the last hidden layer of that for x in place of x, which is linear in it and longer.
    """

    fixed_shapes = "xy"
    for_x: Perceptron
    _last_accepted: object = None

    def __init__(
        self,
        objectives: int,
        layers: int,
        layouts: tuple[Layout, ...],
        encoder: context.ContextEncoder,
        *,
        width: int,
        depth: int = DEPTH,
        compact: bool = False,
        grid: Grid | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(objectives, layers, layouts)
        self.encoder, self.shapes, nx = encoder, encoder.shapes, self.sizes[0]
        self.shape = {"width": width, "depth": depth, "compact": compact, "grid": grid}
        inputs, direct = encoder.features + 2 * objectives, (encoder.features + 1) * objectives
        # Two perceptrons, so that fitting y and v costs x no accuracy.
        self.for_x = Perceptron((inputs, direct, nx), width, depth, (seed, "x"))
        told = width if compact else nx
        sizes = inputs + told, direct + told, sum(self.sizes[1:])
        self.for_y = Perceptron(sizes, width, depth, (seed, "y"))
        self.convolutions = grid and Convolutions(self.shapes, grid, 2 * objectives, nx, seed)
        self.problem = ""  # the fingerprint of the one problem, if there is no context

    @classmethod
    def contexts(cls, problems: Sequence[BilevelProblem], shapes: context.Shapes) -> Sequence[Any]:
        return context.read_contexts(problems, shapes).unbind()

    def context_doubts(self, members: Sequence[Member]) -> dict[int, Doubt]:
        return self.encoder.doubts(torch.stack([member.context for member in members]))

    def is_for(self, problem: BilevelProblem) -> bool:
        if self.scope is None or self.scope.probe is None:  # as in a file of version 4
            return not self.problem or same_problem(self.problem, fingerprint(problem))
        # A probe takes longer than a prediction, so it is spared while the values stay the same.
        now = self.scope, self._values_near_front(problem)
        if now[1] and now == self._last_accepted:
            return True
        if accepted := super().is_for(problem):
            self._last_accepted = now
        return accepted

    def _values_near_front(self, problem: BilevelProblem) -> list[float]:
        """Both levels at one place; none if they do not say all about the problem, or fail."""
        if not self.is_pure or any(hook(problem, name) for name in CONDITIONS):
            return []
        with suppress(Exception), torch.no_grad():  # the place may be outside their domain
            (nx, ny, *_), like = self.sizes, placement(problem, [])
            x, y = self.centre[:nx].to(like), (self.centre + self.scale)[nx : nx + ny].to(like)
            at = self.layouts[0].unflatten(x.clone()), self.layouts[1].unflatten(y)
            upper, lower = (called(as_user(level, *at)) for level in (problem.upper, problem.lower))
            return torch.stack([*as_scalars(upper, x), as_scalar(lower, x)]).tolist()
        return []

    def context_entries(self, problem: BilevelProblem) -> Entries:
        context.read_contexts([problem], self.shapes)
        paths = {
            describe("context()", p): p
            for p, _ in leaves(context.context_tree(problem), "context()")
        }
        return [(paths[name], shape) for name, shape in self.shapes.items()]

    def _inputs(self, contexts: Tensor, preferences: Tensor) -> tuple[list[Tensor], list[Part]]:
        """Those of the layers and of the linear map, for preferences [members, points, m]."""
        shares = preferences.to(self.for_x.biases[0])
        features = self.encoder(contexts).to(shares)
        centred = _GAIN * (shares - 1 / self.objectives)
        # The root resolves the front's boundary, where an objective stops counting. Its slope at 0
        # is taken as 0.
        roots = shares.where(shares > 0, 1.0).sqrt() * (shares > 0)
        # Each end of the front has its own linear function of the context.
        return [features[:, None], torch.cat([centred, roots], 2)], [(shares, features), centred]

    def standard_x(self, contexts: Tensor, preferences: Tensor) -> Tensor:
        return self._for_x(contexts, *self._inputs(contexts, preferences))[0]

    def _for_x(
        self, contexts: Tensor, inputs: list[Tensor], direct: list[Part]
    ) -> tuple[Tensor, Tensor]:
        """x, and the perceptron's last hidden layer."""
        x = self.for_x.read_out(hidden := self.for_x.hidden(inputs), direct)
        if self.convolutions:
            x = _BESIDE * x + self.convolutions(contexts, inputs[-1])
        return x, hidden

    def _standard(
        self, contexts: Tensor, preferences: Tensor, size: int | None = None
    ) -> tuple[Tensor, Tensor]:
        """Both perceptrons' outputs [members·points, …]; of the second, the first ``size``."""
        inputs, direct = self._inputs(contexts, preferences.unflatten(0, (len(contexts), -1)))
        for_x, hidden = self._for_x(contexts, inputs, direct)
        told = (hidden if self.shape["compact"] else for_x).detach()
        inputs[-1], direct[-1] = (torch.cat([part, told], 2) for part in (inputs[-1], direct[-1]))  # type: ignore[list-item]
        for_y = self.for_y.read_out(self.for_y.hidden(inputs), direct, size)
        return for_x.flatten(0, 1), for_y.flatten(0, 1)

    def output(self, batch: Batch, preferences: Tensor) -> Output:
        for_x, standard = self._standard(batch.contexts, preferences)
        joined = self.in_units(torch.cat([for_x, standard], 1), preferences)
        z, y, v, logs = joined.to(preferences).split(self.sizes, 1)
        return Output(z, y, v.unflatten(1, (self.objectives, -1)), logs.exp(), standard)

    def proposal(self, batch: Batch, preferences: Tensor) -> Guess:
        with torch.no_grad():
            output = self.output(batch, preferences)
            start = output.iterate(self.placed(numbered(output.z, len(batch)), batch.oracle.terms))
            start = self._within_affine(start, batch)
        end = self.unroll(batch.oracle, start)
        # The least change of the adjoints that gives their weighted sum the layers' change.
        shares = ratio(output.weights, norm(output.weights)[:, None].square())
        return Guess(end.x, end.y, output.v + shares[..., None] * (end.v - start.v)[:, None])

    def _within_affine(self, rows: Iterate, batch: Batch) -> Iterate:
        if self.repair is None:
            return rows
        contexts = batch.contexts.repeat_interleave(len(rows) // len(batch), 0)
        x = self.kept_inside(rows.x[:, :-1], contexts, batch.oracle.terms.of(0))
        y = self.repair.y(x, contexts) if self.repair.gives_y else rows.y
        return rows.replace(x=numbered(x, len(batch)), y=y)

    def _predictions(self, problems: Sequence[BilevelProblem], preferences: Tensor) -> Prediction:
        """With no layer, no lower term and only affine constraints, no oracle is needed."""
        groups: dict[Hashable, list[BilevelProblem]] = {}
        for problem in problems:
            groups.setdefault((outline(problem), attached_methods(problem)), []).append(problem)
        repair = self.repair if self.repair and self.repair.gives_y and self.is_pure else None
        needs = {name for own in groups.values() for name in CONDITIONS if hook(own[0], name)}
        if self.layers or needs != ({"upper_constraints"} if repair else set()):
            return super()._predictions(problems, preferences)
        contexts, (nx, ny, _, m) = context.read_contexts(problems, self.shapes), self.sizes
        for group in groups.values():
            layouts, like = self._checked_start(group[0])
            self.check_members(group)
            self.require_own(group)
        first, wanted, each = problems[0], preferences.to(like), len(preferences)
        terms = NonsmoothTerms(first.regularizers, first.constraint, layouts[0], m)
        shared = len(problems) == 1 or (self.scope is not None and self.scope.constants is not None)
        x, y = (like.new_empty(len(problems), each, size) for size in (nx, ny))
        with torch.no_grad(), torch.autocast(self.centre.device.type, enabled=False):
            for start in range(0, len(problems), count := max(_ROWS_AT_ONCE // each, 1)):
                part = slice(start, start + count)
                own = contexts[part]
                standard = self._standard(own, wanted.repeat(len(own), 1), 0 if repair else ny)
                z, rows = self.in_units(torch.cat(standard, 1), like).to(like).tensor_split([nx], 1)
                if shared:
                    z = self.placed(z, terms)
                else:
                    z = self.placed(numbered(z, len(own)), StackedTerms(terms, problems[part]))
                if repair:
                    z = self.kept_inside(z, own := own.repeat_interleave(each, 0), terms)
                    rows = repair.y(z, own)
                x[part], y[part] = (t.unflatten(0, (-1, each)) for t in (z[:, :nx], rows))
            sound = repair.confirmed(problems, layouts, x, y) if repair else None
        doubts = self.encoder.doubts(contexts)
        if sound is not None and (others := (~sound).nonzero()[:, 0].tolist()):
            general = super()._predictions([problems[k] for k in others], preferences)
            x[others], y[others] = general.x, general.y
            doubts = {others[k]: doubt for k, doubt in general.doubts.items()} | doubts
        return Prediction(layouts, x, y, doubts)

    def _checked_start(self, problem: BilevelProblem) -> tuple[tuple[Layout, Layout], Tensor]:
        """The layouts and a row of x, if the problem has the trained shapes and objectives."""
        with unseeded() if self.is_pure else ONE_AT_A_TIME, torch.inference_mode(False):
            layouts, x, y = one_start(problem, 0)
            self.check_shapes(layouts)
            if self.is_pure and problem.upper_loader is None:
                point = layouts[0].unflatten(x[0]), layouts[1].unflatten(y[0])
                self.check_objectives(len(as_scalars(called(as_user(problem.upper, *point)), x)))
            elif self.scope is not None:
                with ONE_AT_A_TIME:
                    self.check_objectives(Oracle(problem, layouts, x, y).m)
        return layouts, x

    def details(self) -> dict[str, Any]:
        sizes = {"context": self.shapes, "shape": self.shape, "problem": self.problem}
        repair = self.repair and {"sizes": self.repair.sizes, "rounds": self.repair.rounds}
        return super().details() | sizes | {"repair": repair}

    @classmethod
    def blank(cls, tensors: Tensors, details: Details, network: Any) -> L2OInitializer:
        m, (x, *y) = details["objectives"], map(Layout.from_json, "xy", details["layouts"])
        if network is not None:
            return CustomInitializer(m, x, network)
        shapes = {name: tuple(shape) for name, shape in details["context"].items()}
        encoder = context.ContextEncoder(shapes, len(tensors["encoder.variances"]))
        initializer = cls(m, details["layers"], (x, *y), encoder, **details["shape"])
        initializer.problem = details["problem"]
        initializer.repair = AffineRepair(**details["repair"]) if details.get("repair") else None
        return initializer


SIGNATURE = (
    "network(contexts, preferences) gets context() with a leading members axis, and preferences "
    "[members, points, m]. It must give [members, points, entries of x]."
)


class CustomInitializer(Feedforward):
    """A copy of ``network`` gives x. No network predicts y, whose size may vary: it is solved."""

    fixed_shapes = "x"

    def __init__(self, objectives: int, x_layout: Layout, network: nn.Module) -> None:
        super().__init__(objectives, 0, (x_layout,))
        self.for_x = copy.deepcopy(network)

    @classmethod
    def contexts(cls, problems: Sequence[BilevelProblem], shapes: context.Shapes) -> Sequence[Any]:
        for problem in problems:
            context.read_contexts([problem], context.context_shapes(problem))  # which refuses NaN
        return list(map(context.context_tree, problems))

    def context_doubts(self, members: Sequence[Member]) -> dict[int, Doubt]:
        ranges = self.scope.ranges if self.scope and not self.centre.is_meta else {}
        doubts = (context.range_doubt(ranges, member.context) for member in members if ranges)
        return {k: doubt for k, doubt in enumerate(doubts) if doubt}

    def standard_x(self, contexts: Any, preferences: Tensor) -> Tensor:
        like = next(self.for_x.parameters())
        moved = tree_map(lambda t: t.to(like if t.is_floating_point() else like.device), contexts)
        x = self.for_x(moved, preferences.to(like))
        shape = [*preferences.shape[:2], self.sizes[0]]
        if not isinstance(x, Tensor) or list(x.flatten(min(2, x.ndim - 1)).shape) != shape:
            given = list(x.shape) if isinstance(x, Tensor) else type(x).__name__
            raise InputError(f"network gave {given}, not {shape}. {SIGNATURE}")
        return x.flatten(2)

    def output(self, batch: Batch, preferences: Tensor) -> Output:
        standard = self.standard_x(batch.contexts, preferences.unflatten(0, (len(batch), -1)))
        z = self.in_units(standard.flatten(0, 1), preferences).to(preferences)
        start = batch.starts(len(z))
        return Output(z, start.y, start.v, preferences, None)

    def proposal(self, batch: Batch, preferences: Tensor) -> Guess:
        oracle = batch.oracle
        with torch.no_grad():
            output = self.output(batch, preferences)
            x = self.placed(numbered(output.z, len(batch)), oracle.terms)
        repaired_later = oracle.columns > oracle.m  # the repair solves y
        y = output.y if repaired_later else lower_level(oracle).solve(x, output.y).y
        return Guess(x, y, output.v)

    def details(self) -> dict[str, Any]:
        return super().details() | {"network": type(self.for_x).__qualname__}
