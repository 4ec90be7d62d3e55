"""Problems and checks for tests of whole fronts."""

import torch

from gmoba_torch import BilevelProblem


def wells(x, y):
    return [(y - 1).square().sum(), (y - 2).square().sum()]


def assert_on_front(front, low=1, high=2):
    assert front.converged.all()
    assert low - 2e-3 <= front.x.min() <= front.x.max() <= high + 2e-3


class Nested(BilevelProblem):
    def initial_point(self, generator):
        x = {"sparse": torch.randn(2, 2, generator=generator), "more": {"boxed": torch.zeros(())}}
        return x, {"w": torch.zeros(2, 2), "b": torch.zeros(())}

    def upper(self, x, y):
        return [(y["w"] - c).square().sum() + (y["b"] - 5) ** 2 for c in (0.1, -0.1)]

    def lower(self, x, y):
        return (y["w"] - x["sparse"]).square().sum() + (y["b"] - x["more"]["boxed"]) ** 2


def assert_even(front):
    values = front.objectives[front.objectives[:, 0].argsort()]
    gaps = (values / (values.amax(0) - values.amin(0))).diff(dim=0).norm(dim=1)
    assert gaps.max() < 1.5 * gaps.min()
