"""The small runs behind the release's files. They use public names alone."""

from gmoba_torch import FORUM, GMOBA, MOML, AdaptiveGMOBA, MORBiT, StochasticGMOBA
from gmoba_torch.experiments import Setup
from gmoba_torch.l2o.training import TrainingSettings
from gmoba_torch.problems import Fairness, LabelCleaning, Quadratic
from tests.known import noisy_wells, normal

TRAINING = TrainingSettings(layers=2, batch_size=2, validate_every=1)
SETUP = Setup(n=2, points=2, instances=1, max_steps=5, search=False, training_steps=1, layers=2)
STAGES = ("ends", "corners", "coarse", "final")


def quadratic(m=2):
    return Quadratic.random(3, m, mu=0.5)


def cleaning():
    rows = normal(3, 12, 2)
    train, *validation = ((part, (part[:, 0] > 0).long()) for part in rows)
    return LabelCleaning(train, validation)


def fairness():
    splits = [(part, (part[:, 0] > 0).long(), (part[:, 1] > 0).long()) for part in normal(2, 16, 2)]
    return Fairness(*splits)


def adaptive(points=6, **options):
    return {"points": points, "method": AdaptiveGMOBA(history=3), "batching": "loop", **options}


def fixed(method, steps=60):
    return {"points": 2, "method": method, "tol": 0, "max_steps": steps, "batching": "loop"}


# The problem, the arguments of solve, and the stage or the step at which Ctrl-C came.
SOLVES = {
    **{stage: (quadratic, adaptive(), stage) for stage in STAGES},
    "surface": (lambda: quadratic(3), adaptive(10), "coarse"),
    "preferences": (quadratic, adaptive(2, preferences=[[1, 3], [3, 1]]), "final"),
    "cleaning": (cleaning, {"points": 3, "batching": "loop"}, 3),
    "fairness": (fairness, {"points": 3, "batching": "loop"}, 3),
    "gmoba": (quadratic, fixed(GMOBA(0.05, 0.5, 0.5)), 25),
    "moml": (quadratic, fixed(MOML()), 25),
    "morbit": (quadratic, fixed(MORBiT()), 25),
    "forum": (quadratic, fixed(FORUM()), 25),
    "stochastic": (noisy_wells, fixed(StochasticGMOBA(0.05, 0.3)), 40),
}
