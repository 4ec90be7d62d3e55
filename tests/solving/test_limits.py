"""Time limits and signals. Time is counted in calls of the problem, never on a real clock."""

import signal
import subprocess
import sys
import time

import pytest
import torch

from gmoba_torch import GMOBA, ConvergenceWarning, L2OInitializer, StochasticGMOBA, solve
from tests.support.known import Given, normal
from tests.support.processes import ENVIRONMENT, ROOT


@pytest.mark.parametrize(
    "options", [{}, {"method": GMOBA()}, {"method": StochasticGMOBA()}, {"init": L2OInitializer(1)}]
)
def test_max_seconds_covers_everything(options, monkeypatch):
    now, rows = [time.monotonic()], normal(30, 8)
    monkeypatch.setattr(time, "monotonic", lambda: now[0])

    def lower(x, y):
        now[0] += 0.1
        return ((rows @ y.view(8, 4)).relu().sum(1) - x).square().sum()

    problem, began = Given(lambda x, y: [(y - 1).square().sum()], lower, 30, 32), now[0]
    with pytest.warns(ConvergenceWarning, match="lower_optimizer"):
        front = solve(problem, 100, max_seconds=10, batching="loop", **options)
    assert now[0] - began < 11.5
    assert len(front) == 100
    assert not front.converged.any()


ENDLESS = {
    "train.py": ("last.ckpt", "l2o.layers=4", "trainer.max_steps=100000"),
    "evaluate.py": (
        "solve_checkpoint.safetensors",
        "method=gmoba",
        "tol=0",
        "max_steps=100000000",
        "checkpoint_seconds=0",
    ),
}


@pytest.mark.parametrize(
    ("script", "number"),
    [("train.py", signal.SIGTERM), ("train.py", signal.SIGINT), ("evaluate.py", signal.SIGTERM)],
)
def test_a_signal_gives_its_exit_code_after_a_checkpoint(script, number, tmp_path):
    name, *arguments = ENDLESS[script]
    words = [sys.executable, ROOT / script, "problem.n=3", "output_dir=.", *arguments]
    with subprocess.Popen(words, cwd=tmp_path, env=ENVIRONMENT) as process:
        while process.poll() is None and not (tmp_path / name).exists():
            time.sleep(0.002)
        process.send_signal(signal.SIGSTOP)
        time.sleep(0.05)
        (tmp_path / name).unlink()
        process.send_signal(number)
        process.send_signal(signal.SIGCONT)
    assert process.returncode == 128 + number
    assert (tmp_path / name).exists()
    if script == "train.py":
        assert torch.load(tmp_path / name, weights_only=True)["global_step"] >= 1
