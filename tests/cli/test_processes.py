"""Several processes on loopback, and processes that are killed."""

import runpy
import subprocess
import sys
import time
from unittest import mock

import pytest
import torch
import torch.distributed as dist

from gmoba_torch import GMOBA, Front, L2OInitializer, metrics, solve
from gmoba_torch.l2o.training import TrainingSettings, train_initializer
from gmoba_torch.optim import GMOBAOptimizer
from gmoba_torch.problems import Quadratic
from tests.support.known import normal
from tests.support.processes import ENVIRONMENT, ROOT, TORCHRUN, python

TRAIN = (ROOT / "train.py", "problem.n=4", "l2o.layers=8", "output_dir=out")


def fit(rows):
    x, y = (normal(3, seed=seed).requires_grad_() for seed in (1, 2))
    optimizer = GMOBAOptimizer([x], [y], 0.1, 0.2, 0.2)
    for _ in range(10):
        optimizer.step(
            lambda: (
                [(rows[:, i] @ y - 1).square().mean() for i in (0, 1)],
                (rows[:, 2] @ y).square().mean() + (y - x).square().sum(),
            )
        )
    return x.detach(), y.detach(), optimizer.weights


def work_on_one_of_two_ranks():
    """The command joins the ranks. They stay joined, as starting processes takes most time."""
    sys.argv[1:] = "problem.n=4", "points=7", "method=gmoba", "max_steps=200"
    with mock.patch.object(dist, "destroy_process_group"):
        runpy.run_path(str(ROOT / "evaluate.py"), run_name="__main__")
    rank = dist.get_rank()
    torch.save(fit(normal(8, 3, 3).chunk(2)[rank]), f"optimizer{rank}.pt")
    solve(Quadratic.random(10), 41, distributed=True).save(f"front{rank}")
    dist.destroy_process_group()


def test_the_command_the_optimizer_and_the_default_solver_on_two_ranks(tmp_path):
    python(*TORCHRUN, "-m", "tests.cli.test_processes", cwd=tmp_path)
    (path,) = tmp_path.glob("outputs/evaluate/*/front.safetensors")
    alone = solve(Quadratic.random(4), 7, method=GMOBA(), tol=0, max_steps=200)
    torch.testing.assert_close(Front.load(path).x, alone.x, atol=1e-12, rtol=0)
    alone = solve(Quadratic.random(10), 41)
    for rank in (0, 1):
        torch.testing.assert_close(
            torch.load(tmp_path / f"optimizer{rank}.pt"), fit(normal(8, 3, 3))
        )
        front = Front.load(tmp_path / f"front{rank}")
        assert front.converged.tolist() == [True] * 41
        assert metrics.hypervolume_ratio(front, alone) == pytest.approx(1, abs=1e-3)


def test_ddp_training_averages_different_starts(tmp_path):
    python(*TRAIN, "trainer.max_steps=6", "trainer.devices=2", cwd=tmp_path)
    together = L2OInitializer.load(tmp_path / "out" / "initializer.safetensors")
    alone = train_initializer(Quadratic.random(4), TrainingSettings(layers=8), max_steps=6)
    assert together.per_layer.any()
    assert not torch.allclose(together.per_layer, alone.per_layer)


def kill_then_resume(command, arguments, folder, checkpoint, result):
    with subprocess.Popen([sys.executable, *arguments], cwd=folder, env=ENVIRONMENT) as process:
        while process.poll() is None and not (folder / "out" / checkpoint).exists():
            time.sleep(0.005)
        time.sleep(0.15)
        process.kill()
    assert not (folder / "out" / result).exists()
    command(arguments[0].stem, *arguments[1:], "resume=true")
    return folder / "out" / result


def test_killed_training_resumes_to_the_same_weights(command, tmp_path):
    path = kill_then_resume(
        command, (*TRAIN, "trainer.max_steps=50"), tmp_path, "last.ckpt", "initializer.safetensors"
    )
    unbroken = train_initializer(Quadratic.random(4), TrainingSettings(layers=8), max_steps=50)
    torch.testing.assert_close(
        L2OInitializer.load(path).state_dict(), unbroken.state_dict(), atol=0, rtol=0
    )


def test_a_killed_solve_resumes_to_the_same_front(command, tmp_path):
    arguments = (
        "problem.n=4",
        "points=8",
        "method=gmoba",
        "tol=0",
        "max_steps=400",
        "checkpoint_seconds=0",
    )
    path = kill_then_resume(
        command,
        (ROOT / "evaluate.py", *arguments, "output_dir=out"),
        tmp_path,
        "solve_checkpoint.safetensors",
        "front.safetensors",
    )
    assert torch.equal(
        Front.load(path).x, solve(Quadratic.random(4), 8, method=GMOBA(), tol=0, max_steps=400).x
    )


if __name__ == "__main__":
    work_on_one_of_two_ranks()
