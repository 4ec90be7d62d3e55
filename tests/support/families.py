"""Small families whose fronts are known in closed form."""

import torch

from gmoba_torch import BilevelProblem, prox
from tests.support.known import follow, normal

CORNERS = torch.tensor([[0.0, 0.0], [3.0, 0.0], [1.0, 3.0]], dtype=torch.float64)


class Wells(BilevelProblem):
    """F_i = unit_i·‖y − c_i‖² and y* = x/length. The Pareto set is the c_i's convex hull."""

    def __init__(self, seed=0, m=2, length=1.0, spread=0.0, **terms):
        super().__init__(**terms)
        self.centres, self.length = CORNERS[:m] + 0.3 * normal(m, 2, seed=seed), length
        self.units = (spread * normal(m, seed=seed + 1)).exp() * 10.0 ** (4 * torch.arange(m) - 3)

    def context(self):
        return {"centres": 1e5 + 1e3 * self.centres, "units": self.units.log()}

    def initial_point(self, generator):
        return torch.zeros(2).double(), torch.zeros(2).double()

    def upper(self, x, y):
        return self.units * (y - self.centres).square().sum(1)

    def lower(self, x, y):
        return follow(x / self.length, y)


class Concave(BilevelProblem):
    """F₂ = 1 − F₁², for a place in [0, top] and the rest at the context."""

    def __init__(self, seed=0):
        self.top = 0.75 + 0.25 * float(normal(1, seed=seed + 1).tanh())
        super().__init__(constraint={"place": prox.Box(0.0, self.top)})
        self.register_buffer("centre", normal(2, seed=seed))

    def context(self):
        return {"centre": self.centre, "top": self.top}

    def initial_point(self, generator):
        place = self.top * torch.rand((), generator=generator).double()
        return {"place": place, "rest": torch.zeros(2).double()}, [torch.zeros(3).double()]

    def upper(self, x, y):
        h = 1 + (y[0][1:] - self.centre).square().sum()
        return y[0][0], h * (1 - (y[0][0] / h) ** 2)

    def lower(self, x, y):
        return follow(torch.cat([x["place"][None], x["rest"]]), y[0])


class Kinked(Wells):
    """y* = min(soft-threshold(x, 0.5), cap), where the cap differs between members."""

    def __init__(self, seed=0):
        super().__init__(seed)
        self.cap = self.centres[1, 0] - 0.5

    def initial_point(self, generator):
        return 1 + torch.rand(2, generator=generator).double(), torch.zeros(2).double()

    def upper(self, x, y):
        return (y - self.centres - 1).square().sum(1) + 0.01 * (x - y).square().sum()

    def lower_term(self, x):
        return prox.L1(0.5)

    def lower_constraints(self, x, y):
        return y[0] - self.cap - 1


class Sampler:
    def __init__(self, kind, **options):
        self.kind, self.options = kind, options

    def __call__(self, generator):
        return self.kind(int(torch.randint(100, 10**9, (), generator=generator)), **self.options)


class Fenced(Wells):
    """Wells with a wall y₀ ≤ cap through y. The Pareto set is the segment's nearest points."""

    def __init__(self, seed=0, m=2, **terms):
        super().__init__(seed, m, **terms)
        self.cap = float(2 + 0.2 * normal(1, seed=seed + 2)) - 3 * (m == 1)

    def context(self):
        return {**super().context(), "cap": self.cap}

    def upper_constraints(self, x, y):
        return y[0] - self.cap


class Cloud(BilevelProblem):
    """Any number of followers y_k = x + offset_k. The goals are their mean's distances from ±1."""

    def __init__(self, seed=0):
        super().__init__()
        self.offsets = normal(1, 2, seed=seed) + 0.3 * normal(2 + seed % 4, 2, seed=seed + 1)

    def context(self):
        return self.offsets

    def initial_point(self, generator):
        return torch.zeros(2).double(), torch.zeros_like(self.offsets)

    def upper(self, x, y):
        return [(y.mean(0) - side).square().sum() for side in (1, -1)]

    def lower(self, x, y):
        return (y - x - self.offsets).square().sum()


class MeanPooling(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.head = torch.nn.Linear(4, 2)

    def forward(self, contexts, preferences):
        mean = contexts.mean(1, keepdim=True).expand(-1, preferences.shape[1], -1)
        return self.head(torch.cat([mean, preferences], 2))


class AnySize(BilevelProblem):
    """Wells in any dimension, with no context, and a lower level that stretches each entry."""

    def __init__(self, seed=0, size=None, **terms):
        super().__init__(**terms)
        self.centres = normal(2, size or 2 + seed % 3, seed=seed)
        self.stretch = 1 + 0.2 * normal(self.centres.shape[1], seed=seed + 1).tanh()

    def initial_point(self, generator):
        return torch.zeros_like(self.stretch), torch.zeros_like(self.stretch)

    def upper(self, x, y):
        return (y - self.centres).square().sum(1)

    def lower(self, x, y):
        return follow(self.stretch * x, y)


class Series(BilevelProblem):
    """Two random signals. The Pareto set lies between the first, and the second one step later."""

    def __init__(self, seed=0, shape=(40,)):
        super().__init__()
        self.signals = normal(2, *shape, seed=seed)

    def context(self):
        return self.signals

    def ends(self):
        return torch.stack([self.signals[0], self.signals[1].roll(1, -1)])

    def initial_point(self, generator):
        return torch.zeros_like(self.signals[0]), torch.zeros_like(self.signals[0])

    def upper(self, x, y):
        return (y - self.ends()).square().flatten(1).sum(1)

    def lower(self, x, y):
        return (y - x).square().sum()
