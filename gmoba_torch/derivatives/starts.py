"""Starting points as flat rows in the problem's dtype, with the oracle that goes with them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gmoba_torch.core import devices
from gmoba_torch.core.budget import UNLIMITED, Limit
from gmoba_torch.core.errors import InputError
from gmoba_torch.derivatives.batching import batched_oracle
from gmoba_torch.derivatives.layout import Layout, describe, leaves
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.terms import NonsmoothTerms
from gmoba_torch.problem import BilevelProblem, Variable, draws_starts, placement, require_problem


def _draw(problem: BilevelProblem, points: int, *seed: object) -> list[tuple[Variable, Variable]]:
    require_problem(problem)
    generator = devices.make_generator("starts", *seed)
    with devices.seeded(devices.derive_seed("global", *seed)):
        drawn = [devices.drawn_as_user(problem.initial_point, generator) for _ in range(points)]
    if not isinstance(drawn[0], tuple | list) or len(drawn[0]) != 2:
        raise InputError(f"initial_point must return (x, y), but gave {type(drawn[0]).__name__}.")
    return drawn


def _rows(layout: Layout, variables: Sequence[Variable], like: Tensor) -> Tensor:
    columns = zip(*([t for _, t in leaves(v, layout.name)] for v in variables), strict=True)
    stacked = [
        torch.stack(column).detach().to(like).reshape(len(variables), -1) for column in columns
    ]
    return torch.cat(stacked, dim=1)


def _tensors(x: Variable, y: Variable) -> list[Tensor]:
    return [tensor for _, tensor in (*leaves(x, "x"), *leaves(y, "y"))]


def _require_floats(problem: BilevelProblem, layout: Layout, x: Variable) -> None:
    """Whole numbers in x would silently become fractions, unless X keeps them whole."""
    for path, tensor in leaves(x, "x"):
        if not tensor.is_floating_point():
            whole = NonsmoothTerms(None, problem.constraint, layout, 1).whole(
                torch.empty(1, layout.size)
            )
            if not whole[layout.span(path)[0]].all():
                raise InputError(
                    f"initial_point gives {describe('x', path)} as {tensor.dtype}. If it must stay "
                    "whole, constrain it by prox.Integers(low, high). If not, make it a float."
                )


def one_start(
    problem: BilevelProblem, seed: int, given: Sequence[Tensor] = ()
) -> tuple[tuple[Layout, Layout], Tensor, Tensor]:
    """The layouts of x and y, and one row of each. ``given`` tensors have a say in the dtype."""
    ((x, y),) = _draw(problem, 1, seed)
    layouts = Layout.of(x, "x"), Layout.of(y, "y")
    like = placement(problem, [*given, *_tensors(x, y)])
    _require_floats(problem, layouts[0], x)
    return layouts, _rows(layouts[0], [x], like), _rows(layouts[1], [y], like)


def draws_globally(problem: BilevelProblem) -> bool:
    """Whether ``initial_point`` draws from a global generator."""
    device = placement(problem, []).device
    with devices.seeded(0, device):
        before = devices.random_state(device)
        devices.drawn_as_user(problem.initial_point, devices.make_generator())
        return devices.random_state(device) != before


def first_start(
    problem: BilevelProblem, *, seed: int = 0, batching: str = "auto", limit: Limit = UNLIMITED
) -> tuple[Oracle, Tensor, Tensor]:
    """The oracle, with one random start. Bad problems are refused here, before any work."""
    layouts, x, y = one_start(problem, seed)
    return batched_oracle(problem, layouts, x, y, seed, batching, limit), x, y


def random_rows(oracle: Oracle, like: Tensor, points: int, *seed: object) -> tuple[Tensor, Tensor]:
    """x [points, nx], projected on X, and y [points, ny], from ``initial_point``."""
    xs, ys = zip(*_draw(oracle.problem, points, *seed), strict=True)
    return oracle.terms.project(_rows(oracle.x_layout, xs, like)), _rows(oracle.y_layout, ys, like)


def given_rows(oracle: Oracle, like: Tensor, x: Variable, y: Variable) -> tuple[Tensor, Tensor]:
    """x, projected on X, and y as flat rows, from variables with a leading points axis."""
    flat_x = oracle.x_layout.flatten(x).detach().to(like)
    flat_y = oracle.y_layout.flatten(y).detach().to(like)
    if len(flat_x) != len(flat_y):
        raise InputError(f"x has {len(flat_x)} points and y has {len(flat_y)}. Make them equal.")
    return oracle.terms.project(flat_x), flat_y


def given_starts(
    problem: BilevelProblem,
    x: Variable,
    y: Variable,
    *,
    seed: int = 0,
    batching: str = "auto",
    limit: Limit = UNLIMITED,
) -> tuple[Oracle, Tensor, Tensor]:
    """The oracle, with the given starts. Their dtype counts like that of ``initial_point``."""
    require_problem(problem)
    if not draws_starts(problem):
        layouts = Layout.of(x, "x", leading=1), Layout.of(y, "y", leading=1)
        like = placement(problem, _tensors(x, y))
    else:
        layouts, like, _ = one_start(problem, seed, _tensors(x, y))
    first = [
        layout.flatten(v)[:1].detach().to(like) for layout, v in zip(layouts, (x, y), strict=True)
    ]
    oracle = batched_oracle(problem, layouts, first[0], first[1], seed, batching, limit)
    return oracle, *given_rows(oracle, like, x, y)
