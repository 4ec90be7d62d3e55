"""What autograd and a few probes can tell about a lower level with a term or constraints.

Before a solve: whether it is a quadratic program, or affine if it is an equation, and whether its
constraints are smooth. At a solution: whether they are convex, and whether another solution has the
same objectives.
"""

import math
import re
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.rows import norm
from gmoba_torch.derivatives.linearization import pull_back
from gmoba_torch.derivatives.oracle import Oracle

SMALL = 256  # entries of y and constraints up to which a batch of dense matrices is fastest
_CHORDS = (0.03, 0.1, 0.3, 1.0) * 3  # of y's scale: along these, each constraint must be convex
_REACHES = (0.1, 3.0, 1e4)  # the same, for the places at which a quadratic is tested
_MAXIMA = re.compile(r"(Max|Min|Amax|Amin|Topk|Sort|Kthvalue|Median|Cummax)Backward")
_ENTRYWISE_KINKS = re.compile(r"(Abs|Relu|Clamp\w*|Threshold|Maximum|Minimum|Fmax|Fmin)Backward")
# A square smooths a kink, and a clamp before a logarithm or a root is only a guard.
_HIDING = re.compile(r"(Pow|Log|Sqrt|Rsqrt|Xlogy|Reciprocal)")
_SUMS = re.compile(r"(Sum|Mean|Cumsum|Dot|Mv|Mm|Bmm|Addmm|Addmv)Backward")
_REMEDY = (
    "Write y.max() - 1 as y - 1, and y.abs().max() - 1 as [y - 1, -y - 1]. For y.abs().sum() - 1, "
    "add entries t to y, with the constraints [y - t, -y - t, t.sum() - 1]."
)


def ignores_x(oracle: Oracle) -> bool:
    """Whether ∇_y f is computed without x."""
    local = oracle.at(*oracle.start)
    if not local.residual.requires_grad:
        return True
    return torch.autograd.grad(local.residual.sum(), local.x, allow_unused=True)[0] is None


def is_quadratic(oracle: Oracle, *, for_all_x: bool = False) -> bool:
    """Whether f's Hessian and the constraints' Jacobian have one product at near and far places."""
    generator, (x, y) = make_generator("quadratic"), oracle.start

    def noise(like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=generator).to(like)

    probe, weights, images = noise(y), noise(y.new_zeros(1, oracle.lower_limits)), []
    for reach in _REACHES[: 2 if for_all_x else None]:
        moved = x + _REACHES[0] * (1 + x.abs()) * noise(x) if for_all_x else x
        local = oracle.at(oracle.terms.project(moved), y + reach * (1 + y.abs()) * noise(y))
        for_limits = pull_back([local.lower_limits], [weights], [local.y])[0]
        images.append([local.transposed_product(probe[:, None]), for_limits])
    rounding = 1e3 * torch.finfo(y.dtype).eps
    pairs = (pair for other in images[1:] for pair in zip(images[0], other, strict=True))
    return all(bool((a - b).abs().max() <= rounding * a.abs().max()) for a, b in pairs)


def require_smooth_constraints(oracle: Oracle) -> None:
    """Refuse a maximum, or a sum of kinks, over y's entries: the solution lies where they meet."""
    x, y = oracle.start
    limits = oracle.constraints("lower_constraints", x, y.detach().requires_grad_())
    nodes, kinked = [limits.grad_fn] if limits.grad_fn else [], dict[Any, bool]()
    while nodes:  # each node after its inputs, without recursion
        inputs = [node for node, _ in nodes[-1].next_functions if node is not None]
        if waiting := [node for node in inputs if node not in kinked]:
            nodes += waiting
            continue
        node = nodes.pop()
        name, count = type(node).__name__, sum(kinked[source] for source in inputs)
        several = any(math.prod(t.shape) > 1 for source in inputs for t in source._input_metadata)
        sharp_norm = getattr(node, "_saved_ord", getattr(node, "_saved_p", 2)) in (1, torch.inf)
        if (
            (several and (_MAXIMA.match(name) or sharp_norm or (count and _SUMS.match(name))))
            or (name.startswith(("Maximum", "Minimum")) and len(inputs) > 1)
            or (name.startswith("Add") and count > 1)
        ):
            raise InputError(
                "lower_constraints has a maximum or a sum of absolute values over y's entries "
                f"({name.partition('Backward')[0].lower()}), whose corners cannot be solved. "
                + _REMEDY
            )
        kinked[node] = bool(
            _ENTRYWISE_KINKS.match(name) or (count == 1 and not _HIDING.match(name))
        )


def convex_along_chords(
    oracle: Oracle, x: Tensor, y: Tensor, centre: Tensor, slopes: Tensor, binding: Tensor
) -> Tensor:
    """Whether the ``binding`` constraints, with the values ``centre`` at y, seem convex.

    The others do not matter: y is the least without them, and so also with them.
    """
    generator, convex = make_generator("chords"), torch.ones_like(y[:, 0], dtype=torch.bool)
    for length in _CHORDS:
        half = length * (1 + y.abs()) * torch.randn(y.shape[1], generator=generator).to(y)
        ends = torch.stack(
            [oracle.constraints("lower_constraints", x, y + s * half).detach() for s in (1, -1)]
        )
        noise = torch.finfo(y.dtype).eps ** 0.6 * (ends.abs().sum(0) + centre.abs() + slopes)
        convex &= ~(binding & (ends.mean(0) < centre - noise)).any(1)
    return convex


def same_objectives(oracle: Oracle, x: Tensor, y: Tensor, other: Tensor, slopes: Tensor) -> Tensor:
    """Whether another solution of the lower level has y's objectives, which have ``slopes``."""
    eps = torch.finfo(x.dtype).eps
    # An objective at its least has no slope, so its change across the solutions' set is the unit.
    across = torch.randn(y.shape[1], generator=make_generator("across")).to(y)
    across = y + norm(other - y)[:, None] * across / norm(across)
    here, there, off = (oracle.at(x, z.to(x)).objectives for z in (y, other, across))
    reach = (off - here).abs().nan_to_num(0, 0, 0) + norm(slopes) * (1 + norm(y))[:, None]
    return ~((there - here).abs() > eps**0.25 * reach + eps**0.75 * here.abs()).any(1)
