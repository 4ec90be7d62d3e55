"""Whole solves on the device of ``remote_device``, beside the CPU's."""

import json
import sys
import warnings

import pytest
import torch

from gmoba_torch import FORUM, GMOBA, MOML, L2OInitializer, MORBiT, StochasticGMOBA, prox, solve
from gmoba_torch.methods.subproblem import Dual
from gmoba_torch.problems import Charging, Quadratic
from tests.release.runs import cleaning
from tests.support.networks import trained
from tests.support.processes import ROOT, python

TERMS = {"regularizers": [prox.L1(0.1), None], "constraint": prox.Box(-1, 1)}
FEW = {"tol": 0, "max_steps": 3}


def quadratic(m=2, **terms):
    return Quadratic.random(2, m, 0.5, **terms)


CASES = {
    "default": (quadratic, {"max_steps": 10}),
    "terms": (lambda: quadratic(**TERMS), {"max_steps": 3}),
    "surface": (lambda: quadratic(3), {"max_steps": 5}),
    "charging": (Charging, {"max_steps": 2}),
    "cleaning": (cleaning, {"method": GMOBA(), **FEW}),
    "initializer": (quadratic, {"init": L2OInitializer(2, 2), "max_steps": 0}),
    "twin": (lambda: trained(quadratic()), {"max_steps": 4}),
    **{
        type(m).__name__: (quadratic, {"method": m, **FEW})
        for m in (MOML(), MORBiT(), FORUM(), StochasticGMOBA())
    },
}


def compare(float64):
    from tests.support.remote_device import DEVICE, Factories, Literals, Remote

    Remote.float64, found = float64, {}
    for name, (make, options) in list(CASES.items())[: 2 if float64 else None]:
        here = solve(make() if float64 else make().float(), 3, batching="loop", **options)
        with Literals(), Factories():
            if "init" in options:
                options["init"].to(DEVICE)
            there = solve(make().to(DEVICE), 3, batching="loop", **options)
            assert there.objectives.device == DEVICE
            assert len(there[[there.knee()]]) == 1
            found[name] = [here.objectives.tolist(), there.objectives.tolist()]
    rounds, search = [], Dual._search
    Dual._search = lambda *args: rounds.append(1) or search(*args)
    with Literals(), Factories():
        solve(quadratic(**TERMS).to(DEVICE), 2, method=GMOBA(), batching="loop", **FEW)
    return {"fronts": found, "rounds": len(rounds), "reads": Remote.reads}


@pytest.mark.skipif(torch.__version__ < "2.10", reason="torch has no PrivateUse1 backend in Python")
@pytest.mark.parametrize("widest", ["float64", "float32"])
def test_a_device_that_computes_gives_the_cpus_fronts(widest):
    found = json.loads(python("-m", "tests.core.test_remote_device", widest, cwd=ROOT))
    for name, (here, there) in found["fronts"].items():
        torch.testing.assert_close(
            torch.tensor(there), torch.tensor(here), atol=0.02, rtol=0.02, msg=name
        )
    assert found["rounds"] < 30  # four x updates, whose loops may take 60 rounds each
    assert found["reads"] > 0


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(compare(sys.argv[1] == "float64")))
