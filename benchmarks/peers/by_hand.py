"""An expert's NumPy and SciPy for the equilibria and the portfolio, with derivatives on paper.

Each ``…_functions`` gives a map from x to the objectives, any constraints, and their Jacobian. It
keeps its last y as the next start. Each ``…_by_hand`` gives the x of a front.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import Bounds
from scipy.sparse.linalg import splu

from benchmarks.peers.specialists import Functions, weighted_sums
from benchmarks.problems import equilibria, portfolios
from benchmarks.problems.random_problems import ByHand, Sites
from gmoba_torch.core.rows import Array, as_array

_ACCURACY = 1e-10
_MOVE, _UPDATES, _SETTLED = 0.2, 100, 1e-3  # of the optimality-criteria method


def _factor(matrix: Any) -> Any:
    """SuperLU with the ordering that suits a grid."""
    options = {"diag_pivot_thresh": 0.01, "options": {"SymmetricMode": True}}
    return splu(sparse.csc_matrix(matrix), "MMD_AT_PLUS_A", **options)


def heat_functions(problem: equilibria.Heat) -> Functions:
    side = len(problem.sink)
    cells, sink = np.arange(side**2).reshape(side, side), np.zeros(side**2)
    sink[:side] = 2 * as_array(problem.sink)
    first = np.append(cells[1:], cells[:, 1:])
    second = np.append(cells[:-1], cells[:, :-1])
    rows, columns = np.r_[first, second, cells.flat], np.r_[second, first, cells.flat]

    def around(on_links: Array) -> Any:
        return np.bincount(first, on_links, side**2) + np.bincount(second, on_links, side**2)

    def functions(x: Array) -> tuple[Array, Array]:
        k = equilibria.POOR_CONDUCTOR + x**3
        links = (k[first] + k[second]) / 2
        entries = np.r_[-links, -links, around(links) + sink * k]
        y = _factor((entries, (rows, columns))).solve(np.full(len(x), 1 / len(x)))
        # The compliance is its own adjoint.
        slope = -3 * x**2 * (around((y[first] - y[second]) ** 2) / 2 + sink * y**2)
        return np.array([y.mean(), x.mean()]), np.stack([slope, 0 * x + 1 / len(x)])

    return functions


def heat_by_hand(problem: equilibria.Heat, points: int) -> list[Array]:
    """The optimality-criteria update for each of these many volumes (Bendsøe and Sigmund, 2003)."""
    functions, size, found = heat_functions(problem), len(problem.sink) ** 2, []
    for volume in np.linspace(0, 1, points):
        x, before = np.full(size, volume), np.inf
        for _ in range(_UPDATES if 0 < volume < 1 else 0):
            (value, _), (slope, _) = functions(x)
            if abs(before - value) < _SETTLED * value:
                break
            wish, before = x * np.sqrt(-slope), value
            least, most = (x - _MOVE).clip(0), (x + _MOVE).clip(None, 1)
            low, high = 1e-9 * wish.max(), 1e3 * wish.max()
            while high > 1.0001 * low:
                middle = (low * high) ** 0.5
                x = (wish / middle).clip(least, most)
                low, high = (middle, high) if x.mean() > volume else (low, middle)
        found.append(x)
    return found


def flow_functions(problem: equilibria.Flow) -> Functions:
    side, plumes = len(problem.plumes[0]), as_array(problem.plumes.flatten(1))
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    upwind = sparse.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(side, side))
    line, upwind = (side + 1) ** 2 * line, equilibria.DRIFT * (side + 1) * upwind
    linear, y = sparse.csc_array(sparse.kronsum(line, line + upwind)), np.zeros(side**2)

    def functions(x: Array) -> tuple[Array, Array]:
        factor = None
        while True:
            residual = linear @ y + equilibria.REACTION * y**3 - x
            solved = np.linalg.norm(residual) <= _ACCURACY * np.linalg.norm(x)
            if factor is None or not solved:
                factor = _factor(linear + sparse.diags_array(3 * equilibria.REACTION * y**2))
            if solved:
                break
            y[:] -= factor.solve(residual)
        values = ((y - plumes) ** 2).mean(1) + equilibria.EFFORT * (x**2).mean()
        return values, 2 / len(x) * (factor.solve((y - plumes).T, "T").T + equilibria.EFFORT * x)

    return functions


def flow_by_hand(problem: equilibria.Flow, points: int) -> list[Array]:
    """Newton's method with SuperLU, the transposed factor for the adjoints, and L-BFGS-B."""
    x = np.zeros(problem.plumes[0].numel())
    return weighted_sums(flow_functions(problem), x, None, points, "L-BFGS-B", smooth=True)


def kernel_functions(problem: equilibria.KernelRidge) -> Functions:
    (centres, held_out), (labels, wanted) = as_array(problem.inputs), as_array(problem.labels)
    sites = np.repeat(np.eye(2), len(labels) // 2, axis=1) / (len(labels) // 2)

    def kernel(x: Array, rows: Array) -> Array:
        a, b = rows * np.exp(x / 2), centres * np.exp(x / 2)
        return np.exp(a @ b.T - (a**2).sum(1)[:, None] / 2 - (b**2).sum(1) / 2)

    def slopes(matrix: Array, rows: Array, left: Array, y: Array) -> Array:
        """Σ_ij left_i·matrix_ij·y_j·(rows_i − centres_j)², for each feature."""
        sums = matrix @ (y[:, None] * np.hstack([centres**0, centres, centres**2]))
        zeroth, first, second = np.hsplit(sums, 3)
        return left @ (rows**2 * zeroth - 2 * rows * first + second)

    def functions(x: Array) -> tuple[Array, Array]:
        own, other = kernel(x, centres), kernel(x, held_out)
        factor = cho_factor(own + equilibria.KERNEL_RIDGE * np.eye(len(own)), check_finite=False)
        y = cho_solve(factor, labels, check_finite=False)
        errors = other @ y - wanted
        pulls = 2 * sites * errors
        v = cho_solve(factor, (pulls @ other).T, check_finite=False).T
        rows = slopes(own, centres, v, y) - slopes(other, held_out, pulls, y)
        return sites @ errors**2, rows * np.exp(x) / 2

    return functions


def kernel_by_hand(problem: equilibria.KernelRidge, points: int) -> list[Array]:
    """One Cholesky factor for y and both adjoints, and L-BFGS-B."""
    x, bounds = np.full(problem.inputs.shape[2], -2.0), Bounds(*equilibria.LENGTH_RANGE)
    return weighted_sums(kernel_functions(problem), x, bounds, points, "L-BFGS-B")


def market_functions(problem: equilibria.Market) -> Functions:
    prices, margins, smoke = map(as_array, (problem.prices, problem.margins, problem.smoke))
    slope, y = prices + np.diag(prices.diagonal()), np.zeros(len(margins))

    def functions(x: Array) -> tuple[Array, Array]:
        moved = np.inf
        while moved > _ACCURACY:
            best = (y - (slope @ y - margins + x) / slope.diagonal()).clip(0, equilibria.CAPACITY)
            moved, y[:] = np.abs(best - y).max(), best
        free, rows = (y > 0) & (y < equilibria.CAPACITY), np.zeros((2, len(x)))
        pulls = np.stack([(prices + prices.T) @ y / 2 - margins, smoke])
        rows[:, free] = -np.linalg.solve(slope[free][:, free].T, pulls[:, free].T).T
        rows[0] += 2 * equilibria.TAX_COST * x
        welfare = y @ (prices @ y / 2 - margins) + equilibria.TAX_COST * x @ x
        return np.array([welfare, smoke @ y]), rows

    return functions


def market_by_hand(problem: equilibria.Market, points: int) -> list[Array]:
    """Projected Jacobi steps, a linear solve on the free firms, and L-BFGS-B.

    A firm at a limit gives no gradient, so it starts from taxes at which each makes one unit.
    """
    prices, bounds = as_array(problem.prices), Bounds(0, equilibria.MOST_TAX)
    x = (as_array(problem.margins) - prices.sum(1) - prices.diagonal()).clip(bounds.lb, bounds.ub)
    return weighted_sums(market_functions(problem), x, bounds, points, "L-BFGS-B", smooth=True)


def portfolio_functions(problem: portfolios.Portfolio) -> Functions:
    gains, risks, loadings, held = as_array(problem.context())
    risk = np.outer(loadings, loadings) + np.diag(risks**2)
    low, high = (held - portfolios.LARGEST_TRADE).clip(0), held + portfolios.LARGEST_TRADE
    system = np.pad(risk + 2 * np.eye(len(held)), (0, 1), constant_values=1)
    system[-1, -1], side = 0, np.zeros(len(held))

    def functions(x: Array) -> tuple[Array, Array]:
        right = np.append(risk @ x + 2 * held, 1)
        for _ in range(len(x) ** 2):  # an active-set method, with one change at a time
            free = np.append(side == 0, True)
            z = np.append(np.select([side > 0, side < 0], [high, low]), 0)
            inverse = np.linalg.inv(system[free][:, free])
            z[free] = inverse @ (right - system @ z)[free]
            y, pulled = z[:-1], side * (system @ z - right)[:-1]
            outside = np.maximum(y - high, low - y)
            if outside.max() > _ACCURACY and free.sum() > 2:
                side[outside.argmax()] = np.sign(y - held)[outside.argmax()]
            elif pulled.max() > _ACCURACY:
                side[pulled.argmax()] = 0
            else:
                break
        trades = np.sqrt((y - held) ** 2 + portfolios.SMOOTHING)
        values = [(y - held) @ (y - held) - gains @ y, y @ risk @ y]
        pulls = np.stack([2 * (y - held) - gains, 2 * risk @ y, (y - held) / trades])
        rows = pulls[:, side == 0] @ inverse[:-1, :-1] @ risk[side == 0]
        return np.append(values, trades.sum() - portfolios.TURNOVER), rows

    return functions


def portfolio_by_hand(problem: portfolios.Portfolio, points: int) -> list[Array]:
    """An active-set method for y, its exact derivative, and SLSQP."""
    functions, x = portfolio_functions(problem), as_array(problem.held)
    return weighted_sums(functions, x, Bounds(0, 1), points, "SLSQP", total=1.0)


def penalties_by_hand(problem: Sites, points: int) -> list[Array]:
    """The normal equations from a Gram matrix that is formed once, and L-BFGS-B."""
    data = ByHand(problem)
    gram, pull = (data.train.T @ part / len(data.labels) for part in (data.train, data.labels))

    def functions(x: Array) -> tuple[Array, Array]:
        factor = cho_factor(gram + np.diag(penalties := np.exp(x.clip(None, 100))))
        y = cho_solve(factor, pull)
        errors = data.held_out @ y - data.held_out_labels
        v = cho_solve(factor, (errors[:, None] @ data.held_out)[:, 0].T).T * 2 / errors.shape[1]
        values = (errors**2).mean(1) + 1e-3 * (x**2).mean()
        return values, -v * penalties * y + 2e-3 * x / len(x)

    return weighted_sums(functions, data.first_x, None, points, "L-BFGS-B", smooth=True)
