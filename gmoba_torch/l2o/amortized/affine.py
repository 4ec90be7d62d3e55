"""The repair as a fixed computation, for a family whose upper constraints are affine.

Training reads once what the members share: c = c₀ + A·x + B·context at the solved y, and likewise y
itself if that is affine too. A point then comes in by relaxation (Agmon, 1954). Each round joins
the broken constraints into one half-space, projects onto that and the last round's (Camerini,
Fratta and Maffioli, 1975), and then onto X. No round moves away from any point that is well inside.
It takes only products with A, so it runs on a whole batch, and can be exported.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from gmoba_torch.core.devices import as_user, within_widest_float
from gmoba_torch.core.rows import norm
from gmoba_torch.derivatives.layout import Layout, as_inequalities, as_scalar, called
from gmoba_torch.derivatives.linearization import pull_back
from gmoba_torch.derivatives.terms import over_points
from gmoba_torch.lower.base import feasibility_tolerance
from gmoba_torch.problem import BilevelProblem

_MARGIN = 0.01  # of the worst violation: how far inside a point aims, so that it arrives early
_FADING = 0.97  # the factor on that in each round, as there may be less room
MOST_ROUNDS = 200
_TINY = 1e-30  # as a bound, since ONNX's optimizer drops so small a summand
_WHOLE = 1 - 1e-6
_LOOK_EVERY = 4  # rounds, for the points that have arrived


class AffineRepair(nn.Module):
    """Its maps take [x, context, 1] as one row.

    Args:
        sizes: of x and the context together, of the constraints, and of y, or 0 if y is not affine.
        rounds: those of an export, which cannot end early.
    """

    limits: Tensor  # [inputs + 1, constraints]
    response: Tensor  # [inputs + 1, ny]
    tolerances: Tensor  # the largest values that count as no violation, [constraints]
    roomy: Tensor  # 0 for the two halves of an equality, and else 1
    residual: Tensor  # the longest ∇_y f that counts as 0

    def __init__(self, sizes: list[int], rounds: int = MOST_ROUNDS) -> None:
        super().__init__()
        self.sizes, self.rounds = sizes, rounds
        inputs, count, ny = sizes
        shapes = {"limits": (inputs + 1, count), "response": (inputs + 1, ny), "residual": ()}
        for name, shape in (shapes | {"tolerances": (count,), "roomy": (count,)}).items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        return super()._apply(within_widest_float(fn), recurse)

    @classmethod
    def fitted(cls, x: Tensor, contexts: Tensor, limits: Tensor, y: Tensor, checks: int) -> Any:
        """From samples as rows, or None unless it explains the last ``checks``, unseen ones."""
        accuracy, nx = feasibility_tolerance(x.dtype), x.shape[1]
        inputs, limits, y = (t.cpu().double() for t in (torch.cat([x, contexts], 1), limits, y))
        for_limits, for_y = (_regression(inputs, own, checks, accuracy) for own in (limits, y))
        if for_limits is None:
            return None
        repair = cls([inputs.shape[1], limits.shape[1], 0 if for_y is None else y.shape[1]])
        repair.limits = for_limits
        repair.response = repair.response if for_y is None else for_y
        repair.tolerances = accuracy * norm(for_limits[:nx].T)
        unit = torch.nn.functional.normalize(limits.T)
        repair.roomy = ((unit @ unit.T).amin(1) > accuracy**2 * 1e3 - 1).double()
        return repair

    @property
    def gives_y(self) -> bool:
        return self.sizes[2] > 0

    def y(self, x: Tensor, contexts: Tensor) -> Tensor:
        """y*(x) [points, ny], for x [points, nx] and each one's context."""
        return _applied(self.response, x, contexts).to(x)

    def confirmed(
        self, problems: Sequence[BilevelProblem], layouts: Sequence[Layout], x: Tensor, y: Tensor
    ) -> Tensor:
        """For which members their own functions say that y is solved and the constraints hold.

        x and y are [members, points, size]. One backward pass serves all members.
        """

        def at(x: Tensor, y: Tensor) -> tuple[Any, Any]:
            return layouts[0].unflatten(x), layouts[1].unflatten(y)

        def loss(problem: BilevelProblem, *point: Tensor) -> Tensor:
            return as_scalar(called(as_user(problem.lower, *at(*point))), point[0])

        def limits(problem: BilevelProblem, *point: Tensor) -> Tensor:
            found = as_user(problem.upper_constraints, *at(*point))  # type: ignore[arg-type]
            return as_inequalities(found, point[0], "upper_constraints")

        def each(function: Callable[..., Tensor], x: Tensor, y: Tensor) -> list[Tensor]:
            if x.shape[1] == 1:  # vmap would take longer than the call
                return list(map(function, problems, x[:, 0], y[:, 0]))
            rows = zip(problems, x, y, strict=True)
            return [over_points(partial(function, one), *own) for one, *own in rows]

        with torch.inference_mode(False), torch.enable_grad():
            x, leaf = x.clone(), y.clone().requires_grad_()
            losses = torch.stack(each(loss, x, leaf))
            (slopes,) = pull_back([losses], [torch.ones_like(losses)], [leaf])
        with torch.no_grad():
            values, count = each(limits, x, y), len(self.tolerances)
        unlike = x.new_full((*values[0].shape[:-1], count), torch.inf)
        stacked = torch.stack([own if own.shape[-1] == count else unlike for own in values])
        holds = (stacked <= self.tolerances).flatten(1).all(1)
        return holds & (norm(slopes) <= self.residual).all(1)

    def forward(
        self,
        x: Tensor,
        contexts: Tensor,
        metric: Tensor,
        project: Callable[[Tensor], Tensor] | None,
        *,
        fixed: bool = False,
    ) -> tuple[Tensor, int]:
        """x [points, nx] inside the constraints if the rounds suffice, and how many were taken.

        Distances are Σ_j move_j²/metric_j, with metric [1, nx], and ``project`` is that on X.
        Unless it is ``fixed``, points that have arrived leave the batch, which changes no result.
        """
        like, x, root = x, x.to(self.limits), metric.to(self.limits).sqrt()
        rows = self.limits[: x.shape[1]] * root.T
        lengths = norm(rows.T)
        lengths = lengths.where(lengths > 1e-9 * lengths.max(), torch.inf)
        rows, allowed = rows / lengths, self.tolerances / lengths * (1 - self.roomy) / 2
        excess = _applied(self.limits, x, contexts) / lengths
        margin = _MARGIN * excess.amax(1, True).relu() * self.roomy
        found, last, index, number = x, torch.zeros_like(x), None, 0
        nearby = torch.finfo(x.dtype).eps ** 0.4
        for number in range(self.rounds if fixed else MOST_ROUNDS):
            going = (excess - allowed).amax(1, True) > 0
            if not fixed and number % _LOOK_EVERY == 0 and not going.all():
                index = torch.arange(len(x), device=x.device) if index is None else index
                found, kept = found.index_copy(0, index, x), going[:, 0].nonzero()[:, 0]
                held = index, x, excess, margin, last, going
                index, x, excess, margin, last, going = (own[kept] for own in held)
                if not len(kept):
                    break
            broken = excess.add(margin, alpha=_FADING**number).relu()
            normal = broken @ rows.T
            if project is not None:  # without the part that would leave X at once
                short = root * _quotient(nearby, _product(normal, normal).clamp_min(_TINY).sqrt())
                normal = (x - project(x - short * normal)) / short
            normal = normal - _quotient(_product(normal, last).relu(), _product(last, last)) * last
            depth = _product(broken, broken) * going
            move = last = -_quotient(depth, _product(normal, normal)) * normal
            if project is not None:
                move = (project(x + root * last) - x) / root
                # A move that X has cut short leaves no half-space to keep.
                last = last * (_product(move, move) > _WHOLE * _product(last, last))
            x, excess = torch.addcmul(x, move, root), torch.addmm(excess, move, rows)
        found = x if index is None else found.index_copy(0, index, x)
        return (found if project is None else project(found)).to(like), number


def _product(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(1, True)


def _quotient(top: Tensor | float, bottom: Tensor) -> Tensor:
    """With a finite gradient where both are 0."""
    return top / bottom.clamp_min(_TINY)


def _applied(matrix: Tensor, x: Tensor, contexts: Tensor) -> Tensor:
    return torch.addmm(matrix[-1], torch.cat([x.to(matrix), contexts.to(matrix)], 1), matrix[:-1])


def _regression(inputs: Tensor, outputs: Tensor, checks: int, accuracy: float) -> Tensor | None:
    """The least-squares map from [inputs, 1], if it is exact on the last rows too."""
    spread, centre = torch.std_mean(inputs, 0)
    spread = spread.where(spread > accuracy * centre.abs(), math.inf)
    standard, mean = (inputs - centre) / spread, outputs.mean(0)
    known = torch.nn.functional.pad(standard, (0, 1), value=1.0)
    matrix = torch.linalg.pinv(known[:-checks], rtol=accuracy) @ (outputs - mean)[:-checks]
    sizes = outputs.std(0) + mean.abs() / 100
    if not (
        (known @ matrix + mean - outputs).abs() <= accuracy * (sizes + sizes.max() / 100)
    ).all():
        return None
    slopes = matrix[:-1] / spread[:, None]
    return torch.cat([slopes, (matrix[-1] + mean - centre @ slopes)[None]])
