"""What each release promised. Its own code wrote its fixtures; they are never rewritten."""

import ast
import csv
import json
import lzma
import pickle
import pkgutil
import shutil
import warnings
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
import sklearn
import torch
from omegaconf import OmegaConf

from gmoba_torch import ConvergenceWarning, Front, L2OInitializer, metrics, solve
from gmoba_torch.cli import results
from gmoba_torch.estimators import TableModel
from gmoba_torch.experiments import Results, run_experiment
from gmoba_torch.experiments.benchmarks import Bench, run_benchmarks
from gmoba_torch.l2o.training import train_initializer
from tests.integrations import test_integrations as trainers
from tests.release import runs, tables
from tests.release.record import MODULES, arguments, composed, manual_of
from tests.support import manual as shown
from tests.support.own_loop import build, fit
from tests.support.processes import ROOT

COMMITS = ("1376c1a", "1371d17", "0dfd204", "343f4e8")
RELEASES = [ROOT / f"tests/fixtures/release_{commit}" for commit in COMMITS]
FIRST, SECOND, THIRD, FOURTH = RELEASES
# The upgrade notes in CHANGELOG.md give each of these.
NEW_DEFAULTS = {"train problem=cleaning": {"l2o.batch_size": 4, "trainer.max_steps": 100}}
NEW_DEFAULTS["evaluate problem=fairness_table"] = {"tol": 1e-3}  # as its tolerance was before
NEW_DEFAULTS["benchmark"] = {"sections": None}  # the same three, where a checkout has them
NEW_ARGUMENTS = {("gmoba_torch.l2o.training:TrainingSettings", "kind"): "'conditioned'"}
# The words in code on each release's pages, other than its reference. Those of contributing.md
# are apart: it shows names to the writers of methods, and does not list their arguments.
SHOWN = json.loads((ROOT / "tests/fixtures/shown_words.json").read_text())
# The pages show these words as an argument of solve and as a kind, and never as a member.
HOMONYMS = (".progress", "TrainingSettings.amortized")
PACKAGES = {f"gmoba_torch.{suffix}".rstrip(".") for suffix in MODULES}
MANUAL = manual_of(ROOT)
SINCE_THIRD = pytest.mark.parametrize("release", RELEASES[2:], ids=lambda release: release.name)
# The released pages whose examples end in something other than a front.
OUTCOMES = {
    "comparing.md": shown.check_comparing,
    "serving.md": shown.check_predictions,
    "tables.md": shown.check_estimators,
    "trainers.md": shown.check_trainers,
}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def stored(release, name):
    return json.loads((release / f"{name}.json").read_text())


def statements(example, *, imports=False):
    nodes = ast.parse(example).body
    return {ast.unparse(n) for n in nodes if isinstance(n, ast.Import | ast.ImportFrom) == imports}


def examples_to_run(release, page):
    """A page's examples, up to the last with a statement that no other test runs.

    The others are this page today and in each later release. A later example needs the earlier.
    """
    later = [stored(own, "manual") for own in RELEASES[RELEASES.index(release) + 1 :]]
    others = [example for manual in (*later, MANUAL) for example in manual.get(page, [])]
    seen = set().union(*map(statements, others))
    examples = stored(release, "manual")[page]
    while examples and statements(examples[-1]) <= seen:
        examples.pop()
    return examples


def each_entry_of(name, wanted=lambda release, key: True):
    cases = [
        (own, key)
        for own in RELEASES
        if (own / f"{name}.json").exists()
        for key in stored(own, name)
        if wanted(own, key)
    ]
    return pytest.mark.parametrize(
        ("release", "key"), cases, ids=[f"{r.name}-{k}" for r, k in cases]
    )


@pytest.fixture(params=RELEASES, ids=lambda release: release.name)
def release(request):
    return request.param


def shown_names(release, *pages):
    """The released names that these pages spell out, and those that a config has as a target."""
    words = {word for page in pages for word in SHOWN[release.name][page].split()}
    targets = {
        value for keys in stored(release, "configs").values() for value in map(str, keys.values())
    }
    for path, released in stored(release, "names").items():
        package, _, name = path.partition(":")
        if name.endswith(HOMONYMS):
            continue
        if path in targets or (package in PACKAGES and words.issuperset(name.split("."))):
            yield path, released


def test_every_shown_name_is_still_there(release):
    for path, _ in shown_names(release, "manual", "contributing"):
        pkgutil.resolve_name(path)


def test_every_shown_name_takes_its_released_arguments(release):
    for path, released in shown_names(release, "manual"):
        now = arguments(pkgutil.resolve_name(path))
        by_position = [entry for entry in released if entry[1] in POSITIONAL]
        assert [entry[:2] for entry in now[: len(by_position)]] == [
            entry[:2] for entry in by_position
        ], path
        defaults = {name: default for name, _, default in now}
        for name, _, default in released:
            assert name in defaults, (path, name)
            assert default in (None, NEW_ARGUMENTS.get((path, name), defaults[name])), (path, name)
        required = {n for n, kind, default in now if default is None and "VAR" not in kind}
        assert required <= {name for name, _, _ in released}, path


@each_entry_of("configs")
def test_every_config_key_keeps_its_default(release, key):
    released, now = stored(release, "configs")[key], composed(ROOT / "configs", key)
    released |= NEW_DEFAULTS.get(key, {})
    if key.startswith("train") and "l2o=" not in key:  # the default was this kind, and is auto
        now = composed(ROOT / "configs", f"{key} l2o=conditioned")
    assert {key: now.get(key, "is gone") for key in released} == released


def test_the_released_manuals_imports_give_its_names(release):
    examples = [example for page in stored(release, "manual").values() for example in page]
    lines = {line for example in examples for line in statements(example, imports=True)}
    names = {}
    exec("\n".join(line for line in lines if "gmoba_torch" in line), names)
    assert names["solve"] is solve


@each_entry_of("manual", examples_to_run)
@pytest.mark.filterwarnings(
    "ignore:The network is poor"
)  # after seconds, on a machine of any speed
@pytest.mark.filterwarnings("error::gmoba_torch.ConvergenceWarning")
def test_the_released_manual_runs(release, key, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    # One of this example's trained points was always dominated, and the solve now says so.
    told = key == "models.md" and release in (SECOND, THIRD)
    with pytest.warns(ConvergenceWarning) if told else nullcontext([]) as caught:
        for example in examples_to_run(release, key):
            exec(example, names)
    said = [str(own.message) for own in caught if own.category is ConvergenceWarning]
    assert all("Another point dominates" in message for message in said)
    fronts = [value for value in names.values() if isinstance(value, Front)]
    if release == FOURTH and key in OUTCOMES:
        OUTCOMES[key](SimpleNamespace(**names))
    else:
        assert fronts
    assert not any(status.failed for front in fronts for status in front.status)
    assert "front" not in names or set(names["front"].status) <= {"converged", "settled"}


@each_entry_of("unbroken")
def test_a_solve_that_the_release_interrupted_resumes(release, key, tmp_path):
    make, options, _ = runs.SOLVES[key]
    path, seen = shutil.copy(release / f"solve_checkpoint_{key}.safetensors", tmp_path), []
    front = solve(
        make(), checkpoint=path, resume=True, callback=lambda s: seen.append(s.iteration), **options
    )
    unbroken = torch.tensor(stored(release, "unbroken")[key], dtype=torch.float64)
    assert seen[0] > (25 if "tol" in options else 1)
    if "tol" in options:
        torch.testing.assert_close(front.objectives, unbroken)
    elif key == "twin" and release == SECOND:  # its twin update has changed since
        torch.testing.assert_close(front.objectives, unbroken, atol=0.05, rtol=0)
    elif "max_steps" in options:
        torch.testing.assert_close(front.objectives, unbroken)
    else:
        assert front.converged.all()
        assert metrics.hypervolume_ratio(front, unbroken) > 0.98


def test_a_released_state_steps_on(release):
    method, problem = runs.adaptive()["method"], runs.quadratic()
    state = method.load_state(problem, release / "state.safetensors")
    for _ in range(60):
        state = method.step(problem, state)
    assert state.iteration == 63
    assert metrics.stationarity(problem, state.x, state.y).max() < 1e-4


def test_a_released_front_continues_exactly(release):
    make, options, _ = runs.SOLVES["gmoba"]
    front = Front.load(release / "front.safetensors")
    continued = solve(make(), init=front, **{**options, "max_steps": 35})
    assert continued.objectives.flatten().tolist() == pytest.approx(
        [value for row in stored(release, "unbroken")["gmoba"] for value in row]
    )


def test_a_released_initializer_gives_the_same_output(release):
    front = Front.load(release / "front.safetensors")
    network = L2OInitializer.load(release / "initializer.safetensors")
    torch.testing.assert_close(
        torch.cat(network(runs.quadratic(), front.x, front.y), 1),
        torch.tensor(stored(release, "initializer_output"), dtype=torch.float64),
    )


def test_a_released_training_resumes(release, tmp_path):
    shutil.copy(release / "last.ckpt", tmp_path)
    before = torch.load(tmp_path / "last.ckpt", weights_only=True)["curves"]
    train_initializer(
        runs.quadratic(), runs.TRAINING, max_steps=4, output_dir=tmp_path, resume=True
    )
    after = torch.load(tmp_path / "last.ckpt", weights_only=True)["curves"]
    assert (len(after), after[: len(before)]) == (5, before)


def test_a_released_experiment_runs_only_what_has_changed(release, tmp_path, capsys):
    shutil.copytree(release / "runs", tmp_path / "runs")
    assert "gMOBA" in run_experiment("table1", tmp_path, runs.SETUP)
    for path in release.glob("runs/*"):
        assert (tmp_path / "runs" / path.name).read_bytes() == path.read_bytes()
    if release == FOURTH:  # its runs are signed by their code, and any change to that reruns them
        return
    said = capsys.readouterr().out.splitlines()
    ran = {line.rpartition(": ")[2] for line in said if line.startswith("Running")}
    assert ran - {"MORBiT with its pull"} == {"AdaptiveGMOBA"}  # the first is a newer contender
    (path,) = release.glob("runs/m-2-instance-0-gMOBA-GMOBA*")
    with (tmp_path / "results.csv").open() as table:
        row = next(row for row in csv.DictReader(table) if row["method"] == "gMOBA")
    assert float(row["seconds"]) == json.loads(path.read_text())["run"]["seconds"]


def test_metrics_and_benchmarks_keep_their_keys(tmp_path, monkeypatch):
    monkeypatch.setattr(Bench, "seconds", lambda self, *works: [self.once(w)[0] for w in works])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        results.write(runs.quadratic(), Front.load(FOURTH / "front.safetensors"), 0.1, tmp_path)
    run_benchmarks(Bench(sections=["growth"], n=2, points=2, layers=1, repeats=1), tmp_path)
    now = {n: json.loads((tmp_path / f"{n}.json").read_text()) for n in ("metrics", "benchmark")}
    for release in RELEASES:
        assert all(stored(release, name).keys() <= now[name].keys() for name in now)
        released_row = stored(release, "benchmark")["results"]["growth"][0]
        assert released_row.keys() <= now["benchmark"]["results"]["growth"][0].keys()


@pytest.mark.parametrize("release", RELEASES[1:], ids=lambda release: release.name)
def test_a_released_twin_optimizer_continues(release):
    state, weights, x, unbroken = torch.load(release / "twin_optimizer.pt", weights_only=True)
    optimizer, logits = build()
    logits.data.copy_(x)
    optimizer.model.load_state_dict(weights)
    optimizer.load_state_dict(state)
    torch.testing.assert_close(fit(optimizer, logits, 50), unbroken, atol=0.01, rtol=0)


@pytest.mark.parametrize("release", RELEASES[1:], ids=lambda release: release.name)
def test_a_released_table_model_predicts_the_same(release):
    chances = TableModel.load(release / "model.safetensors").predict_proba(runs.table()[0])
    assert chances.tolist() == [pytest.approx(row) for row in stored(release, "model_output")]


@pytest.mark.filterwarnings("error::gmoba_torch.ConvergenceWarning")
@pytest.mark.parametrize(
    ("name", "make"), [("amortized", runs.Wells), ("amortized_alone", runs.cleaning)]
)
@SINCE_THIRD
def test_a_released_amortized_network_predicts_the_same(release, name, make):
    x, _ = L2OInitializer.load(release / f"{name}.safetensors").predict(make(), runs.PREFERENCES)
    released = torch.tensor(stored(release, "amortized_output")[name], dtype=x.dtype)
    torch.testing.assert_close(x, released, atol=1e-5, rtol=1e-5)


@SINCE_THIRD
def test_a_released_amortized_training_resumes(release, tmp_path, monkeypatch):
    monkeypatch.setattr("gmoba_torch.l2o.amortized.network.WIDTH", runs.WIDTH)
    shutil.copy(release / "amortized.ckpt", tmp_path / "last.ckpt")
    before = torch.load(tmp_path / "last.ckpt", weights_only=True)["curves"]
    train_initializer(runs.family(), runs.AMORTIZED, max_steps=4, output_dir=tmp_path, resume=True)
    after = torch.load(tmp_path / "last.ckpt", weights_only=True)["curves"]
    assert [row["step"] for row in after] == [0, 1, 2, 3, 4]
    assert [row["training_loss"] for row in after[1:3]] == [r["training_loss"] for r in before[1:]]


@SINCE_THIRD
def test_a_released_continuous_front_gives_its_models(release):
    front = Front.load(release / "shared_front.safetensors")
    assert front.objectives.tolist() == stored(release, "unbroken")["trunk"]
    problem = runs.two_wells()
    for preference, values in zip(front.preferences, front.objectives, strict=True):
        torch.testing.assert_close(torch.stack(problem.upper(*front.at(preference))), values)


@SINCE_THIRD
def test_a_released_front_starts_the_default_solver(release):
    front = Front.load(release / "adaptive_front.safetensors")
    again = solve(runs.quadratic(), init=front, **runs.adaptive())
    assert again.converged.all()
    torch.testing.assert_close(again.x, front.x)


@pytest.mark.parametrize("name", runs.PREDICTING)
def test_every_kind_of_released_network_predicts_the_same(name):
    make, options = runs.PREDICTING[name]
    network = L2OInitializer.load(FOURTH / f"{name}.safetensors", options.get("network"))
    x, _ = network.predict(make(), runs.PREFERENCES)
    released = torch.tensor(stored(FOURTH, "initializers")[name], dtype=x.dtype)
    torch.testing.assert_close(x, released, atol=1e-4, rtol=1e-4)


def test_the_papers_released_network_gives_the_same_output():
    front = Front.load(FOURTH / "front.safetensors")
    output = L2OInitializer.load(FOURTH / "paper.safetensors")(runs.quadratic(), front.x, front.y)
    released = torch.tensor(stored(FOURTH, "initializers")["paper"], dtype=torch.float64)
    torch.testing.assert_close(torch.cat(output, 1), released)


def test_a_released_comparison_keeps_its_figures():
    (released,), (now,) = (
        stored(FOURTH, "comparison_rows"),
        Results.load(FOURTH / "comparison.json").rows(),
    )
    assert {key: now[key] for key in released} == pytest.approx(released, nan_ok=True)


def test_released_source_weights_keep_their_shares():
    state, shares = torch.load(FOURTH / "source_weights.pt", weights_only=True)
    weights = trainers.callback()
    weights.load_state_dict(state)
    assert weights.shares == pytest.approx(shares)
    assert shares["junk"] < 0.05


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "result"), [("evaluate", "front"), ("train", "initializer")])
def test_a_released_saved_config_runs_again(name, result, command, tmp_path):
    command(name, f"--config-path={FOURTH}", f"--config-name={name}_config", "output_dir=again")
    assert (tmp_path / f"again/{result}.safetensors").is_file()
    saved = (folder / f"{name}_config.yaml" for folder in (FOURTH, tmp_path / "again"))
    assert OmegaConf.load(next(saved)).problem == OmegaConf.load(next(saved)).problem


def assert_same_answers(model, rows, released, release=FOURTH):
    # In the second release, the empty cells of row 1 did not yet match the categories n/a and ?.
    kept = (np.arange(len(rows)) != 1) | (release != SECOND)
    now = tables.answers(model, rows)
    chances, labels = (
        [np.array(own[key])[kept] for own in (now, released)] for key in ("chances", "labels")
    )
    np.testing.assert_allclose(*chances, atol=1e-5)
    np.testing.assert_array_equal(*labels, strict=True)


@each_entry_of("estimators")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_released_pickled_estimator_predicts_the_same(release, key, request):
    released = stored(release, "estimators")[key]
    if "boosted" in key and released["scikit-learn"] != sklearn.__version__:
        request.applymarker(pytest.mark.xfail(reason="scikit-learn's pickles are for one version"))
    estimator = pickle.loads(lzma.decompress((release / f"estimator_{key}.pickle.xz").read_bytes()))
    assert_same_answers(estimator, tables.new_rows(), released["chosen"], release)
    assert_same_answers(estimator.select(0), tables.new_rows(), released["first"], release)


@each_entry_of("estimators")
def test_a_released_estimators_model_predicts_the_same(release, key):
    model = TableModel.load(release / f"estimator_{key}.safetensors")
    assert_same_answers(
        model, tables.new_rows(), stored(release, "estimators")[key]["chosen"], release
    )


def test_a_released_commands_model_predicts_the_same():
    model, rows = TableModel.load(FOURTH / "command_model.safetensors"), tables.new_rows()
    assert_same_answers(model, tables.as_exported(rows), stored(FOURTH, "command_model_output"))
