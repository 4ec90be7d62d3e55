"""Probes that tell whether autograd's derivatives of a problem can be trusted.

``mismatches`` compares them with finite differences of the values, in random directions. A true
error leaves the same discrepancy at every width. Truncation shrinks with the width, rounding grows,
and at a kink the derivative lies between the slopes of the two sides. ``probe_gradients`` looks for
gradients that are missing altogether, and tells the ``GradientCheck`` what it saw.
"""

import warnings
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.rows import Rows, dot, norm
from gmoba_torch.core.status import ConvergenceWarning
from gmoba_torch.derivatives.linearization import Linearization, pull_back, rows_of_jacobian
from gmoba_torch.derivatives.oracle import Oracle

_WIDTHS = (25.0, 5.0, 1.0, 0.2, 0.04, 0.008)  # times the usual one, tried where that raises a doubt
_LEAST_SCALE = 0.1  # of y, so that one near 0 still moves the values beyond rounding
_RELATIVE = {torch.float64: 1e-4, torch.float32: 3e-3}  # of a typical slope: errors that may pass
_ROUNDING = 8  # times eps, as a few operations lose
_TRUNCATION = 0.01  # of the change of slope across the width
_SHARPER = 1.1  # a smooth function's bend falls with the width, and a kink's stays
_STEADY = 0.2  # the discrepancies at two widths agree within this share


@dataclass(frozen=True, eq=False)
class _Slopes(Rows):
    """Each is [points, 2, functions]: along x and y, for the F_i, f, ⟨u, ∇_y f⟩ and the hooks."""

    error: Tensor  # the central difference, less autograd's slope
    bend: Tensor  # the forward difference, less the backward one
    allowed: Tensor
    rounding: Tensor


def hook_names(oracle: Oracle) -> list[str]:
    return [name for name in oracle.conditions if name != "upper_constraints"]


def _hook_values(oracle: Oracle, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
    """A random sum of each lower hook's results, [points, hooks]."""
    columns = [x[:, :0]]
    if oracle.lower_term is not None:  # off y itself, where the prox may sit on its kinks
        stepped = oracle.lower_term.prox(x, y + u, torch.full_like(y[:, 0], _LEAST_SCALE))[0]
        columns.append(stepped @ u)
    if "lower_constraints" in oracle.conditions:
        limits = oracle.constraints("lower_constraints", x, y)
        columns.append(limits @ (2 + torch.arange(limits.shape[1]).sin()).to(x))
    return torch.column_stack(columns)


def _slopes(oracle: Oracle, x: Tensor, y: Tensor, width: float) -> _Slopes:
    generator, eps = make_generator("differences", oracle.seed), torch.finfo(x.dtype).eps
    drawn = (torch.rand(rows.shape[1], generator=generator).to(rows) - 0.5 for rows in (x, y, y))
    along_x, along_y, u = (2 * d + d.sign() / 2 for d in drawn)  # no entry is near 0, and so missed
    width *= eps ** (1 / 3)

    move_x = width * along_x * oracle.extent.entry_sizes(x)
    scale = (norm(y)[:, None] / y.shape[1] ** 0.5).clamp_min(_LEAST_SCALE)
    move_y = width * along_y * (scale + y.abs())
    # At a bound, the chord lies on the inner side, where the functions are defined.
    ahead, behind = (oracle.terms.project(x + sign * move_x) for sign in (1, -1))
    x, above, below = (ahead + behind) / 2, y + move_y, y - move_y

    def read(local: Linearization, hooked: Tensor) -> Tensor:
        return torch.column_stack(
            [local.objectives, local.lower_value, local.lower_gradient @ u, hooked.detach()]
        )

    def values(x: Tensor, y: Tensor) -> Tensor:
        return read(oracle.at(x, y), _hook_values(oracle, x, y, u))

    local = oracle.at(x, y)
    leaves = [rows.detach().requires_grad_() for rows in (x, y)]
    hooked = _hook_values(oracle, leaves[0], leaves[1], u)
    lower = local.full_lower_gradient(), local.second_products(u.expand(len(y), 1, -1))
    for_x, for_y = (
        torch.cat([upper, first[:, None], second, rows_of_jacobian(hooked, leaf)], 1)
        for upper, first, second, leaf in zip(local.upper_gradients(), *lower, leaves, strict=True)
    )
    centre = read(local, hooked)
    sizes = centre.abs() + dot(for_x.abs(), x.abs()[:, None]) + dot(for_y.abs(), y.abs()[:, None])
    found, rounding = [], _ROUNDING * eps * sizes
    for gradients, move, forward, backward in (
        (for_x, (ahead - behind) / 2, values(ahead, y), values(behind, y)),
        (for_y, (above - below) / 2, values(x, above), values(x, below)),
    ):
        error = (forward - backward) / 2 - dot(gradients, move[:, None])
        bend = (forward + backward - 2 * centre).abs()
        typical = norm(gradients * move[:, None])
        allowed = _RELATIVE[x.dtype] * typical + rounding
        found.append(torch.stack([error, bend, allowed, rounding]) / width)
    error, bend, allowed, rounding = torch.stack(found, 2)
    # ∇_x f alone enters no hypergradient.
    allowed[:, 0, oracle.columns] = torch.inf
    return _Slopes(error, bend, allowed, rounding)


def mismatches(oracle: Oracle, x: Tensor, y: Tensor) -> Tensor:
    """Which of the ∇F_i, ∇_y f, its products and the hooks' gradients disagree with the values."""
    usual = _slopes(oracle, x, y, 1.0)
    wrong = usual.error.abs() > usual.allowed + _TRUNCATION * usual.bend
    if len(doubted := wrong.flatten(1).any(1).nonzero()[:, 0]):
        tried = [_slopes(oracle, x[doubted], y[doubted], width) for width in _WIDTHS]
        lasting = torch.zeros_like(usual.error[doubted])
        for wide, narrow in pairwise(tried):
            size = narrow.error.abs()
            kink = (narrow.bend > wide.bend / 2) & (size <= narrow.bend)
            # Beside a cusp or a root's bound, autograd's slope holds only at far narrower widths.
            kink |= (narrow.bend > _SHARPER * wide.bend) & (narrow.bend > narrow.rounding)
            steady = (wide.error - narrow.error).abs() < _STEADY * size
            steady &= size > narrow.allowed
            lasting = torch.maximum(lasting, size.where(steady & ~kink, 0))
        wide, narrow = tried[0], tried[-1]  # a cusp's bend may grow only in the long run
        lasting = lasting.masked_fill(narrow.bend > (2 * wide.bend).maximum(narrow.rounding), 0)
        # A width that could have shown the discrepancy, and does not, clears it.
        for found in tried:
            cleared = (found.error.abs() < _STEADY * lasting) & (found.allowed < lasting)
            lasting = lasting.masked_fill(cleared, 0)
        wrong[doubted] &= lasting > 0
    return wrong.any(1)


_LOOKS, _MINIBATCH_LOOKS = 8, 64
_REACH = 0.1  # of an entry's size at the first look; it grows, to wake a unit that is switched off


def probe_gradients(oracle: Oracle, x: Tensor, y: Tensor) -> None:
    """At random places around rows x and y, until nothing is in doubt. Each x serves two looks."""
    check, generator = oracle.check, make_generator("probes", oracle.seed)

    def noise(rows: Tensor) -> Tensor:
        return torch.randn(rows.shape, generator=generator).to(rows)

    for look in range(_MINIBATCH_LOOKS if oracle.streams else _LOOKS):
        if check.settled or x.is_meta:
            return
        reach, row = _REACH * min(1 + look, _LOOKS) ** 1.5, slice(look // 2 % len(x), None)
        if look % 2 == 0:
            move = reach * oracle.extent.entry_sizes(x[row][:1]) * noise(x[:1])
            here = oracle.terms.project(x[row][:1] + move)
        leaves = here.detach(), y[row][:1] + reach * (1 + y[row][:1].abs()) * noise(y[:1])
        at_x, at_y = (leaf.requires_grad_() for leaf in leaves)
        view, reached = oracle.drawing(look // 2), torch.zeros_like(at_x)
        for index, value in enumerate(view.upper(at_x, at_y)):
            for_x, for_y = pull_back([value], [torch.ones_like(value)], [at_x, at_y])
            found = value.requires_grad, bool(for_x.any()), bool(for_y.any())
            check.note_objective(index, float(value.detach()), *found, same_x=look % 2 == 1)
            reached = reached + for_x.abs()
        others = [Linearization(view, at_x, at_y, differentiable=True).residual]
        others += [
            view.constraints(n, at_x, at_y) for n in ("lower_constraints", "upper_constraints")
        ]
        if oracle.lower_term is not None:
            far = at_y + 10.0 ** (look % 4) * noise(at_y)  # past its kinks and bounds
            others.append(oracle.lower_term.prox(at_x, far, torch.ones_like(at_y[:, 0]))[0])
        check.note_x((reached + pull_back(others, list(map(noise, others)), [at_x])[0].abs())[0])


def warn_of_missing_gradients(oracle: Oracle, x: Tensor, y: Tensor) -> None:
    probe_gradients(oracle, x, y)
    for message in oracle.check.messages().values():
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
