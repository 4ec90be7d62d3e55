"""What an expert would write for each constrained problem, with known matrices and warm starts.

Each gives the x of its points. It minimises the two objectives alone, and then weighted sums in
units of their ranges, each from its neighbour.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import piqp
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, minimize
from scipy.sparse.linalg import cg

from benchmarks.problems import text_lasso
from benchmarks.problems.grids import Grid
from gmoba_torch.core.rows import Array
from gmoba_torch.problems import charging

_BISECTIONS = 50
_MOST_EVALUATIONS = 25
_SETTLED = 1e-6  # a gain of less of the ranges shows in no hypervolume
_END_WEIGHT = 1e-3  # on the other objective at an end, so that the end is not only weakly optimal

# From x to the values of the two objectives and any constraints, and their Jacobian.
Functions = Callable[[Array], tuple[Array, Array]]


def weighted_sums(
    functions: Functions,
    x: Array,
    bounds: Bounds | None,
    points: int,
    method: str,
    *,
    total: float | None = None,
    smooth: bool = False,
) -> list[Array]:
    """The x of a front, each with this ``total`` if one is given. Unless the problem is ``smooth``
    and cheap, L-BFGS-B gets few evaluations for each point, as it would go on and gain nothing."""
    sums = [] if total is None else [LinearConstraint(np.ones(len(x)), total, total)]
    ending = {"gtol": 0, "ftol": _SETTLED} if smooth else {"maxfun": _MOST_EVALUATIONS}
    cached = lru_cache(1)(lambda key: functions(np.frombuffer(key)))

    def at(x: Array) -> tuple[Array, Array]:
        return cached(x.astype(np.float64).tobytes())

    def best(weights: Array, x: Array) -> Array:
        limits = {"type": "ineq", "fun": lambda x: -at(x)[0][2:], "jac": lambda x: -at(x)[1][2:]}
        return minimize(
            lambda x: (weights @ at(x)[0][:2], weights @ at(x)[1][:2]),
            x,
            method=method,
            jac=True,
            bounds=bounds,
            constraints=[limits, *sums] if method == "SLSQP" else (),
            options={} if method == "SLSQP" else ending,
        ).x

    units = np.linalg.norm(at(x)[1][:2], axis=1)
    first, last = (best((own + _END_WEIGHT) / units, x) for own in np.eye(2))
    found, ranges = [first], np.abs(at(first)[0][:2] - at(last)[0][:2]).clip(1e-12)
    for share in np.linspace(0, 1, points)[1:-1]:
        found.append(best(np.array([1 - share, share]) / ranges, found[-1]))
    return [*found, last]


def _charging_front(
    problem: charging.Charging, points: int, respond: Callable[[Array], Any]
) -> list[Array]:
    """``respond`` gives y [fleets, 12], and the derivative of Σ_k y_k in x."""
    (_, _, wear, impatience), load = (
        problem.fleets.cpu().numpy()[..., None],
        problem.load.cpu().numpy(),
    )
    share, delay = 2 / len(wear), impatience * np.arange(charging.HOURS)

    def functions(x: Array) -> tuple[Array, Array]:
        y, slopes = respond(x)
        own, slopes, markup = share * y.sum(0), share * slopes, x - 0.1 - 0.02 * load
        cost = share * (y * (x + delay + wear / 2 * y)).sum()
        values = [(load + own) @ (load + own), cost, charging.LEAST_MARGIN - markup @ own]
        rows = [2 * (load + own) @ slopes, own, -own - markup @ slopes]
        return np.append(values, load + own - charging.LINE_LIMIT), np.vstack([*rows, slopes])

    return weighted_sums(
        functions, np.full(charging.HOURS, 0.25), Bounds(*charging.PRICES), points, "SLSQP"
    )


def charging_by_hand(problem: charging.Charging, points: int) -> list[Array]:
    """y by bisection on each fleet's price of energy, its exact derivative, and SLSQP."""
    energy, power, wear, impatience = problem.fleets.cpu().numpy()[..., None]

    def respond(x: Array) -> tuple[Array, Array]:
        prices = x + impatience * np.arange(charging.HOURS)
        low, high = prices.min(1, keepdims=True), prices.max(1, keepdims=True) + wear * power
        for _ in range(_BISECTIONS):
            level = (low + high) / 2
            y = np.clip((level - prices) / wear, 0, power)
            short = y.sum(1, keepdims=True) < energy
            low, high = np.where(short, level, low), np.where(short, high, level)
        free = ((y > 0) & (y < power)) / wear
        return y, (free / free.sum(1, keepdims=True).clip(1e-12)).T @ free - np.diag(free.sum(0))

    return _charging_front(problem, points, respond)


def grid_by_hand(problem: Grid, points: int) -> list[Array]:
    """PIQP for the dispatch, whose multipliers are the cost's gradient, and L-BFGS-B."""
    data = {name: tensor.cpu().numpy() for name, tensor in problem.named_buffers()}
    buses, plants, limit = len(data["demand"]), len(data["price"]), data["limit"]
    eye, free = sparse.eye_array(buses, format="csr"), np.full(buses - 1, np.inf)
    incidence = eye[data["start"]] - eye[data["end"]]
    flows = sparse.diags_array(data["susceptance"]) @ incidence[:, 1:]
    solver = piqp.SparseSolver()
    solver.setup(
        sparse.csc_matrix(
            sparse.diags_array(np.append(2 * problem.curvature / data["most"], np.zeros(buses - 1)))
        ),
        np.append(data["price"], np.zeros(buses - 1)),
        sparse.csc_matrix(sparse.hstack([eye[data["plant_bus"]].T, -incidence.T @ flows])),
        data["demand"],
        sparse.csc_matrix(sparse.hstack([sparse.csr_array((len(limit), plants)), flows])),
        -limit,
        limit,
        np.append(data["least"], -free),
        np.append(data["most"], free),
    )

    def functions(x: Array) -> tuple[Array, Array]:
        solver.update(h_l=-limit - x, h_u=limit + x)
        if (status := solver.solve()) not in (piqp.PIQP_SOLVED, piqp.PIQP_MAX_ITER_REACHED):
            raise RuntimeError(f"PIQP ended with {status}.")
        result = solver.result
        return np.array([x.sum(), result.info.primal_obj]), np.stack(
            [1 + 0 * x, -result.z_l - result.z_u]
        )

    return weighted_sums(functions, 0 * limit, Bounds(0, limit), points, "L-BFGS-B")


def lasso_by_hand(problem: text_lasso.TextLasso, points: int) -> list[Array]:
    """scikit-learn's coordinate descent, conjugate gradients on the support, and L-BFGS-B."""
    (train, _), *held_out = ((matrix.tocsc(), labels) for matrix, labels in problem.arrays)
    bands, y = problem.bands.cpu().numpy(), np.zeros(len(problem.bands))

    def functions(x: Array) -> tuple[Array, Array]:
        y[:] = problem.fitted(x, y)
        (support,), values, rows = y.nonzero(), [], []
        columns = train[:, support]
        hessian = columns.T @ columns / columns.shape[0]
        # The slope of the L1 norm on the support, as each penalty's logarithm changes it.
        slopes = text_lasso.FIRST_PENALTY * np.exp(x)[bands[support]] * np.sign(y[support])
        for matrix, labels in held_out:
            errors = matrix @ y - labels
            ridged = hessian + 1e-8 * hessian.diagonal().max() * sparse.eye_array(len(support))
            v = cg(
                ridged,
                matrix[:, support].T @ errors / len(errors),
                M=sparse.diags_array(1 / hessian.diagonal()),
            )[0]
            values.append(errors @ errors / len(errors) / 2)
            rows.append(-np.bincount(bands[support], v * slopes, text_lasso.BANDS))
        return np.array(values), np.array(rows)

    return weighted_sums(
        functions, np.zeros(text_lasso.BANDS), Bounds(*text_lasso.LOG_RANGE), points, "L-BFGS-B"
    )
