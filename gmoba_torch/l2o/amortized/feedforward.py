"""What the networks that map a context and a preference straight to x have in common.

A ``Feedforward`` network gives x in units of its spread over the family, and a prox then puts that
in X. As it needs no derivative of the problem, it can also be served as a ``FrontNetwork``: a plain
module, for export, compilation, ``vmap`` and autograd.

The units come from rough solves of a few members, the ``Pilot``s.
The network is not fitted to them.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import getitem
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map

from gmoba_torch.core.budget import Budget
from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.rows import Rows, mix
from gmoba_torch.derivatives.isolation import ONE_AT_A_TIME, autograd_enabled
from gmoba_torch.derivatives.layout import KeyPath, Layout, describe
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import first_start, random_rows
from gmoba_torch.derivatives.terms import NonsmoothTerms
from gmoba_torch.l2o.amortized.affine import AffineRepair
from gmoba_torch.l2o.amortized.base import Batch, LearntFront, with_constraint_adjoints
from gmoba_torch.l2o.amortized.repair import Repaired, repaired, unrepaired
from gmoba_torch.l2o.fallback import flat_entries
from gmoba_torch.l2o.unroll import Iterate, checked_steps
from gmoba_torch.lower import Guess, Response, lower_level
from gmoba_torch.lower.spectral import curvatures
from gmoba_torch.methods import AdaptiveGMOBA, Goal, State
from gmoba_torch.problem import BilevelProblem, Variable, require_problem

Entries = list[tuple[KeyPath, tuple[int, ...]]]


class FrontNetwork(nn.Module):
    """x [members, points, …] from contexts [members, …] and preferences [points, m].

    Args:
        network: a ``Feedforward``, which is copied.
        terms: the g_i and X whose prox ends the network.
        entries: the keys and shape of each tensor of a context, in the order in which the network
            takes them as one row; None if it takes the contexts as they are.
    """

    def __init__(self, network: Any, terms: NonsmoothTerms, entries: Entries | None) -> None:
        super().__init__()
        self.network, self.terms, self.entries = copy.deepcopy(network), terms, entries
        for unused in ("for_y", "shared", "per_layer"):
            if hasattr(self.network, unused):
                delattr(self.network, unused)

    def _rows(self, contexts: Any, preferences: Tensor) -> Tensor:
        assert self.entries is not None
        if not self.entries:  # a network for one problem, which reads no context
            return preferences.new_zeros(1 if contexts is None else contexts.shape[0], 0)
        parts = []
        for path, shape in self.entries:
            try:
                tensor = reduce(getitem, path, contexts)
            except (LookupError, TypeError):
                tensor = None
            if not isinstance(tensor, Tensor) or tensor.ndim < 1 or tensor.shape[1:] != shape:
                name = describe("contexts", path)
                raise InputError(f"{name} must be a tensor of shape {['members', *shape]}.")
            parts.append((tensor.flatten(1) if shape else tensor[:, None]).to(self.network.centre))
        return torch.cat(parts, 1)

    def forward(self, contexts: Any, preferences: Tensor) -> Variable:
        network = self.network
        if preferences.ndim != 2 or preferences.shape[1] != network.objectives:
            raise InputError(f"preferences must have the shape [points, {network.objectives}].")
        contexts = contexts if self.entries is None else self._rows(contexts, preferences)
        shares = preferences / preferences.sum(1, keepdim=True)
        members, points = tree_leaves(contexts)[0].shape[0], shares.shape[0]
        # torch's kernels treat a length of 1 apart, and an export would keep that for any length.
        if _is_free_and_one(members):
            contexts = tree_map(_with_spare_row, contexts)
        if _is_free_and_one(points):
            shares = _with_spare_row(shares)
        shares = shares.expand(tree_leaves(contexts)[0].shape[0], -1, -1)
        z = network.in_units(network.standard_x(contexts, shares), shares)
        x = network.placed(z.flatten(0, 1), self.terms).reshape(z.shape)
        if network.repair is not None:
            own = contexts[:, None].expand(-1, x.shape[1], -1).flatten(0, 1)
            x = network.kept_inside(x.flatten(0, 1), own, self.terms, fixed=True).reshape(z.shape)
        return network.layouts[0].unflatten(x[:members, :points])


def _is_free_and_one(length: Any) -> bool:
    """Whether an export leaves this length free, while its example has only one row."""
    if torch.compiler.is_dynamo_compiling() or not isinstance(length, torch.SymInt):
        return False
    return length.node.hint == 1


def _with_spare_row(rows: Tensor) -> Tensor:
    return torch.cat([rows, rows.select(0, 0)[None]])


@dataclass(frozen=True, eq=False)
class Output(Rows):
    """What the network gives, in the problem's units."""

    z: Tensor  # x before its prox, [points, nx]
    y: Tensor  # [points, ny]
    v: Tensor  # [points, m, ny]
    weights: Tensor  # the λ at which x is stationary, for objectives that each have the range 1
    standard: Tensor | None  # y, v and log λ as they left their perceptron, if one predicts them

    def iterate(self, x: Tensor) -> Iterate:
        """The input of the layers, which take one adjoint for the weighted objectives."""
        return Iterate(x, self.y, mix(self.weights, self.v), self.weights)


class Feedforward(LearntFront):
    """``for_x`` gives x in units of its spread over the family. ``layouts`` are the fixed ones."""

    kinds = ("amortized",)
    least_layers = 0

    for_x: nn.Module
    centre: Tensor  # of x, any y and v, and log λ, laid end to end
    scale: Tensor
    x_steps: Tensor  # of x's prox, [1, nx]

    def __init__(self, objectives: int, layers: int, layouts: tuple[Layout, ...]) -> None:
        super().__init__(objectives, layers, "amortized", (1.0, 1.0, 1.0))
        nx, ny = layouts[0].size, sum(layout.size for layout in layouts[1:])
        self.layouts, self.sizes = layouts, [nx, ny, objectives * ny, objectives]
        self.register_buffer("centre", torch.zeros(sum(self.sizes), dtype=torch.float64))
        self.register_buffer("scale", torch.ones_like(self.centre))
        self.register_buffer("x_steps", self.centre.new_ones(1, nx))
        self.repair: AffineRepair | None = None  # training adds it at its end, where one fits

    def standard_x(self, contexts: Any, preferences: Tensor) -> Tensor:
        """``for_x``'s output [members, points, nx], for preferences [members, points, m]."""
        raise NotImplementedError

    def weights_for_x(self) -> list[nn.Parameter]:
        """All but those for y and those of the layers."""
        parts = (part for name, part in self.named_children() if name != "for_y")
        return [weight for part in parts for weight in part.parameters()]

    def output(self, batch: Batch, preferences: Tensor) -> Output:
        """For preferences [members·points, m], in their dtype."""
        raise NotImplementedError

    def in_units(self, standard: Tensor, like: Tensor) -> Tensor:
        """The first so many outputs [..., size] in the problem's units and ``like``'s dtype."""
        size = standard.shape[-1]
        return (self.centre[:size] + self.scale[:size] * standard.to(self.scale)).to(like.dtype)

    def placed(self, z: Tensor, terms: NonsmoothTerms) -> Tensor:
        """The prox of z, which puts x in X and on the kinks of the g_i."""
        weights = self.centre[-self.objectives :].exp().to(z).expand(z.shape[0], -1)
        return terms.prox(z, weights, self.x_steps.to(z).expand(z.shape[0], -1))

    def kept_inside(
        self, x: Tensor, contexts: Tensor, terms: NonsmoothTerms, *, fixed: bool = False
    ) -> Tensor:
        """x after the affine ``repair``, for one context in each row."""
        assert self.repair is not None
        project = terms.project if terms.has_constraint else None
        return self.repair(x, contexts, self.x_steps, project, fixed=fixed)[0]

    def proposal(self, batch: Batch, preferences: Tensor) -> Guess:
        """The network's own numbered rows, for preferences [members·points, m]."""
        raise NotImplementedError

    def feasible_points(self, batch: Batch, preferences: Tensor) -> Repaired:
        oracle, guess = batch.oracle, self.proposal(batch, preferences)
        rows = unrepaired(oracle, guess.replace(v=with_constraint_adjoints(oracle, guess.v)))
        # The metric holds the squares of equally long moves in x's entries.
        return repaired(oracle, rows, self.x_steps.to(rows.x) / self.sizes[0] ** 0.5)

    def check_shapes(self, layouts: tuple[Layout, Layout]) -> None:
        for trained, given in zip(self.layouts, layouts, strict=False):
            if (trained.paths, trained.shapes) != (given.paths, given.shapes):
                raise InputError(
                    f"The problem has {_shapes(given)}, and training had {_shapes(trained)}. An "
                    "amortized initializer serves one size, so train one for this size."
                )

    def check_fits(self, oracle: Oracle) -> None:
        self.check_shapes((oracle.x_layout, oracle.y_layout))
        super().check_fits(oracle)

    def context_entries(self, problem: BilevelProblem) -> Entries | None:
        """As ``FrontNetwork`` takes them."""
        return None

    def as_module(self, problem: BilevelProblem, *, bare: bool = False) -> nn.Module:
        require_problem(problem)
        with ONE_AT_A_TIME, autograd_enabled():
            oracle, like, _ = first_start(problem, batching="loop")
        self.check_fits(oracle)
        self.require_own([problem])
        terms, reasons = oracle.terms, []
        if oracle.columns > oracle.m and self.repair is None:
            reasons.append(
                "training did not find upper_constraints affine in x and the context, so keeping "
                "them needs a repair that solves y"
            )
        if self.layers:
            reasons.append("its gMOBA layers differentiate the problem")
        if varying := self.scope is not None and self.scope.constants is None:
            reasons.append("the bounds or weights of X and the regularizers differ by member")
        elif terms.unexportable:
            reasons.append(f"the prox of {terms.unexportable[0]} is no plain tensor code")
        if reasons and not bare:
            raise InputError(
                f"This network cannot be one module, as {', and '.join(reasons)}. Call predict, or "
                "pass bare=True for the network without that, whose x may be infeasible."
            )
        if varying or terms.unexportable:
            terms = NonsmoothTerms(None, None, oracle.x_layout, oracle.m)
        module = FrontNetwork(self, terms, self.context_entries(problem))
        if bare:
            module.network.repair = None
        return module.to(like.device).eval()

    def details(self) -> dict[str, Any]:
        return super().details() | {"layouts": [layout.to_json() for layout in self.layouts]}


def _shapes(layout: Layout) -> str:
    pairs = zip(layout.paths, layout.shapes, strict=True)
    return " and ".join(f"{describe(layout.name, path)} of shape {shape}" for path, shape in pairs)


_STEPS = 40
_NO_TOLERANCE = 1e30  # a tolerance has units, so only the solver's relative test ends the pilot
_LEAST_SPREAD = 0.1  # of the median in an entry's tensor: a few points may agree by chance
_PLACES, _REACH = 24, 3.0  # how many are tried for plateaus, and how many spreads from the front
_CAUTION = (0.1, 0.8, 0.8)  # the layers' first (α, β, η), as shares of the pilot's stable ones


@dataclass(frozen=True)
class Pilot:
    points: Response  # the feasible ones, if there are any; their values have the g_i
    start_values: Tensor  # Φ [m] at the first start


def rough_front(oracle: Oracle, like: Tensor, seconds: float) -> Pilot:
    """The sound ones of 2m + 1 points, after a few steps of the default solver."""
    method, goal = AdaptiveGMOBA(), Goal(2 * oracle.m + 1, _NO_TOLERANCE, _STEPS)
    starts = State.at(oracle, *random_rows(oracle, like, goal.points, oracle.seed))
    state: Any = method.start(starts, goal)
    budget = Budget(_STEPS, seconds)
    while state.iteration < budget.steps and not method.finished(state) and budget.time_spent < 1:
        state = method.step(oracle.problem, state)
    end, first = method.outcome(state), Guess.cold(oracle, starts.flat_x, starts.flat_y)
    points = lower_level(oracle).respond(
        first.take(slice(1)).join([Guess.cold(oracle, end.x, end.y)])
    )
    points = points.replace(values=points.values + oracle.terms.values(points.x))
    start_values, points = points.values[0], points.take(slice(1, None))
    if not (sound := points.usable).any():
        raise InputError(
            "A member has no point with finite objectives and a convex, feasible lower level. "
            "Call solve on it to see the cause."
        )
    feasible = sound & points.feasible
    return Pilot(points.take(feasible if feasible.any() else sound), start_values)


def on_plateau(points: Response) -> Tensor:
    """The entries [points, nx] on which no objective and no upper constraint depends."""
    return flat_entries(points).all(1)


def off_plateau(network: Feedforward, oracle: Oracle, front: Response) -> Tensor:
    """Each entry's mean [nx] where something depends on it, over starts and places around a front.

    It is NaN if there is no such place, or if the lower level has no kinks to make plateaus.
    """
    if not oracle.has_kinks:
        return torch.full_like(front.x[0], torch.nan)
    count, spread = min(_PLACES, oracle.chunk), network.scale[: network.sizes[0]]
    near = front.guess.take(torch.arange(count, device=front.x.device) % len(front))
    noise = torch.randn(near.x.shape, generator=make_generator("plateaus")).to(near.x)
    near = near.replace(x=oracle.terms.project(near.x + _REACH * spread.to(noise) * noise))
    starts = near.replace(x=random_rows(oracle, near.x, count, "plateaus")[0])
    points = lower_level(oracle).respond(near.join([starts]))
    return points.x.where(~on_plateau(points) & points.usable[:, None], torch.nan).nanmean(0)


def _spread(rows: Tensor, layout: Layout) -> Tensor:
    """A positive scale for each entry of rows [points, size]."""
    parts = []
    for part in rows.split(layout.sizes, 1):
        spread, size = part.std(0, correction=0), float(part.abs().max()) if part.numel() else 0
        varying = spread[spread > 1e-5 * size]
        usual = varying.median() if len(varying) else _LEAST_SPREAD * size or 1.0
        parts.append(spread.clamp_min(_LEAST_SPREAD * usual))
    return torch.cat(parts)


def set_units(
    network: Feedforward, oracle: Oracle, fronts: Sequence[Response], steps: Any, positions: int = 1
) -> None:
    """Centre and scale the network's outputs. ``oracle`` is that of the first front.

    ``steps`` are the layers' (α, β, η), or None to have them estimated. Each run of so many
    ``positions`` in x shares its units, as it does the weights of convolutions.
    """

    def joined(name: str) -> Tensor:
        return torch.cat([getattr(front, name) for front in fronts]).cpu().double()

    outputs = [joined("x")]
    if "y" in network.fixed_shapes:
        outputs += [joined("y"), *joined("v").unbind(1)[: oracle.m]]
    layouts = [oracle.x_layout, *[oracle.y_layout] * (len(outputs) - 1)]
    for_x, *spreads = map(_spread, outputs, layouts)
    values = [front.values.cpu().double() for front in fronts]
    ranges = torch.stack([rows.amax(0) - rows.amin(0) for rows in values]).median(0).values
    if oracle.m == 1:  # the loss takes the slope for its range too
        ranges = (joined("gradients") * for_x).norm(dim=2).median(0).values
    weights = 1 / (oracle.m * ranges.where(ranges > 0, 1.0))
    centres = [rows.mean(0) for rows in outputs]
    if positions > 1:
        spread, centre = torch.std_mean(outputs[0].unflatten(1, (-1, positions)), (0, 2))
        for_x = spread.maximum(for_x.view(-1, positions).amin(1)).repeat_interleave(positions)
        centres[0] = centre.repeat_interleave(positions)
    network.centre = torch.cat([*centres, weights.log()])
    network.scale = torch.cat([for_x, *spreads, torch.ones_like(weights)])
    # A typical gradient then moves x by about its spread.
    network.x_steps = oracle.terms.fit_steps(math.sqrt(len(for_x)) * for_x.square()[None])
    if steps is not None:
        network.steps = checked_steps(steps)
    elif network.layers:
        point = fronts[0].guess
        curvature = curvatures(oracle, point, weights.to(point.x).expand(len(point), -1))
        alpha, beta = (float(step.min()) for step in curvature.steps(point.x))
        network.steps = torch.tensor([alpha, beta, beta]).double() * torch.tensor(_CAUTION)
