"""Solves, trainings and benchmarks on a device. Each check takes a ``worker.Device``.

Lightning and the benchmarks are imported where they are used, as a machine may lack their packages.
"""

import re
import tempfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest.mock import patch

import torch

import gmoba_torch as gmoba
from gmoba_torch import FORUM, GMOBA, MOML, L2OInitializer, MORBiT, StochasticGMOBA, prox, solve
from gmoba_torch.core.weights import even_weights
from gmoba_torch.experiments.timing import device_name
from gmoba_torch.methods.subproblem import Dual
from gmoba_torch.problems import Charging, LabelCleaning, Quadratic
from tests.support.episodes import Proximal
from tests.support.known import normal
from tests.support.tiny import TINY, hurried, short_set_up

TERMS = {"regularizers": [prox.L1(0.1), None], "constraint": prox.Box(-1, 1)}
FEW = {"tol": 0, "max_steps": 3}


def quadratic(m=2, **terms):
    return Quadratic.random(2, m, 0.5, **terms)


def cleaning():
    train, *validation = ((part, (part[:, 0] > 0).long()) for part in normal(3, 12, 2))
    return LabelCleaning(train, validation)


def with_methods(n=2, **methods):
    problem = Quadratic.random(n, mu=0.5)
    problem.__class__ = type("Extended", (Quadratic,), methods)
    return problem


trained = partial(with_methods, lower_optimizer=lambda _, own: torch.optim.SGD(own, 0.2))
LOWER_LEVELS = {
    "Smooth": with_methods,
    "Dense": partial(with_methods, lower_term=lambda *_: prox.L1(0.3)),
    "ActiveSets": partial(with_methods, lower_term=lambda *_: prox.Box(-0.5, 0.5)),
    "Programs": partial(with_methods, 130, lower_constraints=lambda _, x, y: y.cumsum(0) + 1),
    "WorkingSet": partial(with_methods, 260, lower_term=lambda *_: prox.L1(2.5)),
    "delegated": partial(
        with_methods, lower_solver=lambda own, x, y: own.lower_solution(x[None])[0]
    ),
}
SOLVES = {
    "default": (quadratic, {"max_steps": 10}),
    "terms": (lambda: quadratic(**TERMS), {"max_steps": 3}),
    "surface": (lambda: quadratic(3), {"max_steps": 5}),
    "charging": (Charging, {"max_steps": 3}),
    "cleaning": (cleaning, {"method": GMOBA(), **FEW}),
    "initializer": (quadratic, {"init": L2OInitializer(2, 2), "max_steps": 0}),
    "twin": (trained, {"max_steps": 4}),
    "shared": (
        trained,
        {"max_steps": 4, "method": gmoba.TwinGMOBA(shared=0.5)},
    ),
    "episodes": (Proximal, {"max_steps": 2}),
    "unrolled": (Proximal, {"max_steps": 2, "method": gmoba.EpisodicGMOBA(unrolled=True)}),
    **{
        type(m).__name__: (quadratic, {"method": m, **FEW})
        for m in (
            MOML(),
            MORBiT(),
            FORUM(),
            StochasticGMOBA(),
            gmoba.AID(),
            gmoba.SOBA(),
            gmoba.BOME(),
        )
    },
}


def gives_the_cpus_front(device, make, points=3, **options):
    def problem(narrow):
        return make().float() if narrow else make()

    here = solve(problem(not device.float64), points, batching=device.batching, **options)
    if "init" in options:
        options["init"].to(device.place)
    # On a device without float64, a problem narrows as it moves.
    moved = problem(not device.float64 and not device.simulated).to(device.place)
    there = solve(moved, points, batching=device.batching, **options)
    assert there.objectives.device == device.place
    assert len(there[[there.knee()]]) == 1
    torch.testing.assert_close(there.objectives.cpu(), here.objectives, atol=0.02, rtol=0.02)


def a_method_solves(device, name):
    make, options = SOLVES[name]
    gives_the_cpus_front(device, make, **options)


def a_lower_level_is_solved(device, name):
    kinds = set()
    options = {
        "max_steps": 1,
        "callback": lambda state: kinds.add(type(state.oracle.solver).__name__),
    }
    gives_the_cpus_front(device, LOWER_LEVELS[name], 2, **options)
    assert kinds == {"Smooth" if name == "delegated" else name}


def loops_end_early(device):
    with patch.object(Dual, "_search", autospec=True, side_effect=Dual._search) as search:
        solve(quadratic(**TERMS).to(device.place), 2, method=GMOBA(), batching="loop", **FEW)
    assert 0 < search.call_count < 30  # four x updates, whose loops may take 60 rounds each


class Bare(gmoba.BilevelProblem):
    """It owns no tensor, and makes its own on the default device."""

    def initial_point(self, generator):
        return torch.randn(2, generator=generator), torch.zeros(2)

    def upper(self, x, y):
        return [(y - side * torch.ones(2)).square().sum() for side in (1, -1)]

    def lower(self, x, y):
        return (y - x).square().sum()


@contextmanager
def by_default(place):
    torch.set_default_device(place)
    try:
        yield
    finally:
        torch.set_default_device(None)


def the_default_device_is_followed(device):
    with by_default(device.place), tempfile.TemporaryDirectory() as folder:
        front = solve(Bare(), 3, batching=device.batching)
        assert front.x.device == device.place
        assert front.converged.all()
        assert front.knee() == 1
        assert gmoba.metrics.hypervolume_ratio(front, front) == 1
        front.save(f"{folder}/front")
        assert len(gmoba.Front.load(f"{folder}/front").nondominated()) == 3
        assert front.at([1, 3])[0].device == device.place
        assert L2OInitializer(2, 1).predict(Bare(), [[1, 1]])[0].device == device.place


def a_report_is_written(device):
    with by_default(device.place), tempfile.TemporaryDirectory() as folder:
        solve(Bare(), 2, max_steps=0, batching=device.batching).to_html(f"{folder}/front.html")
        assert Path(folder, "front.html").stat().st_size


def the_seed_fixes_draws_on_the_device(device):
    class Drawing(Bare):
        def initial_point(self, generator):
            return torch.randn(2, device=device.place), torch.zeros(2, device=device.place)

        def upper(self, x, y):
            return [y.square().sum()]

    found, module = [], torch.get_device_module(device.place)
    for seed in (0, 0, 1):
        torch.manual_seed(len(found))
        before = module.get_rng_state(device.place)
        found.append(solve(Drawing(), 1, max_steps=0, seed=seed, batching="loop").x.tolist())
        assert torch.equal(module.get_rng_state(device.place), before)
    assert found[0] == found[1] != found[2]


def constants_may_lie_on_the_device(device):
    bound = torch.ones(2).to(device.place)
    problem = quadratic(constraint=prox.Box(-bound, bound)).to(device.place)
    front = solve(problem, preferences=bound[None], max_steps=1, batching="loop")
    assert gmoba.metrics.hypervolume(front, 1e3 * bound) > 0


class Member(Bare):
    def __init__(self, generator, n=2):
        super().__init__(constraint=prox.Box(-2, 2))
        self.register_buffer("centres", torch.randn(2, n, generator=generator))

    def initial_point(self, generator):
        n = self.centres.shape[1]
        return torch.randn(n, generator=generator), torch.zeros(n)

    def context(self):
        return self.centres

    def upper(self, x, y):
        return (y - self.centres).square().sum(1)


class FencedMember(Member):
    def upper_constraints(self, x, y):
        return y.sum()


class Linear(torch.nn.Linear):
    def forward(self, contexts, preferences):
        return super().forward(preferences @ contexts)


KINDS = {
    "paper": (Member, {"kind": "paper", "layers": 2}),
    "conditioned": (Member, {"layers": 2}),
    "amortized": (Member, {"kind": "amortized", "layers": 1}),
    "constrained": (FencedMember, {"kind": "amortized"}),
    "affine": (FencedMember, {"kind": "amortized"}),
    "convolutions": (partial(Member, n=40), {"kind": "amortized"}),
    "own network": (Member, {"kind": "amortized", "network": Linear(2, 2)}),
    "recurrent": (Member, {"kind": "recurrent", "layers": 2}),
}


def a_kind_trains_and_predicts(device, name):
    from gmoba_torch.l2o.training import TrainingSettings, train_initializer

    (make, options), found = KINDS[name], []
    for place in (torch.device("cpu"), device.place):
        settings = TrainingSettings(batch_size=2, **options)
        problems = [make(torch.Generator().manual_seed(k)).to(place) for k in range(2)]
        # Only many members show that a context is rich, or that the constraints are affine.
        source = partial(make) if name in ("convolutions", "affine") else problems
        with short_set_up():
            network = train_initializer(source, settings, max_steps=1, device=str(place))
        assert source is problems or network.convolutions or network.repair
        found.append(network.to(place).predict(problems, even_weights(3, 2))[0])
    assert found[1].device == device.place
    torch.testing.assert_close(found[1].cpu(), found[0], atol=0.02, rtol=0.02)


def sources_are_weighed(device):
    from gmoba_torch.integrations.weights import LearntWeights

    model, rows = torch.nn.Linear(2, 1).to(device.place), torch.eye(2).to(device.place)
    preference = torch.ones(1).to(device.place)
    weights, optimizer = (
        LearntWeights(2, [[rows]], preference, 1, 0.3),
        torch.optim.Adam(model.parameters()),
    )

    def lower():
        return (model(rows)[:, 0] - 5).square(), torch.arange(2).to(device.place)

    for step in (1, 2):
        weights.update(model, [optimizer], lower, lambda _: (model(rows)[0] - 5).square(), step, 9)
    assert weights.weighted(lower()).device == device.place
    assert weights.shares["0"] > 0.5


def a_comparison_runs(device):
    options = {"seeds": 1, "points": 2, "max_steps": 2, "search": False}
    (row,) = gmoba.compare(quadratic(), gmoba.SOBA(), device=str(device.place), **options).rows()
    assert (row["status"], row["device"]) == ("max_steps", device_name(device.place)), row


def a_section_runs(device, name):
    from gmoba_torch.experiments.benchmarks import Bench, run_benchmarks

    with hurried(), tempfile.TemporaryDirectory() as folder:
        bench = Bench(device=str(device.place), sections=[name], **TINY)
        text = run_benchmarks(bench, folder)
        assert re.search(r"\| [-\d.e]+ \|", text.partition(f"## {name}")[2]), "It has no figure."


def each(check, names):
    return {name: partial(check, name=name) for name in names}


HABITS = (loops_end_early, the_default_device_is_followed, the_seed_fixes_draws_on_the_device)
HABITS += (constants_may_lie_on_the_device, sources_are_weighed, a_comparison_runs)
HABITS += (a_report_is_written,)
# The simulated device is slow, and runs only the sections that users run on theirs.
INSTALLED_SECTIONS = each(a_section_runs, ["steps", "growth"])
# The others would not fit in the group's time.
QUICK_SECTIONS = (
    "fronts",
    "steps",
    "growth",
    "compile",
    "maml",
    "published",
    "reliability",
)
# The first group is in float64, and the others are in float32.
GROUPS = {
    "float64": each(a_lower_level_is_solved, LOWER_LEVELS)
    | each(a_method_solves, ["default", "terms"]),
    "solves": each(a_lower_level_is_solved, ["Dense", "Programs"])
    | each(a_method_solves, SOLVES)
    | {own.__name__: own for own in HABITS},
    "kinds": each(a_kind_trains_and_predicts, KINDS),
    "sections": each(a_section_runs, QUICK_SECTIONS),
}
