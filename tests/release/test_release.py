"""What release 1376c1a promised. Its own code wrote these fixtures; they are never rewritten."""

import json
import pkgutil
import shutil
import warnings

import pytest
import torch

from gmoba_torch import ConvergenceWarning, Front, L2OInitializer, metrics, solve
from gmoba_torch.experiments import results, run_experiment
from gmoba_torch.experiments.benchmarks import Bench, run_benchmarks
from gmoba_torch.l2o.training import train_initializer
from tests.processes import ROOT
from tests.release import runs
from tests.release.record import arguments, composed

RELEASE = ROOT / "tests/fixtures/release_1376c1a"
# The upgrade notes in docs/formats.md give each of these.
NEW_DEFAULTS = {"train problem=cleaning": {"l2o.batch_size": 4, "trainer.max_steps": 100}}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def stored(name):
    return json.loads((RELEASE / f"{name}.json").read_text())


def test_every_name_takes_its_released_arguments():
    for path, released in stored("names").items():
        now = arguments(pkgutil.resolve_name(path))
        by_position = [entry for entry in released if entry[1] in POSITIONAL]
        assert [entry[:2] for entry in now[: len(by_position)]] == [
            entry[:2] for entry in by_position
        ], path
        defaults = {name: default for name, _, default in now}
        for name, _, default in released:
            assert name in defaults, (path, name)
            assert default in (None, defaults[name]), (path, name)
        required = {n for n, kind, default in now if default is None and "VAR" not in kind}
        assert required <= {name for name, _, _ in released}, path


@pytest.mark.parametrize("command", stored("configs"))
def test_every_config_key_keeps_its_default(command):
    released, now = stored("configs")[command], composed(ROOT / "configs", command)
    released |= NEW_DEFAULTS.get(command, {})
    assert {key: now.get(key, "is gone") for key in released} == released


@pytest.mark.parametrize("page", stored("manual"))
@pytest.mark.filterwarnings("error::gmoba_torch.ConvergenceWarning")
def test_the_released_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for example in stored("manual")[page]:
        exec(example, names)
    assert names["front"].converged.all()


@pytest.mark.parametrize("name", runs.SOLVES)
def test_a_solve_that_the_release_interrupted_resumes(name, tmp_path):
    make, options, _ = runs.SOLVES[name]
    path, seen = shutil.copy(RELEASE / f"solve_checkpoint_{name}.safetensors", tmp_path), []
    front = solve(
        make(), checkpoint=path, resume=True, callback=lambda s: seen.append(s.iteration), **options
    )
    unbroken = torch.tensor(stored("unbroken")[name], dtype=torch.float64)
    assert seen[0] > (25 if "tol" in options else 1)
    if "tol" in options:
        torch.testing.assert_close(front.objectives, unbroken)
    else:
        assert front.converged.all()
        assert metrics.hypervolume_ratio(front, unbroken) > 0.98


def test_a_released_state_steps_on():
    method, problem = runs.adaptive()["method"], runs.quadratic()
    state = method.load_state(problem, RELEASE / "state.safetensors")
    for _ in range(60):
        state = method.step(problem, state)
    assert state.iteration == 63
    assert metrics.stationarity(problem, state.x, state.y).max() < 1e-4


def test_a_released_front_continues_exactly():
    make, options, _ = runs.SOLVES["gmoba"]
    front = Front.load(RELEASE / "front.safetensors")
    continued = solve(make(), init=front, **{**options, "max_steps": 35})
    assert continued.objectives.flatten().tolist() == pytest.approx(
        [value for row in stored("unbroken")["gmoba"] for value in row]
    )


def test_a_released_initializer_gives_the_same_output():
    front = Front.load(RELEASE / "front.safetensors")
    network = L2OInitializer.load(RELEASE / "initializer.safetensors")
    torch.testing.assert_close(
        torch.cat(network(runs.quadratic(), front.x, front.y), 1),
        torch.tensor(stored("initializer_output"), dtype=torch.float64),
    )


def test_a_released_training_resumes(tmp_path):
    shutil.copy(RELEASE / "last.ckpt", tmp_path)
    before = torch.load(tmp_path / "last.ckpt", weights_only=True)["curves"]
    train_initializer(
        runs.quadratic(), runs.TRAINING, max_steps=4, output_dir=tmp_path, resume=True
    )
    after = torch.load(tmp_path / "last.ckpt", weights_only=True)["curves"]
    assert (len(after), after[: len(before)]) == (5, before)


def test_a_released_experiment_runs_nothing_again(tmp_path, capsys):
    shutil.copytree(RELEASE / "runs", tmp_path / "runs")
    assert "gMOBA" in run_experiment("table1", tmp_path, runs.SETUP)
    ran = [line for line in capsys.readouterr().out.splitlines() if line.startswith("Running")]
    assert all("MORBiT with its pull" in line for line in ran)  # a newer contender


def test_metrics_and_benchmarks_keep_their_keys(tmp_path, monkeypatch):
    monkeypatch.setattr(Bench, "seconds", lambda self, *works: [self.once(w)[0] for w in works])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        results.write(runs.quadratic(), Front.load(RELEASE / "front.safetensors"), 0.1, tmp_path)
    run_benchmarks(Bench(sections=["growth"], n=2, points=2, layers=1, repeats=1), tmp_path)
    now = {n: json.loads((tmp_path / f"{n}.json").read_text()) for n in ("metrics", "benchmark")}
    assert all(stored(name).keys() <= now[name].keys() for name in now)
    rows = (found["results"]["growth"][0] for found in (stored("benchmark"), now["benchmark"]))
    assert next(rows).keys() <= next(rows).keys()
