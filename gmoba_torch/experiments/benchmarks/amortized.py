"""The amortized initializer on three families, on members that its training never saw."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch

from gmoba_torch.core.devices import make_generator
from gmoba_torch.experiments import learnt
from gmoba_torch.experiments.benchmarks.harness import Bench, Row
from gmoba_torch.experiments.families import Cities, Structures
from gmoba_torch.l2o import L2OInitializer
from gmoba_torch.problem import BilevelProblem
from gmoba_torch.problems import TariffDays

POINTS = 20
# Each family, and how many members are held out.
FAMILIES: dict[str, tuple[Any, int]] = {
    "tariffs": (TariffDays, 91),
    "structures": (Structures, 4),
    "tolls": (Cities, 8),
}


def member(bench: Bench, family: Any, split: str, number: int) -> BilevelProblem:
    """A "held out" member, or one that "training" may see."""
    if not isinstance(family, TariffDays):
        return bench.placed(family(make_generator("benchmark", split, number)))
    days = family.held_out_members if split == "held out" else family.training
    order = torch.randperm(len(days), generator=make_generator("library"))
    return bench.placed(days[int(order[number])])


def trained(bench: Bench, name: str, seed: int, layers: int = 0) -> tuple[float, L2OInitializer]:
    from gmoba_torch.l2o.training import TrainingSettings, train_initializer  # slow to import

    make, _ = FAMILIES[name]
    settings = TrainingSettings(kind="amortized", layers=layers, seed=seed)
    options: Any = {"max_seconds": bench.training_seconds, "device": bench.device}
    seconds, network = bench.once(lambda: train_initializer(make(), settings, **options))
    return seconds, network.to(bench.place)


def amortized(bench: Bench) -> Iterator[Row]:
    """A row for each family over all seeds, and one for the tariffs with layers."""
    for name, (make, count) in bench.some(FAMILIES.items()):
        draw = partial(member, bench, make())
        count, points = min(count, bench.points), bench.scaled(POINTS, 4)
        held_out = [learnt.Solved.cold(draw("held out", k), points) for k in range(count)]
        library = learnt.solved_within(partial(draw, "training"), points, bench.training_seconds)
        for layers, seeds in ((0, bench.repeats), (3, 1))[: 2 if name == "tariffs" else 1]:
            runs = [trained(bench, name, seed, layers) for seed in range(seeds)]
            rows = [r for _, net in runs for r in learnt.member_rows(net, held_out, library)]
            seconds = max(seconds for seconds, _ in runs)
            yield {"family": name, "layers": layers, **learnt.summary(rows, seconds, len(library))}
