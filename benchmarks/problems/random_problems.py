"""Random problems that look like users' own, and a plain SciPy loop to judge their fronts by.

Each trains a linear model on m sites. The goals are the sites' held-out losses, each with
1e-3·mean(x²). With u = link(x), the training loss is

    f = mean_r w_r·loss(a_r·(s∘y), b_r) + Σ_j p_j·y_j²

where u is one of the penalties p, the rows' weights w and the features' scales s.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.optimize import lsq_linear, minimize
from scipy.special import expit, softmax
from torch import Tensor
from torch.nn.functional import softplus

from gmoba_torch.core.rows import Array
from gmoba_torch.core.weights import even_weights
from gmoba_torch.problem import BilevelProblem

ROLES = ("penalties", "row weights", "feature scales")
_PULL = 1e-3  # of x toward 0, so that each goal has a minimum
_RIDGE = 0.02  # where x is not the penalties
_NOISE = 0.3
_LARGEST_EXPONENT = 100  # so that SciPy's line search meets no overflow

_LINKS: dict[str, Callable[[Tensor], Tensor]] = {
    "exp": torch.exp,
    "softplus": softplus,
    "sigmoid": torch.sigmoid,
    "softmax": lambda x: len(x) * x.softmax(0),
}
_LOSSES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "squared": lambda scores, labels: (scores - labels).square(),
    "logistic": lambda scores, labels: softplus(-labels * scores),
    "robust": lambda scores, labels: (1 + (scores - labels).square()).sqrt() - 1,
}


@dataclass(frozen=True)
class Recipe:
    """What sets a problem apart. The defaults give the README's problem with more features."""

    seed: int
    size: int  # of x
    role: str = "penalties"
    link: str = "exp"
    loss: str = "squared"
    sites: int = 2
    start: float | None = -1.0  # every entry of the first x, or None for a random one
    dtype: torch.dtype = torch.float64

    @classmethod
    def drawn(cls, seed: int) -> "Recipe":
        random = np.random.default_rng([seed, 1])

        def pick(*options: Any) -> Any:
            return options[random.integers(len(options))]

        return cls(
            seed,
            size=round(5 * 20 ** random.random()),
            role=pick(*ROLES),
            link=pick(*_LINKS),
            loss=pick(*_LOSSES),
            sites=pick(2, 2, 2, 2, 3),
            start=pick(-1.0, 0.0, None, None),
            dtype=pick(torch.float64, torch.float32),
        )


class Sites(BilevelProblem):
    """Each site's labels follow its own weights, which are 0 for a random half of the features."""

    inputs: Tensor  # [2, sites, rows, features]: to train on, and held out
    labels: Tensor  # [2, sites, rows]
    groups: Tensor  # the entry of x that weighs each training row, [sites, rows]

    def __init__(self, recipe: Recipe) -> None:
        super().__init__()
        self.recipe, random = recipe, np.random.default_rng(recipe.seed)
        size, sites = recipe.size, recipe.sites
        features = min(size, 12) if recipe.role == "row weights" else size
        truth = random.normal(size=(sites, features)) / features**0.5
        truth *= np.stack([random.permutation(features) % 2 for _ in range(sites)])
        inputs = random.normal(size=(2, sites, 3 * size, features))
        labels = (inputs @ truth[..., None])[..., 0]
        labels += _NOISE * random.normal(size=labels.shape)
        labels = np.sign(labels) if recipe.loss == "logistic" else labels
        self.register_buffer("inputs", torch.tensor(inputs, dtype=recipe.dtype))
        self.register_buffer("labels", torch.tensor(labels, dtype=recipe.dtype))
        rows = torch.arange(sites * 3 * size).view(sites, -1)
        self.register_buffer("groups", rows // (3 * sites))

    def initial_point(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        recipe = self.recipe
        x = torch.randn(recipe.size, generator=generator, dtype=recipe.dtype)
        x = x if recipe.start is None else torch.full_like(x, recipe.start)
        return x, x.new_zeros(self.inputs.shape[-1])

    def _losses(self, x: Tensor, y: Tensor, split: int) -> Tensor:
        if self.recipe.role == "feature scales":
            y = _LINKS[self.recipe.link](x) * y
        return _LOSSES[self.recipe.loss](self.inputs[split] @ y, self.labels[split])

    def upper(self, x: Tensor, y: Tensor) -> Tensor:
        return self._losses(x, y, 1).mean(1) + _PULL * x.square().mean()

    def lower(self, x: Tensor, y: Tensor) -> Tensor:
        role, losses, linked = self.recipe.role, self._losses(x, y, 0), _LINKS[self.recipe.link](x)
        losses = linked[self.groups] * losses if role == "row weights" else losses
        return losses.mean() + ((linked if role == "penalties" else _RIDGE) * y.square()).sum()


def _linked(name: str, x: Array) -> tuple[Array, Callable[[Array], Array]]:
    """link(x), and the product of rows with its Jacobian."""
    if name == "softmax":
        shares = softmax(x)
        return len(x) * shares, lambda rows: len(x) * shares * (rows - (rows @ shares)[:, None])
    value, slope = {
        "exp": lambda: (np.exp(np.minimum(x, _LARGEST_EXPONENT)),) * 2,
        "softplus": lambda: (np.logaddexp(0, x), expit(x)),
        "sigmoid": lambda: (expit(x), expit(x) * expit(-x)),
    }[name]()
    return value, lambda rows: rows * slope


def _loss_derivatives(name: str, scores: Array, labels: Array) -> tuple[Array, Array, Array]:
    if name == "logistic":
        wrong = expit(-labels * scores)
        return np.logaddexp(0, -labels * scores), -labels * wrong, wrong * (1 - wrong)
    errors = scores - labels
    if name == "squared":
        return errors**2, 2 * errors, np.full_like(errors, 2)
    root = np.sqrt(1 + errors**2)
    return root - 1, errors / root, root**-3


def _solve(hessian: Array, right_side: Array) -> Any:
    try:
        return np.linalg.solve(hessian, right_side)
    except np.linalg.LinAlgError:  # a trial of the line search far out can make it singular
        return np.linalg.lstsq(hessian, right_side, rcond=None)[0]


class ByHand:
    """A problem in NumPy and float64, with derivatives on paper and Newton's method for y."""

    def __init__(self, problem: Sites) -> None:
        self.recipe, self.groups = problem.recipe, problem.groups.cpu().numpy().ravel()
        (train, self.held_out), (labels, self.held_out_labels) = (
            t.cpu().double().numpy() for t in (problem.inputs, problem.labels)
        )
        self.train, self.labels = train.reshape(-1, train.shape[-1]), labels.ravel()
        self.first_x = problem.initial_point(torch.Generator().manual_seed(0))[0].double().numpy()
        self.y = np.zeros(train.shape[-1])

    def _trained(self, inputs: Array, weights: Array, penalties: Array) -> tuple[Array, Array]:
        """y and the Hessian there. It starts from the last y, unless 0 is better."""

        def value(y: Array) -> float:
            losses = _loss_derivatives(self.recipe.loss, inputs @ y, self.labels)[0]
            return float(weights @ losses + penalties @ y**2)

        y = min(0 * self.y, self.y, key=value)
        for _ in range(200):
            _, first, second = _loss_derivatives(self.recipe.loss, inputs @ y, self.labels)
            hessian = (inputs.T * (weights * second)) @ inputs + np.diag(2 * penalties)
            slope = inputs.T @ (weights * first) + 2 * penalties * y
            step, before = _solve(hessian, slope), value(y)
            if not slope @ step > 1e-22 * before:
                break
            while value(y - step) > before - 0.1 * slope @ step + 1e-14 * before:
                step = step / 2
            y = y - step
        self.y = y
        return y, hessian

    def at(self, x: Array) -> tuple[Array, Array]:
        """The true objectives [m], and their gradients [m, size]."""
        role, loss, ones = self.recipe.role, self.recipe.loss, np.ones_like(self.y)
        linked, through_link = _linked(self.recipe.link, x)
        scales = linked if role == "feature scales" else ones
        weights = linked[self.groups] if role == "row weights" else np.ones_like(self.labels)
        weights, penalties = weights / len(weights), _RIDGE * ones
        inputs = self.train * scales
        y, hessian = self._trained(inputs, weights, linked if role == "penalties" else penalties)
        scores = self.held_out @ (scales * y)
        losses, first, _ = _loss_derivatives(loss, scores, self.held_out_labels)
        slopes = (first[:, None] @ self.held_out)[:, 0] / first.shape[1]
        v = _solve(hessian, (slopes * scales).T).T
        _, first, second = _loss_derivatives(loss, inputs @ y, self.labels)
        if role == "penalties":
            rows = -2 * v * y
        elif role == "row weights":
            each = v @ inputs.T * first / len(first)
            rows = -np.stack([np.bincount(self.groups, row, len(x)) for row in each])
        else:
            curved = (v @ inputs.T * (weights * second)) @ self.train
            rows = (slopes - curved) * y - v * ((weights * first) @ self.train)
        values = losses.mean(1) + _PULL * np.mean(x**2)
        return values, through_link(rows) + 2 * _PULL * x / len(x)

    def stationarity(self, x: Array) -> float:
        """The length of the shortest convex combination of the gradients."""
        gradients = self.at(x)[1]
        size = np.linalg.norm(gradients, axis=1).max() or 1.0
        # Least squares with a row of ones gives the minimum-norm weights, up to a factor.
        matrix = np.vstack([gradients.T / size, np.ones(len(gradients))])
        weights = lsq_linear(matrix, np.eye(len(matrix))[-1], (0, np.inf), "bvls", 1e-14).x
        return float(np.linalg.norm(weights @ gradients) / weights.sum())

    def front(self, points: int) -> Array:
        """Objectives [points, m] by L-BFGS-B on weighted sums, each started from the last."""

        def weighted(x: Array, weights: Array) -> tuple[float, Array]:
            values, gradients = self.at(x)
            return float(weights @ values), weights @ gradients

        x, found = self.first_x, []
        for weights in even_weights(points, self.recipe.sites).numpy():
            x = minimize(weighted, x, (weights,), "L-BFGS-B", jac=True).x
            found.append(self.at(x)[0])
        return np.array(found)
