"""The plot of a training run's curves."""

from collections.abc import Sequence
from typing import Any

from gmoba_torch.core.figures import new_figure
from gmoba_torch.l2o.training.settings import TrainingSettings

_FOR_FRONTS = {
    "training_loss": "training: scaled gradient",
    "validation_loss": "held out: loss, against the first network's",
    "validation_hypervolume": "held out: share of the solved hypervolume",
    "validation_violation": "held out: violation before the repair",
    "validation_infeasible": "held out: share infeasible after it",
}
_FOR_STEPS = {"training_loss": "training", "validation_loss": "validation"}


def plot_curves(curves: Sequence[dict[str, float]], settings: TrainingSettings) -> Any:
    """The training and validation figures against the step."""
    figure = new_figure()
    axes = figure.add_subplot(xlabel="step")
    for name, label in (_FOR_FRONTS if settings.learns_fronts else _FOR_STEPS).items():
        style: Any = {"alpha": 0.5} if name == "training_loss" else {"marker": "o", "markersize": 4}
        if rows := [(row["step"], row[name]) for row in curves if row.get(name) is not None]:
            axes.plot(*zip(*rows, strict=True), label=label, **style)
    if settings.learns_fronts:
        axes.set_yscale("symlog", linthresh=1e-2)
    else:
        axes.set(ylabel=f"loss ({settings.loss_name})")
    axes.grid(alpha=0.25)
    axes.legend(fontsize="small")
    return figure
