"""A meta-learnt x, applied to a new task."""

import warnings
from typing import Any

from torch.utils._pytree import tree_map

from gmoba_torch.core.budget import Tally
from gmoba_torch.core.containers import map_tensors
from gmoba_torch.core.errors import InputError
from gmoba_torch.core.status import ConvergenceWarning
from gmoba_torch.derivatives.isolation import autograd_enabled, kept_modes
from gmoba_torch.derivatives.layout import leaves
from gmoba_torch.derivatives.starts import one_start
from gmoba_torch.lower.episodes import Unrolling, advice, episodes_with, untrained_statistics
from gmoba_torch.methods.episodic import EpisodicGMOBA, require_plain_levels, unrolling_of
from gmoba_torch.problem import BilevelProblem, Variable


def adapt(
    problem: BilevelProblem, x: Variable, episode: Any, method: EpisodicGMOBA | None = None
) -> Variable:
    """The y for one episode, found as it is in training: solved, or by the unrolled steps.

    Args:
        problem: one whose levels take an episode.
        x: one point's, as from ``front.point(index)``.
        episode: a single one, without the leading axis of a batch.
        method: the one that trained x. It may be left out for an x from ``front.point``, or if
            no other has run on this problem object.
    """
    if not isinstance(method, EpisodicGMOBA | None):
        raise InputError(f"method must be an instance of EpisodicGMOBA, but got {method!r}.")
    require_plain_levels(problem)
    unrolling = _as_trained(problem, x) if method is None else unrolling_of(method)
    with autograd_enabled():
        (x_layout, y_layout), like, y = one_start(problem, 0, [t for _, t in leaves(x, "x")])
        shapes = {path: tuple(tensor.shape) for path, tensor in leaves(x, "x")}
        if shapes != dict(zip(x_layout.paths, x_layout.shapes, strict=True)):
            raise InputError(
                f"x must be one point's, with the shapes {list(x_layout.shapes)}, but has "
                f"{list(shapes.values())}. Take it from front.point(index)."
            )
        x = tree_map(lambda tensor: tensor.detach().to(like, copy=True), x)
        batch = map_tensors(
            lambda t: t.detach().to(like if t.is_floating_point() else like.device)[None].clone(),
            episode,
        )
        with kept_modes(problem):
            episodes = episodes_with(unrolling, problem, y_layout, y[0], Tally())
            found = episodes.solve(x, batch, 0)
    if layers := untrained_statistics(episodes):
        warnings.warn(
            f"The batch norm {layers[0]} is in eval mode and uses its running statistics, which "
            "episodes never update. So this is another function than the one that was trained. "
            "Keep such layers in training mode, or build them with track_running_stats=False.",
            ConvergenceWarning,
            stacklevel=2,
        )
    if not found.solved.all():
        warnings.warn(
            f"y was not solved for this episode. {advice(unrolling)}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return y_layout.unflatten(found.y[0].detach())


def _as_trained(problem: BilevelProblem, x: Variable) -> Unrolling | None:
    for _, tensor in leaves(x, "x"):
        if settings := getattr(tensor, "gmoba_adaptation", None):
            return unrolling_of(EpisodicGMOBA(**settings))
    known: set[Unrolling | None] = vars(problem).get("_unrollings", set())
    if len(known) != 1:
        raise InputError(
            "adapt cannot tell whether x was trained on a solved y or on unrolled steps, which "
            "give different y. Pass the method that trained it; the default is "
            "method=EpisodicGMOBA()."
        )
    return next(iter(known))
