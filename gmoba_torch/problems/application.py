"""What the applications share.

An ``Application`` has training, validation and test data. Solving reads only the first two, and
``report`` compares the chosen point with the untuned model on the third. ``Reweighting`` is the one
problem behind label cleaning and fairness: a model trained on rows whose weights x decides.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from gmoba_torch.core.errors import InputError
from gmoba_torch.problem import BilevelProblem, Variable, hook
from gmoba_torch.solving.front import Front
from gmoba_torch.solving.points import measure_points, train_points


class Split(nn.Module):
    """Rows of data, as buffers that follow the problem's dtype and device."""

    features: Tensor
    targets: Tensor
    groups: Tensor

    def __init__(self, features: Tensor, targets: Tensor, groups: Tensor | None = None) -> None:
        super().__init__()
        self.register_buffer("features", features)
        self.register_buffer("targets", targets)
        self.register_buffer("groups", groups)


def cross_entropies(logits: Tensor, labels: Tensor) -> Tensor:
    """The loss of each row, for logits [classes, rows]; classes first is faster on a CPU."""
    return -logits.log_softmax(0).gather(0, labels[None])[0]


def require_known(name: str, codes: Tensor) -> Tensor:
    """Refuse test labels that no other split has: adding their class would change the model."""
    if (codes < 0).any():
        raise InputError(
            f"{name} has a value in row {int(codes.argmin())} that neither the training nor the "
            "validation data has. Drop such rows, or put some in the validation data."
        )
    return codes


class Application(BilevelProblem):
    """A problem whose objectives can be taken on held-out data too."""

    validation: nn.Module
    test: nn.Module | None

    start_noise = 0.1
    result_files: tuple[str, ...] = ()  # those of its own model, tables and plots

    def untuned_point(self) -> tuple[Variable, Variable]:
        """The x that tunes nothing, with a first y."""
        raise NotImplementedError

    def initial_point(self, generator: torch.Generator) -> tuple[Variable, Variable]:
        def perturbed(tensor: Tensor) -> Tensor:
            return tensor + self.start_noise * torch.randn(tensor.shape, generator=generator).to(
                tensor
            )

        x, y = self.untuned_point()
        return tree_map(perturbed, x), y

    def objectives_on(self, data: Any, x: Variable, y: Variable) -> Sequence[Tensor]:
        """The objectives of one point on the validation or the test data."""
        raise NotImplementedError

    def upper(self, x: Variable, y: Variable) -> Sequence[Tensor]:
        return self.objectives_on(self.validation, x, y)

    def untuned(self, steps: int = 1000, seed: int = 0) -> Front:
        """The model without tuning, as a front of one point. A network trains for ``steps``."""
        x, y = tree_map(lambda tensor: tensor[None], self.untuned_point())
        if hook(self, "lower_optimizer"):
            return train_points(self, x, steps, seed)
        return measure_points(self, x, y)

    def summary(self, front: Front | None = None) -> list[str]:
        """What was understood of the data and, given the front, any caution on its choice.

        Without a front it is printed. With one it goes into the report, which people share.
        """
        return []

    def refined(self, front: Front) -> Front:
        """The front after any last adjustment for what the user asked."""
        return front

    def chosen(self, front: Front) -> int:
        """The point that results are reported for."""
        return front.knee()

    def save_model(self, front: Front, folder: Path) -> None:
        """Write the chosen point's model, if it has a file of its own."""

    def result_tables(self, front: Front) -> dict[str, list[dict[str, Any]]]:
        """The application's own tables, by name."""
        return {}

    def result_plots(self, front: Front) -> dict[str, Any]:
        """The application's own figures, by name."""
        return {}

    def test_objectives(self, front: Front) -> Tensor:
        """The objectives [points, m] on the test data, which solving never reads."""
        rows = [
            self.objectives_on(self.require_test(), *self.placed_point(front, i))
            for i in range(len(front))
        ]
        return torch.stack([torch.stack(list(row)) for row in rows]).detach()

    def report(self, front: Front, untuned: Front | None = None) -> dict[str, Any]:
        """Test results for the untuned model and for the chosen point, by default the knee."""
        untuned = self.untuned(int(front.steps.max())) if untuned is None else untuned
        before, after = self.test_figures(untuned), self.test_figures(front[self.chosen(front)])
        pairs = (("before", before), ("after", after))
        return {f"test {name} {when}": figures[name] for name in before for when, figures in pairs}

    def test_figures(self, one: Front) -> dict[str, float]:
        """The test results of a front of one point, by name."""
        return dict(zip(one.names, self.test_objectives(one)[0].tolist(), strict=True))

    def require_test(self) -> Any:
        """The test data, or an error if there is none."""
        if self.test is None:
            raise InputError(f"There is no test data. Pass test= to {type(self).__name__}.")
        return self.test

    def placed_point(self, front: Front, index: int | None) -> tuple[Variable, Variable]:
        """One point's (x, y), or the knee's, on the problem's device and in its dtype."""
        index = front.knee() if index is None else index
        like = next(t for t in (*self.buffers(), *self.parameters()) if t.is_floating_point())
        return tree_map(lambda tensor: tensor.to(like), front.point(index))


Rows = Tensor | slice


def row_losses(scores: Tensor, targets: Tensor) -> Tensor:
    """[rows], for scores [outputs, rows]: squared errors or, for classes, cross-entropies."""
    if targets.is_floating_point():
        return (scores[0] - targets).square()
    return cross_entropies(scores, targets)


class Reweighting(Application):
    """x decides the weight of each training row, and y is the model:

        f   = Σ_j Σ_k w_kj(x)·loss(y; row j, class k) + ridge(x, y)
        F_i = objective i on the validation data + prior(x)

    A subclass says how x gives the weights, and what the objectives are. The model is linear
    unless it overrides ``_scores``.
    """

    def _fitted_rows(self) -> Split:
        return self.training_rows  # type: ignore[return-value]

    def _row_weights(self, x: Any, rows: Rows) -> Tensor:
        """[rows] for each row's own target, or [classes, rows] to let it train toward others."""
        raise NotImplementedError

    def _scores(self, y: Any, features: Tensor) -> Tensor:
        """[outputs, rows]."""
        return y @ features.T

    def _ridge_term(self, x: Any, y: Any) -> Tensor | float:
        return 0.0

    def _prior_term(self, x: Any) -> Tensor | float:
        return 0.0

    def lower(self, x: Any, y: Any, *batch: Any) -> Tensor:
        """The weighted training loss with its ridge, on all rows or on a batch of row numbers."""
        data, rows = self._fitted_rows(), batch[0][0] if batch else slice(None)
        weights, scores = self._row_weights(x, rows), self._scores(y, data.features[rows])
        soft = weights.ndim == 2
        losses = -scores.log_softmax(0) if soft else row_losses(scores, data.targets[rows])
        return (weights * losses).sum() + self._ridge_term(x, y)

    def upper(self, x: Any, y: Any, *batch: Any) -> Sequence[Tensor]:
        """The objectives on the validation data, each with the prior on x."""
        prior = self._prior_term(x)
        return [value + prior for value in super().upper(x, y)]
