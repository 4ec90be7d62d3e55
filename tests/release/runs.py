"""The small runs behind the release's files. They use public names alone."""

import pandas as pd

from gmoba_torch import (
    AID,
    BOME,
    FORUM,
    GMOBA,
    MOML,
    SOBA,
    AdaptiveGMOBA,
    EpisodicGMOBA,
    MORBiT,
    StochasticGMOBA,
    TwinGMOBA,
    prox,
)
from gmoba_torch.experiments import Setup
from gmoba_torch.l2o.training import TrainingSettings
from gmoba_torch.problems import Fairness, LabelCleaning, Quadratic
from tests.support.episodes import Proximal
from tests.support.families import AnySize, Cloud, Fenced, MeanPooling, Sampler, Wells
from tests.support.known import hooked, noisy_wells, normal, two_wells
from tests.support.networks import trained

TRAINING = TrainingSettings(layers=2, batch_size=2, validate_every=1)
SETUP = Setup(n=2, points=2, instances=1, max_steps=5, search=False, training_steps=1, layers=2)
AMORTIZED = TrainingSettings(kind="amortized", batch_size=4, validate_every=2)
# The name in the checkpoint's file name, and the round's name today.
STAGES = {"ends": "anchors", "corners": "extremes", "coarse": "coarse", "final": "final"}
WIDTH = 4  # of the amortized networks, so that their files are small
PREFERENCES = [[1, 0], [1, 3]]


def quadratic(m=2):
    return Quadratic.random(3, m, mu=0.5)


def cleaning():
    rows = normal(3, 12, 2)
    train, *validation = ((part, (part[:, 0] > 0).long()) for part in rows)
    return LabelCleaning(train, validation)


def fairness():
    splits = [(part, (part[:, 0] > 0).long(), (part[:, 1] > 0).long()) for part in normal(2, 16, 2)]
    return Fairness(*splits)


def table():
    age, noise, town = normal(3, 60).numpy()
    columns = {"age": age, "pay": pd.Series(noise).where(noise > -1), "town": town.round()}
    return pd.DataFrame(columns).astype({"town": str}), age + noise > 0


def kinked():
    return hooked(two_wells(), lower_term=lambda x: prox.L1(0.1))


def limited():
    return hooked(two_wells(), upper_constraints=lambda x, y: x - 1.8)


def adaptive(points=6, **options):
    return {"points": points, "method": AdaptiveGMOBA(history=3), "batching": "loop", **options}


def fixed(method, steps=60):
    return {"points": 2, "method": method, "tol": 0, "max_steps": steps, "batching": "loop"}


def family():
    return Sampler(Wells)


# Each kind of initializer that predicts: its members, and its settings.
PREDICTING = {
    "fenced": (Fenced, {"kind": "amortized"}),
    "recurrent": (AnySize, {"kind": "recurrent", "layers": 2}),
    "own": (Cloud, {"kind": "amortized", "network": MeanPooling()}),
}
# Each command's arguments, whose saved config is kept.
COMMANDS = {
    "evaluate": "problem.n=3 points=3 method=gmoba max_steps=5",
    "train": "problem.n=3 l2o.layers=2 l2o.batch_size=2 trainer.max_steps=2",
}
UNROLLED = {"points": 2, "method": EpisodicGMOBA(unrolled=True, inner_rate=0.1), "max_steps": 20}
SHARED = {"points": 3, "method": TwinGMOBA(shared=0.5), "max_steps": 60}
# The problem, the arguments of solve, and the stage or the step at which Ctrl-C came.
SOLVES = {
    **{name: (quadratic, adaptive(), stage) for name, stage in STAGES.items()},
    "surface": (lambda: quadratic(3), adaptive(10), "coarse"),
    "preferences": (quadratic, adaptive(2, preferences=[[1, 3], [3, 1]]), "final"),
    "cleaning": (cleaning, {"points": 3, "batching": "loop"}, 3),
    "fairness": (fairness, {"points": 3, "batching": "loop"}, 3),
    "kinked": (kinked, adaptive(), "coarse"),
    "limited": (limited, adaptive(), "coarse"),
    "twin": (lambda: trained(two_wells()), {"points": 2, "max_steps": 60}, 200),
    "trunk": (lambda: trained(two_wells()), SHARED, 15),
    "branch": (lambda: trained(two_wells()), SHARED, 45),
    "episodes_together": (Proximal, {"points": 2, "max_steps": 20}, 3),
    "episodes_apart": (Proximal, {"points": 2, "max_steps": 20}, 14),
    "unrolled": (Proximal, UNROLLED, 14),
    "aid": (quadratic, fixed(AID()), 25),
    "soba": (quadratic, fixed(SOBA()), 25),
    "bome": (quadratic, fixed(BOME()), 25),
    "gmoba": (quadratic, fixed(GMOBA(0.05, 0.5, 0.5)), 25),
    "moml": (quadratic, fixed(MOML()), 25),
    "morbit": (quadratic, fixed(MORBiT()), 25),
    "forum": (quadratic, fixed(FORUM()), 25),
    "stochastic": (noisy_wells, fixed(StochasticGMOBA(0.05, 0.3)), 40),
}
