"""The default solve, a gMOBA step, training and ``predict``: on the CPU, and then on the device.

All are in float32, and come after a warm-up. Each reading of the clock waits for the device.
"""

import copy
import statistics
import warnings
from dataclasses import asdict, dataclass
from functools import cache, partial
from itertools import pairwise

import torch

from gmoba_torch import GMOBA, metrics, solve
from gmoba_torch.core.devices import Stopwatch
from gmoba_torch.core.status import ConvergenceWarning, Status
from gmoba_torch.core.weights import even_weights
from gmoba_torch.problems import Quadratic
from tests.devices.checks import Member
from tests.support.tiny import short_set_up

CPU = torch.device("cpu")
SOLVE_SECONDS, TRAINING_SECONDS, REPEATING_SECONDS = 20, 15, 2  # at most, on each side


@dataclass(frozen=True)
class Size:
    n: int  # the entries of x, and of y
    points: int
    members: int
    repeats: int
    max_steps: int | None = None  # of the solve


SIZES = {"small": Size(10, 20, 8, 30), "large": Size(1000, 100, 64, 30)}
TINY = Size(2, 2, 2, 1, max_steps=1)


def median_seconds(work, place, repeats):
    work()
    clock = Stopwatch(place)
    readings = [clock.read()]
    while len(readings) <= repeats and readings[-1] < REPEATING_SECONDS:
        work()
        readings.append(clock.read())
    return median_gap(readings)


def median_gap(readings):
    return statistics.median(later - earlier for earlier, later in pairwise(readings))


@cache
def instance(size):
    """A problem on the CPU, and its exact front."""
    problem = Quadratic.random(size.n, mu=0.5)
    exact = problem.exact_front(size.points)
    return problem.float(), exact


def quadratic(size, place):
    return copy.deepcopy(instance(size)[0]).to(place)


def default_solve(device, size, place):
    """With its share of the exact front's hypervolume. One that ran out of time has no seconds."""
    problem, fronts = quadratic(size, place), []
    options = {"max_steps": size.max_steps, "max_seconds": SOLVE_SECONDS, "progress": False}
    run = partial(solve, problem, size.points, batching=device.batching, **options)
    seconds = median_seconds(lambda: fronts.append(run()), place, size.repeats)
    front = fronts[-1]
    seconds = None if Status.TIME_LIMIT in front.status else seconds
    share = metrics.hypervolume_ratio(front, instance(size)[1])
    return {"seconds": seconds, "evaluations": front.info.evaluations, "hypervolume": share}


def gmoba_step(device, size, place):
    problem, method = quadratic(size, place), GMOBA()
    x = torch.randn(size.points, size.n, generator=torch.Generator().manual_seed(0)).to(place)
    state = method.init(problem, x, 0 * x, batching=device.batching)
    return {"seconds": median_seconds(partial(method.step, problem, state), place, size.repeats)}


@cache
def trained(size, place):
    """An amortized network, and the clock's reading before each step."""
    from pytorch_lightning.callbacks import LambdaCallback

    from gmoba_torch.l2o.training import TrainingSettings, train_initializer

    clock, readings = Stopwatch(place), []

    def read(trainer, *_):
        readings.append(clock.read())
        trainer.should_stop = len(readings) > 2 and readings[-1] - readings[0] > TRAINING_SECONDS

    with short_set_up():
        network = train_initializer(
            partial(Member, n=size.n),
            TrainingSettings(kind="amortized", batch_size=size.members),
            max_steps=size.repeats + 2,
            device=str(place),
            progress=False,
            callbacks=[LambdaCallback(on_train_batch_start=read)],
        )
    return network, readings


def training_step(device, size, place):
    return {"seconds": median_gap(trained(size, place)[1][1:])}


def predict(device, size, place):
    network = trained(size, place)[0].to(place)
    generator = torch.Generator().manual_seed(0)
    problems = [Member(generator, size.n).to(place) for _ in range(size.members)]
    work = partial(network.predict, problems, even_weights(size.points, 2))
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)  # or it would time solves
        return {"seconds": median_seconds(work, place, size.repeats)}


def beside_the_cpu(work, name, device):
    size = TINY if device.simulated else SIZES[name]
    row = asdict(size)
    for side, place in (("cpu", CPU), ("device", device.place)):
        row |= {f"{side}_{key}": own for key, own in work(device, size, place).items()}
    here, there = row["cpu_seconds"], row["device_seconds"]
    return row | {"times_as_fast": here / there if here and there else None}


JOBS = {
    f"{work.__name__}, {size}": partial(beside_the_cpu, work, size)
    for size in SIZES
    for work in (default_solve, gmoba_step, training_step, predict)
}
# On the simulated device both sizes are tiny, so one of them is enough.
SMALL_JOBS = {name: job for name, job in JOBS.items() if name.endswith("small")}
