"""``gmoba-evaluate``: solve one problem, or run one of the paper's experiments.

A config may describe a family, of which one member is solved. With an initializer and
``compare=true``, the network is also judged on the members that its training held out. Under
torchrun the processes share the points, and the first one writes the results.
"""

import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from itertools import count
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from omegaconf import DictConfig

from gmoba_torch.cli import results
from gmoba_torch.cli.launch import build, build_problem, command_folder, launch, load_initializer
from gmoba_torch.core.devices import Stopwatch, make_generator, resolve_device, seeded, seeded_draw
from gmoba_torch.core.errors import InputError, require_count, require_known_keys
from gmoba_torch.core.status import ConvergenceWarning, Status
from gmoba_torch.core.storage import PathLike
from gmoba_torch.experiments import Setup, learnt, run_experiment
from gmoba_torch.experiments.timing import timed_solve
from gmoba_torch.l2o.amortized.base import LearntFront
from gmoba_torch.l2o.sources import MOST_HELD_OUT, Draws
from gmoba_torch.methods import TwinGMOBA
from gmoba_torch.problem import BilevelProblem, placement
from gmoba_torch.problems import TariffDays
from gmoba_torch.problems.application import Application
from gmoba_torch.solving.front import Front
from gmoba_torch.solving.solve import solve
from gmoba_torch.stopping import ObjectiveChange

_SAMPLED = 8


def shown_member(source: Any, seed: int) -> tuple[Any, str]:
    """The one problem to solve, and a sentence on which it is."""
    if hasattr(source, "held_out"):
        return source.held_out(), ""
    if isinstance(source, Sequence) and len(source):
        return source[-1], f"This solves the last of the family's {len(source)} members alone."
    if callable(source) and not isinstance(source, torch.nn.Module):
        return source(make_generator("evaluation", seed)), "This solves one draw of the sampler."
    return source, ""


def members_to_judge(
    source: Any, most: int | None, seed: int
) -> tuple[list[BilevelProblem], Iterator[BilevelProblem] | None, str]:
    """The held-out members, those that a baseline may solve, and a sentence on the first."""
    if hasattr(source, "held_out_members"):
        return list(source.held_out_members)[:most], _shuffled(source), ""
    if isinstance(source, Sequence):
        draws = Draws(source, seed, None, MOST_HELD_OUT)
        held_out, trained = (
            [draws(split, k) for k in range(draws.count(split) or 0)]
            for split in ("validation", "training")
        )
        if len(held_out) + len(trained) > len(source):
            return held_out[:most], None, "So short a list holds nothing out: training saw these."
        note = f"These are the members that training with seed={seed} holds out for validation."
        return held_out[:most], iter(trained), note
    if isinstance(source, BilevelProblem) or not callable(source):
        return [shown_member(source, seed)[0]], None, "This judges the network on one problem."
    drawn = (seeded_draw(source, "evaluation", seed, k) for k in count())
    return (
        [next(drawn) for _ in range(most or _SAMPLED)],
        None,
        "These are new draws of the sampler.",
    )


def _shuffled(source: Any) -> Iterator[BilevelProblem] | None:
    if not isinstance(source, Sequence):
        return None
    order = torch.randperm(len(source), generator=make_generator("library")).tolist()
    return (source[k] for k in order)


_SIZES = ("n", "mu", "seed")
_PREDICTED = (
    "The next table is for one member's points as the network gives them, with max_steps=0. They\n"
    "can lie very near the front and still be far from stationary, so few count as converged.\n"
    "Leave out max_steps=0 to correct them.\n"
)
_PASSED_ON = (
    "tol",
    "max_steps",
    "max_seconds",
    "max_evaluations",
    "seed",
    "progress",
    "batching",
    "check_derivatives",
    "memory_gb",
    "checkpoint_seconds",
)


def evaluate(config: DictConfig) -> None:
    if config.get("experiment"):
        _experiment(config)
        return
    with _ranks() as shared:
        _solve(config, shared)


@contextmanager
def _ranks() -> Iterator[bool]:
    """Join torchrun's processes, if there are any. They exchange only results, through the CPU."""
    shared = "RANK" in os.environ and int(os.environ.get("WORLD_SIZE", "1")) > 1
    if shared:
        dist.init_process_group("gloo")
    try:
        yield shared
    finally:
        if shared:
            dist.destroy_process_group()


def _placed(member: Any, config: DictConfig) -> BilevelProblem:
    """In the config's dtype, and on its device or on this process's own GPU."""
    if not isinstance(member, BilevelProblem):
        raise InputError(
            f"problem needs a _target_ that gives a BilevelProblem or a sampler, "
            f"but gave {type(member).__name__}."
        )
    own_gpu = dist.is_initialized() and config.device == "cuda"
    device = resolve_device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if own_gpu else config.device)
    return (member.to(getattr(torch, config.dtype)) if config.dtype else member).to(device)


def _method(config: DictConfig) -> Any:
    if config.method.get("_target_"):
        return build(config.method, "method")
    return TwinGMOBA(shared=config.shared) if config.get("shared") else None


def _solve(config: DictConfig, shared: bool) -> None:
    if config.members is not None:
        require_count("members", config.members)
    with seeded(config.seed):
        source = build_problem(config.problem)
        member, which = shown_member(source, config.seed)
    problem, writes = _placed(member, config), not shared or dist.get_rank() == 0
    options: dict[str, Any] = {name: config[name] for name in _PASSED_ON}
    options["method"] = _method(config)
    options["preferences"] = (
        None if config.preferences is None else build(config.preferences, "preferences")
    )
    if config.initializer is not None:
        options["init"] = load_initializer(config.initializer, build(config.network, "network"))
        options["init"].to(device=placement(problem, []).device)
    if config.stop_change is not None:
        options["stop"] = ObjectiveChange(config.stop_change)
    names = [*results.FILES, *(learnt.FILES if config.compare else ())]
    names += results.application_files(problem) if isinstance(problem, Application) else ()
    points = config.points if config.preferences is None else None
    with command_folder(config, "evaluate", names) if writes else nullcontext() as output:
        progress: list[Any] = [output and (output.progress, output.resumes)]
        if shared:
            dist.broadcast_object_list(progress)
        (place, resume), watch = progress[0], Stopwatch(placement(problem, []).device)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            checkpoint = place / "solve_checkpoint.safetensors"
            front = solve(
                problem, points, checkpoint=checkpoint, resume=resume, distributed=shared, **options
            )
            if output:
                if isinstance(problem, Application) and Status.INTERRUPTED not in front.status:
                    front = problem.refined(front)
                notes = source.summary() if isinstance(source, TariffDays) else []
                table = results.write(problem, front, watch.read(), output, notes)
        if output:
            network, unsolved = options.get("init"), options["max_steps"] == 0
            compares = config.compare and network is not None
            if compares := compares and Status.INTERRUPTED not in front.status:
                print(_judged(network, source, len(front), config, output))
            if isinstance(network, LearntFront) and unsolved:
                print(_PREDICTED)
            if which:
                print(which)
            print(table)
            if compares and not unsolved:
                print(_saving(problem, points, options, front))
            for message in dict.fromkeys(str(warning.message) for warning in caught):
                print(message, file=sys.stderr)
        # Within the block, so that neither front replaces an earlier run's.
        if Status.INTERRUPTED in front.status:
            raise KeyboardInterrupt
        if all(status.failed for status in front.status):
            raise InputError("No point is usable.")


def _judged(network: Any, source: Any, points: int, config: DictConfig, folder: PathLike) -> str:
    held_out, library, note = members_to_judge(source, config.members, config.seed)
    found = learnt.evaluate_initializer(
        network,
        [_placed(member, config) for member in held_out],
        points,
        library=library and (_placed(member, config) for member in library),
        max_seconds=config.max_seconds,
    )
    found.write(folder)
    return f"{found}\n{note}\n" if note else str(found)


def _saving(
    problem: BilevelProblem, points: int | None, options: dict[str, Any], front: Front
) -> str:
    plain = {k: v for k, v in options.items() if k not in ("init", "progress")}
    alone, helped = (
        timed_solve(problem, points, **plain)[0].info.evaluations,
        front.info.evaluations,
    )
    verdict = "saved" if helped < alone else "saved nothing, and cost"
    return (
        f"The initializer {verdict} {abs(alone - helped):,} evaluations: {helped:,} with it, its "
        f"layers counted, and {alone:,} without."
    )


def _experiment(config: DictConfig) -> None:
    if config.problem.get("_target_") != "gmoba_torch.problems.Quadratic.random":
        raise InputError(
            "An experiment brings its own problems. Remove problem=, and size it with problem.n=."
        )
    if config.method.get("_target_"):
        raise InputError(
            "An experiment runs every method. Add one with +experiment.methods.NAME._target_=."
        )
    keys = build(config.experiment, "experiment")
    name, methods = keys.pop("name"), keys.pop("methods")
    require_known_keys(
        "experiment", keys, Setup.__annotations__.keys() - {*_SIZES, "points", "device"}
    )
    if config.max_steps is not None:
        keys["max_steps"] = config.max_steps
    sizes = {key: config.problem[key] for key in _SIZES}
    setup = Setup(points=config.points, device=config.device, **sizes, **keys)
    with command_folder(config, "evaluate", runs_in=Path("outputs", name)) as output:
        print(run_experiment(name, output, setup, methods))


def main() -> None:
    launch("evaluate", evaluate)
