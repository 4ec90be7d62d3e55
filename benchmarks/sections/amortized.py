"""The amortized kind on members that its training never saw: judged, served and kept up to date."""

import statistics
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import count, cycle, islice
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.harness import missing
from benchmarks.problems.families import Cities, Structures
from gmoba_torch.core.devices import make_generator
from gmoba_torch.core.status import ConvergenceWarning
from gmoba_torch.core.weights import even_weights
from gmoba_torch.experiments import learnt
from gmoba_torch.experiments.timing import Bench, Row
from gmoba_torch.l2o import L2OInitializer
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.problems import Tariff, TariffDays

POINTS = 20
HELD_OUT = {"tariffs": 91, "structures": 4, "tolls": 8}
_BATCH = 1000
_SHIFT_HOURS, _ENOUGH = 3, 0.99
_FIRST_SHARE, _GROWTH = 1 / 120, 1.25  # of training_seconds: the times that are tried for enough
_RUNTIME = """
import sys, numpy, onnxruntime
inputs = dict(numpy.load("inputs.npz"))
numpy.save("x.npy", onnxruntime.InferenceSession("front.onnx").run(None, inputs)[0])
assert "torch" not in sys.modules
"""


def family(bench: Bench, name: str) -> Any:
    if name == "tariffs":
        return TariffDays(bench.demand)
    return Structures() if name == "structures" else Cities()


def members(bench: Bench, source: Any, split: str) -> Iterator[BilevelProblem]:
    """The "held out" members, or those that "training" may see."""
    if not isinstance(source, TariffDays):
        return (bench.placed(source(make_generator("benchmark", split, k))) for k in count())
    days = source.held_out_members if split == "held out" else source.training
    order = torch.randperm(len(days), generator=make_generator("library")).tolist()
    return (bench.placed(days[k]) for k in order)


def trained(
    bench: Bench, source: Any, seconds: float | None = None, init: Any = None, **settings: Any
) -> L2OInitializer:
    """On the bench's device, for ``training_seconds`` unless ``seconds`` are given."""
    from gmoba_torch.l2o.training import TrainingSettings, train_initializer  # slow to import

    chosen = TrainingSettings(kind=settings.pop("kind", "amortized"), **settings)
    options: Any = {"max_seconds": seconds or bench.training_seconds, "device": bench.device}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the rows say how poor it is
        return train_initializer(source, chosen, init=init, **options).to(bench.place)


def _over_seeds(summaries: Sequence[Row]) -> Row:
    def joined(name: str) -> Any:
        own = [summary[name] for summary in summaries]
        if not all(isinstance(value, float | int) for value in own):
            return None if None in own else own[0]
        worst = max if name == "violation_worst" else min
        return worst(own) if name.endswith("worst") else statistics.mean(own)

    return {name: joined(name) for name in summaries[0]}


def amortized(bench: Bench) -> Iterator[Row]:
    """A row for each family over all seeds, and for the tariffs with layers and in service."""
    for name, most in bench.some(HELD_OUT.items()):
        source, points = family(bench, name), bench.scaled(POINTS, 4)
        chosen = islice(members(bench, source, "held out"), min(most, bench.points))
        held_out = [learnt.Solved.cold(one, points) for one in chosen]
        seconds = bench.training_seconds
        library = learnt.solved_within(members(bench, source, "training"), points, seconds)
        for layers, seeds in ((0, bench.repeats), (3, 1))[: 2 if name == "tariffs" else 1]:
            networks = [trained(bench, source, layers=layers, seed=seed) for seed in range(seeds)]
            found = [learnt.judged(network, held_out, library).summary() for network in networks]
            yield {"family": name, "layers": layers, **_over_seeds(found)}
            if name == "tariffs" and not layers:
                yield from in_service(bench, networks[0], source)


def in_service(bench: Bench, network: L2OInitializer, days: TariffDays) -> Iterator[Row]:
    wanted = even_weights(POINTS, 2)
    batch = list(islice(cycle(members(bench, days, "training")), bench.scaled(_BATCH)))
    loop, together = bench.seconds(
        lambda: [network.predict(day, wanted) for day in batch],
        partial(network.predict, batch, wanted),
    )
    label = f"tariffs, {len(batch):,} at once"
    yield {
        "family": label,
        "predict_milliseconds": 1e3 * together,
        "times_as_fast_as_a_loop": loop / together,
    }
    skipped = missing("onnx", "onnxscript", "onnxruntime")
    yield skipped or {
        "family": "tariffs, ONNX",
        "largest_error": _onnx_error(network, batch, wanted),
    }
    yield _after_a_shift(bench, network, days)


def _onnx_error(network: L2OInitializer, days: Sequence[Any], wanted: torch.Tensor) -> float:
    """Of ONNX Runtime's x against ``predict``'s, with other counts than the export's."""
    contexts = {
        key: torch.stack([day.context()[key] for day in days]).cpu() for key in ("demand", "sun")
    }
    wanted, free = wanted.to(contexts["sun"]), torch.export.Dim.DYNAMIC
    example = {key: own[:2].clone() for key, own in contexts.items()}, wanted[:3].clone()
    shapes = {key: {0: free} for key in contexts}, {0: free}
    with tempfile.TemporaryDirectory() as scratch:
        module, names = network.as_module(days[0]).cpu(), [*contexts, "preferences"]
        path = Path(scratch, "front.onnx")
        options: Any = {"input_names": names, "dynamic_shapes": shapes, "verbose": False}
        torch.onnx.export(module, example, path, dynamo=True, **options)
        arrays: Any = {k: own.numpy() for k, own in (contexts | {"preferences": wanted}).items()}
        np.savez(Path(scratch, "inputs.npz"), **arrays)
        subprocess.run([sys.executable, "-c", _RUNTIME], cwd=scratch, check=True)
        x = np.load(Path(scratch, "x.npy"))
    return float(np.abs(x - network.predict(days, wanted)[0].cpu().numpy()).max())


def _shifted(day: Tariff) -> Tariff:
    demand, sun = (own.roll(_SHIFT_HOURS, -1).cpu() for own in (day.demand, day.sun))
    return Tariff(demand, sun, solar=day.solar, capacity=day.capacity, day=day.day)


def _after_a_shift(bench: Bench, network: L2OInitializer, days: TariffDays) -> Row:
    """The least ``max_seconds`` that gives enough hypervolume, from the network and afresh."""
    training, points = [_shifted(day) for day in days], bench.scaled(POINTS, 4)
    chosen = days.held_out_members[::4][: bench.points]
    held_out = [learnt.Solved.cold(bench.placed(_shifted(day)), points) for day in chosen]

    def share(own: L2OInitializer) -> float:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            found = [own.predict(one.problem, even_weights(points, 2)) for one in held_out]
        pairs = zip(held_out, found, strict=True)
        return statistics.fmean(one.share(one.measured(*rows)) for one, rows in pairs)

    def seconds_needed(init: L2OInitializer | None, seed: int) -> float:
        for step in range(bench.scaled(20)):
            own = trained(
                bench,
                training,
                _FIRST_SHARE * bench.training_seconds * _GROWTH**step,
                init,
                seed=seed,
            )
            if share(own) >= _ENOUGH:
                return own.training_seconds
        return np.inf

    tuned, afresh = (
        statistics.median(seconds_needed(init, seed) for seed in range(bench.repeats))
        for init in (network, None)
    )
    return {
        "family": f"tariffs, {_SHIFT_HOURS} hours later",
        "hypervolume_mean": share(network),
        "seconds_fine_tuned": tuned,
        "seconds_afresh": afresh,
    }
