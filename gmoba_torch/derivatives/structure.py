"""Which solver suits a lower level with a term or constraints, and what none of them can take."""

import math
import re
from typing import Any

import torch
from torch import Tensor

from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.errors import InputError
from gmoba_torch.derivatives.linearization import pull_back
from gmoba_torch.derivatives.oracle import DENSE, PROGRAMS, WORKING_SET, Oracle

# Entries of y and constraints together.
LARGEST, LARGEST_DENSE = 1_000_000, 4000
SMALL = 256  # up to here, a batch of dense matrices beats anything but a single quadratic program

_MAXIMA = re.compile(r"(Max|Min|Amax|Amin|Topk|Sort|Kthvalue|Median|Cummax)Backward")
_ENTRYWISE_KINKS = re.compile(r"(Abs|Relu|Clamp\w*|Threshold|Maximum|Minimum|Fmax|Fmin)Backward")
# A square smooths a kink, and a clamp before a logarithm or a root is only a guard.
_HIDING = re.compile(r"(Pow|Log|Sqrt|Rsqrt|Xlogy|Reciprocal)")
_SUMS = re.compile(r"(Sum|Mean|Cumsum|Dot|Mv|Mm|Bmm|Addmm|Addmv)Backward")
_REMEDY = (
    "Write y.max() - 1 as y - 1, and y.abs().max() - 1 as [y - 1, -y - 1]. For y.abs().sum() - 1, "
    "add entries t to y, with the constraints [y - t, -y - t, t.sum() - 1]."
)


def choose_lower_kind(oracle: Oracle, x: Tensor, y: Tensor) -> None:
    """Set ``oracle.lower_kind``, from one row of x and y."""
    term, size = oracle.lower_term, oracle.y_layout.size + oracle.lower_limits
    if not oracle.has_kinks:
        return
    _require_smooth_constraints(oracle, x, y)
    if term is not None and not term.polyhedral:
        kind = DENSE
    elif term is not None and term.entrywise and term.has_l1 and not oracle.lower_limits:
        kind = DENSE if size <= SMALL else WORKING_SET
    else:
        oracle.lower_is_quadratic = size <= LARGEST and _is_quadratic(oracle, x, y)
        kind = PROGRAMS if oracle.lower_is_quadratic or size > SMALL else DENSE
    if kind == DENSE and size > LARGEST_DENSE:
        raise InputError(
            f"y and its constraints have {size:,} entries, and a lower_term other than L1, Box or "
            f"Simplex takes at most {LARGEST_DENSE:,}. Write a set as lower_constraints."
        )
    if kind == PROGRAMS and size > LARGEST:
        raise InputError(
            f"y and its constraints have {size:,} entries, and at most {LARGEST:,} can be solved. "
            "Merge followers that are alike, or use fewer periods."
        )
    oracle.lower_kind = kind
    oracle.x_only_limits = bool(oracle.lower_limits) and term is None and _ignores_x(oracle, x, y)


def _ignores_x(oracle: Oracle, x: Tensor, y: Tensor) -> bool:
    """Whether ∇_y f is computed without x."""
    x, y = (own.detach().requires_grad_() for own in (x, y))
    value = oracle.lower(x, y)
    (slope,) = pull_back([value], [torch.ones_like(value)], [y], create_graph=True)
    if not slope.requires_grad:
        return True
    return torch.autograd.grad(slope.sum(), x, allow_unused=True)[0] is None


def _is_quadratic(oracle: Oracle, x: Tensor, y: Tensor) -> bool:
    """Whether f's Hessian and the constraints' Jacobian have one product at two far places."""
    generator, x = make_generator("quadratic"), oracle.terms.project(x)

    def noise(like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=generator).to(like)

    probe, weights, images = noise(y), noise(y.new_zeros(1, oracle.lower_limits)), []
    for reach in (0.1, 3.0):
        leaf = (y + reach * (1 + y.abs()) * noise(y)).requires_grad_()
        value, limits = oracle.lower(x, leaf), oracle.constraints("lower_constraints", x, leaf)
        slope = pull_back([value], [torch.ones_like(value)], [leaf], create_graph=True)
        images.append(
            [pull_back(slope, [probe], [leaf])[0], pull_back([limits], [weights], [leaf])[0]]
        )
    rounding = 1e3 * torch.finfo(y.dtype).eps
    return all(
        bool((a - b).abs().max() <= rounding * a.abs().max()) for a, b in zip(*images, strict=True)
    )


def _require_smooth_constraints(oracle: Oracle, x: Tensor, y: Tensor) -> None:
    """Refuse a maximum, or a sum of kinks, over y's entries: the solution lies where they meet."""
    limits = oracle.constraints("lower_constraints", x, y.detach().requires_grad_())
    nodes, kinked = [limits.grad_fn] if limits.grad_fn else [], dict[Any, bool]()
    while nodes:  # each node after its inputs, without recursion
        inputs = [node for node, _ in nodes[-1].next_functions if node is not None]
        if waiting := [node for node in inputs if node not in kinked]:
            nodes += waiting
            continue
        node = nodes.pop()
        name, count = type(node).__name__, sum(kinked[own] for own in inputs)
        several = any(math.prod(t.shape) > 1 for own in inputs for t in own._input_metadata)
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
