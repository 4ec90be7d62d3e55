"""Version 1 of the solve checkpoint, whose state was one flat record."""

from collections.abc import Mapping
from typing import Any

_HOMES = {
    **dict.fromkeys(("points", "tol", "preferences", "warm", "rank", "ranks"), "task."),
    **dict.fromkeys(("known", "scale", "first_values", "end_blend", "bound"), "survey."),
    **dict.fromkeys(("level", "repairs"), "stage."),
}


def current_names(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A state's contents under today's names."""
    if "stage" not in stored:
        return dict(stored)
    moved = {_HOMES.get(name.partition(".")[0], "") + name: v for name, v in stored.items()}
    return moved | {
        "stage.name": stored["stage"],
        "stage.began": stored["stage_began"],
        "survey.second_look": stored.get("repairs", 0) > 0,
    }
