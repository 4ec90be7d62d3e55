"""How everything that an earlier release stored is opened today.

A file says its format and version. ``migrated`` takes its entries through each later version's
step, so a reader knows only the present layout. Entries that a later version only added, such as
a front's ``feasible``, need no step: their readers have a default.

A pickle has no version. It names its classes by module, which ``register_pickled_modules`` serves,
and holds each object's attributes, which the functions named ``pickled_…`` bring up to date.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gmoba_torch.core.containers import from_bytes, to_bytes

Entries = dict[str, Any]  # a file's contents; a solve checkpoint's have dotted names

_SOLVE, _CONFIG = "solve_checkpoint*.safetensors", "evaluate_config.yaml"
_TABLES = "results.csv results.md results.tex results.html results.json " + " ".join(
    f"{name}{suffix}.png"
    for name in ("fronts", "convergence", "evolutionary")
    for suffix in ("", "_[0-9]", "_[0-9][0-9]", "_m[0-9]")
)
_PLOTS = " ".join(
    f"benchmark_{own}.png" for own in ("fronts", "steps", "growth", "published", "starts")
)
# A kind of run, a file that shows that one was here, a word in that file, and the run's results.
_UNRECORDED = (
    ("train", "last.ckpt", "", "initializer.safetensors curves.csv curves.png train_config.yaml"),
    ("evaluate", _SOLVE, "", "front.safetensors front.csv front.png report.html metrics.json"),
    ("evaluate", _SOLVE, "", f"test_objectives.csv test_front.png {_CONFIG}"),
    ("evaluate", _CONFIG, "compare: true", "learnt.html learnt.png learnt.csv"),
    ("evaluate", _CONFIG, ".digits_cleaning", "suspects.csv"),
    ("evaluate", _CONFIG, ".CleaningTable", "model.safetensors suspects.csv"),
    ("evaluate", _CONFIG, ".FairnessTable", "model.safetensors predictions.csv points.csv"),
    ("evaluate", _CONFIG, ".Mixture", "shares.csv shares.png"),
    ("comparison", "runs/*.json", "gmoba-torch experiment", f"{_TABLES} benchmark_config.yaml"),
    ("comparison", _CONFIG, "experiment:\n", _CONFIG),
    ("sweep", "results.json", "gmoba-torch comparison", _TABLES),
    ("benchmark", "benchmark.json", "gmoba-torch", f"benchmark.json benchmark.md {_PLOTS}"),
)
# The modules that held a fitted estimator's classes under problems.tables, and their packages now.
_PICKLED_MODULES = {
    "columns": "tables",
    "encoding": "tables",
    "model": "problems.tabular",
    "stacking": "problems.tabular",
    "stored": "problems.tabular",
}


def migrated(kind: str, version: int, entries: Entries) -> Entries:
    """The entries of a file of this kind and version, as the present version has them."""
    for newer, step in _STEPS.get(kind, {}).items():
        if version < newer:
            # solve keeps the method's state under a prefix, and State.save does not.
            prefix = "state." if "state.flat_x" in entries and kind != "front" else ""
            state = {k.removeprefix(prefix): v for k, v in entries.items() if k.startswith(prefix)}
            others = {k: v for k, v in entries.items() if not k.startswith(prefix)}
            entries = others | {prefix + name: value for name, value in step(state).items()}
    return entries


def register_pickled_modules(former_package: str) -> None:
    """Let ``pickle`` find the modules that were in this package, which is now a single module.

    Python imports a parent before its child, and then looks for the child in ``sys.modules``.
    """
    for name, package in _PICKLED_MODULES.items():
        sys.modules[f"{former_package}.{name}"] = import_module(f"gmoba_torch.{package}.{name}")


def pickled_estimator(state: Entries, table_model: Callable[..., Any]) -> Entries:
    """An estimator kept one encoder and each point's weights, and no model for each point."""
    if "weights_" not in state or "models_" in state:
        return state
    models = [table_model(state["encoder_"], row, state["classes_"]) for row in state["weights_"]]
    return state | {"models_": models}


def pickled_module_variable(state: Entries) -> Entries:
    """A ``ModuleVariable`` did not note the modes of its norm layers."""
    return {"_modes": {}, **state}


def unrecorded_files(folder: Path, kind: str) -> list[Path]:
    """The results that a run of this kind left here before folders had a record of them."""
    return [
        path
        for own, sign, word, patterns in _UNRECORDED
        if own == kind
        and any(not word or word.encode() in p.read_bytes() for p in folder.glob(sign))
        for pattern in patterns.split()
        for path in folder.glob(pattern)
    ]


def dates_in_ticks(numbers: Any, dated: list[bool], centres: list[float]) -> None:
    """Rescale days, in place: a table model of version 1 counted time in its training table's
    ticks, from seconds down to nanoseconds, which only the size of a column's centre shows."""
    ticks_a_day = 86_400 * 1e3 ** np.arange(4)
    for place in np.flatnonzero(dated):
        ticks = abs(centres[place] / np.nanmedian(numbers[:, place]))
        numbers[:, place] *= ticks_a_day[np.abs(np.log(ticks_a_day / ticks)).argmin()]


def with_relative_loss(checkpoint: Entries) -> Entries:
    """A training checkpoint of whole fronts without its best weights' objectives has a validation
    loss of another measure, which the present one cannot go on from. That one starts at 1."""
    if "history" in checkpoint and "values" not in checkpoint["best"]:
        return checkpoint | {"best": checkpoint["best"] | {"loss": 1.0}}
    return checkpoint


def _restart_from_points(state: Entries) -> Entries:
    """The default solver's older design left nothing of use but its points."""
    if "walkers.point.x" not in state:
        return state
    stage = state.get("stage", state.get("stage.name"))
    if stage == "starts":
        return _restart(state, None)
    known = "survey.known" if "stage.name" in state else "known"
    owners = ["walkers"] if stage == "final" else ["walkers", known]
    return _restart(state, {n: [state[f"{own}.point.{n}"] for own in owners] for n in "xyv"})


def _restart(state: Entries, parts: dict[str, list[Any]] | None) -> Entries:
    """A state that goes on from these ``parts`` of x, y and v, or else from its starts."""
    y = state["flat_y"]
    points = {"x": state["flat_x"], "y": y, "v": y.new_zeros(len(y), 0, y.shape[1])}
    if parts is not None:
        points = {n: torch.cat([part for part in own if len(part)]) for n, own in parts.items()}
    kept = {name: state[name] for name in ("flat_x", "flat_y", "residual", "iteration")}
    return kept | {f"restart.{name}": rows for name, rows in points.items()}


def _one_state_dict(state: Entries) -> Entries:
    """Version 4 names a state's entries as its fields, and stores every training as a schedule."""
    if "round.name" in state:
        return {_adaptive_name(name): value for name, value in state.items()}
    if "agenda" in state:
        return state | {"schedule": to_bytes(_twin_schedule(from_bytes(state["agenda"])))}
    if "training" in state:
        learner = from_bytes(state["training"]) | {"steps": state["iteration"]}
        learner["copies"] = learner.pop("learners")
        schedule = {"stage": int(len(learner["copies"]) > 1), "learner": learner}
        return state | {"schedule": to_bytes(schedule | {"found": {}, "results": []})}
    return state


def _restart_from_iterates(state: Entries) -> Entries:
    """The default solver had other correctors, so again only its points are of use."""
    if "work.name" not in state:
        return state
    owners = ["work.iterates"] + ["archive.points"] * (state["work.name"] != "final")
    known = {n: [state[f"{own}.point.{n}"] for own in owners] for n in "xyv"}
    return _restart(state, known if state["work.name"] != "starts" else None)


def _marked_if_constrained(front: Entries) -> Entries:
    """A front did not say whether its problem had constraints. The default solver's curvature pairs
    show upper ones, and a front of its without those pairs may have had any."""
    pairs, m = front.get("state.pairs.changes"), len(front["names"])
    unknown = front["info"].get("method") == "AdaptiveGMOBA" and "violation" in front
    constrained = unknown if pairs is None else pairs.shape[1] > m
    return front | {"info": front["info"] | {"constrained": constrained}}


def _adaptive_name(name: str) -> str:
    owner, _, rest = name.partition(".")
    if owner == "round":
        name = f"work.{rest}" if rest in ("name", "level", "elsewhere") else f"work.iterates.{rest}"
    return name.replace(".pairs.", ".history.")


def _twin_schedule(old: Entries) -> Entries:
    found, searching = old["found"], old.get("searching", False)
    stage, results = found.pop("jobs_done") + (not searching), found.pop("tips", [])
    if "pilots" in found:
        found["ends"] = found.pop("pilots")
    schedule = {"stage": stage, "found": found, "results": results, "learner": old["training"]}
    return schedule | {"tried": old.get("tried", {}), "searching": searching}


def _curve_with_names(stored: Entries) -> Entries:
    """A run's curve was rows of (step, seconds, median stationarity)."""
    if "curve" not in (run := stored["run"]):
        return stored
    curve = [
        dict(zip(("step", "seconds", "stationarity"), row, strict=True)) for row in run["curve"]
    ]
    return stored | {"run": run | {"curve": curve}}


def _evidence_from_logits(weights: Entries) -> Entries:
    """Version 1 holds the sources' logits alone. Version 2 has −0.6·e⁵/(e⁴ + 6⁴) for the evidence e
    against a source, which is inverted here on a grid."""
    grid, logits = np.linspace(0, 26, 10_000), np.array(weights["x"][0])
    against = np.interp(logits.max() - logits, 0.6 * grid**5 / (grid**4 + 6**4), grid)
    return weights | {"against": against.tolist(), "square": 0.0, "looks": 0}


# For each kind: the version that a step leads to.
_STEPS: dict[str, dict[int, Callable[[Entries], Entries]]] = {
    "solve checkpoint": {3: _restart_from_points, 4: _one_state_dict, 6: _restart_from_iterates},
    "front": {5: _marked_if_constrained},
    "source weights": {2: _evidence_from_logits},
    "experiment run": {2: _curve_with_names},
}
