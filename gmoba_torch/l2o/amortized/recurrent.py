"""The recurrent kind: unrolled layers that read hypergradients, for members of any size.

One gated cell is applied to every entry of x (Andrychowicz et al., 2016). It reads that entry's
hypergradients, last move and quasi-Newton step, the row's place on the front, and the mean state of
all entries. It gives a factor on that step, a momentum and a shift.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from gmoba_torch.core.rows import choose_rows, dot, mix, norm, ratio
from gmoba_torch.derivatives.layout import describe
from gmoba_torch.l2o.amortized.base import Batch, LearntFront
from gmoba_torch.l2o.amortized.loss import (
    Placement,
    balanced,
    clipped,
    extreme_preferences,
    respond,
)
from gmoba_torch.l2o.amortized.network import Perceptron
from gmoba_torch.l2o.amortized.repair import Repaired, repaired
from gmoba_torch.l2o.initializer import Details, Tensors
from gmoba_torch.lower import Guess, Response
from gmoba_torch.methods.adaptive.curvature import InverseHessian

_STATE, _WIDTH, _DEPTH = 16, 48, 2
_SOFTNESS = 0.5  # a few steps cannot hit a target, so reaching the front matters more
_REDUCTION = 0.3  # of the errors of y and v, in each layer
_FIRST_STEP = 0.5  # of the usual way to the front, before any curvature is known
_SHORT_STEP = 0.05  # likewise, for finding what holds an entry
_FLOOR = 0.3  # of the median promise, so that a row that has arrived adds no noise
_GROWTH = 2.0  # a proposed step is at most so many times the longest move so far
_LEAST_RANGE = 1e-3  # of the fall from the start, for objectives that do not conflict
_UNFINISHED = 1 / 3  # of the front's range: an end that could still gain so much was not reached


class RecurrentInitializer(LearntFront, kinds=("recurrent",)):
    """``layers`` learnt steps from the problem's own start. Training makes it.

    Attributes:
        units: for each tensor of x, how far its entries lay from the start on the pilots' fronts.
    """

    reads_context = False
    cannot_follow = ("lower_optimizer", "upper_constraints")

    def __init__(
        self, objectives: int, layers: int, units: Mapping[str, float], *, seed: int = 0
    ) -> None:
        super().__init__(objectives, layers, "recurrent", (1.0, 1.0, 1.0))
        self.units, features = dict(units), 4 * objectives + 11
        sizes = features + 2 * _STATE, features, 2 * _STATE + 3
        self.cell = Perceptron(sizes, _WIDTH, _DEPTH, (seed, "cell"))

    def _unit(self, batch: Batch, like: Tensor) -> Tensor:
        """[1, nx]. A tensor that training never had gets the mean of the others' units."""
        layout = batch.oracle.x_layout
        usual = sum(self.units.values()) / len(self.units)
        parts = [
            like.new_full((1, size), self.units.get(describe("x", path), usual))
            for path, size in zip(layout.paths, layout.sizes, strict=True)
        ]
        return batch.oracle.terms.fit_steps(torch.cat(parts, 1))

    def _layers(self, batch: Batch, preferences: Tensor, *, differentiable: bool) -> list["_Step"]:
        """Each layer's step. Each member's rows begin with the extreme preferences."""
        rows = batch.starts(len(preferences))
        terms, unit = batch.oracle.terms, self._unit(batch, rows.x)
        state = self.cell.biases[0].new_zeros(len(rows), unit.shape[1], _STATE)
        seen, taken = list[_Gradients](), list[_Step]()
        for layer in range(self.layers):
            each = 1 if layer else len(rows) // len(batch)  # a member's rows all start alike
            response = respond(batch.oracle, rows.take(slice(None, None, each)), _REDUCTION)
            response = response if layer else response.take(torch.arange(len(rows)) // each)
            seen.append(now := _Gradients.at(batch, response, preferences, unit))
            proposed, move = _quasi_newton_step(seen), now.x - seen[max(layer - 1, 0)].x
            length, features = _root_mean_square(proposed), _features(seen, proposed, move)
            with torch.set_grad_enabled(differentiable):
                state, (shift, factor, momentum) = self._cell(features, state)
                step = factor.clamp_max(3).exp() * proposed + shift * length + momentum * move
            # A row that has left the lower level's domain goes half the way back.
            step = choose_rows(response.usable, step, -move / 2)
            steps = unit.square() * ratio(length, now.size)
            x = terms.prox(response.x + pad(unit * step, (0, 1)), now.weights, steps)
            rows = response.guess.where(response.usable, rows).replace(x=x)
            taken.append(_Step(now, rows, length))
        return taken

    def _cell(self, features: Tensor, state: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        """The next state [rows, nx, size], and three numbers for each entry's step."""
        finite = features.to(state).nan_to_num(0, 0, 0)
        inputs = torch.cat([finite, state, state.mean(1, True).expand_as(state)], 2)
        gate, news, choices = self.cell([inputs], [finite]).split([_STATE, _STATE, 3], 2)
        return state.lerp(news.tanh(), gate.sigmoid()), choices.to(features).unbind(2)

    def loss(self, batch: Batch, preferences: Tensor) -> tuple[Tensor, Tensor]:
        """A sum over the rows to call ``backward`` on, and the length of each one's last slope.

        Each layer descends the Chebyshev function at its own output, in units of the fall that its
        quasi-Newton step promised. So the last digits count like the first. The hypergradients
        count as given, and training needs no third derivative.
        """
        taken = self._layers(batch, preferences, differentiable=True)
        end, unit = taken[-1].after, self._unit(batch, taken[-1].after.x)
        last = _Gradients.at(batch, respond(batch.oracle, end, _REDUCTION), preferences, unit)
        loss = unit.new_zeros(())
        for step, then in zip(taken, [*(later.before for later in taken[1:]), last], strict=True):
            promised = step.before.size * step.length
            promised = promised + _FLOOR * promised.median()
            slope = ratio(then.slope, promised)
            gradient = balanced(slope, then.usable, len(batch), self.objectives)
            loss = loss + (gradient * step.after.x[:, :-1] / unit).mean(1).sum()
        return loss, norm(clipped(last.slope, last.usable))

    def feasible_points(self, batch: Batch, preferences: Tensor) -> Repaired:
        extremes = extreme_preferences(self.objectives).to(preferences).expand(len(batch), -1, -1)
        wanted = torch.cat([extremes, preferences.unflatten(0, (len(batch), -1))], 1)
        taken = self._layers(batch, wanted.flatten(0, 1), differentiable=False)
        end = respond(batch.oracle, taken[-1].after, _REDUCTION)
        unit = self._unit(batch, end.x)
        last = _Gradients.at(batch, end, wanted.flatten(0, 1), unit)
        left = _still_to_gain([*(step.before for step in taken), last], len(batch))
        # At an end with no feasible y, the gradients say nothing of what is left.
        blind = (end.lower_infeasible | ~end.finite).view(len(batch), -1)[:, : self.objectives]
        far = ((left > _UNFINISHED) | blind.any(1)).repeat_interleave(wanted.shape[1])
        rows = Repaired(end.x, end.y, end.v, end.feasible, end.violation, far)
        asked = torch.arange(len(end), device=end.x.device).view(len(batch), -1)
        asked = asked[:, extremes.shape[1] :].flatten()
        return repaired(batch.oracle, rows.take(asked), unit.square())

    def details(self) -> dict[str, Any]:
        return super().details() | {"units": self.units}

    @classmethod
    def blank(cls, tensors: Tensors, details: Details, network: Any) -> Self:
        return cls(details["objectives"], details["layers"], details["units"])


@dataclass(frozen=True)
class _Gradients:
    """What a layer has measured, with x in its units."""

    x: Tensor  # [rows, nx]
    values: Tensor  # [rows, m]
    preferences: Tensor  # [rows, m]
    excess: Tensor  # of each objective over its target, in ranges, [rows, m]
    weights: Tensor  # of the Chebyshev function, [rows, m]
    gradients: Tensor  # [rows, m, nx]
    slope: Tensor  # of the Chebyshev function, [rows, nx]
    size: Tensor  # its root mean square, [rows, 1]
    usable: Tensor  # [rows]

    @classmethod
    def at(
        cls, batch: Batch, response: Response, preferences: Tensor, unit: Tensor
    ) -> "_Gradients":
        place = Placement.of(response, preferences, len(batch), unit)
        weights, terms = place.weights(_SOFTNESS, preferences), batch.oracle.terms
        gradients = (response.gradients[..., :-1] * unit).nan_to_num(0, 0, 0)
        slope = mix(weights, gradients)
        if terms:  # the gradient mapping, for a short step
            whole = mix(weights, _root_mean_square(gradients))
            steps = _SHORT_STEP * unit.square() / whole.where(whole > 0, 1.0)
            tried = terms.prox(response.x - pad(steps * slope / unit, (0, 1)), weights, steps)
            slope = (response.x - tried)[:, :-1] * unit / steps
        measured = weights, gradients, slope, _root_mean_square(slope), response.usable
        return cls(response.x[:, :-1] / unit, response.values, preferences, place.excess, *measured)


@dataclass(frozen=True)
class _Step:
    before: _Gradients
    after: Guess  # its x has the cell's graph
    length: Tensor  # of the quasi-Newton step, [rows, 1]


def _quasi_newton_step(seen: Sequence[_Gradients]) -> Tensor:
    """BFGS's step [rows, nx] from the earlier layers' pairs, which the cell then corrects."""
    now = seen[-1]
    if len(seen) == 1:
        return -_FIRST_STEP * ratio(now.slope, now.size)
    moves = torch.stack([past.x for past in seen], 1).diff(dim=1)
    changes = torch.stack([mix(now.weights, past.gradients) for past in seen], 1).diff(dim=1)
    free = now.slope != 0  # what a bound or a kink holds takes no part
    longest = _GROWTH * _root_mean_square(moves).amax(1)
    inverse = InverseHessian(moves, changes * free[:, None], ratio(longest, now.size)[:, 0])
    step = -(inverse.apply(now.slope[:, None])[:, 0] * free).nan_to_num(0, 0, 0)
    return step * ratio(longest, _root_mean_square(step)).clamp_max(1)


def _still_to_gain(seen: Sequence[_Gradients], members: int) -> Tensor:
    """The most [members] that one more quasi-Newton step promises to an end of the front, as a
    share of its objective's range. With no range to speak of, the fall so far takes its place."""
    last, m = seen[-1], seen[-1].values.shape[1]
    gains = -dot(last.gradients, _quasi_newton_step(seen)[:, None]) / 2
    rows = gains, seen[0].values, last.values
    gains, before, after = (t.view(members, -1, m)[:, :m] for t in rows)
    falls = (before - after).diagonal(dim1=1, dim2=2) * (_LEAST_RANGE if m > 1 else 1)
    ranges = (after.amax(1) - after.amin(1)).maximum(falls)
    return (gains.diagonal(dim1=1, dim2=2) / ranges).nan_to_num(0).amax(1)


def _features(seen: Sequence[_Gradients], proposed: Tensor, move: Tensor) -> Tensor:
    """[rows, nx, 4m + 11], free of the objectives' units and of x's size."""
    first, last, now = seen[0], seen[max(len(seen) - 2, 0)], seen[-1]
    sizes, length = _root_mean_square(now.gradients), _root_mean_square(proposed)
    slope, last_slope = (ratio(one.slope, one.size) for one in (now, last))
    change = mix(now.weights, now.gradients - last.gradients)
    for_entries = [
        *ratio(now.gradients, sizes).unbind(1),
        slope,
        last_slope,
        ratio(change, now.size),
        ratio(proposed, length),
        ratio(move, length + _root_mean_square(move)),
        now.x - first.x,
    ]
    shares = [
        ratio(sizes, _root_mean_square(first.gradients))[..., 0],
        ratio(now.size, mix(now.weights, sizes)),
        length,
    ]
    for_rows = [
        2 * now.preferences - 1,
        (4 * now.excess).tanh(),
        (torch.cat(shares, 1) + 1e-4).log() / 2,
        (slope * last_slope).mean(1, True),
        (slope * ratio(proposed, length)).mean(1, True),
        torch.full_like(length, 3 / len(seen) - 1.5),
    ]
    shared = torch.cat(for_rows, 1)[:, None].expand(-1, move.shape[1], -1)
    return torch.cat([torch.stack(for_entries, 2).asinh(), shared], 2)


def _root_mean_square(rows: Tensor) -> Tensor:
    return norm(rows)[..., None] / rows.shape[-1] ** 0.5
