"""Files of every released format version must keep opening. The fixtures are never rewritten."""

import errno
import json
import os
import pickle
import shutil
from pathlib import Path

import pytest
import safetensors.torch
import torch

from gmoba_torch import GMOBA, AdaptiveGMOBA, Front, InputError, L2OInitializer, solve
from gmoba_torch.cli import results
from gmoba_torch.core import storage
from gmoba_torch.experiments import Results
from gmoba_torch.experiments.store import RunStore
from gmoba_torch.l2o.training import TrainingSettings, train_initializer
from gmoba_torch.problems import Quadratic
from tests.support.families import AnySize, Cloud, Fenced, MeanPooling, Series, Wells
from tests.support.fronts import Nested
from tests.support.known import two_wells
from tests.support.processes import FIXTURES

METHODS = {"gmoba": GMOBA(0.01, 0.4, 0.4), "adaptive": AdaptiveGMOBA(history=3)}
TRAINING = TrainingSettings(layers=2, batch_size=2, validate_every=1)
START = torch.tensor([[3.0], [-1.0]]).double(), torch.zeros(2, 2).double()


def test_every_format_version_has_a_fixture():
    for kind, newest in storage.FORMAT_VERSIONS.items():
        for version in range(1, newest + 1):
            assert list(FIXTURES.glob(f"{kind.replace(' ', '_')}_v{version}*"))


def test_front_version_1():
    front = Front.load(FIXTURES / "front_v1.safetensors")
    assert (front.status, front.names, front.info.method) == (
        ["converged"] * 3,
        ["F1", "F2"],
        "AdaptiveGMOBA",
    )
    assert front.preferences.tolist() == [[1, 0], [0.5, 0.5], [0, 1]]
    torch.testing.assert_close(
        front.objectives, torch.tensor([[0, 1], [0.25, 0.25], [1, 0]]).double(), atol=1e-3, rtol=0
    )
    assert solve(two_wells(), init=front).x.flatten().tolist() == pytest.approx(
        [1, 1.5, 2], abs=1e-3
    )


def test_front_version_5():
    front = Front.load(FIXTURES / "front_v5.safetensors")
    assert (front.info.tol_given, front.info.constrained) == (False, True)
    assert float(front.at([3, 2])[0]) in front.x.flatten().tolist()


def test_front_version_6():
    front = Front.load(FIXTURES / "front_v6.safetensors")  # of (y − x)²/2 with y ≤ 1.5
    torch.testing.assert_close(front.multipliers, (front.x - 1.5).relu(), atol=1e-6, rtol=0)
    assert front.multipliers.any()
    assert not front.info.searched


def test_front_version_2():
    front = Front.load(FIXTURES / "front_v2.safetensors")
    assert front.status == ["trained"] * 2
    assert front.untuned.tolist() == pytest.approx([1, 4])
    assert front.x.flatten().tolist() == pytest.approx([1, 2], abs=0.05)


@pytest.mark.parametrize("kind", ["paper", "conditioned"])
def test_initializer_version_1(kind):
    released = json.loads((FIXTURES / "initializer_v1_outputs.json").read_text())[kind]
    output = L2OInitializer.load(FIXTURES / f"initializer_v1_{kind}.safetensors")(
        two_wells(), *START
    )
    assert torch.cat(output, 1).flatten().tolist() == pytest.approx(released)


def test_initializer_version_2():
    network = L2OInitializer.load(FIXTURES / "initializer_v2.safetensors")
    assert network.trained_on[:3] == pytest.approx([1, 2, 2])  # the sizes, and ∇²_yy f
    assert not solve(two_wells(), 3, init=network).used_plain_start.any()


@pytest.mark.parametrize(
    ("name", "make"), [("amortized", Fenced), ("recurrent", AnySize), ("own", Cloud)]
)
def test_initializer_version_4(name, make):
    path = FIXTURES / f"initializer_v4_{name}.safetensors"
    network = L2OInitializer.load(path, MeanPooling() if name == "own" else None)
    stored = json.loads((FIXTURES / "initializer_v4_outputs.json").read_text())[name]
    x, _ = network.predict(make(), [[1, 0], [1, 3]])
    assert x.flatten().tolist() == pytest.approx(stored, abs=1e-4)


def test_initializer_version_6():
    stored = json.loads((FIXTURES / "initializer_v6_outputs.json").read_text())
    for name, problem in {"repair": Fenced(), "convolutions": Series()}.items():
        network = L2OInitializer.load(FIXTURES / f"initializer_v6_{name}.safetensors")
        assert getattr(network, name) is not None
        x, _ = network.predict(problem, [[1, 0], [0, 1]])
        assert x.flatten().tolist() == pytest.approx(stored[name], abs=1e-4)


def test_initializer_version_3():
    network = L2OInitializer.load(FIXTURES / "initializer_v3_amortized.safetensors")
    released = json.loads((FIXTURES / "initializer_v3_outputs.json").read_text())
    found = torch.cat(network.predict(Wells(), [[1, 0], [1, 3]]), 1)
    assert found.flatten().tolist() == pytest.approx(released, abs=1e-5)


@pytest.mark.parametrize(
    ("version", "name"),
    [(1, "gmoba"), *((version, "adaptive") for version in (1, 2, 3, 5, 6))],
)
def test_solve_checkpoints(version, name, tmp_path):
    fixture = FIXTURES / f"solve_checkpoint_v{version}_{name}.safetensors"
    path, steps = shutil.copy(fixture, tmp_path), []
    front = solve(
        two_wells(),
        2,
        method=METHODS[name],
        checkpoint=path,
        resume=True,
        callback=lambda s: steps.append(s.iteration),
    )
    assert steps[0] == {"gmoba": 50, "adaptive": 3}[name]
    assert front.converged.all()


def test_training_checkpoint_version_1(tmp_path):
    shutil.copy(FIXTURES / "training_checkpoint_v1.ckpt", tmp_path / "last.ckpt")
    resumed = train_initializer(
        two_wells(), TRAINING, max_steps=4, output_dir=tmp_path, resume=True
    )
    torch.testing.assert_close(
        resumed.state_dict(), train_initializer(two_wells(), TRAINING, max_steps=4).state_dict()
    )


def test_experiment_run_version_1(tmp_path):
    shutil.copytree(FIXTURES / "experiment_run_v1", tmp_path / "runs")
    assert RunStore(tmp_path, {"n": 1}).get("first", pytest.fail) == {"purity": 50.0}


def test_experiment_run_version_2(tmp_path):
    shutil.copytree(FIXTURES / "experiment_run_v2", tmp_path / "runs")
    store = RunStore(tmp_path, {"n": 1})
    assert store.get("first", pytest.fail, "old code") == {"purity": 50.0}
    assert store.get("first", lambda: {"purity": 1.0}, "new code") == {"purity": 1.0}


def test_comparison_version_1(tmp_path):
    results = Results.load(FIXTURES / "comparison_v1.json")
    assert [(row["method"], row["status"]) for row in results.rows()] == [("auto", "converged")]
    assert results.rows()[0]["hypervolume"] == pytest.approx(1, abs=1e-6)
    assert results.write(tmp_path).is_file()


def test_a_front_round_trips_whole(tmp_path):
    front = solve(Nested(), preferences=[[1, 2], [2, 1]])
    front.save(tmp_path / "é =" / "front")
    loaded = Front.load(tmp_path / "é =" / "front")
    for name in (
        "x",
        "y",
        "objectives",
        "stationarity",
        "steps",
        "preferences",
        "used_plain_start",
    ):
        torch.testing.assert_close(getattr(loaded, name), getattr(front, name), atol=0, rtol=0)
    assert (loaded.status, loaded.info) == (front.status, front.info)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize(
    ("load", "fixture"), [(Front.load, "front_v1"), (L2OInitializer.load, "initializer_v1_paper")]
)
def test_bad_files_are_refused_by_name(load, fixture, tmp_path):
    whole = (FIXTURES / f"{fixture}.safetensors").read_bytes()
    cases = {
        "truncated": whole[:-9],
        "not a safetensors": pickle.dumps(Trap(tmp_path / "ran")),
        "another program": safetensors.torch.save({"weight": torch.ones(1)}),
        "holds a gmoba-torch solve checkpoint": (
            FIXTURES / "solve_checkpoint_v1_gmoba.safetensors"
        ).read_bytes(),
        "format version 9": whole.replace(b'"format_version":"1"', b'"format_version":"9"'),
        "damaged": whole.replace(b"objective", b"OBJECTIVE"),
    }
    for cause, content in cases.items():
        (tmp_path / "bad.file").write_bytes(content)
        with pytest.raises(InputError, match=rf"bad\.file .*{cause}"):
            load(tmp_path / "bad.file")
    assert not (tmp_path / "ran").exists()


def test_a_training_checkpoint_runs_no_code(tmp_path):
    torch.save({"state": Trap(tmp_path / "ran")}, tmp_path / "last.ckpt")
    with pytest.raises(InputError, match=r"last\.ckpt"):
        train_initializer(two_wells(), TRAINING, output_dir=tmp_path, resume=True)
    assert not (tmp_path / "ran").exists()


def test_a_full_disk_leaves_earlier_files_whole(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    train_initializer(two_wells(), TRAINING, max_steps=1, output_dir=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"last\.ckpt: No space left"):
        train_initializer(two_wells(), TRAINING, max_steps=2, output_dir=tmp_path, resume=True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_metrics_keep_the_keys_of_version_1(tmp_path):
    problem = Quadratic.random(2)
    results.write(problem, solve(problem, 3), 0.1, tmp_path)
    released, now = (
        json.loads(path.read_text())
        for path in (FIXTURES / "metrics_v1.json", tmp_path / "metrics.json")
    )
    assert released.keys() <= now.keys()
