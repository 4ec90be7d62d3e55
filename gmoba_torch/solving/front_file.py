"""A front's fields in a safetensors file."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from gmoba_torch.core.migrations import migrated
from gmoba_torch.core.rows import section
from gmoba_torch.core.status import Status
from gmoba_torch.core.storage import PathLike, open_tensors, save_tensors
from gmoba_torch.derivatives.layout import Layout
from gmoba_torch.training.branches import Branches

_REQUIRED = ("objectives", "stationarity", "steps", "used_plain_start")
_OPTIONAL = ("preferences", "violation", "untuned", "noise", "feasible")


def save_fields(path: PathLike, fields: Mapping[str, Any]) -> None:
    """``fields`` are a ``Front``'s, with ``info`` as a dict."""
    tensors = {name: fields[name] for name in _REQUIRED + _OPTIONAL if fields[name] is not None}
    details = {name: fields[name] for name in ("status", "names", "maximize", "info")}
    details["state"] = {}
    if (branches := fields["branches"]) is not None:
        own, details["branches"] = branches.contents()
        tensors |= {f"branches.{name}": tensor for name, tensor in own.items()}
    for name in ("x",) if branches else ("x", "y"):
        layout = Layout.of(fields[name], name, leading=1)
        tensors[name], details[name] = layout.flatten(fields[name]), layout.to_json()
    for name, value in fields["_state"].items():
        if isinstance(value, Tensor):
            tensors[f"state.{name}"] = value
        else:
            details["state"][name] = value
    save_tensors(path, "front", tensors, details)


def load_fields(path: PathLike, info_type: type) -> dict[str, Any]:
    with open_tensors(path, "front") as (tensors, details):
        info = migrated("front", details["format_version"], tensors | details)["info"]
        found = {
            n: Layout.from_json(n, details[n]).unflatten(tensors[n]) for n in "xy" if n in details
        }
        if "branches" in details:
            found["branches"] = Branches.loaded(section(tensors, "branches"), details["branches"])
            found["y"] = found["branches"].models(tensors["preferences"])
        return {
            **found,
            **{name: tensors[name] for name in _REQUIRED},
            **{name: tensors.get(name) for name in _OPTIONAL},
            "status": [Status(status) for status in details["status"]],
            "names": details["names"],
            "maximize": tuple(details.get("maximize", ())),
            "info": info_type(**info),
            "_state": {**section(tensors, "state"), **details["state"]},
        }
