"""A continuous front of networks, beside what else fits in its time. All on held-out text."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.harness import averaged, missing
from benchmarks.sections.networks import mixture, noisy_mnist, right_mixtures, tpe
from gmoba_torch import TwinGMOBA, metrics
from gmoba_torch.core.devices import Stopwatch, make_generator, seeded
from gmoba_torch.core.weights import even_weights
from gmoba_torch.derivatives.batching import FIRST_ORDER
from gmoba_torch.derivatives.starts import first_start
from gmoba_torch.experiments.timing import Bench, Row, timed_solve
from gmoba_torch.problem import placement
from gmoba_torch.problems import LabelCleaning, Mixture
from gmoba_torch.problems.mixture import Texts
from gmoba_torch.solving.front import Front
from gmoba_torch.solving.points import train_points
from gmoba_torch.training.trainings import Training

_STEPS, _POINTS, _SHARED = 400, 21, 0.5
_PROXY_STEPS, _CANDIDATES = 40, 10_000  # of RegMix's small runs, and the mixtures that it ranks
_CONVOLUTION_STEPS = 400


def shared_front(problem: Any, steps: int, seed: int) -> tuple[Front, float]:
    """The front, and its seconds up to the last training step: without measuring its points."""
    watch, times = Stopwatch(placement(problem, []).device), [0.0]

    def note(_: Any) -> None:
        times[0] = watch.read()

    method = TwinGMOBA(shared=_SHARED)
    front, _ = timed_solve(
        problem, _POINTS, method=method, max_steps=steps, seed=seed, callback=note
    )
    return front, times[0]


def _soups(problem: Mixture, steps: int, seed: int) -> Tensor:
    """Rewarded Soups (Ramé et al., 2023), told each goal's right source: a uniform trunk, one
    fine-tuning for each goal, and averages. It trains for 1.5 plain trainings."""
    oracle, x, y = first_start(problem, seed=seed, batching=FIRST_ORDER)

    def run(x: Tensor, earlier: Any = None) -> Training:
        training = Training(oracle, x, y[0], steps // 2, earlier)
        for _ in range(training.length):
            training.step()
        return training

    trunk = run(x[0]).ending()
    ends = torch.stack([run(own.to(x), trunk).model.flat() for own in right_mixtures(problem, 2)])
    models = (oracle.y_layout.unflatten(w.to(ends) @ ends) for w in even_weights(_POINTS, 2))
    return torch.stack(
        [torch.stack([*problem.objectives_on(problem.test, x[0], m)]) for m in models]
    )


def _regmix(problem: Mixture, steps: int, plain_runs: float, seed: int) -> Front:
    """RegMix (Liu et al., 2024): regress short runs' losses on their shares, and train each goal's
    predicted best. Short runs get the time that those two trainings leave."""
    count = max(round((plain_runs - 2) * _STEPS / _PROXY_STEPS), len(problem.sources) + 1)
    drawn = -torch.rand(
        count + _CANDIDATES, len(problem.sources), generator=make_generator(seed)
    ).log()
    tried, candidates = (drawn / drawn.sum(1, keepdim=True)).split([count, _CANDIDATES])
    losses = train_points(
        problem, tried.log(), max(steps * _PROXY_STEPS // _STEPS, 1), seed
    ).objectives.cpu()
    predicted = candidates @ torch.linalg.lstsq(tried, losses).solution
    best = candidates[predicted.topk(100, 0, largest=False).indices].mean(0)
    return train_points(problem, best.log(), steps, seed)


def _mixture(bench: Bench, seed: int) -> dict[str, Row]:
    problem, steps = mixture(bench, seed=seed), bench.scaled(_STEPS, 4)
    train = partial(train_points, problem, steps=steps, seed=seed)
    spent, full = bench.once(partial(train, right_mixtures(problem, 5)))
    plain, reference = spent / len(full), problem.test_objectives(full)
    front, seconds = shared_front(problem, steps, seed)
    trials: list[Tensor] = []

    def trial(x: Tensor) -> Front:
        trials.append(problem.test_objectives(found := train(x[None])))
        return found

    def row(values: Tensor, seconds: float) -> Row:
        return {
            "hypervolume": metrics.hypervolume_ratio(values, reference),
            "trainings": seconds / plain,
        }

    searched = bench.once(lambda: tpe(trial, [(-4, 4)] * len(problem.sources), seconds, seed))[0]
    souped, soups = bench.once(partial(_soups, problem, steps, seed))
    regressed, regmix = bench.once(partial(_regmix, problem, steps, seconds / plain, seed))
    rows = {
        "shared, m = 2": row(problem.test_objectives(front), seconds),
        "Rewarded Soups, told the sources": row(soups, souped),
        "RegMix": row(problem.test_objectives(regmix), regressed),
        "Optuna's TPE": row(torch.cat(trials), searched),
    }
    # The code-page tables become a third goal.
    goals, tables = problem.upper_loader, problem.lower_loader
    assert isinstance(goals, Texts) and isinstance(tables, Texts)  # noqa: PT018
    texts = [*goals.tokens.split(goals.lengths), tables.tokens.split(tables.lengths)[2]]
    problem.upper_loader, problem.goals = (
        Texts(texts, goals.context, 2 * goals.rows // 3),
        [*problem.goals, "tables"],
    )
    return rows | {"shared, m = 3": {"trainings": shared_front(problem, steps, seed)[1] / plain}}


def _convolution(bench: Bench, seed: int) -> dict[str, Row]:
    """Batch norm and dropout, with 40% of the labels changed to the next class."""
    (pixels, labels), (train, trusted, test), given, halves = noisy_mnist(seed, 0.4, paired=True)
    steps = bench.scaled(_CONVOLUTION_STEPS, 4)

    def build(rows: Any, targets: Any, reference_steps: int = 1) -> Any:
        with seeded(seed):
            network = nn.Sequential(
                nn.Unflatten(1, (1, 28, 28)),
                *(nn.Conv2d(1, 8, 5, 2), nn.BatchNorm2d(8), nn.ReLU()),
                *(nn.Conv2d(8, 16, 3, 2), nn.BatchNorm2d(16), nn.ReLU()),
                *(nn.Flatten(), nn.Dropout(0.2), nn.Linear(400, 10)),
            ).to(bench.place)
        options: Any = {
            "optimizer": partial(torch.optim.Adam, lr=5e-3),
            "reference_steps": reference_steps,
        }
        return LabelCleaning(
            (pixels[rows], targets),
            halves(trusted),
            halves(test),
            model=network,
            batch_size=64,
            **options,
        )

    def untuned(rows: Any, targets: Any) -> Row:
        problem = build(rows, targets)
        seconds, one = bench.once(partial(problem.untuned, steps))
        return {"accuracy": problem.test_figures(one)["accuracy"], "trainings": seconds}

    rows = {
        "untuned": untuned(train, given),
        "trusted rows alone": untuned(trusted, labels[trusted]),
    }
    rows["true labels"], plain = untuned(train, labels[train]), rows["untuned"]["trainings"]
    set_up, problem = bench.once(partial(build, train, given, bench.scaled(100)))
    front, seconds = shared_front(problem, steps, seed)
    accuracy = problem.test_figures(front[front.knee()])["accuracy"]
    rows["shared, with its short trainings"] = {"accuracy": accuracy, "trainings": set_up + seconds}
    return {
        f"convolution: {k}": row | {"trainings": row["trainings"] / plain}
        for k, row in rows.items()
    }


def shared(bench: Bench) -> Iterator[Row]:
    if skipped := missing("mlxtend", "optuna"):
        yield skipped
        return
    for case in (_mixture, _convolution):
        yield from averaged([case(bench, seed) for seed in range(bench.repeats)])
