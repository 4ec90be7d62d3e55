"""``kind="auto"``: which network suits a source of problems.

One problem gets the conditioned kind, a family with a context the amortized kind, and one without
the recurrent kind. On images and series, x may depend on the context in ways that convolutions
learn too slowly. There a short trial shows whether layers that read gradients earn their time.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from gmoba_torch.core.status import ConvergenceWarning
from gmoba_torch.derivatives.starts import one_start
from gmoba_torch.l2o.amortized.context import context_shapes, read_contexts
from gmoba_torch.l2o.amortized.convolutions import is_rich, shared_grid
from gmoba_torch.l2o.initializer import L2OInitializer
from gmoba_torch.l2o.sources import MOST_HELD_OUT, Draws, Source
from gmoba_torch.l2o.training.settings import TrainingSettings
from gmoba_torch.problem import CONDITIONS, BilevelProblem, hook

_COMPARED, _DRAWN = 8, 128  # members: whose shapes are compared, and whose contexts are analysed
_TRIAL_SHARE, _TRIAL_STEPS = 0.25, 300  # of the training's limits, and at most
_ENOUGH = 0.98  # of the solved hypervolume, on the worst of the few members that a trial solves
_LAYERS_ON_A_GRID = 8


def by_shapes(source: Source, seed: int) -> str:
    """The kind, as far as the problems' methods and shapes tell."""
    draws = Draws(source, seed, None, MOST_HELD_OUT)
    first = draws("training", 0)
    if isinstance(source, BilevelProblem):
        return "amortized" if any(hook(first, name) for name in CONDITIONS) else "conditioned"
    if hook(first, "upper_constraints"):
        return "amortized"
    problems = (draws("training", k) for k in range(_COMPARED))
    shapes = {(str(context_shapes(one)), one_start(one, seed)[0]) for one in problems}
    return "amortized" if hook(first, "context") and len(shapes) == 1 else "recurrent"


def _has_a_grid(draws: Draws) -> bool:
    first, count = draws("training", 0), min(draws.count("training") or _DRAWN, _DRAWN)
    shapes, (layout, _) = context_shapes(first), one_start(first, draws.seed)[0]
    if hook(first, "upper_constraints") or not shared_grid(shapes, layout):
        return False
    return is_rich(read_contexts([draws("training", k) for k in range(count)], shapes))


def chosen(
    settings: TrainingSettings,
    source: Source,
    earlier: Mapping[str, Any],
    train: Callable[..., L2OInitializer] | None,
    max_steps: int | None,
    max_seconds: float | None,
) -> TrainingSettings:
    """The settings with a kind: that of an ``earlier`` part of the run, if there was one.

    Without ``train``, as on several processes, there is no trial and the layers are taken.
    """
    if earlier:
        return replace(settings, kind=earlier["kind"], layers=earlier["layers"])
    found = replace(settings, kind=by_shapes(source, settings.seed))
    if found.kind != "amortized" or isinstance(source, BilevelProblem):
        return found
    if not _has_a_grid(Draws(source, settings.seed, None, MOST_HELD_OUT)):
        return found
    if train is not None:
        steps = min(int(_TRIAL_SHARE * max_steps) + 1, _TRIAL_STEPS) if max_steps else _TRIAL_STEPS
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # a trial may well be poor
            limits = {"max_steps": steps, "max_seconds": max_seconds and _TRIAL_SHARE * max_seconds}
            if (train(source, found, **limits).metrics["worst"] or 0) >= _ENOUGH:
                return found
    return replace(settings, kind="recurrent", layers=_LAYERS_ON_A_GRID)


def described(network: L2OInitializer) -> str:
    """Its kind and architecture, in words."""
    if network.kind != "amortized":
        reads = "layers that read gradients" if network.kind == "recurrent" else "gMOBA steps"
        return f"the {network.kind} kind: {network.layers} {reads}"
    if grid := getattr(network, "shape", {}).get("grid"):
        return (
            f"the amortized kind: convolutions over {' × '.join(map(str, grid['shape']))} positions"
        )
    return f"the amortized kind: a {type(network.for_x).__name__.lower()}"
