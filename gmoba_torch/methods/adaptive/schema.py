"""A checkpoint's names for a run's state. Only a change of a stored name is one of format."""

from collections.abc import Mapping
from typing import Any

import torch

from gmoba_torch.lower import Guess


def _same(*names: str) -> dict[str, str]:
    return {name: name for name in names}


def _under(stored: str, field: str, names: Mapping[str, str]) -> dict[str, str]:
    return {f"{stored}.{key}": f"{field}.{name}" for key, name in names.items()}


_GUESS = _same("x", "y", "v")
_POINT = _GUESS | _same(
    "values", "gradients", "convex", "solved", "accurate", "limits", "limit_gradients",
    "lower_violation", "rescue", "limit_tolerances", "lower_tolerance",
)  # fmt: skip
_ITERATES = {
    **_under("point", "point", _POINT),
    **_under("trial", "trial", _GUESS),
    **_under("target", "target", _same("mixing", "reference", "prior", "share")),
    **_under("pairs", "history", _same("moves", "changes")),
    **_same("kind", "weights", "radius", "gain", "promised", "residual", "least_residual"),
    **_same("rejections", "idle", "updates"),
}
_ARCHIVE = {
    **_under("points", "points", _ITERATES),
    **_under("starts", "starts", _POINT),
    **_under("given", "given", _GUESS),
    **_same("scale", "failed", "multimodal", "unexplored", "augmentation", "bound"),
    **_same("anchor_searches", "uneven"),
}
# From the stored name to the state's field.
SCHEMA = {
    **_same("flat_x", "flat_y", "iteration", "residual", "objectives", "done", "began"),
    **_same("steps", "measured"),
    **_under("task", "task", _same("points", "tol", "preferences", "history", "rank", "ranks")),
    **_under("archive", "archive", _ARCHIVE),
    **_under("round", "work", _same("name", "level", "elsewhere")),
    **_under("round", "work.iterates", _ITERATES),
    **_under("hessians", "hessians", _same("matrices", "allowance", "measurements")),
    **_under("preconditioner", "preconditioner", _same("matrix", "allowance", "builds", "single")),
}


def older_points(stored: Mapping[str, Any]) -> Guess | None:
    """The points of a checkpoint of version 1 or 2, from which a run goes on as from any front."""
    if "walkers.point.x" not in stored:
        return None
    stage = stored.get("stage", stored.get("stage.name"))
    if stage == "starts":
        x, y = stored["flat_x"], stored["flat_y"]
        return Guess(x, y, y.new_zeros(len(y), 0, y.shape[1]))
    known = "survey.known" if "stage.name" in stored else "known"
    owners = ["walkers"] if stage == "final" else ["walkers", known]
    owners = [owner for owner in owners if len(stored[f"{owner}.point.x"])]
    return Guess(*(torch.cat([stored[f"{own}.point.{name}"] for own in owners]) for name in "xyv"))
