"""``gmoba-benchmark``: compare methods, or measure speed and memory, on one device.

With ``problem=`` or ``methods=[…]`` it turns those names and files into a call of ``compare``.
Without either it runs the benchmark's sections.
"""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import hydra
import torch
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from gmoba_torch.cli.arguments import option
from gmoba_torch.cli.launch import (
    build,
    build_problem,
    command_folder,
    keep_secrets,
    launch,
    load_initializer,
)
from gmoba_torch.core.devices import seeded
from gmoba_torch.core.errors import InputError, require_count
from gmoba_torch.experiments.benchmarks import Bench, chosen_sections, run_benchmarks
from gmoba_torch.experiments.comparison import compare
from gmoba_torch.problems import problem_names

_METHODS = ("auto", "gmoba", "aid", "soba", "bome")
_PASSED_ON = ("max_evaluations", "max_seconds", "max_steps", "tol", "search")
_OWN = {
    *_PASSED_ON,
    "problem_settings",
    "initializers",
    "network",
    "seeds",
    "seed",
    "dtype",
    "resume",
}
_OF_SECTIONS = {field.name for field in dataclasses.fields(Bench)} - {"points", "device"}


def asks_for_comparison(config: DictConfig) -> bool:
    """A key that was typed, and that only the other kind of run reads, is refused."""
    comparing = config.problem_names is not None or config.methods is not None
    words = HydraConfig.get().overrides.task
    typed = {word.partition("=")[0].lstrip("+").partition(".")[0] for word in words}
    if comparing and (unread := sorted(typed & _OF_SECTIONS)):
        raise InputError(
            f"{unread[0]}= is for the sections, and a comparison would ignore it. Remove it. "
            "A problem's own keys are set as problem.n=10, and the repeats as seeds=."
        )
    if not comparing and (unread := sorted(typed & _OWN)):
        key = unread[0].removesuffix("_settings")
        raise InputError(f"{key} is for a comparison. Add problem= or methods=[…], or remove it.")
    return comparing


def run_comparison(config: DictConfig) -> None:
    require_count("seeds", config.seeds)

    nodes = []

    def method(entry: str) -> Any:
        nodes.append(node := _node("method", entry))
        return build(node, f"the method {entry}") if node.get("_target_") else None

    def problem(entry: str) -> Any:
        nodes.append(_node("problem", entry))
        keep_secrets(nodes[-1])
        node = OmegaConf.to_container(nodes[-1], resolve=True)
        with seeded(0):  # the seeds of a sweep's jobs must meet the same problem
            return build_problem(OmegaConf.merge(node, config.problem_settings))

    def initializer(entry: str) -> Any:
        if entry.lower() in ("none", "null"):
            return None
        return load_initializer(entry, build(config.network, "network")).to(config.device)

    problems = _by_stem("problem", config.problem_names or ["quadratic"], problem)
    methods = _by_stem("methods", _METHODS if config.methods is None else config.methods, method)
    inits = config.initializers and _by_stem("initializers", config.initializers, initializer)
    usual = Path("outputs", "comparison", "+".join(problems)[:100])
    with command_folder(config, "benchmark", runs_in=usual, further=nodes) as output:
        results = compare(
            problems,
            methods,
            initializers=inits or None,
            seeds=range(config.seed, config.seed + config.seeds),
            points=config.points,
            device=config.device,
            dtype=config.dtype and getattr(torch, config.dtype),
            output_dir=output,
            **{key: config[key] for key in _PASSED_ON},
        )
        print(f"\n{results}")
    print(f"Open {output.folder / 'results.html'}")


def _by_stem(key: str, entries: Sequence[Any], make: Callable[[str], Any]) -> dict[str, Any]:
    """Each is named by its file's stem. An initializer's usual stem gives way to its folder."""
    paths = [Path(str(entry)) for entry in entries]
    names = [(p.stem == "initializer" and p.parent.name) or p.stem for p in paths]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"{key} has two entries named {twice}. Rename one of the files.")
    return {name: make(str(entry)) for name, entry in zip(names, entries, strict=True)}


def _node(group: str, entry: str) -> Any:
    """The config that ``evaluate`` would have for this name or file."""
    known = GlobalHydra.instance().config_loader().get_group_options(group)
    name = option(group, entry, known)
    if name == entry and name not in known:
        names = [own for own in known if not own.startswith("file")]
        listed = ", ".join(names + problem_names() * (group == "problem"))
        raise InputError(
            f"There is no {group} named {entry}. Give a .yaml file, or one of {listed}."
        )
    return hydra.compose("evaluate", [f"{group}={name}"])[group]


def benchmark(config: DictConfig) -> None:
    if asks_for_comparison(config):
        run_comparison(config)
        return
    keys = {field.name: config[field.name] for field in dataclasses.fields(Bench)}
    if OmegaConf.is_list(config.sections):
        keys["sections"] = list(config.sections)
    bench = Bench(**keys)
    chosen_sections(bench.sections)  # a wrong name is refused before the folder is made
    with command_folder(config, "benchmark") as output:
        print(run_benchmarks(bench, output))


def main() -> None:
    launch("benchmark", benchmark)
