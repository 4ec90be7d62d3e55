"""Problems with known answers, and an independent measure of stationarity."""

import warnings
from contextlib import suppress

import cvxpy as cp
import numpy as np
import torch
from torch.utils._pytree import tree_map

from gmoba_torch import (
    BilevelProblem,
    prox,
)
from gmoba_torch.derivatives.starts import given_starts
from gmoba_torch.lower import Guess, lower_level
from gmoba_torch.problems import Quadratic, Semivectorial


class Given(BilevelProblem):
    """A problem from two functions, with starts x ~ N(0, I) and y = 0."""

    def __init__(self, upper, lower, nx=1, ny=None, dtype=torch.float64, start=None, **terms):
        super().__init__(**terms)
        self.upper, self.lower, self.start, self.dtype = upper, lower, start, dtype
        self.shapes = [(n,) if isinstance(n, int) else n for n in (nx, nx if ny is None else ny)]

    def initial_point(self, generator):
        x = torch.randn(self.shapes[0], generator=generator, dtype=self.dtype)
        return x if self.start is None else self.start(x), torch.zeros(
            self.shapes[1], dtype=self.dtype
        )


def follow(x, y):
    return (y - x).square().sum() / 2


def two_wells(**options):
    """x = y₁ = y₂ ∈ [1, 2]."""

    def upper(x, y):
        return [(y[0] - well) ** 2 + (y[1] - x[0]) ** 2 for well in (1, 2)]

    return Given(upper, lambda x, y: (y - x).square().sum(), 1, 2, **options)


def tp2(**options):
    """Deb and Sinha's TP2: y₁ = x ∈ [0.5, 1], with all weight on the second lower objective."""

    def upper(x, y):
        shared = (y[0] - 1) ** 2 + y[1:].square().sum()
        return shared + x[0] ** 2, shared + (x[0] - 1) ** 2

    def lower(x, y):
        rest = y[1:].square().sum()
        return y[0] ** 2 + rest, (y[0] - x[0]) ** 2 + rest

    box = prox.Box(-1.0, 2.0)
    return Semivectorial(
        Given(
            upper, lower, 1, 14, start=lambda x: 0.2 + 1.8 * x.sigmoid(), constraint=box, **options
        )
    )


def jos1(n=10, **options):
    """x = t·1 for t ∈ [0, 1.75]."""
    terms = [prox.L1(1 / n), prox.L1(1 / (2 * n), center=1.0)]
    return Given(
        lambda x, y: (y.square().mean(), (y - 2).square().mean()),
        follow,
        n,
        regularizers=terms,
        **options,
    )


def concave(**options):
    """F₂ = 1 − F₁² for F₁ ∈ [0, 1]."""

    def upper(x, y):
        h = 1 + y[1:].square().sum()
        return y[0], h * (1 - (y[0] / h) ** 2)

    box = prox.Box([0.0] + [-torch.inf] * 4, [1.0] + [torch.inf] * 4)
    return Given(upper, follow, 5, constraint=box, **options)


def lampariello(**options):
    """Lampariello and Sagratella 2017, example 3.2: (0.5, 0.5)."""
    return Given(lambda x, y: [x**2 + y**2], lambda x, y: (x + y - 1) ** 2, (), **options)


def henrion(c=3.0, **options):
    """Henrion and Surowiec 2011: (−c/2, −c/2)."""
    return Given(lambda x, y: [x**2 + c * y], lambda x, y: y**2 / 2 - x * y, (), **options)


def scaled(problem, factors):
    """A quadratic in other units."""
    factors = torch.tensor(factors, dtype=problem.A.dtype)
    return Quadratic(
        problem.A * factors[:, None, None], problem.a * factors[:, None], problem.B, problem.mu
    )


def dense_hypergradients(problem, x, y):
    """∇φ_i [m, nx] at one point, by Newton's method and full Hessians."""
    x, y = x.double(), y.double()
    slope = torch.func.grad(problem.lower, argnums=1)
    for _ in range(8):
        y = y - torch.linalg.solve(torch.func.jacrev(slope, argnums=1)(x, y), slope(x, y))
    mixed, hessian = torch.func.jacrev(slope, argnums=(0, 1))(x, y)
    for_x, for_y = torch.func.jacrev(lambda x, y: torch.stack(list(problem.upper(x, y))), (0, 1))(
        x, y
    )
    return for_x - for_y @ torch.linalg.solve(hessian, mixed)


def convex_term(term, u):
    if isinstance(term, prox.L1):
        return cp.sum(cp.multiply(term.weight.numpy(), cp.abs(u - term.center.numpy())))
    if isinstance(term, prox.GroupL2):
        return term.weight * sum(cp.norm(u[group]) for group in term.groups)
    return cp.Constant(0.0)


def convex_set(region, u):
    if isinstance(region, prox.Box):
        return [u >= region.low.numpy(), u <= region.high.numpy()]
    if isinstance(region, prox.Ball):
        return [cp.norm(u - region.center.numpy()) <= region.radius]
    return [u >= 0, cp.sum(u) == region.total] if isinstance(region, prox.Simplex) else []


def cvxpy_update(x, directions, alpha, regularizers=None, constraint=None):
    """The paper's x update for one point."""
    x, directions = np.asarray(x, dtype=float), np.asarray(directions, dtype=float)
    u, worst = cp.Variable(len(x)), cp.Variable()
    bounds = [
        d @ (u - x) + convex_term(term, u) - convex_term(term, cp.Constant(x)).value <= worst
        for d, term in zip(directions, regularizers or [None] * len(directions), strict=True)
    ]
    program = cp.Problem(
        cp.Minimize(worst + cp.sum_squares(u - x) / (2 * alpha)), bounds + convex_set(constraint, u)
    )
    # An interior-point method can stall on a thin cone, short of the tightest tolerance.
    for tol in (1e-13, 1e-12, 1e-11, 1e-10):
        with warnings.catch_warnings(), suppress(cp.SolverError):
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            program.solve(solver=cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
        if program.status == cp.OPTIMAL:
            break
    else:
        program.solve(solver=cp.SCS, eps=1e-11, max_iters=10**6)
    return torch.tensor(u.value)


def independent_stationarity(problem, x, y):
    gradients = dense_hypergradients(problem, x, y)
    return float(
        (cvxpy_update(x, gradients, 1.0, problem.regularizers, problem.constraint) - x).norm()
    )


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def iterate(method, problem, x, y, steps):
    state = method.init(problem, x, y)
    for _ in range(steps):
        state = method.step(problem, state)
    return state


def curved(nx=3, ny=4, m=2, seed=0, scales=None, **terms):
    """Quadratic at neither level, with a lower Hessian that depends on x and y."""
    mix, link, centres = (
        normal(ny, ny, seed=seed),
        normal(ny, nx, seed=seed + 1),
        normal(m, nx + ny, seed=seed + 2),
    )

    def upper(x, y):
        errors = torch.cat([x, y]) - centres
        values = (1 + errors.square()).sqrt().sum(1) + 0.1 * x.square().sum()
        return values if scales is None else values * torch.tensor(scales, dtype=torch.float64)

    def lower(x, y):
        return (mix @ y / 2 - link @ x.tanh()).sigmoid().log().neg().sum() + (
            y - link @ x / 2
        ).square().sum() / 2

    return Given(upper, lower, nx, ny, **terms)


def noisy_wells(rows=256, batch_size=16, **options):
    """F_i = ‖y − c_i‖²/2 with c = 0 and 2·(1, 1), y* = x; each row's noise has mean zero.

    The noise of the two objectives is unequal, which biases a minimum-norm λ from one batch.
    """
    noise = normal(rows, 3, 2) * torch.tensor([3.0, 0.5, 1.0])[:, None]
    loader = torch.utils.data.DataLoader(noise - noise.mean(0), batch_size, shuffle=True)

    def upper(x, y, batch):
        return [(y - 2 * i).square().sum() / 2 + y @ batch[:, i].mean(0) for i in (0, 1)]

    def lower(x, y, batch):
        return follow(x, y) + y @ batch[:, 2].mean(0)

    return Given(upper, lower, 2, upper_loader=loader, lower_loader=loader, **options)


def ill_conditioned(condition, seed=0, size=60):
    """y*(x) = Mx under a Hessian with this condition number, and the ends' objectives."""
    basis, link = torch.linalg.qr(normal(size, size, seed=seed)).Q, normal(size, 3, seed=seed + 1)
    hessian = basis * condition ** -torch.linspace(0, 1, size).double() @ basis.T
    centres = normal(2, size, seed=seed + 2)

    def upper(x, y):
        return (y - centres).square().sum(1) / 2

    ends = torch.stack(
        [upper(None, link @ x) for x in torch.linalg.lstsq(link, centres.T).solution.T]
    )
    return Given(upper, lambda x, y: y @ hessian @ (y / 2 - link @ x), 3, size), ends


def hooked(problem, **hooks):
    problem.__class__ = type(
        "Hooked", (type(problem),), {k: staticmethod(v) for k, v in hooks.items()}
    )
    return problem


def responded(problem, x):
    """The lower level's accurate response at one x, or at several, from the problem's first y."""
    x, y = torch.atleast_2d(x), problem.initial_point(torch.Generator())[1]
    oracle, x, y = given_starts(problem, x, tree_map(lambda own: own.expand(len(x), *own.shape), y))
    v = y.new_zeros(len(y), oracle.columns, y.shape[1])
    return lower_level(oracle).respond(Guess(x, y, v), probe=True)


def slope_along(function, x, along, step):
    """A central difference."""
    return (function(x + step * along) - function(x - step * along)) / (2 * step)
