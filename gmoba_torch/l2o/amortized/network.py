"""The network that predicts a front."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.rows import Rows, mix, norm, ratio
from gmoba_torch.core.status import ConvergenceWarning
from gmoba_torch.core.weights import as_preferences
from gmoba_torch.derivatives.layout import Layout, describe
from gmoba_torch.derivatives.oracle import Oracle
from gmoba_torch.derivatives.starts import one_start
from gmoba_torch.derivatives.terms import NonsmoothTerms
from gmoba_torch.fingerprint import fingerprint, same_problem
from gmoba_torch.l2o.amortized.context import ContextEncoder, read_context
from gmoba_torch.l2o.initializer import L2OInitializer
from gmoba_torch.l2o.unroll import Iterate
from gmoba_torch.lower import Guess
from gmoba_torch.problem import BilevelProblem, Variable, hook

WIDTH, DEPTH = 128, 3
_DIRECT = 3.0  # the linear map learns so much faster, as it cannot overshoot into a flat region
_BIAS = 0.1  # the biases learn so much more slowly
_GAIN = 4.0  # spreads a preference about as widely as a standardised entry


class Perceptron(nn.Module):
    """Residual SiLU layers beside a linear map, in float32. Its first output is nearly 0.

    ``sizes`` are those of the layers' input, of the linear map's input, and of the output.
    """

    def __init__(self, sizes: tuple[int, int, int], width: int, depth: int, seed: object) -> None:
        super().__init__()
        generator, (inputs, direct, outputs) = make_generator("perceptron", seed), sizes
        shapes = [(width, inputs), *[(width, width)] * (depth - 1), (outputs, width + direct)]
        drawn = [torch.randn(shape, generator=generator, dtype=torch.float32) for shape in shapes]
        self.weights = nn.ParameterList([*drawn[:-1], 0.02 * drawn[-1]])
        self.biases = nn.ParameterList(weight.new_zeros(len(weight)) for weight in drawn)

    def forward(self, inputs: Tensor, direct: Tensor) -> Tensor:
        first, *middle, last = zip(self.weights.parameters(), self.biases.parameters(), strict=True)
        hidden = silu(_affine(inputs, *first))
        for layer in middle:
            hidden = hidden + silu(_affine(hidden, *layer))
        return _affine(torch.cat([hidden, _DIRECT * direct], 1), *last)


def _affine(rows: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """Divided by √inputs, so that one learning rate suits layers of any size."""
    return torch.addmm(bias, rows, weight.T, beta=_BIAS, alpha=weight.shape[1] ** -0.5)


@dataclass(frozen=True, eq=False)
class Output(Rows):
    """What the perceptrons give, in the problem's units."""

    z: Tensor  # x before its prox, [points, nx]
    y: Tensor  # [points, ny]
    v: Tensor  # [points, m, ny]
    weights: Tensor  # the λ at which x is stationary, for objectives that each have the range 1
    standard: Tensor  # y, v and log λ as they left their perceptron

    def iterate(self, x: Tensor) -> Iterate:
        """The input of the layers, which take one adjoint for the weighted objectives."""
        return Iterate(x, self.y, mix(self.weights, self.v), self.weights)


class AmortizedInitializer(L2OInitializer, kinds=("amortized",)):
    """Maps (context, preference) to x, y and v, which ``layers`` gMOBA steps then correct.

    Training makes it, with the sizes of its family's variables.
    """

    least_layers = 0

    centre: Tensor  # of x, y, v and log λ, laid end to end
    scale: Tensor
    x_steps: Tensor  # of x's prox, [1, nx]

    def __init__(
        self,
        objectives: int,
        layers: int,
        layouts: tuple[Layout, Layout],
        encoder: ContextEncoder,
        *,
        width: int,
        depth: int = DEPTH,
        seed: int = 0,
    ) -> None:
        super().__init__(objectives, layers, "amortized", (1.0, 1.0, 1.0))
        self.layouts, self.encoder, self.shape = layouts, encoder, {"width": width, "depth": depth}
        nx, ny = (layout.size for layout in layouts)
        self.sizes = [nx, ny, objectives * ny, objectives]
        inputs, direct = encoder.features + 2 * objectives, (encoder.features + 1) * objectives
        # Two perceptrons, so that fitting y and v costs x no accuracy.
        self.for_x = Perceptron((inputs, direct, nx), width, depth, (seed, "x"))
        self.for_y = Perceptron(
            (inputs + nx, direct + nx, sum(self.sizes[1:])), width, depth, (seed, "y")
        )
        self.register_buffer("centre", torch.zeros(sum(self.sizes), dtype=torch.float64))
        self.register_buffer("scale", torch.ones_like(self.centre))
        self.register_buffer("x_steps", self.centre.new_ones(1, nx))
        self.problem = ""  # the fingerprint of the one problem, if there is no context
        self.training_seconds = 0.0

    def output(self, contexts: Tensor, preferences: Tensor) -> Output:
        """For contexts [members, size] and preferences [members·points, m], in their dtype."""
        shares = preferences.to(self.for_x.biases[0])
        features = (
            self.encoder(contexts).to(shares).repeat_interleave(len(shares) // len(contexts), 0)
        )
        centred = _GAIN * (shares - 1 / self.objectives)
        # The root resolves the front's boundary, where an objective stops counting.
        inputs = torch.cat([features, centred, shares.sqrt()], 1)
        # Each end of the front has its own linear function of the context.
        direct = torch.cat([(shares[..., None] * features[:, None]).flatten(1), centred], 1)
        for_x = self.for_x(inputs, direct)
        standard = self.for_y(*(torch.cat([rows, for_x.detach()], 1) for rows in (inputs, direct)))
        joined = torch.addcmul(self.centre, self.scale, torch.cat([for_x, standard], 1))
        z, y, v, logs = joined.to(preferences).split(self.sizes, 1)
        return Output(z, y, v.unflatten(1, (self.objectives, -1)), logs.exp(), standard)

    def placed(self, z: Tensor, terms: NonsmoothTerms) -> Tensor:
        """The prox of z, which puts x in X and on the kinks of the g_i."""
        weights = self.centre[-self.objectives :].exp().to(z).expand(len(z), -1)
        return terms.prox(z, weights, self.x_steps.to(z).expand(len(z), -1))

    def _own_output(self, problem: BilevelProblem, preferences: Tensor) -> Output:
        context, _ = read_context(problem, self.encoder.shapes)
        self.encoder.warn_if_unlike(context)
        if (
            self.problem
            and not preferences.is_meta
            and not same_problem(self.problem, fingerprint(problem))
        ):
            warnings.warn(
                f"This network learnt the one problem {self.problem}, and gives its front for "
                f"{fingerprint(problem)} too. Define context(self), and train on the family.",
                ConvergenceWarning,
                stacklevel=4,
            )
        with torch.no_grad(), torch.autocast(self.centre.device.type, enabled=False):
            return self.output(context[None], preferences)

    def predict(self, problem: BilevelProblem, preferences: Any) -> tuple[Variable, Variable]:
        if self.layers:
            return super().predict(problem, preferences)
        # With no layer, neither level is ever called.
        layouts, like, _ = one_start(problem, 0)
        self._check_shapes(layouts)
        require_followable(problem)
        found = self._own_output(problem, as_preferences(preferences, self.objectives).to(like))
        terms = NonsmoothTerms(
            problem.regularizers, problem.constraint, layouts[0], self.objectives
        )
        x = self.placed(found.z, terms)
        return layouts[0].unflatten(x), layouts[1].unflatten(found.y)

    def guess(self, oracle: Oracle, preferences: Tensor) -> Guess:
        """x, y and each objective's adjoint, for preferences [points, m]."""
        found = self._own_output(oracle.problem, preferences)
        start = found.iterate(self.placed(found.z, oracle.terms))
        end = self.unroll(oracle, start)
        # The least change of the adjoints that gives their weighted sum the layers' change.
        shares = ratio(found.weights, norm(found.weights)[:, None].square())
        return Guess(end.x, end.y, found.v + shares[..., None] * (end.v - start.v)[:, None])

    def run(self, oracle: Oracle, start: Iterate, *, differentiable: bool = False) -> Iterate:
        found = self.guess(oracle, start.preference)
        return start.replace(x=found.x, y=found.y, v=mix(start.preference, found.v))

    def _check_shapes(self, layouts: tuple[Layout, Layout]) -> None:
        for own, given in zip(self.layouts, layouts, strict=True):
            if (own.paths, own.shapes) != (given.paths, given.shapes):
                raise InputError(
                    f"The problem has {_shapes(given)}, and training had {_shapes(own)}. An "
                    "amortized initializer serves one size, so train one for this size."
                )

    def check_fits(self, oracle: Oracle) -> None:
        require_followable(oracle.problem)
        self.check_objectives(oracle.m)
        self._check_shapes((oracle.x_layout, oracle.y_layout))

    def details(self) -> dict[str, Any]:
        return super().details() | {
            "layouts": [layout.to_json() for layout in self.layouts],
            "context": self.encoder.shapes,
            "shape": self.shape,
            "problem": self.problem,
            "training_seconds": self.training_seconds,
        }

    @classmethod
    def blank(cls, tensors: Mapping[str, Tensor], details: Mapping[str, Any]) -> Self:
        x, y = map(Layout.from_json, "xy", details["layouts"])
        shapes = {name: tuple(shape) for name, shape in details["context"].items()}
        encoder = ContextEncoder(shapes, len(tensors["encoder.variances"]))
        network = cls(details["objectives"], details["layers"], (x, y), encoder, **details["shape"])
        network.problem, network.training_seconds = details["problem"], details["training_seconds"]
        return network


def require_followable(problem: BilevelProblem) -> None:
    for name in ("lower_optimizer", "upper_constraints"):
        if hook(problem, name):
            raise InputError(
                f"An amortized initializer cannot follow {name}. Solve this problem without one."
            )


def _shapes(layout: Layout) -> str:
    pairs = zip(layout.paths, layout.shapes, strict=True)
    return " and ".join(f"{describe(layout.name, path)} of shape {shape}" for path, shape in pairs)
